"""Which of a result's effects applies to each patient of a table."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from switchrr.core.numerics.arrays import Array, group_rows
from switchrr.data.coding import level_key
from switchrr.data.columns import column, has_column, levels_of, raw_column
from switchrr.data.formulas.design import Design, Factors
from switchrr.errors import InputError, listing, show
from switchrr.results.effects import describe_rows


class PatientRows(NamedTuple):
    """The row of ``effects(at)`` that applies to each patient, in each comparison.

    Attributes
    ----------
    comparisons : DataFrame
        A row for each comparison that every patient gets, such as each active arm.
    rows : array (comparisons, patients)
        −1 for a patient who lacks a modifier.
    modifiers : list
        The patients' columns that chose the rows.
    at : DataFrame or None
        For a regression, the values of the modifiers at which θ is needed.
    """

    comparisons: pd.DataFrame
    rows: Array
    modifiers: Sequence[Hashable]
    at: pd.DataFrame | None = None

    @classmethod
    def in_levels(
        cls, comparisons: pd.DataFrame, level: Array, n_levels: int, modifiers: Sequence[Hashable]
    ) -> PatientRows:
        """For effects that run through the same levels in each comparison."""
        first = n_levels * np.arange(len(comparisons))[:, None]
        return cls(comparisons, np.where(level < 0, -1, first + level), modifiers)


def rows_of_regression(
    comparisons: pd.DataFrame, modifiers: Design, patients: pd.DataFrame
) -> PatientRows:
    """Give a regression one θ to compute for each distinct row of the patients' modifiers."""
    columns = modifiers.formula.columns
    if not columns:
        return PatientRows.in_levels(comparisons, np.zeros(len(patients), dtype=int), 1, [])
    _require_columns(patients, columns)
    factors = modifiers.new(patients, may_blank=True)
    known = np.flatnonzero(~_is_missing(factors, len(patients)))
    if not len(known):
        raise InputError(f"No patient has a value of each of {listing(columns)}. Fill them in.")
    level = np.full(len(patients), -1)
    keys = [key[known] for factor in factors.values() for key in factor.columns()]
    level[known], member = group_rows(keys, len(known))
    at = pd.DataFrame({name: raw_column(patients, name, "θ").array for name in columns})
    rows = PatientRows.in_levels(comparisons, level, len(member), columns)
    return rows._replace(at=at.iloc[known[member]])


def stratum_of(design: Design, frame: pd.DataFrame) -> Array:
    """Find each new row's stratum, among the distinct rows of a design in their sorted order.

    A row that lacks a value gets −1. A stratum that the study does not have is refused.
    """
    _require_columns(frame, design.formula.columns)
    factors = design.new(frame)
    own = design.take(member := group_rows(design.keys(), design.n_rows)[1])
    keys = [np.append(own[variable].values, factors[variable].values) for variable in own]
    stratum = _position_among_first(keys, len(member), len(frame))
    if (is_absent := (stratum < 0) & ~_is_missing(factors, len(frame))).any():
        _refuse_levels(design.describe({name: f.take(is_absent) for name, f in factors.items()}))
    return stratum


def rows_by_label(
    labels: pd.DataFrame, modifiers: Sequence[Hashable], patients: pd.DataFrame
) -> PatientRows:
    """Match patients to effects by the identifying columns that `modifiers` names."""
    others = labels.drop(columns=list(modifiers))
    if not modifiers:
        return PatientRows.in_levels(others, np.zeros(len(patients), dtype=int), 1, [])
    # A label that clashes with a result's own column has had "_level" added.
    columns = [
        name.removesuffix("_level")
        if isinstance(name, str) and not has_column(patients, name)
        else name
        for name in modifiers
    ]
    _require_columns(patients, columns)
    given = pd.DataFrame({name: column(patients, name).array for name in columns})
    keys = [
        _shared_codes(labels[label], given[name])
        for label, name in zip(modifiers, columns, strict=True)
    ]
    comparison = group_rows([pd.factorize(others[name])[0] for name in others], len(labels))
    rows = np.empty((len(comparison[1]), len(patients)), dtype=int)
    for i in range(len(rows)):
        own = np.flatnonzero(comparison[0] == i)
        both = [np.append(key[own], key[len(labels) :]) for key in keys]
        rows[i] = np.append(own, -1)[_position_among_first(both, len(own), len(patients))]
    if (is_absent := (rows < 0).any(axis=0) & given.notna().all(axis=1).to_numpy()).any():
        _refuse_levels(given[is_absent], "This result has no row")
    return PatientRows(others.iloc[comparison[1]], rows, columns)


def _shared_codes(labels: pd.Series, values: pd.Series) -> Array:
    """Codes for the labels and then the values. A value that is no label exactly may be loosely."""
    own, distinct = pd.factorize(labels)
    exactly = {label: code for code, label in enumerate(distinct)}
    loosely = {level_key(label): code for label, code in exactly.items()}
    codes, levels = levels_of(values)
    found = [exactly.get(level, loosely.get(level_key(level), -1)) for level in levels]
    return np.append(own, np.array([*found, -1])[codes])


def _position_among_first(keys: Sequence[Array], n_first: int, n_rest: int) -> Array:
    """For each of the later rows, which of the first rows has the same keys; −1 if none has."""
    group = group_rows(keys, n_first + n_rest)[0]
    position = np.full(group.max() + 1, -1)
    position[group[:n_first]] = np.arange(n_first)
    return position[group[n_first:]]


def _is_missing(factors: Factors, n_rows: int) -> Array:
    return np.any([np.zeros(n_rows, dtype=bool), *(f.missing() for f in factors.values())], axis=0)


def _require_columns(frame: pd.DataFrame, columns: Sequence[Hashable]) -> None:
    for name in columns:
        if not has_column(frame, name):
            raise InputError(
                f"θ depends on {show(name)}, and the table has no column of that name. Add it."
            )


def _refuse_levels(absent: pd.DataFrame, cause: str = "The study has no patients") -> None:
    where = listing(describe_rows(absent.drop_duplicates()), quote=False)
    raise InputError(
        f"{cause} where {where}, so it has no θ to carry there. Recode those "
        "rows, merge levels, or leave those rows out."
    )
