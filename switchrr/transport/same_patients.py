"""Whether analyses can be of imputations of one data set."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from switchrr.errors import InputError

# Outcomes that agree no better than this (Cohen's κ) would have had to be nearly all imputed.
_LEAST_AGREEMENT, _FEWEST_EVENTS = 0.2, 10


def refuse_other_patients(patients: Sequence[pd.DataFrame], are_subsets: bool) -> None:
    """Each frame has its rows' ``event``, and their ``arm`` if that cannot have been imputed.

    Subsets may differ in size, since an imputed column may have picked them.
    """
    for number, other in enumerate(patients[1:], 2):
        if problem := _difference(patients[0], other, are_subsets):
            raise InputError(
                f"Results 1 and {number} are not of the same patients: {problem}. Imputations fill "
                "in one data set, whose rows keep their order or their index. To pool different "
                "trials, use srr.meta_analysis."
            )


def _difference(first: pd.DataFrame, other: pd.DataFrame, are_subsets: bool) -> str:
    shared = first.index.intersection(other.index)
    if first.index.is_unique and other.index.is_unique and 2 * len(shared) > len(first):
        is_renumbered = all(each.index.equals(pd.RangeIndex(len(each))) for each in (first, other))
        if is_renumbered and len(first) != len(other) and not are_subsets:
            return f"they have {len(first):,} and {len(other):,} rows"
        first, other = first.loc[shared], other.loc[shared]
    elif are_subsets and (len(first) != len(other) or not _have_same_arms(first, other)):
        return ""
    elif len(first) != len(other):
        return f"they have {len(first):,} and {len(other):,} rows"
    if not _have_same_arms(first, other):
        return "their arms differ"
    ours, theirs = (each["event"].to_numpy() for each in (first, other))
    by_chance = ours.mean() * (1 - theirs.mean()) + theirs.mean() * (1 - ours.mean())
    is_telling = min(ours.sum(), theirs.sum(), (~ours).sum(), (~theirs).sum()) >= _FEWEST_EVENTS
    is_unrelated = is_telling and np.mean(ours != theirs) > (1 - _LEAST_AGREEMENT) * by_chance
    return "their outcomes agree no better than chance" if is_unrelated else ""


def _have_same_arms(first: pd.DataFrame, other: pd.DataFrame) -> bool:
    return "arm" not in first or np.array_equal(first["arm"], other["arm"])
