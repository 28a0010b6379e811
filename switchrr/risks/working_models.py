"""Logistic and Cox models that serve only for their predictions.

Nobody reads their coefficients, so a ridge that is far too slight to move a prediction keeps them
finite. A level without events, or a column that repeats another, then needs no care of its own.
Designs have their columns in rows, each of mean square 1.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from switchrr.numerics.arrays import Array, divide
from switchrr.numerics.basis import whitening
from switchrr.numerics.newton import Iterate, has_risen, newton, rounding_of
from switchrr.numerics.split_design import Indicators, SplitDesign, add_products, gram
from switchrr.numerics.tolerances import TINY

# As a share of the information that the outcomes hold.
_RIDGE = 1e-9
# Converged when a full step promises less than this in log-likelihood.
_TOLERANCE = 1e-9


class _Objective(NamedTuple):
    """A log-likelihood, and a function that gives its score and information at the same point."""

    value: float
    derivatives: Callable[[], tuple[Array, Array]]


class _Optimum(NamedTuple):
    """The coefficients, and R such that R Rᵀ inverts their information."""

    x: Array
    root: Array
    converged: bool


def _maximise(expand: Callable[[Array], _Objective], x: Array, ridge: Array) -> _Optimum:
    """The maximum of a concave function less Σ ridge · x² / 2."""

    def height(x: Array, here: _Objective) -> float:
        return float(here.value - ridge @ x**2 / 2)

    def at(x: Array, here: _Objective) -> Iterate:
        score, information = here.derivatives()
        information[np.diag_indices(len(x))] += ridge
        root, before = whitening(information), height(x, here)
        whitened = (score - ridge * x) @ root
        move, gain = root @ whitened, whitened @ whitened / 2

        def advanced(share: float) -> Iterate | None:
            there = expand(moved := x + share * move)
            is_gain = has_risen(before, height(moved, there), share * gain)
            return at(moved, there) if is_gain else None

        return Iterate(x, move, gain, gain < _TOLERANCE + rounding_of(before), advanced, root)

    end = newton(at(x, expand(x)), most_halvings=50, most_steps=100)
    return _Optimum(end.solution, end.state, end.has_arrived)


class Logistic(NamedTuple):
    """logit risk = `by_covariates` + the intercept of the row's cell."""

    design: SplitDesign
    by_covariates: Array
    intercepts: Array
    root: Array
    converged: bool


def fit_logistic(covariates: Any, cell: Array, events: Array, people: Array) -> Logistic:
    """Each cell's fitted events equal its own. One that has people needs both outcomes.

    `events` may be sums of pseudo-values.
    """
    totals = np.bincount(cell, people)
    risk = divide(np.bincount(cell, events), totals, 0.5)
    design, split = (
        SplitDesign.of(covariates, Indicators(cell, np.ones(len(totals)))),
        len(covariates),
    )

    def expand(x: Array) -> _Objective:
        linear = x @ design

        def derivatives() -> tuple[Array, Array]:
            fitted = special.expit(linear)
            return design @ (events - people * fitted), gram(design, people * fitted * (1 - fitted))

        softplus = np.maximum(linear, 0) + np.log1p(np.exp(-np.abs(linear)))
        return _Objective(events @ linear - people @ softplus, derivatives)

    ridge = np.append(np.full(split, _RIDGE * (totals @ (risk * (1 - risk)))), totals == 0)
    x, root, converged = _maximise(expand, np.append(np.zeros(split), special.logit(risk)), ridge)
    return Logistic(design, x[:split] @ covariates, x[split:], root, converged)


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
        self._ridge = np.full(len(covariates), _RIDGE * self.leaving.sum())

    def _at_risk(self, linear: Array) -> tuple[Array, Array]:
        """Each row's relative hazard, and the sum of those at risk at each time."""
        relative = np.exp(np.maximum(linear - linear.max(), -300))
        return relative, np.cumsum((self._last_time @ (self.people * relative))[::-1])[::-1]

    def _expand(self, x: Array) -> _Objective:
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

        return _Objective(
            self.leaving @ np.log(relative) - self._by_time @ np.log(at_risk), derivatives
        )

    def score_at_zero(self) -> tuple[Array, Array]:
        """The score and information where no covariate matters."""
        return self._expand(np.zeros(len(self.covariates))).derivatives()

    def chance_of_staying(self, n_times: Array) -> Array:
        """Each row's fitted chance of outlasting its first `n_times` times.

        The baseline is Kalbfleisch and Prentice's, so without covariates this is Kaplan–Meier.
        """
        x = _maximise(self._expand, np.zeros(len(self.covariates)), self._ridge).x
        relative, at_risk = self._at_risk(x @ self.covariates)
        left = self._last_time @ (self.leaving * relative)
        steps = -np.log(np.maximum(1 - left / at_risk, TINY)) * self._by_time / left
        return np.exp(-np.append(0, np.cumsum(steps))[n_times] * relative)
