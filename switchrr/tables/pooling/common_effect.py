"""One θ for many tables: Mantel–Haenszel, and maximum likelihood."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from switchrr.core.counts import Counts
from switchrr.core.delta import (
    ThetaEstimate,
    critical_value,
    join_scales,
    joint_p,
    two_sided_p,
)
from switchrr.core.inversion import first_step, outer_limit
from switchrr.core.mantel_haenszel import log_risk_ratio
from switchrr.core.numerics.arrays import Array, divide
from switchrr.core.numerics.tolerances import LAST_DIGITS, ROUNDING, TINY
from switchrr.core.score import Score
from switchrr.core.theta import LARGEST_ETA, link_from_theta, switch, theta_from_link
from switchrr.formatting import number, p_clause
from switchrr.tables.stratified_score import StratifiedComparison

# A smaller statistic is rounding: the estimates agree exactly.
LEAST_CHI_SQUARED = 1e-12


class Homogeneity(NamedTuple):
    """A chi-squared test that several estimates share one value."""

    statistic: float
    df: int
    p_value: float

    @classmethod
    def of(cls, statistic: float, df: int) -> Homogeneity:
        """With no degrees of freedom there is nothing to reject."""
        statistic = 0.0 if statistic < LEAST_CHI_SQUARED else float(statistic)
        return cls(statistic, max(df, 0), joint_p(statistic, df) if df > 0 else 1.0)

    @property
    def i2(self) -> float:
        """The share of the statistic that exceeds chance."""
        return 1 - self.df / self.statistic if self.statistic > self.df > 0 else 0.0

    def __str__(self) -> str:
        if not self.df:
            return "not testable"
        return f"{number(self.statistic)} on {self.df} df, {p_clause(self.p_value)}"


def mantel_haenszel(tables: Counts, alpha: float, df: float = np.inf) -> tuple[ThetaEstimate, str]:
    """The Mantel–Haenszel θ, and the name of its interval's method."""
    rr, sr = log_risk_ratio(tables), log_risk_ratio(tables.complement())
    side = np.sign(rr.value) * (abs(rr.value) > LAST_DIGITS or abs(sr.value) > LAST_DIGITS)
    if all(0 < ratio.std_error < np.inf for ratio in (rr, sr)):
        return join_scales(side, rr, sr, alpha, df), "delta"
    # An arm has no events at all, or nothing else, so there is no Wald interval.
    theta = theta_from_link(rr.value if side <= 0 else -sr.value)
    summed = StratifiedComparison(tables, tables.n1 + tables.n0, df)
    (low, high), p_value = summed.limits("theta", alpha), float(two_sided_p(summed.z(), df))
    std_error = maximum_likelihood(tables, alpha, df).std_error
    return ThetaEstimate(theta, std_error, low, high, p_value).around(theta), "score"


def _best_decrease(tables: Counts) -> float:
    """The most likely θ at or below zero. The profile is concave in log RR."""

    def score(eta: float) -> float:
        theta = np.expm1(eta)
        risk = tables.baseline_given(theta) * np.exp(eta)
        return float(np.sum(tables.events1 - divide((tables.n1 - tables.events1) * risk, 1 - risk)))

    if not tables.events1.any():
        return -1.0 if tables.events0.any() else 0.0
    # Just short of the kink, where a table with nothing but events has a one-sided score.
    if score(-ROUNDING) >= 0:
        return 0.0
    eta = scipy.optimize.brentq(score, -2 * LARGEST_ETA, -ROUNDING, xtol=TINY, rtol=LAST_DIGITS)
    return float(np.expm1(eta))


def likely_thetas(tables: Counts) -> list[float]:
    """The best θ on each side of the kink, the better one first."""
    sides = [_best_decrease(tables), -_best_decrease(tables.complement()) + 0.0]
    return sorted(sides, key=lambda theta: tables.deviance_at(theta).sum())


def information(tables: Counts, theta: float, side: float) -> Array:
    """What each table tells about η on one side, its baseline being unknown."""
    share = tables.complement(side > 0).baseline_given(-abs(theta))
    treated = share * (1 - abs(theta))
    return divide(
        1, divide(1 - treated, tables.n1 * treated) + divide(1 - share, tables.n0 * share)
    )


def maximum_likelihood(tables: Counts, alpha: float, df: float = np.inf) -> ThetaEstimate:
    """The common θ under the exact binomial likelihood, with its profile interval."""
    maxima, quantile = likely_thetas(tables), critical_value(alpha, df)
    theta, least = maxima[0], tables.deviance_at(maxima[0]).sum()

    def z(value: float) -> float:
        return float(np.sqrt(max(tables.deviance_at(value).sum() - least, 0)))

    sides = [np.sign(theta)] if theta else [-1, 1]
    link_error = float(np.sqrt(divide(1, min(information(tables, theta, s).sum() for s in sides))))
    accepted = [maximum for maximum in maxima if z(maximum) < quantile]
    limits = [
        outer_limit(
            lambda eta: z(float(theta_from_link(eta))) - quantile,
            float(link_from_theta(start)),
            direction * first_step(quantile * link_error),
        )
        for direction, start in [(-1, min(accepted)), (1, max(accepted))]
    ]
    std_error = (1 - abs(theta)) * link_error if np.isfinite(link_error) else np.nan
    low, high = theta_from_link(np.array(limits))
    return ThetaEstimate(theta, std_error, low, high, two_sided_p(z(0.0), df))


def too_small_for_deviance(tables: Counts) -> bool:
    """Whether the tables' deviances add up to enough bias to move a 5% test past about 6%.

    Each table's bias is that of Williams (1976), in the cells that one θ leads it to expect. The
    sum grows with the number of tables faster than the test's own spread does.
    """
    tables = tables.take((tables.n1 * tables.n0 > 0) & tables.has_both_outcomes())
    if not len(tables.n1):
        return False
    theta = likely_thetas(tables)[0]
    baseline = tables.baseline_given(theta)
    fitted = tables._replace(
        events1=tables.n1 * switch(baseline, theta), events0=tables.n0 * baseline
    )
    cells = np.maximum(fitted.cells(), 0.5).reshape(2, 2, -1)
    margins = np.sum(1 / cells.sum(axis=0) + 1 / cells.sum(axis=1))
    bias = (np.sum(1 / cells) - margins + np.sum(1 / cells.sum(axis=(0, 1)))) / 6
    return bool(bias > 0.15 * np.sqrt(2 * len(tables.n1)))


def homogeneity(tables: Counts) -> Homogeneity:
    """The deviance of one θ for all against one for each table; or, in small ones, the score test.

    A table without any of the outcome that the regime scales fits every θ, and is not counted.
    """
    theta = likely_thetas(tables)[0]
    scaled = tables.complement(theta > 0)
    informative = int(np.count_nonzero(scaled.events1 + scaled.events0))
    statistic = tables.deviance_at(theta).sum()
    if too_small_for_deviance(tables):
        # Small tables bias the likelihood's θ too, and not the Mantel–Haenszel one.
        statistic = np.sum(Score.of(tables, mantel_haenszel(tables, 0.05)[0].theta, "theta").z ** 2)
    return Homogeneity.of(statistic, informative - 1)


def sparse_share(tables: Counts) -> float:
    """The share of tables in which some cell expects fewer than 5 patients."""
    pooled = (tables.events1 + tables.events0) / (tables.n1 + tables.n0)
    return float(np.mean(np.minimum(pooled, 1 - pooled) * np.minimum(tables.n1, tables.n0) < 5))
