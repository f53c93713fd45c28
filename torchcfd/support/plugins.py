"""Folders in which each file adds an option, so that a new option needs no change elsewhere."""

import functools
import importlib
import pkgutil


@functools.cache
def import_folder(package: str) -> None:
    """Import every module of a package, so that the classes in them register themselves."""
    for module in pkgutil.iter_modules(importlib.import_module(package).__path__):
        importlib.import_module(f"{package}.{module.name}")
