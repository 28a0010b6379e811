"""Where a new study's θ would lie."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from switchrr.core.measures import theta_from_scale
from switchrr.pooling.pool import Pool


class Prediction(NamedTuple):
    """Limits for θ in a new study. `converted` marks one that crossed the null."""

    low: float
    high: float
    converted: bool
    baseline: float


def new_study(pool: Pool, baseline: float) -> Prediction:
    """A limit past the null is converted at `baseline`, and is NaN if that is."""
    etas = pool.fit.prediction
    low, high = theta_from_scale(etas, pool.side, baseline).tolist()
    return Prediction(low, high, bool(np.any(pool.side * etas < 0)), baseline)
