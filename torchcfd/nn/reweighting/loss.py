"""A loss that weights each batch toward a few trusted rows."""

from typing import Any

import torch
from torch import Tensor, nn

from torchcfd.checks.arguments import as_count
from torchcfd.checks.deferred import Deferred, Watch, Watched
from torchcfd.nn.reweighting import batches, criteria, memorising, shares
from torchcfd.nn.reweighting.arrays import quickly
from torchcfd.nn.reweighting.batches import Batch
from torchcfd.nn.reweighting.points import Fit, Points
from torchcfd.nn.weights import CFDWeights
from torchcfd.support.devices import without_autocast
from torchcfd.support.words import choose

_NOT_FINITE = Watch(
    "ReweightedLoss met NaN or infinite predictions, labels or features in {} batches. Such trusted rows are "
    "left out, and such rows of the batch get no weight.",
    tolerated=0.1,  # under autocast, a few batches may overflow while the gradient's scale is being found
)
_NO_TRUSTED_ROW = Watch("No trusted row was usable in {} batches, so those were not weighted.", tolerated=0.1)


def _beside(state: Tensor, like: Tensor) -> Tensor:
    """On the inputs' device, and fit to be changed in place even if it was made in inference mode."""
    state = state.to(like.device)
    return state if torch.compiler.is_compiling() or not state.is_inference() else state.clone()


def _copied(state: dict[str, Tensor | None]) -> dict[str, Tensor | None]:
    return {name: None if each is None else each.clone() for name, each in state.items()}


