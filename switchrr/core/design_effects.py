"""The rule for what clusters cost, which every analysis follows.

The variance that independent patients would have is multiplied by a design effect: the bias-reduced
sandwich over clusters, divided by the same over patients. `sandwich` gives that correction and its
degrees of freedom.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from switchrr.core.numerics.arrays import Array, divide

# Clusters that show less than this share of the patients' variance show none.
LEAST_SHOWN = 1e-9


def least_design_effect(treated: Any, controls: Any) -> Array:
    """1 if no cluster holds both arms, and else 0, from the arms' patients in each cluster.

    Only a comparison within clusters can gain from them. Otherwise events that fall evenly by
    chance would make clusters look better than independent patients. Comparisons go in columns.
    """
    return 1.0 * ((treated * controls).sum(axis=0) == 0)


def design_effect(clustered: Any, independent: Any, least: Any) -> Array:
    """From a statistic's two variances. It is 1 where there is no variance to go by."""
    effect = np.maximum(divide(clustered, independent), least)
    return np.where((independent > 0) & (effect > LEAST_SHOWN), effect, 1.0)
