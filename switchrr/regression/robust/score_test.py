"""The score test of the robust equations.

With the tested value held, the other equations are solved. What is left of the tested one is
Σ c·r, where c is the part of its column that those others do not explain. Its variance is the
binomial one under the tested value, times a design effect: the ratio of the sandwich to the
binomial variance at the estimate. The first factor keeps the test right with few events or none,
where a sandwich alone is empty. The second keeps it right when the model is wrong, and under
weights and clusters.

With few events, covariates can leave all the evidence to one patient whose outcome the model calls
nearly impossible. The variance is therefore never less than one patient's own square. Nor need the
statistic then grow steadily away from the estimate, so `SteadyStatistic` makes it do so.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from switchrr.core.inversion import first_step, nearby_limit, outer_limit
from switchrr.core.numerics.arrays import Array, divide
from switchrr.core.numerics.basis import informative
from switchrr.core.numerics.split_design import gram
from switchrr.core.numerics.tolerances import HALF_THE_DIGITS, NEGLIGIBLE
from switchrr.core.sandwich import Sandwich, influence_of
from switchrr.core.score import Score
from switchrr.core.theta import LARGEST_ETA, theta_from_link
from switchrr.core.units import Units
from switchrr.regression.robust.equations import Expansion, RobustEquations
from switchrr.regression.robust.root import Root, solve
from switchrr.regression.solvers.fit import ContrastTest, Fit
from switchrr.regression.solvers.newton import Restriction, free_directions

# In standard errors, and as the ratio of each rung's distance to the last one's.
_FIRST_RUNG, _SPACING = 2.4, 2.0
_FEWEST_HALVINGS, _MOST_HALVINGS = 3, 30
# A parabola fits where the middle is this near the chord.
_SLIGHT_BEND = 1e-4
# With this many of the rarer outcome among its treated, a statistic grows steadily by itself.
_PLENTY = 300
# A risk this near 0 or 1 may have overshot.
_NEAR_THE_EDGE = 1e-4
# A design effect below this comes of a perfect fit, not of the design.
_NO_RESIDUALS = 0.01


class _Reading(NamedTuple):
    value: float
    z: float


class _Piece(NamedTuple):
    """A rising parabola, whose middle lies `bend` above its chord."""

    near: _Reading
    far: _Reading
    bend: float = 0.0

    def z(self, value: float) -> float:
        share = (value - self.near.value) / (self.far.value - self.near.value)
        return self.near.z + share * (self.far.z - self.near.z + 4 * self.bend * (1 - share))

    def value(self, z: float) -> float:
        slope, rise = self.far.z - self.near.z + 4 * self.bend, z - self.near.z
        share = 2 * rise / (slope + np.sqrt(max(slope**2 - 16 * self.bend * rise, 0)) or 1)
        return float(self.near.value + share * (self.far.value - self.near.value))


@dataclass(frozen=True)
class SteadyStatistic:
    """The size of a statistic along η.

    `own_z` is NaN where its fit fails, and such a value then takes its place among its neighbours.
    Past the kink, the standard `error` is `across` times as large.
    """

    own_z: Callable[[float], float]
    estimate: float
    error: float
    across: float

    @property
    def _start(self) -> float:
        return float(np.clip(self.estimate, -LARGEST_ETA, LARGEST_ETA))

    def z(self, value: float) -> float:
        """NaN if no fit succeeds at the value or beyond it."""
        value = float(np.clip(value, -LARGEST_ETA, LARGEST_ETA))
        if not (direction := float(np.sign(value - self._start))):
            return 0.0
        if value == 0 and not np.isnan(self.own_z(0.0)):
            return self.own_z(0.0)
        piece = self._piece(direction, lambda point: direction * (point.value - value) >= 0)
        return np.nan if piece is None else piece.z(value)

    def limit(self, direction: int, quantile: float) -> float:
        """Where the statistic passes the quantile."""
        piece = self._piece(direction, lambda point: point.z > quantile)
        return direction * np.inf if piece is None else piece.value(quantile)

    def _piece(self, direction: float, is_past: Callable[[_Reading], bool]) -> _Piece | None:
        """The one that ends past what is sought, and begins before it."""
        near = _Reading(self._start, 0.0)
        for far in self._rungs(direction):
            if is_past(far):
                break
            near = far
        else:
            return None
        for halvings in range(_MOST_HALVINGS):
            value = (near.value + far.value) / 2
            if near.z == far.z or np.isnan(z := self.own_z(value)):
                break
            middle = _Reading(value, min(max(z, near.z), far.z))
            bend = middle.z - (near.z + far.z) / 2
            is_smooth = abs(bend) < min(_SLIGHT_BEND, (far.z - near.z) / 4)
            if is_smooth and halvings >= _FEWEST_HALVINGS:
                return _Piece(near, far, bend)
            near, far = (near, middle) if is_past(middle) else (middle, far)
        return _Piece(near, far)

    def _rungs(self, direction: float) -> Iterator[_Reading]:
        """Ever further apart. One is at the kink, where they begin anew."""
        start, error, floor = self._start, self.error, 0.0
        stages = [(direction * LARGEST_ETA, np.nan)]
        if direction * start < 0:
            # No effect keeps its own test, so nothing on the way there may stand higher.
            stages.insert(0, (0.0, self.own_z(0.0)))
        for end, ceiling in stages:
            for value in _ladder(start, end, error):
                if not np.isnan(z := self.own_z(value)):
                    floor = float(np.fmin(max(z, floor), ceiling))
                    yield _Reading(value, floor)
            start, error = 0.0, error * self.across / 2


def _ladder(start: float, end: float, error: float) -> Iterator[float]:
    distance = first_step(_FIRST_RUNG * error)
    while distance < abs(end - start):
        yield start + float(np.copysign(distance, end - start))
        distance *= _SPACING
    if end != start:
        yield end


class EquationsFit(Fit):
    """What the test needs of a robust fit."""

    likelihood: RobustEquations
    units: Units

    @cached_property
    def squared_weights(self) -> Array:
        return self.units.variance_weights()

    @cached_property
    def expansion(self) -> Expansion:
        """The equations at the estimate."""
        return self.likelihood.expand(self.x, self.sides)

    @cached_property
    def fitted(self) -> Array:
        return self.expansion.risk

    @cached_property
    def fitted_risks(self) -> Array:
        return self.likelihood.for_patients.fitted(self.x) if self.is_flat else self.fitted

    @cached_property
    def binomial_variances(self) -> Array:
        """Each row's, at the estimate."""
        return self.squared_weights * self.fitted_risks * (1 - self.fitted_risks)

    @cached_property
    def squared_residuals(self) -> Array:
        """The sandwich's, if the patients are independent."""
        return self.sandwich.squared_residuals(self.fitted)

    @cached_property
    def patient_weights(self) -> Array:
        """What one patient of each row weighs."""
        weights = divide(self.squared_weights, self.likelihood.people)
        return weights if self.units.censored_variances is None else np.sqrt(weights)


