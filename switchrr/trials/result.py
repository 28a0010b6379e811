"""What a trial's report and its subgroups share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from switchrr.core.arrays import Array
from switchrr.data.follow_up import time_text
from switchrr.errors import listing, show
from switchrr.results.effects import with_labels
from switchrr.results.forest_rows import Row
from switchrr.results.meaning import FULL_NAMES, value_text
from switchrr.results.measures_table import TwoRisksResult
from switchrr.results.paper_tables import (
    ALL,
    UNWEIGHTED,
    USUAL_MEASURES,
    counts_across,
    heading,
    measure_names,
)
from switchrr.results.summary import Summary
from switchrr.risks.comparison import RiskComparison
from switchrr.trials.analysis import Analysis
from switchrr.trials.outcome import Outcome
from switchrr.trials.patient_flow import arm_column
from switchrr.trials.protocol import Protocol, beside, leading

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_CENSORED = (
    "A risk that allows for censoring is not the events over the patients. Those who were censored "
    "before the horizon are taken to fare as the others in their arm"
)
_CONCURRENT = (
    "An arm is compared with the control only in the strata where both were open. Its "
    "events/patients are those of these strata; other counts are of the whole arm."
)


class Outcomes:
    """A trial's outcomes by label, and the columns that tell their rows apart."""

    def __init__(
        self, by_label: Mapping[Any, Outcome], keys: Mapping[Any, dict[str, Any]], n_given: int
    ) -> None:
        """`keys` gives each label's outcome and horizon, of those that were asked for as lists."""
        self.by_label, self.keys, self.n_given = dict(by_label), dict(keys), n_given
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
    def is_timed(self) -> bool:
        """Whether any outcome has times."""
        return any(each.horizon is not None for each in self)

    @property
    def is_weighted(self) -> bool:
        """Whether patients are weighted for any reason."""
        return self.first.sample.weights is not None or bool(self.allocation or self.dropout)

    @property
    def allocation(self) -> str:
        """The columns whose strata fixed the chance of each arm, if any."""
        formula = self.first.sample.formulas.get("allocation")
        return "" if formula is None else ", ".join(str(each.label) for each in formula.variables)

    @property
    def dropout(self) -> str:
        """What dropout is weighted for, if anybody's outcome is not known."""
        if all(each.cohort.chances is None for each in self):
            return ""
        terms = self.first.sample.formulas["dropout"].listed_terms
        strata = "the strata" if self.allocation else ""
        return " and ".join(filter(None, [terms, strata])) or "the arm alone"

    @property
    def missing_count_as(self) -> str:
        """What if_missing= makes of a missing outcome, if it is given."""
        verdicts = {each.missing_are_events for each in self}
        if len(verdicts) > 1:
            return show(self.protocol.if_missing)
        return {None: "", True: "an event", False: "no event"}[verdicts.pop()]

    @property
    def lack_covariates(self) -> bool:
        """Whether patients are left out for want of a covariate."""
        return any(set(each.formula.columns) & set(each.sample.missing_rows) for each in self)

    @property
    def filled_covariates(self) -> list[Any]:
        """The covariates whose gaps have a missing indicator."""
        return list(dict.fromkeys(name for each in self for name in each.sample.filled_covariates))

    def facts(self) -> dict[str, str]:
        """What was analysed. A list of outcomes gives what they share."""
        first, request = self.first, self.first.request
        facts = first.sample.facts()
        if self.is_list:
            event = {} if request.event is None else {"Event": f"the level {show(request.event)}"}
            event |= self._timing()
            facts = event | {"Treatment": facts["Treatment"], "Rows dropped": self._rows_dropped()}
        if self.subset:
            facts = {"Subset": self.subset} | facts
        facts["Adjusted for"] = self.covariates or "nothing"
        if self.filled_covariates:
            facts["Missing indicators"] = listing(self.filled_covariates, 20, quote=False)
        if self.allocation:
            facts["Allocation"] = f"within strata of {self.allocation}"
        if self.dropout:
            facts["Dropout"] = f"weighted for {self.dropout}"
        if self.missing_count_as:
            facts["Dropout"] = f"a missing outcome counts as {self.missing_count_as}"
        if request.weights is not None:
            facts["Sampling weights"] = str(request.weights)
        if request.cluster is not None:
            n_clusters = first.sample.source[request.cluster].nunique()
            facts["Clusters"] = f"{n_clusters:,}, by {request.cluster}"
        return facts

    def _timing(self) -> dict[str, str]:
        """The horizons and competing events of a list of outcomes."""
        timed = [(label, each.sample.follow_up) for label, each in self.items()]
        follow_ups = {self.keys[label].get("outcome"): each for label, each in timed if each}
        horizons = dict.fromkeys(
            f"{each.sample.follow_up.unit} = {time_text(each.horizon)}"
            for each in self
            if each.sample.follow_up and each.horizon is not None
        )
        competing = [
            listing(each.competing) + (f" (for {name})" if name is not None else "")
            for name, each in follow_ups.items()
            if each.competing
        ]
        facts = {"Event": follow_ups[None].event} if None in follow_ups else {}
        facts |= {"Horizon": "; ".join(horizons), "Competing events": "; ".join(competing)}
        return {name: text for name, text in facts.items() if text}

    @property
    def subset(self) -> str:
        """How much of the data was picked, if not all."""
        n_picked = len(self.first.sample.kept)
        if n_picked == self.n_given:
            return ""
        return f"{n_picked:,} of the data's {self.n_given:,} rows"

    @property
    def covariates(self) -> str:
        """What the outcomes are adjusted for, outcome by outcome if they differ."""
        if len({each.covariates for each in self}) == 1:
            return self.first.covariates
        sharing: dict[str, list[Any]] = {}
        for label, outcome in self.items():
            sharing.setdefault(outcome.covariates, []).append(label)
        return "; ".join(
            f"{covariates} (for {listing(labels, len(labels), quote=False)})"
            for covariates, labels in sharing.items()
            if covariates
        )

    def _rows_dropped(self) -> str:
        samples = [each.sample for each in self]
        dropped = [np.count_nonzero(~sample.kept) for sample in samples]
        if not any(dropped):
            return "0"
        lacking = dict.fromkeys(name for sample in samples for name in sample.missing_rows)
        reasons = [f"missing values in {listing(lacking, 4, quote=False)}"] if lacking else []
        if any(sample.n_empty for sample in samples):
            reasons.append("a count or weight of zero")
        span = " to ".join(f"{n:,}" for n in sorted({min(dropped), max(dropped)}))
        return f"{span} for each outcome, with {', or '.join(reasons)}"

    def facts_for_table(self) -> dict[str, str]:
        """Those facts that a table does not show, and that say something."""
        facts = self.facts().items()
        return {name: text for name, text in facts if name != "Patients" and text != "0"}

    def caption(self) -> str:
        """The line under a forest plot."""
        facts = self.facts()
        event = f" Event: {facts['Event']}." if "Event" in facts else ""
        event += f" Horizon: {facts['Horizon']}." if "Horizon" in facts else ""
        adjusted = f" Adjusted for {self.covariates}." if self.is_adjusted else ""
        return f"Counts are events/patients.{event} {self.first.sample.arms.describe()}.{adjusted}"

    def counts(self) -> pd.DataFrame:
        """Events, patients analysed and patients left out, by outcome and arm."""
        tables = []
        for label, outcome in self.items():
            table = outcome.by_arm.copy()
            for position, (name, key) in enumerate(self.keys[label].items()):
                table.insert(position, name, [key] * len(table))
            tables.append(table)
        counts = stacked(tables)
        timed = [name for name in ("competing", "censored", "at_risk") if name in counts]
        counts[timed] = counts[timed].fillna(0).astype(np.int64)
        return counts

    def comparison(self, arm: Any) -> str:
        """Name an active arm and the control, if there are several such comparisons."""
        return f"{arm} against {self.first.sample.arms.levels[0]}" if self.names_arms else ""

    def heading(self, label: Any, arm: Any) -> str:
        """Name an outcome and a comparison, where there are several."""
        return ": ".join(filter(None, [str(label) if self.is_list else "", self.comparison(arm)]))

    def count_notes(self) -> list[str]:
        """Why a count may not give the risk beside it."""
        notes = [UNWEIGHTED] if self.is_weighted else []
        if any(rows is not None and not rows.all() for _, rows in self.first.cohort.populations()):
            notes.append(_CONCURRENT)
        if any(each.sample.inflation is not None for each in self):
            alike = f" who are like them in {self.dropout}" if self.dropout else ""
            notes.append(f"{_CENSORED}{alike}.")
        return notes

    def labels(self, label: Any, analysis: Analysis) -> pd.DataFrame:
        """The outcome, horizon and arm of an analysis's rows, where there are several."""
        columns: dict[Any, list[Any]] = {
            name: [key] * len(analysis.effects) for name, key in self.keys[label].items()
        }
        if self.names_arms:
            active, n_levels = analysis.sample.arms.active, analysis.cohort.n_levels
            columns[self.arm_column] = [arm for arm in active for _ in range(n_levels)]
        return pd.DataFrame(columns, index=range(len(analysis.effects)))


