"""Estimate conditional average treatment effects (CATE) from a table that has a categorical column.

    python examples/counterfactual_regression.py [--quick]

The model is scored by √PEHE, the root mean squared error of its CATE estimates, on new rows.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from torchcfd.models import CounterfactualRegression


def simulate(rows, seed):
    """Older and sicker patients get the drug more often, and it helps the young most."""
    random = np.random.default_rng(seed)
    x = pd.DataFrame(random.standard_normal((rows, 10)), columns=[f"test {j}" for j in range(10)])
    x["age"] = random.uniform(20, 90, rows)
    x["ward"] = random.choice(["north", "south", "west"], rows)
    treated = random.random(rows) < 1 / (1 + np.exp((55 - x.age) / 20 - x["test 0"]))
    effect = -1 - 3 / (1 + np.exp((x.age - 50) / 8)) + (x.ward == "west")
    days = 10 + x.age / 10 + np.exp(x["test 0"] / 2) + treated * effect + random.standard_normal(rows)
    return x, np.where(treated, "drug", "placebo"), days, effect


def main(quick=False):
    x, arm, days, _ = simulate(400 if quick else 1500, 0)
    new, _, _, truth = simulate(1000, 1)
    model = CounterfactualRegression(steps=200 if quick else None, seed=0)
    model.fit(x, arm, days, reference="placebo")
    print(model.average_effect(), f"\nThe truth is {truth.mean():.2f}.")

    effects = model.effect(new)
    errors = {"a constant effect": truth.std(), "the model": np.sqrt(np.mean((effects - truth) ** 2))}
    for name, error in errors.items():
        print(f"√PEHE of {name}: {error:.2f}")
    figure, (training, by_age) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    model.plot(training)
    by_age.plot(new.age, truth, ".", color="grey", markersize=2, label="True")
    by_age.plot(new.age, effects, ".", markersize=3, label="Predicted")
    by_age.set(xlabel="Age", ylabel="Effect on days in hospital")
    by_age.legend()
    figure.savefig("counterfactual_regression.png")
    return errors


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="fewer rows and a short training")
    main(parser.parse_args().quick)
