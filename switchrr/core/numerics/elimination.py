"""Linear algebra that first eliminates a leading diagonal block, as a factor's levels make.

The cost then grows with the number of levels, and not with its cube.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from switchrr.core.numerics.arrays import Array
from switchrr.core.numerics.tolerances import SINGULAR, TINY

# A smaller diagonal block is not worth setting apart.
FEWEST_LEVELS = 30


def diagonal_size(matrix: Array) -> int:
    """The size of a square matrix's leading diagonal block, less 1 if that is all; or else 0."""
    if len(matrix) <= FEWEST_LEVELS or matrix[0, 1] or matrix[1, 0]:
        return 0
    marks = matrix != 0
    np.fill_diagonal(marks, False)
    rows = np.flatnonzero(marks.any(axis=1))
    # A mark lies inside every leading block that is larger than both its row and its column.
    size = int(np.maximum(rows, marks.argmax(axis=1)[rows]).min(initial=len(matrix) - 1))
    return size if size >= FEWEST_LEVELS else 0


def solve_linear(matrix: Array, right: Array, size: int | None = None) -> Array:
    """Solve a linear system, by least squares if a row without patients makes it singular.

    Here and below, `size` is that of the diagonal block, where it is known.
    """
    if size := diagonal_size(matrix) if size is None else size:
        columns, diagonal = right.reshape(len(right), -1), np.diagonal(matrix)[:size, None]
        inverse = np.divide(1, diagonal, out=np.zeros((size, 1)), where=diagonal != 0)
        response, alone = inverse * matrix[:size, size:], inverse * columns[:size]
        rest = solve_linear(
            matrix[size:, size:] - matrix[size:, :size] @ response,
            columns[size:] - matrix[size:, :size] @ alone,
        )
        alone -= response @ rest
        return np.concatenate([alone, rest]).reshape(right.shape)
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        return np.linalg.lstsq(matrix, right, rcond=None)[0]


def eliminated(matrix: Array, diagonal: Array) -> tuple[Array, Array]:
    """How the block of a symmetric matrix responds to the rest, and the rest's Schur complement."""
    size = len(diagonal)
    response = matrix[:size, size:] / diagonal[:, None]
    return response, matrix[size:, size:] - matrix[size:, :size] @ response


def root_by_blocks(matrix: Array, least: float, root_of: Callable[[Array], Array]) -> Array:
    """R such that R Rᵀ inverts a symmetric matrix, given the same for one with no such block."""
    if not (size := diagonal_size(matrix)):
        return root_of(matrix)
    diagonal = np.maximum(np.abs(np.diagonal(matrix)[:size]), least)
    response, rest = eliminated(matrix, diagonal)
    # What is left of a column that the block spans is rounding.
    spanned = np.abs(np.diagonal(rest)) < SINGULAR * np.abs(np.diagonal(matrix)[size:])
    small = root_of(rest * np.outer(~spanned, ~spanned))
    root = np.zeros((len(matrix), size + small.shape[1]))
    root[np.diag_indices(size)] = diagonal**-0.5
    root[:size, size:], root[size:, size:] = -response @ small, small
    return root


def least_curvature(matrix: Array, size: int) -> float:
    """The smallest absolute eigenvalue of a symmetric matrix; with such a block, about that."""
    diagonal = np.abs(np.diagonal(matrix)[:size])
    rest = eliminated(matrix, np.maximum(diagonal, TINY))[1] if size else matrix
    return float(np.abs(np.linalg.eigvalsh(rest)).min(initial=diagonal.min(initial=np.inf)))


def square_root(matrix: Array) -> Array:
    """R such that R Rᵀ is a symmetric matrix with no negative eigenvalue."""
    size = diagonal_size(matrix)
    diagonal, root = np.maximum(np.diagonal(matrix)[:size], TINY), np.zeros(matrix.shape)
    response, rest = eliminated(matrix, diagonal)
    variances, axes = np.linalg.eigh(rest)
    root[np.diag_indices(size)] = np.sqrt(diagonal)
    root[size:, :size] = response.T * np.sqrt(diagonal)
    root[size:, size:] = axes * np.sqrt(np.maximum(variances, 0))
    return root
