"""From the likelihood's peak to a `Fit`: the numbers with their uncertainty, and what to warn of."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice

import numpy as np

from ocp.errors import OutOfTime
from ocp.fitting.likelihood import Trial
from ocp.fitting.uncertainty import Peak, Quantity
from ocp.fitting.yields import sustained_yield
from ocp.runtime.arrays import Array
from ocp.runtime.calls import calling, current, finishing
from ocp.solution.curve import ByName
from ocp.solution.fit import Band, Estimate, Fit, Observations
from ocp.solution.summary import figure

_PROFILED = 6  # final states; more of them get intervals from their standard errors
_MOST_POINTS = 2000  # of a path


def report(
    peak: Peak, others: Sequence[Trial], given: Sequence[str], catch: str | None, level: float, reading: str
) -> Fit:
    likelihood, best = peak.likelihood, peak.best
    design, unknowns = likelihood.tracer.equations.design, likelihood.unknowns
    model, root = design.typed.model, peak.root(level)
    estimates = {name: _parameter(peak, k, level) for k, name in enumerate(unknowns.names)}
    derived = dict(_derived(peak, catch, level))
    notes = list(_doubts(peak, estimates, others, root))
    for note in notes:
        current().note(note)
    sizes = np.sqrt(peak.covariance.diagonal())
    correlations = np.where(
        np.isfinite(peak.deviation(np.eye(len(sizes)))), peak.covariance / np.outer(sizes, sizes), np.nan
    )
    correlations = (correlations + correlations.T) / 2
    _, _, logged, values = likelihood.observations
    log_likelihood = (
        -likelihood.counts @ (np.log(best.deviations) + math.log(2 * math.pi * math.e) / 2) - values[logged].sum()
    )
    every = dict(zip(model.parameters, unknowns.parameters(best.point).tolist()))
    kept = np.unique(np.linspace(0, len(best.trace.times) - 1, _MOST_POINTS).round().astype(int))
    return Fit(
        title=model.title,
        parameters={name: every[name] for name in (*unknowns.names, *given)},
        estimates=ByName("estimated parameter", estimates),
        derived=ByName("derived number", derived),
        correlations=ByName(
            "estimated parameter",
            {a: ByName("estimated parameter", zip(estimates, row)) for a, row in zip(estimates, correlations.tolist())},
        ),
        level=level,
        log_likelihood=float(log_likelihood),
        series=ByName("series", _observations(peak, root)),
        times=best.trace.times[kept],
        paths={name: _band(peak, best.trace.states[kept, i], root) for i, name in enumerate(model.states)},
        rows=design.times,
        applied={own.name: design.applied[:, model.controls.index(name)] for name, own in design.drivers.items()},
        discrete=bool(model.discrete),
        units=dict(model.units),
        notes=tuple(current().notes),
        reading=reading,
        _draws=partial(_drawn, peak),
    )


def _drawn(peak: Peak, count: int, seed: int) -> Array:
    """[sample, the estimated parameters and then the final states]"""
    states, rows = len(peak.likelihood.tracer.equations.design.typed.model.states), list[Array]()
    with calling() as call:
        for trial in islice(peak.draws(seed), count):
            call.show(f"Sample {len(rows) + 1:,} of {count:,}")
            rows.append(np.append(peak.likelihood.unknowns.values(trial.point), trial.trace.states[-1, :states, 0]))
    return np.array(rows)


def _interval(peak: Peak, quantity: Quantity, level: float, profiled: bool = True) -> Array:
    if profiled:
        try:
            if not current().expired:
                return np.array(peak.interval(quantity, level))
        except OutOfTime:
            pass
        current().note(f"{current().limit_text} was reached, so some intervals come from the standard errors.")
    with finishing():
        centre, gradient = quantity(peak.best)
        return centre + peak.deviation(gradient) * peak.root(level) * np.array([-1, 1])


def _parameter(peak: Peak, k: int, level: float) -> Estimate:
    unknowns, point, unit = peak.likelihood.unknowns, peak.best.point, np.eye(len(peak.best.point))[k]
    current().show(f"The interval of {unknowns.names[k]}")
    ends = _interval(peak, lambda trial: (trial.point[k], unit), level)
    # An end that the search's own limit set is open.
    ends = np.where(np.abs(ends - unknowns.box[:, k]) < 1e-3, [-np.inf, np.inf], ends)
    low, high = (unknowns.values(point * (1 - unit) + np.where(unit > 0, end, 0))[k] for end in ends)
    error = math.nan if peak.on_bound[k] else float(peak.deviation(unit) * unknowns.slopes(point)[k])
    value, lower, upper = np.clip([unknowns.values(point)[k], low, high], *unknowns.bounds[:, k]).tolist()
    return Estimate(value, error, (lower, upper))


def _derived(peak: Peak, catch: str | None, level: float) -> Iterator[tuple[str, Estimate]]:
    design, unknowns, best = peak.likelihood.tracer.equations.design, peak.likelihood.unknowns, peak.best
    with finishing():
        sustained = sustained_yield(design, catch, unknowns.parameters(best.point), best.trace.states[..., 0])
    if sustained:
        start = sustained.last

        def most(trial: Trial) -> Array:
            sustained.last = start if trial is best else sustained.last
            value, gradient = sustained(unknowns.parameters(trial.point))
            return np.append(value, gradient[unknowns.indices] * unknowns.slopes(trial.point))

        yield "MSY", _estimate(peak, most, True, level, True)
    elif catch is not None:
        current().note(
            f"No maximum sustainable yield of {catch!r} was found. It needs equations without time, whose states "
            "all come to rest."
        )
    states = design.typed.model.states
    for i, name in enumerate(states):
        final = lambda trial, i=i: trial.trace.states[-1, i]  # noqa: E731
        yield f"final {name}", _estimate(peak, final, bool(design.stocks[i]), level, len(states) <= _PROFILED)


def _estimate(peak: Peak, jet_of: Callable[[Trial], Array], positive: bool, level: float, profiled: bool) -> Estimate:
    """A positive number's profile is followed in its logarithm."""
    with finishing():
        jet = jet_of(peak.best)
    error, logged = float(peak.deviation(jet[1:])), positive and jet[0] > 0
    size = max(abs(jet[0]), error if error < math.inf else 0.0) or 1.0

    def quantity(trial: Trial) -> tuple[float, Array]:
        own = jet_of(trial)
        if logged:
            return float(np.log(own[0])), own[1:] / own[0]
        return float(np.arcsinh(own[0] / size)), own[1:] / np.hypot(own[0], size)

    ends = _interval(peak, quantity, level, profiled and bool(jet[1:].any()))
    low, high = (np.exp(ends) if logged else size * np.sinh(ends)).tolist()
    return Estimate(float(jet[0]), error, (low, high))


