"""Regimes, quantile effects, slopes and the summaries of who benefits, as a release stored them.

To add this version: python -m tests.release.test_stored_summaries
"""

import pickle
import warnings

import numpy as np
import pytest

import torchcfd
from tests.benefit.cases import estimate, people
from tests.regimes.cases import over_time, patients
from tests.release.test_stored import FOLDER

DATA = people(100)


def results():
    effect = estimate(DATA, estimand="ato")
    return {
        "overlap": effect,
        "projection": effect.projection(),
        "validation": effect.validate("age"),
        "policy": effect.policy(cost=0.5),
        "quantiles": estimate(DATA, quantiles=[0.25, 0.5]),
        "curve": torchcfd.estimate(DATA, "income", "y", "age", continuous=True, at=[1, 2]),
        "regimes": over_time(patients(80)),
    }


LATER = {
    "overlap": lambda effect: effect.projection("age").interval,
    "projection": lambda effect: effect.influence[:3],
    "validation": lambda validation: validation.qini_curve.band,
    "policy": lambda rule: rule.predict(DATA),
    "quantiles": lambda effect: [*effect.band, effect.fit.weights[:2]],
    "curve": lambda curve: curve.slope.interval,
    "regimes": lambda effect: effect.balance_table("always", 1)["ks_after"],
}


@pytest.mark.parametrize("version", ["0.6.0"])
def test_they_open_whole(version):
    with open(FOLDER / f"{version}-summaries.pickle", "rb") as file:
        stored = pickle.load(file)
    assert set(stored) == set(LATER)
    for name, (result, printed, expected) in stored.items():
        assert repr(result) == printed
        np.testing.assert_allclose(np.array(LATER[name](result), float), expected, rtol=1e-6)


if __name__ == "__main__":
    warnings.simplefilter("ignore", torchcfd.BalanceWarning)
    record = {
        name: (each, repr(each), np.array(LATER[name](each), float)) for name, each in results().items()
    }
    with open(FOLDER / f"{torchcfd.__version__}-summaries.pickle", "xb") as file:
        pickle.dump(record, file, protocol=4)
