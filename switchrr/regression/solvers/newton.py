"""Newton's method for one pattern of regimes: a smooth problem under linear constraints."""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np
from scipy import optimize

from switchrr.core.numerics.arrays import LARGE, Array
from switchrr.core.numerics.elimination import eliminated, root_by_blocks
from switchrr.core.numerics.newton import Iterate, has_risen, newton
from switchrr.core.numerics.tolerances import LAST_DIGITS, NEGLIGIBLE, TINY
from switchrr.regression.solvers.likelihood import KINK, Evaluation, Likelihood

# Converged when a full step promises less than this in log-likelihood.
TOLERANCE = 5e-10
# From this many rows, a local expansion is so good that one pass can confirm it.
MANY_ROWS = 20_000
# A gain that would not show in any result, and one not worth crossing a kink for.
_SLIGHT_GAIN, _GAIN_ACROSS_KINKS = 1e-6, 1e-5
_QUADRATIC_FALL = 1e-4
_SLACK_A_ROW = 1e-7
# As a share of the largest: less is lost in rounding.
_LEAST_CURVATURE = 1e-15
_LONGEST_STEP = 100.0
_FEW_PARAMETERS = 40


def tolerance_of_tests(likelihood: Likelihood, least: float) -> float:
    """In large data a restricted fit can stop early: what is left enters a test to second order."""
    is_large = likelihood.n_rows >= MANY_ROWS
    return max(least, (_SLACK_A_ROW * likelihood.n_rows) ** 2) if is_large else least


class Restriction(NamedTuple):
    """The equality ``contrast @ x = value``, under which a profile or a score test is fitted."""

    contrast: Array
    value: float

    def move_from(self, x: Array, along: Array | None = None) -> Array:
        """The move that meets the restriction: the shortest, or one in a given direction."""
        along = self.contrast if along is None else along
        return along * (self.value - self.contrast @ x) / (self.contrast @ along)


class Maximum(NamedTuple):
    """The maximum within one pattern of sides."""

    x: Array
    sides: Array
    llf: float
    information: Array
    converged: bool


class Step(NamedTuple):
    """A move, and the rise in log-likelihood that the quadratic model promises for it."""

    move: Array
    gain: float


def free_directions(n_params: int, restriction: Restriction | None) -> Array:
    """An orthonormal basis of the moves that keep a restriction."""
    if restriction is None:
        return np.eye(n_params)
    # A Householder reflection, which leaves the parameters outside the contrast as they are.
    axis = int(np.argmax(np.abs(restriction.contrast)))
    normal = restriction.contrast / np.linalg.norm(restriction.contrast)
    normal[axis] += np.sign(normal[axis])
    kept, moved = np.delete(np.arange(n_params), axis), np.flatnonzero(normal)
    basis = np.zeros((n_params, n_params - 1))
    basis[kept, np.arange(n_params - 1)] = 1
    basis[moved] -= np.outer(normal[moved], normal[kept]) / abs(normal[axis])
    return basis


def can_move(rows: Array, basis: Array) -> Array:
    """Which rows, times the last parameters, can change along `basis`."""
    return np.abs(rows @ basis[len(basis) - rows.shape[1] :]).max(axis=1, initial=0) > NEGLIGIBLE


def newton_step(
    point: Evaluation,
    x: Array,
    basis: Array,
    constraints: Array | None,
    forced: Array | None = None,
) -> Step | None:
    """Maximise the quadratic model along `basis`; None if the constraints cannot be met.

    `forced` is a move to make first. Negative eigenvalues of the information change sign, so
    that the step always leads uphill.
    """
    size = point.n_levels
    if size and constraints is not None:
        size = min(size, len(x) - constraints.shape[1])
    if size and np.all(np.diagonal(basis)[:size] == 1):
        return _step_by_blocks(size, point, x, basis, constraints, forced)
    return _dense_step(point, x, basis, constraints, forced)


