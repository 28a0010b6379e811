"""One table of outcomes, arms and designs, with all rows aligned."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.design_effects import least_design_effect
from switchrr.core.numerics.arrays import Array, group_rows
from switchrr.core.units import Units
from switchrr.data.coding import code_arms, code_outcome, event_name, level_key, lookalikes
from switchrr.data.columns import (
    counts_in,
    levels_of,
    name_meant,
    numbers_in,
    refuse_infinite,
    refuse_rows,
)
from switchrr.data.durations import for_arithmetic, in_days
from switchrr.data.follow_up import AtHorizon, FollowUp, censoring_groups, late_statuses_filled
from switchrr.data.formulas.composites import composite_values, is_composite
from switchrr.data.formulas.design import Design
from switchrr.data.formulas.expressions import Columns, Expression
from switchrr.data.formulas.formula import Formula, Variable
from switchrr.data.formulas.parsing import parse
from switchrr.data.formulas.slips import (
    composite_advice,
    refuse_misplaced_columns,
    refuse_words_as_counts,
)
from switchrr.data.incidence import EVENT
from switchrr.data.intake import as_meant
from switchrr.data.record import AnalysisRecord, Clusters, DroppedRows, OutcomeRecord, Timing
from switchrr.data.request import COLUMN_ROLES, Request
from switchrr.data.shared_frame import SharedFrame
from switchrr.errors import (
    DataWarning,
    InputError,
    SmallSampleWarning,
    SwitchWarning,
    in_any_case,
    option,
    show,
)

_MANY_IN_ONE_CLUSTER = 5
_MOST_PASSES = 50


class Sample:
    """The complete rows of the data, as arrays.

    Attributes
    ----------
    source : dict of Series
        Every column that is used, cleaned, in all its rows.
    kept : array of bool
        The rows that are analysed. All other arrays hold those rows alone.
    events, nonevents : array
        Counts of people; frequency weights are multiplied in. Under censoring they are sums of
        pseudo-values, and `observed_events` has the counts.
    weights : array or None
        Sampling weights, scaled to average 1 a person.
    arm : array
        0 for the control, then 1, 2, ... as in ``arms.levels``.
    missing_rows : dict of arrays
        The positions of the rows that were dropped for lack of each column or term.
    lacks_outcome, lacks_other : array of bool
        Among all rows, those that were dropped for lack of the outcome, and of anything else.
    event_key : str
        The `level_key` of the event, unless the outcome is a count.
    composite_advice : str
        What to write instead, if the two counts on the left look like two outcomes.
    follow_up, at_horizon
        None unless the outcome has times.
    """

    events: Array
    nonevents: Array
    weights: Array | None
    event: str
    follow_up: FollowUp | None = None
    at_horizon: AtHorizon | None = None

    def __init__(
        self,
        data: pd.DataFrame | SharedFrame,
        request: Request,
        may_be_constant: bool = False,
        parsed: Mapping[str, Formula] | None = None,
        *,
        was_saved: bool = False,
        tells_blanks: bool = False,
    ) -> None:
        """Formulas that are already `parsed` keep the constants that they had then.

        For `was_saved` and `tells_blanks`, see `data.intake`.
        """
        self._may_be_constant = may_be_constant
        missing = in_any_case("missing", request.missing, ["drop", "raise"])
        table = data if isinstance(data, SharedFrame) else SharedFrame(data, request.by_position)
        # Only for a column that is asked for later, such as the clusters of a covariance.
        self.frame = frame = table.frame
        self.index = frame.index
        self.formulas = {
            argument: (parsed or {}).get(argument)
            or parse(text, frame, request.names, argument, is_literal=request.is_literal)
            for argument, text in request.formulas.items()
        }
        # The caller's other variables are not held on to.
        roles = {role: name_meant(getattr(request, role), frame.columns) for role in COLUMN_ROLES}
        self.request = request = replace(request, names={}, missing=missing, **roles)
        request.check_timing(self.formulas["formula"].is_timed)
        self._read_columns(table)
        refuse_misplaced_columns(self.formulas, request.treatment)
        self._about_the_table: list[SwitchWarning] = []
        if not was_saved:
            intake = as_meant(self.source, frame, self.formulas["formula"], request, tells_blanks)
            self.source |= intake.columns
            self.request, self._about_the_table = intake.request, intake.warnings
        self.missing_rows: dict[Hashable, Array] = {}
        self.kept = np.ones(len(frame), dtype=bool)
        self.lacks_outcome, self.lacks_other = np.zeros((2, len(frame)), dtype=bool)
        self.n_empty, self.composite_advice = 0, ""
        if request.horizon is not None:
            self.source |= late_statuses_filled(
                self.outcome, self.source, self.index, request.horizon, self.computed
            )
        others = {name: pd.isna(self.source[name].array) for name in self._must_be_complete}
        self._drop(self._gaps_in_outcome(), others)
        try:
            # A row that a term or a zero count removes must not shape the knots or the levels.
            if all(self._evaluate() for _ in range(_MOST_PASSES)):
                raise InputError(
                    "A term loses new rows each time that incomplete ones are dropped, as shift() "
                    "and diff() do. Make it a column."
                )
            self.arm, self.arms = code_arms(
                self.columns[request.treatment], request.control, request.baseline is None
            )
        except InputError as error:
            if self.missing_rows:
                error.args = (f"{error} Rows dropped before this: {self.dropped}.",)
            raise
        if request.horizon is not None:
            self._count_by(request.horizon)
        if self.is_constant and not may_be_constant:
            raise InputError(
                f"{'Every' if self.events.any() else 'No'} patient has the event ({self.event}), "
                "so there is no effect to estimate. Check the counts, or use srr.two_by_two."
            )
        stacked = list(table.repeats.stacked_imputations(self.kept))
        self._about_the_table += stacked
        is_allowed_for = self.grouped or request.freq_weights or request.cluster is not None
        self.repeated_patients = (
            [] if stacked or is_allowed_for else [*table.repeats.patients(self.kept, self.source)]
        )
        self.cluster = None
        if request.cluster is not None:
            self.cluster = cluster_codes(self.columns[request.cluster])
            self.refuse_lone_clusters(self.cluster)

    def __getstate__(self) -> dict[str, Any]:
        """Without the columns that the analysis does not use."""
        return vars(self) | {"frame": pd.DataFrame(self.source).set_axis(self.index)}

    @property
    def outcome(self) -> list[Variable]:
        """The variables on the formula's left."""
        return self.formulas["formula"].outcome

    @property
    def n_rows(self) -> int:
        """How many rows are analysed."""
        return len(self.rows)

    @property
    def n_people(self) -> int:
        """How many people those rows hold."""
        return round(self.events.sum() + self.nonevents.sum())

    @property
    def observed_events(self) -> Array:
        """The events that were seen in each row."""
        if self.at_horizon is None:
            return self.events
        return (self.at_horizon.status == EVENT) * self.frequency

    @property
    def inflation(self) -> Array | None:
        """What censoring multiplies each row's variance by; None if nobody is censored."""
        return None if self.at_horizon is None else self.at_horizon.inflation

    @property
    def filled_covariates(self) -> list[Hashable]:
        """The columns whose gaps have a missing indicator."""
        formulas = (each for argument, each in self.formulas.items() if self._fills(argument))
        return list(
            dict.fromkeys(
                name for each in formulas for name in _columns_to_fill(each, self.columns)
            )
        )

    def _fills(self, argument: str) -> bool:
        return self.request.fills_covariates and argument in ("formula", "dropout")

    @property
    def is_constant(self) -> bool:
        """Whether everyone has the event, or no one."""
        return not (self.events.any() and self.nonevents.any())

    def cautions(self) -> Iterator[SwitchWarning]:
        """Warnings about the table's rows, about the outcome, and about levels that may be one."""
        yield from self._about_the_table + self.repeated_patients
        if self.composite_advice:
            yield DataWarning(self.composite_advice)
        if self.follow_up is not None and self.at_horizon is not None:
            yield from [*self.follow_up.cautions(), *self.at_horizon.warnings]
        yield from lookalikes(self.arms.column, self.arms.levels)
        for design in self.designs.values():
            yield from design.lookalikes()

    def by(self, horizon: float) -> Sample:
        """Copy the sample, with its outcomes counted by another horizon."""
        sample = object.__new__(Sample)
        vars(sample).update(vars(self))
        sample._count_by(horizon)
        return sample

    def left_side(self, columns: Columns, rows: pd.Index) -> list[Any]:
        """The outcome, or the events and the non-events, computed from some columns."""
        return [self.computed(each, columns, rows) for each in self.outcome]

    def computed(self, variable: Variable, columns: Columns, rows: pd.Index) -> Any:
        """One variable of the left side, in the rows that are labelled `rows`."""
        index = None if self.request.by_position else rows
        formula = self.formulas["formula"]
        is_time = formula.is_timed and variable == formula.outcome[0]
        if self.is_composite_event(variable):
            return composite_values(variable, formula, columns, rows)
        columns = for_arithmetic(variable, columns) if is_time else columns
        values = Expression(variable, formula.environment, columns, index)(columns, index)
        return in_days(values) if is_time else values

    def is_composite_event(self, variable: Variable) -> bool:
        """Whether it is an event or a status that may be known although a column is not."""
        is_count = len(self.outcome) > 1 + self.formulas["formula"].is_timed or self.request.trials
        is_event = variable == self.outcome[-1] and not is_count
        return is_event and not self.request.is_literal and is_composite(variable)

    def _gaps_in_outcome(self) -> dict[Hashable, Array]:
        """For each column of the left side, the rows whose outcome is not known for lack of it."""
        gaps: dict[Hashable, Array] = {}
        for variable in (each for each in self.outcome if not each.handles_missing):
            own = {name: pd.isna(self.source[name].array) for name in variable.columns}
            if self.is_composite_event(variable) and any(each.any() for each in own.values()):
                is_unknown = self.computed(variable, self.source, self.index).isna().to_numpy()
                own = {name: each & is_unknown for name, each in own.items()}
            gaps |= {name: each | gaps.get(name, False) for name, each in own.items()}
        return gaps

    def patients(self) -> pd.DataFrame:
        """Each analysed row's arm, and whether it has an event."""
        return pd.DataFrame({"arm": self.arm, "event": self.observed_events > 0}, self.rows)

    def weighted(self, counts: Array) -> Array:
        """Apply the sampling weights."""
        return counts if self.weights is None else counts * self.weights

    def units(
        self,
        row: Array,
        n_rows: int,
        cluster: Array | None,
        stratum: Array | None = None,
        arm: Array | None = None,
    ) -> Units:
        """The people or clusters, as they add to the rows `row` of an analysis.

        `arm` replaces the treatment's arms, as what was given to the clusters.
        """
        counts = self.events, self.nonevents
        units = Units.of(row, n_rows, *counts, self.weights, cluster, stratum, self.inflation)
        if cluster is None:
            return units
        is_treated = (self.arm if arm is None else arm) > 0
        least = least_design_effect(*(np.bincount(cluster, x) for x in (is_treated, ~is_treated)))
        return replace(units, least_design_effect=float(least))

    def refuse_lone_clusters(self, cluster: Array, arm: Array | None = None) -> None:
        """Refuse an arm that lies within one cluster. `arm` replaces the treatment's arms."""
        codes = self.arm if arm is None else arm
        pairs = group_rows([codes, cluster], self.n_rows)[1]
        is_lone = np.bincount(codes[pairs]) == 1
        is_lone[0] &= self.request.baseline is None  # a known baseline needs no controls
        for lone in np.flatnonzero(is_lone):
            which = "One assigned arm"
            if arm is None:
                which = f"The arm {self.arms.column} = {show(self.arms.levels[lone])}"
            raise InputError(
                f"{which} lies within one cluster, so the treatment's effect cannot be told from "
                "that cluster's. Each arm needs at least two clusters; check the cluster column."
            )

    def outcomes_in_one_cluster(self, cluster: Array | None) -> Iterator[SwitchWarning]:
        """Warnings where an arm's events, or its non-events, cannot show how clusters vary."""
        if cluster is None:
            return
        events = self.observed_events
        others = (self.events + self.nonevents).round() - events
        for name, counts in [("events", events), ("non-events", others)]:
            for arm, level in enumerate(self.arms.levels):
                by_cluster = np.bincount(cluster, counts * (self.arm == arm))
                if np.count_nonzero(by_cluster) == 1 and by_cluster.sum() >= _MANY_IN_ONE_CLUSTER:
                    yield (
                        SmallSampleWarning(
                            f"All {by_cluster.sum():,.0f} {name} of the arm {self.arms.column} = "
                            f"{show(level)} are in one cluster. They count for little more than "
                            "one, so a narrow interval is in doubt. Report each cluster's counts."
                        )
                    )

    @property
    def dropped(self) -> DroppedRows:
        """The rows of the data that are not analysed, and why."""
        by_column = {name: len(rows) for name, rows in self.missing_rows.items()}
        n_missing = int(np.count_nonzero(~self.kept)) - self.n_empty
        return DroppedRows(n_missing, by_column, self.n_empty)

    def record(self) -> AnalysisRecord:
        """Record the outcome, the arms, the formulas and the design. An analysis adds its own."""
        request, follow_up, timing = self.request, self.follow_up, None
        if follow_up is not None and request.horizon is not None:
            competing = tuple(follow_up.competing)
            timing = Timing(follow_up.unit, request.horizon, follow_up.event, competing)
        outcome = OutcomeRecord(
            name=self.event_name,
            event=self.event,
            n_patients=self.n_people,
            n_events=round(self.observed_events.sum()),
            dropped=self.dropped,
            timing=timing,
        )
        texts = {argument: each.text_unless_constant for argument, each in self.formulas.items()}
        clusters = None
        if self.cluster is not None:
            clusters = Clusters(int(self.cluster.max()) + 1, request.cluster)
        return AnalysisRecord(
            outcomes=(outcome,),
            arms=self.arms,
            formula=texts["formula"],
            modifiers=texts.get("modifiers"),
            propensity=texts.get("propensity"),
            instrument=request.instrument,
            weights=request.weights,
            clusters=clusters,
        )

    def _read_columns(self, table: SharedFrame) -> None:
        if self.request.treatment is None:
            raise InputError(f"Name the column of arms with {option.treatment}.")
        self.source: dict[Hashable, pd.Series] = {}
        self._must_be_complete: dict[Hashable, None] = {}
        wanted = [
            (
                name,
                f"{option[argument]}" if argument in ("allocation", "dropout") else "the formula",
                variable not in formula.variables  # see `_gaps_in_outcome`
                or variable.handles_missing
                or self._fills(argument),
            )
            for argument, formula in self.formulas.items()
            for variable in formula.all_variables
            for name in variable.columns
        ]
        named = {role: getattr(self.request, role) for role in COLUMN_ROLES}
        wanted += [
            (name, f"{option[role]}", False) for role, name in named.items() if name is not None
        ]
        for name, role, may_be_missing in wanted:
            self.source[name] = table.column(name, role)
            if not may_be_missing:
                self._must_be_complete[name] = None

    def _drop(self, outcome: Mapping[Hashable, Array], others: Mapping[Hashable, Array]) -> bool:
        """Drop rows for missing values, given for the rows kept so far. Says if there were any."""
        missing: dict[Hashable, Array] = {}
        for lacks, masks in [(self.lacks_outcome, outcome), (self.lacks_other, others)]:
            for name, mask in masks.items():
                if mask.any():
                    lacks[self.kept] |= mask
                    missing[name] = mask | missing.get(name, False)
        counts = {name: int(mask.sum()) for name, mask in missing.items()}
        if counts and self.request.missing == "raise":
            raise InputError(
                f"Values are missing ({_counts_by_column(counts)}). Fill them in, "
                f"or pass {option.missing:drop} to leave those rows out."
            )
        if counts:
            for name, mask in missing.items():
                earlier = self.missing_rows.get(name, np.zeros(0, dtype=np.intp))
                self.missing_rows[name] = np.append(earlier, np.flatnonzero(self.kept)[mask])
            self.kept[self.kept] = ~np.logical_or.reduce(list(missing.values()))
        return bool(counts)

    def _evaluate(self) -> bool:
        """Compute everything in the rows kept so far. Says if more rows had to go."""
        if not self.kept.any():
            raise InputError("No rows are left to analyse. Check the data and any filter.")
        self.rows = self.index
        self.columns: Columns = self.source
        if not self.kept.all():
            self.rows = self.index[self.kept]
            self.columns = {
                name: values[self.kept].reset_index(drop=True)
                for name, values in self.source.items()
            }
        left = self.left_side(self.columns, self.rows)
        if not all(isinstance(values, pd.Series) for values in left) or len(left) > 2:
            raise InputError('Write the left side as "outcome ~", or as "events + nonevents ~".')
        self.designs = {argument: self._design(argument) for argument in self.formulas}
        unknown = {values.name: values.isna().to_numpy() for values in left}
        missing: dict[Hashable, Array] = {}
        for design in self.designs.values():
            for variable, factor in design.factors.items():
                if variable.code is not None:
                    refuse_infinite(variable.name, factor.values, self.rows)
                    missing[variable.name] = factor.missing()
        return self._drop(unknown, missing) or self._count_people(left)

    def _design(self, argument: str) -> Design:
        formula, columns = self.formulas[argument], self.columns
        if self._fills(argument):
            formula, columns = _with_indicators(formula, columns)
        return Design(formula, columns, self.rows, self.request.by_position)

    def _count_by(self, horizon: float) -> None:
        follow_up = self.follow_up
        assert follow_up is not None
        cell, describe = censoring_groups(self.arm, self.arms, self.designs["modifiers"])
        people = self.frequency if isinstance(self.frequency, np.ndarray) else None
        self.at_horizon = follow_up.at(horizon, cell, people, self.weights, describe)
        self.events = self.at_horizon.outcome * self.frequency
        self.nonevents = self.frequency - self.events
        self.event, self.event_name = follow_up.words(horizon)

    def _count_people(self, left: list[pd.Series]) -> bool:
        """Set the counts and weights. Says if rows that stand for nobody had to go."""
        request = self.request
        is_timed = self.formulas["formula"].is_timed
        self.grouped = not is_timed and (len(left) == 2 or request.trials is not None)
        if is_timed:
            self.follow_up = FollowUp.of(
                left[0], left[1], self.rows, request.event, request.censored
            )
            self.events, self.nonevents = np.zeros(self.n_rows), np.ones(self.n_rows)
            self.event_key, self.event_level = self.follow_up.event_key, self.follow_up.level
        elif self.grouped:
            self.events, self.nonevents = self._grouped_counts(left)
            self.event = f"counted in {left[0].name}"
            self.event_name, self.event_level = str(left[0].name), None
        else:
            is_event, level = code_outcome(left[0], request.event, self._may_be_constant)
            self.events, self.event_key = is_event.astype(float), level_key(level)
            self.nonevents = 1 - self.events
            self.event = f"{left[0].name} = {show(level)}"
            if self.outcome[0].code is not None and show(level) == "True":
                self.event = str(left[0].name)  # a condition, such as score > 0
            self.event_name, self.event_level = event_name(left[0].name, level), level
        self.frequency: Array | float = 1.0
        if request.freq_weights is not None:
            self.frequency = counts_in(
                self.columns[request.freq_weights],
                self.rows,
                f"Pass sampling weights as {option.weights}.",
            )
            self.events, self.nonevents = (
                self.events * self.frequency,
                self.nonevents * self.frequency,
            )
        self.weights = None
        people = self.events + self.nonevents
        if request.weights is not None:
            weights = numbers_in(self.columns[request.weights], self.rows)
            refuse_rows(weights < 0, self.rows, f"{show(request.weights)} is negative", weights)
            if np.ptp(weights) or not weights.all():  # equal weights are none
                self.weights = weights * (people.sum() / (weights @ people or 1))
        empty = self.weighted(people) == 0
        if empty.any():
            self.n_empty += int(empty.sum())
            self.kept[self.kept] = ~empty
            return True
        return False

    def _grouped_counts(self, left: list[pd.Series]) -> tuple[Array, Array]:
        if self.request.event is not None:
            raise InputError(
                f"{option.event} names a level, but the outcome is a count. Leave it out."
            )
        if len(left) == 2 and self.request.trials is not None:
            raise InputError(f'Give "events + nonevents" on the left or {option.trials}, not both.')
        if len(left) == 2:
            refuse_words_as_counts(*left)
        events = counts_in(left[0], self.rows, "Give the number of events, not their share.")
        if len(left) == 2:
            nonevents = counts_in(left[1], self.rows)
            # The rows that give it away count nobody, and are gone by the next pass.
            self.composite_advice = self.composite_advice or composite_advice(*left)
            return events, nonevents
        trials = counts_in(self.columns[self.request.trials], self.rows)
        problem = f"{show(left[0].name)} counts more events than {show(self.request.trials)} has"
        refuse_rows(events > trials, self.rows, f"{problem} patients", events)
        return events, trials - events


