"""What a trial's report and its subgroups share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from switchrr.core.measures import TRIAL_MEASURES
from switchrr.core.numerics.arrays import Array
from switchrr.data.follow_up import time_text
from switchrr.formatting import p_text
from switchrr.results.description import Description, RowNames, SampledRisks
from switchrr.results.effects import with_labels
from switchrr.results.forest_rows import Row
from switchrr.results.meaning import value_text
from switchrr.results.measures_table import TwoRisksResult
from switchrr.results.paper_tables import (
    ALL,
    USUAL_MEASURES,
    beside,
    explanations,
    heading,
    measure_names,
)
from switchrr.results.summary import Summary
from switchrr.trials.analysis.comparisons import Analysis
from switchrr.trials.analysis.protocol import Protocol, beside_own
from switchrr.trials.outcomes import Outcomes
from switchrr.trials.stack import StackedAnalyses

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class TrialResult(TwoRisksResult):
    """Several analyses of one trial, in the rows of one table."""

    _outcomes: Outcomes

    def __init__(self, labels: pd.DataFrame, analyses: list[Analysis], warnings: list[str]) -> None:
        self._labels, self._analyses = labels, analyses
        self._stack = self._stacked(labels, analyses)
        self.alpha, self.warnings = self._stack.alpha, warnings
        self._comparison, self._record = self._stack.comparison, self._outcomes.record

    def _stacked(self, labels: pd.DataFrame, analyses: list[Analysis]) -> StackedAnalyses:
        return self._outcomes.stacked(labels, analyses)

    @cached_property
    def _effects(self) -> pd.DataFrame:
        p_values = self._further_p_values
        return self._stack.effects.assign(**p_values) if p_values else self._stack.effects

    @cached_property
    def _further_p_values(self) -> dict[str, Array]:
        return {}

    @property
    def _protocol(self) -> Protocol:
        return self._outcomes.protocol

    def _shown(self, measures: str | Sequence[str] | None) -> list[str]:
        """The measures of a table with a row for each comparison."""
        if measures is None:
            return beside_own(self._protocol.measure, USUAL_MEASURES)
        return measure_names(measures, [*ALL, "ratio"])

    def _brief(self) -> Summary:
        return self.table([self._protocol.measure, beside(self._protocol.measure)])

    def _sparse_notes(self) -> list[str]:
        """What was done where events are too few for the usual analysis."""
        notes = []
        if any(each.is_left_crude.any() for each in self._analyses):
            notes.append(
                "Where an arm has no events or nothing but events, or the covariates separate the "
                "outcomes, the estimates are not adjusted."
            )
        if any(each.counts_clusters_as_patients for each in self._analyses):
            notes.append(
                "Where there are too few events or clusters to show how the clusters vary, each "
                "cluster counts as one patient, so the interval is wide."
            )
        return notes

    def _describe(self, in_full: bool = False) -> Description:
        """Describe a trial's result as its report does. The other kinds replace what differs."""
        return Description(
            "Trial report",
            self._outcomes.worded.facts(),
            counts=self._stack.counts,
            count_notes=self._outcomes.count_notes(),
            has_measures=True,
            modifiers=[],
            row_names=self._row_names,
            labels=self._stack.shown_labels,
            wording=self._stack.wording,
        )

    def _row_names(self, row: int) -> RowNames:
        rows = [(each, i) for each in self._analyses for i in range(len(each))]
        analysis, position = rows[row]
        names, arms = self._outcomes.names, analysis.sample.arms
        outcome, timed = analysis.sample.event_name, analysis.sample.at_horizon
        if "outcome" in self._labels:
            outcome = names.heading(self._labels["outcome"].iloc[row])
            outcome += "" if timed is None else f" by {time_text(timed.horizon)}"
        elif (own := self._outcomes.first).left_side in names.labels.variables:
            outcome = names.event(own)
            outcome += (
                "" if timed is None else f" by {names.time(own)} = {time_text(timed.horizon)}"
            )
        treated, control = (
            names.arms.of(arm) if names.labels.names_level(arms.column, arm) else arms.name(arm)
            for arm in (arms.active[position // analysis.cohort.n_levels], arms.levels[0])
        )
        return RowNames(outcome, treated, control)

    def _sampled_risks(self, at: Any) -> SampledRisks:
        columns = {"p_interaction": "tests of interaction", "p_adjusted": "corrected p-values"}
        notes = [
            f"The {text} are not pooled." for name, text in columns.items() if name in self._effects
        ]
        patients = self._analyses[0].sample.patients()
        return super()._sampled_risks(at)._replace(patients=patients, not_pooled=notes)

    def _all_limits(self) -> Array:
        return self._stack.limits

    @abstractmethod
    def _forest(self, measure: str) -> tuple[list[Row], list[str]]:
        """The rows of the forest plot on a measure, and the notes under it."""

    def _plot_effects(self, ax: Axes | None, measure: str | None = None, **options: Any) -> Axes:
        from switchrr.results.plots.forest import draw_forest

        self.effects(**options)  # refuses options, as other results do
        measure = self._protocol.measure_or(measure)
        margin = self._protocol.margin if measure == self._protocol.measure else None
        rows, notes = self._forest(measure)
        if margin is not None:
            notes.append(f"The dashed line is the margin, {value_text(margin, measure)}.")
        wording = self._stack.wording
        figures = [heading(name, self.alpha, wording) for name in (measure, beside(measure))]
        if any(len(row.right) > len(figures) for row in rows):
            figures.append("p for interaction")
        header = Row(["", *(name for name, _ in wording.arms(capitals=True))], figures)
        ax = draw_forest(header, rows, notes, ax, measure, wording.favours(), line=margin)
        if wording.marks(measure):
            ax.xaxis.label.set_text(f"Marginal {ax.get_xlabel().lower()}")
        return ax

    def _pictures(self) -> Iterator[tuple[Axes, str]]:
        """The plots for a report, each with its description."""
        from switchrr.results.plots.forest import MOST_ROWS

        if len(self._forest(self._protocol.measure)[0]) <= MOST_ROWS:
            yield self.plot("effects"), "Forest plot of the estimates above"


class LevelsResult(TrialResult):
    """The effect within levels, which the last column of labels names, and its interaction."""

    def __init__(self, labels: pd.DataFrame, analyses: list[Analysis], warnings: list[str]) -> None:
        super().__init__(labels, analyses, warnings)
        self.counts = with_labels(labels, dict(self._stack.counts.items()))

    @cached_property
    def _further_p_values(self) -> dict[str, Array]:
        return {"p_interaction": self._p_interaction(self._protocol.measure)}

    def _describe(self, in_full: bool = False) -> Description:
        notes = self._notes_on(self._protocol.measure) if in_full else []
        counts = pd.concat([self._stack.shown_labels, self._stack.counts], axis=1)
        tables, modifiers = {"Counts": counts}, [self._labels.columns[-1]]
        return replace(super()._describe(), tables=tables, notes=notes, modifiers=modifiers)

    def _p_interaction(self, measure: str) -> Array:
        return np.concatenate([each.p_interaction(measure) for each in self._analyses])

    @abstractmethod
    def _notes_on(self, measure: str) -> list[str]:
        """The notes under a table whose test of interaction is on this measure."""

    def table(self, measures: str | Sequence[str] | None = None, **options: Any) -> Summary:
        """Lay the levels out for a paper, as in `ThetaResult.table`.

        The p for interaction is that of the first of θ, RR, RD and OR in `measures`.
        """
        names = self._shown(measures)
        tested = next((name for name in names if name in TRIAL_MEASURES), None)
        plain = super().table(names, **options)
        # A level's own p-value invites the wrong reading.
        table = plain.tables[""].drop(columns="p_value", errors="ignore")
        p_values = self._p_interaction(self._protocol.measure_or(tested))
        table["p_interaction"] = [p_text(each, self.alpha) for each in p_values]
        is_repeat = self._labels.iloc[:, :-1].assign(_=0).duplicated()
        table.loc[is_repeat, table.columns.isin(["variable", "p_interaction"])] = ""
        notes = [*plain.notes, *self._notes_on(self._protocol.measure_or(tested))]
        return Summary(
            plain.title,
            self._outcomes.for_a_table(self._describe().facts),
            {"": table},
            notes,
            plain.warnings,
        )

    def _in_a_report(self) -> Summary:
        table, own = self.table(), self._protocol.measure
        marginal = (
            explanations([own], True, self._stack.wording) if self._stack.wording.marks(own) else []
        )
        return replace(table, notes=marginal + self._notes_on(own))
