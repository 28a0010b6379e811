"""Marginal effects from a regression, in the study's population or in another."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.arrays import Array, divide, group_rows
from switchrr.core.delta import Estimate, TwoRisks, critical_value
from switchrr.core.measures import impossible, switch, theta_of
from switchrr.data.design import Factors
from switchrr.data.target import Target
from switchrr.errors import InputError, listing, warn
from switchrr.inference import contrasts
from switchrr.inference.bootstrap import Refits, smallest_cells
from switchrr.inference.covariance import Covariance
from switchrr.inference.prediction import Patients
from switchrr.inference.problem import Problem
from switchrr.results import marginal
from switchrr.results.effects import describe_rows
from switchrr.results.marginal import Inference, Strata
from switchrr.results.resampling import Resampling, warn_if_few, warn_if_few_to_draw
from switchrr.solvers.fit import Fit
from switchrr.solvers.likelihood import Likelihood


@dataclass(frozen=True)
class Population:
    """People, grouped into strata by their modifiers.

    Attributes
    ----------
    effect_rows : list of arrays
        For each active arm, the effect design of each stratum.
    base, offset : array
        The baseline design, and the logit of any known baseline that the model has.
    known : array or None
        Baseline risks that replace the model's.
    share : array or None
        None for the study's own rows, whose shares are in the likelihood.
    """

    labels: pd.DataFrame
    stratum: Array
    effect_rows: list[Array]
    base: Array
    offset: Any
    known: Array | None = None
    share: Array | None = None
    name: str = "the study's"

    @classmethod
    def of(cls, problem: Problem, target: Any) -> Population:
        """The study's rows, or a target."""
        likelihood = problem.likelihood
        if target is None:
            grouped = stratify(problem, problem.modifiers.take(problem.member), likelihood.n_rows)
            return cls(*grouped, likelihood.base.T, likelihood.offset)
        table = Target(target, problem.sample, needs_both=False)
        n_rows, factors = len(table.share), problem.modifiers.new(table.frame)
        for factor in factors.values():
            table.refuse_missing(factor.missing())
        grouped, base, offset = (
            stratify(problem, factors, n_rows),
            np.zeros((n_rows, likelihood.n_base)),
            None,
        )
        if table.baseline is None:
            patients = Patients(problem, table.frame)
            base, offset = patients.base, patients.linear_base(np.zeros(likelihood.n_params))
            table.refuse_missing(np.isnan(offset))
        return cls(*grouped, base, offset, table.baseline, table.share, table.describe())

    def linear(self, x: Array) -> Array:
        """The baseline's linear predictor."""
        return self.base @ x[: self.base.shape[1]] + (0 if self.offset is None else self.offset)

    def shares(self, likelihood: Likelihood) -> Array:
        """Each row's part of the population."""
        people = likelihood.events + likelihood.nonevents if self.share is None else self.share
        return people / people.sum()

    def model(self, likelihood: Likelihood) -> Likelihood:
        """What gives the risks. A robust fit's overshoot cancels in the study's own mix alone."""
        return likelihood if self.share is None else likelihood.for_patients

    def risks(self, likelihood: Likelihood, x: Array) -> Array:
        """Each row's risk under each arm, the control first."""
        etas = [
            np.zeros(len(self.labels)),
            *(rows @ x[likelihood.n_base :] for rows in self.effect_rows),
        ]
        if self.known is None:
            linear = self.linear(x)
            return np.array(
                [self.model(likelihood).risk(linear, eta[self.stratum]) for eta in etas]
            )
        pairs = zip(self.effect_rows, etas[1:], strict=True)
        thetas = [contrasts.to_theta(likelihood, rows, eta, x) for rows, eta in pairs]
        return np.array(
            [self.known, *(switch(self.known, theta[self.stratum]) for theta in thetas)]
        )

    def marginal_risks(self, likelihood: Likelihood, x: Array) -> Array:
        """The population's risk under each arm."""
        return (self.risks(likelihood, x) @ self.shares(likelihood)).clip(0, 1)


