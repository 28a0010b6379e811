"""The root of the robust equations: of one data set, or of many resamples at once."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from switchrr.core.numerics.arrays import LARGE, Array, pilot_rows
from switchrr.core.numerics.elimination import solve_linear
from switchrr.core.numerics.newton import Iterate, newton
from switchrr.core.numerics.split_design import has_indicators
from switchrr.core.numerics.tolerances import TINY
from switchrr.core.theta import switch, theta_from_link
from switchrr.regression.robust.equations import (
    NO_OVERSHOOT,
    Expansion,
    Linearised,
    RobustEquations,
)
from switchrr.regression.solvers.likelihood import KINK
from switchrr.regression.solvers.newton import (
    MANY_ROWS,
    tolerance_of_tests,
)

_MOST_QUICK_STEPS = 40
_LONGEST_QUICK_STEP = 3.0
# The equations may point back along a step by this share of how they pointed forward.
_MOST_TURNED = 0.2
# A search that stalls within this many tolerances has converged.
_NEARLY = 1e4
_MOST_STEPS = 12
# Beyond this the table of products of columns costs more than it saves.
_MOST_PRODUCTS = 2_000_000


class Root(NamedTuple):
    """A solution of the equations. In large data, the `last` expansion serves for one at `x`."""

    x: Array
    converged: bool
    last: Expansion | None = None


class _Step(NamedTuple):
    """Parameters, the equations there, and Newton's move from there."""

    x: Array
    total: Array
    move: Array


def _root_of(step_at: Callable[[Array], _Step | None], x: Array, tolerance: float) -> Root:
    """Each step is cut back if the equations have turned against it.

    Asking instead that the equations shrink would stall at a kink.
    """

    def at(position: _Step) -> Iterate:
        descent = float(position.total @ position.move)

        def advanced(share: float) -> Iterate | None:
            there = step_at(position.x + share * position.move)
            if there is None or not there.total @ position.move > -_MOST_TURNED * descent:
                return None
            return at(there)

        return Iterate(position.x, position.move, descent, descent < tolerance, advanced)

    if (start := step_at(x)) is None:
        return Root(x, False)
    end = newton(at(start))
    return Root(end.solution, end.gain < _NEARLY * tolerance)


def _damping(total: Array, parameters: Array) -> float:
    """On a Jacobian's diagonal, this bounds the move where risks near 0 or 1 leave it empty.

    It vanishes at the root, and lets parameters that are far out double at each step.
    """
    longest_move = 10 + np.linalg.norm(parameters)
    return float(np.linalg.norm(total) / longest_move + TINY)


def _solve_baseline(equations: RobustEquations, x: Array) -> Root:
    """Solve for γ, keeping the effects of `x`."""
    split, etas = equations.n_base, equations.etas(x)
    at_zero = equations.by_row(np.maximum(theta_from_link(etas), 0))
    ratio = equations.by_row(np.exp(-np.abs(etas)), untouched=1.0)

    def step_at(gamma: Array) -> _Step:
        total, jacobian = equations.baseline_equations(gamma, at_zero, ratio)
        jacobian[np.diag_indices(split)] += _damping(total, gamma)
        return _Step(gamma, total, solve_linear(jacobian, total, equations.n_levels))

    root = _root_of(step_at, x[:split], equations.tolerance)
    return root._replace(x=np.append(root.x, x[split:]))


def _expansion(equations: RobustEquations, x: Array, free: Array) -> Expansion:
    """A cell on the kink takes the side that its residuals point to."""
    expansion = equations.expand(x, equations.sides_at(x))
    if free.shape[1] and (on_kink := equations.on_kink(x)).any():
        left = (
            expansion.total[equations.n_base :]
            - expansion.total[: equations.n_base] @ expansion.slopes.loading
        )
        rises = on_kink & (equations.cells @ (free @ (left @ free)) > 0)
        if rises.any():
            return equations.expand(x, equations.sides_at(x, np.where(rises, 1.0, -1.0)))
    return expansion


def _effect_step(equations: RobustEquations, free: Array, x: Array) -> _Step | None:
    """Newton's move for the effects, along the columns of `free`, with γ solved for."""
    split, (x, converged, _) = equations.n_base, _solve_baseline(equations, x)
    if not converged:
        return None
    _, total, slopes, _ = _expansion(equations, x, free)
    response, base, effect = slopes.response @ free, slice(split), slice(split, None)
    left = (total[effect] - total[base] @ slopes.loading) @ free
    direct = free.T @ slopes.jacobian[effect, effect] @ free
    damping = _damping(left, x[effect])
    move = solve_linear(free.T @ slopes.reduced @ free + damping * np.eye(len(left)), left)
    if left @ move <= 0:
        # With arms that hardly overlap the equations can rise. They still point the way.
        move = left / (np.abs(direct).max() + damping)
    step = np.append(-response @ move, free @ move)
    return _Step(x, np.append(np.zeros(split), free @ left), equations.move_effects(x, step) - x)


