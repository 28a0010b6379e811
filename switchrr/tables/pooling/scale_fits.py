"""The studies, pooled on one scale by inverse variance, Mantel–Haenszel or the likelihood."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from switchrr.core.delta import critical_value, two_sided_p
from switchrr.core.inversion import first_step, outer_limit
from switchrr.core.measures import Scale
from switchrr.core.numerics.arrays import Array, divide
from switchrr.core.numerics.tolerances import HALF_THE_DIGITS
from switchrr.tables.pooling.common_effect import Homogeneity
from switchrr.tables.pooling.inverse_variance import InverseVariance, InverseVarianceFit
from switchrr.tables.pooling.options import PoolingOptions
from switchrr.tables.pooling.study_effects import StudyEffects
from switchrr.tables.stratified_score import StratifiedComparison

_PEAK_PRECISION, _LIMIT_PRECISION = 1e-11, 1e-7
# What rounding leaves of a variance of 0.
_NO_VARIANCE = 1e-20


@dataclass
class ScaleFit(ABC):
    """A pooled effect on one scale. Each is computed when it is first asked for."""

    studies: StudyEffects
    scale: Scale
    options: PoolingOptions

    @property
    @abstractmethod
    def mean(self) -> float:
        """The pooled effect."""

    @property
    @abstractmethod
    def std_error(self) -> float:
        """The standard error of the pooled effect."""

    @property
    @abstractmethod
    def weights(self) -> Array:
        """The studies' weights in it, up to a factor."""

    @property
    def plain_std_error(self) -> float:
        """The standard error without Knapp–Hartung."""
        return self.std_error

    @property
    def df(self) -> float:
        """The degrees of freedom of its test."""
        return self.options.df

    @property
    def quantile(self) -> float:
        """The test's critical value."""
        return critical_value(self.options.alpha, self.df)

    def statistic(self, effect: float) -> float:
        """The size of the z or t statistic for a value of the pooled effect."""
        return abs(float(divide(self.mean - effect, self.std_error)))

    def limit(self, direction: int) -> float:
        """The lower (−1) or upper (+1) confidence limit."""
        return self.mean + direction * self.quantile * self.std_error

    @cached_property
    def interval(self) -> Array:
        """The pooled effect and both limits."""
        return np.array([self.mean, self.limit(-1), self.limit(1)])

    @property
    def measure(self) -> Array:
        """The pooled effect and its limits, as an RR, SR, OR or RD."""
        value, *limits = self.scale.from_link(self.interval)
        return np.array([value, *sorted(limits)])

    @cached_property
    def p_value(self) -> float:
        """The p-value for no effect."""
        return float(two_sided_p(self.statistic(0.0), self.df))

    @property
    def shares(self) -> Array:
        """The weights, summing to 1. Where the data give none, they go by size."""
        weights, tables = self.weights, self.studies.tables
        if not 0 < weights.sum() < np.inf:
            weights = tables.n1 + tables.n0
        return weights / weights.sum()

    @cached_property
    def observed(self) -> InverseVariance:
        """Each study's own effect and variance."""
        observed = self.studies.on(self.scale, self.options.ratio_correction)
        if self.scale.is_ratio or not self.options.as_revman:
            return observed
        # RevMan corrects a difference's variance, and not the difference itself.
        plain = self.scale.of(*self.studies.tables.risks()[:2])
        is_corrected = self.studies.tables.has_zero_cell()
        return replace(observed, estimates=np.where(is_corrected, plain, observed.estimates))

    @property
    def _with_events(self) -> InverseVariance:
        """Without the studies whose effect would come from the correction alone."""
        observed, informative = self.observed, self.studies.tables.has_both_outcomes()
        if not informative.any():
            return InverseVariance(observed.estimates[:1], observed.variances[:1])
        return InverseVariance(observed.estimates[informative], observed.variances[informative])

    @property
    def q(self) -> Homogeneity:
        """Cochran's Q."""
        return self._with_events.cochran()

    @property
    def tau2(self) -> float:
        """The variance of the studies' true effects."""
        return 0.0

    @property
    def tau2_limits(self) -> tuple[float, float]:
        """The confidence limits of τ²."""
        return self.observed.tau2_limits(self.options.alpha)

    @property
    def i2(self) -> float:
        """The share of the studies' spread that is not chance."""
        return self.q.i2

    @cached_property
    def prediction(self) -> Array:
        """Limits for a new study's effect, as metafor computes them."""
        return self.mean + np.array([-1, 1]) * self.quantile * np.sqrt(
            self.std_error**2 + self.tau2
        )


