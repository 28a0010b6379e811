"""Intervals for a population's two risks, and for the measures of effect that they give."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from switchrr.core.bootstrap import bootstrap_estimate
from switchrr.core.comparison import EDGE, OF_CONTRASTS, OF_RISK0, RiskComparison
from switchrr.core.counts import Counts
from switchrr.core.delta import ThetaEstimate, TwoRisks, critical_value, delta_estimate, two_sided_p
from switchrr.core.delta_limits import limits_from_theta, reach_of_theta, wald_limits
from switchrr.core.measures import CONTRASTS, OR, RD, SCALES, Scale, contrasts_of
from switchrr.core.numerics.arrays import Array, divide
from switchrr.core.sandwich import Sandwich
from switchrr.core.theta import switch, theta_of
from switchrr.errors import SmallSampleWarning, warn
from switchrr.transport.collapsibility import Strata

_ROW_OF_RD = 2 + CONTRASTS.index(RD.name)


class MarginalIntervals(NamedTuple):
    """θ's interval, the limits of the `quantities` in rows, and any covariance behind them."""

    theta: ThetaEstimate
    limits: Array
    method: str
    comparison: RiskComparison = RiskComparison.unknown()


class MarginalRisks(NamedTuple):
    """A population's two risks, and the degrees of freedom of each by itself."""

    comparison: RiskComparison
    dfs_of_risks: Any = None


def quantities(risk1: Any, risk0: Any) -> Array:
    """risk1, risk0, RR, RD and OR."""
    return np.array([risk1, risk0, *contrasts_of(risk1, risk0)])


def at_edge(risk1: float, risk0: float) -> bool:
    """Whether a risk is 0 or 1."""
    return min(risk1, risk0, 1 - risk1, 1 - risk0) < EDGE


def no_inference() -> MarginalIntervals:
    """For figures that come without their sampling error."""
    return MarginalIntervals(
        ThetaEstimate(*[np.nan] * 5), np.full((2 + len(CONTRASTS), 2), np.nan), "none"
    )


def compared(risk1: float, risk0: float) -> Array:
    """Three combinations of two risks, in columns: the one that θ moves with, and each alone."""
    return np.array([[1, 1, 0], [abs(float(theta_of(risk1, risk0))) - 1, 0, 1]])


def by_sandwich(
    sandwich: Sandwich, risks: Any, sizes: Array, influence: Array, slopes: Array
) -> MarginalRisks:
    """The risks' covariance, corrected as their contrast is. `sizes` are those of the two arms."""
    slopes, units, (n1, n0) = slopes @ compared(*risks), sandwich.units, sizes
    two_risks = TwoRisks.of(risks, sandwich.covariance(influence, slopes[:, :1]))
    if not units.clustered:
        return MarginalRisks(RiskComparison(two_risks, n1, n0))
    terms, dfs = units.over_patients(influence), np.maximum(sandwich.df(slopes), 1)
    independent = TwoRisks.of(risks, terms.T @ terms)
    return MarginalRisks(
        RiskComparison(independent, n1, n0, dfs[0], two_risks, units.least_design_effect), dfs[1:]
    )


def inference_in_study(
    marginal: MarginalRisks, ci: str, alpha: float, warned: list[str]
) -> MarginalIntervals:
    """Score or delta intervals, from two risks and their covariance."""
    comparison = marginal.comparison
    if (table := _table_instead(comparison)) is not None:
        warn(
            SmallSampleWarning(
                "Risks of 0 or 1 leave no variance to work with. The limits are those of one 2×2 "
                "table with these marginal risks, and ignore any adjustment."
            ),
            warned,
        )
        comparison, ci = table, "score"
    if ci == "score":
        return MarginalIntervals(
            comparison.theta(alpha), comparison.all_limits(alpha), ci, comparison
        )
    risks, df = comparison.for_delta, comparison.df
    each = RiskComparison(risks, comparison.n1, comparison.n0).risk_limits(
        alpha, marginal.dfs_of_risks
    )
    limits = np.vstack([each, wald_limits(risks, critical_value(alpha, df))])
    return MarginalIntervals(delta_estimate(risks, alpha, df), limits, ci, comparison)


def _table_instead(comparison: RiskComparison) -> RiskComparison | None:
    """The table that stands in where a risk, or their difference, has no variance."""
    risks, sizes = comparison.for_delta, np.array([comparison.n1, comparison.n0])
    pair = np.array(risks[:2])
    if at_edge(*pair):
        # An arm without variance borrows what weights or clusters cost the other.
        binomial = (pair * (1 - pair)).round(8) / sizes
        sizes = sizes / np.max(
            divide(np.array(risks[2:4]), binomial), where=binomial > 0, initial=1
        )
    events = pair.round(8) * sizes
    table = Counts(events[0], sizes[0], events[1], sizes[1])
    is_needed = at_edge(*pair) or risks.std_error(1, -1) < 0.01 * table.risks().std_error(1, -1)
    return RiskComparison.of_tables(table, comparison.df) if is_needed else None


