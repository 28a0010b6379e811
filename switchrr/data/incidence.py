"""The risk by a time when patients are censored: Aalen–Johansen, of which Kaplan–Meier is a case.

A status is `CENSORED`, `EVENT` or `COMPETING`. Of a tied event and censoring, the event is first.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from switchrr.core.numerics.arrays import Array

CENSORED, EVENT, COMPETING = 0, 1, 2
# Times that differ by less are tied, as in R's survival: the difference is rounding.
_TIED = np.sqrt(np.finfo(float).eps)


def ranked(times: Array) -> tuple[Array, Array]:
    """The distinct times in order, and the position of each time among them."""
    if times.dtype.kind == "i" and times.max() < 4 * len(times):
        is_used = np.bincount(times) > 0
        return np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[times]
    order = np.argsort(times)
    in_order, positions = times[order], np.empty(len(times), dtype=np.intp)
    is_new = np.append(True, np.diff(in_order) > _TIED * min(max(times.mean(), 1), times.max()))
    positions[order] = np.cumsum(is_new) - 1
    return in_order[is_new], positions


class LifeTable(NamedTuple):
    """At each distinct time: the patients at risk, and those with the event or with any event."""

    at_risk: Array
    events: Array
    any_events: Array

    @classmethod
    def of(cls, positions: Array, status: Array, weights: Array | None) -> LifeTable:
        """From each patient's position among the times."""
        size = 3 * (int(positions.max()) + 1)
        leaving = np.bincount(3 * positions + status, weights, size).reshape(-1, 3).T
        any_events = leaving[EVENT] + leaving[COMPETING]
        at_risk = np.cumsum((any_events + leaving[CENSORED])[::-1])[::-1]
        return cls(at_risk, leaving[EVENT], any_events)

    def _free_before(self) -> Array:
        """The chance of having had no event of any kind before each time."""
        return np.cumprod(np.append(1, 1 - self.any_events[:-1] / self.at_risk[:-1]))

    def risks(self) -> Array:
        """The risk of the event by each time."""
        return np.cumsum(self._free_before() * self.events / self.at_risk)

    def pseudo_values(self) -> Array:
        """What stands for the outcome of a patient with each time, in rows, and each status.

        It is the last risk plus the patient's influence on it: the infinitesimal jackknife. So the
        values' mean is that risk, and their variance gives Greenwood's.
        """
        # Nothing moves but at the times of events.
        is_step = self.any_events > 0
        steps = LifeTable(*(each[is_step] for each in self))
        if not is_step.any():
            return np.zeros((len(is_step), 3))
        by_event = steps._free_before() / steps.at_risk
        risks = np.cumsum(by_event * steps.events)
        left = steps.at_risk - steps.any_events
        by_any_event = (risks - risks[-1]) / np.where(left > 0, left, 1)
        expected = (by_event * steps.events + by_any_event * steps.any_events) / steps.at_risk
        values = np.zeros((len(risks) + 1, 3))
        values[1:, CENSORED] = -np.cumsum(expected)
        values[1:, COMPETING] = values[1:, CENSORED] + by_any_event
        values[1:, EVENT] = values[1:, COMPETING] + by_event
        return (risks[-1] + self.at_risk[0] * values).take(np.cumsum(is_step), axis=0)
