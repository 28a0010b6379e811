"""The bootstrap of a regression, with the regime chosen anew in each resample."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from switchrr.core.bootstrap import Resampling, bootstrap_estimate
from switchrr.core.delta import ThetaEstimate
from switchrr.core.numerics.arrays import Array
from switchrr.core.numerics.tolerances import NEGLIGIBLE
from switchrr.core.small_samples import check_bootstrap, warn_of_zero_cell
from switchrr.core.units import Units
from switchrr.errors import SmallSampleWarning, warn
from switchrr.regression.inference import contrasts
from switchrr.regression.robust import root as robust_root
from switchrr.regression.robust.equations import RobustEquations
from switchrr.regression.robust.root import can_solve_many, solve_many
from switchrr.regression.solvers.batch_refits import can_batch, refit_many
from switchrr.regression.solvers.fit import Fit
from switchrr.regression.solvers.likelihood import Likelihood
from switchrr.regression.solvers.likelihood_fit import LikelihoodFit, maximise
from switchrr.regression.solvers.regime_search import Search

# Rows times resamples in one batch: few enough to stay in the cache.
_BATCH_ENTRIES = 32_000

Statistic = Callable[[Likelihood, Array], Array]


@dataclass(frozen=True)
class Refits(ABC):
    """Refits a model to resamples, and applies ``statistic(likelihood, x)`` to each."""

    likelihood: Likelihood
    units: Units
    statistic: Statistic
    n_statistics: int

    @staticmethod
    def of(fit: Fit, units: Units, statistic: Statistic, n_statistics: int) -> Refits:
        """Refits by the method that gave `fit`."""
        shared = fit.likelihood, units, statistic, n_statistics
        if isinstance(fit, LikelihoodFit):
            return _LikelihoodRefits(*shared, fit.search)
        return _RobustRefits(*shared, fit.x)

    @property
    def _most_in_batch(self) -> int:
        return 20

    @abstractmethod
    def _solutions(self, totals: Array) -> Iterator[tuple[Likelihood, Array] | None]:
        """The fit to each row of totals; None where it did not converge."""

    def run(self, resampling: Resampling, warned: list[str]) -> Array:
        """A row of statistics for each resample; NaN for one that failed."""
        batch = min(_BATCH_ENTRIES // self.likelihood.n_rows, self._most_in_batch)
        return resampling.run(self._replicate, self.n_statistics, batch, warned)

    def _replicate(self, rng: np.random.Generator, n_resamples: int) -> Array:
        totals = self.units.resample(rng, n_resamples)
        replicates = np.full((n_resamples, self.n_statistics), np.nan)
        usable = np.flatnonzero(self._holds_every_cell(totals))
        for i, solution in zip(usable, self._solutions(totals[usable]), strict=True):
            if solution is not None:
                replicates[i] = self.statistic(*solution)
        return replicates

    def _holds_every_cell(self, totals: Array) -> Array:
        """Which resamples have controls, and patients in each cell that has its own θ."""
        likelihood = self.likelihood
        people = np.add(*np.split(totals, 2, axis=1))
        cell = likelihood.cell if likelihood.saturated else np.minimum(likelihood.cell, 0)
        return np.all([people[:, cell == each].any(axis=1) for each in np.unique(cell)], axis=0)


@dataclass(frozen=True)
class _LikelihoodRefits(Refits):
    search: Search

    @property
    def _most_in_batch(self) -> int:
        return 500 if can_batch(self.search) else 20

    def _solutions(self, totals: Array) -> Iterator[tuple[Likelihood, Array] | None]:
        search, original = self.search, Likelihood(**self.likelihood.rows())
        solutions = np.full((len(totals), original.n_params), np.nan)
        if can_batch(search) and len(totals):
            solutions = refit_many(search, totals)
        for counts, x in zip(totals, solutions, strict=True):
            likelihood = original.with_totals(counts)
            if not np.isnan(x[-1]):
                yield likelihood, x
                continue
            link, start = ("matched", None) if search.concave else ("logit", search.null.x)
            refit = maximise(likelihood, link, start)
            yield (refit.likelihood, refit.best.x) if refit.best.converged else None


@dataclass(frozen=True)
class _RobustRefits(Refits):
    estimate: Array

    @property
    def _most_in_batch(self) -> int:
        return 500 if can_solve_many(RobustEquations(**self.likelihood.rows())) else 20

    def _solutions(self, totals: Array) -> Iterator[tuple[Likelihood, Array] | None]:
        original = RobustEquations(**self.likelihood.rows())
        solutions = np.full((len(totals), original.n_params), np.nan)
        if can_solve_many(original) and len(totals):
            solutions = solve_many(original, self.estimate, totals)
        for counts, x in zip(totals, solutions, strict=True):
            equations = original.with_totals(counts)
            if not np.isnan(x[-1]):
                yield equations, x
                continue
            root = robust_root.estimate(equations)
            yield (equations, root.x) if root.converged else None


def smallest_cells(fit: Fit, effect_rows: Array) -> Array:
    """For each contrast, the fewest events or non-events among its treated, or the controls."""
    likelihood, cell = fit.likelihood, fit.likelihood.own_cell(effect_rows)
    size = len(likelihood.cells) + 1
    sums = np.array(
        [
            np.bincount(likelihood.cell + 1, each, size)
            for each in (likelihood.events, likelihood.nonevents)
        ]
    )
    treated = np.where(cell >= 0, sums.min(axis=0)[cell + 1], sums[:, 1:].sum(axis=1).min())
    return np.minimum(treated, sums[:, 0].min()) if likelihood.n_base else treated


def _thetas(effect_rows: Array, likelihood: Likelihood, x: Array) -> Array:
    return likelihood.thetas(effect_rows, effect_rows @ x[likelihood.n_base :], x)


def bootstrap_estimates(
    fit: Fit,
    effect_rows: Array,
    units: Units,
    alpha: float,
    resampling: Resampling,
    warned: list[str],
) -> tuple[ThetaEstimate, Array]:
    """Percentile intervals for θ, and the name of each one's method."""
    estimate, methods = contrasts.estimates(fit, effect_rows, "delta", alpha)
    # The delta method gives way exactly where a zero cell leaves nothing to draw.
    usable = np.array([method.endswith("delta") for method in methods]) | fit.on_boundary
    usable &= np.abs(estimate.theta) < 1
    if not usable[methods != "none"].all():
        warn_of_zero_cell(warned)
    if not usable.any():
        return estimate, methods
    rows = effect_rows[usable]
    check_bootstrap(smallest_cells(fit, rows), fit.df(fit.padded(rows)), warned, fit.interval)
    replicates = Refits.of(fit, units, partial(_thetas, rows), len(rows)).run(resampling, warned)
    table = np.array(estimate)
    resampled = bootstrap_estimate(estimate.theta[usable], replicates, alpha)
    varied = resampled.conf_high - resampled.conf_low > NEGLIGIBLE
    if not varied.all():
        warn(
            SmallSampleWarning("The resamples do not vary, or all failed; see the method column."),
            warned,
        )
    usable[usable] = varied
    table[:, usable] = np.array(resampled)[:, varied]
    return ThetaEstimate(*table), np.where(usable, "bootstrap", methods)
