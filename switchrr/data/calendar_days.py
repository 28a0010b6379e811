"""The ends of a duration, put on one clock, and cut to whole days unless each has a time of day."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from switchrr.core.numerics.arrays import Array

_ZERO, _QUARTER, _HOUR, _DAY = (np.timedelta64(n, "m") for n in (0, 15, 60, 24 * 60))
# In UTC, Hawaii's midnight is 10:00 on the same date, and New Zealand's is 11:00 on the one before.
_NEXT_DAY_FROM = 11 * _HOUR


class Moments(NamedTuple):
    """A column's dates as the `clock` showed them, and how far that was `ahead` of UTC, or NaT."""

    clock: Array
    ahead: Array

    @classmethod
    def of(cls, values: pd.Series) -> Moments:
        """From a column of pandas's dates, with or without a time zone."""
        clock = values.dt.tz_localize(None).to_numpy("datetime64[us]")
        if values.dt.tz is None:
            return cls(clock, np.full(len(clock), "NaT", "timedelta64[us]"))
        return cls(clock, clock - values.dt.tz_convert(None).to_numpy("datetime64[us]"))

    @property
    def dates(self) -> Array:
        """The midnight that begins each one's day."""
        return self.clock.astype("datetime64[D]").astype(self.clock.dtype)

    @property
    def may_be_local(self) -> bool:
        """Whether it has times of day in UTC, which is how those of an unknown zone are stored."""
        known = ~np.isnat(self.clock)
        return bool((self.ahead[known] == _ZERO).all() and (self.clock != self.dates)[known].any())


def comparable(ends: list[Moments]) -> list[Array]:
    """Each end by the local clock, so that summer time shortens no day.

    In a row where some end is a date without a time of day, all are cut to their dates.
    """
    ends = _in_one_zone(_with_local_midnights(ends))
    is_by_date = np.logical_or.reduce([each.clock == each.dates for each in ends])
    return [np.where(is_by_date, each.dates, each.clock) for each in ends]


def _with_local_midnights(ends: list[Moments]) -> list[Moments]:
    """Dates that were stored as local midnights, and so are 22:00 or 23:00 in UTC, say."""
    found = [i for i, each in enumerate(ends) if each.may_be_local and _are_midnights([each])]
    if not found or not _are_midnights([ends[i] for i in found]):
        return ends
    # Beside plain dates, one time of day that never changes is taken as it is stated.
    if sum(each.may_be_local for each in ends) == 1 and len(_offsets([ends[found[0]]])) == 1:
        return ends
    return [
        Moments(each.clock + _to_midnight(each), _to_midnight(each)) if i in found else each
        for i, each in enumerate(ends)
    ]


def _to_midnight(end: Moments) -> Array:
    time = end.clock - end.dates
    return np.where(time >= _NEXT_DAY_FROM, _DAY - time, -time)


def _offsets(ends: list[Moments]) -> Array:
    """The distinct offsets from UTC under which these would be midnights."""
    offsets = np.concatenate([_to_midnight(each) for each in ends])
    return np.sort(pd.unique(offsets[~np.isnat(offsets)]))


def _are_midnights(ends: list[Moments]) -> bool:
    """Whether their times are those of one zone's midnight, in winter and in summer."""
    offsets = _offsets(ends)
    is_one_zone = len(offsets) == 1 or (len(offsets) == 2 and offsets[1] - offsets[0] == _HOUR)
    return bool(is_one_zone and offsets[0] % _QUARTER == _ZERO)


def _in_one_zone(ends: list[Moments]) -> list[Moments]:
    """Move times of day, but no dates, into the zone of the first end that is not in UTC."""
    local = ends[0].ahead
    for each in ends[1:]:
        local = np.where(
            (np.isnat(local) | (local == _ZERO)) & ~np.isnat(each.ahead), each.ahead, local
        )
    moved = []
    for each in ends:
        gap = local - each.ahead
        # Between two local times, an hour is a change of the clocks and not of the zone.
        is_elsewhere = np.abs(gap) > (_ZERO if each.may_be_local else _HOUR)
        is_moved = is_elsewhere & (each.clock != each.dates)
        moved.append(Moments(np.where(is_moved, each.clock + gap, each.clock), local))
    return moved
