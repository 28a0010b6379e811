"""The summary of findings in GRADE's layout. The certainty is the user's judgement, never ours."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from switchrr.data.coding import level_key
from switchrr.errors import InputError, listing, show
from switchrr.meta.layout.findings import Findings
from switchrr.results.summary import Summary

_CERTAINTY = {
    "high": "⊕⊕⊕⊕ High",
    "moderate": "⊕⊕⊕○ Moderate",
    "low": "⊕⊕○○ Low",
    "very low": "⊕○○○ Very low",
    "": "not rated",
}


def for_each_row(given: Any, names: Sequence[Sequence[Any]], argument: str) -> list[Any]:
    """From one value for all rows, a list of one each, or a dict by any of a row's `names`.

    A row's first name outranks its later ones. A row that a dict leaves out gets None.
    """
    if isinstance(given, Mapping | pd.Series):
        by_key = {level_key(name): value for name, value in given.items()}
        keys = [[level_key(name) for name in each] for each in names]
        known = {key for each in keys for key in each}
        if unknown := [name for name, _ in given.items() if level_key(name) not in known]:
            rows = listing(dict.fromkeys(each[0] for each in names if each), 20) or "unnamed"
            raise InputError(f"{argument}= names {listing(unknown)}, but the rows are {rows}.")
        return [next((by_key[key] for key in each if key in by_key), None) for each in keys]
    values = [given] * len(names) if np.ndim(given) == 0 else list(given)
    if len(values) != len(names):
        raise InputError(
            f"{argument}= has {len(values):,} values for {len(names):,} rows. Give one for all, "
            "one for each, or a dict by the rows' names."
        )
    return values


def grade_table(
    findings: Findings,
    certainty: Sequence[Any],
    comments: Sequence[Any],
    facts: dict[str, str],
    warnings: list[str],
) -> Summary:
    """`certainty` and `comments` have a value, or None, for each row of the findings."""
    absolute = ["Risk with control, per 1,000"]
    absolute += [f"{what}, {findings.in_1000}" for what in ("Risk with treatment", "Difference")]
    columns = dict(zip(absolute, findings.per_1000(), strict=True))
    columns |= findings.columns([findings.measure])
    sizes = findings.sizes
    columns["Participants (studies)"] = [
        f"{participants:,} ({studies:,})"
        for participants, studies in zip(sizes["participants"], sizes["studies"], strict=True)
    ]
    columns["Certainty of the evidence (GRADE)"] = list(map(_rated, certainty))
    if not pd.isna(list(comments)).all():
        columns["Comments"] = ["" if pd.isna(each) else str(each) for each in comments]
    columns |= findings.by_better_measure()
    summary = findings.summary(columns, [findings.measure], facts, warnings)
    judged = "The certainty of the evidence is for the review's authors to judge, not the software."
    return replace(summary, notes=[*summary.notes, judged])


def _rated(certainty: Any) -> str:
    key = (
        "" if pd.isna(certainty) else level_key(str(certainty).replace("_", " ").replace("-", " "))
    )
    if key not in _CERTAINTY:
        levels = listing(filter(None, _CERTAINTY))
        raise InputError(f"certainty={show(certainty)} is no level of GRADE. Choose from {levels}.")
    return _CERTAINTY[key]
