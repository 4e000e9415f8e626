"""Choosing the form that each kink takes, from the equations' values at scattered points."""

from __future__ import annotations

from typing import Literal, NamedTuple

import casadi as ca
import numpy as np

from ocp.model.restating.kinks import Kink, without_kinks
from ocp.runtime.arrays import Array, call_rows, column

# split: it occurs only in inequalities, which then hold on both its branches.
# slack: a larger ramp is never better, so an unknown y ≥ 0, y ≥ g stands for it.
# wall:  the solver chooses a side for each stretch of time, on which the equations are smooth.
# step:  a wall at which the equations jump.
# typed: it is left as it is.
Form = Literal["split", "slack", "wall", "step", "typed"]

_MOST_SPLIT, _MOST_WALLS = 4, 40
_NEWTON_STEPS, _LEVEL = 8, 1e-9  # onto a wall; and a difference there, relative to those elsewhere, that is none
_NARROWEST = 1e-3  # of a guard's range, as the size of its threshold


class Roles(NamedTuple):
    """For each expression, what its growing would do."""

    harmful: Array  # +1 if that never helps, −1 if it never harms, 0 if it may do either; NaN to disregard it
    inequality: Array


class Scatter(NamedTuple):
    symbols: ca.SX  # all that the expressions depend on
    values: Array  # [point, symbol]
    unknowns: ca.SX
    choices: ca.SX  # what a guard must depend on for a slack to be worth while

    def of(self, expression: ca.SX, extra: ca.SX | None = None, at: Array | None = None) -> Array:
        """[point, entry]"""
        inputs, arguments = (
            [self.symbols, *([] if at is None else [extra])],
            [self.values, *([] if at is None else [at])],
        )
        return call_rows(ca.Function("scattered", inputs, [ca.densify(expression)]), len(self.values), *arguments)[0]


def choose_forms(
    expressions: ca.SX, kinks: list[Kink], roles: Roles, scatter: Scatter, walls: bool
) -> tuple[Form, ...]:
    """The form of each kink. `walls` says whether "wall" and "step" are allowed."""
    ramps, guards = ca.SX.sym("ramps", len(kinks)), list[ca.SX]()

    def by_symbol(i: int, guard: ca.SX) -> tuple[ca.SX, ca.SX]:
        guards.append(guard)
        return ramps[i], guard > 0

    (opened,) = without_kinks([expressions], kinks, by_symbol)
    typed = scatter.of(column(kink.guard for kink in kinks))
    excess = np.abs(typed) * np.random.default_rng(0).choice([0.0, 0.1, 1.0], typed.shape)
    rows = ca.vertcat(opened, *guards)
    slopes = scatter.of(ca.jacobian(rows, ramps), ramps, np.maximum(typed, 0) + excess).reshape(
        len(typed), len(kinks), -1
    )
    rises, falls = (np.asarray((sign * slopes > 0).any(axis=0)) for sign in (1, -1))  # [kink, row]

    forms: list[Form] = ["typed"] * len(kinks)
    for i in reversed(range(len(kinks))):  # an inner kink depends on the forms of those around it
        harmful = np.append(roles.harmful, [form == "slack" for form in forms])
        one_way = not kinks[i].jumps and not ((rises[i] & (harmful <= 0)) | (falls[i] & (harmful >= 0))).any()
        only_limits = not (rises[i] | falls[i])[~np.append(roles.inequality, np.zeros(len(kinks), dtype=bool))].any()
        if one_way and only_limits and forms.count("split") < _MOST_SPLIT:
            forms[i] = "split"
        elif one_way and ca.depends_on(kinks[i].guard, scatter.choices):
            forms[i] = "slack"
        elif kinks[i].jumps and (typed[:, i] == 0).any() and not ((typed[:, i] > 0).any() and (typed[:, i] < 0).any()):
            continue  # a step on a bound, such as a fixed cost of any effort, leaves one side no room
        elif (
            walls
            and forms.count("wall") + forms.count("step") < _MOST_WALLS
            and _has_both_branches(expressions, kinks, i, scatter)
        ):
            forms[i] = "step" if kinks[i].jumps and _jumps(expressions, kinks, i, scatter) else "wall"
    return tuple(forms)


def _has_both_branches(expressions: ca.SX, kinks: list[Kink], i: int, scatter: Scatter) -> bool:
    """Whether a blend of them is defined wherever the expressions are, as it is not in if_else(x > 0, log(x), 0)."""

    def rounded(j: int, guard: ca.SX) -> tuple[ca.SX, ca.SX] | None:
        return (guard * (guard > 0), ca.SX(0.5)) if j == i else None

    blend = without_kinks([expressions], kinks, rounded)[0]
    return bool((np.isfinite(scatter.of(blend)) | ~np.isfinite(scatter.of(expressions))).all())


def _jumps(expressions: ca.SX, kinks: list[Kink], i: int, scatter: Scatter) -> bool:
    """Whether the two branches differ on the wall. Those of if_else(x < 1, x, 1) do not."""
    guard, side = kinks[i].guard, ca.SX.sym("side")
    (sided,) = without_kinks([expressions], kinks, lambda j, own: (side * own, side) if j == i else None)
    gradient = ca.gradient(guard, scatter.symbols) * ca.DM(
        ca.which_depends(scatter.unknowns, scatter.symbols, 1, False)
    )

    def difference(at: Scatter) -> Array:
        return np.abs(np.subtract(*(at.of(sided, side, np.array([value])) for value in (0.0, 1.0))))

    moved, sizes = scatter, np.abs(scatter.values).max(axis=0)
    for _ in range(_NEWTON_STEPS):
        value, slope = np.split(moved.of(ca.vertcat(guard, gradient)), [1], axis=1)
        step = value * slope * sizes**2 / ((slope * sizes) ** 2).sum(axis=1, keepdims=True)
        moved = moved._replace(values=moved.values - step)
    on_wall = np.abs(moved.of(guard)[:, 0]) < _LEVEL * np.nanmax(np.abs(scatter.of(guard))) / 100
    return not on_wall.any() or bool(
        (difference(moved)[on_wall] > _LEVEL * np.nanmax(difference(scatter), axis=0, initial=0.0)).any()
    )


def guard_sizes(kinks: list[Kink], scatter: Scatter) -> tuple[Array, Array]:
    """For each guard, how far it ranges; and the size of its threshold, if that is less."""
    guards = column(kink.guard for kink in kinks)
    values, constant = (
        np.abs(scatter.of(part)) for part in (guards, guards - ca.jtimes(guards, scatter.unknowns, scatter.unknowns))
    )
    reach = np.quantile(np.where(np.isfinite(values), values, 0.0), 0.8, axis=0)
    reach = np.where(reach > 0, reach, 1.0)
    threshold = np.median(np.nan_to_num(constant), axis=0)
    return reach, np.where(threshold > 1e-9 * reach, np.clip(threshold, _NARROWEST * reach, reach), reach)
