"""A doubly robust estimate, carried to a target population."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from switchrr.core.delta import ThetaEstimate, critical_value
from switchrr.core.inversion import has_run_off
from switchrr.core.numerics.arrays import Array, any_in_row
from switchrr.core.numerics.elimination import square_root
from switchrr.core.numerics.tolerances import HALF_THE_DIGITS, TINY
from switchrr.core.progress import with_progress
from switchrr.core.theta import theta_from_link, theta_from_scale
from switchrr.data.target import Target
from switchrr.errors import InputError
from switchrr.regression.causal.arm_estimate import ArmEstimate
from switchrr.regression.causal.augmented_weighting import arm_chances
from switchrr.regression.causal.estimating_equation import Nuisance
from switchrr.regression.inference.population import stratify
from switchrr.regression.inference.prediction import Patients
from switchrr.regression.inference.problem import Problem
from switchrr.transport.collapsibility import Strata
from switchrr.transport.marginal_intervals import (
    MarginalIntervals,
    TransportErrors,
    transport_inference,
)

# With more strata than these, with or without a θ each, their limits are not searched for.
_MOST_SEARCHED = {True: 50, False: 8}


class _WeightedBaseline(NamedTuple):
    """The baseline model, with the modifiers added, fitted to controls who stand for everyone.

    Each control weighs one over their chance of being a control. The fit then reproduces the
    study's risk without treatment in each level of the modifiers, if either model is right.
    `row` and `residuals` have an entry for each total of the estimating equations.
    """

    problem: Problem
    model: Nuisance
    row: Array
    residuals: Array

    @classmethod
    def fit(cls, problem: Problem, arms: Sequence[ArmEstimate]) -> _WeightedBaseline:
        wide, equation = problem.widened, arms[0].equation
        chance = arm_chances([arm.equation for arm in arms])[:, 0]
        weight = (equation.compared * (1 - equation.treated)) / np.maximum(chance, TINY)
        row, n_rows = np.tile(wide.row[problem.member], 2), wide.likelihood.n_rows
        total = row + n_rows * (equation.outcome == 0)
        totals = np.bincount(total, weight * equation.units.totals(), 2 * n_rows)
        outcome = np.repeat([1.0, 0.0], n_rows)
        model = Nuisance.fit(wide.likelihood.base, outcome, totals, np.ones(2 * n_rows))
        return cls(wide, model, row, weight * model.residuals[total])

    def design_of(self, target: Target) -> Array:
        """The model's columns in the target's rows, which the controls must determine."""
        design, root = Patients(self.problem, target.frame).base, self.model.root
        target.refuse_missing(any_in_row(np.isnan(design)))
        left_over = design - design @ root @ np.linalg.pinv(root)
        if np.any(np.abs(left_over) > np.sqrt(HALF_THE_DIGITS) * np.abs(design).max()):
            raise InputError(
                "The study has no controls like some of the target, so their risk without "
                "treatment is not known. Merge levels, or give the target a column 'baseline'."
            )
        return design

    def influence(self, gradients: Array) -> Array:
        """How functions of the coefficients, whose gradients are in rows, move with each total."""
        model = self.model
        moves = gradients @ model.root @ model.root.T @ model.columns
        return self.residuals[:, None] * moves.T[self.row]


class Transport:
    """Carries each arm's θ, within the levels of its modifiers, to the baselines of a target."""

    def __init__(self, problem: Problem, arms: Sequence[ArmEstimate], alpha: float) -> None:
        self.problem, self.arms, self.alpha = problem, arms, alpha
        self.among_treated = problem.sample.request.instrument is not None

    @cached_property
    def _baseline(self) -> _WeightedBaseline:
        if self.among_treated:
            raise InputError(
                "With an instrument, the controls' risk is not that of the patients who would take "
                "the treatment. Give the target a column 'baseline' of risks without treatment."
            )
        return _WeightedBaseline.fit(self.problem, self.arms)

    def by_arm(self, target: Target) -> list[tuple[Strata, MarginalIntervals]]:
        """Each active arm's strata and intervals in a target."""
        factors = self.problem.modifiers.new(target.frame)
        for factor in factors.values():
            target.refuse_missing(factor.missing())
        labels, stratum, designs = stratify(self.problem, factors, len(target.share))
        risk, design = target.baseline, None
        if risk is None:
            design = self._baseline.design_of(target)
            risk = special.expit(design @ self._baseline.model.coefficients)
        share = np.bincount(stratum, target.share)
        baseline, by_arm = np.bincount(stratum, target.share * risk) / share, []
        for arm, rows in zip(self.arms, designs, strict=True):
            eta = rows[:, arm.parameters] @ arm.beta
            through_baseline = np.zeros((len(arm.equation.totals), 2))
            if design is not None:
                slopes = np.array([np.exp(-np.abs(eta))[stratum], np.ones(len(risk))])
                gradients = (slopes * target.share * risk * (1 - risk)) @ design
                through_baseline = self._baseline.influence(gradients)
            errors = self._errors(arm, rows, through_baseline)
            strata = Strata(labels, errors.thetas.theta, baseline, share)
            by_arm.append((strata, transport_inference(strata, errors, self.alpha)))
        return by_arm

    def _errors(self, arm: ArmEstimate, rows: Array, through_baseline: Array) -> TransportErrors:
        """Join the errors of the strata's θ with those that the baseline model gives the risks."""
        equation, own_rows = arm.equation, rows[:, arm.parameters]
        influence = np.hstack([through_baseline, arm.influence])
        covariance, df = equation.covariance(arm.beta, influence)
        root, quantiles = square_root(covariance), critical_value(self.alpha, np.maximum(df, 1))
        eta, spread = own_rows @ arm.beta, own_rows @ root[2:]
        if len(rows) <= _MOST_SEARCHED[equation.saturated]:
            each = with_progress(rows, "Intervals")
            estimates = [arm.estimate(row, self.alpha, self.among_treated) for row in each]
            thetas = ThetaEstimate(*np.array(estimates, dtype=float).T)
            study_baseline = np.array([arm.control_risk(row, self.among_treated) for row in rows])
        else:
            study_baseline = np.full(len(rows), arm.control_risk(0 * rows[0], self.among_treated))
            margin = quantiles[2:].max() * np.linalg.norm(spread, axis=1)
            thetas = _wald_limits(eta, margin, study_baseline)
        unbounded = np.array([has_run_off(each) for each in eta])
        base = quantiles[1] * root[:2]
        return TransportErrors.of_model(thetas, study_baseline, spread, unbounded, base)


def _wald_limits(eta: Array, margin: Array, baseline: Array) -> ThetaEstimate:
    """θ with limits from η ± margin. One past the null covers both ways of reading it as a θ."""
    theta, unknown = theta_from_link(eta), np.full(len(eta), np.nan)
    estimate = ThetaEstimate(theta, unknown, theta, theta, unknown)
    for limit in (eta - margin, eta + margin):
        falls, rises = (theta_from_scale(limit, side, baseline) for side in (-1, 1))
        estimate = estimate.around(theta_from_link(limit)).around(np.where(eta < 0, falls, rises))
    return estimate._replace(theta=theta)
