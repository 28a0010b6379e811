"""One outcome of a trial: who was analysed, and the crude and adjusted comparisons."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.numerics.arrays import Array
from switchrr.data.all_rows import AllRows
from switchrr.data.coding import counts_as_event, level_key
from switchrr.data.record import ArmFlow, OutcomeRecord
from switchrr.data.request import Request
from switchrr.data.sample import Sample
from switchrr.data.shared_frame import SharedFrame
from switchrr.data.treatment_terms import without_treatment
from switchrr.errors import InputError, SwitchWarning, option, spelling
from switchrr.trials.analysis import cautions, patient_flow
from switchrr.trials.analysis.cohort import Cohort
from switchrr.trials.analysis.comparisons import Analysis, analyse
from switchrr.trials.analysis.patient_flow import PatientFlow
from switchrr.trials.analysis.protocol import Protocol


class Outcome:
    """One outcome of a trial, with its crude and its adjusted analysis of the same patients.

    Attributes
    ----------
    flow : PatientFlow
        Its sample is the rows that lack nothing.
    sample : Sample
        The rows that are analysed: under dropout= or if_missing=, also those without an outcome.
    missing_are_events : bool or None
        What if_missing= says, if it is given.
    """

    def __init__(self, table: SharedFrame, request: Request, protocol: Protocol) -> None:
        self.protocol = protocol
        request, crossed = without_treatment(request, table.frame)
        if crossed:
            raise InputError(
                f"A trial's report has one effect for each arm. Write "
                f'"{request.formulas["formula"]}", and for the effect within levels of '
                f"{crossed.removeprefix('0 + ')}, call {spelling().call('subgroups()')} on the "
                "report."
            )
        self.flow = self._flow(table, request, {})
        complete = self.flow.sample
        self.request = replace(complete.request, missing=request.missing)
        self.formula = complete.formulas["formula"]
        if () not in self.formula.terms:
            raise InputError(
                f'A report needs an intercept. Take "0 +" out of {self.formula.text!r}.'
            )
        if complete.composite_advice:
            raise InputError(f"{complete.composite_advice} For true counts, use {option.trials}.")
        self.missing_are_events = self._read_if_missing()
        self.cohort = self._cohort(self.flow)
        self.cohort.refuse_arms_without_controls()
        self.sample, self.is_adjusted = self.cohort.sample, bool(self.formula.variables)
        self.crude, self.adjusted = analyse(self.cohort, protocol.alpha)

    def _keeps_missing(self, request: Request) -> bool:
        """Whether the patients who lack only their outcome stay in the analysis."""
        is_asked = "dropout" in request.formulas or self.protocol.if_missing is not None
        return is_asked and request.horizon is None

    def _flow(self, table: SharedFrame, request: Request, parsed: dict[str, Any]) -> PatientFlow:
        if self._keeps_missing(request):
            request = replace(request, missing="drop")  # `_cohort` raises for any other value
        told = self.protocol.if_missing is not None
        return PatientFlow(
            Sample(table, request, may_be_constant=True, parsed=parsed, tells_blanks=told)
        )

    def _read_if_missing(self) -> bool | None:
        sample, value = self.flow.sample, self.protocol.if_missing
        if value is None:
            return None
        if sample.follow_up is not None:
            raise InputError(
                f"{option.if_missing} is for an outcome without times. Censoring is allowed for "
                f"already; {option.dropout} names what it depends on, and missing() gives its "
                "extremes."
            )
        if sample.grouped:
            return counts_as_event(pd.Series([0, 1], name=sample.outcome[0].name), None, value)
        values = sample.left_side(sample.columns, sample.rows)[0]
        return counts_as_event(values, sample.request.event, value)

    def _cohort(self, flow: PatientFlow) -> Cohort:
        sample, is_missing = flow.sample, None
        if self._keeps_missing(sample.request) and not sample.kept.all():
            sample = flow.filled(bool(self.missing_are_events), self.request.missing)
            if self.missing_are_events is None:
                is_missing = flow.is_unknown[sample.kept]
        return Cohort(sample, is_missing, sample.designs.get("dropout"))

    def modified_by(self, table: SharedFrame, term: str, names: dict[str, Any]) -> Cohort:
        """Divide the outcome's patients into the levels of a term, which may read any column."""
        parsed = {
            name: each for name, each in self.flow.sample.formulas.items() if name != "modifiers"
        }
        request = replace(
            self.request,
            formulas=self.request.formulas | {"modifiers": term},
            control=self.sample.arms.levels[0],
            names=names,
        )
        return self._cohort(self._flow(table, request, parsed))

    def filled(self, treated: bool, controls: bool) -> Cohort:
        """The outcome's patients, with each unknown outcome set to an event or to none, by arm."""
        has_event = [controls, *[treated] * len(self.sample.arms.active)]
        return Cohort(self.flow.filled(has_event))

    @cached_property
    def warnings(self) -> list[SwitchWarning]:
        """What puts the result in doubt."""
        with_outcomes = self.flow.rows if self.missing_are_events is None else AllRows(self.sample)
        doubts = [
            *self.flow.absent_arms(),
            *self.flow.sample.cautions(),
            *cautions.about_comparisons(self.adjusted),
            *with_outcomes.about_those_left_out(),
            *cautions.about_lost_covariates(self.accounts),
            *self.adjusted.dropped_columns,
            *cautions.about_allocation(self.cohort),
        ]
        is_ignored = "dropout" not in self.request.formulas and self.missing_are_events is None
        has_predictors = self.is_adjusted or "allocation" in self.request.formulas
        if is_ignored and has_predictors and self.flow.is_unknown.any():
            # The formula may not be computable for the patients who were left out.
            with contextlib.suppress(InputError):
                doubts += cautions.about_ignored_dropout(
                    self._everyone(), (self.crude, self.adjusted)
                )
        return doubts

    def further_warnings(self, analysis: Analysis) -> list[SwitchWarning]:
        """The warnings about another analysis of these patients that have not been given yet."""
        return [each for each in cautions.about_comparisons(analysis) if each not in self.warnings]

    def _everyone(self) -> Cohort:
        if self.horizon is not None:
            return self.cohort
        sample = self.flow.filled(False)
        return Cohort(sample, self.flow.is_unknown[sample.kept])

    @cached_property
    def accounts(self) -> tuple[ArmFlow, ...]:
        """What became of each arm's patients."""
        sample, complete = self.sample, self.flow.sample
        lacks_outcome = complete.lacks_outcome
        if self.missing_are_events is not None:  # they count, unless their whole arm has none
            lacks_outcome = lacks_outcome & (self.flow.rows.arm < 0)
        lacks_covariate, is_uncompared = np.zeros((2, len(sample.kept)), dtype=bool)
        for formula in (sample.formulas[x] for x in ("formula", "dropout") if x in sample.formulas):
            for name in {*formula.columns, *(each.name for each in formula.variables)}:
                lacks_covariate[sample.missing_rows.get(name, [])] = True
        is_uncompared[sample.kept] = ~self.cohort.is_compared
        return self.flow.accounts(
            {
                patient_flow.NO_OUTCOME: lacks_outcome,
                patient_flow.NO_COVARIATE: lacks_covariate & sample.lacks_other,
                patient_flow.NO_DESIGN: sample.lacks_other,
                patient_flow.NO_WEIGHT: ~sample.kept,
                patient_flow.NO_CONTROL: is_uncompared,
            }
        )

    @cached_property
    def by_arm(self) -> dict[str, Array]:
        """The flow's counts. Under if_missing=, those without an outcome are analysed too."""
        counts, lacks_outcome = self.flow.by_arm, self.flow.sample.lacks_outcome
        if self.missing_are_events is None:
            return counts
        added = self.flow.totals(lacks_outcome & self.sample.kept)
        dropped = self.flow.totals(lacks_outcome & self.sample.lacks_other)
        return counts | {
            "events": counts["events"] + added * self.missing_are_events,
            "analysed": counts["analysed"] + added,
            "missing_outcome": counts["missing_outcome"] - dropped,
            "missing_other": counts["missing_other"] + dropped,
        }

    def beside_control(self, column: str) -> list[tuple[int, int]]:
        """For each active arm, a count of `by_arm` there and in the control."""
        keys = map(level_key, self.flow.arms)
        counts = dict(zip(keys, self.by_arm[column].tolist(), strict=True))
        control, *active = (counts[level_key(arm)] for arm in self.sample.arms.levels)
        return [(each, control) for each in active]

    @property
    def left_side(self) -> str:
        """The column or the condition that says who had the event."""
        sample = self.flow.sample
        return str(sample.outcome[-1 if sample.follow_up is not None else 0].name)

    @property
    def horizon(self) -> float | None:
        """The time that the risks are by, if the outcome has times."""
        return self.request.horizon

    def record(self, label: Any, formula_label: Any) -> OutcomeRecord:
        """Record how it was analysed, under its labels in a list of outcomes."""
        return replace(
            self.sample.record().outcomes[0],
            flow=self.accounts,
            label=label,
            formula_label=formula_label,
            covariates=self.formula.listed_terms,
            is_adjusted=bool(self.adjusted.is_adjusted.any()),
            is_partly_crude=bool(self.adjusted.is_left_crude.any()),
            counts_clusters_as_patients=self.adjusted.counts_clusters_as_patients,
            is_weighted_for_dropout=self.cohort.weighs_for_dropout,
        )

    @property
    def is_overadjusted(self) -> bool:
        """Whether each coefficient has fewer than five patients with the rarer outcome."""
        rarer = min(self.sample.events.sum(), self.sample.nonevents.sum())
        n_coefficients = len(self.sample.designs["formula"].names) - 1
        return bool(self.adjusted.is_adjusted.any() and rarer < 5 * n_coefficients)
