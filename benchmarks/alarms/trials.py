"""The share of randomised trials that get any warning.

    python -m benchmarks.alarms trials [--runs 60] [--rows 100 500] [--designs sites] [--calls balance]

"balance" is `balance` followed by the influence interval. Larger trials get fewer runs.
Finished runs are kept, so a second call resumes.
"""

import collections
import itertools
import warnings

import numpy as np

import torchcfd
from benchmarks.common.records import RESULTS, Records, mean_and_error, print_table

CALLS = ["estimate", "balance"]


def _people(random, n):
    """Covariates of several kinds, and the part of the outcome that they explain."""
    table = {
        "age": random.normal(50, 12, n).round(),
        "income": np.exp(random.normal(10, 0.7, n)),
        "female": random.random(n) < 0.5,
        "visits": random.poisson(1.5, n),
        "region": random.choice(list("ABCDEF"), n, p=[0.35, 0.25, 0.2, 0.1, 0.06, 0.04]),
    }
    return table, (table["age"] - 50) / 20 + np.log(table["income"]) / 2 + 0.3 * table["female"]


def _schools(random, n):
    """Forty schools, or more in a large trial, with two numbers and a factor of their own."""
    count = max(40, n // 50)
    school = np.arange(n) % count
    size, budget, luck = random.normal(size=(3, count))
    table, base = _people(random, n)
    table |= {"size": size[school], "budget": budget[school], "region": table["region"][:count][school]}
    return table, base + (size + 0.5 * luck)[school], school


# Each design returns the covariates, the treatment, the outcome without it, and any options.


def simple(random, n):
    table, base = _people(random, n)
    return table, random.random(n) < 0.5, base, {}


def unequal(random, n):
    table, base = _people(random, n)
    return table, random.permutation(n) < n / 4, base, {}


def three_arms(random, n):
    table, base = _people(random, n)
    return table, random.permutation(n) % 3, base, {}


def sites(random, n):
    """Sites have five rows on average, and each row is randomised by the toss of a coin."""
    table, base = _people(random, n)
    count = min(n // 5, 500)
    site = random.choice(count, n, p=random.dirichlet(np.full(count, 3)))
    table["site"] = np.char.add("site ", site.astype(str))
    return table, random.random(n) < 0.5, base + 0.5 * random.normal(size=count)[site], {}


def clusters(random, n):
    table, base, school = _schools(random, n)
    return table, random.permutation(school.max() + 1)[school] % 2, base, {"cluster": school}


def inside_clusters(random, n):
    table, base, school = _schools(random, n)
    return table, random.random(n) < 0.5, base, {"cluster": school}


def dose(random, n):
    table, base = _people(random, n)
    return table, random.uniform(0, 2, n), base, {"continuous": True}


def dose_by_cluster(random, n):
    table, base, school = _schools(random, n)
    doses = random.uniform(0, 2, school.max() + 1)
    return table, doses[school], base, {"continuous": True, "cluster": school}


DESIGNS = {
    design.__name__: design
    for design in (simple, unequal, three_arms, sites, clusters, inside_clusters, dose, dose_by_cluster)
}


def measure(call, design, rows, run):
    random = np.random.default_rng([list(DESIGNS).index(design), rows, run])
    table, treatment, base, options = DESIGNS[design](random, rows)
    covariates = list(table)
    table |= {"t": treatment, "y": base + 0.5 * treatment + random.normal(size=rows)}
    if call == "estimate":
        result = torchcfd.estimate(table, "t", "y", covariates, **options)
    elif options.get("continuous"):
        fit = torchcfd.balance(table, "t", covariates, continuous=True)
        result = fit.dose_response("y", cluster=options.get("cluster"))
    else:
        result = torchcfd.balance(table, "t", covariates).effect("y", "influence", **options)
    return {"doubts": list(result.doubts)}


def add_arguments(parser):
    parser.add_argument("--designs", nargs="+", choices=list(DESIGNS), default=list(DESIGNS))
    parser.add_argument("--calls", nargs="+", choices=CALLS, default=CALLS[:1])
    parser.add_argument("--rows", nargs="+", type=int, default=[100, 400, 1500, 5000])
    parser.add_argument("--runs", type=int, default=60, help="at 100 rows")


def main(options):
    warnings.simplefilter("ignore", torchcfd.BalanceWarning)
    records = Records(RESULTS / "alarms.jsonl")
    lines = []
    causes = collections.Counter()
    for call, design in itertools.product(options.calls, options.designs):
        line = {"call": call, "design": design}
        warned = []
        for rows in options.rows:
            count = max(2, round(options.runs * min(1, 100 / rows) ** 0.7))
            doubts = records.runs((call, design, rows), count, measure)["doubts"]
            causes.update(f"{design}: {doubt[:60]}…" for of_run in doubts for doubt in of_run)
            warned += [bool(of_run) for of_run in doubts]
            line[f"{rows:,} rows"] = f"{sum(map(bool, doubts))} of {count}"
        lines.append(line | {"warned, %": mean_and_error(100 * np.array(warned))})
    print_table(lines)
    for cause, count in causes.most_common():
        print(f"{count} × {cause}")
