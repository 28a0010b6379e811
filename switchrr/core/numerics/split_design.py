"""Designs whose columns lie in rows, and of which a factor with many levels is kept as its codes.

A `SplitDesign` multiplies as the array would. The functions here take either.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from switchrr.core.numerics.arrays import Array, blocks

# Up to this many levels, products with whole columns are faster than sums by code.
_MOST_DENSE_LEVELS = 8


@dataclass(frozen=True)
class Indicators:
    """A column for each level, which holds its `scale` in that level's rows. Code −1 is in none."""

    codes: Array
    scale: Array

    def __len__(self) -> int:
        return len(self.scale)

    @cached_property
    def _bins(self) -> Array:
        return self.codes + 1

    def sums(self, values: Array) -> Array:
        """The product with a vector, or a matrix, that has a row for each row of the data."""
        if values.ndim == 1:
            return np.bincount(self._bins, values, len(self) + 1)[1:] * self.scale
        return self._matrix @ values

    @cached_property
    def _matrix(self) -> sparse.csr_array:
        rows = np.flatnonzero(self._bins)
        entries = self.scale[self.codes[rows]], (self.codes[rows], rows)
        return sparse.csr_array(entries, (len(self), len(self.codes)))

    def combined(self, coefficients: Array) -> Array:
        """The product of a vector, or of each row of a matrix, with these columns."""
        none = np.zeros((*coefficients.shape[:-1], 1))
        return np.append(none, coefficients * self.scale, axis=-1).take(self._bins, axis=-1)


Part = Array | Indicators


@dataclass(frozen=True)
class SplitDesign:
    """Parts, one under another."""

    parts: tuple[Part, ...]
    __array_ufunc__ = None  # so that array @ design comes here

    @classmethod
    def of(cls, *designs: Any) -> SplitDesign:
        """Stack arrays, indicators and other split designs, without copying them."""
        return cls(tuple(part for each in designs for _, part in _parts(each) if len(part)))

    @cached_property
    def has_indicators(self) -> bool:
        return any(isinstance(part, Indicators) for part in self.parts)

    def __len__(self) -> int:
        return sum(map(len, self.parts))

    @property
    def shape(self) -> tuple[int, int]:
        first = self.parts[0]
        return len(self), len(first.codes) if isinstance(first, Indicators) else first.shape[1]

    @property
    def T(self) -> _Transposed:
        return _Transposed(self)

    def __getitem__(self, key: tuple[slice, Any]) -> Any:
        """Some rows of the data, as ``design[:, rows]``: an array, if there are no indicators."""
        rows = key[1]
        if not self.has_indicators:
            return np.concatenate(
                [part[:, rows] for part in self.parts if isinstance(part, np.ndarray)]
            )
        if isinstance(rows, slice) and rows == slice(None):
            return self
        return SplitDesign(
            tuple(
                Indicators(part.codes[rows], part.scale)
                if isinstance(part, Indicators)
                else part[:, rows]
                for part in self.parts
            )
        )

    def __matmul__(self, values: Array) -> Array:
        return np.concatenate(
            [
                part.sums(values) if isinstance(part, Indicators) else part @ values
                for part in self.parts
            ]
        )

    def __rmatmul__(self, coefficients: Array) -> Array:
        total, *others = (
            part.combined(coefficients[..., span])
            if isinstance(part, Indicators)
            else _combined(coefficients[..., span], part)
            for span, part in _parts(self)
        )
        for each in others:
            total += each
        return total

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.concatenate(
            [
                part._matrix.toarray() if isinstance(part, Indicators) else part
                for part in self.parts
            ]
        )


def _combined(coefficients: Array, part: Array) -> Array:
    # matmul is slow where the sum has one term.
    return coefficients * part[0] if len(part) == 1 else coefficients @ part


@dataclass(frozen=True)
class _Transposed:
    design: SplitDesign
    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.design.shape[::-1]

    def __matmul__(self, coefficients: Array) -> Array:
        return (coefficients.T @ self.design).T

    def __rmatmul__(self, values: Array) -> Array:
        return (self.design @ values.T).T

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self.design).T


def _parts(design: Any) -> Iterator[tuple[slice, Part]]:
    parts = design.parts if isinstance(design, SplitDesign) else (design,)
    ends = [0, *itertools.accumulate(map(len, parts))]
    return zip(itertools.starmap(slice, itertools.pairwise(ends)), parts, strict=True)


