import casadi as ca
import numpy as np
import pytest

import ocp
from ocp.runtime.arrays import call_rows
from ocp.runtime.broadcasting import broadcasting


def test_numpy_gives_what_casadi_does():
    p = ocp.Problem()
    t, x = p.time, p.state("x", initial=1)
    table = p.table(np.arange(30) / 10, np.sin(np.arange(30)), "smooth")
    terms = [table * x, ca.if_else(x < 1, ca.sqrt(x), x**1.5), ca.atan2(x, t), ca.fmod(t, 0.7), ca.fmin(x, t), 2]
    function = ca.Function("terms", [t, x], [ca.vertcat(*terms)])
    times, states = np.linspace(-0.5, 3.5, 23)[:, None], np.linspace(0.1, 2, 7)
    (found,) = broadcasting(function, call_rows)([times], [states])
    expected = function.map(23 * 7)(*(ca.DM(a.ravel()).T for a in np.broadcast_arrays(times, states))).full()
    assert np.reshape([np.broadcast_to(term, (23, 7)) for term in found], (6, -1)) == pytest.approx(expected, abs=1e-14)
