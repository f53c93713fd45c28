import copy
import pickle

import pytest
import torch
from torch import nn
from torch.nn import functional

from tests.ranks import run_on_two_ranks
from torchcfd import BalanceWarning, ReweightedLoss
from torchcfd.nn.reweighting import batches, direct, memorising, points

pytestmark = pytest.mark.filterwarnings("error::torchcfd.BalanceWarning")


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield


def predicted(rows, classes=5, shares=None):
    """The logits of a fair classifier, and the right labels."""
    labels = torch.multinomial(torch.ones(classes) if shares is None else shares, rows, replacement=True)
    margin = 3 + torch.tensor(classes).log()
    return margin * functional.one_hot(labels, classes) + torch.randn(rows, classes), labels


def with_wrong_labels(rows, classes=5):
    logits, labels = predicted(rows, classes)
    is_wrong = torch.rand(rows) < 0.4
    return logits, (labels + is_wrong * torch.randint(1, classes, (rows,))) % classes, is_wrong


@pytest.mark.parametrize("rows, classes, trusted", [(256, 5, 100), (256, 1000, 64), (1301, 3, 700)])
def test_wrong_labels_lose_their_weight(rows, classes, trusted, device):
    logits, labels, is_wrong = (each.to(device) for each in with_wrong_labels(rows, classes))
    criterion = ReweightedLoss(warm_up=0)
    loss = criterion(
        logits.requires_grad_(), labels, *(each.to(device) for each in predicted(trusted, classes))
    )
    weights = criterion.weights
    assert weights[is_wrong].sum() < 0.03 * rows and weights.mean().item() == pytest.approx(1)
    assert criterion.effective_sample_size.item() == pytest.approx(rows / weights.square().mean().item())
    assert criterion.effective_sample_size > 0.3 * rows
    expected = (weights * functional.cross_entropy(logits, labels, reduction="none")).mean()
    torch.testing.assert_close(loss, expected)
    torch.testing.assert_close(*(torch.autograd.grad(each, logits) for each in (loss, expected)))


def test_class_shares_follow_the_trusted_ones_though_most_batches_lack_a_class():
    criterion = ReweightedLoss(warm_up=0)
    totals = torch.zeros(3)
    for step in range(300):
        logits, labels = predicted(64, 3, torch.tensor([100, 30, 3.0]))
        criterion(logits, labels, *predicted(64, 3, torch.tensor([1, 2, 1.0])))
        totals += (step >= 100) * labels.bincount(criterion.weights, 3)
    assert (totals / totals.sum()).tolist() == pytest.approx([0.25, 0.5, 0.25], abs=0.06)


def test_classes_that_a_small_trusted_set_lacks_keep_most_of_their_weight():
    """The prior counts for five rows of a class, and 400 trusted rows would have held two."""
    criterion = ReweightedLoss(warm_up=0)
    trusted = predicted(100, 200)
    for _ in range(100):
        logits, labels = predicted(128, 200)
        criterion(logits, labels, *trusted)
    is_lacking = ~torch.isin(labels, trusted[1])
    assert is_lacking.sum() > 50 and criterion.weights[is_lacking].mean() == pytest.approx(5 / 7, abs=0.1)


def test_features_shift_the_mix_of_subgroups():
    criterion = ReweightedLoss(warm_up=0)
    is_minority = torch.rand(400) < 0.15
    criterion(*predicted(400), *predicted(200), features=is_minority, trusted_features=torch.arange(200) % 2)
    assert (criterion.weights * is_minority).mean().item() == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("loss", [nn.MSELoss(), functional.huber_loss, lambda a, b: (a - b).abs()])
@pytest.mark.parametrize("unit", [1.0, 1e6])
def test_a_regression(loss, unit):
    truth, noise = torch.randn(2, 400)
    is_wrong = torch.arange(300) < 90
    labels = unit * (truth + noise / 5)
    labels[:90] += 3 * unit
    criterion = ReweightedLoss(loss, warm_up=0)
    predictions = unit * truth[:, None]
    value = criterion(predictions[:300], labels[:300], predictions[300:], labels[300:])
    assert criterion.weights[is_wrong].sum() < 3
    assert value.item() == pytest.approx(loss(predictions[90:300, 0], labels[90:300]).mean().item(), rel=0.5)


