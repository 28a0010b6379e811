"""The root of the robust equations, with its sandwich covariance and score tests."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from switchrr.core.numerics.arrays import Array
from switchrr.core.numerics.elimination import solve_linear, square_root
from switchrr.core.numerics.split_design import SplitDesign, gram, has_indicators
from switchrr.core.sandwich import BiasReduced, Sandwich, influence_of
from switchrr.core.units import Units
from switchrr.regression.robust.equations import RobustEquations
from switchrr.regression.robust.root import Root, is_flat, solve
from switchrr.regression.robust.score_test import (
    EquationsFit,
    ScoreTest,
    TableTest,
    score_statistic,
)
from switchrr.regression.solvers.fit import JointTest
from switchrr.regression.solvers.newton import MANY_ROWS


class RobustFit(EquationsFit):
    """A solution of `RobustEquations`."""

    interval = "score"

    def __init__(
        self, equations: RobustEquations, root: Root, units: Units, reduce_bias: bool
    ) -> None:
        super().__init__(equations, root.x, root.converged, units, reduce_bias)

    @cached_property
    def is_flat(self) -> bool:
        return is_flat(self.likelihood, self.x)

    def as_regression(self, effect: Any) -> tuple[Any, Array]:
        weight = self.likelihood.fitted_slopes(self.x, self.sides)[0]
        return SplitDesign.of(self.likelihood.base, effect), weight

    def sandwich_for(self, effect: Any) -> Sandwich:
        # A model that only restates 2×2 tables keeps their binomial variances.
        if self.likelihood.tables is not None and not self.clustered:
            return Sandwich(self.units)
        return super().sandwich_for(effect)

    @property
    def _is_large(self) -> bool:
        """Whether the patients are independent, and too many to hold each one's influence."""
        many = self.likelihood.n_rows >= MANY_ROWS and not self.is_flat
        return not self.clustered and (many or has_indicators(self.likelihood.base))

    @cached_property
    def cov_root(self) -> Array:
        if not self._is_large:
            return super().cov_root
        meat = gram(self.likelihood.design, self.squared_residuals)
        return solve_linear(self.expansion.slopes.jacobian, square_root(meat))

    @property
    def rough_root(self) -> Array:
        return self.cov_root if self._is_large and not self.is_flat else self.model_root

    def slopes(self, rows: Array) -> Array:
        return self.likelihood.design.T @ solve_linear(self.expansion.slopes.jacobian.T, rows.T)

    def influence(self, rows: Array) -> Array:
        return influence_of(self.slopes(rows), self.fitted)

    def _new_test(self, contrast: Array) -> ScoreTest:
        return (TableTest if TableTest.applies(self, contrast) else ScoreTest)(self, contrast)

    def joint_test(self, restrictions: Array, arm: Array | None = None) -> JointTest:
        if len(restrictions) == 1 and arm is None:
            test = self.test(self.padded(restrictions)[0])
            return JointTest(test.z(0.0) ** 2, 1, test.p_value(), "robust score")
        equations, free = self.likelihood, linalg.null_space(restrictions)
        root, sandwich = solve(equations, equations.starting_values(), free), self.sandwich
        if not root.converged:
            return JointTest(np.nan, len(restrictions), np.nan, "robust score")
        if self.reduce_bias and not self.clustered:
            # The variance is the simpler model's, and so is the leverage that it needs.
            design = SplitDesign.of(equations.base, free.T @ equations.effect)
            weight = equations.fitted_slopes(root.x, equations.sides_at(root.x))[0]
            sandwich = BiasReduced.of(self.units, design, weight)
        statistic, ratio = score_statistic(self, root, restrictions, free, sandwich)
        if not len(ratio):
            return JointTest(0.0, 0, 1.0, "robust score")
        p_value = sandwich.joint_p(statistic, ratio, self.df(self.padded(restrictions)))
        return JointTest(statistic, len(ratio), p_value, "robust score")
