"""The score statistic of any measure of effect (Miettinen and Nurminen 1985)."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from switchrr.core.counts import Counts
from switchrr.core.measures import MEASURES
from switchrr.core.numerics.arrays import Array, divide

# Risks that differ by less are equal but for rounding.
_NO_GAP = 1e-15


class Score(NamedTuple):
    """How far two risks lie from a tested value, and the variance of that if the value is true.

    `slope` is how fast the tested value makes risk1 move with risk0.
    """

    gap: Array
    variance: Array
    slope: Any

    @classmethod
    def of(
        cls, tables: Counts, value: Any, measure: str, correlation: Any = 0.0, patients: Any = None
    ) -> Score:
        """Score a value of a measure on 2×2 tables, which may be effective ones.

        `correlation` is that of the two risks. `patients` is the real total, for N/(N − 1).
        """
        tested = MEASURES[measure]
        risk1, risk0 = tested.likeliest_risks(tables, value)
        slope = tested.slope(risk0, value)
        gap = (tables.events1 / tables.n1 - risk1) - slope * (tables.events0 / tables.n0 - risk0)
        var1 = np.maximum(risk1 * (1 - risk1), 0) / tables.n1
        var0 = np.maximum(risk0 * (1 - risk0), 0) / tables.n0 * slope**2
        variance = var1 + var0
        if np.any(correlation):
            variance = np.maximum(variance - 2 * correlation * np.sqrt(var1 * var0), 0)
        total = tables.n1 + tables.n0 if patients is None else patients
        unbiased = variance * (total / np.maximum(total - 1, total / 2))
        return cls(tested.direction * gap * (np.abs(gap) > _NO_GAP), unbiased, slope)

    @property
    def z(self) -> Array:
        """Positive where the estimate is above the tested value."""
        return divide(self.gap, np.sqrt(self.variance))


def deviance_of(tables: Counts, value: Any, measure: str) -> Array:
    """The likelihood-ratio statistic of a value of the measure."""
    return np.maximum(tables.deviance(*MEASURES[measure].likeliest_risks(tables, value)), 0)
