"""A trial's risks and θ over time, without adjustment."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from switchrr.core.arrays import Array
from switchrr.core.incidence import EVENT
from switchrr.core.progress import with_progress
from switchrr.core.table_intervals import table_score
from switchrr.data.sample import Sample
from switchrr.results.effects import arm_labels, effects_table
from switchrr.tables.stratum_counts import StratumCounts

_N_TIMES = 60


class TimeCourse(NamedTuple):
    """One outcome, up to the horizon of its `sample`."""

    sample: Sample
    alpha: float

    @property
    def horizon(self) -> float:
        assert self.sample.at_horizon is not None
        return self.sample.at_horizon.horizon

    def risk_curves(self) -> list[tuple[Array, Array]]:
        """For each arm, the control first, the corners of its steps."""
        sample, curves = self.sample, []
        assert sample.follow_up is not None
        weights = sample.weighted(sample.frequency * np.ones(sample.n_rows))
        for arm in range(len(sample.arms.levels)):
            times, risks = sample.follow_up.risk_curve(sample.arm == arm, weights)
            risks = np.append(0, risks[times <= self.horizon])
            times = np.concatenate([[0], times[times <= self.horizon], [self.horizon]])
            curves.append((times, np.append(risks, risks[-1])))
        return curves

    def at_risk(self, times: Array) -> Array:
        """How many patients are followed to each time, with a row for each arm."""
        sample = self.sample
        assert sample.follow_up is not None
        followed = [sample.frequency * (sample.follow_up.times >= time) for time in times]
        return np.transpose([np.bincount(sample.arm, each) for each in followed])

    def effects(self) -> pd.DataFrame:
        """θ at evenly spaced times, from the first event to the horizon."""
        follow_up, tables = self.sample.follow_up, []
        assert follow_up is not None
        first = follow_up.times[follow_up.status == EVENT].astype(float).min(initial=self.horizon)
        for time in with_progress(np.unique(np.linspace(first, self.horizon, _N_TIMES)), "Times"):
            strata = StratumCounts(self.sample.unadjusted().by(time))
            counts, df = strata.effective(strata.estimable)
            labels = arm_labels(self.sample.arms, pd.DataFrame({"time": [time]}))
            tables.append(effects_table(labels, table_score(counts, self.alpha, df), "score"))
        return pd.concat(tables, ignore_index=True)
