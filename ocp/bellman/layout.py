"""Where the nodes go. The grid is widened until its artificial edges no longer show in the range, and graded by where
the paths spend their time and where the value bends."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import PchipInterpolator, RegularGridInterpolator

from ocp.bellman.equation import Block, Equation
from ocp.bellman.jumps import jumping
from ocp.bellman.setting import Setting
from ocp.errors import SolveError
from ocp.runtime.arrays import Array

# By the number of states. Lengths are in `Setting.place`.
_PILOT_CELLS, _PILOT_GAP = {1: 32, 2: 12}, {1: 0.4, 2: 1.0}  # over the range; and the widest gap beyond it
_REACHES = {1: (2, 4, 8, 16, 32, 64, 128, 256), 2: (2, 4, 8, 16, 28)}  # beyond the range
_SPREAD, _WIDEST = {1: 0.2, 2: 0.35}, 2.5  # the growth from one gap to the next; and the widest of all
_FINEST, _ROUNDS, _AT_JUMPS, _MOVING_JUMPS = 1e-8, 9, 100.0, 3.0
_AT_CORNERS = {True: 1000.0, False: 4.0}  # for one state without time, and otherwise
_NARROWING = 30.0  # of the gap at a kink, in a round
_KINK, _CUT = 1e-2, 3e-6  # a change of the relative slope at one node; and that times the gap there
_FINITE, _FAR = 1e-3, 32  # a relative change by widening that is small; and a reach from which changes must fall
_EDGE_DOUBT = 3.0  # on what the last widening changed
_CROWDED = 30.0  # times the range's own share of the time, from which more does not count


@dataclass(frozen=True, eq=False)
class Layout:
    setting: Setting
    places: list[Array]  # for each state, its nodes at the first level
    floors: Array  # for each state, whether zero is a node too

    def axes(self, level: int = 0) -> list[Array]:
        """Each level halves the gaps, along a smooth curve."""
        axes = []
        for i, places in enumerate(self.places):
            finer = np.arange((len(places) - 1) * 2**level + 1) / 2**level
            x = self.setting.at(i, PchipInterpolator(np.arange(len(places)), places)(finer))
            axes.append(np.append(x[0] * np.arange(2**level * self.floors[i]) / 2**level, x))
        return axes


@dataclass(frozen=True, eq=False)
class Survey:
    layout: Layout
    equation: Equation
    blocks: list[Block]
    edge_error: float = 0.0  # how much the values in the range changed when the grid was last widened


def moved(block: Block, old: list[Array], new: list[Array]) -> Block:
    """The block at its first time, on other nodes."""
    points = np.stack(np.meshgrid(*(np.clip(x, own[0], own[-1]) for x, own in zip(new, old)), indexing="ij"), -1)
    values = RegularGridInterpolator(old, block.values[0])(points)
    controls = RegularGridInterpolator(old, block.controls[0], "nearest")(points)  # so that a jump stays one
    return block._replace(times=block.times[:1], values=values[None], controls=controls[None])


def last_stretch(setting: Setting, blocks: list[Block]) -> Block:
    """The block from which a solve starts."""
    return next(block for block in blocks if block.times[0] >= setting.cycle.start) if setting.cycle else blocks[-1]


def widened(setting: Setting) -> Survey:
    """On a monotone scheme, which finds the right basins whatever the start."""
    last, tried = None, list[tuple[float, Survey]]()
    for reach in _REACHES[len(setting.ranges)]:
        layout = _defined(setting, [_pilot_places(setting, i, reach) for i in range(len(setting.ranges))])
        if last is not None and all(map(np.array_equal, layout.places, last.layout.places)):
            return last
        equation = Equation(setting, layout.axes(), monotone=True)
        # From the last policy, so that nothing but the edges can change it.
        start = last and moved(last_stretch(setting, last.blocks), last.equation.axes, equation.axes)
        survey = Survey(layout, equation, equation.solve(start))
        if last is not None:
            changes = np.abs((ours := _asked_values(survey)) - _asked_values(last))
            relative = np.nan_to_num(changes / (np.abs(ours) + np.abs(ours).mean() + 1e-300), nan=np.inf).max()
            tried.append((relative, replace(last, edge_error=_EDGE_DOUBT * float(changes.max()))))
            least = min((change for change, _ in tried[:-1]), default=np.inf)
            if relative <= setting.tol / 30 or (relative > least and (least < _FINITE or reach > _FAR)):
                break
        last = survey
    relative, best = min(tried, key=lambda pair: pair[0])
    if not relative < _FINITE:
        raise SolveError(
            "The value depends on how far the grid reaches, however far that is, so it is probably not finite. The "
            "states may grow faster than the discounting shrinks their worth, or fall to where the objective has no "
            "value; or a control lacks a bound.",
            "unbounded",
        )
    return best


def _asked_values(survey: Survey) -> Array:
    axes, checked = survey.equation.axes, survey.layout.setting.checked
    inside = np.ix_(
        *(
            (x > low * (1 - 1e-9 * np.sign(low))) & (x < high * (1 + 1e-9 * np.sign(high)))
            for x, (low, high) in zip(axes, checked)
        )
    )
    blocks = [block for block in survey.blocks if block.times[0] <= survey.layout.setting.until]
    return np.concatenate([block.values[0][inside].ravel() for block in blocks])


def _pilot_places(setting: Setting, i: int, reach: float) -> Array:
    count = len(setting.ranges)
    (low, high), (lower, upper) = setting.place(i, setting.checked[i]), setting.place(i, setting.bounds[i])
    inside, gap = np.linspace(low, high, _PILOT_CELLS[count] + 1, retstep=True)
    beyond = np.cumsum(np.minimum(gap * 1.25 ** np.arange(1, 400), max(_PILOT_GAP[count], gap)))
    beyond = beyond[: np.searchsorted(beyond, reach) + 1]
    corners = setting.place(i, setting.corners[i])
    places = np.concatenate([low - beyond, inside, high + beyond, (corners[1:] + corners[:-1]) / 2])
    places = places[np.abs(places[:, None] - corners).min(axis=1, initial=np.inf) > 1e-6 * gap]
    places = np.unique(np.clip(np.append(places, corners), lower, upper))
    return places[np.append(True, np.diff(places) > 1e-9 * gap)]


def _defined(setting: Setting, places: list[Array]) -> Layout:
    """Without the outer nodes at which the equations have no value."""
    layout = Layout(setting, places, setting.bounds[:, 0] == 0)
    equation = Equation(setting, layout.axes(), monotone=True)
    u, good = equation.first_controls(), np.ones(equation.stencils.shape, dtype=bool)
    for chooser in equation.choosers.values():
        policy = chooser.policy(setting.frozen_at, u)
        good &= (np.abs(np.vstack(policy[1:])) < 1e150).all(axis=0).reshape(good.shape)
    if not setting.scenario.endless:
        good &= np.isfinite(equation.terminal()).reshape(good.shape)
    asked, kept, floors = setting.asks(equation.axes), [], layout.floors.copy()
    for i, own in enumerate(places):
        others = asked.any(axis=i, keepdims=True)
        fine, needed = ((part.swapaxes(0, i)).reshape(good.shape[i], -1) for part in (good | ~others, asked))
        runs = np.cumsum(~fine.all(axis=1))
        chosen = fine.all(axis=1) & (runs == runs[needed.any(axis=1).argmax() + 1])
        floors[i] &= chosen[0]
        kept.append(own[chosen[int(layout.floors[i]) :]])
        inside = (equation.axes[i] >= setting.checked[i, 0]) & (equation.axes[i] <= setting.checked[i, 1])
        for x in equation.axes[i][inside & ~chosen][:1].tolist():
            raise SolveError(
                f"The equations have no finite value near {setting.scenario.model.states[i]} = {x:.6g}, under any "
                "control that keeps the constraints. `between` sets the range."
            )
    return Layout(setting, kept, floors)


def graded(survey: Survey, cells: int) -> Survey:
    """With so many cells on each axis. One state without time follows the value's bends and the controls' jumps too."""
    setting, sharp = survey.layout.setting, survey.blocks[0].values.ndim == 2 and not survey.layout.setting.stretches
    for done in range(_ROUNDS if sharp else 1):
        old, blocks = survey.equation, survey.blocks
        sizes = np.max([np.abs(block.values).max(axis=0) for block in blocks], axis=0)
        occupancy = old.occupancy(blocks)
        usual = np.median(sizes[setting.asks(old.axes)]) or sizes.max() or 1.0
        matter, places = occupancy * (1 + sizes / usual) / 2, []
        for i, (own, floor) in enumerate(zip(survey.layout.places, survey.layout.floors.astype(int))):
            density = _by_time(setting, i, own, matter.swapaxes(0, i).reshape(matter.shape[i], -1).sum(axis=1)[floor:])
            spread = _SPREAD[len(setting.ranges)]
            gaps = _unit(own, density, cells - floor, spread) / density
            if sharp:
                gaps[np.isin(old.axes[0][floor:], setting.bounds[0])] /= _AT_JUMPS  # a stock may rest on its bound
                gaps = _by_shape(own, gaps, blocks[0].values[0, floor:], blocks[0].controls[0, floor:], usual)
            elif len(setting.ranges) == 1:
                gaps = gaps / (1 + _MOVING_JUMPS * _switching(blocks)[floor:])
            corners = setting.place(i, setting.corners[i])
            places.append(_through(_spaced(own, _by_corners(own, gaps, corners, sharp), spread), corners))
        layout = Layout(setting, places, survey.layout.floors)
        equation = Equation(setting, layout.axes(), monotone=sharp and not done)
        start = moved(last_stretch(setting, blocks), old.axes, equation.axes)
        finest = np.diff(survey.layout.places[0]).min()
        survey = Survey(layout, equation, equation.solve(start), survey.edge_error)
        if done > 1 and np.diff(places[0]).min() > 0.6 * finest:
            break
    return survey


def _by_time(setting: Setting, i: int, places: Array, matter: Array) -> Array:
    """Nodes per length, against those in the range. The cube root suits an error of second order."""
    low, high = setting.place(i, setting.checked[i])
    crowding = np.minimum(matter / np.gradient(places) * max(high - low, 1.0), _CROWDED) ** (1 / 3)
    return np.maximum(crowding, np.convolve((places >= low) & (places <= high), np.ones(3), "same") > 0) + 1e-9


def _by_shape(places: Array, gaps: Array, values: Array, controls: Array, usual: float) -> Array:
    """Narrower gaps where the value bends or a control jumps, and far narrower ones than before at a kink."""
    cells = np.diff(places)
    slopes = np.diff(values) / cells / (np.abs(values[1:]) + usual)
    turns = np.pad(np.abs(np.diff(slopes)), 1)
    narrower = gaps / np.sqrt(1 + turns / np.gradient(places))
    for u in controls.T:
        beside = np.convolve(jumping(u), [1, 1]) > 0
        narrower[beside] = np.minimum(narrower, gaps / _AT_JUMPS)[beside]
    kinks = (turns > _KINK) & np.pad(jumping(slopes), 1) & (gaps < _WIDEST)
    return np.where(kinks, np.minimum(narrower, np.maximum(np.gradient(places) / _NARROWING, _CUT / turns)), narrower)


def _by_corners(places: Array, gaps: Array, corners: Array, sharp: bool) -> Array:
    """At a step of the equations the error is only of first order."""
    gaps, k = gaps.copy(), np.abs(places[:, None] - corners).argmin(axis=0)
    room = np.diff(corners, prepend=-np.inf, append=np.inf)
    gaps[k] = np.minimum(gaps[k] / _AT_CORNERS[sharp], np.minimum(room[1:], room[:-1]) / 4)
    return gaps


def _through(places: Array, corners: Array) -> Array:
    """With the nearest nodes moved onto the corners. All grids then meet a corner alike, and errors fall evenly."""
    places, corners = places.copy(), corners[(corners > places[1]) & (corners < places[-2])]
    places[np.abs(places[:, None] - corners).argmin(axis=0)] = corners
    return places


def _switching(blocks: list[Block]) -> Array:
    """For each node, how much of the time a control jumps beside it, against the node where that is most."""
    time = np.zeros(blocks[0].values.shape[1])
    for block in blocks:
        for width, controls in zip(np.diff(block.times) if len(block.times) > 1 else [1.0], block.controls):
            time += width * sum(np.convolve(jumping(u), np.ones(4))[1:-1] for u in controls.T)
    return np.sqrt(time / (time.max() or 1.0))


def _counted(places: Array, gaps: Array, spread: float) -> tuple[Array, Array, Array]:
    """Places between these, the ratios of their gaps once those change gently, and the cells up to each."""
    s = np.interp(np.arange(4 * len(places) - 3) / 4, np.arange(len(places)), places)
    gaps = np.clip(np.interp(s, places, gaps), _FINEST, _WIDEST)
    rising = np.minimum.accumulate(gaps - spread * s) + spread * s
    gaps = np.minimum(rising, np.minimum.accumulate((gaps + spread * s)[::-1])[::-1] - spread * s)
    ratios = gaps[1:] / gaps[:-1] * (1 + 1e-9)  # the gaps are linear in between, so their number is a logarithm
    return s, ratios, np.append(0, np.cumsum(np.diff(s) / gaps[:-1] * np.log(ratios) / (ratios - 1)))


def _unit(places: Array, density: Array, cells: int, spread: float) -> float:
    """The gap at a density of 1 that makes so many cells."""
    bracket = np.array([1e-4, 0.5]) * min(np.ptp(places), 1.0)
    for _ in range(12):
        middle = float(np.sqrt(bracket.prod()))
        bracket[int(_counted(places, middle / density, spread)[2][-1] < cells)] = middle
    return float(bracket[1])


def _spaced(places: Array, gaps: Array, spread: float) -> Array:
    s, ratios, counts = _counted(places, gaps, spread)
    wanted = np.linspace(0, counts[-1], round(counts[-1]) + 1)
    k = np.minimum(np.searchsorted(counts, wanted, "right") - 1, len(ratios) - 1)
    return s[k] + np.diff(s)[k] * (ratios[k] ** ((wanted - counts[k]) / np.diff(counts)[k]) - 1) / (ratios[k] - 1)
