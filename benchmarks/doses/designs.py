"""Simulation designs with a known dose-response curve.

A design returns the covariates, the doses, the rows' mean outcomes as a function of the dose, and the
standard deviation of the noise. For a binary outcome, the last is None.
"""

import functools

import numpy as np
from scipy.special import expit, ndtr


def hirano_imbens(random, n):
    x = random.exponential(size=(n, 2))
    rate = x.sum(1)
    return x, random.exponential(1 / rate), lambda a: a + rate * np.exp(-a * rate), 1


def kennedy(random, n):
    x = random.standard_normal((n, 4))
    share = expit(-0.8 + x @ [0.1, 0.1, -0.1, 0.2])
    base = 1 + x @ [0.2, 0.2, 0.3, -0.1]
    slope = 0.1 - 0.1 * x[:, 0] + 0.1 * x[:, 2]
    return x, 20 * random.beta(share, 1 - share), lambda a: expit(base + a * slope - (0.13 * a) ** 3), None


def colangelo_lee(random, n):
    """This has 20 covariates, where the published design has 100."""
    x = random.standard_normal((n, 21))
    x = (x[:, 1:] + x[:, :-1]) / 2**0.5
    index = x @ np.arange(1, 21) ** -2.0
    dose = ndtr(3 * index) + 0.75 * random.standard_normal(n)
    return x, dose, lambda a: 1.2 * a + 1.2 * index + a * a + a * x[:, 0], 1


def fong(random, n):
    x = 0.8**0.5 * random.standard_normal((n, 10)) + 0.2**0.5 * random.standard_normal((n, 1))
    bend = (x[:, 1] + 0.5) ** 2
    dose = bend + 0.4 * x[:, 2:5].sum(1) + 3 * random.standard_normal(n)
    return x, dose, lambda a: 2 * bend + a + 0.5 * x[:, 3:6].sum(1), 5


def wu(random, n):
    x = np.c_[random.standard_normal((n, 4)), random.integers(-2, 3, n), random.uniform(-3, 3, n)]
    dose = 9 * (-0.8 + x @ [0.1, 0.1, -0.1, 0.2, 0.1, 0.1]) + 17 + 5 * random.standard_normal(n)
    base = -10 - x @ [2, 2, 3, -1, 2, 2]
    slope = 0.1 * (1 - x[:, 0] + x[:, 3] + x[:, 4] + x[:, 2] ** 2)
    return x, dose, lambda a: base - a * slope + 0.13**2 * a**3, 10


def nie(random, n):
    x = random.random((n, 6))
    one, _, three, four, five, six = x.T
    logit = (10 * np.sin(x[:, :3].max(1)) + x[:, 2:5].max(1) ** 3) / (1 + (one + five) ** 2)
    logit += np.sin(three / 2) * (1 + np.exp(four - three / 2)) + three**2 + 2 * np.sin(four) + 2 * five - 6.5
    height = 4 * np.maximum(one, six) ** 3 / (1 + 2 * three**2) * np.sin(four)
    return (
        x,
        expit(logit + random.normal(0, 0.5, n)),
        lambda a: np.cos(2 * np.pi * (a - 0.5)) * (a * a + height),
        0.5,
    )


def heap(random, n):
    x = random.standard_normal((n, 5))
    takes = random.random(n) < expit(0.4 + 0.8 * x[:, 0] - 0.5 * x[:, 1])
    dose = takes * np.exp(0.3 * x[:, 0] + 0.3 * np.abs(x[:, 2]) + random.normal(0, 0.5, n))
    base = x[:, 0] - x[:, 1] + x[:, 2] ** 2
    return x, dose, lambda a: base + 0.5 * (a > 0) + np.log1p(a) * (1 + 0.5 * x[:, 3]), 1


def skewed(random, n):
    x = random.standard_normal((n, 6))
    dose = np.exp(0.5 * x[:, 0] + 0.4 * np.sin(2 * x[:, 1]) + 0.8 * random.standard_normal(n))
    base = 2 * x[:, 0] + np.sin(2 * x[:, 1]) + x[:, 2] * x[:, 3]
    return x, dose, lambda a: base + 2 * np.sqrt(a), 1


PUBLISHED = [hirano_imbens, kennedy, colangelo_lee, fong, wu, nie]
DESIGNS = {each.__name__: each for each in (*PUBLISHED, heap, skewed)}


@functools.cache
def population(design):
    return DESIGNS[design](np.random.default_rng(0), 200_000)[2]
