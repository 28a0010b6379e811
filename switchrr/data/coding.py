"""Which level is the event, and which arm the control. Never guessed from sort order."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.numerics.arrays import Array
from switchrr.data.columns import as_missing, levels_of
from switchrr.errors import DataWarning, InputError, SwitchWarning, listing, option, show

_NO_AND_YES = [("0", "1"), ("no", "yes"), ("n", "y")]
_CONTROL_NAMES = {"placebo", "control"}
MOST_ARMS = 50
# "Total (95% CI)" is a sum; "TOTAL 2015" is a trial.
_TOTAL = re.compile(r"\s*((sub|grand )?totals?|sum|overall|all studies)\s*(:|\(.*CI\))?\s*$", re.I)


def level_key(level: Any) -> str:
    """What a level is matched by: case, stray spaces, and 1 against 1.0 or True do not count."""
    text = " ".join(unicodedata.normalize("NFKC", str(level)).split()).casefold()
    text = {"false": "0", "true": "1"}.get(text, text)
    return text.removesuffix(".0") if text.removesuffix(".0").lstrip("-").isdigit() else text


def is_total(label: Any) -> bool:
    """Whether a label reads like that of a row of sums."""
    return isinstance(label, str) and bool(_TOTAL.match(label))


def lookalikes(name: Hashable, levels: list[Any]) -> Iterator[SwitchWarning]:
    """Warn of a covariate's levels that differ only in how they were typed, or read like sums.

    They are not merged: genotypes such as AA and Aa differ in no other way.
    """
    for level in filter(is_total, levels):
        yield DataWarning(
            f"{show(name)} has the level {show(level)}. Drop rows that are sums of others."
        )
    alike: dict[str, list[Any]] = {}
    for level in levels:
        if isinstance(level, str):
            alike.setdefault(level_key(level).rstrip("."), []).append(level)
    if pairs := [" and ".join(map(show, each)) for each in alike.values() if len(each) > 1]:
        yield (
            DataWarning(
                f"{show(name)} has levels that look alike, and count as different: "
                f"{listing(pairs, 3, quote=False)}. If they mean the same, spell them the same."
            )
        )


def merged_levels(values: pd.Series) -> tuple[Array, dict[str, Any]]:
    """Codes, and the levels by their `level_key`."""
    codes, levels = levels_of(values)
    keys = [level_key(level) for level in levels]
    by_key: dict[str, Any] = {}
    for key, level in zip(keys, levels, strict=True):
        by_key.setdefault(key, level.strip() if isinstance(level, str) else level)
    if len(by_key) < len(keys):
        position = {key: i for i, key in enumerate(by_key)}
        codes = np.array([position[key] for key in keys])[codes]
    return codes, by_key


def no_and_yes(levels: dict[str, Any]) -> tuple[str, str] | None:
    """The keys for no and for yes, if the levels are among such a pair."""
    return next((pair for pair in _NO_AND_YES if set(levels) <= set(pair)), None)


def _says_yes(level: Any) -> bool:
    return any(level_key(level) == yes for _, yes in _NO_AND_YES)


def code_outcome(values: pd.Series, event: Any, may_be_constant: bool = False) -> tuple[Array, Any]:
    """Mark the events in a complete column. Returns the marks and the event's level."""
    name = show(values.name)
    codes, levels = merged_levels(values)
    seen = listing(levels.values())
    if values.dtype.kind == "f" and len(levels) > 2 and values.between(0, 1).all():
        raise InputError(
            f"The outcome {name} holds proportions. Give the number of events and {option.trials}, "
            f'as in "np.round({values.name} * n) ~ ..." with {option.trials:n}. {option.weights} '
            "are sampling weights."
        )
    if len(levels) > 2:
        raise InputError(
            f"The outcome {name} must have two levels, but has {seen}. Set any that mean "
            f"'not known' to missing, as in {as_missing(values.name, 'unknown')} when the file is "
            "read, "
            f"or recode it to two, and name the event with {option.event}. If it counts events, "
            f"give group sizes in {option.trials}."
        )
    if len(levels) == 1 and may_be_constant:
        return _code_constant(values, levels, event)
    if len(levels) == 1:
        raise InputError(
            f"The outcome {name} is {seen} in every row, so there is no effect to estimate. "
            "Check the column and any filter; for a table without events use srr.two_by_two."
        )
    if event is None:
        pair = no_and_yes(levels)
        if pair is None:
            options = " or ".join(f"{option.event(level)}" for level in levels.values())
            raise InputError(
                f"The outcome {name} has the levels {seen}. Say which is the event: {options}."
            )
        event = pair[1]
    if (key := level_key(event)) not in levels:
        raise InputError(
            f"{option.event(event)} is not a level of {name}. Choose from {seen}. Outcomes that "
            'are coded differently can each name their event, as in "status == '
            "'Dead' ~ "
            'age".'
        )
    return codes == list(levels).index(key), levels[key]


def counts_as_event(values: pd.Series, event: Any, if_missing: Any) -> bool:
    """Whether the level that is to stand for a missing outcome is the event."""
    levels, key = merged_levels(values)[1], level_key(if_missing)
    event = code_outcome(values, event, may_be_constant=True)[1]
    levels.setdefault(level_key(event), event)
    if key in levels:
        return key == level_key(event)
    # Any way of saying no or yes serves for any other, so that one value suits several outcomes.
    theirs, given = no_and_yes(levels), no_and_yes({key: if_missing})
    if theirs and given:
        return theirs[given.index(key)] == level_key(event)
    if len(levels) == 1 and not theirs and not _says_yes(if_missing):
        return False  # only the events were recorded
    raise InputError(
        f"{option.if_missing(if_missing)} is not a level of {show(values.name)}. Choose from "
        f"{listing(levels.values())}."
    )


