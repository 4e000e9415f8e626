import signal
import subprocess
import sys

import casadi as ca
import pytest

import ocp
from tests.examples import integrator


def test_an_infeasible_path_constraint_is_named_with_its_time_and_size():
    p, x, u = integrator(lower=-1, upper=1)
    p.subject_to(x >= 2 * p.time)
    p.minimize(u**2)
    with pytest.raises(ocp.SolveError, match=r"infeasible.*<= x violated by (1|0\.99\d*) at t = 1\b") as caught:
        ocp.solve(p)
    assert "NOT A SOLUTION" in str(caught.value.last_iterate)


def test_a_start_that_breaks_a_path_constraint():
    p = ocp.catalogue.load("schaefer", x0=200_000)
    p.subject_to(p["x"] >= 300_000)
    with pytest.raises(ocp.SolveError, match=r"x >= 300000 violated by 1e\+05 at t = 0\b"):
        ocp.solve(p)


def test_a_linear_objective_without_bounds():
    p, x, _ = integrator()
    p.maximize(x)
    with pytest.raises(ocp.SolveError, match=r"unbounded.*runs away"):
        ocp.solve(p)


def test_too_few_iterations_is_unconverged():
    with pytest.raises(ocp.SolveError, match="did not converge") as caught:
        ocp.solve(ocp.catalogue.load("goddard"), ipopt={"max_iter": 2})
    assert caught.value.reason == "unconverged"


def test_undefined_equations_are_located():
    p, x, u = integrator(initial=1, lower=-0.1, upper=0.1)
    p.minimize(ca.sqrt(-1 - x**2) + u**2)
    with pytest.raises(ocp.SolveError, match="running term is not finite at t ="):
        ocp.solve(p)


def test_it_is_quiet_and_ignores_a_stray_option_file(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("max_iter 1\nprint_level 5\n")
    assert ocp.solve(ocp.catalogue.load("mine")).objective == pytest.approx(10 / 3)
    assert capfd.readouterr() == ("", "")


def test_too_large_a_request_is_refused():
    with pytest.raises(ocp.ModelError, match="limit is 1,000,000"):
        ocp.solve(ocp.catalogue.load("mine"), mesh=10**8)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_inside_ipopt_stops_the_solve():
    # A tolerance that cannot be met keeps IPOPT iterating; its log shows that it has begun.
    script = """
import signal, ocp
signal.signal(signal.SIGINT, signal.default_int_handler)
options = {"print_level": 5, "tol": 1e-300, "acceptable_iter": 0, "max_iter": 10**6, "tiny_step_tol": 0.0}
try:
    ocp.solve(ocp.catalogue.load("two-strain-tb"), ipopt=options)
except KeyboardInterrupt:
    raise SystemExit(42)
"""
    with subprocess.Popen(
        [sys.executable, "-u", "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        for line in process.stdout:
            if line.split()[:1] == ["3"]:
                break
        process.send_signal(signal.SIGINT)
        process.communicate()
    assert process.returncode == 42
