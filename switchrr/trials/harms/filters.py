"""The rows of the event file, and of the patient file, that are to count."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from switchrr.core.numerics.arrays import Array
from switchrr.data.coding import level_key, no_and_yes
from switchrr.data.columns import column, has_column, levels_of, subset_of
from switchrr.errors import InputError, listing, show, warn

# For each filter: CDISC's flag for the rows that a table of harms usually holds, and the others.
_USUAL_FLAGS = {
    "event_subset": ("TRTEMFL", "are not treatment-emergent"),
    "patient_subset": ("SAFFL", "are outside the safety population"),
}


class Filtered(NamedTuple):
    """A file before and after its filter, and the filter in words if it has any."""

    whole: pd.DataFrame
    kept: pd.DataFrame
    words: str

    @classmethod
    def of(cls, frame: pd.DataFrame, subset: Any, option: str) -> Filtered:
        """`subset` is a dict of each column's levels, or what `subset_of` takes."""
        if subset is None:
            _warn_if_unfiltered(frame, option)
        if isinstance(subset, str):
            raise InputError(
                f"{option}= takes a dict, such as {{{_USUAL_FLAGS[option][0]!r}: 'Y'}}, or True "
                "or False for each row."
            )
        if not isinstance(subset, Mapping):
            return cls(frame, subset_of(frame, subset), "")
        is_kept, words = np.ones(len(frame), dtype=bool), []
        for name, levels in subset.items():
            wanted = list(levels) if pd.api.types.is_list_like(levels) else [levels]
            is_kept &= _has_level(frame, name, wanted, option)
            words.append(f"{name} = {' or '.join(map(str, wanted))}")
        return cls(frame, frame[is_kept], " and ".join(words))


def _has_level(frame: pd.DataFrame, name: Hashable, wanted: list[Any], option: str) -> Array:
    """None, or a blank, stands for a missing value."""
    codes, levels = levels_of(column(frame, name, f"{option}="))
    keys = [*map(level_key, levels), ""]
    asked = {"" if pd.isna(level) else level_key(level): level for level in wanted}
    absent = [level for key, level in asked.items() if key not in keys]
    # A flag that nobody has is no slip: there may be no serious events.
    if absent and not no_and_yes(dict.fromkeys({*keys, *asked} - {""})):
        problem = f"{show(name)} is never {listing(absent)}. Its levels are {listing(levels)}."
        if len(absent) == len(asked):
            raise InputError(f"{problem} Correct {option}=.")
        warn(problem)
    return np.isin(keys, list(asked))[codes]


def _warn_if_unfiltered(frame: pd.DataFrame, option: str) -> None:
    flag, others = _USUAL_FLAGS[option]
    if not has_column(frame, flag):
        return
    codes, levels = levels_of(column(frame, flag))
    is_flagged = np.array([*(level_key(level) == "y" for level in levels), False])[codes]
    if is_flagged.any() and not is_flagged.all():
        warn(
            f"{np.count_nonzero(~is_flagged):,} {others}, and are counted. To leave them out, "
            f"give {option}={{{flag!r}: 'Y'}}."
        )
