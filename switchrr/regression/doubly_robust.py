"""Doubly robust estimation, and non-compliance."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.arrays import Array, divide
from switchrr.core.basis import Rank, orthonormalise, triangle
from switchrr.core.delta import Estimate, critical_value, two_sided_p
from switchrr.core.inversion import FAR, outer_limit
from switchrr.core.measures import theta_from_link
from switchrr.data.coding import merged_levels
from switchrr.data.formula import caller_names
from switchrr.data.sample import Request, Sample
from switchrr.errors import InputError, check_alpha, listing, show, warn
from switchrr.regression.augmented import augmented_marginal
from switchrr.regression.effect_model import reported_effects
from switchrr.regression.equation import Equation, Nuisance
from switchrr.regression.problem import Problem
from switchrr.regression.standardise import stratify
from switchrr.results.base import ThetaResult
from switchrr.results.effects import describe_rows, effects_table
from switchrr.results.marginal import MarginalEffect
from switchrr.solvers.newton import Pin

_POOR_OVERLAP = 0.02
_WEAK_INSTRUMENT = 10


def doubly_robust(
    formula: str,
    data: Any,
    *,
    treatment: Hashable,
    modifiers: str = "1",
    propensity: str = "1",
    instrument: Hashable = None,
    control: Any = None,
    event: Any = None,
    trials: Hashable = None,
    freq_weights: Hashable = None,
    weights: Hashable = None,
    missing: str = "drop",
) -> DoublyRobust:
    """Set up an estimate of θ that holds if either the baseline or the propensity model does.

    In a randomised trial the propensity is right by design, so the baseline model can only
    sharpen the estimate. Call ``fit()`` on the result.

    Parameters
    ----------
    formula, data, treatment, modifiers, control, event, trials, freq_weights, weights, missing
        As in `glm`, with one active arm.
    propensity : str
        A patsy right side for the chance of being treated: the confounders.
    instrument : str, optional
        The column of the arm that was assigned, when `treatment` is the one that was taken.
        θ is then the effect among those who took the treatment, and `propensity` models the
        assignment.

    Returns
    -------
    DoublyRobust

    Examples
    --------
    >>> children = srr.datasets.load("vitamin_a_compliance")
    >>> model = srr.doubly_robust(
    ...     "deaths ~ 1", children, treatment="took", instrument="assigned", trials="children"
    ... )
    >>> model.fit().effects().theta.round(3).item()
    -0.722
    """
    request = Request(
        {"formula": formula, "modifiers": modifiers, "propensity": propensity},
        treatment,
        control,
        event,
        trials,
        freq_weights,
        weights,
        instrument=instrument,
        missing=missing,
        names=caller_names(),
    )
    return DoublyRobust(Sample(data, request))


class DoublyRobust:
    """The model that `doubly_robust` sets up.

    Examples
    --------
    >>> trial = srr.datasets.load("indomethacin")
    >>> model = srr.doubly_robust("pancreatitis ~ risk", trial, treatment="indomethacin")
    >>> model.fit().effects().regime.item()
    'decrease'
    """

    def __init__(self, sample: Sample) -> None:
        if len(sample.arms.active) > 1:
            raise InputError(
                f"doubly_robust compares two arms, and {show(sample.arms.column)} has "
                f"{listing(sample.arms.levels)}. Keep the rows of one active arm and the control."
            )
        self._assigned = sample.arm if sample.request.instrument is None else _instrument(sample)
        self._problem = Problem(sample, [self._assigned, *sample.designs["propensity"].keys()])

    def fit(self) -> DoublyRobustResults:
        """Solve the estimating equation."""
        problem, likelihood = self._problem, self._problem.likelihood
        sample, n_rows = problem.sample, likelihood.n_rows
        labels, stratum, (rows,) = stratify(problem, problem.modifiers.take(problem.member), n_rows)
        design = sample.designs["propensity"]
        matrix = design.matrix(design.take(problem.member), n_rows)
        upper = triangle(matrix)
        columns = orthonormalise(matrix, upper, Rank.of(upper).kept)[0]
        units = sample.units(problem.row, n_rows)
        totals, outcome = units.totals(), np.repeat([1.0, 0.0], n_rows)
        treated, assigned = (
            np.tile(each[problem.member], 2) for each in (sample.arm, self._assigned)
        )
        controls = (treated == 0) & (assigned == 0)
        equation = Equation(
            np.tile(rows[stratum], (2, 1)),
            treated,
            assigned,
            outcome,
            Nuisance.fit(columns, assigned, totals, np.ones(len(totals))),
            Nuisance.fit(likelihood.base, outcome, totals, controls),
            units,
            likelihood.saturated and bool(np.all(np.count_nonzero(rows, axis=1) <= 1)),
        )
        return DoublyRobustResults(problem, equation, labels, np.tile(stratum, 2))


def _instrument(sample: Sample) -> Array:
    """Code as 1 the level at which more patients take the treatment."""
    name = sample.request.instrument
    codes, levels = merged_levels(sample.columns[name])
    if len(levels) != 2:
        raise InputError(
            f"The instrument {show(name)} must have two levels, but has {listing(levels.values())}."
        )
    if any(name in formula.columns for formula in sample.formulas.values()):
        raise InputError(f"The instrument {show(name)} must not be in a formula. Take it out.")
    people = sample.events + sample.nonevents
    uptake = np.bincount(codes, people * sample.arm) / np.bincount(codes, people)
    return (codes == np.argmax(uptake)).astype(np.intp)


class DoublyRobustResults(ThetaResult):
    """θ from the estimating equation.

    Attributes
    ----------
    params, bse : Series
        The effect's coefficients on the link scale, and their sandwich standard errors.
    propensity : Series
        Each row's fitted chance of the treatment, or of being assigned to it.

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
        self, problem: Problem, equation: Equation, labels: pd.DataFrame, stratum: Array
    ) -> None:
        self._problem, self._equation = problem, equation
        self._labels, self._stratum = labels, stratum
        self._beta, self.converged = equation.solve()
        self._covariance = equation.units.covariance(equation.influence(self._beta))
        split = problem.likelihood.n_base
        to_user, names = problem.to_user[split:, split:], problem.names[split:]
        self.params = pd.Series(to_user @ self._beta, names)
        self.bse = pd.Series(self._std_error(to_user), names)
        self.propensity = pd.Series(equation.propensity.fitted[problem.row], problem.sample.rows)
        self.warnings = []
        for message in self._troubles():
            warn(message, self.warnings)

    @property
    def _instrument(self) -> Hashable:
        return self._problem.sample.request.instrument

    def _std_error(self, rows: Array) -> Array:
        variance = np.einsum("ij,jk,ik->i", rows, self._covariance, rows)
        return np.where(np.abs(rows @ self._beta) < FAR - 1e-6, np.sqrt(np.abs(variance)), np.nan)

    def _troubles(self) -> Iterator[str]:
        equation = self._equation
        yield from self._problem.notes
        if not self.converged:
            yield "The equation has no root, so do not rely on the result. Use fewer modifiers."
        if np.abs(equation.eta(self._beta)).max() > FAR - 1e-6:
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
            yield from self._weak_instrument()
            cells = zip(np.eye(len(self._beta)), self._beta, strict=True)
            if any(equation.z(Pin(*cell), self._beta) > 2 for cell in cells):
                yield (
                    "No θ explains the data: the assigned arms differ by more than the treatment "
                    "taken can account for. Assignment may act in some other way."
                )

    def _weak_instrument(self) -> Iterator[str]:
        equation = self._equation
        group = self._stratum if equation.saturated else np.zeros_like(self._stratum)
        # Uptake is centred within each group, so that only its link with assignment counts.
        sizes = np.bincount(group, equation.totals)
        uptake = np.bincount(group, equation.totals * equation.treated) / sizes
        terms = equation.surprise * (equation.treated - uptake[group])
        terms = terms[:, None] * (group[:, None] == np.arange(len(sizes)))
        strength = divide((equation.totals @ terms) ** 2, np.diag(equation.units.covariance(terms)))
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
        estimates = [self._estimate(row, alpha) for row in rows]
        return effects_table(labels, Estimate(*np.array(estimates).T), "robust score")

    def _estimate(self, row: Array, alpha: float) -> Estimate:
        if np.isnan(row).any():
            return Estimate(*[np.nan] * 5)
        if not row.any():
            return Estimate(0, 0, 0, 0, 1)
        quantile, eta = critical_value(alpha), float(row @ self._beta)
        link_error = self._std_error(row[None])[0]

        def excess(value: float) -> float:
            return self._equation.z(Pin(row, value), self._beta) - quantile

        def limit(direction: int) -> float:
            # With a weak instrument the test may reject nearby values and accept far ones.
            # If it rejects the estimate itself, the model fails and bounds nothing.
            if excess(eta) > 0 or (self._instrument is not None and excess(direction * FAR) < 0):
                return direction * np.inf
            start = 0.0 if direction * eta < 0 and excess(0.0) < 0 else eta
            return outer_limit(excess, start, direction * np.fmin(quantile * link_error + 1e-6, 2))

        infinite = eta * np.inf if np.isnan(link_error) else eta
        theta, low, high = theta_from_link(np.array([infinite, limit(-1), limit(1)]))
        p_value = two_sided_p(excess(0.0) + quantile)
        return Estimate(theta, (1 - abs(theta)) * link_error, low, high, p_value).around(theta)

    def marginalize(self, *, alpha: float = 0.05) -> MarginalEffect:
        """Estimate the effect in the whole study, by augmented inverse-probability weighting.

        With an instrument it is the effect among those who took the treatment.

        Parameters
        ----------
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
        warnings, among_treated = list(self.warnings), self._instrument is not None
        found = augmented_marginal(
            self._equation, self._beta, self._labels, self._stratum, among_treated, alpha, warnings
        )
        facts = self._facts() | {"Population": "the treated" if among_treated else "the study's"}
        return MarginalEffect([found], None, facts, alpha, warnings)

    def _control_risks(self, at: Any = None) -> Array:
        equation = self._equation
        rows = reported_effects(self._problem, at, self.warnings)[1]
        weight = equation.totals * (equation.treated if self._instrument is not None else 1)
        untreated, risks = equation.untreated(self._beta)[0], []
        for row in rows:
            alike = np.all(np.abs(equation.modifiers - row) < 1e-9, axis=1) & equation.saturated
            risks.append(np.average(untreated, weights=weight * alike if alike.any() else weight))
        return np.clip(risks, 0, 1)

    def _facts(self) -> dict[str, str]:
        sample = self._problem.sample
        facts = {argument.capitalize(): each.text for argument, each in sample.formulas.items()}
        if self._instrument is not None:
            facts["Instrument"] = f"{self._instrument}; θ is the effect among the treated"
        return facts | sample.facts()
