"""`CounterfactualRegression`: its options, its fit and its predictions."""

import contextlib
import copy
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torchcfd.checks.arguments import as_count, as_positive, as_seed, check_range
from torchcfd.checks.arrays import on_host, paired
from torchcfd.checks.findings import Findings
from torchcfd.inference import Effect
from torchcfd.kernels import Kernel, as_kernel
from torchcfd.models import companion, inputs, storage
from torchcfd.models.average import average_effect
from torchcfd.models.blending import blend
from torchcfd.models.conventions import Estimator, taking_one_target
from torchcfd.models.doses import factual, strata
from torchcfd.models.inputs import FitInputs, Given, Reading
from torchcfd.models.network import Network, Shape, encoded, is_trainable
from torchcfd.models.objective import Labelled, Objective, means
from torchcfd.models.scoring import balanced_r_squared
from torchcfd.models.training import Schedule, deal, in_chunks, train
from torchcfd.reports import plots
from torchcfd.support.devices import cast, usable_device, widest, without_autocast
from torchcfd.support.randomness import seeded
from torchcfd.support.words import choose

_TEMPLATES = ("encoder", "kernel")
_SINGLE_FOLDS = 5  # a single network holds out one of this many folds


def _first_state(given: FitInputs, network: Network) -> dict[str, Any]:
    return {
        "reading": tuple(given.reading),
        "shape": tuple(network.shape),
        "doubts": given.doubts,
        "all doubts": given.all_doubts,
    }


