"""The studies of a review, from the layouts that people keep them in."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.arrays import Array
from switchrr.core.counts import Counts
from switchrr.data.coding import code_arms, is_total
from switchrr.data.columns import (
    as_frame,
    by_plain_name,
    column,
    counts_in,
    raw_column,
    refuse_rows,
)
from switchrr.data.table_counts import check_tables
from switchrr.errors import InputError, check_choice, listing, show, warn
from switchrr.files.cochrane import one_outcome

_TOTALS = ("events1", "n1", "events0", "n0")
_NONEVENTS = ("events1", "nonevents1", "events0", "nonevents0")
# Headers as `by_plain_name` writes them: ours, metafor's, meta's, RevMan Web's and RevMan 5's.
_LAYOUTS = [
    dict(zip(roles, names, strict=True))
    for roles, names in [
        (_TOTALS, _TOTALS),
        (_NONEVENTS, _NONEVENTS),
        (_TOTALS, ("ai", "n1i", "ci", "n2i")),
        (_NONEVENTS, ("ai", "bi", "ci", "di")),
        (_NONEVENTS, ("tpos", "tneg", "cpos", "cneg")),
        (_TOTALS, ("evente", "ne", "eventc", "nc")),
        (_TOTALS, ("experimentalcases", "experimentaln", "controlcases", "controln")),
        (_TOTALS, ("events1", "total1", "events2", "total2")),
    ]
]
_LABELS = ("study", "studlab", "slab", "studyid", "author", "name", "trial", "source")


@dataclass(frozen=True)
class Studies:
    """The studies that have counts: the rows `rows` of `source`. Others are `absent`."""

    tables: Counts
    labels: Array
    source: pd.DataFrame
    rows: Array
    absent: Array
    facts: dict[str, str]

    @property
    def frame(self) -> pd.DataFrame:
        """The studies' own rows."""
        return self.source.iloc[self.rows]

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def control_risk(self) -> float:
        """The risk among all control patients."""
        return float(self.tables.events0.sum() / self.tables.n0.sum())

    def take(self, which: Any) -> Studies:
        """Some of the studies."""
        return replace(
            self, tables=self.tables.take(which), labels=self.labels[which], rows=self.rows[which]
        )


def read_studies(
    data: Any,
    named: Mapping[str, Hashable],
    control: Any,
    outcome: Any,
    missing: str,
    record: list[str],
) -> Studies:
    """Find the counts. `named` maps the roles that the user named to their columns."""
    check_choice("missing", missing, ["drop", "raise"])
    frame, facts = one_outcome(as_frame(data, "studies"), outcome)
    named = dict(named)
    label = named.pop("study", None)
    label = _label_column(frame) if label is None else label
    if named.keys() & {"treatment", "events", "trials", "nonevents"}:
        frame, named, facts["Treatment"] = _one_row_a_study(frame, label, named, control)
    labels = frame.index if label is None else raw_column(frame, label, "study=")
    labels = np.array(labels.tolist(), dtype=object)
    layouts = _layouts(frame, named)
    cells, *others = (_cells(frame, layout, labels) for layout in layouts)
    for other, layout in zip(others, layouts[1:], strict=True):
        problem = (
            f"The columns {listing(layout.values())} disagree with {listing(layouts[0].values())}"
        )
        mend = "Name the ones to use with events1=, n1=, events0= and n0=."
        refuse_rows((np.abs(cells - other) > 0).any(axis=0), labels, problem, mend=mend)
    is_sum = np.array([is_total(each) for each in labels], dtype=bool)
    if len(labels) > 2:
        is_sum |= (2 * cells == np.nansum(cells, axis=1, keepdims=True)).all(axis=0) & (
            cells[1] > 0
        )
    if is_sum.any():
        warn(f"Left out as sums of other rows: {listing(labels[is_sum])}.", record)
        frame, labels, cells = frame[~is_sum], labels[~is_sum], cells[:, ~is_sum]
    used = {role: str(name) for role, name in layouts[0].items()}
    if any(role != name for role, name in used.items()) and "Treatment" not in facts:
        facts["Columns"] = ", ".join(f"{role} = {name}" for role, name in used.items())
    # RevMan writes a study that reported nothing as 0 of 0.
    absent = (
        np.isnan(cells).any(axis=0)
        | (cells[[0, 1]] == 0).all(axis=0)
        | (cells[[2, 3]] == 0).all(axis=0)
    )
    if absent.all():
        raise InputError("No study has all four counts. Check the columns and any filter.")
    if absent.any():
        if missing == "raise":
            raise InputError(
                f'Counts are missing for {listing(labels[absent])}. Pass missing="drop" to go on.'
            )
        warn(f"Left out for missing counts: {listing(labels[absent])}.", record)
    tables, kept = Counts(*cells[:, ~absent]), labels[~absent]
    check_tables(tables, kept)
    if label is not None and len(set(kept)) < len(kept):
        repeated = pd.unique(kept[pd.Index(kept).duplicated()])
        warn(
            f"Several rows are called {listing(repeated)}. Check that no patient counts twice.",
            record,
        )
    return Studies(tables, kept, frame.copy(), np.flatnonzero(~absent), absent, facts)


