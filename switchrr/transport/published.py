"""A result from published figures alone."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.delta import ThetaEstimate, critical_value
from switchrr.core.measures import RR, SR, THETA, Measure, MeasureName, impossible, measure_named
from switchrr.core.numerics.arrays import Array, as_floats, check_range
from switchrr.core.theta import theta_from_link, theta_of
from switchrr.errors import DataWarning, InputError, ModelWarning, check_alpha, option, warn
from switchrr.formatting import number, percent, ratio_text
from switchrr.results.description import Description
from switchrr.results.effects import chosen_row, effects_table
from switchrr.results.theta_result import ThetaResult


def published(
    value: float,
    measure: MeasureName = "theta",
    *,
    control_risk: float | None = None,
    conf_low: float | None = None,
    conf_high: float | None = None,
    alpha: float = 0.05,
) -> PublishedEffect:
    """Turn a published effect into a result, to be carried to patients.

    Parameters
    ----------
    value : float
    measure : {"theta", "rr", "sr", "rd", "or"}
    control_risk : float, optional
        The risk in the study's control arm, at which the effect is converted. It is taken as
        known. θ needs none, nor does an RR or SR whose limits stay below 1, except to compare
        the measures.
    conf_low, conf_high : float, optional
        The published limits, on the scale of `measure`.
    alpha : float
        One minus their level.

    Returns
    -------
    PublishedEffect

    Examples
    --------
    >>> doubled = srr.published(2.0, "rr", control_risk=0.02)
    >>> doubled.individualize(0.03).risk.round(4).item()
    0.0498
    """
    check_alpha(alpha)
    scale = measure_named(measure)
    if (conf_low is None) != (conf_high is None):
        raise InputError("Give both conf_low and conf_high, or neither.")
    given = as_floats("value", [value, conf_low, conf_high])
    if given.ndim > 1 or np.isnan(given[0]):
        raise InputError("value takes one number. To convert many, use srr.convert.")
    check_range(scale.label, given, scale.low, scale.high, "Check the measure; write 5% as 0.05.")
    if given[1] > given[0] or given[2] < given[0]:
        raise InputError(
            f"The limits {conf_low} to {conf_high} do not hold {value}. Check their order."
        )
    if control_risk is not None and not 0 < control_risk < 1:
        raise InputError(
            f"{option.control_risk(control_risk)} must be above 0 and below 1. Write 5% as 0.05."
        )
    return PublishedEffect(given, scale, control_risk, alpha)


class PublishedEffect(ThetaResult):
    """θ from the figures in a paper.

    Examples
    --------
    >>> srr.published(0.05, "rr").effects().theta.item()
    -0.95
    """

    def __init__(
        self, given: Array, scale: Measure, control_risk: float | None, alpha: float
    ) -> None:
        self._given, self._scale, self._control_risk = given, scale, control_risk
        self.alpha, self.warnings = alpha, []
        theta, *limits = self._converted()
        method = "none" if np.isnan(limits[0]) else "published"
        self._effects = effects_table(
            None, ThetaEstimate(theta, np.nan, min(limits), max(limits), np.nan), method
        )

    def _converted(self) -> Array:
        given, scale = self._given, self._scale
        if scale is THETA:
            return given
        if scale in (RR, SR) and not np.any(given > 1):
            return (given - 1) * scale.direction + 0.0
        risk0 = self._control_risks()
        risk1 = scale.apply(risk0, given)
        if impossible(risk1[0]):
            raise InputError(
                f"{scale.label} = {given[0]:g} at a control risk of {risk0[0]:g} implies the risk "
                f"{risk1[0]:g}. Check both figures."
            )
        if impossible(risk1).any():
            warn(
                DataWarning(
                    "A limit implies an impossible risk in the study itself, so θ's limit is ±1."
                ),
                self.warnings,
            )
        return theta_of(risk1.clip(0, 1), risk0)

    @property
    def _has_limits(self) -> bool:
        return not np.isnan(self._given[1])

    def _draws(self, normal: Array, baseline: float) -> Array:
        """Turn standard normal values into values of θ, with the error that the limits imply.

        Each side of the estimate has its own spread, so both limits are reproduced. `baseline`
        converts a draw to θ if the study's control risk is not known.
        """
        scale, z = self._scale, normal / critical_value(self.alpha)
        is_theta = scale is THETA
        with np.errstate(divide="ignore"):
            given = scale.to_link(self._given) * scale.direction
        if not np.isfinite(given).all():  # a zero cell, which no normal curve describes there
            theta, low, high = self._effects[["theta", "conf_low", "conf_high"]].iloc[0]
            return np.clip(theta + z * np.where(z < 0, theta - low, high - theta), -1, 1)
        value, low, high = given
        drawn = value + z * np.where(z < 0, value - low, high - value)
        if is_theta:
            return theta_from_link(_bent_at_null(drawn, z, given))
        risk0 = np.array(baseline if self._control_risk is None else self._control_risk)
        risk1 = scale.apply(risk0, np.exp(drawn) if scale.is_ratio else drawn)
        return theta_of(risk1.clip(0, 1), risk0)

    def _control_risks(self) -> Array:
        if self._control_risk is None:
            raise InputError(
                "To convert this effect, or to show it under the other measures, pass the risk in "
                f"the study's control arm as {option.control_risk}."
            )
        return np.array([self._control_risk])

    def _describe(self, in_full: bool = False) -> Description:
        value, low, high = (
            ratio_text(each) if each > 0.5 else number(each) for each in self._given
        )
        limits = f" ({low} to {high})" if self._has_limits else ""
        facts = {"Published": f"{self._scale.label} = {value}{limits}"}
        if self._control_risk is not None:
            facts["Control risk"] = percent(self._control_risk)
        lacking = "standard error" if self._has_limits else "limits, standard error"
        notes = [f"The figures came with no {lacking} or p-value."]
        return Description("Switch relative risk from published figures", facts, notes=notes)


def _bent_at_null(drawn: Array, z: Array, given: Array) -> Array:
    """Redraw η towards a limit past the null, where η changes from one scale to the other.

    The spread of the limit on the estimate's own side holds as far as the null, and the far limit
    sets the spread beyond it. `z` is 1 or −1 at the limits.
    """
    value, low, high = given
    side = np.sign(value)
    near, far = (low, high) if side < 0 else (high, low)
    if side * far >= 0 or abs(near - value) <= abs(value):
        return drawn
    towards, at_null = -side * z, abs(value / (near - value))
    beyond = far * (towards - at_null) / (1 - at_null)
    return np.where(towards <= at_null, value - towards * (near - value), beyond)


def as_published(effect: Any) -> PublishedEffect:
    """Take a θ, or a result that has one θ, as a published effect with the same limits."""
    result = as_result(effect)
    if isinstance(result, PublishedEffect):
        return result
    effects = result.effects()
    if len(effects) != 1 or effects["theta"].isna().any():
        raise InputError(
            f"Each stratum needs a result with one θ, and one has {effects['theta'].count()}. For "
            "the strata of one analysis, call its own marginalize(target)."
        )
    given = effects[["theta", "conf_low", "conf_high"]].to_numpy()[0]
    wrapped = PublishedEffect(given, THETA, None, result.alpha)
    wrapped.warnings = result.warnings + result._against_theta(0)
    return wrapped


def as_result(effect: Any) -> ThetaResult:
    """Accept a bare θ wherever a result is wanted."""
    if isinstance(effect, numbers.Real):
        return published(float(effect))
    if not isinstance(effect, ThetaResult):
        raise InputError(
            f"Expected a θ or a result, such as that of srr.two_by_two or srr.published, not "
            f"{type(effect).__name__}."
        )
    return effect


def one_effect(effect: Any, row: int | None = None) -> pd.DataFrame:
    """One row of an effects table, from a θ, a result, or such a table."""
    is_table = isinstance(effect, pd.DataFrame) and {"theta", "conf_low", "conf_high"} <= set(
        effect
    )
    effects = effect if is_table else as_result(effect).effects()
    row = chosen_row(effects, row)
    for message in effect._against_theta(row) if isinstance(effect, ThetaResult) else []:
        warn(ModelWarning(message))
    return effects.iloc[[row]]