class CounterfactualRegression(Estimator, nn.Module):
    """Predicts potential outcomes, and so the conditional average treatment effect (CATE).

    An ensemble of networks learns an embedding and a head for each group. `CFDWeights` on the embedding
    measures each head's bias, and `CFDLoss` the imbalance that is left. `fit` then averages it with the
    Gaussian process of `estimate`, in the proportion that best predicts held-out outcomes.

    Parameters
    ----------
    encoder : Module, optional
        Maps a batch of rows of any shape to (rows, width), in front of the built-in layers. It is copied,
        and never changed. If none of its parameters requires a gradient, it runs once.
    weighted : bool
        Use `CFDWeights`: penalise each group's weighted mean residual, and weight `CFDLoss`.
    penalty : float
        The weight of `CFDLoss`.
    kernel : str or Kernel
    ridge : float
        `kernel` and `ridge` are as for `CFDWeights`. The kernel is not trained.
    process : bool
        Average the networks with the Gaussian process. The process needs fixed features, so it is left out
        if the encoder is trained.
    folds : int
        The number of networks. Each holds out one fold, and a single network holds out a fifth of the rows.
    steps : int, optional
        The number of training steps. By default it is 700, and more above 1,000 rows.
    batch_size : int
    learning_rate, encoder_learning_rate : float
        The peaks of a one-cycle schedule. Lower the second to about 1e-4 for a pretrained encoder.
    seed : int, optional
        Makes the fit reproducible. The global random stream is not touched.
    device : torch.device or str, optional
        Where to train. By default, where x is.
    continuous : bool
        Whether z is a dose (a continuous treatment). The heads then vary with it along a spline, and the
        weights make it independent of the embedding.

    Attributes
    ----------
    labels : tuple
        The values of z, with the reference first. For a dose, some of its quantiles from 2.5% to 97.5%.
    history : dict of lists
        For each "step" that was checked: the training "error", the "imbalance" and the "held-out error".
    network_share : float
        The weight of the networks in a prediction. The Gaussian process has the rest.
    doubts : tuple of str
        The warnings about the rows that it was fitted to.

    Examples
    --------
    >>> import torch
    >>> x = torch.randn(300, 2, generator=torch.Generator().manual_seed(0))
    >>> z = torch.arange(300) % 2
    >>> model = CounterfactualRegression(steps=100, seed=0).fit(x, z, x[:, 0] + z * (2 + x[:, 1]))
    >>> model.effect(torch.tensor([[0.0, -1.0], [0.0, 1.0]])).round()
    tensor([1., 3.])
    """

    network: Network
    objective: Objective
    continuous: bool = False

    def __init__(
        self,
        encoder: nn.Module | None = None,
        *,
        weighted: bool = True,
        penalty: float = 1.0,
        kernel: str | Kernel = "energy",
        ridge: float = 1.0,
        process: bool = True,
        folds: int = 5,
        steps: int | None = None,
        batch_size: int = 128,
        learning_rate: float = 0.02,
        encoder_learning_rate: float = 0.003,
        seed: int | None = None,
        device: torch.device | str | None = None,
        continuous: bool = False,
    ) -> None:
        super().__init__()
        self.encoder = encoder
        self.weighted = weighted
        self.penalty = penalty
        self.kernel = kernel
        self.ridge = ridge
        self.process = process
        self.folds = folds
        self.steps = steps
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.encoder_learning_rate = encoder_learning_rate
        self.seed = seed
        self.device = device
        self.continuous = continuous
        self._state: dict[str, Any] = {}

    def __setattr__(self, name: str, value: Any) -> None:
        # The encoder and the kernel are only copied. As submodules, DDP would wait for their gradients.
        if name in _TEMPLATES:
            object.__setattr__(self, name, value)
        else:
            nn.Module.__setattr__(self, name, value)

    def _schedule(self, rows: int) -> Schedule:
        if not (self.encoder is None or isinstance(self.encoder, nn.Module)):
            raise TypeError(f"encoder must be a torch.nn.Module, but got {type(self.encoder).__name__}.")
        for name in ("weighted", "process", "continuous"):
            choose(name, getattr(self, name), (True, False))
        check_range("penalty", self.penalty, float("inf"))
        as_count("folds", self.folds, 1)
        steps = min(5000, round(700 * max(1, rows / 1000) ** 0.5)) if self.steps is None else self.steps
        return Schedule(
            steps=as_count("steps", steps, 1),
            batch_size=as_count("batch_size", self.batch_size, 8),
            learning_rate=as_positive("learning_rate", self.learning_rate),
            encoder_learning_rate=as_positive("encoder_learning_rate", self.encoder_learning_rate),
        )

    def _objective(self, shape: Shape) -> Objective:
        kernel = copy.deepcopy(as_kernel(self.kernel)).requires_grad_(False)
        return Objective(kernel, self.weighted, self.ridge, float(self.penalty), bool(shape.heads))

    def _device_for(self, points: Tensor) -> torch.device:
        return points.device if self.device is None else usable_device(self.device)

    @contextlib.contextmanager
    def _training(self, seed: int, device: torch.device) -> Iterator[torch.Generator]:
        """Yield the generator for our own draws. An encoder's dropout can only use the global stream."""
        with contextlib.ExitStack() as stack:
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.enable_grad())
            stack.enter_context(without_autocast(device))
            if self.encoder is not None:
                stack.enter_context(seeded(seed))
            yield torch.Generator().manual_seed(seed)

    def _start(
        self, given: FitInputs, members: int, device: torch.device, generator: torch.Generator
    ) -> tuple[Network, Objective, Tensor]:
        """Return a new network and its objective, and the rows after any frozen encoder."""
        reading = given.reading
        points = given.points
        if points.dtype == torch.float64 and self.encoder is not None:
            points = points.to(next(self.encoder.parameters(), points).dtype)
        if self.encoder is None:
            features = cast(points, device, torch.float32)
        else:
            encoder = copy.deepcopy(self.encoder).to(device).eval()
            some = points[:: max(1, len(points) // 512)] if is_trainable(encoder) else points
            with torch.no_grad():
                features = in_chunks(lambda rows: encoded(encoder, rows).float(), some, device)
        findings = Findings()
        findings.finite(
            features, "x, in single precision," if self.encoder is None else "The encoder's output"
        )
        findings.report()
        shape = Shape(members, features.shape[1], len(reading.labels), given.is_binary, len(points))
        if reading.dosing is not None:
            mixing = reading.dosing.mixing(given.treatment).float()
            shape = shape._replace(heads=len(mixing), groups=mixing.shape[1])
        network = Network(shape, self.encoder, generator).to(device)
        if shape.heads:
            network.mixing.copy_(mixing)
        network.standardise_like(features)
        return network, self._objective(shape).to(device), points if network.tunes_encoder else features

    def prepare(
        self,
        x: Any,
        z: Any,
        y: Any,
        *,
        reference: Any = None,
        categorical: Any = None,
        missing: str = "raise",
        sample_weight: Any = None,
    ) -> "CounterfactualRegression":
        """Build one untrained network, scaled to these rows, for your training loop. See `fit` and `loss`."""
        arguments = Given(x, z, y, sample_weight, reference, categorical, missing)
        given = inputs.read(arguments, self.encoder is None, self.continuous)
        self._schedule(len(given.points))
        device = self._device_for(given.points)
        with self._training(as_seed(self.seed), device) as generator:
            self.network, self.objective, _ = self._start(given, 1, device, generator)
        self._state = _first_state(given, self.network)
        return self.train()

    @taking_one_target
    def fit(
        self,
        x: Any,
        z: Any,
        y: Any,
        *,
        reference: Any = None,
        categorical: Any = None,
        missing: str = "raise",
        sample_weight: Any = None,
    ) -> "CounterfactualRegression":
        """Train afresh, and return the model in evaluation mode.

        Parameters
        ----------
        x : table, array or Tensor
            Every column of a table is a covariate, and is encoded as `balance` does. With an encoder, a
            tensor may have any shape (n, ...), and reaches it unscaled.
        z : array or Tensor, (n,)
            The groups' labels, of any type, or the doses.
        y : array or Tensor, (n,)
            If it holds only zeros and ones, predictions are probabilities.
        reference : label, optional
            The group that the others are compared with. By default the untreated one, or the first.
        categorical, missing
            For a table, as in `balance`.
        sample_weight : array or Tensor, (n,), optional
            Sampling weights. The fit and `average_effect` are then for the population behind the rows.

        Notes
        -----
        For scikit-learn's tools, this and `score` also take ``(x, y, z=z)``, or z and y as the two columns of
        one argument.
        """
        arguments = Given(x, z, y, sample_weight, reference, categorical, missing)
        given = inputs.read(arguments, self.encoder is None, self.continuous)
        reading = given.reading
        points = given.points
        group = given.treatment
        schedule = self._schedule(len(points))
        seed = as_seed(self.seed)
        folds = self.folds if self.folds > 1 else _SINGLE_FOLDS
        if self.continuous and len(points) < 4 * max(folds, 5):
            raise ValueError(f"A dose needs {4 * max(folds, 5)} rows at least, but there are {len(points)}.")
        if (fewest := strata(group).bincount().min(0)).values < max(folds, 3):
            raise ValueError(
                f"The group z = {reading.labels[fewest.indices]!r} has {int(fewest.values)} rows, and needs "
                f"{max(folds, 3)} to have one in every fold. Drop it, or merge it with another."
            )
        device = self._device_for(points)
        with self._training(seed, device) as generator:
            network, objective, rows = self._start(given, self.folds, device, generator)
            data = Labelled(rows, group, (given.y - reading.offset) / reading.unit, given.weight)
            fold = deal(strata(group), folds, generator)
            state = _first_state(given, network)
            state["history"] = train(network, objective, schedule, data, fold, generator)
            with torch.no_grad():
                state |= blend(network, data, reading.dosing, fold, self.process, seed)
        self.network = network
        self.objective = objective
        self._state = state
        return self.eval()

    @property
    def _reading(self) -> Reading:
        if not self._state:
            raise RuntimeError("The model is not fitted. Call fit, prepare or load_state_dict first.")
        return Reading(*self._state["reading"])

    @property
    def labels(self) -> tuple[Any, ...]:
        return Reading(*self._state["reading"]).labels if self._state else ()

    @property
    def history(self) -> dict[str, list[float]]:
        return self._state.get("history", {})

    @property
    def network_share(self) -> float:
        return self._state.get("share", 1.0)

    @property
    def doubts(self) -> tuple[str, ...]:
        return self._state.get("all doubts", self._state.get("doubts", ()))

    def __sklearn_is_fitted__(self) -> bool:
        return bool(self._state)

    def _rows(self, x: Any) -> Tensor:
        points = inputs.rows_like(self._reading, x)
        is_too_wide = points.dtype == torch.float64 and self.network.centre.dtype != torch.float64
        return points.float() if is_too_wide else points

    def _under_labels(self, rows: Tensor) -> Tensor:
        reading = self._reading
        outcomes = self._outcomes(rows)
        if reading.dosing is None:
            return outcomes
        loadings = inputs.treatment_like(reading, reading.labels, len(reading.labels), False)[:, :-1]
        return outcomes @ loadings.T.to(outcomes)

    def _outcomes(self, rows: Tensor) -> Tensor:
        """The potential outcomes in each group, or for a dose their coefficients on the B-splines."""
        reading = self._reading
        network = self.network
        features = network.fixed_part(rows)
        _, outputs = network.for_all(features)
        outcomes = means(outputs, network.shape.binary).mean(0)
        if self.network_share < 1:
            of_process = companion.predict(self._state["process"], features.detach())
            of_process = cast(of_process, outcomes.device, outcomes.dtype)
            if network.shape.binary:
                of_process = of_process.clamp(0, 1)
            outcomes = torch.lerp(of_process, outcomes, self.network_share)
        if reading.has_far_outcome:  # single precision would round the effects away
            outcomes = outcomes.to(widest(outcomes.device))
        return reading.offset + reading.unit * outcomes

    def loss(self, x: Any, z: Any, y: Any, sample_weight: Any = None) -> Tensor:
        """Return the objective on one batch, in the units in which the data were given."""
        x, z, y, sample_weight = paired(x=x, z=z, y=y, sample_weight=sample_weight)
        rows = self._rows(x)
        reading = self._reading
        network = self.network
        findings = Findings()
        device = network.centre.device
        members = network.shape.members
        group = inputs.treatment_like(reading, z, len(rows), False).to(device)
        values = (inputs.row_values(y, "y", len(rows)) - reading.offset) / reading.unit
        values = cast(values, device, torch.float32)
        weight = None
        if sample_weight is not None:
            weight = cast(inputs.row_values(sample_weight, "sample_weight", len(rows)), device, torch.float32)
            findings.weights(weight, "sample_weight", some=True)
        findings.finite(values, "y")
        if network.shape.binary:
            findings.error(
                (values < 0) | (values > 1), "y was zeros and ones, but now has {} values outside them."
            )
        batch = Labelled(network.fixed_part(rows.to(device)), group, findings.before(values), weight)
        return self.objective(network, batch.map(lambda each: each.expand(members, *each.shape))).total

    def forward(self, x: Any, z: Any = None, y: Any = None, sample_weight: Any = None) -> Tensor:
        """Return the potential outcomes, (m, groups). Given z and y, return the `loss`, as DDP needs."""
        if (z is None) != (y is None) or (y is None and sample_weight is not None):
            raise TypeError(
                "Give x alone for predictions, or x, z and y for the loss. See also predict(x, z)."
            )
        if y is not None:
            return self.loss(x, z, y, sample_weight)
        return self._under_labels(self._rows(x).to(self.network.centre.device))

    @torch.no_grad()
    def _evaluated(self, function: Callable[[Tensor], Tensor], x: Any) -> Tensor:
        rows = self._rows(x)
        was_training = self.training
        try:
            device = self.eval().network.centre.device
            with without_autocast(device):  # an effect is too small a difference for half precision
                return in_chunks(function, rows, device)
        finally:
            self.train(was_training)

    def predict(self, x: Any, z: Any = None) -> Any:
        """Return the expected outcomes (m,) under z, which is one label or dose, or one for each row.

        With no z, return the potential outcomes under all the `labels`, (m, groups). If x is a tensor, the
        result is a tensor on the same device. Otherwise it is an array.
        """
        x, z = paired(x=x, z=z)
        outcomes = self._evaluated(self._under_labels if z is None else self._outcomes, x)
        if z is not None:
            treatment = inputs.treatment_like(self._reading, z, len(outcomes), True)
            outcomes = factual(outcomes, treatment.to(outcomes.device))
        return outcomes.to(x.device) if isinstance(x, Tensor) else on_host(outcomes)

    def effect(self, x: Any) -> Any:
        """Return the conditional average treatment effect (CATE) at each row, against the reference.

        The shape is (m,) for two groups, and otherwise (m, groups − 1).
        """
        outcomes = self.predict(x)
        effects = outcomes[:, 1:] - outcomes[:, :1]
        return effects[:, 0] if effects.shape[1] == 1 else effects

    @taking_one_target
    def score(self, x: Any, z: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the R² of the potential outcomes on new rows, which needs no true effects.

        Each group counts equally, and its rows are weighted to stand for all. So the error counts also where
        a treatment is rare, which is where models differ most in their effects.
        """
        x, z, y, sample_weight = paired(x=x, z=z, y=y, sample_weight=sample_weight)
        predicted = torch.as_tensor(self.predict(x, z), device="cpu").double()
        count = len(predicted)
        treatment = inputs.treatment_like(self._reading, z, count, False).cpu()
        treatment = treatment[:, -1] if treatment.is_floating_point() else treatment
        values = torch.tensor(inputs.numbers(y, "y", "outcome", count), device="cpu")
        sampling = inputs.sampling_weights(sample_weight, count)
        scored = (
            each[sampling.kept] for each in (self._rows(x).detach().cpu(), treatment, values, predicted)
        )
        rows, treatment, values, predicted = scored
        return balanced_r_squared(rows, treatment, values, predicted, inputs.relative(sampling))

    def average_effect(self, estimand: str = "ate", *, focal: Any = None, level: float = 0.95) -> Effect:
        """Return the average effect in the population of the fitted rows, with an interval.

        The estimate is augmented (doubly robust): it adds the residuals, under balancing weights, to
        cross-fitted predictions. `estimand` and `focal` are as in `balance`.
        """
        reading = self._reading
        if reading.dosing is not None:
            raise ValueError(
                "A dose has a curve, and no one average effect. predict(x).mean(0) is the model's, at its "
                "labels, and torchcfd.estimate(..., continuous=True) gives one with intervals."
            )
        if "rows" not in self._state:
            raise RuntimeError(
                "average_effect needs cross-fitted predictions: call fit, with folds of 2 or more."
            )
        return average_effect(
            self._state, self.encoder is not None, estimand, focal, level, self.network.centre.device
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw the errors and the imbalance over training. Return the two axes."""
        if not self.history:
            raise RuntimeError("There is no history to plot. Call fit first.")
        return plots.training(self.history, ax)

    def get_extra_state(self) -> dict[str, Any]:
        return storage.packed(self._state)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_state": storage.packed(self._state)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_state": storage.unpacked(state["_state"])})

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """Build the layers for ``load_state_dict`` to fill.

        Layers that have the right shape already are kept, since an optimizer may hold their parameters.
        """
        if state and (not self._state or Shape(*self._state["shape"]) != Shape(*state["shape"])):
            device = self.network.centre.device if self._state else usable_device(self.device)
            network = Network(Shape(*state["shape"]), self.encoder, torch.Generator())
            self.network = network.to(device).train(self.training)
            self.objective = self._objective(self.network.shape).to(device)
        self._state = storage.unpacked(state)

    def extra_repr(self) -> str:
        return (
            f"labels={self.labels}, network_share={self.network_share:.2f}" if self._state else "not fitted"
        )


storage.send_by_value(CounterfactualRegression)
