import re
import shutil
import subprocess

import numpy as np
import pytest

import ocp
from ocp.analysis import conditions
from tests import examples


@pytest.mark.parametrize(("name", "control", "span"), [("schaefer", "E", (1, 18)), ("lotka-fishing", "u", (4, 10))])
def test_derived_conditions_hold_along_the_solution(name, control, span):
    p = ocp.catalogue.load(name)
    s, derived = ocp.solve(p), conditions(p)
    t = np.linspace(0.1, s.end - 0.1, 37)
    for state, costate in s.costates.items():
        slope = (costate(t + 1e-4) - costate(t - 1e-4)) / 2e-4
        assert derived.evaluate(derived.adjoint[state], s, t) == pytest.approx(slope, abs=1e-5 * np.abs(slope).max())
    t = np.linspace(*span, 25)
    assert derived.evaluate(derived.singular[control], s, t) == pytest.approx(
        s.controls[control](t), abs=1e-4 * s.controls[control](t).max()
    )
    assert (derived.evaluate(derived.legendre_clebsch[control], s, t) > 0).all()
    assert np.abs(derived.evaluate(derived.switching[control], s, t)).max() < 1e-6 * abs(
        derived.evaluate(derived.switching[control], s, 0.0)
    )


@pytest.mark.parametrize(
    ("problem", "control"),
    [(examples.epidemic, "u"), (lambda: examples.consumption(0), "c"), (lambda: ocp.catalogue.load("ramsey"), "c")],
)
def test_the_characterisation_of_a_regular_control(problem, control):
    s, derived = ocp.solve(problem()), conditions(problem())
    t = np.linspace(0, 0.9, 10)
    assert derived.evaluate(derived.optimal[control], s, t) == pytest.approx(s.controls[control](t), rel=1e-5)


def test_a_singular_arc_of_second_order():
    assert "of order 2" in str(conditions(ocp.catalogue.load("fuller")))


@pytest.mark.parametrize("name", [name for group in ocp.catalogue.groups().values() for name in group])
def test_every_problem_has_its_conditions(name):
    derived = conditions(ocp.catalogue.load(name).without_noise())
    latex = derived.latex()
    assert "Adjoint equations" in str(derived)
    assert latex.count("{") - latex.count(r"\{") == latex.count("}") - latex.count(r"\}")


def test_odd_names_stay_text_in_latex():
    p, _, u = examples.integrator(final=1)
    p.minimize(p.parameter(r"50% \input{x}", 1) * u**2 * p.table([0, 1], [1, 2]))
    latex = conditions(p).latex()
    assert r"\input" not in latex
    assert r"50\%" in latex
    assert "table" in latex


@pytest.fixture(scope="module")
def foreign_latex():
    p = ocp.Problem("Pêche")
    x, u = p.state("β_1", initial=1), p.control("pêche <ψ> ǻ Øł ą €£…“–” m² x₀ ° × 魚 й x\u0304", lower=0, upper=1)
    delta, *others = (p.parameter(name, 0.1) for name in ("δ", "δx", "Αο", "µ", "é", "lambda_ç"))
    p.horizon(1)
    p.dynamics({"β_1": -u * sum(other**2 for other in others)})
    p.maximize(x * u - u**2, discount=delta)
    return conditions(p).latex()


def test_latex_is_ascii(foreign_latex):
    assert foreign_latex.isascii()
    for part in (r"\delta x", r"\lambda_{\beta", r"p\^{e}che \textless{}\ensuremath{\psi}", "[U+9B5A]", r"\={x}"):
        assert part in foreign_latex


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(foreign_latex, tmp_path):
    (tmp_path / "a.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{amsmath}}\begin{{document}}{foreign_latex}\end{{document}}"
    )
    run = subprocess.run(
        ["pdflatex", "-draftmode", "-halt-on-error", "a.tex"], cwd=tmp_path, capture_output=True, input=b""
    )
    assert run.returncode == 0, run.stdout.decode(errors="replace")
    assert not re.search(b"Missing character|invalid in math", (tmp_path / "a.log").read_bytes())


def test_multipliers_avoid_the_names_of_parameters():
    names = {symbol.name for symbol in conditions(ocp.catalogue.load("albert-yield")).hamiltonian.free_symbols}
    assert {"mu1", "eta_1"} <= names and "mu_1" not in names


def test_a_stationary_point_that_may_be_the_worst_is_not_called_optimal():
    p = ocp.Problem()
    x, u, a = p.state("x", initial=1), p.control("u", lower=0, upper=1), p.parameter("a", 1)
    p.horizon(1)
    p.dynamics(x=-u)
    p.maximize(a * u * u - 0.8 * u)
    convex, concave = ocp.analysis.conditions(p), ocp.analysis.conditions(p, parameters={"a": -1})
    assert "u" not in convex.optimal and "convex" in str(convex)
    assert "u" in concave.optimal and "where" not in str(concave)
    p.maximize(x * u * u - 0.8 * u)
    assert "where 2*x < 0" in str(ocp.analysis.conditions(p))
