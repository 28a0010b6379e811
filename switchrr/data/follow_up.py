"""An outcome written as ``Surv(time, status)``, and what it comes to at a horizon."""

from __future__ import annotations

import difflib
import math
import numbers
import re
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from switchrr.core.numerics.arrays import Array
from switchrr.core.numerics.tolerances import ROUNDING
from switchrr.data.coding import (
    Arms,
    code_outcome,
    event_name,
    level_key,
    merged_levels,
    no_and_yes,
)
from switchrr.data.columns import numbers_in, refuse_rows
from switchrr.data.formulas.design import Design
from switchrr.data.formulas.expressions import Columns
from switchrr.data.formulas.formula import Variable
from switchrr.data.incidence import CENSORED, COMPETING, EVENT, LifeTable, ranked
from switchrr.errors import (
    DataWarning,
    InputError,
    SmallSampleWarning,
    SwitchWarning,
    listing,
    option,
    show,
)

_CENSORED_NAMES = {"0", "censored", "censor", "cens", "alive"}
_NO_EVENT = re.compile(r"lost|ltfu|withdr|drop|unknown|missing|ongoing|complet|end of|censor|alive")
_FEW_AT_RISK = 10
# A horizon with under this share of the events, and of the typical time, may be in another unit.
_TOO_EARLY = 0.01
_SINGLE_PRECISION = 1e-7


def may_mark_censoring(name: Any) -> bool:
    """CDISC's CNSR is 1 for a censored patient; other data's "cens" is 1 for an event."""
    return bool(re.search(r"(?i)cnsr|cens|alive", str(name)))


def check_horizon(horizon: Any) -> None:
    """Refuse what is not one time."""
    is_number = isinstance(horizon, numbers.Real) and not isinstance(horizon, bool)
    if not is_number or not 0 <= float(horizon) < math.inf:
        raise InputError(
            f"{option.horizon(horizon):.50} must be a number from 0 up, in the units of the times. "
            "For several horizons, give a list to srr.trial."
        )


def time_text(time: float) -> str:
    """A time, as it is written in a label."""
    return f"{time:,.10g}"


