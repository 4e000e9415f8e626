"""What `p.phase` and `p.impulse` return: handles through which more is said of them."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ocp.model import checks
from ocp.model.checks import ANYTHING, AT_AN_INSTANT, AT_ENDS, DATED
from ocp.model.statement import Entries, Expression, Named, Pulse, Relations, Stretch

if TYPE_CHECKING:
    from ocp.model.problem import Problem


class Phase:
    """A stretch of time that inherits the problem. Each method returns the phase, so that calls can be chained."""

    def __init__(self, problem: Problem, stretch: Stretch) -> None:
        self._problem, self._stretch = problem, stretch

    def fix(self, controls: Named | None = None, /, **by_name: Entries) -> Phase:
        """Take controls out of the solver's hands: each is a number, or an expression of time, states and variables."""
        problem = self._problem
        for name, value in checks.by_name(controls, by_name, "Fixed controls", problem._statement.vectors).items():
            problem._check_known(name, "control", problem._statement.controls)
            self._edit().fixed[name] = problem._expression(value, f"The fixed value of {name!r}", AT_AN_INSTANT)
        return self

    def dynamics(self, rates: Named | None = None, /, **by_name: Entries) -> Phase:
        """Right-hand sides that replace the problem's during this phase."""
        self._edit().rates.update(self._problem._rates(rates, by_name, discrete=False))
        return self

    def transitions(self, next_values: Named | None = None, /, **by_name: Entries) -> Phase:
        """In discrete time, next values that replace the problem's during this phase."""
        self._edit().rates.update(self._problem._rates(next_values, by_name, discrete=True))
        return self

    def running(self, term: Expression) -> Phase:
        """A running term that replaces the problem's during this phase."""
        self._edit().running = self._problem._expression(term, "The running term", ANYTHING)
        return self

    def subject_to(self, *relations: Relations) -> Phase:
        """Constraints that hold throughout this phase, besides the problem's."""
        problem = self._problem
        for relation in list(checks.relations(relations, problem._kinds)):
            if checks.kinds_in(relation.excess, problem._kinds) <= AT_ENDS | DATED:
                problem._edit().end_relations.append(relation)
            else:
                self._edit().relations.append(relation)
        return self

    def _edit(self) -> Stretch:
        self._problem._edit()
        return self._stretch


class DeclaredImpulse:
    def __init__(self, problem: Problem, pulse: Pulse) -> None:
        self._problem, self._pulse = problem, pulse

    def subject_to(self, *relations: Relations) -> DeclaredImpulse:
        """Constraints on the states just before the impulse, such as the level that sets it off."""
        problem = self._problem
        for relation in list(checks.relations(relations, problem._kinds)):
            problem._expression(relation.excess, "An impulse's constraint", AT_AN_INSTANT)
            problem._edit()
            self._pulse.relations.append(relation)
        return self