def test_binary_logits():
    logits, labels, is_wrong = with_wrong_labels(256, 2)
    trusted_logits, trusted_labels = predicted(100, 2)
    criterion = ReweightedLoss(nn.BCEWithLogitsLoss(), warm_up=0)
    criterion(logits.diff(), labels, trusted_logits.diff(), trusted_labels.float())
    assert criterion.weights[is_wrong].mean() < 0.1


def test_one_logit_is_weighted_as_two_classes_are():
    logits, labels, _ = with_wrong_labels(64, 2)
    trusted_logits, trusted_labels = predicted(40, 2, torch.tensor([1.0, 4]))
    binary, general = ReweightedLoss(nn.BCEWithLogitsLoss(), warm_up=0), ReweightedLoss(warm_up=0)
    loss = binary(logits.diff(), labels.float(), trusted_logits.diff(), trusted_labels.float())
    torch.testing.assert_close(loss, general(logits, labels, trusted_logits, trusted_labels))


def memorised(criterion, noise):
    """Train a network on few rows of many columns. Return which labels it predicts, and which are wrong."""
    truth = torch.arange(2304) % 5
    x = 4 * functional.one_hot(truth, 128) + torch.randn(2304, 128)
    is_wrong = torch.rand(2048) < noise
    labels = (truth[:2048] + is_wrong * torch.randint(1, 5, (2048,))) % 5
    network = nn.Sequential(nn.Linear(128, 128), nn.ReLU(), nn.Linear(128, 5))
    optimizer = torch.optim.Adam(network.parameters(), 1e-3)
    for _ in range(40):
        for rows in torch.randperm(2048).split(128):
            optimizer.zero_grad()
            criterion(network(x[rows]), labels[rows], network(x[2048:]), truth[2048:]).backward()
            optimizer.step()
    return network(x[:2048]).argmax(1) == labels, is_wrong


def test_a_model_with_room_to_spare_is_kept_from_memorising_wrong_labels(monkeypatch):
    criterion = ReweightedLoss(warm_up=0)
    is_learned, is_wrong = memorised(criterion, 0.4)
    assert is_learned[is_wrong].float().mean() < 0.2 and is_learned[~is_wrong].float().mean() > 0.9

    loaded = ReweightedLoss(warm_up=0)
    loaded.load_state_dict(criterion.state_dict())
    given = *with_wrong_labels(64)[:2], *with_wrong_labels(64)[:2]
    assert loaded(*given) == criterion(*given)

    monkeypatch.setattr(memorising, "caution_at", lambda gaps: 0 * gaps[0])
    is_learned, is_wrong = memorised(ReweightedLoss(warm_up=0), 0.4)
    assert is_learned[is_wrong].float().mean() > 0.8


def test_right_labels_may_all_be_learned():
    assert memorised(ReweightedLoss(warm_up=0), 0.0)[0].float().mean() > 0.99


FORMS = {
    "plain": ({}, lambda logits, labels: (logits, labels)),
    "ignored": ({"ignore_index": 2, "label_smoothing": 0.1}, lambda logits, labels: (logits, labels)),
    "padded": ({"reduction": "sum"}, lambda logits, labels: (logits, labels.masked_fill(labels == 0, -100))),
    "positions": (
        {"reduction": "none"},
        lambda logits, labels: (logits.view(6, 10, 5).mT, labels.view(6, 10)),
    ),
    "soft": ({}, lambda logits, labels: (logits, (logits + torch.randn(60, 5)).softmax(1))),
}


