"""The manual's table of which options combine is true."""

import itertools
import re
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import Ridge

import torchcfd
from tests.release.grid import table
from torchcfd.outcomes.process import learning

pytestmark = pytest.mark.filterwarnings("ignore::torchcfd.BalanceWarning")
ARGUMENTS = {
    "continuous=True": {"treatment": "hours", "continuous": True},
    "instrument=": {"instrument": "offered"},
    'estimand="att"': {"estimand": "att"},
    'estimand="ato"': {"estimand": "ato"},
    "quantiles=": {"quantiles": [0.3, 0.6]},
    "target=": {"target": table(50, 1)},
    "sample_weight=": {"sample_weight": "people"},
    "by=": {"by": "sex"},
    "cluster=": {"cluster": "school"},
    'missing_outcome="weight"': {"outcome": "gappy", "missing_outcome": "weight"},
    'measure="ratio"': {"measure": "ratio"},
    "outcome_model=": {"outcome_model": Ridge()},
    "moments=": {"moments": 1},
    "max_weight=": {"max_weight": 8},
    "covariates=[]": {"covariates": []},
    "tune_on=": {"tune_on": "y", "tune_kernels": "process", "seed": 0},
    'method="ipw"': {"method": "ipw"},
    "normalized=False": {"method": "ipw", "normalized": False},
    "pool": {},
    "sensitivity()": {},
}


def read_the_table():
    """Return the calls that take each option, and the reason for each pair that is refused."""
    page = (Path(__file__).parents[1] / "docs/options.md").read_text(encoding="utf-8")
    calls = {}
    reasons = {}
    for line in re.findall(r"^\|(.*)\|$", page, re.M)[2:]:
        option, call, others, reason = (cell.strip() for cell in line.split("|"))
        if option:
            calls[option.strip("`")] = (
                {"estimate", "balance"} if call.startswith("both") else {call.strip("`")}
            )
        reasons |= {frozenset([list(calls)[-1], other]): reason for other in re.findall("`(.*?)`", others)}
    return calls, reasons


CALLS, REASONS = read_the_table()
CASES = [
    (first, second, call)
    for first, second in itertools.combinations(CALLS, 2)
    for call in sorted(CALLS[first] & CALLS[second])
    if (first, second) != ('estimand="att"', 'estimand="ato"')  # they are one argument
    and (first, second, call) != ("continuous=True", "outcome_model=", "balance")  # as the table says
]


def through_balance(arguments):
    later = {
        name: arguments.pop(name)
        for name in ("outcome", "measure", "cluster", "outcome_model")
        if name in arguments
    }
    if arguments.pop("missing_outcome", None):
        arguments["observed"] = later["outcome"]
    fit = torchcfd.balance(**arguments)
    assert "weights" in str(fit) and len(fit.balance_table()) == 2
    if arguments.get("continuous"):
        return fit.dose_response(**later, by=arguments.get("by"))
    return fit.effect(inference="influence", **later, by=arguments.get("by"), seed=0)


def run(options, call):
    arguments = {"data": table(160), "treatment": "took", "outcome": "y", "covariates": ["age", "income"]}
    for option in options:
        arguments |= ARGUMENTS[option]
    result = torchcfd.estimate(**arguments) if call == "estimate" else through_balance(arguments)
    if "pool" in options:
        result = torchcfd.pool([result, result])
    return result.sensitivity(benchmarks=[]) if "sensitivity()" in options else result


def words(text):
    return re.findall(r"[a-z]+", text.lower())


def shares_a_phrase(message, reason):
    """Whether four words in a row are the same in both."""
    phrases = [
        {tuple(words(text)[at : at + 4]) for at in range(len(words(text)) - 3)} for text in (message, reason)
    ]
    return bool(phrases[0] & phrases[1])


def test_the_table_lists_the_options_that_are_tried():
    assert set(CALLS) == set(ARGUMENTS) and set().union(*REASONS) <= set(ARGUMENTS)


@pytest.mark.slow
@pytest.mark.parametrize("first, second, call", CASES)
def test_a_pair_works_or_is_refused_for_the_reason_given(first, second, call, monkeypatch):
    monkeypatch.setattr(learning, "_STEPS", 2)  # the simulations judge the accuracy
    if reason := REASONS.get(frozenset([first, second])):
        with pytest.raises(ValueError) as error:
            run([first, second], call)
        assert shares_a_phrase(str(error.value), reason), error.value
        return
    result = run([first, second], call)
    lower, upper = result.interval
    assert (
        np.isfinite([lower, upper]).all()
        and np.all(lower <= result.estimate)
        and np.all(result.estimate <= upper)
    )
    assert np.any(lower < upper) and "nan" not in words(str(result))
    if "sensitivity()" not in (first, second):
        assert np.all(result.band[0] <= lower) and np.all(upper <= result.band[1])
        assert result.influence.shape[1:] == np.shape(result.p_value) == np.shape(result.estimate)