@dataclass(frozen=True)
class FollowUp:
    """Each row's time and status, and the words for them."""

    times: Array
    status: Array
    unit: str
    event: str
    name: str
    event_key: str
    level: Any
    competing: list[Any]
    is_censoring_unnamed: bool

    @classmethod
    def of(
        cls, times: pd.Series, status: pd.Series, rows: pd.Index, event: Any, censored: Any
    ) -> FollowUp:
        """From the two complete columns. `rows` names their rows."""
        if times.dtype.kind in "mMb":
            raise InputError(
                f"Surv takes the time first, as a number, and {show(times.name)} is not one. "
                "From two dates, write end - start."
            )
        values = times.to_numpy() if times.dtype.kind == "i" else numbers_in(times, rows)
        mend = "Correct the end or the start." if "-" in str(times.name) else ""
        refuse_rows(values < 0, rows, f"{show(times.name)} has a negative time", values, mend)
        codes, level, competing = _code_status(status, event, censored)
        described = f"{status.name} = {show(level)}"
        is_condition = show(level) == "True" and not str(status.name).isidentifier()
        described = str(status.name) if is_condition else described
        name = event_name(status.name, level)
        unnamed = bool(competing) and censored is None and CENSORED not in codes
        return cls(
            values,
            status=codes,
            unit=str(times.name),
            event=described,
            name=name,
            event_key=level_key(level),
            level=level,
            competing=competing,
            is_censoring_unnamed=unnamed,
        )

    def cautions(self) -> Iterator[SwitchWarning]:
        """Warnings of a status that counts as a competing event, and may not be one."""
        if self.is_censoring_unnamed:
            yield (
                DataWarning(
                    f"No status means censored, so {listing(self.competing)} counts as a "
                    "competing event.",
                    mend=(
                        f"Name any that does with {option.censored}, or confirm this with "
                        "censored=[]."
                    ),
                )
            )
        for level in self.competing:
            key = level_key(level)
            is_misspelt = difflib.get_close_matches(key, [self.event_key, "censored"], cutoff=0.8)
            if isinstance(level, str) and (is_misspelt or _NO_EVENT.search(key)):
                yield (
                    DataWarning(
                        f"The status {show(level)} counts as a competing event, after which the "
                        "event cannot happen. If it means censored, or is misspelt, recode it."
                    )
                )

    def words(self, horizon: float) -> tuple[str, str]:
        """The event by a horizon: in full, and by name."""
        by = f"by {self.unit} = {time_text(horizon)}"
        competing = f", with {listing(self.competing)} competing" if self.competing else ""
        return f"{self.event}, {by}{competing}", f"{self.name} {by}"

    @cached_property
    def ranks(self) -> tuple[Array, Array]:
        """The distinct times, and the position of each row's among them."""
        return ranked(self.times)

    def risk_curve(self, rows: Array, weights: Array) -> tuple[Array, Array]:
        """The times of some rows, and their risk by each."""
        distinct, positions = self.ranks
        table = LifeTable.of(positions[rows], self.status[rows], weights[rows])
        return distinct[: len(table.events)], table.risks()

    def at(
        self,
        horizon: float,
        cell: Array,
        people: Array | None,
        weights: Array | None,
        describe: Callable[[int], str],
    ) -> AtHorizon:
        """Each row's outcome by the horizon. Censoring is allowed for within each `cell`."""
        distinct, positions = self.ranks
        rounding = ROUNDING * horizon
        n_before = np.searchsorted(distinct, horizon - rounding)
        n_within = np.searchsorted(distinct, horizon + rounding, "right")
        status = self.status * (positions < n_within)
        is_followed = positions >= n_before
        is_censored = (status == CENSORED) & ~is_followed
        outcome, inflation, few = (status == EVENT).astype(float), np.ones(len(cell)), []
        for each in np.flatnonzero(np.bincount(cell, is_censored)).tolist():
            rows = np.flatnonzero(cell == each)
            count, weight = (None if x is None else x[rows] for x in (people, weights))
            own, own_status, lost = (
                np.minimum(positions[rows], n_within),
                status[rows],
                is_censored[rows],
            )
            if lost[own == own.max()].any():
                raise InputError(
                    f"{option.horizon(horizon)} is past the follow-up {describe(each)}, which ends "
                    f"at {self.unit} = {time_text(distinct[own.max()])}. Choose an earlier horizon."
                )
            outcome[rows], inflation[rows] = _pseudo_values(own, own_status, lost, count, weight)
            n_at_risk = np.sum(is_followed[rows] * (1 if count is None else count))
            if n_at_risk < _FEW_AT_RISK:
                few.append(f"{n_at_risk:.0f} {describe(each)}")
        warnings = [*self._too_early(horizon, status), *_few_at_risk(horizon, few)]
        return AtHorizon(
            horizon,
            outcome,
            inflation if is_censored.any() else None,
            status,
            is_followed,
            warnings,
        )

    def _too_early(self, horizon: float, status: Array) -> Iterator[SwitchWarning]:
        n_by_then, n_ever = (np.count_nonzero(each == EVENT) for each in (status, self.status))
        is_early = n_by_then < _TOO_EARLY * n_ever
        if is_early and (not n_by_then or horizon < _TOO_EARLY * np.median(self.times)):
            yield (
                SmallSampleWarning(
                    f"{'Hardly any' if n_by_then else 'No'} event has happened by the horizon of "
                    f"{horizon:g}, while {self.unit} runs to {time_text(self.times.max())}.",
                    mend=(
                        "Check that the two are in the same unit; a difference of dates is in days."
                    ),
                )
            )


def _few_at_risk(horizon: float, few: list[str]) -> Iterator[SwitchWarning]:
    if few:
        yield (
            SmallSampleWarning(
                f"Few patients are still at risk at {time_text(horizon)}: "
                f"{listing(few, 4, quote=False)}. The risk then rests on those few, and its "
                "interval can be too narrow.",
                mend="Choose an earlier horizon.",
            )
        )


class AtHorizon(NamedTuple):
    """Rows at a horizon.

    Attributes
    ----------
    outcome : array
        1 or 0 for the event; where some are censored, pseudo-values, which can lie outside [0, 1].
    inflation : array or None
        How many times the binomial variance that leaves a patient with. None if none is censored.
    status : array
        With later events counted as `CENSORED`.
    is_followed : array of bool
        Who is at risk at the horizon.
    """

    horizon: float
    outcome: Array
    inflation: Array | None
    status: Array
    is_followed: Array
    warnings: list[SwitchWarning]

    @property
    def is_censored(self) -> Array:
        """Whose outcome by the horizon is not known."""
        return (self.status == CENSORED) & ~self.is_followed