@pytest.mark.parametrize("name", FORMS)
def test_it_starts_as_cross_entropy_and_keeps_its_forms(name):
    options, form = FORMS[name]
    batch, trusted = form(*with_wrong_labels(60)[:2]), form(*predicted(60))
    criterion = ReweightedLoss(**options, warm_up=4)
    expected = nn.CrossEntropyLoss(**options)(*batch)
    for _ in range(2):
        torch.testing.assert_close(criterion(*batch, *trusted), expected)
    for _ in range(2):
        later = criterion(*batch, *trusted)
    assert later.shape == expected.shape and not torch.allclose(later, expected)
    torch.testing.assert_close(criterion.eval()(*batch), expected)


def test_a_cross_entropy_of_the_users_keeps_its_options():
    given = nn.CrossEntropyLoss(torch.arange(1.0, 6), ignore_index=3)
    batch = predicted(40)
    torch.testing.assert_close(ReweightedLoss(given)(*batch, *predicted(20)), given(*batch))


def test_ignored_rows_are_as_good_as_absent():
    logits, labels, _ = with_wrong_labels(80)
    trusted_logits, trusted_labels = predicted(50)
    padded, short = ReweightedLoss(warm_up=0), ReweightedLoss(warm_up=0)
    expected = short(logits[:60], labels[:60], trusted_logits[:40], trusted_labels[:40])
    labels[60:] = trusted_labels[40:] = -100
    torch.testing.assert_close(padded(logits, labels, trusted_logits, trusted_labels), expected)
    torch.testing.assert_close(padded.weights, functional.pad(short.weights, (0, 20)))
    assert padded(logits[60:], labels[60:], trusted_logits, trusted_labels) == 0


def test_nan_reaches_the_loss_and_spares_later_steps():
    batch, trusted = with_wrong_labels(64)[:2], predicted(32)
    criterion = ReweightedLoss(warm_up=0)
    assert criterion(batch[0] * torch.nan, batch[1], *trusted).isnan()
    unweighted = criterion(*batch, trusted[0] + torch.inf, trusted[1])
    torch.testing.assert_close(unweighted, functional.cross_entropy(*batch))
    assert criterion(*batch, *trusted) < unweighted / 2
    with pytest.warns(BalanceWarning) as caught:
        criterion.check()
    assert "in 2 of the last 3" in str(caught[0].message) and "No trusted row" in str(caught[1].message)


def test_autocast_and_half_precision():
    network = nn.Linear(5, 5)
    (x, labels, _), (trusted_x, trusted_labels) = with_wrong_labels(64), predicted(32)
    criterion, exact = ReweightedLoss(warm_up=0), ReweightedLoss(warm_up=0)
    with torch.autocast("cpu", torch.bfloat16):
        logits, trusted_logits = network(x), network(trusted_x)
        loss = criterion(logits, labels, trusted_logits, trusted_labels)
    torch.testing.assert_close(loss, exact(logits.float(), labels, trusted_logits.float(), trusted_labels))
    assert criterion(logits, labels, trusted_logits, trusted_labels).dtype == torch.bfloat16


