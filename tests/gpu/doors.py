"""One call through each door, on any device. Each returns its results as a list of tensors."""

import copy
import pickle
import warnings
from unittest import mock

import numpy as np
import torch
from sklearn.linear_model import Ridge

import torchcfd
from tests.cases import rules
from tests.operators.suite import RationalQuadratic
from tests.reference import KERNELS, sample
from torchcfd import CFDLoss, CFDWeights, kernels
from torchcfd.inference import misfit
from torchcfd.outcomes import trees
from torchcfd.outcomes.ensemble import model as ensemble
from torchcfd.outcomes.ensemble import shares
from torchcfd.outcomes.learners import cross_fitting, network
from torchcfd.outcomes.process import learning
from torchcfd.two_sample import door as two_sample_door
from torchcfd.two_sample.search import neighbours, search

X, Z = sample(40, groups=3, batch=(2,))
X = X.float()
MASK = torch.arange(40) < 36
DOSE = X[1, :, 0] + X[0, :, 0] / 3
SAMPLING = X[..., 0].abs() + 0.2
WIDE = torch.randn(2, 40, 2000, generator=torch.Generator().manual_seed(0))
DATA = torchcfd.simulate(160, seed=0)
TABLE = {name: getattr(DATA, name).numpy() for name in ("x", "z", "treatment", "y")}
TABLE |= {"s": np.linspace(0.2, 3, 160), "event": (np.arange(160) < 3).astype(float)}

with torch.random.fork_rng(devices=[]):
    torch.manual_seed(0)
    MODULES = {
        "fixed": kernels.Gaussian(2.0) + 2 * (0.5 * kernels.Rescaled("laplacian", [1.0, 2.0, 3.0])),
        "learned": kernels.Sum(kernels.Matern(learnable=True), "energy", learnable=True),
        "sampled": kernels.Matern(2.0, num_frequencies=8),
        "encoded": kernels.Encoded("gaussian", torch.nn.Linear(3, 2, bias=False)),
        "custom": RationalQuadratic(),
    }


def differentiated(function, *tensors):
    def call(device):
        own = copy.deepcopy(function).to(device) if isinstance(function, torch.nn.Module) else function
        moved = [each.to(device, copy=True).requires_grad_(each.is_floating_point()) for each in tensors]
        out = own(*moved)
        assert out.device == moved[0].device
        leaves = [each for each in (*moved, *getattr(own, "parameters", list)()) if each.requires_grad]
        out = torch.view_as_real(out) if out.is_complex() else out
        return [out, torch.cat([each.flatten() for each in torch.autograd.grad(out.square().sum(), leaves)])]

    return call


def _numbers(*values):
    return [torch.as_tensor(np.ravel(each), dtype=torch.float64, device="cpu") for each in values]


def _balance(device, **options):
    fit = torchcfd.balance(TABLE, "treatment", "x", "z", device=device, seed=0, **options)
    assert "ATE" in str(fit)
    effects = [fit.effect("y", "influence", outcome_model="kernel"), fit.effect("event", draws=20, sizes=80)]
    return _numbers(fit.weights, *(each.interval for each in effects))


def _estimate(device, outcome="y", **options):
    effect = torchcfd.estimate(TABLE, "z", outcome, "x", device=device, seed=0, **options)
    assert "95%" in str(effect)
    return _numbers(effect.interval, effect.individual().estimate)


def _curve(device):
    curve = torchcfd.estimate(
        TABLE, "y", "treatment", "x", continuous=True, cluster=np.arange(160) // 4, device=device
    )
    assert "95%" in str(curve) and "correlation" in str(curve.fit.balance_table())
    return _numbers(curve.band, curve.slope.interval)


def _who_benefits(device):
    effect = torchcfd.estimate(TABLE, "z", "y", "x", estimand="ato", sample_weight="s", device=device)
    validation, rule = pickle.loads(pickle.dumps([effect.validate(), effect.policy(1)]))
    assert "overlap" in str(effect) and "95%" in str(validation) + str(rule)
    return _numbers(effect.interval, effect.projection().band, validation.qini.interval, rule.value.interval)