def _all_at_once(
    equations: RobustEquations, x: Array, free: Array, known: Linearised | None
) -> Root | None:
    """Newton's method in all parameters; None unless every step is a clear gain.

    A `known` Jacobian serves for as long as the steps shrink fast.
    """
    split = equations.n_base
    # The baseline of a level without events runs off, by one logit a step.
    least_fall = 2 if has_indicators(equations.base) else 4
    enough = tolerance_of_tests(equations, equations.tolerance)

    def at(x: Array, known: Linearised | None, last_size: float) -> Iterate:
        if known is None:
            expansion = _expansion(equations, x, free)
        else:
            expansion = equations.expand(x, equations.sides_at(x), known)
        move = expansion.slopes.move(expansion.total, free)
        size = float(np.abs(expansion.total[:split]) @ np.abs(move[:split]))
        size += np.abs(expansion.total[split:] @ free) @ np.abs(move[split:] @ free)

        def advanced(_: float) -> Iterate | None:
            is_tame = size < last_size / least_fall and equations.step_length(x, move) >= 1
            if not is_tame or np.abs(equations.etas(move)).max() > _LONGEST_QUICK_STEP:
                return None
            return at(x + move, known if size < min(last_size / 100, 10_000) else None, size)

        has_arrived = size < (equations.tolerance if known else enough)
        return Iterate(x, move, size, has_arrived, advanced, None if known else expansion)

    end = newton(at(x, known, np.inf), most_halvings=0, most_steps=_MOST_QUICK_STEPS)
    last = end.state if equations.n_rows >= MANY_ROWS else None
    return Root(end.solution, True, last) if end.has_arrived else None


def solve(
    equations: RobustEquations, x: Array, free: Array | None = None, known: Linearised | None = None
) -> Root:
    """The root, from the start `x`. The effects move only along the orthonormal columns `free`."""
    free = np.eye(equations.cells.shape[1]) if free is None else free
    with np.errstate(over="ignore", invalid="ignore"):  # a wild step is not taken
        if quick := _all_at_once(equations, x, free, known):
            return quick
    effects = Root(x, True)
    if free.shape[1]:
        effects = _root_of(partial(_effect_step, equations, free), x, equations.tolerance)
    root = _solve_baseline(equations, effects.x)
    return Root(root.x, root.converged and effects.converged)


def is_flat(equations: RobustEquations, x: Array) -> bool:
    """Whether some risks are fitted as 0 or 1, as when a parameter has run off."""
    far = equations.linear_base(x), equations.etas(x)
    return any(max(each.max(), -each.min()) > 10 for each in far)


def _start(equations: RobustEquations) -> tuple[Array, None, Linearised | None]:
    """The arguments of `solve`: in large data, the root in a subsample, and its Jacobian."""
    if equations.n_rows >= LARGE and not has_indicators(equations.base):
        pilot = equations.take(pilot_rows(equations.n_rows))
        root = _all_at_once(pilot, pilot.starting_values(), np.eye(pilot.cells.shape[1]), None)
        if root is not None and root.last is not None:
            jacobian = root.last.slopes.jacobian * (equations.n_rows / pilot.n_rows)
            return root.x, None, Linearised(jacobian, equations.n_base, 0)
    return equations.starting_values(), None, None


def estimate(equations: RobustEquations) -> Root:
    """The root, with an exact zero where the data show no effect."""
    root = solve(equations, *_start(equations))
    effects = root.x[equations.n_base :]
    effects[np.abs(effects) <= KINK] = 0
    if equations.saturated and (equations.n_rows < MANY_ROWS or is_flat(equations, root.x)):
        # A cell whose risks θ cannot move reports no effect, not where the steps ended.
        change = equations.fitted(root.x) - equations.risk(equations.linear_base(root.x), 0.0)
        moved = np.bincount(equations.cell + 1, equations.people * np.abs(change))[1:]
        effects[moved < 100 * equations.tolerance] = 0
    return root


def can_solve_many(equations: RobustEquations) -> bool:
    """Whether `solve_many` is worth its while."""
    return equations.n_rows * equations.n_params**2 <= _MOST_PRODUCTS


def solve_many(equations: RobustEquations, x: Array, totals: Array) -> Array:
    """The root for each row of totals, by Newton's method from `x`; NaN where it did not settle."""
    split, n_params, design = equations.n_base, len(x), np.asarray(equations.design)
    by_base, by_effect = (
        np.einsum("in,jn->nij", design, part).reshape(equations.n_rows, -1)
        for part in np.split(design, [split])
    )
    events, nonevents = np.split(totals, 2, axis=1)
    people, roots = events + nonevents, np.full((len(totals), n_params), np.nan)
    active, estimates = np.arange(len(totals)), np.tile(x, (len(totals), 1))
    for _ in range(_MOST_STEPS):
        linear, eta = estimates[:, :split] @ design[:split], estimates[:, split:] @ design[split:]
        # What runs off is left to the solver for one sample, which has the care for it.
        is_tame = np.maximum(np.abs(linear), np.abs(eta)).max(axis=1, initial=0) < NO_OVERSHOOT
        active, estimates, linear, eta = (
            each[is_tame] for each in (active, estimates, linear, eta)
        )
        if not len(active):
            break
        baseline, ratio = 1 / (1 + np.exp(-linear)), np.exp(-np.abs(eta))
        risk = switch(baseline, theta_from_link(eta))
        total, ratio = (events[active] - people[active] * risk) @ design.T, ratio * people[active]
        slopes = (
            (ratio * baseline * (1 - baseline)) @ by_base,
            (ratio * np.where(eta > 0, 1 - baseline, baseline)) @ by_effect,
        )
        jacobian = np.concatenate([each.reshape(len(active), n_params, -1) for each in slopes], 2)
        is_regular = np.linalg.slogdet(jacobian)[0] > 0
        active, estimates, total = active[is_regular], estimates[is_regular], total[is_regular]
        move = np.linalg.solve(jacobian[is_regular], total[:, :, None])[:, :, 0]
        arrived = np.abs(total * move).sum(axis=1) < equations.tolerance
        estimates = estimates + move / np.maximum(
            np.abs(move).max(axis=1, keepdims=True, initial=0), 1
        )
        roots[active[arrived]] = estimates[arrived]
        active, estimates = active[~arrived], estimates[~arrived]
    return roots
