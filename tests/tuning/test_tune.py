"""What tune learns, and what it leaves alone."""

import copy
import pickle

import numpy as np
import pytest
import torch
from torch import nn

from tests.tuning.designs import confounded, difference, noise, top
from torchcfd import CFDWeights, cfd_weights, gram, kernels, tune


def quick(x, z, y, **options):
    return tune(x, z, y, **{"kernels": "energy", "steps": 15, "seed": 0} | options)


def encoded(*layers):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return kernels.Encoded("energy", nn.Sequential(nn.Linear(6, 16), *layers, nn.Linear(16, 2)))


class Cauchy(kernels.Kernel):
    def formula(self, pairs):
        return 1 / (1 + pairs.squared_distance())


@pytest.mark.parametrize("objective", ["likelihood", "held_out"])
def test_tuning_halves_the_error_where_most_columns_are_noise(objective):
    errors = []
    for seed in range(3):
        x, z, y = confounded(300, 15, seed)
        tuning = quick(x, z, y, objective=objective, steps=25)
        assert tuning.importance["x0"] > 0.5
        errors.append([difference(w, z, y) - 2 for w in (cfd_weights(x, z), tuning.method(x, z))])
    fixed, tuned = np.linalg.norm(errors, axis=0)
    assert tuned < fixed / 2


@pytest.mark.parametrize("kernel", ["gaussian", "laplacian", "matern", "student", Cauchy()], ids=str)
def test_every_kernel_finds_the_column(kernel):
    assert quick(*confounded(120), kernels=kernel).importance["x0"] > 0.5


def test_pure_noise_gets_weights_of_no_more_variance():
    for seed in range(3):
        x, z, _ = confounded(seed=seed)
        tuning = tune(x, z, noise(200, seed), seed=seed)
        assert tuning.method(x, z).square().sum() < cfd_weights(x, z).square().sum()


def test_the_ridge_follows_the_noise():
    x, z, y = confounded()
    assert quick(x, z, y + 2 * noise(200, 1), steps=None).ridge > 10 * quick(x, z, y, steps=None).ridge


@pytest.mark.parametrize("objective", ["likelihood", "held_out"])
@pytest.mark.parametrize(
    ("given", "kept"), [(0.25, 0.25), (0, 0), ("paper", "paper"), (nn.Parameter(torch.tensor(-0.25)), 0.25)]
)
def test_a_given_ridge_is_kept(objective, given, kept):
    options = {"method": CFDWeights(ridge=given), "learn_ridge": False, "objective": objective}
    assert quick(*confounded(60), steps=2, **options).method.ridge == kept


def test_the_density_that_predicts_best_is_chosen():
    x, z, _ = confounded(300, 3)
    additive = tune(x, z, x.sign().sum(1), steps=20, seed=0)
    assert list(additive.explained) == ["energy", "laplacian", "untuned"] and additive.chosen == "laplacian"
    smooth = quick(x, z, (x[:, 0] * x[:, 1]).tanh() + x.sum(1).sin(), kernels=["laplacian", "gaussian"])
    assert smooth.chosen == "gaussian" and isinstance(smooth.kernel.kernel, kernels.Gaussian)


@pytest.mark.filterwarnings("ignore:The kernel is flat")
@pytest.mark.parametrize("objective", ["likelihood", "held_out"])
def test_kernels_can_be_compared_with_nothing_learned(objective):
    x, z, y = confounded(80, 1)
    options = {"learn_scales": False, "learn_ridge": False, "steps": 1, "objective": objective}
    tuning = quick(x, z, y, kernels=[kernels.Gaussian(1e-4), kernels.Gaussian(1.0)], **options)
    assert tuning.chosen == "gaussian 2" and tuning.scales is None


def test_the_untuned_share_is_that_share_of_the_spread():
    x, z, y = confounded()
    tuning = quick(x, z, y, untuned_share=0.3)
    tuned = torch.cdist(x * tuning.scales, x * tuning.scales)
    untuned = torch.cdist(x, x)
    expected = -0.7 * tuned / tuned.mean() - 0.3 * untuned / untuned.mean()
    torch.testing.assert_close(gram(tuning.method.kernel, x).to_dense(), expected, atol=1e-5, rtol=1e-5)


def test_a_column_that_the_outcome_ignores_is_still_balanced():
    x, _, _ = confounded(400, 4)
    z = (x[:, 1] + 1.5 * noise(400) > 0).long()
    y = x[:, 0] + 0.1 * noise(400, 1)
    kept, dropped = (
        difference(quick(x, z, y, untuned_share=s, steps=40).method(x, z), z, x[:, 1]) for s in (0.1, 0)
    )
    assert abs(kept) < difference(1, z, x[:, 1]) / 4 and abs(kept) < abs(dropped)


