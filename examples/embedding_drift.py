"""Test whether a batch of images has drifted, on a pretrained encoder's embeddings, and show the odd ones.

    pip install ".[examples,images]"
    apt install dataset-fashion-mnist  # or set FASHION_MNIST to a folder with its four .gz files
    python examples/embedding_drift.py [--quick]

A tenth of the new batch was scanned upside down. The images are Xiao, Rasul and Vollgraf's Fashion-MNIST.
The quick form turns half of a batch of scikit-learn's handwritten digits, many of which look the same upside
down. The first run downloads facebook/dinov2-small.
"""

import argparse

import matplotlib.pyplot as plt
import torch
from image_confounding import SIZE, Dino
from wrong_labels import clothes, digits

import torchcfd

SHOWN = 10


@torch.no_grad()
def embed(encoder, images):
    enlarged = torch.nn.functional.interpolate(images[:, None], SIZE, mode="bilinear").expand(-1, 3, -1, -1)
    return torch.cat([encoder(batch) for batch in enlarged.split(100)])


def main(quick=False):
    rows = 400 if quick else 1000
    images = (digits() if quick else clothes())[0]
    chosen = torch.randperm(len(images), generator=torch.Generator().manual_seed(0))[: 2 * rows]
    reference, batch = images[chosen].split(rows)
    is_turned = torch.arange(rows) < rows // (2 if quick else 10)
    drifted = torch.where(is_turned[:, None, None], batch.flip(1), batch)

    encoder = Dino()
    of_reference, of_batch = embed(encoder, reference), embed(encoder, batch)
    of_drifted = torch.cat([embed(encoder, drifted[is_turned]), of_batch[~is_turned]])
    before = torchcfd.two_sample_test(of_reference, of_batch)
    test = torchcfd.two_sample_test(of_reference, of_drifted)
    print(f"The batch as it was:\n{before}\n\nWith some upside down:\n{test}\n")

    # The witness is most negative where the second sample has more rows than it should.
    oddest = test.witness(of_drifted).argsort()[:SHOWN]
    print(f"Of the {SHOWN} images with the lowest witness, {int(is_turned[oddest].sum())} are upside down.")
    figure, axes = plt.subplots(1, SHOWN, figsize=(SHOWN, 1.4), layout="constrained")
    for ax, row in zip(axes, oddest, strict=True):
        ax.imshow(drifted[row], cmap="gray_r")
        ax.set_axis_off()
    figure.suptitle(f"The new images with the lowest witness (p = {test.p_value:.3g})")
    figure.savefig("embedding_drift.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true")
    main(parser.parse_args().quick)
