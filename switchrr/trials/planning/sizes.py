"""The search for a size that has the power wanted."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from switchrr.core.numerics.arrays import Array
from switchrr.core.numerics.tolerances import ROUNDING
from switchrr.errors import InputError
from switchrr.trials.planning.design import Design
from switchrr.trials.planning.rejection import normal_power, power_of

MOST_PATIENTS = 10**10
FEWEST_CLUSTERS = 2
# Power is a sawtooth in the size, so this many sizes below one that suffices are tried too.
_SIZES_BELOW = 30


def smallest_arms(design: Design, target: float, ratio: float) -> tuple[float, float]:
    """The patients to randomise to treatment and to control."""

    def arms(units: Array) -> Array:
        """From the patients of the smaller arm, or its clusters."""
        both = _rounded_up(np.outer([max(ratio, 1), max(1 / ratio, 1)], units))
        return _rounded_up(both * design.cluster_size)

    least = int(_rounded_up(1 / (1 - design.loss) / design.cluster_size))
    least = max(least, FEWEST_CLUSTERS) if design.has_clusters else least

    def is_near(units: int) -> bool:
        if (sizes := arms(np.array([units]))).min() > MOST_PATIENTS:
            raise InputError(
                f"An effect of {design.value:g}, tested against {design.null:g}, needs more "
                "patients than there are people. Check it, and the baseline risk."
            )
        return bool(normal_power(design, *sizes)[0] >= target)

    def suffice(units: Array) -> Array:
        return power_of(design, *arms(units)) >= target

    start = _first_that(is_near, least, least)
    found = _first_that(lambda units: bool(suffice(np.array([units]))[0]), start, least)
    while len(below := np.arange(max(found - _SIZES_BELOW, least), found)):
        if not (enough := suffice(below)).any():
            break
        found = below[enough][0]
    n1, n0 = arms(np.array([found]))[:, 0]
    return n1, n0


def _rounded_up(values: Array | float) -> Array:
    return np.ceil(np.multiply(values, 1 - ROUNDING))


def _first_that(holds: Callable[[int], bool], start: int, least: int) -> int:
    """A number for which something holds, and does not for the one before; sought from `start`."""
    step = max(start // 100, 1)
    if holds(start):
        low, high = start - step, start
        while low >= least and holds(low):
            low, high, step = low - 2 * step, low, 2 * step
        low = max(low, least - 1)
    else:
        low, high = start, start + step
        while not holds(high):
            low, high, step = high, high + 2 * step, 2 * step
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high
