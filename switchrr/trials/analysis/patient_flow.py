"""Who in a trial was analysed, who was censored, and who was left out."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.numerics.arrays import Array
from switchrr.data.all_rows import AllRows
from switchrr.data.coding import Arms, code_arms_with_gaps
from switchrr.data.columns import levels_of
from switchrr.data.formulas.parsing import right_side
from switchrr.data.incidence import COMPETING
from switchrr.data.record import ArmFlow
from switchrr.data.sample import Sample
from switchrr.errors import DataWarning, SwitchWarning, show

# The stages of a flow at which patients are left out, and how a sentence gives each reason.
NO_ARM, NO_OUTCOME, NO_COVARIATE = "missing arm", "missing outcome", "missing covariate"
NO_DESIGN, NO_WEIGHT, NO_CONTROL = "missing design variable", "zero weight", "no concurrent arm"
REASONS = {
    NO_ARM: "had no arm recorded",
    NO_OUTCOME: "lacked the outcome",
    NO_COVARIATE: "lacked a covariate",
    NO_DESIGN: "lacked their cluster, weight or stratum",
    NO_WEIGHT: "had a weight of zero",
    NO_CONTROL: "were in a stratum that allowed no comparison",
}
_OWN_COLUMNS = ("outcome", "horizon", "analysis", "variable", "level", "scenario")
_FILLED_EVENTS, _FILLED_PATIENTS = "events, filled in", "patients, filled in"


def arm_column(treatment: Hashable) -> Hashable:
    """The name of the column of arms, in a table that has our own columns too."""
    return f"{treatment}_level" if treatment in _OWN_COLUMNS else treatment


class PatientFlow:
    """Every row of the data, whether a sample analyses it or not."""

    def __init__(self, sample: Sample) -> None:
        self.sample, self.rows = sample, AllRows(sample)

    def absent_arms(self) -> Iterator[SwitchWarning]:
        """Warnings of arms that have no row, because none of their patients is analysed."""
        for arm in itertools.compress(self.arms, self.by_arm["analysed"] == 0):
            yield DataWarning(
                f"Every patient of the arm {show(arm)} is left out, so that arm has no estimate."
            )

    @cached_property
    def _all_arms(self) -> tuple[Array, Arms]:
        """Each row's arm, or −1, among all arms that the data hold."""
        if self.sample.kept.all():
            return self.sample.arm, self.sample.arms
        treatment = self.sample.source[self.sample.request.treatment]
        return code_arms_with_gaps(treatment, self.sample.arms.levels[0])

    @property
    def arm(self) -> Array:
        """Each row's position among the `arms`, or −1."""
        return self._all_arms[0]

    def clusters(self, rows: Array) -> list[int]:
        """How many clusters some rows of the data are in, in each of the `arms`."""
        codes = levels_of(self.sample.source[self.sample.request.cluster])[0]
        rows = rows & (codes >= 0) & (self.people > 0)
        return [len(np.unique(codes[rows & (self.arm == i)])) for i in range(len(self.arms))]

    @property
    def arms(self) -> list[Any]:
        """Every arm that the data hold."""
        return self._all_arms[1].levels

    @cached_property
    def people(self) -> Array:
        """How many patients each row of the data stands for; none if it has no arm."""
        return self.rows.people * (self._all_arms[0] >= 0)

    @cached_property
    def is_unknown(self) -> Array:
        """The rows that lack nothing but the outcome, or that are censored before the horizon."""
        is_unknown = self.sample.lacks_outcome & ~self.sample.lacks_other & (self.rows.arm >= 0)
        if self.sample.at_horizon is not None:
            is_unknown[self.sample.kept] = self.sample.at_horizon.is_censored
        return is_unknown

    def totals(self, rows: Array) -> Array:
        """How many patients some rows of the data hold, in each of the `arms`."""
        arm = np.maximum(self._all_arms[0], 0)
        return np.bincount(arm, self.people * rows, len(self.arms)).round().astype(np.int64)

    def accounts(self, reasons: Mapping[str, Array]) -> tuple[ArmFlow, ...]:
        """Each arm's flow, given the rows of the data that each reason leaves out."""
        remain, left_out = np.ones(len(self.people), dtype=bool), {}
        randomised = self.totals(remain).tolist()
        for reason, rows in reasons.items():
            if rows.any() and (counts := self.totals(remain & rows)).any():
                left_out[reason], remain = counts.tolist(), remain & ~rows
        flows = [
            ArmFlow(arm, randomised[i], {reason: each[i] for reason, each in left_out.items()})
            for i, arm in enumerate(self.arms)
        ]
        if n_without := round(self.rows.people[self._all_arms[0] < 0].sum()):
            flows.append(ArmFlow(None, n_without, {NO_ARM: n_without}))
        return tuple(flows)

    def filled(self, has_event: Any, missing: str = "drop") -> Sample:
        """The sample with those whose outcome is not known, given `has_event` for each arm."""
        sample, n_arms = self.sample, len(self.sample.arms.levels)
        events = np.zeros(len(self.people))
        events[sample.kept] = sample.observed_events
        given = self.people * np.broadcast_to(has_event, n_arms)[self.rows.arm]
        columns = {
            _FILLED_EVENTS: np.where(self.is_unknown, given, events),
            _FILLED_PATIENTS: self.people * (self.rows.arm >= 0),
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
        sample = self.sample
        lacks_outcome, lacks_other = sample.lacks_outcome, sample.lacks_other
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
