"""One cell of a table for a paper: an estimate with its limits, as text."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from switchrr.formatting import fixed, two_digits
from switchrr.results.meaning import is_estimable, rounded

NOT_ESTIMABLE = "not estimable"


def _with_limits(values: Sequence[float], write: Callable[[float], str]) -> str:
    if np.isnan(values[0]):
        return NOT_ESTIMABLE
    estimate, low, high = map(write, values)
    return estimate if np.isnan(values[1]) else f"{estimate} ({low} to {high})"


def cell(interval: Sequence[float], measure: str, decimals: int | None = None) -> str:
    """A measure, or a "risk", with its limits."""
    if not is_estimable(*interval):
        return NOT_ESTIMABLE
    return _with_limits(interval, partial(rounded, measure=measure, decimals=decimals))


def _in_1000(shares: Sequence[float]) -> list[str]:
    decimals = int(max(map(abs, shares)) < 0.02)
    return [fixed(1000 * share, decimals, [0, 1000]) for share in shares]


def risks_per_1000(*risks: float) -> tuple[str, str]:
    """The risk without treatment, and that with it and its limits, in 1,000 people."""
    without, estimate, low, high = _in_1000(risks)
    return without, NOT_ESTIMABLE if np.isnan(risks[1]) else f"{estimate} ({low} to {high})"


def change_per_1000(*changes: float) -> str:
    """A change in risk and its limits, as in "10 more (3 fewer to 25 more)"."""
    if np.isnan(changes[0]):
        return NOT_ESTIMABLE
    estimate, low, high = (
        f"{size} {'fewer' if change < 0 else 'more'}" if change else "0"
        for change, size in zip(changes, _in_1000(list(map(abs, changes))), strict=True)
    )
    return f"{estimate} ({low} to {high})"


def needed_to_treat(limits: Sequence[float], change: float, event_is: str | None = None) -> str:
    """The number needed to treat. The sign of `change` says which way the risk goes."""
    write = partial(two_digits, decimals=1, landmarks=[])
    if change == 0:
        return f"∞ ({write(limits[1])} to ∞)"
    needed = _with_limits(limits, write)
    if np.isnan(change):
        return needed
    if event_is is None:
        return f"{needed} to {'prevent' if change < 0 else 'cause'} one"
    return f"{needed} to {'benefit' if (change < 0) == (event_is == 'bad') else 'harm'} one"


def named_ratio(theta: float, low: float, high: float) -> str:
    """The RR or SR. A limit on the other side of the null is the other ratio, and is named."""
    if np.isnan(theta):
        return NOT_ESTIMABLE
    estimate, *limits = (
        f"{'SR' if value > 0 else 'RR'} {rounded(1 - abs(value), 'rr')}"
        for value in (theta, low, high)
    )
    if np.isnan(low):
        return estimate
    if low <= 0 < high:
        return f"{estimate} ({limits[0]}, through 1, to {limits[1]})"
    limits = [limit[3:] for limit in (limits[::-1] if low > 0 else limits)]
    return f"{estimate} ({' to '.join(limits)})"
