"""A trial's outcomes, and what can be said of them all."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from switchrr.data.formulas.formula import Formula, Variable
from switchrr.data.record import AnalysisRecord, Clusters, Subset
from switchrr.errors import show
from switchrr.results.effects import with_labels
from switchrr.trials.analysis.comparisons import Analysis
from switchrr.trials.analysis.outcome import Outcome
from switchrr.trials.analysis.patient_flow import arm_column
from switchrr.trials.names import Names
from switchrr.trials.stack import StackedAnalyses

_CENSORED = (
    "The risks allow for censoring, so they differ from events divided by patients. Those who were "
    "censored before the horizon are taken to fare as the others in their arm"
)
_CONCURRENT = (
    "An arm is compared with the control only in the strata where both were open. Its "
    "events/patients are those of these strata; other counts are of the whole arm."
)


class Outcomes:
    """A trial's outcomes by label, and the columns that tell their rows apart."""

    def __init__(
        self,
        by_label: Mapping[Any, Outcome],
        keys: Mapping[Any, dict[str, Any]],
        subset: Subset | None,
        names: Names,
        n_imputations: int = 0,
    ) -> None:
        """`keys` gives each label's outcome and horizon, of those that were asked for as lists."""
        self.by_label, self.keys = dict(by_label), dict(keys)
        self.subset, self.names, self.n_imputations = subset, names, n_imputations
        self.is_list = any(keys.values())
        self.first = next(iter(by_label.values()))
        self.protocol = self.first.protocol
        arms = {tuple(each.sample.arms.active) for each in by_label.values()}
        self.names_arms = len(arms) > 1 or len(arms.pop()) > 1
        self.arm_column = arm_column(self.first.sample.request.treatment)

    def __iter__(self) -> Iterator[Outcome]:
        return iter(self.by_label.values())

    def items(self) -> Iterable[tuple[Any, Outcome]]:
        """Each label with its outcome."""
        return self.by_label.items()

    @property
    def is_adjusted(self) -> bool:
        """Whether any formula has covariates."""
        return any(each.is_adjusted for each in self)

    @property
    def lack_covariates(self) -> bool:
        """Whether patients are left out for want of a covariate."""
        return any(set(each.formula.columns) & set(each.sample.missing_rows) for each in self)

    @cached_property
    def record(self) -> AnalysisRecord:
        """What was asked of the trial, and what was done, in the data's own names."""
        return self._record(lambda formula: formula.listed_terms, lambda each: str(each.label))

    @cached_property
    def worded(self) -> AnalysisRecord:
        """The record in the names that a reader knows."""
        record = self.names.of_design(self._record(self.names.terms, self.names.variable))
        return replace(record, outcomes=tuple(map(self.names.of_outcome, record.outcomes, self)))

    def _record(
        self, terms_of: Callable[[Formula], str], name_of: Callable[[Variable], str]
    ) -> AnalysisRecord:
        sample, protocol = self.first.sample, self.protocol
        strata = sample.formulas.get("allocation")
        allocation = "" if strata is None else ", ".join(map(name_of, strata.variables))
        dropout = ""
        if any(each.cohort.weighs_for_dropout for each in self):
            terms = [terms_of(sample.formulas["dropout"]), "the strata" if allocation else ""]
            dropout = " and ".join(filter(None, terms)) or "the arm alone"
        verdicts = {each.missing_are_events for each in self}
        counts_as = show(protocol.if_missing)
        if len(verdicts) == 1:
            counts_as = {None: "", True: "an event", False: "no event"}[verdicts.pop()]
        clusters = None
        if (column := sample.request.cluster) is not None:
            clusters = Clusters(sample.source[column].nunique(), column)
        return AnalysisRecord(
            outcomes=tuple(
                each.record(label, self.keys[label].get("outcome")) for label, each in self.items()
            ),
            arms=sample.arms,
            is_list=self.is_list,
            event_level=self.first.request.event,
            subset=self.subset,
            weights=sample.request.weights,
            clusters=clusters,
            allocation=allocation,
            dropout=dropout,
            missing_counts_as=counts_as,
            missing_indicators=tuple(
                dict.fromkeys(name for each in self for name in each.sample.filled_covariates)
            ),
            measure=protocol.measure,
            margin=protocol.margin,
            alpha=protocol.alpha,
            multiplicity=protocol.multiplicity,
            n_imputations=self.n_imputations,
        )

    def for_a_table(self, facts: dict[str, str]) -> dict[str, str]:
        """Keep those facts that a table does not show itself, and that say something."""
        needless = [
            self.record.rows_are,
            *([] if self.record.has_dropped_rows else ["Rows dropped"]),
        ]
        return {name: text for name, text in facts.items() if name not in needless}

    def caption(self) -> str:
        """The line under a forest plot."""
        facts = self.worded.facts()
        event = f" Event: {facts['Event']}." if "Event" in facts else ""
        event += f" Horizon: {facts['Horizon']}." if "Horizon" in facts else ""
        adjusted = f" Adjusted for {self.worded.covariates}." if self.is_adjusted else ""
        return f"Counts are events/patients.{event} {facts['Treatment']}.{adjusted}"

    def stacked(self, labels: pd.DataFrame, analyses: Sequence[Analysis]) -> StackedAnalyses:
        """Put analyses of these outcomes one under another, with a label for each comparison."""
        return StackedAnalyses(labels, analyses, self.in_words(labels), self.names.wording())

    def in_words(self, table: pd.DataFrame) -> pd.DataFrame:
        """Give a table's outcomes and arms the names that a reader knows."""
        return self.names.in_words(table, self.arm_column)

    @cached_property
    def counts(self) -> pd.DataFrame:
        """Events, patients analysed and patients left out, by outcome and arm."""
        labels = [label for label, each in self.items() for _ in each.flow.arms]
        keys = {name: [self.keys[label][name] for label in labels] for name in self._key_names}
        arms = {self.arm_column: [arm for each in self for arm in each.flow.arms]}
        # Beside an outcome with times, one without has nobody censored.
        counts = {
            name: np.concatenate(
                [each.by_arm.get(name, 0 * each.by_arm["events"]) for each in self]
            )
            for name in dict.fromkeys(name for each in self for name in each.by_arm)
        }
        return with_labels(pd.DataFrame(keys | arms), counts)

    def comparison(self, arm: Any) -> str:
        """Name an active arm and the control, if there are several such comparisons."""
        name, control = self.names.arms.of, self.first.sample.arms.levels[0]
        return f"{name(arm)} against {name(control)}" if self.names_arms else ""

    def heading(self, label: Any, arm: Any) -> str:
        """Name an outcome and a comparison, where there are several."""
        return ": ".join(
            filter(None, [self.names.outcome(label) if self.is_list else "", self.comparison(arm)])
        )

    def count_notes(self) -> list[str]:
        """Why a count may not give the risk beside it, other than weights."""
        notes = []
        if any(rows is not None and not rows.all() for _, rows in self.first.cohort.populations()):
            notes.append(_CONCURRENT)
        if any(each.sample.inflation is not None for each in self):
            alike = f" who are like them in {self.worded.dropout}" if self.record.dropout else ""
            notes.append(f"{_CENSORED}{alike}.")
        if self.n_imputations:
            notes.append("Counts are rounded means over the imputations.")
        return notes

    def labels(
        self, analyses: Iterable[tuple[Any, Analysis]], **own: Iterable[Any]
    ) -> pd.DataFrame:
        """The outcome, horizon and arm of some analyses' rows, where there are several.

        Each analysis comes with its outcome's label. `own` has further columns, with a value for
        each analysis.
        """
        pairs = list(analyses)

        def repeated(values: Iterable[Any]) -> list[Any]:
            sizes = (len(analysis) for _, analysis in pairs)
            return [each for each, size in zip(values, sizes, strict=True) for _ in range(size)]

        columns: dict[Any, list[Any]] = {
            name: repeated(self.keys[label][name] for label, _ in pairs) for name in self._key_names
        }
        if self.names_arms:
            columns[self.arm_column] = [
                arm
                for _, analysis in pairs
                for arm in analysis.sample.arms.active
                for _ in range(analysis.cohort.n_levels)
            ]
        columns |= {name: repeated(values) for name, values in own.items()}
        return pd.DataFrame(columns, index=range(sum(len(each) for _, each in pairs)))

    @property
    def adjusted_labels(self) -> pd.DataFrame:
        """The identifying columns of the outcomes' adjusted analyses."""
        return self.labels((label, each.adjusted) for label, each in self.items())

    @property
    def _key_names(self) -> list[str]:
        return list(next(iter(self.keys.values())))
