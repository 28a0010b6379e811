"""The robust estimating equations Σ L·r = 0 and Σ A·V·r = 0, with r = Y − risk.

L is the baseline's design, A marks the treated arm, and V is the modifiers' design.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from switchrr.core.numerics.arrays import Array, expit
from switchrr.core.numerics.elimination import solve_linear
from switchrr.core.numerics.split_design import add_products, row_blocks
from switchrr.core.numerics.tolerances import ROUNDING
from switchrr.core.theta import switch, theta_from_link
from switchrr.regression.solvers.likelihood import Likelihood

# Around this logit, where a risk is 0 or 1 to all its digits, the baseline bends on to a line.
_BEND = 36.0
_OVERSHOOT_SLOPE = 0.002
# Within this logit the overshoot is below 1e-14.
NO_OVERSHOOT = 10.0
_SLOPE_AT_OVERSHOOT = np.exp(-NO_OVERSHOOT)  # just over the logistic curve's there
# Keeps the Jacobian invertible where a baseline of 0 or 1 leaves θ nothing to change.
_LEAST_SLOPE = 1e-10
_SOLVED = 1e-10


def _susceptible(baseline: Array, falls: Any) -> Array:
    if np.ndim(falls) == 0:
        return (baseline if falls else 1 - baseline) + _LEAST_SLOPE
    return falls * baseline + ~falls * (1 - baseline) + _LEAST_SLOPE  # faster than np.where


@dataclass(frozen=True)
class Linearised:
    """A Jacobian: how fast each equation, in rows, falls with each parameter."""

    jacobian: Array
    split: int
    n_levels: int

    @cached_property
    def response(self) -> Array:
        """How fast γ must fall with each effect, for the baseline's equations to hold."""
        split = self.split
        return solve_linear(
            self.jacobian[:split, :split], self.jacobian[:split, split:], self.n_levels
        )

    @cached_property
    def loading(self) -> Array:
        """How much of each effect's equation lies in the equations of the baseline."""
        split = self.split
        return solve_linear(
            self.jacobian[:split, :split].T, self.jacobian[split:, :split].T, self.n_levels
        )

    @cached_property
    def reduced(self) -> Array:
        """The Jacobian of the effects' equations, with γ solved for."""
        split = self.split
        return self.jacobian[split:, split:] - self.jacobian[split:, :split] @ self.response

    def move(self, total: Array, free: Array, forced: Array | None = None) -> Array:
        """Newton's move, in which the effects go by `forced`, and then only along `free`."""
        split = self.split
        alone = solve_linear(self.jacobian[:split, :split], total[:split], self.n_levels)
        effects = np.zeros(len(free)) if forced is None else forced
        if free.shape[1]:
            left = total[split:] - self.jacobian[split:, :split] @ alone - self.reduced @ effects
            effects = effects + free @ solve_linear(free.T @ self.reduced @ free, left @ free)
        return np.append(alone - self.response @ effects if effects.any() else alone, effects)

    def unexplained(self, tested: Array, free: Array) -> Array:
        """Combinations of all equations, in columns, that the free parameters do not move."""
        if free.shape[1]:
            moved = free.T @ self.reduced.T
            tested = tested - free @ solve_linear(moved @ free, moved @ tested)
        return np.vstack([-self.loading @ tested, tested])


class Expansion(NamedTuple):
    """The equations at some parameters, with their Jacobian and each row's risk."""

    x: Array
    total: Array
    slopes: Linearised
    risk: Array


