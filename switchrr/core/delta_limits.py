"""Limits that come from standard errors, or from an interval that θ has by itself.

The limits of the RR, RD and OR have the measures along the first axis, then the lower and upper
limit, then any number of comparisons.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from switchrr.core.counts import Counts, Pairs
from switchrr.core.delta import ThetaEstimate, TwoRisks, delta_estimate
from switchrr.core.measures import CONTRASTS, SCALES, contrasts_of
from switchrr.core.numerics.arrays import Array, divide
from switchrr.core.theta import switch


def table_delta(tables: Counts | Pairs, alpha: float, df: Any = np.inf) -> ThetaEstimate:
    """θ's delta intervals. A zero cell is corrected for the limits alone."""
    corrected, theta = delta_estimate(tables.corrected().risks(), alpha, df), tables.theta()
    # In unequal arms the correction makes an effect of its own, which is no evidence of one.
    p_value = np.where(corrected.theta * theta > 0, corrected.p_value, 1.0)
    return corrected._replace(p_value=np.where(np.isnan(theta), np.nan, p_value)).around(theta)


def wald_limits(risks: TwoRisks, quantile: Any) -> Array:
    """Wald limits, on the log scale for the ratios."""
    signs = np.reshape([-1, 1], (2,) + (1,) * np.ndim(risks.risk1)) * quantile
    limits = []
    for scale in (SCALES[name] for name in CONTRASTS):
        with np.errstate(invalid="ignore"):
            std_error = risks.std_error(
                scale.link_slope(risks.risk1), -scale.link_slope(risks.risk0)
            )
            effect = scale.to_link(scale.of(*risks[:2]))
            limits.append(scale.from_link(effect + scale.direction * signs * std_error))
    return np.array(limits)


def _at(theta: Any, baselines: Array) -> Array:
    """The measures that one θ gives at each of several baselines, which go along the first axis."""
    return np.swapaxes(contrasts_of(switch(baselines, theta), baselines), 0, 1)


def _on_links(contrasts: Array) -> Array:
    """Put each contrast on the scale on which its errors add. A ratio itself is far too skewed."""
    pairs = zip(CONTRASTS, contrasts, strict=True)
    return np.array([SCALES[name].to_link(values) for name, values in pairs])


def limits_from_theta(theta: ThetaEstimate, risks: TwoRisks, baseline_limits: Array) -> Array:
    """Combine the limits of θ with those of the baseline risk (Zou and Donner 2008).

    This is for a θ with a test of its own: a regression's, or that of paired data. These limits
    cross the null exactly when θ's do.
    """
    ratio = 1 - np.abs(theta.theta)
    spreads = risks.std_error(1, -ratio) * risks.std_error(0, 1)
    correlation = np.clip(divide(risks.cov - ratio * risks.var0, spreads), -1, 1)
    centre, limits = _on_links(contrasts_of(*risks[:2])), []
    for direction, limit in [(-1, theta.conf_low), (1, theta.conf_high)]:
        at_baselines = _at(limit, np.array([risks.risk0, *baseline_limits]))
        at_limit, low, high = map(_on_links, at_baselines)
        with np.errstate(invalid="ignore"):
            furthest = np.where(direction * low > direction * high, low, high)
            by_theta, by_baseline = np.abs(at_limit - centre), np.abs(furthest - at_limit)
            together = 2 * correlation * np.sign(high - low) * by_theta * by_baseline
            moved = centre + direction * np.sqrt(
                np.maximum(by_theta**2 + by_baseline**2 + together, 0)
            )
        moved = np.where(np.isnan(moved), furthest, moved)
        limits.append(np.clip(moved, np.minimum(low, high), np.maximum(low, high)))
    pairs = zip((SCALES[name] for name in CONTRASTS), np.stack(limits, axis=1), strict=True)
    return np.array([scale.from_link(ends)[:: scale.direction] for scale, ends in pairs])


def reach_of_theta(theta: ThetaEstimate, baseline_limits: Array) -> tuple[Array, Array]:
    """The least and the most that each limit of θ makes of a measure, over the baseline's."""
    ends = np.stack([_at(each, baseline_limits) for each in theta[2:4]], axis=2)
    ends = np.sort(ends, axis=2)  # a measure may fall as θ rises
    return ends.min(axis=0), ends.max(axis=0)
