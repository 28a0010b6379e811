"""Tables in which one row is not one patient: stacked imputations, and a row for each visit."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Iterator

import numpy as np
import pandas as pd

from switchrr.core.numerics.arrays import Array
from switchrr.data.columns import by_plain_name, plain_name, raw_column
from switchrr.errors import DataWarning, InputError, SwitchWarning, listing, option, show

# As R's mice, SPSS, SAS and Stata name them.
_IMPUTATION = {".imp", "imputation_", "_imputation_", "_mi_m", "_mj"}
# From the surest to the least sure. Only the surest that a table has is believed.
_IDENTIFIERS = [
    re.compile(pattern)
    for pattern in (
        "usubjid",
        "(subj|subject|patient|pat|pt|participant|person)(id|no|nr|num|number|code)|pid|mrn",
        "recordid|subject|patient|participant",
        "id",
    )
]
_SITE = re.compile(
    r"(site|cent(er|re)|clinic|hospital|practice|country|study|trial)(id|no|num|number|code|name)?"
    "|redcapdataaccessgroup"
)
# With fewer values than this, a column such as "patient" is no identifier.
_FEWEST_PATIENTS = 4
# In a larger table, this many rows show any repeats that are common enough to matter.
_ROWS_SEARCHED = 30_000


def is_identifier(name: Hashable) -> bool:
    """Whether a column's name is one of the usual ones for a patient's number."""
    return any(each.fullmatch(plain_name(name)) for each in _IDENTIFIERS)


def imputation_column(frame: pd.DataFrame) -> Hashable:
    """The column that numbers stacked imputations; None if there is none."""
    return next((name for name in frame.columns if str(name).lower() in _IMPUTATION), None)


class RepeatedRows:
    """What a table's columns, by their names, can show of rows that repeat."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame, self._imputation = frame, imputation_column(frame)
        columns = by_plain_name(frame)

        def matching(pattern: re.Pattern[str]) -> list[Hashable]:
            return [name for plain, name in columns.items() if pattern.fullmatch(plain)]

        self._identifiers = next(filter(None, map(matching, _IDENTIFIERS)), [])
        self._sites = matching(_SITE)

    def stacked_imputations(self, kept: Array) -> Iterator[SwitchWarning]:
        """A warning, if the rows that are analysed come from several imputations."""
        frame, name = self._frame, self._imputation
        if name is not None and _first(frame, name)[kept].nunique() > 1:
            yield (
                DataWarning(
                    f"The column {show(name)} marks stacked imputations. Each copy of a patient "
                    "counts as another patient, so the interval is much too narrow.",
                    mend=(
                        "Analyse each imputation by itself, with subset=, and pass the results "
                        "to srr.pool_imputations. On the command line, --imputations does both."
                    ),
                )
            )

    def patients(self, kept: Array, used: Collection[Hashable]) -> Iterator[SwitchWarning]:
        """A warning, if an identifier repeats. One that the analysis has `used` is allowed for."""
        frame, names = self._frame, self._identifiers
        if not names or any(name in used for name in names):
            return
        rows = np.flatnonzero(kept)
        if len(rows) > _ROWS_SEARCHED:
            rows = rows[
                np.unique(np.random.default_rng(0).integers(len(rows), size=_ROWS_SEARCHED))
            ]
        if all(_repeats(frame, name, self._sites, rows) for name in names):
            yield (
                DataWarning(
                    f"{show(names[0])} repeats, so some patients seem to have several rows. Each "
                    "row counts as another patient, which makes the interval too narrow.",
                    mend=(
                        f"Keep one row each with subset=, or pass {option.cluster(names[0])}. If "
                        "the rows are adverse events, use adverse_events."
                    ),
                )
            )


def _first(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    values = frame[name]
    return values if isinstance(values, pd.Series) else values.iloc[:, 0]


def _repeats(frame: pd.DataFrame, name: Hashable, sites: list[Hashable], rows: Array) -> bool:
    """Whether a value occurs twice within one site."""
    codes, distinct = pd.factorize(_first(frame, name).iloc[rows])
    is_known = ~np.isin(codes, [-1, *np.flatnonzero(distinct.isin(["", " "]))])
    if len(distinct) < _FEWEST_PATIENTS or len(distinct) >= np.count_nonzero(codes >= 0):
        return False
    keys = [codes, *(pd.factorize(_first(frame, site).iloc[rows])[0] for site in sites)]
    return bool(pd.DataFrame(np.transpose(keys)[is_known]).duplicated().any())


def unstacked(frame: pd.DataFrame, name: Hashable = None) -> list[pd.DataFrame]:
    """Each imputed data set of a stacked table, without the original that stands before them."""
    if (name := name or imputation_column(frame)) is None:
        usual = listing(sorted(_IMPUTATION))
        raise InputError(f"No column is called {usual}. Name the one that numbers the imputations.")
    parts = dict(
        list(frame.groupby(raw_column(frame, name, f"{option.imputations}"), observed=True))
    )
    gaps = [part.isna().to_numpy().sum() for part in parts.values()]
    number = next(iter(parts), None)
    is_original = str(name).lower() in _IMPUTATION or gaps[:1] > gaps[1:2]
    is_zero = re.fullmatch(r"0(\.0)?|Original.*", str(number))
    original = parts.pop(number) if is_zero and is_original else None
    if len(parts) < 2:
        raise InputError(f"{show(name)} numbers fewer than two imputations. Check the column.")
    if original is None or "_mi_id" not in frame:
        return list(parts.values())
    # In Stata's style "mlong", the complete patients are in the original alone.
    return [
        pd.concat([original[~original["_mi_id"].isin(part["_mi_id"])], part])
        .sort_values("_mi_id")
        .assign(**{str(name): number})
        for number, part in parts.items()
    ]
