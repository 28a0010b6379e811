"""The Mantel–Haenszel risk ratio, odds ratio and risk difference of several tables."""

from __future__ import annotations

import numpy as np

from switchrr.core.counts import Counts
from switchrr.core.delta import LogRatio
from switchrr.core.numerics.arrays import Array, divide


def risk_ratio_parts(tables: Counts) -> tuple[Array, Array]:
    """Each table's part in the numerator and in the denominator of the pooled RR."""
    total = tables.n1 + tables.n0
    return tables.events1 * tables.n0 / total, tables.events0 * tables.n1 / total


def risk_ratio_variance(tables: Counts) -> float:
    """The variance of numerator − RR · denominator, over RR (Greenland and Robins 1985)."""
    events1, n1, events0, n0 = tables
    total = n1 + n0
    return float(np.sum((n1 * n0 * (events1 + events0) - events1 * events0 * total) / total**2))


def log_risk_ratio(tables: Counts) -> LogRatio:
    """Log RR and its standard error."""
    top, bottom = (part.sum() for part in risk_ratio_parts(tables))
    spread = risk_ratio_variance(tables)
    with np.errstate(divide="ignore", invalid="ignore"):
        return LogRatio(np.log(divide(top, bottom, 1)), np.sqrt(spread / (top * bottom)))


def log_odds_ratio(tables: Counts) -> tuple[float, float, Array]:
    """Log OR, its standard error (Robins, Breslow and Greenland 1986), and the tables' weights."""
    (events1, spared1, events0, spared0), total = tables.cells(), tables.n1 + tables.n0
    parts = np.array([events1 * spared0, events0 * spared1]) / total
    diagonals = np.array([events1 + spared0, events0 + spared1]) / total
    sums = parts.sum(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = np.sum((1 / sums) @ parts * ((1 / sums) @ diagonals)) / 2
        return float(np.log(divide(sums[0], sums[1], 1))), float(np.sqrt(variance)), parts[1]


def risk_difference(tables: Counts) -> tuple[float, float, Array]:
    """RD, its standard error (Sato, Greenland and Robins 1989), and the tables' weights."""
    events1, n1, events0, n0 = tables
    total = n1 + n0
    weights = n1 * n0 / total
    difference = np.average(events1 / n1 - events0 / n0, weights=weights)
    slope = (n1**2 * events0 - n0**2 * events1 + n1 * n0 * (n0 - n1) / 2) / total**2
    at_null = (events1 * (n0 - events0) + events0 * (n1 - events1)) / (2 * total)
    variance = max(np.sum(difference * slope + at_null), 0)
    return float(difference), float(np.sqrt(variance) / weights.sum()), weights
