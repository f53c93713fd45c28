"""A seeded search through tables and options. TORCHCFD_EXAMPLES sets how many each test tries."""

import os
import pickle
import traceback
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import HealthCheck, Phase, assume, event, given, seed, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist

import torchcfd
from tests.cases.basic import METHODS, assert_feasible, assert_same
from tests.reference import damped
from torchcfd.study import balance

pytestmark = pytest.mark.filterwarnings("ignore::torchcfd.BalanceWarning", "error::RuntimeWarning")

campaign = settings(
    max_examples=int(os.environ.get("TORCHCFD_EXAMPLES", 60)),
    deadline=None,
    database=None,
    phases=[Phase.generate, Phase.shrink],
    suppress_health_check=[HealthCheck.too_slow],
)

NUMBERS = {
    "normal": lambda r, n: r.normal(size=n),
    "heavy tail": lambda r, n: r.standard_cauchy(n),
    "earnings": lambda r, n: r.lognormal(9, 1, n) * (r.random(n) < 0.6),
    "count": lambda r, n: r.poisson(1, n),
    "year": lambda r, n: r.integers(1990, 1994, n).astype(np.int16),
    "boolean": lambda r, n: r.random(n) < 0.3,
    "one outlier": lambda r, n: np.r_[1e6, r.normal(size=n - 1)],
    "constant": lambda r, n: np.full(n, 0.1),
}
LEVELS = {
    "text": lambda r, n: r.choice(["a", "b b", "é", "$x_1$"], n, p=[0.5, 0.3, 0.15, 0.05]),
    "category": lambda r, n: pd.Categorical(r.choice(["u", "v"], n), ["w", "v", "u"]),
    "one level": lambda r, n: np.full(n, "same"),
}
ODDITIES = {
    "huge": lambda r, n: r.uniform(-1, 1, n) * 1e140,
    "no data": lambda r, n: np.where(r.random(n) < 0.2, r.choice([-1.79e308, -999]), r.normal(size=n)),
    "tiny": lambda r, n: r.normal(size=n) * r.choice([1e-310, 1e-200]),
    "infinite": lambda r, n: np.where(r.random(n) < 0.2, -np.inf, r.normal(size=n)),
    "empty": lambda r, n: np.full(n, np.nan),
    "date": lambda r, n: np.datetime64("2001-01-01", "ms") + r.integers(0, 900, n).astype("m8[D]"),
    "nullable": lambda r, n: pd.array(r.integers(0, 3, n), dtype="Int64"),
    "identifier": lambda r, n: np.array([f"id{i}x" for i in range(n)]),
    "numerals": lambda r, n: r.integers(0, 3, n).astype(str),
}
LABELS = [(0, 1, 2), (7.0, -1.0, 3.0), ("control", "active", "target")]
CONTAINERS = {
    "pandas": lambda table: table.set_axis(table.index[::-1] // 2),
    "polars": pl.from_pandas,
    "dict": lambda table: {name: table[name].to_numpy() for name in table},
}


def make(random, rows, kinds, gaps, labels):
    table = pd.DataFrame({f"x{j}": kind(random, rows) for j, kind in enumerate(kinds)})
    for name in table:
        if random.random() < gaps:
            table[name] = table[name].mask(random.random(rows) < 0.2)
    chances = random.dirichlet(np.ones(len(labels)))
    codes = np.r_[np.arange(len(labels)), random.choice(len(labels), rows, p=chances)][:rows]
    sampling = random.lognormal(0, 1, rows)
    return table.assign(
        z=np.array(labels)[codes],
        took=random.random(rows) < 0.2 + 0.6 * (codes > 0),
        y=random.normal(size=rows),
        s=sampling,
        sparse_weight=sampling * (random.random(rows) < 0.8),
    )


@st.composite
def studies(draw, menu, least_rows, gaps):
    """A table, and the arguments that say whom to weight toward what."""
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    kinds = [menu[name] for name in draw(st.lists(st.sampled_from(list(menu)), min_size=1, max_size=4))]
    aim = draw(st.sampled_from(["ate", "att", "atc", "target"]))
    labels = draw(st.sampled_from(LABELS))[: draw(st.integers(1 if aim == "target" else 2, 3))]
    table = make(random, random.integers(least_rows, random.choice([8, 30, 70])), kinds, gaps, labels)
    design = {"covariates": list(table.columns[: len(kinds)]), "focal": draw(st.sampled_from(labels))}
    if aim == "target":
        design["target"] = make(random, draw(st.integers(1, 30)), kinds, gaps, labels)
        design["target_weight"] = draw(st.sampled_from([None, "s"]))
    else:
        design["estimand"] = aim
    return table, design


def encoded(table, design, scale):
    """The rows and then the target's as numbers, by pandas."""
    rows = len(table)
    both = pd.concat([table, design.get("target")])[design["covariates"]]
    x = pd.get_dummies(both, dtype=float).to_numpy(float)
    x = x[:, np.ptp(x[:rows], axis=0) > 0]
    return x / {"standardize": x[:rows].std(0, ddof=1), "minmax": np.ptp(x[:rows], axis=0)}[scale]


def optimality_gap(table, design, options, weights):
    """A bound on how far the stated objective is above its minimum, in units of the kernel's variance."""
    x = encoded(table, design, options["scale"])
    assume(x.shape[1])
    distance = cdist(x, x, "cityblock" if options["kernel"] == "laplacian" else "euclidean")
    among_rows = distance[: len(table), : len(table)]
    median = np.median(among_rows[among_rows > 0])
    kernel = {
        "energy": -distance,
        "gaussian": np.exp(-((distance / median) ** 2)),
        "laplacian": np.exp(-distance / median),
    }[options["kernel"]]

    def masses(values, after=0):
        return np.pad(np.asarray(values) / np.sum(values), (after, len(x) - len(values) - after))

    sampling = table.s if options["sample_weight"] else np.ones(len(table))
    members = {label: (table.z == label).to_numpy() for label in set(table.z)}
    goal = everyone = masses(sampling)
    if "target" in design:
        other = design["target"]
        goal = masses(other.s if design["target_weight"] else np.ones(len(other)), len(table))
    elif design["estimand"] != "ate":
        focal = members.pop(design["focal"])
        goal = masses(sampling * focal)
        assert_same(masses(weights * focal), goal, 1e-12)
    variance = everyone @ kernel.diagonal() - everyone @ kernel @ everyone
    ridge = options["ridge"] * variance
    relative = np.ones(len(x))
    if options["sample_weight"]:
        kernel, added = damped(kernel, x[: len(table)], table.z.to_numpy(), sampling.to_numpy())
        ridge = ridge + added
        relative[: len(table)] = sampling / sampling.groupby(table.z).transform("mean")
    groups = {label: masses(weights * member) for label, member in members.items()}
    gap = 0
    for label, group_masses in groups.items():
        pull = group_masses - goal
        if options["three_way"] and design.get("estimand", "ate") == "ate":
            pull += sum(group_masses - other for other in groups.values())
        gradient = 2 * (kernel @ pull + ridge * group_masses / relative)
        gap += gradient @ group_masses - gradient[: len(table)][members[label]].min()
    return gap / variance


@seed(0)
@campaign
@given(
    studies(NUMBERS | LEVELS, least_rows=6, gaps=0),
    st.sampled_from(list(CONTAINERS)),
    st.fixed_dictionaries(
        {
            "kernel": st.sampled_from(["energy", "gaussian", "laplacian"]),
            "scale": st.sampled_from(["standardize", "minmax"]),
            "three_way": st.booleans(),
            "ridge": st.sampled_from([0.01, 1e-4, 3.0]),
            "sample_weight": st.sampled_from([None, "s"]),
        }
    ),
)
def test_a_sound_table_gets_the_optimal_weights(study, container, options):
    table, design = study
    weights = np.asarray(balance(CONTAINERS[container](table), "z", **design, **options).weights)
    assert_feasible(weights, table.z)
    assert optimality_gap(table, design, options, weights) < 1e-6


def explained(call, *arguments, **options):
    """Return the result, or None if torchcfd itself refused, in a sentence."""
    try:
        return call(*arguments, **options)
    except ValueError as error:
        last = traceback.extract_tb(error.__traceback__)[-1]
        ours = Path(torchcfd.__file__).parent in Path(last.filename).parents and last.line.startswith("raise")
        if not ours or not str(error).rstrip().endswith("."):
            raise
        event(f"refused by {last.name}")
        return None


CFD_OPTIONS = st.fixed_dictionaries(
    {"kernel": st.sampled_from(["energy", "gaussian", "laplacian", "matern", "student"])},
    optional={
        "max_weight": st.sampled_from([1, 1.5, 10.0]),
        "ridge": st.sampled_from(["paper", 1e-6, 100]),
        "solver": st.sampled_from(["active_set", "matrix_free"]),
    },
)


@seed(0)
@campaign
@given(
    studies(NUMBERS | LEVELS | ODDITIES, least_rows=1, gaps=0.2),
    st.sampled_from(list(CONTAINERS)),
    CFD_OPTIONS | st.fixed_dictionaries({"method": st.sampled_from(METHODS[1:])}),
    st.fixed_dictionaries(
        {
            "scale": st.sampled_from(["standardize", "minmax", "mahalanobis", None]),
            "missing": st.sampled_from(["indicator", "indicator", "raise"]),
            "sample_weight": st.sampled_from([None, "s", "sparse_weight"]),
        }
    ),
    st.sampled_from([{"treatment": "z"}, {"treatment": "took", "instrument": "z"}]),
    st.sampled_from([None, "influence"]),
    st.sampled_from(["love", "weights", "distribution", "ecdf"]),
)
def test_any_table_gets_sound_results_or_a_reason(study, container, method, options, roles, inference, plot):
    table, design = study
    roles = roles if table.z.nunique() > 1 else {"treatment": "z"}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", torchcfd.ConvergenceWarning)
        fit = explained(balance, CONTAINERS[container](table), **roles, **design, **method, **options)
    if fit is None:
        return
    assert bool(fit.solution.converged) != any(w.category is torchcfd.ConvergenceWarning for w in caught)
    event(f"{fit.solution.solver}, converged: {bool(fit.solution.converged)}")
    weights = np.asarray(fit.weights)
    counted = (table.sparse_weight > 0).to_numpy() | (options["sample_weight"] != "sparse_weight")
    assert_feasible(weights[counted], table.z[counted])
    assert not weights[~counted].any()
    if options["sample_weight"] is None:
        assert weights.max() <= method.get("max_weight", np.inf) * (1 + 1e-9)

    assert not {"nan", "inf"} & set(str(fit).split())
    assert pickle.loads(pickle.dumps(fit))._repr_html_() == fit._repr_html_()
    report = fit.balance_table(powers=2, interactions=True)
    assert not (report["ks_after"] > 1 + 1e-9).any() and not np.isinf(report["difference_after"]).any()
    assert "nan" not in str(report).split()
    covariate = "x0" if plot in ("distribution", "ecdf") else None
    explained(fit.plot, plot, covariate, ax=Figure().subplots())
    if (effect := explained(fit.effect, "y", inference)) is not None:
        assert np.isfinite([effect.estimate, *(effect.interval or ())]).all()
