"""The public two-sample test."""

import contextlib
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arguments import as_count, as_positive, as_seed
from torchcfd.checks.findings import Findings
from torchcfd.kernels import Gaussian, Kernel, as_kernel
from torchcfd.kernels.base import BY_NAME
from torchcfd.operators.flatness import bind_checked, has_bandwidth
from torchcfd.support.devices import no_autocast
from torchcfd.support.randomness import seeded
from torchcfd.support.settings import full_precision
from torchcfd.support.warnings import noting_doubts, warn
from torchcfd.support.words import choose
from torchcfd.tuning.kernels import copy_beside, has_code_of_user, has_parameters
from torchcfd.two_sample.discrepancy import Discrepancy, rank_for
from torchcfd.two_sample.outliers import SAMPLE, brought_in, warn_of_outliers
from torchcfd.two_sample.permutations import Outcome, permutation_test
from torchcfd.two_sample.result import TwoSampleTest
from torchcfd.two_sample.samples import Pooled, read_samples
from torchcfd.two_sample.search.search import Search
from torchcfd.two_sample.training import halves, train

EXACT_ROWS = 10_000  # in both samples together. More take the linear-time path.
_RANK = 512
_STEPS = 300
_LEARNING_RATE = 0.003
_STREAM = 0x7E57  # sets our permutations apart from any that the user drew with the same seed


@no_autocast()
def two_sample_test(
    x: Any,
    y: Any,
    kernel: str | Kernel = "auto",
    seed: int | None = 0,
    *,
    permutations: int | None = None,
    categorical: Any = None,
    steps: int | None = None,
    learning_rate: float | None = None,
    backend: str = "auto",
    device: Any = None,
) -> TwoSampleTest:
    """Test whether two samples of independent rows come from one distribution, and say where they differ.

    The p-value comes from permutations, so the level is exact at any size and for any kernel. No n × n array
    is made, and the time is linear in the rows of large samples.

    Parameters
    ----------
    x, y : Tensor or array of shape (n, d) and (m, d), or tables
        One column may have shape (n,). Tables are matched by the names of their columns, and may hold
        categories and missing values. A kernel sees a table's numbers standardised, and its categories as
        indicators.
    kernel : "auto", str or Kernel
        ``"auto"`` weighs many kernels: wide and narrow ones, on all columns, on single ones and on pairs.
        A kernel with parameters that require a gradient is copied, trained with `PowerLoss` on half of each
        sample, and tested on the other half.
    seed : int or None
        One seed gives one result. The global random stream is left alone.
    permutations : int, optional
        Draw exactly so many. By default they are drawn until the answer is plain, 1,999 at most, and the
        smallest p-value is 0.001.
    categorical : column names, optional
        A table's columns whose numbers are codes for categories.
    steps, learning_rate : optional
        For training: by default 300 steps of Adam at a rate of 0.003. Bandwidths, scales and mixture weights
        have a rate of their own.
    backend : {"auto", "native", "keops", "torch"}
    device : optional
        Where to compute. By default where the tensors are, and the CPU for tables.

    Returns
    -------
    TwoSampleTest

    Examples
    --------
    >>> import torch
    >>> x, y = torch.randn(2, 200, 5, generator=torch.Generator().manual_seed(0))
    >>> y[:, 3] *= 2
    >>> test = two_sample_test(x, y)
    >>> test.p_value, next(iter(test.importance))
    (0.001, 'x3')
    """
    if isinstance(kernel, str):
        choose("kernel", kernel, ("auto", *BY_NAME))
    given = None if isinstance(kernel, str) and kernel == "auto" else as_kernel(kernel)
    is_trained = given is not None and has_parameters(given)
    if not is_trained and (steps is not None or learning_rate is not None):
        raise ValueError(
            "steps= and learning_rate= train a kernel's parameters, but this kernel has none to train."
        )
    steps = _STEPS if steps is None else as_count("steps", steps, 1)
    learning_rate = _LEARNING_RATE if learning_rate is None else as_positive("learning_rate", learning_rate)
    permutations = None if permutations is None else as_count("permutations", permutations, 1)
    choose("backend", backend, ("auto", "native", "keops", "torch"))
    seed = as_seed(seed)
    random = np.random.default_rng([_STREAM, seed])
    with noting_doubts() as doubts, torch.inference_mode(False):
        samples = read_samples(x, y, categorical, device, random)
        kernels = [Gaussian() if given is None else copy_beside(given, samples.points)]
        if given is None:
            samples = brought_in(samples)
        else:
            warn_of_outliers(samples)
        trained_on = (0, 0)
        with seeded(seed) if has_code_of_user(kernels[0]) else contextlib.nullcontext():
            if is_trained:
                training, samples = halves(samples)
                trained_on = training.sizes
                with torch.enable_grad():
                    kernels = train(kernels[0], training, steps, learning_rate, backend, random)
            _warn_if_too_small(samples.sizes, permutations)
            with torch.no_grad(), full_precision:
                kernels = [each.eval() for each in kernels]
                outcome, chosen, statistic = _test(
                    kernels, given is None, samples, permutations, backend, random
                )
    return TwoSampleTest(
        p_value=outcome.p_value,
        statistic=statistic,
        kernel=chosen.eval(),
        permutations=outcome.permutations,
        sizes=samples.sizes,
        trained_on=trained_on,
        is_approximate=len(samples.in_x) > EXACT_ROWS,
        seed=seed,
        doubts=tuple(doubts),
        _is_search=given is None,
        _samples=samples,
        _backend=backend,
    )