@dataclass(frozen=True)
class RobustEquations(Likelihood):
    """The rows of a likelihood, under the robust equations.

    A level can have fewer events than θ alone demands: a centre without any, say, when θ > 0.
    No baseline in [0, 1] then solves its equation. So the baseline may overshoot 0 and 1, which
    keeps both arms' totals reproduced, and with them θ's meaning as the marginal effect.
    """

    @cached_property
    def tolerance(self) -> float:
        """Converged when a Newton step times the equations, a squared z, is less than this."""
        return _SOLVED + ROUNDING * float(self.people.sum())

    @cached_property
    def for_patients(self) -> Likelihood:
        return Likelihood(**self.rows())  # without the overshoot

    def overshoot(self, linear_base: Array) -> Array:
        """What is added to each logistic baseline risk."""
        above, below = (np.logaddexp(0, sign * linear_base - _BEND) for sign in (1, -1))
        return _OVERSHOOT_SLOPE * (above - below)

    def _baseline(self, linear_base: Array) -> tuple[Array, Array]:
        """The baseline risk, and its slope in the logit."""
        risk = expit(linear_base)
        slope = risk * (1 - risk)
        if not slope.min(initial=1) > _SLOPE_AT_OVERSHOOT:
            size = np.abs(linear_base)
            far = size > NO_OVERSHOOT
            risk[far] += self.overshoot(linear_base[far])
            slope[far] += _OVERSHOOT_SLOPE * expit(size[far] - _BEND)
        return risk, slope

    def risk(self, linear_base: Array, eta: Any) -> Array:
        return switch(self._baseline(linear_base)[0], theta_from_link(eta))

    def risk_slopes(self, linear_base: Array, eta: Any, side: Any) -> tuple[Array, Array]:
        baseline, slope = self._baseline(linear_base)
        ratio = np.maximum(np.exp(-np.abs(eta)), _LEAST_SLOPE**2)
        return ratio * slope, ratio * _susceptible(baseline, side < 0)

    def expand(self, x: Array, sides: Array, known: Linearised | None = None) -> Expansion:
        """The equations and their Jacobian, in one pass. A `known` one that is close saves half."""
        split, etas, risk = self.n_base, np.append(self.etas(x), 0), np.empty(self.n_rows)
        total = np.zeros(self.n_params)
        slopes = known or Linearised(np.zeros((len(x), len(x))), split, self.n_levels)
        # Each risk is at_zero + ratio · μ0.
        ratios = np.maximum(np.exp(-np.abs(etas)), _LEAST_SLOPE**2)
        at_zero, falls = np.maximum(theta_from_link(etas), 0), np.append(sides, 0) < 0
        is_one_side, rises = sides.min() == sides.max(), at_zero.any()
        for rows in row_blocks(self.design):
            base, effect = self.base[:, rows], self.effect[:, rows]
            baseline, slope = self._baseline(x[:split] @ base)
            ratio, people = self.spread(ratios, rows), self.people[rows]
            risk[rows] = ratio * baseline
            if rises:
                risk[rows] += self.spread(at_zero, rows)
            residuals = self.events[rows] - people * risk[rows]
            total[:split] += base @ residuals
            total[split:] += effect @ residuals
            if known is None:
                ratio = ratio * people
                by_base = ratio * slope
                by_effect = ratio * _susceptible(
                    baseline, falls[0] if is_one_side else falls.take(self._slot[rows])
                )
                for left, span in [(base, slice(split)), (effect, slice(split, None))]:
                    add_products(slopes.jacobian[span, :split], left, by_base, base)
                    add_products(slopes.jacobian[span, split:], left, by_effect, effect)
        return Expansion(x, total, slopes, risk)

    def baseline_equations(self, x: Array, at_zero: Array, ratio: Array) -> tuple[Array, Array]:
        """Σ L·r and its Jacobian in γ, for effects that make each risk at_zero + ratio · μ0."""
        total, jacobian = np.zeros(self.n_base), np.zeros((self.n_base, self.n_base))
        for rows in row_blocks(self.base):
            base, people = self.base[:, rows], self.people[rows]
            baseline, slope = self._baseline(x[: self.n_base] @ base)
            total += base @ (self.events[rows] - people * (at_zero[rows] + ratio[rows] * baseline))
            add_products(jacobian, base, people * ratio[rows] * slope, base)
        return total, jacobian