@pytest.mark.parametrize("backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
def test_it_compiles_as_one_graph(backend):
    torch.compiler.reset()
    eager, inner = ReweightedLoss(warm_up=4), ReweightedLoss(warm_up=4)
    compiled = torch.compile(inner, fullgraph=True, backend=backend)
    for step in range(6):
        logits, labels, _ = with_wrong_labels(64)
        given = logits.requires_grad_(), labels, *predicted(32)
        with torch.compiler.set_stance("fail_on_recompile" if step > 1 else "default"):
            losses = compiled(*given), eager(*given)
        torch.testing.assert_close(*(torch.autograd.grad(loss, logits) for loss in losses), atol=1e-4, rtol=0)
    torch.testing.assert_close(inner.weights, eager.weights, atol=2e-3, rtol=0)


def test_on_the_meta_device():
    logits = torch.empty(64, 1000, device="meta", requires_grad=True)
    labels = torch.empty(64, dtype=torch.long, device="meta")
    ReweightedLoss()(logits, labels, logits, labels).backward()
    assert logits.grad.shape == logits.shape


def test_a_stored_loss_goes_on_where_it_was_and_evaluation_changes_nothing():
    criterion = ReweightedLoss(warm_up=6)
    for _ in range(5):
        criterion(*predicted(40, 5, torch.arange(1.0, 6)), *predicted(40))
    loaded = ReweightedLoss(warm_up=6)
    loaded.load_state_dict(criterion.state_dict())
    twins = [loaded, copy.deepcopy(criterion), pickle.loads(pickle.dumps(criterion))]
    given = *with_wrong_labels(40)[:2], *predicted(40)
    with torch.inference_mode():
        criterion.eval()(*given)
    expected = criterion.train()(*given)
    assert [twin(*given) for twin in twins] == [expected] * 3


@pytest.mark.parametrize("classes, spread", [(5, 1.0), (100, 1.0), (5, 0.0)])
def test_the_direct_path_is_the_layers(classes, spread, monkeypatch):
    logits, labels, _ = with_wrong_labels(200, classes)
    given = spread * logits, int(spread) * labels, *predicted(70, classes)
    quick, general = ReweightedLoss(warm_up=0), ReweightedLoss(warm_up=0)
    with monkeypatch.context() as patch:
        if spread:  # equal rows are left to the layer
            patch.setattr(batches, "_by_layer", None)
        quick(*given)
    monkeypatch.setattr(direct, "energy_weights", lambda *_: None)
    general(*given)
    torch.testing.assert_close(quick.weights, general.weights)


def test_the_projection_keeps_distances():
    directions = points._narrowed(torch.eye(1000))
    products = (directions @ directions.T - torch.eye(1000)).square()
    assert products.mean().item() == pytest.approx(1 / 32, rel=0.1) and products.max() < 0.9


@pytest.mark.parametrize(
    "change, error, message",
    [
        (lambda a, b, c, d: (a, b), TypeError, "trusted_logits must be a tensor"),
        (lambda a, b, c, d: (a, b[:-1], c, d), ValueError, r"labels has shape \(19,\)"),
        (lambda a, b, c, d: (a, b, c[:, :4], d), ValueError, r"trusted_logits has shape \(10, 4\)"),
        (lambda a, b, c, d: (a[:, 0], b.float(), c, d), ValueError, "MSELoss"),
        (lambda a, b, c, d: (a, b, c[:0], d[:0]), ValueError, "trusted_logits has no rows"),
        (lambda a, b, c, d: (a, b, c.to("meta"), d), ValueError, "trusted_logits is on meta"),
        (lambda a, b, c, d: (a, b, c, d + 5), RuntimeError, "out of bounds"),
    ],
)
def test_bad_input(change, error, message):
    with pytest.raises(error, match=message):
        ReweightedLoss()(*change(*predicted(20), *predicted(10)))


def test_a_loss_that_reduces_by_itself_is_refused():
    with pytest.raises(ValueError, match="a value for each row"):
        ReweightedLoss(lambda a, b: (a - b).abs().mean())(*torch.randn(4, 10))


class Classifier(nn.Module):
    def __init__(self):
        super().__init__()
        self.network = nn.Linear(5, 5)
        self.criterion = ReweightedLoss(warm_up=0)

    def forward(self, x, labels, trusted_x, trusted_labels):
        return self.criterion(self.network(x), labels, self.network(trusted_x), trusted_labels)


def trained_under_ddp():
    rank = torch.distributed.get_rank()
    torch.manual_seed(0)
    model = Classifier()
    alone = copy.deepcopy(model)
    wrapped = nn.parallel.DistributedDataParallel(model)
    torch.manual_seed(1 + rank)
    for _ in range(3):
        given = *with_wrong_labels(40 + rank)[:2], *predicted(20)
        for module in (wrapped, alone):
            module(*given).backward()
    torch.distributed.all_reduce(alone.network.weight.grad)
    torch.testing.assert_close(model.network.weight.grad, alone.network.weight.grad / 2)


@pytest.mark.slow
def test_under_ddp_each_rank_weights_its_own_batch():
    run_on_two_ranks(trained_under_ddp)
