import warnings

import numpy as np
import pytest
import torch

from tests.cases.tensors import Unweighted, confounded, figures, mean_difference, randomised, welch_error
from torchcfd import BalanceWarning, ConvergenceWarning
from torchcfd.inference import estimate_effect, resampling, simulate
from torchcfd.inference.draws import draw_rows
from torchcfd.nn import CFDWeights


def one_by_one(layer, data, draws, sample_weight=None):
    """The LATE of each draw, from a solve of its own."""
    effects = []
    for rows in draws:
        z = data.z[rows]
        given = None if sample_weight is None else sample_weight[rows]
        weights = layer(data.x[rows], z, given)
        effects.append(
            mean_difference(data.y[rows], z, weights) / mean_difference(data.treatment[rows], z, weights)
        )
    return np.array(effects)


@pytest.mark.parametrize(
    ("options", "weighted"), [({}, False), ({"kernel": "gaussian", "estimand": "att"}, True)]
)
def test_subsampling_is_the_papers_procedure(options, weighted):
    data = simulate(500, seed=0)
    layer = CFDWeights(**options)
    sizes = [30, 35, 40, 45, 50, 55, 60]
    sample_weight = 0.5 + data.propensity if weighted else None
    effect = estimate_effect(
        data.x,
        data.z,
        data.y,
        treatment=data.treatment,
        sample_weight=sample_weight,
        method=layer,
        inference="paper",
        sizes=sizes,
        draws=20,
        level=0.9,
        seed=5,
    )
    estimate = one_by_one(layer, data, [np.arange(500)], sample_weight)[0]
    ends = []
    for size in sizes:
        draws = one_by_one(layer, data, draw_rows(500, size, 20, seed=5), sample_weight)
        ends.append(estimate + (size / 500) ** 0.5 * (np.quantile(draws, [0.05, 0.95]) - estimate))
    best = min(range(7), key=lambda i: np.std(ends[max(0, i - 2) : i + 3], axis=0, ddof=1).sum())
    assert effect.estimate == pytest.approx(estimate)
    assert effect.subsample_size == sizes[best]
    np.testing.assert_allclose(effect.interval, ends[best], rtol=1e-6)
    np.testing.assert_allclose(np.c_[effect.path.lower[:, 0], effect.path.upper[:, 0]], ends, rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"ridge": "paper"}, {"kernel": "laplacian", "max_weight": 2.0}])
def test_the_bootstrap_takes_percentiles_of_resolved_draws(options):
    data = simulate(200, seed=0)
    layer = CFDWeights(**options)
    effect = estimate_effect(
        data.x,
        data.z,
        data.y,
        treatment=data.treatment,
        method=layer,
        inference="bootstrap",
        draws=20,
        seed=2,
    )
    draws = one_by_one(layer, data, draw_rows(200, 200, 20, seed=2, replace=True))
    np.testing.assert_allclose(effect.interval, np.quantile(draws, [0.025, 0.975]), rtol=1e-6)


@pytest.mark.parametrize(
    "options", [{"inference": "bootstrap"}, {"sizes": 60}, {"sizes": 500}], ids=["bootstrap", "small", "half"]
)
def test_a_difference_of_means_gets_its_textbook_error(options):
    x, z, y = randomised(1000, 1)
    effect = estimate_effect(x, z, y, method=Unweighted(), draws=3000, seed=0, **options)
    assert effect.std_error == pytest.approx(welch_error(y, z), rel=0.06)
    assert np.diff(effect.interval)[0] == pytest.approx(2 * 1.96 * welch_error(y, z), rel=0.08)


def test_outcomes_share_their_solves_and_choose_their_own_sizes():
    x, z, y = confounded(300, 0, groups=3)
    outcomes = torch.stack([y, y.exp()], 1)
    shared = Unweighted()
    single = Unweighted()
    both = estimate_effect(x, z, outcomes, method=shared, draws=50, seed=1)
    second = estimate_effect(x, z, outcomes[:, 1], method=single, draws=50, seed=1)
    assert shared.shapes == single.shapes
    assert both.estimate.shape == (2, 2)
    np.testing.assert_allclose(figures(both)[..., 1], figures(second))
    assert np.array_equal(both.subsample_size[:, 1], second.subsample_size)


def test_one_seed_gives_one_result_and_no_global_stream_is_touched():
    data = confounded(150, 0)
    options = {"draws": 30, "sizes": [20, 30]}
    before = torch.get_rng_state()
    unseeded = estimate_effect(*data, **options)
    assert torch.equal(torch.get_rng_state(), before)
    same, other = (estimate_effect(*data, **options, seed=unseeded.seed + step) for step in (0, 1))
    assert same.interval == unseeded.interval and np.array_equal(same.path.lower, unseeded.path.lower)
    assert not np.array_equal(other.path.lower, unseeded.path.lower)


