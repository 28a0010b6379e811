"""Marginal risks by augmented inverse-probability weighting."""

from __future__ import annotations

import numpy as np
import pandas as pd

from switchrr.core.arrays import Array, divide
from switchrr.core.delta import TwoRisks
from switchrr.core.measures import impossible, switch, theta_from_link, theta_of
from switchrr.errors import InputError
from switchrr.regression.equation import Equation
from switchrr.results.marginal import Inference, Strata, delta_inference


def augmented_marginal(
    equation: Equation,
    beta: Array,
    labels: pd.DataFrame,
    stratum: Array,
    among_treated: bool,
    alpha: float,
    record: list[str],
) -> tuple[Strata, Inference]:
    """The two risks as means of one value a patient, with their influence-function covariance."""
    member = equation.treated if among_treated else np.ones(len(stratum))
    share = equation.totals * member / (equation.totals @ member)
    values, passed_on = (_among_treated if among_treated else _augmented)(equation, beta, share)
    means = share @ values
    influence = member[:, None] * (values - means) / (equation.totals @ member) + passed_on
    matrix = equation.units.covariance(influence)
    two = TwoRisks.of(means.clip(0, 1), matrix)
    sizes = np.bincount(equation.treated, equation.totals)[::-1]
    inference = delta_inference(two, sizes, alpha, np.inf, record)

    shares: Array = np.bincount(stratum, share)
    risks = np.array([divide(np.bincount(stratum, share * each), shares) for each in values.T])
    if not equation.saturated or impossible(risks.round(7)).any():
        # Within strata as fine as these the weighted risks are not risks, so report the whole.
        labels, shares, risks = pd.DataFrame(index=[0]), np.ones(1), means[:, None]
    risk1, risk0 = risks.round(12).clip(0, 1)
    return Strata(labels, theta_of(risk1, risk0), risk0, shares), inference


def _augmented(equation: Equation, beta: Array, share: Array) -> tuple[Array, Array]:
    chance, treated, y = equation.propensity.fitted, equation.treated, equation.outcome
    if np.minimum(chance, 1 - chance).min() < 1e-6:
        raise InputError(
            "Some patients have no chance of one arm, so the study says nothing of their effect. "
            "Leave them out, or simplify propensity=."
        )
    baseline, eta = equation.baseline.fitted, equation.eta(beta)
    ratio = np.exp(-np.abs(eta))
    models = np.column_stack([switch(baseline, theta_from_link(eta)), baseline])
    weights = np.column_stack([treated / chance, (1 - treated) / (1 - chance)])
    corrections = weights * (y[:, None] - models)
    by_model = share[:, None] * (1 - weights)
    by_chance = share[:, None] * corrections / np.column_stack([-chance, 1 - chance])
    passed_on = equation.propensity.passed_on(by_chance)
    passed_on += equation.baseline.passed_on(by_model * np.column_stack([ratio, np.ones(len(y))]))
    by_eta = by_model[:, 0] * ratio * np.where(eta < 0, baseline, 1 - baseline)
    passed_on[:, 0] += equation.influence(beta) @ (by_eta @ equation.modifiers)
    return models + corrections, passed_on


def _among_treated(equation: Equation, beta: Array, share: Array) -> tuple[Array, Array]:
    untreated, slope = equation.untreated(beta)
    if np.isin(np.abs(theta_from_link(equation.eta(beta))).round(7), 1).any():
        raise InputError(
            "θ is ±1 for some of the treated, which leaves their risk without treatment unknown. "
            "Report effects(), or use fewer modifiers."
        )
    passed_on = np.zeros((len(share), 2))
    passed_on[:, 1] = equation.influence(beta) @ ((share * slope) @ equation.modifiers)
    return np.column_stack([equation.outcome, untreated]), passed_on
