"""The tests that are compared. Each takes two arrays and a seed, and returns a p-value."""

import numpy as np
import torch
from scipy import stats
from scipy.sparse.csgraph import minimum_spanning_tree
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.metrics.pairwise import euclidean_distances
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import torchcfd
from torchcfd import kernels


def _ours(make_kernel):
    return lambda x, y, seed: torchcfd.two_sample_test(x, y, make_kernel(x, seed), seed).p_value


def deep_kernel(x, seed):
    """A Gaussian kernel on a small network's output."""
    torch.manual_seed(seed)
    layers = torch.nn.Linear(x.shape[1], 32), torch.nn.SiLU(), torch.nn.Linear(32, 8)
    return kernels.Encoded(kernels.Gaussian(learnable=True), torch.nn.Sequential(*layers))


def _scales(x, seed):
    return kernels.Rescaled(kernels.Gaussian(learnable=True), 1 / x.std(0).clip(min=1e-3), learnable=True)


def _classifier(make_model):
    """Train on half of each sample, and compare the ranks of the other halves' scores."""

    def test(x, y, seed):
        random = np.random.default_rng(seed)
        (x_train, x_test), (y_train, y_test) = (
            np.array_split(random.permutation(each), 2) for each in (x, y)
        )
        labels = np.arange(len(x_train) + len(y_train)) < len(x_train)
        model = make_model(seed).fit(np.concatenate([x_train, y_train]), labels)
        scores = (model.predict_proba(each)[:, 1] for each in (x_test, y_test))
        return stats.mannwhitneyu(*scores, alternative="greater").pvalue

    return test


def _hyppo(name):
    def test(x, y, seed):
        from hyppo import ksample

        is_paired = name in ("MeanEmbeddingTest", "SmoothCFTest")
        if is_paired:  # these need samples of one size, and draw their features at random
            x, y = (each[: min(len(x), len(y))] for each in (x, y))
        options = {"random_state": seed} if is_paired else {}
        try:
            p_value = float(getattr(ksample, name)().test(x, y, **options)[1])
        except np.linalg.LinAlgError:  # a singular covariance, which counts as no rejection
            return 1.0
        return p_value if np.isfinite(p_value) else 1.0

    return test


def friedman_rafsky(x, y, seed):
    """Few edges of the minimum spanning tree join the samples.

    hyppo 0.5.2 has this test, but rejects for many such edges, and builds the tree again for each
    permutation.
    """
    rows = np.concatenate([x, y])
    first, second = minimum_spanning_tree(euclidean_distances(rows)).nonzero()
    observed = np.arange(len(rows)) < len(x)
    labels = np.vstack([observed, np.random.default_rng(seed).permuted(np.tile(observed, (499, 1)), axis=1)])
    joining = (labels[:, first] != labels[:, second]).sum(1)
    return float(np.mean(joining <= joining[0]))


OURS = {
    "auto": _ours(lambda x, seed: "auto"),
    "gaussian": _ours(lambda x, seed: "gaussian"),
    "trained-scales": _ours(_scales),
    "trained-encoder": _ours(deep_kernel),
}
CLASSIFIERS = {
    "network": _classifier(
        lambda seed: make_pipeline(StandardScaler(), MLPClassifier((64, 64), max_iter=100, random_state=seed))
    ),
    "trees": _classifier(
        lambda seed: HistGradientBoostingClassifier(max_iter=50, max_bins=63, random_state=seed)
    ),
}
# With their defaults, the first two use a χ² approximation. MGC is left out, since one test takes minutes.
HYPPO = {
    "hyppo-mmd": _hyppo("MMD"),
    "hyppo-energy": _hyppo("Energy"),
    "hyppo-hotelling": _hyppo("Hotelling"),
    "hyppo-mean-embedding": _hyppo("MeanEmbeddingTest"),
    "hyppo-smooth-cf": _hyppo("SmoothCFTest"),
    "friedman-rafsky": friedman_rafsky,
}
ENTRANTS = OURS | CLASSIFIERS | HYPPO
