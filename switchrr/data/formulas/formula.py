"""What a parsed formula is made of."""

from __future__ import annotations

import inspect
import pickle
from collections import ChainMap
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from patsy.splines import BS

from switchrr.core.numerics.arrays import Array
from switchrr.data.formulas import pickling
from switchrr.data.formulas.labels import has_label
from switchrr.errors import SwitchWarning


class PastTheKnotsError(ValueError):
    """`rows` marks the values that a spline does not reach."""

    def __init__(self, rows: Array, low: float, high: float) -> None:
        super().__init__(
            f"a value lies outside {low:g} to {high:g}, the range that the spline was fitted on"
        )
        self.rows = rows


class _Spline(BS):
    """patsy's B-spline, which here says which rows lie past its ends."""

    ends = np.inf, -np.inf

    def memorize_chunk(self, x: Any, *arguments: Any, **options: Any) -> None:
        super().memorize_chunk(x, *arguments, **options)
        given = inspect.signature(super().memorize_chunk).bind(x, *arguments, **options).arguments
        low, high = given.get("lower_bound"), given.get("upper_bound")
        self.ends = (
            min(self.ends[0], np.min(x)) if low is None else low,
            max(self.ends[1], np.max(x)) if high is None else high,
        )

    def transform(self, x: Any, *arguments: Any, **options: Any) -> Any:
        values, (low, high) = np.ravel(x), self.ends
        if (outside := (values < low) | (values > high)).any():
            raise PastTheKnotsError(outside, low, high)
        return super().transform(x, *arguments, **options)


bs = patsy.stateful_transform(_Spline)


class Categories(NamedTuple):
    """What ``C(...)`` gives: values to be treated as levels."""

    data: Any
    contrast: Any = None
    levels: Any = None


def _categories(data: Any, contrast: Any = None, levels: Any = None) -> Categories:
    inner = data if isinstance(data, Categories) else Categories(data)
    return Categories(
        inner.data,
        inner.contrast if contrast is None else contrast,
        inner.levels if levels is None else levels,
    )


STANDARD_NAMES = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
STANDARD_NAMES |= {"C": _categories, "bs": bs, "np": np, "pd": pd, "_has_label": has_label}


@dataclass(frozen=True)
class Variable:
    """One factor of a formula: a column, or an expression in columns."""

    name: str
    columns: tuple[Hashable, ...]
    code: str | None = None  # None for a plain column; else its columns are _0, _1, ...
    handles_missing: bool = False
    text_columns: tuple[Hashable, ...] = ()  # cleaning makes these categorical; the user did not
    integer_columns: tuple[Hashable, ...] = ()  # and makes these floats, if they have gaps
    may_use_index: bool = False
    spline_df: int = 0

    @property
    def label(self) -> Any:
        """What heads it in a table: its column's name if it is a plain column or C(column)."""
        return self.columns[0] if self.code is None or self.is_levels else self.name

    @property
    def is_levels(self) -> bool:
        """Whether it is a column that the formula takes as categorical, as in C(site)."""
        return self.code is not None and self.code.startswith(("C(_0)", "C(_0,"))


@dataclass(frozen=True)
class Formula:
    """A parsed formula. A term is a tuple of variables, and the intercept is the empty one.

    Attributes
    ----------
    own_names : dict
        The user's functions and constants, by their text in the formula.
    slips : list of str
        Warnings about terms that do not mean what they seem to.
    is_timed : bool
        Whether the outcome is a time and a status.
    """

    text: str
    outcome: list[Variable]
    terms: list[tuple[Variable, ...]]
    own_names: dict[str, Any]
    slips: list[SwitchWarning] = field(default_factory=list)
    is_timed: bool = False

    @property
    def variables(self) -> list[Variable]:
        """The distinct variables of the right side."""
        return list(dict.fromkeys(variable for term in self.terms for variable in term))

    @property
    def all_variables(self) -> list[Variable]:
        """The variables of the formula's left side, and then those of its right."""
        return self.outcome + self.variables

    @property
    def columns(self) -> list[Hashable]:
        """The columns that the right side reads."""
        return list(dict.fromkeys(name for each in self.variables for name in each.columns))

    @property
    def columns_without_gaps(self) -> list[Hashable]:
        """The right side's columns that some term reads without dealing with missing values."""
        strict = (each for each in self.variables if not each.handles_missing)
        return list(dict.fromkeys(name for each in strict for name in each.columns))

    @property
    def listed_terms(self) -> str:
        """The formula's terms but the intercept, joined for a reader."""
        return ", ".join(":".join(each.name for each in term) for term in self.terms if term)

    @property
    def text_unless_constant(self) -> str:
        """The formula as written; empty for a right side of "1" alone."""
        return self.text if self.variables or self.outcome else ""

    @property
    def environment(self) -> patsy.EvalEnvironment:
        """Where the formula's expressions are evaluated."""
        own = {identifier(text): value for text, value in self.own_names.items()}
        return patsy.EvalEnvironment([own, STANDARD_NAMES])

    def __getstate__(self) -> bytes:
        return pickling.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))


def identifier(text: str) -> str:
    """The name that stands for a constant, such as ``d.age.mean()``, in a variable's code."""
    return text if text.isidentifier() else f"_x{text.encode().hex()}"


def caller_names() -> Mapping[str, Any]:
    """The names in sight where the user called the public function that calls this."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("switchrr."):
        if frame.f_code.co_filename.startswith("<doctest"):
            break
        frame = frame.f_back
    return {} if frame is None else ChainMap(dict(frame.f_locals), frame.f_globals)
