"""From a user's table to the studies of a review."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.counts import Counts
from switchrr.core.numerics.arrays import Array
from switchrr.data.columns import column, name_meant, raw_column
from switchrr.data.subsets import in_words, subset_of
from switchrr.data.table_counts import check_tables
from switchrr.errors import DataWarning, InputError, in_any_case, listing, option, warn
from switchrr.formatting import percent
from switchrr.meta.studies import count_columns, designs, reported
from switchrr.meta.studies.studies import Studies
from switchrr.tables.pooling.study_effects import StudyEffects

COLUMN_ARGUMENTS = ("study", *count_columns.ARGUMENTS, *reported.ARGUMENTS, *designs.ARGUMENTS)
_ROLES = {
    f"{role}{code}": f"{arm} {what}"
    for code, arm in [(1, "treated"), (0, "control")]
    for role, what in [("events", "events"), ("n", "patients"), ("nonevents", "non-events")]
}


@dataclass(frozen=True)
class SheetLayout:
    """How to read the table.

    `named` holds the arguments that name a column or give a number, and `levels` a ``subset=``.
    """

    named: Mapping[str, Any] = field(default_factory=dict)
    control: Any = None
    multi_arm: str | None = None
    missing: str = "drop"
    levels: Mapping[Hashable, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "missing", in_any_case("missing", self.missing, ["drop", "raise"]))
        if self.multi_arm is not None:
            multi_arm = in_any_case("multi_arm", self.multi_arm, designs.MULTI_ARM)
            object.__setattr__(self, "multi_arm", multi_arm)

    def given(self, arguments: Collection[str]) -> dict[str, Any]:
        """The columns that the user named, among some arguments."""
        return {name: self.named[name] for name in arguments if self.named.get(name) is not None}


def read_studies(
    frame: pd.DataFrame,
    layout: SheetLayout,
    facts: dict[str, str],
    warned: list[str],
    within: Hashable = None,
) -> Studies:
    """Find each study's counts or reported effect, and allow for its design.

    Rows in different levels of the column `within` are never pooled, so they may share patients.
    """
    studies = _read_rows(frame, layout, warned, dict(facts))
    studies = designs.allow_for_clusters(studies, layout.given(designs.ARGUMENTS), warned)
    return designs.allow_for_arms(studies, layout.multi_arm, within, warned)


def _read_rows(
    frame: pd.DataFrame, layout: SheetLayout, warned: list[str], facts: dict[str, str]
) -> Studies:
    if (label := layout.named.get("study")) is None:
        frame, label = count_columns.with_years(frame, count_columns.label_column(frame))
    named = layout.given(count_columns.ARGUMENTS)
    if layout.levels:
        frame = _with_levels(frame, layout, label)
        facts["Subset"] = in_words(layout.levels)
    if named.keys() & set(count_columns.BY_ARM):
        frame, named, facts["Treatment"] = count_columns.one_row_a_comparison(
            frame, label, named, layout.control, bool(layout.multi_arm)
        )
    if layout.multi_arm and label is None:
        raise InputError(
            f"{option.multi_arm} finds a trial's rows by their label. Name it with {option.study}."
        )
    labels = frame.index if label is None else raw_column(frame, label, f"{option.study}")
    labels = np.array(labels.tolist(), dtype=object)
    effect_columns = reported.reported_columns(frame, layout.given(reported.ARGUMENTS))
    cells, used = count_columns.read_cells(frame, named, labels, may_lack=bool(effect_columns))
    if any(role != str(name) for role, name in used.items()) and "Treatment" not in facts:
        facts["Columns"] = ", ".join(f"{_ROLES[role]} = {name}" for role, name in used.items())
    is_study = ~count_columns.rows_of_sums(cells, labels, label is not None, warned)
    frame, labels, cells = frame[is_study], labels[is_study], cells[:, is_study]
    # RevMan writes an arm that reported nothing as 0 of 0.
    is_empty = (cells.reshape(2, 2, -1) == 0).all(axis=1)
    cells[is_empty.repeat(2, axis=0)] = np.nan
    read = reported.ReportedEffects.none(len(frame))
    if effect_columns:
        read = reported.read_reported(frame, effect_columns, labels, cells, warned)
        if read.is_reported.any() and isinstance(risk := effect_columns["control_risk"], Real):
            facts["Assumed risk"] = f"{percent(float(risk))} in the control arms that give none"
    absent = np.isnan(cells).any(axis=0) & ~read.is_reported
    _report_absent(absent, is_empty.any(axis=0), labels, layout.missing, warned)
    check_tables(Counts(*cells[:, ~absent]), labels[~absent])
    tables = Counts(*np.where(read.is_reported, read.cells, cells))
    return Studies(
        StudyEffects(tables, labels, read.ratios, read.is_reported),
        counts=Counts(*cells),
        trials=np.arange(len(frame)),
        reported=read.thetas,
        design_effects=np.ones(len(frame)),
        source=frame.copy(),
        rows=np.arange(len(frame)),
        absent=absent,
        has_names=label is not None,
        facts=facts,
        is_shared=np.zeros(cells.shape, dtype=bool),
        gives_variances="yi" in effect_columns,
    ).take(~absent)


def _with_levels(frame: pd.DataFrame, layout: SheetLayout, label: Hashable) -> pd.DataFrame:
    """The rows that a subset picks. If it picks arms, a study needs two of them to stay."""
    arms = name_meant(layout.named.get("treatment"), frame.columns)
    pair = {name: x for name, x in layout.levels.items() if name_meant(name, frame.columns) == arms}
    if pair and label is not None:
        frame = subset_of(frame, pair)
        frame = frame[column(frame, label, f"{option.study}").duplicated(keep=False).to_numpy()]
    if not len(frame := subset_of(frame, layout.levels) if len(frame) else frame):
        raise InputError(f"No study has {in_words(layout.levels)}. Correct {option.subset}.")
    return frame


def _report_absent(
    absent: Array, is_empty: Array, labels: Array, missing: str, warned: list[str]
) -> None:
    if absent.all():
        raise InputError("No study has all four counts. Check the columns and any filter.")
    for which, reason in [
        (absent & ~is_empty, "missing counts"),
        (absent & is_empty, "an empty arm"),
    ]:
        if which.any() and missing == "raise":
            raise InputError(
                f"Cannot pool {listing(labels[which])}, for {reason}. Pass {option.missing:drop} "
                "to go on."
            )
        if which.any():
            warn(DataWarning(f"Left out for {reason}: {listing(labels[which])}."), warned)
