"""The logistic model with an intercept for each cell. See `working_models`."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from switchrr.core.numerics.arrays import LARGE, Array, divide, pilot_rows
from switchrr.core.numerics.basis import whitening
from switchrr.core.numerics.elimination import diagonal_size
from switchrr.core.numerics.split_design import SplitDesign, add_products, row_blocks
from switchrr.core.numerics.tolerances import TINY
from switchrr.trials.estimators.working_models import RIDGE, Inverse, Objective, maximise

# A subsample with a logit beyond this may be separated, and is then a bad start.
_LARGEST_PILOT_LOGIT = 10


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
    """In blocks. That of the cells is diagonal."""

    covariates: Array
    crossed: Array
    cells: Array

    def inverse(self, ridge: Array) -> Inverse:
        """The larger diagonal block is eliminated: the cells', or that of a factor."""
        covariates, crossed, cells = self
        if diagonal_size(covariates) > len(cells):
            return Inverse.of(np.block([[covariates, crossed.T], [crossed, np.diag(cells)]]), ridge)
        split = len(covariates)
        own = 1 / np.maximum(cells + ridge[split:], TINY)
        means = crossed * own[:, None]
        root = whitening(covariates + np.diag(ridge[:split]) - crossed.T @ means)
        return Inverse(np.vstack([root, -means @ root]), np.append(np.zeros(split), own))


def fit_logistic(covariates: Any, cells: Any, events: Array, people: Array) -> Logistic:
    """Each cell's fitted events equal its own. One that has people needs both outcomes.

    `cells` are `indicators`, and `events` may be sums of pseudo-values.
    """
    design, split, totals = SplitDesign.of(covariates, cells), len(covariates), cells @ people
    risk = _risks(cells, events, people)

    def expand(x: Array) -> Objective:
        value, score = 0.0, np.zeros(len(x))
        information = _Information(
            np.zeros((split, split)), np.zeros((len(cells), split)), np.zeros(len(cells))
        )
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
            add_products(information.covariates, block, weight, block)
            add_products(information.crossed, own, weight, block)
            information.cells[:] += own @ weight
        return Objective(value, lambda: (score, information))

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
