"""Rubin's rules for two risks, which have no kink."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from switchrr.core.comparison import RiskComparison
from switchrr.core.delta import TwoRisks
from switchrr.core.numerics.arrays import Array, divide
from switchrr.core.numerics.tolerances import NEGLIGIBLE


class Combined(NamedTuple):
    """The pooled comparisons, the df of each risk by itself, and what the gaps cost θ."""

    comparison: RiskComparison
    dfs_of_risks: Array
    missing_information: Array


def combine(imputed: list[RiskComparison]) -> Combined:
    """Pool the same comparisons in several imputed data sets."""
    m, mean = len(imputed), RiskComparison.combined(imputed, lambda each: np.mean(each, axis=0))
    risks = np.array([each.risks[:2] for each in imputed])
    risks -= risks[0]  # so that equal imputations differ by exactly nothing
    apart1, apart0 = np.swapaxes(risks - risks.mean(axis=0), 0, 1)
    spread = np.sum([apart1**2, apart0**2, apart1 * apart0], axis=1) / (m - 1) * (1 + 1 / m)
    between = TwoRisks(*mean.risks[:2], *spread)

    def widened(within: TwoRisks) -> TwoRisks:
        return TwoRisks(*within[:2], *(spread + within[2:]))

    total = replace(
        mean, risks=widened(mean.risks), clustered=mean.clustered and widened(mean.clustered)
    )
    share = np.array(
        [
            divide(between.std_error(*each), total.for_delta.std_error(*each)) ** 2
            for each in [mean.risks.slopes_of_theta(), (1, 0), (0, 1)]
        ]
    )
    df = barnard_rubin(share, m, np.maximum(np.minimum(mean.df, mean.n1 + mean.n0 - 2), 1))
    # Where the imputations agree nothing was imputed, and the complete data's test stands.
    df = np.where(spread[:2].any(axis=0), df, np.maximum(mean.df, 1))
    # Rubin's own df go with his fraction: it is then 0 where nothing is missing, in any sample.
    missing = share + (1 - share) * 2 * share**2 / (m - 1 + 3 * share**2)
    return Combined(replace(total, df=df[0]), df[1:], missing[0])


def barnard_rubin(share: Array, m: int, complete_df: Array) -> Array:
    """The degrees of freedom, if this share of the variance lies between `m` imputations."""
    observed = (complete_df + 1) / (complete_df + 3) * complete_df * (1 - share)
    return np.maximum(1 / (share**2 / (m - 1) + 1 / np.maximum(observed, NEGLIGIBLE)), 1)
