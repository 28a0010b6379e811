"""The independent units of a sample: what sandwich errors sum over, and a bootstrap draws."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from switchrr.core.numerics.arrays import Array, divide, group_rows


@dataclass(frozen=True)
class Units:
    """People or clusters, and what each adds to the totals that an analysis works from.

    People who add the same are held once, with their `count`. The totals are the events of
    every row of the analysis, followed by the non-events. A patient with a pseudo-value Y adds Y
    to the first and 1 − Y to the second, and then `censored_variances` is set.
    Clusters of weighted patients have `squared_weights`, their sum in each row of the analysis.
    """

    contribution: sparse.csr_matrix
    count: Array
    stratum: Array
    clustered: bool
    censored_variances: Array | None = None
    least_design_effect: float = 0.0
    squared_weights: sparse.csr_matrix | None = None

    @classmethod
    def of(
        cls,
        row: Array,
        n_rows: int,
        events: Array,
        nonevents: Array,
        weights: Array | None = None,
        cluster: Array | None = None,
        stratum: Array | None = None,
        inflation: Array | None = None,
    ) -> Units:
        """Gather records, each of which adds its events and non-events to the row `row`.

        With `inflation`, they hold pseudo-values, which vary that many times as much as outcomes.
        """
        if inflation is not None:
            count, weight = (events + nonevents).round(), 1 if weights is None else weights
            record = np.arange(len(row)) if cluster is None else cluster
            shares = np.array([events, nonevents]) * weight / (count if cluster is None else 1)
            matrix = sparse.csr_matrix(
                (shares.ravel(), (np.tile(record, 2), np.append(row, row + n_rows))),
                (record.max() + 1, 2 * n_rows),
            )
            variances, squared = count * inflation * weight**2, None
            if cluster is not None and weights is not None:
                shape = matrix.shape[0], n_rows
                squared = sparse.csr_matrix((count * weights**2, (cluster, row)), shape)
            count = count if cluster is None else np.ones(matrix.shape[0])
            if stratum is None or cluster is not None:
                stratum = np.zeros(len(count), dtype=int)
            by_row = np.bincount(row, variances, n_rows)
            return cls(matrix, count, stratum, cluster is not None, by_row, squared_weights=squared)
        if weights is None and cluster is None and stratum is None:
            people = np.concatenate(
                [np.bincount(row, each, n_rows) for each in (events, nonevents)]
            )
            total = np.flatnonzero(people > 0)
            matrix = _one_each(np.ones(len(total)), total, n_rows)
            return cls(matrix, people[total], np.zeros(len(total), dtype=int), clustered=False)
        people = np.concatenate([events, nonevents])
        present = np.flatnonzero(people)
        record, people = present % len(row), people[present]
        total = row[record] + n_rows * (present >= len(row))
        weight = np.ones(len(record)) if weights is None else weights[record]
        if cluster is not None:
            unit, members = group_rows([cluster[record]], len(record))
            size = len(members)
            matrix = sparse.csr_matrix((people * weight, (unit, total)), (size, 2 * n_rows))
            squared = None
            if weights is not None:
                entries = people * weight**2, (unit, row[record])
                squared = sparse.csr_matrix(entries, (size, n_rows))
            return cls(
                matrix, np.ones(size), np.zeros(size, dtype=int), True, squared_weights=squared
            )
        within = np.zeros(len(record), dtype=int) if stratum is None else stratum[record]
        keys = [within, total] if weights is None else [within, total, weight]
        unit, members = group_rows(keys, len(record))
        matrix = _one_each(weight[members], total[members], n_rows)
        return cls(matrix, np.bincount(unit, people), within[members], clustered=False)

    def totals(self, power: int = 1) -> Array:
        """The observed totals, or the sums of a power of what the units add to them."""
        return (self.contribution if power == 1 else self.contribution.power(power)).T @ self.count

    @cached_property
    def people(self) -> Array:
        """The weighted patients of each row."""
        return np.add(*np.split(self.totals(), 2))

    @cached_property
    def row(self) -> Array:
        """The row of each unit, if the units are no clusters."""
        first, n_rows = self.contribution.indices[self.contribution.indptr[:-1]], len(self.people)
        return first - n_rows * (first >= n_rows)

    @cached_property
    def are_plain(self) -> bool:
        """Whether they are independent and unweighted patients."""
        return not self.clustered and bool(np.all(self.contribution.data == 1))

    def variance_weights(self) -> Array:
        """What multiplies the binomial variance in each row, if patients are independent."""
        if self.censored_variances is not None:
            return self.censored_variances
        if self.squared_weights is not None:
            return np.ravel(self.squared_weights.sum(axis=0))
        return (
            self.people
            if self.clustered or self.are_plain
            else np.add(*np.split(self.totals(2), 2))
        )

    def covariance(self, influence: Array) -> Array:
        """The plain sandwich covariance of statistics, from their slopes in each total."""
        by_unit = self.contribution @ influence
        return (by_unit.T * self.count) @ by_unit

    def over_patients(self, influence: Array) -> Array:
        """A matrix whose cross-product is the covariance that there would be without clusters."""
        totals = np.maximum(self.totals(), 0)
        if self.squared_weights is not None:
            totals *= np.tile(divide(np.ravel(self.squared_weights.sum(axis=0)), self.people), 2)
        return influence * np.sqrt(totals)[:, None]

    def moment(self, influence: Any, power: int) -> Array:
        """Sum a power of the units' influence on each statistic. `influence` is sparse."""
        return (self.contribution @ influence).power(power).T @ self.count

    def acceleration(self, influence: Any) -> Array:
        """The skewness term of a BCa interval, from the infinitesimal jackknife."""
        return divide(self.moment(influence, 3), 6 * self.moment(influence, 2) ** 1.5)

    @cached_property
    def _strata_by_size(self) -> list[Array]:
        """The units of each stratum as a row, strata with equally many in one matrix."""
        order = np.argsort(self.stratum, kind="stable")
        size = np.bincount(self.stratum)[self.stratum[order]]
        return [order[size == each].reshape(-1, each) for each in np.unique(size)]

    def resample(self, rng: np.random.Generator, n_resamples: int) -> Array:
        """The totals of resamples, one a row. Counts are drawn, not people, within each stratum."""
        drawn = np.empty((n_resamples, len(self.count)))
        for members in self._strata_by_size:
            count = self.count[members]
            people = count.sum(axis=1)
            drawn[:, members] = rng.multinomial(
                people.astype(np.int64), count / people[:, None], size=(n_resamples, len(members))
            )
        return np.ascontiguousarray((self.contribution.T @ drawn.T).T)


def _one_each(amounts: Array, totals: Array, n_rows: int) -> sparse.csr_matrix:
    """Contributions of units that each add to one total."""
    kind = np.int32 if max(len(totals), 2 * n_rows) < 2**31 - 1 else np.int64
    entries = amounts, totals.astype(kind), np.arange(len(totals) + 1, dtype=kind)
    return sparse.csr_matrix(entries, (len(totals), 2 * n_rows))
