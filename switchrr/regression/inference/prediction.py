"""Risks and θ for rows of patients."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from switchrr.core.delta import critical_value
from switchrr.core.measures import impossible
from switchrr.core.numerics.arrays import Array, divide
from switchrr.core.numerics.tolerances import NEARLY_ONE, TINY
from switchrr.core.theta import switch
from switchrr.data.columns import as_frame, column, has_column
from switchrr.data.formulas.design import Design, Factors
from switchrr.errors import (
    DataWarning,
    InputError,
    ModelWarning,
    check_alpha,
    listing,
    option,
    show,
    warn,
)
from switchrr.regression.inference.contrasts import estimates, sides_of, thetas
from switchrr.regression.inference.problem import Problem
from switchrr.regression.solvers.fit import Fit


class Patients:
    """Rows to predict for, coded as the fitted ones were. Without data, those themselves."""

    def __init__(self, problem: Problem, data: Any = None) -> None:
        self.problem = problem
        self.frame = None if data is None else as_frame(data, "The rows to predict for")
        self.index = problem.sample.rows if self.frame is None else self.frame.index

    def _factors(self, design: Design) -> Factors:
        return design.factors if self.frame is None else design.new(self.frame, may_blank=True)

    def arm(self, level: Any) -> Array:
        """Each row's arm: the one named, or else its own; −1 where that is missing."""
        sample = self.problem.sample
        if level is not None:
            return np.full(len(self.index), sample.arms.code(level))
        if self.frame is None:
            return sample.arm
        if not has_column(self.frame, sample.arms.column):
            raise InputError(
                f"The rows have no column {show(sample.arms.column)}. Add it, or predict under "
                f"one arm with {option.arm}, from {listing(sample.arms.levels)}."
            )
        return sample.arms.codes(column(self.frame, sample.arms.column))

    @cached_property
    def base(self) -> Array:
        """The baseline design."""
        factors = self._factors(self.problem.baseline)
        return _explained(self.problem.base_rows(factors, len(self.index)), factors)

    def linear_base(self, x: Array) -> Array:
        """The baseline's linear predictor."""
        problem, name = self.problem, self.problem.known_baseline
        if name is None:
            return self.base @ x[: self.base.shape[1]]
        if self.frame is None:
            return problem.known_logit(problem.sample.columns[name], self.index)
        return problem.known_logit(column(self.frame, name, f"{option.baseline}"), self.index)

    def effect(self, arm: Array) -> Array:
        """The effect design under the given arms."""
        if not arm.any():
            return np.zeros((len(arm), self.problem.likelihood.cells.shape[1]))
        factors = self._factors(self.problem.modifiers)
        rows = _explained(self.problem.effect_rows(factors, arm), factors)
        rows[arm < 0] = np.nan
        return rows


def _explained(rows: Array, factors: Factors) -> Array:
    """Warn of any NaN that no missing value accounts for."""
    unexplained = np.isnan(rows).any(axis=1)
    for factor in factors.values():
        unexplained &= ~factor.missing()
    if unexplained.any():
        warn(
            DataWarning(
                f"{unexplained.sum():,} rows give NaN: they depend on a design column that was "
                "dropped as empty or collinear, so the data hold no answer for them."
            )
        )
    return rows


def predict_theta(
    fit: Fit, patients: Patients, arm: Array, ci: str | None, alpha: float
) -> dict[str, Array]:
    """θ for each row, with limits if `ci` names a method."""
    rows = patients.effect(arm)
    if ci is None:
        return {
            "theta": np.where(np.isnan(rows).any(axis=1), np.nan, thetas(fit, np.nan_to_num(rows)))
        }
    estimate = estimates(fit, rows, ci, alpha)[0]
    return {name: getattr(estimate, name) for name in ("theta", "conf_low", "conf_high")}


def predict_risk(
    fit: Fit, patients: Patients, arm: Array, ci: str | None, alpha: float
) -> dict[str, Array]:
    """The risk for each row, with limits if `ci` names a method."""
    likelihood = fit.likelihood.for_patients
    linear, effect = patients.linear_base(fit.x), patients.effect(arm)
    eta = fit.etas(effect)
    risk = likelihood.risk(linear, eta)
    if impossible(risk).any():
        warn(
            ModelWarning(
                f"The matched link predicts a risk outside [0, 1] for {impossible(risk).sum():,} "
                f"rows. {option.baseline_link:logit} never does."
            )
        )
    if ci is None:
        return {"risk": risk}
    if not likelihood.has_kink:
        rows = np.hstack([patients.base, effect])
        effect_df = max(fit.df(fit.padded(np.eye(effect.shape[1]))).min(), 1)
        df = np.where(effect.any(axis=1), min(effect_df, fit.baseline_df), fit.baseline_df)
        half_width = np.minimum(critical_value(alpha, df) * _error(fit, rows), 300)
        low, high = (
            likelihood.risk(rows @ fit.x + step, 0.0).clip(0, 1)
            for step in (-half_width, half_width)
        )
    else:
        low, high = _risk_limits(fit, patients.base, linear, effect, ci, alpha)
    return {"risk": risk, "conf_low": np.minimum(low, risk), "conf_high": np.maximum(high, risk)}


