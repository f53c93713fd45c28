"""The best linear projection of the CATE (Semenova and Chernozhukov 2021)."""

from dataclasses import replace
from typing import Any

import numpy as np

from torchcfd.benefit.terms import Contrast
from torchcfd.results.effect import Effect
from torchcfd.support.warnings import noting_doubts, warn
from torchcfd.support.words import count, listing
from torchcfd.tables.features import Feature, features_of

_COLLINEAR = 1e-7  # of a standardised column, what the others must leave
_MOST_TERMS = 200
_HIGH_LEVERAGE = 0.3


def project(contrast: Contrast, names: Any) -> Effect:
    with noting_doubts(contrast.doubts) as doubts:
        features = _features(contrast, names)
        rows = len(contrast.study.sample)
        masses = contrast.masses
        columns = np.column_stack([np.ones(len(masses)), *(feature.filled(rows) for feature in features)])
        centre = np.r_[0, masses @ columns[:, 1:]]
        spread = np.sqrt(masses @ np.square(columns - centre)).clip(min=1e-300)
        design = (columns - centre) / spread
        root = np.asarray(np.linalg.qr(np.sqrt(masses)[:, None] * design, "r"))
        _check_rank(root, features)

        loadings = np.linalg.solve(root, np.linalg.solve(root.T, design.T)).T
        leverage = masses * (loadings * design).sum(1)
        _warn_of_leverage(leverage, loadings, features)
        # As in HC3, a residual is taken from the fit without its own row.
        residuals = contrast.differences - masses * (design @ (contrast.differences @ loadings))
        residuals = residuals / (1 - leverage).clip(min=0.01)
        loadings = loadings / spread
        loadings[:, 0] -= loadings @ centre
    contrast = replace(contrast, doubts=tuple(doubts))
    estimate = contrast.differences @ loadings
    influence = loadings * residuals[:, None]
    test = contrast.summary(estimate[1:], influence[:, 1:]).test_of_zero() if features else None
    return contrast.effect(
        contrast.summary(estimate, influence),
        "Projection",
        f"Best linear projection of the effect on {contrast.outcome_name}",
        by="term",
        levels=("intercept", *(feature.name for feature in features)),
        heterogeneity=test,
        _comments=() if test is None else (f"Test that all the slopes are zero: p = {test.p_value:.2g}.",),
    )


def _features(contrast: Contrast, names: Any) -> list[Feature]:
    """A factor's first level is its reference. A constant is left out, unless it was asked for by name."""
    features: list[Feature] = []
    for _, column in contrast.columns(names):
        of_column = features_of(column, len(contrast.study.sample))
        if names is not None and all(feature.constant for feature in of_column):
            raise ValueError(f"The column {column.name!r} is constant, so it has no slope. Leave it out.")
        features += [feature for feature in of_column[bool(column.levels) :] if not feature.constant]
    if len(features) > min(_MOST_TERMS, np.count_nonzero(contrast.masses) / 2):
        raise ValueError(
            f"The columns make {count(len(features), 'term')}, too many for a linear summary of "
            f"{count(np.count_nonzero(contrast.masses), 'row')}. Name a few with columns=."
        )
    return features


def _check_rank(root: np.ndarray, features: list[Feature]) -> None:
    repeated = [
        feature.name
        for feature, size in zip(features, root.diagonal()[1:], strict=True)
        if abs(size) < _COLLINEAR
    ]
    if repeated:
        raise ValueError(
            f"Among the target's rows, {listing(repeated, 5)} follows from the columns before it, so it has "
            "no slope of its own. Leave it out of columns=."
        )


def _warn_of_leverage(leverage: np.ndarray, loadings: np.ndarray, features: list[Feature]) -> None:
    if features and leverage.max() > _HIGH_LEVERAGE:
        feature = features[np.abs(loadings[leverage.argmax(), 1:]).argmax()]
        warn(
            f"The slope of {feature.name!r} rests on a handful of rows, so its interval is rough. Merge "
            "rare levels, or transform a column that has extreme values."
        )
