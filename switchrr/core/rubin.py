"""Rubin's rules for two risks, which have no kink, and the θ that they give."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from switchrr.core.arrays import Array, divide
from switchrr.core.delta import Sampled, TwoRisks
from switchrr.core.measures import theta_of


class Combined(NamedTuple):
    """`df` and `missing_information` run over θ's contrast, risk1 and risk0, then over the rows."""

    risks: TwoRisks
    df: Array
    missing_information: Array


def combine(imputed: Sampled) -> Combined:
    """Each field has the imputations along its first axis."""
    m, mean = len(imputed.risk1), Sampled(*np.mean(imputed, axis=1))
    apart1, apart0 = imputed.risk1 - mean.risk1, imputed.risk0 - mean.risk0
    spread = np.sum([apart1**2, apart0**2, apart1 * apart0], axis=1) / (m - 1) * (1 + 1 / m)
    between = TwoRisks(mean.risk1, mean.risk0, *spread)
    total = TwoRisks(mean.risk1, mean.risk0, *(spread + mean[2:5]))
    slopes = [(1, np.abs(theta_of(mean.risk1, mean.risk0)) - 1), (1, 0), (0, 1)]
    share = np.array([divide(between.std_error(*s), total.std_error(*s)) ** 2 for s in slopes])
    complete = np.maximum(np.minimum(mean.df, mean.n1 + mean.n0 - 2), 1)
    df = barnard_rubin(share, m, complete)
    # Rubin's own df go with his fraction: it is then 0 where nothing is missing, in any sample.
    return Combined(total, df, share + (1 - share) * 2 * share**2 / (m - 1 + 3 * share**2))


def barnard_rubin(share: Array, m: int, complete_df: Array) -> Array:
    """The degrees of freedom, if this share of the variance lies between `m` imputations."""
    observed = (complete_df + 1) / (complete_df + 3) * complete_df * (1 - share)
    return np.maximum(1 / (share**2 / (m - 1) + 1 / np.maximum(observed, 1e-9)), 1)
