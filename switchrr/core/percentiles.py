"""Percentile and BCa intervals from bootstrap replicates."""

from __future__ import annotations

import numpy as np
from scipy import special

from switchrr.core.delta import Estimate, critical_value, two_sided_p
from switchrr.core.numerics.arrays import Array, divide
from switchrr.core.numerics.tolerances import NEGLIGIBLE, ROUNDING


def bootstrap_estimate(
    estimate: Array, replicates: Array, alpha: float, acceleration: Array | None = None
) -> Estimate:
    """Intervals for each column of `replicates`, BCa if an acceleration is given.

    A NaN is a resample that failed, and is left out.
    """
    ordered = np.sort(replicates, axis=0)
    valid = ~np.isnan(ordered)
    size = np.maximum(valid.sum(axis=0), 1)
    z = np.array([[-1], [1]]) * critical_value(alpha) * np.ones(len(size))
    below, above = (ordered <= 0).sum(axis=0), (ordered >= 0).sum(axis=0)
    null_z = np.where(below < above, 1, -1) * special.ndtri(
        np.minimum((np.minimum(below, above) + 1) / (size + 1), 0.5)
    )
    if acceleration is not None:
        tied = np.isclose(ordered, estimate, rtol=ROUNDING, atol=0)
        lower = ((ordered < estimate) & ~tied).sum(axis=0) + tied.sum(axis=0) / 2
        bias = special.ndtri((lower + 0.5) / (size + 1))
        z = bias + (bias + z) / np.maximum(1 - acceleration * (bias + z), NEGLIGIBLE)
        null_z = (null_z - bias) / np.maximum(1 + acceleration * (null_z - bias), NEGLIGIBLE) - bias
    # The (B + 1)α-th ordered value, rounded outwards, so that infinite replicates do no harm.
    rank = special.ndtr(z) * (size + 1) - 1
    rank = np.clip(
        [np.floor(rank[0] + NEGLIGIBLE), np.ceil(rank[1] - NEGLIGIBLE)], 0, size - 1
    ).astype(int)
    low, high = np.take_along_axis(ordered, rank, axis=0)
    finite = np.isfinite(ordered)
    values = np.where(finite, ordered, 0)
    spread = np.where(finite, values - values.sum(axis=0) / size, 0)
    std_error = np.sqrt(divide((spread**2).sum(axis=0), size - 1))
    return Estimate(estimate, std_error, low, high, two_sided_p(null_z)).around(estimate)
