"""The examples, and what a notebook shows, in a real kernel."""

import html
import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import ocp

EXAMPLES = sorted((Path(__file__).parent.parent / "examples").glob("*.ipynb"))


def outputs_of(notebook, folder):
    NotebookClient(notebook, resources={"metadata": {"path": folder}}).execute()
    return [(cell.source, cell.outputs) for cell in notebook.cells if cell.cell_type == "code"]


def pictures(outputs):
    return sum("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_the_examples_run(path, tmp_path):
    notebook = nbformat.read(path, 4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    for source, outputs in outputs_of(notebook, tmp_path):
        assert outputs
        assert pictures(outputs) == source.count(".plot()")
        assert [output.text for output in outputs if output.get("name") == "stderr"] == []


def test_a_figure_is_drawn_once_and_progress_is_wiped(tmp_path):
    cells = {
        "import ocp; p = ocp.catalogue.load('hager-lq'); s = ocp.solve(p)": 0,
        "s.plot()": 1,
        "s.plot();": 1,
        "import matplotlib.pyplot as plt; plt.figure(); plt.close()": 0,
        "s.plot() ": 1,
        "figure = s.plot(); plt.show()": 1,
        "figure": 1,
        "display(s.plot()); s.plot('a.png')": 2,
        "ocp.report(p, 'a.html')": 0,
        "_ = ocp.scan(ocp.catalogue.load('schaefer'), {'r': [1, 2]}, progress=True)": 0,
    }
    found = outputs_of(nbformat.v4.new_notebook(cells=[*map(nbformat.v4.new_code_cell, cells)]), tmp_path)
    assert {source: pictures(outputs) for source, outputs in found} == cells
    assert [output.data["text/plain"] for output in found[-1][1]] == [""]


def test_terms_keep_the_order_in_which_they_were_typed():
    p = ocp.Problem()
    z, a, beta = p.parameters(z=1, a=2, beta=0.9)
    x, u = p.state("x", initial=1), p.control("u", upper=3)
    p.horizon(5)
    p.transitions(x=z * x * (1 - x / a) - (u - a) / (z * a) + (x + u) ** 3)
    p.maximize(u * z - a * u**2, terminal=x, discount_factor=beta)
    p.subject_to(u * x <= z)
    for line in (
        "max sum over 0 <= t < 5 of beta^t*(u*z - a*u^2) + beta^5*x(5)",
        "x(t + 1) = z*x*(1 - x/a) - (u - a)/(z*a) + (x + u)",
        "u*x <= z",
    ):
        assert line in str(p)
    assert r"z \, x \, \left(1 - \frac{x}{a}\right) - \frac{u - a}{z \, a}" in p._repr_latex_()


@pytest.mark.parametrize("name", [name for group in ocp.catalogue.groups().values() for name in group])
def test_every_problem_shows_briefly(name):
    latex = ocp.catalogue.load(name)._repr_latex_()
    assert len(latex) < 12_000
    assert latex.count(r"\left") == latex.count(r"\right")
    assert latex.count("{") == latex.count("}")


def test_results_show_tables_with_a_verdict_and_text_stays_text():
    p = ocp.Problem("<script>$x$</script>")
    x, u = p.state("<b>", initial=1, unit="$"), p.control("u")
    p.horizon(1)
    p.dynamics({x: u - x})
    p.minimize(x**2 + u**2)
    check = ocp.cross_check(p)
    s = check.collocation
    for result, verdict in (
        (s, "checks pass"),
        (check, "Verdict: agree"),
        (ocp.verify(p, s, scale=0.5), "checks FAIL"),
        (ocp.simulate(p, s), "No constraint is broken"),
        (ocp.analysis.equilibria(p), "stable node"),
    ):
        page = result._repr_html_()
        assert (verdict in page, "<table" in page, "<script" in page, "<b>" in page) == (True, True, False, False)
        assert set(str(result).split()) <= set(
            html.unescape(re.sub(r"<[^>]*>", " ", re.sub(r"</?span>", "", page))).split()
        )
    assert "<script" not in p._repr_latex_()
