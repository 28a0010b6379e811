"""The design effects of tables whose patients come in clusters."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from switchrr.core import common_effect
from switchrr.core.arrays import Array, divide
from switchrr.core.counts import Counts
from switchrr.core.delta import TwoRisks, joint_p
from switchrr.core.sandwich import bell_mccaffrey
from switchrr.tables.comparisons import Comparisons


class _EffectiveTables(Counts):
    """Shrunk tables whose score test takes the design effect at the value that it tests."""

    source: ClusteredTables

    @classmethod
    def of(cls, counts: Array, source: ClusteredTables) -> _EffectiveTables:
        tables = cls(*counts)
        tables.source = source
        return tables

    def score_z(self, theta: Any) -> Array:
        return super().score_z(theta) / np.sqrt(self.source.inflation_at(theta))


class ClusteredTables:
    """Each table's bias-reduced variance (CR2), from the *pieces* that the clusters add to it.

    Attributes
    ----------
    measured : array of bool
        The tables whose clusters show their variance. It takes two clusters in each arm.
    design_effect, df : array
        Only meaningful where `measured`.
    """

    def __init__(self, comparisons: Comparisons) -> None:
        self._comparisons, units = comparisons, comparisons.units
        self.tables = tables = comparisons.counts(units.totals())
        by_cluster = [units.contribution @ part for part in comparisons.parts]
        self._cluster, self._table = (by_cluster[1] + by_cluster[3]).nonzero()
        pieces = Counts(*(np.ravel(each[self._cluster, self._table]) for each in by_cluster))
        # An arm without events shows no variance, so the other arm's design effect stands for both.
        ratio = np.where(tables.has_zero_cell(), 1, 1 - np.abs(tables.theta()))
        risks, which = tables.risks(), self._table
        slopes = np.array([1 / tables.n1, -ratio / tables.n0])[:, which]
        risk, sizes = np.array(risks[:2])[:, which], np.array(pieces[1::2])
        residuals = np.array(pieces[::2]) - sizes * risk
        spread = slopes * np.sqrt(risk * (1 - risk))
        absorbed = spread * sizes / np.sqrt(np.array(tables[1::2])[:, which])
        positions = np.tile(np.arange(len(which)), 2), np.append(2 * which, 2 * which + 1)
        factors, self.df = bell_mccaffrey(
            np.sum(spread**2 * sizes, axis=0),
            sparse.csr_array((absorbed.ravel(), positions)),
            which,
        )
        self._naive = risks.std_error(1, -ratio) ** 2
        self._moves = residuals / np.array(tables[1::2])[:, which] * np.sqrt(factors)
        self._terms = self._moves[0] - ratio[which] * self._moves[1]
        self.design_effect = divide(np.bincount(which, self._terms**2), self._naive)
        # Events that fall evenly by chance must not make clusters look better than individuals,
        # unless some cluster holds both arms.
        self._least = 1.0 * (np.bincount(which, sizes.all(axis=0)) == 0)
        self._applied = np.maximum(self.design_effect, self._least)
        self.measured = (self.df > 0) & (self._naive > 0) & (self._applied > 1e-9)
        # The design effect that there would be if all patients of a cluster had the same outcome.
        alike = np.bincount(which, np.sum((spread * sizes) ** 2, axis=0))
        self._most = divide(alike, self._naive, 1)

    def inflation_at(self, theta: Array) -> Array:
        """The design effect at some values of θ, over that at the estimate.

        Each value weighs the arms differently, and an arm with few events understates it.
        """
        pairs = [(0, 0), (1, 1), (0, 1)]
        sums = (np.bincount(self._table, self._moves[i] * self._moves[j]) for i, j in pairs)
        slopes = 1, np.abs(theta) - 1
        clustered, naive = TwoRisks(0, 0, *sums), self.tables.risks()
        ratio = divide(clustered.std_error(*slopes), naive.std_error(*slopes), 0) ** 2
        ratio = np.where(ratio > 1e-9, np.maximum(ratio, self._least), 0)
        return np.where(self.measured & (ratio > 0), divide(ratio, self._applied), 1)

    def effective(self) -> tuple[Counts, Array]:
        """Independent patients who would be as informative, and each table's degrees of freedom.

        Where the variance is not measured, a whole cluster counts as one patient.
        """
        shrunk = np.array(self.tables) / np.where(self.measured, self._applied, 1)
        worst = np.array(self._comparisons.kish())
        n_clusters = len(self._comparisons.units.count)
        return (
            _EffectiveTables.of(np.where(self.measured, shrunk, worst), self),
            np.where(self.measured, self.df, n_clusters - 1),
        )

    def homogeneity(self) -> common_effect.Homogeneity:
        """Test one θ for all tables, against the variation between clusters within them.

        A single table's design effect is too noisy to divide by. So the tables are shrunk by what
        one correlation within clusters gives them, and the statistic by what that leaves over.
        """
        measured = self.measured & (self.design_effect > 1e-9)
        if not measured.any():
            return common_effect.Homogeneity(np.nan, 0, np.nan)
        df, effect = self.df[measured], self.design_effect[measured]
        correlation = divide(df @ (effect - 1), df @ (self._most[measured] - 1)).clip(0, 1)
        expected = 1 + correlation * (np.maximum(self._most, 1) - 1)
        test = common_effect.homogeneity(Counts(*(np.array(self.tables) / expected)))
        if not test.df:
            return test
        left_over, n_measured = np.sum(effect / expected[measured]), len(df)
        if n_measured > 1:
            # What a cluster does to all its tables alike is no difference between them.
            weight = np.where(measured, divide(1, self._naive * expected), 0)
            shared = np.bincount(self._cluster, self._terms * weight[self._table])
            left_over = (left_over - shared @ shared / weight.sum()) / (n_measured - 1)
        statistic = test.statistic / max(left_over, 1e-3)
        pooled_df = n_measured * max(n_measured - 1, 1) / np.sum(1 / df)
        return common_effect.Homogeneity(statistic, test.df, joint_p(statistic, test.df, pooled_df))
