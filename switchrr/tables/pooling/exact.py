"""Random effects on one scale by the binomial likelihood, with no correction for zero cells."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy
from scipy import special

from switchrr.core.numerics.arrays import Array
from switchrr.tables.pooling.integrated_likelihood import (
    IntegratedLikelihood,
    PartOfLikelihood,
    TiledLikelihood,
)
from switchrr.tables.pooling.inverse_variance import InverseVariance
from switchrr.tables.pooling.scale_fits import CommonLikelihoodFit

# Past this τ, one study's ratio is commonly 20,000 times another's.
LARGEST_TAU = 5.0
# With fewer studies, a fit without one is as quick by itself.
_WORTH_SHARING = 20
# Deviances closer than this are equal, as far as the integration can tell.
_NEGLIGIBLE = 1e-4
# Both are relative. A peak is flat, so its height needs few digits of its place.
_TAU_PRECISION, _PEAK_PRECISION = 1e-5, 1e-3


class _Point(NamedTuple):
    deviance: float
    tau: float
    mean: float


class ExactFit(CommonLikelihoodFit):
    """The mean and τ of normally distributed effects, for at least two studies.

    At any one τ the deviance is convex in the mean. Over τ it can have several dips, so every
    search starts from a grid of τ. `part_of` is a fit of a few more studies whose work can be
    shared, and which of its studies these are.
    """

    part_of: tuple[ExactFit, Array] | None = None

    @cached_property
    def _likelihood(self) -> IntegratedLikelihood | PartOfLikelihood:
        own = partial(IntegratedLikelihood, self.studies.tables, self.scale)
        if self.part_of is None or len(self.studies) < _WORTH_SHARING:
            return own()
        whole, kept = self.part_of
        # Without the most precise study the grid of τ differs, and would need tiles of its own.
        is_alike = np.array_equal(self._taus, whole._taus)
        return PartOfLikelihood(whole._tiles, kept, own) if is_alike else own()

    @cached_property
    def _tiles(self) -> TiledLikelihood:
        likelihood = IntegratedLikelihood(self.studies.tables, self.scale)
        return TiledLikelihood(likelihood, self._taus, self.observed.variances)

    @cached_property
    def _common(self) -> CommonLikelihoodFit:
        return CommonLikelihoodFit(self.studies, self.scale, self.options)

    @cached_property
    def _taus(self) -> Array:
        """The first stands for zero. The others grow by a factor of about 2."""
        largest = min(LARGEST_TAU, self.scale.end)
        least = min(np.sqrt(self.observed.variances.min()), largest) / 4
        size = 1 + int(np.ceil(np.log2(largest / least)))
        return np.append(least * _TAU_PRECISION, np.geomspace(least, largest, size))

    def _best_mean(self, tau: float, start: float) -> _Point:
        step = np.sum(1 / (self.observed.variances + tau**2)) ** -0.5
        mean, deviance = _descend(
            lambda mean: float(self._likelihood.deviance(mean, tau)), start, step, self.scale.end
        )
        return _Point(deviance, tau, mean)

    @cached_property
    def _ridge(self) -> list[_Point]:
        """The best mean at each τ of the grid."""
        points, mean = [], self._common.mean
        for tau in self._taus:
            points.append(self._best_mean(tau, mean))
            mean = points[-1].mean
        return points

    def _refine_tau(
        self, deviance: Callable[[float], float], on_grid: Array
    ) -> tuple[float, float]:
        """The best τ and its deviance, between the neighbours of the grid's best."""
        best, taus = int(np.argmin(on_grid)), self._taus
        low, high = taus[max(best - 1, 0)], taus[min(best + 1, len(taus) - 1)]
        minimum = scipy.optimize.minimize_scalar(
            deviance,
            bounds=(low, high),
            method="bounded",
            options={"xatol": _PEAK_PRECISION * high},
        )
        return (
            (minimum.x, minimum.fun) if minimum.fun < on_grid[best] else (taus[best], on_grid[best])
        )

    @cached_property
    def _best(self) -> _Point:
        at_zero, start = self._ridge[0], min(self._ridge).mean
        tau, deviance = self._refine_tau(
            lambda tau: self._best_mean(tau, start).deviance,
            np.array([point.deviance for point in self._ridge]),
        )
        if deviance > at_zero.deviance - _NEGLIGIBLE:
            return _Point(at_zero.deviance, 0.0, self._common.mean)
        return self._best_mean(tau, start)

    @property
    def mean(self) -> float:
        return self._best.mean

    @property
    def tau2(self) -> float:
        return float(self._best.tau**2)

    @property
    def is_unbounded(self) -> bool:
        """Whether the likelihood still rises at the largest τ that is tried."""
        return bool(self._best.tau > 0.99 * self._taus[-1])

    @property
    def df(self) -> float:
        return len(self.studies) - 1

    def deviance(self, effect: float) -> float:
        """The deviance of a mean, with τ at its best."""
        mean = float(np.clip(effect, -self.scale.end, self.scale.end))
        return self._refine_tau(
            lambda tau: float(self._likelihood.deviance(mean, tau)),
            self._likelihood.deviance(mean, self._taus),
        )[1]

    def statistic(self, effect: float) -> float:
        """For k precise studies the likelihood ratio is k·log(1 + t²/(k − 1)). Solve that for t."""
        ratio = max(self.deviance(effect) - self._best.deviance, 0) * (effect != self.mean)
        return float(np.sqrt(self.df * np.expm1(min(ratio / len(self.studies), 500))))

    @property
    def _cutoff(self) -> float:
        return self._best.deviance + len(self.studies) * np.log1p(self.quantile**2 / self.df)

    def limit(self, direction: int) -> float:
        # Start beyond any second dip, so that the interval holds both.
        accepted = [each.mean for each in self._ridge if each.deviance < self._cutoff] + [self.mean]
        return self._limit_from(max(accepted, key=lambda mean: direction * mean), direction)

    @cached_property
    def tau2_limits(self) -> tuple[float, float]:
        """By the profile likelihood."""
        cutoff = self._best.deviance + special.chdtri(1, self.options.alpha)
        best = [self._best] if self.tau2 else []
        points = sorted(self._ridge + best, key=lambda point: point.tau)
        accepted = [i for i, point in enumerate(points) if point.deviance <= cutoff]

        def crossing(inside: _Point, outside: _Point) -> float:
            return scipy.optimize.brentq(
                lambda tau: self._best_mean(tau, inside.mean).deviance - cutoff,
                inside.tau,
                outside.tau,
                rtol=_TAU_PRECISION,
            )

        first, last = accepted[0], accepted[-1]
        low = crossing(points[first], points[first - 1]) if first else 0.0
        high = crossing(points[last], points[last + 1]) if points[last + 1 :] else np.inf
        return low**2, high**2

    @property
    def i2(self) -> float:
        variances = self.variances[np.isfinite(self.variances)]
        if len(variances) < 2:
            return 0.0
        return InverseVariance(np.zeros(len(variances)), variances).i2(self.tau2)

    @cached_property
    def prediction(self) -> Array:
        """A new study's effect costs deviance too. Its limits are where the total is too large.

        That allows for the error in τ. For precise studies it is the classical t interval.
        """
        if not np.isfinite(self.mean):
            return self.interval[1:]
        start = self._best.mean

        def furthest(direction: int) -> float:
            def reach(point: _Point) -> float:
                error = 1 / np.sum(1 / (self.variances + point.tau**2))
                square = (self._cutoff - point.deviance) * (point.tau**2 + error)
                if square > 0:
                    return direction * point.mean + np.sqrt(square)
                # A rejected τ reaches nowhere, and the slope leads a search back to accepted ones.
                return self._cutoff - point.deviance - self.scale.end

            on_grid = -np.array(list(map(reach, self._ridge)))
            reached = -self._refine_tau(lambda tau: -reach(self._best_mean(tau, start)), on_grid)[1]
            return direction * max(reached, reach(self._best), *direction * self.interval)

        return np.array([furthest(-1), furthest(1)])


def _descend(
    convex: Callable[[float], float], start: float, step: float, end: float
) -> tuple[float, float]:
    """The minimum between ±`end` and its value, bracketed by steps that double from `start`."""
    start = float(np.clip(start, -end, end))
    at_start, bounds = convex(start), []
    for direction in (-1, 1):
        least, distance = at_start, step
        while abs(bound := start + direction * distance) < end and (value := convex(bound)) < least:
            least, distance = value, 2 * distance
        bounds.append(float(np.clip(bound, -end, end)))
    minimum = scipy.optimize.minimize_scalar(
        convex, bounds=bounds, method="bounded", options={"xatol": _PEAK_PRECISION * step}
    )
    return (minimum.x, minimum.fun) if minimum.fun < at_start else (start, at_start)
