import pytest

from tests.cases.applied import table
from torchcfd import balance

ODD = r"<b>a_b | 5% & $x$ \y"


@pytest.fixture(scope="module")
def results():
    data = (
        table()
        .rename(columns={"age": ODD, "y": f"{ODD} y"})
        .assign(site=lambda d: d.site + ODD, dose=lambda d: d.s)
    )
    fit = balance(data, "z", ODD, method="ipw")
    effect = fit.effect(f"{ODD} y", "influence", by="site")
    curve = balance(data[:60], "dose", ODD, continuous=True).dose_response(f"{ODD} y", at=2)
    return effect, fit.balance_table(), curve, fit.effect(f"{ODD} y", None).sensitivity(benchmarks=ODD)


def test_a_notebook_shows_the_users_text_as_text(results):
    for page in (each._repr_html_() for each in results):
        assert "&lt;b&gt;a_b" in page and "<b>" not in page and "<table>" in page


def test_latex(results):
    for each in results:
        text = each.to_frame(escape="latex").to_latex(index=False)
        assert r"\textless{}b\textgreater{}a\_b \textbar{} 5\% \& \$x\$ \textbackslash{}y" in text
        assert text.count("_") == text.count(r"\_") and ODD in str(
            each.to_frame().to_numpy().tolist()
        ).replace("\\\\", "\\")


def test_markdown_keeps_its_columns(results):
    for each in results:
        frame = each.to_frame(escape="markdown")
        lines = frame.to_markdown(index=False).splitlines()
        assert {line.replace(r"\|", "").count("|") for line in lines} == {frame.shape[1] + 1}
        assert r"&lt;b>a\_b \| 5% &amp; \$x\$ \\y" in "".join(lines)
