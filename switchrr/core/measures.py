"""Effect measures, their effect functions, and the link scale of θ."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from switchrr.core.numerics.arrays import (
    Array,
    broadcast,
    check_range,
    check_risk,
    divide,
    like_input,
)
from switchrr.core.numerics.tolerances import ROUNDING
from switchrr.errors import in_any_case, warn


def theta_of(risk1: Any, risk0: Any) -> Array:
    """The change in risk, as a share of the most that it could change in that direction."""
    return divide(risk1 - risk0, np.where(risk1 < risk0, risk0, 1 - risk0))


def switch(baseline: Any, theta: Any) -> Array:
    """The effect function of θ."""
    return baseline + theta * np.where(theta < 0, baseline, 1 - baseline)


def theta_from_link(eta: Any) -> Array:
    """θ from η, which is log RR below zero and −log SR above."""
    return -np.sign(eta) * np.expm1(-np.abs(eta)) + 0.0  # adding zero turns −0.0 into 0.0


def link_from_theta(theta: Any) -> Array:
    """η from θ; infinite at ±1."""
    with np.errstate(divide="ignore"):
        return -np.sign(theta) * np.log1p(-np.abs(theta))


def theta_from_scale(eta: Any, side: int, baseline: Any) -> Array:
    """θ from log RR (`side` −1) or −log SR (`side` +1), converting past the null at a baseline.

    A ratio so large that it implies an impossible risk gives ±1.
    """
    share = baseline if side < 0 else 1 - baseline
    past_null = -side * np.minimum(
        divide(share * np.expm1(np.minimum(np.abs(eta), 700)), 1 - share), 1
    )
    return np.where(side * eta >= 0, theta_from_link(eta), past_null)


def regime_of(theta: Array) -> Array:
    """Name the regime of each θ."""
    names = np.array(["decrease", "zero", "increase", "not estimable"], dtype=object)
    return names[np.where(np.isnan(theta), 3, np.sign(theta) + 1).astype(int)]


def _times(risk: Array, ratio: Array) -> Array:
    with np.errstate(invalid="ignore"):
        return np.where((risk == 0) & np.isinf(ratio), 0.0, risk * ratio)


def _scale_odds(risk: Array, ratio: Array) -> Array:
    scaled = _times(risk, ratio)
    with np.errstate(invalid="ignore"):
        return np.where(np.isinf(scaled), 1.0, divide(scaled, 1 - risk + scaled, otherwise=1.0))


class Measure(NamedTuple):
    """An effect measure: how it is computed, how it is applied, and its range."""

    label: str
    of: Callable[[Array, Array], Array]
    apply: Callable[[Array, Array], Array]
    low: float
    high: float

    @property
    def is_ratio(self) -> bool:
        return self.low == 0

    @property
    def null(self) -> float:
        """Its value where there is no effect."""
        return float(self.is_ratio)


MEASURES = {
    "theta": Measure("θ", theta_of, switch, -1, 1),
    "rr": Measure("RR", lambda r1, r0: divide(r1, r0, 1), _times, 0, np.inf),
    "sr": Measure(
        "SR", lambda r1, r0: divide(1 - r1, 1 - r0, 1), lambda p, v: 1 - _times(1 - p, v), 0, np.inf
    ),
    "rd": Measure("RD", np.subtract, np.add, -1, 1),
    "or": Measure(
        "OR", lambda r1, r0: divide(r1 * (1 - r0), r0 * (1 - r1), 1), _scale_odds, 0, np.inf
    ),
}


# Those that stand beside θ, and those on which a trial can be reported.
CONTRASTS = ["rr", "rd", "or"]
TRIAL_MEASURES = ["theta", *CONTRASTS]


def contrasts_of(risk1: Any, risk0: Any) -> Array:
    """The RR, RD and OR."""
    return np.array([MEASURES[name].of(risk1, risk0) for name in CONTRASTS])


def measure_named(name: str, argument: str = "measure") -> Measure:
    """Look a measure up by its name, in either case."""
    return MEASURES[in_any_case(argument, name, MEASURES)]


def impossible(risk: Array) -> Array:
    """Which predictions fall outside [0, 1] by more than rounding."""
    return (risk < -ROUNDING) | (risk > 1 + ROUNDING)


def checked_prediction(baseline: Array, value: Array, measure: Measure) -> Array:
    """Apply an effect function to arguments that are checked first."""
    check_risk("baseline", baseline)
    check_range(measure.label, value, measure.low, measure.high, "Check measure=.")
    risk = measure.apply(baseline, value)
    return np.where(impossible(risk), risk, np.clip(risk, 0, 1))


def effect(risk1: ArrayLike, risk0: ArrayLike, measure: str = "theta") -> Any:
    """Compute an effect measure from two risks.

    Parameters
    ----------
    risk1, risk0 : float, array or Series
        The risk if treated, and the baseline risk. They broadcast.
    measure : {"theta", "rr", "sr", "rd", "or"}
        The switch relative risk, risk ratio, survival ratio, risk difference or odds ratio.

    Returns
    -------
    float, array or Series
        Equal risks give no effect on every scale, also at 0 and 1.

    Examples
    --------
    >>> srr.effect(0.01, 0.02)
    -0.5
    >>> round(srr.effect(0.04, 0.02), 4)
    0.0204
    """
    (treated, baseline), index = broadcast(risk1=risk1, risk0=risk0)
    check_risk("risk1", treated)
    check_risk("risk0", baseline)
    return like_input(measure_named(measure).of(treated, baseline), index)


def treated_risk(baseline: ArrayLike, value: ArrayLike, measure: str = "theta") -> Any:
    """Apply an effect to a baseline risk.

    Parameters
    ----------
    baseline : float, array or Series
        The risk without treatment.
    value : float, array or Series
        The effect, on the scale of `measure`.
    measure : {"theta", "rr", "sr", "rd", "or"}

    Returns
    -------
    float, array or Series
        The risk if treated. RR, SR and RD can predict a risk outside [0, 1]: that comes back
        as it is, with a `SwitchWarning`.

    Examples
    --------
    >>> srr.treated_risk(0.03, -0.5)
    0.015
    """
    (risk0, size), index = broadcast(baseline=baseline, value=value)
    scale = measure_named(measure)
    risk1 = checked_prediction(risk0, size, scale)
    if np.any(outside := impossible(risk1)):
        warn(
            f"{scale.label} = {size[outside][0]:g} at a baseline of {risk0[outside][0]:g} predicts "
            f"the impossible risk {risk1[outside][0]:g}. θ never does: convert the effect at the "
            "study's control risk with srr.convert."
        )
    return like_input(risk1, index)


def convert(value: ArrayLike, baseline: ArrayLike, measure: str, to: str = "theta") -> Any:
    """Convert an effect to another measure, at a baseline risk.

    Parameters
    ----------
    value : float, array or Series
        The effect, on the scale of `measure`.
    baseline : float, array or Series
        The baseline risk at which the two measures agree: usually the study's control risk.
    measure, to : {"theta", "rr", "sr", "rd", "or"}
        The measure given, and the measure wanted.

    Returns
    -------
    float, array or Series

    Raises
    ------
    InputError
        If the effect implies an impossible risk at that baseline.

    Examples
    --------
    >>> round(srr.convert(2.0, baseline=0.02, measure="rr"), 4)
    0.0204
    """
    (size, risk0), index = broadcast(value=value, baseline=baseline)
    given = measure_named(measure)
    risk1 = checked_prediction(risk0, size, given)
    check_range(
        f"The risk that this {given.label} implies", risk1, 0, 1, "Check the baseline risk."
    )
    return like_input(measure_named(to, "to").of(risk1, risk0), index)
