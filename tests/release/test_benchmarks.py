"""Every benchmark runs in a tiny form, on made-up tables. These need the `benchmarks` extra."""

import ast
import gzip
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

ROOT = Path(__file__).parents[2]
# A key is "package.section", or a package that runs all its sections when none is named.
TINY = {
    "alarms.tables": "--tables nsw",
    "alarms.trials": "--designs sites clusters --rows 100 --runs 2 --calls estimate balance",
    "benefit.estimands": "--designs ato-poor quantiles-counts slope-heap --runs 2 --rows 150",
    "benefit.pension": "--trees 2",
    "benefit.targeting": "--designs subgroup --runs 2 --rows 200",
    "coverage.applied": "--designs strata clusters --methods influence --runs 1",
    "coverage.combinations": "--designs dose-target dose-sensitivity stack complier-odds-ratio --runs 2",
    "coverage.hard-cases": "--designs years --runs 2",
    "coverage.influence": "--sizes 100 --strengths 2 --designs linear --runs 2",
    "coverage.sampling-weights": "--runs 2 --rows 150",
    "coverage.sensitivity": "--designs linear --rows 300 --runs 2",
    "doses": "--designs nie heap --runs 1 --rows 100",
    "individual": "--data acic --runs 2 --entrants default bart neither linear-mmd",
    "league.competition": "--settings 2",
    "league.large": "--designs shops --runs 2 --rows 400 --entrants estimate doubleml-lightgbm bcf",
    "league.scale": "--rows 300 600 --ranks-rows 600 --runs 1",
    "league.semi-synthetic": "--runs 2",
    "league.simulated": "--designs frolich santra_late --runs 2 --figure {folder}/league.png",
    "panels": "--designs sz-1 states --runs 2",
    "paper.pension": "--methods energy ipw ddml-tree --inference influence --on-participation",
    "paper.table1": "--methods energy ipw --sizes 100 --runs 2 --inference paper bootstrap --draws 20",
    "regimes.accuracy": "--designs drop-out clinics --runs 2 --units 200",
    "regimes.speed": "--units 200 --periods 2",
    "reweighting.accuracy": "--faults next long-tail --epochs 1 --seeds 2",
    "reweighting.speed": "--steps 2 --turns 1",
    "speed": "--quick --figure {folder}/scaling.png",
    "survival.accuracy": "--designs cui_cox opposed_causes --runs 2 --rows 300",
    "survival.speed": "--rows 100",
    "tuning.acic": "",
    "tuning.coverage": "--designs weak --runs 2",
    "tuning.ihdp": "--replications 2 --methods fixed tuned",
    "tuning.nonlinear": "--seeds 2 --methods fixed scales-held-out",
    "two_sample.level": "--runs 2",
    "two_sample.power": "--designs some-blurred --runs 2 --entrants auto trees hyppo-smooth-cf",
    "two_sample.speed": "--rows 40 --permutations 19 --large 100 --columns 3",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    random = np.random.default_rng(0)
    n = 60
    for stem, key, treatment in (("ihdp", "rep", "t"), ("acic2016", "instance", "z")):
        x = pd.DataFrame({"unit": range(n), "a": random.normal(size=n), "b": random.normal(size=n)})
        rows = pd.concat([x.assign(**{key: number}) for number in (1, 2)])
        rows = rows.assign(mu0=rows.a, mu1=rows.a + 1, test=rows.unit < 10, **{treatment: rows.unit % 2})
        rows["y"] = rows.a + rows[treatment] + random.normal(size=2 * n)
        x.to_csv(folder / f"{stem}_x.csv", index=False)
        rows.drop(columns=["a", "b"]).to_csv(folder / f"{stem}_outcomes.csv", index=False)
    rows = rows.assign(setting=rows.instance, effect=1.0)
    rows[["setting", "z", "y", "effect"]].to_csv(folder / "acic2016_competition.csv.gz", index=False)
    entry = {"method": "a guess", "setting": [1, 2], "estimate": [0.5, 1.2], "lower": 0.0, "upper": 2.0}
    pd.DataFrame(entry).to_csv(folder / "acic2016_entries.csv", index=False)
    names = ["age", "inc", "fsize", "educ", "db", "marr", "twoearn", "pira", "hown", "net_tfa"]
    pension = pd.DataFrame(random.normal(size=(1500, 10)), columns=names).assign(e401=np.arange(1500) % 2)
    pension["p401"] = pension.e401 * (random.random(1500) < 0.7)
    pension.to_csv(folder / "pension401k.csv", index=False)
    for part in ("train", "t10k"):
        images = random.integers(256, size=16 + 4000 * 784, dtype=np.uint8)
        labels = random.integers(10, size=8 + 4000, dtype=np.uint8)
        for kind, values in (("images-idx3", images), ("labels-idx1", labels)):
            (folder / f"{part}-{kind}-ubyte.gz").write_bytes(gzip.compress(values.tobytes(), 1))
    return folder


def commands(script):
    """The keys that a `__main__.py` needs in TINY. It is parsed, since importing it needs the extra."""
    package = script.parent.name
    source = script.read_text("utf-8")
    if "run_section(" not in source:
        return [package]
    assignments = (node for node in ast.parse(source).body if isinstance(node, ast.Assign))
    sections = next(node.value for node in assignments if ast.unparse(node.targets[0]) == "SECTIONS")
    return [f"{package}.{key.value}" for key in sections.keys]


def test_every_benchmark_has_a_tiny_form():
    scripts = [
        path for path in (ROOT / "benchmarks").rglob("*.py") if '"__main__"' in path.read_text("utf-8")
    ]
    assert set(scripts) == set((ROOT / "benchmarks").glob("*/__main__.py"))
    assert {name for script in scripts for name in commands(script)} == set(TINY)


@pytest.mark.slow
@pytest.mark.parametrize("name", TINY)
def test_the_tiny_form_prints_a_table(name, folder):
    if name == "benefit.targeting":
        pytest.importorskip("econml")
    package, *section = name.split(".")
    command = [
        sys.executable,
        "-m",
        f"benchmarks.{package}",
        *section,
        *TINY[name].format(folder=folder).split(),
    ]
    places = {"TORCHCFD_DATA": str(folder), "TORCHCFD_RESULTS": str(folder), "OMP_NUM_THREADS": "1"}
    places["FASHION_MNIST"] = str(folder)
    places["KEOPS_CACHE_FOLDER"] = str(folder)  # the peers call KeOps without our lock on its cache
    done = subprocess.run(command, cwd=ROOT, env=os.environ | places, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "|---|" in done.stdout and "| nan" not in done.stdout
