"""Pairs of samples that differ. Each design takes a generator and the rows of a sample."""

import numpy as np
from scipy import ndimage

from benchmarks.reweighting.tasks import fashion


def mixture(random, n):
    """Biggs, Schrab and Gretton 2023: four normals at (±20, ±20), one of which widens to an sd of 1.3."""
    centres = random.choice([-20.0, 20.0], (2, n, 2))
    noise = random.normal(size=(2, n, 2))
    noise[1, (centres[1] < 0).all(1)] *= 1.3
    return centres + noise


def blob(random, n):
    """Liu and others 2020: nine normals on a grid, eight of which gain a correlation."""
    covariances = np.array([-0.02, -0.022, -0.024, -0.026, 0, 0.02, 0.022, 0.024, 0.026])
    cells = random.integers(9, size=(2, n))
    noise = random.normal(size=(2, n, 2))
    noise[1] = _correlated(noise[1], covariances[cells[1]] / 0.03)
    return np.stack([cells // 3, cells % 3], 2) + 0.03**0.5 * noise


def _correlated(noise, correlations):
    noise[:, 1] = correlations * noise[:, 0] + np.sqrt(1 - np.square(correlations)) * noise[:, 1]
    return noise


def high_dimensional_mixture(random, n):
    """Liu and others 2020: two normals in ten columns, which gain correlations of ±0.5 in the first two."""
    modes = random.integers(2, size=(2, n))
    noise = random.normal(size=(2, n, 10))
    noise[1] = _correlated(noise[1], 0.5 - modes[1])
    return noise + 0.5 * modes[..., None]


def _images(random, n):
    """Two disjoint sets of Fashion-MNIST's images, with pixels from 0 to 1, and the second set's classes."""
    images, classes = fashion()[0]
    rows = random.choice(len(classes), (2, n), replace=False)
    pixels = (images[rows.ravel()].numpy().reshape(2, n, 784) * 0.353 + 0.286).astype(float)
    return np.round(255 * pixels) / 255, classes.numpy()[rows[1]]


def fewer_shirts(random, n):
    """Shirts and coats are a third as common in the second sample."""
    (x, y), classes = _images(random, 2 * n)
    is_kept = ~np.isin(classes, (4, 6)) | (random.random(2 * n) < 1 / 3)
    return x[:n], y[is_kept][:n]


def some_blurred(random, n):
    """A tenth of the second sample is blurred."""
    x, y = _images(random, n)[0]
    y[: n // 10] = ndimage.gaussian_filter(y[: n // 10].reshape(-1, 28, 28), (0, 0.7, 0.7)).reshape(-1, 784)
    return x, np.round(255 * y) / 255


def faint_shift(random, n, width=50):
    """In all columns. The median Gaussian kernel is nearly the best test here."""
    x, y = random.normal(size=(2, n, width))
    return x, y + (5.5 / n) ** 0.5 * (2 / width) ** 0.25 + (2 / n / width) ** 0.5


def one_column(random, n):
    """One of fifty columns has a larger spread."""
    x, y = random.normal(size=(2, n, 50))
    y[:, 7] *= 1.3
    return x, y


def local_bump(random, n):
    """Of the second sample, 4% lies in a small ball inside a normal in three columns."""
    x, y = random.normal(size=(2, n, 3))
    y[: n // 25] = 0.7 + 0.1 * y[: n // 25]
    return x, y


def heavy_tails(random, n):
    """Five normal columns turn to Student's t with six degrees of freedom, at equal variance."""
    return random.normal(size=(n, 5)), random.standard_t(6, (n, 5)) * (4 / 6) ** 0.5


def parity(random, n):
    """The signs of three of ten columns multiply to one in 65% of the second sample."""
    x, y = random.normal(size=(2, n, 10))
    wanted = np.where(random.random(n) < 0.65, 1, -1)
    y[:, 2] *= wanted * np.sign(y[:, :3]).prod(1)
    return x, y


def blob_among_noise(random, n):
    """Blob's two columns, beside eight that do not differ."""
    return np.concatenate([blob(random, n), 0.8 * random.normal(size=(2, n, 8))], 2)


def some_mirrored(random, n):
    """A tenth of the second sample is mirrored, which shows in the shoes."""
    x, y = _images(random, n)[0]
    y[: n // 10] = y[: n // 10].reshape(-1, 28, 28)[:, :, ::-1].reshape(-1, 784)
    return x, y


def small_batch(random, n):
    """A batch of 40 rows of twenty correlated, skewed columns, of which three are shifted."""
    mixing = np.linalg.cholesky(0.7 ** np.abs(np.arange(20)[:, None] - np.arange(20)))
    x, y = (random.normal(size=(rows, 20)) @ mixing.T for rows in (n, 40))
    y[:, [2, 9, 16]] += 0.25
    return np.exp(x), np.exp(y)


# name: the design, and the rows of a sample
DEVELOPMENT = {
    "mixture-1000": (mixture, 1000),
    "mixture-2000": (mixture, 2000),
    "mixture-3000": (mixture, 3000),
    "blob": (blob, 180),
    "hd-mixture": (high_dimensional_mixture, 700),
    "fewer-shirts": (fewer_shirts, 300),
    "some-blurred": (some_blurred, 300),
    "faint-shift": (faint_shift, 300),
    "faint-shift-5": (lambda random, n: faint_shift(random, n, 5), 300),
    "one-column": (one_column, 300),
    "local-bump": (local_bump, 500),
}
# No setting was chosen on these.
HELD_OUT = {
    "heavy-tails": (heavy_tails, 400),
    "parity": (parity, 500),
    "blob-among-noise": (blob_among_noise, 600),
    "some-mirrored": (some_mirrored, 300),
    "small-batch": (small_batch, 800),
}
DESIGNS = DEVELOPMENT | HELD_OUT
