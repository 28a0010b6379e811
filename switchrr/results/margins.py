"""Tests against a margin, as for non-inferiority."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from switchrr.core.measures import MEASURES
from switchrr.core.numerics.arrays import Array
from switchrr.errors import InputError, option


def check_margin(margin: Any, measure: str = "theta") -> None:
    """Refuse a margin that is no value of its measure."""
    scale = MEASURES[measure]
    is_number = isinstance(margin, numbers.Real) and not isinstance(margin, bool)
    if not is_number or not scale.low < margin < scale.high:
        allowed = "above 0" if scale.is_ratio else "strictly between -1 and 1"
        raise InputError(
            f"{option.margin(margin)} must be one value of {scale.label}, {allowed}. "
            + scale.margin_advice
        )


def margin_columns(estimate: Array, margin: float, p_value: Array) -> dict[str, Array]:
    """A two-sided test of a margin, with its two one-sided ones."""
    is_below = estimate < margin
    return {
        "margin": np.full(len(estimate), float(margin)),
        "p_value": p_value,
        "p_below": np.where(is_below, p_value / 2, 1 - p_value / 2),
        "p_above": np.where(is_below, 1 - p_value / 2, p_value / 2),
    }