def _code_constant(values: pd.Series, levels: dict[str, Any], event: Any) -> tuple[Array, Any]:
    """An outcome with one level, which says "yes", says "no", or must be named."""
    ((key, level),) = levels.items()
    pair = no_and_yes(levels)
    if event is None and pair is None:
        raise InputError(
            f"The outcome {show(values.name)} is {show(level)} in every row. Say which level is "
            f"the event with {option.event}, even if nobody had it."
        )
    if event is None and pair is not None:
        event = level if key == pair[1] else 1 if pair[1] == "1" else pair[1]
    elif pair is not None and level_key(event) not in pair:
        raise InputError(
            f"The outcome {show(values.name)} is {show(level)} in every row, which is not coded "
            f"like {option.event(event)}. Code all outcomes alike."
        )
    return np.full(len(values), key == level_key(event)), event


@dataclass(frozen=True)
class Arms:
    """A treatment column's levels: the control, then the active arms."""

    column: Hashable
    levels: list[Any]

    @property
    def active(self) -> list[Any]:
        """The arms that are compared with the control."""
        return self.levels[1:]

    def code(self, level: Any) -> int:
        """The position of a level."""
        keys = [level_key(each) for each in self.levels]
        if level_key(level) not in keys:
            raise InputError(
                f"{show(level)} is not an arm of {show(self.column)}. "
                f"Choose from {listing(self.levels)}."
            )
        return keys.index(level_key(level))

    def codes(self, values: pd.Series) -> Array:
        """The position of each value of a column; −1 where missing."""
        codes, levels = levels_of(values)
        return np.array([*map(self.code, levels), -1])[codes]

    def name(self, level: Any) -> str:
        """Name an arm for a patient. A control that is no treatment has no name."""
        if level_key(level) in {*dict(_NO_AND_YES), *_CONTROL_NAMES} and level == self.levels[0]:
            return ""
        is_yes_or_no = len(self.levels) == 2 and _says_yes(level) and level != self.levels[0]
        if is_yes_or_no and not self.name(self.levels[0]):
            return str(self.column)
        return self.label(level)

    def label(self, level: Any) -> str:
        """Name any arm, the control too. A code needs its column beside it."""
        return level if isinstance(level, str) else f"{self.column} = {level}"

    def describe(self) -> str:
        """Say which arm is the control."""
        return against_control(f"{self.column} = {listing(self.active)}", show(self.levels[0]))


def against_control(active: str, control: str) -> str:
    """Say which arms are compared, given their names."""
    return f"{active} against the control, {control}"


def event_name(column: Hashable, level: Any) -> str:
    """Name an event: by its column alone, if the level only says yes."""
    return str(column) if _says_yes(level) else f"{column} = {level}"


def code_arms(values: pd.Series, control: Any, needs_control: bool = True) -> tuple[Array, Arms]:
    """Number the arms of a complete column, from 0 for the control."""
    name = show(values.name)
    codes, levels = merged_levels(values)
    seen = listing(levels.values())
    pair = no_and_yes(levels)
    if not needs_control and control is None and pair is not None and list(levels) == [pair[1]]:
        return np.ones(len(codes), dtype=np.intp), Arms(values.name, [pair[0], *levels.values()])
    if len(levels) == 1:
        raise InputError(
            f"{name} is {seen} in every row: there is one arm only. Include the other arm's rows."
        )
    if len(levels) > MOST_ARMS:
        raise InputError(
            f"{name} has {len(levels):,} levels, and the limit is {MOST_ARMS} arms. "
            "Name the column of arms. If it is a dose, make a column of groups that keeps the "
            'controls apart, as in pd.cut(dose, [-1, 0, 10, np.inf], labels=["control", "low", '
            '"high"]).'
        )
    if control is None:
        recognised = [pair[0]] if pair else [key for key in levels if key in _CONTROL_NAMES]
        if len(recognised) != 1:
            options = " or ".join(f"{option.control(level)}" for level in list(levels.values())[:8])
            raise InputError(
                f"{name} has the levels {seen}. Say which is the reference: {options}."
            )
        control = recognised[0]
    if (key := level_key(control)) not in levels:
        raise InputError(f"{option.control(control)} is not a level of {name}. Choose from {seen}.")
    order = [key, *(other for other in levels if other != key)]
    renumbered = np.array([order.index(each) for each in levels])
    return renumbered[codes], Arms(values.name, [levels[each] for each in order])


def code_arms_with_gaps(values: pd.Series, control: Any) -> tuple[Array, Arms]:
    """As `code_arms`, with −1 for a row that has no arm."""
    has_arm, arm = values.notna().to_numpy(), np.full(len(values), -1, dtype=np.intp)
    arm[has_arm], arms = code_arms(values[has_arm], control)
    return arm, arms


def is_flag_with_blanks(values: pd.Series) -> bool:
    """For a column in which a blank is already missing."""
    is_named_so = str(values.name).upper().endswith("FL")
    return is_named_so and values.hasnans and list(values.dropna().unique()) == ["Y"]


def blanks_as_no(values: pd.Series) -> pd.Series:
    """The flag as Y and N."""
    return values.astype(object).fillna("N").infer_objects()


def about_flags(names: list[Hashable]) -> DataWarning:
    """Warn that the blanks in these columns of CDISC flags were read as N."""
    return DataWarning(
        f"Blanks were read as N in {listing(names)}, since CDISC writes a flag as Y or blank. If a "
        "blank there means 'not known', rename the column so that it does not end in FL."
    )