def _band(peak: Peak, jets: Array, root: float) -> Band:
    """By the delta method; in logarithms, for what is positive throughout."""
    values, reach = jets[:, 0], root * peak.deviation(jets[:, 1:])
    if (values[~np.isnan(values)] > 0).all():
        return Band(values, values * np.exp(-reach / values), values * np.exp(reach / values))
    return Band(values, values - reach, values + reach)


def _observations(peak: Peak, root: float) -> Iterator[tuple[str, Observations]]:
    design, best, owners = peak.likelihood.tracer.equations.design, peak.best, peak.likelihood.observations[1]
    for k, series in enumerate(design.series):
        values, residuals = np.full((2, len(design.times)), np.nan)
        values[series.rows], residuals[series.rows] = series.column.values[series.rows], best.misses[owners == k]
        band, deviation = _band(peak, best.trace.fitted[:, k], root), float(best.deviations[k])
        yield (
            series.column.title,
            Observations(series.column.name, series.timing, series.errors, values, band, residuals, deviation),
        )


def _doubts(peak: Peak, estimates: dict[str, Estimate], others: Sequence[Trial], root: float) -> Iterator[str]:
    unknowns, best, vague = peak.likelihood.unknowns, peak.best, []
    for k, (name, own) in enumerate(estimates.items()):
        low, high = own.interval
        open_ = math.isinf(high - low) or (unknowns.signed[k] and 0 in own.interval)
        if (
            peak.on_bound[k]
            and np.isclose(own.value, unknowns.bounds[:, k], rtol=1e-4, atol=1e-6 * unknowns.sizes[k]).any()
        ):
            turn = " Bounds on both sides of zero would let it change sign." * bool(open_ and 0 in own.interval)
            bound = unknowns.bounds[int(peak.on_bound[k] > 0), k]
            yield f"The estimate of {name} rests on its bound of {figure(bound, 6)}, so it has no standard error.{turn}"
        elif open_ or own.standard_error == math.inf:
            vague.append(name)
    if vague:
        partners = _partners(peak, [unknowns.names.index(name) for name in vague])
        names = [name for k, name in enumerate(unknowns.names) if partners[k]]
        what = f"tell {', '.join(names[:-1])} and {names[-1]} apart" if len(names) > 1 else f"determine {names[0]}"
        yield (
            f"The data cannot {what}: the interval of {' and of '.join(vague)} reaches zero or infinity. Fix one of "
            "them, give it a prior, or add a series."
        )
    yield from _rivals(peak, estimates, others, root)
    if not vague and np.abs(best.gradient @ peak.covariance @ best.gradient) > 1e-2 and best.deviations.min() > 1e-5:
        yield (
            "The likelihood still rises at the estimate. A stock may be all but exhausted by the last catches, or the "
            "equations have a step there. The standard errors are rough."
        )


def _rivals(peak: Peak, estimates: dict[str, Estimate], others: Sequence[Trial], root: float) -> Iterator[str]:
    """A profile follows one peak only."""
    unknowns, best = peak.likelihood.unknowns, peak.best
    ends = unknowns.coordinates(np.transpose([own.interval for own in estimates.values()]))
    for other in others:
        if (
            other.cost < best.cost + root**2 / 2 - 0.1
            and ((other.point < ends[0] - 1e-3) | (other.point > ends[1] + 1e-3)).any()
        ):
            values = ", ".join(f"{name} = {value:.4g}" for name, value in zip(estimates, unknowns.values(other.point)))
            yield f"The data fit nearly as well at {values}, which the intervals leave out."
            break


def _partners(peak: Peak, vague: list[int]) -> Array:
    """For each unknown, whether it is one of these or moves with one."""
    sizes = np.sqrt(peak.covariance.diagonal())
    found = (np.abs(peak.covariance[vague] / np.outer(sizes[vague], sizes)) > 0.9).any(axis=0) & (not len(peak.unseen))
    found[vague] = True
    return found
