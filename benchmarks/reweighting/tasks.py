"""Data, networks and the faults that are put into the training rows."""

import functools
import gzip
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from benchmarks.common.records import RESULTS

FASHION = Path(os.environ.get("FASHION_MNIST", "/usr/share/datasets/fashion-mnist"))
WORDNET = Path(os.environ.get("WNSEARCHDIR", "/usr/share/wordnet"))


class Rows(NamedTuple):
    x: torch.Tensor
    y: torch.Tensor

    def take(self, rows):
        return Rows(self.x[rows], self.y[rows])


@functools.cache
def fashion():
    """Xiao, Rasul and Vollgraf's Fashion-MNIST, as Debian's dataset-fashion-mnist installs it."""

    def read(name, header):
        return torch.tensor(np.frombuffer(gzip.decompress((FASHION / name).read_bytes()), np.uint8)[header:])

    return [
        Rows(
            (read(f"{part}-images-idx3-ubyte.gz", 16).view(-1, 1, 28, 28) / 255 - 0.286) / 0.353,
            read(f"{part}-labels-idx1-ubyte.gz", 8).long(),
        )
        for part in ("train", "t10k")
    ]


@functools.cache
def sentences():
    """Definitions of nouns from Princeton's WordNet, as Debian's wordnet-base installs it.

    The label is the lexicographers' category, such as animal or artifact, for the ten largest. The embeddings
    are all-MiniLM-L6-v2's, and are kept beside the results.
    """
    path = RESULTS / "wordnet.pt"
    if not path.exists():
        from sentence_transformers import SentenceTransformer

        lines = [
            line for line in (WORDNET / "data.noun").read_text().splitlines() if not line.startswith(" ")
        ]
        categories = np.array([int(line.split()[1]) for line in lines])
        random = np.random.default_rng(0)
        largest = np.argsort(-np.bincount(categories))[:10]
        chosen = np.stack(
            [random.permutation(np.flatnonzero(categories == each))[:1500] for each in largest], 1
        )
        definitions = [lines[place].partition("| ")[2].partition(";")[0] for place in chosen.ravel()]
        encoder = SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2")
        path.parent.mkdir(parents=True, exist_ok=True)
        torch.save(encoder.encode(definitions, convert_to_tensor=True).cpu(), path)
    x = torch.load(path)
    rows = Rows(x * x.shape[1] ** 0.5, torch.arange(len(x)) % 10)
    return [rows.take(slice(12_000)), rows.take(slice(12_000, None))]


@functools.cache
def many_classes():
    """A thousand normal clusters in 64 columns, which stand for the embeddings of a large classifier."""
    random = torch.Generator().manual_seed(0)
    labels = torch.randint(1000, (42_000,), generator=random)
    x = 0.75 * torch.randn(1000, 64, generator=random)[labels] + torch.randn(
        len(labels), 64, generator=random
    )
    return [Rows(x[:32_000], labels[:32_000]), Rows(x[32_000:], labels[32_000:])]


def perceptron(inputs, classes):
    layers = nn.Linear(inputs, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU(), nn.Linear(128, classes)
    return nn.Sequential(nn.Flatten(), *layers)


def linear(inputs, classes):
    return nn.Linear(inputs, classes)


def lenet(inputs, classes):
    """LeNet-5, with rectifiers and max pooling."""
    first = nn.Conv2d(1, 6, 5, padding=2), nn.MaxPool2d(2), nn.ReLU()
    second = nn.Conv2d(6, 16, 5), nn.MaxPool2d(2), nn.ReLU()
    head = nn.Linear(400, 120), nn.ReLU(), nn.Linear(120, 84), nn.ReLU(), nn.Linear(84, classes)
    return nn.Sequential(*first, *second, nn.Flatten(), *head).to(memory_format=torch.channels_last)


class Task(NamedTuple):
    data: object
    network: object
    rows: int  # to train on, at most
    trusted: int
    epochs: int
    learning_rate: float = 1e-3
    weight_decay: float = 0.0
    anneals: bool = False  # along a cosine


TASKS = {
    "fashion": Task(fashion, perceptron, 20_000, 1000, 30),
    "lenet": Task(fashion, lenet, 59_000, 1000, 30, 2e-3, 0.05, anneals=True),
    "text": Task(sentences, perceptron, 20_000, 300, 30),
    "many-classes": Task(many_classes, linear, 30_000, 2000, 8, 1e-2),
}

# Each fault returns the rows that are left with their labels, and the weights that an oracle would give them.


def clean(rows, random):
    return rows, torch.ones(len(rows.y))


def _moved(rows, share, steps, random):
    is_wrong = torch.rand(len(rows.y), generator=random) < share
    return Rows(rows.x, (rows.y + is_wrong * steps) % (rows.y.max() + 1)), (~is_wrong).float()


def to_next(rows, random):
    return _moved(rows, 0.4, 1, random)


def at_random(rows, random):
    return _moved(rows, 0.4, torch.randint(1, int(rows.y.max()) + 1, rows.y.shape, generator=random), random)


def _class_means(rows):
    return torch.stack([rows.x[rows.y == label].flatten(1).mean(0) for label in range(rows.y.max() + 1)])


def to_look_alike(rows, random):
    """A wrong label names the class whose mean is nearest."""
    means = _class_means(rows)
    nearest = torch.cdist(means, means).fill_diagonal_(torch.inf).argmin(1)
    return _moved(rows, 0.4, nearest[rows.y] - rows.y, random)


def _thinned(rows, chances, random):
    is_kept = torch.rand(len(rows.y), generator=random) < chances
    weights = 1 / chances[is_kept]
    return rows.take(is_kept), weights / weights.mean()


def rare_classes(rows, random):
    """Every other class keeps one row in a hundred."""
    return _thinned(rows, torch.where(rows.y % 2 == 0, 0.01, 1.0), random)


def long_tail(rows, random):
    """The classes' shares fall evenly, on the log scale, from 100 to 1."""
    return _thinned(rows, torch.logspace(0, -2, int(rows.y.max()) + 1)[rows.y], random)


def rare_subgroups(rows, random):
    """The images that are brighter than their class's mean keep one row in thirty. Nothing marks them."""
    is_bright = rows.x.flatten(1).mean(1) > _class_means(rows).mean(1)[rows.y]
    return _thinned(rows, torch.where(is_bright, 1 / 30, 1.0), random)


FAULTS = {
    "clean": clean,
    "next": to_next,
    "random": at_random,
    "look-alike": to_look_alike,
    "rare-classes": rare_classes,
    "long-tail": long_tail,
    "subgroups": rare_subgroups,
}
