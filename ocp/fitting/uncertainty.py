"""Standard errors, profile-likelihood intervals and samples, around the best estimate."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ocp.fitting.likelihood import Likelihood, Trial
from ocp.runtime.arrays import Array

# A trial → a number in coordinates of its own, in which a change of 1 is large; and its gradient.
Quantity = Callable[[Trial], tuple[float, Array]]

_FLAT = 1e-7  # of the largest singular value: a direction that the data do not see
_ON_BOUND = 1e-5
_FAR, _STIFFNESS, _MOST_STEPS, _MET, _STUCK = math.log(1e4), 20.0, 60, 1e-3, 1e-3  # of a profile
_VAGUE = 2.0  # the deviation, in coordinates, of samples along a direction that the data do not see


class BetterFound(Exception):
    def __init__(self, trial: Trial) -> None:
        self.trial = trial


class _Point(NamedTuple):
    """Of a profile."""

    aim: float  # how far the spring's other end is from the estimate
    distance: float  # and the quantity
    fall: float  # the root of the deviance
    trial: Trial


@dataclass(frozen=True, eq=False)
class Peak:
    likelihood: Likelihood
    best: Trial

    @cached_property
    def on_bound(self) -> Array:
        """For each unknown: −1 on its lower bound, +1 on its upper one, and otherwise 0."""
        lower, upper = self.likelihood.unknowns.box
        return (self.best.point > upper - _ON_BOUND) * 1 - (self.best.point < lower + _ON_BOUND)

    @cached_property
    def _directions(self) -> tuple[Array, Array, Array]:
        """As rows: those that the data see, each about a deviation long; and those that they do not."""
        free = self.on_bound == 0
        _, values, vectors = np.linalg.svd(self.best.slopes[:, free], full_matrices=False)
        whole, seen = vectors @ np.eye(len(free))[free], values > max(_FLAT * values.max(initial=0.0), 1e-4)
        return whole[seen] / values[seen, None], whole[~seen], values[seen]

    @property
    def unseen(self) -> Array:
        return self._directions[1]

    @cached_property
    def covariance(self) -> Array:
        """From the full Hessian: differences of the exact gradient. Off a peak, from Gauss and Newton's."""
        seen, _, values = self._directions
        hessian, exact = np.eye(len(seen)), (self.best.deviations < 100 * self.likelihood.floors).any()
        for k, (direction, step) in enumerate(zip(seen, np.minimum(1e-3, 1e-4 * values)) if not exact else ()):
            low, high = (self.likelihood(self.best.point + sign * step * direction) for sign in (-1, 1))
            if low and high:
                hessian[k] = seen @ (high.gradient - low.gradient) / (2 * step)
        hessian = (hessian + hessian.T) / 2
        sound = len(seen) and np.linalg.eigvalsh(hessian)[0] > 1e-3
        return seen.T @ (np.linalg.solve(hessian, seen) if sound else seen)

    def deviation(self, gradients: Array) -> Array:
        """Of quantities with these gradients, in the last axis. It is infinite for one that the data do not see."""
        variances = np.einsum("...i,ij,...j", gradients, self.covariance, gradients).clip(0)
        hidden = np.linalg.norm(gradients @ self.unseen.T, axis=-1) > 1e-3 * np.linalg.norm(gradients, axis=-1)
        return np.where(hidden, np.inf, np.sqrt(variances))

    def root(self, level: float) -> float:
        """Of the deviance at which an interval ends. It is exact for a linear model, where χ²'s would be too small."""
        count = int(self.likelihood.counts.sum())
        freedom = count - int(np.isinf(self.likelihood.unknowns.priors[1]).sum()) + len(self.unseen)
        return math.sqrt(count * math.log1p(stdtrit(freedom, (1 + level) / 2) ** 2 / freedom))

    def interval(self, quantity: Quantity, level: float) -> tuple[float, float]:
        """Of the profile likelihood: with all else at its best."""
        return self._end(quantity, -1, self.root(level)), self._end(quantity, 1, self.root(level))

    def _end(self, quantity: Quantity, side: int, root: float) -> float:
        """A spring pulls the quantity outwards. Wherever that comes to rest is a point of the profile, along which the
        root of the deviance is nearly straight."""
        centre, gradient = quantity(self.best)
        deviation = float(self.deviation(gradient))
        unit = min(deviation, 0.5) if deviation > 0 else 0.05

        def pulled(start: _Point, aim: float) -> _Point:
            def pull(trial: Trial) -> tuple[Array, Array]:
                value, slopes = quantity(trial)
                return np.array([value - centre - side * aim]) * _STIFFNESS / unit, slopes[None] * _STIFFNESS / unit

            found = self.likelihood.climbed(start.trial, 1e-6, 60, pull)
            if found.cost < self.best.cost - 1e-3:
                raise BetterFound(found)
            fall = math.sqrt(2 * max(found.cost - self.best.cost, 0))
            return _Point(aim, side * (quantity(found)[0] - centre), fall, found)

        return centre + side * self._reach(pulled, root, root * unit)

    def _reach(self, pulled: Callable[[_Point, float], _Point], root: float, stride: float) -> float:
        """The distance at which the profile has fallen by `root`; infinite if it is not seen to.

        A long pull can lose a curved ridge and stall, which overstates the fall. So a point inside the interval is
        trusted, but one outside it only until the next point inside is found."""
        inner, aim = _Point(0.0, 0.0, 0.0, self.best), stride
        for _ in range(_MOST_STEPS):
            last = pulled(inner, aim)
            if math.isnan(last.distance):
                aim = (inner.aim + aim) / 2
                continue
            step, gain = aim - inner.aim, last.distance - inner.distance
            share = (root - inner.fall) / max(last.fall - inner.fall, 1e-9)
            if abs(last.fall - root) <= _MET * root or (share < 1 and step < _MET * aim):
                return math.inf if self._held(inner, last) else inner.distance + min(share, 1.1) * max(gain, 0.0)
            if share < 1:
                aim = inner.aim + min(max(share, 0.05), 0.95) * step
            elif last.distance > _FAR:
                break
            elif gain < _STUCK * step:  # at a bound, or a crash
                return math.inf if self._held(inner, last) else max(last.distance, inner.distance)
            else:
                inner, aim = last, aim + min((share - 1) * step, aim + stride, _FAR + stride - last.distance)
        return math.inf

    def _held(self, inner: _Point, outer: _Point) -> bool:
        """Whether a profile stops only because the equations become too quick to be traced."""
        stuck = outer.distance - inner.distance < 0.1 * (outer.aim - inner.aim)
        return stuck and self.likelihood.tracer.at_limit(self.likelihood.unknowns.parameters(outer.trial.point))

    def draws(self, seed: int) -> Iterator[Trial]:
        """Each is the estimate for the data with fresh errors added, so it follows any ridge and survives the catches.
        Along what the data do not see, a vague prior at a random place spreads them."""
        likelihood, best, random = self.likelihood, self.best, np.random.default_rng(seed)
        sizes = np.append(best.deviations[likelihood.observations[1]], np.ones(len(best.point)))
        vague = np.vstack(
            [self.unseen, *(own / np.linalg.norm(own) for own in self._directions[0] if np.linalg.norm(own) > _VAGUE)]
        )
        while True:
            shaken = replace(likelihood, shifts=sizes * random.standard_normal(len(sizes)))
            places = random.standard_normal(len(vague))

            def pull(trial: Trial, places: Array = places) -> tuple[Array, Array]:
                return vague @ (trial.point - best.point) / _VAGUE - places, vague / _VAGUE

            yield shaken.climbed(shaken(best.point) or best, 1e-5, 50, pull)
