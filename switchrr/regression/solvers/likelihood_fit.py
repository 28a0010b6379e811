"""The maximum of the likelihood, with its covariance, its profile and likelihood-ratio tests."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from switchrr.core.delta import joint_p
from switchrr.core.inversion import first_step, nearby_limit, outer_limit
from switchrr.core.numerics.arrays import Array
from switchrr.core.numerics.basis import informative, whitening
from switchrr.core.numerics.split_design import SplitDesign, add_products, gram, row_blocks
from switchrr.core.numerics.tolerances import HALF_THE_DIGITS, TINY
from switchrr.core.sandwich import influence_of
from switchrr.core.theta import LARGEST_ETA
from switchrr.core.units import Units
from switchrr.regression.solvers.fit import ContrastTest, Fit, JointTest
from switchrr.regression.solvers.likelihood import Likelihood
from switchrr.regression.solvers.matched_link import MatchedLikelihood
from switchrr.regression.solvers.newton import Maximum, Restriction, inverse_root
from switchrr.regression.solvers.regime_search import TIE, Search, highest

# Keeps the weight of a patient whose fitted risk is 0 or 1 finite.
_LEAST_VARIANCE = 1e-12
_MAXIMA_FOLLOWED = 3
# Two searches for one maximum give statistics this close.
_SAME_Z = 1e-5


def maximise(likelihood: Likelihood, baseline_link: str, start: Array | None = None) -> Search:
    """Set up the search for a model. The matched link takes its direction from the logit fit."""
    search = Search(likelihood, start)
    if baseline_link == "logit":
        return search
    change = likelihood.fitted(search.best.x) - likelihood.risk(
        likelihood.linear_base(search.best.x), 0.0
    )
    direction = np.sign(change @ (likelihood.people))
    if direction:
        return Search(MatchedLikelihood.of(likelihood, int(direction)))
    down, up = (Search(MatchedLikelihood.of(likelihood, side)) for side in (-1, 1))
    return up if up.best.llf > down.best.llf + TIE else down


class LikelihoodFit(Fit):
    """A maximum that a search found."""

    interval = "profile"

    def __init__(
        self, search: Search, maximum: Maximum, units: Units | None, reduce_bias: bool
    ) -> None:
        super().__init__(search.likelihood, maximum.x, maximum.converged, units, reduce_bias)
        self.search, self.maximum = search, maximum

    @cached_property
    def is_flat(self) -> bool:
        return self.search.is_flat(self.maximum)

    @cached_property
    def bread_root(self) -> Array:
        """A root of the inverse of the observed information, which holds for a wrong model too."""
        observed = self.likelihood.evaluate(self.x, self.sides).information
        # Away from a smooth interior maximum it may fall far short of the expected, or below 0.
        shortest = np.linalg.eigvalsh(self.model_root.T @ observed @ self.model_root).min()
        return inverse_root(observed) if shortest > 0.05 else self.model_root

    def influence(self, rows: Array) -> Array:
        scores = self.likelihood.outcome_scores(self.x, self.sides)
        return (scores @ self.bread_root) @ (rows @ self.bread_root).T

    def as_regression(self, effect: Any) -> tuple[Any, Array]:
        by_base, by_effect = self.likelihood.fitted_slopes(self.x, self.sides)
        parts = np.asarray(self.likelihood.base) * by_base, np.asarray(effect) * by_effect
        return np.vstack(parts) / self._variance, self._variance

    @cached_property
    def _variance(self) -> Array:
        return np.maximum(self.fitted * (1 - self.fitted), _LEAST_VARIANCE)

    def _in_rows(self, coefficients: Array, by_base: Array, by_effect: Array) -> Array:
        """Combinations, in rows, of the columns of `as_regression`, given the `fitted_slopes`."""
        likelihood, split = self.likelihood, self.likelihood.n_base
        moves = by_base * (coefficients[:, :split] @ likelihood.base)
        return (moves + by_effect * (coefficients[:, split:] @ likelihood.effect)) / self._variance

    def slopes(self, rows: Array) -> Array:
        fitted_slopes = self.likelihood.fitted_slopes(self.x, self.sides)
        return self._in_rows(rows @ self.model_root @ self.model_root.T, *fitted_slopes).T

    def _new_test(self, contrast: Array) -> Profile:
        design_effect = self.design_effect(contrast[None])
        return Profile(self, contrast, self.search, self.maximum, design_effect)

    def joint_test(self, restrictions: Array, arm: Array | None = None) -> JointTest:
        simpler = self.search.null
        if arm is not None:
            simpler = Search(replace(self.likelihood, cells=np.eye(arm.max()), cell=arm - 1)).best
        rows, df = self.padded(restrictions), len(restrictions)
        statistic = 2 * max(self.maximum.llf - simpler.llf, 0) / self.design_effect(rows)
        if self.units is None:
            return JointTest(statistic, df, joint_p(statistic, df), "likelihood ratio")
        p_value = self.sandwich.joint_p(statistic, self._variance_ratio(rows), self.df(rows))
        return JointTest(statistic, df, p_value, "Rao-Scott likelihood ratio")

    def misfit_p(self, columns: Any) -> float:
        """Test that the sums ``columns @ (Y − risk)`` are zero, allowing for what was fitted."""
        likelihood, split = self.likelihood, self.likelihood.n_base
        people, (by_base, by_effect) = (
            likelihood.people,
            likelihood.fitted_slopes(self.x, self.sides),
        )
        shared = np.zeros((likelihood.n_params, len(columns)))
        for rows in row_blocks(SplitDesign.of(likelihood.design, columns)):
            block, weight = columns[:, rows], people[rows]
            add_products(shared[:split], likelihood.base[:, rows], weight * by_base[rows], block)
            add_products(
                shared[split:], likelihood.effect[:, rows], weight * by_effect[rows], block
            )
        # An effect that is held on the kink has no equation to meet.
        is_solved = np.full(likelihood.n_params, True)
        if likelihood.saturated:
            is_solved[split:] = ~likelihood.on_kink(self.x)
        scores = np.zeros((likelihood.n_params, 0))
        if is_solved.any():
            information = self._regression_information
            own = whitening(
                information if is_solved.all() else information[is_solved][:, is_solved]
            )
            scores = np.zeros((likelihood.n_params, own.shape[1]))
            scores[is_solved] = own
        standard = whitening(gram(columns, people * self._variance))
        explained = scores.T @ (shared @ standard)
        left = informative(np.eye(standard.shape[1]) - explained.T @ explained, HALF_THE_DIGITS)
        if not (df := left.shape[1]):
            return 1.0
        slopes = -self._in_rows((scores @ (explained @ left)).T, by_base, by_effect)
        slopes += (standard @ left).T @ columns
        total = slopes @ (likelihood.events - people * self.fitted)
        if self.units is None:
            return joint_p(total @ total, df)
        ratio = self.sandwich.covariance(influence_of(slopes.T, self.fitted))
        statistic = total @ total / max(np.trace(ratio) / df, 0.01)
        return self.sandwich.joint_p(statistic, ratio, self.sandwich.df(slopes.T))

    @property
    def _regression_information(self) -> Array:
        """The expected information, which off the boundary is that of `as_regression`."""
        if not self.on_boundary:
            return self.information
        design, variance = self.as_regression(self.likelihood.effect)
        return gram(design, self.likelihood.people * variance)

    def _variance_ratio(self, rows: Array) -> Array:
        """The contrasts' sandwich covariance over the likelihood's own; 1 where that is unknown."""
        if self.uninformed(rows).any():
            return np.eye(len(rows))
        spreads = rows @ self.cov_root, rows @ self.bread_root
        robust, naive = (spread @ spread.T for spread in spreads)
        return np.linalg.solve(naive, robust)

    def _least_design_effect(self, rows: Array) -> float:
        """The least design effect: the clusters', or what unequal weights cost a right model.

        With few events the sandwich falls below this by chance, and intervals then miss.
        """
        assert self.units is not None
        if self.units.clustered or np.ptp(self.units.contribution.data) == 0:
            return self.units.least_design_effect
        squared = self.likelihood.with_totals(self.units.totals(power=2))
        spread = rows @ self.model_root
        moved = spread @ self.model_root.T
        meat = squared.evaluate(self.x, self.sides, expected=not self.on_boundary).information
        return float(
            np.trace(np.linalg.solve(spread @ spread.T, moved @ meat @ moved.T)) / len(rows)
        )

    def design_effect(self, rows: Array) -> float:
        """How many times the likelihood understates the contrasts' variance, on average."""
        if self.units is None:
            return 1.0
        if not self.uninformed(rows).any():
            ratio = np.trace(self._variance_ratio(rows)) / len(rows)
            if ratio > 0.01:
                return max(float(ratio), self._least_design_effect(rows))
        # Without events the sandwich is empty, so borrow the design effect of the overall risk.
        likelihood = self.likelihood
        risk = likelihood.risk(likelihood.linear_base(self.search.null.x), 0.0)
        residuals = np.append(1 - risk, -risk)[:, None]
        naive = self.units.totals() @ residuals**2
        return max(1.0, (self.units.covariance(residuals) / np.maximum(naive, TINY)).item())