def _step_by_blocks(
    size: int,
    point: Evaluation,
    x: Array,
    basis: Array,
    constraints: Array | None,
    forced: Array | None,
) -> Step | None:
    """The first `size` parameters are free and independent, so they follow from the others."""
    score, information = point.score[:size], point.information
    diagonal = np.maximum(np.abs(np.diagonal(information)[:size]), np.abs(score) / _LONGEST_STEP)
    diagonal = np.maximum(diagonal, _LEAST_CURVATURE * diagonal.max(initial=1.0))
    response, rest = eliminated(information, diagonal)
    others = Evaluation(point.llf, point.score[size:] - score @ response, rest)
    rest_forced = None if forced is None else forced[size:]
    step = _dense_step(others, x[size:], basis[size:, size:], constraints, rest_forced)
    if step is None:
        return None
    move = np.append(score / diagonal - response @ step.move, step.move)
    return Step(move, step.gain + score @ (score / diagonal) / 2)


def _dense_step(
    point: Evaluation, x: Array, basis: Array, constraints: Array | None, forced: Array | None
) -> Step | None:
    score = point.score if forced is None else point.score - point.information @ forced
    axes, best = _whitened(point.information, score, basis)
    move = axes @ best if forced is None else forced + axes @ best
    gain = best @ best / 2
    if constraints is None or not len(constraints):
        return Step(move, gain)
    last = slice(len(x) - constraints.shape[1], None)
    shortfall = -(constraints @ (x + move)[last])
    if shortfall.max() <= KINK / 10:
        return Step(move, gain)
    back = _least_distance(constraints @ axes[last], shortfall)
    if back is None:
        return None
    # Written so that two large numbers are not subtracted.
    return Step(move + axes @ back, (best + back) @ (best - back) / 2)


def _whitened(information: Array, score: Array, basis: Array) -> tuple[Array, Array]:
    """Axes along which the curvature is 1, and the score along them."""
    is_whole = basis.shape[1] == len(basis)  # and so the identity
    projected = information if is_whole else basis.T @ information @ basis
    if len(projected) > _FEW_PARAMETERS:  # where it exists, Cholesky's factor is far cheaper
        with contextlib.suppress(np.linalg.LinAlgError):
            axes = np.linalg.solve(np.linalg.cholesky(projected), basis.T).T
            if np.linalg.norm(axes @ (best := score @ axes)) < _LONGEST_STEP:
                return axes, best
    curvature, axes = np.linalg.eigh(projected)
    axes = basis @ axes
    slope = score @ axes
    curvature = np.maximum(np.abs(curvature), np.abs(slope) / _LONGEST_STEP)
    scale = 1 / np.sqrt(np.maximum(curvature, _LEAST_CURVATURE * curvature.max(initial=1.0)))
    return axes * scale, slope * scale


def _least_distance(normals: Array, shortfall: Array) -> Array | None:
    """The shortest u with ``normals @ u >= shortfall``, by adding violated constraints in turn."""
    length = np.maximum(np.sqrt(np.einsum("ij,ij->i", normals, normals)), TINY)
    slack = (KINK / 10 + LAST_DIGITS * shortfall.max()) / length
    normals, shortfall = normals / length[:, None], shortfall / length
    chosen = np.array([np.argmax(shortfall)])
    shortest = normals[chosen[0]] * shortfall[chosen[0]]
    while True:
        broken = shortfall - normals @ shortest - slack
        broken[chosen] = 0
        worst = np.flatnonzero(broken > 0)
        if not len(worst):
            return shortest
        chosen = np.append(chosen, worst[np.argsort(-broken[worst])[: normals.shape[1]]])
        # Least-distance programming by non-negative least squares (Lawson and Hanson 1974).
        wanted = shortfall[chosen] - slack[chosen] / 2
        system = np.vstack([normals[chosen].T, wanted / shortfall.max()])
        target = np.append(np.zeros(normals.shape[1]), 1.0)
        multipliers, residual = optimize.nnls(system, target, maxiter=50 * len(chosen) + 100)
        if residual < NEGLIGIBLE:
            return None
        binding = chosen[multipliers > 0]
        shortest = np.linalg.lstsq(normals[binding], shortfall[binding], rcond=None)[0]


