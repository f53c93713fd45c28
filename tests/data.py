"""The reference data sets, found through TORCHCFD_DATA."""

import os
from pathlib import Path

import pandas as pd
import pytest


def data_path(name):
    folder = os.environ.get("TORCHCFD_DATA")
    if not folder:
        pytest.skip(f"set TORCHCFD_DATA to the folder that holds {name}")
    return Path(folder) / name


def read(name):
    return pd.read_csv(data_path(name))
