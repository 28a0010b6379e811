"""What a forest plot takes from the user's own columns: an order, more text, and risk of bias."""

from __future__ import annotations

import string
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.numerics.arrays import Array
from switchrr.data.coding import level_key
from switchrr.data.columns import has_column, raw_column
from switchrr.errors import InputError, listing, show
from switchrr.formatting import number
from switchrr.meta.studies.ordering import ranks_by
from switchrr.meta.studies.studies import Studies
from switchrr.results.forest_rows import JUDGEMENTS

# The words of Cochrane's first tool, of RoB 2 and of ROBINS-I.
_WRITTEN_AS = {
    "low": ["l", "+"],
    "unclear": ["u", "?"],
    "some concerns": ["some concern", "some", "sc"],
    "moderate": [],
    "high": ["h", "-", "−", "–"],
    "serious": [],
    "critical": ["very high"],
    "no information": ["ni"],
}
_JUDGEMENT_OF = {word: name for name, words in _WRITTEN_AS.items() for word in [name, *words]}


def _by_heading(given: Any) -> dict[str, Hashable]:
    """From a column's name, a list of them, or a dict of headings."""
    if isinstance(given, Mapping):
        return {str(heading): name for heading, name in given.items()}
    names = [] if given is None else [given] if np.ndim(given) == 0 else given
    return {str(name): name for name in names}


@dataclass(frozen=True)
class StudyColumns:
    """The columns that were asked for, by their headings."""

    sort: Hashable
    texts: dict[str, Hashable]
    domains: dict[str, Hashable]

    @classmethod
    def of(cls, sort: Hashable, columns: Any, risk_of_bias: Any) -> StudyColumns:
        """From the plot's options."""
        domains = _by_heading(risk_of_bias)
        if len(domains) > len(string.ascii_uppercase):
            raise InputError(f"risk_of_bias= names {len(domains)} columns, and the limit is 26.")
        return cls(sort, _by_heading(columns), domains)

    def order(self, studies: Studies, effects: Array, weights: Array) -> Array:
        """Rising, but with the heaviest first. A study without the value comes last."""
        if self.sort is None:
            return np.arange(len(studies))
        keys = {"effect": effects, "weight": -weights}.get(level_key(self.sort))
        if keys is None:
            is_label = level_key(self.sort) == "study" and not has_column(studies.frame, self.sort)
            frame = pd.DataFrame({self.sort: studies.labels}) if is_label else studies.frame
            keys = ranks_by(frame, self.sort, "sort=").places
        return np.argsort(keys, kind="stable")

    def cells(self, studies: Studies) -> list[list[str]]:
        """Each study's extra cells."""
        columns = [raw_column(studies.frame, name, "columns=") for name in self.texts.values()]
        return [[_written(each.iloc[row]) for each in columns] for row in range(len(studies))]

    @property
    def letters(self) -> list[str]:
        """What stands over each domain's marks."""
        return list(string.ascii_uppercase[: len(self.domains)])

    def judgements(self, studies: Studies) -> list[list[str]]:
        """Each study's judgement in each domain; empty where it has none."""
        columns = [_judged(studies, name) for name in self.domains.values()]
        return [[each[row] for each in columns] for row in range(len(studies))]

    def key(self, studies: list[Studies]) -> list[str]:
        """A note that explains the marks that occur, and the letters."""
        if not self.domains:
            return []
        used = {name for each in studies for row in self.judgements(each) for name in row}
        meanings: dict[str, list[str]] = {}
        for name in filter(used.__contains__, JUDGEMENTS):
            meanings.setdefault(JUDGEMENTS[name], []).append(name)
        marks = ", ".join(f"({symbol}) {' or '.join(names)}" for symbol, names in meanings.items())
        letters = "; ".join(map("{}: {}".format, self.letters, self.domains))
        return [f"Risk of bias: {marks or 'not judged'}. {letters}."]


def _written(value: Any) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    return number(value) if isinstance(value, float) else str(value)


def _judged(studies: Studies, name: Hashable) -> list[str]:
    values = raw_column(studies.frame, name, "risk_of_bias=")
    words = [level_key(_written(each).replace("_", " ")) for each in values]
    words = [word.removesuffix(" of bias").removesuffix(" risk") for word in words]
    if unknown := [v for v, w in zip(values, words, strict=True) if w and w not in _JUDGEMENT_OF]:
        raise InputError(
            f"Column {show(name)} holds {listing(dict.fromkeys(unknown), 3)}, which is no "
            f"judgement of risk of bias. Write {listing(_WRITTEN_AS)}, or leave the cell empty."
        )
    return [_JUDGEMENT_OF.get(word, "") for word in words]
