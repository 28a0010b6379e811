"""Marginal risks by augmented inverse-probability weighting."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from switchrr.causal.arm_estimate import Solution
from switchrr.causal.estimating_equation import Equation
from switchrr.core.delta import TwoRisks
from switchrr.core.measures import impossible, switch, theta_from_link, theta_of
from switchrr.errors import InputError
from switchrr.marginal.collapsibility import Strata
from switchrr.marginal.intervals import Inference, Marginal, compared, inference_in_study
from switchrr.numerics.arrays import Array, divide
from switchrr.numerics.tolerances import LEAST_VARIANCE_SHARE, NEARLY_ONE, TINY
from switchrr.risks.comparison import RiskComparison


def arm_chances(equations: Sequence[Equation]) -> Array:
    """The chance of each arm, the control first, from each arm's odds against the control."""
    fitted = np.column_stack([each.propensity.fitted for each in equations])
    if len(equations) == 1:
        return np.hstack([1 - fitted, fitted])
    logits = special.logit(fitted.clip(TINY, NEARLY_ONE))
    return special.softmax(np.column_stack([np.zeros(len(fitted)), logits]), axis=1)


def augmented_marginal(
    arms: Sequence[Solution],
    arm: int,
    labels: pd.DataFrame,
    stratum: Array,
    among_treated: bool,
    ci: str,
    alpha: float,
    record: list[str],
) -> tuple[Strata, Inference]:
    """The two risks as means of one value a patient, with their influence-function covariance."""
    equation, beta = arms[arm - 1].equation, arms[arm - 1].beta
    member, totals = (
        equation.treated if among_treated else np.ones(len(stratum)),
        equation.units.totals(),
    )
    share = totals * member / (totals @ member)
    if among_treated:
        values, propagated = _among_treated(equation, beta, share)
    else:
        values, propagated = _augmented([each.equation for each in arms], arm, beta, share)
    means = share @ values
    influence = member[:, None] * (values - means) / (totals @ member) + propagated
    found = _compared_risks(equation, beta, influence, means.clip(0, 1))
    inference = inference_in_study(found, ci, alpha, record)

    shares: Array = np.bincount(stratum, share)
    risks = np.array([divide(np.bincount(stratum, share * each), shares) for each in values.T])
    if not equation.saturated or impossible(risks.round(7)).any():
        # Within strata as fine as these the weighted risks are not risks, so report the whole.
        return Strata.whole(*means.round(12)), inference
    risk1, risk0 = risks.round(12).clip(0, 1)
    return Strata(labels, theta_of(risk1, risk0), risk0, shares), inference


def _compared_risks(equation: Equation, beta: Array, influence: Array, risks: Array) -> Marginal:
    """The risks' covariance; over any clusters, with the correction of their contrast."""
    independent = TwoRisks.of(risks, equation.units.covariance(influence))
    n0, n1 = np.bincount(equation.treated, equation.totals)
    if equation.clusters is None:
        return Marginal(RiskComparison(independent, n1, n0))
    combined = influence @ compared(*risks)
    design_effects, df = equation.design_effects(beta, combined, least=0)
    clusters, contrast, df = equation.clusters.units, combined[:, :1], np.maximum(df, 1)
    corrected = design_effects[0] * equation.units.covariance(contrast)
    factor = divide(
        corrected, np.maximum(clusters.covariance(contrast), LEAST_VARIANCE_SHARE * corrected), 1
    )
    clustered = TwoRisks.of(risks, factor * clusters.covariance(influence))
    return Marginal(
        RiskComparison(independent, n1, n0, df[0], clustered, clusters.least_design_effect), df[1:]
    )


def _augmented(
    equations: Sequence[Equation], arm: int, beta: Array, share: Array
) -> tuple[Array, Array]:
    equation, chances = equations[arm - 1], arm_chances(equations)
    baseline, eta, y = equation.baseline.fitted, equation.eta(beta), equation.outcome
    ratio = np.exp(-np.abs(eta))
    models = np.column_stack([switch(baseline, theta_from_link(eta)), baseline])
    in_arm = np.column_stack([equation.treated, equation.compared - equation.treated])
    weights = divide(in_arm, chances[:, [arm, 0]])
    corrections = weights * (y[:, None] - models)
    by_model = share[:, None] * (1 - weights)
    propagated = equation.baseline.propagated(by_model * np.column_stack([ratio, np.ones(len(y))]))
    for other, each in enumerate(equations, start=1):
        by_logit = share[:, None] * corrections * (chances[:, [other]] - [other == arm, 0])
        slope = each.propensity.fitted * (1 - each.propensity.fitted)
        propagated += each.propensity.propagated(by_logit / np.maximum(slope, TINY)[:, None])
    by_eta = by_model[:, 0] * ratio * np.where(eta < 0, baseline, 1 - baseline)
    propagated[:, 0] += equation.influence(beta) @ (by_eta @ equation.modifiers)
    return models + corrections, propagated


def _among_treated(equation: Equation, beta: Array, share: Array) -> tuple[Array, Array]:
    untreated, slope = equation.untreated(beta)
    if np.isin(np.abs(theta_from_link(equation.eta(beta))).round(7), 1).any():
        raise InputError(
            "θ is ±1 for some of the treated, which leaves their risk without treatment unknown. "
            "Report effects(), or use fewer modifiers."
        )
    propagated = np.zeros((len(share), 2))
    propagated[:, 1] = equation.influence(beta) @ ((share * slope) @ equation.modifiers)
    return np.column_stack([equation.outcome, untreated]), propagated