def score_statistic(
    fit: EquationsFit, root: Root, restrictions: Array, free: Array, sandwich: Sandwich
) -> tuple[float, Array]:
    """The chi-squared statistic at a restricted root, and the matrix of its design effects.

    `free` spans the effects that the restrictions leave free.
    A restriction about which the data say nothing, for want of events, is left out of both.
    """
    equations, x = fit.likelihood, root.x
    expansion = root.last or equations.expand(x, equations.sides_at(x, fit.sides))
    tested = restrictions / np.linalg.norm(restrictions, axis=1, keepdims=True)
    # c: the restricted columns, less what the equations that were solved account for.
    combinations = expansion.slopes.unexplained(tested.T, free)
    total, risk = expansion.total @ combinations, expansion.risk
    is_inside = _NEAR_THE_EDGE < risk.min() <= risk.max() < 1 - _NEAR_THE_EDGE
    if fit.is_flat or not is_inside or root.last is None:
        risk = equations.for_patients.fitted(expansion.x)  # without any overshoot
    slopes = combinations.T @ equations.design
    covariance = gram(slopes, fit.squared_weights * risk * (1 - risk))
    # An arm with events, held at a risk of next to 0, has no variance either, and is rejected.
    least = 100 * equations.tolerance
    covariance += 2 * least * np.diag(np.abs(total) > np.sqrt(least))
    whitening = informative(covariance, least)
    if not whitening.size:
        return 0.0, np.eye(0)
    slopes, total = np.dot(whitening.T, slopes), total @ whitening
    observed = informative(gram(slopes, fit.binomial_variances), HALF_THE_DIGITS)
    if fit.clustered:
        ratio = sandwich.covariance(influence_of(slopes.T @ observed, fit.fitted))
    else:
        is_own = sandwich is fit.sandwich
        squares = fit.squared_residuals if is_own else sandwich.squared_residuals(fit.fitted)
        ratio = observed.T @ gram(slopes, squares) @ observed
    design_effect = np.trace(ratio) / max(len(ratio), 1)
    if design_effect < _NO_RESIDUALS:
        # The fit leaves no residuals here, so take those of the tested value.
        ratio = fit.units.covariance(influence_of(slopes.T, expansion.risk))
        design_effect = max(np.trace(ratio) / len(ratio), 1) if fit.clustered else 1
    if len(ratio) < len(total):
        ratio = design_effect * np.eye(len(total))
    design_effect = max(design_effect, fit.units.least_design_effect)
    covariance = design_effect * np.eye(len(total))
    if equations.tables is None:
        # No patient's term is longer than this, and in large data that is far too short to matter.
        longest = np.einsum("ij,ij->j", slopes, slopes).max() * fit.patient_weights.max() ** 2
        if longest > design_effect:
            terms = _terms_of_patients(fit, x, slopes.T, risk)
            covariance = _holding_every_patient(covariance, terms)
    return float(total @ np.linalg.solve(covariance, total)), ratio


