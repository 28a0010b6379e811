"""The score test of the robust equations.

With the tested value held, the other equations are solved. What is left of the tested one is
Σ c·r, where c is the part of its column that those others do not explain. Its variance is the
binomial one under the tested value, times a design effect: the ratio of the sandwich to the
binomial variance at the estimate. The first factor keeps the test right with few events or none,
where a sandwich alone is empty. The second keeps it right when the model is wrong, and under
weights and clusters.

With few events, covariates can leave all the evidence to one patient whose outcome the model calls
nearly impossible. The variance is therefore never less than one patient's own square.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from switchrr.core.arrays import Array, divide
from switchrr.core.basis import informative
from switchrr.core.inversion import LARGEST_ETA, outer_limit
from switchrr.core.measures import theta_from_link
from switchrr.core.sandwich import Sandwich, influence_of
from switchrr.core.units import Units
from switchrr.solvers.fit import ContrastTest, Fit
from switchrr.solvers.newton import Restriction, free_directions
from switchrr.solvers.robust_equations import Equations, solve, solve_linear


class EquationsFit(Fit):
    """What the test needs of a robust fit."""

    likelihood: Equations
    units: Units

    @cached_property
    def squared_weights(self) -> Array:
        return self.units.variance_weights()

    @cached_property
    def arms_lie_in_clusters(self) -> bool:
        """Whether no cluster holds both treated and controls, so that none can add precision."""
        if not self.clustered:
            return False
        is_treated = np.tile(self.likelihood.cell >= 0, 2)
        treated, controls = (
            self.units.contribution @ (1.0 * each) for each in (is_treated, ~is_treated)
        )
        return not np.any(treated * controls)


def _binomial_covariance(fit: EquationsFit, slopes: Array, risk: Array) -> Array:
    """The covariance of Σ slope · Y for independent patients at these risks."""
    return (slopes.T * (fit.squared_weights * risk * (1 - risk))) @ slopes


def _unexplained(fit: EquationsFit, x: Array, restrictions: Array, free_effects: Array) -> Array:
    """c: the restricted columns, less what the equations that were solved at `x` account for."""
    equations = fit.likelihood
    free = np.vstack([np.eye(len(x))[: equations.n_base], fit.padded(free_effects.T)]).T
    tested = fit.padded(restrictions / np.linalg.norm(restrictions, axis=1, keepdims=True)).T
    moved = free.T @ equations.jacobian(x, equations.sides_at(x, fit.sides)).T
    return equations.design.T @ (tested - free @ solve_linear(moved @ free, moved @ tested))


def score_statistic(
    fit: EquationsFit, x: Array, restrictions: Array, free: Array, sandwich: Sandwich
) -> tuple[float, Array]:
    """The chi-squared statistic at a restricted root, and the matrix of its design effects.

    `free` spans the effects that the restrictions leave free.
    A restriction about which the data say nothing, for want of events, is left out of both.
    """
    equations = fit.likelihood
    slopes = _unexplained(fit, x, restrictions, free)
    total = equations.residuals(x) @ slopes
    covariance = _binomial_covariance(fit, slopes, equations.for_patients.fitted(x))
    # An arm with events, held at a risk of next to 0, has no variance either, and is rejected.
    least = 100 * equations.tolerance
    covariance += 2 * least * np.diag(np.abs(total) > np.sqrt(least))
    whitening = informative(covariance, least)
    if not whitening.size:
        return 0.0, np.eye(0)
    slopes, total = slopes @ whitening, total @ whitening
    observed = slopes @ informative(_binomial_covariance(fit, slopes, fit.fitted_risks), 1e-6)
    ratio = sandwich.covariance(influence_of(observed, fit.fitted))
    design_effect = np.trace(ratio) / max(len(ratio), 1)
    if design_effect < 0.01:
        # The fit leaves no residuals here, so take those of the tested value.
        ratio = fit.units.covariance(influence_of(slopes, equations.fitted(x)))
        design_effect = max(np.trace(ratio) / len(ratio), 1) if fit.clustered else 1
    if len(ratio) < len(total):
        ratio = design_effect * np.eye(len(total))
    if fit.arms_lie_in_clusters:
        design_effect = max(design_effect, 1)
    covariance = design_effect * np.eye(len(total))
    if equations.tables is None:
        covariance = _holding_every_patient(covariance, _terms_of_patients(fit, x, slopes))
    return float(total @ np.linalg.solve(covariance, total)), ratio


def _terms_of_patients(fit: EquationsFit, x: Array, slopes: Array) -> Array:
    """c·r for one event and one non-event of each row, if it has any.

    A patient who is unlikely because of the tested θ is evidence against it, so that part of the
    surprise is taken out.
    """
    equations = fit.likelihood
    weight = divide(fit.squared_weights, equations.people)
    if fit.units.censored_variances is not None:
        weight = np.sqrt(weight * (equations.people > 0))
    scale = weight * np.exp(-np.abs(equations.by_row(equations.etas(x))) / 2)
    terms = influence_of(slopes * scale[:, None], equations.for_patients.fitted(x))
    return terms[np.append(equations.events, equations.nonevents) > 0]


def _holding_every_patient(covariance: Array, terms: Array) -> Array:
    """Widen a covariance until no one patient's term is more than a standard deviation."""
    for _ in covariance:
        sizes = np.sum(terms @ np.linalg.inv(covariance) * terms, axis=1)
        if sizes.max() <= 1 + 1e-9:
            break
        largest = terms[sizes.argmax()]
        covariance = covariance + (1 - 1 / sizes.max()) * np.outer(largest, largest)
    return covariance


