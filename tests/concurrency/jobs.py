"""Work for threads and worker processes. As a script, it compares one kind of pool with a plain loop."""

import multiprocessing
import os
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch

import torchcfd
from torchcfd.models import CounterfactualRegression


def table(rows, seed):
    random = np.random.default_rng(seed)
    x = random.normal(size=(rows, 3))
    z = x[:, 0] + 2 * random.logistic(size=rows) > 0
    return {"x": x, "z": z, "y": x[:, 0] + (x[:, 1] > 0) + z + random.normal(size=rows)}


def model_of(seed, encoder=None):
    data = table(120, seed)
    model = CounterfactualRegression(encoder, steps=8, folds=2, process=False, seed=seed)
    return model.fit(data["x"], data["z"], data["y"])


def estimate():
    return torchcfd.estimate(table(150, 0), "z", "y", "x").interval


def with_learners():
    return torchcfd.estimate(table(1000, 1), "z", "y", "x").interval


def subsampling():
    return torchcfd.balance(table(200, 2), "z", "x").effect("y", draws=20, seed=0).interval


def tuning():
    data = table(120, 3)
    return torchcfd.tune(data["x"], data["z"] * 1, data["y"], kernels=["gaussian"], steps=4, seed=0).history


def model():
    return model_of(4).effect(table(5, 0)["x"])


JOBS = [estimate, with_learners, subsampling, tuning, model]


def run(job):
    warnings.simplefilter("ignore", torchcfd.BalanceWarning)
    return list(map(float, job()))


class Results(torch.utils.data.Dataset):
    def __len__(self):
        return len(JOBS)

    def __getitem__(self, place):
        return run(JOBS[place])


def in_threads():
    with ThreadPoolExecutor(3) as pool:
        return list(pool.map(run, JOBS))


def in_pool(method):
    with multiprocessing.get_context(method).Pool(1) as pool:
        results = pool.map_async(run, JOBS).get(200)
        before = len(os.listdir("/dev/fd"))
        models = pool.map_async(model_of, [4, 5, 6]).get(200)
        assert len(os.listdir("/dev/fd")) <= before, "the models hold files open"
    np.testing.assert_allclose(models[0].effect(table(5, 0)["x"]), results[-1], atol=1e-5)
    return results


def in_joblib():
    import joblib

    return joblib.Parallel(2)(joblib.delayed(run)(job) for job in JOBS)


def beside_an_accelerator():
    """After our own calls the user's backward pass works in a child, and after the user's, our calls do."""
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(differentiate).get(60) == 6
    differentiate()
    return in_pool("fork")


def differentiate():
    x = torch.tensor(3.0, requires_grad=True)
    x.square().backward()
    return float(x.grad)


POOLS = {
    "threads": in_threads,
    "fork": lambda: in_pool("fork"),
    "spawn": lambda: in_pool("spawn"),
    "joblib": in_joblib,
    "loader": lambda: list(torch.utils.data.DataLoader(Results(), None, num_workers=1, timeout=200)),
    "accelerator": beside_an_accelerator,
}


def main(name):
    if name == "accelerator":
        from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

        _setup_privateuseone_for_python_backend("gpu")  # it stands for a GPU that is never used
    torch.set_num_threads(2)
    if name != "threads":  # the threads should race to do the lazy imports too
        run(estimate)
        run(with_learners)
    for results, job in zip(POOLS[name](), JOBS, strict=True):
        np.testing.assert_allclose(results, run(job), atol=1e-5, err_msg=job.__name__)
