"""The rows that ``subset=`` picks."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.numerics.arrays import Array
from switchrr.data.coding import level_key, no_and_yes
from switchrr.data.columns import column, levels_of
from switchrr.errors import DataWarning, InputError, listing, option, show, warn

_SHORT_ANSWERS = {"yes": "y", "no": "n"}


def subset_of(frame: pd.DataFrame, subset: Any, argument: str = "subset") -> pd.DataFrame:
    """Cut a frame to the rows that `rows_picked` gives."""
    return frame if subset is None else frame.iloc[rows_picked(frame, subset, argument)]


def rows_picked(frame: pd.DataFrame, subset: Any, argument: str = "subset") -> Array:
    """The positions of the rows that a subset picks.

    It is a dict of each column's level or levels; or, as in statsmodels, True or False for each
    row, or a list of index labels.
    """
    if isinstance(subset, Mapping):
        is_kept = np.ones(len(frame), dtype=bool)
        for name, levels in subset.items():
            is_kept &= has_level(frame, name, _as_list(levels), argument)
        return np.flatnonzero(is_kept)
    mend = (
        f'Give a dict such as {{"sex": "female"}}, True or False for each row as in '
        f"{argument}=data.age > 50, or a list of index labels."
    )
    if np.ndim(subset) != 1:
        raise InputError(f"{argument}={subset!r:.40} does not pick rows. {mend}")
    picked = subset if isinstance(subset, pd.Series) else pd.Series(list(subset), dtype=object)
    if pd.api.types.infer_dtype(picked) == "boolean":
        if picked is subset and not picked.index.equals(frame.index):
            if not (picked.index.is_unique and frame.index.isin(picked.index).all()):
                raise InputError(f"{argument} has other index labels than the data. {mend}")
            picked = picked.loc[frame.index]
        if len(picked) != len(frame):
            raise InputError(
                f"{argument} has {len(picked):,} values for {len(frame):,} rows. {mend}"
            )
        return np.flatnonzero(picked.astype("boolean").to_numpy(bool, na_value=False))
    # As labels, an indicator would pick the first two rows over and over.
    if len(picked) == len(frame) > 2 and picked.dropna().isin([0, 1]).all():
        raise InputError(f"{argument} holds 0 and 1, which would be read as index labels. {mend}")
    if (unknown := ~picked.isin(frame.index)).any():
        raise InputError(f"The data have no rows labelled {listing(picked[unknown])}. {mend}")
    return pd.Series(np.arange(len(frame)), frame.index).loc[picked.tolist()].to_numpy()


def in_words(subset: Any) -> str:
    """A dict of levels, as in "visit = Week 24 and arm = A or B". Other subsets have no words."""
    conditions = subset.items() if isinstance(subset, Mapping) else []
    return " and ".join(
        f"{name} = {' or '.join(map(str, _as_list(levels)))}" for name, levels in conditions
    )


def _as_list(levels: Any) -> list[Any]:
    return list(levels) if pd.api.types.is_list_like(levels) else [levels]


def has_level(frame: pd.DataFrame, name: Hashable, wanted: list[Any], argument: str) -> Array:
    """Which rows have one of some levels. None, or a blank, stands for a missing value.

    Case and spaces do not count, and in a column of answers Y is Yes.
    """
    codes, levels = levels_of(column(frame, name, f"{option[argument]}"))
    keys = [*map(level_key, levels), ""]
    asked = {"" if pd.isna(level) else level_key(level): level for level in wanted}
    if {*keys, *asked} <= {"", *_SHORT_ANSWERS, *_SHORT_ANSWERS.values()}:
        keys = [_SHORT_ANSWERS.get(key, key) for key in keys]
        asked = {_SHORT_ANSWERS.get(key, key): level for key, level in asked.items()}
    absent = [level for key, level in asked.items() if key not in keys]
    # A flag that nobody has is no slip: there may be no serious events.
    if absent and not no_and_yes(dict.fromkeys({*keys, *asked} - {""})):
        problem = f"{show(name)} is never {listing(absent)}. Its levels are {listing(levels)}."
        if len(absent) == len(asked):
            raise InputError(f"{problem} Correct {option[argument]}.")
        warn(DataWarning(problem))
    return np.isin(keys, list(asked))[codes]