class ReweightedLoss(Watched):
    """Cross-entropy, or another loss, with each batch weighted toward a few trusted rows.

    It serves wrong labels, shifted class shares and a shifted mix of subgroups. The weights match the batch
    to the trusted rows on the loss's gradient and the label, by the energy distance. They carry no gradient,
    and neither do the trusted rows. On a GPU nothing waits for the device.

    Parameters
    ----------
    loss : Module or callable, optional
        By default cross-entropy. Give a regression loss, such as ``torch.nn.MSELoss()``, or any function of
        the predictions and the labels with a value for each row. Its own reduction is not used.
    ignore_index : int, optional
        Rows with this label are left out, in the batch and among the trusted rows. By default the loss's own,
        or −100.
    label_smoothing : float
        For the default loss.
    reduction : {"mean", "sum", "none"}
    warm_up : int
        The number of calls after which the weights apply in full. They start to halfway there.
    ridge : float
        As for `CFDWeights`. A larger one gives more even weights.

    Attributes
    ----------
    weights : Tensor or None
        Those of the last batch, with one for each label. Their mean is one, apart from ignored rows, which
        get zero. A row near zero is unlike any trusted one, and its label is suspect.
    effective_sample_size : Tensor or None
        (Σw)² / Σw² for the last batch. It stays on the device until you read it.

    Examples
    --------
    >>> import torch
    >>> logits = torch.tensor([[3.0, 0.0], [0.0, 3.0]]).repeat(4, 1)
    >>> right = logits.argmax(1)
    >>> labels = torch.tensor([0, 1, 0, 1, 0, 1, 1, 0])
    >>> criterion = ReweightedLoss(warm_up=0)
    >>> loss = criterion(logits, labels, logits, right)
    >>> criterion.weights.round()
    tensor([1., 1., 1., 1., 1., 1., 0., 0.])
    """

    weights: Tensor | None = None
    # These follow the inputs to their device, so they are no buffers, and DDP does not broadcast them.
    _steps: Tensor | None = None
    _totals: Tensor | None = None
    _gaps: Tensor | None = None

    def __init__(
        self,
        loss: Any = None,
        *,
        ignore_index: int | None = None,
        label_smoothing: float = 0.0,
        reduction: str = "mean",
        warm_up: int = 50,
        ridge: float = 0.01,
    ) -> None:
        super().__init__()
        choose("reduction", reduction, ("mean", "sum", "none"))
        if loss is not None and label_smoothing:
            raise ValueError("label_smoothing applies only to the default loss. Give it to your own instead.")
        if not 0 <= label_smoothing <= 1:
            raise ValueError(f"label_smoothing must be from 0 to 1, but got {label_smoothing!r}.")
        loss = nn.CrossEntropyLoss(label_smoothing=label_smoothing) if loss is None else loss
        self.loss, self._keywords = criteria.without_reduction(loss)
        self.ignore_index = getattr(loss, "ignore_index", -100) if ignore_index is None else ignore_index
        self.reduction = reduction
        self.warm_up = as_count("warm_up", warm_up, 0)
        self.layer = CFDWeights(ridge=ridge)
        self._name = self.layer._name
        self._takes_classes = criteria.takes_classes(loss)
        self._takes_binary_logits = criteria.takes_binary_logits(loss)

    @property
    def effective_sample_size(self) -> Tensor | None:
        if self.weights is None:
            return None
        return self.weights.sum().square() / self.weights.square().sum().clamp(min=1e-30)

    def forward(
        self,
        logits: Tensor,
        labels: Tensor,
        trusted_logits: Tensor | None = None,
        trusted_labels: Tensor | None = None,
        *,
        features: Tensor | None = None,
        trusted_features: Tensor | None = None,
    ) -> Tensor:
        """Return the weighted loss of the batch.

        Parameters
        ----------
        logits : Tensor, (n, classes, ...)
            Or the predictions (n, ...) of a regression.
        labels : Tensor, (n, ...)
            Class indices, class probabilities in the shape of the logits, or the regression's targets.
        trusted_logits, trusted_labels : Tensor
            The same for some rows whose labels are right, from the population that you care about. Compute
            them under ``torch.no_grad()``. After ``eval()`` they may be left out, for the plain loss.
        features, trusted_features : Tensor, (n, ...), optional
            Anything else on which the batch should match the trusted rows, such as a subgroup's indicator or
            an embedding. Together they count about as much as the gradient.
        """
        self._check_given(logits, labels, trusted_logits, trusted_labels, features, trusted_features)
        has_classes = self._takes_classes or not (
            labels.is_floating_point() or labels.numel() == logits.numel()
        )
        labels, is_kept = self._read(logits, labels, has_classes, ("logits", "labels"))
        losses = criteria.of_rows(self.loss(logits, labels, **self._keywords), is_kept.shape)
        weights = is_kept.float()
        if trusted_logits is not None and trusted_labels is not None:
            names = "trusted_logits", "trusted_labels"
            trusted = Batch(
                trusted_logits,
                *self._read(trusted_logits, trusted_labels, has_classes, names),
                trusted_features,
            )
            with torch.no_grad(), without_autocast(logits.device):
                weights = self._weights(Batch(logits, labels, is_kept, features), trusted, has_classes)
        self.weights = weights
        return self._reduced(losses, labels, is_kept, weights)

    def _check_given(self, logits: Any, labels: Any, *trusted_and_features: Any) -> None:
        names = "logits", "labels", "trusted_logits", "trusted_labels", "features", "trusted_features"
        given = dict(zip(names, (logits, labels, *trusted_and_features), strict=True))
        has_features = given["features"] is not None or given["trusted_features"] is not None
        has_trusted = given["trusted_logits"] is not None or given["trusted_labels"] is not None
        needed = 6 if has_features else 4 if self.training or has_trusted else 2
        for name in names[:needed]:
            value = given[name]
            if not isinstance(value, Tensor):
                raise TypeError(
                    f"{name} must be a tensor, but got {type(value).__name__}. The call is "
                    "loss(logits, labels, trusted_logits, trusted_labels); only after eval() may the trusted "
                    "rows be left out."
                )
            if value.device != logits.device:
                raise ValueError(f"{name} is on {value.device}, but logits is on {logits.device}. Move it.")
            if not value.numel():
                raise ValueError(f"{name} has no rows: its shape is {tuple(value.shape)}.")

    def _read(
        self, logits: Tensor, labels: Tensor, has_classes: bool, names: tuple[str, str]
    ) -> tuple[Tensor, Tensor]:
        """Return labels that the loss can take, and mark the rows that are not ignored."""
        if not has_classes:
            labels = criteria.matched(logits, labels, names)
            return labels, labels.new_ones(len(labels), dtype=torch.bool)
        criteria.check_classes(logits, labels, names)
        if labels.is_floating_point():
            return labels, torch.ones_like(labels[:, 0], dtype=torch.bool)
        is_kept = labels.long() != self.ignore_index
        return labels.long() * is_kept, is_kept

    def _weights(self, batch: Batch, trusted: Batch, has_classes: bool) -> Tensor:
        rows = batch.is_kept.numel()
        is_kept = torch.cat([batch.is_kept.flatten(), trusted.is_kept.flatten()])
        compared, fit = batches.as_points(batch, trusted, is_kept, has_classes, self._takes_binary_logits)
        is_usable = compared.is_usable[:rows]
        has_trusted = compared.is_usable[rows:].any()
        deferred = Deferred(self._name)
        deferred.watch((is_kept != compared.is_usable).any()[None], _NOT_FINITE)
        deferred.watch(~has_trusted[None], _NO_TRUSTED_ROW)

        if fit is None:
            weights = batches.balanced(self.layer, compared, rows)
        else:
            weights = self._cautious_weights(compared, fit, rows)
        strength = self._strength(weights) * has_trusted
        weights = torch.lerp(is_usable.float(), weights, strength)
        if fit is not None:
            factors = self._class_factors(weights, compared, fit)
            weights = torch.lerp(weights, weights * factors, strength)
        weights = batches.with_mean_one(weights, is_usable) + deferred.count()
        return weights.view_as(batch.is_kept)

    def _cautious_weights(self, compared: Points, fit: Fit, rows: int) -> Tensor:
        before = fit.of_label.new_zeros(2) if self._gaps is None else _beside(self._gaps, fit.of_label)
        gaps = quickly(memorising.followed, before, fit.is_predicted, compared.is_usable, rows)
        if self.training:
            self._gaps = before.copy_(gaps)
        caution = quickly(memorising.caution_at, gaps)
        credit = quickly(memorising.credit, fit.of_label[rows:], caution)
        weights = batches.balanced(self.layer, compared, rows, credit)
        return quickly(memorising.without_small, weights, fit.peers[:rows], caution)

    def _strength(self, like: Tensor) -> Tensor:
        """From zero to one, over the second half of the warm-up."""
        steps = like.new_zeros(()) if self._steps is None else _beside(self._steps, like)
        if self.training:
            self._steps = steps.add_(1)
        return (2 * steps / self.warm_up - 1).clamp(0, 1) if self.warm_up else torch.ones_like(steps)

    def _class_factors(self, weights: Tensor, compared: Points, fit: Fit) -> Tensor:
        rows = len(weights)
        labels = fit.labels
        count = fit.class_count
        totals = weights.new_zeros(2, count) if self._totals is None else _beside(self._totals, weights)
        if totals.shape[1] != count:
            raise ValueError(
                f"logits has {count} classes, but had {totals.shape[1]} in earlier calls. Use one "
                "ReweightedLoss for each head."
            )
        is_trusted = compared.is_usable[rows:].float()
        if labels.ndim == 2:
            labels = labels.float().where(compared.is_usable[:, None], 0.0)
            counts = weights @ labels[:rows], is_trusted @ labels[rows:]
        else:
            zeros = torch.zeros_like(totals[0])
            counts = zeros.index_add(0, labels[:rows], weights), zeros.index_add(0, labels[rows:], is_trusted)
        updated = shares.update(totals, *counts, rows)
        if self.training:
            self._totals = totals.copy_(updated)  # in place, so that a CUDA graph keeps it up
        factors = quickly(shares.factors, updated, is_trusted)
        return labels[:rows] @ factors if labels.ndim == 2 else factors[labels[:rows]]

    def _reduced(self, losses: Tensor, labels: Tensor, is_kept: Tensor, weights: Tensor) -> Tensor:
        losses = losses.where(is_kept, 0.0)
        weighted = losses * weights  # in single precision at least
        if self.reduction != "mean":
            return (weighted.sum() if self.reduction == "sum" else weighted).to(losses.dtype)
        counted = is_kept
        if (of_classes := criteria.class_weights(self.loss)) is not None and not labels.is_floating_point():
            counted = of_classes[labels] * is_kept
        return (weighted.sum() / counted.sum().float().clamp(min=1e-30)).to(losses.dtype)

    def get_extra_state(self) -> dict[str, Tensor | None]:
        return _copied({"steps": self._steps, "totals": self._totals, "gaps": self._gaps})

    def set_extra_state(self, state: dict[str, Tensor | None]) -> None:
        copied = _copied(state)
        self._steps = copied["steps"]
        self._totals = copied["totals"]
        self._gaps = copied["gaps"]

    def extra_repr(self) -> str:
        return f"ignore_index={self.ignore_index}, reduction={self.reduction!r}, warm_up={self.warm_up}"
