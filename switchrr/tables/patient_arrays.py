"""A trial's patients as arrays, and what is estimated from them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from switchrr.core.comparison import RiskComparison
from switchrr.core.numerics.arrays import Array, divide
from switchrr.core.numerics.split_design import indicators
from switchrr.core.numerics.tolerances import ROUNDING
from switchrr.data.sample import Sample

# Between these values of z, it goes from doubtful to plain that weights follow the outcome.
_BY_CHANCE, _BY_DESIGN = 3, 5


@dataclass(frozen=True)
class PatientArrays:
    """Each record stands for `count` patients, who are alike but for their outcomes.

    The arms are compared within each `level`. A *cell* is one arm in one level, and the comparisons
    run through the levels for each active arm.

    Attributes
    ----------
    events, squares : array
        The sums of the outcomes and of their squares, which differ for pseudo-values.
    weight : array
        What one patient's outcome weighs; 0 if it is not known.
    presence : array
        What one patient weighs in the population that the risks are about.
    inflation : array
        How many times censoring multiplies the binomial variance.
    weight_before_censoring : array or None
        The weight without its part that makes up for censoring, if it has such a part.
    """

    arm: Array
    level: Array
    n_arms: int
    n_levels: int
    count: Array
    events: Array
    squares: Array
    weight: Array
    presence: Array
    inflation: Array
    cluster: Array | None
    weight_before_censoring: Array | None = None

    @classmethod
    def of(cls, sample: Sample, level: Array, n_levels: int) -> PatientArrays:
        """A record for each row of a sample."""
        ones, timed = np.ones(sample.n_rows), sample.at_horizon
        weight = sample.weighted(ones)
        return cls(
            sample.arm,
            level,
            len(sample.arms.levels),
            n_levels,
            count=(sample.events + sample.nonevents).round(),
            events=sample.events,
            squares=sample.events if timed is None else sample.events * timed.outcome,
            weight=weight,
            presence=weight,
            inflation=ones if sample.inflation is None else sample.inflation,
            cluster=sample.cluster,
        )

    @cached_property
    def cell(self) -> Array:
        return self.level * self.n_arms + self.arm

    @cached_property
    def cells(self) -> Any:
        """A design with a column for each cell."""
        return indicators(self.cell, self.n_levels * self.n_arms)

    @cached_property
    def compared_cells(self) -> tuple[Array, Array]:
        """The treated cell of each comparison, and its control."""
        arm, level = np.divmod(np.arange((self.n_arms - 1) * self.n_levels), self.n_levels)
        return level * self.n_arms + arm + 1, level * self.n_arms

    def by_cell(self, values: Array) -> Array:
        """Sum the records' values."""
        return self.cells @ values

    @cached_property
    def mass(self) -> Array:
        """The weight of each cell."""
        return self.by_cell(self.weight * self.count)

    @cached_property
    def patients(self) -> Array:
        """How many outcomes count in each cell."""
        return self.by_cell(self.count * (self.weight > 0))

    @cached_property
    def risk(self) -> Array:
        """Each cell's weighted mean outcome; NaN if it is empty."""
        return divide(self.by_cell(self.weight * self.events), self.mass, np.nan).clip(0, 1)

    @cached_property
    def scatter(self) -> Array:
        """The sum of squares of each record's outcomes around their own mean."""
        return np.maximum(self.squares - self.events**2 / self.count, 0)

    @cached_property
    def shortfall(self) -> Array:
        """How many times too small each cell's weighted variance may be; at least 1.

        If the heavily weighted patients happen to have no events, a risk and its variance are both
        too low. So no cell is worth more than Kish's (Σw)²/Σw² patients, which is its worth if
        weights and outcomes are unrelated. That cap is lifted where they are plainly related, as in
        a case-control sample. Weights for censoring always are, and so are left out of it.
        """
        uneven = (
            self.weight if self.weight_before_censoring is None else self.weight_before_censoring
        )
        if not np.ptp(uneven):
            return np.ones(len(self.mass))
        risk = np.nan_to_num(self.risk)[self.cell]
        residuals = self.weight * (self.events - risk * self.count)
        squares = self.weight * (self.squares - 2 * risk * self.events + risk**2 * self.count)
        mean = divide(self.by_cell(self.weight * self.count * uneven), self.mass)
        spread, excess = self.by_cell(squares), uneven - mean[self.cell]
        ratio = divide(mean * spread, self.by_cell(squares * uneven), 1)
        variance = divide(spread, self.mass) * self.by_cell(
            self.count * (self.weight * excess) ** 2
        )
        z = divide(np.abs(self.by_cell(residuals * excess)), np.sqrt(np.maximum(variance, 0)))
        doubt = np.clip((_BY_DESIGN - z) / (_BY_DESIGN - _BY_CHANCE), 0, 1)
        return np.where(ratio > 1 + ROUNDING, ratio, 1) ** doubt

    def capped(self, risks: EstimatedRisks) -> EstimatedRisks:
        """The risks of all cells, with the variances that were measured raised by `shortfall`."""
        if np.all(self.shortfall == 1):
            return risks
        factors = (
            np.where(risks.is_sound, self.shortfall[each], 1) for each in self.compared_cells
        )
        widened, by_cluster = risks.comparison.widened(*factors), risks.by_cluster
        if by_cluster is not None:
            slopes = widened.risks.slopes_of_theta()
            new, old = (each.risks.std_error(*slopes) for each in (widened, risks.comparison))
            by_cluster = by_cluster @ sparse.diags(np.nan_to_num(divide(new, old, 1), nan=1))
        return EstimatedRisks(widened, risks.is_sound, by_cluster)

    def merged(self, group: Array, member: Array) -> PatientArrays:
        """One record for each group of records that are alike, as from `group_rows`."""
        count, events, squares = (
            np.bincount(group, each) for each in (self.count, self.events, self.squares)
        )
        return replace(
            self,
            weight_before_censoring=None,
            arm=self.arm[member],
            level=self.level[member],
            count=count,
            events=events,
            squares=squares,
            weight=self.weight[member],
            presence=self.presence[member],
            inflation=self.inflation[member],
            cluster=None if self.cluster is None else self.cluster[member],
        )


class EstimatedRisks(NamedTuple):
    """The comparisons that some records give.

    Attributes
    ----------
    is_sound : array of bool
        Where the method that was asked for could be used. Each says what stands elsewhere.
    by_cluster : sparse array (clusters, comparisons), or None
        What each cluster adds to the error of each θ, from which their correlation follows.
    """

    comparison: RiskComparison
    is_sound: Array
    by_cluster: Any = None

    def replaced(self, where: Array, other: EstimatedRisks) -> EstimatedRisks:
        """Replace the comparisons where `where` holds by those of `other`."""
        by_cluster = None
        if self.by_cluster is not None:
            kept, taken = sparse.diags(1.0 * ~where), sparse.diags(1.0 * where)
            by_cluster = self.by_cluster @ kept + other.by_cluster @ taken
        is_sound = np.where(where, other.is_sound, self.is_sound)
        return EstimatedRisks(
            self.comparison.replaced(where, other.comparison), is_sound, by_cluster
        )
