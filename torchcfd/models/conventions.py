"""What scikit-learn's pipelines and searches ask of a model. Importing scikit-learn is slow, so it waits."""

import copy
import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from torchcfd.checks.arrays import headers
from torchcfd.support.words import choose

Method = TypeVar("Method", bound=Callable[..., Any])
Self = TypeVar("Self", bound="Estimator")
_ROUTED = {"fit": ("z", "sample_weight"), "score": ("z", "sample_weight"), "predict": ("z",)}


def _two_columns(pair: Any, method: str) -> tuple[Any, Any]:
    names = headers(pair)
    if names is not None and len(names) == 2:
        return pair[names[0]], pair[names[1]]
    pair = np.asarray(pair, object) if isinstance(pair, list) else pair
    if tuple(getattr(pair, "shape", ()))[1:] == (2,):
        return pair[:, 0], pair[:, 1]
    raise TypeError(
        f"{method} needs both the treatment z and the outcome y, but got one column. scikit-learn's tools "
        "hand on a single target, so give them the two side by side: search.fit(x, data[['z', 'y']]). Or "
        "call sklearn.set_config(enable_metadata_routing=True), and then search.fit(x, y, z=z)."
    )


def taking_one_target(method: Method) -> Method:
    """Let ``method(x, z, y)`` take scikit-learn's forms: ``(x, y, z=z)``, or z and y as a pair."""

    @functools.wraps(method)
    def adapted(self: Any, *arguments: Any, **options: Any) -> Any:
        if len(arguments) == 2 and "y" not in options:
            x, target = arguments
            z, y = (options.pop("z"), target) if "z" in options else _two_columns(target, method.__name__)
            arguments = x, z, y
        return method(self, *arguments, **options)

    return cast(Method, adapted)


class Estimator:
    """For a model whose constructor keeps each argument under its name."""

    _estimator_type = "regressor"  # scikit-learn before 1.6 reads this, and later ones the tags

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the arguments of the constructor, as scikit-learn's ``clone`` asks."""
        _, *names = inspect.signature(type(self).__init__).parameters
        return {name: getattr(self, name) for name in names}

    def set_params(self: Self, **options: Any) -> Self:
        """Change arguments of the constructor, for the next fit."""
        for name in options:
            choose(f"An option of {type(self).__name__}", name, tuple(self.get_params()))
        for name, value in options.items():
            setattr(self, name, value)
        return self

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import RegressorTags, Tags, TargetTags

        target = TargetTags(required=True, multi_output=True)
        return Tags(estimator_type="regressor", target_tags=target, regressor_tags=RegressorTags())

    def _get_default_requests(self) -> Any:
        """Ask for z and for any sampling weights, since neither may be left out. Scorers call this too."""
        from sklearn.utils.metadata_routing import MetadataRequest

        request = MetadataRequest(owner=type(self).__name__)
        for method, names in _ROUTED.items():
            for name in names:
                getattr(request, method).add_request(param=name, alias=True)
        return request

    def get_metadata_routing(self) -> Any:
        """Return what scikit-learn's metadata routing is to hand on."""
        return copy.deepcopy(getattr(self, "_metadata_request", None)) or self._get_default_requests()

    def _request(self: Self, method: str, aliases: dict[str, Any]) -> Self:
        request = self.get_metadata_routing()
        for name, alias in aliases.items():
            choose(
                f"An argument of {method}", name, tuple(inspect.signature(getattr(self, method)).parameters)
            )
            getattr(request, method).add_request(param=name, alias=alias)
        self._metadata_request = request  # scikit-learn's clone copies this attribute
        return self

    def set_fit_request(self: Self, **aliases: Any) -> Self:
        """Change what is routed to `fit`, as for scikit-learn's estimators."""
        return self._request("fit", aliases)

    def set_score_request(self: Self, **aliases: Any) -> Self:
        """Change what is routed to `score`, as for scikit-learn's estimators."""
        return self._request("score", aliases)
