"""The marginal θ as a weighted mean of the strata's."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from switchrr.core.numerics.arrays import Array
from switchrr.core.theta import switch, theta_of


class Strata(NamedTuple):
    """A population's strata under one active arm. Shares sum to 1."""

    labels: pd.DataFrame
    theta: Array
    baseline: Array
    share: Array

    @classmethod
    def whole(cls, risk1: float, risk0: float) -> Strata:
        """A population as one stratum."""
        treated, baseline = np.clip([[risk1], [risk0]], 0, 1)
        return cls(pd.DataFrame(index=[0]), theta_of(treated, baseline), baseline, np.ones(1))

    def risks(self) -> tuple[float, float]:
        """The population's risks with and without treatment."""
        risk1, risk0 = marginal_risks(self.theta, self.baseline, self.share)
        return float(risk1), float(risk0)


def marginal_risks(theta: Array, baseline: Array, share: Array) -> tuple[Array, Array]:
    """The population's risks with and without treatment. Strata lie along the last axis."""
    risk1, risk0 = switch(baseline, theta), baseline
    return np.sum(share * risk1, axis=-1).clip(0, 1), np.sum(share * risk0, axis=-1).clip(0, 1)


def collapse(theta: Array, baseline: Array, share: Array) -> tuple[float, Array]:
    """The marginal θ, and weights that are non-negative, sum to 1 and reproduce it.

    A stratum's *susceptible* are those whose outcome its θ can change. If no stratum has any, the
    marginal θ is 0. Weights then reproduce it only if the strata are not all on one side of 0.
    """
    at_risk, spared = share * baseline, share * (1 - baseline)
    falls = theta < 0
    susceptible = np.where(falls, at_risk, spared)
    # Summing the changes, not the risks, keeps the digits of a tiny θ.
    change = susceptible @ theta
    marginal = float(change / (at_risk if change < 0 else spared).sum()) if change else 0.0
    marginal = min(max(marginal, -1.0), 1.0)
    down, up = (_within(side, susceptible, share, theta) for side in (falls, ~falls))
    if not down.any() or not up.any():
        return marginal, down + up
    low, high = down @ theta, up @ theta
    upper_part = np.clip((marginal - low) / (high - low), 0, 1) if high > low else 1.0
    return marginal, (1 - upper_part) * down + upper_part * up


def _within(side: Array, susceptible: Array, share: Array, theta: Array) -> Array:
    """One regime's weights. If nobody in it is susceptible, its weakest strata stand for it."""
    weights = side * susceptible
    if not weights.any():
        weakest = np.abs(theta).min(where=side & (share > 0), initial=1)
        weights = side * share * (np.abs(theta) == weakest)
    return weights / (weights.sum() or 1)
