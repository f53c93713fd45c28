"""The error and the coverage of the ATO, of quantile effects and of a dose's slope.

A design draws its table and the rows' potential outcomes, so the truth is that of a large draw. Finished runs
are kept, so a second call resumes.
"""

import functools
import warnings
import zlib
from typing import NamedTuple

import numpy as np

import torchcfd
from benchmarks.common.data import coin, expit
from benchmarks.common.records import RESULTS, Records, mean_and_error, print_table, rmse_and_error

SHARES = [0.1, 0.25, 0.5, 0.75, 0.9]


class Draw(NamedTuple):
    table: dict
    options: dict
    truth: np.ndarray  # among these rows


def _overlap(random, x, odds):
    chance = expit(odds)
    treated = coin(random, chance)
    effect = 1 + x[:, 0] + 0.5 * x[:, 1] ** 2
    y = 2 * x[:, 0] + np.abs(x[:, 1]) + x[:, 2] + treated * effect + random.normal(size=len(x))
    return Draw(
        {"t": treated, "y": y}, {"estimand": "ato"}, np.average(effect, weights=chance * (1 - chance))
    )


def ato_poor(random, x):
    """A third of the rows have a propensity beyond 0.05 or 0.95."""
    return _overlap(random, x, -1 + 2.5 * x[:, 0] + x[:, 1] + x[:, 2])


def ato_curved(random, x):
    return _overlap(random, x, -1.5 + 2 * x[:, 0] + 1.5 * x[:, 1] ** 2 + x[:, 0] * x[:, 2])


def _quantiles(treated, untreated_y, treated_y, among=slice(None), **options):
    low, high = (np.quantile(y[among], SHARES, method="inverted_cdf") for y in (untreated_y, treated_y))
    return Draw(
        {"t": treated, "y": np.where(treated, treated_y, untreated_y)},
        {"quantiles": SHARES} | options,
        high - low,
    )


def quantiles_spread(random, x):
    """One confounder moves the outcome's level, and another only its spread."""
    treated = coin(random, expit(0.8 * x[:, 0] + 0.8 * x[:, 1]))
    untreated = x[:, 0] + np.exp(0.5 * x[:, 1]) * random.normal(size=len(x))
    return _quantiles(treated, untreated, 1 + 1.5 * untreated)


def quantiles_counts(random, x):
    """Small counts, so that nearly every value is tied."""
    treated = coin(random, expit(0.7 * x[:, 0] + 0.5 * np.abs(x[:, 1]) - 0.4))
    rate = np.exp(0.8 + 0.4 * x[:, 0] + 0.3 * np.abs(x[:, 1]))
    return _quantiles(treated, random.poisson(rate), random.poisson(1.5 * rate))


def quantiles_instrument(random, x):
    offered = coin(random, expit(0.7 * x[:, 0]))
    reluctance, noise = random.normal(size=(2, len(x)))
    is_complier = np.abs(reluctance - 0.3 * x[:, 1]) < 1.1
    treated = np.where(is_complier, offered, reluctance < 0)
    untreated = np.exp(0.5 * x[:, 0] + 0.4 * reluctance + 0.5 * noise)
    draw = _quantiles(treated, untreated, 0.5 + 1.4 * untreated, is_complier, instrument="offered")
    return draw._replace(table=draw.table | {"offered": offered})


def _dose(random, dose, mean, steps):
    low, high = steps
    table = {"t": dose, "y": mean(dose) + random.normal(size=len(dose))}
    return Draw(table, {"continuous": True}, np.mean((mean(high) - mean(low)) / (high - low)))


def slope_curved(random, x):
    dose = 0.7 * x[:, 0] + 0.5 * np.abs(x[:, 1]) + 0.8 * random.normal(size=len(x))
    baseline = 1.5 * x[:, 0] + 2 * np.abs(x[:, 1])
    return _dose(
        random,
        dose,
        lambda a: baseline + np.sin(1.5 * a) + 0.3 * a * x[:, 0] + 0.2 * a**2,
        (dose - 1e-4, dose + 1e-4),
    )


def slope_heap(random, x):
    """Whole numbers up to 15, of which a third are zero."""
    dose = coin(random, expit(0.7 + x[:, 0])) * (1 + random.binomial(14, expit(0.5 * x[:, 1] - 0.8))) * 1.0
    return _dose(random, dose, lambda a: x[:, 0] + np.sin(2 * x[:, 1]) + np.log1p(a), (dose, dose + 1))


DESIGNS = {
    design.__name__.replace("_", "-"): design
    for design in (
        ato_poor,
        ato_curved,
        quantiles_spread,
        quantiles_counts,
        quantiles_instrument,
        slope_curved,
        slope_heap,
    )
}


def draw(name, rows, run):
    random = np.random.default_rng([zlib.crc32(name.encode()), run])
    x = random.normal(size=(rows, 4))
    drawn = DESIGNS[name](random, x)
    return drawn._replace(table=drawn.table | {"x": x})


@functools.cache
def truth_of(name):
    return draw(name, 2_000_000, 10**6).truth


def measure(name, rows, run):
    table, options, _ = draw(name, rows, run)
    effect = torchcfd.estimate(table, "t", "y", "x", **options)
    effect = effect.slope if "continuous" in options else effect
    truth = truth_of(name)
    return {
        "error": np.ravel(effect.estimate - truth).tolist(),
        "covered": float(np.mean((effect.interval[0] <= truth) & (truth <= effect.interval[1]))),
        "band": bool(np.all((effect.band[0] <= truth) & (truth <= effect.band[1]))),
        "width": float(np.mean(effect.interval[1] - effect.interval[0])),
        "doubts": list(effect.doubts),
    }


def add_arguments(parser):
    parser.add_argument("--designs", nargs="+", choices=list(DESIGNS), default=list(DESIGNS))
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--rows", type=int, default=600)


def main(options):
    warnings.simplefilter("ignore", torchcfd.BalanceWarning)
    lines = []
    for name in options.designs:
        runs = Records(RESULTS / "benefit" / f"{name}.jsonl").runs(
            (name, options.rows), options.runs, measure
        )
        errors = np.array(runs["error"].tolist())
        ideal = 3.92 * np.sqrt(np.square(errors).mean(0)).mean()
        lines.append(
            {
                "design": name,
                "RMSE": rmse_and_error(np.sqrt(np.square(errors).mean(1)) + 1e-12),
                "largest bias": f"{np.abs(errors.mean(0)).max():.3f}",
                "coverage, %": mean_and_error(100 * runs["covered"]),
                "band, %": mean_and_error(100 * runs["band"]) if errors.shape[1] > 1 else "",
                "length": f"{runs['width'].mean() / ideal:.2f}",
                "doubts, %": f"{100 * runs['doubts'].map(bool).mean():.0f}",
            }
        )
    print_table(lines)
