"""The test of homogeneity for tables whose patients come in clusters."""

from __future__ import annotations

import numpy as np

from switchrr.core.counts import Counts
from switchrr.core.delta import joint_p
from switchrr.core.design_effects import LEAST_SHOWN
from switchrr.core.numerics.arrays import Array, divide
from switchrr.core.numerics.tolerances import LEAST_VARIANCE_SHARE
from switchrr.tables.crude import kish_tables
from switchrr.tables.pooling import common_effect
from switchrr.tables.stratum_counts import StratumCounts


def homogeneity_over_clusters(strata: StratumCounts, which: Array) -> common_effect.Homogeneity:
    """Test one θ for some tables, against the variation between clusters within them.

    A single table's design effect is too noisy to divide by. So the tables are shrunk by what one
    correlation within clusters gives them, and the statistic by what that leaves over.
    """
    tables, by_cluster = strata.tables(strata.totals).take(which), strata.crude.by_cluster[:, which]
    slopes = tables.risks().slopes_of_theta(tables.has_zero_cell())
    naive = tables.risks().std_error(*slopes) ** 2
    effects = divide(np.ravel(by_cluster.power(2).sum(axis=0)), naive)
    measured = strata.crude.is_sound[which] & (effects > LEAST_SHOWN)
    if not measured.any():
        return common_effect.Homogeneity(np.nan, 0, np.nan)
    # The design effect that there would be if all patients of a cluster had the same outcome.
    most = divide(kish_tables(strata.records).take(which).risks().std_error(*slopes) ** 2, naive, 1)
    df, effect = strata.crude.comparison.df[which][measured], effects[measured]
    correlation = divide(df @ (effect - 1), df @ (most[measured] - 1)).clip(0, 1)
    expected = 1 + correlation * (np.maximum(most, 1) - 1)
    test = common_effect.homogeneity(Counts(*(np.array(tables) / expected)))
    if not test.df:
        return test
    left_over, n_measured = np.sum(effect / expected[measured]), len(df)
    if n_measured > 1:
        # What a cluster does to all its tables alike is no difference between them.
        weight = np.where(measured, divide(1, naive * expected), 0)
        shared = by_cluster @ weight
        left_over = (left_over - shared @ shared / weight.sum()) / (n_measured - 1)
    statistic = test.statistic / max(left_over, LEAST_VARIANCE_SHARE)
    pooled_df = n_measured * max(n_measured - 1, 1) / np.sum(1 / df)
    return common_effect.Homogeneity(statistic, test.df, joint_p(statistic, test.df, pooled_df))
