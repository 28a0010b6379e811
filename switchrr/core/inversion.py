"""Confidence limits found by inverting a test."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy

from switchrr.core.measures import MEASURES
from switchrr.core.numerics.arrays import Array
from switchrr.core.numerics.tolerances import HALF_THE_DIGITS, NEGLIGIBLE, ROUNDING
from switchrr.core.theta import LARGEST_ETA

# Halvings that take the width 2 below 1e-13.
_BISECTIONS = 45
_LONGEST_STEP = 2.0
_FEW_LIMITS = 40
_MOST_SECANTS = 6
_LIMIT_PRECISION = 1e-8  # relative


class SearchScale(NamedTuple):
    """A measure's values as positions between ±`end`, with no effect at 0."""

    is_log: bool
    end: float

    @classmethod
    def of(cls, measure: str) -> SearchScale:
        return cls(True, LARGEST_ETA) if MEASURES[measure].is_ratio else cls(False, 1.0)

    def position(self, value: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.clip(np.log(value), -self.end, self.end) if self.is_log else value

    def value(self, position: Array) -> Array:
        return np.exp(position) if self.is_log else position


def accepted_values(
    z: Callable[[Array], Array], estimate: Array, quantile: Any, measure: str
) -> Array:
    """The limits of a measure, given a statistic that falls as the tested value rises."""
    scale = SearchScale.of(measure)
    limits = _bisect_limits(
        lambda position, side: -side * z(scale.value(position)) <= quantile,
        scale.position(estimate),
        scale.end,
    )
    is_endless = scale.is_log & (np.abs(limits) >= scale.end)
    return scale.value(np.where(is_endless, np.copysign(np.inf, limits), limits))


def _bisect_limits(accepts: Callable[[Array, Array], Array], estimate: Array, end: float) -> Array:
    """The lower and upper limits of many tests at once, each between its estimate and ±`end`.

    ``accepts(values, direction)`` says which values are accepted; they may have a leading axis.
    """
    direction = np.reshape([-1.0, 1.0], (2,) + (1,) * np.ndim(estimate))
    accepted, rejected = np.broadcast_arrays(estimate, end * direction)
    if accepted.size > _FEW_LIMITS:
        for _ in range(_BISECTIONS):
            middle = (accepted + rejected) / 2
            inside = accepts(middle, direction)
            accepted = np.where(inside, middle, accepted)
            rejected = np.where(inside, rejected, middle)
    else:
        # A call costs more than its arithmetic, so try every point that five halvings could reach.
        shares = np.linspace(0, 1, 33).reshape((-1,) + (1,) * accepted.ndim)
        columns = np.arange(accepted.size)
        for _ in range(_BISECTIONS // 5):
            points = accepted * (1 - shares) + rejected * shares
            inside = accepts(points, direction).reshape(33, -1)
            last = np.zeros(accepted.size, dtype=int)
            for step in (16, 8, 4, 2, 1):
                last += step * inside[last + step, columns]
            flat = points.reshape(33, -1)
            accepted, rejected = (flat[last + i, columns].reshape(accepted.shape) for i in (0, 1))
    return np.where(rejected == end * direction, rejected, accepted)


def first_step(reach: float) -> float:
    """How far along η to look first for a limit that should lie `reach` away; NaN if not known."""
    return float(np.clip(np.nan_to_num(reach, nan=_LONGEST_STEP), NEGLIGIBLE, _LONGEST_STEP))


def has_run_off(eta: Array | float) -> bool:
    """Whether a solver that stops at `LARGEST_ETA` has taken any η that far."""
    return bool(np.max(np.abs(eta)) >= LARGEST_ETA - HALF_THE_DIGITS)


def outer_limit(
    excess: Callable[[float], float],
    start: float,
    step: float,
    end: float = LARGEST_ETA,
    rtol: float = _LIMIT_PRECISION,
) -> float:
    """Walk from an accepted η, in the direction of `step`, to where the test first rejects.

    `excess` is the test's |z| minus its critical value. The limit is infinite if the test
    never rejects before ±`end`.
    """
    excess = cache(excess)
    direction = np.sign(step)
    if direction * start >= end:
        return direction * np.inf
    inside = float(np.clip(start, -end, end))
    while True:
        outside = float(np.clip(inside + step, -end, end))
        if inside * outside < 0:
            outside = 0.0  # stop at the kink, so that the root is sought on one smooth side
        if excess(outside) > 0:
            break
        if direction * outside >= end:
            return direction * np.inf
        inside, step = outside, 2 * step
    if excess(inside) >= 0:
        return inside
    return scipy.optimize.brentq(excess, inside, outside, xtol=ROUNDING, rtol=rtol)


def nearby_limit(
    z: Callable[[float], float], estimate: float, step: float, quantile: float, precision: float
) -> float | None:
    """The η at which |z| reaches `quantile`, by secants from the estimate and the Wald limit.

    None unless z is nearly a straight line there, and on one side of the kink: then walk instead.
    """
    points, value = [(estimate, 0.0)], estimate + step
    for _ in range(_MOST_SECANTS):
        if value * estimate <= 0 or not 0.6 < (value - estimate) / step < 1.6:
            return None
        points.append((value, z(value)))
        (before, z_before), (last, z_last) = points[-2:]
        slope = (z_last - z_before) / (last - before)
        if not 0.5 < slope * step / quantile < 2:
            return None
        value = last + (quantile - z_last) / slope
        # A secant's error is the product of the last two errors, times the curvature.
        curvature = 2 * max(abs(points[1][1] / quantile - 1) / abs(step), 1)
        if abs(value - last) * abs(value - before) * curvature < precision * min(
            100 * abs(step), 1
        ):
            return value if value * estimate > 0 else None
    return None
