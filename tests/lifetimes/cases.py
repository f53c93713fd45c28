"""Exponential lifetimes, whose curves have a closed form."""

import numpy as np

import torchcfd


def patients(rows=300, seed=0, loss=0.0):
    """The sick are treated more often, and with a `loss` above zero they also drop out sooner."""
    random = np.random.default_rng(seed)
    sick = random.random(rows) < 0.5
    treated = (random.random(rows) < np.where(sick, 0.7, 0.3)).astype(int)
    death = random.exponential(1 / rate(sick, treated))
    dropout = random.exponential(4 * np.exp(-loss * sick))
    return {
        "sick": sick,
        "age": random.normal(size=rows),
        "treated": treated,
        "years": np.minimum(death, dropout),
        "died": death < dropout,
    }


def rate(sick, treated):
    return np.where(sick, 1.2, 0.2) * 0.5**treated


def true_survival(times, treated, share_sick=0.5):
    return sum(
        share * np.exp(-rate(sick, treated) * times) for sick, share in ((1, share_sick), (0, 1 - share_sick))
    )


def true_restricted_mean(horizon, treated, share_sick=0.5):
    times = (np.arange(10_000) + 0.5) * horizon / 10_000
    return horizon * true_survival(times, treated, share_sick).mean()


def with_causes(data, seed=0):
    """A third of the deaths get a second cause."""
    return data | {
        "died": data["died"] * np.random.default_rng(seed + 1).choice([1, 1, 2], len(data["died"]))
    }


def curves(data, covariates=(), **options):
    return torchcfd.survival(data, "treated", "years", "died", list(covariates), **options)