def _label_column(frame: pd.DataFrame) -> Hashable:
    """The usual name for the labels, preferring words to serial numbers."""
    columns = by_plain_name(frame)
    found = [columns[name] for name in _LABELS if name in columns]
    if len(found) > 1:
        found.sort(key=lambda name: pd.api.types.is_numeric_dtype(frame[name]))
    return found[0] if found else None


def _layouts(frame: pd.DataFrame, named: dict[str, Hashable]) -> list[dict[str, Hashable]]:
    """Every way to complete the named columns with usual names."""
    columns = by_plain_name(frame)
    arms = [{f"n{arm}", f"nonevents{arm}"} & named.keys() for arm in (1, 0)]
    if any(len(sizes) > 1 for sizes in arms):
        raise InputError("Name each arm's total (n1=, n0=) or its non-events, not both.")
    if len(named) == 4:
        return [named]
    found = [
        {role: named.get(role, columns.get(name)) for role, name in layout.items()}
        for layout in _LAYOUTS
        if named.keys() <= layout.keys()
    ]
    complete = [layout for layout in found if None not in layout.values()]
    if not complete:
        raise InputError(
            f"Cannot tell which of {listing(frame.columns, 12)} hold the counts; their order is "
            "never used to guess. Name them with events1=, n1=, events0= and n0= (1 is treated, 0 "
            "is control), or give nonevents1= and nonevents0= in place of totals. With one row an "
            "arm, pass study=, treatment=, events= and trials=."
        )
    return complete


def _cells(frame: pd.DataFrame, layout: Mapping[str, Hashable], labels: Array) -> Array:
    if len(set(layout.values())) < 4:
        raise InputError(f"The four counts need four columns, not {listing(layout.values())}.")
    counts = {
        role: counts_in(column(frame, name, f"{role}="), labels) for role, name in layout.items()
    }
    for arm in "10":
        if f"nonevents{arm}" in counts:
            counts[f"n{arm}"] = counts[f"events{arm}"] + counts[f"nonevents{arm}"]
    return np.array([counts[role] for role in _TOTALS])


def _one_row_a_study(
    frame: pd.DataFrame, label: Hashable, named: dict[str, Hashable], control: Any
) -> tuple[pd.DataFrame, dict[str, Hashable], str]:
    size = "trials" if "trials" in named else "nonevents"
    if label is None or named.keys() != {"treatment", "events", size}:
        raise InputError(
            "With one row an arm, name four columns: study=, treatment=, events=, and either "
            "trials= or nonevents=."
        )
    study, arms = column(frame, label, "study="), column(frame, named["treatment"], "treatment=")
    refuse_rows((study.isna() | arms.isna()).to_numpy(), frame.index, "The study or arm is missing")
    arm, levels = code_arms(arms, control)
    if len(levels.active) > 1:
        raise InputError(
            f"{show(levels.column)} has the active arms {listing(levels.active)}. Keep one, or add "
            "up those that are to count as one treatment."
        )
    number, names = pd.factorize(study.to_numpy())
    twice = pd.Index(2 * number + arm).duplicated()
    refuse_rows(
        twice,
        study.to_numpy(),
        "An arm occurs twice",
        mend="Keep one outcome, and add up any arm that is split.",
    )
    by_study = frame.drop(columns=list(named.values())).reset_index(drop=True).groupby(number)
    wide = by_study.first().loc[:, by_study.nunique().max() <= 1]
    roles = {"events": "events", size: "n" if size == "trials" else size}
    for argument, role in roles.items():
        counts = np.full((2, len(names)), np.nan)
        counts[arm, number] = counts_in(
            column(frame, named[argument], f"{argument}="), study.to_numpy()
        )
        wide = wide.assign(**{f"{role}1": counts[1], f"{role}0": counts[0]})
    layout = _TOTALS if size == "trials" else _NONEVENTS
    return wide, {role: role for role in layout}, levels.describe()
