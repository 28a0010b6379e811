"""What opens a safety section: kinds of event, the worst severity, and the time on treatment."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.numerics.arrays import Array
from switchrr.data.coding import level_key, merged_levels
from switchrr.data.columns import column, is_categorical, numbers_in, refuse_rows
from switchrr.data.durations import days_between, in_days
from switchrr.data.subsets import rows_picked
from switchrr.errors import InputError, listing, option, show

ANY_EVENT, NOT_RECORDED = "Any event", "not recorded"
_SEVERITIES = {"mild": 1, "moderate": 2, "severe": 3, "life threatening": 4, "fatal": 5, "death": 5}
# Medians that differ by more than this factor are unlike.
_UNLIKE = 1.25


@dataclass(frozen=True)
class CountedEvents:
    """The events that count: their `rows` in the whole file, and their patients."""

    whole: pd.DataFrame
    rows: Array
    owners: Array
    arm_of: Array

    def by_arm(self, patients: Array) -> Array:
        return np.bincount(self.arm_of[patients], minlength=self.arm_of.max() + 1)

    def kinds(self, overview: Any) -> dict[str, tuple[Array, Array]]:
        """The patients and the events by arm: of any event, and of each kind that is asked for."""
        overview = {} if overview is None else overview
        if not isinstance(overview, Mapping) or any(map(np.isscalar, overview.values())):
            raise InputError(
                f"{option.overview} takes a filter under each heading, as in "
                '{"Serious": {"AESER": "Y"}}.'
            )
        owners = {ANY_EVENT: self.owners} | {
            str(name): self.owners[np.isin(self.rows, rows_picked(self.whole, each, "overview"))]
            for name, each in overview.items()
        }
        return {
            name: (self.by_arm(np.unique(each)), self.by_arm(each)) for name, each in owners.items()
        }

    def worst(self, severity: Hashable) -> dict[Any, Array]:
        """The patients of each arm, by the severity of their worst event."""
        codes, levels = merged_levels(
            values := column(self.whole, severity, f"{option.severity}").iloc[self.rows]
        )
        names, is_known = list(levels.values()), values.notna().to_numpy()
        order = np.argsort(_ranks(values, names), kind="stable")
        worst = np.full(len(self.arm_of), -2)
        np.maximum.at(
            worst, self.owners, np.where(is_known, np.append(np.argsort(order), -1)[codes], -1)
        )
        found = {
            names[each]: self.by_arm(np.flatnonzero(worst == rank))
            for rank, each in enumerate(order)
        }
        unknown = np.flatnonzero(worst == -1)
        return found | ({NOT_RECORDED: self.by_arm(unknown)} if len(unknown) else {})


def _ranks(values: pd.Series, levels: list[Any]) -> list[float]:
    """The alphabet is never taken for an order of severity."""
    if not is_categorical(values) or values.cat.ordered:
        return list(range(len(levels)))
    keys = [level_key(level).replace("-", " ") for level in levels]
    grades = [re.fullmatch(r"(?:grade )?(\d+)\b.*", key) for key in keys]
    ranks = [
        float(grade[1]) if grade else _SEVERITIES.get(key, np.nan)
        for key, grade in zip(keys, grades, strict=True)
    ]
    if np.isnan(ranks).any():
        raise InputError(
            f"The order of {listing(levels)} in {show(values.name)} is not known. Make the column "
            "an ordered categorical, from the mildest up, or give numbered grades."
        )
    return ranks


def median_exposures(patients: pd.DataFrame, exposure: Any, arm_of: Array) -> Array:
    """Each arm's median time on treatment, from a column of times or from two of dates."""
    if isinstance(exposure, list | tuple) and len(exposure) == 2:
        first, last = (column(patients, name, f"{option.exposure}") for name in exposure)
        times = days_between(first, last, patients) + 1
    else:
        name = exposure[0] if isinstance(exposure, list) and len(exposure) == 1 else exposure
        times = numbers_in(in_days(column(patients, name, f"{option.exposure}")), patients.index)
    refuse_rows(
        times < 0, patients.index, "The time on treatment is negative", times, "Correct it."
    )
    return pd.Series(times).groupby(arm_of).median().reindex(range(arm_of.max() + 1)).to_numpy()


@dataclass(frozen=True)
class Overview:
    """Each array has a value for each arm, from the control on.

    Attributes
    ----------
    kinds : dict
        The patients with each kind of event, and their events.
    worst : dict
        The patients by the level of the column `severity` that their worst event had.
    exposures : array, optional
        The median of what `exposure` names.
    """

    kinds: dict[str, tuple[Array, Array]]
    severity: Hashable = None
    worst: dict[Any, Array] = field(default_factory=dict)
    exposure: str = ""
    exposures: Array | None = None

    @property
    def has_unlike_exposures(self) -> bool:
        known = np.empty(0) if self.exposures is None else self.exposures[~np.isnan(self.exposures)]
        return len(known) > 1 and bool(max(known) > _UNLIKE * min(known))
