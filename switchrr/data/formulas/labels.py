"""Labels in a formula, as in ``status == "dead"``. They match as ``event=`` matches a level."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from switchrr.data.coding import level_key, no_and_yes
from switchrr.data.columns import clean, is_categorical, levels_of
from switchrr.errors import DataWarning, InputError, SwitchWarning, listing, show


def has_label(values: pd.Series, labels: list[Any]) -> pd.Series:
    """Which rows have one of the labels. Case, stray spaces and 1 against "1" do not count."""
    codes, levels = levels_of(clean(values))
    keys = set(map(level_key, labels))
    is_named = np.array([*(level_key(level) in keys for level in levels), False])
    return pd.Series(is_named[codes], values.index, name=values.name)


class LabelTest:
    """A test of whether a column has one of some labels."""

    def __init__(self, values: pd.Series, labels: list[Any]) -> None:
        self.name, self.labels = values.name, labels
        self.levels: list[Any] = []
        has_words = any(isinstance(label, str) for label in labels)
        if values.dtype.kind not in "mM" and (has_words or values.dtype.kind == "O"):
            cleaned = clean(values)
            is_listed = is_categorical(cleaned)
            self.levels = cleaned.cat.categories.tolist() if is_listed else levels_of(cleaned)[1]
        self._keys = dict.fromkeys(map(level_key, self.levels))
        # Numbers beside numbers, and dates beside anything, are compared as Python compares them.
        self.is_of_words = bool(self.levels) and (
            has_words or any(isinstance(level, str) for level in self.levels)
        )

    @property
    def needs_case(self) -> bool:
        """Whether nothing else tells the levels apart, as with the genotypes AA, Aa and aa."""
        return len(self._keys) == 1 < len(self.levels) and set(self.labels) <= set(self.levels)

    def refuse_unknown_labels(self) -> None:
        """A label that no row has is most often a slip, and would make the test false throughout.

        Where every row has one level, or says no, the other answer may simply not have occurred.
        """
        known = no_and_yes(self._keys)
        if known is None and len(self._keys) == 1:
            return
        for label in self.labels:
            if level_key(label) not in (known or self._keys):
                raise InputError(
                    f"{show(label)} is not a level of {show(self.name)}. Choose from "
                    f"{listing(self.levels)}. If it is a level that nobody had, take it out of the "
                    "formula, or make the column a categorical that lists it."
                )

    def merged_cases(self) -> Iterator[SwitchWarning]:
        """Warn where a covariate's level is matched together with others that differ in case."""
        for label in self.labels:
            alike = [level for level in self.levels if level_key(level) == level_key(label)]
            if len({str(level).strip() for level in alike}) > 1:
                yield DataWarning(
                    f"In {show(self.name)}, the label {show(label)} matches {listing(alike)}. If "
                    "these mean different things, give them names that differ in more than case."
                )
