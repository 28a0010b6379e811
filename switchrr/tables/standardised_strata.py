"""Marginal effects from strata, in the study's population or in another."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from switchrr.core.bootstrap import Resampling
from switchrr.core.counts import Counts
from switchrr.core.numerics.arrays import Array, divide
from switchrr.core.sandwich import slopes_of
from switchrr.core.small_samples import warn_if_few_clusters
from switchrr.core.theta import theta_of
from switchrr.data.target import Target
from switchrr.errors import InputError, SmallSampleWarning, listing, warn
from switchrr.results.effects import describe_rows
from switchrr.results.patient_rows import stratum_of
from switchrr.tables.resampled_tables import BATCH_ENTRIES
from switchrr.tables.stratum_counts import StratumCounts
from switchrr.transport import marginal_intervals as intervals
from switchrr.transport.collapsibility import Strata, marginal_risks
from switchrr.transport.levels import Levels
from switchrr.transport.marginal_effect import OWN_POPULATION, MarginalEffect
from switchrr.transport.marginal_intervals import MarginalIntervals, MarginalRisks, TransportErrors
from switchrr.transport.standardiser import Standardiser, standardised_effects


def marginal_of_strata(
    counts: StratumCounts,
    target: Any,
    by: Any,
    ci: str,
    alpha: float,
    resampling: Resampling | None,
    warned: list[str],
) -> MarginalEffect:
    """Weight a study's strata to its own population or to a target, within each level of `by`."""
    if target is None:
        people, population = counts.totals.sum(axis=(0, 2)), OWN_POPULATION
        levels = Levels.in_study(by, counts.sample, counts.member, people)
        parts = levels.map(
            lambda i: StandardisedStrata(counts, people * (levels.code == i), None, alpha), warned
        )
    else:
        table = Target(target, counts.sample, needs_both=True)
        levels, population = Levels.in_target(by, counts.sample, table), table.describe()
        parts = levels.map(
            lambda i: StandardisedStrata(
                counts, *_read_target(counts, table.within(levels.code == i)), alpha
            ),
            warned,
        )
    by_level = standardised_effects(parts, levels, ci, resampling, warned)
    record = replace(counts.record(), population=population, alpha=alpha)
    return MarginalEffect(by_level, levels, record, warned)


