"""P-values corrected for being one of many.

statsmodels has these too, but takes a second to import, and longer than a whole analysis to run.
"""

from __future__ import annotations

from typing import Literal

import numpy as np

from switchrr.core.numerics.arrays import Array

Multiplicity = Literal["holm", "bonferroni", "fdr_bh", "fdr_by"]
MULTIPLICITY = {
    "holm": "Holm's method",
    "bonferroni": "Bonferroni's method",
    "fdr_bh": "the method of Benjamini and Hochberg",
    "fdr_by": "the method of Benjamini and Yekutieli",
}


def corrected(p_values: Array, method: str) -> Array:
    """Correct one family. A p-value that is missing stays so, and still counts."""
    order, size = np.argsort(p_values), len(p_values)
    rising, rank = np.nan_to_num(p_values[order], nan=1), np.arange(1, size + 1)
    if method == "bonferroni":
        raised = rising * size
    elif method == "holm":
        raised = np.maximum.accumulate(rising * rank[::-1])
    else:
        dependence = np.sum(1 / rank) if method == "fdr_by" else 1
        raised = np.minimum.accumulate((rising * dependence * size / rank)[::-1])[::-1]
    return np.where(np.isnan(p_values), np.nan, np.minimum(raised, 1)[np.argsort(order)])
