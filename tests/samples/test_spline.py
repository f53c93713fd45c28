"""The B-splines of a dose."""

import numpy as np
import torch
from scipy.interpolate import BSpline

from torchcfd.samples.spline import Spline


def test_the_spline_is_scipys():
    dose = np.random.default_rng(0).lognormal(size=300)
    spline = Spline.of(dose)
    knots = np.r_[[dose.min()] * 3, spline.knots, [dose.max()] * 3]
    np.testing.assert_allclose(
        spline(torch.tensor(dose)), BSpline.design_matrix(dose, knots, 3).toarray(), atol=1e-12
    )
