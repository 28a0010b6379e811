"""The test that several comparisons share one value of a measure."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from scipy import special

from switchrr.core.comparison import RiskComparison
from switchrr.core.delta import joint_p, two_sided_p
from switchrr.core.inversion import SearchScale
from switchrr.core.numerics.arrays import Array, divide

_GRID = np.linspace(0, 1, 33)
_ZOOMS = 7
# Clusters that seem to leave less of the levels' differences than this do so by chance.
_LEAST_LEFT = 0.01


def p_interaction(levels: RiskComparison, measure: str, by_cluster: Any = None) -> float:
    """Refer the least Σ z² over a common value to chi-squared. See `EstimatedRisks.by_cluster`."""
    n_levels = len(levels.n1)
    if n_levels < 2:
        return np.nan
    scale = SearchScale.of(measure)

    def squares(positions: Array) -> Array:
        z = levels.z(scale.value(positions)[:, None], measure)
        if levels.clustered is not None:  # as normal deviates, since each has its own df
            z = special.ndtri(two_sided_p(z, levels.df) / 2)
        return np.sum(z**2, axis=1)

    # The sum can have a minimum on each side of θ's kink, so each side is searched by itself.
    estimates = scale.position(levels.estimate(measure))
    knots = np.unique(
        [estimates.min(), np.clip(0, estimates.min(), estimates.max()), estimates.max()]
    )
    least = squares(knots).min()
    for low, high in itertools.pairwise(knots):
        for _ in range(_ZOOMS):
            positions = low + (high - low) * _GRID
            best = int(np.argmin(sums := squares(positions)))
            low, high = positions[[max(best - 1, 0), min(best + 1, len(_GRID) - 1)]]
        least = min(least, sums[best])
    if by_cluster is None:
        return joint_p(least, n_levels - 1)
    left = _left_by_clusters(levels, by_cluster)
    df = (n_levels - 1) / np.mean(1 / levels.df) if left < 1 else np.inf
    return joint_p(least / left, n_levels - 1, df)


def _left_by_clusters(levels: RiskComparison, by_cluster: Any) -> float:
    """The share of the levels' variances that is in their differences (Rao and Scott 1984).

    What a cluster does to all its levels alike is no difference between them.
    """
    slopes = levels.risks.slopes_of_theta()
    variances = levels.risks.std_error(*slopes) ** 2 * levels.design_effect(*slopes)
    weights = np.where(variances > 0, divide(1, variances), 0)
    shared = np.sum((by_cluster @ weights) ** 2) - np.sum(by_cluster.power(2) @ weights**2)
    return max(1 - float(divide(shared, weights.sum())) / (len(weights) - 1), _LEAST_LEFT)
