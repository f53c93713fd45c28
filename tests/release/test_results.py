"""Results that a release pickled open whole, and still work."""

import pickle
import re
import subprocess
import sys

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from scipy import stats

import torchcfd
from tests.release import applied, learned
from tests.release.grid import figures
from tests.release.results import DRAWS, FOLDER, fits, table

pytestmark = pytest.mark.filterwarnings("ignore::torchcfd.BalanceWarning")
LATER_VERSIONS = ["0.2.0", "0.3.0", "0.4.0", "0.5.0"]
FITS = ["plain", "att", "instrument", "target", "groups", "sampled", "tuned", "ipw", "cbps", "entropy"]


@pytest.fixture(scope="module")
def first_release():
    """Each object, with what it printed then."""
    return stored("0.1.0", "results")


def stored(version, kind):
    return pickle.loads((FOLDER / f"{version}-{kind}.pickle").read_bytes())


def holds_in_order(printed_then, printed_now):
    """Whether every word and number of a report is still there, in its order. A release may add more."""
    words = iter(printed_now.split())
    return all(word in words for word in printed_then.split())


def test_a_report_with_swapped_numbers_does_not_pass(first_release):
    effect, printed = first_release["subsampling: plain"]
    lower, upper = re.findall(r"-?\d+\.\d+", printed)[2:4]
    swapped = printed.replace(lower, "@").replace(upper, lower).replace("@", upper)
    assert set(swapped.split()) == set(printed.split())
    assert holds_in_order(printed, repr(effect)) and not holds_in_order(swapped, repr(effect))


@pytest.mark.parametrize("version", ["0.1.0", *LATER_VERSIONS])
def test_results_print_all_that_they_did(version):
    for name, (result, printed) in stored(version, "results").items():
        assert holds_in_order(printed, repr(result)), name


@pytest.mark.parametrize("version", LATER_VERSIONS)
@pytest.mark.parametrize("name", ["late", "target"])
def test_a_stored_estimate_still_predicts(version, name):
    results = stored(version, "results")
    now = results[f"estimate: {name}"][0].individual(table(5, 2))
    then = results[f"individual: {name}"][0]
    np.testing.assert_allclose([now.estimate, *now.interval], [then.estimate, *then.interval], rtol=1e-6)


def assert_same_figures(now, then, name):
    for figure, values in then.items():
        np.testing.assert_allclose(now[figure], values, rtol=1e-4, atol=1e-6, err_msg=f"{name}, {figure}")


@pytest.mark.parametrize("version", LATER_VERSIONS)
def test_curves_strata_bounds_and_pooled_effects_open_whole(version):
    """Each also goes through today's format once more, as it would if its user stored it again."""
    for name, entry in stored(version, "applied").items():
        result = pickle.loads(pickle.dumps(entry["object"]))
        assert repr(result) == entry["printed"], name
        assert_same_figures(figures(result), entry["figures"], name)
        later = applied.computed_from(result)
        for call, then in entry["later"].items():
            assert_same_figures(later[call], then, f"{name}, {call}")


@pytest.mark.parametrize("version", ["0.4.0", "0.5.0"])
def test_stored_learners_predict_as_they_did(version):
    then = stored(version, "learned")
    assert repr(then["effect"]) == then["printed"]
    np.testing.assert_allclose(learned.computed_from(then["effect"]), then["later"], rtol=1e-4, atol=1e-5)
    model = torchcfd.models.CounterfactualRegression()
    model.load_state_dict(torch.load(FOLDER / f"{version}-learned-state.pt", weights_only=True))
    np.testing.assert_allclose(learned.predicted_by(model), then["predicted"], rtol=1e-4, atol=1e-5)


