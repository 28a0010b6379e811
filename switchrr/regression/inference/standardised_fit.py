"""Marginal effects from a regression, in the study's population or in another."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from switchrr.core.bootstrap import Resampling
from switchrr.core.comparison import RiskComparison
from switchrr.core.delta import ThetaEstimate, TwoRisks, critical_value
from switchrr.core.measures import impossible
from switchrr.core.numerics.arrays import Array
from switchrr.core.numerics.tolerances import NEGLIGIBLE
from switchrr.core.theta import theta_of
from switchrr.data.record import AnalysisRecord
from switchrr.data.target import Target
from switchrr.errors import InputError, ModelWarning, SmallSampleWarning, listing, option, warn
from switchrr.regression.inference import contrasts
from switchrr.regression.inference.bootstrap import Refits, smallest_cells
from switchrr.regression.inference.covariance import Covariance
from switchrr.regression.inference.population import StandardPopulation
from switchrr.regression.inference.problem import Problem
from switchrr.regression.solvers.fit import Fit
from switchrr.regression.solvers.likelihood import Likelihood
from switchrr.transport import marginal_intervals as intervals
from switchrr.transport.collapsibility import Strata
from switchrr.transport.levels import Levels
from switchrr.transport.marginal_effect import OWN_POPULATION, MarginalEffect
from switchrr.transport.marginal_intervals import MarginalIntervals, MarginalRisks, TransportErrors
from switchrr.transport.standardiser import Standardiser, standardised_effects


def marginal_of_fit(
    problem: Problem,
    fit: Fit,
    covariance: Covariance,
    *,
    target: Any,
    by: Any,
    ci: str,
    alpha: float,
    resampling: Resampling | None,
    record: AnalysisRecord,
    warned: list[str],
) -> MarginalEffect:
    """Average a fit over the study's patients or over a target, within each level of `by`."""
    doses = problem.varying_in_treated_only()
    if target is None:
        people, name = fit.likelihood.people, OWN_POPULATION
        if doses:
            people, name = (
                _treated_people(problem, doses),
                f"the treated, at their {listing(doses)}",
            )
        levels = Levels.in_study(by, problem.sample, problem.member, people)
        populations = levels.map(
            lambda i: StandardPopulation.of_study(problem, levels.code == i), warned
        )
    else:
        table = Target(target, problem.sample, needs_both=False)
        levels, name = Levels.in_target(by, problem.sample, table), table.describe()
        populations = levels.map(
            lambda i: StandardPopulation.of_target(problem, table.within(levels.code == i)), warned
        )
        problem.warn_of_controls_dose(table.frame, warned)
    unmodelled = levels.unmodelled(problem.modifiers)
    parts = levels.map(
        lambda i: StandardisedFit(
            problem, fit, covariance, populations[i], alpha=alpha, has_own_theta=not unmodelled
        ),
        warned,
    )
    by_level = standardised_effects(parts, levels, ci, resampling, warned)
    notes = levels.notes_on_unmodelled(problem.modifiers)
    return MarginalEffect(
        by_level, levels, replace(record, population=name, alpha=alpha), warned, notes
    )


def _treated_people(problem: Problem, doses: list[Hashable]) -> Array:
    """The people of each row who have a dose. The controls' value of it is no treatment."""
    if len(problem.sample.arms.active) > 1:
        raise InputError(
            f"{listing(doses)} varies among the treated alone, as a dose does, and each arm has "
            "its own. Give a target with the doses that the population would get."
        )
    return problem.likelihood.people * (problem.arm > 0)


