"""E α² against closed forms. With log-odds b x for a normal x, the mean of the odds is exp(b² / 2)."""

import numpy as np
import pytest

import torchcfd
from torchcfd.outcomes.process import learning

ROWS = 20_000
RANDOM = np.random.default_rng(0)
A, B, NOISE = RANDOM.normal(size=(3, ROWS))
LOGISTIC = RANDOM.logistic(size=ROWS)
DATA = {"a": A, "b": B, "z": 1.2 * A + LOGISTIC > 0, "y": NOISE}
ODDS = np.exp(1.2**2 / 2)


@pytest.fixture(autouse=True)
def few_steps(monkeypatch):
    monkeypatch.setattr(learning, "_STEPS", 12)  # the outcome is noise, so there is little to learn


def sensitivity(data, **options):
    fit = torchcfd.balance(data, "z", ["a", "b"], method="entropy", **options)
    return fit.effect("y", None).sensitivity(
        0.5, 0.5, benchmarks=["a", "b", ["a", "b"]], multiples=[0.5, 1, 3]
    )


def scale(result):
    return (result.bounds[1] - result.estimate) / 0.5**0.5


CASES = {
    "ATE": ({}, {}, 2 + 2 * ODDS),
    "a trial": ({"z": LOGISTIC > 0}, {}, 4),
    "ATT": ({}, {"estimand": "att"}, 4 * ODDS),
    "a shifted target": ({"z": LOGISTIC > 0}, {"target": {"a": A[::2] + 0.7, "b": B[::2]}}, 4 * np.exp(0.49)),
    "a rule": ({"z": np.where(np.abs(A) > 0.6745, 2, -2) < LOGISTIC}, {}, 2 + 2 * np.cosh(2)),
    # Among the rows that have an outcome, α is P(observed) / P(z, observed | a).
    "missing outcomes": (
        {"seen": RANDOM.logistic(size=ROWS) > -B},
        {"observed": "seen"},
        (1 + ODDS) * (1 + np.exp(0.5)),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_scale_is_within_5_per_cent(name):
    changes, options, expected = CASES[name]
    assert scale(sensitivity(DATA | changes, **options)) == pytest.approx(expected**0.5, rel=0.05)


@pytest.mark.slow
def test_sampling_weights_give_the_scale_of_the_population():
    kept = np.arange(ROWS) % np.where(DATA["z"], 1, 3) == 0
    data = {name: values[kept] for name, values in (DATA | {"s": np.where(DATA["z"], 1, 3)}).items()}
    assert scale(sensitivity(data, sample_weight="s")) == pytest.approx((2 + 2 * ODDS) ** 0.5, rel=0.05)


def test_benchmarks_and_their_multiples():
    result = sensitivity({name: values[:4000] for name, values in DATA.items()})
    benchmarks = result.benchmarks
    assert scale(result) == pytest.approx((2 + 2 * ODDS) ** 0.5, rel=0.05)
    assert benchmarks["a"].treatment_share == pytest.approx((2 + 2 * ODDS) / 4 - 1, abs=0.12)
    assert benchmarks["b"].treatment_share < 0.02
    assert benchmarks["0.5 × a"][:2] == pytest.approx(np.multiply(benchmarks["a"][:2], 0.5))
    assert benchmarks["3 × (a + b)"].treatment_share == 0.99 and "no bound holds" in str(result)


@pytest.mark.parametrize("multiples", [0, [], [1, -2], "twice"])
def test_bad_multiples(multiples):
    effect = torchcfd.balance({name: values[:100] for name, values in DATA.items()}, "z", "a").effect(
        "y", None
    )
    with pytest.raises((TypeError, ValueError), match="multiples"):
        effect.sensitivity(multiples=multiples)
