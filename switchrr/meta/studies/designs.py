"""Cluster trials and trials with several arms, made to count for no more than they hold."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.counts import Counts
from switchrr.core.numerics.arrays import Array
from switchrr.data.coding import level_key
from switchrr.data.columns import by_plain_name, raw_column, refuse_rows
from switchrr.errors import DataWarning, InputError, SwitchWarning, listing, option, show, warn
from switchrr.formatting import count
from switchrr.meta.studies.reported import numbers_given
from switchrr.meta.studies.studies import Studies

ARGUMENTS = ("design_effect", "icc", "cluster_size")
MULTI_ARM = {"combine": "arms combined in", "split": "the shared arm split in"}
_NOT_NAMES = {"study", "trial", "rct", "site", "centre", "center"}


def allow_for_clusters(studies: Studies, named: Mapping[str, Any], warned: list[str]) -> Studies:
    """Divide each cluster trial's counts by its design effect."""
    frame, labels = studies.frame, studies.labels
    if not named:
        columns = by_plain_name(frame)
        for name in ("design_effect", "icc"):
            heading = columns.get(name.replace("_", ""))
            if heading is not None and frame[heading].notna().any():
                warn(
                    DataWarning(
                        f"The column {show(heading)} is not used, so clusters are not allowed for.",
                        mend=f"To use it, pass {option[name](heading)}.",
                    ),
                    warned,
                )
        return studies
    if ("icc" in named) != ("cluster_size" in named):
        raise InputError(
            f"Give {option.icc} and {option.cluster_size} together, or else give "
            f"{option.design_effect}."
        )
    given, icc, size = (numbers_given(frame, named.get(name), name, labels) for name in ARGUMENTS)
    by_icc = np.isnan(given)
    for bad, problem, mend in [
        (given < 1, "A design effect is below 1", "Leave it blank if patients were randomised."),
        ((icc < 0) | (icc > 1), "An ICC is not between 0 and 1", "Write 5% as 0.05."),
        (size < 1, "A cluster size is below 1", "Give the mean number of patients in a cluster."),
        (by_icc & (size > 1) & np.isnan(icc), "A cluster trial has no ICC", "Fill one in."),
        (
            by_icc & (icc > 0) & np.isnan(size) & isinstance(named.get("icc"), str),
            "A trial has an ICC but no cluster size",
            "Give the mean number of patients in a cluster.",
        ),
    ]:
        refuse_rows(bad, labels, problem, mend=mend)
    effects = np.nan_to_num(np.where(by_icc, 1 + (size - 1) * icc, given), nan=1.0)
    is_clustered = pd.Series(effects > 1).groupby(pd.factorize(labels)[0]).transform("any")
    is_blank = by_icc & np.isnan(size + icc) & studies.has_names & ~pd.isna(labels)
    problem = "A cluster trial has a row without its design effect, or its ICC and cluster size,"
    refuse_rows(is_clustered.to_numpy() & is_blank, labels, problem, mend="Fill in all its rows.")
    pooled = replace(
        studies.effects,
        tables=Counts(*(np.array(studies.tables) / effects)),
        ratios={
            name: np.array([e, v * effects]) for name, (e, v) in studies.effects.ratios.items()
        },
    )
    done = listing(
        [f"{effects[i]:.3g} for {show(labels[i])}" for i in np.flatnonzero(effects > 1)],
        quote=False,
    )
    facts = studies.facts | {"Design effects": done or "none is above 1"}
    return replace(
        studies, effects=pooled, design_effects=effects, facts=facts, allows_for_clusters=True
    )


