"""Coverage with ratios, clusters, missing outcomes and strata.

    python -m benchmarks.coverage applied [--runs 200] [--designs ratio clusters] [--methods estimate]

Subsampling and the bootstrap take 100 draws. Finished runs are kept, so a second call resumes.
"""

import functools
import warnings

import numpy as np
from scipy.special import expit

import torchcfd
from benchmarks.common.records import RESULTS, Records, print_table

METHODS = ["estimate", "influence", "subsampling", "bootstrap"]


def _confounded(random, n):
    x = random.standard_normal((n, 4))
    z = random.random(n) < expit(0.6 * x[:, 0] - 0.4 * x[:, 1] + 0.3 * np.abs(x[:, 2]) - 0.24)
    return x, z, x[:, 0] - 0.5 * x[:, 1] + 0.5 * x[:, 2] ** 2 + np.sin(x[:, 3])


# Each design returns its table without the outcome, the mean outcomes (2, n), and the noise. For a binary
# outcome, the noise is None.


def ratio(random, scale):
    """A binary outcome, whose risk is 5% without the treatment."""
    x, z, base = _confounded(random, 1000 * scale)
    return {"x": x, "z": z}, expit(-3.42 + 0.5 * base + 0.5 * np.arange(2)[:, None]), None


def clusters(random, scale, count=40):
    """Clusters of 10 to 40 rows, each assigned to a group as a whole.

    The rows of a cluster share two of the covariates and a third of the noise's variance.
    """
    count *= scale
    school = np.repeat(np.arange(count), random.integers(10, 41, count))
    shared, luck = np.split(random.standard_normal((count, 3)), [2], 1)
    z = (random.random(count) < expit(0.6 * shared[:, 0]))[school]
    x = np.c_[shared[school], random.standard_normal((len(school), 3)) + 0.3 * z[:, None] * [1, 0, 0]]
    base = 0.7 * x[:, 0] + x[:, 2] + 0.5 * x[:, 3] ** 2
    noise = 0.5**0.5 * luck[school, 0] + random.standard_normal(len(school))
    return {"x": x, "z": z, "school": school}, np.stack([base, base + 1 + 0.3 * x[:, 2]]), noise


def lost(random, scale):
    """Three outcomes in ten are missing, more often among the treated and where the effect is large."""
    x, z, base = _confounded(random, 800 * scale)
    seen = random.random(len(z)) > expit(-1.25 + 0.8 * x[:, 0] + 0.4 * x[:, 3] + 0.5 * z)
    return (
        {"x": x, "z": z, "seen": seen},
        np.stack([base, base + 1 + x[:, 0]]),
        random.standard_normal(len(z)),
    )


def strata(random, scale, step=0.5):
    """Four strata with 15% to 35% of the rows each.

    They differ in one covariate, in the share that is treated, and in the effect.
    """
    site = random.choice(4, 1000 * scale, p=[0.15, 0.2, 0.3, 0.35])
    x, _, base = _confounded(random, len(site))
    z = random.random(len(site)) < expit((0.3 + 0.2 * site) * x[:, 0] - 0.4 * x[:, 1] + 0.3 * (site - 1.5))
    x[:, 3] += 0.3 * site
    base = base + 0.5 * site + 0.3 * site * x[:, 1]
    means = np.stack([base, base + 1 + step * site + 0.5 * x[:, 0]])
    return {"x": x, "z": z, "site": site}, means, random.standard_normal(len(z))


DESIGNS = {
    "ratio": (ratio, {"measure": "ratio"}),
    "odds_ratio": (ratio, {"measure": "odds_ratio"}),
    "clusters": (clusters, {"cluster": "school"}),
    "clusters_ignored": (clusters, {}),
    "clusters_20": (functools.partial(clusters, count=20), {"cluster": "school"}),
    "clusters_16": (functools.partial(clusters, count=16), {"cluster": "school"}),
    "lost": (lost, {}),
    "strata": (strata, {"by": "site"}),
    "strata_alike": (functools.partial(strata, step=0), {"by": "site"}),
}


@functools.cache
def truth(name):
    """Return the true means (parts, 2) and effects (parts,). The parts are any strata, and then all rows."""
    design, options = DESIGNS[name]
    table, means, _ = design(np.random.default_rng(0), 2000)
    parts = [table["site"] == level for level in range(4)] if "by" in options else []
    means = np.array([means[:, rows].mean(1) for rows in (*parts, slice(None))])
    linked = {"ratio": np.log, "odds_ratio": lambda p: np.log(p / (1 - p))}.get(
        options.get("measure"), np.array
    )
    return means, np.diff(linked(means))[:, 0]


def measure(name, method, run):
    design, options = DESIGNS[name]
    random = np.random.default_rng([1, run])
    table, means, noise = design(random, 1)
    y = np.where(table["z"], *means[::-1])
    y = (random.random(len(y)) < y).astype(float) if noise is None else y + noise
    table["y"] = np.where(table.pop("seen", True), y, np.nan)
    if method == "estimate":
        effect = torchcfd.estimate(table, "z", "y", "x", missing_outcome="weight", **options)
    else:
        fit = torchcfd.balance(
            table, "z", "x", observed="y" if name == "lost" else None, by=options.get("by")
        )
        effect = fit.effect("y", method, draws=100, seed=0, **options)
    linked = np.log if "measure" in options else np.array
    whole = effect.overall or effect
    estimate, lower, upper = (linked(effect.to_dict()[column]) for column in ("estimate", "lower", "upper"))
    means, effects = truth(name)
    return {
        "error": (estimate - effects).tolist(),
        "covered": ((lower <= effects) & (effects <= upper)).tolist(),
        "length": (upper - lower).tolist(),
        "means": np.mean(
            [
                low <= mean <= high
                for (low, high), mean in zip(whole.mean_intervals.values(), means[-1], strict=True)
            ]
        ),
        "rejected": effect.heterogeneity and effect.heterogeneity.p_value < 0.05,
    }


def add_arguments(parser):
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS[:3])
    parser.add_argument("--runs", type=int, default=200)


def main(options):
    warnings.simplefilter("ignore", torchcfd.BalanceWarning)  # every run counts, warned of or not
    records = Records(RESULTS / "applied.jsonl")
    table = []
    for name in options.designs:
        for method in options.methods:
            runs = records.runs((name, method), options.runs, measure)
            errors, covered, lengths = (
                np.array(list(runs[column])) for column in ("error", "covered", "length")
            )
            rmse = np.sqrt(np.square(errors).mean(0))
            table.append(
                {
                    "design": name,
                    "method": method,
                    "RMSE": f"{rmse[-1]:.3f}",
                    "coverage, %": f"{100 * covered[:, -1].mean():.1f}",
                    "length ÷ exact": f"{lengths[:, -1].mean() / (3.92 * rmse[-1]):.2f}",
                    "the means' coverage, %": f"{100 * runs.means.mean():.1f}",
                    "each stratum's, %": ", ".join(f"{each:.1f}" for each in 100 * covered.mean(0)[:-1]),
                    "test rejects, %": f"{100 * runs.rejected.mean():.1f}" * (len(rmse) > 1),
                }
            )
    print_table(table)
