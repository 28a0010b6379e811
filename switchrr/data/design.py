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

from switchrr.core.arrays import Array
from switchrr.data.coding import lookalikes
from switchrr.data.columns import column, refuse_infinite, whole_if_possible
from switchrr.data.factors import (
    MOST_DISCRETE_VALUES,
    Columns,
    Expression,
    Factor,
    evaluate_new,
    refuse_numbers_as_text,
)
from switchrr.data.formula import Formula, Variable
from switchrr.errors import InputError

Factors = dict[Variable, Factor]

MOST_COLUMNS = 2_000
MOST_ENTRIES = 1_000_000_000


def check_size(n_rows: int, n_columns: int, what: str) -> None:
    """Refuse a design that would exhaust memory, before it is built."""
    if n_columns > MOST_COLUMNS or n_rows * n_columns > MOST_ENTRIES:
        raise InputError(
            f"{what} needs {n_columns:,} design columns for {n_rows:,} rows. The limits are "
            f"{MOST_COLUMNS:,} columns and {MOST_ENTRIES:,} entries. Leave out identifiers, merge "
            "levels, or use srr.stratified for many strata."
        )


class Design:
    """The right side of a formula, evaluated in the rows of an analysis."""

    def __init__(self, formula: Formula, columns: Columns, n_rows: int) -> None:
        self.formula, self.columns, self.n_rows = formula, columns, n_rows
        environment = formula.environment
        self._expressions = {
            variable: Expression(variable, environment, columns) for variable in formula.variables
        }
        self.factors: Factors = {
            variable: Factor.of(expression(columns))
            for variable, expression in self._expressions.items()
        }

    def keys(self) -> list[Array]:
        """Columns that tell the design's distinct rows apart."""
        return [key for factor in self.factors.values() for key in factor.columns()]

    def take(self, rows: Any) -> Factors:
        """The factors in some of the fitted rows."""
        return {variable: factor.take(rows) for variable, factor in self.factors.items()}

    def new(self, frame: pd.DataFrame) -> Factors:
        """The factors in new rows."""
        columns = {name: column(frame, name) for name in self.formula.columns}
        factors = {}
        for variable, expression in self._expressions.items():
            factor = evaluate_new(expression, self.factors[variable], self.columns, columns)
            refuse_infinite(variable.name, factor.values, frame.index)
            factors[variable] = factor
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
            is_column = variable.code is None or variable.code.startswith(("C(_0)", "C(_0,"))
            name = variable.columns[0] if is_column else variable.name
            if factor.levels is not None:
                table[name] = pd.Series(factor.levels).iloc[factor.values].array
            elif factor.values.ndim == 1:
                table[name] = whole_if_possible(pd.Series(factor.values))
            else:
                table |= {f"{name}[{i}]": each for i, each in enumerate(factor.columns())}
        return pd.DataFrame(table, index=None if table else range(1))

    def lookalikes(self) -> Iterator[str]:
        """Warnings about levels that may be one level."""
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
                check_size(self.n_rows, width, "The term " + ":".join(each.name for each in term))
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

    def matrix(self, factors: Factors, n_rows: int) -> Array:
        """The design matrix of some rows, stored by column. A missing value gives NaN."""
        check_size(n_rows, len(self.names), repr(self.formula.text))
        if self._is_constant:
            return np.ones((n_rows, len(self.names)), order="F")
        matrix = np.empty((n_rows, len(self.names)), order="F")
        by_name = {variable.name: factor for variable, factor in factors.items()}
        targets = iter(matrix.T)
        for subterm in itertools.chain.from_iterable(self._info.term_codings.values()):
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
        self._expressions = own._expressions | other._expressions
        self.factors = own.factors | other.factors

    @property
    def names(self) -> list[str]:
        return [*self.own.names, "Intercept", *self.other.names]

    @property
    def term_of_column(self) -> list[str]:
        return [*self.own.term_of_column, "Intercept", *self.other.term_of_column]

    def matrix(self, factors: Factors, n_rows: int) -> Array:
        check_size(n_rows, len(self.names), "The baseline model, with the modifiers,")
        own, other = (design.matrix(factors, n_rows).T for design in (self.own, self.other))
        return np.vstack([own, np.ones(n_rows), other]).T


def _stand_in(factor: Factor) -> Any:
    """One row of a factor's kind: all that patsy needs to lay the columns out."""
    if factor.levels is None:
        return factor.values[:1]
    return patsy.builtins.C(factor.levels[:1], factor.contrast, levels=factor.levels)


def _coded(factor: Factor, contrast: patsy.ContrastMatrix | None) -> list[Array]:
    if contrast is None:
        return factor.columns()
    return [coding[factor.values] for coding in contrast.matrix.T]
