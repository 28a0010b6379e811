"""The four scales on which effects are pooled. On each, an effect above zero means more events."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import special

from switchrr.core.counts import Counts
from switchrr.core.inversion import LARGEST_ETA
from switchrr.core.numerics.arrays import Array, divide
from switchrr.core.numerics.tolerances import NEGLIGIBLE
from switchrr.core.restricted_risks import given_log_or, given_log_rr, given_rd


class Scale(ABC):
    """An effect is link(risk1) − link(risk0). One of ±`end` is as large as can be."""

    measure: str
    label: str
    end = LARGEST_ETA

    @abstractmethod
    def link(self, risk: Any) -> Array:
        """A risk on this scale."""

    @abstractmethod
    def patient_variance(self, risk: Any) -> Array:
        """The variance of an arm's link, times its patients."""

    @abstractmethod
    def risks_given(self, tables: Counts, effect: Any) -> tuple[Array, Array]:
        """The most likely risk1 and risk0 if the effect is known."""

    def as_measure(self, effect: Any) -> Array:
        """An effect as the RR, SR, OR or RD."""
        with np.errstate(over="ignore"):
            return np.exp(effect)

    def from_measure(self, value: Any) -> Array:
        """The inverse of `as_measure`."""
        with np.errstate(divide="ignore"):
            return np.log(value)

    def variance(self, tables: Counts, risk1: Any, risk0: Any) -> Array:
        """The variance of each table's effect, if these are its risks."""
        return self.patient_variance(risk1) / tables.n1 + self.patient_variance(risk0) / tables.n0

    def observed(self, tables: Counts) -> tuple[Array, Array]:
        """Each table's effect and its variance."""
        risk1, risk0 = tables.risks()[:2]
        return self.link(risk1) - self.link(risk0), self.variance(tables, risk1, risk0)

    def deviance(self, tables: Counts, effect: Any) -> Array:
        """Each table's deviance at an effect, with its baseline risk at its best."""
        return tables.deviance(*self.risks_given(tables, effect))


class _LogRiskRatio(Scale):
    measure, label = "rr", "log RR"

    def link(self, risk: Any) -> Array:
        return np.log(risk)

    def patient_variance(self, risk: Any) -> Array:
        return divide(1 - risk, risk)

    def risks_given(self, tables: Counts, effect: Any) -> tuple[Array, Array]:
        return given_log_rr(tables, effect)


class _LogSurvivalRatio(Scale):
    measure, label = "sr", "−log SR"

    def link(self, risk: Any) -> Array:
        return -np.log1p(-risk)

    def patient_variance(self, risk: Any) -> Array:
        return divide(risk, 1 - risk)

    def risks_given(self, tables: Counts, effect: Any) -> tuple[Array, Array]:
        spared1, spared0 = given_log_rr(tables.complement(), -effect)
        return 1 - spared1, 1 - spared0

    def deviance(self, tables: Counts, effect: Any) -> Array:
        return RR.deviance(tables.complement(), -effect)  # one minus a tiny share loses its digits

    def as_measure(self, effect: Any) -> Array:
        return super().as_measure(-effect)

    def from_measure(self, value: Any) -> Array:
        return -super().from_measure(value)


class _LogOddsRatio(Scale):
    measure, label = "or", "log OR"

    def link(self, risk: Any) -> Array:
        return special.logit(risk)

    def patient_variance(self, risk: Any) -> Array:
        return divide(1, risk * (1 - risk))

    def risks_given(self, tables: Counts, effect: Any) -> tuple[Array, Array]:
        return given_log_or(tables, effect)


class _RiskDifference(Scale):
    measure, label, end = "rd", "RD", 1 - NEGLIGIBLE

    def link(self, risk: Any) -> Array:
        return risk

    def patient_variance(self, risk: Any) -> Array:
        return risk * (1 - risk)

    def risks_given(self, tables: Counts, effect: Any) -> tuple[Array, Array]:
        return given_rd(tables, effect)

    def as_measure(self, effect: Any) -> Array:
        return np.clip(effect, -1, 1)

    def from_measure(self, value: Any) -> Array:
        return value


RR, SR, RD, OR = _LogRiskRatio(), _LogSurvivalRatio(), _RiskDifference(), _LogOddsRatio()
SCALES = {scale.measure: scale for scale in (RR, SR, RD, OR)}


def scale_of(side: float) -> Scale:
    """The scale of a regime: −1 is a decrease, and +1 an increase."""
    return SR if side > 0 else RR
