"""The results of doubly robust estimation."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from switchrr.core.comparison import RiskComparison
from switchrr.core.delta import ThetaEstimate
from switchrr.core.inversion import has_run_off
from switchrr.core.numerics.arrays import Array, divide
from switchrr.core.progress import with_progress
from switchrr.core.small_samples import warn_if_few_clusters
from switchrr.data.target import Target
from switchrr.errors import (
    InputError,
    ModelWarning,
    SmallSampleWarning,
    SwitchWarning,
    check_alpha,
    in_any_case,
    listing,
    show,
    warn,
)
from switchrr.regression.causal.arm_estimate import ArmEstimate
from switchrr.regression.causal.augmented_weighting import arm_chances, augmented_marginal
from switchrr.regression.causal.estimating_equation import DoublyRobustEquation
from switchrr.regression.causal.joint_tests import joint_tests
from switchrr.regression.causal.transport import Transport
from switchrr.regression.inference.effect_grid import reported_effects
from switchrr.regression.inference.problem import Problem
from switchrr.regression.solvers.newton import Restriction
from switchrr.results.description import Description, SampledRisks
from switchrr.results.effects import arm_labels, describe_rows, effects_table
from switchrr.results.patient_rows import PatientRows, rows_of_regression
from switchrr.results.theta_result import ThetaResult
from switchrr.transport.collapsibility import Strata
from switchrr.transport.levels import Levels
from switchrr.transport.marginal_effect import OWN_POPULATION, MarginalEffect
from switchrr.transport.marginal_intervals import MarginalIntervals

_POOR_OVERLAP, _NO_CHANCE = 0.02, 1e-6
_WEAK_INSTRUMENT = 10
_PATIENTS_FOR_A_COEFFICIENT = 10


class DoublyRobustResults(ThetaResult):
    """θ from the estimating equation.

    Attributes
    ----------
    params, bse : Series
        The effect's coefficients on the link scale, and their sandwich standard errors.
    propensity : Series
        Each row's fitted chance of the treatment, or of being assigned to it. With several active
        arms it is a DataFrame, with a column for each.

    Examples
    --------
    >>> cohort = srr.datasets.load("nhefs")
    >>> covariates = "age + sex + smokeyrs"
    >>> fit = srr.doubly_robust(
    ...     f"death ~ {covariates}", cohort, treatment="qsmk", propensity=covariates
    ... ).fit()
    >>> bool(fit.propensity.between(0.1, 0.7).all())
    True
    """

    def __init__(
        self,
        problem: Problem,
        equations: list[DoublyRobustEquation],
        parameters: list[Array],
        labels: pd.DataFrame,
        stratum: Array,
        is_propensity_given: bool,
    ) -> None:
        self._is_propensity_given = is_propensity_given
        self._problem, self._labels, self._stratum = problem, labels, stratum
        self._record = problem.sample.record()
        self._arms = [ArmEstimate(*pair) for pair in zip(equations, parameters, strict=True)]
        self.converged = all(arm.converged for arm in self._arms)
        split, sample = problem.likelihood.n_base, problem.sample
        to_user, names = problem.to_user[split:, split:], problem.names[split:]
        self.params = pd.Series(
            sum(to_user[:, arm.parameters] @ arm.beta for arm in self._arms), names
        )
        self.bse = pd.Series([self._arm_of(row).std_error(row) for row in to_user], names)
        chances = pd.DataFrame(
            arm_chances(equations)[problem.row, 1:], sample.rows, sample.arms.active
        )
        self.propensity = chances.iloc[:, 0].rename(None) if len(equations) == 1 else chances
        self.warnings = []
        if sample.cluster is not None:
            df = np.concatenate([arm.df for arm in self._arms])
            warn_if_few_clusters(df, sample.cluster.max() + 1, self.warnings)
        warnings_about = [
            *problem.cautions,
            *(text for arm in self._arms for text in self._warnings_about(arm)),
        ]
        for message in dict.fromkeys(
            [*warnings_about, *sample.outcomes_in_one_cluster(sample.cluster)]
        ):
            warn(message, self.warnings)

    def _arm_of(self, row: Array) -> ArmEstimate:
        """The arm whose parameters a contrast is in."""
        return max(self._arms, key=lambda arm: np.abs(row[arm.parameters]).max())

    @property
    def _instrument(self) -> Hashable:
        return self._problem.sample.request.instrument

    @property
    def _among_treated(self) -> bool:
        return self._instrument is not None

    def _warnings_about(self, arm: ArmEstimate) -> Iterator[SwitchWarning]:
        equation = arm.equation
        if not arm.converged:
            yield ModelWarning(
                "The equation has no root, so do not rely on the result. Use fewer modifiers."
            )
        if has_run_off(equation.eta(arm.beta)):
            yield SmallSampleWarning(
                "θ reaches ±1 for some patients. There it has an interval, but no standard error."
            )
        chance = equation.propensity.fitted
        extreme = np.minimum(chance, 1 - chance) < min(_POOR_OVERLAP, np.ptp(chance))
        if equation.totals @ extreme > 0:
            yield (
                ModelWarning(
                    f"Poor overlap: {round(equation.totals @ extreme):,} patients have a "
                    f"propensity below {_POOR_OVERLAP} or above {1 - _POOR_OVERLAP}. Their effect "
                    "rests on the models alone; think of leaving such patients out."
                )
            )
        if self._instrument is not None:
            yield from self._weak_instrument(arm)
            cells = zip(np.eye(len(arm.beta)), arm.beta, strict=True)
            if any(equation.z(Restriction(*cell), arm.beta) > 2 for cell in cells):
                yield (
                    ModelWarning(
                        "No θ explains the data: the assigned arms differ by more than the "
                        "treatment taken can account for. Assignment may act in some other way."
                    )
                )

    def _weak_instrument(self, arm: ArmEstimate) -> Iterator[SwitchWarning]:
        equation = arm.equation
        group = self._stratum if equation.saturated else np.zeros_like(self._stratum)
        # Uptake is centred within each group, so that only its link with assignment counts.
        sizes = np.bincount(group, equation.totals)
        uptake = np.bincount(group, equation.totals * equation.treated) / sizes
        terms = equation.centred_assignment * (equation.treated - uptake[group])
        terms = terms[:, None] * (group[:, None] == np.arange(len(sizes)))
        units = equation.units if equation.clusters is None else equation.clusters.units
        strength = divide((equation.totals @ terms) ** 2, np.diag(units.covariance(terms)))
        weak = strength < _WEAK_INSTRUMENT
        if weak.any():
            where = ""
            if len(sizes) > 1:
                where = f" where {listing(describe_rows(self._labels[weak]), quote=False)}"
            yield (
                ModelWarning(
                    f"Weak instrument{where}: {show(self._instrument)} hardly changes who is "
                    f"treated (first-stage statistic {strength.min():.1f}, under "
                    f"{_WEAK_INSTRUMENT}). The interval allows for that; the estimate and its "
                    "standard error do not."
                )
            )

    def effects(self, at: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return θ for each level of the modifiers, with intervals from inverting the score test.

        Parameters
        ----------
        at, alpha
            As in `SwitchGLMResults.effects`.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> trial = srr.datasets.load("indomethacin")
        >>> fit = srr.doubly_robust("pancreatitis ~ risk", trial, treatment="indomethacin").fit()
        >>> fit.effects().method.item()
        'robust score'
        """
        check_alpha(alpha)
        labels, rows = reported_effects(self._problem, at, self.warnings)
        weak = self._instrument is not None
        estimates = [
            self._arm_of(row).estimate(row, alpha, weak) for row in with_progress(rows, "Intervals")
        ]
        return effects_table(labels, ThetaEstimate(*np.array(estimates).T), "robust score")

    def marginalize(
        self,
        target: Any = None,
        *,
        by: Any = None,
        ci: Literal["delta", "score"] = "delta",
        alpha: float = 0.05,
    ) -> MarginalEffect:
        """Estimate the effect in the whole study, or carry it to another population.

        In the study this is augmented inverse-probability weighting. With an instrument it gives
        the effect among those who took the treatment.

        Parameters
        ----------
        target : DataFrame, optional
            As in `SwitchGLMResults.marginalize`. With a column ``baseline`` it needs the modifiers
            alone, and none of the confounders. Without one, the formula's model gives its baseline
            risks, after being refitted with inverse-probability weights.
        by : str or list of str, optional
            Give the effect in each level of these variables, standardised over the others. In the
            study they must be in one of the three formulas; in a target, any column will do.
        ci : {"delta", "score"}
            "score" is the interval that `trial` gives two risks. In a target the two are the same,
            and are built from each θ's own limits.
        alpha : float

        Returns
        -------
        MarginalEffect

        Examples
        --------
        >>> trial = srr.datasets.load("indomethacin")
        >>> fit = srr.doubly_robust("pancreatitis ~ sex", trial, treatment="indomethacin").fit()
        >>> fit.marginalize(by="sex").theta.round(3).to_dict()
        {'female': -0.498, 'male': -0.293}
        """
        check_alpha(alpha)
        ci = in_any_case("ci", ci, ["delta", "score"])
        problem, warnings, notes = self._problem, list(self.warnings), []
        if target is None:
            is_counted = problem.arm > 0 if self._among_treated else True
            people = problem.likelihood.people * is_counted
            levels = Levels.in_study(by, problem.sample, problem.member, problem.likelihood.people)
            population = "the treated" if self._among_treated else OWN_POPULATION
            by_level = self._marginals_in_study(levels, ci, alpha, warnings)
            levels = replace(levels, share=np.bincount(levels.code + 1, people)[1:] / people.sum())
        else:
            table = Target(target, problem.sample, needs_both=False)
            levels, population = Levels.in_target(by, problem.sample, table), table.describe()
            if table.baseline is None:
                self._refuse_patients_without_chance()
            carry = Transport(problem, self._arms, alpha).by_arm
            by_level = levels.map(lambda i: carry(table.within(levels.code == i)), warnings)
        if target is not None or self._among_treated:  # elsewhere the weights show each level's own
            notes = levels.notes_on_unmodelled(problem.modifiers)
        record = replace(self._record, population=population, alpha=alpha)
        return MarginalEffect(by_level, levels, record, warnings, notes)

    def _marginals_in_study(
        self, levels: Levels, ci: str, alpha: float, warned: list[str]
    ) -> list[list[tuple[Strata, MarginalIntervals]]]:
        self._refuse_patients_without_chance()
        self._warn_if_overfitted(warned)

        def by_arm(level: int) -> list[tuple[Strata, MarginalIntervals]]:
            return [
                augmented_marginal(
                    self._arms,
                    arm,
                    labels=self._labels,
                    stratum=self._stratum,
                    member=np.tile(levels.code == level, 2),
                    among_treated=self._among_treated,
                    ci=ci,
                    alpha=alpha,
                )
                for arm in range(1, len(self._arms) + 1)
            ]

        return levels.map(by_arm, warned)

    def _refuse_patients_without_chance(self) -> None:
        # The default propensity may set apart a small level, which the warning of overlap covers.
        chances = arm_chances([arm.equation for arm in self._arms])
        if self._is_propensity_given and not self._among_treated and chances.min() < _NO_CHANCE:
            raise InputError(
                "Some patients have no chance of one arm, so the study says nothing of their "
                "effect. Leave them out, or simplify propensity=."
            )

    def lr_tests(self) -> pd.DataFrame:
        """Test for no effect, and for no modification, by the doubly robust score.

        Both tests hold if either the baseline or the propensity model is right. There is no
        likelihood: the name is that of the regression's tests, whose robust fit does the same.

        Returns
        -------
        DataFrame
            The row "no effect"; and "no modification" if the modifiers extend one θ for each arm.

        Examples
        --------
        >>> trial = srr.datasets.load("indomethacin")
        >>> model = srr.doubly_robust(
        ...     "pancreatitis ~ risk + sex", trial, treatment="indomethacin", modifiers="sex"
        ... )
        >>> model.fit().lr_tests().p_value.round(2).to_dict()
        {'no effect': 0.01, 'no modification': 0.54}
        """
        return joint_tests(self._problem, self._arms)

    def _describe(self, in_full: bool = False) -> Description:
        tables = {"Tests": self.lr_tests()} if in_full else {}
        return Description("Doubly robust switch relative risk", self._record.facts(), tables)

    def _sampled_risks(self, at: Any) -> SampledRisks:
        labels, rows = reported_effects(self._problem, at, self.warnings)
        each = [self._arm_of(row).two_risks(row, self._among_treated) for row in rows]
        patients = self._problem.sample.patients()[["event"]]  # the exposure may have been imputed
        comparison = RiskComparison.combined(each, np.array)
        return SampledRisks(labels, comparison, patients, self._problem.likelihood.saturated)

    def _warn_if_overfitted(self, warned: list[str]) -> None:
        """The marginal risks' covariance comes from residuals, which many coefficients shrink."""
        sample, equation = self._problem.sample, self._arms[0].equation
        n_coefficients = max(len(equation.baseline.columns), len(equation.propensity.columns)) - 1
        fewest = np.bincount(sample.arm, sample.events + sample.nonevents).min()
        if fewest < _PATIENTS_FOR_A_COEFFICIENT * n_coefficients:
            warn(
                SmallSampleWarning(
                    f"The models have {n_coefficients:,} coefficients for an arm of {fewest:,.0f} "
                    "patients, so the marginal effect's interval is too narrow. Merge small "
                    "levels; for a randomised trial, use srr.trial."
                ),
                warned,
            )

    def _rows_for(self, patients: pd.DataFrame) -> PatientRows:
        return rows_of_regression(arm_labels(self._record.arms), self._problem.modifiers, patients)

    def _control_risks(self, at: Any = None) -> Array:
        rows = reported_effects(self._problem, at, self.warnings)[1]
        return np.array([self._arm_of(row).control_risk(row, self._among_treated) for row in rows])
