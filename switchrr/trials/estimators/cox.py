"""The Cox model of who is censored. See `working_models`."""

from __future__ import annotations

from typing import Any

import numpy as np

from switchrr.core.numerics.arrays import Array
from switchrr.core.numerics.split_design import Indicators, SplitDesign, add_products, gram
from switchrr.core.numerics.tolerances import TINY
from switchrr.trials.estimators.working_models import RIDGE, Inverse, Objective, maximise


class Cox:
    """Proportional hazards, with Breslow's handling of ties.

    A row is at risk at the first `n_at_risk` of the times at which anybody leaves. If `leaves`,
    it leaves at the last of those.
    """

    def __init__(self, covariates: Any, n_at_risk: Array, leaves: Array, people: Array) -> None:
        self.covariates, self.n_at_risk, self.people = covariates, n_at_risk, people
        self.leaving = people * leaves
        self._last_time = SplitDesign.of(Indicators(n_at_risk - 1, np.ones(n_at_risk.max())))
        self._by_time = self._last_time @ self.leaving
        self._ridge = np.full(len(covariates), RIDGE * self.leaving.sum())

    def _at_risk(self, linear: Array) -> tuple[Array, Array]:
        """Each row's relative hazard, and the sum of those at risk at each time."""
        relative = np.exp(np.maximum(linear - linear.max(), -300))
        return relative, np.cumsum((self._last_time @ (self.people * relative))[::-1])[::-1]

    def _expand(self, x: Array) -> Objective:
        linear = x @ self.covariates
        relative, at_risk = self._at_risk(linear)

        def derivatives() -> tuple[Array, Array]:
            hazard = np.append(0, np.cumsum(self._by_time / at_risk))
            expected = self.people * relative * hazard[self.n_at_risk]
            sums = np.zeros((len(at_risk), len(x)))
            add_products(sums, self._last_time, self.people * relative, self.covariates)
            means = np.cumsum(sums[::-1], axis=0)[::-1] / at_risk[:, None]
            information = gram(self.covariates, expected) - (means.T * self._by_time) @ means
            return self.covariates @ (self.leaving - expected), information

        return Objective(
            self.leaving @ np.log(relative) - self._by_time @ np.log(at_risk), derivatives
        )

    def score_at_zero(self) -> tuple[Array, Array]:
        """The score and information where no covariate matters."""
        return self._expand(np.zeros(len(self.covariates))).derivatives()

    def chance_of_staying(self, n_times: Array) -> Array:
        """Each row's fitted chance of outlasting its first `n_times` times.

        The baseline is Kalbfleisch and Prentice's, so without covariates this is Kaplan–Meier.
        """
        x = maximise(self._expand, np.zeros(len(self.covariates)), self._ridge, Inverse.of).x
        relative, at_risk = self._at_risk(x @ self.covariates)
        left = self._last_time @ (self.leaving * relative)
        steps = -np.log(np.maximum(1 - left / at_risk, TINY)) * self._by_time / left
        return np.exp(-np.append(0, np.cumsum(steps))[n_times] * relative)
