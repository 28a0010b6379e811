"""What θ and its interval say, in plain sentences."""

from __future__ import annotations

import numpy as np

from switchrr.documents.numbers import level, number, percent

GENERAL_MEANING = (
    "Below zero, −θ is the share of would-be events that treatment prevents; above zero, θ is "
    "the share of would-be non-events that it turns into events."
)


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
