"""Cochrane exports: many outcomes in one file, and in RevMan 5 heading rows among the studies."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from switchrr.data.coding import level_key
from switchrr.data.columns import by_plain_name, column, numbers_in
from switchrr.errors import InputError, listing, show

_WEB = {"analysisgroup", "analysisnumber", "analysisname", "study"}
_FIVE = {
    "comparisonnumber",
    "outcomenumber",
    "subgroupnumber",
    "name",
    "events1",
    "events2",
    "total1",
    "total2",
}


def one_outcome(frame: pd.DataFrame, outcome: Any) -> tuple[pd.DataFrame, dict[str, str]]:
    """The study rows of the chosen outcome, and what a summary says of it."""
    columns = by_plain_name(frame)
    if columns.keys() >= _WEB:
        rows, numbers, names = _revman_web(frame, columns)
    elif columns.keys() >= _FIVE:
        rows, numbers, names = _revman_five(frame, columns)
    elif outcome is None:
        return frame, {}
    else:
        raise InputError("outcome= picks from a Cochrane export. Filter this table yourself.")
    titles = {number: f"{number} {names.get(number, '')}".strip() for number in numbers.unique()}
    if isinstance(outcome, float) and f"{outcome}0" in titles:
        raise InputError(
            f'As a number, {outcome} is also {outcome}0. Write it as text: "{outcome}".'
        )
    wanted = level_key(outcome)
    chosen = [
        number
        for number, title in titles.items()
        if outcome is None or wanted in map(level_key, (number, names.get(number), title))
    ]
    if not titles:
        raise InputError(
            "The export has no study with counts of events. Is the outcome dichotomous?"
        )
    if len(chosen) != 1:
        problem = (
            "The file holds several outcomes"
            if outcome is None
            else f"outcome={show(outcome)} does not pick one"
        )
        raise InputError(
            f"{problem}: {listing(titles.values(), 50)}. Choose by number or name, as in "
            f"outcome={next(iter(titles))!r}."
        )
    return rows[(numbers == chosen[0]).to_numpy()], {"Outcome": titles[chosen[0]]}


def _numbered(first: pd.Series, second: pd.Series) -> pd.Series:
    return pd.Series([f"{level_key(a)}.{level_key(b)}" for a, b in zip(first, second, strict=True)])


def _revman_web(
    frame: pd.DataFrame, columns: dict[str, Any]
) -> tuple[pd.DataFrame, pd.Series, dict[str, str]]:
    rows = frame.reset_index(drop=True)
    numbers = _numbered(rows[columns["analysisgroup"]], rows[columns["analysisnumber"]])
    keep = rows[columns["study"]].notna()
    if "experimentalcases" in columns:  # else it is a continuous outcome
        keep &= rows[columns["experimentalcases"]].notna().groupby(numbers).transform("any")
    if "applicability" in columns:
        # A study that is split over subgroups is repeated whole, for the overall analysis.
        use = rows[columns["applicability"]]
        whole = (use == "OVERALL_ONLY").groupby([numbers, rows[columns["study"]]]).transform("any")
        keep &= ~((use == "SUBGROUP_ONLY") & whole.eq(True))
    return rows[keep], numbers[keep], dict(zip(numbers, rows[columns["analysisname"]], strict=True))


def _revman_five(
    frame: pd.DataFrame, columns: dict[str, Any]
) -> tuple[pd.DataFrame, pd.Series, dict[str, str]]:
    rows = frame.reset_index(drop=True)

    def numbers(name: str) -> Any:
        return np.nan_to_num(numbers_in(column(rows, columns[name]), rows.index))

    outcome, subgroup = numbers("outcomenumber"), numbers("subgroupnumber")
    counts = np.column_stack([numbers(each) for each in ("events1", "events2", "total1", "total2")])
    numbered = _numbered(pd.Series(numbers("comparisonnumber")), pd.Series(outcome))
    name, titles = rows[columns["name"]], {}
    is_study, subgroups = outcome > 0, pd.Series(None, index=rows.index, dtype=object)
    # Only headings have a data type; DIC is dichotomous.
    kind = (
        rows[columns["datatype"]].fillna("").astype(str)
        if "datatype" in columns
        else pd.Series("", rows.index)
    )
    for number, members in (
        numbered[is_study].groupby(numbered[is_study], sort=False).groups.items()
    ):
        divided = subgroup[members].any()
        for level in pd.unique(subgroup[members]):
            block = members[subgroup[members] == level]
            # The outcome's own row stands alone when its studies are in subgroups.
            alone = divided and level == 0 and len(block) == 1
            heading = block[0] if alone else _heading(block, counts, name, kind != "")
            is_study[heading] = False
            if level:
                subgroups[block] = name[heading]
            else:
                titles[number] = name[heading]
        has_means = "mean1" in columns and numbers("mean1")[members].any()
        if has_means or not all(each.upper().startswith("DIC") for each in kind[members] if each):
            is_study[members] = False
    return rows.assign(Subgroup=subgroups)[is_study], numbered[is_study], titles


def _heading(block: pd.Index, counts: Any, name: pd.Series, is_marked: Any) -> Any:
    """The row that adds the others up. RevMan puts it first, and may leave its counts at 0."""
    first, own = block[0], counts[block]
    estimable = own * own[:, :2].any(axis=1, keepdims=True)
    is_sum = (2 * own == own.sum(axis=0)) | (2 * own == estimable.sum(axis=0))
    # Some exports give a heading its patients, but not its events.
    adds_up = is_sum[:, 2:].all(axis=1) & (is_sum[:, :2].all(axis=1) | ~own[:, :2].any(axis=1))
    if adds_up[0] or not own[0].any() or (is_marked[first] and not is_marked[block[1:]].any()):
        return first
    if adds_up.any():
        return block[adds_up][0]
    raise InputError(
        f"{show(name[first])} stands where RevMan 5 puts a heading, but its totals are not those "
        "of the rows below it. If rows were edited, delete the heading rows and the three "
        "Number columns; otherwise export the file again."
    )
