"""Train a classifier on images with 40% wrong labels, and draw the rows that lost their weight.

    apt install dataset-fashion-mnist  # or set FASHION_MNIST to a folder with its four .gz files
    python examples/wrong_labels.py [--quick]

The images are Xiao, Rasul and Vollgraf's Fashion-MNIST. The quick form uses scikit-learn's small handwritten
digits, which need no download. Each wrong label names the next class.
"""

import argparse
import gzip
import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from sklearn.datasets import load_digits
from torch import nn

import torchcfd

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
CLOTHES = ["T-shirt", "trouser", "pullover", "dress", "coat", "sandal", "shirt", "sneaker", "bag", "boot"]
BATCH = 256
SHOWN = 8


def clothes():
    folder = Path(os.environ.get("FASHION_MNIST", "/usr/share/datasets/fashion-mnist"))
    if not (folder / "train-images-idx3-ubyte.gz").exists():
        raise SystemExit(f"Fashion-MNIST is not in {folder}.\n\n{__doc__}")

    def read(name, header):
        return torch.tensor(np.frombuffer(gzip.decompress((folder / name).read_bytes()), np.uint8)[header:])

    images = read("train-images-idx3-ubyte.gz", 16).view(-1, 28, 28) / 255
    return images[:30_000], read("train-labels-idx1-ubyte.gz", 8)[:30_000].long()


def digits():
    data = load_digits()
    return torch.tensor(data.images / 16).float(), torch.tensor(data.target)


def train(images, labels, trusted_images, trusted_labels, epochs, reweighted):
    """Return the network, and each row's weight in the last epoch."""
    torch.manual_seed(0)
    hidden = nn.Linear(images[0].numel(), 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU()
    network = nn.Sequential(nn.Flatten(), *hidden, nn.Linear(128, 10)).to(DEVICE)
    optimizer = torch.optim.Adam(network.parameters())
    criterion = torchcfd.ReweightedLoss()
    weights = torch.ones(len(labels), device=DEVICE)
    for _ in range(epochs):
        for rows in torch.randperm(len(labels), device=DEVICE).tensor_split(len(labels) // BATCH):
            logits = network(images[rows])
            if reweighted:
                some = torch.randperm(len(trusted_labels), device=DEVICE)[:128]
                with torch.no_grad():
                    trusted_logits = network(trusted_images[some])
                loss = criterion(logits, labels[rows], trusted_logits, trusted_labels[some])
                weights[rows] = criterion.weights
            else:
                loss = nn.functional.cross_entropy(logits, labels[rows])
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
    return network, weights.cpu()


def draw(images, labels, truth, weights, names):
    """Show the first few rows of each kind, so that none is picked for its looks."""
    is_wrong = labels != truth
    is_dropped = weights < 0.1
    kinds = {
        "Wrong labels that lost their weight": is_wrong & is_dropped,
        "Right labels that lost their weight": ~is_wrong & is_dropped,
        "Wrong labels that kept some weight": is_wrong & ~is_dropped,
    }
    figure = plt.figure(figsize=(9, 5), layout="constrained")
    for panel, (title, chosen) in zip(figure.subfigures(3), kinds.items(), strict=True):
        panel.suptitle(f"{title}: {int(chosen.sum()):,} of {len(labels):,} rows", x=0.01, ha="left")
        places = panel.subplots(1, SHOWN, subplot_kw={"xticks": [], "yticks": [], "frame_on": False})
        for axes, row in zip(places, chosen.nonzero()[:, 0], strict=False):
            axes.imshow(images[row], cmap="gray_r")
            axes.set_xlabel(f'"{names[labels[row]]}", {weights[row]:.1f}', fontsize=9)
    figure.savefig("wrong_labels.png", dpi=110)


def main(quick=False):
    images, truth = digits() if quick else clothes()
    random = torch.Generator().manual_seed(0)
    sizes = [100, 400] if quick else [1000, 9000]
    trusted, test, rows = torch.randperm(len(truth), generator=random).split(
        [*sizes, len(truth) - sum(sizes)]
    )
    labels = (truth[rows] + (torch.rand(len(rows), generator=random) < 0.4)) % 10

    x = ((images - images.mean()) / images.std()).to(DEVICE)
    given = x[rows], labels.to(DEVICE), x[trusted], truth[trusted].to(DEVICE)
    errors = {}
    for name, reweighted in (("cross-entropy", False), ("ReweightedLoss", True)):
        network, weights = train(*given, epochs=60 if quick else 30, reweighted=reweighted)
        errors[name] = float((network(x[test]).argmax(1).cpu() != truth[test]).float().mean())
        print(f"{name:>15}: {100 * (1 - errors[name]):.1f}% of new images are classified correctly")
    draw(images[rows], labels, truth[rows], weights, range(10) if quick else CLOTHES)
    return errors


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true")
    main(parser.parse_args().quick)