def test_batches_are_bounded_and_their_size_does_not_change_the_result(monkeypatch):
    data = confounded(400, 0)
    options = {"draws": 200, "sizes": [30, 50], "seed": 0}
    method = Unweighted()
    whole = estimate_effect(*data, method=Unweighted(), **options)
    monkeypatch.setattr(resampling, "_BATCH_NUMBERS", 5000)
    split = estimate_effect(*data, method=method, **options)
    np.testing.assert_allclose(figures(split), figures(whole), rtol=1e-12)
    assert max(np.prod(shape) for shape in method.shapes) <= 5000
    assert len(method.shapes) < 40


def test_failed_draws_are_counted_and_left_out():
    x, z, y = randomised(300, 0, treated=30)
    treatment = z * (torch.arange(300) % 2)
    with pytest.warns(BalanceWarning, match="draws failed") as caught:
        effect = estimate_effect(
            x, z, y, treatment=treatment, method=Unweighted(), sizes=20, draws=300, seed=0
        )
    draws = draw_rows(300, 20, 300, seed=0)
    lacking = sum(not z[rows].any() for rows in draws)
    kept = [rows for rows in draws if treatment[rows].any()]
    assert effect.failed_draws == 300 - len(kept)
    assert f"{lacking} lacked a group, {300 - len(kept) - lacking} had a zero" in str(caught[-1].message)
    ratios = [mean_difference(y[r], z[r]) / mean_difference(treatment[r], z[r]) for r in kept]
    expected = effect.estimate - (20 / 300) ** 0.5 * (np.quantile(ratios, [0.975, 0.025]) - effect.estimate)
    np.testing.assert_allclose(effect.interval, expected)


def test_sizes_at_which_most_draws_fail_are_not_used():
    data = randomised(400, 0, treated=12)
    options = {"method": Unweighted(), "draws": 100, "seed": 0}
    with pytest.warns(BalanceWarning, match="draws failed"):
        assert estimate_effect(*data, sizes=[3, 150], **options).path.sizes.tolist() == [150]
    with pytest.raises(ValueError, match="No interval can be formed.*lacked a group"):
        estimate_effect(*data, sizes=3, **options)


@pytest.mark.filterwarnings("error", "ignore:The outcome 'y' is . in every row")
def test_confounding_that_small_draws_cannot_balance_warns():
    x, z, y = confounded(400, 0)
    noise = randomised(400, 1)[0]
    options = {"inference": "paper", "sizes": 25, "seed": 0}
    x = torch.cat([x, noise, noise.flip(0), noise.roll(7, 0)], 1)
    with pytest.warns(BalanceWarning, match="confounding that so few rows cannot balance"):
        estimate_effect(x, z, y + 10 * x[:, 0], **options)
    for unconfounded in (randomised(400, 2)[0][:, 0], torch.full((400,), 3.0), torch.zeros(400)):
        estimate_effect(x, z, unconfounded, **options)


def test_subsampling_reflects_the_papers_interval_and_reaches_the_truth_under_bias():
    x, z, y = confounded(300, 0, noise=0.1)
    options = {"method": CFDWeights(ridge=30.0), "sizes": 30, "draws": 100, "seed": 0}
    with pytest.warns(BalanceWarning, match="Use torchcfd.estimate"):
        effect = estimate_effect(x, z, y, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BalanceWarning)  # its draws may be off centre
        paper = estimate_effect(x, z, y, inference="paper", **options)
    truth = 1 + x[:, 0].mean().item()
    assert effect.estimate == paper.estimate == pytest.approx(truth + effect.bias, abs=0.03)
    np.testing.assert_allclose(effect.path.upper.item(), 2 * paper.estimate - paper.interval[0])
    assert effect.interval[0] < truth - 0.1 and truth < paper.interval[0]
    assert effect.interval[1] == effect.path.upper.item()


def test_unconverged_draws_are_reported_once():
    with pytest.warns(ConvergenceWarning, match="60 of 60 draws") as caught:
        effect = estimate_effect(
            *randomised(200, 0), method=Unweighted(converges=False), draws=30, sizes=[30, 40], seed=0
        )
    assert len(caught) == 1 and effect.unconverged_draws == 60


def test_the_progress_bar_counts_every_draw(monkeypatch, capsys):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setattr("torchcfd.support.progress.DELAY_SECONDS", 0)
    estimate_effect(*randomised(200, 0), method=Unweighted(), draws=30, sizes=[30, 40], seed=0)
    shown = capsys.readouterr().err
    assert "Subsampling" in shown and "/60" in shown
