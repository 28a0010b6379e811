"""What a trial's tables, plots and sentences call its arms, outcomes and variables."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from switchrr.data.coding import Arms, against_control, event_name, level_key, no_and_yes
from switchrr.data.columns import is_categorical, raw_column
from switchrr.data.follow_up import time_text
from switchrr.data.formulas.formula import Formula, Variable
from switchrr.data.labels import Labels, in_category_order, joined
from switchrr.data.record import AnalysisRecord, OutcomeRecord
from switchrr.errors import listing
from switchrr.results.paper_tables import Wording
from switchrr.trials.analysis.outcome import Outcome


class ArmNames:
    """The names of a column's arms, and the order in which they stand side by side."""

    def __init__(self, arms: Arms, values: pd.Series, labels: Labels) -> None:
        self.arms, self.column, self.labels = arms, labels.variable(arms.column), labels
        self.order = in_category_order(values, arms.levels)

    def has_name(self, level: Any) -> bool:
        """Yes and no are no names, unless they were labelled."""
        is_answer = no_and_yes(dict.fromkeys(map(level_key, self.arms.levels))) is not None
        return self.labels.names_level(self.arms.column, level) or not is_answer

    def of(self, level: Any) -> str:
        """Name an arm. A code needs its column beside it."""
        is_word = self.labels.names_level(self.arms.column, level) or isinstance(level, str)
        name = self.labels.level(self.arms.column, level)
        return name if is_word and self.has_name(level) else f"{self.column} = {name}"

    def describe(self) -> str:
        """Say which arm is the control."""
        control, *active = names = list(map(self.of, self.arms.levels))
        codes = [self.labels.level(self.arms.column, level) for level in self.arms.levels]
        if all(name != code for name, code in zip(names, codes, strict=True)):
            return against_control(f"{self.column} = {joined(codes[1:])}", codes[0])
        return against_control(joined(active), control)

    def wording(self, arm: Any = None) -> Wording:
        """For a table of one active arm, or by default of all."""
        control, *active = self.arms.levels
        arm = active[0] if arm is None and len(active) == 1 else arm
        treated, untreated = (
            None if x is None or not self.has_name(x) else self.of(x) for x in (arm, control)
        )
        return Wording(treated, untreated, has_even_decimals=True)


