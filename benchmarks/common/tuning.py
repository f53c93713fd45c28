"""What the benchmarks of tuning share."""

import argparse
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np


def example(name):
    """Load a script from examples/, so that what is measured is what is shown."""
    return SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "examples" / f"{name}.py")))


def command_line(description, methods):
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--methods", nargs="*", choices=list(methods), default=list(methods))
    return parser


def rmse_and_error(errors):
    """Format a root mean squared error with its standard error, by the delta method."""
    squares = np.square(np.asarray(errors, dtype=float))
    rmse = np.sqrt(squares.mean())
    return f"{rmse:.3f} ± {squares.std(ddof=1) / np.sqrt(len(squares)) / (2 * rmse):.3f}"