def test_an_earlier_effect_gets_a_p_value_and_a_band():
    results = stored("0.2.0", "applied")
    plain = results["estimate: plain"]["object"]
    expected = 2 * stats.t.sf(abs(plain.estimate / plain.std_error), plain.degrees_of_freedom)
    assert plain.p_value == pytest.approx(expected) and plain.band == plain.interval
    assert plain.influence is None
    several = results["estimate: three groups"]["object"]
    reach = stats.t.ppf((1 + 0.95 ** (1 / 4)) / 2, several.degrees_of_freedom) * several.std_error
    np.testing.assert_allclose(several.band[1], several.estimate + reach, rtol=1e-6)


def test_an_earlier_curve_is_pooled_and_drawn_but_has_no_bounds():
    curve = stored("0.2.0", "applied")["curve"]["object"]
    pooled = torchcfd.pool([curve, curve])
    # Rubin's rules take a few degrees of freedom away, even from imputations that agree.
    assert (pooled.band[0] < curve.band[0]).all() and (curve.band[1] < pooled.band[1]).all()
    today = applied._estimate(treatment="hours", continuous=True)
    np.testing.assert_allclose(pooled.band, torchcfd.pool([today, today]).band, rtol=1e-4)
    assert len(curve.plot(Figure().subplots()).lines[0].get_xdata()) == 50
    with pytest.raises(ValueError, match="earlier release"):
        curve.sensitivity()


@pytest.mark.parametrize("version", LATER_VERSIONS)
@pytest.mark.parametrize("name", applied.MODELS)
def test_stored_models_predict_as_they_did(version, name):
    state, then = torch.load(FOLDER / f"{version}-model-states.pt", weights_only=True)[name]
    from_state = applied.unfitted_model(name)
    from_state.load_state_dict(state)
    for model in (from_state, torch.load(FOLDER / f"{version}-models.pt", weights_only=False)[name]):
        assert_same_figures(applied.model_outputs(name, model), then, name)


def test_an_old_pickle_opens_before_torchcfd_is_imported():
    code = "import pickle, sys; print(len(pickle.load(sys.stdin.buffer)['fit: tuned'][0].weights))"
    stored = (FOLDER / "0.1.0-results.pickle").read_bytes()
    assert int(subprocess.run([sys.executable, "-c", code], input=stored, capture_output=True).stdout) == 120


@pytest.mark.parametrize("name", FITS)
def test_a_stored_fit_gives_its_estimate_and_todays_intervals(first_release, name):
    fit = first_release[f"fit: {name}"][0]
    then = first_release[f"subsampling: {name}"][0]
    effect = fit.effect("y", "influence")
    np.testing.assert_allclose(effect.estimate, then.estimate, rtol=1e-9)
    assert np.all(effect.interval[0] < effect.estimate) and np.all(effect.estimate < effect.interval[1])
    assert len(fit.balance_table()) == 5 and len(fit.weights) == 120


@pytest.mark.filterwarnings("ignore:The weights did not converge")  # CBPS, on a dozen rows
def test_the_papers_interval_is_the_first_releases_default(first_release):
    # Tuning has changed since, so there the stored fit stands in. The first release undid sampling weights.
    made = fits() | {"tuned": first_release["fit: tuned"][0]}
    for name, fit in ((name, fit) for name, fit in made.items() if name != "sampled"):
        now = fit.effect("y", "paper", **DRAWS)
        then = first_release[f"subsampling: {name}"][0]
        for figure in ("estimate", "interval", "std_error", "subsample_size"):
            np.testing.assert_allclose(getattr(now, figure), getattr(then, figure), rtol=1e-7, err_msg=name)


def test_stored_tunings_and_operators_compute(first_release):
    x = first_release["simulation"][0].x
    torch.testing.assert_close(first_release["gram"][0].to_dense(), torchcfd.gram("gaussian", x).to_dense())
    weights = first_release["tuning"][0].method(x[:, :5], torch.arange(20) % 2)
    assert weights.mean() == pytest.approx(1) and weights.std() > 0


def test_a_stored_fit_that_undid_its_sampling_weights_says_so(first_release):
    with pytest.warns(torchcfd.BalanceWarning, match="Call balance again"):
        first_release["fit: sampled"][0].effect("y", None)
