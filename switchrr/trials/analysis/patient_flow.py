"""Who in a trial was analysed, who was censored, and who was left out."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.numerics.arrays import Array
from switchrr.data.coding import Arms, code_arms_with_gaps, level_key
from switchrr.data.formulas.formula import Variable
from switchrr.data.formulas.parsing import right_side
from switchrr.data.incidence import COMPETING
from switchrr.data.sample import Sample
from switchrr.errors import DataWarning, SwitchWarning, show

_OWN_COLUMNS = ("outcome", "horizon", "analysis", "variable", "level", "scenario")
_FILLED_EVENTS, _FILLED_PATIENTS = "events, filled in", "patients, filled in"


def arm_column(treatment: Hashable) -> Hashable:
    """The name of the column of arms, in a table that has our own columns too."""
    return f"{treatment}_level" if treatment in _OWN_COLUMNS else treatment


class PatientFlow:
    """Every row of the data, whether a sample analyses it or not."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample

    def absent_arms(self) -> Iterator[SwitchWarning]:
        """Warnings of arms that have no row, because none of their patients is analysed."""
        for arm in itertools.compress(self.arms, self.by_arm["analysed"] == 0):
            yield DataWarning(
                f"Every patient of the arm {show(arm)} is left out, so that arm has no estimate."
            )

    def beside_control(self, column: str) -> list[tuple[int, int]]:
        """For each active arm, a count of `by_arm` there and in the control."""
        counts = dict(zip(map(level_key, self.arms), self.by_arm[column].tolist(), strict=True))
        control, *active = (counts[level_key(arm)] for arm in self.sample.arms.levels)
        return [(each, control) for each in active]

    @cached_property
    def _all_arms(self) -> tuple[Array, Arms]:
        """Each row's arm, or −1, among all arms that the data hold."""
        if self.sample.kept.all():
            return self.sample.arm, self.sample.arms
        treatment = self.sample.source[self.sample.request.treatment]
        return code_arms_with_gaps(treatment, self.sample.arms.levels[0])

    @property
    def arms(self) -> list[Any]:
        """Every arm that the data hold."""
        return self._all_arms[1].levels

    @cached_property
    def arm_of_rows(self) -> Array:
        """The arm of every row of the data, as the analysis numbers it; −1 if it has none such."""
        arm, arms = self._all_arms
        analysed = {level_key(level): i for i, level in enumerate(self.sample.arms.levels)}
        return np.array([*(analysed.get(level_key(each), -1) for each in arms.levels), -1])[arm]

    @cached_property
    def people(self) -> Array:
        """How many patients each row of the data stands for."""
        return _people_in_rows(self.sample) * (self._all_arms[0] >= 0)

    @cached_property
    def _gaps(self) -> tuple[Array, Array]:
        """The rows that lack the outcome, and those that lack anything else."""
        sample = self.sample
        return sample.lacks_outcome, sample.lacks_other

    @cached_property
    def is_unknown(self) -> Array:
        """The rows that lack nothing but the outcome, or that are censored before the horizon."""
        is_unknown = self._gaps[0] & ~self._gaps[1] & (self.arm_of_rows >= 0)
        if self.sample.at_horizon is not None:
            is_unknown[self.sample.kept] = self.sample.at_horizon.is_censored
        return is_unknown

    def unknown_by_arm(self) -> Array:
        """How many outcomes are not known, in each of the `arms`."""
        arm, unknown = np.maximum(self._all_arms[0], 0), self.people * self.is_unknown
        return np.bincount(arm, unknown, len(self.arms)).round().astype(np.int64)

    def filled(self, has_event: Any, missing: str = "drop") -> Sample:
        """The sample with those whose outcome is not known, given `has_event` for each arm."""
        sample, n_arms = self.sample, len(self.sample.arms.levels)
        events = np.zeros(len(self.people))
        events[sample.kept] = sample.observed_events
        given = self.people * np.broadcast_to(has_event, n_arms)[self.arm_of_rows]
        columns = {
            _FILLED_EVENTS: np.where(self.is_unknown, given, events),
            _FILLED_PATIENTS: self.people * (self.arm_of_rows >= 0),
        }
        formula = f"Q({_FILLED_EVENTS!r}) ~ {right_side(sample.formulas['formula'].text)}"
        request = replace(
            sample.request,
            formulas=sample.request.formulas | {"formula": formula},
            control=sample.arms.levels[0],
            names=sample.formulas["formula"].own_names,
            trials=_FILLED_PATIENTS,
            missing=missing,
            event=None,
            freq_weights=None,
            horizon=None,
            censored=None,
        )
        others = {name: each for name, each in sample.formulas.items() if name != "formula"}
        frame = sample.frame[list(sample.source)].assign(**columns)
        whole = Sample(frame, request, may_be_constant=True, parsed=others)
        whole.event, whole.event_name = sample.event, sample.event_name
        return whole

    @cached_property
    def by_arm(self) -> dict[str, Array]:
        """Events, patients analysed and patients left out, in each of the `arms`."""
        sample, (lacks_outcome, lacks_other) = self.sample, self._gaps
        arm, arms = np.maximum(self._all_arms[0], 0), self._all_arms[1]
        analysed, people = arm[sample.kept], sample.events + sample.nonevents
        totals = {"events": (analysed, sample.observed_events), "analysed": (analysed, people)}
        if (timed := sample.at_horizon) is not None:
            if sample.follow_up is not None and sample.follow_up.competing:
                totals["competing"] = analysed, people * (timed.status == COMPETING)
            totals["censored"] = analysed, people * timed.is_censored
            totals["at_risk"] = analysed, people * timed.is_followed
        gaps = {"missing_outcome": lacks_outcome, "missing_other": lacks_other & ~lacks_outcome}
        totals |= {name: (arm[rows], self.people[rows]) for name, rows in gaps.items()}
        columns = {
            name: np.bincount(*each, len(arms.levels)).round().astype(np.int64)
            for name, each in totals.items()
        }
        if sample.cluster is not None:
            by_cluster = pd.Series(sample.cluster).groupby(arm[sample.kept]).nunique()
            columns["clusters"] = by_cluster.reindex(
                range(len(arms.levels)), fill_value=0
            ).to_numpy()
        return columns


def _people_in_rows(sample: Sample) -> Array:
    """How many people each row stands for, analysed or not, as far as its counts are known."""
    request, people = sample.request, np.ones(len(sample.kept))
    if request.trials is not None:
        people = _known(sample.source[request.trials])
    elif sample.grouped:
        people = np.add(*(_where_complete(sample, each) for each in sample.outcome))
    if request.freq_weights is not None:
        people = people * _known(sample.source[request.freq_weights])
    return people


def _where_complete(sample: Sample, count: Variable) -> Array:
    """A count of the left side. It is not computed from missing values, and is 0 there."""
    used = pd.DataFrame({name: sample.source[name] for name in count.columns}).dropna()
    columns = dict(used.reset_index(drop=True).items())
    counts = np.zeros(len(sample.kept))
    counts[used.index] = _known(sample.computed(count, columns, sample.index[used.index]))
    return counts


def _known(counts: pd.Series) -> Array:
    return pd.to_numeric(counts, errors="coerce").to_numpy(float, na_value=0.0)
