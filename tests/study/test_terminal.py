"""What someone at a terminal sees of a long solve, and that they can stop it."""

import os
import select
import signal
import struct
import subprocess
import sys

import pytest

fcntl, pty, termios = map(pytest.importorskip, ("fcntl", "pty", "termios"))

SCRIPT = """
import signal, numpy, torchcfd
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it as ignored
x = numpy.random.default_rng(0).normal(size=(12_000, 3))
torchcfd.balance({"z": x[:50, 0] > 0, "x": x[:50, 1]}, "z", "x").balance_table()
print("short work done", flush=True)
try:
    torchcfd.balance({"z": x[:, 0] > x[:, 1], "x": x}, "z", "x", ridge=0, tol=1e-15, max_iter=10**6)
except KeyboardInterrupt:
    raise SystemExit(130)
"""


def test_a_long_solve_shows_a_bar_and_stops_at_ctrl_c():
    screen, terminal = pty.openpty()
    fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", 24, 100, 0, 0))  # a bar needs a width
    process = subprocess.Popen([sys.executable, "-c", SCRIPT], stdout=terminal, stderr=terminal)
    os.close(terminal)
    try:
        shown = b""
        while b"Balancing" not in shown:
            assert select.select([screen], [], [], 120)[0], shown
            shown += os.read(screen, 4096)
        process.send_signal(signal.SIGINT)
        assert process.wait(120) == 130
    finally:
        process.kill()
        os.close(screen)
    assert shown.startswith(b"short work done")
