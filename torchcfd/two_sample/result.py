"""What a two-sample test found."""

import functools
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.kernels import Kernel
from torchcfd.support.devices import cast, no_autocast, widest
from torchcfd.support.display import Grid, Report
from torchcfd.support.records import Stored, storable
from torchcfd.support.words import choose, count
from torchcfd.two_sample import plots
from torchcfd.two_sample.samples import Pooled
from torchcfd.two_sample.witness import importance, witness

_LEVEL = 0.05
_SHOWN = 10
_LEAST_SHOWN = 0.005


@storable("two-sample test")
@dataclass(frozen=True, eq=False, repr=False)
class TwoSampleTest(Stored, Report):
    """The result of `two_sample_test`. Print it for a summary.

    Attributes
    ----------
    p_value : float
        It allows for every kernel that was tried.
    statistic : float
        The unbiased CFD² (MMD²) of the tested rows under `kernel`. It can be negative. Where the kernel was
        chosen among several, it is somewhat optimistic.
    kernel : Kernel
        The kernel that was given, or its trained and frozen copy. With ``"auto"``, the Gaussian kernel that
        shows the difference best. Testing the same rows again with such a kernel is not valid.
    permutations : int
        How many the p-value rests on.
    sizes, trained_on : tuple of int
        How many rows of x and of y were tested, and how many trained the kernel.
    is_approximate : bool
        Whether `statistic` comes from the linear-time path. The level is exact either way.
    seed : int
    doubts : tuple of str
        The warnings that the call gave.

    Examples
    --------
    >>> import torch, torchcfd
    >>> x, y = torch.randn(2, 100, 2, generator=torch.Generator().manual_seed(0))
    >>> test = torchcfd.two_sample_test(x, y + 1, "energy")
    >>> test.witness(torch.tensor([[-1.0, -1.0], [2.0, 2.0]])).sign()
    tensor([ 1., -1.])
    """

    p_value: float
    statistic: float
    kernel: Kernel
    permutations: int
    sizes: tuple[int, int]
    trained_on: tuple[int, int]
    is_approximate: bool
    seed: int
    doubts: tuple[str, ...]
    _is_search: bool
    _samples: Pooled
    _backend: str

    @functools.cached_property
    @no_autocast()
    def importance(self) -> dict[str, float]:
        """Each column's share of the variation of the witness function, the largest first.

        The columns of an array are named x0, x1 and so on. The shares sum to one, unless no column shows any
        difference. Where the p-value is large, they are chance. They are computed when first asked for.
        """
        return importance(self.kernel, self._samples, self._backend)

    @no_autocast()
    def witness(self, rows: Any) -> Any:
        """Return the mean of k(row, ·) over x, less that over y. It is positive where x is the denser.

        Parameters
        ----------
        rows : Tensor, array or table
            Any rows, in the form that the samples had.

        Returns
        -------
        Tensor or numpy.ndarray, (rows,)
            A tensor for a tensor, with a gradient in the rows.
        """
        values = witness(self.kernel, self._samples, self._samples.encode(rows), self._backend)
        if not isinstance(rows, Tensor):
            return on_host(values)
        return cast(values, rows.device, rows.dtype if rows.is_floating_point() else widest(rows.device))

    @no_autocast()
    @torch.no_grad()
    def plot(self, kind: str | None = None, *, ax: Any = None) -> Any:
        """Draw the difference with matplotlib, and return its axes.

        Parameters
        ----------
        kind : {"witness", "importance", "spectrum"}, optional
            The samples and the witness function, along the one or two columns that matter most; each column's
            importance; or the two characteristic functions, through the frequency at which they part most.
            By default "spectrum" for a kernel with sampled frequencies, and otherwise "witness".
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure.
        """
        if hasattr(kind, "get_figure"):
            raise TypeError("Pass the axes by keyword: plot(ax=ax).")
        choose("kind", kind, (None, "witness", "importance", "spectrum"))
        term = (
            plots.spectral_term(self.kernel, self._samples, self._backend)
            if kind in (None, "spectrum")
            else None
        )
        if term is not None:
            return plots.spectrum(term, self._samples.in_x, ax)
        if kind == "spectrum":
            raise ValueError(
                "plot('spectrum') needs a kernel with sampled frequencies, such as kernels.Spectral."
            )
        if kind == "importance":
            return plots.importance(self.importance, ax)
        return plots.witness(self.kernel, self._samples, self.importance, self._backend, ax)

    def _blocks(self) -> list[str | Grid]:
        n, m = self.sizes
        verdict = "the samples differ" if self.p_value <= _LEVEL else "no difference was found"
        details = (
            f"It tested {n:,} rows of x against {m:,} of y, with {count(self.permutations, 'permutation')}."
        )
        if any(self.trained_on):
            details += f" The kernel was trained on {sum(self.trained_on):,} other rows."
        if self.permutations and self.p_value == 1 / (self.permutations + 1):
            details += " None of them reached the observed value, so more could give a smaller p-value."
        kernel = (
            "the clearest of the kernels tried"
            if self._is_search
            else f"the {type(self.kernel).__name__} kernel"
        )
        path = ", approximated in linear time" if self.is_approximate else ""
        details += f" Under {kernel}, the unbiased CFD² is {self.statistic:.3g}{path}."
        blocks: list[str | Grid] = [
            f"Two-sample test: p = {self.p_value:.3g}, so {verdict} at the 5% level.",
            details,
        ]
        if self.p_value <= _LEVEL and len(self._samples.names) > 1 and any(self.importance.values()):
            blocks.append(self._importance_grid())
        return [*blocks, *(f"Doubt: {doubt}" for doubt in self.doubts)]

    def _importance_grid(self) -> Grid:
        ranked = list(self.importance.items())
        shown = [(name, share) for name, share in ranked[:_SHOWN] if share >= _LEAST_SHOWN]
        if rest := ranked[len(shown) :]:
            shown.append((f"{len(rest):,} more", sum(share for _, share in rest)))
        return Grid([["column", "importance"], *([name, f"{share:.1%}"] for name, share in shown)])
