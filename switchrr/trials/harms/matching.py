"""Which patients and events count, and whose each event is. No event is dropped unannounced."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from switchrr.core.numerics.arrays import Array
from switchrr.data.coding import level_key, no_and_yes
from switchrr.data.columns import column, has_column, levels_of, refuse_rows, subset_of
from switchrr.errors import DataWarning, InputError, listing, option, show, spelling, warn

# For each filter: CDISC's flag for the rows that a table of harms usually holds, and the others.
_USUAL_FLAGS = {
    "event_subset": ("TRTEMFL", "are not treatment-emergent"),
    "patient_subset": ("SAFFL", "are outside the safety population"),
}
_LEADING_ZEROS = re.compile(r"(?<![\d.])0+(?=\d)")


class FilteredFile(NamedTuple):
    """A file before and after its filter, and the filter in words if it has any."""

    whole: pd.DataFrame
    kept: pd.DataFrame
    words: str

    @classmethod
    def of(cls, frame: pd.DataFrame, subset: Any, argument: str) -> FilteredFile:
        """`subset` is a dict of each column's levels, or what `subset_of` takes."""
        if subset is None:
            _warn_if_unfiltered(frame, argument)
        if isinstance(subset, str):
            raise InputError(
                f"{option[argument]} takes a dict, such as {{{_USUAL_FLAGS[argument][0]!r}: 'Y'}}, "
                "or True or False for each row."
            )
        if not isinstance(subset, Mapping):
            return cls(frame, subset_of(frame, subset), "")
        is_kept, words = np.ones(len(frame), dtype=bool), []
        for name, levels in subset.items():
            wanted = list(levels) if pd.api.types.is_list_like(levels) else [levels]
            is_kept &= _has_level(frame, name, wanted, argument)
            words.append(f"{name} = {' or '.join(map(str, wanted))}")
        return cls(frame, frame[is_kept], " and ".join(words))


def _has_level(frame: pd.DataFrame, name: Hashable, wanted: list[Any], argument: str) -> Array:
    """None, or a blank, stands for a missing value."""
    codes, levels = levels_of(column(frame, name, f"{option[argument]}"))
    keys = [*map(level_key, levels), ""]
    asked = {"" if pd.isna(level) else level_key(level): level for level in wanted}
    absent = [level for key, level in asked.items() if key not in keys]
    # A flag that nobody has is no slip: there may be no serious events.
    if absent and not no_and_yes(dict.fromkeys({*keys, *asked} - {""})):
        problem = f"{show(name)} is never {listing(absent)}. Its levels are {listing(levels)}."
        if len(absent) == len(asked):
            raise InputError(f"{problem} Correct {option[argument]}.")
        warn(DataWarning(problem))
    return np.isin(keys, list(asked))[codes]


def _warn_if_unfiltered(frame: pd.DataFrame, argument: str) -> None:
    flag, others = _USUAL_FLAGS[argument]
    if not has_column(frame, flag):
        return
    codes, levels = levels_of(column(frame, flag))
    is_flagged = np.array([*(level_key(level) == "y" for level in levels), False])[codes]
    if is_flagged.any() and not is_flagged.all():
        warn(
            DataWarning(
                f"{np.count_nonzero(~is_flagged):,} {others}, and are counted. To leave them out, "
                f"give {spelling().filter(argument, flag, 'Y')}."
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
