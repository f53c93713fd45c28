"""Designs of 5,000 to 100,000 rows, like the tables that firms and registries keep.

The last one is held out: it must play no part in choosing any setting of torchcfd.
"""

import numpy as np

from benchmarks.common.data import coin, expit
from benchmarks.league.designs import Design, binary, chain, observed


def _constants():
    """The stream of a design's coefficients, which are the same in every run."""
    return np.random.default_rng(2016)


def rules(random, n):
    """A guideline decides: eight rules, each on three of 24 columns, drive both treatment and outcome."""
    constants = _constants()
    x = random.random((n, 24))
    score = np.zeros(n)
    for rule in range(8):
        columns = constants.choice(16, 3, replace=False)
        cuts = constants.uniform(0.35, 0.65, 3)
        sides = constants.random(3) < 0.5
        score += (-1) ** rule * ((x[:, columns] > cuts) == sides).all(1)
    z = coin(random, expit(score + 0.5 * (x[:, 16] - 0.5)))
    return observed(x, z, 2 * score + x[:, 16] + x[:, 17], 1 + 0.5 * score, random.standard_normal(n))


def embedding(random, n):
    """Sixteen latent topics are mixed into 96 dense columns. Three of them confound, and not linearly."""
    topics = random.standard_normal((n, 16))
    x = np.tanh(topics @ _constants().standard_normal((16, 96)) / 4) + 0.05 * random.standard_normal((n, 96))
    a, b, c = topics[:, :3].T
    z = coin(random, expit(0.7 * a + 0.5 * b * c + 0.6 * (np.abs(b) - 0.8)))
    baseline = np.sin(1.5 * a) + b * c + 0.5 * b**2 + 0.5 * topics[:, 3]
    return observed(x, z, baseline, 1 + 0.3 * a, random.standard_normal(n))


def claims(random, n):
    """Age and 200 rare diagnosis codes, which are more common in the frail. The outcome is a rare event."""
    constants = _constants()
    age, frailty = random.standard_normal((2, n))
    prevalence = constants.uniform(-5.5, -2.5, 200)
    codes = random.random((n, 200)) < expit(prevalence + 0.6 * frailty[:, None] + 0.3 * age[:, None])
    severity = constants.exponential(0.4, 200) * (constants.random(200) < 0.25)
    burden = codes @ severity
    z = coin(random, expit(-1.2 + 0.9 * burden + 0.3 * age))
    logit = -3.8 + burden + 0.5 * age + 0.8 * (codes[:, :10].any(1) & (age > 0))
    return binary(random, np.c_[age, codes], z, logit, -0.3)


def shops(random, n):
    """Customers of 250 shops of very unequal sizes. Most spend nothing, and the rest a skewed amount."""
    constants = _constants()
    sizes = constants.lognormal(0, 1, 250)
    wealth, keenness = constants.standard_normal((2, 250))
    shop = random.choice(250, n, p=sizes / sizes.sum())
    x = chain(random, n, 10, 0.3)
    z = coin(random, expit(0.5 * wealth[shop] + 0.4 * keenness[shop] + 0.5 * x[:, 0] - 0.3 * x[:, 2]))
    chances = expit(-1.3 + 0.6 * x[:, 0] + 0.3 * wealth[shop] + 0.3 * np.arange(2)[:, None])
    amount = np.exp(1 + 0.4 * wealth[shop] + 0.3 * x[:, 1] - 0.2 * x[:, 2])
    y = coin(random, np.where(z, chances[1], chances[0])) * amount * random.gamma(2, 0.5, n)
    draw = observed(np.c_[x, shop], z, y, 0, 0)
    return draw._replace(effects=(chances[1] - chances[0]) * amount, factors=(10,))


def credit(random, n):
    """Offers follow bands of a score and of a ratio of skewed amounts. The noise grows with the balance."""
    x = chain(random, n, 20, 0.4)
    x[:, :4] = np.exp(0.7 * x[:, :4])
    debt_ratio = x[:, 1] / x[:, 0]
    band = np.digitize(x[:, 4] + 0.5 * x[:, 5], [-1, 0, 1])
    z = coin(random, expit(-1.5 + 0.6 * band - 1.2 * (debt_ratio > 1.5) + 0.8 * (x[:, 6] * x[:, 7] > 0.5)))
    baseline = 0.6 * band - np.log1p(debt_ratio) + np.tanh(x[:, 6] * x[:, 7]) + 0.3 * np.sqrt(x[:, 2])
    return observed(x, z, baseline, 0.2 + 0.1 * band, np.sqrt(x[:, 2]) * random.standard_normal(n))


def registry(random, n):
    """Visits to a doctor are overdispersed counts. Practice varies between 100 districts, and with age."""
    practice, need = _constants().standard_normal((2, 100))
    district = random.integers(100, size=n)
    age = random.uniform(-1.7, 1.7, n)
    conditions = random.random((n, 6)) < expit(age[:, None] - 1.5)
    x = random.standard_normal((n, 5))
    is_complex = conditions.sum(1) >= 3
    z = coin(random, expit(-1 + 0.5 * practice[district] + 0.4 * age**2 + is_complex + 0.3 * x[:, 0]))
    level = 0.15 * (need + practice)[district] + 0.2 * age**2 + 0.6 * is_complex + 0.3 * np.sin(2 * x[:, 0])
    rate = np.exp(level + 0.2 * conditions[:, 0] * x[:, 1])
    y = random.poisson(rate * np.where(z, 0.9, 1) * random.gamma(2, 0.5, n))
    draw = observed(np.c_[age, conditions, x, district], z, y, 0, 0)
    return draw._replace(effects=-0.1 * rate, factors=(12,))


DESIGNS = {
    design.name: design
    for design in (
        Design(rules, 5000, "rules on three columns each"),
        Design(embedding, 10_000, "96 dense columns"),
        Design(claims, 20_000, "200 sparse codes, a rare event"),
        Design(shops, 20_000, "250 shops, mostly zero amounts"),
        Design(credit, 50_000, "bands and ratios, unequal noise, ATT", "att"),
        Design(registry, 100_000, "counts, 100 districts", held_out=True),
    )
}
