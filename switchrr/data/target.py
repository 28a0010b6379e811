"""The population that an effect is carried to."""

from __future__ import annotations

import copy
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.numerics.arrays import Array, check_range
from switchrr.data.columns import as_frame, column, has_column, numbers_in, refuse_rows, risks_in
from switchrr.data.sample import Sample
from switchrr.errors import InputError, listing


def normalised(share: Array) -> Array:
    """Shares that sum to 1, from shares or head counts."""
    check_range("share", share, 0, np.inf)
    if not 0 < share.sum() < np.inf:
        raise InputError("share must be above 0 somewhere. Give proportions or head counts.")
    return share / share.sum()


class Target:
    """A table of strata or of people. Rows with a share of 0 are left out.

    The columns ``share`` and ``baseline`` have their special meaning unless the analysis already
    reads them as something else.

    Attributes
    ----------
    frame : DataFrame
    share : array
    baseline : array or None
        Known risks without treatment.
    counted_by : list
        The columns that the shares came from.
    """

    def __init__(self, table: Any, sample: Sample, needs_both: bool) -> None:
        frame = as_frame(table, "target")
        if not len(frame):
            raise InputError("target has no rows.")
        taken = {name for formula in sample.formulas.values() for name in formula.columns}
        clash = [name for name in ("baseline", "share") if name in taken]
        if needs_both and clash:
            raise InputError(
                f"The formula uses {listing(clash)}, and a target needs that name for a "
                "column of its own. Rename it in the study's data."
            )
        taken |= set(sample.source) - {sample.request.baseline}
        if needs_both or ("share" in frame and "share" not in taken):
            self.counted_by, share = ["share"], _complete(frame, "share")
        else:
            self.counted_by, share = _head_counts(frame, sample)
        share = normalised(share)
        self.frame, self.share = frame[share > 0], share[share > 0]
        self.baseline = None
        if needs_both or ("baseline" in frame and "baseline" not in taken):
            _complete(self.frame, "baseline")
            mend = "Give risks there" + (
                "." if needs_both else ", or rename it to use the model's."
            )
            self.baseline = risks_in(column(self.frame, "baseline"), self.frame.index, mend)

    def within(self, rows: Array) -> Target:
        """Take some of the rows as a population of their own."""
        part = copy.copy(self)
        part.frame, part.share = self.frame[rows], normalised(self.share[rows])
        part.baseline = None if self.baseline is None else self.baseline[rows]
        return part

    def describe(self) -> str:
        """Say how the table was read."""
        weighted = f", weighted by {listing(self.counted_by)}" if self.counted_by else ""
        risks = "" if self.baseline is None else ", at the risks in 'baseline'"
        return f"the target{weighted}{risks}"

    def refuse_missing(self, missing: Array) -> None:
        """A target with rows left out would be another population."""
        refuse_rows(
            missing,
            self.frame.index,
            "The target lacks a value that the analysis needs",
            mend="Fill it in, or drop those rows.",
        )


def _head_counts(frame: pd.DataFrame, sample: Sample) -> tuple[list[Any], Array]:
    """How many people each row stands for, by the study's own columns of counts and weights."""
    request, people = sample.request, np.ones(len(frame))
    roles = request.trials, request.freq_weights, request.weights
    used = [name for name in roles if name is not None and has_column(frame, name)]
    for name in used:
        values = _complete(frame, name)
        check_range(f"The target's {name}", values, 0, np.inf)
        people = people * values
    counts = list(dict.fromkeys(name for each in sample.outcome for name in each.columns))
    if (
        sample.grouped
        and len(sample.outcome) == 2
        and all(has_column(frame, name) for name in counts)
    ):
        columns = {name: pd.Series(_complete(frame, name)) for name in counts}
        people = people * np.add(*sample.left_side(columns, frame.index)).to_numpy(float)
        used = counts + used
    return used, people


def _complete(frame: pd.DataFrame, name: Hashable) -> Array:
    values = numbers_in(column(frame, name, "target="), frame.index)
    refuse_rows(np.isnan(values), frame.index, f"The target's {name} is missing")
    return values
