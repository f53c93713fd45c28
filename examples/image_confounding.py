"""Adjust for a confounder that appears only in images, by way of a pretrained encoder.

    pip install ".[examples,images]"
    python examples/image_confounding.py [--quick]

Generated leaves are sprayed more often when they have many spots, and spotted plants yield less. Only the
picture shows the spots. Spraying raises the yield, most of all for plants with many spots, yet in the raw
data it seems to do harm. The first run downloads facebook/dinov2-small.
"""

import argparse

import matplotlib.pyplot as plt
import torch
from transformers import AutoModel

from torchcfd.models import CounterfactualRegression

SIZE = 70
MOST_SPOTS = 12


def draw_leaves(rows, random):
    """Return images (rows, 3, SIZE, SIZE) in [0, 1], and each leaf's spots as a share of the maximum."""

    def uniform(*shape):
        return torch.rand(rows, *shape, generator=random)

    grid = torch.stack(torch.meshgrid(*[torch.linspace(-1, 1, SIZE)] * 2, indexing="ij"))
    leaf = (grid / (0.75 + 0.25 * uniform(2, 1, 1))).square().sum(1, keepdim=True) < 1
    spots = (uniform() * (MOST_SPOTS + 1)).long()
    near = (grid - (uniform(MOST_SPOTS, 2, 1, 1) - 0.5) * 1.1).square().sum(2) < 0.008
    spotted = (near & (torch.arange(MOST_SPOTS) < spots[:, None])[..., None, None]).any(1, keepdim=True)
    green, brown = (torch.tensor(each)[:, None, None] for each in ([0.2, 0.6, 0.2], [0.3, 0.15, 0.05]))
    images = torch.where(leaf, torch.where(spotted, brown, green + 0.2 * uniform(3, 1, 1)), uniform(3, 1, 1))
    return images, spots / MOST_SPOTS


class Dino(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.model = AutoModel.from_pretrained("facebook/dinov2-small")

    def forward(self, images):
        return self.model(pixel_values=(images - 0.45) / 0.225).pooler_output


def main(quick=False):
    rows = 250 if quick else 1000
    random = torch.Generator().manual_seed(0)
    images, blight = draw_leaves(rows, random)
    new, new_blight = draw_leaves(rows // 4, random)
    sprayed = torch.rand(rows, generator=random) < (4 * blight - 2).sigmoid()
    crop = 20 - 12 * blight + sprayed * 3 * blight + torch.randn(rows, generator=random)

    # Frozen, the encoder sees each image once. Leave out requires_grad_(False) to fine-tune it.
    model = CounterfactualRegression(Dino().requires_grad_(False), steps=300 if quick else None, seed=0)
    effect = model.fit(images, sprayed, crop).average_effect()
    naive = float(crop[sprayed].mean() - crop[~sprayed].mean())
    effects = model.effect(new)
    print(f"The true effect is 1.5, and the plain difference is {naive:.2f}.\n{effect}")

    figure, axes = plt.subplots(1, 6, figsize=(10, 2.2), layout="constrained")
    for ax, row in zip(axes, new_blight.argsort()[:: len(new) // 6], strict=False):
        ax.imshow(new[row].permute(1, 2, 0))
        ax.set(title=f"{effects[row]:.1f}, truly {3 * new_blight[row]:.1f}", xticks=[], yticks=[])
    figure.savefig("image_confounding.png")
    return {"unadjusted": abs(naive - 1.5), "the model": abs(effect.estimate - 1.5)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="250 images and a short training")
    main(parser.parse_args().quick)
