import numpy as np
import pytest
import torch

from tests.cases.tensors import figures, randomised
from torchcfd import BalanceWarning
from torchcfd.inference import estimate_effect
from torchcfd.nn import CFDWeights

X, Z, Y = randomised(60, 0)
BAD = [
    ({"x": X[:, 0]}, r"x must have shape.*but has \(60,\)"),
    ({"x": X[None]}, "use weighted_effect"),
    ({"y": Y[:50]}, r"y has shape \(50,\).*one value per row, of shape \(60,\)"),
    ({"y": Y.where(Z == 1, torch.nan)}, "y has 30 NaN"),
    ({"y": ["a"] * 60}, "y must be a tensor or an array of numbers"),
    ({"y": Y.to("meta")}, "y is on meta, but the other tensors are on cpu"),
    ({"z": Y}, "Continuous treatments"),
    ({"z": 0 * Z}, "z has one level"),
    ({"z": torch.arange(60) == 0}, "Group 1 has a single row"),
    ({"treatment": torch.ones(60)}, "treatment is 1 on every row"),
    ({"treatment": torch.arange(60) % 2, "weights": torch.ones(60)}, r"first stage \(1 vs 0\) is zero"),
    ({"sample_weight": Y}, "sample_weight must not be negative"),
    ({"sample_weight": Z}, "sample_weight is zero on every row of group 0"),
    ({"weights": 1 - Z}, "weights is zero on every row of group 1"),
    ({"target": X[:, :1]}, r"target has shape \(60, 1\).*widths differ"),
    ({"target": X, "target_weight": 0 * Z}, "target_weight is zero on every row"),
    ({"target": X[:3]}, "the target has only 3 rows"),
    ({"fixed_target": True}, "but target is None"),
    ({"reference": 4}, "reference must be one of"),
    ({"method": "gaussian"}, "method must be a weighting layer"),
    ({"method": CFDWeights(distributed=True)}, "Give method distributed=False"),
    ({"method": CFDWeights(estimand="att"), "z": torch.arange(60) % 3}, "needs focal="),
    ({"inference": "jackknife"}, "inference must be one of"),
    ({"level": 95}, "such as 0.95; got 95"),
    ({"draws": 5}, "draws must be a whole number of at least 20"),
    ({"folds": 1}, "folds must be"),
    ({"seed": 1.5}, "seed must be"),
    ({"sizes": [10, 40]}, "half the rows, 30"),
    ({"sizes": 10, "inference": "bootstrap"}, "sizes applies only"),
    ({"outcome_names": ["a", "b"]}, "one name for each"),
]


@pytest.mark.parametrize(("change", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_input_names_its_cause(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        estimate_effect(**{"x": X, "z": Z, "y": Y} | change)


@pytest.mark.parametrize(
    "change",
    [
        {"z": Z.bool()},
        {"z": (2.0 * Z - 1)[:, None]},
        {"x": X.numpy(), "z": Z.tolist(), "y": Y.numpy()},
        {"x": X.T.contiguous().T, "y": Y[:, None]},
        {"x": X.float(), "y": Y.float()},
        {"weights": 3 * CFDWeights()(X, Z)},
        {"sample_weight": torch.full((60,), 5)},
    ],
)
@pytest.mark.parametrize("options", [{"inference": "influence"}, {"draws": 20, "sizes": 20, "seed": 0}])
def test_other_forms_of_the_same_data_give_the_same_result(change, options):
    effect = estimate_effect(**{"x": X, "z": Z, "y": Y} | change, **options)
    np.testing.assert_allclose(figures(effect), figures(estimate_effect(X, Z, Y, **options)), rtol=1e-4)


def test_a_weak_instrument_warns_with_its_first_stage():
    treatment = (torch.arange(60) % 2 == 0) | (torch.arange(60) == 1)
    with pytest.warns(BalanceWarning, match=r"instrument is weak: the first stage \(1 vs 0\) is 0.0333"):
        estimate_effect(X, Z, Y, treatment=treatment, weights=torch.ones(60), inference=None)


def test_an_interval_on_few_effective_rows_warns():
    with pytest.warns(BalanceWarning, match="Group 1 has an effective sample size of 4.0"):
        estimate_effect(*randomised(60, 0, treated=4), weights=torch.ones(60), inference="influence")
