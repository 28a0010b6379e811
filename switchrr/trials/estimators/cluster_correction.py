"""The small-sample correction (CR2) of a standardised comparison, for many levels at once.

A patient moves the comparison of another level only by way of the covariates. So one pass gives
sums for each cluster from which every level's correction follows, without a pass of its own.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from switchrr.core.numerics.arrays import Array, group_rows
from switchrr.core.sandwich import BiasReduced, bell_mccaffrey
from switchrr.core.units import Units
from switchrr.tables.patient_arrays import PatientArrays
from switchrr.trials.estimators.working_models import Logistic

# The sums serve for a comparison if they are sure to give 1 / df to within this.
_MOST_ERROR = 1e-7


class Slope(NamedTuple):
    """How an event moves a comparison: along the `shared` axes, and by `own` in its two `cells`."""

    shared: Array
    cells: Array
    own: Array


class ClusterSums:
    """Sums of the records' values within clusters."""

    def __init__(self, arrays: PatientArrays) -> None:
        assert arrays.cluster is not None
        self.arrays, self.n_clusters = arrays, int(arrays.cluster.max()) + 1

    def by_cluster(self, columns: Array) -> Array:
        """A row for each cluster, from columns that lie in rows."""
        assert self.arrays.cluster is not None
        return np.transpose([np.bincount(self.arrays.cluster, each) for each in columns])

    def by_cell(self, values: Array, cell: Array | None = None) -> sparse.csc_array:
        """A row for each cluster and a column for each cell: the records' own, or `cell`."""
        places = self.arrays.cluster, self.arrays.cell if cell is None else cell
        return sparse.csc_array((values, places), (self.n_clusters, len(self.arrays.mass)))


def columns_of(matrix: sparse.csc_array, columns: Array) -> Array:
    """A few columns of a sparse matrix, as dense rows. Indexing it takes far longer."""
    rows = np.zeros((len(columns), matrix.shape[0]))
    for row, column in zip(rows, columns, strict=True):
        entries = slice(matrix.indptr[column], matrix.indptr[column + 1])
        row[matrix.indices[entries]] = matrix.data[entries]
    return rows


class ClusterCorrection:
    """The factor for each cluster's term in a comparison, and that comparison's df.

    `weight` and `variance` are those of each record's patients in the logistic `fit`.
    """

    def __init__(
        self, sums: ClusterSums, fit: Logistic, weight: Array, variance: Array, along_axes: Array
    ) -> None:
        self._sums, self._fit, self._along_axes = sums, fit, along_axes
        self._weight, self._variance, arrays = weight, variance, sums.arrays
        are_cells_eliminated = not fit.inverse.own[: len(fit.slopes)].any()
        # Each cluster gets a few squares of the axes, which must not outgrow the design.
        is_small = len(along_axes) * sums.n_clusters <= 4 * len(weight)
        self._moments = None
        if arrays.n_levels > 2 and are_cells_eliminated and is_small:
            self._moments = _Moments(sums, fit, weight, variance, along_axes)

    def of(self, slope: Slope) -> tuple[Array, float]:
        """From the clusters' sums where those are enough, and else by a pass over the records."""
        if self._moments is not None and (found := self._moments.correction(slope)) is not None:
            return found
        own = slope.own @ (self._sums.arrays.cell == slope.cells[:, None])
        factors, df = self._sandwich.adjustment((slope.shared @ self._along_axes + own)[:, None])
        return factors[:, 0], df[0]

    @cached_property
    def _sandwich(self) -> BiasReduced:
        arrays, n_rows = self._sums.arrays, len(self._weight)
        units = Units.of(
            np.arange(n_rows), n_rows, arrays.count, 0 * arrays.count, self._weight, arrays.cluster
        )
        return BiasReduced(units, self._fit.design, self._variance, self._fit.inverse.whole_root())


class _Moments:
    """The sums that `BiasReduced.adjustment` takes, for each axis, by cluster and by piece.

    A *piece* is the records that a cluster has in one cell.
    """

    def __init__(
        self, sums: ClusterSums, fit: Logistic, weight: Array, variance: Array, axes: Array
    ) -> None:
        arrays, whitened = sums.arrays, fit.inverse.root.T @ fit.design
        # As there, a cluster's total has the working variance Σw², and not Σw.
        squared, in_between = (arrays.count * variance * weight**power for power in (2, 1.5))
        assert arrays.cluster is not None
        piece, member = group_rows([arrays.cell, arrays.cluster], len(weight))
        self._cluster, cell = arrays.cluster[member], arrays.cell[member]
        self._starts = np.searchsorted(cell, np.arange(len(arrays.mass) + 1))

        def by_piece(columns: Array, weights: Array) -> Array:
            return np.transpose([np.bincount(piece, each * weights) for each in columns])

        with_one = np.vstack([axes, np.ones(len(weight))])
        self._variance = np.stack([sums.by_cluster(axes * (x * squared)) for x in axes], axis=1)
        self._own_variance = by_piece(with_one, squared)
        self._in_covariates = np.stack(
            [sums.by_cluster(axes * (x * in_between)) for x in whitened], axis=1
        )
        self._own_in_covariates = by_piece(whitened, in_between)
        scale = np.sqrt(fit.inverse.own[len(fit.slopes) + cell])
        self._in_cell = by_piece(with_one, in_between) * scale[:, None]
        shared = self._in_cell[:, :-1].T
        self._in_all_cells = np.transpose(
            [[np.bincount(self._cluster, one * other) for one in shared] for other in shared]
        )

    def correction(self, slope: Slope) -> tuple[Array, float] | None:
        """None if the other levels' intercepts link the clusters enough to matter."""
        shared, products = slope.shared, np.outer(slope.shared, slope.shared).ravel()
        variance, elsewhere = (
            each.reshape(len(each), -1) @ products for each in (self._variance, self._in_all_cells)
        )
        in_covariates = (self._in_covariates.reshape(-1, len(shared)) @ shared).reshape(
            len(variance), -1
        )
        in_own_cells = np.zeros((len(variance), 2))
        for cell, own, in_cell in zip(slope.cells, slope.own, in_own_cells.T, strict=True):
            pieces = slice(self._starts[cell], self._starts[cell + 1])
            clusters = self._cluster[pieces]
            variance[clusters] += self._own_variance[pieces] @ np.append(2 * shared, own) * own
            in_covariates[clusters] += own * self._own_in_covariates[pieces]
            in_cell[clusters] = self._in_cell[pieces] @ np.append(shared, own)
            elsewhere[clusters] -= (self._in_cell[pieces, :-1] @ shared) ** 2
        if variance.sum() <= 0:
            return None
        absorbed, one = np.hstack([in_covariates, in_own_cells]), np.zeros(len(variance), dtype=int)
        factors, (df,) = bell_mccaffrey(variance, absorbed, one, 1, elsewhere)
        # By Cauchy and Schwarz, the products that were left out add no more than this to 1 / df.
        left_out, is_own = factors * np.abs(elsewhere), in_own_cells.any(axis=1)
        bound = left_out.sum() * (left_out.sum() + 2 * np.sum(factors @ in_covariates**2))
        bound += 2 * left_out[is_own].sum() * np.sum(factors @ in_own_cells**2)
        return (factors, df) if bound <= _MOST_ERROR * variance.sum() ** 2 else None
