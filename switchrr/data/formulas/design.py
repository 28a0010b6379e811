"""Design matrices: patsy chooses the columns, and they are filled in here, column by column."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy

from switchrr.core.numerics.arrays import Array, blocks
from switchrr.data.coding import lookalikes
from switchrr.data.columns import column, median_of, refuse_infinite, whole_if_possible
from switchrr.data.formulas.expressions import Columns, Expression
from switchrr.data.formulas.factors import (
    MOST_DISCRETE_VALUES,
    Factor,
    evaluate_new,
    refuse_numbers_as_text,
    with_unused_categories_counted,
)
from switchrr.data.formulas.formula import Formula, Variable
from switchrr.data.formulas.size_limits import MOST_COLUMNS, check_size
from switchrr.errors import DataWarning, InputError, SwitchWarning, show, warn

Factors = dict[Variable, Factor]

# A new value is far outside the fitted range if it is beyond it by this share of its width.
_FAR_OUTSIDE = 0.5
_ENOUGH_FOR_A_MEDIAN = 10


class Design:
    """The right side of a formula, evaluated in the rows of an analysis, which `index` labels.

    `by_position` reads it as version 0.1 did: without the index, or unused categories.
    """

    def __init__(
        self, formula: Formula, columns: Columns, index: pd.Index, by_position: bool = False
    ) -> None:
        self.formula, self.columns, self.n_rows = formula, columns, len(index)
        self._index = None if by_position else index
        self.factors: Factors = {}
        for variable, expression in self._expressions.items():
            result = expression(columns, self._index)
            self.factors[variable] = Factor.of(
                result if by_position else with_unused_categories_counted(result)
            )

    @cached_property
    def _expressions(self) -> dict[Variable, Expression]:
        environment, variables = self.formula.environment, self.formula.variables
        for variable in variables:
            check_size(self.n_rows, variable.spline_df, f"The term {variable.name}")
        return {
            each: Expression(each, environment, self.columns, self._index) for each in variables
        }

    def __getstate__(self) -> dict[str, Any]:
        """Without patsy's objects, which refuse pickle, and are made again when needed."""
        return {k: v for k, v in vars(self).items() if k not in ("_expressions", "_info")}

    def keys(self) -> list[Array]:
        """Columns that tell the design's distinct rows apart."""
        return [key for factor in self.factors.values() for key in factor.columns()]

    def take(self, rows: Any) -> Factors:
        """The factors in some of the fitted rows."""
        return {variable: factor.take(rows) for variable, factor in self.factors.items()}

    def new(self, frame: pd.DataFrame, may_blank: bool = False) -> Factors:
        """The factors in new rows. With `may_blank`, a row that a spline cannot reach is NaN."""
        columns = {name: column(frame, name) for name in self.formula.columns}
        factors = {}
        for variable, expression in self._expressions.items():
            factor = evaluate_new(
                expression, self.factors[variable], self.columns, columns, may_blank
            )
            refuse_infinite(variable.name, factor.values, frame.index)
            factors[variable] = factor
        measured = [name for each in factors if not each.is_levels for name in each.columns]
        for name in dict.fromkeys(measured):
            _warn_if_far_outside(self.columns[name], columns[name])
        return factors

    def is_discrete(self, variable: Variable, most: int = MOST_DISCRETE_VALUES) -> bool:
        """Whether a variable has levels, or at most `most` values."""
        factor = self.factors[variable]
        return factor.levels is not None or (
            factor.values.ndim == 1
            and len(pd.unique(factor.values[:1000])) <= most
            and len(pd.unique(factor.values)) <= most
        )

    def labels(self, rows: Array, variables: Iterable[Variable] | None = None) -> pd.DataFrame:
        """Name some fitted rows by their values of some variables."""
        wanted = self.factors if variables is None else variables
        return self.describe({variable: self.factors[variable].take(rows) for variable in wanted})

    def describe(self, factors: Factors) -> pd.DataFrame:
        """Lay factors out as a table, under their columns' names where they are just columns."""
        table: dict[Any, Any] = {}
        for variable, factor in factors.items():
            name = variable.label
            if factor.levels is not None:
                table[name] = pd.Series(factor.levels).iloc[factor.values].array
            elif factor.values.ndim == 1:
                table[name] = whole_if_possible(pd.Series(factor.values))
            else:
                table |= {f"{name}[{i}]": each for i, each in enumerate(factor.columns())}
        return pd.DataFrame(table, index=None if table else range(1))

    def lookalikes(self) -> Iterator[SwitchWarning]:
        """Warnings about levels that may be one level, and slips in the formula."""
        yield from self.formula.slips
        for variable, factor in self.factors.items():
            yield from lookalikes(variable.name, factor.levels or [])

    def check_text(self) -> None:
        """Refuse a number column that has come as text."""
        for variable, factor in self.factors.items():
            if variable.code is None and factor.levels is not None:
                refuse_numbers_as_text(variable.name, factor.levels)

    @cached_property
    def _info(self) -> patsy.DesignInfo:
        self.check_text()
        for term in self.formula.terms:
            width = math.prod(len(self.factors[each].levels or [0]) for each in term)
            if width > MOST_COLUMNS:  # patsy would first make a square matrix of that size
                is_coded = len(term) == 1 and self.factors[term[0]].contrast is None
                name = "The term " + ":".join(each.name for each in term)
                check_size(self.n_rows, 0 if is_coded else width, name, width)
        stand_ins = {each.name: _stand_in(factor) for each, factor in self.factors.items()}
        terms = [
            patsy.Term([patsy.LookupFactor(variable.name) for variable in term])
            for term in self.formula.terms
        ]
        try:
            return patsy.design_matrix_builders([terms], lambda: iter([stand_ins]), 0)[0]
        except (patsy.PatsyError, ValueError) as error:
            raise InputError(f"Cannot code {self.formula.text!r}: {error}.") from None

    @property
    def _is_constant(self) -> bool:
        return not self.factors

    @property
    def names(self) -> list[str]:
        """The names of the design's columns."""
        if self._is_constant:
            return ["Intercept"] * len(self.formula.terms)
        return self._info.column_names

    @property
    def term_of_column(self) -> list[str]:
        """The term that each column belongs to."""
        if self._is_constant:
            return self.names
        spans = self._info.term_name_slices.items()
        return [term for term, span in spans for _ in range(span.start, span.stop)]

    def matrix(self, factors: Factors, n_rows: int, without: Variable | None = None) -> Array:
        """The design matrix of some rows, stored by column. A missing value gives NaN.

        The main effect of `without` is left out.
        """
        skipped = "" if without is None else without.name
        n_columns = len(self.names) - self.term_of_column.count(skipped)
        check_size(n_rows, n_columns, repr(self.formula.text), len(self.names))
        if self._is_constant:
            return np.ones((n_rows, len(self.names)), order="F")
        matrix = np.empty((n_rows, n_columns), order="F")
        by_name = {variable.name: factor for variable, factor in factors.items()}
        targets = iter(matrix.T)
        codings = [each for term, each in self._info.term_codings.items() if term.name() != skipped]
        for subterm in itertools.chain.from_iterable(codings):
            parts = [
                _coded(by_name[each.name()], subterm.contrast_matrices.get(each))
                for each in subterm.factors
            ]
            # patsy varies the leftmost factor fastest
            for combination in itertools.product(*reversed(parts)):
                target = next(targets)
                target[:] = combination[0] if combination else 1.0
                for part in combination[1:]:
                    target *= part
        for factor in factors.values():
            if factor.levels is not None and factor.values.min(initial=0) < 0:
                matrix[factor.missing()] = np.nan
        return matrix


