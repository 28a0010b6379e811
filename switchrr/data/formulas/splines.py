"""patsy's B-splines, which here say which rows lie past their ends."""

from __future__ import annotations

from typing import Any

import numpy as np
import patsy
from patsy.splines import BS

from switchrr.core.numerics.arrays import Array


class PastTheKnotsError(ValueError):
    """`rows` marks the values that a spline does not reach."""

    def __init__(self, rows: Array, low: float, high: float) -> None:
        super().__init__(
            f"a value lies outside {low:g} to {high:g}, the range that the spline was fitted on"
        )
        self.rows = rows


class _Spline(BS):
    def transform(self, x: Any, *arguments: Any, **options: Any) -> Any:
        values, low, high = np.ravel(x), self._all_knots[0], self._all_knots[-1]
        if (outside := (values < low) | (values > high)).any():
            raise PastTheKnotsError(outside, low, high)
        return super().transform(x, *arguments, **options)


bs = patsy.stateful_transform(_Spline)
