"""Simulation designs with known effects. Each adapts a published design, and is defined by its code here.

The last five are held out: they played no part in choosing any setting of torchcfd.
"""

import functools
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from benchmarks.common.data import coin, expit


class Draw(NamedTuple):
    x: np.ndarray
    z: np.ndarray  # the treatment, or the instrument if `taken` is given
    y: np.ndarray
    effects: np.ndarray  # their mean over the estimand's population is the truth
    taken: np.ndarray | None = None
    factors: tuple[int, ...] = ()  # the columns of x that hold the codes of a factor's levels


@dataclass(frozen=True)
class Design:
    generate: Callable[[np.random.Generator, int], Draw]
    rows: int
    feature: str
    estimand: str = "ate"
    held_out: bool = False

    @property
    def name(self):
        return self.generate.__name__

    def draw(self, run, rows=None):
        return self.generate(np.random.default_rng([zlib.crc32(self.name.encode()), run]), rows or self.rows)

    @functools.cached_property
    def truth(self):
        """The effect in the population, from a million rows."""
        draws = (self.draw(10**6 + part, 20_000) for part in range(50))
        return float(np.mean([d.effects[d.z == 1 if self.estimand == "att" else ...].mean() for d in draws]))


def observed(x, z, baseline, effects, noise):
    effects = effects + np.zeros(len(z))
    return Draw(x, z, baseline + z * effects + noise, effects)


def binary(random, x, z, logit, log_odds_ratio):
    y = coin(random, expit(logit + z * log_odds_ratio)).astype(float)
    return Draw(x, z, y, expit(logit + log_odds_ratio) - expit(logit))


def chain(random, n, width, correlation=0.5):
    """Normal columns whose correlation falls geometrically with their distance."""
    x = random.standard_normal((n, width))
    for j in range(1, width):
        x[:, j] = correlation * x[:, j - 1] + np.sqrt(1 - correlation**2) * x[:, j]
    return x


def kang_schafer(random, n):
    """Kang and Schafer: the analyst sees only nonlinear transforms of the confounders."""
    a, b, c, d = random.standard_normal((4, n))
    x = np.c_[np.exp(a / 2), b / (1 + np.exp(a)) + 10, (a * c / 25 + 0.6) ** 3, (b + d + 20) ** 2]
    z = coin(random, expit(-a + 0.5 * b - 0.25 * c - 0.1 * d))
    return observed(x, z, 210 + 27.4 * a + 13.7 * (b + c + d), 10, random.standard_normal(n))


def nie_wager_a(random, n):
    """Nie and Wager's setup A: hard nuisance functions, and an easy effect."""
    x = random.random((n, 6))
    wave = np.sin(np.pi * x[:, 0] * x[:, 1])
    z = coin(random, wave.clip(0.1, 0.9))
    effects = (x[:, 0] + x[:, 1]) / 2
    middle = wave + 2 * (x[:, 2] - 0.5) ** 2 + x[:, 3] + 0.5 * x[:, 4]
    return observed(x, z, middle - effects / 2, effects, random.standard_normal(n))


def hahn(random, n):
    """Hahn, Murray and Carvalho: those with the best prospects are treated."""
    a, b, c = random.standard_normal((3, n))
    flag = random.integers(2, size=n)
    level = random.integers(3, size=n)
    baseline = -6 + np.array([2, -1, -4])[level] + 6 * np.abs(c - 1)
    score = 3 * baseline / 5.4 - 0.5 * a  # 5.4 is about the baseline's standard deviation
    z = coin(random, 0.8 * expit(1.7 * score) + 0.05 + random.random(n) / 10)
    x = np.c_[a, b, c, flag, np.eye(3)[level]]
    return observed(x, z, baseline, 1 + 2 * b * flag, random.standard_normal(n))


def belloni(random, n):
    """Belloni, Chernozhukov and Hansen: 100 correlated columns, with coefficients that fall as 1/j²."""
    x = chain(random, n, 100)
    index = x @ (1 / np.arange(1, 101) ** 2)
    return observed(x, coin(random, expit(1.2 * index)), index, 0.5, random.standard_normal(n))


