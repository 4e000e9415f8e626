"""An infinite horizon with seasons: the path is followed until it has joined a cycle, and the best such path sought."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from ocp.errors import OutOfTime
from ocp.evidence.finding import Failure, Finding
from ocp.model.corners import find_corners
from ocp.model.cyclic import with_cycle
from ocp.model.scenario import Scenario, truncated
from ocp.model.seasons import Seasons
from ocp.model.typical import LONGEST, between, typical
from ocp.runtime.arrays import Array
from ocp.runtime.calls import current, finishing
from ocp.runtime.settings import Settings
from ocp.solution.curve import Cycle
from ocp.solution.guess import Guess, Guide, same_path
from ocp.solution.result import Iteration, Optimality, Optimum
from ocp.solving.turns import Turn, for_cycle

Solver = Callable[[Scenario, Settings, Guess | None, Guide | None], Finding]

_FIRST, _MOST_PERIODS = 8, 400  # before the cycle: enough to see a rate of decay or a longer cycle; and at most
_PATIENCE = 64  # periods after which a large drift must be falling fast; that of a running total only halves
_ROUGH = 1e-4  # the tolerance of a solve that only asks whether there is a solution
_OVERSHOOT, _MOST_GROWTH = 1.15, 6.0  # on the periods that this rate predicts, and on those solved so far
_DECAYING = 1.5  # the fall of the motion, over a quarter of the periods, from which its rate can be read
_FAR = 1e-2  # a drift so large may be a leap to a cycle that no path reaches, and leaves no answer worth a warning
_APPROACH = 0.99  # of its distance from the cycle: a path that keeps so much over a quarter of the periods has stalled
_MOST_MULTIPLE, _CLOSER = 6, 0.2  # of the period; and how much closer the path must return after such a multiple
_SAME, _OVERSTATED = 1e-6, 1e-3  # relative: two objectives that are one optimum's; a search that a leap has misled
_GRID_ERROR = 0.05  # as in the search of a finite horizon
_KINDS = Guide(None, list)  # with neither a grid nor steady states, collocation searches by starts of different kinds
_LOW, _HIGH = 0.01, 0.99  # of the controls' ranges


@dataclass(eq=False)
class _Cycling:
    """What the solves of one problem share. A length is a number of periods after the `origin`."""

    scenario: Scenario
    seasons: Seasons
    settings: Settings
    solver: Solver
    origin: float
    history: list[Iteration] = field(default_factory=list)
    met: list[Turn] = field(default_factory=list)

    @property
    def longest(self) -> int:
        start = self.scenario.times(self.scenario.some_variables)[0]
        return min(int((start + LONGEST / self.scenario.discount - self.origin) / self.seasons.period), _MOST_PERIODS)

    def cycle(self, length: float, multiple: int = 1) -> Cycle:
        periods = max(min(math.ceil(length), self.longest - multiple), 1)
        return Cycle(self.origin + periods * self.seasons.period, multiple * self.seasons.period)

    def counts(self, cycle: Cycle) -> tuple[int, int]:
        """Its length and its multiple."""
        return round((cycle.start - self.origin) / self.seasons.period), round(cycle.period / self.seasons.period)

    def solve(
        self,
        cycle: Cycle,
        guess: Guess | None,
        settings: Settings,
        guide: Guide | None = None,
        fence: Array | None = None,
    ) -> Turn:
        slopes = self.counts(cycle)[1] * self.seasons.slopes
        finite = with_cycle(self.scenario, cycle.start, cycle.period, slopes, fence)
        found = self.solver(finite, settings, guess and for_cycle(self.scenario, guess, cycle), guide)
        self.history += found.history
        self.met.append(Turn(self.scenario, cycle, found, fence))
        return self.met[-1]

    def near(self, cycle: Cycle, guess: Guess, fence: Array | None = None) -> Turn | None:
        """The local optimum, if there is one and time to find it."""
        with suppress(Failure, OutOfTime):
            if not current().expired:
                return self.solve(cycle, guess, replace(self.settings, starts=0, search=None), fence=fence)
        return None

    def is_cramped(self, turn: Turn) -> bool:
        """Whether a last phase with a free start begins so late that the cycle may be in its way, or the fence is."""
        begins = turn.found.samples.scenario.times(turn.found.samples.trajectory.variables)[-4]
        late = self.scenario.model.free_times[-2] and begins > turn.cycle.start - self.seasons.period / 2
        return bool(late or turn.is_fenced_in)

    def has_settled(self, turn: Turn) -> bool:
        allowed = max(self.settings.tol * turn.report.magnitude, 1.1 * turn.report.error)
        return turn.drift <= self.settings.accuracy and turn.error <= allowed and not self.is_cramped(turn)

    def settled(self, turn: Turn, to_beat: float = -math.inf) -> Turn:
        """With a later and later cycle, until the path has joined it. A leap only adds to the value, so one that is
        worth less than `to_beat` is given up."""
        tried = {1, self.counts(turn.cycle)[1]}
        while turn.value + turn.report.error > to_beat or self.is_cramped(turn):
            length, multiple = self.counts(turn.cycle)
            x = turn.states(self.origin + self.seasons.period * np.arange(length + 1)) / turn.trajectory.scales.states
            if (longer := _returns_after(x, multiple)) not in tried:
                tried.add(longer)
                held = Cycle(self.cycle(length // 2 - longer // 2).start, longer * self.seasons.period)
                other = self.near(self.cycle(length, longer), turn.guess(held))
                if other and (other.value > turn.value or other.drift < _CLOSER * turn.drift):
                    turn = other
                    continue
            if self.has_settled(turn):
                break
            fence = _fence(turn, x)
            leapt = fence is not None and turn.drift > _FAR  # then the drift says nothing of the time that it takes
            more = length if leapt else _more_periods(x, multiple, turn.drift, self.settings.accuracy)
            cycle = self.cycle(length + more, multiple)
            held = turn.cycle if turn.drift < _FAR else self.cycle(length - multiple, multiple)
            if cycle.start <= turn.cycle.start or not (later := self.near(cycle, turn.guess(held), fence)):
                break
            if later.drift > turn.drift / 2 and turn.drift < 10 * self.settings.accuracy and not self.is_cramped(turn):
                return min(turn, later, key=lambda one: one.error)  # what is left is the curves' own error
            if length >= _PATIENCE and later.drift > max(turn.drift / 3, _FAR):
                return later
            turn = later
        return turn

    def rivals(self, best: Turn, cycle: Cycle, guesses: Iterable[Guess]) -> tuple[list[Turn], bool]:
        """The best path and those that the guesses lead to, the best first; and whether all were tried."""
        found, finished = [best], True
        for guess in guesses:
            if not (finished := current().may_search()):
                break
            known = [turn.value for turn in self.met]
            if (turn := self.near(cycle, guess)) and np.abs(np.subtract(known, turn.value)).min() > _apart(turn):
                to_beat = max((other.value for other in found if _is_usable(other)), default=-math.inf)
                found.append(self.settled(turn, to_beat))
        return _ranked(found), finished


def solve_with_seasons(
    scenario: Scenario, seasons: Seasons, settings: Settings, guess: Guess | None, solver: Solver, searches: bool
) -> tuple[Finding, Cycle] | None:
    """None if no cycle is found. `searches` says whether the solver can seek the best optimum."""
    from ocp.bellman.scouting import has_grid

    job = _Cycling(scenario, seasons, settings, solver, _origin(scenario, seasons))
    if job.longest < 2:
        return None
    searching = searches and settings.wants_search(guess is not None)
    by_grid = searching and has_grid(scenario)
    try:
        first = job.solve(_first_cycle(job, guess), guess, settings, _KINDS if searching and not by_grid else None)
    except Failure as failure:
        if failure.reason == "infeasible":
            _refuse_if_infeasible(job, _first_cycle(job, guess).end)
        return None
    turns, optimality = [job.settled(first)], first.found.optimality
    if searching:
        try:
            turns, optimality = _search(job, first, turns[0], by_grid)
        except OutOfTime:
            optimality = "local"
    if not _is_usable(turns[0]) and not current().expired:
        return None
    with finishing():
        return _finding(job, turns, optimality), turns[0].cycle


def _refuse_if_infeasible(job: _Cycling, end: float) -> None:
    """Raise if the first periods alone are infeasible. An infeasible cycle does not prove that the problem is."""
    try:
        job.solver(truncated(job.scenario, end), replace(job.settings, tol=_ROUGH, starts=0), None, None)
    except Failure as failure:
        if failure.reason == "infeasible":
            raise


def _search(job: _Cycling, first: Turn, best: Turn, by_grid: bool) -> tuple[list[Turn], Optimality]:
    """Concavity, then the grid, then starts of different kinds. Without a grid the first solve has tried those, for
    its own period."""
    if _is_usable(best) and best.is_concave():
        return [best], "global"
    turns = [best]
    if by_grid:
        from ocp.solving.seasonal_grid import outlook_from

        if not current().may_search():
            return turns, "local"
        outlook = outlook_from(first)
        guesses = (guess for guess in outlook.guesses if not (_is_usable(best) and _follows(best, guess)))
        turns, finished = job.rivals(best, first.cycle, guesses)
        best = turns[0]
        allowed = _GRID_ERROR * (max(best.found.residuals.gross, best.report.magnitude) + outlook.spread)
        if finished and outlook.enclosed and abs(outlook.value - best.found.objective) <= allowed:
            return turns, "global"
    if by_grid or best.cycle.period != first.cycle.period:
        cycle, settings = replace(first.cycle, period=best.cycle.period), replace(job.settings, search=True)
        try:
            first = job.solve(cycle, best.guess(best.cycle), settings, _KINDS)
        except Failure:
            return turns, "local"
        if first.value > best.value + _apart(best):
            turns = _ranked([*turns, job.settled(first)])
    if first.value - turns[0].value <= _OVERSTATED * first.report.magnitude:
        return turns, first.found.optimality
    # The search was won by a leap, which may have hidden a better path that needs none.
    others, finished = job.rivals(turns[0], turns[0].cycle, _extremes(job.scenario))
    return [*others, *turns[1:]], first.found.optimality if finished else "local"


def _finding(job: _Cycling, turns: list[Turn], optimality: Optimality) -> Finding:
    best, model = turns[0], job.scenario.model
    found, others = best.finding(job.settings.tol), list[Optimum]()
    for turn in turns[1:]:
        seen = [best.found.objective, *(other.objective for other in others)]
        if job.has_settled(turn) and np.abs(np.subtract(seen, turn.found.objective)).min() > _apart(best):
            variables = zip(model.variables[: model.declared_variables], turn.trajectory.variables.tolist())
            others.append(Optimum(turn.found.objective, dict(variables)))
    unsettled = (
        f"The path has not settled into its cycle by t = {best.cycle.start:.6g} (it still moves by {best.drift:.1e}, "
        "relatively). The objective's error allows for that, but the solution repeats from there as if it had."
    )
    finished = best.report.optimal and not current().short_search and not job.is_cramped(best)
    return replace(
        found,
        history=tuple(job.history),
        sensitivities=None
        if found.sensitivities is None
        else np.where(job.seasons.lasting, found.sensitivities, np.nan),
        other_optima=tuple(others),
        optimality=optimality if finished else "local",
        caveat=unsettled if best.drift > 10 * job.settings.accuracy or job.is_cramped(best) else found.caveat,
    )


def _is_usable(turn: Turn) -> bool:
    return turn.drift < _FAR


def _ranked(turns: list[Turn]) -> list[Turn]:
    """The usable ones first, by their value less its error."""
    return sorted(turns, key=lambda turn: (not _is_usable(turn), turn.error - turn.value))


def _apart(turn: Turn) -> float:
    return _SAME * turn.report.magnitude


def _origin(scenario: Scenario, seasons: Seasons) -> float:
    """A whole number of periods from the start, unless the equations have a corner there that a parameter moves."""
    start, period = float(typical(scenario).times[0]), seasons.period
    origin = start + period * math.ceil((seasons.onset - start) / period - 1e-9)
    times, gradients = find_corners(scenario, origin + 0.6 * period, origin + 2.2 * period)
    if not gradients[np.abs(times - origin - period) < 1e-6 * period].any():
        return origin
    k = int(np.diff(times).argmax())
    return origin + float(times[k] + times[k + 1] - 2 * origin) / 2 % period


def _first_cycle(job: _Cycling, guess: Guess | None) -> Cycle:
    """As late and as long as an earlier solution's, if that was near."""
    earlier = guess and guess.solution and guess.solution.cycle
    if not earlier:
        return job.cycle(_FIRST)
    length, multiple = job.counts(earlier)
    return job.cycle(max(length, _FIRST), multiple if 1 <= multiple <= min(_MOST_MULTIPLE, job.longest - 1) else 1)


