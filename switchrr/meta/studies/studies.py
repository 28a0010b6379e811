"""The studies of a review."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.comparison import RiskComparison
from switchrr.core.counts import Counts
from switchrr.core.delta import ThetaEstimate, critical_value
from switchrr.core.delta_limits import table_delta
from switchrr.core.measures import MEASURES, SCALES, THETA, Scale
from switchrr.core.numerics.arrays import Array
from switchrr.errors import InputError, option
from switchrr.tables.pooling.pool import Pool
from switchrr.tables.pooling.study_effects import StudyEffects


@dataclass(frozen=True)
class Studies:
    """The studies that can be pooled: the rows `rows` of `source`. Others are `absent`.

    Attributes
    ----------
    effects : StudyEffects
        What is pooled, after any allowance for clusters.
    counts : Counts
        The patients themselves; NaN where a study does not give them.
    trials : array
        A number for each row. The comparisons that split an arm between them share one.
    reported : array
        θ and its limits, along the first axis, for the studies that `is_reported` marks.
    is_shared : array
        Which of the four `counts` are a share of an arm that was split.
    multi_arm : str, optional
        What was done with the arms that some trial's rows shared, if any did.
    of_reports : RiskComparison, optional
        Each study's own comparison, where the studies are trial reports.
    gives_variances : bool
        Whether reported effects came with their variances, and not with limits.
    """

    effects: StudyEffects
    counts: Counts
    trials: Array
    reported: Array
    design_effects: Array
    source: pd.DataFrame
    rows: Array
    absent: Array
    has_names: bool
    facts: dict[str, str]
    is_shared: Array
    allows_for_clusters: bool = False
    multi_arm: str | None = None
    of_reports: RiskComparison | None = None
    gives_variances: bool = False

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def outcome(self) -> str:
        """The title of the outcome, in a table that has several; otherwise empty."""
        return self.facts.get("Outcome", "")

    @property
    def tables(self) -> Counts:
        """The tables that are pooled."""
        return self.effects.tables

    @property
    def is_reported(self) -> Array:
        """Which studies gave an effect and no counts."""
        return np.asarray(self.effects.is_reported)

    @property
    def n_trials(self) -> int:
        """The studies, counting once a trial that has several rows."""
        return len(np.unique(self.trials))

    @property
    def labels(self) -> Array:
        """The studies' names."""
        return self.effects.labels

    @property
    def frame(self) -> pd.DataFrame:
        """The studies' own rows."""
        return self.source.iloc[self.rows]

    @property
    def participants(self) -> float:
        """The patients of the studies that give their size; NaN if none does."""
        sizes = self.counts.n1 + self.counts.n0
        return np.nan if np.isnan(sizes).all() else round(np.nansum(sizes))

    @property
    def control_risk(self) -> float:
        """The risk among all control patients; NaN if no study gives one."""
        known = self.effects.has_table
        if not known.any():
            return np.nan
        patients = np.where(np.isnan(self.counts.n0), self.tables.n0, self.counts.n0)
        events = self.tables.events0 * (patients / self.tables.n0)
        return float(events[known].sum() / patients[known].sum())

    def known_control_risk(self) -> float:
        """The risk among all control patients. It is refused if no study gives one."""
        if np.isnan(self.control_risk):
            raise InputError(
                f"No study gives the risk in its control arm. Pass {option.control_risk} to "
                "meta_analysis, or give a baseline risk where one is taken."
            )
        return self.control_risk

    def own_effects(self, alpha: float) -> ThetaEstimate:
        """Each study's θ, with its score interval or its reported one."""
        estimates, counted = np.full((5, len(self)), np.nan), ~self.is_reported
        estimates[[0, 2, 3]] = self.reported
        # What is pooled is the table behind a reported effect, so its interval is the one to show.
        rebuilt = self.is_reported & self.effects.has_table
        estimates[:, rebuilt] = table_delta(self.tables.take(rebuilt), alpha)
        estimates[:, counted] = self._counted.theta(alpha)
        return ThetaEstimate(*estimates)

    @property
    def _counted(self) -> RiskComparison:
        return self.of_reports or RiskComparison.of_tables(self.tables.take(~self.is_reported))

    def own_intervals(self, measure: str, alpha: float) -> Array:
        """Each study's estimate and limits on any measure. Reported effects have Wald limits."""
        if MEASURES[measure] is THETA:
            return np.array(self.own_effects(alpha))[[0, 2, 3]]
        values, scale, counted = np.full((3, len(self)), np.nan), SCALES[measure], self._counted
        values[:, ~self.is_reported] = counted.estimate(measure), *counted.limits(measure, alpha)
        known = self.is_reported & ~self.effects.unknown_on(scale)
        effects = self.effects.take(known).on(scale, 0)
        values[:, known] = _wald(scale, effects.estimates, effects.variances, alpha)
        return values

    def as_pooled(self, pool: Pool, measure: str, members: Any = slice(None)) -> Array:
        """Each study's estimate and limits as they went into a pool, of which they are `members`.

        That differs from `own_intervals` after a correction, and under RevMan's or Peto's rules.
        """
        options = pool.options
        values = self.own_intervals(measure, options.alpha)
        if MEASURES[measure] is THETA or not pool.gives(measure):
            return values
        scale, is_all_wald = (
            SCALES[measure],
            options.as_revman or options.method_on(measure) == "peto",
        )
        is_wald = (pool.is_corrected(scale) | (is_all_wald and not pool.eventless))[members]
        effects, variances = pool.observed(scale)[:, members]
        pooled = _wald(scale, effects, variances, options.alpha)
        return np.where(is_wald | np.isnan(effects), pooled, values)

    def take(self, which: Any) -> Studies:
        """Some of the studies. An arm that was split is shared among the rows that are left."""
        trials, is_shared = self.trials[which], self.is_shared[:, which]
        regained = np.bincount(self.trials)[trials] / np.bincount(trials)[trials]

        def whole(cells: Counts) -> Counts:
            return Counts(*np.where(is_shared, regained, 1) * np.array(cells)[:, which])

        return replace(
            self,
            effects=replace(self.effects.take(which), tables=whole(self.tables)),
            counts=whole(self.counts),
            trials=trials,
            reported=self.reported[:, which],
            design_effects=self.design_effects[which],
            rows=self.rows[which],
            is_shared=is_shared,
            of_reports=self.of_reports and self.of_reports.take(which),
        )


def _wald(scale: Scale, effects: Array, variances: Array, alpha: float) -> Array:
    steps = np.array([[0], [-1], [1]]) * critical_value(alpha)
    return scale.from_link(effects + steps * np.sqrt(variances))