def _quantiles(device):
    options = {"quantiles": [0.3, 0.5], "cluster": np.arange(160) // 2, "device": device}
    effect = torchcfd.estimate(TABLE, "treatment", "y", "x", "z", **options)
    assert "95%" in str(pickle.loads(pickle.dumps(effect)))
    return _numbers(effect.band, effect.influence)


def _dose_options(device):
    rows = np.arange(160)
    data = TABLE | {
        "positive": np.where(rows % 7 > 0, np.exp(TABLE["x"][:, 0] / 4 + TABLE["z"]), np.nan),
        "half": rows % 2,
    }
    options = {
        "by": "half",
        "measure": "ratio",
        "missing_outcome": "weight",
        "at": [-0.5, 0.5],
        "device": device,
    }
    curve = torchcfd.estimate(data, "y", "positive", "x", continuous=True, target=data, **options)
    rare = curve.fit.dose_response("event", at=[-0.5, 0.5])
    assert "95%" in str(curve) and "target" in str(curve.fit)
    bounds = curve.sensitivity(benchmarks="x[0]")
    return _numbers(
        curve.band,
        curve.influence,
        rare.band,
        bounds.benchmarks["x[0]"].bounds,
        torchcfd.pool([curve] * 2).band,
    )


def _stacked(device):
    models = [Ridge(), "process"]
    outcomes = np.exp(TABLE["x"][:, :2] / 4 + TABLE["treatment"][:, None])
    options = {"measure": "ratio", "outcome_model": models, "moments": 1, "device": device}
    effect = torchcfd.estimate(TABLE, "treatment", outcomes, "x", "z", **options)
    assert "compliers" in str(effect)
    trial = torchcfd.estimate(
        TABLE, "y", "treatment", [], continuous=True, outcome_model=Ridge(), device=device
    )
    return _numbers(effect.band, effect.p_value, effect.influence, effect.individual().estimate, trial.band)


def _misfit(device):
    """The check for a missed pattern, on fewer rows than it otherwise waits for."""
    table = rules.table(450)
    table["y"] = table["y"] + 9 * (table["x"][:, 0] > 0.5)
    with (
        mock.patch.object(trees, "_LEAST_SAMPLE", 0),
        mock.patch.object(misfit, "_shift", wraps=misfit._shift) as shift,
    ):
        effect = torchcfd.estimate(
            table, "z", "y", "x", fixed_target=True, outcome_model="process", device=device
        )
    assert shift.called
    return _numbers(effect.interval)


def _ensemble(device):
    """Every learner, a link, noise factors and wide columns, on fewer rows than they otherwise wait for."""
    table = rules.table(400)
    table |= {"shop": np.arange(400) % 70, "visits": np.exp(table["y"] / 3).round()}
    table["y"] = table["y"] * (1 + 3 * table["x"][:, 11])
    with (
        mock.patch.object(ensemble, "LEAST_ROWS", 0),
        mock.patch.object(shares, "_SIGNIFICANT", -1e9),
        mock.patch.multiple(network, _LEAST_ROWS=0, _STEPS=4),
        mock.patch.object(cross_fitting, "_is_useful", lambda errors: np.ones(errors.shape[1], bool)),
    ):
        options = {"categorical": "shop", "solver": "low_rank", "device": device}
        effect = torchcfd.estimate(table, "z", ["y", "visits"], ["x", "shop"], **options)
    assert len(effect.model_shares) > 1 and "Outcome models" in str(effect)
    return _numbers(effect.interval, effect.individual().estimate)


def _stored(device):
    """A result that was made on any device opens on the CPU, and still computes."""
    effect = pickle.loads(pickle.dumps(torchcfd.estimate(TABLE, "z", "y", "x", device=device)))
    assert effect.tensor.device.type == effect.fit.solution.weights.device.type == "cpu"
    return _numbers(effect.individual().interval, effect.fit.effect("y", "influence").interval)


def _applied(device):
    rows = np.arange(160)
    fit = torchcfd.balance(TABLE, "z", "x", by=rows % 2, observed=rows % 7 > 0, device=device, seed=0)
    effect = fit.effect("treatment", measure="ratio", by=rows % 2, cluster=rows // 4, draws=20, sizes=18)
    return _numbers(effect.interval, effect.sensitivity().bounds, torchcfd.pool([effect, effect]).interval)


def _tensors(device):
    return [each.float().to(device) for each in (DATA.x, DATA.z, DATA.y)]


def _estimate_effect(device, inference):
    method = CFDWeights(kernels.Gaussian(learnable=True)).to(device)
    effect = torchcfd.estimate_effect(*_tensors(device), method=method, inference=inference, draws=20, seed=0)
    return _numbers(effect.interval)


def _tune(device, objective):
    tuning = torchcfd.tune(*_tensors(device), objective=objective, steps=3, seed=0)
    return _numbers([value for _, value in sorted(tuning.importance.items())])


def _model(device):
    model = torchcfd.models.CounterfactualRegression(steps=3, folds=2, batch_size=32, seed=0, device=device)
    model.fit(TABLE["x"], TABLE["z"], TABLE["y"])
    return _numbers(model.predict(TABLE["x"]), model.average_effect().interval)


def _weighted_model(device):
    """With sampling weights, and a column and an outcome that lie far from zero."""
    x, y = TABLE["x"] + 1e3, TABLE["y"] + 1e3
    model = torchcfd.models.CounterfactualRegression(steps=3, folds=2, batch_size=32, seed=0, device=device)
    model.fit(x, TABLE["z"], y, sample_weight=TABLE["s"])
    loss = model.loss(x, TABLE["z"], y, TABLE["s"])
    return _numbers(model.average_effect().interval, model.score(x, TABLE["z"], y), loss.item())


def _two_way_clusters(device):
    rows = np.arange(160)
    data = TABLE | {"firm": rows // 10, "year": rows % 10, "amount": TABLE["x"][:, 0] + 3 * TABLE["z"]}
    effect = torchcfd.estimate(data, "amount", "y", "x", "z", cluster=["firm", "year"], device=device)
    cluster = torch.tensor(np.c_[data["firm"], data["year"]], device="cpu").to(device)
    drawn = torchcfd.estimate_effect(*_tensors(device), cluster=cluster, draws=20, sizes=5, seed=0)
    benchmark = drawn.sensitivity(benchmarks="x0", multiples=2).benchmarks["2 × x0"]
    return _numbers(effect.interval, drawn.interval, benchmark.bounds)


def _survival(device, covariates="x"):
    rows = np.arange(160)
    data = TABLE | {"time": np.exp(TABLE["y"] / TABLE["y"].std()), "end": rows % 5 % 3}
    options = {"by": rows // 80, "cluster": rows // 4, "at": [0.6, 1.2], "device": device}
    curves = torchcfd.survival(data, "z", "time", "end", covariates, **options)
    assert "95%" in str(pickle.loads(pickle.dumps(curves)))
    parts = curves, curves.incidence[2].overall, torchcfd.pool([curves] * 2)
    return _numbers(*(each.band for each in parts), *(each.restricted_mean.interval for each in parts))


def _difference_in_differences(device):
    """The last cohort is a single unit."""
    unit, year = np.divmod(np.arange(159), 3)
    first = np.r_[2, np.arange(52) % 2 * 8 + 1][unit]
    data = {"id": unit, "year": year, "x": TABLE["x"][unit, :2], "y": TABLE["y"][:159], "law": year >= first}
    study = torchcfd.difference_in_differences(data, "law", "y", "x", device=device)
    assert "95%" in str(pickle.loads(pickle.dumps(study)))
    return _numbers(study.by_event_time.band, study.comparisons[1, 2].weights)


def _over_time(device):
    """With a rule, drop-out, clusters and sampling weights."""
    unit, visit = np.divmod(np.arange(155), 2)
    unit, visit = np.r_[unit, np.arange(78, 83)], np.r_[visit, [0] * 5]
    data = {name: TABLE[name] for name in ("x", "z", "y")} | {"id": unit, "visit": visit}
    regimes = {"never": 0, "rule": lambda history: history["x[0]"] > 0}
    options = {"cluster": unit // 2, "sample_weight": 1 + unit % 3, "device": device}
    effect = torchcfd.estimate_over_time(data, "z", "y", "x", regimes=regimes, **options)
    assert "95%" in str(pickle.loads(pickle.dumps(effect)))
    return _numbers(effect.interval, effect.weights["rule"])


def _two_samples(device, kernel="auto", width=3, **options):
    x, y = WIDE[..., :width].to(device)
    test = torchcfd.two_sample_test(x, 2 * y[:30] + 1, kernel, permutations=63, **options)
    assert test.witness(x).device == x.device
    importance = [share for _, share in sorted(test.importance.items())]
    return [*_numbers(test.p_value, test.statistic, importance), test.witness(x)]


def _two_large_samples(device):
    """The linear-time paths, on fewer rows than they otherwise wait for."""
    with (
        mock.patch.multiple(two_sample_door, EXACT_ROWS=0, _RANK=8),
        mock.patch.object(search, "_EXACT_RANKS", 0),
        mock.patch.object(neighbours, "_LEAF", 40),
    ):
        return _two_samples(device)


def _two_tables(device):
    x, y = (
        {"x": TABLE["x"][TABLE["z"] == z], "level": np.where(TABLE["y"] > 0, "a", "b")[TABLE["z"] == z]}
        for z in (0, 1)
    )
    test = torchcfd.two_sample_test(x, y, "laplacian", permutations=63, device=device)
    return _numbers(test.statistic, pickle.loads(pickle.dumps(test)).witness(x))


def _reweighted(device, labels, loss=None):
    """Three steps, so that the class shares carry over."""
    criterion = torchcfd.ReweightedLoss(loss, warm_up=0)
    x = X.to(device, copy=True).requires_grad_()
    labels = labels.to(device)
    losses = [
        criterion(x[0], labels[0], x[1], labels[1], features=x[0, :, 0], trusted_features=x[1, :, 0])
        for _ in range(3)
    ]
    return [torch.stack(losses), criterion.weights, *torch.autograd.grad(losses[-1], x)]


DISTANCES = {
    **{f"loss {name}": differentiated(CFDLoss(name), X, Z, SAMPLING, MASK) for name in KERNELS},
    **{f"loss {name}": differentiated(CFDLoss(each), X, Z) for name, each in MODULES.items()},
    "loss, kernel left on the CPU": differentiated(lambda x, z: CFDLoss(MODULES["fixed"])(x, z), X, Z),
    "loss, dose": differentiated(CFDLoss("gaussian", continuous=True), X, DOSE, SAMPLING, MASK),
    "loss, dose, sampled": differentiated(CFDLoss(MODULES["sampled"], continuous=True), X, DOSE),
    "loss, wide": differentiated(CFDLoss("gaussian"), WIDE, Z),
    "loss, large": differentiated(CFDLoss("gaussian"), sample(1100)[0].float(), sample(1100)[1]),
    "gram": differentiated(lambda x, v: torchcfd.gram("matern", x) @ v, X, SAMPLING),
    "gram, dense": differentiated(lambda x: torchcfd.gram("laplacian", x).to_dense(), X),
    "squared_cfd": differentiated(lambda x: torchcfd.squared_cfd(x, X[0, :9].double().numpy() + 1), X),
    "power": differentiated(torchcfd.PowerLoss(MODULES["learned"]), X, X[:, :9] + 1),
    "characteristic_function": differentiated(torchcfd.characteristic_function, X, X[0, :5]),
    "weighted_effect": differentiated(torchcfd.weighted_effect, X[..., 1], Z, SAMPLING),
}
LAYERS = {
    **{f"weights {name}": differentiated(CFDWeights(each), X, Z) for name, each in MODULES.items()},
    **{
        name: differentiated(CFDWeights(solver=name, max_weight=2, tol=1e-8), X, Z, SAMPLING, X[:, :9], MASK)
        for name in ("active_set", "matrix_free", "low_rank")
    },
    "learned ridge": differentiated(CFDWeights(ridge=torch.nn.Parameter(torch.tensor(0.1))), X, Z),
}
LAYERS |= {
    f"dose, {name}": differentiated(CFDWeights(solver=name, continuous=True, moments=1, tol=1e-8), X[0], DOSE)
    for name in ("active_set", "matrix_free")
}
STATIC = {
    **{
        f"static {name}": differentiated(CFDWeights(name, solver="static", ridge=0.1), X, Z)
        for name in KERNELS
    },
    **{
        f"static {name}": differentiated(CFDWeights(each, solver="static", ridge=0.1), X, Z)
        for name, each in MODULES.items()
    },
    "static, capped": differentiated(
        lambda x, z, t, mask: CFDWeights(solver="static", max_weight=2, ridge=0.1)(x, z, target=t, mask=mask),
        X,
        Z,
        X[:, :9],
        MASK,
    ),
    "static, dose": differentiated(CFDWeights(solver="static", continuous=True, ridge=0.1), X, DOSE),
    "static loss": differentiated(CFDLoss("gaussian", backend="static"), X, Z, SAMPLING, MASK),
    "static loss, wide": differentiated(CFDLoss(backend="static"), WIDE, Z),
    "reweighted": lambda device: _reweighted(device, Z.masked_fill(~MASK, -100)),
    "reweighted regression": lambda device: _reweighted(device, X.flip(2), torch.nn.MSELoss()),
}
DISTANCES["loss, target"] = differentiated(lambda x, t: CFDLoss()(x, target=t), X, X[:, :9] + 1)
LAYERS["dose, target"] = differentiated(
    CFDWeights(continuous=True, moments=1, tol=1e-8), X[0], DOSE, SAMPLING[0], X[1, :25] / 2, MASK
)
STUDIES = {
    "curve": _curve,
    "who benefits": _who_benefits,
    "quantiles": _quantiles,
    "applied": _applied,
    "dose options": _dose_options,
    "stacked": _stacked,
    "stored": _stored,
    "misfit": _misfit,
    "ensemble": _ensemble,
    "balance": _balance,
    "balance, sampled": lambda device: _balance(device, sample_weight="s", kernel="gaussian"),
    **{
        f"balance, {name}": lambda device, name=name: _balance(device, method=name)
        for name in ("ipw", "cbps", "entropy")
    },
    "balance, tuned": lambda device: _balance(device, tune_on="y"),
    "estimate": _estimate,
    "encoded in a model": _model,
    "encoded in a model, weighted": _weighted_model,
    "two-way clusters": _two_way_clusters,
    "difference in differences": _difference_in_differences,
    "over time": _over_time,
    "survival": _survival,
    "survival, unadjusted": lambda device: _survival(device, []),
    "two samples": _two_samples,
    "two samples, wide": lambda device: _two_samples(device, width=120),
    "two samples, trained": lambda device: _two_samples(device, MODULES["learned"], steps=3),
    "two samples, large": _two_large_samples,
    "two tables": _two_tables,
    "estimate, sampled": lambda device: _estimate(device, "treatment", sample_weight="s", estimand="att"),
    **{
        f"estimate_effect, {name}": lambda device, name=name: _estimate_effect(device, name)
        for name in ("subsampling", "influence", "bootstrap")
    },
    **{f"tune, {name}": lambda device, name=name: _tune(device, name) for name in ("likelihood", "held_out")},
}
DOORS = DISTANCES | LAYERS | STATIC | STUDIES


def through(name, device):
    """Every step of the process's learning runs the same operations, so a few of them are enough."""
    with warnings.catch_warnings(), mock.patch.object(learning, "_STEPS", 8):
        warnings.simplefilter("ignore", torchcfd.BalanceWarning)
        return [each.detach().cpu().double() for each in DOORS[name](device)]


def distance(found, expected):
    return max(float((a - b).norm() / b.norm()) for a, b in zip(found, expected, strict=True))
