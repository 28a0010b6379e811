"""One row's log-likelihood and its derivatives. The two regimes mirror each other.

On the `decrease` side treatment scales the risk of the event; on the `increase` side, the risk
of no event. A *hit* is the outcome whose risk is scaled, and a *miss* is the other one.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from switchrr.core.numerics.arrays import Array

# exp() of twice this is still a float.
_LARGEST_LOGIT = 250.0
# A row at the edge of [0, 1] has unbounded expected information; this keeps matrices invertible.
_LARGEST_ODDS = 1e8


class RowTerms(NamedTuple):
    """Derivatives in the baseline's linear predictor (`base`) and in η (`effect`)."""

    llf: Array
    score_base: Array
    score_effect: Array
    info_base: Array
    info_cross: Array
    info_effect: Array


def hits_and_misses(events: Array, nonevents: Array, side: Any) -> tuple[Array, Array]:
    """The counts as the regime sees them."""
    if np.ndim(side) == 0:
        return (events, nonevents) if side < 0 else (nonevents, events)
    swapped = (side > 0) * (nonevents - events)
    return events + swapped, nonevents - swapped


def on_log_scale(
    hits: Array, misses: Array, risk: Array, rest: Array, expected: bool
) -> tuple[Array, Array]:
    """Slope and information in the log of a hit's risk. `rest` is one minus that risk."""
    odds = risk / rest
    expected_misses = misses * odds
    if expected:
        return hits - expected_misses, (hits + misses) * np.minimum(odds, _LARGEST_ODDS)
    return hits - expected_misses, expected_misses / rest


def switch_rows(
    logit: Array, eta: Any, side: Any, events: Array, nonevents: Array, expected: bool = False
) -> RowTerms:
    """Rows with a logit baseline. At η = 0 the derivatives are those on `side`."""
    hits, misses = hits_and_misses(events, nonevents, side)
    odds_against = np.exp((side * logit).clip(-_LARGEST_LOGIT, _LARGEST_LOGIT))
    share = 1 / (1 + odds_against)
    other = odds_against * share
    log_ratio = -np.abs(eta)
    change = share * np.expm1(log_ratio)
    risk, rest = share + change, other - change
    slope, weight = on_log_scale(hits, misses, risk, rest, expected)
    score_base, info_cross = slope * other, weight * other
    info_base = info_cross * other
    if not expected:
        info_base += score_base * share
    llf = hits * (np.log(share) + log_ratio) + misses * np.log(rest)
    if np.ndim(side) or side > 0:
        score_base, slope = -side * score_base, -side * slope
    return RowTerms(llf, score_base, slope, info_base, info_cross, weight)
