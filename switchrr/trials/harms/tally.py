"""How many patients of each arm had each term, any term of a system, and any at all."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from switchrr.core.counts import Counts
from switchrr.core.numerics.arrays import Array
from switchrr.data.coding import Arms, level_key, lookalikes
from switchrr.data.columns import column, levels_of
from switchrr.errors import DataWarning, listing, option, show, warn

ANY = "any"
UNCODED = "Uncoded"
_NO_EVENT = re.compile(
    r"(none|nil|no|no (adverse )?(events?|aes?|reactions?)|no side.effects?)( reported)?\.?"
)


@dataclass(frozen=True)
class Tally:
    """Each of `lines` has a ``term`` and perhaps a ``system``; `ANY` marks a total.

    `affected` has a row for each line and a column for each arm, and `patients` is their N.
    `n_events` is laid out as `affected` is, and counts every event of those patients.
    """

    lines: pd.DataFrame
    affected: Array
    patients: Array
    arms: Arms
    n_events: Array

    @classmethod
    def of(cls, labels: pd.DataFrame, owners: Array, arm_of: Array, arms: Arms) -> Tally:
        """`labels` and `owners` have a row for each event, and `arm_of` one for each patient."""
        n_arms, names = len(arms.levels), list(labels.columns)
        events = labels.assign(owner=owners)
        # Each event is also one of its system, and one of any kind.
        totals = [events.assign(**dict.fromkeys(names[i:], ANY)) for i in range(len(names))]
        had = (
            pd.concat([*totals, events])
            .groupby([*names, "owner"], sort=False)
            .size()
            .reset_index(name="times")
        )
        overall = pd.DataFrame([dict.fromkeys(names, ANY)])
        lines = pd.concat([overall, had[names]]).drop_duplicates(ignore_index=True)
        line = pd.MultiIndex.from_frame(lines).get_indexer(pd.MultiIndex.from_frame(had[names]))
        cells = line * n_arms + arm_of[had["owner"].to_numpy()]
        affected, n_events = (
            np.bincount(cells, each, len(lines) * n_arms).reshape(-1, n_arms).astype(np.int64)
            for each in (None, had["times"])
        )
        patients = np.bincount(arm_of[arm_of >= 0], minlength=n_arms)
        order = cls(lines, affected, patients, arms, n_events).in_order(affected.sum(axis=1))
        return cls(
            lines.iloc[order].reset_index(drop=True),
            affected[order],
            patients,
            arms,
            n_events[order],
        )

    @property
    def is_term(self) -> Array:
        return (self.lines["term"] != ANY).to_numpy()

    @property
    def frequency(self) -> Array:
        return self.affected.sum(axis=1)

    @property
    def shares(self) -> Array:
        return self.affected / self.patients

    @property
    def tables(self) -> Counts:
        """Each line's comparison with the control, for one active arm after another."""
        n_lines, n_active = len(self.lines), len(self.arms.active)
        return Counts(
            self.affected[:, 1:].T.ravel(),
            np.repeat(self.patients[1:], n_lines),
            np.tile(self.affected[:, 0], n_active),
            np.full(n_lines * n_active, self.patients[0]),
        )

    @cached_property
    def names(self) -> Array:
        """What each line is called: its term, or else its system."""
        names = np.where(self.is_term, self.lines["term"], self.lines.iloc[:, 0])
        return np.where(names == ANY, "Any event", names)

    @property
    def distinct_names(self) -> Array:
        """The lines' names, with the system added to a term that is in several systems."""
        is_split = self.is_term & self.lines["term"].duplicated(keep=False).to_numpy()
        return np.where(
            is_split, self.names + " (" + self.names[self.system_lines] + ")", self.names
        )

    def ranked(self, *keys: Array) -> Array:
        """The lines from the greatest key down; ties go by the next key, and at last by name."""
        alphabetical = np.array([name.casefold() for name in self.names])
        return np.lexsort([alphabetical, *(-key for key in keys[::-1])])

    def in_order(self, *keys: Array) -> Array:
        """Order the systems, and the terms within each, by some keys. Totals come first."""
        rank = np.argsort(self.ranked(*keys))
        rank[0] = -1
        if "system" not in self.lines:
            return np.argsort(rank)
        return np.lexsort([rank, self.is_term, rank[self.system_lines]])

    @cached_property
    def system_lines(self) -> Array:
        """For each line, that of its system's total; without systems, that of any event."""
        if "system" not in self.lines:
            return np.zeros(len(self.lines), dtype=np.intp)
        totals = np.flatnonzero(~self.is_term)
        systems = self.lines["system"]
        return totals[pd.Index(systems.iloc[totals]).get_indexer(systems)]


def coded(events: pd.DataFrame, name: Hashable, argument: str) -> Array:
    """Each event's term or system, as text."""
    codes, levels = levels_of(column(events, name, f"{option[argument]}"))
    if (is_blank := codes < 0).any():
        warn(
            DataWarning(
                f"{show(name)} is blank in row {listing(events.index[is_blank], 5)}, which counts "
                f"as {UNCODED!r}.",
                mend=(
                    "Code each event. If such a row only marks a patient without events, leave "
                    f"it out with {option.event_subset}."
                ),
            )
        )
    # Spellings are merged, since a term that is split in two could hide a harm.
    spellings: dict[str, dict[str, None]] = {}
    for code in np.argsort(-np.bincount(codes[~is_blank], minlength=len(levels)), kind="stable"):
        spellings.setdefault(level_key(levels[code]), {})[str(levels[code]).strip()] = None
    if merged := [" and ".join(map(show, each)) for each in spellings.values() if len(each) > 1]:
        warn(
            DataWarning(
                f"These spellings of {show(name)} count as one: {listing(merged, 3, quote=False)}."
            )
        )
    for message in lookalikes(name, [next(iter(each)) for each in spellings.values()]):
        warn(message)
    if empty := [level for level in levels if _NO_EVENT.fullmatch(level_key(level))]:
        warn(
            DataWarning(
                f"{listing(empty)} in {show(name)} counts as an event, so patients without one are "
                "counted under “any event”.",
                mend=(
                    "If such a row only marks a patient without events, leave it out with "
                    f"{option.event_subset}."
                ),
            )
        )
    labels = [next(iter(spellings[level_key(level)])) for level in levels]
    labels = [f"{ANY} (as coded)" if label == ANY else label for label in labels]
    return np.array([*labels, UNCODED], dtype=object)[codes]


def warn_of_split_terms(labels: pd.DataFrame) -> None:
    terms = labels.drop_duplicates()["term"]
    if len(split := terms[terms.duplicated() & (terms != UNCODED)].unique()):
        warn(
            DataWarning(
                f"{listing(split, 5)} is under more than one system, and is counted in each by "
                "itself. Give each term its primary system."
            )
        )
