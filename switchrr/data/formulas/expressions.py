"""Computing a formula's expressions as patsy would, on columns as the user has them."""

from __future__ import annotations

import contextlib
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy

from switchrr.data.columns import clean, is_categorical, whole_if_possible
from switchrr.data.formulas.formula import Categories, Variable
from switchrr.errors import InputError, listing

Columns = Mapping[Hashable, pd.Series]


class Expression:
    """A variable, ready to evaluate. Transforms such as ``bs`` keep what they learn here.

    Columns are numbered from 0. `index` holds the user's labels for their rows, by which pandas
    matches them to values from outside the data. Without it, results are taken in their order.
    """

    def __init__(
        self,
        variable: Variable,
        environment: patsy.EvalEnvironment,
        columns: Columns,
        index: pd.Index | None,
    ) -> None:
        self.variable = variable
        if variable.code is None:
            return
        self._factor = patsy.EvalFactor(variable.code)
        try:
            self._learn(environment, columns, index if variable.may_use_index else None)
        except InputError as error:
            if not _counts_rows_from_zero(error):
                raise
            self._learn(environment, columns, None)

    def __call__(self, columns: Columns, index: pd.Index | None) -> Any:
        """A cleaned Series, a matrix, or `Categories` of a cleaned Series."""
        first = columns[self.variable.columns[0]]
        if self.variable.code is None:
            return first
        if index is None:
            result, values = self._evaluate(columns, None)
        else:
            result, values = self._by_label(
                columns, index if self.variable.may_use_index else first.index
            )
        if np.shape(values)[:1] != (len(first),):
            raise InputError(f"{self.variable.name} must give one value for each row of the data.")
        if np.ndim(values) == 2:
            with self._explained():
                return np.asarray(values, dtype=float)
        series = clean(pd.Series(values, name=self.variable.name).reset_index(drop=True))
        return result._replace(data=series) if isinstance(result, Categories) else series

    def _by_label(self, columns: Columns, index: pd.Index) -> tuple[Any, Any]:
        try:
            result, values = self._evaluate(columns, index)
        except InputError as error:
            if not _counts_rows_from_zero(error):
                raise
            return self._evaluate(columns, None)
        is_labelled = isinstance(values, pd.Series | pd.DataFrame)
        is_numbered = index.equals(pd.RangeIndex(len(index)))
        if values.index.equals(index) if is_labelled else is_numbered:
            return result, values
        # Under other labels, a term that takes the rows in their order gives the same again.
        try:
            again = self._evaluate(columns, unheard_of(len(index)) if is_numbered else None)[1]
            if _are_equal(values, again):
                return result, values
        except InputError:
            if not is_labelled:
                return result, values
        if is_labelled and values.index.is_unique and values.index.nlevels == index.nlevels:
            positions = values.index.get_indexer(index)
            if positions.min(initial=0) >= 0:
                return result, values.iloc[positions]
        raise InputError(
            f"The values of {self.variable.name} cannot be matched to the rows of the data by "
            "their index. Make that term a column."
        )

    def _learn(
        self, environment: patsy.EvalEnvironment, columns: Columns, index: pd.Index | None
    ) -> None:
        self._state: dict[str, Any] = {}
        with self._explained():
            for each in range(self._factor.memorize_passes_needed(self._state, environment)):
                self._factor.memorize_chunk(self._state, each, self._arguments(columns, index))
                self._factor.memorize_finish(self._state, each)

    def _evaluate(self, columns: Columns, index: pd.Index | None) -> tuple[Any, Any]:
        """The result, and its values without any C() around them."""
        with self._explained():
            result = self._factor.eval(self._state, self._arguments(columns, index))
        return result, result.data if isinstance(result, Categories) else result

    def _arguments(self, columns: Columns, index: pd.Index | None) -> dict[str, pd.Series]:
        arguments = {}
        for i, name in enumerate(self.variable.columns):
            values = columns[name].copy()  # so that a user's function cannot write into the data
            if name in self.variable.text_columns and is_categorical(values):
                values = _uncategorised(values)
            elif name in self.variable.integer_columns and values.dtype.kind == "f":
                values = whole_if_possible(values)
            arguments[f"_{i}"] = values if index is None else values.set_axis(index)
        return arguments

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):  # NaN and infinity are reported by the caller
                yield
        except Exception as error:
            cause = (error.__cause__ or error) if isinstance(error, patsy.PatsyError) else error
            first_line = str(cause).partition("\n")[0]
            raise InputError(
                f"Cannot compute {self.variable.name}: {first_line}. "
                f"Check the term, and the values of {listing(self.variable.columns)}."
            ) from cause


def unheard_of(n_rows: int) -> pd.Index:
    """Row labels that match nothing outside the data."""
    return pd.RangeIndex(n_rows) - 2**40


def _uncategorised(values: pd.Series) -> pd.Series:
    if values.cat.categories.inferred_type == "boolean":  # as objects, ~True would be -2
        return values.astype(object).astype("boolean" if values.hasnans else bool)
    return values.astype(object)


def _counts_rows_from_zero(error: InputError) -> bool:
    """Whether a term failed as one does that asks for x[0], x[1], ... of other labels."""
    return isinstance(error.__cause__, KeyError)


def _are_equal(first: Any, second: Any) -> bool:
    """In their values, and in any labels."""
    if np.ndim(first) not in (1, 2) or np.shape(first) != np.shape(second):
        return False
    return pd.DataFrame(first).equals(pd.DataFrame(second))
