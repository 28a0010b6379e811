"""Score and delta intervals, for many tables at once."""

from __future__ import annotations

from typing import Any

import numpy as np

from switchrr.core.arrays import Array
from switchrr.core.counts import Counts, Pairs
from switchrr.core.delta import Estimate, critical_value, delta_estimate, two_sided_p
from switchrr.core.inversion import bisect_limits


def table_delta(tables: Counts | Pairs, alpha: float, df: Any = np.inf) -> Estimate:
    """Delta intervals. A zero cell is corrected for the limits alone."""
    return delta_estimate(tables.corrected().risks(), alpha, df).around(tables.theta())


def table_score(tables: Counts | Pairs, alpha: float, df: Any = np.inf) -> Estimate:
    """Score intervals: every θ that the score test accepts."""
    theta, quantile = tables.theta(), critical_value(alpha, df)
    low, high = bisect_limits(lambda at, side: -side * tables.score_z(at) <= quantile, theta, 1.0)
    p_value = two_sided_p(tables.score_z(np.zeros_like(theta)), df)
    return Estimate(theta, table_delta(tables, alpha).std_error, low, high, p_value)


def risk_at_score(risk: Any, n: Any, z: Any) -> Array:
    """The true risk that lies z of its own standard errors from an observed one (Wilson)."""
    weight = z**2 / n
    half_width = np.sign(z) * np.sqrt(weight * risk * (1 - risk) + weight**2 / 4)
    return np.clip((risk + weight / 2 + half_width) / (1 + weight), 0, 1)
