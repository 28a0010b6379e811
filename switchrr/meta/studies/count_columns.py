"""A review's counts, from the layouts that people keep them in."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.numerics.arrays import Array
from switchrr.data.coding import code_arms, is_total, level_key
from switchrr.data.columns import by_plain_name, column, counts_in, raw_column, refuse_rows
from switchrr.errors import DataWarning, InputError, listing, option, show, spelling, warn
from switchrr.meta.studies.headings import events_and_patients, holds_fractions, layout_by_words

BY_ARM = ("treatment", "events", "trials", "nonevents")
ARGUMENTS = ("events1", "n1", "events0", "n0", "nonevents1", "nonevents0", *BY_ARM)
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
_LABELS = ("study", "studlab", "slab", "studyid", "author", "name", "trial", "source", "rowname")
_AUTHOR_AND_YEAR = "author and year"
_ALSO_TOTALS = {"pooled", "combined", "summary", "all", "all trials", "nan", "none", "<na>", ""}


def label_column(frame: pd.DataFrame) -> Hashable:
    """The usual name for the labels, preferring words to serial numbers."""
    columns = by_plain_name(frame)
    candidates = [columns[name] for name in _LABELS if name in columns]
    if len(candidates) > 1:
        candidates.sort(key=lambda name: pd.api.types.is_numeric_dtype(frame[name]))
    return candidates[0] if candidates else None


def with_years(frame: pd.DataFrame, label: Hashable) -> tuple[pd.DataFrame, Hashable]:
    """Where the labels are authors and there is a column of years, label by both: "Ash 1984"."""
    columns = by_plain_name(frame)
    if label is None or label != columns.get("author") or "year" not in columns:
        return frame, label
    names = [
        author
        if pd.isna(author) or pd.isna(year) or level_key(year) in str(author)
        else f"{str(author).strip()} {level_key(year)}"
        for author, year in zip(
            raw_column(frame, label, "the labels"),
            raw_column(frame, columns["year"], "the labels"),
            strict=True,
        )
    ]
    return frame.assign(**{_AUTHOR_AND_YEAR: names}), _AUTHOR_AND_YEAR


def read_cells(
    frame: pd.DataFrame, named: dict[str, Hashable], labels: Array, may_lack: bool
) -> tuple[Array, dict[str, Hashable]]:
    """Events and patients of each arm, along the first axis, and the columns that they are from.

    If the frame `may_lack` counts, whichever of them it has are read, and the rest are NaN.
    """
    layouts = _layouts(frame, named)
    if not layouts and may_lack:
        columns = by_plain_name(frame)
        layouts = [{role: columns[role] for role in _TOTALS if role in columns} | named]
    if not layouts:
        raise InputError(
            f"Cannot tell which of {listing(frame.columns, 12)} hold the counts; their order is "
            f"never used to guess. Name them with {option.events1}, {option.n1}, {option.events0} "
            f"and {option.n0} (1 is treated, 0 is control), or give {option.nonevents1} and "
            f"{option.nonevents0} in place of totals. Cells such as 12/100 need only "
            f"{option.events1} and {option.events0}. With one row an arm, pass {option.study}, "
            f"{option.treatment}, {option.events} and {option.trials}. For reported effects, pass "
            f"{option.estimate}; for metafor's yi and vi, pass {option.measure}."
        )
    cells, *others = (_cells(frame, layout, labels) for layout in layouts)
    for other, layout in zip(others, layouts[1:], strict=True):
        problem = (
            f"The columns {listing(layout.values())} disagree with {listing(layouts[0].values())}"
        )
        mend = (
            f"Name the ones to use with {option.events1}, {option.n1}, {option.events0} and "
            f"{option.n0}."
        )
        refuse_rows((np.abs(cells - other) > 0).any(axis=0), labels, problem, mend=mend)
    return cells, layouts[0]


def _layouts(frame: pd.DataFrame, named: dict[str, Hashable]) -> list[dict[str, Hashable]]:
    """Every way to complete the named columns with usual names."""
    columns = by_plain_name(frame)
    arms = [{f"n{arm}", f"nonevents{arm}"} & named.keys() for arm in (1, 0)]
    if any(len(sizes) > 1 for sizes in arms):
        raise InputError(
            f"Name each arm's total ({option.n1}, {option.n0}) or its non-events, not both."
        )
    for arm in "10":
        name = named.get(f"events{arm}")
        if name is not None and holds_fractions(raw_column(frame, name, f"events{option[arm]}")):
            named = {f"n{arm}": name} | named
    if len(named) == 4:
        return [named]
    layouts = [
        {role: named.get(role, columns.get(name)) for role, name in layout.items()}
        for layout in _LAYOUTS
        if named.keys() <= layout.keys()
    ]
    if complete := [layout for layout in layouts if None not in layout.values()]:
        return complete
    by_words = None if named else layout_by_words(frame)
    return [by_words] if by_words else []


def _cells(frame: pd.DataFrame, layout: Mapping[str, Hashable], labels: Array) -> Array:
    columns = {role: column(frame, name, f"{option[role]}") for role, name in layout.items()}
    counts: dict[str, Array] = {}
    for roles in (_TOTALS[:2], _TOTALS[2:]):
        if all(role in columns and holds_fractions(columns[role]) for role in roles):
            values, _ = map(columns.pop, roles)
            counts |= dict(zip(roles, events_and_patients(values, labels), strict=True))
    names = [values.name for values in columns.values()]
    if len(set(names)) < len(names) or layout.get("events1", 1) == layout.get("events0", 0):
        raise InputError(f"The four counts need four columns, not {listing(layout.values())}.")
    counts |= {role: counts_in(values, labels) for role, values in columns.items()}
    for arm in "10":
        if {f"events{arm}", f"nonevents{arm}"} <= counts.keys():
            counts[f"n{arm}"] = counts[f"events{arm}"] + counts[f"nonevents{arm}"]
    return np.array([counts.get(role, np.full(len(frame), np.nan)) for role in _TOTALS])


def rows_of_sums(cells: Array, labels: Array, has_names: bool, warned: list[str]) -> Array:
    """Which rows are totals. Such a row adds up, and does not bear a study's name."""
    is_called_total = np.array([is_total(each) for each in labels], dtype=bool)
    is_unnamed = np.array([level_key(each) in _ALSO_TOTALS or not has_names for each in labels])
    known = np.nan_to_num(cells)

    def adds_up(row: int, others: Any) -> bool:
        sums = known[:, others].sum(axis=1)
        return bool(sums[1] > 0 and np.all((sums == known[:, row]) | np.isnan(cells[:, row])))

    is_sum = np.zeros(len(labels), dtype=bool)
    edges = [-1, *np.flatnonzero(is_called_total), len(labels)]
    for before, row, after in zip(edges, edges[1:], edges[2:], strict=False):
        # The sum of all the studies, or a subtotal of those just above or below it.
        blocks = [~is_called_total, slice(before + 1, row), slice(row + 1, after)]
        is_sum[row] = any(adds_up(row, block) for block in blocks)
    rest = ~is_called_total
    is_half = (2 * cells == known[:, rest].sum(axis=1, keepdims=True)).all(axis=0) & (cells[1] > 0)
    is_half &= rest & (rest.sum() > 2)
    is_sum |= is_half & is_unnamed
    if is_sum.any():
        warn(DataWarning(f"Left out as sums of other rows: {listing(labels[is_sum])}."), warned)
    for label in labels[is_half & ~is_sum]:
        warn(
            DataWarning(
                f"{show(label)} is kept, but is the sum of the other rows. If it is a total, drop "
                "it."
            ),
            warned,
        )
    # TOTAL is also the name of a trial. Only a total that is out of date is about as large as all.
    is_large = np.abs(known[1] - known[1, rest].sum()) < known[1] / 4
    for row in np.flatnonzero(is_called_total & ~is_sum):
        if is_large[row] or not labels[row].strip().isupper():
            warn(
                DataWarning(
                    f"{show(labels[row])} is kept as a study, since it is not the sum of other "
                    "rows. If it is a total, drop it."
                ),
                warned,
            )
    return is_sum


