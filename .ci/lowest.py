"""Print the lowest versions that pyproject.toml allows at run time, other than torch's, for pip."""

import sys
from pathlib import Path

import tomllib

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
for requirement in [*project["dependencies"], *project["optional-dependencies"]["plot"]]:
    name, bound, version = requirement.partition(";")[0].partition(">=")
    if not bound:
        sys.exit(f"{requirement} has no lower bound.")
    if name != "torch":
        print(f"{name}=={version}")
