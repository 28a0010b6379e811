"""Estimates and their covariance, in the solver's coordinates, however they were found."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from switchrr.core.delta import critical_value, two_sided_p
from switchrr.core.numerics.arrays import Array
from switchrr.core.numerics.basis import cholesky_factor
from switchrr.core.numerics.elimination import diagonal_size
from switchrr.core.numerics.split_design import squared_lengths
from switchrr.core.numerics.tolerances import HALF_THE_DIGITS, NEGLIGIBLE
from switchrr.core.sandwich import BiasReduced, Sandwich
from switchrr.core.units import Units
from switchrr.regression.solvers.likelihood import KINK, Likelihood
from switchrr.regression.solvers.newton import MANY_ROWS, inverse_root

# A linear predictor with this standard error, this far out, is on its way to infinity.
_UNBOUNDED_ERROR = 100.0
_UNBOUNDED_SIZE = 10.0


class JointTest(NamedTuple):
    """A test of several restrictions on the effects."""

    statistic: float
    df: int
    p_value: float
    method: str


class ContrastTest(ABC):
    """The test of any value of one contrast in the effects. Inverted, it gives the interval."""

    def __init__(self, fit: Fit, contrast: Array) -> None:
        self.contrast, self.estimate = contrast, float(contrast @ fit.x)
        self.df = float(fit.df(contrast[None])[0]) or np.nan
        self._limits: dict[tuple[int, float], float] = {}
        # How near a limit must come, in η. In large data each further digit costs a pass.
        self.precision = HALF_THE_DIGITS if fit.likelihood.n_rows >= MANY_ROWS else NEGLIGIBLE

    @abstractmethod
    def z(self, value: float) -> float:
        """The size of the test statistic."""

    @abstractmethod
    def _limit(self, direction: int, quantile: float) -> float: ...

    def limit(self, direction: int, alpha: float) -> float:
        """Where the test begins to reject, below (−1) or above (+1) the estimate."""
        if np.isnan(self.df):
            return direction * np.inf
        if (direction, alpha) not in self._limits:
            self._limits[direction, alpha] = self._limit(direction, critical_value(alpha, self.df))
        return self._limits[direction, alpha]

    @abstractmethod
    def parameters_at(self, value: float) -> Array:
        """The fit in which the contrast is held at `value`."""

    def p_value(self, value: float = 0.0) -> float:
        """The two-sided p-value."""
        return float(two_sided_p(self.z(value), self.df))


class Fit(ABC):
    """A fitted model. A *contrast* is a row of coefficients for the parameters `x`.

    The covariance is a sandwich over `units`, if there are any, and else the model's own.
    """

    interval: str

    def __init__(
        self,
        likelihood: Likelihood,
        x: Array,
        converged: bool,
        units: Units | None,
        reduce_bias: bool,
    ) -> None:
        self.likelihood, self.x, self.converged = likelihood, x, converged
        self.units, self.reduce_bias = units, reduce_bias
        self.on_boundary = likelihood.on_boundary(x)
        self._tests: dict[bytes, ContrastTest] = {}

    def test(self, contrast: Array) -> ContrastTest:
        """The test behind this fit's intervals."""
        if (key := contrast.tobytes()) not in self._tests:
            # A summary asks for the same few tests several times over.
            self._tests = dict(list(self._tests.items())[-20:]) | {key: self._new_test(contrast)}
        return self._tests[key]

    @abstractmethod
    def _new_test(self, contrast: Array) -> ContrastTest: ...

    @abstractmethod
    def joint_test(self, restrictions: Array, arm: Array | None = None) -> JointTest:
        """Test that some effect contrasts are zero: all, or those that leave one θ an `arm`."""

    @abstractmethod
    def slopes(self, rows: Array) -> Array:
        """How each contrast moves with one patient's outcome, in each row of the data."""

    @abstractmethod
    def influence(self, rows: Array) -> Array:
        """How each contrast moves with each total of the data."""

    @abstractmethod
    def as_regression(self, effect: Any) -> tuple[Any, Array]:
        """The design and weights of the linear regression that this fit locally is.

        That design and `effect` have their columns in rows.
        """

    @property
    def clustered(self) -> bool:
        return self.units is not None and self.units.clustered

    @cached_property
    def fitted(self) -> Array:
        """Each row's risk, as the estimating equations see it."""
        return self.likelihood.fitted(self.x)

    @cached_property
    def fitted_risks(self) -> Array:
        """Each row's risk, as it is predicted for a patient."""
        return self.likelihood.for_patients.fitted(self.x)

    @cached_property
    def sides(self) -> Array:
        """Each cell's regime. A cell on the kink takes the side that claims less information."""
        likelihood = self.likelihood
        if not likelihood.on_kink(self.x).any():
            return likelihood.sides_at(self.x)
        rows = likelihood.linear_base(self.x), 0.0
        counts = likelihood.events, likelihood.nonevents
        down, up = (
            np.bincount(
                likelihood.cell + 1, likelihood.row_terms(*rows, side, *counts, True).info_effect
            )
            for side in (-1.0, 1.0)
        )
        return likelihood.sides_at(self.x, np.where(up < down, 1.0, -1.0)[1:])

    @cached_property
    def information(self) -> Array:
        """The expected information, which any GLM reports.

        On the boundary that is infinite and would claim certainty, so the observed one serves.
        """
        return self.likelihood.evaluate(self.x, self.sides, not self.on_boundary).information

    @cached_property
    def model_root(self) -> Array:
        """A root of the inverse of the information."""
        return inverse_root(self.information)

    def sandwich_for(self, effect: Any) -> Sandwich:
        """The sandwich, corrected for having fitted the baseline and these effects."""
        assert self.units is not None
        if not self.reduce_bias:
            return Sandwich(self.units)
        return BiasReduced.of(self.units, *self.as_regression(effect))

    @cached_property
    def sandwich(self) -> Sandwich:
        return self.sandwich_for(self.likelihood.effect)

    def df(self, rows: Array) -> Array:
        """Each contrast's degrees of freedom: 0 if the clusters do not show its variance."""
        if not self.clustered:
            return np.full(len(rows), np.inf)
        return self.sandwich.df(self.slopes(rows))

    @cached_property
    def baseline_varies(self) -> Array:
        """Whether the patients of each cell differ in their baseline risk."""
        linear, cell = self.likelihood.linear_base(self.x), self.likelihood.cell + 1
        one_of_each = np.zeros(len(self.likelihood.cells) + 1)
        one_of_each[cell] = linear
        differs = np.abs(linear - one_of_each[cell]) >= NEGLIGIBLE
        return np.bincount(cell, differs, len(one_of_each))[1:] > 0

    @cached_property
    def baseline_df(self) -> float:
        """The degrees of freedom of the mean baseline, which serve for any baseline risk."""
        mean = np.zeros((1, len(self.x)))
        mean[0, : self.likelihood.n_base] = self.likelihood.mean_base
        return max(float(self.df(mean)[0]), 1.0)

    @cached_property
    def cov_root(self) -> Array:
        """A root of the covariance that is reported."""
        if self.units is None:
            return self.model_root
        axes = np.eye(len(self.x))
        return cholesky_factor(self.sandwich.terms(self.influence(axes), self.slopes(axes))).T

    @cached_property
    def cov_root_over_patients(self) -> Array:
        """A root of the covariance that there would be without the clusters."""
        assert self.units is not None
        return cholesky_factor(self.units.over_patients(self.influence(np.eye(len(self.x))))).T

    def covariance(self, rows: Array, others: Array) -> Array:
        """The covariance of each contrast with its counterpart."""
        return np.einsum("ij,ij->i", rows @ self.cov_root, others @ self.cov_root)

    def std_error(self, rows: Array) -> Array:
        """The standard error of each contrast."""
        return np.linalg.norm(rows @ self.cov_root, axis=1)

    def padded(self, effect_rows: Array) -> Array:
        """Contrasts in the effect parameters, as contrasts in all parameters."""
        return np.hstack([np.zeros((len(effect_rows), self.likelihood.n_base)), effect_rows])

    def uninformed(self, rows: Array) -> Array:
        """Which contrasts the curvature of the likelihood says nothing about."""
        return np.linalg.norm(rows @ self.rough_root, axis=1) > _UNBOUNDED_ERROR

    @property
    def rough_root(self) -> Array:
        """A root of a covariance that is good enough to size steps and to spot unbounded errors."""
        return self.model_root

    def uninformed_baselines(self, rows: Array) -> Array:
        """`uninformed`, for the baselines of some rows of the data."""
        root = self.model_root[: self.likelihood.n_base]
        size = diagonal_size(root[:, : len(root)])
        return squared_lengths(self.likelihood.base[:, rows], root, size) > _UNBOUNDED_ERROR**2

    def values(self, rows: Array) -> Array:
        """The contrasts' estimates: exactly zero on the kink, and infinite where they ran off."""
        values = rows @ self.x
        values[np.abs(values) <= KINK] = 0
        far = np.abs(values) > _UNBOUNDED_SIZE
        if far.any():
            values[far] *= np.where(self.uninformed(rows[far]), np.inf, 1)
        return values

    def etas(self, effect_rows: Array) -> Array:
        """`values` of contrasts in the effects."""
        rows = self.padded(effect_rows)
        etas = self.values(rows)
        # A matched ratio that runs off past the null only makes up for a baseline of 0.
        return np.where(self.likelihood.represents(etas), etas, rows @ self.x)

    @property
    @abstractmethod
    def is_flat(self) -> bool:
        """Whether some parameters may have run off to infinity."""
