"""Intervals for a population's two risks, and for the measures of effect that they give."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from switchrr.core.arrays import Array, divide
from switchrr.core.counts import Counts
from switchrr.core.delta import Estimate, TwoRisks, critical_value, delta_estimate, two_sided_p
from switchrr.core.measure_limits import contrasts_of, limits_from_theta, wald_limits, within_theta
from switchrr.core.measures import MEASURES, switch, theta_of
from switchrr.core.percentiles import bootstrap_estimate
from switchrr.core.sandwich import Sandwich
from switchrr.core.table_intervals import risk_at_score, table_score
from switchrr.errors import warn
from switchrr.marginal.collapsibility import Strata

# A marginal risk this near 0 or 1 has no delta or bootstrap interval.
_EDGE = 1e-8


class Inference(NamedTuple):
    """θ's interval, and the limits of the `quantities` in the rows of `limits`.

    `errors` are as in `RiskLimits`.
    """

    theta: Estimate
    limits: Array
    method: str
    errors: tuple[float, ...] = (np.nan,) * 6


def quantities(risk1: Any, risk0: Any) -> Array:
    """risk1, risk0, RR, RD and OR."""
    return np.array([risk1, risk0, *contrasts_of(risk1, risk0)])


def at_edge(risk1: float, risk0: float) -> bool:
    """Whether a risk is 0 or 1."""
    return min(risk1, risk0, 1 - risk1, 1 - risk0) < _EDGE


def no_inference() -> Inference:
    """For figures that come without their sampling error."""
    return Inference(Estimate(*[np.nan] * 5), np.full((5, 2), np.nan), "none")


def compared(risk1: float, risk0: float) -> Array:
    """Three combinations of two risks, in columns: the one that θ moves with, and each alone."""
    return np.array([[1, 1, 0], [abs(float(theta_of(risk1, risk0))) - 1, 0, 1]])


def covariance_of_risks(
    sandwich: Sandwich, strata: Strata, influence: Array, slopes: Array
) -> tuple[Array, Array]:
    """The risks' covariance, corrected as their contrast is; and the df of `compared`."""
    slopes = slopes @ compared(*strata.risks())
    return sandwich.covariance(influence, slopes[:, :1]), np.maximum(sandwich.df(slopes), 1)


def delta_inference(
    risks: TwoRisks, sizes: Array, alpha: float, dfs: Array, record: list[str]
) -> Inference:
    """Intervals from two risks and their covariance.

    `sizes` are those of the two arms, and `dfs` the degrees of freedom of `compared`.
    """
    df, pair = dfs[0], np.array(risks[:2])
    errors = (*risks[2:], *sizes, df)
    quantile = critical_value(alpha, df)
    # An arm without variance borrows what weights or clusters cost the other.
    binomial = (pair * (1 - pair)).round(8) / sizes
    design_effect = np.max(divide(np.array(risks[2:4]), binomial), where=binomial > 0, initial=1)
    sizes = sizes / design_effect if at_edge(*pair) else sizes
    events = pair.round(8) * sizes
    table = Counts(events[0], sizes[0], events[1], sizes[1])
    if at_edge(*pair) or risks.std_error(1, -1) < 0.01 * table.risks().std_error(1, -1):
        warn(
            "Risks of 0 or 1 leave no variance to work with. The limits are those of one 2×2 "
            "table with these marginal risks, and ignore any adjustment.",
            record,
        )
        theta, method, n = table_score(table, alpha, df), "score", np.array(sizes)
        risks = table.corrected().risks()
    else:
        theta, method = delta_estimate(risks, alpha, df), "delta"
        n = divide(pair * (1 - pair), np.array([risks.var1, risks.var0]))
    each = risk_at_score(
        pair[:, None], n[:, None], np.outer(critical_value(alpha, dfs[1:]), [-1, 1])
    )
    return Inference(theta, np.vstack([each, wald_limits(risks, quantile)]), method, errors)


def adjusted_inference(found: Inference, risks: TwoRisks, sizes: Array) -> Inference:
    """With covariates the delta method misses the kink, so rebuild the limits from θ's own."""
    if at_edge(risks.risk0, risks.risk0):
        return found
    limits = found.limits.copy()
    limits[2:] = limits_from_theta(found.theta, risks, limits[1])
    # The risks' limits share whatever the difference's gained, the smaller arm taking more of it.
    margin, by_delta = (
        np.abs(each[3] - (risks.risk1 - risks.risk0)) for each in (limits, found.limits)
    )
    missed = np.sqrt(np.maximum(margin**2 - by_delta**2, 0)) / np.sum(sizes)
    for row, extra in enumerate([sizes[1] * missed, sizes[0] * missed[::-1]]):
        widened = np.hypot(limits[row] - risks[row], extra)
        limits[row] = np.clip(risks[row] + widened * [-1, 1], 0, 1)
    return found._replace(limits=limits)


