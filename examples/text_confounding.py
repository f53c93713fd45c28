"""Adjust for a confounder that appears only in text, by balancing sentence embeddings.

    pip install ".[examples,text]"
    python examples/text_confounding.py [--quick]

Generated support tickets are escalated more often when the fault is grave, and grave faults take longer to
resolve. Only the wording tells how grave a fault is. Escalation saves two hours, but seems to cost time.
The first run downloads sentence-transformers/all-MiniLM-L6-v2.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import torch
from sentence_transformers import SentenceTransformer

import torchcfd
from torchcfd.models import CounterfactualRegression

EFFECT = -2.0
OPENINGS = ["Hello.", "Hi team,", "Good morning.", "Dear support,", "Me again.", "Hope you are well."]
PRODUCTS = ["billing portal", "mobile app", "calendar", "search page", "dashboard", "mail client", "shop"]
FAULTS = [  # from slight to grave
    [
        "There is a typo in the footer of the {}.",
        "Could the {} have a dark theme one day?",
        "An icon in the {} looks slightly blurry.",
        "I would prefer a larger font in the {}.",
    ],
    [
        "The {} is slow in the afternoons.",
        "Sometimes the {} makes me sign in twice.",
        "Exports from the {} time out now and then.",
        "The {} freezes for a few seconds when I scroll.",
    ],
    [
        "The {} is down for the whole company.",
        "All our records have vanished from the {}.",
        "The {} crashes at once and nobody can work.",
        "Someone has broken into the {} and stolen data.",
    ],
]
ASIDES = [
    "We moved to the Lisbon office last month.",
    "I am on holiday from Friday.",
    "My colleague in accounting asked me to write.",
    "We use laptops with two monitors.",
    "Our contract was renewed in March.",
    "I enjoyed your webinar, by the way.",
    "You can reach me by phone after lunch.",
    "We are a small bakery with three branches.",
]


def write_tickets(rows, random):
    gravity = random.integers(len(FAULTS), size=rows)
    tickets = []
    for level in gravity:
        fault = random.choice(FAULTS[level]).format(random.choice(PRODUCTS))
        sentences = random.permutation([fault, *random.choice(ASIDES, 2, replace=False)])
        tickets.append(" ".join([random.choice(OPENINGS), *sentences]))
    return tickets, torch.tensor(gravity)


def main(quick=False):
    rows, repeats = (300, 1) if quick else (1000, 5)
    random = np.random.default_rng(0)
    tickets, gravity = write_tickets(rows, random)
    print("A ticket:", tickets[0])
    model = SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2")
    embeddings = torch.from_numpy(model.encode(tickets))
    lengths = torch.tensor([[float(len(ticket))] for ticket in tickets])

    estimates = {"unweighted": [], "length of the text": [], "embeddings": [], "embeddings, a model": []}
    for seed in range(repeats):  # the same tickets, with new escalations and outcomes
        z = (torch.tensor(random.random(rows)) < (1.2 * (gravity - 1)).sigmoid()).long()
        hours = 6 + 4 * gravity + EFFECT * z + torch.tensor(random.standard_normal(rows))
        weightings = [
            torch.ones(rows),
            torchcfd.cfd_weights(lengths, z),
            torchcfd.cfd_weights(embeddings, z),
        ]
        for values, weights in zip(estimates.values(), weightings, strict=False):
            values.append(float((weights * hours)[z == 1].mean() - (weights * hours)[z == 0].mean()))
        network = CounterfactualRegression(steps=300 if quick else None, seed=seed).fit(embeddings, z, hours)
        estimates["embeddings, a model"].append(network.average_effect().estimate)

    rmse = {name: float(np.sqrt(np.mean(np.subtract(each, EFFECT) ** 2))) for name, each in estimates.items()}
    print(f"The true effect is {EFFECT} hours.\n{'balanced on':<20}{'estimate':>9}{'RMSE':>7}")
    for name, values in estimates.items():
        print(f"{name:<20}{np.mean(values):>9.2f}{rmse[name]:>7.2f}")
    figure, axes = plt.subplots(figsize=(7, 3), layout="constrained")
    axes.plot(list(estimates.values()), list(estimates), "o", color="tab:blue", alpha=0.6)
    axes.axvline(EFFECT, color="grey")
    axes.set(xlabel="estimated effect of escalation, in hours")
    figure.savefig("text_confounding.png")
    return rmse


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="300 tickets and one draw of the outcome")
    main(parser.parse_args().quick)
