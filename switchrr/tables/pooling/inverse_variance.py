"""Inverse-variance regression on one scale, with the between-study variance τ²."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy import special

from switchrr.core.delta import critical_value
from switchrr.core.numerics.arrays import Array
from switchrr.core.numerics.tolerances import TINY
from switchrr.tables.pooling.common_effect import LEAST_CHI_SQUARED, Homogeneity

_GRID = np.linspace(0, 1, 25)
_TAU2_PRECISION = 1e-10  # relative


class WeightedFit(NamedTuple):
    """A weighted least-squares fit; with several τ², one along the first axis for each."""

    weights: Array
    coefficients: Array
    covariance: Array
    residuals: Array
    leverage: Array

    @property
    def q(self) -> Array:
        """The weighted sum of squares."""
        return (self.weights * self.residuals**2).sum(axis=-1)

    @property
    def trace(self) -> Array:
        """What Q gains, in expectation, for each unit of τ²."""
        return (self.weights * (1 - self.leverage)).sum(axis=-1)


@dataclass(frozen=True)
class InverseVariance:
    """The studies' estimates and variances, and any moderators' design."""

    estimates: Array
    variances: Array
    design: Array | None = None

    @property
    def df(self) -> int:
        """Residual degrees of freedom."""
        return len(self.estimates) - (1 if self.design is None else self.design.shape[1])

    def fit(self, tau2: Any) -> WeightedFit:
        """Least squares at a given τ², or at a column of them."""
        weights = 1 / (self.variances + tau2)
        if self.design is None:
            variance = 1 / weights.sum(axis=-1, keepdims=True)
            share = weights * variance
            mean = (share @ self.estimates)[..., None]
            return WeightedFit(weights, mean, variance[..., None], self.estimates - mean, share)
        weighted = weights[..., None] * self.design
        covariance = np.linalg.inv(self.design.T @ weighted)
        projection = weighted @ covariance
        coefficients = self.estimates @ projection
        residuals = self.estimates - coefficients @ self.design.T
        return WeightedFit(
            weights, coefficients, covariance, residuals, (projection * self.design).sum(axis=-1)
        )

    @cached_property
    def common(self) -> WeightedFit:
        """The fit with no between-study variance."""
        return self.fit(0.0)

    def cochran(self) -> Homogeneity:
        """Cochran's Q."""
        return Homogeneity.of(float(self.common.q), self.df)

    def tau2(self, method: str) -> float:
        """Estimate τ². It is 0 for a common effect, and with too few studies to tell."""
        if method == "common" or self.df < 1:
            return 0.0
        if method == "dl":
            return self.tau2_by_moments(float(self.common.q))
        return self._tau2_where_q_is(self.df) if method == "pm" else self._reml()

    def tau2_by_moments(self, q: float) -> float:
        """DerSimonian and Laird's τ², from a value of Q."""
        return max(float((q - self.df) / self.common.trace), 0.0) if self.df > 0 else 0.0

    def tau2_limits(self, alpha: float) -> tuple[float, float]:
        """The Q-profile interval (Viechtbauer 2007)."""
        if self.df < 1:
            return 0.0, np.inf
        low, high = (
            self._tau2_where_q_is(special.chdtri(self.df, tail))
            for tail in (alpha / 2, 1 - alpha / 2)
        )
        return low, high

    def i2(self, tau2: float) -> float:
        """τ²'s share of the variance of a typical study."""
        return float(tau2 / (tau2 + self.df / self.common.trace)) if tau2 else 0.0

    def _tau2_where_q_is(self, target: float) -> float:
        if self.common.q <= target:
            return 0.0
        beyond = 2 * np.sum(self.common.residuals**2) / target
        return _root(lambda tau2: self.fit(tau2).q - target, 0.0, beyond)

    def _reml(self) -> float:
        def score(tau2: Any) -> Array:
            fit = self.fit(tau2)
            return ((fit.weights * fit.residuals) ** 2).sum(axis=-1) - fit.trace

        def loglike(tau2: float) -> float:
            fit = self.fit(tau2)
            return np.log(fit.weights).sum() + np.linalg.slogdet(fit.covariance)[1] - fit.q

        # The restricted likelihood can have two maxima, so bracket every one on a grid.
        low = self.variances.min() / 100
        high = 10 * (np.sum(self.common.residuals**2) / self.df + self.variances.max())
        grid = np.append(0, low * (high / low) ** _GRID)
        rising = score(grid[:, None]) > 0
        maxima = [_root(score, *grid[i : i + 2]) for i in np.flatnonzero(rising[:-1] & ~rising[1:])]
        maxima += [] if rising[0] else [0.0]
        return maxima[0] if len(maxima) == 1 else max(maxima, key=loglike)


def _root(function: Callable[[float], Any], low: float, high: float) -> float:
    return scipy.optimize.brentq(function, low, high, xtol=TINY, rtol=_TAU2_PRECISION)


class InverseVarianceFit(NamedTuple):
    """A `InverseVariance` with τ² estimated, and the covariance that its intervals use."""

    scale: InverseVariance
    tau2: float
    weighted: WeightedFit
    covariance: Array
    df: float

    @classmethod
    def of(
        cls, scale: InverseVariance, method: str, knapp_hartung: bool | str
    ) -> InverseVarianceFit:
        """Estimate τ² by a method, and fit."""
        return cls.at(scale, scale.tau2(method), knapp_hartung)

    @classmethod
    def at(
        cls, scale: InverseVariance, tau2: float, knapp_hartung: bool | str
    ) -> InverseVarianceFit:
        """Knapp–Hartung needs studies to spare, and ones that differ unless it is truncated."""
        weighted = scale.fit(tau2)
        q = max(float(weighted.q), scale.df * (knapp_hartung == "truncated"))
        if knapp_hartung and scale.df > 0 and q > LEAST_CHI_SQUARED:
            return cls(scale, tau2, weighted, weighted.covariance * q / scale.df, scale.df)
        return cls(scale, tau2, weighted, weighted.covariance, np.inf)

    def is_narrowed(self, alpha: float) -> bool:
        """Whether Knapp–Hartung has made the intervals narrower than they are without it."""
        variances = self.covariance[0, 0] / self.weighted.covariance[0, 0]
        return bool(np.sqrt(variances) * critical_value(alpha, self.df) < critical_value(alpha))

    @property
    def mean(self) -> float:
        """The pooled estimate, where there are no moderators."""
        return float(self.weighted.coefficients[0])

    @property
    def std_error(self) -> float:
        """The standard error of the pooled effect."""
        return float(self.covariance[0, 0]) ** 0.5
