"""The independent units of a sample: what sandwich errors sum over, and a bootstrap draws."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from switchrr.core.arrays import Array, group_rows


@dataclass(frozen=True)
class Units:
    """People or clusters, and what each adds to the totals that an analysis works from.

    People who add the same are held once, with their `count`. The totals are the events of
    every row of the analysis, followed by the non-events.
    """

    contribution: sparse.csr_matrix
    count: Array
    stratum: Array
    clustered: bool

    @classmethod
    def of(
        cls,
        row: Array,
        events: Array,
        nonevents: Array,
        weights: Array | None = None,
        cluster: Array | None = None,
        stratum: Array | None = None,
    ) -> Units:
        """Gather records, each of which adds its events and non-events to the row `row`."""
        n_rows = int(row.max()) + 1
        people = np.concatenate([events, nonevents])
        present = np.flatnonzero(people)
        record, people = present % len(row), people[present]
        total = row[record] + n_rows * (present >= len(row))
        weight = np.ones(len(record)) if weights is None else weights[record]
        if cluster is not None:
            unit, members = group_rows([cluster[record]], len(record))
            size = len(members)
            matrix = sparse.csr_matrix((people * weight, (unit, total)), (size, 2 * n_rows))
            return cls(matrix, np.ones(size), np.zeros(size, dtype=int), clustered=True)
        within = np.zeros(len(record), dtype=int) if stratum is None else stratum[record]
        keys = [within, total] if weights is None else [within, total, weight]
        unit, members = group_rows(keys, len(record))
        size = len(members)
        matrix = sparse.csr_matrix(
            (weight[members], total[members], np.arange(size + 1)), (size, 2 * n_rows)
        )
        return cls(matrix, np.bincount(unit, people), within[members], clustered=False)

    @property
    def df(self) -> float:
        """Degrees of freedom for a variance estimated from these units."""
        return len(self.count) - 1 if self.clustered else np.inf

    @property
    def small_sample_factor(self) -> float:
        """The usual G / (G − 1) for G clusters."""
        return 1 + 1 / self.df

    def totals(self) -> Array:
        """The observed totals."""
        return self.contribution.T @ self.count

    def covariance(self, influence: Array) -> Array:
        """The sandwich covariance of statistics, from their slopes in each total (in rows)."""
        by_unit = self.contribution @ influence
        return self.small_sample_factor * (by_unit.T * self.count) @ by_unit
