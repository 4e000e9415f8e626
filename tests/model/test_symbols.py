"""Python's and NumPy's functions on a problem's symbols."""

import gc
import json
import pickle
import subprocess
import sys

import casadi as ca
import numpy as np
import pytest
from scipy import special

import ocp

pytestmark = pytest.mark.filterwarnings("error")

ONE = "exp expm1 exp2 log log2 log10 log1p sqrt sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arctanh"
SIGNED = "abs fabs sign floor ceil negative positive square reciprocal cbrt deg2rad radians sum mean"
TWO = "minimum maximum fmin fmax fmod mod hypot arctan2 copysign add subtract multiply divide heaviside"
FORMULAS = [
    *(f"np.{name}(x / 2)" for name in ONE.split()),
    *(f"np.{name}(x - 1)" for name in SIGNED.split()),
    *(f"np.{name}({both})" for name in TWO.split() for both in ("x - 1, y", "-0.3, y", "x - 1, np.float64(0.4)")),
    "abs(x - 1) + np.arccosh(1 + x) + special.erf(x) + special.expit(y)",
    "np.power(x, 0.6) + np.power(2, x) + np.power(x, y) + np.float_power(x, 2)",
    "np.float64(2) * x + np.float64(2) / y - np.float64(2) ** x + np.int64(3) * x + (np.float64(1) <= x)",
    "np.clip(x, 0.5, 1) + np.clip(x, None, y) + np.clip(1.0, y, None) + np.clip(x, a_min=0.3, a_max=2)",
    "np.where(x > 1, x, 2 * y) + np.where(np.float64(1) > 0, x, y)",
    "np.where(np.logical_and(x > 1, y < 1), 1, 2) + np.where(np.logical_or(x > 1, np.logical_not(y < 1)), 4, 8)",
    "np.sum([x, y, 1]) + np.prod([x, y]) + np.mean([x, y]) + np.dot([1, 2], [x, y]) + np.sum(np.exp([x, y]))",
    "np.sum(np.exp(v)) + np.prod(v) + np.mean(v) + np.min(v) + 2 * np.max(v) + np.dot(np.array([1, 2]), v)",
    "np.sum(np.dot(np.array([[1, 2], [3, 5]]), v)) + np.sum(np.maximum(v, np.array([1, 0.5])))",
    "np.polyval([2, -1, 3], x) + np.polyval(np.array([2.0, 1]), y)",
    "np.interp(x, [0.5, 1, 2], [3, 1, 2])",
]


def test_formulas_mean_what_they_do_for_numbers():
    p = ocp.Problem()
    x, y = p.state("x"), p.parameter("y", 1)
    for formula in FORMULAS:
        expression = eval(formula, {"np": np, "special": special, "x": x, "y": y, "v": ca.vertcat(x, y)})
        assert type(expression) is ca.SX, formula
        for a, b in ((0.3, 0.9), (1.6, 0.25)):
            expected = eval(formula, {"np": np, "special": special, "x": a, "y": b, "v": np.array([a, b])})
            assert float(ca.Function("f", [x, y], [expression])(a, b)) == pytest.approx(expected, rel=1e-13), formula


def test_interp_of_time_is_a_table():
    p = ocp.Problem()
    p.state("x", initial=0)
    u = p.control("u")
    p.horizon(3)
    p.dynamics(x=u)
    p.maximize(np.interp(p.time, [0, 1, 2], [0, 1, 0]) * u - np.square(u) / 2)
    assert ocp.solve(p).objective == pytest.approx(1 / 3, rel=1e-10)
    with pytest.raises(ocp.ModelError, match=r"p\.table"):
        np.interp(p.time, [0, 1], [0, 1], period=2)


@pytest.mark.parametrize(
    "formula", ["max(x, 0)", "min(1, 2 * x)", "1 if t > 0 else 0", "0 <= x <= 1", "np.max([x, 0])"]
)
def test_a_truth_value_gets_the_hint(formula):
    p = ocp.Problem()
    p.state("x")
    for problem in (p, pickle.loads(pickle.dumps(p))):
        with pytest.raises(ocp.ModelError, match=r"casadi\.if_else, casadi\.fmin and casadi\.fmax") as caught:
            eval(formula, {"np": np, "x": problem["x"], "t": problem.time})
        assert isinstance(caught.value, RuntimeError)


OTHERS = """
import json, sys, warnings
import casadi as ca, numpy as np, ocp
from scipy import special

def outcome(formula):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = repr(eval(formula))
        except Exception as error:
            result = repr(error)
    return [result, [str(warning.message) for warning in caught]]

x, y = ca.SX.sym("x"), ca.SX.sym("y")
v, formulas = ca.vertcat(x, y), json.load(sys.stdin)
before = [outcome(formula) for formula in formulas]
p = ocp.Problem()
np.exp(p.state("x"))
print(json.dumps([before, [outcome(formula) for formula in formulas]]))
"""


def test_other_casadi_values_behave_as_before():
    formulas = [*FORMULAS, "max(x, 0)", "bool(ca.SX(1))", "np.exp(ca.DM(1))", "np.shape(v)", "np.vstack([x, y])"]
    run = subprocess.run([sys.executable, "-c", OTHERS], input=json.dumps(formulas), capture_output=True, text=True)
    before, after = json.loads(run.stdout)
    assert before == after and "truth value" in before[len(FORMULAS)][0]


def test_symbols_keep_their_problem_when_a_copy_comes_and_goes():
    p = ocp.Problem()
    x = p.state("x", size=3)
    copy = p.without_noise()
    p.dynamics(x=np.interp(p.time, [0, 1], [0, 2]) * x)
    del copy
    gc.collect()
    assert str(x[np.array([False, True, True])]) == str(x[1:])
