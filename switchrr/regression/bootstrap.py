"""The bootstrap of a regression, with the regime chosen anew in each resample."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from switchrr.core.arrays import Array
from switchrr.core.delta import Estimate
from switchrr.core.percentiles import bootstrap_estimate
from switchrr.core.units import Units
from switchrr.errors import warn
from switchrr.regression import contrasts
from switchrr.regression.fit import Fit, maximise, with_logit_baseline
from switchrr.results.resampling import Resampling, warn_if_few
from switchrr.solvers.batch import can_batch, refit_many
from switchrr.solvers.likelihood import Likelihood
from switchrr.solvers.search import Search

# Rows times resamples in one batch: few enough to stay in the cache.
_BATCH_ENTRIES = 32_000

Statistic = Callable[[Likelihood, Array], Array]


@dataclass(frozen=True)
class Refits:
    """Refits a model to resamples, and applies ``statistic(likelihood, x)`` to each."""

    search: Search
    units: Units
    statistic: Statistic
    n_statistics: int

    def run(self, resampling: Resampling, record: list[str]) -> Array:
        """A row of statistics for each resample; NaN for one that failed."""
        batch = _BATCH_ENTRIES // self.search.likelihood.n_rows
        batch = min(batch, 500 if can_batch(self.search) else 20)
        return resampling.run(self._replicate, self.n_statistics, batch, record)

    def _replicate(self, rng: np.random.Generator, n_resamples: int) -> Array:
        search, totals = self.search, self.units.resample(rng, n_resamples)
        original = with_logit_baseline(search.likelihood)
        found = np.full((n_resamples, original.n_params), np.nan)
        if can_batch(search):
            found = refit_many(search, totals)
        replicates = np.full((n_resamples, self.n_statistics), np.nan)
        for i in np.flatnonzero(self._holds_every_cell(totals)):
            events, nonevents = totals[i].reshape(2, -1)
            likelihood, x = replace(original, events=events, nonevents=nonevents), found[i]
            if np.isnan(x[-1]):
                link, start = ("matched", None) if search.concave else ("logit", search.null.x)
                refit = maximise(likelihood, link, start)
                if not refit.best.converged:
                    continue
                likelihood, x = refit.likelihood, refit.best.x
            replicates[i] = self.statistic(likelihood, x)
        return replicates

    def _holds_every_cell(self, totals: Array) -> Array:
        """Which resamples have controls, and patients in each cell that has its own θ."""
        likelihood = self.search.likelihood
        people = np.add(*np.split(totals, 2, axis=1))
        cell = likelihood.cell if likelihood.saturated else np.minimum(likelihood.cell, 0)
        return np.all([people[:, cell == each].any(axis=1) for each in np.unique(cell)], axis=0)


def smallest_cells(fit: Fit, effect_rows: Array) -> Array:
    """For each contrast, the fewest events or non-events among its treated, or the controls."""
    likelihood, cell = fit.likelihood, contrasts.own_cell(fit.likelihood, effect_rows)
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
    return contrasts.to_theta(likelihood, effect_rows, effect_rows @ x[likelihood.n_base :], x)


def bootstrap_estimates(
    fit: Fit,
    effect_rows: Array,
    units: Units,
    alpha: float,
    resampling: Resampling,
    record: list[str],
) -> tuple[Estimate, Array]:
    """Percentile intervals for θ, and the name of each one's method."""
    estimate, methods = contrasts.estimates(fit, effect_rows, "delta", alpha)
    # The delta method gives way to the profile exactly where a zero cell leaves nothing to draw.
    usable = np.array([method.endswith("delta") for method in methods]) | fit.on_boundary
    usable &= np.abs(estimate.theta) < 1
    if not usable[methods != "none"].all():
        warn("A zero cell leaves nothing to resample; the profile interval stands there.", record)
    if not usable.any():
        return estimate, methods
    rows = effect_rows[usable]
    warn_if_few(smallest_cells(fit, rows), record, "profile")
    replicates = Refits(fit.search, units, partial(_thetas, rows), len(rows)).run(
        resampling, record
    )
    table = np.array(estimate)
    resampled = bootstrap_estimate(estimate.theta[usable], replicates, alpha)
    varied = resampled.conf_high - resampled.conf_low > 1e-9
    if not varied.all():
        warn("The resamples do not vary, or all failed; see the method column.", record)
    usable[usable] = varied
    table[:, usable] = np.array(resampled)[:, varied]
    return Estimate(*table), np.where(usable, "bootstrap", methods)
