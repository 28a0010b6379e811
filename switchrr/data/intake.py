"""Reading the columns of a new analysis as their writer meant them.

A saved fit holds its columns as they were read then, so none of this is done when one is opened.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from switchrr.data.coding import (
    about_flags,
    blanks_as_no,
    is_flag_with_blanks,
    level_key,
    merged_levels,
    no_and_yes,
)
from switchrr.data.columns import clean, levels_of
from switchrr.data.durations import as_dates
from switchrr.data.follow_up import may_mark_censoring
from switchrr.data.formulas.expressions import Columns
from switchrr.data.formulas.formula import Formula, Variable
from switchrr.data.request import Request
from switchrr.errors import InputError, SwitchWarning, listing, option, show

# The digits that single precision holds, and the values that are enough to show it.
_SINGLE_DIGITS, _ENOUGH_TO_TELL = 7, 1000


class Intake(NamedTuple):
    """The columns that are read otherwise than they stand, and what follows from that."""

    columns: dict[Hashable, pd.Series]
    request: Request
    warnings: list[SwitchWarning]


def as_meant(
    source: Columns, frame: pd.DataFrame, formula: Formula, request: Request, tells_blanks: bool
) -> Intake:
    """`source` has the cleaned columns that the analysis uses, from `frame`.

    `tells_blanks` is for a user who has said what a missing outcome counts as.
    """
    outcome = formula.outcome[-1]
    flags = [
        name
        for name, values in source.items()
        if is_flag_with_blanks(values) and not (tells_blanks and name in outcome.columns)
    ]
    columns = {name: clean(blanks_as_no(source[name])) for name in flags}
    if outcome.code is None and (formula.is_timed or not (formula.outcome[1:] or request.trials)):
        values = columns.get(outcome.columns[0], source[outcome.columns[0]])
        if not tells_blanks:
            _refuse_events_alone(values)
        if formula.is_timed:
            request = _with_censoring_told(values, request)
    if formula.is_timed:
        time = formula.outcome[0]
        columns |= as_dates(time, source, frame, request.is_literal)
        columns |= _from_single_precision(time, source, request)
    return Intake(columns, request, [about_flags(flags)] if flags else [])


def _refuse_events_alone(values: pd.Series) -> None:
    """Without its blanks, an outcome of "yes" or blank would have a risk of 100% in every arm."""
    if not values.hasnans:
        return
    levels = merged_levels(values)[1]
    if (pair := no_and_yes(levels)) is not None and list(levels) == [pair[1]]:
        raise InputError(
            f"The outcome {show(values.name)} is {listing(levels.values())} or blank. If a blank "
            f'means no event, fill it in, or write "{values.name}.notna()" as the outcome.'
        )


def _with_censoring_told(status: pd.Series, request: Request) -> Request:
    """Refuse a status that may be coded either way. In CDISC's CNSR, all above 0 is censored."""
    if not may_mark_censoring(status.name):
        return request
    levels = levels_of(status)[1]
    are_numbers = status.dtype.kind in "if"
    is_code = are_numbers or no_and_yes(dict.fromkeys(map(level_key, levels))) is not None
    if is_code and request.event is None and request.censored is None:
        raise InputError(
            f"By its name, {show(status.name)} may mark the censored patients and not the events. "
            f"Say which of {listing(levels)} is the event, with {option.event}."
        )
    reasons = [level for level in levels if are_numbers and level > 0]
    is_zero_censored = "0" in map(level_key, np.ravel(request.censored))
    is_cdisc = level_key(request.event) == "0" or (request.event is None and not is_zero_censored)
    if level_key(status.name) == "cnsr" and is_cdisc and reasons:
        return replace(request, event=0, censored=reasons)
    return request


def _from_single_precision(
    time: Variable, source: Columns, request: Request
) -> dict[Hashable, pd.Series]:
    """Stata and others store 0.1 as 0.100000001, which would lie past a horizon of 0.1."""
    columns = {}
    for name in (name for name in time.columns if source[name].dtype.kind == "f"):
        values = source[name].to_numpy()
        first = values[:_ENOUGH_TO_TELL]
        if not np.array_equal(first, first.astype(np.float32), equal_nan=True):
            continue
        digits = np.log10(np.where(values > 0, values, 1)) // 1 + 1
        scale = 10 ** (_SINGLE_DIGITS - digits).clip(0, 20)
        meant = values
        for candidate in (np.round(values * scale) / scale, np.float64(request.horizon or 0)):
            meant = np.where(candidate.astype(np.float32) == values, candidate, meant)
        if not np.array_equal(meant, values, equal_nan=True):
            columns[name] = pd.Series(meant, source[name].index, name=name)
    return columns
