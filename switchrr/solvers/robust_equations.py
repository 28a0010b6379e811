"""The robust estimating equations Σ L·r = 0 and Σ A·V·r = 0, with r = Y − risk, and their root.

For given effects, the baseline's equations are the gradient of a concave function, and Newton's
method solves them. A second Newton iteration, around that one, solves the effects' equations.
In a randomised trial those fall steadily on both sides of the kink, so no regimes are searched.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from switchrr.core.arrays import Array, blocks
from switchrr.core.measures import switch, theta_from_link
from switchrr.solvers.likelihood import KINK, Likelihood
from switchrr.solvers.newton import MOST_ITERATIONS

# Around this logit, where a risk is 0 or 1 to all its digits, the baseline bends on to a line.
_BEND = 36.0
_OVERSHOOT_SLOPE = 0.002
# Within this logit the overshoot is below 1e-14.
_NO_OVERSHOOT = 10.0
# Keeps the Jacobian invertible where a baseline of 0 or 1 leaves θ nothing to change.
_LEAST_SLOPE = 1e-10


@dataclass(frozen=True)
class Equations(Likelihood):
    """The rows of a likelihood, under the robust equations.

    A level can have fewer events than θ alone demands: a centre without any, say, when θ > 0.
    No baseline in [0, 1] then solves its equation. So the baseline may overshoot 0 and 1, which
    keeps both arms' totals reproduced, and with them θ's meaning as the marginal effect.
    """

    @cached_property
    def tolerance(self) -> float:
        """Converged when a Newton step times the equations, a squared z, is less than this."""
        return 1e-10 + 1e-12 * float(self.people.sum())

    @cached_property
    def for_patients(self) -> Likelihood:
        return Likelihood(**self.rows())  # without the overshoot

    def overshoot(self, linear_base: Array) -> Array:
        """What is added to each logistic baseline risk."""
        above, below = (np.logaddexp(0, sign * linear_base - _BEND) for sign in (1, -1))
        return _OVERSHOOT_SLOPE * (above - below)

    def _baseline(self, linear_base: Array) -> tuple[Array, Array]:
        """The baseline risk, and its slope in the logit."""
        risk = special.expit(linear_base)
        slope, size = risk * (1 - risk), np.abs(linear_base)
        far = size > _NO_OVERSHOOT
        if far.any():
            risk[far] += self.overshoot(linear_base[far])
            slope[far] += _OVERSHOOT_SLOPE * special.expit(size[far] - _BEND)
        return risk, slope

    def risk(self, linear_base: Array, eta: Any) -> Array:
        return switch(self._baseline(linear_base)[0], theta_from_link(eta))

    def risk_slopes(self, linear_base: Array, eta: Any, side: Any) -> tuple[Array, Array]:
        baseline, slope = self._baseline(linear_base)
        ratio = np.maximum(np.exp(-np.abs(eta)), _LEAST_SLOPE**2)
        return ratio * slope, ratio * (np.where(side < 0, baseline, 1 - baseline) + _LEAST_SLOPE)

    def residuals(self, x: Array) -> Array:
        """Each row's events, less those that are fitted."""
        return self.events - self.people * self.fitted(x)

    @cached_property
    def design(self) -> Array:
        """What each equation multiplies the residuals by: L, then A·V, in rows."""
        return np.vstack([self.base, self.effect_design().T])

    def jacobian(self, x: Array, sides: Array) -> Array:
        """How fast each equation, in rows, falls with each parameter."""
        by_base, by_effect = (self.people * slope for slope in self.fitted_slopes(x, sides))
        split, jacobian = self.n_base, np.zeros((self.n_params, self.n_params))
        for rows in blocks(self.n_rows):
            design = self.design[:, rows]
            jacobian[:, :split] += design @ (design[:split] * by_base[rows]).T
            jacobian[:, split:] += design @ (design[split:] * by_effect[rows]).T
        return jacobian

    def baseline_equations(self, x: Array, at_zero: Array, ratio: Array) -> tuple[Array, Array]:
        """Σ L·r and its Jacobian in γ, for effects that make each risk at_zero + ratio · μ0."""
        total, jacobian = np.zeros(self.n_base), np.zeros((self.n_base, self.n_base))
        for rows in blocks(self.n_rows):
            base, people = self.base[:, rows], self.people[rows]
            baseline, slope = self._baseline(x[: self.n_base] @ base)
            total += base @ (self.events[rows] - people * (at_zero[rows] + ratio[rows] * baseline))
            jacobian += (base * (people * ratio[rows] * slope)) @ base.T
        return total, jacobian


class Root(NamedTuple):
    """A solution of the equations."""

    x: Array
    converged: bool


