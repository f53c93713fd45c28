"""Results that hold every kind of learner. To store this version's: python -m tests.release.learned"""

import pickle
from unittest import mock

import numpy as np
import torch

import torchcfd
from tests.cases import rules
from tests.release.results import FOLDER
from torchcfd.outcomes.learners import cross_fitting, network


def table(rows, seed):
    data = rules.table(rows, seed)
    random = np.random.default_rng(seed)
    visits = random.poisson(np.exp(data["score"] / 2 + 0.3 * data["z"]))
    codes = random.random((rows, 70)) < 0.05
    return {
        "x": data["x"].astype("f4"),
        "codes": codes,
        "shop": np.arange(rows) % 20,
        "z": data["z"],
        "y": visits,
    }


def computed_from(effect):
    return effect.individual(table(20, 1)).interval


def predicted_by(model):
    return np.asarray(model.predict(table(20, 1)["x"]))


if __name__ == "__main__":
    torch.set_num_threads(1)
    data = table(1000, 0)
    with (
        mock.patch.object(network, "_LEAST_ROWS", 0),
        mock.patch.object(cross_fitting, "_is_useful", lambda errors: np.ones(errors.shape[1], bool)),
    ):
        effect = torchcfd.estimate(data, "z", "y", ["x", "codes", "shop"], categorical="shop")
    model = torchcfd.models.CounterfactualRegression(steps=3, folds=2, seed=0)
    state = model.fit(data["x"], data["z"], rules.table(1000)["y"]).state_dict()
    stream = pickle.dumps(
        {
            "effect": effect,
            "printed": repr(effect),
            "later": computed_from(effect),
            "predicted": predicted_by(model),
        },
        protocol=4,
    )
    kinds = [
        b"trees",
        b"rules fit",
        b"network fit",
        b"narrowed fit",
        b"pilot",
        b"wide columns",
        b"sparse feature",
    ]
    assert all(kind in stream for kind in kinds) and "learners" in state["_extra_state"]["process"]
    with open(FOLDER / f"{torchcfd.__version__}-learned.pickle", "xb") as file:
        file.write(stream)
    torch.save(state, FOLDER / f"{torchcfd.__version__}-learned-state.pt")
