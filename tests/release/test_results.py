"""Results that a release pickled open whole, and still work."""

import io
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch

import torchcfd
from tests.release.results import DRAWS, FOLDER, fits, results, table
from tests.release.test_stored import modules

pytestmark = pytest.mark.filterwarnings("ignore::torchcfd.BalanceWarning")
FITS = ["plain", "att", "instrument", "target", "groups", "sampled", "tuned", "ipw", "cbps", "entropy"]


@pytest.fixture(scope="module")
def first_release():
    """Each object, with what it printed then."""
    return pickle.loads((FOLDER / "0.1.0-results.pickle").read_bytes())


@pytest.mark.parametrize("version", ["0.1.0", "0.2.0"])
def test_results_print_as_they_did(version):
    for name, (result, printed) in pickle.loads((FOLDER / f"{version}-results.pickle").read_bytes()).items():
        assert set(printed.split()) <= set(repr(result).split()), name


@pytest.mark.parametrize("name", ["late", "target"])
def test_a_stored_estimate_still_predicts(name):
    stored = pickle.loads((FOLDER / "0.2.0-results.pickle").read_bytes())
    found = stored[f"estimate: {name}"][0].individual(table(5, 2))
    np.testing.assert_allclose(found.estimate, stored[f"individual: {name}"][0].estimate, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:The weights did not converge")
def test_a_pickle_names_only_stable_paths():
    paths = set()

    class Listing(pickle.Unpickler):
        def find_class(self, module, name):
            paths.add(module)
            return super().find_class(module, name)

    arrays = torchcfd.balance({"z": pd.array([0, 1] * 10), "x": range(20)}, "z", "x")
    Listing(io.BytesIO(pickle.dumps([results(), modules(1.0), arrays, torchcfd.BalanceWarning()]))).load()
    assert {path for path in paths if "torchcfd" in path} == {
        "torchcfd",
        "torchcfd.kernels",
        "torchcfd.stored",
    }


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
