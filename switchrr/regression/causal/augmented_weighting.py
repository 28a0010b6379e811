"""Marginal risks by augmented inverse-probability weighting."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from switchrr.core.measures import impossible
from switchrr.core.numerics.arrays import Array, divide
from switchrr.core.numerics.tolerances import NEARLY_ONE, TINY
from switchrr.core.theta import switch, theta_from_link, theta_of
from switchrr.errors import InputError
from switchrr.regression.causal.arm_estimate import ArmEstimate
from switchrr.regression.causal.estimating_equation import DoublyRobustEquation
from switchrr.transport.collapsibility import Strata
from switchrr.transport.marginal_intervals import MarginalIntervals, inference_in_study


def arm_chances(equations: Sequence[DoublyRobustEquation]) -> Array:
    """The chance of each arm, the control first, from each arm's odds against the control."""
    fitted = np.column_stack([each.propensity.fitted for each in equations])
    if len(equations) == 1:
        return np.hstack([1 - fitted, fitted])
    logits = special.logit(fitted.clip(TINY, NEARLY_ONE))
    return special.softmax(np.column_stack([np.zeros(len(fitted)), logits]), axis=1)


def augmented_marginal(
    arms: Sequence[ArmEstimate],
    arm: int,
    *,
    labels: pd.DataFrame,
    stratum: Array,
    member: Array,
    among_treated: bool,
    ci: str,
    alpha: float,
) -> tuple[Strata, MarginalIntervals]:
    """One arm's marginal effect in the `member` totals, with the strata of the modifiers there.

    The two risks are means of one value a patient, with their influence-function covariance.
    """
    solution = arms[arm - 1]
    equation, totals = solution.equation, solution.equation.units.totals()
    if not (sizes := np.bincount(equation.treated, equation.totals * member, 2)).all():
        raise InputError(
            "An arm has no patients, so the study says nothing of the effect. Merge that level "
            "with another, or leave it out with subset=."
        )
    counted = member * equation.treated if among_treated else member
    share = totals * counted / (totals @ counted)
    if among_treated:
        values, propagated = _among_treated(equation, solution.beta, share)
    else:
        values, propagated = _augmented([each.equation for each in arms], arm, solution.beta, share)
    for column, in_arm in enumerate([equation.treated, equation.compared - equation.treated]):
        seen = equation.outcome[equation.totals * member * in_arm > 0]
        if np.ptp(seen) == 0 and not among_treated:
            # The models would move such a risk off 0 or 1 by a hair, which is no variance to trust.
            values[:, column], propagated[:, column] = seen[0], 0
    means = share @ values
    influence = counted[:, None] * (values - means) / (totals @ counted) + propagated
    marginal = solution.compared_risks(means.clip(0, 1), influence, sizes)
    inference = inference_in_study(marginal, ci, alpha, [])

    used, shares = np.unique(stratum[member]), np.bincount(stratum, share)
    risks = np.array([divide(np.bincount(stratum, share * each), shares) for each in values.T])
    if not equation.saturated or impossible(risks.round(7)).any():
        # Within strata as fine as these the weighted risks are not risks, so report the whole.
        return Strata.whole(*means.round(12)), inference
    risk1, risk0 = risks[:, used].round(12).clip(0, 1)
    labels = labels.iloc[used].reset_index(drop=True)
    return Strata(labels, theta_of(risk1, risk0), risk0, shares[used]), inference


def _augmented(
    equations: Sequence[DoublyRobustEquation], arm: int, beta: Array, share: Array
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


def _among_treated(
    equation: DoublyRobustEquation, beta: Array, share: Array
) -> tuple[Array, Array]:
    untreated, slope = equation.untreated(beta)
    if np.isin(np.abs(theta_from_link(equation.eta(beta)[share > 0])).round(7), 1).any():
        raise InputError(
            "θ is ±1 for some of the treated, which leaves their risk without treatment unknown. "
            "Report effects(), or use fewer modifiers."
        )
    propagated = np.zeros((len(share), 2))
    propagated[:, 1] = equation.influence(beta) @ ((share * slope) @ equation.modifiers)
    return np.column_stack([equation.outcome, untreated]), propagated
