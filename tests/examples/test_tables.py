"""The examples on tables, in their quick forms."""

import re
import runpy
from pathlib import Path

import pytest
from matplotlib.image import imread
from pytest import approx

from tests.data import data_path

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run(capsys):
    def printed(name, *arguments):
        runpy.run_path(str(EXAMPLES / name))["main"](list(map(str, arguments)))
        return capsys.readouterr().out

    return printed


def figures(text, start):
    (line,) = re.findall(rf"^ *{re.escape(start)}(.*)", text, re.MULTILINE)
    return [float(number.replace(",", "")) for number in re.findall(r"-?\d[\d,.]*", line)]


def test_pension(run, tmp_path):
    text = run("pension_401k.py", "--quick", "--plot", tmp_path / "balance.png")
    before, after = figures(text, "inc ")[:2]
    assert abs(after) < 0.05 and before > 0.4 and "effective sample size" in text
    estimate, _, lower, upper = figures(text, "net_tfa  1 vs 0")[:4]
    assert lower < estimate < upper
    assert imread(tmp_path / "balance.png").std() > 0


@pytest.mark.slow
def test_pension_on_the_sample_of_the_paper(run):
    text = run("pension_401k.py", data_path("pension401k.csv"), "--compare")
    estimate, _, lower, upper = figures(text, "net_tfa  1 vs 0")[:4]
    # The paper's four estimates by double machine learning run from 11,792 to 12,802.
    assert 11_000 < estimate < 13_000 and "Doubts: none" in text and "mattered: inc" in text
    assert 0 < lower < estimate < upper and figures(text, "CFD, energy") == [approx(11_915.61, rel=1e-3)]
    assert figures(text, "IPW, Horvitz-Thompson") == [444]


@pytest.mark.parametrize("content", [None, "net_tfa;p401\n1;0\n"])
def test_pension_explains_an_unusable_file(run, tmp_path, content):
    if content:
        (tmp_path / "own.csv").write_text(content)
    with pytest.raises(SystemExit, match="own.csv as a comma-separated"):
        run("pension_401k.py", tmp_path / "own.csv")


@pytest.mark.filterwarnings("ignore::torchcfd.BalanceWarning")
@pytest.mark.slow
def test_job_training(run):
    text = run("job_training.py", "--quick")
    experiment = figures(text, "the experiment")[0]
    unweighted = figures(text, "no weights")[0]
    assert experiment == 1794 and unweighted < -5000
    for method in ("CFD, energy", "CFD, student", "IPW, Hajek", "CBPS", "entropy balancing"):
        estimate, lower, upper = figures(text, method)[:3]
        assert lower < estimate < upper and abs(estimate - experiment) < abs(unweighted - experiment) / 3


@pytest.mark.filterwarnings("ignore::torchcfd.BalanceWarning")
def test_dose_response(run, tmp_path):
    text = run("dose_response.py", "--plot", tmp_path / "curve.png")
    # Regressions on these births give about 13 grams less for each cigarette.
    (estimate,) = re.findall(r"^grams +20 +(\S+)", text, re.MULTILINE)
    assert -450 < float(estimate) < -100 and imread(tmp_path / "curve.png").std() > 0
