"""The time of a step's weights, beside kernel mean matching by cvxopt and a step of LeNet.

    python -m benchmarks.reweighting speed [--steps 60] [--turns 8]

LeNet trains on Fashion-MNIST with 40% wrong labels. The weights' time is that of `ReweightedLoss`, less that
of cross-entropy. After each turn of steps, kernel mean matching gets the last step's points, with a Gaussian
kernel and cvxopt's own tolerances, and the best of its three runs counts. `ReweightedLoss` is called again in
the same way. Inside a step it is slower, since LeNet has emptied the processor's caches.
"""

import copy
import time

import cvxopt
import numpy as np
import torch
from torch.nn import functional

import torchcfd
from benchmarks.common.records import print_table
from benchmarks.reweighting import tasks
from benchmarks.reweighting.accuracy import BATCH, TRUSTED_BATCH
from torchcfd.nn.reweighting.points import of_classes

_MOST_WEIGHT = 50.0


def kernel_mean_matching(x, target):
    """Huang and others' program, with the median bandwidth and their slack on the weights' mean."""
    n = len(x)
    distances = torch.cdist(x, torch.cat([x, target])).double()
    kernel = (-(distances / distances[:, :n].median()).square()).exp().numpy()
    slack = 1 - n**-0.5
    bounds = np.vstack([-np.eye(n), np.eye(n), np.ones(n), -np.ones(n)])
    limits = np.r_[np.zeros(n), np.full(n, _MOST_WEIGHT), n * (1 + slack), n * (slack - 1)]
    program = kernel[:, :n] + 1e-5 * np.eye(n), -n * kernel[:, n:].mean(1), bounds, limits
    return cvxopt.solvers.qp(*map(cvxopt.matrix, program), options={"show_progress": False})["x"]


def timed(function, *arguments):
    start = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - start, result


def add_arguments(parser):
    parser.add_argument("--steps", type=int, default=60, help="of training, in each turn")
    parser.add_argument("--turns", type=int, default=8)


def main(options):
    torch.manual_seed(0)
    training, _ = tasks.fashion()
    trusted = training.take(slice(1000))
    rows, _ = tasks.at_random(training.take(slice(1000, None)), torch.default_generator)
    network = tasks.lenet(784, 10)
    optimizer = torch.optim.Adam(network.parameters())
    criterion = torchcfd.ReweightedLoss()

    def step():
        """Return the time of the weights, that of LeNet's own work, and what the loss was given."""
        batch = rows.take(torch.randint(len(rows.y), (BATCH,)))
        some = trusted.take(torch.randint(len(trusted.y), (TRUSTED_BATCH,)))
        with torch.no_grad():
            of_trusted, trusted_logits = timed(network, some.x)
        optimizer.zero_grad()
        forward, logits = timed(network, batch.x)
        plain, _ = timed(functional.cross_entropy, logits, batch.y)
        given = logits, batch.y, trusted_logits, some.y
        weighted, loss = timed(criterion, *given)
        of_lenet = forward + plain + timed(loss.backward)[0] + timed(optimizer.step)[0]
        return [weighted - plain, of_lenet, of_trusted], given

    times = []
    for _ in range(options.turns):
        of_steps, given = zip(*(step() for _ in range(options.steps)), strict=True)
        logits, labels = (torch.cat(given[-1][first::2]).detach() for first in range(2))
        points = of_classes(logits, labels, labels >= 0)[0].values
        matching = min(timed(kernel_mean_matching, points[:BATCH], points[BATCH:])[0] for _ in range(3))
        again = min(timed(copy.deepcopy(criterion), *given[-1])[0] for _ in range(3))
        times.append([again, *np.median(of_steps, 0), matching])
    medians = np.median(times, 0)
    names = (
        "the weights, called again",
        "the weights, inside a step",
        "a step of LeNet",
        "LeNet on the trusted rows",
        "kernel mean matching, by cvxopt",
    )
    print_table(
        [
            {"work": name, "ms": f"{1000 * median:.2f}", "over the first": f"{median / medians[0]:.1f}"}
            for name, median in zip(names, medians, strict=True)
        ]
    )
