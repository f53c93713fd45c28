"""How long CounterfactualRegression takes to fit, and how much of that time goes to balancing."""

import time

from benchmarks.common.records import print_table
from benchmarks.individual.designs import DATA
from torchcfd.models import CounterfactualRegression


def speed(options):
    """Time a fit on all cores. The layer's share is the time that is saved by removing its calls."""
    split = DATA["ihdp"](0)
    seconds = {}

    class Bare(CounterfactualRegression):
        def _objective(self, shape):
            objective = super()._objective(shape)
            objective._balance = lambda embedding, *_: (None, embedding.new_zeros(len(embedding)))
            return objective

    steps = 700 if options.runs > 2 else 20
    for name, model in (
        ("a whole fit", CounterfactualRegression(steps=steps)),
        ("the networks", CounterfactualRegression(steps=steps, process=False)),
        ("those without the layer", Bare(steps=steps, process=False)),
    ):
        times = []
        for _ in range(2):
            start = time.perf_counter()
            model.fit(split.x, split.z, split.y)
            times.append(time.perf_counter() - start)
        seconds[name] = min(times)
    share = 1 - seconds["those without the layer"] / seconds["the networks"]
    print_table(
        [{name: f"{each:.1f} s" for name, each in seconds.items()} | {"the layer's share": f"{share:.0%}"}]
    )
