import functools
import multiprocessing
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torchcfd
from tests.concurrency.jobs import model_of, table
from tests.reference import sample
from torchcfd.support.concurrency import Lock


@pytest.fixture(autouse=True)
def frequent_switches():
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(before)


def assert_the_same_in_threads(function, arguments, repeats):
    alone = [function(each) for each in arguments]
    with ThreadPoolExecutor(len(arguments)) as pool:
        together = list(pool.map(lambda each: [function(each) for _ in range(repeats)], arguments))
    for expected, results in zip(alone, together, strict=True):
        torch.testing.assert_close(torch.stack(results), expected.expand(repeats, *expected.shape))


@pytest.mark.slow
def test_keops(device):
    samples = [sample(n, 3)[0].to(device) for n in (50, 60)]
    grams = [torchcfd.gram("energy", x, backend="keops") for x in samples]
    pairs = list(zip(grams, samples, strict=True))
    assert_the_same_in_threads(lambda pair: pair[0] @ pair[1][:, 0], pairs, 1500)


def test_the_solvers(solver):
    solve = functools.partial(torchcfd.cfd_weights, solver=solver)
    assert_the_same_in_threads(
        lambda rows: solve(*rows), [sample(30), sample(40)], 40 if solver == "qpth" else 5
    )


@pytest.mark.parametrize("has_dropout", [False, True])
def test_seeded_fits_agree_and_leave_the_global_stream_alone(has_dropout):
    encoder = torch.nn.Sequential(torch.nn.Linear(3, 8), torch.nn.Dropout()) if has_dropout else None
    x = torch.tensor(table(5, 0)["x"])
    before = torch.get_rng_state()
    assert_the_same_in_threads(lambda seed: model_of(seed, encoder).effect(x), [0, 1], 1)
    assert torch.equal(before, torch.get_rng_state())


def test_a_seeded_fit_beside_a_thread_that_draws():
    x = torch.tensor(table(5, 0)["x"])
    alone = model_of(0).effect(x)
    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(model_of, 0)
        while not job.done():
            torch.rand(10_000)
    assert torch.equal(job.result().effect(x), alone)


def test_sampled_kernels():
    def frequencies(seed):
        return torchcfd.kernels.Matern(2.0, num_frequencies=64, seed=seed).radii

    assert_the_same_in_threads(frequencies, [0, 5], 50)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_child_finds_free_a_lock_that_another_thread_held():
    lock = Lock()
    holder = threading.Thread(target=lock.__enter__)
    holder.start()
    holder.join()
    child = multiprocessing.get_context("fork").Process(target=lock.__enter__, daemon=True)
    child.start()
    child.join(30)
    assert child.exitcode == 0