def _pseudo_values(
    positions: Array, status: Array, is_censored: Array, count: Array | None, weight: Array | None
) -> tuple[Array, float]:
    """One cell's pseudo-values, and their variance over the binomial variance."""
    mass = count if weight is None else weight if count is None else count * weight
    values = LifeTable.of(positions, status, mass).pseudo_values().ravel()[3 * positions + status]
    risk = np.average(values, weights=mass)
    if not ROUNDING < risk < 1 - ROUNDING:
        # There is no variance to go by, so only those whose outcome is known count.
        return np.full(len(values), round(risk)), 1 / np.average(~is_censored, weights=count)
    return values, max(np.average((values - risk) ** 2, weights=mass) / (risk * (1 - risk)), 1)


def _code_status(values: pd.Series, event: Any, censored: Any) -> tuple[Array, Any, list[Any]]:
    """The status of each row, the event's level, and the levels that compete with it."""
    name, (codes, levels) = show(values.name), merged_levels(values)
    seen, pair = listing(levels.values()), no_and_yes(levels)
    if pair is not None and censored is None:
        if level_key(event) == pair[0] and not may_mark_censoring(values.name):
            raise InputError(
                f"With {option.event(event)}, the other level of {name} would mean censored. If "
                f"so, name it with {option.censored}. For the chance of being free of the event, "
                f"leave {option.event} out and reverse the sign of θ."
            )
        is_event, level = code_outcome(values, event, may_be_constant=True)
        return is_event.astype(np.int8), level, []
    told = [] if censored is None else np.ravel(np.array(censored, dtype=object)).tolist()
    # A number or a usual word for censoring may be given although nobody has it.
    is_numbered = values.dtype.kind in "if" and (
        len(told) > 1 or list(map(level_key, told)) == ["0"]
    )
    words = [
        each for each in told if not is_numbered and level_key(each) not in _CENSORED_NAMES - {"0"}
    ]
    for argument, level in [("event", event), *(("censored", each) for each in words)]:
        if level is not None and level_key(level) not in levels:
            raise InputError(
                f"{option[argument](level)} is not a level of {name}. Choose from {seen}."
            )
    lost = _CENSORED_NAMES & set(levels) if censored is None else set(map(level_key, told))
    others = [key for key in levels if key not in lost]
    key = others[0] if event is None and lost and len(others) == 1 else level_key(event)
    # To R's Surv, 1 beside 2 means censored.
    is_as_in_r = censored is None and set(levels) == {"1", "2"} and key == "2"
    if key not in others or is_as_in_r:
        raise InputError(
            f"The status {name} has the levels {seen}. Name the event with {option.event}, and "
            f"the level that means censored with {option.censored}. Any other level is a competing "
            "event."
        )
    kinds = [EVENT if each == key else CENSORED if each in lost else COMPETING for each in levels]
    competing = [levels[each] for each in others if each != key]
    return np.array(kinds, dtype=np.int8)[codes], levels[key], competing


def censoring_groups(
    arm: Array, arms: Arms, modifiers: Design
) -> tuple[Array, Callable[[int], str]]:
    """Each row's group, and words for a group: its arm, and its level of any sole modifier."""
    factors, n_arms = list(modifiers.factors.values()), len(arms.levels)
    has_levels = len(factors) == 1 and factors[0].levels is not None
    group = arm + n_arms * factors[0].values.astype(np.intp) if has_levels else arm

    def describe(each: int) -> str:
        text = f"in the arm {arms.column} = {show(arms.levels[each % n_arms])}"
        if has_levels:
            ((name, values),) = modifiers.labels(np.flatnonzero(group == each)[:1]).items()
            text += f" where {name} = {show(values.iloc[0])}"
        return text

    return group, describe


def late_statuses_filled(
    outcome: list[Variable],
    source: Columns,
    index: pd.Index,
    horizon: float,
    compute: Callable[[Variable, Columns, pd.Index], pd.Series],
) -> dict[Hashable, pd.Series]:
    """Past the horizon any status gives the same outcome, so a missing one need drop nobody."""
    time, status = outcome
    names = [name for name in status.columns if name not in time.columns]
    gaps = {name: source[name] for name in names if 0 < source[name].count() < len(index)}
    has_time = np.all([source[name].notna() for name in time.columns], axis=0)
    if not gaps or not has_time.any():
        return {}
    columns = {name: source[name][has_time].reset_index(drop=True) for name in time.columns}
    times, is_late = compute(time, columns, index[has_time]), has_time.copy()
    last_time = horizon * (1 + _SINGLE_PRECISION)
    is_late[has_time] = times.dtype.kind in "if" and np.ravel(times) > last_time
    return {name: each.mask(is_late & each.isna(), each.mode()[0]) for name, each in gaps.items()}