def test_an_encoder_blind_to_a_column_cannot_hide_it():
    x, z, y = confounded()
    blind = encoded().requires_grad_(False)
    blind.encoder[0].weight[:, 0] = 0
    tuning = quick(x, z, y, method=CFDWeights(blind), kernels=None)
    assert torch.equal(tuning.method(x, z), cfd_weights(x, z)) and "is not used" in str(tuning)


@pytest.mark.parametrize("objective", ["likelihood", "held_out"])
def test_an_encoder_is_learned_on_a_copy(objective):
    x, z, _ = confounded(300)
    y = x[:, 0] + 0.2 * noise(300)
    given = encoded(nn.ReLU())
    before = copy.deepcopy(given.state_dict())
    tuning = quick(x, z, y, kernels=given, objective=objective, steps=40, learning_rate=0.03)
    assert top(tuning) == {"x0"} and tuning.explained["encoded"] > 0.8
    torch.testing.assert_close(given.state_dict(), before, rtol=0, atol=0)
    assert all(each.requires_grad and each.grad is None for each in given.parameters())
    assert not tuning.method(x, z).requires_grad


def test_an_encoder_gets_no_credit_for_memorising_noise():
    x, z, _ = confounded(160)
    options = {"kernels": encoded(nn.ReLU()), "steps": 60, "learning_rate": 0.05}
    held = quick(x, z, noise(160), **options)
    seen = quick(x, z, noise(160), validation=0, **options)
    assert held.explained["encoded"] < 0.3 < seen.explained["encoded"]


def test_a_part_in_eval_mode_stays_in_it():
    given = encoded(nn.BatchNorm1d(16), nn.BatchNorm1d(16))
    given.encoder[1].eval()
    frozen, live = quick(*confounded(80), kernels=given, steps=20).kernel.encoder[1:3]
    assert not frozen.running_mean.any() and live.running_mean.any() and not live.training


def test_an_effect_and_the_units_change_nothing():
    x, z, y = confounded(100)
    units = torch.logspace(-3, 4, 6, dtype=torch.float64)
    plain = quick(x, z, y)
    changed = quick(x * units + 1e4, z, 1e150 * (y - 40 * z))
    torch.testing.assert_close(changed.scales * units, plain.scales, rtol=1e-4, atol=0)
    assert changed.ridge == pytest.approx(plain.ridge, rel=1e-4)


@pytest.mark.parametrize(("estimand", "focal", "column"), [("att", None, 0), ("atc", None, 1), ("att", 0, 1)])
def test_only_the_weighted_group_teaches(estimand, focal, column):
    x, z, _ = confounded(120)
    method = CFDWeights(estimand=estimand, focal=focal, max_weight=9.0)
    tuning = quick(x, z, torch.where(z == 0, x[:, 0], x[:, 1]), method=method)
    assert tuning.importance[f"x{column}"] > 0.9
    assert (tuning.method.estimand, tuning.method.focal, tuning.method.max_weight) == (estimand, focal, 9.0)


def test_each_outcome_and_the_treatment_count_whatever_their_units():
    x, z, _ = confounded()
    taken = (x[:, 4] > 0) & (z == 1)  # constant in one group
    tuning = quick(x, z, torch.stack([1e6 * x[:, 1], 1e-6 * x[:, 2]], 1), treatment=taken)
    assert top(tuning, 3) == {"x1", "x2", "x4"} and tuning.outcomes == ("y0", "y1", "the treatment")


def test_rows_of_zero_sampling_weight_have_no_influence():
    x, z, y = confounded(100)
    kept = torch.arange(100) % 4 > 0
    with_zeros = quick(x, z, torch.where(kept, y, 1e6), sample_weight=kept.double())
    assert torch.equal(with_zeros.scales, quick(x[kept], z[kept], y[kept]).scales)


@pytest.mark.parametrize("objective", ["likelihood", "held_out"])
def test_the_seed_fixes_the_result_and_no_global_state_moves(objective):
    data = confounded(80)
    state = torch.get_rng_state()
    options = {"kernels": encoded(nn.Dropout(0.3)), "objective": objective, "steps": 3, "batch_size": 20}
    first = tune(*data, **options)
    with torch.inference_mode():
        again = tune(*(each.clone() for each in data), seed=first.seed, **options)
    assert again.history == first.history != tune(*data, seed=first.seed + 1, **options).history
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("objective", ["likelihood", "held_out"])
def test_no_step_sees_more_rows_of_a_larger_sample(objective):
    def rows_encoded(rows):
        seen = []
        kernel = encoded()
        kernel.encoder.register_forward_hook(lambda module, inputs, output: seen.append(len(output)))
        quick(*confounded(rows), kernels=kernel, objective=objective, steps=2, untuned_share=0)
        return seen

    assert rows_encoded(10_000) == rows_encoded(200_000)


def test_a_tuning_survives_pickling():
    x, z, y = confounded(60)
    tuning = quick(x, z, y, steps=2)
    assert torch.equal(pickle.loads(pickle.dumps(tuning)).method(x, z), tuning.method(x, z))
