"""Logistic and Cox models that serve only for their predictions: of outcomes, and of dropout."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from switchrr.core.numerics.arrays import LARGE, Array, divide, pilot_rows
from switchrr.core.numerics.basis import whitening
from switchrr.core.numerics.newton import Iterate, has_risen, newton, rounding_of
from switchrr.core.numerics.split_design import (
    Indicators,
    SplitDesign,
    add_products,
    gram,
    row_blocks,
    without_leading_factor,
)
from switchrr.core.numerics.tolerances import TINY

# As a share of the information that the outcomes hold.
RIDGE = 1e-9
# Converged when a full step promises less than this in log-likelihood.
_TOLERANCE = 1e-9
# A subsample with a logit beyond this may be separated, and is then a bad start.
_LARGEST_PILOT_LOGIT = 10


class Objective(NamedTuple):
    """A log-likelihood, and a function that gives its score and information at the same point."""

    value: float
    derivatives: Callable[[], tuple[Array, Any]]


class Inverse(NamedTuple):
    """The inverse of an information matrix, as root · rootᵀ + diag(own)."""

    root: Array
    own: Array

    @classmethod
    def of(cls, information: Array, ridge: Array) -> Inverse:
        """With the ridge added."""
        return cls(whitening(information + np.diag(ridge)), np.zeros(len(ridge)))

    def whole_root(self) -> sparse.csr_array:
        """R such that R Rᵀ is the inverse."""
        diagonal = sparse.csc_array(sparse.diags(np.sqrt(self.own)))[:, np.flatnonzero(self.own)]
        return sparse.csr_array(sparse.hstack([sparse.csr_array(self.root), diagonal]))


class Optimum(NamedTuple):
    """The coefficients, and the inverse of their information."""

    x: Array
    inverse: Inverse
    converged: bool


def maximise(
    expand: Callable[[Array], Objective],
    x: Array,
    ridge: Array,
    invert: Callable[[Any, Array], Inverse],
) -> Optimum:
    """The maximum of a concave function less Σ ridge · x² / 2."""

    def height(x: Array, position: Objective) -> float:
        return float(position.value - ridge @ x**2 / 2)

    def at(x: Array, position: Objective) -> Iterate:
        score, information = position.derivatives()
        inverse, score, before = invert(information, ridge), score - ridge * x, height(x, position)
        whitened = score @ inverse.root
        move = inverse.root @ whitened + inverse.own * score
        gain = (whitened @ whitened + inverse.own @ score**2) / 2

        def advanced(share: float) -> Iterate | None:
            there = expand(moved := x + share * move)
            is_gain = has_risen(before, height(moved, there), share * gain)
            return at(moved, there) if is_gain else None

        return Iterate(x, move, gain, gain < _TOLERANCE + rounding_of(before), advanced, inverse)

    end = newton(at(x, expand(x)), most_halvings=50, most_steps=100)
    return Optimum(end.solution, end.state, end.has_arrived)


class Cox:
    """Proportional hazards, with a baseline for each stratum, and Breslow's handling of ties.

    The times at which anybody leaves are numbered through the strata, and `starts` has the number
    of each stratum's first. A row is at risk from its own stratum's first time to its `last`, which
    is −1 if there is none. If `leaves`, it leaves at that last time.
    """

    def __init__(
        self, covariates: Any, last: Array, leaves: Array, people: Array, starts: Array
    ) -> None:
        self.covariates, self.last, self.people, self._starts = covariates, last, people, starts
        self.leaving = people * leaves
        self._last_time = SplitDesign.of(Indicators(last, np.ones(last.max() + 1)))
        self._by_time = self._last_time @ self.leaving
        self._ridge = np.full(len(covariates), RIDGE * self.leaving.sum())

    def _from_then_on(self, by_time: Array) -> Array:
        """Sum over each time and the later ones of its stratum."""
        strata = np.split(by_time, self._starts[1:])
        return np.concatenate([np.cumsum(each[::-1], axis=0)[::-1] for each in strata])

    def _until(self, by_time: Array, last: Array) -> Array:
        """For each row, sum over the times of its stratum up to `last`."""
        strata = np.split(by_time, self._starts[1:])
        return np.concatenate([*map(np.cumsum, strata), [0]])[last]

    def _at_risk(self, linear: Array) -> tuple[Array, Array]:
        """Each row's relative hazard, and the sum of those at risk at each time."""
        relative = np.exp(np.maximum(linear - linear.max(), -300))
        return relative, self._from_then_on(self._last_time @ (self.people * relative))

    def _expand(self, x: Array) -> Objective:
        linear = x @ self.covariates
        relative, at_risk = self._at_risk(linear)

        def derivatives() -> tuple[Array, Array]:
            expected = self.people * relative * self._until(self._by_time / at_risk, self.last)
            sums = np.zeros((len(at_risk), len(x)))
            add_products(sums, self._last_time, self.people * relative, self.covariates)
            means = self._from_then_on(sums) / at_risk[:, None]
            information = gram(self.covariates, expected) - (means.T * self._by_time) @ means
            return self.covariates @ (self.leaving - expected), information

        return Objective(
            self.leaving @ np.log(relative) - self._by_time @ np.log(at_risk), derivatives
        )

    def score_at_zero(self) -> tuple[Array, Array]:
        """The score and information where no covariate matters."""
        return self._expand(np.zeros(len(self.covariates))).derivatives()

    def chance_of_staying(self, last: Array) -> Array:
        """Each row's fitted chance of outlasting the times of its stratum up to `last`.

        The baseline is Kalbfleisch and Prentice's, so without covariates this is Kaplan–Meier.
        """
        x = maximise(self._expand, np.zeros(len(self.covariates)), self._ridge, Inverse.of).x
        relative, at_risk = self._at_risk(x @ self.covariates)
        left = self._last_time @ (self.leaving * relative)
        steps = -np.log(np.maximum(1 - left / at_risk, TINY)) * self._by_time / left
        return np.exp(-self._until(steps, last) * relative)


