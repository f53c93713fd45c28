"""`estimate`, on designs whose effects are known."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from matplotlib.figure import Figure
from pytest import approx
from scipy import stats
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchcfd
from tests.cases.basic import assert_same, make_table, prose
from tests.nn.test_devices import guarded
from torchcfd import BalanceWarning, estimate
from torchcfd.outcomes.process import learning, systems

X = ["a", "b", "c"]
pytestmark = pytest.mark.filterwarnings("error::torchcfd.BalanceWarning")


def study(n=200, seed=0, noise=0.1):
    """Selection on a and b. The effect is 1 + a, and c is noise."""
    random = np.random.default_rng(seed)
    data = pd.DataFrame(random.normal(size=(n, 3)), columns=X)
    data["t"] = (0.7 * data.a + 0.5 * data.b.abs() - 0.4 + random.logistic(size=n) > 0).astype(int)
    data["y0"] = 2 * data.a + data.b**2
    return data.assign(y=data.y0 + data.t * (1 + data.a) + noise * random.normal(size=n))


def figures(effect):
    return np.array([effect.estimate, *effect.interval])


@pytest.fixture(scope="module")
def effect():
    return estimate(study(), "t", "y", X)


@pytest.mark.parametrize(("estimand", "rows"), [("ate", "t >= 0"), ("att", "t == 1"), ("atc", "t == 0")])
def test_each_estimand_is_its_populations_mean_effect(estimand, rows):
    data = study()
    result = estimate(data, "t", "y", X, estimand=estimand)
    population = data.query(rows)
    assert result.estimate == approx(1 + population.a.mean(), abs=0.06)
    assert result.means[0] == approx(population.y0.mean(), abs=0.06)
    assert result.means[1] - result.means[0] == approx(result.estimate)
    # With so little noise, the error is nearly all that of sampling the effects.
    assert result.std_error == approx(population.a.sem(), rel=0.15)
    if estimand != "ate":
        assert result.means[population.t.iloc[0]] == approx(population.y.mean())


def test_it_is_an_effect_with_its_weights(effect):
    assert isinstance(effect, torchcfd.Effect) and isinstance(effect.fit, torchcfd.BalanceFit)
    assert effect.to_frame().estimate.item() == effect.estimate == effect.tensor.item()
    table = effect.fit.balance_table()
    assert abs(table["difference_after"][0]) < 0.1 * abs(table["difference_before"][0])
    assert list(effect.importance) == X and effect.importance["c"] < 0.01 and effect.explained > 0.95
    assert effect.plot(Figure().subplots()).get_xlabel() == "ATE: y, with 95% interval"


def test_the_report_gives_what_a_reader_needs(effect):
    text = prose(effect)
    data = study()
    sizes = effect.fit.effective_sample_size
    for part in (
        "ATE: the average effect of t on y, among everyone",
        f"{effect.estimate:.4f} {effect.std_error:.4f} {effect.interval[0]:.4f} {effect.interval[1]:.4f}",
        f"t = 1 {data.t.sum()} {sizes[1]:.0f} {data.y[data.t == 1].mean():.4f} {effect.means[1]:.4f}",
        "Worst imbalance after weighting:",
        "Covariates that mattered: a ",
        "Doubts: none",
    ):
        assert part in text
    assert len(repr(effect).splitlines()) < 20 and "<table>" in effect._repr_html_()


def test_the_same_call_gives_the_same_answer_and_touches_nothing(monkeypatch):
    monkeypatch.setattr(learning, "BATCH", 100)
    data = study(noise=1)
    state = torch.get_rng_state()
    first = estimate(data, "t", "y", X)
    with torch.inference_mode(), torch.autocast("cpu"):
        assert_same(figures(estimate(data, "t", "y", X)), figures(first), 1e-12)
    assert torch.equal(state, torch.get_rng_state()) and data.equals(study(noise=1))
    assert 0 < abs(estimate(data, "t", "y", X, seed=1).estimate - first.estimate) < 0.3 * first.std_error
    shuffled = pl.from_pandas(data.sample(frac=1, random_state=0))
    assert_same(figures(estimate(shuffled, "t", "y", X[::-1])), figures(first), 1e-6)


def test_units_offsets_labels_and_a_constant_column_do_not_matter(effect):
    data = study()
    other = data.assign(a=1e7 * data.a + 3, b=1e-5 * data.b, y=1e6 * (data.y + 7 * data.t - 50), same=4.0)
    other["t"] = np.where(data.t, "drug", "placebo")
    result = estimate(other, "t", "y", [*X, "same"], focal="drug")
    assert_same(figures(result) / 1e6 - 7, figures(effect), 1e-6)


def test_several_groups_and_outcomes():
    data = study(240)
    data["arm"] = np.array(["x", "y", "z"])[data.t + (np.arange(240) % 3 == 0)]
    data["first"] = data.y0 + data.arm.map({"x": 0, "y": 1, "z": 3}) + 0.1 * np.cos(np.arange(240))
    data["second"] = data.c - (data.arm == "z") + 0.1 * np.sin(np.arange(240))
    result = estimate(data, "arm", ["first", "second"], X, reference="y")
    assert result.contrasts == ("x vs y", "z vs y") and result.outcomes == ("first", "second")
    assert_same(result.estimate, [[-1, 0], [2, -1]], 0.08)
    assert_same(np.median(result.individual().estimate, 0), result.estimate, 0.08)
    assert result.individual().to_frame().shape == (960, 7) and "mean second" in prose(result)


@pytest.mark.parametrize("one_sided", [True, False])
def test_an_instrument_removes_hidden_confounding(one_sided):
    data = study(400).rename(columns={"t": "offer"})
    random = np.random.default_rng(1)
    hidden = random.uniform(size=400)
    data["took"] = np.where(data.offer, hidden < 0.85, hidden < (0 if one_sided else 0.15))
    data["y"] = data.y0 + 2 * data.took - 2 * hidden
    result = estimate(data, "took", "y", X, "offer")
    assert result.estimand == "LATE" and result.first_stage == approx(0.85 if one_sided else 0.7, abs=0.07)
    # Two-stage least squares with the true regression as a control is the efficient estimator here.
    offer = data.offer - data.offer.mean()
    rest = data.y - data.y0
    oracle = (offer @ rest) / (offer @ data.took)
    error = np.std(rest - oracle * data.took) * np.linalg.norm(offer) / (offer @ data.took)
    assert result.estimate == approx(oracle, abs=error) and result.std_error == approx(1.15 * error, rel=0.2)
    assert np.median(result.individual().estimate) == approx(2, abs=0.3)
    assert "whose treatment offer changes" in prose(result)


def test_a_weak_instrument_is_a_doubt_and_bounds_no_rows_effect():
    data = study(noise=1).assign(offer=np.arange(200) % 2)
    with pytest.warns(BalanceWarning) as caught:
        result = estimate(data, "t", "y", X, "offer")
    assert result.doubts == tuple(str(each.message) for each in caught)
    assert "- The instrument is weak" in prose(result)
    assert np.isinf(result.individual().interval[1]).mean() > 0.8


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_fixed_rows_add_no_sampling_error(estimand):
    data = study()
    sampled, fixed = (
        estimate(data, "t", "y", X, estimand=estimand, fixed_target=each) for each in (False, True)
    )
    effects = 1 + (data.a if estimand == "ate" else data.a[data.t == 1])
    assert fixed.estimate == sampled.estimate
    assert fixed.interval[0] < effects.mean() < fixed.interval[1]
    of_rows = effects.std() / np.sqrt(len(effects))
    assert np.sqrt(sampled.std_error**2 - fixed.std_error**2) == approx(of_rows, rel=0.1)


def test_fixed_rows_are_the_same_as_a_fixed_target_of_those_rows():
    data = study()
    at_hand = estimate(data, "t", "y", X, fixed_target=True)
    as_target = estimate(data, "t", "y", X, target=data[X], fixed_target=True)
    assert at_hand.std_error == approx(as_target.std_error, rel=0.05)


def test_a_target_with_weights_and_its_own_sampling_error():
    data = study()
    target = study(60, seed=1).assign(people=lambda rows: np.exp(0.4 * rows.a))
    options = {"target": target[[*X, "people"]], "target_weight": "people"}
    sampled, fixed = (estimate(data, "t", "y", X, fixed_target=each, **options) for each in (False, True))
    shares = target.people / target.people.sum()
    assert sampled.estimate == fixed.estimate == approx(1 + shares @ target.a, abs=0.06)
    of_target = np.linalg.norm(shares * (target.a - shares @ target.a))
    assert np.sqrt(sampled.std_error**2 - fixed.std_error**2) == approx(of_target, rel=0.1)
    mean = estimate(data, outcome="y0", covariates=X, **options)
    assert mean.estimate == approx(shares @ target.y0, abs=0.05) and "The mean of y0" in prose(mean)


def test_sampling_weights_set_the_population_and_zeros_drop_out(effect):
    data = study().assign(people=lambda rows: np.exp(0.5 * rows.a) * (rows.index >= 20), same=7.0)
    with pytest.warns(BalanceWarning, match="No weights can reach"):  # no control is near the heaviest rows
        result, rest = (estimate(rows, "t", "y", X, sample_weight="people") for rows in (data, data[20:]))
    assert result.estimate == approx(1 + np.average(data.a, weights=data.people), abs=0.06)
    assert_same(figures(result), figures(rest))
    assert np.isnan(result.individual().estimate).tolist() == [True] * 20 + [False] * 180
    assert_same(figures(estimate(data, "t", "y", X, sample_weight="same")), figures(effect))


def test_a_binary_outcome_gives_risks():
    data = study(400)
    risks = [stats.norm.cdf(2 * data.a + shift) for shift in (0, 1)]
    data["died"] = np.random.default_rng(1).random(400) < np.where(data.t, risks[1], risks[0])
    result = estimate(data, "t", "died", X)
    assert result.interval[0] < (risks[1] - risks[0]).mean() < result.interval[1]
    assert result.interval[1] < data.groupby("t").died.mean().diff()[1]
    assert np.abs(result.individual().interval).max() <= 1


@pytest.mark.parametrize(("n", "width", "skewed"), [(20, 3, False), (40, 60, False), (60, 2, True)])
def test_pure_noise_is_covered_on_few_rows_and_many_columns(n, width, skewed):
    warnings.simplefilter("ignore", BalanceWarning)  # the doubts are read from the result
    covered = []
    for seed in range(25):
        random = np.random.default_rng(seed)
        x = random.normal(size=(n, width))
        y = random.normal(size=n)
        result = estimate({"x": x, "t": np.arange(n) % 2, "y": np.exp(y) if skewed else y}, "t", "y", "x")
        covered.append(result.interval[0] < 0 < result.interval[1])
        assert any("60 columns, for only 40 rows" in doubt for doubt in result.doubts) == (width > n)
    assert sum(covered) >= 21  # a 95% interval falls short of this once in 140 sets of runs


def test_one_wild_outcome_is_a_doubt():
    data = study(noise=1)
    data.loc[0, "y"] = 1000
    with pytest.warns(BalanceWarning, match="One or two rows carry most of the sampling error for y"):
        result = estimate(data, "t", "y", X)
    assert np.ptp(result.interval) > 2 * 2.5 * result.std_error


def test_without_usable_covariates_it_is_welchs_interval():
    data = study(noise=1).assign(same=1)
    result = estimate(data, "t", "y", "same", level=0.9)
    welch = stats.ttest_ind(data.y[data.t == 1], data.y[data.t == 0], equal_var=False).confidence_interval(
        0.9
    )
    assert_same(result.interval, welch, 0.02 * np.ptp(welch))
    assert "Covariates that mattered: none" in prose(result)


def test_individual_effects_of_fitted_and_new_rows(effect):
    fitted = effect.individual()
    new = study(100, seed=1)
    assert fitted.estimate.shape == (200,) and np.std(fitted.estimate - study().a) < 0.06
    assert_same(effect.individual(study()[::-1]).interval, np.array(fitted.interval)[:, ::-1], 1e-8)
    lower, upper = effect.individual(new[X]).interval
    assert ((lower < 1 + new.a) & (1 + new.a < upper)).mean() > 0.85 and np.median(upper - lower) < 0.3
    assert (effect.individual(new, level=0.5).interval[1] < upper).all()
    assert "Individual effects of 200 rows" in repr(fitted)
    with pytest.warns(BalanceWarning, match="'a' lies far outside .* in 1 of 1 rows"):
        effect.individual({"a": [40.0], "b": [0.0], "c": [0.0]})


@pytest.mark.parametrize("scale", ["standardize", "mahalanobis"])
def test_new_rows_are_encoded_as_the_fitted_ones(scale):
    data = make_table()
    data.loc[::7, "income"] = np.nan
    result = estimate(data, "treated", "y", ["age", "income", "region"], missing="indicator", scale=scale)
    for rows in (data.index[data.region == "west"], [1], [0]):
        assert_same(result.individual(data.loc[rows]).estimate, result.individual().estimate[rows], 1e-7)
    for rows, message in (
        (data.assign(region="east"), "levels that the fitted rows lack: 'east'"),
        (data.assign(age=np.nan), "'age' has 120 missing values"),
        (data.drop(columns="age"), "'age' is not a column of rows"),
    ):
        with pytest.raises(ValueError, match=message):
            result.individual(rows)


def test_a_pickle_holds_everything_in_linear_space(effect):
    stored = pickle.dumps(effect)
    assert repr(pickle.loads(stored)) == repr(effect) and len(stored) < 8 * 200**2 / 3
    assert_same(pickle.loads(stored).individual().interval, effect.individual().interval, 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcome": None}, "Name the outcome"),
        ({"outcome": "yy"}, "Did you mean 'y'"),
        ({"outcome": "gaps"}, "'gaps' has 1 missing value"),
        ({"treatment": "lone"}, "single row"),
        ({"level": 95}, "level must lie strictly between 0 and 1"),
        ({"fixed_target": "yes"}, "fixed_target must be one of"),
        ({"solver": "fast"}, "solver must be one of"),
    ],
)
def test_bad_input_is_named(options, message):
    data = study(30).assign(gaps=[np.nan, *range(29)], lone=np.arange(30) == 0)
    with pytest.raises(ValueError, match=message):
        estimate(data, **{"treatment": "t", "outcome": "y", "covariates": X} | options)


class Largest(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        out = function(*args, **(kwargs or {}))
        self.entries = max(
            [self.entries, *(each.numel() for each in tree_leaves(out) if torch.is_tensor(each))]
        )
        return out


@pytest.mark.parametrize("solver", ["auto", "low_rank"])
def test_a_large_table_takes_no_square_array_and_shows_progress(solver, monkeypatch, capsys):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setattr("torchcfd.support.progress.DELAY_SECONDS", 0)
    monkeypatch.setattr(learning, "BATCH", 150)
    data = study(6000, noise=1)
    with Largest() as largest:
        result = estimate(data, "t", "y", X, solver=solver)
        rows = result.individual(data[:500])
    assert largest.entries < 6000**2 / 8
    assert result.interval[0] < 1 < result.interval[1] and 0.028 < result.std_error < 0.036
    assert np.std(rows.estimate - data.a[:500]) < 0.15
    shown = capsys.readouterr().err
    assert "Learning the outcome" in shown and ("Fitting the outcome" in shown) == (solver == "auto")
    during = shown[: shown.rindex("Estimating")]
    assert all(line.startswith("Estimating") for line in during.splitlines() if line.strip())  # a single bar


@pytest.mark.parametrize("dense_rows", [2000, 20])
def test_no_tensor_is_made_on_another_device(monkeypatch, dense_rows):
    monkeypatch.setattr(systems, "DENSE_ROWS", dense_rows)
    monkeypatch.setattr(systems, "_BLOCK_ROWS", 16)
    monkeypatch.setattr(learning, "BATCH", 30)
    monkeypatch.setattr(learning, "_STEPS", 3)
    data = study(80, noise=1).assign(took=lambda rows: rows.t * (rows.c < 1))
    expected = estimate(data, "took", "y", X, "t", backend="torch")
    with guarded():
        result = estimate(data, "took", "y", X, "t", backend="torch")
        result.individual(data)
    assert result.interval == expected.interval


def test_on_each_device(device, effect):
    assert_same(figures(estimate(study(), "t", "y", X, device=device)), figures(effect), 0.01)
