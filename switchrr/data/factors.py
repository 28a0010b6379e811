"""The values of a formula's variables, in the fitted rows and in new ones."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from switchrr.core.arrays import Array, any_in_row
from switchrr.data.coding import level_key
from switchrr.data.columns import clean, is_categorical, levels_of, numbers_in
from switchrr.data.formula import Categories, Variable
from switchrr.errors import InputError, listing, show

Columns = Mapping[Hashable, pd.Series]

# A number column with more distinct values than this is taken to be continuous.
MOST_DISCRETE_VALUES = 20


class Expression:
    """A variable, ready to evaluate. Transforms such as ``bs`` keep what they learn here."""

    def __init__(
        self, variable: Variable, environment: patsy.EvalEnvironment, columns: Columns
    ) -> None:
        self.variable = variable
        if variable.code is not None:
            self._factor = patsy.EvalFactor(variable.code)
            self._state: dict[str, Any] = {}
            self._guarded(self._learn, environment, columns)

    def _learn(self, environment: patsy.EvalEnvironment, columns: Columns) -> None:
        for each in range(self._factor.memorize_passes_needed(self._state, environment)):
            self._factor.memorize_chunk(self._state, each, self._arguments(columns))
            self._factor.memorize_finish(self._state, each)

    def _arguments(self, columns: Columns) -> dict[str, pd.Series]:
        # Copies, so that a user's function cannot write into the data.
        return {f"_{i}": columns[name].copy() for i, name in enumerate(self.variable.columns)}

    def _guarded(self, function: Any, *arguments: Any) -> Any:
        try:
            with np.errstate(all="ignore"):  # NaN and infinity are reported by the caller
                return function(*arguments)
        except Exception as error:
            cause = str(error.__cause__ or error).partition("\n")[0]
            if "outermost knots" in cause:
                cause = "a value lies outside the range that the spline was fitted on"
            raise InputError(
                f"Cannot compute {self.variable.name}: {cause}. "
                f"Check the term, and the values of {listing(self.variable.columns)}."
            ) from error

    def __call__(self, columns: Columns) -> Any:
        """A cleaned Series, a matrix, or `Categories` of a cleaned Series."""
        first = columns[self.variable.columns[0]]
        if self.variable.code is None:
            return first
        result = self._guarded(self._factor.eval, self._state, self._arguments(columns))
        values = result.data if isinstance(result, Categories) else result
        if np.shape(values)[:1] != (len(first),):
            raise InputError(f"{self.variable.name} must give one value for each row of the data.")
        if np.ndim(values) == 2:
            return np.asarray(values, dtype=float)
        series = clean(pd.Series(values, name=self.variable.name).reset_index(drop=True))
        return result._replace(data=series) if isinstance(result, Categories) else series


@dataclass(frozen=True)
class Factor:
    """A variable's values: numbers, or codes into `levels` with −1 for missing."""

    values: Array
    levels: list[Any] | None = None
    contrast: Any = None

    @classmethod
    def of(cls, result: Any) -> Factor:
        """Read what an `Expression` gave."""
        if isinstance(result, np.ndarray):
            return cls(result)
        if isinstance(result, Categories):
            factor = cls(*levels_of(result.data), result.contrast)
            if result.levels is None:
                return factor
            return factor.in_levels(list(result.levels), result.data.name)
        if result.dtype.kind in "mM":
            raise InputError(
                f"{show(result.name)} holds dates or times. Turn it into a number, such as days "
                f"since the start, or write C({result.name}) for one level a value."
            )
        if not is_categorical(result) and result.dtype != bool:
            return cls(result.to_numpy(dtype=float))
        codes, levels = levels_of(result)
        return cls(codes, levels)

    def missing(self) -> Array:
        """Which rows have no value."""
        if self.levels is not None:
            return self.values < 0
        return any_in_row(np.isnan(self.values))

    def take(self, rows: Any) -> Factor:
        """The factor in some of its rows."""
        return replace(self, values=self.values[rows])

    def columns(self) -> list[Array]:
        """The values, column by column."""
        return [self.values] if self.values.ndim == 1 else list(self.values.T)

    def in_levels(self, levels: list[Any], name: Hashable) -> Factor:
        """Recode to the given levels, naming any value that is not among them."""
        assert self.levels is not None
        loosely = {level_key(level): i for i, level in enumerate(levels)}
        exactly = {level: i for i, level in enumerate(levels)}
        codes = [exactly.get(level, loosely.get(level_key(level))) for level in self.levels]
        unseen = [level for level, code in zip(self.levels, codes, strict=True) if code is None]
        if unseen:
            raise InputError(
                f"{show(name)} has the level {listing(unseen)}, which the model has not seen. "
                f"It knows {listing(levels)}. Recode those rows, or set them to missing."
            )
        return Factor(np.array([*codes, -1])[self.values], levels, self.contrast)


