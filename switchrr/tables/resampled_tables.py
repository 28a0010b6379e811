"""Comparisons of two risks that are ratios of a sample's totals, and their intervals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import sparse

from switchrr.core.bootstrap import Resampling, bootstrap_estimate
from switchrr.core.counts import Counts, Pairs
from switchrr.core.delta import ThetaEstimate
from switchrr.core.delta_limits import table_delta
from switchrr.core.numerics.arrays import Array, divide
from switchrr.core.small_samples import check_bootstrap, warn_of_zero_cell
from switchrr.core.theta import theta_of
from switchrr.core.units import Units
from switchrr.errors import check_alpha, in_any_case

TableInterval = Literal["score", "delta", "bootstrap", "bca"]
BOOTSTRAPS = ("bootstrap", "bca")
# Totals that one batch of resamples holds.
BATCH_ENTRIES = 1_000_000


def check_options(ci: TableInterval, alpha: float) -> TableInterval:
    """Check the interval that a table analysis is asked for, and return its name."""
    check_alpha(alpha)
    return in_any_case("ci", ci, ["score", "delta", *BOOTSTRAPS])


def selector(n_totals: int, *positions: Array) -> sparse.csr_matrix:
    """A matrix whose column j adds up the totals at the j-th of each of `positions`."""
    n = len(positions[0])
    entries = np.concatenate(positions), np.tile(np.arange(n), len(positions))
    return sparse.csr_matrix((np.ones(n * len(positions)), entries), (n_totals, n))


@dataclass(frozen=True)
class ResampledTables:
    """Which totals make up each table. `parts` holds a `selector` for each of the four counts."""

    units: Units
    parts: Counts

    @classmethod
    def between(cls, units: Units, treated: Array, control: Array) -> ResampledTables:
        """Compare the rows `treated` of an analysis with the rows `control`."""
        n_totals = units.contribution.shape[1]
        parts = [
            selector(n_totals, *positions)
            for row in (treated, control)
            for positions in ([row], [row, row + n_totals // 2])
        ]
        return cls(units, Counts(*parts))

    def counts(self, totals: Array) -> Counts:
        """The tables, from the observed totals or from resamples in rows."""
        return Counts(*((part.T @ totals.T).T for part in self.parts))

    def influence(self, ratio: Any = None) -> sparse.csr_matrix:
        """How risk1 − ratio · risk0 moves with each total. By default, that is how θ moves."""
        tables = self.counts(self.units.totals())
        ratio = 1 - np.abs(tables.theta()) if ratio is None else ratio
        risks = tables.risks()
        slope1, slope0 = 1 / tables.n1, -ratio / tables.n0
        slopes = [slope1, -risks.risk1 * slope1, slope0, -risks.risk0 * slope0]
        return sum(
            part @ sparse.diags(slope) for part, slope in zip(self.parts, slopes, strict=True)
        )

    def replicate(self, rng: np.random.Generator, n_resamples: int) -> Array:
        """θ in resamples; NaN where an arm came out empty."""
        tables = self.counts(self.units.resample(rng, n_resamples))
        return theta_of(
            divide(tables.events1, tables.n1, np.nan), divide(tables.events0, tables.n0, np.nan)
        )


def table_estimates(
    tables: Counts | Pairs,
    by_score: Callable[[float], ThetaEstimate],
    comparisons: Callable[[], ResampledTables],
    ci: str,
    alpha: float,
    resampling: Resampling,
    warned: list[str],
    df: Any = np.inf,
) -> tuple[ThetaEstimate, Any]:
    """θ for each table, and each interval's method. `comparisons` makes them, for a bootstrap."""
    if ci not in BOOTSTRAPS:
        return by_score(alpha) if ci == "score" else table_delta(tables, alpha, df), ci
    compared = comparisons()
    theta, units = tables.theta(), compared.units
    batch = BATCH_ENTRIES // sum(units.contribution.shape)
    replicates = resampling.run(compared.replicate, len(theta), batch, warned)
    acceleration = units.acceleration(compared.influence()) if ci == "bca" else None
    estimate = bootstrap_estimate(theta, replicates, alpha, acceleration)
    degenerate = tables.has_zero_cell()
    varying = tables.cells()[1:3] if isinstance(tables, Pairs) else tables.cells()
    check_bootstrap(varying.min(axis=0)[~degenerate], df, warned, "score")
    if degenerate.any():
        warn_of_zero_cell(warned)
        estimate = estimate.replaced(degenerate, by_score(alpha))
    return estimate, np.where(degenerate, "score", ci)