def indicators(codes: Array, n_levels: int) -> Any:
    """A design with a column of 0 and 1 for each level, kept as codes if there are many."""
    if n_levels > _MOST_DENSE_LEVELS:
        return SplitDesign.of(Indicators(codes, np.ones(n_levels)))
    return (codes == np.arange(n_levels)[:, None]).astype(float)


def has_indicators(design: Any) -> bool:
    """Whether any of a design is kept as codes."""
    return isinstance(design, SplitDesign) and design.has_indicators


def without_leading_factor(design: Any) -> tuple[Indicators | None, Any]:
    """A design's first part, if that is kept as codes, and the others."""
    first, *others = (part for _, part in _parts(design))
    return (first, SplitDesign(tuple(others))) if isinstance(first, Indicators) else (None, design)


def as_sparse(design: Any) -> sparse.csr_array:
    """A design with a row for each row of the data, and none of its zeros."""
    parts = (part for _, part in _parts(design))
    matrices = [x._matrix if isinstance(x, Indicators) else sparse.csr_array(x) for x in parts]
    return sparse.csr_array(sparse.vstack(matrices).T)


def row_blocks(design: Any) -> Iterator[slice]:
    """Blocks that fit the cache; or all rows at once, where each block would cost every level."""
    return iter([slice(None)]) if has_indicators(design) else blocks(design.shape[1])


def add_products(total: Array, left: Any, weights: Array, right: Any) -> None:
    """Add ``(left * weights) @ right.T`` to `total`, touching only what can differ from zero."""
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        total += (
            (left * weights) @ right.T if len(left) <= len(right) else left @ (right * weights).T
        )
        return
    for (rows, one), (columns, other) in itertools.product(_parts(left), _parts(right)):
        target = total[rows, columns]
        if not isinstance(one, Indicators):
            one, other, target = other, one, target.T
        if not isinstance(one, Indicators):
            add_products(target, one, weights, other)
        elif one is other:
            target[np.diag_indices(len(one))] += one.sums(weights) * one.scale
        elif isinstance(other, Indicators):
            pairs = (len(one) + 1, len(other) + 1)
            sums = np.bincount(one._bins * pairs[1] + other._bins, weights, pairs[0] * pairs[1])
            target += sums.reshape(pairs)[1:, 1:] * np.outer(one.scale, other.scale)
        else:
            for column, values in zip(target.T, other, strict=True):
                column += one.sums(values * weights)


def gram(design: Any, weights: Array) -> Array:
    """``(design * weights) @ design.T``."""
    total = np.zeros((len(design), len(design)))
    for rows in row_blocks(design):
        block = design[:, rows]
        add_products(total, block, weights[rows], block)
    return total


def squared_lengths(design: Any, transform: Array, n_diagonal: int = 0) -> Array:
    """The squared length of each row of ``design.T @ transform``.

    The first `n_diagonal` columns of `transform` are diagonal.
    """
    lengths = np.zeros(design.shape[1])
    for rows in blocks(len(lengths)):
        moved = transform[:, n_diagonal:].T @ design[:, rows]
        lengths[rows] = np.einsum("ij,ij->j", moved, moved)
    if n_diagonal:
        squares = (
            Indicators(part.codes, part.scale**2) if isinstance(part, Indicators) else part**2
            for _, part in _parts(design)
        )
        diagonal = np.zeros(len(design))
        diagonal[:n_diagonal] = np.diagonal(transform)[:n_diagonal]
        lengths += diagonal**2 @ SplitDesign.of(*squares)
    return lengths


def largest_entries(design: Any) -> Array:
    """The greatest absolute value in each column."""
    return np.concatenate(
        [
            part.scale
            if isinstance(part, Indicators)
            else np.maximum(part.max(axis=1), -part.min(axis=1))
            for _, part in _parts(design)
        ]
    )


def by_row(design: Any, coefficients: Array, which: Array) -> Array:
    """Each row of the data, times the row of `coefficients` that `which` gives it."""
    total = np.zeros(len(which))
    for span, part in _parts(design):
        own = coefficients[:, span]
        if isinstance(part, Indicators):
            total += (own * part.scale)[which, part.codes] * (part.codes >= 0)
        else:
            for column, values in zip(part, own.T, strict=True):
                total += column * values[which]
    return total
