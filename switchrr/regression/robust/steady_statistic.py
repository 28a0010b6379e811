"""A test statistic that never falls on the way out from the estimate.

Only such a statistic gives an interval that agrees with the test of every margin, at every level.
The given statistic is read at fixed *rungs*, each of which stands at least as high as the last. The
stretch between two is halved, with each middle held between its ends, until a rising parabola fits.
None of that depends on the value or the level that is asked for. A statistic that rises smoothly
by itself is unchanged, to about six digits.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from switchrr.core.inversion import LARGEST_ETA, first_step

# In standard errors, and as the ratio of each rung's distance to the last one's.
_FIRST_RUNG, _SPACING = 2.4, 2.0
_FEWEST_HALVINGS, _MOST_HALVINGS = 3, 30
# A parabola fits where the middle is this near the chord.
_SLIGHT_BEND = 1e-4


class _Reading(NamedTuple):
    value: float
    z: float


class _Piece(NamedTuple):
    """A rising parabola, whose middle lies `bend` above its chord."""

    near: _Reading
    far: _Reading
    bend: float = 0.0

    def z(self, value: float) -> float:
        share = (value - self.near.value) / (self.far.value - self.near.value)
        return self.near.z + share * (self.far.z - self.near.z + 4 * self.bend * (1 - share))

    def value(self, z: float) -> float:
        slope, rise = self.far.z - self.near.z + 4 * self.bend, z - self.near.z
        share = 2 * rise / (slope + np.sqrt(max(slope**2 - 16 * self.bend * rise, 0)) or 1)
        return float(self.near.value + share * (self.far.value - self.near.value))


@dataclass(frozen=True)
class SteadyStatistic:
    """The size of a statistic along η.

    `own_z` is NaN where its fit fails, and such a value then takes its place among its neighbours.
    Past the kink, the standard `error` is `across` times as large.
    """

    own_z: Callable[[float], float]
    estimate: float
    error: float
    across: float

    @property
    def _start(self) -> float:
        return float(np.clip(self.estimate, -LARGEST_ETA, LARGEST_ETA))

    def z(self, value: float) -> float:
        """NaN if no fit succeeds at the value or beyond it."""
        value = float(np.clip(value, -LARGEST_ETA, LARGEST_ETA))
        if not (direction := float(np.sign(value - self._start))):
            return 0.0
        if value == 0 and not np.isnan(self.own_z(0.0)):
            return self.own_z(0.0)
        piece = self._piece(direction, lambda point: direction * (point.value - value) >= 0)
        return np.nan if piece is None else piece.z(value)

    def limit(self, direction: int, quantile: float) -> float:
        """Where the statistic passes the quantile."""
        piece = self._piece(direction, lambda point: point.z > quantile)
        return direction * np.inf if piece is None else piece.value(quantile)

    def _piece(self, direction: float, is_past: Callable[[_Reading], bool]) -> _Piece | None:
        """The one that ends past what is sought, and begins before it."""
        near = _Reading(self._start, 0.0)
        for far in self._rungs(direction):
            if is_past(far):
                break
            near = far
        else:
            return None
        for halvings in range(_MOST_HALVINGS):
            value = (near.value + far.value) / 2
            if near.z == far.z or np.isnan(z := self.own_z(value)):
                break
            middle = _Reading(value, min(max(z, near.z), far.z))
            bend = middle.z - (near.z + far.z) / 2
            is_smooth = abs(bend) < min(_SLIGHT_BEND, (far.z - near.z) / 4)
            if is_smooth and halvings >= _FEWEST_HALVINGS:
                return _Piece(near, far, bend)
            near, far = (near, middle) if is_past(middle) else (middle, far)
        return _Piece(near, far)

    def _rungs(self, direction: float) -> Iterator[_Reading]:
        """Ever further apart. One is at the kink, where they begin anew."""
        start, error, floor = self._start, self.error, 0.0
        stages = [(direction * LARGEST_ETA, np.nan)]
        if direction * start < 0:
            # No effect keeps its own test, so nothing on the way there may stand higher.
            stages.insert(0, (0.0, self.own_z(0.0)))
        for end, ceiling in stages:
            for value in _ladder(start, end, error):
                if not np.isnan(z := self.own_z(value)):
                    floor = float(np.fmin(max(z, floor), ceiling))
                    yield _Reading(value, floor)
            start, error = 0.0, error * self.across / 2


def _ladder(start: float, end: float, error: float) -> Iterator[float]:
    distance = first_step(_FIRST_RUNG * error)
    while distance < abs(end - start):
        yield start + float(np.copysign(distance, end - start))
        distance *= _SPACING
    if end != start:
        yield end
