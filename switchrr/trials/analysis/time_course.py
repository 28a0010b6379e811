"""A trial's risks and effect over time, without adjustment."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from switchrr.core.comparison import RiskComparison
from switchrr.core.numerics.arrays import Array
from switchrr.core.progress import with_progress
from switchrr.data.incidence import EVENT
from switchrr.data.sample import Sample
from switchrr.errors import listing
from switchrr.results.effects import arm_labels, with_labels
from switchrr.trials.analysis.cohort import Cohort
from switchrr.trials.analysis.comparisons import analyse

_N_TIMES = 60


class Curve(NamedTuple):
    """The corners of one arm's steps. A control's may be `beside` some of the arms only."""

    arm: int
    times: Array
    risks: Array
    beside: str = ""


@dataclass(frozen=True)
class TimeCourse:
    """One outcome, up to the horizon of its cohort."""

    cohort: Cohort
    measure: str
    alpha: float

    @property
    def sample(self) -> Sample:
        return self.cohort.sample

    @property
    def horizon(self) -> float:
        assert self.sample.at_horizon is not None
        return self.sample.at_horizon.horizon

    @cached_property
    def _times(self) -> Array:
        """Evenly spaced, from the first event to the horizon."""
        follow_up = self.sample.follow_up
        assert follow_up is not None
        first = follow_up.times[follow_up.status == EVENT].astype(float).min(initial=self.horizon)
        return np.unique(np.linspace(first, self.horizon, _N_TIMES))

    @cached_property
    def _comparisons(self) -> RiskComparison:
        """With the times along the first axis, and the active arms along the second."""
        comparisons = [
            analyse(self.cohort.by(time), self.alpha, may_adjust=False)[0].comparison
            for time in with_progress(self._times, "Times")
        ]
        return RiskComparison.combined(comparisons, np.array)

    def risk_curves(self, name_of: Callable[[Any], str] = str) -> list[Curve]:
        """The control's first."""
        if self.cohort.allocation_weights is not None or self.cohort.weighs_for_dropout:
            return self._weighted_curves(name_of)
        sample, curves = self.sample, []
        assert sample.follow_up is not None
        for arm in range(len(sample.arms.levels)):
            times, risks = sample.follow_up.risk_curve(sample.arm == arm, self.cohort.people)
            risks = np.append(0, risks[times <= self.horizon])
            times = np.concatenate([[0], times[times <= self.horizon], [self.horizon]])
            curves.append(Curve(arm, times, np.append(risks, risks[-1])))
        return curves

    def _weighted_curves(self, name_of: Callable[[Any], str]) -> list[Curve]:
        """The risks that are compared at each time. Arms with other strata have other controls."""
        times, active = np.append(0, self._times), np.array(self.sample.arms.active, dtype=object)
        treated, control = (np.insert(each, 0, 0, axis=0) for each in self._comparisons.risks[:2])
        controls = [
            Curve(
                0,
                times,
                control[:, arms.argmax()],
                "" if arms.all() else listing(map(name_of, active[arms]), quote=False),
            )
            for arms, _ in self.cohort.populations()
        ]
        return controls + [Curve(arm + 1, times, risks) for arm, risks in enumerate(treated.T)]

    def at_risk(self, times: Array) -> Array:
        """How many patients are followed to each time, with a row for each arm."""
        sample = self.sample
        assert sample.follow_up is not None
        followed = [sample.frequency * (sample.follow_up.times >= time) for time in times]
        return np.transpose([np.bincount(sample.arm, each) for each in followed])

    def effects(self) -> pd.DataFrame:
        """The measure's ``estimate`` and limits, for each active arm at each time."""
        comparisons = self._comparisons
        values = comparisons.estimate(self.measure), *comparisons.limits(self.measure, self.alpha)
        names = "estimate", "conf_low", "conf_high"
        return with_labels(
            arm_labels(self.sample.arms, pd.DataFrame({"time": self._times})),
            {name: each.T.ravel() for name, each in zip(names, values, strict=True)},
        )
