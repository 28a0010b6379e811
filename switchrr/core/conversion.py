"""The public functions that compute, apply and convert a measure of effect."""

from __future__ import annotations

from typing import overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from switchrr.core.measures import MeasureName, impossible, measure_named
from switchrr.core.numerics.arrays import Array, broadcast, check_range, check_risk, like_input
from switchrr.errors import ModelWarning, warn


@overload
def effect(risk1: float, risk0: float, measure: MeasureName = ...) -> float: ...
@overload
def effect(risk1: ArrayLike, risk0: ArrayLike, measure: MeasureName = ...) -> Array | pd.Series: ...
def effect(
    risk1: ArrayLike, risk0: ArrayLike, measure: MeasureName = "theta"
) -> float | Array | pd.Series:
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


@overload
def treated_risk(baseline: float, value: float, measure: MeasureName = ...) -> float: ...
@overload
def treated_risk(
    baseline: ArrayLike, value: ArrayLike, measure: MeasureName = ...
) -> Array | pd.Series: ...
def treated_risk(
    baseline: ArrayLike, value: ArrayLike, measure: MeasureName = "theta"
) -> float | Array | pd.Series:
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
    risk1 = scale.checked_prediction(risk0, size)
    if np.any(outside := impossible(risk1)):
        warn(
            ModelWarning(
                f"{scale.label} = {size[outside][0]:g} at a baseline of {risk0[outside][0]:g} "
                f"predicts the impossible risk {risk1[outside][0]:g}. θ never does: convert the "
                "effect at the study's control risk with srr.convert."
            )
        )
    return like_input(risk1, index)


@overload
def convert(
    value: float, baseline: float, measure: MeasureName, to: MeasureName = ...
) -> float: ...
@overload
def convert(
    value: ArrayLike, baseline: ArrayLike, measure: MeasureName, to: MeasureName = ...
) -> Array | pd.Series: ...
def convert(
    value: ArrayLike, baseline: ArrayLike, measure: MeasureName, to: MeasureName = "theta"
) -> float | Array | pd.Series:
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
    risk1 = given.checked_prediction(risk0, size)
    check_range(
        f"The risk that this {given.label} implies", risk1, 0, 1, "Check the baseline risk."
    )
    return like_input(measure_named(to, "to").of(risk1, risk0), index)
