"""A trial's outcomes, and what can be said of them all."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from switchrr.data.follow_up import time_text
from switchrr.errors import listing, show
from switchrr.results.effects import with_labels
from switchrr.results.paper_tables import UNWEIGHTED
from switchrr.trials.analysis.comparisons import Analysis
from switchrr.trials.analysis.outcome import Outcome
from switchrr.trials.analysis.patient_flow import arm_column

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
        """`labels` for one analysis of each outcome."""
        return self.labels((label, each.adjusted) for label, each in self.items())

    @property
    def _key_names(self) -> list[str]:
        return list(next(iter(self.keys.values())))
