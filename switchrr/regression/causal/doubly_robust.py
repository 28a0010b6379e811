"""Doubly robust estimation, and non-compliance."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from switchrr.core.numerics.arrays import Array, any_in_row
from switchrr.core.sandwich import BiasReduced
from switchrr.core.units import Units
from switchrr.data.coding import merged_levels
from switchrr.data.columns import as_frame
from switchrr.data.formulas.design_basis import Basis
from switchrr.data.formulas.formula import caller_names
from switchrr.data.formulas.parsing import right_side
from switchrr.data.request import Request
from switchrr.data.sample import Sample
from switchrr.data.subsets import subset_of
from switchrr.data.treatment_terms import with_modifiers_from_formula
from switchrr.errors import InputError, listing, show
from switchrr.regression.causal.estimating_equation import DoublyRobustEquation, Nuisance
from switchrr.regression.causal.results import DoublyRobustResults
from switchrr.regression.inference.population import stratify
from switchrr.regression.inference.problem import Problem

_MAY_LACK_INTERCEPT = re.compile(r"(^|\+)\s*0\s*($|\+)|-\s*1\s*($|\+)")


def doubly_robust(
    formula: str,
    data: Any,
    *,
    treatment: Hashable,
    modifiers: str = "1",
    propensity: str | None = None,
    instrument: Hashable = None,
    control: Any = None,
    event: Any = None,
    trials: Hashable = None,
    freq_weights: Hashable = None,
    weights: Hashable = None,
    cluster: Hashable = None,
    missing: Literal["drop", "raise"] = "drop",
    subset: Any = None,
) -> DoublyRobust:
    """Set up an estimate of θ that holds if either the baseline or the propensity model does.

    Call ``fit()`` on the result.

    Parameters
    ----------
    formula, data, treatment, modifiers, control, event, trials, freq_weights, weights, missing
        As in `glm`. Several active arms are each compared with the control.
    propensity : str, optional
        A patsy right side for the chance of being treated: the confounders. By default it is the
        formula's; with an instrument, the default is a constant chance, "1".
    instrument : str, optional
        The column of the arm that was assigned, when `treatment` is the one that was taken.
        θ is then the effect among those who took the treatment, and `propensity` models the
        assignment. It takes two arms.
    cluster : str, optional
        A column of clusters. Intervals then allow for them, also when they are few.
    subset : dict or array, optional
        The rows to analyse: a level or a list of levels for each of some columns, as in
        ``{"visit": "Week 24"}``; True or False for each row; or a list of index labels.

    Returns
    -------
    DoublyRobust

    Notes
    -----
    This is g-estimation. The outcome has the effect taken out of it, and θ is the value at which
    the result is unrelated to the treatment, given the confounders. The estimating equation uses an
    outcome regression among the controls and a propensity model, both logistic, and is unbiased if
    either is right. Intervals invert its score test.

    References
    ----------
    van der Laan MJ, Hubbard A, Jewell NP (2007). Estimation of treatment effects in randomized
    trials with non-compliance and a dichotomous outcome. Journal of the Royal Statistical Society B
    69, 463–482.

    Examples
    --------
    >>> children = srr.datasets.load("vitamin_a_compliance")
    >>> model = srr.doubly_robust(
    ...     "deaths ~ 1", children, treatment="took", instrument="assigned", trials="children"
    ... )
    >>> model.fit().effects().theta.round(3).item()
    -0.722
    """
    is_propensity_given = propensity is not None
    request = Request(
        {"formula": formula, "modifiers": modifiers},
        treatment,
        control=control,
        event=event,
        trials=trials,
        freq_weights=freq_weights,
        weights=weights,
        cluster=cluster,
        instrument=instrument,
        missing=missing,
        names=caller_names(),
    )
    frame = subset_of(as_frame(data), subset)
    request = with_modifiers_from_formula(request, frame)
    if propensity is None:
        propensity = "1" if instrument is not None else _covariates_of(request.formulas["formula"])
    request = replace(request, formulas=request.formulas | {"propensity": propensity})
    return DoublyRobust(Sample(frame, request), is_propensity_given)


def _covariates_of(formula: Any) -> str:
    """A formula's right side, with an intercept even if it takes its own out."""
    terms = right_side(str(formula)).strip()
    return f"{terms} + 1" if _MAY_LACK_INTERCEPT.search(terms) else terms


