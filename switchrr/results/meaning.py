"""What an effect and its interval say, in plain sentences."""

from __future__ import annotations

import numpy as np

from switchrr.core.arrays import Array
from switchrr.core.measures import MEASURES
from switchrr.documents.numbers import level, number, percent, ratio_text

GENERAL_MEANING = (
    "Below zero, −θ is the share of would-be events that treatment prevents; above zero, θ is "
    "the share of would-be non-events that it turns into events."
)

FULL_NAMES = {
    "theta": "switch relative risk",
    "rr": "risk ratio",
    "rd": "risk difference",
    "or": "odds ratio",
}


def value_text(value: float, measure: str) -> str:
    """A value of a measure, as it is written in a sentence."""
    return f"{number(100 * value)} points" if measure == "rd" else number(value)


def meaning_on(measure: str, interval: Array, risk1: float, risk0: float, alpha: float) -> str:
    """Say what one RR, RD or OR means, given its estimate and limits."""
    scale = MEASURES[measure]
    if (interval[1], interval[2]) == (0, np.inf):
        return f"{FULL_NAMES[measure]} is not estimable, since the patients all fared alike."
    estimate, low, high = (
        (ratio_text(each, 3) if scale.is_ratio else number(100 * each, 3)).replace("inf", "∞")
        for each in interval
    )
    unit = "" if scale.is_ratio else " points"
    stated = f"{FULL_NAMES[measure]} = {estimate}{unit} ({level(alpha)} interval {low} to {high})"
    if interval[1] <= scale.null <= interval[2]:
        return f"{stated}: the data do not show that treatment changes the risk."
    change = "lowers" if risk1 < risk0 else "raises"
    return f"{stated}: treatment {change} the risk, from {percent(risk0)} to {percent(risk1)}."


def meaning(theta: float, low: float, high: float, alpha: float) -> str:
    """Say what one θ means. An interval that holds 0 is never read as an effect."""
    stated = f"θ = {number(theta, 3)}"
    if np.isnan(low):
        return f"{stated}: on balance, treatment {_does(theta)}. How sure that is, is not known."
    stated += f" ({level(alpha)} interval {number(low, 3)} to {number(high, 3)})"
    if low <= 0 <= high:
        return (
            f"{stated}: the data do not show that treatment changes the risk. At one end of the "
            f"interval it {_does(low)}; at the other it {_does(high)}."
        )
    least, most = map(percent, sorted([abs(low), abs(high)]))
    return f"{stated}: on balance, treatment {_does(theta, f' ({least} to {most})')}."


def _does(theta: float, limits: str = "") -> str:
    share = percent(abs(theta)) + limits
    if theta < 0:
        return f"prevents the event in {share} of those who would otherwise have it"
    if theta > 0:
        return f"brings the event about in {share} of those who would otherwise not have it"
    return "leaves the risk of the event as it is"
