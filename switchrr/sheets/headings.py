"""Extraction sheets: headings in a reviewer's own words, and cells such as 12/100."""

from __future__ import annotations

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from switchrr.errors import show
from switchrr.frames.columns import refuse_rows
from switchrr.numerics.arrays import Array

_COUNT = r"(\d{1,3}(?:[,. ]\d{3})+|\d+)"
_FRACTION = rf"^\s*{_COUNT}\s*/\s*{_COUNT}\s*(?:\([\d.,\s]+%?\s*\))?\s*$"
_EVENTS = {"events", "event", "cases"}
_TOTALS = {"total", "totals", "patients", "participants", "size", "randomised", "randomized"}
_FILLERS = {"number", "of", "in", "with", "the", "group", "arm", "sample", "n"}
_NO_TREATMENT = re.compile(r"\b(placebo|sham|untreated)\b")
# Only as a whole name: "tight glucose control" is a treatment.
_CONTROL = re.compile(
    r"((active|standard|usual|routine) )?(controls?|ctrl|comparator|comparison)"
    r"|no (treatment|intervention)|(standard|usual|routine) (care|treatment)"
)
_NONEVENTS = re.compile(r"(?i)\bnon.?(events?|cases)|\bno.events?|\bwithout\b|/\s*no\b")


def holds_fractions(values: pd.Series) -> bool:
    """Whether most of a column's cells are like 12/100."""
    cells = values.dropna()
    return values.dtype.kind == "O" and cells.astype(str).str.match(_FRACTION).mean() >= 0.5


def events_and_patients(values: pd.Series, labels: Array) -> Array:
    """The two sides of each such cell, along the first axis."""
    parts = values.astype(str).str.extract(_FRACTION)
    refuse_rows(
        (parts[0].isna() & values.notna()).to_numpy(),
        labels,
        f"Column {show(values.name)} has a cell that is not events/patients",
        mend="Write it like 12/100. A spreadsheet may have turned it into a date.",
    )
    return np.array([parts[i].replace(r"\D", "", regex=True).astype(float) for i in (0, 1)])


def layout_by_words(frame: pd.DataFrame) -> dict[str, Hashable] | None:
    """The columns of counts, if the headings name two arms and just one of them is a control."""
    found: dict[str, list[tuple[str, Hashable]]] = {}
    for name, values in frame.items():
        if _NONEVENTS.search(str(name)):
            continue
        words = re.findall(r"[^\W_]+|%", re.sub(r"(?i)\bno(\.| of\b)", "", str(name)))
        if quantity := "both" if holds_fractions(values) else _quantity(words):
            rest = [
                word for word in map(str.lower, words) if word not in _EVENTS | _TOTALS | _FILLERS
            ]
            found.setdefault(" ".join(rest), []).append((quantity, name))
    arms = {name: pair for name, columns in found.items() if name and (pair := _pair(columns))}
    controls = [name for name in arms if _NO_TREATMENT.search(name) or _CONTROL.fullmatch(name)]
    if len(arms) != 2 or len(controls) != 1:
        return None
    untreated = arms.pop(controls[0])
    return dict(
        zip(["events1", "n1", "events0", "n0"], [*arms.popitem()[1], *untreated], strict=True)
    )


def _quantity(words: list[str]) -> str:
    lower = set(map(str.lower, words))
    if lower & _EVENTS:
        return "events"
    if lower & _TOTALS or "N" in words:
        return "total"
    return "n" if "n" in words else ""


def _pair(columns: list[tuple[str, Hashable]]) -> tuple[Hashable, Hashable] | None:
    """An arm's events and patients. A small n is whichever of them the other column is not."""
    by_quantity = dict(columns)
    for events, total in [("both", "both"), ("events", "total"), ("events", "n"), ("n", "total")]:
        if sorted(quantity for quantity, _ in columns) == sorted({events, total}):
            return by_quantity[events], by_quantity[total]
    return None
