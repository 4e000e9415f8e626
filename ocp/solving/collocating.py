"""Collocation on the form of a problem that suits it."""

from __future__ import annotations

from contextlib import suppress

from ocp.collocation.solver import solve_by_collocation
from ocp.errors import OutOfTime
from ocp.evidence.causes import Diagnosis
from ocp.evidence.finding import Failure, Finding, TinyStocks
from ocp.evidence.tiny import tiny_stocks
from ocp.model.compiled import wall_count
from ocp.model.scenario import Scenario
from ocp.runtime.calls import current, finishing
from ocp.runtime.settings import Settings
from ocp.solution.guess import Guess, Guide
from ocp.solution.result import Form
from ocp.solving.restatement import restate


def collocate(scenario: Scenario, settings: Settings, guess: Guess | None, guide: Guide | None = None) -> Finding:
    """First in the usual form. If that falls short, then with the logarithms of stocks that become tiny, or relaxed."""

    def attempt(form: Form, may_restate: bool = False) -> Finding:
        restatement = restate(scenario, form)
        try:
            arguments = guess and restatement.guess(guess), guide and restatement.guide(guide), may_restate
            found = solve_by_collocation(restatement.scenario, settings, *arguments)
        except Failure as failure:
            with finishing():
                failure.last = failure.last and restatement.finding(failure.last, settings.tol)
            raise
        with finishing():
            return restatement.finding(found, settings.tol)

    def instead(form: Form) -> Finding | None:
        if form != Form() and settings.mesh is None and not current().expired:
            with suppress(Failure, OutOfTime):
                return attempt(form)
        return None

    def accurate(found: Finding | None) -> bool:
        return bool(found and found.report and found.report.meets(settings.tol))

    try:
        found = attempt(Form(), may_restate=True)
    except TinyStocks as tiny:
        return instead(Form(tiny.states)) or attempt(Form())
    except Failure as failure:
        unexplained = failure.reason == "unconverged" and not isinstance(failure, Diagnosis)
        if unexplained and failure.last and (second := instead(Form(tiny_stocks(failure.last.samples)))):
            return second
        raise
    if accurate(found):
        return found
    with finishing():
        forms = Form(tiny_stocks(found.samples)), Form(relaxed=_has_fewer_walls_if_relaxed(scenario))
    return next((second for second in map(instead, forms) if second and accurate(second)), found)


def _has_fewer_walls_if_relaxed(scenario: Scenario) -> bool:
    """A wall's multiplier is not unique where another constraint holds the path on it too. A slack's is bounded."""
    usual, relaxed = (wall_count(restate(scenario, Form(relaxed=flag)).scenario.model) for flag in (False, True))
    return relaxed < usual
