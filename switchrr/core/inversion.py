"""Confidence limits found by inverting a test."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import optimize

# Beyond this η, θ is within 1e-8 of ±1: the effect counts as infinite.
LARGEST_ETA = 18.0


def outer_limit(excess: Callable[[float], float], start: float, step: float) -> float:
    """Walk from an accepted η, in the direction of `step`, to where the test first rejects.

    `excess` is the test's |z| minus its critical value. The limit is infinite if the test
    never rejects.
    """
    excess = cache(excess)
    direction = np.sign(step)
    if direction * start >= LARGEST_ETA:
        return direction * np.inf
    inside = float(np.clip(start, -LARGEST_ETA, LARGEST_ETA))
    while True:
        outside = float(np.clip(inside + step, -LARGEST_ETA, LARGEST_ETA))
        if inside * outside < 0:
            outside = 0.0  # stop at the kink, so that the root is sought on one smooth side
        if excess(outside) > 0:
            break
        if direction * outside >= LARGEST_ETA:
            return direction * np.inf
        inside, step = outside, 2 * step
    if excess(inside) >= 0:
        return inside
    return optimize.brentq(excess, inside, outside, xtol=1e-12, rtol=1e-8)
