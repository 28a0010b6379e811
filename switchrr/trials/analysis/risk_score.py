"""Ranking a trial's patients by their baseline risk.

A score that is fitted to the patients whom it ranks, and above all to the controls alone, invents
differences in the effect. So it is fitted to both arms, and each fold is ranked by the others' fit.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from switchrr.core.comparison import EDGE
from switchrr.core.numerics.arrays import Array, divide
from switchrr.data.columns import column, is_categorical, name_meant, numbers_in
from switchrr.data.formulas.design_basis import Basis
from switchrr.errors import InputError, option, show
from switchrr.tables.patient_arrays import PatientArrays
from switchrr.trials.analysis.cohort import Cohort
from switchrr.trials.estimators.working_models import fit_logistic

N_FOLDS, N_SPLITS = 5, 9
# Patients with the rarer outcome, for each group and for each coefficient of the score.
_FEWEST_EVENTS = 5


def check_events(cohort: Cohort, n_groups: int, is_fitted: bool) -> None:
    """Refuse groups, or a score that `is_fitted`, which the events cannot bear."""
    sample = cohort.sample
    n_events = round(sample.observed_events.sum())
    rarer, design = min(n_events, sample.n_people - n_events), sample.designs["formula"]
    if is_fitted and not design.factors:
        raise InputError(
            "The formula has no covariates to make a risk score from. Add what predicts the "
            f'outcome, as in "death ~ age + stage", or name a column of scores with {option.score}.'
        )
    has = f"Only {rarer:,} patients have the rarer outcome, and"
    if rarer < _FEWEST_EVENTS * n_groups:
        most = rarer // _FEWEST_EVENTS
        mend = f"Pass groups={most}." if most > 1 else "The trial is too small for this analysis."
        raise InputError(f"{has} {n_groups} groups need {_FEWEST_EVENTS} each. {mend}")
    if is_fitted and rarer < _FEWEST_EVENTS * (n_coefficients := len(design.names) - 1):
        raise InputError(
            f"{has} the score's {n_coefficients:,} coefficients need {_FEWEST_EVENTS} each. Keep "
            "the strongest covariates, leave out sites, or name a published score with "
            f"{option.score}."
        )


def cross_fitted_ranks(cohort: Cohort, rng: np.random.Generator) -> Iterator[Array]:
    """For each split into folds: every row's rank within its fold, from 0 to 1."""
    sample, arrays = cohort.sample, cohort.arrays(None)
    if arrays.count.max() > 1:
        raise InputError(
            "A score is fitted in folds of patients, but some rows stand for several. Give one row "
            f"a patient, or name a column of scores with {option.score}."
        )
    unit = np.arange(sample.n_rows) if sample.cluster is None else sample.cluster
    if unit.max() < N_FOLDS - 1:
        raise InputError(
            f"A score is fitted in {N_FOLDS} folds of whole clusters, and there are fewer clusters "
            f"than that. Name a column of scores with {option.score}."
        )
    design = sample.designs["formula"]
    covariates = Basis.of(design, design.factors, sample.n_rows).columns
    for _ in range(N_SPLITS):
        fold, ranks = (rng.permutation(unit.max() + 1) % N_FOLDS)[unit], np.empty(sample.n_rows)
        for is_held_out in (fold == each for each in range(N_FOLDS)):
            scores = _scores(arrays, covariates, ~is_held_out)[is_held_out]
            ranks[is_held_out] = _ranks(scores, arrays.presence[is_held_out])
        yield ranks


def _scores(arrays: PatientArrays, covariates: Array, is_fitted: Array) -> Array:
    """The covariates' part of a logistic model that has a term for each arm."""
    weight = arrays.weight * is_fitted
    risk = divide(arrays.by_cell(weight * arrays.events), arrays.by_cell(weight * arrays.count))
    weight = weight * (risk * (1 - risk) > EDGE)[arrays.cell]
    if not weight.any():
        return np.zeros(len(weight))
    fit = fit_logistic(covariates, arrays.cells, weight * arrays.events, weight * arrays.count)
    return fit.by_covariates


def _ranks(scores: Array, people: Array) -> Array:
    """The share of people below each score, and half of those who have it. Ties stay together."""
    positions = np.unique(scores, return_inverse=True)[1]
    sizes = np.bincount(positions, people)
    return ((np.cumsum(sizes) - sizes / 2) / sizes.sum())[positions]


def given_ranks(cohort: Cohort, frame: pd.DataFrame, score: Hashable) -> Array:
    """The ranks by the user's own score; NaN for a row that lacks it."""
    sample, name = cohort.sample, name_meant(score, frame.columns)
    values = column(frame, name, f"{option.score}")
    if is_categorical(values) and values.cat.ordered:
        values = values.cat.codes.where(values.notna())
    mend = (
        "Write the score in numbers that rise with the risk. In Python, grades can instead be put "
        "in order with pd.Categorical(..., ordered=True)."
    )
    scores = numbers_in(values, frame.index, mend)[sample.kept]
    ranks, is_known = np.full(len(scores), np.nan), ~np.isnan(scores)
    if len(np.unique(scores[is_known])) < 2:
        raise InputError(f"{show(name)} does not vary, so it makes no groups. Name another score.")
    ranks[is_known] = _ranks(scores[is_known], cohort.people[is_known])
    return ranks


def cut(ranks: Array, n_groups: int) -> Array:
    """Groups from 1 up, as equal in size as ties allow. With few ranks, each is a group."""
    is_known, groups = ~np.isnan(ranks), np.full(len(ranks), np.nan)
    known = ranks[is_known]
    keys = known if len(np.unique(known)) <= n_groups else np.floor(known * n_groups)
    groups[is_known] = np.unique(keys, return_inverse=True)[1] + 1
    return groups


def c_statistic(arrays: PatientArrays, ranks: Array) -> float:
    """The chance that, within an arm, a patient with the event outranks one without."""
    concordant = pairs = 0.0
    for rows in ((arrays.arm == arm) & ~np.isnan(ranks) for arm in range(arrays.n_arms)):
        positions = np.unique(ranks[rows], return_inverse=True)[1]
        events, others = (
            np.bincount(positions, (arrays.weight * each)[rows])
            for each in (arrays.events, arrays.count - arrays.events)
        )
        concordant += float(events @ (np.cumsum(others) - others / 2))
        pairs += events.sum() * others.sum()
    return float(divide(concordant, pairs, np.nan))