class StandardisedFit(Standardiser):
    """A fit, averaged over a population, which `has_own_theta` if the modifiers set it apart."""

    def __init__(
        self,
        problem: Problem,
        fit: Fit,
        covariance: Covariance,
        population: StandardPopulation,
        alpha: float,
        has_own_theta: bool,
    ) -> None:
        super().__init__(len(problem.sample.arms.levels), population.share is not None, alpha)
        self.problem, self.fit, self.covariance = problem, fit, covariance
        self.population, self.has_own_theta = population, has_own_theta
        self.share = self.population.shares(fit.likelihood)
        self.risks = self.population.risks(fit.likelihood, fit.x)
        predicted = self.population.risks(fit.likelihood.for_patients, fit.x)
        if impossible(predicted[:, self.share > 0].round(9)).any():
            raise InputError(
                "The matched link predicts a risk outside [0, 1] for some of this population. "
                f"Refit with {option.baseline_link:logit}."
            )
        if self.transported and self.population.known is None:
            self._warn_of_overshoot()

    def _warn_of_overshoot(self) -> None:
        baseline = self.risks[0]
        in_equations = self.fit.likelihood.risk(self.population.linear(self.fit.x), 0.0)
        risk0 = self.share @ baseline
        if self.share @ np.abs(in_equations - baseline) > 0.01 * min(risk0, 1 - risk0) + NEGLIGIBLE:
            warn(
                ModelWarning(
                    "The target holds patients whom one θ does not fit, and whose baseline risk is "
                    "predicted as 0 or 1. Do not rely on its risks, RR or RD. Add a modifier that "
                    "sets those patients apart, or give the target a column of baseline risks."
                ),
            )

    @staticmethod
    def replicates(
        parts: Sequence[StandardisedFit], resampling: Resampling, warned: list[str]
    ) -> Array:
        first, statistic = parts[0], partial(_marginal_risks, [each.population for each in parts])
        units = first.covariance.units(first.problem, first.problem.sample.arm)
        refits = Refits.of(first.fit, units, statistic, len(parts) * first.n_arms)
        return refits.run(resampling, warned)

    def has_zero_cell(self, arm: int) -> bool:
        rows = self.fit.padded(self.population.effect_rows[arm - 1])
        return bool(self.fit.uninformed(rows).any())

    def smallest_cells(self, arm: int) -> Array:
        rows, likelihood = self.population.effect_rows[arm - 1], self.fit.likelihood
        if self.transported or not self.has_own_theta or np.all(self.population.member):
            return smallest_cells(self.fit, rows if self.transported else 0 * rows[:1])
        cells = [self._in_arms(each, arm) for each in (likelihood.events, likelihood.nonevents)]
        return np.ravel(cells)

    def _in_arms(self, counts: Array, arm: int) -> Array:
        """Sum some counts over the rows that inform this θ: in an arm, and in the control."""
        among = self.population.member if self.has_own_theta else True
        sums = np.bincount(self.problem.arm, counts * among, self.n_arms)
        # The treated of one dose are compared with all the controls.
        return np.array([sums[arm], sums[0] or counts[self.problem.arm == 0].sum()])

    def df(self, strata: Strata, arm: int) -> Array:
        return self.fit.df(self.fit.padded(self.population.effect_rows[arm - 1][:1]))

    def _by_stratum(self, values: Array) -> Array:
        return np.bincount(self.population.stratum, self.share * values)

    def strata(self, arm: int) -> Strata:
        population, share = self.population, self._by_stratum(np.ones(len(self.share)))
        risks = np.array([self._by_stratum(self.risks[each]) / share for each in (arm, 0)])
        if not self.transported and impossible(risks.round(7)).any():
            # Clipping a robust fit's overshoot would move the marginal risks, so report the whole.
            return Strata.whole(*risks @ share)
        risk1, risk0 = risks.clip(0, 1)
        theta = contrasts.thetas(self.fit, population.effect_rows[arm - 1])
        theta = np.where(self.fit.likelihood.represents(theta), theta, theta_of(risk1, risk0))
        return Strata(population.labels, theta, risk0, share)

    def _gradients(self, arm: int) -> tuple[Array, Array]:
        """The slopes of risk1 and risk0, in rows: through the baseline, and through the effects."""
        fit, population = self.fit, self.population
        rows = population.effect_rows[arm - 1]
        eta, linear = fit.etas(rows), population.linear(fit.x)
        side = contrasts.sides_of(fit, rows, eta)[population.stratum]
        model = population.model(fit.likelihood)
        by_base, by_effect = model.risk_slopes(linear, eta[population.stratum], side)
        untreated = model.risk_slopes(linear, 0.0, side)[0]
        base, effect = np.zeros((2, 2, len(fit.x)))
        split = population.base.shape[1]
        base[:, :split] = (self.share * np.array([by_base, untreated])) @ population.base
        effect[0, split:] = self._by_stratum(by_effect) @ rows
        return base, effect

    def _own_risks(self, strata: Strata, arm: int) -> MarginalRisks:
        fit, people, risks = self.fit, self.fit.likelihood.people, strata.risks()
        sizes, member = np.maximum(self._in_arms(people, arm), 1), self.population.member
        if fit.on_boundary or (fit.is_flat and not fit.likelihood.has_kink):
            # The curvature says nothing of the variance there.
            return MarginalRisks(RiskComparison(TwoRisks(*risks, 0.0, 0.0), *sizes))
        gradient = np.add(*self._gradients(arm))
        # The study's own covariates are a sample too; a target's are taken as given.
        by_person = np.zeros((len(people), 2))
        if not self.transported:
            by_person = (self.risks[[arm, 0]].T - strata.risks()) / people[member].sum()
            by_person[self.share == 0] = 0
        if fit.units is None:
            spread = gradient @ fit.cov_root
            matrix = spread @ spread.T + (by_person.T * people) @ by_person
            return MarginalRisks(RiskComparison(TwoRisks.of(risks, matrix), *sizes))
        # What the modifiers take out of the residuals comes back through `by_person`, so the
        # correction is that of one θ for each arm, and another if this level has its own.
        effect = self.problem.arm_design().T
        if self.has_own_theta and not np.all(member):
            effect = np.vstack([effect * member, effect * ~member])
        sandwich = fit.sandwich_for(effect[effect.any(axis=1)])
        influence = fit.influence(gradient) + np.tile(by_person, (2, 1))
        return intervals.by_sandwich(sandwich, risks, sizes, influence, fit.slopes(gradient))

    def in_study(self, strata: Strata, arm: int, ci: str) -> MarginalIntervals:
        """With covariates, delta limits are all built on θ's own interval."""
        fit, rows = self.fit, self.population.effect_rows[arm - 1]
        marginal = self._own_risks(strata, arm)
        inference = intervals.inference_in_study(marginal, ci, self.alpha, [])
        stratum = self.population.stratum
        means = self._by_stratum(self.risks[0]) / np.bincount(stratum, self.share)
        adjusted = not np.isclose(self.risks[0], means[stratum])[self.share > 0].all()
        if ci == "delta" and len(rows) == 1 and fit.likelihood.represents(strata.theta[0]):
            # One θ for everyone is the marginal θ, and has an interval of its own.
            own = "score" if adjusted and fit.interval == "score" else "delta"
            estimate, methods = contrasts.estimates(fit, rows, own, self.alpha)
            inference = inference._replace(
                theta=ThetaEstimate(*np.ravel(estimate)), method=methods[0].removeprefix("robust ")
            )
        crosses = inference.theta.conf_low <= 0 <= inference.theta.conf_high
        if (len(rows) > 1 or ci == "score") and adjusted and crosses and fit.interval == "profile":
            mend = (
                "Make each dose an arm, and refit"
                if self.problem.varying_in_treated_only()
                else "Refit"
            )
            warn(
                ModelWarning(
                    f"With covariates{' and several θ' if len(rows) > 1 else ''}, a likelihood "
                    f"fit's {ci} interval that crosses the null can be a little too narrow. {mend} "
                    f"with {option.method:robust}."
                ),
            )
        if adjusted and ci == "delta":
            return intervals.adjusted_inference(inference, marginal.comparison)
        return inference

    def in_target(self, strata: Strata, arm: int, ci: str) -> MarginalIntervals:
        if not self.fit.likelihood.has_kink and self.population.known is None:
            return self.in_study(strata, arm, ci)  # the covariance holds where there is no kink
        errors = self.transport_errors(arm)
        inference = intervals.transport_inference(strata, errors, self.alpha)
        if len(strata.theta) > 1 and self.smallest_cells(arm).min() < 10:
            warn(
                SmallSampleWarning(
                    "Some θ rests on fewer than 10 events, or non-events, so the interval in the "
                    "target can be a little too narrow. Merge levels of the modifiers."
                ),
            )
        return inference

    def transport_errors(self, arm: int) -> TransportErrors:
        fit, rows = self.fit, self.population.effect_rows[arm - 1]
        few = len(rows) <= (50 if fit.likelihood.saturated else 8)
        thetas = contrasts.estimates(fit, rows, fit.interval if few else "delta", self.alpha)[0]
        base = critical_value(self.alpha, fit.baseline_df) * self._gradients(arm)[0] @ fit.cov_root
        study_baseline = fit.likelihood.mean_baselines(rows, fit.x)[0].clip(0, 1)
        spread, unbounded = fit.padded(rows) @ fit.cov_root, fit.uninformed(fit.padded(rows))
        return TransportErrors.of_model(thetas, study_baseline, spread, unbounded, base)


def _marginal_risks(
    populations: Sequence[StandardPopulation], likelihood: Likelihood, x: Array
) -> Array:
    return np.concatenate([each.marginal_risks(likelihood, x) for each in populations])