def adjusted_inference(
    inference: MarginalIntervals, comparison: RiskComparison
) -> MarginalIntervals:
    """With covariates the delta method misses the kink, so rebuild the limits from θ's own."""
    risks, sizes = comparison.for_delta, (comparison.n1, comparison.n0)
    if at_edge(risks.risk0, risks.risk0):
        return inference
    limits = inference.limits.copy()
    limits[OF_CONTRASTS] = limits_from_theta(inference.theta, risks, limits[OF_RISK0])
    # The risks' limits share whatever the difference's gained, the smaller arm taking more of it.
    margin, by_delta = (
        np.abs(each[_ROW_OF_RD] - (risks.risk1 - risks.risk0))
        for each in (limits, inference.limits)
    )
    missed = np.sqrt(np.maximum(margin**2 - by_delta**2, 0)) / np.sum(sizes)
    for row, extra in enumerate([sizes[1] * missed, sizes[0] * missed[::-1]]):
        widened = np.hypot(limits[row] - risks[row], extra)
        limits[row] = np.clip(risks[row] + widened * [-1, 1], 0, 1)
    return inference._replace(limits=limits)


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
    odds_ratio = OR.of(baseline, study_baseline)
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

    thetas: ThetaEstimate
    study_baseline: Array
    squared_margin: Callable[[Array, float], float]
    baseline_margin: float = 0.0

    @classmethod
    def of_model(
        cls,
        thetas: ThetaEstimate,
        study_baseline: Array,
        spread: Array,
        unbounded: Array,
        base: Array,
    ) -> TransportErrors:
        """Gather the errors of a model whose parameters the strata share.

        Parameters
        ----------
        thetas, study_baseline
            As in the attributes.
        spread : array (strata, sources)
            How each stratum's effect moves with independent sources of error.
        unbounded : array of bool
            The effects that have no covariance, and are taken as independent of the rest.
        base : array (2, sources)
            The margins of error that the baseline model gives risk1 and risk0, by source.
        """
        directions = divide(spread, np.linalg.norm(spread, axis=1, keepdims=True))[~unbounded]

        def squared_margin(distances: Array, ratio: float) -> float:
            joint = base[0] - ratio * base[1] + distances[~unbounded] @ directions
            return joint @ joint + distances[unbounded] @ distances[unbounded]

        return cls(thetas, study_baseline, squared_margin, float(np.linalg.norm(base[1])))


def transport_inference(strata: Strata, errors: TransportErrors, alpha: float) -> MarginalIntervals:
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

    def contrast_limits(scale: Scale) -> Array:
        with np.errstate(invalid="ignore", divide="ignore"):
            slope = np.nan_to_num(scale.slope(risk0, scale.of(risk1, risk0)), posinf=0)
        ends = risk1_limits(slope)
        # These limits carry risk0's error too, so they need not be risks. Odds must be of one.
        ends = ends if scale.is_collapsible else ends.clip(0, 1)
        return np.sort(scale.of(ends, np.array(risk0))).clip(scale.low, scale.high)

    theta, quantile = theta_of(risk1, risk0), critical_value(alpha)
    treated_limits = risk1_limits(1 - abs(theta)).clip(0, 1)
    low, high = theta_of(treated_limits, risk0)
    towards_null = abs(treated_limits[int(risk1 < risk0)] - risk1)
    p_value = two_sided_p(divide(risk1 - risk0, towards_null / quantile))
    if len(strata.theta) == 1:  # one θ for everyone has its own test
        p_value = errors.thetas.p_value[0]
    std_error = divide(towards_null / quantile, risk0 if risk1 < risk0 else 1 - risk0)
    limits = np.array(
        [
            risk1_limits(0).clip(0, 1),
            np.clip(risk0 + errors.baseline_margin * np.array([-1, 1]), 0, 1),
            *(contrast_limits(SCALES[name]) for name in CONTRASTS),
        ]
    )
    estimate = ThetaEstimate(theta, std_error, low, high, p_value)
    if not at_edge(risk0, risk0):
        limits[OF_CONTRASTS] = np.clip(
            limits[OF_CONTRASTS], *reach_of_theta(estimate, limits[OF_RISK0])
        )
    return MarginalIntervals(estimate, limits, "delta")


def bootstrap_inference(
    risk1: float, risk0: float, replicates: Array, alpha: float
) -> MarginalIntervals:
    """Percentile intervals from replicates of risk1 and risk0, in two columns."""

    def statistics(one: Any, zero: Any) -> Array:
        return np.array([theta_of(one, zero), *quantities(one, zero)]).T

    every = np.array(bootstrap_estimate(statistics(risk1, risk0), statistics(*replicates.T), alpha))
    return MarginalIntervals(ThetaEstimate(*every[:, 0]), every[2:4, 1:].T, "bootstrap")
