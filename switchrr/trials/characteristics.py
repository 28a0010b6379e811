"""The table of the patients' characteristics at baseline."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.numerics.arrays import Array
from switchrr.data.coding import level_key, no_and_yes
from switchrr.data.columns import column, is_categorical, levels_of, numbers_in, refuse_infinite
from switchrr.data.durations import in_days
from switchrr.data.labels import Labels
from switchrr.data.repeated_rows import is_identifier
from switchrr.errors import InputError, in_any_case, listing, show
from switchrr.formatting import fixed
from switchrr.results.documents.blocks import INDENT
from switchrr.results.paper_tables import share_text
from switchrr.results.summary import Summary
from switchrr.trials.outcomes import Outcomes

TITLE = "Baseline characteristics"
# Whole numbers with at most this many values are levels. Text with more than the next is no factor.
_FEW_NUMBERS, _MOST_LEVELS = 5, 50
# Past this skewness a mean describes few patients.
_SKEWED = 1
_MISSING = f"{INDENT}Missing"

_Line = tuple[str, list[str]]


def characteristics_table(outcomes: Outcomes, frame: pd.DataFrame, columns: Any) -> Summary:
    """Describe everyone who was randomised, whether or not they were analysed."""
    patients, lines, arms = _Patients(outcomes, frame), list[_Line](), outcomes.names.arms
    for name, kind in _kinds(columns).items():
        values = in_days(column(frame, name, "the baseline table"))
        if values.name == arms.arms.column:
            raise InputError(f"{show(name)} is the treatment, and heads the columns. Leave it out.")
        lines += patients.lines(values, kind, outcomes.names.labels)
    names = [*(arms.of(arms.arms.levels[each]) for each in arms.order), "Overall"]
    headings = [
        f"{name} (N = {n:,.0f})" for name, n in zip(names, patients.counts.sum(axis=1), strict=True)
    ]
    table = pd.DataFrame([[text, *cells] for text, cells in lines], columns=["", *headings])
    notes = ["All randomised patients are described."]
    if any(text == _MISSING for text, _ in lines):
        notes.append("Percentages are of those whose value is known.")
    if (weights := outcomes.worded.weights) is not None:
        notes.append(f"Counts are not weighted. Everything else is weighted by {weights}.")
    facts = {name: text for name, text in outcomes.worded.facts().items() if name == "Subset"}
    return Summary(TITLE, facts, {"": table}, [" ".join(notes)], [])


def _kinds(columns: Any) -> dict[Hashable, str | None]:
    if isinstance(columns, Mapping):
        offered = ["mean", "median", "levels"]
        kinds = {k: v and in_any_case("characteristics", v, offered) for k, v in columns.items()}
    else:
        kinds = dict.fromkeys(columns if pd.api.types.is_list_like(columns) else [columns])
    if not kinds or isinstance(columns, bool):
        raise InputError('Name the columns to describe, such as ["age", "sex"].')
    return kinds


class _Patients:
    """`counts` and `weights` have a row for each column of the table, and a column for each row."""

    def __init__(self, outcomes: Outcomes, frame: pd.DataFrame) -> None:
        flow, record = outcomes.first.flow, outcomes.record
        people, arm = flow.people, flow.arm
        if record.clusters is not None and record.clusters.are_patients:
            # Each patient is described by their first row in an arm, and not once for each visit.
            visits = pd.DataFrame(
                {"id": column(frame, record.clusters.column).to_numpy(), "arm": arm}
            )
            people = np.minimum(people, 1) * ~visits.duplicated().to_numpy()
        self.counts = np.array(
            [*(people * (arm == each) for each in outcomes.names.arms.order), people]
        )
        self.weights = self.counts
        if record.weights is not None:
            self.weights = self.counts * np.nan_to_num(
                numbers_in(column(frame, record.weights), frame.index)
            )
        self._index = frame.index

    def lines(self, values: pd.Series, kind: str | None, labels: Labels) -> Iterator[_Line]:
        name, is_known = labels.variable(values.name), values.notna().to_numpy()
        _refuse_undescribable(values, self.counts[-1].sum())
        if kind == "levels" or (kind is None and _has_levels(values, labels)):
            yield from self._levels(values, is_known, name, labels)
        else:
            numbers = numbers_in(values, self._index)
            refuse_infinite(values.name, numbers, self._index)
            yield self._numbers(numbers[is_known], is_known, name, kind)
        if (missing := self.counts @ ~is_known).any():
            yield _MISSING, [f"{n:,.0f}" for n in missing]

    def _levels(
        self, values: pd.Series, is_known: Array, name: str, labels: Labels
    ) -> Iterator[_Line]:
        codes, levels = levels_of(values)
        if len(levels) > _MOST_LEVELS:
            raise InputError(
                f"{show(values.name)} has {len(levels):,} levels, and the limit is "
                f"{_MOST_LEVELS}. Group them."
            )

        def cells(rows: Array) -> list[str]:
            figures = self.counts @ rows, self.weights @ rows, self.weights @ is_known
            return [
                f"{n:,.0f} ({share_text(part, whole)})" if whole else "–"
                for n, part, whole in zip(*figures, strict=True)
            ]

        keys = list(map(level_key, levels))
        if keys and (pair := no_and_yes(dict.fromkeys(keys))) and values.name not in labels.levels:
            yield (
                f"{name}, n (%)",
                cells(np.array([*(key == pair[1] for key in keys), False])[codes]),
            )
            return
        yield f"{name}, n (%)", [""] * len(self.counts)
        for code, level in enumerate(levels):
            yield INDENT + labels.level(values.name, level), cells(codes == code)

    def _numbers(self, numbers: Array, is_known: Array, name: str, kind: str | None) -> _Line:
        weights, sizes = self.weights[:, is_known], self.counts @ is_known
        if not weights[-1].any():
            return name, ["–"] * len(sizes)
        mean, spread = _mean_and_spread(numbers, weights[-1], sizes[-1])
        if kind is None:
            third = np.average((numbers - mean) ** 3, weights=weights[-1])
            kind = "median" if abs(third) > _SKEWED * spread**3 else "mean"
        decimals = max(1, 1 - int(np.floor(np.log10(spread)))) if spread > 0 else 1
        describe, form = (
            (_mean_and_spread, "{} ({})") if kind == "mean" else (_quartiles, "{1} ({0} to {2})")
        )
        cells = [
            form.format(*(fixed(x, decimals, []) for x in describe(numbers, own, n)))
            if own.any()
            else "–"
            for own, n in zip(weights, sizes, strict=True)
        ]
        return f"{name}, {'mean (SD)' if kind == 'mean' else 'median (quartiles)'}", cells


def _has_levels(values: pd.Series, labels: Labels) -> bool:
    if is_categorical(values) or values.dtype == bool or values.name in labels.levels:
        return True
    distinct = values.dropna().unique()
    return len(distinct) <= min(_FEW_NUMBERS, values.count() / 2) and bool(
        np.all(distinct % 1 == 0)
    )


def _refuse_undescribable(values: pd.Series, n_patients: float) -> None:
    name, n_levels = show(values.name), values.nunique()
    is_own = n_levels > max(n_patients / 2, _FEW_NUMBERS)
    if is_identifier(values.name) and n_levels > _FEW_NUMBERS:
        raise InputError(f"{name} is an identifier, and no characteristic. Leave it out.")
    if values.dtype.kind == "M":
        raise InputError(
            f"{name} holds dates. Describe an age or a duration that is made from them."
        )
    if is_categorical(values):
        levels = pd.Series(levels_of(values)[1], dtype=object)
        words = levels[pd.to_numeric(levels.astype(str), errors="coerce").isna()]
        if n_levels > 2 * _FEW_NUMBERS and 0 < len(words) < n_levels / 4:
            raise InputError(
                f"{name} holds numbers, but also {listing(words, 3)}. Correct those, or make them "
                "missing."
            )
        if is_own or n_levels > _MOST_LEVELS:
            raise InputError(
                f"{name} has {n_levels:,} different values, such as {listing(levels[:2])}, so it "
                "looks like an identifier or free text. Leave it out, or group its values."
            )


def _mean_and_spread(numbers: Array, weights: Array, n: float) -> tuple[float, float]:
    mean = np.average(numbers, weights=weights)
    variance = np.average((numbers - mean) ** 2, weights=weights)
    return float(mean), float(np.sqrt(variance * n / (n - 1))) if n > 1 else np.nan


def _quartiles(numbers: Array, weights: Array, n: float) -> Array:
    """As R and pandas interpolate them, among `n` patients who share the weights between them."""
    order = np.argsort(numbers)
    order = order[weights[order] > 0]
    reached = np.round(np.cumsum(weights[order]) * n / weights.sum(), 6)
    places = (n - 1) * np.array([0.25, 0.5, 0.75])
    below, above = (
        numbers[order][np.searchsorted(reached, each(places) + 0.5).clip(0, len(order) - 1)]
        for each in (np.floor, np.ceil)
    )
    return below + places % 1 * (above - below)
