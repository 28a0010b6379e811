"""One arm's doubly robust estimate, and its intervals."""

from __future__ import annotations

from functools import cache, cached_property

import numpy as np

from switchrr.core.comparison import RiskComparison
from switchrr.core.delta import ThetaEstimate, TwoRisks, critical_value, two_sided_p
from switchrr.core.inversion import has_run_off, nearby_limit, outer_limit
from switchrr.core.numerics.arrays import Array, divide
from switchrr.core.numerics.tolerances import HALF_THE_DIGITS, LEAST_VARIANCE_SHARE, NEGLIGIBLE
from switchrr.core.theta import LARGEST_ETA, switch, theta_from_link
from switchrr.errors import InputError
from switchrr.regression.causal.estimating_equation import DoublyRobustEquation
from switchrr.regression.solvers.newton import MANY_ROWS, Restriction
from switchrr.transport.marginal_intervals import MarginalRisks, compared


class ArmEstimate:
    """The root of an equation. `parameters` marks its share of all arms' effect parameters."""

    def __init__(self, equation: DoublyRobustEquation, parameters: Array) -> None:
        self.equation, self.parameters = equation, parameters
        self.beta, self.converged = equation.solve()

    @cached_property
    def influence(self) -> Array:
        """How each parameter moves with each total."""
        return self.equation.influence(self.beta)

    @property
    def df(self) -> Array:
        """Each parameter's degrees of freedom."""
        terms = self.equation.terms(self.beta, np.eye(len(self.beta)))
        return self.equation.design_effects(self.beta, terms)[1]

    def std_error(self, row: Array) -> float:
        """The standard error of a contrast in all arms' effect parameters."""
        row = row[self.parameters]
        influence = self.influence @ row[:, None]
        (design_effect,), (df,) = self.equation.design_effects(self.beta, influence)
        if has_run_off(row @ self.beta) or not df:
            return np.nan
        return float(np.sqrt(design_effect * self.equation.units.covariance(influence).item()))

    def estimate(self, row: Array, alpha: float, may_be_weak: bool) -> ThetaEstimate:
        """θ for a contrast, with the interval that inverts the score test."""
        if np.isnan(row).any():
            return ThetaEstimate(*[np.nan] * 5)
        if not row.any():
            return ThetaEstimate(0, 0, 0, 0, 1)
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
        return ThetaEstimate(theta, (1 - abs(theta)) * link_error, low, high, p_value).around(theta)

    def _patients_of(self, row: Array, among_treated: bool) -> Array:
        """Which totals hold the patients whom a contrast is about."""
        equation = self.equation
        member = equation.compared * (equation.treated if among_treated else 1)
        alike = np.all(np.abs(equation.modifiers - row[self.parameters]) < NEGLIGIBLE, axis=1)
        return member * alike if equation.saturated and alike.any() else member

    def control_risk(self, row: Array, among_treated: bool) -> float:
        """The risk without treatment of the patients whom a contrast is about."""
        weight = self.equation.totals * self._patients_of(row, among_treated)
        untreated = self.equation.untreated(self.beta)[0]
        return float(np.clip(np.average(untreated, weights=weight), 0, 1))

    def two_risks(self, row: Array, among_treated: bool) -> RiskComparison:
        """The control risk of a contrast and the risk that its θ gives, with their covariance."""
        if np.isnan(row).any():
            return RiskComparison.unknown()
        equation, own = self.equation, row[self.parameters]
        if has_run_off(eta := float(own @ self.beta)):
            raise InputError(
                "θ is ±1 for some patients, and has no variance there to pool. Use fewer "
                "modifiers, or pool the fits' marginalize()."
            )
        member, (untreated, slope) = (
            self._patients_of(row, among_treated),
            equation.untreated(self.beta),
        )
        member = member / (equation.totals @ member)
        risk0 = self.control_risk(row, among_treated)
        of_risk0 = member * (untreated - risk0)
        of_risk0 += self.influence @ ((equation.totals * member * slope) @ equation.modifiers)
        # On the kink, take the side that the equation's own slope took.
        falls = eta < 0 or (eta == 0 and equation.falls_on_kink)
        of_risk1 = np.exp(-abs(eta)) * (
            of_risk0 + (risk0 if falls else 1 - risk0) * (self.influence @ own)
        )
        risks = np.array([switch(risk0, theta_from_link(eta)), risk0])
        sizes = np.bincount(equation.treated, equation.totals * self._patients_of(row, False))
        return self.compared_risks(risks, np.column_stack([of_risk1, of_risk0]), sizes).comparison

    def compared_risks(self, risks: Array, influence: Array, sizes: Array) -> MarginalRisks:
        """Give risk1 and risk0 their covariance; over clusters, corrected as their contrast is.

        `sizes` are the patients of the control, and then of this arm.
        """
        equation, (n0, n1) = self.equation, sizes
        independent = TwoRisks.of(risks, equation.units.covariance(influence))
        if equation.clusters is None:
            return MarginalRisks(RiskComparison(independent, n1, n0))
        combined = influence @ compared(*risks)
        design_effects, df = equation.design_effects(self.beta, combined, least=0)
        clusters, contrast, df = equation.clusters.units, combined[:, :1], np.maximum(df, 1)
        corrected = design_effects[0] * equation.units.covariance(contrast)
        least = LEAST_VARIANCE_SHARE * corrected
        factor = divide(corrected, np.maximum(clusters.covariance(contrast), least), 1)
        clustered = TwoRisks.of(risks, factor * clusters.covariance(influence))
        return MarginalRisks(
            RiskComparison(independent, n1, n0, df[0], clustered, clusters.least_design_effect),
            df[1:],
        )