def solve_pattern(
    likelihood: Likelihood,
    x: Array,
    sides: Array,
    restriction: Restriction | None = None,
    start_information: Array | None = None,
) -> Maximum | None:
    """The maximum within one pattern; None if the pattern and the restriction conflict.

    A start outside the pattern is first projected on to it, in the metric `start_information`.
    """
    basis, constraints = free_directions(len(x), restriction), likelihood.constraints(sides)
    last, forced = slice(len(x) - constraints.shape[1], None), None
    if restriction is not None:
        forced, movable = restriction.move_from(x), can_move(constraints, basis)
        if np.any(constraints[~movable] @ (x + forced)[last] < -KINK):
            return None
        constraints = constraints[movable]
    if restriction is None and np.all(constraints @ x[last] >= -KINK):
        return newton_raphson(likelihood, x, sides, basis, constraints, start_information)
    level = Evaluation(
        0.0,
        np.zeros(len(x)),
        np.eye(len(x)) if start_information is None else start_information,
        likelihood.n_levels,
    )
    entry = newton_step(level, x, basis, constraints, forced)
    if entry is None:
        return None
    return newton_raphson(
        likelihood,
        likelihood.move_effects(x, entry.move),
        sides,
        basis,
        constraints,
        tolerance=TOLERANCE if restriction is None else tolerance_of_tests(likelihood, TOLERANCE),
    )


def newton_raphson(
    likelihood: Likelihood,
    x: Array,
    sides: Array,
    basis: Array,
    constraints: Array | None,
    start_information: Array | None = None,
    tolerance: float = TOLERANCE,
) -> Maximum:
    """Newton's method with step halving, from a start that meets the constraints.

    In large data the curvature hardly changes, so the first step uses `start_information`, and
    the last one takes it from the step before.
    """
    large = likelihood.n_rows >= LARGE

    def at(x: Array, point: Evaluation, last_gain: float) -> Iterate:
        # Without a step, no other point is feasible.
        move, gain = newton_step(point, x, basis, constraints) or Step(0 * x, 0.0)
        reach = likelihood.step_length(x, move)
        # Once each gain is about the square of the last, the next need not be looked at.
        is_quadratic = reach == 1 and gain < min(_SLIGHT_GAIN, _QUADRATIC_FALL * last_gain)
        known = point.information if large and gain < min(1, last_gain / 100) else None

        def advanced(share: float) -> Iterate | None:
            moved = x + share * reach * move
            trial = likelihood.evaluate(moved, sides, known=known)
            is_gain = has_risen(point.llf, trial.llf, share * reach * gain)
            return at(moved, trial, gain) if is_gain else None

        return Iterate(x, move, gain, gain < tolerance or is_quadratic, advanced, (point, reach))

    start = likelihood.evaluate(x, sides, known=start_information if large else None)
    end = newton(at(x, start, 0.0))
    point, reach = end.state
    if end.has_arrived and reach == 1:
        llf = point.llf + max(end.gain, 0)
        return Maximum(end.solution, sides, llf, point.information, True)
    converged = end.has_arrived or end.gain < _SLIGHT_GAIN
    return Maximum(end.x, sides, point.llf, point.information, converged)


def across_kinks(likelihood: Likelihood, x: Array, basis: Array) -> Array:
    """Take Newton steps that may cross kinks, for as long as they raise the likelihood."""

    def at(x: Array, to_beat: float) -> Iterate | None:
        point = likelihood.evaluate(x, likelihood.sides_at(x))
        if not point.llf > to_beat:
            return None
        move, gain = newton_step(point, x, basis, None) or Step(0 * x, 0.0)
        move = move * likelihood.step_length(x, move)

        def advanced(share: float) -> Iterate | None:
            return at(x + share**2 * move, point.llf + _GAIN_ACROSS_KINKS)

        return Iterate(x, move, gain, gain < _GAIN_ACROSS_KINKS, advanced)

    start = at(x, -np.inf)
    return x if start is None else newton(start, most_halvings=3).x


def inverse_root(information: Array) -> Array:
    """R such that R Rᵀ inverts an information matrix, with huge variance where it has none.

    Variances taken from R keep their digits beside the huge ones; those from R Rᵀ do not.
    """
    return root_by_blocks(information, _LEAST_CURVATURE, _inverse_root)


def _inverse_root(information: Array) -> Array:
    scale = 1 / np.sqrt(np.maximum(np.abs(np.diag(information)), _LEAST_CURVATURE))
    curvature, axes = np.linalg.eigh(information * np.outer(scale, scale))
    return axes * scale[:, None] / np.sqrt(np.maximum(np.abs(curvature), _LEAST_CURVATURE))


def inverse(information: Array) -> Array:
    """Invert an information matrix."""
    root = inverse_root(information)
    return root @ root.T