def _hainmueller_rows(random, n):
    root = np.linalg.cholesky([[2, 1, -1], [1, 1, -0.5], [-1, -0.5, 1]])
    others = random.uniform(-3, 3, n), random.chisquare(1, n), random.integers(2, size=n)
    x = np.column_stack([random.standard_normal((n, 3)) @ root.T, *others])
    return x, (x @ [1, 2, -2, -1, -0.5, 1] + np.sqrt(30) * random.standard_normal(n) > 0).astype(int)


def hainmueller(random, n):
    """Hainmueller's strong separation, with his quadratic outcome."""
    x, z = _hainmueller_rows(random, n)
    return observed(x, z, (x[:, 0] + x[:, 1] + x[:, 4]) ** 2, 0, random.standard_normal(n))


def austin_rare(random, n):
    """Austin's weak to very strong predictors, with about 6% treated."""
    x = random.standard_normal((n, 10))
    sizes = np.log([1.25, 1.5, 1.75, 1.25, 1.5, 1.75, 2])
    z = coin(random, expit(-3.4 + x[:, :7] @ sizes))
    return observed(x, z, x[:, 3:] @ sizes, 1, 2 * random.standard_normal(n))


def lunceford_heavy(random, n):
    """Lunceford and Davidian's mixed covariates, with Student noise of three degrees of freedom."""
    flag = coin(random, np.full(n, 0.2))
    other = coin(random, 0.25 + 0.5 * flag)
    covariance = [[1, 0.5, -0.5, -0.5], [0.5, 1, -0.5, -0.5], [-0.5, -0.5, 1, 0.5], [-0.5, -0.5, 0.5, 1]]
    normal = random.standard_normal((n, 4)) @ np.linalg.cholesky(covariance).T
    a, u, b, v = (normal + (2 * flag[:, None] - 1) * [1, 1, -1, -1]).T
    z = coin(random, expit(0.6 * (a - b + flag)))
    baseline = -a + b - flag - u + v + other
    return observed(np.c_[a, b, flag, u, v, other], z, baseline, 2, random.standard_t(3, n))


def setoguchi(random, n):
    """Setoguchi and others: selection on squares and products. We made the binary outcome more common."""
    x = random.standard_normal((n, 10))
    for first, second, correlation in (0, 4, 0.2), (1, 5, 0.9), (2, 7, 0.2), (3, 8, 0.9):
        x[:, second] = correlation * x[:, first] + np.sqrt(1 - correlation**2) * x[:, second]
    x[:, [0, 2, 4, 5, 7, 8]] = x[:, [0, 2, 4, 5, 7, 8]] > 0
    a, b, c, d, e, f, g = x.T[:7]
    score = x[:, :7] @ [0.8, -0.25, 0.6, -0.4, -0.8, -0.5, 0.7] - 0.25 * b * b - 0.4 * d * d + 0.7 * g * g
    score += 0.4 * a * c - 0.175 * b * d + 0.3 * c * e - 0.28 * d * f - 0.4 * e * g + 0.4 * a * f
    logit = -1 + x @ [0.3, -0.36, -0.73, -0.2, 0, 0, 0, 0.71, -0.19, 0.26]
    return binary(random, x, coin(random, expit(score)), logit, -0.4)


def wager_athey(random, n):
    """Wager and Athey's confounding and sharp effects, with noise that differs by group and by row."""
    x = random.random((n, 10))
    z = coin(random, (1 + 20 * x[:, 0] * (1 - x[:, 0]) ** 3) / 4)
    effects = (1 + expit(20 * (x[:, :2] - 1 / 3))).prod(1)
    noise = (0.5 + z) * (0.25 + 1.5 * x[:, 0]) * random.standard_normal(n)
    return observed(x, z, 2 * x[:, 0] - 1 - effects / 2, effects, noise)