def forest_rows(analysis: Analysis, measure: str) -> list[Row]:
    """One for each of an analysis's comparisons, still to be labelled."""
    estimates, arms = analysis.estimates, counts_across(analysis.counts, share=False).values()
    figures = estimates.cells(measure), estimates.cells(beside(measure))
    return [
        Row([treated, control], [first, second], "square", *drawn)
        for treated, control, first, second, drawn in zip(
            *arms, *figures, estimates.drawn(measure), strict=True
        )
    ]


def stacked(tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """Tables with the same columns, one under another."""
    return pd.concat(list(tables), ignore_index=True)


class TrialResult(TwoRisksResult):
    """Several analyses of one trial, in the rows of one table."""

    _outcomes: Outcomes

    def __init__(self, labels: pd.DataFrame, analyses: list[Analysis], warnings: list[str]) -> None:
        self._labels, self._analyses = labels, analyses
        self.alpha, self.warnings = analyses[0].alpha, warnings
        self._effects = self._labelled(each.effects for each in analyses)
        self._comparison = RiskComparison.combined(
            [each.comparison for each in analyses], np.concatenate
        )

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

    def _labelled(self, tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
        return with_labels(self._labels, dict(stacked(tables).items()))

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

    def _names(self, effects: pd.DataFrame, row: int) -> tuple[str, str, str]:
        rows = [(each, i) for each in self._analyses for i in range(len(each.effects))]
        analysis, position = rows[row]
        outcome, arms = analysis.sample.subject.outcome, analysis.sample.arms
        if "outcome" in self._labels:
            outcome = str(self._labels["outcome"].iloc[row])
            if (timed := analysis.sample.at_horizon) is not None:
                outcome += f" by {time_text(timed.horizon)}"
        arm = arms.active[position // analysis.cohort.n_levels]
        return outcome, arms.name(arm), arms.name(arms.levels[0])

    def _facts(self) -> dict[str, str]:
        return self._outcomes.facts()

    def _not_pooled(self) -> list[str]:
        columns = {"p_interaction": "tests of interaction", "p_adjusted": "corrected p-values"}
        notes = [
            f"The {text} are not pooled." for name, text in columns.items() if name in self._effects
        ]
        if (margin := self._protocol.margin) is not None:
            measure = self._protocol.measure
            notes.append(
                f"To test the margin, {value_text(margin, measure)}, compare it with the limits of "
                f"the {FULL_NAMES[measure]}."
            )
        return notes

    def _count_notes(self) -> list[str]:
        return self._outcomes.count_notes()

    def _all_limits(self) -> Array:
        return np.concatenate([each.limits for each in self._analyses], axis=-1)

    def _arm_counts(self) -> pd.DataFrame:
        return stacked(each.counts for each in self._analyses)

    @abstractmethod
    def _forest_rows(self, measure: str) -> list[Row]: ...

    def _plot_notes(self, measure: str) -> list[str]:
        return [self._outcomes.caption()]

    def _plot_effects(self, ax: Axes | None, measure: str | None = None, **options: Any) -> Axes:
        from switchrr.plots.forest import draw_forest

        self.effects(**options)  # refuses options, as other results do
        measure = self._protocol.measure_or(measure)
        margin = self._protocol.margin if measure == self._protocol.measure else None
        rows, notes = self._forest_rows(measure), self._plot_notes(measure)
        if margin is not None:
            notes.append(f"The dashed line is the margin, {value_text(margin, measure)}.")
        figures = [heading(name, self.alpha) for name in (measure, beside(measure))]
        if any(len(row.right) > len(figures) for row in rows):
            figures.append("p for interaction")
        header = Row(["", "Treated", "Control"], figures)
        return draw_forest(header, rows, notes, ax, measure, margin=margin)