def one_row_a_comparison(
    frame: pd.DataFrame, label: Hashable, named: dict[str, Hashable], control: Any, multi_arm: bool
) -> tuple[pd.DataFrame, dict[str, Hashable], str]:
    """From one row an arm: the new frame, its columns of counts, and what is compared."""
    size = "trials" if "trials" in named else "nonevents"
    if label is None or named.keys() != {"treatment", "events", size}:
        raise InputError(
            f"With one row an arm, name four columns: {option.study}, {option.treatment}, "
            f"{option.events}, and either {option.trials} or {option.nonevents}."
        )
    study, arms = (
        column(frame, label, f"{option.study}"),
        column(frame, named["treatment"], f"{option.treatment}"),
    )
    refuse_rows((study.isna() | arms.isna()).to_numpy(), frame.index, "The study or arm is missing")
    arm, levels = code_arms(arms, control)
    if len(levels.active) > 1 and not multi_arm:
        pair = spelling().filter("subset", str(levels.column), levels.active[0], levels.levels[0])
        raise InputError(
            f"{show(levels.column)} has the active arms {listing(levels.active)}. Keep one and the "
            f"control, with {pair}. "
            f"If all count as the treatment, pass {option.multi_arm:combine} or "
            f"{option.multi_arm:split}."
        )
    number = pd.factorize(study.to_numpy())[0]
    refuse_rows(
        pd.Index(len(levels.levels) * number + arm).duplicated(),
        study.to_numpy(),
        "An arm occurs twice",
        mend="Keep one outcome, and add up any arm that is split.",
    )
    # For each comparison, the row of its treated arm and that of its control; −1 if it lacks one.
    sides = pd.DataFrame({"number": number, "row": np.arange(len(frame))})
    pairs = sides[arm > 0].merge(sides[arm == 0], "outer", "number")
    treated, untreated = (
        pairs.sort_values(["number", "row_x"])[["row_x", "row_y"]].fillna(-1).to_numpy(int).T
    )
    roles = {"events": "events", size: "n" if size == "trials" else size}
    details = frame.drop(columns=[named[argument] for argument in roles]).reset_index(drop=True)
    wide, controls = (
        details.iloc[np.where(rows < 0, other, rows)].reset_index(drop=True)
        for rows, other in [(treated, untreated), (untreated, treated)]
    )
    # A column describes a comparison if its two arms never disagree on it.
    clashes = wide.notna() & controls.notna() & (wide.astype(str) != controls.astype(str))
    is_kept = ~clashes.any() | (wide.columns == named["treatment"])
    wide = wide.where(wide.notna(), controls).loc[:, is_kept]
    for argument, role in roles.items():
        counts = counts_in(column(frame, named[argument], f"{option[argument]}"), study.to_numpy())
        counts = np.append(counts, np.nan)
        wide = wide.assign(**{f"{role}1": counts[treated], f"{role}0": counts[untreated]})
    layout = _TOTALS if size == "trials" else _NONEVENTS
    wide.index = frame.index[np.where(treated < 0, untreated, treated)]
    return wide, {role: role for role in layout}, levels.describe()