class TwoStageFit(ScaleFit):
    """Each study is reduced to an effect and a variance, and those are averaged."""

    @cached_property
    def fit(self) -> InverseVarianceFit:
        """The weighted least squares."""
        return InverseVarianceFit.of(self.observed, self.options.method, self.options.knapp_hartung)

    @property
    def mean(self) -> float:
        return self.fit.mean

    @property
    def std_error(self) -> float:
        return self.fit.std_error

    @property
    def plain_std_error(self) -> float:
        return float(np.sqrt(self.fit.weighted.covariance[0, 0]))

    @property
    def weights(self) -> Array:
        return self.fit.weighted.weights

    @property
    def df(self) -> float:
        return self.fit.df

    @property
    def q(self) -> Homogeneity:
        return self.observed.cochran()

    @property
    def tau2(self) -> float:
        return self.fit.tau2

    @property
    def i2(self) -> float:
        return self.observed.i2(self.tau2) if self.options.random else self.q.i2


class CommonLikelihoodFit(ScaleFit):
    """One effect for all, by the binomial likelihood with a free baseline risk for each study."""

    def deviance(self, effect: float) -> float:
        """Twice the log-likelihood lost at an effect. It is convex."""
        effect = float(np.clip(effect, -self.scale.end, self.scale.end))
        return float(self.scale.deviance(self.studies.tables, effect).sum())

    @cached_property
    def mean(self) -> float:
        end = self.scale.end
        minimum = scipy.optimize.minimize_scalar(
            self.deviance, bounds=(-end, end), method="bounded", options={"xatol": _PEAK_PRECISION}
        )
        # A search only comes near a maximum that lies at the kink, or at no finite value.
        if self.deviance(0.0) <= minimum.fun + _PEAK_PRECISION:
            return 0.0
        endless = float(np.copysign(np.inf, minimum.x))
        return (
            endless if self.deviance(endless) <= minimum.fun + HALF_THE_DIGITS else float(minimum.x)
        )

    @cached_property
    def least_deviance(self) -> float:
        """The deviance at the estimate."""
        return self.deviance(self.mean)

    @cached_property
    def variances(self) -> Array:
        """What each study's variance would be, if the pooled effect were its own."""
        tables, effect = self.studies.tables, np.clip(self.mean, -self.scale.end, self.scale.end)
        variances = self.scale.variance(tables, *self.scale.risks_given(tables, effect))
        # A study without events has no variance at exactly no effect, though it has on either side.
        return np.where(variances > _NO_VARIANCE, variances, self.observed.variances)

    @property
    def weights(self) -> Array:
        return 1 / (self.variances + self.tau2)

    @property
    def std_error(self) -> float:
        information = self.weights.sum()
        return float(information**-0.5) if information and np.isfinite(self.mean) else np.nan

    def statistic(self, effect: float) -> float:
        return float(np.sqrt(max(self.deviance(effect) - self.least_deviance, 0)))

    def limit(self, direction: int) -> float:
        return self._limit_from(self.mean, direction)

    def _limit_from(self, accepted: float, direction: int) -> float:
        quantile = self.quantile
        step = direction * first_step(quantile * self.std_error)
        return outer_limit(
            lambda effect: self.statistic(effect) - quantile,
            accepted,
            step,
            self.scale.end,
            _LIMIT_PRECISION,
        )


class MantelHaenszelFit(ScaleFit):
    """One effect for all, as a mean weighted by size. It holds however small the studies."""

    @cached_property
    def _fit(self) -> tuple[float, float, Array]:
        return self.scale.mantel_haenszel(self.studies.tables)

    @property
    def mean(self) -> float:
        return float(self._fit[0])

    @property
    def std_error(self) -> float:
        return float(self._fit[1])

    @property
    def weights(self) -> Array:
        return self._fit[2]

    @cached_property
    def _score_test(self) -> StratifiedComparison | None:
        """What stands in when an arm has no events at all, and so there is no Wald test."""
        if 0 < self.std_error < np.inf:
            return None
        tables = self.studies.tables
        return StratifiedComparison(tables, tables.n1 + tables.n0, self.df)

    def statistic(self, effect: float) -> float:
        if self._score_test is None:
            return super().statistic(effect)
        value = self.scale.from_link(np.clip(effect, -self.scale.end, self.scale.end))
        return abs(float(self._score_test.z(value, self.scale.name)))

    def limit(self, direction: int) -> float:
        if self._score_test is None:
            return super().limit(direction)
        estimate = self.scale.from_link(np.array(self.mean))
        limits = self._score_test.limits(self.scale.name, self.options.alpha, estimate)
        return float(np.sort(self.scale.to_link(limits))[int(direction > 0)])

    @property
    def q(self) -> Homogeneity:
        """Cochran's Q around the Mantel–Haenszel estimate, as in RevMan and metafor."""
        if not np.isfinite(self.mean):
            return super().q
        # To a difference, a study without events does speak.
        each = self._with_events if self.scale.is_ratio else self.observed
        return Homogeneity.of(np.sum((each.estimates - self.mean) ** 2 / each.variances), each.df)