class _Step(NamedTuple):
    """Parameters, the equations there, and Newton's move from there."""

    x: Array
    total: Array
    move: Array


def solve_linear(matrix: Array, right: Array) -> Array:
    """Solve a linear system, by least squares if a row without patients makes it singular."""
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        return np.linalg.lstsq(matrix, right, rcond=None)[0]


def _newton(step_at: Callable[[Array], _Step | None], x: Array, tolerance: float) -> Root:
    """Newton's method, with each step cut back if the equations have turned against it.

    Asking instead that the equations shrink would stall at a kink.
    """
    here, share = step_at(x), 1.0
    for _ in range(MOST_ITERATIONS):
        if here is None:
            break
        x, descent = here.x, here.total @ here.move
        if descent < tolerance:
            return Root(x + here.move, True)
        there = step_at(x + share * here.move)
        left = 0.0 if there is None else there.total @ here.move
        if left > -0.2 * descent:
            here, share = there, 1.0
        else:
            share *= np.clip(descent / (descent - left), 0.25, 0.75)
    return Root(x, here is not None and float(here.total @ here.move) < 1e4 * tolerance)


def _damping(total: Array, parameters: Array) -> Array:
    """Added to a Jacobian, this bounds the move where risks near 0 or 1 leave it almost empty.

    It vanishes at the root, and lets parameters that are far out double at each step.
    """
    longest_move = 10 + np.linalg.norm(parameters)
    return (np.linalg.norm(total) / longest_move + 1e-300) * np.eye(len(total))


def solve_baseline(equations: Equations, x: Array) -> Root:
    """Solve for γ, keeping the effects of `x`."""
    split, etas = equations.n_base, equations.etas(x)
    at_zero = equations.by_row(np.maximum(theta_from_link(etas), 0))
    ratio = equations.by_row(np.exp(-np.abs(etas)), untouched=1.0)

    def step_at(gamma: Array) -> _Step:
        total, jacobian = equations.baseline_equations(gamma, at_zero, ratio)
        return _Step(gamma, total, solve_linear(jacobian + _damping(total, gamma), total))

    root = _newton(step_at, x[:split], equations.tolerance)
    return root._replace(x=np.append(root.x, x[split:]))


def _effect_step(equations: Equations, free: Array, x: Array) -> _Step | None:
    """Newton's move for the effects, along the columns of `free`, with γ solved for."""
    split, (x, converged) = equations.n_base, solve_baseline(equations, x)
    if not converged:
        return None
    total = equations.design @ equations.residuals(x)
    # A cell on the kink takes the side that its residuals point to.
    scores = equations.cells @ free @ (total[split:] @ free)
    jacobian = equations.jacobian(x, equations.sides_at(x, np.where(scores > 0, 1.0, -1.0)))
    base, effect = slice(split), slice(split, None)
    response = solve_linear(
        jacobian[base, base], np.column_stack([total[base], jacobian[base, effect] @ free])
    )
    through_baseline = free.T @ jacobian[effect, base] @ response
    left = total[effect] @ free - through_baseline[:, 0]
    direct = free.T @ jacobian[effect, effect] @ free
    damping = _damping(left, x[effect])
    move = solve_linear(direct - through_baseline[:, 1:] + damping, left)
    if left @ move <= 0:
        # With arms that hardly overlap the equations can rise. They still point the way.
        move = left / (np.abs(direct).max() + damping[0, 0])
    step = np.append(-response[:, 1:] @ move, free @ move)
    return _Step(x, np.append(np.zeros(split), free @ left), equations.move_effects(x, step) - x)


def solve(equations: Equations, x: Array, free: Array | None = None) -> Root:
    """The root, from the start `x`. The effects move only along the orthonormal columns `free`."""
    free = np.eye(equations.cells.shape[1]) if free is None else free
    effects = Root(x, True)
    if free.shape[1]:
        effects = _newton(partial(_effect_step, equations, free), x, equations.tolerance)
    root = solve_baseline(equations, effects.x)
    return Root(root.x, root.converged and effects.converged)


def estimate(equations: Equations) -> Root:
    """The root, with an exact zero where the data show no effect."""
    root = solve(equations, equations.starting_values())
    effects = root.x[equations.n_base :]
    effects[np.abs(effects) <= KINK] = 0
    if equations.saturated:
        # A cell whose risks θ cannot move reports no effect, not where the steps ended.
        change = equations.fitted(root.x) - equations.risk(equations.linear_base(root.x), 0.0)
        moved = np.bincount(equations.cell + 1, equations.people * np.abs(change))[1:]
        effects[moved < 100 * equations.tolerance] = 0
    return root
