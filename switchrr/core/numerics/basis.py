"""Orthonormal design columns, so that no covariate's scale or origin matters to a fit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from switchrr.core.numerics.arrays import Array, blocks
from switchrr.core.numerics.elimination import root_by_blocks
from switchrr.core.numerics.tolerances import HALF_THE_DIGITS, SINGULAR, TINY

# A column is redundant when the earlier ones leave less than this share of its length.
_REDUNDANT = 1e-9
_FAR_FROM_COLLINEAR = 1e-3
_ALL_OF_A_CONSTANT = 1e-8


def upper_factor(matrix: Array) -> Array:
    """The R of a QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def cholesky_factor(matrix: Array) -> Array:
    """The upper triangular R for which RᵀR = XᵀX, for a tall matrix X of any rank."""
    gram = matrix.T @ matrix
    length = np.sqrt(np.diag(gram))
    if length.all():
        try:
            upper = np.linalg.cholesky(gram / np.outer(length, length)).T
            # Squaring loses half the digits, so trust it only far from collinearity.
            if np.diag(upper).min(initial=1) > _FAR_FROM_COLLINEAR:
                return upper * length
        except np.linalg.LinAlgError:
            pass
    upper = matrix[:0]
    for rows in blocks(len(matrix)):
        upper = upper_factor(np.vstack([upper, matrix[rows]]))
    return upper


def whitening(gram: Array) -> Array:
    """Combinations of columns that are orthonormal, given their inner products, of any rank."""
    return root_by_blocks(gram, TINY, _whitening)


def _whitening(gram: Array) -> Array:
    scale = 1 / np.sqrt(np.maximum(np.diag(gram), TINY))
    size, axes = np.linalg.eigh(gram * np.outer(scale, scale))
    kept = size > SINGULAR * size.max(initial=0)
    return scale[:, None] * axes[:, kept] / np.sqrt(size[kept])


def informative(covariance: Array, least: float) -> Array:
    """Combinations with variance 1, leaving out the directions whose variance is below `least`."""
    size, axes = np.linalg.eigh(covariance)
    return axes[:, size > least] / np.sqrt(size[size > least])


@dataclass(frozen=True)
class Rank:
    """Which columns of a design are kept, and how the dropped ones follow from them."""

    kept: Array
    empty: Array
    aliases: Array

    @classmethod
    def of(cls, upper: Array) -> Rank:
        """Keep, from the left, each column that adds something, given the `cholesky_factor`."""
        length = np.linalg.norm(upper, axis=0)
        n_columns = upper.shape[1]
        if len(upper) == n_columns and np.all(np.abs(np.diag(upper)) > _REDUNDANT * length):
            return cls(np.ones(n_columns, dtype=bool), length == 0, np.empty((n_columns, 0)))
        kept, rest = np.zeros(n_columns, dtype=bool), upper.copy()
        for i in range(n_columns):
            remainder = np.linalg.norm(rest[:, i])
            if remainder > _REDUNDANT * length[i]:
                kept[i], direction = True, rest[:, i] / remainder
                rest -= np.outer(direction, direction @ rest)
        scaled = np.linalg.lstsq(upper[:, kept] / length[kept], upper[:, ~kept], rcond=None)[0]
        scaled[np.abs(scaled) < _REDUNDANT * length[~kept]] = 0
        return cls(kept, length == 0, scaled / length[kept, None])

    def estimable(self, rows: Array) -> Array:
        """Which design rows have a prediction that does not hang on a dropped column."""
        gap = np.abs(rows[:, self.kept] @ self.aliases - rows[:, ~self.kept])
        size = np.abs(rows[:, self.kept]) @ np.abs(self.aliases) + np.abs(rows[:, ~self.kept])
        return ~np.any(gap > HALF_THE_DIGITS * size, axis=1)

    def reduced(self, rows: Array) -> Array:
        """Design rows in the kept columns; NaN where they are not estimable."""
        if self.kept.all():
            return rows
        return np.where(self.estimable(rows)[:, None], rows[:, self.kept], np.nan)


def orthonormalise(matrix: Array, upper: Array, kept: Array) -> tuple[Array, Array]:
    """Overwrite a design with orthogonal columns of mean square 1.

    Returns those columns as rows, and the matrix that turns their coefficients into those of
    the kept columns.
    """
    n_rows, n_kept = len(matrix), int(kept.sum())
    if n_kept == 0:
        return matrix.T[:0], np.empty((0, 0))
    if not kept.all():
        upper = upper_factor(upper[:, kept])
    upper = upper * np.sign(np.diag(upper))[:, None]
    to_user = np.linalg.inv(upper) * np.sqrt(n_rows)
    from_all = np.zeros((n_kept, len(kept)))
    from_all[:, kept] = to_user.T
    columns = matrix.T
    for rows in blocks(n_rows):
        columns[:n_kept, rows] = from_all @ columns[:, rows]
    return columns[:n_kept], to_user


def spans_a_constant(means: Array) -> bool:
    """Whether orthonormal columns do, given the coordinates of a unit constant's projection."""
    return bool(abs(means @ means - 1) <= _ALL_OF_A_CONSTANT)
