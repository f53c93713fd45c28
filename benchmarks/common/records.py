"""Results kept on disk as they come, so that a long benchmark can be stopped and resumed."""

import json
import math
import os
from pathlib import Path

import numpy as np
import pandas as pd

RESULTS = Path(os.environ.get("TORCHCFD_RESULTS") or Path(__file__).parents[1] / "results")


class Records:
    """A file of JSON lines, each holding a key and what was measured for it."""

    def __init__(self, path):
        self.path = Path(path)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        text = self.path.read_text() if self.path.exists() else ""
        whole, newline, cut_short = text.rpartition("\n")
        if cut_short:
            self.path.write_text(whole + newline)
        self.known = {tuple(key): value for key, value in map(json.loads, whole.splitlines())}

    def get(self, key, measure):
        """Return the record of `key`, calling `measure(*key)` if there is none yet."""
        if key not in self.known:
            self._keep(key, measure(*key))
        return self.known[key]

    def _keep(self, key, value):
        self.known[key] = value
        with self.path.open("a") as file:
            file.write(json.dumps([key, value]) + "\n")

    def runs(self, cell, count, measure):
        """Return runs 0 to count - 1 of a cell of a simulation, as a table."""
        return pd.DataFrame([self.get((*cell, run), measure) for run in range(count)])

    def batched_runs(self, cell, count, measure, batch):
        """Like `runs`, but `measure(*cell, runs)` returns the records of up to `batch` runs at once."""
        missing = [run for run in range(count) if (*cell, run) not in self.known]
        for first in range(0, len(missing), batch):
            runs = missing[first : first + batch]
            for run, value in zip(runs, measure(*cell, runs), strict=True):
                self._keep((*cell, run), value)
        return self.runs(cell, count, measure)


def reference_data(name):
    """Read a table from the folder TORCHCFD_DATA, or return None if it is not there."""
    path = Path(os.environ.get("TORCHCFD_DATA", ".")) / name
    return pd.read_csv(path) if path.exists() else None


def required_data(name):
    table = reference_data(name)
    if table is None:
        raise SystemExit(f"Set TORCHCFD_DATA to the folder that holds {name}.")
    return table


def mean_and_error(values, digits=1):
    """Format a mean with its Monte Carlo standard error."""
    values = np.asarray(values, dtype=float)
    return f"{values.mean():.{digits}f} ± {values.std(ddof=1) / math.sqrt(len(values)):.{digits}f}"


def rmse_and_error(errors, digits=3):
    """Format a root mean squared error with its standard error, by the delta method."""
    squares = np.square(np.asarray(errors, dtype=float))
    rmse = np.sqrt(squares.mean())
    return f"{rmse:.{digits}f} ± {squares.std(ddof=1) / np.sqrt(len(squares)) / (2 * rmse):.{digits}f}"


def print_table(rows):
    """Print dictionaries with the same keys as a Markdown table."""
    print("| " + " | ".join(rows[0]) + " |")
    print("|" + "---|" * len(rows[0]))
    for row in rows:
        print("| " + " | ".join(str(value) for value in row.values()) + " |")
    print()
