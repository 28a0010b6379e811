"""The root of the robust equations, with its sandwich covariance and score tests."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import linalg

from switchrr.core.arrays import Array
from switchrr.core.sandwich import BiasReduced, Sandwich, influence_of
from switchrr.core.units import Units
from switchrr.solvers.fit import JointTest
from switchrr.solvers.robust_equations import Equations, Root, solve, solve_linear
from switchrr.solvers.score_test import EquationsFit, ScoreTest, TableTest, score_statistic


class RobustFit(EquationsFit):
    """A solution of `Equations`."""

    interval = "score"

    def __init__(self, equations: Equations, root: Root, units: Units, reduce_bias: bool) -> None:
        super().__init__(equations, root.x, root.converged, units, reduce_bias)
        self._tests: dict[bytes, ScoreTest] = {}

    @cached_property
    def is_flat(self) -> bool:
        """Whether some risks are fitted as 0 or 1, as when a parameter has run off."""
        far = self.likelihood.linear_base(self.x), self.likelihood.etas(self.x)
        return any(np.abs(each).max() > 10 for each in far)

    def as_regression(self, effect_design: Array) -> tuple[Array, Array]:
        weight = self.likelihood.fitted_slopes(self.x, self.sides)[0]
        return np.hstack([self.likelihood.base.T, effect_design]), weight

    def sandwich_for(self, effect_design: Array) -> Sandwich:
        # A model that only restates 2×2 tables keeps their binomial variances.
        if self.likelihood.tables is not None and not self.clustered:
            return Sandwich(self.units)
        return super().sandwich_for(effect_design)

    @cached_property
    def _jacobian(self) -> Array:
        return self.likelihood.jacobian(self.x, self.sides)

    def slopes(self, rows: Array) -> Array:
        return self.likelihood.design.T @ solve_linear(self._jacobian.T, rows.T)

    def influence(self, rows: Array) -> Array:
        return influence_of(self.slopes(rows), self.fitted)

    def test(self, contrast: Array) -> ScoreTest:
        key = contrast.tobytes()
        if key not in self._tests:
            kind = TableTest if TableTest.applies(self, contrast) else ScoreTest
            # A summary asks for the same few tests several times over.
            self._tests = dict(list(self._tests.items())[-20:]) | {key: kind(self, contrast)}
        return self._tests[key]

    def joint_test(self, restrictions: Array, arm: Array | None = None) -> JointTest:
        if len(restrictions) == 1 and arm is None:
            test = self.test(self.padded(restrictions)[0])
            return JointTest(test.z(0.0) ** 2, 1, test.p_value(), "robust score")
        equations, free = self.likelihood, linalg.null_space(restrictions)
        x, sandwich = solve(equations, equations.starting_values(), free).x, self.sandwich
        if self.reduce_bias and not self.clustered:
            # The variance is the simpler model's, and so is the leverage that it needs.
            design = np.hstack([equations.base.T, equations.effect_design() @ free])
            weight = equations.fitted_slopes(x, equations.sides_at(x))[0]
            sandwich = BiasReduced.of(self.units, design, weight)
        statistic, ratio = score_statistic(self, x, restrictions, free, sandwich)
        if not len(ratio):
            return JointTest(0.0, 0, 1.0, "robust score")
        p_value = sandwich.joint_p(statistic, ratio, self.df(self.padded(restrictions)))
        return JointTest(statistic, len(ratio), p_value, "robust score")
