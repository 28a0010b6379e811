"""A design in orthonormal columns, with a factor of many levels kept as its codes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from switchrr.core.numerics.arrays import Array
from switchrr.core.numerics.basis import Rank, cholesky_factor, orthonormalise
from switchrr.core.numerics.elimination import FEWEST_LEVELS
from switchrr.core.numerics.split_design import Indicators, SplitDesign
from switchrr.core.numerics.tolerances import NEGLIGIBLE
from switchrr.data.formulas.design import Design, Factors
from switchrr.data.formulas.formula import Variable
from switchrr.errors import DataWarning, SwitchWarning, listing


class Basis(NamedTuple):
    """Columns in rows, which of the user's they span, and the way back to those.

    That is a square matrix, which a trial never needs, so it is made only when `to_user` is called.
    """

    columns: Any
    rank: Rank
    to_user: Callable[[], Array]

    @classmethod
    def of_matrix(cls, matrix: Array) -> Basis:
        """The matrix is overwritten."""
        upper = cholesky_factor(matrix)
        rank = Rank.of(upper)
        columns, to_user = orthonormalise(matrix, upper, rank.kept)
        return cls(columns, rank, lambda: to_user)

    @classmethod
    def of(cls, design: Design, factors: Factors, n_rows: int) -> Basis:
        """Orthonormalise a design's columns in the rows that `factors` describe."""
        variable = _largest_factor(design, factors)
        absorbed = None if variable is None else _absorbing(design, factors, n_rows, variable)
        return absorbed or cls.of_matrix(design.matrix(factors, n_rows))

    def spans(self, marks: Array) -> bool:
        """Whether the columns determine which rows are marked."""
        explained = np.sum((self.columns @ (1.0 * marks)) ** 2) / len(marks)
        return bool(explained > (1 - NEGLIGIBLE) * marks.sum())


def dropped_columns(names: Any, is_dropped: Array, is_empty: Array) -> list[SwitchWarning]:
    """Warnings of a design's columns that add nothing."""
    labels = np.array(names, dtype=object)
    reasons = {
        "empty": is_dropped & is_empty,
        "collinear with earlier ones": is_dropped & ~is_empty,
    }
    return [
        DataWarning(f"Dropped design columns that are {why}: {listing(labels[which])}.")
        for why, which in reasons.items()
        if which.any()
    ]


def _largest_factor(design: Design, factors: Factors) -> Variable | None:
    """The main effect with most levels, if it has many and is set against its first."""
    if design.names[:1] != ["Intercept"]:
        return None
    terms = design.term_of_column
    sizes = {
        variable: len(factor.levels)
        for variable, factor in factors.items()
        if factor.levels is not None
        and factor.contrast is None
        and len(factor.levels) > FEWEST_LEVELS
        and terms.count(variable.name) == len(factor.levels) - 1
        and np.bincount(factor.values, minlength=len(factor.levels)).all()
    }
    return max(sizes, key=sizes.__getitem__, default=None)


def _absorbing(design: Design, factors: Factors, n_rows: int, variable: Variable) -> Basis | None:
    """Each level's indicator, then the other columns as they vary within levels.

    None if one of the factor's own columns is redundant, given those to its left.
    """
    is_level = np.array(design.term_of_column) == variable.name
    is_level[0] = True  # the intercept stands for the first level
    codes = factors[variable].values.astype(np.intp)
    sizes, others = np.bincount(codes), design.matrix(factors, n_rows, without=variable)[:, 1:]
    lengths = np.linalg.norm(others, axis=0)
    means = Indicators(codes, 1 / sizes).sums(others)
    others -= means[codes]
    others[:, np.linalg.norm(others, axis=0) <= NEGLIGIBLE * lengths] = 0
    within = (
        Basis.of_matrix(others)
        if others.size
        else Basis(others.T, Rank.of(np.eye(0)), lambda: np.eye(0))
    )
    own = within.rank.kept
    kept = is_level.copy()
    kept[~is_level] = own
    if not kept[: np.flatnonzero(is_level)[-1]].all():
        return None

    def for_user(by_level: Array, of_others: Array) -> Array:
        """Coefficients, in columns, from the levels' intercepts and the other columns' slopes."""
        coefficients = np.empty((kept.sum(), by_level.shape[1]))
        by_level[1:] -= by_level[0]
        coefficients[is_level[kept]], coefficients[~is_level[kept]] = by_level, of_others
        return coefficients

    scale = np.sqrt(n_rows / sizes)

    def to_user() -> Array:
        return for_user(
            np.hstack([np.diag(scale), -means[:, own] @ within.to_user()]),
            np.hstack([np.zeros((own.sum(), len(scale))), within.to_user()]),
        )

    aliases = for_user(means[:, ~own] - means[:, own] @ within.rank.aliases, within.rank.aliases)
    aliases[np.abs(aliases) < NEGLIGIBLE * np.abs(aliases).max(axis=0, initial=0)] = 0
    empty = np.zeros(len(kept), dtype=bool)
    empty[~is_level] = lengths == 0
    columns = SplitDesign.of(Indicators(codes, scale), within.columns)
    return Basis(columns, Rank(kept, empty, aliases), to_user)
