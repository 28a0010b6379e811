"""The matched link: the log-binomial model, or that for the absence of the event."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from switchrr.core.numerics.arrays import Array
from switchrr.core.numerics.tolerances import NEGLIGIBLE, SQUARABLE
from switchrr.core.theta import theta_from_scale
from switchrr.regression.solvers.likelihood import (
    Likelihood,
    RowTerms,
    hits_and_misses,
    on_log_scale,
)

_NEAR_THE_BOUND = 1e-3  # in log risk


@dataclass(frozen=True)
class MatchedLikelihood(Likelihood):
    """One linear predictor for log μ (`side` −1), or for −log(1 − μ) (`side` +1).

    All rows share that regime, whatever the sign of their η. So there is no kink, and the
    likelihood is concave; but constraints must hold the fitted risks within [0, 1].
    """

    side: int = -1
    has_kink = False

    @classmethod
    def of(cls, likelihood: Likelihood, side: int) -> MatchedLikelihood:
        """Put a likelihood's rows under the matched link of one regime."""
        return cls(**likelihood.rows(), side=side)

    def sides_of(self, etas: Array, otherwise: Any = -1.0) -> Array:
        return np.full(len(etas), float(self.side))

    def on_kink(self, x: Array) -> Array:
        return np.zeros(len(self.cells), dtype=bool)

    def on_boundary(self, x: Array) -> bool:
        return bool((self._constraints @ x).min() < NEGLIGIBLE)

    def represents(self, effect: Any) -> Any:
        return ~(self.side * np.sign(effect) < 0)

    def thetas(self, effect_rows: Array, etas: Array, x: Array) -> Array:
        # A ratio past the null has no θ by itself, so it is converted at the mean baseline.
        baseline = self.mean_baselines(effect_rows, x)[0]
        return theta_from_scale(etas, self.side, np.clip(baseline, 0, 1))

    def risk(self, linear_base: Array, eta: Any) -> Array:
        linear = linear_base + eta
        return np.exp(linear) if self.side < 0 else -np.expm1(-linear)

    def risk_slopes(self, linear_base: Array, eta: Any, side: Any) -> tuple[Array, Array]:
        slope = np.exp(-self.side * (linear_base + eta))
        return slope, slope

    def row_terms(
        self, base: Array, eta: Any, side: Any, events: Array, nonevents: Array, expected: bool
    ) -> RowTerms:
        hits, misses = hits_and_misses(events, nonevents, self.side)
        log_risk = np.minimum(-self.side * (base + eta), 0)
        rest = np.maximum(-np.expm1(log_risk), SQUARABLE)
        slope, weight = on_log_scale(hits, misses, np.exp(log_risk), rest, expected)
        llf, score = hits * log_risk + misses * np.log(rest), -self.side * slope
        return RowTerms(llf, score, score, weight, weight, weight)

    @cached_property
    def _constraints(self) -> Array:
        return self.side * np.asarray(self.design).T

    def constraints(self, sides: Array) -> Array:
        return self._constraints

    def starting_values(self) -> Array:
        hits, misses = hits_and_misses(self.events.sum(), self.nonevents.sum(), self.side)
        return self._constant(-self.side * np.log((hits + 0.5) / (hits + misses + 1)))

    def move_effects(self, x: Array, step: Array) -> Array:
        # A miss at a risk of 1 has no likelihood, so step back from that constraint.
        misses = hits_and_misses(self.events, self.nonevents, self.side)[1]
        nearest = np.min(self._constraints @ (x + step), where=misses > 0, initial=np.inf)
        return x + step + (nearest < _NEAR_THE_BOUND) * self._constant(0.1 * self.side)
