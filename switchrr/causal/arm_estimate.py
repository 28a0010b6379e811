"""One arm's doubly robust estimate, and its intervals."""

from __future__ import annotations

from functools import cache, cached_property

import numpy as np

from switchrr.causal.estimating_equation import Equation
from switchrr.core.delta import Estimate, critical_value, two_sided_p
from switchrr.core.inversion import LARGEST_ETA, has_run_off, nearby_limit, outer_limit
from switchrr.core.measures import theta_from_link
from switchrr.numerics.arrays import Array
from switchrr.numerics.tolerances import HALF_THE_DIGITS, NEGLIGIBLE
from switchrr.solvers.newton import MANY_ROWS, Restriction


class Solution:
    """The root of an equation. `parameters` marks its share of all arms' effect parameters."""

    def __init__(self, equation: Equation, parameters: Array) -> None:
        self.equation, self.parameters = equation, parameters
        self.beta, self.converged = equation.solve()

    @cached_property
    def _influence(self) -> Array:
        return self.equation.influence(self.beta)

    @property
    def df(self) -> Array:
        """Each parameter's degrees of freedom."""
        terms = self.equation.terms(self.beta, np.eye(len(self.beta)))
        return self.equation.design_effects(self.beta, terms)[1]

    def std_error(self, row: Array) -> float:
        """The standard error of a contrast in all arms' effect parameters."""
        row = row[self.parameters]
        influence = self._influence @ row[:, None]
        (design_effect,), (df,) = self.equation.design_effects(self.beta, influence)
        if has_run_off(row @ self.beta) or not df:
            return np.nan
        return float(np.sqrt(design_effect * self.equation.units.covariance(influence).item()))

    def estimate(self, row: Array, alpha: float, may_be_weak: bool) -> Estimate:
        """θ for a contrast, with the interval that inverts the score test."""
        if np.isnan(row).any():
            return Estimate(*[np.nan] * 5)
        if not row.any():
            return Estimate(0, 0, 0, 0, 1)
        link_error, row = self.std_error(row), row[self.parameters]
        quantile, eta = critical_value(alpha), float(row @ self.beta)

        @cache
        def excess(value: float) -> float:
            return self.equation.z(Restriction(row, value), self.beta) - quantile

        def limit(direction: int) -> float:
            # With a weak instrument the test may reject nearby values and accept far ones.
            # If it rejects the estimate itself, the model fails and bounds nothing.
            if excess(eta) > 0 or (may_be_weak and excess(direction * LARGEST_ETA) < 0):
                return direction * np.inf
            start = 0.0 if direction * eta < 0 and excess(0.0) < 0 else eta
            step = direction * np.fmin(quantile * link_error + HALF_THE_DIGITS, 2)
            if start == eta and len(self.equation.totals) >= 2 * MANY_ROWS and not may_be_weak:
                near = nearby_limit(
                    lambda t: excess(t) + quantile, eta, step, quantile, HALF_THE_DIGITS
                )
                if near is not None:
                    return near
            return outer_limit(excess, start, step)

        infinite = eta * np.inf if has_run_off(eta) else eta
        theta, low, high = theta_from_link(np.array([infinite, limit(-1), limit(1)]))
        p_value = two_sided_p(excess(0.0) + quantile)
        return Estimate(theta, (1 - abs(theta)) * link_error, low, high, p_value).around(theta)

    def control_risk(self, row: Array, among_treated: bool) -> float:
        """The risk without treatment of the patients whom a contrast is about."""
        equation = self.equation
        weight = equation.totals * (equation.treated if among_treated else 1)
        alike = np.all(np.abs(equation.modifiers - row[self.parameters]) < NEGLIGIBLE, axis=1)
        if equation.saturated and alike.any():
            weight = weight * alike
        return float(np.clip(np.average(equation.untreated(self.beta)[0], weights=weight), 0, 1))