class StandardisedStrata(Standardiser):
    """The strata of a study, weighted to a population: a target, if its `baseline` is given."""

    def __init__(
        self, counts: StratumCounts, people: Array, baseline: Array | None, alpha: float
    ) -> None:
        super().__init__(counts.n_arms, baseline is not None, alpha)
        self.counts, self.share, self.baseline = counts, people / people.sum(), baseline
        self.used = self.share > 0
        lacking = self.used & ~counts.estimable.reshape(-1, counts.n_strata).all(axis=0)
        if lacking.any():
            raise InputError(
                f"θ is not estimable where {_named(counts, lacking)}: an arm is missing there. "
                "Merge those strata with others, leave them out of the population, use srr.glm "
                "to borrow across strata, or call pooled()."
            )

    def _tables_of(self, arm: int) -> Array:
        """Which tables compare an arm with the control, in the population's strata."""
        return self.counts.of_arm(arm - 1) & np.tile(self.used, self.counts.n_arms - 1)

    def _people(self, arm: int) -> Counts:
        return self.counts.tables(self.counts.people).take(self._tables_of(arm))

    def strata(self, arm: int) -> Strata:
        counts, people, share = self.counts, self._people(arm), self.share[self.used]
        if not self.transported and share @ (np.minimum(people.n1, people.n0) < 10) > 0.2:
            warn(
                SmallSampleWarning(
                    "Much of the population is in strata with fewer than 10 patients in an arm, so "
                    "the interval is too narrow. Merge strata, or use srr.glm."
                ),
            )
        tables = counts.tables(counts.totals).take(self._tables_of(arm))
        baseline = tables.risks().risk0 if self.baseline is None else self.baseline[self.used]
        labels = counts.labels[self.used].reset_index(drop=True)
        return Strata(labels, tables.theta(), baseline, share)

    def has_zero_cell(self, arm: int) -> bool:
        return bool(self._people(arm).has_zero_cell().any())

    def smallest_cells(self, arm: int) -> Array:
        cells = self._people(arm).cells()
        return cells if self.transported else cells.sum(axis=1)

    def df(self, strata: Strata, arm: int) -> Any:
        if self.transported:
            return self.counts.crude.comparison.df[self._tables_of(arm)]
        return self._own_risks(strata, arm).comparison.df

    def in_study(self, strata: Strata, arm: int, ci: str) -> MarginalIntervals:
        marginal = self._own_risks(strata, arm)
        if self.counts.units.clustered:
            warn_if_few_clusters(marginal.comparison.df, len(self.counts.units.count), [])
        return intervals.inference_in_study(marginal, ci, self.alpha, [])

    def _own_risks(self, strata: Strata, arm: int) -> MarginalRisks:
        totals, risks = self.counts.totals[:, self.used], strata.risks()
        within = np.zeros((2, *totals.shape))
        for slope, column, overall in zip(within, (arm, 0), risks, strict=True):
            n = totals[:, :, column].sum(axis=0)
            risk = totals[0, :, column] / n
            slope += ((risk - overall) / totals.sum())[:, None]  # through the shares
            slope[:, :, column] += self.share[self.used] / n * np.array([1 - risk, -risk])
        slopes = np.zeros((2, *self.counts.totals.shape))
        slopes[:, :, self.used] = within
        influence, sandwich = slopes.reshape(2, -1).T, self.counts.sandwich(arm, used=self.used)
        sizes = totals.sum(axis=(0, 1))[[arm, 0]]
        return intervals.by_sandwich(sandwich, risks, sizes, influence, slopes_of(influence))

    def transport_errors(self, arm: int) -> TransportErrors:
        counts, which = self.counts, self._tables_of(arm)
        comparison = counts.crude.comparison.take(which)
        influence, units = counts.comparisons(which).influence(), counts.units
        size = np.sqrt(units.moment(influence, 2))

        def squared_margin(distances: Array, _: float) -> float:
            # Strata are correlated only through clusters; one with a zero cell shows none.
            by_unit = units.contribution @ (influence @ (distances / np.where(size > 0, size, 1)))
            return units.count @ by_unit**2 + np.sum(distances[size == 0] ** 2)

        return TransportErrors(comparison.theta(self.alpha), comparison.risks.risk0, squared_margin)

    @staticmethod
    def replicates(
        parts: Sequence[StandardisedStrata], resampling: Resampling, warned: list[str]
    ) -> Array:
        counts = parts[0].counts
        batch = BATCH_ENTRIES // sum(counts.units.contribution.shape)
        return resampling.run(partial(_replicate, parts), len(parts) * counts.n_arms, batch, warned)


def _replicate(
    parts: Sequence[StandardisedStrata], rng: np.random.Generator, n_resamples: int
) -> Array:
    """Resample the study, and give the marginal risk under each arm in each part."""
    counts = parts[0].counts
    shape = n_resamples, *counts.totals.shape
    totals = counts.units.resample(rng, n_resamples).reshape(shape)
    risks = divide(totals[:, 0], totals.sum(axis=1), np.nan).transpose(0, 2, 1)
    if not parts[0].transported and not counts.units.clustered:
        # Drawing the shares apart keeps a small stratum from losing an arm.
        totals = counts.units_within_arms.resample(rng, n_resamples).reshape(shape)
    sizes, columns = totals.sum(axis=(1, 3))[:, None], []
    for part in parts:
        risk, size = risks[:, :, part.used], sizes[:, :, part.used]
        if part.baseline is None:
            events = np.where(size > 0, size * risk, 0).sum(axis=2)
            columns.append(divide(events, size.sum(axis=2), np.nan))
        else:
            theta, baseline = theta_of(risk, risk[:, :1]), part.baseline[part.used]
            columns.append(marginal_risks(theta, baseline, part.share[part.used])[0])
    return np.hstack(columns)


def _named(counts: StratumCounts, which: Array) -> str:
    return listing(describe_rows(counts.labels[which]), quote=False)


def _read_target(counts: StratumCounts, target: Target) -> tuple[Array, Array]:
    """The target's share and baseline in each of the study's strata."""
    stratum, n = stratum_of(counts.design, target.frame), counts.n_strata
    target.refuse_missing(stratum < 0)
    share = np.bincount(stratum, target.share, n)
    return share, divide(np.bincount(stratum, target.share * target.baseline, n), share)
