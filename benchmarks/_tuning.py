"""What the benchmarks of tuning share."""

import argparse
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from _records import reference_data


def example(name):
    """Load a script from examples/, so that what is measured is what is shown."""
    return SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[1] / "examples" / f"{name}.py")))


def required_data(name):
    table = reference_data(name)
    if table is None:
        sys.exit(f"Set TORCHCFD_DATA to the folder that holds {name}.")
    return table


def command_line(description, methods):
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--methods", nargs="*", choices=list(methods), default=list(methods))
    return parser


def rmse_and_error(errors):
    """Format a root mean squared error with its standard error, by the delta method."""
    squares = np.square(np.asarray(errors, dtype=float))
    rmse = np.sqrt(squares.mean())
    return f"{rmse:.3f} ± {squares.std(ddof=1) / np.sqrt(len(squares)) / (2 * rmse):.3f}"