def _distances_to_limits(
    strata: Strata, limit: Array, study_baseline: Array
) -> tuple[Array, float]:
    """How far the target's risk moves when each stratum's θ is put at one of its limits.

    At another baseline, chance falls and chance rises no longer cancel between strata: one
    kind is magnified. That part of the distances is a bias. It is returned apart, as a sum.
    """
    theta, baseline = strata.theta, strata.baseline
    risk = switch(baseline, theta)
    distance = strata.share * np.abs(switch(baseline, limit) - risk)
    odds_ratio = MEASURES["or"].of(baseline, study_baseline)
    magnified = np.maximum(1 - np.where(theta < 0, divide(1, odds_ratio), odds_ratio), 0)
    bias = (theta * limit <= 0) * magnified * strata.share * np.abs(risk - baseline)
    return distance - bias, float(bias.sum())


class TransportErrors(NamedTuple):
    """The sampling error that a study passes on to a target.

    Attributes
    ----------
    thetas, study_baseline
        Each stratum's θ with its limits, and its baseline risk in the study.
    squared_margin : callable
        Given the strata's distances to their limits and a ratio, the squared margin of error of
        risk1 − ratio · risk0. It allows for any correlation between the strata.
    baseline_margin : float
        The margin of error of risk0; 0 if the target's baselines are known.
    """

    thetas: Estimate
    study_baseline: Array
    squared_margin: Callable[[Array, float], float]
    baseline_margin: float = 0.0


def transport_inference(strata: Strata, errors: TransportErrors, alpha: float) -> Inference:
    """Intervals in another population, built from the limits of each θ (Zou and Donner 2008).

    At another baseline the kink no longer cancels, so the delta method would mislead.
    """
    risk1, risk0 = strata.risks()
    below, above = (
        _distances_to_limits(strata, limit, errors.study_baseline)
        for limit in (errors.thetas.conf_low, errors.thetas.conf_high)
    )

    def risk1_limits(ratio: Any) -> Array:
        down, up = (
            bias + np.sqrt(errors.squared_margin(distances, ratio))
            for distances, bias in (below, above)
        )
        return risk1 + np.array([-down, up])

    theta, quantile = theta_of(risk1, risk0), critical_value(alpha)
    treated_limits = risk1_limits(1 - abs(theta)).clip(0, 1)
    low, high = theta_of(treated_limits, risk0)
    towards_null = abs(treated_limits[int(risk1 < risk0)] - risk1)
    p_value = two_sided_p(divide(risk1 - risk0, towards_null / quantile))
    std_error = divide(towards_null / quantile, risk0 if risk1 < risk0 else 1 - risk0)
    slope_at_fixed_or = risk1 * (1 - risk1) / max(risk0 * (1 - risk0), _EDGE)
    limits = np.array(
        [
            risk1_limits(0).clip(0, 1),
            np.clip(risk0 + errors.baseline_margin * np.array([-1, 1]), 0, 1),
            divide(np.maximum(risk1_limits(risk1 / risk0 if risk0 else 0), 0), risk0, 1),
            np.clip(risk1_limits(1) - risk0, -1, 1),
            MEASURES["or"].of(risk1_limits(slope_at_fixed_or).clip(0, 1), np.array(risk0)),
        ]
    )
    estimate = Estimate(theta, std_error, low, high, p_value)
    if not at_edge(risk0, risk0):
        limits[2:] = within_theta(limits[2:], estimate, limits[1])
    return Inference(estimate, limits, "delta")


def bootstrap_inference(risk1: float, risk0: float, replicates: Array, alpha: float) -> Inference:
    """Percentile intervals from replicates of risk1 and risk0, in two columns."""

    def statistics(one: Any, zero: Any) -> Array:
        return np.array([theta_of(one, zero), *quantities(one, zero)]).T

    every = np.array(bootstrap_estimate(statistics(risk1, risk0), statistics(*replicates.T), alpha))
    return Inference(Estimate(*every[:, 0]), every[2:4, 1:].T, "bootstrap")
