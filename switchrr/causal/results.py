"""The results of doubly robust estimation."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from switchrr.bootstrap.small_samples import warn_if_few_clusters
from switchrr.causal.arm_estimate import Solution
from switchrr.causal.augmented_weighting import arm_chances, augmented_marginal
from switchrr.causal.estimating_equation import Equation
from switchrr.core.delta import Estimate
from switchrr.core.inversion import has_run_off
from switchrr.core.progress import with_progress
from switchrr.errors import InputError, check_alpha, in_any_case, listing, show, warn
from switchrr.inference.effect_grid import reported_effects
from switchrr.inference.problem import Problem
from switchrr.marginal.effect import MarginalEffect
from switchrr.numerics.arrays import Array, divide
from switchrr.results.effects import describe_rows, effects_table
from switchrr.results.theta_result import ThetaResult
from switchrr.solvers.newton import Restriction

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

    _title = "Doubly robust switch relative risk"

    def __init__(
        self,
        problem: Problem,
        equations: list[Equation],
        parameters: list[Array],
        labels: pd.DataFrame,
        stratum: Array,
        is_propensity_given: bool,
    ) -> None:
        self._is_propensity_given = is_propensity_given
        self._problem, self._labels, self._stratum = problem, labels, stratum
        self._subject = problem.sample.subject
        self._arms = [Solution(*pair) for pair in zip(equations, parameters, strict=True)]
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
            *problem.notes,
            *(text for arm in self._arms for text in self._warnings_about(arm)),
        ]
        for message in dict.fromkeys(
            [*warnings_about, *sample.outcomes_in_one_cluster(sample.cluster)]
        ):
            warn(message, self.warnings)

    def _arm_of(self, row: Array) -> Solution:
        """The arm whose parameters a contrast is in."""
        return max(self._arms, key=lambda arm: np.abs(row[arm.parameters]).max())

    @property
    def _instrument(self) -> Hashable:
        return self._problem.sample.request.instrument

    def _warnings_about(self, arm: Solution) -> Iterator[str]:
        equation = arm.equation
        if not arm.converged:
            yield "The equation has no root, so do not rely on the result. Use fewer modifiers."
        if has_run_off(equation.eta(arm.beta)):
            yield "θ reaches ±1 for some patients. There it has an interval, but no standard error."
        chance = equation.propensity.fitted
        extreme = np.minimum(chance, 1 - chance) < min(_POOR_OVERLAP, np.ptp(chance))
        if equation.totals @ extreme > 0:
            yield (
                f"Poor overlap: {round(equation.totals @ extreme):,} patients have a propensity "
                f"below {_POOR_OVERLAP} or above {1 - _POOR_OVERLAP}. Their effect rests on the "
                "models alone; think of leaving such patients out."
            )
        if self._instrument is not None:
            yield from self._weak_instrument(arm)
            cells = zip(np.eye(len(arm.beta)), arm.beta, strict=True)
            if any(equation.z(Restriction(*cell), arm.beta) > 2 for cell in cells):
                yield (
                    "No θ explains the data: the assigned arms differ by more than the treatment "
                    "taken can account for. Assignment may act in some other way."
                )

    def _weak_instrument(self, arm: Solution) -> Iterator[str]:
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
                f"Weak instrument{where}: {show(self._instrument)} hardly changes who is treated "
                f"(first-stage statistic {strength.min():.1f}, under {_WEAK_INSTRUMENT}). The "
                "interval allows for that; the estimate and its standard error do not."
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
        return effects_table(labels, Estimate(*np.array(estimates).T), "robust score")

    def marginalize(self, *, ci: str = "delta", alpha: float = 0.05) -> MarginalEffect:
        """Estimate the effect in the whole study, by augmented inverse-probability weighting.

        With an instrument it is the effect among those who took the treatment.

        Parameters
        ----------
        ci : {"delta", "score"}
            "score" is the interval that `trial` gives two risks.
        alpha : float

        Returns
        -------
        MarginalEffect

        Examples
        --------
        >>> trial = srr.datasets.load("indomethacin")
        >>> fit = srr.doubly_robust("pancreatitis ~ 1", trial, treatment="indomethacin").fit()
        >>> round(fit.marginalize().theta, 4)
        -0.4596
        """
        check_alpha(alpha)
        ci = in_any_case("ci", ci, ["delta", "score"])
        warnings, among_treated = list(self.warnings), self._instrument is not None
        # The default propensity may set apart a small level, which the warning of overlap covers.
        chances = arm_chances([arm.equation for arm in self._arms])
        if self._is_propensity_given and not among_treated and chances.min() < _NO_CHANCE:
            raise InputError(
                "Some patients have no chance of one arm, so the study says nothing of their "
                "effect. Leave them out, or simplify propensity=."
            )
        self._warn_if_overfitted(warnings)
        found = [
            augmented_marginal(
                self._arms, arm, self._labels, self._stratum, among_treated, ci, alpha, warnings
            )
            for arm in range(1, len(self._arms) + 1)
        ]
        facts = self._facts() | {"Population": "the treated" if among_treated else "the study's"}
        return MarginalEffect(found, self._subject, facts, alpha, warnings)

    def _warn_if_overfitted(self, record: list[str]) -> None:
        """The marginal risks' covariance comes from residuals, which many coefficients shrink."""
        sample, equation = self._problem.sample, self._arms[0].equation
        n_coefficients = max(len(equation.baseline.columns), len(equation.propensity.columns)) - 1
        fewest = np.bincount(sample.arm, sample.events + sample.nonevents).min()
        if fewest < _PATIENTS_FOR_A_COEFFICIENT * n_coefficients:
            warn(
                f"The models have {n_coefficients:,} coefficients for an arm of {fewest:,.0f} "
                "patients, so the marginal effect's interval is too narrow. Merge small levels; "
                "for a randomised trial, use srr.trial.",
                record,
            )

    def _control_risks(self, at: Any = None) -> Array:
        rows = reported_effects(self._problem, at, self.warnings)[1]
        among_treated = self._instrument is not None
        return np.array([self._arm_of(row).control_risk(row, among_treated) for row in rows])

    def _facts(self) -> dict[str, str]:
        sample = self._problem.sample
        constant = {"modifiers": "none: one θ for everyone"}
        facts = {
            argument.capitalize(): each.described(constant.get(argument, "the same for everyone"))
            for argument, each in sample.formulas.items()
        }
        if self._instrument is not None:
            facts["Instrument"] = f"{self._instrument}; θ is the effect among the treated"
        facts |= sample.facts()
        if sample.cluster is not None:
            facts["Clusters"] = f"{sample.cluster.max() + 1:,}"
        return facts
