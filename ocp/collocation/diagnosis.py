"""Saying why there is no solution, in the user's terms."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ocp.collocation.nlp.iterate import Iterate
from ocp.errors import Reason
from ocp.evidence import causes
from ocp.evidence.delays import in_steps
from ocp.evidence.escape import escaping_state, missing_bound
from ocp.evidence.finding import Failure, Finding
from ocp.evidence.samples import Samples, rows
from ocp.model.compiled import Flow, Jump, Observed, Point
from ocp.model.hamiltonian import ends_size
from ocp.model.typical import typical
from ocp.runtime.arrays import Array, call
from ocp.simulation.stepper import Stepper
from ocp.solution import polynomials

_MET, _WORTH_TELLING = 1e-10, 1e-6  # relative misses: one that is only rounding, and one that a message names
_TELLING = 1e-3  # a miss that says more than the breakdown of the integration after it


def _failure(message: str, reason: Reason, iterate: Iterate) -> Failure:
    return Failure(message, reason, Finding(iterate.samples, iterate.residuals, iterate.objective))


def diagnosed(message: str, reason: Reason, iterate: Iterate) -> Failure:
    return causes.Diagnosis(message, reason, Finding(iterate.samples, iterate.residuals, iterate.objective))


def runaway(iterate: Iterate) -> tuple[str, float]:
    """The unknowns that have outgrown their scales most, in words, and by what factor."""
    model, trajectory = iterate.scenario.model, iterate.trajectory
    found = []
    for kind, names, values, scales in (
        ("state", model.states, polynomials.at_ends(trajectory.states), trajectory.scales.states),
        ("control", model.controls, trajectory.controls[:, 0], trajectory.scales.controls),
        ("variable", model.variables, trajectory.variables[None], trajectory.scales.variables),
    ):
        for name, column, scale in zip(names, np.nan_to_num(values).T, scales):
            k = int(np.abs(column).argmax())
            found.append((abs(column[k]) / scale, kind, name, column[k], k))
    found.sort(reverse=True)
    words = [
        f"the {kind} {name!r} runs away to {value:.3g}"
        + (f" at t = {trajectory.breaks[k + 1]:.6g}" if kind != "variable" else "")
        for growth, kind, name, value, k in found[:3]
        if growth >= 1e-3 * found[0][0]
    ]
    return " and ".join(words), float(found[0][0])


def unbounded(iterate: Iterate) -> Failure:
    if pole := _pole(iterate):
        return diagnosed(f"The solver ran away. {pole}", "unbounded", iterate)
    if escape := _escape(iterate):
        return _failure(escape, "unconverged", iterate)
    message = f"The problem looks unbounded: the objective keeps improving while {runaway(iterate)[0]}."
    mend = missing_bound(iterate.samples, typical(iterate.scenario).state_sizes)
    return _failure(f"{message} {mend}", "unbounded", iterate)


def _pole(iterate: Iterate) -> str:
    return causes.crossed_pole(iterate.samples)


def _escape(iterate: Iterate) -> str:
    return escaping_state(iterate.scenario, typical(iterate.scenario))


def _shared(attempts: list[Iterate], cause: Callable[[Iterate], str]) -> tuple[str, Iterate] | None:
    """A cause that at least half of the attempts show, as the first of them does."""
    found = [(words, attempt) for attempt in attempts if (words := cause(attempt))]
    return found[0] if 2 * len(found) >= len(attempts) else None


def hopeless(attempts: list[Iterate]) -> bool:
    """Whether further starts would end as these did: all at a pole, or with a state that nothing can hold."""
    scenario = attempts[0].scenario
    given = not scenario.model.variables and not np.isnan(scenario.limits.initial).any()
    return (len(attempts) > 1 and all(map(_pole, attempts))) or (given and bool(_escape(attempts[0])))


def failure(attempts: list[Iterate]) -> Failure:
    """What a number of failed solves say together."""
    infeasible = [a for a in attempts if a.outcome.status == "Infeasible_Problem_Detected"]
    if (undefined := _undefined(attempts)) is not None:
        return undefined
    if escape := _escape(attempts[0]):
        return _failure(escape, "unconverged", attempts[0])
    misses = [(*_worst_miss(attempt), attempt) for attempt in infeasible or attempts]
    size, what, iterate = min(misses, key=lambda miss: miss[0])
    # IPOPT's verdict is refuted if one of its own iterates, when integrated, meets every constraint.
    refuted = bool(what) and size < _MET and not iterate.transcription.contradicted
    starts = f"{len(attempts)} starts" if len(attempts) > 1 else "one start"
    if infeasible and 2 * len(infeasible) >= len(attempts) and not refuted:
        message = f"The problem looks infeasible: from {starts}, no policy met all the constraints."
        closest = f" The closest leaves {what}." if what else ""
        advice = f"Relax that constraint or the controls' bounds, or give a guess. {_pole(iterate)}".strip()
        return _failure(f"{message}{closest} {advice}", "infeasible", iterate)
    statuses = ", ".join(sorted({a.outcome.status.replace("_", " ").lower() for a in attempts}))
    message = f"The solver did not converge from {starts} (IPOPT: {statuses})."
    if pole := _shared(attempts, _pole):
        return diagnosed(f"{pole[0]} {message}", "unconverged", pole[1])
    if found := (
        _shared(attempts, lambda attempt: causes.met_kink(attempt.samples))
        or _shared(attempts, lambda attempt: causes.infinite_slope(attempt.samples))
    ):
        return _failure(f"{found[0]} {message}", "unconverged", found[1])
    closest = f" Its best iterate leaves {what}." if size > _WORTH_TELLING and what else ""
    advice = "The cause is not known. Try a guess, such as the solution of an easier case."
    return _failure(f"{message}{closest} {advice}", "unconverged", iterate)


def _rootless(samples: Samples, k: int, q: int) -> str:
    """The algebraic state that has no value at a sample, if any."""
    model, path = samples.scenario.model, samples.trajectory
    step = model.steps[path.step[k]]
    if not (model.algebraics and isinstance(step.law, Flow)):
        return ""
    point = samples.t[k, q], samples.states[k, q], samples.controls[k, q], path.variables[step.variables]
    values = Observed(*call(step.law.observe, *point, samples.scenario.p)).outputs[-len(model.algebraics) :]
    for name in np.array(model.algebraics)[~np.isfinite(values)].tolist():
        return f"No value of the algebraic state {name!r} meets its equation there. Check that, or give it a guess."
    return ""


def _undefined(attempts: list[Iterate]) -> Failure | None:
    """The failure of equations that are not defined where the solver starts, if that was every attempt's end."""
    if any(a.outcome.status != "Invalid_Number_Detected" for a in attempts):
        return None
    iterate = attempts[0]
    model, samples = iterate.scenario.model, iterate.samples
    parts = [("the running term", samples.terms.running[:, :, 0])]
    parts += [(f"the rate of {name!r}", samples.terms.rates[:, :, i]) for i, name in enumerate(model.states)]
    what, (k, q) = "an equation or its derivative", (0, 1)
    for name, values in parts:
        if not np.isfinite(values[:, 1:]).all():
            what, (k, q) = name, np.argwhere(~np.isfinite(values[:, 1:]))[0] + [0, 1]
    point = zip(model.states + model.controls, [*samples.states[k, q], *samples.controls[k, q]])
    where = ", ".join(f"{name} = {value:.6g}" for name, value in list(point)[:8])
    advice = (
        _rootless(samples, k, q)
        or _pole(iterate)
        or (
            "Look for a division by zero, or a logarithm or root of something that is not positive; a bound or a guess "
            "may avoid it."
        )
    )
    message = f"The solver cannot start: {what} is not finite at t = {samples.t[k, q]:.6g}, where {where}. {advice}"
    return _failure(message, "unconverged", iterate)