def allow_for_arms(
    studies: Studies, multi_arm: str | None, within: Hashable, warned: list[str]
) -> Studies:
    """Count once the patients of an arm that several rows of a study share."""
    trials = _numbered(studies, studies.labels, within)
    for message in _shared_under_other_labels(studies, within):
        warn(message, warned)
    is_repeated = pd.Index(trials).duplicated(keep=False) & studies.has_names
    shared = list(_shared_arms(studies, trials, is_repeated & ~pd.isna(studies.labels)))
    is_handled = np.zeros(len(studies), dtype=bool)
    for rows, _ in shared if multi_arm else []:
        is_handled[rows] = True
    if (unexplained := is_repeated & ~is_handled).any():
        mend = (
            f"Some share an arm: pass {option.multi_arm:combine}, or {option.multi_arm:split} to "
            "keep the rows."
        )
        warn(
            DataWarning(
                f"Several rows are called {listing(pd.unique(studies.labels[unexplained]))}. "
                "Check that no patient counts twice.",
                mend=mend if shared and not multi_arm else "",
            ),
            warned,
        )
    if multi_arm is None:
        return studies
    names = listing(dict.fromkeys(studies.labels[is_handled]))
    done = f"{MULTI_ARM[multi_arm]} {names}" if shared else "no rows of a study share an arm"
    counts, tables = np.array(studies.counts), np.array(studies.tables)
    source, is_kept = studies.source.copy(), np.ones(len(studies), dtype=bool)
    _refuse_shared_on_both_sides(studies, trials, shared)
    numbers, is_shared = studies.trials.copy(), studies.is_shared.copy()
    for rows, arm in shared:
        numbers[rows], is_shared[arm, rows] = numbers[rows[0]], multi_arm == "split"
        for cells in (counts, tables):
            cells[arm, rows] /= len(rows)
            if multi_arm == "combine":
                cells[:, rows[0]] = cells[:, rows].sum(axis=1).round(9)
        if multi_arm == "combine":
            is_kept[rows[1:]] = False
            _blank_what_differs(source, studies.rows[rows])
    return replace(
        studies,
        effects=replace(studies.effects, tables=Counts(*tables)),
        counts=Counts(*counts),
        source=source,
        trials=numbers,
        is_shared=is_shared,
        multi_arm=multi_arm if shared else None,
        facts=studies.facts | {"Several arms": done},
    ).take(is_kept)


def _numbered(studies: Studies, names: Array, within: Hashable) -> Array:
    """A number for each name, in each level of the column `within`."""
    numbers = pd.factorize(names, use_na_sentinel=False)[0]
    if within is None:
        return numbers
    return (
        numbers + len(studies) * pd.factorize(raw_column(studies.frame, within, f"{option.by}"))[0]
    )


def _stem(label: Any) -> str:
    """What the labels of one trial's rows would share: the first word, and any year."""
    text = level_key(label)
    first, year = re.search(r"[^\W\d_]+", text), re.search(r"(?<!\d)(19|20)\d\d(?!\d)", text)
    if first is None or (year is None and (len(first[0]) < 3 or first[0] in _NOT_NAMES)):
        return text
    return f"{first[0]} {year[0] if year else ''}"


def _shared_under_other_labels(studies: Studies, within: Hashable) -> Iterator[SwitchWarning]:
    stems = _numbered(studies, np.array(list(map(_stem, studies.labels)), dtype=object), within)
    is_alike = pd.Index(stems).duplicated(keep=False) & studies.has_names
    for rows, arm in _shared_arms(studies, stems, is_alike):
        if len(labels := pd.unique(studies.labels[rows])) > 1:
            events, patients = map(count, np.array(studies.counts)[arm, rows[0]])
            yield (
                DataWarning(
                    f"The rows {listing(labels)} have the same "
                    f"{'control' if arm.start else 'treated'} counts, {events}/{patients}. If "
                    "those are the same patients they count more than once.",
                    mend=(
                        f"Give the rows one label, and pass {option.multi_arm:combine} or "
                        f"{option.multi_arm:split}."
                    ),
                )
            )


def _shared_arms(
    studies: Studies, trials: Array, is_repeated: Array
) -> Iterator[tuple[Array, slice]]:
    """Rows of one trial with the same counts in one arm, and which cells those are."""
    if not is_repeated.any():
        return
    counts = pd.DataFrame(np.array(studies.counts).T).assign(study=trials)
    counts = counts[is_repeated & ~studies.is_reported]
    for arm in (slice(2, 4), slice(0, 2)):
        for _, part in counts.groupby(["study", arm.start, arm.start + 1], sort=False):
            if len(part) > 1:
                counts = counts.drop(part.index)
                yield part.index.to_numpy(), arm


def _refuse_shared_on_both_sides(
    studies: Studies, trials: Array, shared: list[tuple[Array, slice]]
) -> None:
    """Refuse a trial whose treated arms are each set against several controls."""
    seen, counts = set(), np.array(studies.counts)
    for rows, arm in shared:
        others = np.delete(counts[:, rows], arm, axis=0).T
        key = trials[rows[0]], *sorted(map(tuple, others))
        if key in seen:
            raise InputError(
                f"{show(studies.labels[rows[0]])} sets the same arms against several controls. Add "
                "its control arms up, and give one row for each treated arm."
            )
        seen.add(key)


def _blank_what_differs(source: pd.DataFrame, rows: Array) -> None:
    """A combined study has no one value of what tells its arms apart, such as the dose."""
    is_first = np.arange(len(source)) == rows[0]
    for position in np.flatnonzero(source.iloc[rows].astype(str).nunique() > 1):
        source.isetitem(position, source.iloc[:, position].mask(is_first))