def _risk_errors(fit: Fit, patients: Patients, arm: Array) -> Array:
    """The delta method's standard error of each row's risk."""
    effect = patients.effect(arm)
    eta = fit.etas(effect)
    sides = sides_of(fit, np.nan_to_num(effect), eta)
    slopes = fit.likelihood.for_patients.risk_slopes(patients.linear_base(fit.x), eta, sides)
    return fit.std_error(
        np.hstack([slopes[0][:, None] * patients.base, slopes[1][:, None] * effect])
    )


def _error(fit: Fit, rows: Array) -> Array:
    """Standard errors, kept huge in a level without events, where a sandwich shrinks to 0."""
    return np.where(fit.uninformed(rows), 1e6, fit.std_error(rows))


def _risk_limits(
    fit: Fit, base: Array, linear: Array, effect: Array, ci: str, alpha: float
) -> tuple[Array, Array]:
    """Combine the baseline's limits with θ's on the logit scale (Zou and Donner 2008).

    θ's own limits bring the kink in. The result is never narrower than the delta interval.
    """
    quantile, likelihood = critical_value(alpha, fit.baseline_df), fit.likelihood.for_patients
    theta = estimates(fit, effect, ci, alpha)[0]
    base, effect = np.hstack([base, np.zeros_like(effect)]), fit.padded(effect)
    base_error, effect_error = _error(fit, base), fit.std_error(effect)
    covariance = fit.covariance(base, effect)
    correlation = divide(covariance, base_error * effect_error)

    def logit_risk(linear: Array, theta: Array) -> Array:
        return special.logit(switch(special.expit(linear), theta).clip(TINY, NEARLY_ONE))

    centre, eta = logit_risk(linear, theta.theta), fit.values(effect)
    risk = special.expit(centre)
    slopes = likelihood.risk_slopes(linear, eta, np.where(eta == 0, risk - 0.5, eta))
    gradient = slopes[0][:, None] * base + slopes[1][:, None] * effect
    delta = quantile * divide(fit.std_error(gradient), risk * (1 - risk))
    limits = []
    for direction, theta_limit in [(-1, theta.conf_low), (1, theta.conf_high)]:
        base_limit = linear + direction * quantile * base_error
        by_base, by_theta = (
            logit_risk(base_limit, theta.theta) - centre,
            logit_risk(linear, theta_limit) - centre,
        )
        joint = np.sqrt(
            np.maximum(by_base**2 + by_theta**2 + 2 * correlation * by_base * by_theta, 0)
        )
        limit = special.expit(centre + direction * np.maximum(joint, delta))
        # An infinite estimate has no covariance to combine, so take both limits at once.
        corner = switch(special.expit(base_limit), theta_limit)
        limits.append(np.where(np.isnan(theta.std_error) | fit.uninformed(base), corner, limit))
    return limits[0], limits[1]


class Predictions:
    """What ``get_prediction`` returns."""

    def __init__(self, fit: Fit, patients: Patients, arm: Array, ci: str) -> None:
        self._fit, self._patients, self._arm, self._ci = fit, patients, arm, ci
        self.predicted_mean = predict_risk(fit, patients, arm, None, 0.05)["risk"]
        self.predicted, self.row_labels = self.predicted_mean, patients.index

    @cached_property
    def se_mean(self) -> Array:
        return _risk_errors(self._fit, self._patients, self._arm)

    @property
    def se(self) -> Array:
        return self.se_mean

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the limits of each risk, in two columns."""
        check_alpha(alpha)
        predicted = predict_risk(self._fit, self._patients, self._arm, self._ci, alpha)
        return pd.DataFrame(predicted)[["conf_low", "conf_high"]].to_numpy()

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each risk with its standard error and limits."""
        low, high = self.conf_int(alpha).T
        columns = {"mean": self.predicted_mean, "mean_se": self.se_mean}
        return pd.DataFrame(
            columns | {"mean_ci_lower": low, "mean_ci_upper": high}, self.row_labels
        )