class Logistic(NamedTuple):
    """logit risk = `by_covariates` + the intercept of the row's cell.

    The covariates come before the cells, in `design` and in `inverse`.
    """

    design: SplitDesign
    slopes: Array
    by_covariates: Array
    intercepts: Array
    inverse: Inverse
    converged: bool


class _Information(NamedTuple):
    """In blocks: the diagonal one of a `factor`, which comes first or last, and the rest."""

    rest: Array
    crossed: Array
    factor: Array
    is_factor_first: bool

    def inverse(self, ridge: Array) -> Inverse:
        """The factor is eliminated, so the cost grows only in step with its levels."""
        shift = len(self.factor) if self.is_factor_first else 0
        ridge, split = np.roll(ridge, -shift), len(self.rest)
        own = 1 / np.maximum(self.factor + ridge[split:], TINY)
        means = self.crossed * own[:, None]
        root = whitening(self.rest + np.diag(ridge[:split]) - self.crossed.T @ means)
        whole = np.vstack([root, -means @ root]), np.append(np.zeros(split), own)
        return Inverse(*(np.roll(each, shift, axis=0) for each in whole))


def fit_logistic(covariates: Any, cells: Any, events: Array, people: Array) -> Logistic:
    """Each cell's fitted events equal its own. One that has people needs both outcomes.

    `cells` are `indicators`, and `events` may be sums of pseudo-values.
    """
    design, split, totals = SplitDesign.of(covariates, cells), len(covariates), cells @ people
    risk = _risks(cells, events, people)
    sites, others = without_leading_factor(covariates)
    # The larger of the two factors is the one to eliminate: that of the covariates, or the cells.
    by_sites = sites is not None and len(sites) > len(cells)
    factor, rest = (
        (SplitDesign.of(sites), SplitDesign.of(others, cells)) if by_sites else (cells, covariates)
    )

    def expand(x: Array) -> Objective:
        value, score = 0.0, np.zeros(len(x))
        square, crossed = (np.zeros((len(each), len(rest))) for each in (rest, factor))
        diagonal = np.zeros(len(factor))
        for rows in row_blocks(design):
            block, own = covariates[:, rows], cells[:, rows]
            linear = x[:split] @ block + x[split:] @ own
            tail = np.log1p(np.exp(-np.abs(linear)))
            softplus, fitted = np.maximum(linear, 0) + tail, np.exp(np.minimum(linear, 0) - tail)
            expected = people[rows] * fitted
            residual, weight = events[rows] - expected, expected * (1 - fitted)
            value += events[rows] @ linear - people[rows] @ softplus
            score[:split] += block @ residual
            score[split:] += own @ residual
            own, block = factor[:, rows], rest[:, rows]
            add_products(square, block, weight, block)
            add_products(crossed, own, weight, block)
            diagonal += own @ weight
        if sites is not None and by_sites:
            diagonal *= sites.scale
        return Objective(value, lambda: (score, _Information(square, crossed, diagonal, by_sites)))

    start = np.append(np.zeros(split), special.logit(risk))
    if len(people) >= LARGE and not design.has_indicators:
        start = _pilot_start(covariates, cells, events, people, start)
    ridge = np.append(np.full(split, RIDGE * (totals @ (risk * (1 - risk)))), totals == 0)
    x, inverse, converged = maximise(expand, start, ridge, _Information.inverse)
    return Logistic(design, x[:split], x[:split] @ covariates, x[split:], inverse, converged)


def _risks(cells: Any, events: Array, people: Array) -> Array:
    return divide(cells @ events, cells @ people, 0.5)


def _pilot_start(
    covariates: Array, cells: Array, events: Array, people: Array, plain: Array
) -> Array:
    """The fit to a subsample, if that has a finite one; and else the `plain` start."""
    rows = pilot_rows(len(people))
    cells, events, people = cells[:, rows], events[rows], people[rows]
    if not people.any() or np.any(np.abs(_risks(cells, events, people) - 0.5) >= 0.5):
        return plain
    pilot = fit_logistic(covariates[:, rows], cells, events, people)
    x = np.append(pilot.slopes, pilot.intercepts)
    return x if np.abs(x @ pilot.design).max() < _LARGEST_PILOT_LOGIT else plain