def _motion(x: Array, multiple: int) -> Array:
    """From the states at the start of each period: how far they move in so many periods."""
    return np.abs(x[multiple:] - x[:-multiple]).max(axis=1)


def _returns_after(x: Array, multiple: int) -> int:
    """The number of periods after which the path comes back, away from both its ends."""
    middle = x[len(x) // 4 : len(x) - len(x) // 8]
    counts = range(1, min(_MOST_MULTIPLE, len(middle) // 2) + 1)
    motion = [float(_motion(middle, count).max()) for count in counts]
    if not motion or motion[0] < _FAR:
        return multiple
    return next((count for count, moved in zip(counts, motion) if moved < _CLOSER * motion[0]), multiple)


def _fence(turn: Turn, x: Array) -> Array | None:
    """Bounds that keep the next cycle near the path, once the path has been seen not to head for its cycle. The jump
    can revive a stock that is bound to die out, and no later start would cure that."""
    scales = turn.trajectory.scales.states
    distances = np.abs(x - turn.states(np.array([turn.cycle.end])) / scales).max(axis=1)
    if turn.drift > _FAR and distances[-1] > _APPROACH * distances[-2 - len(x) // 4 :].max():
        reach = turn.drift / 4 * scales
    elif turn.fence is not None:
        reach = np.ptp(turn.fence, axis=0) / 2 * (4 if turn.is_fenced_in else 1)
    else:
        return None
    return x[-1] * scales + np.outer([-1, 1], reach)


def _more_periods(x: Array, multiple: int, drift: float, accuracy: float) -> float:
    """If the motion is dying away, just enough at its present rate of decay; otherwise as many again."""
    length = len(x) - 1
    motion, window = _motion(x, multiple), max(length // 4, 1)
    if len(motion) >= 2 * window:
        earlier, later = motion[-2 * window : -window].max(), motion[-window:].max()
        if earlier > _DECAYING * later > 0:
            needed = window * math.log(max(10 * drift / accuracy, 10)) / math.log(earlier / later)
            return min(max(_OVERSHOOT * needed, window), (_MOST_GROWTH - 1) * length)
    return length


def _follows(known: Turn, guess: Guess) -> bool:
    (name,) = known.scenario.model.states
    t = guess.paths[name].breaks[:-1]
    theirs, ours = guess.paths[name](t), known.guess(known.cycle).paths[name](t)
    return same_path(theirs, ours)


def _extremes(scenario: Scenario) -> list[Guess]:
    """The controls at either bound, which for a stock means rebuilding and exhaustion."""
    limits, sizes = scenario.limits, typical(scenario).control_sizes
    levels = (between(limits.control_lower, limits.control_upper, sizes, share) for share in (_LOW, _HIGH))
    return [Guess(dict(zip(scenario.model.controls, level.tolist())), {}) for level in levels]