def santra_late(random, n):
    """The nonlinear instrument of Santra, Chen and Park, as in `torchcfd.simulate`."""
    x = random.standard_normal((n, 10))
    hidden = random.standard_normal(n)
    z = coin(random, expit(0.25 * np.abs(x).sum(1) - 2.25))
    first = x[:, :5].sum(1)
    last = x[:, 5:].sum(1)
    taken = (0.5 * (last - first) + (2 * z - 1) * (0.25 + 0.5 * np.abs(hidden)) >= 0).astype(int)
    gain = first - 0.5 * last - hidden
    return Draw(x, z, taken * (1 + gain) - 0.5 * gain + 0.25 * random.standard_normal(n), np.ones(n), taken)


def nie_wager_c(random, n):
    """Nie and Wager's setup C: a simple propensity score, strongly correlated with a complex baseline."""
    x = random.standard_normal((n, 12))
    z = coin(random, expit(-x[:, 1] - x[:, 2]))
    return observed(x, z, 2 * np.logaddexp(0, x[:, :3].sum(1)), 1, random.standard_normal(n))


def athey_clusters(random, n):
    """Athey, Imbens and Wager's two clusters: more columns than rows, each a little out of balance."""
    z = coin(random, np.full(n, 0.5))
    slopes = 1 / (np.arange(1, 201) + 9)
    shifted = coin(random, 0.2 + 0.6 * z)
    x = random.standard_normal((n, 200)) + shifted[:, None] * 4 / np.sqrt(150)
    return observed(x, z, x @ (2 * slopes / np.linalg.norm(slopes)), 1, random.standard_normal(n))


def frolich(random, n):
    """Frölich's single covariate with a wavy outcome, on few rows."""
    x = random.standard_normal((n, 1))
    chance = expit(np.sqrt(2) * x[:, 0])
    baseline = 0.2 + np.sqrt(1 - chance) - 0.6 * (0.9 - chance) ** 2 + 0.25 * np.sin(8 * chance - 5)
    return observed(x, coin(random, chance), baseline, 0, np.sqrt(0.1) * random.standard_normal(n))


def basu_costs(random, n):
    """Basu, Polsky and Manning's kind of costs: a log link, and gamma noise that grows with the mean."""
    x = random.random((n, 5))
    z = coin(random, expit(-1.5 + 2 * x[:, 0] + x[:, 1]))
    mean = np.exp(2 * x[:, 0] + x[:, 1] ** 2 - x[:, 2])
    return Draw(x, z, mean * (1 + 0.3 * z) * random.gamma(2, 0.5, n), 0.3 * mean)


def friedman_kunzel(random, n):
    """Friedman's surface, with steps in the effect as in Künzel and others, and strong selection."""
    x = random.random((n, 20))
    baseline = 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2 + 10 * x[:, 3] + 5 * x[:, 4]
    z = coin(random, expit((baseline - 16) / 4))
    effects = 2 * (x[:, 1] > 0.55) + (x[:, 5] > 0.3)
    return observed(x, z, baseline, effects, random.standard_normal(n))


DESIGNS = {
    design.name: design
    for design in (
        Design(kang_schafer, 500, "transformed confounders"),
        Design(nie_wager_a, 500, "nonlinear"),
        Design(hahn, 250, "strong confounding"),
        Design(belloni, 200, "100 columns"),
        Design(hainmueller, 600, "poor overlap"),
        Design(austin_rare, 1000, "rare treatment, ATT", "att"),
        Design(lunceford_heavy, 500, "heavy tails"),
        Design(setoguchi, 1000, "binary outcome"),
        Design(wager_athey, 500, "unequal noise"),
        Design(santra_late, 400, "instrument"),
        Design(nie_wager_c, 3000, "large, strong confounding", held_out=True),
        Design(athey_clusters, 150, "200 columns", held_out=True),
        Design(frolich, 100, "small, poor overlap, ATT", "att", held_out=True),
        Design(basu_costs, 500, "skewed outcome", held_out=True),
        Design(friedman_kunzel, 500, "steps, strong selection", held_out=True),
    )
}
