"""The score test summed over strata, with the weights of Mantel and Haenszel."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from switchrr.core.comparison import RiskComparison
from switchrr.core.counts import Counts
from switchrr.core.delta import TwoRisks, critical_value
from switchrr.core.inversion import accepted_values
from switchrr.core.numerics.arrays import Array, divide
from switchrr.core.score import Score
from switchrr.core.theta import switch


@dataclass(frozen=True)
class StratifiedComparison:
    """One θ, RR or RD for several tables (Miettinen and Nurminen 1985).

    The tables may be effective ones, and `patients` are their true sizes.
    """

    tables: Counts
    patients: Array
    df: float

    @cached_property
    def _shares(self) -> Array:
        weights = self.tables.n1 * self.tables.n0 / (self.tables.n1 + self.tables.n0)
        return weights / weights.sum()

    @cached_property
    def averaged(self) -> RiskComparison:
        """The weighted mean risks, whose θ, RR and RD are those of Mantel and Haenszel."""
        each, shares = self.tables.risks(), self._shares
        risks = np.clip([shares @ each.risk1, shares @ each.risk0], 0, 1)
        # A stratum's own variance is too small if it has few patients, and none with one an arm.
        n1, n0 = (1 / (shares**2 @ (1 / n)) for n in (self.tables.n1, self.tables.n0))
        return RiskComparison(TwoRisks(*risks, *risks * (1 - risks) / [n1, n0]), n1, n0, self.df)

    def as_two_risks(self, theta: float) -> RiskComparison:
        """The mean control risk and the risk that a common θ gives it, with their covariance.

        What the strata take out of the variance of the contrast appears as the risks' correlation.
        """
        averaged = self.averaged
        risk0, sizes = averaged.risks.risk0, np.array([averaged.n1, averaged.n0])
        risks = np.array([switch(risk0, theta), risk0])
        var1, var0 = risks * (1 - risks) / sizes
        ratio = 1 - abs(theta)
        within = Score.of(self.tables, np.array([theta]), "theta", patients=self.patients).variance
        # The comparison's own test puts back the factor N / (N − 1).
        contrast = within @ self._shares**2 * (1 - 1 / max(sizes.sum(), 2))
        covariance = divide(var1 + ratio**2 * var0 - contrast, 2 * ratio) if ratio else 0.0
        covariance = np.clip(covariance, *np.sqrt(var1 * var0) * np.array([-1, 1]))
        both = TwoRisks(risks[0], risk0, var1, var0, covariance)
        return RiskComparison(both, averaged.n1, averaged.n0, self.df)

    def z(self, value: Any = 0.0, measure: str = "theta") -> Array:
        """At no effect, its square is the statistic of Cochran, Mantel and Haenszel."""
        each = Score.of(self.tables, np.asarray(value)[..., None], measure, patients=self.patients)
        return divide(each.gap @ self._shares, np.sqrt(each.variance @ self._shares**2))

    def limits(self, measure: str, alpha: float, estimate: Any = None) -> Array:
        """The least and the greatest common value that the test accepts, around an estimate.

        By default that is the measure of the mean risks. A common odds ratio needs its own.
        """
        estimate = self.averaged.estimate(measure) if estimate is None else estimate
        quantile = critical_value(alpha, self.df)
        return accepted_values(lambda value: self.z(value, measure), estimate, quantile, measure)