def _worst_miss(iterate: Iterate) -> tuple[float, str]:
    """Run an iterate's controls, and find the constraint that they miss by most: its relative size and a description.

    IPOPT spreads an infeasibility over the dynamics, where it means little to the user.
    """
    scenario = iterate.scenario
    trajectory = in_steps(iterate.samples)[0].trajectory if scenario.model.delays else iterate.trajectory
    model, limits, scales, v = scenario.model, scenario.limits, trajectory.scales, trajectory.variables
    accuracy = np.concatenate([1e-9 * scales.states, np.full(1 + len(model.integrals), 1e100)])
    stepper = Stepper(scenario, v, accuracy, limits.state_lower, limits.state_upper)
    first = state = polynomials.at_starts(trajectory.states[:1])[0]
    sizes = np.nanmax(rows(iterate.samples.terms.path_size), axis=0, initial=1e-300)
    misses: list[tuple[float, str]] = [(0.0, "")]
    integrals = np.zeros(len(model.integrals))

    def note(flow: Flow, t: float, x: Array, u: Array, local: Array) -> None:
        u = np.clip(u, limits.control_lower, limits.control_upper)
        for constraint, value, size in zip(
            flow.constraints, flow.at(Point(t=t, x=x, u=u, v=local, p=scenario.p)).path, sizes
        ):
            amount = abs(value) if constraint.equality else value
            if amount / size > misses[-1][0]:
                misses.append((amount / size, f"{constraint.label} violated by {amount:.4g} at t = {t:.6g}"))

    for k, index in enumerate(trajectory.step):
        step, start, end = model.steps[index], trajectory.breaks[k], trajectory.breaks[k + 1]
        if isinstance(step.law, Jump):
            state = call(step.law.function, start, state, v[step.variables], scenario.p)[0]
            continue
        note(step.law, start, state, polynomials.at_starts(trajectory.controls[k : k + 1]), v[step.variables])
        if start < end and model.discrete:
            point = Point(t=start, x=state, u=trajectory.controls[k, 0], v=v[step.variables], p=scenario.p)
            change, _, added, _ = step.law.at(point)
            state, integrals = state + change, integrals + added
        elif start < end < np.inf:
            if (stretch := stepper.advance(step, start, end, state, trajectory.controls[k])) is None:
                return misses[-1] if misses[-1][0] > _TELLING else (1e3, f"the states undefined after t = {start:.6g}")
            state, integrals = stretch.states[-1], integrals + stretch.integrals
            note(step.law, end, state, polynomials.at_ends(trajectory.controls[k : k + 1]), v[step.variables])

    when = f"at t = {trajectory.breaks[-1]:.6g}"
    for name, reached, target, scale in zip(model.states, state, limits.final, scales.states):
        if not np.isnan(target):
            words = f"{name!r} at {reached:.6g} {when}, {abs(reached - target):.4g} from its final value {target:.6g}"
            misses.append((abs(reached - target) / scale, words))
    for name, reached, lower, upper, scale in zip(
        model.states, state, limits.state_lower, limits.state_upper, scales.states
    ):
        amount = max(lower - reached, reached - upper)
        misses.append((amount / scale * 0.999, f"the bounds of {name!r} violated by {amount:.4g} {when}"))
    arguments = (first, state, integrals, v, scenario.p)
    unit = np.concatenate([scales.states, scales.states, np.abs(integrals), scales.variables])
    for constraint, value, size in zip(
        model.end_constraints, call(model.ends, *arguments)[1], call(ends_size(model), *arguments, unit)[0][1:]
    ):
        amount = abs(value) if constraint.equality else value
        misses.append((amount / (max(size, amount) or 1.0), f"{constraint.label} violated by {amount:.4g} {when}"))
    return max(misses)
