"""The report for a bug report. KeOps is left out here, and tried by the slow test."""

import subprocess
import sys

import pytest

from torchcfd import doctor
from torchcfd.operators.backends import keops, tiled
from torchcfd.solvers import matrix_free


@pytest.fixture
def report(monkeypatch, capsys):
    monkeypatch.setattr(keops, "missing", lambda _: "Install g++.")

    def run():
        status = doctor.main()
        lines = capsys.readouterr().out.splitlines()
        return status, {line[:22].strip(): line[22:] for line in reversed(lines) if line.startswith("  ")}

    return run


def test_what_is_missing_is_no_failure(report):
    status, actual = report()
    assert status == 0 and actual["back end keops"] == "unavailable  Install g++."
    assert all(
        actual[name].startswith("ok") for name in ("back end torch", "solver active_set", "solver low_rank")
    )


def test_wrong_values_and_errors_are_told_with_a_remedy(report, monkeypatch):
    gradient = tiled.gradient
    monkeypatch.setattr(tiled, "gradient", lambda *arguments: [1.01 * each for each in gradient(*arguments)])
    monkeypatch.setattr(matrix_free, "solve", lambda *_: 1 / 0)
    status, actual = report()
    assert status == 1 and actual["back end torch"].startswith("FAILED       off by 1e-02. Check")
    assert "ZeroDivisionError" in actual["solver matrix_free"] and "solver=" in actual["solver matrix_free"]


@pytest.mark.slow
def test_as_a_command():
    done = subprocess.run([sys.executable, "-m", "torchcfd.doctor"], capture_output=True, text=True)
    assert done.returncode == 0 and not done.stderr, done.stdout + done.stderr
    assert "back end keops      ok" in done.stdout