class Names:
    """A trial's names, from its labels and from the data."""

    def __init__(
        self,
        labels: Labels,
        frame: pd.DataFrame,
        outcomes: Mapping[Any, Outcome],
        keys: Mapping[Any, dict[str, Any]],
        has_headings: bool,
    ) -> None:
        """`has_headings` says that the user's dict of formulas named the outcomes."""
        self.labels, first = labels, next(iter(outcomes.values()))
        column = first.sample.arms.column
        values = raw_column(frame, column, "the treatment")
        self.arms = ArmNames(Arms(column, first.flow.arms), values, labels)
        self._control_first = is_categorical(values) and self.arms.order[0] == 0
        self._event_is = first.protocol.event_is
        self._is_adjusted = any(each.adjusted.is_adjusted.any() for each in outcomes.values())
        plain = [self.event(each) for each in outcomes.values()]
        n_horizons = len({key.get("horizon") for key in keys.values()})
        self._headings: dict[Any, str] = {}
        self._outcomes: dict[Any, str] = {}
        for (label, outcome), name in zip(outcomes.items(), plain, strict=True):
            key = keys[label].get("outcome")
            if key is not None and (has_headings or key in labels.variables):
                name = labels.variable(key) if key in labels.variables else str(key)
            elif key == outcome.formula.text and plain.count(name) > n_horizons - 1:
                name += f", adjusted for {self.terms(outcome.formula) or 'nothing'}"
            self._headings[key] = name
            horizon = keys[label].get("horizon", float("nan"))
            self._outcomes[label] = name if pd.isna(horizon) else f"{name} by {time_text(horizon)}"

    def wording(self, arm: Any = None) -> Wording:
        """For a table of one active arm, or by default of all."""
        return self.arms.wording(arm)._replace(
            control_first=self._control_first,
            event_is=self._event_is,
            is_marginal=self._is_adjusted,
        )

    def outcome(self, label: Any) -> str:
        """Name an outcome, with its horizon if there are several."""
        return self._outcomes[label]

    def heading(self, key: Any) -> str:
        """Name a value of the column ``outcome``."""
        return self._headings[key]

    def variable(self, variable: Variable) -> str:
        """Name a column or an expression of a formula."""
        is_column = variable.code is None and len(variable.columns) == 1
        return (
            self.labels.variable(variable.columns[0])
            if is_column
            else self.labels.term(variable.name)
        )

    def terms(self, formula: Formula) -> str:
        """A formula's terms but the intercept."""
        return joined([" × ".join(map(self.variable, term)) for term in formula.terms if term])

    def event(self, outcome: Outcome, with_level: bool = False) -> str:
        """Name an outcome's event. A level that only says yes is left out, unless asked for."""
        sample, labels = outcome.flow.sample, self.labels
        variable, level = (
            sample.outcome[-1 if sample.follow_up is not None else 0],
            sample.event_level,
        )
        name = self.variable(variable)
        if level is None:
            return f"counted in {name}" if with_level and name == variable.name else name
        says_yes = event_name(name, level) == name and not labels.names_level(variable.name, level)
        is_clear = variable.code is not None or variable.name in labels.variables or not with_level
        return name if says_yes and is_clear else f"{name} = {labels.level(variable.name, level)}"

    def event_in_full(self, outcome: Outcome) -> str:
        """Define an outcome's event, with any horizon and competing events."""
        event, follow_up = self.event(outcome, with_level=True), outcome.flow.sample.follow_up
        if follow_up is None or outcome.horizon is None:
            return event
        competing = listing(self._competing(outcome), quote=False)
        return f"{event}, by {self.time(outcome)} = {time_text(outcome.horizon)}" + (
            f", with {competing} competing" if competing else ""
        )

    def time(self, outcome: Outcome) -> str:
        """Name the time of an outcome that has one."""
        return self.variable(outcome.flow.sample.outcome[0])

    def _competing(self, outcome: Outcome) -> tuple[str, ...]:
        follow_up = outcome.flow.sample.follow_up
        return tuple(
            self.labels.level(outcome.left_side, x)
            for x in (follow_up.competing if follow_up else [])
        )

    def in_words(self, labels: pd.DataFrame, arm_column: Hashable) -> pd.DataFrame:
        """Word the identifying columns of a table."""
        shown = labels.copy()
        if "outcome" in shown:
            shown["outcome"] = list(map(self.heading, labels["outcome"]))
        if arm_column in shown:
            shown[arm_column] = [
                self.labels.level(self.arms.arms.column, x) for x in labels[arm_column]
            ]
            shown = shown.rename(columns={arm_column: self.arms.column})
        return shown

    def of_outcome(self, record: OutcomeRecord, outcome: Outcome) -> OutcomeRecord:
        """Word the record of one outcome."""
        gaps: dict[Hashable, int] = {
            self.labels.term(name): n for name, n in record.dropped.by_column.items()
        }
        timing = record.timing and record.timing._replace(
            unit=self.time(outcome),
            event=self.event(outcome, with_level=True),
            competing=self._competing(outcome),
        )
        return replace(
            record,
            name=self.event(outcome),
            event=self.event_in_full(outcome),
            dropped=replace(record.dropped, by_column=gaps),
            timing=timing,
            label=self.outcome(record.label),
            formula_label=None
            if record.formula_label is None
            else self.heading(record.formula_label),
            covariates=self.terms(outcome.formula),
        )

    def of_design(self, record: AnalysisRecord) -> AnalysisRecord:
        """Word the columns that a record names."""
        name, clusters = self.labels.variable, record.clusters
        return replace(
            record,
            compared=self.arms.describe(),
            weights=None if record.weights is None else name(record.weights),
            clusters=clusters and clusters._replace(label=name(clusters.column)),
            missing_indicators=tuple(map(self.labels.term, record.missing_indicators)),
        )
