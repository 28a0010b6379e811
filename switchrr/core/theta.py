"""θ itself: its value, its effect function, its link scale and its regimes."""

from __future__ import annotations

from typing import Any

import numpy as np

from switchrr.core.numerics.arrays import Array, divide

# Beyond this η, θ is within 1e-8 of ±1: the effect counts as infinite.
LARGEST_ETA = 18.0


def theta_of(risk1: Any, risk0: Any) -> Array:
    """The change in risk, as a share of the most that it could change in that direction."""
    return divide(risk1 - risk0, np.where(risk1 < risk0, risk0, 1 - risk0))


def switch(baseline: Any, theta: Any) -> Array:
    """The effect function of θ."""
    return baseline + theta * np.where(theta < 0, baseline, 1 - baseline)


def theta_from_link(eta: Any) -> Array:
    """θ from η, which is log RR below zero and −log SR above."""
    return -np.sign(eta) * np.expm1(-np.abs(eta)) + 0.0  # adding zero turns −0.0 into 0.0


def link_from_theta(theta: Any) -> Array:
    """η from θ; infinite at ±1."""
    with np.errstate(divide="ignore"):
        return -np.sign(theta) * np.log1p(-np.abs(theta))


def theta_from_scale(eta: Any, side: int, baseline: Any) -> Array:
    """θ from log RR (`side` −1) or −log SR (`side` +1), converting past the null at a baseline.

    A ratio so large that it implies an impossible risk gives ±1.
    """
    share = baseline if side < 0 else 1 - baseline
    past_null = -side * np.minimum(
        divide(share * np.expm1(np.minimum(np.abs(eta), 700)), 1 - share), 1
    )
    return np.where(side * eta >= 0, theta_from_link(eta), past_null)


def regime_of(theta: Array) -> Array:
    """Name the regime of each θ."""
    names = np.array(["decrease", "zero", "increase", "not estimable"], dtype=object)
    return names[np.where(np.isnan(theta), 3, np.sign(theta) + 1).astype(int)]