def _test(
    kernels: list[Kernel],
    is_search: bool,
    samples: Pooled,
    permutations: int | None,
    backend: str,
    random: np.random.Generator,
) -> tuple[Outcome, Kernel, float]:
    """Return the outcome, the kernel that shows the difference best, and its unbiased CFD²."""
    points = samples.points
    observed = torch.from_numpy(samples.in_x)[:, None].to(points.device)
    if torch.equal(*points.aminmax(dim=0)):  # every permutation gives the same two samples
        return Outcome(1.0, 0, np.zeros(1)), kernels[-1], 0.0
    if is_search:
        search = Search(samples, backend)
        outcome = permutation_test(search.families, samples.in_x, permutations, points.device, random)
        kernel = search.clearest_kernel(observed)
        del search  # its factors, before the next are made
        return outcome, kernel, float(_discrepancy(kernel, samples, backend)(observed))
    families = [_discrepancy(kernel, samples, backend) for kernel in kernels]
    outcome = permutation_test(families, samples.in_x, permutations, points.device, random)
    best = int(outcome.evidence.argmax())
    _warn_if_flat(kernels[best], points[:SAMPLE], backend)
    return outcome, kernels[best], float(families[best](observed))


def _warn_if_flat(kernel: Kernel, points: Tensor, backend: str) -> None:
    if has_bandwidth(kernel):
        every_row = torch.ones_like(points[None, :, 0], dtype=torch.bool)
        bind_checked(kernel, points[None], backend, every_row, None, Findings())


def _discrepancy(kernel: Kernel, samples: Pooled, backend: str) -> Discrepancy:
    gram = samples.gram(kernel, backend)
    return Discrepancy(gram, samples.sizes, rank_for(gram, _RANK) if len(samples.in_x) > EXACT_ROWS else None)


def _warn_if_too_small(sizes: tuple[int, int], permutations: int | None) -> None:
    n, m = sizes
    # With equal sizes, swapping the samples gives the same statistic.
    if n + m < 20 and (least := (1 + (n == m)) / math.comb(n + m, n)) > 0.05:
        warn(
            f"With {n} and {m} rows to test, the p-value cannot fall much below {least:.2g}, however the "
            "samples differ. Collect more rows."
        )
    if permutations is not None and permutations < 19:
        warn(
            f"With permutations={permutations}, the p-value cannot fall to 0.05. Draw more, or leave it out."
        )