class DoublyRobust:
    """The model that `doubly_robust` sets up.

    Examples
    --------
    >>> trial = srr.datasets.load("indomethacin")
    >>> model = srr.doubly_robust("pancreatitis ~ risk", trial, treatment="indomethacin")
    >>> model.fit().effects().regime.item()
    'decrease'
    """

    def __init__(self, sample: Sample, is_propensity_given: bool) -> None:
        self._is_propensity_given = is_propensity_given
        self._assigned = sample.arm if sample.request.instrument is None else _instrument(sample)
        self._problem = Problem(sample, [self._assigned, *sample.designs["propensity"].keys()])
        self._problem.refuse_doses("the doubly robust estimate")

    def __repr__(self) -> str:
        formula = self._problem.sample.formulas["formula"].text
        return f"<DoublyRobust model of {formula!r}; call fit()>"

    def fit(self) -> DoublyRobustResults:
        """Solve the estimating equation of each active arm."""
        problem, likelihood = self._problem, self._problem.likelihood
        sample, n_rows = problem.sample, likelihood.n_rows
        labels, stratum, designs = stratify(problem, problem.modifiers.take(problem.member), n_rows)
        design = sample.designs["propensity"]
        columns = likelihood.base
        if design.formula.terms != problem.baseline.formula.terms:
            columns = Basis.of(design, design.take(problem.member), n_rows).columns
        people = Units.of(problem.row, n_rows, sample.events, sample.nonevents, sample.weights)
        clusters = None
        if sample.cluster is not None:
            clusters = sample.units(problem.row, n_rows, sample.cluster, arm=self._assigned)
        totals, outcome = people.totals(), np.repeat([1.0, 0.0], n_rows)
        taken, assigned = (
            np.tile(each[problem.member], 2) for each in (sample.arm, self._assigned)
        )
        baseline = Nuisance.fit(likelihood.base, outcome, totals, (taken == 0) & (assigned == 0))
        equations = []
        for arm, rows in enumerate(designs, start=1):
            rows, compared = rows[:, rows.any(axis=0)], np.isin(taken, [0, arm])
            modifiers, is_assigned = rows[stratum], (assigned == arm).astype(np.intp)
            sandwich = None
            if clusters is not None:
                linear = [likelihood.base.T, columns.T, modifiers * is_assigned[:n_rows, None]]
                sandwich = BiasReduced.of(clusters, np.hstack(linear).T, compared[:n_rows])
            equation = DoublyRobustEquation(
                np.tile(modifiers, (2, 1)),
                treated=(taken == arm).astype(np.intp),
                assigned=is_assigned,
                outcome=outcome,
                propensity=Nuisance.fit(columns, is_assigned, totals, compared),
                baseline=baseline,
                units=people,
                saturated=likelihood.saturated
                and bool(np.all(np.count_nonzero(rows, axis=1) <= 1)),
                compared=compared,
                clusters=sandwich,
            )
            equations.append(equation)
        parameters = [any_in_row(rows.T) for rows in designs]
        return DoublyRobustResults(
            problem, equations, parameters, labels, np.tile(stratum, 2), self._is_propensity_given
        )


def _instrument(sample: Sample) -> Array:
    """Code as 1 the level at which more patients take the treatment."""
    name = sample.request.instrument
    if len(sample.arms.active) > 1:
        raise InputError(
            f"One instrument tells of two arms, and {show(sample.arms.column)} has "
            f"{listing(sample.arms.levels)}. Code it as having taken one treatment or not."
        )
    codes, levels = merged_levels(sample.columns[name])
    if len(levels) != 2:
        raise InputError(
            f"The instrument {show(name)} must have two levels, but has {listing(levels.values())}."
        )
    if any(name in formula.columns for formula in sample.formulas.values()):
        raise InputError(f"The instrument {show(name)} must not be in a formula. Take it out.")
    if sample.cluster is not None:
        sample.refuse_lone_clusters(sample.cluster, codes)
    people = sample.events + sample.nonevents
    uptake = np.bincount(codes, people * sample.arm) / np.bincount(codes, people)
    return (codes == np.argmax(uptake)).astype(np.intp)
