"""The values of a formula's variables, in the fitted rows and in new ones."""

from __future__ import annotations

import pickle
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from switchrr.core.numerics.arrays import Array, any_in_row
from switchrr.core.numerics.tolerances import NEGLIGIBLE, ROUNDING
from switchrr.data.coding import level_key
from switchrr.data.columns import as_missing, clean, is_categorical, levels_of, numbers_in
from switchrr.data.formulas import pickling
from switchrr.data.formulas.expressions import Columns, Expression, unheard_of
from switchrr.data.formulas.formula import Categories, PastTheKnotsError, Variable
from switchrr.errors import DataWarning, InputError, listing, show, warn

# A number column with more distinct values than this is taken to be continuous.
MOST_DISCRETE_VALUES = 20
_MOST_IN_FRONT = 1000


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

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"contrast": pickling.dumps(self.contrast)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, contrast=pickle.loads(state["contrast"]))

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


def with_unused_categories_counted(result: Any) -> Any:
    """Unused categories get no column, but count where a contrast goes by position."""
    if not isinstance(result, Categories) or result.contrast is None:
        return result
    if result.levels is not None or not is_categorical(result.data):
        return result
    contrast, every = result.contrast, result.data.cat.categories.tolist()
    used = [every.index(level) for level in levels_of(result.data)[1]]
    if len(used) == len(every):
        return result
    if contrast is patsy.Poly or isinstance(contrast, patsy.Poly):
        scores = getattr(contrast, "scores", None)
        scores = np.arange(len(every)) if scores is None else np.asarray(scores)
        contrast = patsy.Poly(scores[used]) if len(scores) == len(every) else contrast
    elif isinstance(contrast, patsy.Treatment | patsy.Sum):
        (level,) = vars(contrast).values()
        if isinstance(level, int) and level not in every and -len(every) <= level < len(every):
            contrast = type(contrast)(every[level])
    return result._replace(contrast=contrast)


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
            f"numbers beside {listing(labels[is_word], most=3)}. Correct those cells, or read the "
            f"file with {as_missing(name, labels[is_word].iloc[0])}"
        )
    elif labels.str.match(r"[\d.,]+ ?[^\W\d]+$|\d{1,4}[-/. ]\w{1,9}[-/. ]\d{2,4}").mean() >= 0.9:
        problem = f"dates, or numbers with units, such as {show(levels[0])}. Make it plain numbers"
    else:
        return
    raise InputError(
        f"Column {show(name)} holds {problem}; or, if these are labels, write C({name})."
    )


def evaluate_new(
    expression: Expression,
    fitted: Factor,
    fitted_columns: Columns,
    columns: Columns,
    may_blank: bool,
) -> Factor:
    """Evaluate a variable in new rows, coded as it was in the fitted ones.

    A row past the ends of a spline is refused, or with `may_blank` is missing.
    """
    variable = expression.variable
    new = {name: _like(fitted_columns[name], columns[name]) for name in variable.columns}
    usable = np.ones(len(new[variable.columns[0]]), dtype=bool)
    if variable.code is None:
        factor = Factor.of(expression(new, None))
    else:
        for values in [] if variable.handles_missing else new.values():
            usable &= values.notna().to_numpy()
        factor, usable = _beside_fitted(expression, fitted_columns, new, usable, may_blank)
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


def _beside_fitted(
    expression: Expression, fitted_columns: Columns, new: Columns, usable: Array, may_blank: bool
) -> tuple[Factor, Array]:
    """The factor in the fitted rows and then the usable new ones, and which those turn out to be.

    Beside the fitted rows, a term such as I(age - age.mean()) shows that it has moved. Some new
    rows also go in front, where a running total shows it.
    """
    front = np.flatnonzero(usable)[:_MOST_IN_FRONT]
    both = {
        name: clean(
            pd.concat([values[front], fitted_columns[name], values[usable]], ignore_index=True)
        )
        if usable.any()
        else fitted_columns[name]
        for name, values in new.items()
    }
    n_rows = len(next(iter(both.values())))
    try:
        # Under these labels no new patient can borrow the values of one outside the data.
        return Factor.of(expression(both, unheard_of(n_rows))).take(slice(len(front), None)), usable
    except InputError as error:
        past = error.__cause__
        if not (may_blank and isinstance(past, PastTheKnotsError) and len(past.rows) == n_rows):
            raise
        outside = past.rows[n_rows - usable.sum() :]
        if not outside.any():
            raise
    warn(
        DataWarning(
            f"{expression.variable.name} is NaN in {outside.sum():,} of the new rows: {past}."
        )
    )
    usable = usable.copy()
    usable[usable] = ~outside
    return _beside_fitted(expression, fitted_columns, new, usable, may_blank)


def _like(fitted: pd.Series, new: pd.Series) -> pd.Series:
    """New rows keep the fitted numbers, levels and time zone, even when numbers come as text."""
    if fitted.dtype.kind in "if" and new.dtype.kind not in "if":
        return pd.Series(numbers_in(new, new.index), name=new.name)
    if all(isinstance(each.dtype, pd.DatetimeTZDtype) for each in (fitted, new)):
        new = new.astype(fitted.dtype)
    if is_categorical(fitted) and new.dropna().isin(fitted.cat.categories).all():
        new = new.astype(object).astype(fitted.dtype)  # with their order
    return new.reset_index(drop=True)


def _refuse_if_moved(variable: Variable, before: Factor, after: Factor) -> None:
    if before.levels is None or after.levels is None:
        same = np.allclose(before.values, after.values, rtol=NEGLIGIBLE, atol=ROUNDING)
    else:
        position = {level: i for i, level in enumerate(before.levels)}
        codes = np.array([*(position.get(level, -1) for level in after.levels), -1])
        same = np.array_equal(before.values, codes[after.values])
    if not same:
        raise InputError(
            f"{variable.name} depends on which rows are in the data, or on rows outside it, so it "
            "cannot be carried to new rows. Use center(), standardize() or fixed cut points, or "
            "make it a column."
        )