def cluster_codes(values: pd.Series) -> Array:
    """Number the clusters of a cleaned column."""
    codes, levels = levels_of(values)
    if codes.min() < 0:
        raise InputError("Some rows have no cluster. Fill them in, or drop those rows first.")
    if len(levels) < 2:
        raise InputError("There is one cluster only. Check the cluster column.")
    return codes


def _counts_by_column(counts: Mapping[Hashable, int]) -> str:
    return ", ".join(f"{name}: {count:,}" for name, count in counts.items())


def _columns_to_fill(formula: Formula, columns: Columns) -> list[Hashable]:
    """The covariates that have missing values which the formula does not deal with itself."""
    return [name for name in formula.columns_without_gaps if columns[name].hasnans]


def _with_indicators(formula: Formula, columns: Columns) -> tuple[Formula, Columns]:
    """Each gap takes a value that occurs, so that any term can be computed, and gets a mark."""
    filled, terms, marks = dict(columns), list(formula.terms), list[pd.Series]()
    for name in _columns_to_fill(formula, columns):
        values, is_missing = columns[name], columns[name].isna()
        if is_missing.all():
            raise InputError(f"No patient has a value of {show(name)}. Take it out of the formula.")
        is_number = values.dtype.kind == "f"
        usual = values.quantile(0.5, interpolation="lower") if is_number else values.mode()[0]
        filled[name] = values.fillna(usual)
        if not any(map(is_missing.equals, marks)):
            marks.append(is_missing)
            filled["missing", name] = is_missing.astype(int)
            terms.append((Variable(f"{name} is missing", (("missing", name),)),))
    return replace(formula, terms=terms), filled
