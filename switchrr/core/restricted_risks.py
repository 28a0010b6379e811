"""A table's most likely risks when its RR, OR or RD is held at a given value."""

from __future__ import annotations

import numpy as np

from switchrr.core.counts import Counts
from switchrr.core.measures import MEASURES
from switchrr.core.numerics.arrays import Array, divide


def given_log_rr(tables: Counts, log_ratio: Array) -> tuple[Array, Array]:
    """risk1 and risk0. A ratio above 1 is a fall from the treated arm to the control."""
    rises, theta = log_ratio > 0, np.expm1(-np.abs(log_ratio))
    pairs = zip(tables, tables[2:] + tables[:2], strict=True)
    higher = Counts(*(np.where(rises, other, own) for own, other in pairs)).baseline_given(theta)
    lower = higher * (1 + theta)
    return np.where(rises, higher, lower), np.where(rises, lower, higher)


def given_log_or(tables: Counts, log_ratio: Array) -> tuple[Array, Array]:
    """risk1 and risk0. The fitted events add up to the observed ones, which is a quadratic."""
    ratio, events = np.exp(log_ratio), tables.events1 + tables.events0
    middle = tables.n1 * ratio + tables.n0 - events * (ratio - 1)
    root = np.sqrt(np.maximum(middle**2 + 4 * tables.n0 * (ratio - 1) * events, 0))
    baseline = divide(2 * events, middle + root).clip(0, 1)
    return MEASURES["or"].apply(baseline, ratio), baseline


def given_rd(tables: Counts, difference: Array) -> tuple[Array, Array]:
    """risk1 and risk0. The likelihood equation is a cubic (Miettinen and Nurminen 1985)."""
    events1, n1, events0, n0 = tables
    total, events = n1 + n0, events1 + events0
    square = ((n1 + 2 * n0) * difference - total - events) / total
    linear = ((n0 * difference - total - 2 * events0) * difference + events) / total
    constant = events0 * difference * (1 - difference) / total
    offset = square**3 / 27 - square * linear / 6 + constant / 2
    radius = np.sqrt(np.maximum(square**2 / 9 - linear / 3, 0))
    angle = np.arccos(divide(offset, radius**3).clip(-1, 1))
    baseline = 2 * radius * np.cos((np.pi + angle) / 3) - square / 3
    baseline = baseline.clip(np.maximum(-difference, 0), np.minimum(1 - difference, 1))
    return baseline + difference, baseline