def refuse_numbers_as_text(name: Hashable, levels: list[Any]) -> None:
    """Keep a number column that is spoilt by a stray word from becoming many categories."""
    is_text = np.array([isinstance(level, str) for level in levels])
    if not is_text.any() or (is_text.all() and len(levels) <= MOST_DISCRETE_VALUES):
        return
    labels = pd.Series(levels, dtype=object)
    is_word = pd.to_numeric(labels, errors="coerce").isna()
    if not is_word.any():
        problem = "numbers as text. Convert it with pd.to_numeric"
    elif is_word.mean() <= 0.1 or not is_text.all():
        problem = (
            f"numbers beside {listing(labels[is_word], most=3)}. Correct those cells, or name them "
            "in missing_values= when the file is read"
        )
    elif labels.str.match(r"[\d.,]+ ?[^\W\d]+$|\d{1,4}[-/. ]\w{1,9}[-/. ]\d{2,4}").mean() >= 0.9:
        problem = f"dates, or numbers with units, such as {show(levels[0])}. Make it plain numbers"
    else:
        return
    raise InputError(
        f"Column {show(name)} holds {problem}; or, if these are labels, write C({name})."
    )


def evaluate_new(
    expression: Expression, fitted: Factor, fitted_columns: Columns, columns: Columns
) -> Factor:
    """Evaluate a variable in new rows, coded as it was in the fitted ones."""
    variable = expression.variable
    new = {name: _like(fitted_columns[name], columns[name]) for name in variable.columns}
    usable = np.ones(len(new[variable.columns[0]]), dtype=bool)
    if variable.code is None:
        factor = Factor.of(expression(new))
    else:
        for values in [] if variable.handles_missing else new.values():
            usable &= values.notna().to_numpy()
        # Beside the fitted rows, a term such as I(age - age.mean()) shows that it has moved.
        both = {
            name: clean(pd.concat([fitted_columns[name], values[usable]], ignore_index=True))
            if usable.any()
            else fitted_columns[name]
            for name, values in new.items()
        }
        factor = Factor.of(expression(both))
        _refuse_if_moved(variable, fitted, factor.take(slice(len(fitted.values))))
        blank = np.nan if factor.levels is None else -1
        values = np.full((len(usable), *factor.values.shape[1:]), blank)
        values[usable] = factor.values[len(fitted.values) :]
        factor = replace(factor, values=values)
    if fitted.levels is None:
        return factor
    if factor.levels is None:
        factor = Factor(*levels_of(pd.Series(factor.values)))
    return factor.in_levels(fitted.levels, variable.name)


def _like(fitted: pd.Series, new: pd.Series) -> pd.Series:
    """Numbers stay numbers in new rows, even when they come as text."""
    if fitted.dtype.kind in "if" and new.dtype.kind not in "if":
        return pd.Series(numbers_in(new, new.index), name=new.name)
    return new.reset_index(drop=True)


def _refuse_if_moved(variable: Variable, before: Factor, after: Factor) -> None:
    if before.levels is None or after.levels is None:
        same = np.allclose(before.values, after.values, rtol=1e-9, atol=1e-12)
    else:
        position = {level: i for i, level in enumerate(before.levels)}
        codes = np.array([*(position.get(level, -1) for level in after.levels), -1])
        same = np.array_equal(before.values, codes[after.values])
    if not same:
        raise InputError(
            f"{variable.name} depends on which rows are in the data, so it cannot be carried to "
            "new rows. Use center(), standardize() or fixed cut points, or make it a column."
        )