class WidenedDesign(Design):
    """A design's own columns, then an intercept, then the columns of another design."""

    def __init__(self, own: Design, other: Design) -> None:
        self.own, self.other, self.columns, self.n_rows = own, other, own.columns, own.n_rows
        terms = list(dict.fromkeys([*own.formula.terms, (), *other.formula.terms]))
        self.formula = replace(own.formula, terms=terms)
        self.factors = own.factors | other.factors

    @cached_property
    def _expressions(self) -> dict[Variable, Expression]:
        return self.own._expressions | self.other._expressions

    @property
    def names(self) -> list[str]:
        return [*self.own.names, "Intercept", *self.other.names]

    @property
    def term_of_column(self) -> list[str]:
        return [*self.own.term_of_column, "Intercept", *self.other.term_of_column]

    def matrix(self, factors: Factors, n_rows: int, without: Variable | None = None) -> Array:
        n_columns = len(self.names) - (
            without is not None and self.term_of_column.count(without.name)
        )
        check_size(n_rows, n_columns, "The baseline model, with the modifiers,", len(self.names))
        own, other = (each.matrix(factors, n_rows, without).T for each in (self.own, self.other))
        return np.vstack([own, np.ones(n_rows), other]).T


def _warn_if_far_outside(fitted: pd.Series, new: pd.Series) -> None:
    """Warn of new values that look like other units, or like other patients altogether."""
    if fitted.dtype.kind not in "if" or new.dtype.kind not in "if" or new.isna().all():
        return
    low, high, least, most = fitted.min(), fitted.max(), new.min(), new.max()
    is_far = max(low - least, most - high) > _FAR_OUTSIDE * (high - low)
    if is_far or (new.count() >= _ENOUGH_FOR_A_MEDIAN and not low <= median_of(new) <= high):
        span = f"is {least:g}" if least == most else f"runs from {least:g} to {most:g}"
        warn(
            DataWarning(
                f"{show(fitted.name)} {span} in the new rows, far outside the fitted range of "
                f"{low:g} to {high:g}. Check its units; if they are right, the result there rests "
                "on the form of the model alone."
            )
        )


def _stand_in(factor: Factor) -> Any:
    """One row of a factor's kind: all that patsy needs to lay the columns out."""
    if factor.levels is None:
        return factor.values[:1]
    is_large = factor.contrast is None and len(factor.levels) > _LeanTreatment.AT_ONCE
    contrast = _LeanTreatment() if is_large else factor.contrast
    return patsy.builtins.C(factor.levels[:1], contrast, levels=factor.levels)


class _LeanTreatment:
    """patsy's usual coding of a factor, without the memory of a square matrix of its levels."""

    AT_ONCE = 100

    def code_with_intercept(self, levels: list[Any]) -> patsy.ContrastMatrix:
        parts = (levels[rows] for rows in blocks(len(levels), self.AT_ONCE))
        named = (patsy.Treatment().code_with_intercept(each).column_suffixes for each in parts)
        # The rows of an identity matrix are windows on one run of zeros, with a 1 in its middle.
        run = 1.0 * (np.arange(2 * len(levels) - 1) == len(levels) - 1)
        identity = np.lib.stride_tricks.sliding_window_view(run, len(levels))[::-1]
        return patsy.ContrastMatrix(identity, list(itertools.chain.from_iterable(named)))

    def code_without_intercept(self, levels: list[Any]) -> patsy.ContrastMatrix:
        full = self.code_with_intercept(levels)
        names = [f"[T.{each[1:]}" for each in full.column_suffixes[1:]]
        return patsy.ContrastMatrix(full.matrix[:, 1:], names)


def _coded(factor: Factor, contrast: patsy.ContrastMatrix | None) -> list[Array]:
    if contrast is None:
        return factor.columns()
    return [coding[factor.values] for coding in contrast.matrix.T]