class Profile(ContrastTest):
    """The best fit at each value of a contrast.

    With a robust covariance the likelihood ratio is divided by the contrast's design effect
    (Rao and Scott 1984), so that it has the sandwich's width and the likelihood's shape.
    """

    def __init__(
        self, fit: Fit, contrast: Array, search: Search, maximum: Maximum, design_effect: float
    ) -> None:
        super().__init__(fit, contrast)
        self.fit, self.search, self.maximum, self.design_effect = (
            fit,
            search,
            maximum,
            design_effect,
        )
        self._solved: dict[float, Maximum] = {self.estimate: maximum}

    @property
    def _has_rivals(self) -> bool:
        """Whether a restricted fit can have other local maxima."""
        return self.search.likelihood.cells.shape[1] > 1 or self.search.may_have_second_maximum

    @cached_property
    def _rivals(self) -> list[Maximum]:
        return self.search.rivals(self.contrast)

    def _z(self, maximum: Maximum) -> float:
        return float(np.sqrt(2 * max(self.maximum.llf - maximum.llf, 0) / self.design_effect))

    def near(self, value: float) -> Maximum:
        """The local maximum at `value` that the nearest one so far leads to."""
        if value not in self._solved:
            nearest = self._solved[min(self._solved, key=lambda known: abs(known - value))]
            self._solved[value] = self.search.nearby_maximum(
                Restriction(self.contrast, value), nearest
            )
        return self._solved[value]

    def z(self, value: float) -> float:
        """The root of the likelihood-ratio statistic for `value`, from a full search."""
        search = self.search
        if value == 0 and search.likelihood.cells.shape[1] == 1:
            self._solved.setdefault(0.0, search.null)
            return self._z(search.null)
        local = self.near(value)
        if self._has_rivals:
            self._solved[value] = highest(
                [local, search.restricted_maximum(Restriction(self.contrast, value), local)]
            )
        return self._z(self._solved[value])

    def parameters_at(self, value: float) -> Array:
        return self.near(value).x

    def _local_limit(self, start: float, step: float, quantile: float) -> float:
        def z(value: float) -> float:
            return self._z(self.near(value))

        limit = None
        if start == self.estimate and abs(step) < 1:
            limit = nearby_limit(z, start, step, quantile, self.precision)
        return outer_limit(lambda t: z(t) - quantile, start, step) if limit is None else limit

    def _limit(self, direction: int, quantile: float) -> float:
        # If the test accepts a second maximum, the limit lies beyond it.
        accepted = [p for p in [self.maximum, *self._rivals] if self._z(p) < quantile]
        outermost = max(accepted, key=lambda maximum: direction * (self.contrast @ maximum.x))
        start = float(self.contrast @ outermost.x)
        self._solved.setdefault(start, outermost)
        std_error = np.linalg.norm(self.contrast @ self.fit.model_root)
        step = first_step(quantile * std_error * np.sqrt(self.design_effect))
        if direction * start < -LARGEST_ETA / 2:
            step = min(abs(start), LARGEST_ETA) - 3
        for _ in range(_MAXIMA_FOLLOWED):
            limit = self._local_limit(start, direction * step, quantile)
            if np.isinf(limit) or limit == start or not self._has_rivals:
                return limit
            if min(quantile, self._z(self.near(limit))) - _SAME_Z < self.z(limit):
                return limit
            # The full search found a higher local maximum there, so follow that one instead.
            start, step = limit, step / 4
            self._solved = {t: p for t, p in self._solved.items() if direction * (t - limit) <= 0}
        # A maximum at infinite coefficients cannot be followed, so search in full at every value.
        return outer_limit(lambda t: self.z(t) - quantile, start, direction * step)
