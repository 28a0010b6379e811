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
    heading,
    measure_names,
)
from switchrr.results.summary import Summary
from switchrr.trials.analysis.comparisons import Analysis
from switchrr.trials.analysis.protocol import Protocol, leading
from switchrr.trials.outcomes import Outcomes
from switchrr.trials.stack import StackedAnalyses

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class TrialResult(TwoRisksResult):
    """Several analyses of one trial, in the rows of one table."""

    _outcomes: Outcomes

    def __init__(self, labels: pd.DataFrame, analyses: list[Analysis], warnings: list[str]) -> None:
        self._labels, self._analyses, self._stack = (
            labels,
            analyses,
            StackedAnalyses(labels, analyses),
        )
        self.alpha, self.warnings = self._stack.alpha, warnings
        self._comparison, self._record = self._stack.comparison, self._outcomes.record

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
            return leading(self._protocol.measure, USUAL_MEASURES)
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
            self._record.facts(),
            counts=self._stack.counts,
            count_notes=self._outcomes.count_notes(),
            has_measures=True,
            modifiers=[],
            row_names=self._row_names,
        )

    def _row_names(self, row: int) -> RowNames:
        rows = [(each, i) for each in self._analyses for i in range(len(each))]
        analysis, position = rows[row]
        outcome, arms = analysis.sample.event_name, analysis.sample.arms
        if "outcome" in self._labels:
            outcome = str(self._labels["outcome"].iloc[row])
            if (timed := analysis.sample.at_horizon) is not None:
                outcome += f" by {time_text(timed.horizon)}"
        arm = arms.active[position // analysis.cohort.n_levels]
        return RowNames(outcome, arms.name(arm), arms.name(arms.levels[0]))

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
        figures = [heading(name, self.alpha) for name in (measure, beside(measure))]
        if any(len(row.right) > len(figures) for row in rows):
            figures.append("p for interaction")
        header = Row(["", "Treated", "Control"], figures)
        return draw_forest(header, rows, notes, ax, measure, line=margin)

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
        tables, modifiers = {"Counts": self.counts}, [self._labels.columns[-1]]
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
        return replace(self.table(), notes=self._notes_on(self._protocol.measure))
