"""Extraction sheets: headings in a reviewer's own words, and cells such as 12/100."""

from __future__ import annotations

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from switchrr.core.numerics.arrays import Array
from switchrr.data.columns import refuse_rows
from switchrr.errors import DataWarning, show, warn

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
_SLASH = re.compile(r"/([^/()\[\]]*)([)\]]?)[^/]*$")
_OF_A_TOTAL = _TOTALS | {
    "n",
    "all",
    "number",
    "risk",
    "analysed",
    "analyzed",
    "enrolled",
    "subjects",
}
_OF_NONEVENTS = {"alive", "dead", "died", "living", "survived", "survivors", "no", "not", "without"}
_OF_NONEVENTS |= {"free", "failure", "failures", "failed", "success", "successes", "negative"}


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
    events, second = (parts[i].replace(r"\D", "", regex=True).astype(float) for i in (0, 1))
    return np.array([events, events + second if _counts_nonevents(values.name) else second])


def _counts_nonevents(heading: Hashable) -> bool:
    """Whether a heading such as "Aspirin (dead/alive)" says that no total follows the slash."""
    slash = _SLASH.search(str(heading))
    words = set(re.findall(r"[^\W_]+", slash[1].lower() if slash else ""))
    if not slash or words & _OF_A_TOTAL or re.search(r"(?i)\bno(\.| of\b)", slash[1]):
        return False
    if words & _OF_NONEVENTS or any(word.startswith("non") for word in words):
        return True
    if slash[2]:
        warn(
            DataWarning(
                f"In the column {show(heading)}, the number after the slash was taken as all the "
                "patients. If it is those without the event, end the heading in "
                '"(events/non-events)".'
            )
        )
    return False


def layout_by_words(frame: pd.DataFrame) -> dict[str, Hashable] | None:
    """The columns of counts, if the headings name two arms and just one of them is a control."""
    by_role: dict[str, list[tuple[str, Hashable]]] = {}
    for name, values in frame.items():
        has_both = holds_fractions(values)
        if _NONEVENTS.search(str(name)) and not has_both:
            continue
        heading = re.sub(r"[(\[][^/]*/.*", "", str(name)) if has_both else str(name)
        words = re.findall(r"[^\W_]+|%", re.sub(r"(?i)\bno(\.| of\b)", "", heading))
        if quantity := "both" if has_both else _quantity(words):
            rest = [
                word for word in map(str.lower, words) if word not in _EVENTS | _TOTALS | _FILLERS
            ]
            by_role.setdefault(" ".join(rest), []).append((quantity, name))
    arms = {name: pair for name, columns in by_role.items() if name and (pair := _pair(columns))}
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
