"""Delta intervals for θ, each limit on the scale of the side that it falls on."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from switchrr.core.numerics.arrays import Array, divide
from switchrr.core.theta import theta_of


class ThetaEstimate(NamedTuple):
    """θ with its inference. The fields are numbers, or arrays of one shape."""

    theta: Any
    std_error: Any
    conf_low: Any
    conf_high: Any
    p_value: Any

    def replaced(self, where: Array, other: ThetaEstimate) -> ThetaEstimate:
        """Replace the estimates where `where` holds by those of `other`."""
        return ThetaEstimate(
            *(np.where(where, new, old) for old, new in zip(self, other, strict=True))
        )

    def around(self, theta: Any) -> ThetaEstimate:
        """Report another point estimate, widening the limits to hold it."""
        low, high = np.minimum(self.conf_low, theta), np.maximum(self.conf_high, theta)
        return ThetaEstimate(theta, self.std_error, low, high, self.p_value)


class LogRatio(NamedTuple):
    """An estimate of log RR or log SR, and its standard error."""

    value: Any
    std_error: Any


class TwoRisks(NamedTuple):
    """The risks with and without treatment, and their sampling covariance."""

    risk1: Any
    risk0: Any
    var1: Any
    var0: Any
    cov: Any = 0.0

    @classmethod
    def of(cls, risks: Any, matrix: Array) -> TwoRisks:
        """From risk1 and risk0, and their 2×2 covariance matrix."""
        return cls(risks[0], risks[1], matrix[0, 0], matrix[1, 1], matrix[0, 1])

    def complement(self) -> TwoRisks:
        """Count the living instead of the dead."""
        return self._replace(risk1=1 - self.risk1, risk0=1 - self.risk0)

    def std_error(self, slope1: Any, slope0: Any) -> Array:
        """The standard error of a function of the two risks, given its slopes."""
        variance = slope1**2 * self.var1 + slope0**2 * self.var0 + 2 * slope1 * slope0 * self.cov
        return np.sqrt(np.maximum(variance, 0))

    def slopes_of_theta(self, has_zero_cell: Any = False) -> tuple[Array, Array]:
        """The combination of the two risks that θ moves with: risk1 − ratio · risk0.

        With a zero cell that ratio can be 0, and would leave one arm out. The difference stands in.
        """
        slope0 = np.where(has_zero_cell, -1, np.abs(theta_of(self.risk1, self.risk0)) - 1)
        return np.ones_like(slope0), slope0

    def log_ratio(self) -> LogRatio:
        """Log RR."""
        risk1, risk0 = np.asarray(self.risk1, float), np.asarray(self.risk0, float)
        with np.errstate(divide="ignore", invalid="ignore"):
            return LogRatio(np.log(risk1 / risk0), self.std_error(1 / risk1, -1 / risk0))


def critical_value(alpha: Any, df: Any = np.inf) -> Any:
    """The two-sided normal quantile, or Student's with finite `df`. With 0 df it is NaN."""
    normal = -special.ndtri(alpha / 2)
    if np.ndim(df) == 0:
        return float(normal) if np.isinf(df) else -float(special.stdtrit(df, alpha / 2))
    return np.where(np.isinf(df), normal, -special.stdtrit(np.minimum(df, 1e9), alpha / 2))


def two_sided_p(statistic: Any, df: Any = np.inf) -> Array:
    """The p-value of a z statistic, or of a t statistic with finite `df`."""
    tail = -np.abs(statistic)
    if np.all(np.isinf(df)):
        return 2 * special.ndtr(tail)
    return 2 * special.stdtr(np.minimum(df, 1e9), tail)


def joint_p(statistic: float, n_restrictions: float, df: float = np.inf) -> float:
    """The p-value of a chi-squared statistic, read as an F test with finite `df`."""
    if np.isinf(df):
        return float(special.chdtrc(n_restrictions, statistic))
    return float(special.fdtrc(n_restrictions, df, statistic / n_restrictions))


def join_limits(side: Any, log_rr: Any, log_sr: Any) -> tuple[Array, Array, Array]:
    """θ and its limits from log RR and log SR, each given as an estimate and two limits.

    A negative result is RR − 1, and a positive one 1 − SR. `side` is the sign of θ.
    """
    # fmax reads an undefined limit as "does not cross the null".
    with np.errstate(over="ignore", invalid="ignore"):
        (fall, most_fall, least_fall), (rise, most_rise, least_rise) = (
            [np.fmax(-np.expm1(value), 0) for value in ratio] for ratio in (log_rr, log_sr)
        )
    theta = np.where(side < 0, -fall, np.where(side > 0, rise, 0)) + 0.0
    low = np.where((side > 0) & (least_rise > 0), least_rise, -most_fall) + 0.0
    return theta, low, np.where((side < 0) & (least_fall > 0), -least_fall, most_rise)


def join_scales(
    side: Any, rr: LogRatio, sr: LogRatio, alpha: float, df: Any = np.inf
) -> ThetaEstimate:
    """Join Wald intervals for log RR and log SR into one for θ, whose sign is `side`."""
    quantile = critical_value(alpha, df)

    def with_limits(ratio: LogRatio) -> list[Array]:
        with np.errstate(over="ignore", invalid="ignore"):
            half_width = quantile * ratio.std_error
            return [ratio.value + step for step in (0, -half_width, half_width)]

    theta, low, high = join_limits(side, with_limits(rr), with_limits(sr))
    # At zero neither scale is the fitted one: report the larger error.
    on_rr = np.where(side == 0, rr.std_error >= sr.std_error, side < 0)
    value, std_error = (np.where(on_rr, a, b) for a, b in zip(rr, sr, strict=True))
    p_value = np.where(side == 0, 1.0, two_sided_p(divide(value, std_error), df))
    return ThetaEstimate(theta, (1 - np.abs(theta)) * std_error, low, high, p_value)


def delta_estimate(risks: TwoRisks, alpha: float, df: Any = np.inf) -> ThetaEstimate:
    """θ and its delta interval, from two risks and their covariance."""
    theta = theta_of(risks.risk1, risks.risk0)
    rr, sr = risks.log_ratio(), risks.complement().log_ratio()
    return join_scales(np.sign(theta), rr, sr, alpha, df).around(theta)
