"""Where the equations stop being smooth in a state, control or variable: poles, edges of a domain, and kinks."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import casadi as ca
import numpy as np

from ocp.model.compiled import Flow, Jump, Model, Point, cached, point_function, steps_by_law, wall_count
from ocp.model.nonsmooth import nonsmooth_parts, singular_parts
from ocp.runtime.arrays import Array, column

# At an edge the equations are defined on the positive side only, as a logarithm or a root is.
Kind = Literal["pole", "edge", "kink"]

_LONGEST_TEXT = 60  # characters: a longer expression is no help in a message


@dataclass(frozen=True, eq=False)
class Hazard:
    """The equations are not smooth where an expression takes one of some levels."""

    kind: Kind
    law: Flow | Jump | None  # None for the terminal term and the end constraints
    function: ca.Function  # `Point` → the expression, its gradient in x, u and v, and the objective's term
    levels: Array | None  # None stands for all integers
    unknowns: Array  # the positions in x, u and v together of those that it depends on
    timed: bool  # it depends on time too

    def text(self, model: Model, variables: Array) -> str:
        """The expression in the user's names, or nothing if it is too long to read."""
        names = (("t",), model.states, model.controls, [model.variables[i] for i in variables], model.parameters)
        text = str(self.function(*(column(map(ca.SX.sym, group)) for group in names))[0])
        return "" if len(text) > _LONGEST_TEXT or "@" in text else text


@cached
def hazards(model: Model) -> list[Hazard]:
    found = []
    for law, point, worth, results in _equations(model):
        unknowns = ca.vertcat(point.x, point.u, point.v)
        inlined = ca.Function("inlined", [*point], [results], {"allow_free": True})
        kinks: list[tuple[Kind, ca.SX, Array | None]] = [
            ("kink", argument, levels) for argument, levels in nonsmooth_parts(inlined, model.tables)
        ]
        singular = {(kind, argument.element_hash()): argument for kind, argument in singular_parts(inlined)}
        for kind, argument, levels in [(kind, a, np.zeros(1)) for (kind, _), a in singular.items()] + kinks:
            used = np.flatnonzero(ca.which_depends(argument, unknowns, 1, False))
            if isinstance(law, Flow):
                used = used[~np.isin(used - point.x.numel(), np.arange(point.u.numel())[::-1][: wall_count(law)])]
            if not len(used) or (levels is not None and not len(levels)) or not _within(argument, point):
                continue
            outputs = {"value": argument, "gradient": ca.densify(ca.gradient(argument, unknowns))}
            outputs["worth"] = ca.densify(worth) if _within(worth, point) else ca.SX(0)
            function = point_function("hazard", point, outputs)
            found.append(Hazard(kind, law, function, levels, used, ca.depends_on(argument, point.t)))
    return found


def _within(expression: ca.SX, point: Point) -> bool:
    """Whether it needs no more than a point: a term at the ends may also refer to the start, or to an integral."""
    return not ca.Function("within", [*point], [expression], {"allow_free": True}).has_free()


def _equations(model: Model) -> Iterator[tuple[Flow | Jump | None, Point, ca.SX, ca.SX]]:
    """Each law and the ends: its symbols, its term of the objective, and all its expressions."""
    u = ca.SX.sym("u", len(model.controls))
    for law in steps_by_law(model):
        if isinstance(law, Flow):
            equations = law.apply(point := law.symbols())
            yield law, point, equations.running, ca.vertcat(*equations)
        else:
            t, x, v, p = law.function.sx_in()
            after, payoff = law.function(t, x, v, p)
            yield law, Point(t=t, x=x, u=u, v=v, p=p), payoff, ca.vertcat(after, payoff)
    first, last, integrals, v, p = model.ends.sx_in()
    terminal, constraints = model.ends(first, last, integrals, v, p)
    yield None, Point(t=ca.SX.sym("t"), x=last, u=u, v=v, p=p), terminal, ca.vertcat(terminal, constraints)