class ScoreTest(ContrastTest):
    """The score test of one contrast."""

    def __init__(self, fit: EquationsFit, contrast: Array) -> None:
        super().__init__(fit, contrast)
        self.fit, self._restriction = fit, contrast[fit.likelihood.n_base :]
        self._free = free_directions(len(self._restriction), Restriction(self._restriction, 0.0))
        self._solved, self._statistics = {self.estimate: fit.x}, {self.estimate: 0.0}

    def parameters_at(self, value: float) -> Array:
        if value not in self._solved:
            near = self._solved[min(self._solved, key=lambda known: abs(known - value))]
            equations = self.fit.likelihood
            if not equations.saturated and np.abs(equations.etas(near)).max() > LARGEST_ETA:
                near = equations.starting_values()  # nearer than a fit that has run off
            start = near + Restriction(self.contrast, value).move_from(near)
            self._solved[value], converged = solve(equations, start, self._free)
            if not converged:
                self._statistics[value] = 0.0  # a value that cannot be tested is not ruled out
        return self._solved[value]

    def z(self, value: float) -> float:
        x, fit = self.parameters_at(value), self.fit
        if value not in self._statistics:
            found = score_statistic(fit, x, self._restriction[None], self._free, fit.sandwich)
            self._statistics[value] = found[0]
        return float(np.sqrt(self._statistics[value]))

    def _limit(self, direction: int, quantile: float) -> float:
        step = np.clip(quantile * np.linalg.norm(self.contrast @ self.fit.model_root), 1e-9, 2)
        if direction * self.estimate < -LARGEST_ETA / 2:
            step = min(abs(self.estimate), LARGEST_ETA) - 3

        def excess(value: float) -> float:
            return self.z(value) - quantile

        limit = outer_limit(excess, self.estimate, direction * step)
        if direction * limit < 0 and excess(0.0) < 0:
            # In tiny samples the test can reject one value and accept no effect beyond it.
            return outer_limit(excess, 0.0, direction * min(step, 2))
        return limit


class TableTest(ScoreTest):
    """Where a contrast is the θ of one plain 2×2 table, the score test is that table's own."""

    @staticmethod
    def applies(fit: EquationsFit, contrast: Array) -> bool:
        """Whether the contrast is one table's η, and its patients independent and unweighted."""
        plain = not fit.clustered and np.all(fit.units.contribution.data == 1)
        one_cell = np.count_nonzero(np.abs(contrast) > 1e-9) == 1
        return bool(plain and one_cell and fit.likelihood.tables is not None)

    def z(self, value: float) -> float:
        tables, cell = self.fit.likelihood.tables, np.argmax(np.abs(self._restriction))
        assert tables is not None
        theta = theta_from_link(value / self._restriction[cell])
        return abs(float(tables.take(cell).score_z(theta)))
