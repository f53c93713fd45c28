"""The peer: a cubic spline, fitted under weights from a normal generalised propensity score."""

import numpy as np
from scipy.interpolate import BSpline


def by_normal_density(x, dose, y, doses):
    design = np.c_[np.ones(len(x)), x]
    left = dose - design @ np.linalg.lstsq(design, dose, rcond=None)[0]
    whole = dose - dose.mean()
    logs = (np.square(left / left.std()) - np.square(whole / whole.std())) / 2
    inner = np.quantile(np.unique(dose), [1 / 3, 2 / 3])
    knots = np.r_[[dose.min()] * 4, inner, [dose.max()] * 4]
    roots = np.exp((logs - logs.max()) / 2)
    basis, shown = (BSpline.design_matrix(each, knots, 3).toarray() for each in (dose, doses))
    return shown @ np.linalg.lstsq(roots[:, None] * basis, roots * y, rcond=None)[0]
