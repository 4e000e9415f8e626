"""The long-run distribution of one state under noise, from the stationary Fokker-Planck equation.

Its density is exp(∫ 2f/σ²)/σ², for the drift f and the diffusion σ under the policy.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ocp.bellman.setting import natural_bounds
from ocp.errors import ModelError, SolveError
from ocp.model.compiled import Equations, Model, Observed, Point
from ocp.model.corners import is_autonomous
from ocp.model.noise import shaken_at
from ocp.model.problem import Problem
from ocp.model.scenario import Scenario
from ocp.model.typical import typical
from ocp.policies.simulate import Policy, prepared
from ocp.runtime import arguments
from ocp.runtime.arrays import Array, call_rows
from ocp.runtime.calls import public
from ocp.simulation.automaton import Automaton
from ocp.simulation.controllers import Controller
from ocp.simulation.steering import Steering
from ocp.solution.curve import ByName, Curve, through_points
from ocp.solution.display import Shown
from ocp.solution.summary import columns, figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_REACH, _CELLS = 60.0, 6000  # of the first nodes, in logarithms on either side of the state's size
_ROUNDS, _MOST_NODES = 45, 400_000  # limits on the halving of cells
_ACCURACY = 1e-13  # a cell's share of the error
_NEGLIGIBLE = 45.0  # a fall of the density's logarithm


@dataclass(frozen=True, eq=False, repr=False)
class LongRun(Shown):
    """If the stock `dies_out`, all of it is at zero, and there is no `density`."""

    title: str
    state: str
    dies_out: bool
    mean: float
    deviation: float  # the standard deviation
    running: float  # the mean of the running term
    controls: Mapping[str, float]  # their means
    outputs: Mapping[str, float]
    units: Mapping[str, str]
    density: Curve | None
    _shares: Array  # below each of the density's breaks

    def quantile(self, share: float) -> float:
        """The level below which the state is for this share of the time."""
        if not 0 <= (share := arguments.number(share, "A quantile's share")) <= 1:
            raise ModelError(f"A quantile's share lies between 0 and 1, such as 0.05, but is {share:g}.")
        return float(np.interp(share, self._shares, self.density.breaks)) if self.density else 0.0

    def below(self, level: float) -> float:
        """The share of the time that the state is at or below a level."""
        level = arguments.number(level, "The level")
        return float(np.interp(level, self.density.breaks, self._shares)) if self.density else float(level >= 0)

    def __repr__(self) -> str:
        if self.dies_out:
            return f"{self.title}: under this policy, {self.state} dies out in the long run."
        spread = (f"{share:.0%} below {figure(self.quantile(share), 6)}" for share in (0.05, 0.5, 0.95))
        means = {self.state: self.mean, **self.controls, **self.outputs}
        rows = [(f"mean {name}", figure(value, 8), self.units[name]) for name, value in means.items()]
        rows += [
            ("mean running term", figure(self.running, 8), ""),
            (f"deviation of {self.state}", figure(self.deviation, 6), self.units[self.state]),
        ]
        return "\n".join([f"{self.title}: the long run", *columns(rows), f"  {self.state}: {'; '.join(spread)}"])

    def plot(self, path: str | PathLike[str] | None = None) -> Figure:
        """Draw the density. Returns the figure, and writes it if given a path."""
        from ocp.plotting.fans import plot_density

        return plot_density(self, path)


class _Table(NamedTuple):
    """At the nodes, and the middles of the cells between them."""

    places: Array
    x: Array
    growth: Array  # 2f/σ², per unit of place
    spread: Array  # the logarithm of 1/σ², likewise
    values: Array  # [point, the running term and then the controls and outputs]


@public
def long_run(
    problem: Problem,
    policy: Policy = None,
    parameters: Mapping[str, float] | None = None,
    *,
    time_limit: float | None = None,
) -> LongRun:
    """Where one state spends its time in the long run, under noise and a policy that does not depend on time.

    The policy is any that `ocp.simulate` takes. A solution counts with the controls at which it ends.
    """
    scenario, controller, variables, times, start = prepared(problem, policy, parameters)
    model, step, steering = scenario.model, scenario.model.steps[-1], Steering(controller)
    _require_stationary(scenario, controller)
    size = float(max(typical(scenario).state_sizes[0], abs(start[0])))
    stock = natural_bounds(scenario, np.array([size]), start > 0)[0, 0] >= 0
    t = float(times[-1])

    def table(places: Array) -> _Table:
        x = size * (np.exp(places) if stock else np.sinh(places))
        point = Point(t, x, steering(t, x[None]).T, variables[step.variables], scenario.p)
        equations, observed = (
            Equations(*step.flow.along(len(x), point)),
            Observed(*call_rows(step.flow.observe, len(x), *point)),
        )
        assert step.flow.noise is not None
        variance, stretch = call_rows(step.flow.noise, len(x), *point)[0][:, 0] ** 2, x if stock else np.hypot(x, size)
        values = np.hstack([equations.running, *observed])
        return _Table(places, x, 2 * equations.rates[:, 0] * stretch / variance, np.log(stretch / variance), values)

    probes = size * np.geomspace(1e-2, 1e2, 41)[None] * np.where(np.arange(41) % 2 | stock, 1, -1)
    if any(
        not np.allclose(steering(t - share * np.ptp(times), probes), steering(t, probes), 1e-6)
        for share in (3e-3, 0.0171, 0.0618)
    ):
        raise ModelError(
            "The policy still changes with time, so there is no one long-run distribution. ocp.simulate gives "
            "quantiles over time."
        )
    found, logs = _refined(table, _defined(table, float(np.log(start[0] / size) if stock and start[0] > 0 else 0.0)))
    dies = stock and bool(start[0] == 0 or shaken_at(scenario, np.zeros(1), np.array([size]))[0] or _holds_on(found, 0))
    if not dies and (_holds_on(found, -1) or (not stock and _holds_on(found, 0))):
        raise SolveError(
            f"Under this policy, {model.states[0]} wanders off without limit: it has no long-run distribution.",
            "unbounded",
        )
    return _distribution(found, logs, dies, model)


def _require_stationary(scenario: Scenario, controller: Controller) -> None:
    model = scenario.model
    for holds, lack in (
        (model.correlation is not None, "needs noise (p.noise). Without any, analysis.equilibria gives the long run."),
        (len(model.states) == 1, "is for one state. ocp.simulate gives quantiles for any number."),
        (
            is_autonomous(model.steps[-1].flow),
            "needs equations that do not depend on time. ocp.simulate gives quantiles over time.",
        ),
        (
            not (isinstance(controller, Automaton) and controller.band),
            "needs a rule without hysteresis. ocp.simulate runs one with it.",
        ),
    ):
        if not holds:
            raise ModelError(f"analysis.long_run {lack}")


def _defined(table: Callable[[Array], _Table], start: float) -> Array:
    """The first nodes: as far around the start as there is noise, and the equations have values."""
    places = start + np.linspace(-_REACH, _REACH, 2 * _CELLS + 1)
    found = table(places)
    bad = np.flatnonzero(~np.isfinite(found.growth + found.spread))
    low, high = bad[bad <= _CELLS].max(initial=-1) + 1, bad[bad >= _CELLS].min(initial=len(places))
    if high - low < 20:
        raise ModelError("analysis.long_run needs noise that does not vanish at the state's initial value.")
    return places[low:high:2]


def _logarithms(found: _Table) -> Array:
    """The log-density per unit of place, at most zero. The integral starts near the peak, to keep its digits."""
    g, widths = found.growth, np.diff(found.places[::2])
    halves = (
        np.column_stack([5 * g[:-1:2] + 8 * g[1::2] - g[2::2], 5 * g[2::2] + 8 * g[1::2] - g[:-1:2]])
        * widths[:, None]
        / 24
    )
    steps, k = halves.ravel(), int(np.abs(found.places).argmin())
    for _ in range(2):
        logs = np.concatenate([-np.cumsum(steps[:k][::-1])[::-1], [0.0], np.cumsum(steps[k:])]) + found.spread
        k = int(logs.argmax())
    return logs - logs.max()


def _refined(table: Callable[[Array], _Table], nodes: Array) -> tuple[_Table, Array]:
    """Cells are halved where the density is steep, or a policy jumps or bends."""
    for _ in range(_ROUNDS):
        found = table(np.interp(np.arange(2 * len(nodes) - 1) / 2, np.arange(len(nodes)), nodes))
        logs, widths = _logarithms(found), np.diff(nodes)
        heights = np.maximum(np.maximum(logs[:-1:2], logs[2::2]), logs[1::2])
        curves = np.column_stack(
            [found.growth, np.nan_to_num(found.values / (np.abs(found.values[logs > -10]).max(axis=0) + 1e-300))]
        )
        bends = np.abs(curves[:-1:2] - 2 * curves[1::2] + curves[2::2]).sum(axis=1) * widths
        errors = (np.abs(logs[2::2] - logs[:-1:2]) ** 4 * widths + bends * np.minimum(bends + widths, 1)) * np.exp(
            heights / 2
        )
        # A bend that its neighbours do not share is a jump.
        lone = (bends > 1e3 * _ACCURACY) & (
            bends / widths > 8 * np.minimum(*(np.roll(bends / widths, k) for k in (-2, 2)))
        )
        rough = ((errors > 1e3 * _ACCURACY) | lone) & (heights > -_NEGLIGIBLE) & (widths > 1e-12)
        if not rough.any() or len(nodes) > _MOST_NODES:
            break
        nodes = np.union1d(nodes, found.places[1::2][rough])
    return found, logs


def _holds_on(found: _Table, end: int) -> bool:
    """Whether the density fails to fall away towards a far end, so that the state is lost there sooner or later."""
    inner = 2 if end == 0 else -3
    slope = found.growth[end] + (found.spread[inner] - found.spread[end]) / (found.places[inner] - found.places[end])
    return bool(abs(found.places[end]) > _REACH / 4 and (slope if end == 0 else -slope) < 1e-9)


def _integral(found: _Table, logs: Array, values: Array) -> float:
    """Of the density times some values. Past a far end it goes on as a power of the state, and may be infinite."""
    terms, widths = np.where(logs > -700, np.exp(logs) * values, 0.0), np.diff(found.places[::2])
    total = float((terms[:-1:2] + 4 * terms[1::2] + terms[2::2]) @ widths / 6)
    for end, inner in ((0, 2), (-1, -3)):
        if abs(found.places[end]) > _REACH / 4 and terms[end]:
            fall = np.log(abs(terms[inner] / terms[end])) / widths[end]
            total += terms[end] / fall if fall > 1e-6 else terms[end] * np.inf
    return total


def _distribution(found: _Table, logs: Array, dies: bool, model: Model) -> LongRun:
    density, total = np.exp(logs), _integral(found, logs, np.ones(len(logs)))
    cells = (density[:-1:2] + 4 * density[1::2] + density[2::2]) * np.diff(found.places[::2]) / 6

    def mean_of(values: Array) -> float:
        return math.nan if dies else _integral(found, logs, values) / total

    mean, (running, *means) = mean_of(found.x), map(mean_of, found.values.T)
    variance = mean_of((found.x - mean) ** 2) if math.isfinite(mean) else math.inf
    first, last = np.flatnonzero(logs[::2] > -_NEGLIGIBLE)[[0, -1]]
    fall = (logs[2] - logs[0]) / (found.places[2] - found.places[0])
    shares = (np.append(0, np.cumsum(cells)) + (density[0] / fall if fall > 0 else 0.0)) / total
    x, heights = (own[::2][first : last + 1] for own in (found.x, density / total / np.gradient(found.x, found.places)))
    return LongRun(
        title=model.title,
        state=model.states[0],
        dies_out=dies,
        mean=0.0 if dies else mean,
        deviation=0.0 if dies else math.sqrt(variance),
        running=running,
        controls=ByName("control", zip(model.controls, means)),
        outputs=ByName("output", zip(model.outputs, means[len(model.controls) :])),
        units=ByName("name", model.units),
        density=None if dies else through_points(x, heights, model.states[0]),
        _shares=shares[first : last + 1],
    )
