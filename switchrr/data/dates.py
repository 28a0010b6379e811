"""Dates that are held as text. Whether the day or the month comes first is never guessed."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from switchrr.core.numerics.arrays import Array

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for length in (3, 4, None)
}
# Formats of a date's parts, in which a month that was named has an "m" in front.
_CERTAIN = ["%Y %m %d", "%d m%m %Y", "m%m %d %Y", "%Y m%m %d", "%d m%m %y"]
_ORDERS = {"day first": ["%d %m %Y", "%d %m %y"], "month first": ["%m %d %Y", "%m %d %y"]}
_WITHOUT_A_DAY = ["%Y %m", "%m %Y", "m%m %Y", "%Y m%m", "%Y", "m%m"]
_TIME = re.compile(
    r"[t :](\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(z|utc|([-+])(\d\d)(?::?(\d\d))?)?$"
)
_YEAR_IN_DOUBT = re.compile(r"\d\d-\d\d-\d\d")


def date_readings(texts: Iterable[str], needs_day: bool = True) -> dict[str, Array]:
    """The texts as dates if the day comes first, and if the month does. NaT for what is none.

    A time that states its offset is given in UTC.
    """
    split = [_parts_and_seconds(text) for text in texts]
    parts = pd.Series([each for each, _ in split], dtype=object)
    times = np.array([round(1e6 * seconds) for _, seconds in split], dtype="timedelta64[us]")
    certain = _read(parts, _CERTAIN + ([] if needs_day else _WITHOUT_A_DAY))
    return {order: _read(parts, formats, certain) + times for order, formats in _ORDERS.items()}


def utc_offsets(texts: Iterable[str]) -> Array:
    """How far each text's clock is ahead of UTC, as in +02:00. NaT if it does not say."""
    times = (_TIME.search(text.strip().lower()) for text in texts)
    minutes = [_minutes_ahead(time) if time and time[5] else "NaT" for time in times]
    return np.array(minutes, dtype="timedelta64[m]").astype("timedelta64[us]")


def _minutes_ahead(time: re.Match[str]) -> int:
    sign, hours, minutes = time.groups("0")[-3:]
    return (60 * int(hours) + int(minutes)) * (-1 if sign == "-" else 1)


def _read(parts: pd.Series, formats: list[str], known: Array | None = None) -> Array:
    dates = np.full(len(parts), "NaT", dtype="datetime64[us]") if known is None else known.copy()
    for each in formats:
        if (unread := np.isnat(dates)).any():
            dates[unread] = pd.to_datetime(parts[unread], format=each, errors="coerce")
    return dates


def _parts_and_seconds(text: str) -> tuple[str, float]:
    """The numbers of a date with spaces between them, and its time of day."""
    text, seconds = text.strip().lower(), 0.0
    if time := _TIME.search(text):
        hour, minute, second, half = time.groups("0")[:4]
        hours = int(hour) if half == "0" else int(hour) % 12 + 12 * (half == "pm")
        minutes = 60 * hours + int(minute) - _minutes_ahead(time)
        text, seconds = text[: time.start()], 60 * minutes + float(second)
    if _YEAR_IN_DOUBT.fullmatch(text):
        return "", seconds
    words = re.findall(r"\d+|[^-./, \d]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    return " ".join(f"m{_MONTHS[word]}" if word in _MONTHS else word for word in words), seconds
