"""Which patients and events count, and whose each event is. No event is dropped unannounced."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from switchrr.core.numerics.arrays import Array
from switchrr.data.coding import level_key
from switchrr.data.columns import column, has_column, levels_of, refuse_rows
from switchrr.data.subsets import in_words, rows_picked
from switchrr.errors import DataWarning, InputError, listing, option, show, spelling, warn

# For each filter: CDISC's flag for the rows that a table of harms usually holds, and the others.
_USUAL_FLAGS = {
    "event_subset": ("TRTEMFL", "are not treatment-emergent"),
    "patient_subset": ("SAFFL", "are outside the safety population"),
}
_LEADING_ZEROS = re.compile(r"(?<![\d.])0+(?=\d)")


class FilteredFile(NamedTuple):
    """A file before and after its filter, the filter in words, and the positions kept."""

    whole: pd.DataFrame
    kept: pd.DataFrame
    words: str
    rows: Array

    @classmethod
    def of(cls, frame: pd.DataFrame, subset: Any, argument: str) -> FilteredFile:
        """`subset` is what `subset_of` takes."""
        rows = np.arange(len(frame)) if subset is None else rows_picked(frame, subset, argument)
        kept = frame.iloc[rows]
        flag = _USUAL_FLAGS[argument][0]
        if not (isinstance(subset, Mapping) and level_key(flag) in map(level_key, subset)):
            _warn_if_unfiltered(frame, kept, argument)
        return cls(frame, kept, in_words(subset), rows)


def _warn_if_unfiltered(whole: pd.DataFrame, kept: pd.DataFrame, argument: str) -> None:
    flag, others = _USUAL_FLAGS[argument]
    if not has_column(whole, flag):
        return

    def is_flagged(frame: pd.DataFrame) -> Array:
        codes, levels = levels_of(column(frame, flag))
        return np.array([*(level_key(level) in ("y", "yes") for level in levels), False])[codes]

    if is_flagged(whole).any() and (n_others := np.count_nonzero(~is_flagged(kept))):
        warn(
            DataWarning(
                f"{n_others:,} {others}, and are counted.",
                mend=f"To leave them out, give {spelling().filter(argument, flag, 'Y')}.",
            )
        )


def identifiers(frame: pd.DataFrame, name: Hashable) -> tuple[Array, list[Any]]:
    """Codes, and the distinct identifiers. Every row must have one."""
    codes, written = levels_of(column(frame, name, f"{option.patient}"))
    refuse_rows(codes < 0, frame.index, f"{show(name)} is missing", mend="Fill it in.")
    return codes, written


def one_row_each(patients: pd.DataFrame, name: Hashable) -> list[Any]:
    """Each row's identifier."""
    codes, written = identifiers(patients, name)
    if len(written) < len(codes):
        repeated = [written[code] for code in np.flatnonzero(np.bincount(codes) > 1)]
        raise InputError(
            f"There are several rows for {listing(repeated)}, which would swell the denominators. "
            f"Keep one row for each patient, with {option.patient_subset} if need be; and check "
            "that the events come first in the call, and the patients second."
        )
    if alike := [each for each in _by_loose_key(written).values() if len(each) > 1]:
        pairs = listing([" and ".join(map(show, each)) for each in alike], 3, quote=False)
        warn(
            DataWarning(f"These identifiers look alike, and count as different patients: {pairs}.")
        )
    return [written[code] for code in codes]


def rows_of(owners: list[Any], kept: list[Any], patients: FilteredFile, name: Hashable) -> Array:
    """Each owner's position among the `kept` patients; −1 for one whom the filter left out."""
    everyone = levels_of(column(patients.whole, name))[1]
    rows = dict.fromkeys(everyone, -1) | {each: row for row, each in enumerate(kept)}
    meant = _meant([each for each in owners if each not in rows], everyone)
    return np.array([rows[meant.get(each, each)] for each in owners], dtype=np.intp)


def _meant(strangers: list[Any], everyone: list[Any]) -> dict[Any, Any]:
    """The patient for each identifier that the two files write differently."""
    if not strangers:
        return {}
    by_key = _by_loose_key(everyone)
    matches = {each: by_key.get(_loose_key(each), []) for each in strangers}
    if unknown := [each for each, candidates in matches.items() if not candidates]:
        raise InputError(
            f"There are events of {listing(unknown)}, who are not among the patients, whose "
            f"identifiers run {listing(everyone, 2)}. Correct them, or leave those events out with "
            f"{option.event_subset}. To count some of the patients, give them all, with "
            f"{option.patient_subset}."
        )
    for each, candidates in matches.items():
        if len(candidates) > 1:
            raise InputError(
                f"An event of {show(each)} could be that of any of the patients "
                f"{listing(candidates)}. Write the identifiers alike in both files, as text."
            )
    pairs = [f"{show(each)} as {show(candidates[0])}" for each, candidates in matches.items()]
    warn(
        DataWarning(
            "Some events' identifiers differ from the patients' in type, case, spaces or leading "
            f"zeros. They were read so: {listing(pairs, 3, quote=False)}."
        )
    )
    return {each: candidates[0] for each, candidates in matches.items()}


def _loose_key(identifier: Any) -> str:
    return _LEADING_ZEROS.sub("", level_key(identifier))


def _by_loose_key(names: list[Any]) -> dict[str, list[Any]]:
    groups: dict[str, list[Any]] = {}
    for each in names:
        groups.setdefault(_loose_key(each), []).append(each)
    return groups