def stratify(
    problem: Problem, factors: Factors, n_rows: int
) -> tuple[pd.DataFrame, Array, list[Array]]:
    """Group rows by their modifiers: the labels, each row's stratum, and each arm's design."""
    stratum, member = group_rows(
        [key for each in factors.values() for key in each.columns()], n_rows
    )
    distinct = {variable: factor.take(member) for variable, factor in factors.items()}
    labels = problem.modifiers.describe(distinct)
    arms = range(1, len(problem.sample.arms.levels))
    effect_rows = [problem.effect_rows(distinct, np.full(len(member), arm)) for arm in arms]
    unknown = np.isnan(effect_rows).any(axis=(0, 2))
    if unknown.any():
        raise InputError(
            f"θ is not estimable where {listing(describe_rows(labels[unknown]), quote=False)}: the "
            "study does not hold both arms there. Merge levels, or leave those people out."
        )
    return labels, stratum, effect_rows


class Standardiser:
    """A fit, averaged over a population."""

    def __init__(
        self, problem: Problem, fit: Fit, target: Any, alpha: float, record: list[str]
    ) -> None:
        self.problem, self.fit, self.alpha, self.record = problem, fit, alpha, record
        self.population = Population.of(problem, target)
        self.share = self.population.shares(fit.likelihood)
        self.risks = self.population.risks(fit.likelihood, fit.x)
        if fit.matched_side and impossible(np.round(self.risks, 9)).any():
            raise InputError(
                "The matched link predicts a risk outside [0, 1] for some of this population. "
                'Refit with baseline_link="logit".'
            )
        if self.population.share is not None and self.population.known is None:
            self._warn_of_overshoot()

    def _warn_of_overshoot(self) -> None:
        baseline = self.risks[0]
        in_equations = self.fit.likelihood.risk(self.population.linear(self.fit.x), 0.0)
        risk0 = self.share @ baseline
        if self.share @ np.abs(in_equations - baseline) > 0.01 * min(risk0, 1 - risk0) + 1e-9:
            warn(
                "The target holds patients whom one θ does not fit, and whose baseline risk is "
                "predicted as 0 or 1. Do not rely on its risks, RR or RD. Add a modifier that sets "
                "those patients apart, or give the target a column of baseline risks.",
                self.record,
            )

    def by_arm(
        self, covariance: Covariance, resampling: Resampling | None
    ) -> Iterator[tuple[Strata, Inference]]:
        """Each active arm's strata and intervals: by the bootstrap if `resampling` is given."""
        fit, population, replicates = self.fit, self.population, None
        own = population.share is None
        if resampling is not None:
            units = covariance.units(self.problem, self.problem.sample.arm)
            refits = Refits.of(fit, units, population.marginal_risks, len(self.risks))
            replicates = refits.run(resampling, self.record)
        for arm, rows in enumerate(population.effect_rows, start=1):
            strata = self._strata(arm)
            # In a target each θ must stand by itself, so one zero cell is too many to resample.
            degenerate = marginal.at_edge(*strata.risks()) or (
                not own and fit.uninformed(fit.padded(rows)).any()
            )
            if replicates is not None and not degenerate:
                warn_if_few(
                    smallest_cells(fit, 0 * rows[:1] if own else rows), self.record, "delta"
                )
                warn_if_few_to_draw(fit.df(fit.padded(rows[:1])), self.record, "delta")
                if not own:
                    limits = contrasts.estimates(fit, rows, "delta", self.alpha)[0]
                    marginal.warn_if_biased(limits, self.record)
                pair = replicates[:, [arm, 0]]
                yield strata, marginal.bootstrap_inference(*strata.risks(), pair, self.alpha)
                continue
            if replicates is not None:
                warn("A zero cell leaves nothing to resample; see the method column.", self.record)
            smooth = own or (fit.matched_side and population.known is None)
            yield strata, self._tangent(strata, arm) if smooth else self._carried(strata, arm)

    def _by_stratum(self, values: Array) -> Array:
        return np.bincount(self.population.stratum, self.share * values)

    def _strata(self, arm: int) -> Strata:
        population, share = self.population, self._by_stratum(np.ones(len(self.share)))
        risks = np.array([self._by_stratum(self.risks[each]) / share for each in (arm, 0)])
        if population.share is None and impossible(risks.round(7)).any():
            # Clipping a robust fit's overshoot would move the marginal risks, so report the whole.
            return Strata.whole(*risks @ share)
        risk1, risk0 = risks.clip(0, 1)
        rows = population.effect_rows[arm - 1]
        theta = (
            theta_of(risk1, risk0) if self.fit.matched_side else contrasts.thetas(self.fit, rows)
        )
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

    def _covariance(self, strata: Strata, arm: int, people: Array) -> tuple[Array, Array]:
        """The 2×2 covariance of risk1 and risk0; and the df of their contrast, and of each."""
        fit, df = self.fit, np.full(3, np.inf)
        if fit.matched_side and (fit.on_boundary or fit.is_flat):
            return np.zeros((2, 2)), df  # the curvature says nothing of the variance there
        gradient = np.add(*self._gradients(arm))
        # The study's own covariates are a sample too; a target's are taken as given.
        by_person = np.zeros((len(people), 2))
        if self.population.share is None:
            by_person = (self.risks[[arm, 0]].T - strata.risks()) / people.sum()
        if fit.units is None:
            spread = gradient @ fit.root
            return spread @ spread.T + (by_person.T * people) @ by_person, df
        # What the modifiers take out of the residuals comes back through `by_person`, so the
        # correction is that of one θ for each arm.
        sandwich = fit.sandwich_for(self.problem.arm_design())
        influence = fit.influence(gradient) + np.tile(by_person, (2, 1))
        return marginal.covariance_of_risks(sandwich, strata, influence, fit.slopes(gradient))

    def _tangent(self, strata: Strata, arm: int) -> Inference:
        fit, rows = self.fit, self.population.effect_rows[arm - 1]
        people = fit.likelihood.events + fit.likelihood.nonevents
        sizes = np.bincount(self.problem.arm, people)[[arm, 0]]
        matrix, df = self._covariance(strata, arm, people)
        two = TwoRisks.of(strata.risks(), matrix)
        found = marginal.delta_inference(two, np.maximum(sizes, 1), self.alpha, df, self.record)
        stratum = self.population.stratum
        means = self._by_stratum(self.risks[0]) / np.bincount(stratum, self.share)
        adjusted = not np.allclose(self.risks[0], means[stratum])
        if len(rows) == 1 and fit.matched_side * strata.theta[0] >= 0:
            # One θ for everyone is the marginal θ, and has an interval of its own.
            ci = "score" if adjusted and fit.interval == "score" else "delta"
            estimate, methods = contrasts.estimates(fit, rows, ci, self.alpha)
            found = found._replace(
                theta=Estimate(*np.ravel(estimate)), method=methods[0].removeprefix("robust ")
            )
        crosses = found.theta.conf_low <= 0 <= found.theta.conf_high
        if len(rows) > 1 and adjusted and crosses and fit.interval == "profile":
            warn(
                "With covariates and several θ, a delta interval that crosses the null can be a "
                'little too narrow. Refit with method="robust".',
                self.record,
            )
        return marginal.following_theta(found, two, sizes) if adjusted else found

    def _carried(self, strata: Strata, arm: int) -> Inference:
        fit, rows = self.fit, self.population.effect_rows[arm - 1]
        if len(rows) > 1 and smallest_cells(fit, rows).min() < 10:
            warn(
                "Some θ rests on fewer than 10 events, or non-events, so the interval in the "
                "target can be a little too narrow. Merge levels of the modifiers.",
                self.record,
            )
        few = len(rows) <= (50 if fit.likelihood.saturated else 8)
        limits = contrasts.estimates(fit, rows, fit.interval if few else "delta", self.alpha)[0]
        base1, base0 = (
            critical_value(self.alpha, fit.baseline_df) * self._gradients(arm)[0] @ fit.root
        )
        study_baseline = contrasts.mean_baselines(fit.likelihood, rows, fit.x)[0].clip(0, 1)
        spread = fit.padded(rows) @ fit.root
        direction_of = divide(spread, np.linalg.norm(spread, axis=1, keepdims=True))
        # An unbounded θ has no covariance with the rest, so its reach is added by itself.
        alone = fit.uninformed(fit.padded(rows))

        def reach(ratio: float, direction: int) -> float:
            limit = limits.conf_low if direction < 0 else limits.conf_high
            move, bias = marginal.moves_to_limits(strata, limit, study_baseline)
            joint = base1 - ratio * base0 + move[~alone] @ direction_of[~alone]
            return bias + float(np.sqrt(joint @ joint + move[alone] @ move[alone]))

        found = marginal.transport_inference(
            *strata.risks(), reach, float(np.linalg.norm(base0)), self.alpha
        )
        if len(rows) > 1:
            return found
        return found._replace(theta=found.theta._replace(p_value=limits.p_value[0]))
