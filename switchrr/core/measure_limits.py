"""Limits for the RR, RD and OR that go with those of θ.

Limits are arrays with the three measures along the first axis, then the lower and upper limit, then
any number of comparisons.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from switchrr.core.arrays import Array, divide
from switchrr.core.counts import Counts
from switchrr.core.delta import Estimate, TwoRisks
from switchrr.core.inversion import LARGEST_ETA, bisect_limits
from switchrr.core.measures import MEASURES, switch
from switchrr.core.restricted_risks import given_log_or, given_log_rr, given_rd

CONTRASTS = ["rr", "rd", "or"]
_NULLS = np.array([1.0, 0.0, 1.0])


def contrasts_of(risk1: Any, risk0: Any) -> Array:
    """The RR, RD and OR."""
    return np.array([MEASURES[name].of(risk1, risk0) for name in CONTRASTS])


def wald_limits(risks: TwoRisks, quantile: Any) -> Array:
    """Wald limits, on the log scale for the ratios."""
    signs = np.reshape([-1, 1], (2,) + (1,) * np.ndim(risks.risk1)) * quantile
    pair, (_, rd, odds_ratio) = np.array(risks[:2]), contrasts_of(*risks[:2])
    log_rr, slopes = risks.log_ratio(), divide(1, pair * (1 - pair))
    with np.errstate(over="ignore", invalid="ignore"):
        return np.array(
            [
                np.exp(log_rr.value + signs * log_rr.std_error),
                np.clip(rd + signs * risks.std_error(1, -1), -1, 1),
                odds_ratio * np.exp(signs * risks.std_error(slopes[0], -slopes[1])),
            ]
        )


def score_limits(tables: Counts, quantile: Any) -> Array:
    """The limits of Miettinen and Nurminen. At the null, each test is the same as θ's."""
    observed, total = tables.risks(), tables.n1 + tables.n0
    inflation = total / np.maximum(total - 1, total / 2)

    def limits(given: Any, estimate: Array, end: float) -> Array:
        def accepts(value: Array, _: Array) -> Array:
            # With one restriction, the squared score statistic is Pearson's chi-squared.
            arms = zip(given(tables, value), observed[:2], tables[1::2], strict=True)
            pearson = sum(
                n * (seen - fitted) ** 2 / np.maximum(fitted * (1 - fitted), 1e-14)
                for fitted, seen, n in arms
            )
            return pearson <= inflation * quantile**2

        return bisect_limits(accepts, np.clip(estimate, -end, end), end)

    def ratio_limits(given: Any, ratio: Array) -> Array:
        with np.errstate(divide="ignore"):
            logs = limits(given, np.log(ratio), LARGEST_ETA)
        return np.exp(np.where(np.abs(logs) < LARGEST_ETA, logs, np.copysign(np.inf, logs)))

    rr, rd, odds_ratio = contrasts_of(*observed[:2])
    return np.array(
        [
            ratio_limits(given_log_rr, rr),
            limits(given_rd, rd, 1.0),
            ratio_limits(given_log_or, odds_ratio),
        ]
    )


def _at(theta: Any, baselines: Array) -> Array:
    """The measures that one θ gives at each of several baselines, which go along the first axis."""
    return np.swapaxes(contrasts_of(switch(baselines, theta), baselines), 0, 1)


def _ratios_logged(contrasts: Array) -> Array:
    """The scales on which errors add. On its own, a ratio over few events is far too skewed."""
    with np.errstate(divide="ignore"):
        return np.array([np.log(contrasts[0]), contrasts[1], np.log(contrasts[2])])


def limits_from_theta(theta: Estimate, risks: TwoRisks, baseline_limits: Array) -> Array:
    """Combine the limits of θ with those of the baseline risk (Zou and Donner 2008).

    θ can be far better known on one side of the kink than on the other, and the delta method sees
    one side only. These limits cross the null exactly when θ's do.
    """
    ratio = 1 - np.abs(theta.theta)
    spreads = risks.std_error(1, -ratio) * risks.std_error(0, 1)
    correlation = np.clip(divide(risks.cov - ratio * risks.var0, spreads), -1, 1)
    centre, limits = _ratios_logged(contrasts_of(*risks[:2])), []
    for direction, limit in [(-1, theta.conf_low), (1, theta.conf_high)]:
        at_baselines = _at(limit, np.array([risks.risk0, *baseline_limits]))
        at_limit, low, high = map(_ratios_logged, at_baselines)
        with np.errstate(invalid="ignore"):
            furthest = np.where(direction * low > direction * high, low, high)
            by_theta, by_baseline = np.abs(at_limit - centre), np.abs(furthest - at_limit)
            together = 2 * correlation * np.sign(high - low) * by_theta * by_baseline
            moved = centre + direction * np.sqrt(
                np.maximum(by_theta**2 + by_baseline**2 + together, 0)
            )
        moved = np.where(np.isnan(moved), furthest, moved)
        limits.append(np.clip(moved, np.minimum(low, high), np.maximum(low, high)))
    rr, rd, odds_ratio = np.stack(limits, axis=1)
    return np.array([np.exp(rr), rd, np.exp(odds_ratio)])


def within_theta(limits: Array, theta: Estimate, baseline_limits: Array) -> Array:
    """Hold each limit to what θ's gives at the limits of the baseline risk."""
    ends = np.stack([_at(each, baseline_limits) for each in theta[2:4]], axis=2)
    return np.clip(limits, ends.min(axis=0), ends.max(axis=0))


def agreeing(limits: Array, theta: Estimate, baseline_limits: Array) -> Array:
    """Move any limit that lies on another side of the null than θ's does."""
    offset = limits - _NULLS.reshape((3,) + (1,) * (limits.ndim - 1))
    agrees = np.sign(offset) == np.sign(theta[2:4])
    return np.where(agrees, limits, within_theta(limits, theta, baseline_limits))
