"""Marginal effects from strata, in the study's population or in another."""

from __future__ import annotations

from typing import Any

import numpy as np

from switchrr.bootstrap.resampling import Resampling
from switchrr.bootstrap.small_samples import warn_if_few_clusters
from switchrr.core.counts import Counts
from switchrr.core.measures import theta_of
from switchrr.core.sandwich import slopes_of
from switchrr.data.target import Target
from switchrr.errors import InputError, listing, warn
from switchrr.marginal import intervals
from switchrr.marginal.collapsibility import Strata, marginal_risks
from switchrr.marginal.intervals import Inference, Marginal, TransportErrors
from switchrr.marginal.standardiser import Standardiser
from switchrr.numerics.arrays import Array, divide, group_rows
from switchrr.results.effects import describe_rows
from switchrr.tables.comparisons import BATCH_ENTRIES
from switchrr.tables.stratum_counts import StratumCounts


class StandardisedStrata(Standardiser):
    """The strata of a study, weighted to a population."""

    def __init__(self, counts: StratumCounts, target: Any, alpha: float, record: list[str]) -> None:
        super().__init__(counts.sample, target is not None, alpha, record)
        self.counts = counts
        self.baseline: Array | None = None
        self.share = counts.totals.sum(axis=(0, 2)) / counts.totals.sum()
        if target is not None:
            table = Target(target, counts.sample, needs_both=True)
            self.share, self.baseline = _read_target(counts, table)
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
                "Much of the population is in strata with fewer than 10 patients in an arm, so "
                "the interval is too narrow. Merge strata, or use srr.glm.",
                self.record,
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

    def in_study(self, strata: Strata, arm: int, ci: str) -> Inference:
        found = self._own_risks(strata, arm)
        if self.counts.units.clustered:
            warn_if_few_clusters(found.comparison.df, len(self.counts.units.count), self.record)
        return intervals.inference_in_study(found, ci, self.alpha, self.record)

    def _own_risks(self, strata: Strata, arm: int) -> Marginal:
        totals, risks = self.counts.totals, strata.risks()
        slopes = np.zeros((2, *totals.shape))
        for slope, column, overall in zip(slopes, (arm, 0), risks, strict=True):
            n = totals[:, :, column].sum(axis=0)
            risk = totals[0, :, column] / n
            slope += ((risk - overall) / totals.sum())[:, None]  # through the shares
            slope[:, :, column] += self.share / n * np.array([1 - risk, -risk])
        influence, sandwich = slopes.reshape(2, -1).T, self.counts.sandwich(arm)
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

    def replicates(self, resampling: Resampling) -> Array:
        batch = BATCH_ENTRIES // sum(self.counts.units.contribution.shape)
        return resampling.run(self._replicate, self.counts.n_arms, batch, self.record)

    def _replicate(self, rng: np.random.Generator, n_resamples: int) -> Array:
        counts = self.counts
        shape = n_resamples, *counts.totals.shape
        totals = counts.units.resample(rng, n_resamples).reshape(shape)[:, :, self.used]
        risk = divide(totals[:, 0], totals.sum(axis=1), np.nan).transpose(0, 2, 1)
        if self.baseline is not None:
            theta = theta_of(risk, risk[:, :1])
            return marginal_risks(theta, self.baseline[self.used], self.share[self.used])[0]
        if not counts.units.clustered:
            # Drawing the shares apart keeps a small stratum from losing an arm.
            totals = counts.units_within_arms.resample(rng, n_resamples).reshape(shape)
        size = totals.sum(axis=(1, 3))[:, None]
        return np.where(size > 0, size * risk, 0).sum(axis=2) / size.sum(axis=2)


def _named(counts: StratumCounts, which: Array) -> str:
    return listing(describe_rows(counts.labels[which]), quote=False)


def _read_target(counts: StratumCounts, target: Target) -> tuple[Array, Array]:
    """The target's share and baseline in each of the study's strata."""
    design, n = counts.design, counts.n_strata
    factors, own = design.new(target.frame), design.take(counts.member)
    for factor in factors.values():
        target.refuse_missing(factor.missing())
    keys = [np.append(own[variable].values, factors[variable].values) for variable in own]
    group = group_rows(keys, n + len(target.share))[0]
    stratum = np.full(group.max() + 1, -1)
    stratum[group[:n]] = np.arange(n)
    stratum = stratum[group[n:]]
    if (stratum < 0).any():
        absent = design.describe(
            {v: f.take(stratum < 0) for v, f in factors.items()}
        ).drop_duplicates()
        raise InputError(
            f"The study has no patients where {listing(describe_rows(absent), quote=False)}, so it "
            "has no θ to carry there. Merge strata, or leave those out of the target."
        )
    share = np.bincount(stratum, target.share, n)
    return share, divide(np.bincount(stratum, target.share * target.baseline, n), share)
