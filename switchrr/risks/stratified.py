"""The score test summed over strata, with the weights of Mantel and Haenszel."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from switchrr.core.counts import Counts
from switchrr.core.delta import TwoRisks, critical_value
from switchrr.core.inversion import accepted_values
from switchrr.core.score import Score
from switchrr.numerics.arrays import Array, divide
from switchrr.risks.comparison import RiskComparison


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

    def z(self, value: Any = 0.0, measure: str = "theta") -> Array:
        """At no effect, its square is the statistic of Cochran, Mantel and Haenszel."""
        each = Score.of(self.tables, np.asarray(value)[..., None], measure, patients=self.patients)
        return divide(each.gap @ self._shares, np.sqrt(each.variance @ self._shares**2))

    def limits(self, measure: str, alpha: float) -> Array:
        """The least and the greatest common value that the test accepts."""
        estimate, quantile = self.averaged.estimate(measure), critical_value(alpha, self.df)
        return accepted_values(lambda value: self.z(value, measure), estimate, quantile, measure)
