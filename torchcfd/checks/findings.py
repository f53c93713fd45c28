"""Checks on the values in tensors."""

import json
from typing import NamedTuple

import torch
from torch import Tensor

from torchcfd.support.devices import widest
from torchcfd.support.ops import as_text, operator
from torchcfd.support.warnings import warn

_ALREADY_TOLD: set[str] = set()


class _Finding(NamedTuple):
    message: str
    is_error: bool
    once_for: str = ""


@operator(fake=lambda numbers, findings: numbers.new_empty((), dtype=torch.float32))
def report_findings(numbers: Tensor, findings: str) -> Tensor:
    pairs = zip(json.loads(findings), numbers.tolist(), strict=True)
    triggered = [(_Finding(*each), number) for each, number in pairs if number]
    for finding, number in sorted(triggered, key=lambda each: not each[0].is_error):
        text = finding.message.format(int(number) if "{}" in finding.message else number)
        if finding.is_error:
            raise ValueError(text)
        if finding.once_for not in _ALREADY_TOLD:
            warn(text)
        if finding.once_for:
            _ALREADY_TOLD.add(finding.once_for)
    return numbers.new_zeros((), dtype=torch.float32)


class Findings:
    """Checks on values, reported together: one host synchronisation, and no graph break.

    A message may hold ``{}`` for the number of offending entries. Of several errors, the first is raised.
    """

    def __init__(self) -> None:
        self.counts: list[Tensor] = []
        self.findings: list[_Finding] = []

    def error(self, offending: Tensor, message: str) -> None:
        self.counts.append(offending.sum())
        self.findings.append(_Finding(message, True))

    def warning(
        self, offending: Tensor, message: str, values: Tensor | None = None, once_for: str = ""
    ) -> None:
        """If positive `values` are given, the message shows the largest that offends instead of a count.

        Of the warnings with the same `once_for`, a process gives only the first.
        """
        number = offending.sum() if values is None else (values.detach() * offending).max()
        self.counts.append(number)
        self.findings.append(_Finding(message, False, once_for))

    def finite(self, values: Tensor, name: str) -> None:
        self.error(~values.isfinite(), name + " has {} NaN or infinite values. Remove or fill them first.")

    def weights(self, values: Tensor, name: str, some: bool = False) -> None:
        """Weights must be finite and not negative. With `some`, each problem also needs a positive one."""
        self.finite(values, name)
        self.error(values < 0, name + " must not be negative, but holds {} negative values.")
        if some:
            self.error(values.sum(-1) == 0, name + " is zero on every row. At least one must be positive.")

    def labels(self, z: Tensor) -> None:
        if z.is_floating_point():
            self.finite(z, "z")
            self.error(
                z != z.round(),
                "z must hold whole-number group labels, but {} of its values are not. Continuous treatments "
                "take continuous=True, in estimate, balance, CFDWeights or CFDLoss. To compare two sets of "
                "points, use torchcfd.squared_cfd(source, target).",
            )

    def report(self) -> Tensor:
        numbers = torch.stack([each.to(widest(each.device)) for each in self.counts])
        return report_findings(numbers, as_text(tuple(self.findings)))

    def before(self, tensor: Tensor) -> Tensor:
        """Report, and return `tensor` unchanged. Using it keeps a compiler from dropping the checks."""
        return tensor + self.report() if self.counts else tensor