def _terms_of_patients(fit: EquationsFit, x: Array, slopes: Array, risk: Array) -> Array:
    """c·r for one event and one non-event of each row, if it has any.

    A patient who is unlikely because of the tested θ is evidence against it, so that part of the
    surprise is taken out.
    """
    equations = fit.likelihood
    scale = fit.patient_weights * np.exp(-np.abs(equations.by_row(equations.etas(x))) / 2)
    terms = influence_of(slopes * scale[:, None], risk)
    return terms[np.append(equations.events, equations.nonevents) > 0]


def _holding_every_patient(covariance: Array, terms: Array) -> Array:
    """Widen a covariance until no one patient's term is more than a standard deviation."""
    for _ in covariance:
        sizes = np.sum(terms @ np.linalg.inv(covariance) * terms, axis=1)
        if sizes.max() <= 1 + NEGLIGIBLE:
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
            ScoreTest._own_z(self, value)
        return self._solved[value]

    def _start(self, value: float) -> Array:
        """From the nearest fit so far, along the tangent at the estimate if that can be trusted."""
        fit, equations = self.fit, self.fit.likelihood
        nearest = min(self._solved, key=lambda known: abs(known - value))
        near = self._solved[nearest]
        if not equations.saturated and np.abs(equations.etas(near)).max() > LARGEST_ETA:
            near = equations.starting_values()  # nearer than a fit that has run off
        move = Restriction(self.contrast, value).move_from(near)
        if not fit.is_flat and min(value * self.estimate, nearest * self.estimate) >= 0:
            tangent = fit.expansion.slopes.move(0 * move, self._free, move[equations.n_base :])
            if (
                np.abs(equations.etas(tangent)).max() < 1
                and equations.step_length(near, tangent, 1) == 1
            ):
                return near + tangent
        return near + move

    def _own_z(self, value: float) -> float:
        """The statistic of the fit at this value alone; NaN if there is no such fit."""
        if value not in self._statistics:
            fit, equations = self.fit, self.fit.likelihood
            root = solve(equations, self._start(value), self._free)
            statistic = np.nan
            if root.converged:
                restrictions = self._restriction[None]
                statistic = score_statistic(fit, root, restrictions, self._free, fit.sandwich)[0]
            self._solved[value], self._statistics[value] = root.x, statistic
        return float(np.sqrt(self._statistics[value]))

    @cached_property
    def _steady(self) -> SteadyStatistic:
        # The same error in a risk is another error in η on the far side of the kink.
        equations = self.fit.likelihood
        events, nonevents = np.maximum([equations.events.sum(), equations.nonevents.sum()], 0.5)
        across = events / nonevents if self.estimate < 0 else nonevents / events
        error = float(np.linalg.norm(self.contrast @ self.fit.rough_root))
        return SteadyStatistic(self._own_z, self.estimate, error, across)

    @cached_property
    def _is_plentiful(self) -> bool:
        equations = self.fit.likelihood
        is_tested = equations.by_row(np.abs(equations.cells @ self._restriction)) > 0
        return bool(min(equations.events @ is_tested, equations.nonevents @ is_tested) >= _PLENTY)

    def z(self, value: float) -> float:
        if self._is_plentiful and not np.isnan(own := self._own_z(value)):
            return own
        return self._steady.z(value)

    def _limit(self, direction: int, quantile: float) -> float:
        step, limit = direction * max(quantile * self._steady.error, NEGLIGIBLE), None
        if self._is_plentiful and abs(step) < 1 and not self.fit.is_flat:
            limit = nearby_limit(self.z, self.estimate, step, quantile, self.precision)
        return self._steady.limit(direction, quantile) if limit is None else limit


class TableTest(ScoreTest):
    """Where a contrast is the θ of one plain 2×2 table, the score test is that table's own."""

    @staticmethod
    def applies(fit: EquationsFit, contrast: Array) -> bool:
        """Whether the contrast is one table's η, and its patients independent and unweighted."""
        one_cell = np.count_nonzero(np.abs(contrast) > NEGLIGIBLE) == 1
        return bool(one_cell and fit.likelihood.tables is not None and fit.units.are_plain)

    def _own_z(self, value: float) -> float:
        tables, cell = self.fit.likelihood.tables, np.argmax(np.abs(self._restriction))
        assert tables is not None
        theta = theta_from_link(value / self._restriction[cell])
        return abs(float(Score.of(tables.take(cell), theta, "theta").z))

    def z(self, value: float) -> float:
        return self._own_z(value)

    def _limit(self, direction: int, quantile: float) -> float:
        step = direction * first_step(quantile * self._steady.error)
        return outer_limit(lambda value: self.z(value) - quantile, self.estimate, step)
