import contextlib
import io
import sys
import threading

import pytest
import torch

from torchcfd.support import settings


def test_threads_may_leave_in_any_order():
    before = sys.stdout
    inside = threading.Event()
    may_leave = threading.Event()

    def late():
        with settings.diverted(kept), settings.full_precision:
            inside.set()
            may_leave.wait()
            print(torch.get_float32_matmul_precision())

    kept = io.StringIO()
    other = threading.Thread(target=late)
    torch.set_float32_matmul_precision("high")
    try:
        with settings.diverted(io.StringIO()), settings.full_precision:
            other.start()
            inside.wait()
        may_leave.set()
        other.join()
        assert (kept.getvalue(), torch.get_float32_matmul_precision()) == ("highest\n", "high")
    finally:
        torch.set_float32_matmul_precision("highest")
    assert sys.stdout is before


@pytest.mark.skipif(not settings._SWITCHES, reason="needs the switches of torch 2.9")
@pytest.mark.parametrize(
    "lower",
    [
        lambda: torch.set_float32_matmul_precision("medium"),
        lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", True),
        lambda: setattr(torch.backends.cuda.matmul, "fp32_precision", "tf32"),
        lambda: setattr(torch.backends, "fp32_precision", "tf32"),
    ],
)
def test_every_way_to_lower_the_precision_is_undone_and_restored(lower):
    def reset():
        torch.set_float32_matmul_precision("highest")
        for each in (torch.backends, *settings._SWITCHES):
            each.fp32_precision = "none"

    def state():
        results = [each.fp32_precision for each in settings._SWITCHES]
        with contextlib.suppress(RuntimeError):
            results.append(torch.get_float32_matmul_precision())
        return results

    reset()
    try:
        lower()
        before = state()
        with pytest.raises(KeyError), settings.full_precision:
            assert state() == ["ieee", "ieee", "highest"]
            raise KeyError
        assert state() == before and "tf32" in before
    finally:
        reset()
