"""The profile likelihood of one contrast, across the kink."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from switchrr.core.inversion import LARGEST_ETA, first_step, nearby_limit, outer_limit
from switchrr.core.numerics.arrays import Array
from switchrr.regression.solvers.fit import ContrastTest, Fit
from switchrr.regression.solvers.newton import Maximum, Restriction
from switchrr.regression.solvers.regime_search import Search, highest

_MAXIMA_FOLLOWED = 3
# Two searches for one maximum give statistics this close.
_SAME_Z = 1e-5


class Profile(ContrastTest):
    """The best fit at each value of a contrast.

    With a robust covariance the likelihood ratio is divided by the contrast's design effect
    (Rao and Scott 1984), so that it has the sandwich's width and the likelihood's shape.
    """

    def __init__(
        self, fit: Fit, contrast: Array, search: Search, maximum: Maximum, design_effect: float
    ) -> None:
        super().__init__(fit, contrast)
        self.fit, self.search, self.maximum, self.design_effect = (
            fit,
            search,
            maximum,
            design_effect,
        )
        self._solved: dict[float, Maximum] = {self.estimate: maximum}

    @property
    def _has_rivals(self) -> bool:
        """Whether a restricted fit can have other local maxima."""
        return self.search.likelihood.cells.shape[1] > 1 or self.search.may_have_second_maximum

    @cached_property
    def _rivals(self) -> list[Maximum]:
        return self.search.rivals(self.contrast)

    def _z(self, maximum: Maximum) -> float:
        return float(np.sqrt(2 * max(self.maximum.llf - maximum.llf, 0) / self.design_effect))

    def near(self, value: float) -> Maximum:
        """The local maximum at `value` that the nearest one so far leads to."""
        if value not in self._solved:
            nearest = self._solved[min(self._solved, key=lambda known: abs(known - value))]
            self._solved[value] = self.search.nearby_maximum(
                Restriction(self.contrast, value), nearest
            )
        return self._solved[value]

    def z(self, value: float) -> float:
        """The root of the likelihood-ratio statistic for `value`, from a full search."""
        search = self.search
        if value == 0 and search.likelihood.cells.shape[1] == 1:
            self._solved.setdefault(0.0, search.null)
            return self._z(search.null)
        local = self.near(value)
        if self._has_rivals:
            self._solved[value] = highest(
                [local, search.restricted_maximum(Restriction(self.contrast, value), local)]
            )
        return self._z(self._solved[value])

    def parameters_at(self, value: float) -> Array:
        return self.near(value).x

    def _local_limit(self, start: float, step: float, quantile: float) -> float:
        def z(value: float) -> float:
            return self._z(self.near(value))

        limit = None
        if start == self.estimate and abs(step) < 1:
            limit = nearby_limit(z, start, step, quantile, self.precision)
        return outer_limit(lambda t: z(t) - quantile, start, step) if limit is None else limit

    def _limit(self, direction: int, quantile: float) -> float:
        # If the test accepts a second maximum, the limit lies beyond it.
        accepted = [p for p in [self.maximum, *self._rivals] if self._z(p) < quantile]
        outermost = max(accepted, key=lambda maximum: direction * (self.contrast @ maximum.x))
        start = float(self.contrast @ outermost.x)
        self._solved.setdefault(start, outermost)
        std_error = np.linalg.norm(self.contrast @ self.fit.model_root)
        step = first_step(quantile * std_error * np.sqrt(self.design_effect))
        if direction * start < -LARGEST_ETA / 2:
            step = min(abs(start), LARGEST_ETA) - 3
        for _ in range(_MAXIMA_FOLLOWED):
            limit = self._local_limit(start, direction * step, quantile)
            if np.isinf(limit) or limit == start or not self._has_rivals:
                return limit
            if min(quantile, self._z(self.near(limit))) - _SAME_Z < self.z(limit):
                return limit
            # The full search found a higher local maximum there, so follow that one instead.
            start, step = limit, step / 4
            self._solved = {t: p for t, p in self._solved.items() if direction * (t - limit) <= 0}
        # A maximum at infinite coefficients cannot be followed, so search in full at every value.
        return outer_limit(lambda t: self.z(t) - quantile, start, direction * step)
