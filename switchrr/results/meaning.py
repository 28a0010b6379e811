"""What an effect and its interval say, in plain sentences."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from switchrr.core.measures import MEASURES, THETA
from switchrr.core.numerics.arrays import Array
from switchrr.formatting import beside, decimals_to_tell, fixed, interval_name, number, two_digits

GENERAL_MEANING = THETA.footnote
_DEFINITION = (
    "the risk ratio minus 1 if treatment lowers the risk, and 1 minus the survival ratio if it "
    "raises it"
)
# For under the one table that has θ, in a report on another measure.
THETA_ASIDE = f"The switch relative risk (Huitfeldt et al. 2022) is {_DEFINITION}."


def is_estimable(estimate: float, low: float, high: float) -> bool:
    """A ratio that could be anything is not, though it is 1 by convention."""
    return not np.isnan(estimate) and (low, high) != (0, np.inf)


def estimable(interval: Array) -> Array:
    """An estimate and its limits; all NaN if it is not estimable."""
    return interval if is_estimable(*interval) else np.full(3, np.nan)


def named(measure: str, article: str = "the ") -> str:
    """A measure, as a sentence calls it."""
    return MEASURES[measure].in_a_sentence(article)


def measured_by(measure: str, name: str | None = None) -> str:
    """The opening of a methods paragraph. Any measure but θ may be given another name."""
    theta = f"the switch relative risk, θ (Huitfeldt et al. 2022): {_DEFINITION}"
    own = theta if MEASURES[measure] is THETA else name or named(measure)
    return f"The treatment effect was measured by {own}."


def value_text(value: float, measure: str) -> str:
    """A value of a measure, as it is written in a sentence."""
    of = MEASURES[measure]
    return number(100 * value if of.is_in_points else value) + of.unit


def _written_as(measure: str) -> tuple[int, int, list[int]]:
    """What a paper multiplies a measure or a "risk" by, its usual decimals, and its landmarks."""
    is_percent = measure == "risk" or MEASURES[measure].is_in_points
    return (100, 1, [-100, 0, 100]) if is_percent else (1, 2, [-1, 0, 1])


def rounded(value: float, measure: str, decimals: int | None = None) -> str:
    """A value of a measure, or a "risk", as a paper gives it. The RD and a risk are in percent."""
    factor, usual, landmarks = _written_as(measure)
    if decimals is None:
        return two_digits(factor * value, usual, landmarks)
    return fixed(factor * value, decimals, landmarks)


def even_decimals(values: Array, measure: str) -> int:
    """The decimals for a whole column, which give its largest value two digits.

    There is one more if a value would round to a landmark, such as no effect. The rare value that
    needs yet more gets them from `rounded`.
    """
    factor, decimals, landmarks = _written_as(measure)
    values = factor * values[np.isfinite(values) & (values != 0)]
    if not len(values):
        return decimals
    decimals = max(decimals, 1 - int(np.floor(np.log10(np.abs(values).max()))))
    is_close = np.abs(values[:, None] - landmarks) <= 0.5 / 10**decimals
    return decimals + any(
        decimals_to_tell(each, decimals, landmarks) > decimals
        for each in values[is_close.any(axis=1)]
    )


def stated(
    interval: Iterable[float], measure: str, alpha: float, decimals: int | None = None
) -> str:
    """An estimate with its limits, as in "−0.46 (95% CI −0.65 to −0.17)"."""
    estimate, low, high = (rounded(each, measure, decimals) for each in interval)
    return f"{estimate}{MEASURES[measure].unit} ({interval_name(alpha)} {low} to {high})"


def from_and_to(risk0: float, risk1: float) -> str:
    """How a risk changes."""
    return f"from {rounded(risk0, 'risk')}% to {rounded(risk1, 'risk')}%"


def meaning_on(
    measure: str,
    interval: Array,
    risk1: float,
    risk0: float,
    alpha: float,
    decimals: int | None = None,
) -> str:
    """Say what one RR, RD or OR means, given its estimate and limits."""
    if not is_estimable(*interval):
        return (
            f"{MEASURES[measure].full_name} is not estimable, since the patients all fared alike."
        )
    effect = f"{MEASURES[measure].full_name} = {stated(interval, measure, alpha, decimals)}"
    if interval[1] <= MEASURES[measure].null <= interval[2]:
        return f"{effect}: the data do not show that treatment changes the risk."
    change = "lowers" if interval[0] < MEASURES[measure].null else "raises"
    risks = f", {from_and_to(risk0, risk1)}" if 0 <= risk1 <= 1 else ""
    return f"{effect}: treatment {change} the risk{risks}."


def meaning(
    theta: float, low: float, high: float, alpha: float, decimals: int | None = None
) -> str:
    """Say what one θ means. An interval that holds 0 is never read as an effect."""
    if np.isnan(low):
        effect = f"θ = {rounded(theta, 'theta')}"
        return f"{effect}: on balance, treatment {_does(theta)}. It has no confidence interval."
    effect = f"θ = {stated([theta, low, high], 'theta', alpha, decimals)}"
    if low <= 0 <= high:
        return (
            f"{effect}: the data do not show that treatment changes the risk. At one end of the "
            f"interval it {_does(low)}; at the other it {_does(high)}."
        )
    least, most = map(_share, sorted([abs(low), abs(high)]))
    return f"{effect}: on balance, treatment {_does(theta, f' ({least} to {most})')}."


def _share(theta: float) -> str:
    """The size of θ in percent, to two digits."""
    return f"{beside(100 * abs(theta), 100, 2)}%"


def _does(theta: float, limits: str = "") -> str:
    share = _share(theta) + limits
    if theta < 0:
        return f"prevents the event in {share} of those who would otherwise have it"
    if theta > 0:
        return f"causes the event in {share} of those who would otherwise not have it"
    return "leaves the risk of the event as it is"
