"""Stand-ins for the inner classes that formats 1 and 2 named. They only hold what pickle gives them."""

from collections import namedtuple
from typing import Any

from torchcfd.support.records import KIND, Traversal

# The name of each class in those formats, and the kind of record that it becomes.
_KINDS = {
    "Basis": "basis",
    "CBPS": "cbps",
    "Column": "column",
    "Design": "design",
    "EntropyBalancing": "entropy balancing",
    "Evidence": "fitted rows",
    "Exposure": "bias scale",
    "Feature": "feature",
    "Gap": "gap",
    "Grid": "grid",
    "Groups": "groups",
    "IPW": "ipw",
    "OutcomeFit": "outcome fit",
    "OutcomeProcesses": "outcome processes",
    "Parameters": "process parameters",
    "Process": "process",
    "Roles": "roles",
    "Sample": "table rows",
    "Strata": "strata",
    "Study": "study",
    "Table": "table",
    "Weighting": "weighting",
    "_Positional": "pandas array",
}
_Observed = namedtuple(
    "_Observed",
    "points group groups sample_weight backend given cluster loadings views",
    defaults=[None, None, None, None],
)

STAND_INS: dict[str, type] = {name: type(name, (), {}) for name in _KINDS} | {"Observed": _Observed}
_KIND_OF = {STAND_INS[name]: kind for name, kind in _KINDS.items()}


class AsRecords(Traversal):
    """Turns stand-ins into records. Tensors and public results have opened already, and stay as they are."""

    def convert(self, value: Any) -> Any:
        if type(value) is _Observed:
            return {KIND: "observed rows"} | self(value._asdict())
        if type(value) in _KIND_OF:
            return {KIND: _KIND_OF[type(value)]} | self(vars(value))
        return super().convert(value)
