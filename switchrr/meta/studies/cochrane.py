"""Cochrane exports: many outcomes in one file, and in RevMan 5 heading rows among the studies."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from switchrr.core.measures import OR, SCALES
from switchrr.data.coding import level_key
from switchrr.data.columns import by_plain_name, column, numbers_in, plain_name
from switchrr.errors import DataWarning, InputError, SwitchWarning, listing, option, show, spelling

_WEB = {"analysisgroup", "analysisnumber", "analysisname", "study"}
_FIVE_ROWS = {"name", "events1", "events2", "total1", "total2"}
_FIVE = {"comparisonnumber", "outcomenumber", "subgroupnumber", *_FIVE_ROWS}
_RECORDED = [
    "statisticalmethod",
    "effectmeasure",
    "analysismodel",
    "heterogeneityestimator",
    "cimethod",
]
_NOT_COUNTS = ["experimentalmean", "experimentalsd", "controlmean", "controlsd", "givmean"]
# The study rows, their outcomes' numbers, those outcomes' names, and which rows are binary.
_Export = tuple[pd.DataFrame, pd.Series, dict[str, str], pd.Series]


class Recorded(NamedTuple):
    """The settings of one of a review's analyses, in the words of `meta_analysis`."""

    method: str
    measure: str
    knapp_hartung: bool = False


class ExportedOutcome(NamedTuple):
    """An outcome's studies. A study that is split over subgroups is whole in `rows` only."""

    number: str
    name: Any
    rows: pd.DataFrame
    rows_by_subgroup: pd.DataFrame | None = None
    subtotals_only: str = ""
    is_unpooled: bool = False
    is_swapped: bool = False

    @property
    def title(self) -> str:
        """The outcome's number and name."""
        return f"{self.number} {'Absence of: ' * self.is_swapped}{self.name}".strip()

    def cautions(self) -> Iterator[SwitchWarning]:
        """What the review's authors chose, and its reader should know."""
        if self.subtotals_only:
            yield (
                DataWarning(
                    f"The review gave subtotals only for this outcome ({self.subtotals_only}), so "
                    "its authors did not think that the subgroups could be pooled.",
                    mend=f"Use {spelling().call('subgroups()')}.",
                )
            )
        if self.is_unpooled:
            yield DataWarning(
                "The review gave no total for this outcome: its authors did not pool the studies."
            )
        if self.is_swapped:
            yield (
                DataWarning(
                    "The review swaps event and non-event for this outcome, so the patients who "
                    "did not have it are counted."
                )
            )

    @property
    def key(self) -> Any:
        """Its number; or in a user's own sheet, its name."""
        return self.number or self.name

    def recorded(self) -> Recorded | None:
        """How its authors pooled it, if the file says so in words that are known here."""
        columns = by_plain_name(self.rows)
        method, measure, model, tau2, limits = (
            plain_name(self.rows[columns[name]].iloc[0]) if name in columns else ""
            for name in _RECORDED
        )
        is_random = model.startswith("random")
        if method.startswith("peto") or measure.startswith("peto"):
            return Recorded("peto", OR.name)
        if method in ("mh", "mantelhaenszel"):
            own = "mh_random" if is_random else "mh"
        elif method in ("iv", "inversevariance"):
            own = "dl" if is_random else "common"
        else:
            return None
        if is_random and tau2.startswith(("reml", "restricted")):
            own = "reml"
        names = {plain_name(x): name for name, of in SCALES.items() for x in (name, of.full_name)}
        is_hartung = is_random and limits.startswith(("hk", "hartung"))
        return Recorded(own, names[measure], is_hartung) if measure in names else None

    def is_called(self, wanted: Any) -> bool:
        """Whether a user means this one."""
        names = self.number, self.name, self.title, f"{self.number} {self.name}"
        return level_key(wanted) in map(level_key, names)


def outcomes_in(frame: pd.DataFrame) -> tuple[list[ExportedOutcome], list[ExportedOutcome]] | None:
    """An export's binary outcomes, and its others. None if the table is no export."""
    columns = by_plain_name(frame)
    if columns.keys() >= _WEB:
        rows, numbers, names, is_binary = _revman_web(frame, columns)
    elif columns.keys() >= _FIVE:
        rows, numbers, names, is_binary = _revman_five(frame, columns)
    elif columns.keys() >= _FIVE_ROWS and (numbered := _with_numbers(frame, columns)) is not None:
        rows, numbers, names, is_binary = _revman_five(numbered, by_plain_name(numbered))
    elif columns.keys() >= _WEB - {"study", "analysisname"} and "study" not in columns:
        raise InputError(
            "This Cochrane file holds the review's pooled results, and not its studies. Use the "
            "file whose name ends in data-rows.csv."
        )
    else:
        return None
    by_is_binary: dict[bool, list[ExportedOutcome]] = {True: [], False: []}
    for number, part in rows.groupby(numbers, sort=False):
        outcome = ExportedOutcome(str(number), names.get(number, ""), part)
        kind = bool(is_binary[part.index].all())
        by_is_binary[kind].append(_with_subgroups(_with_settings(outcome)) if kind else outcome)
    if not by_is_binary[True]:
        raise InputError(
            "The export has no outcome with counts of events. Continuous outcomes, and those "
            "given only as estimates, cannot be read from it."
        )
    return by_is_binary[True], by_is_binary[False]


def one_outcome(frame: pd.DataFrame, wanted: Any) -> ExportedOutcome | None:
    """The chosen outcome of an export. None if the table is no export."""
    exported = outcomes_in(frame)
    if exported is None:
        if wanted is None:
            return None
        raise InputError(
            f"{option.outcome} picks from a Cochrane export. In a table of your own, pick one "
            "outcome "
            f"with {option.subset}, or take them all with {spelling().call('srr.meta_outcomes')}."
        )
    binary, others = exported
    if isinstance(wanted, float) and any(each.number == f"{wanted}0" for each in binary + others):
        raise InputError(f'As a number, {wanted} is also {wanted}0. Write it as text: "{wanted}".')
    chosen = [each for each in binary if wanted is None or each.is_called(wanted)]
    chosen = [each for each in chosen if each.name == wanted] or chosen
    if len(chosen) == 1:
        return chosen[0]
    problem = f"{option.outcome(wanted)} does not pick one of the binary outcomes"
    if wanted is None:
        problem = "The file holds several binary outcomes"
    elif not chosen and (other := next((o for o in others if o.is_called(wanted)), None)):
        problem = (
            f"{show(other.title)} is continuous, or given only as estimates, and has no counts of "
            "events. The binary outcomes are"
        )
    raise InputError(
        f"{problem}: {listing([each.title for each in binary], 50)}. Choose by number or name, as "
        f"in {option.outcome(binary[0].number)}, or take them all with "
        f"{spelling().call('srr.meta_outcomes')}."
    )


def _with_settings(outcome: ExportedOutcome) -> ExportedOutcome:
    """Follow the settings that a data package or an .rm5 file records."""
    rows, columns = outcome.rows, by_plain_name(outcome.rows)

    def is_set(name: str, value: str) -> bool:
        return name in columns and level_key(rows[columns[name]].iloc[0]) == value

    if is_set("swapeventandnonevent", "1"):
        nonevents = {
            str(columns[f"{arm}cases"]): rows[columns[f"{arm}n"]] - rows[columns[f"{arm}cases"]]
            for arm in ("experimental", "control")
        }
        outcome = outcome._replace(rows=rows.assign(**nonevents), is_swapped=True)
    if not is_set("overallestimates", "0"):
        return outcome
    if "subgroup" in columns and rows[columns["subgroup"]].nunique() > 1:
        return outcome._replace(subtotals_only="its settings ask for no total")
    return outcome._replace(is_unpooled=len(rows) > 1)


def _with_subgroups(outcome: ExportedOutcome) -> ExportedOutcome:
    """Sort out the rows that count only overall or only in a subgroup, and see what was pooled."""
    rows, columns = outcome.rows, by_plain_name(outcome.rows)
    if "applicability" in columns:
        use, study = rows[columns["applicability"]], rows[columns["study"]]
        is_split = (use == "SUBGROUP_ONLY") & study.isin(study[use == "OVERALL_ONLY"])
        if is_split.any():
            is_whole = (use == "OVERALL_ONLY") & study.isin(study[is_split])
            outcome = outcome._replace(rows=rows[~is_split], rows_by_subgroup=rows[~is_whole])
    is_divided = "subgroup" in columns and rows[columns["subgroup"]].nunique() > 1
    if not is_divided or "overallestimates" in columns:
        return outcome
    if "weight" in columns:
        weights = pd.to_numeric(outcome.rows[columns["weight"]], errors="coerce")
        total = weights.sum(min_count=1)
        if total > 150 or total == 0:
            return outcome._replace(subtotals_only=f"its weights add up to {total:.0f}")
    if "applicability" in columns and (use == "SUBGROUP_ONLY").all():
        return outcome._replace(subtotals_only="every row is marked SUBGROUP_ONLY")
    return outcome


def _numbered(first: pd.Series, second: pd.Series) -> pd.Series:
    return pd.Series([f"{level_key(a)}.{level_key(b)}" for a, b in zip(first, second, strict=True)])


def _revman_web(frame: pd.DataFrame, columns: dict[str, Any]) -> _Export:
    rows = frame.reset_index(drop=True)
    rows = rows[rows[columns["study"]].notna()].reset_index(drop=True)
    numbers = _numbered(rows[columns["analysisgroup"]], rows[columns["analysisnumber"]])

    def has_any(names: list[str]) -> pd.Series:
        """RevMan Web writes 0, and not a blank, in the cells that an outcome leaves unused."""
        cells = rows[[columns[name] for name in names if name in columns]]
        return (cells.notna() & ~cells.isin([0, "0"])).any(axis=1)

    cases = ["experimentalcases", "controlcases"]
    has_events, is_other = has_any(cases), has_any([*_NOT_COUNTS, "givse", "oe", "variance"])
    counts = [columns[name] for name in cases if name in columns]
    is_counted = rows[counts].notna().any(axis=1) & has_any(["experimentaln", "controln"])
    events, other, counted = (
        each.groupby(numbers).transform("any") for each in (has_events, is_other, is_counted)
    )
    for name in counts:  # a study given as an estimate is not one without events
        rows[name] = rows[name].mask(~has_events & has_any(_NOT_COUNTS))
    names = dict(zip(numbers, rows[columns["analysisname"]], strict=True))
    if "datatype" in columns:
        kind = rows[columns["datatype"]].map(level_key)
        other = other.mask(kind == "dichotomous", False) | kind.isin(["continuous", "other"])
    return rows, numbers, names, events | (counted & ~other)


def _with_numbers(frame: pd.DataFrame, columns: dict[str, Any]) -> pd.DataFrame | None:
    """Number a RevMan 5 export that lacks its Number columns. None if it has no headings."""
    rows = frame.reset_index(drop=True)
    names = ("events1", "events2", "total1", "total2")
    counts = np.column_stack(
        [numbers_in(column(rows, columns[each]), rows.index) for each in names]
    )
    has_type = pd.Series(False, rows.index)
    if "datatype" in columns and rows[columns["datatype"]].isna().any():
        has_type = rows[columns["datatype"]].notna()
    counts = np.nan_to_num(counts)
    for row in np.flatnonzero(~has_type & counts[:, 2:].any(axis=1)):
        own = counts[row] if counts[row, :2].any() else counts[row, 2:]
        is_sum = (np.cumsum(counts[row + 1 :, -len(own) :], axis=0) == own).all(axis=1)
        if is_sum[len(own) == 2 :].any():
            raise InputError(
                f"{show(rows[columns['name']][row])} adds up the rows below it, as a RevMan 5 "
                "heading does, but this file cannot tell headings from studies. Export it again "
                "with the comparison, outcome and subgroup numbers."
            )
    if not has_type.any():
        return None
    is_comparison = ~has_type & ~counts.any(axis=1) & has_type.shift(-1, fill_value=False)
    comparison = is_comparison.cumsum() + (not is_comparison[0])
    outcome = has_type.groupby(comparison).cumsum()
    return rows.assign(comparisonnumber=comparison, outcomenumber=outcome, subgroupnumber=0)


def _revman_five(frame: pd.DataFrame, columns: dict[str, Any]) -> _Export:
    rows = frame.reset_index(drop=True)

    def numbers(name: str) -> Any:
        return np.nan_to_num(numbers_in(column(rows, columns[name]), rows.index))

    outcome, subgroup = numbers("outcomenumber"), numbers("subgroupnumber")
    counts = np.column_stack([numbers(each) for each in ("events1", "events2", "total1", "total2")])
    numbered = _numbered(pd.Series(numbers("comparisonnumber")), pd.Series(outcome))
    name, titles, is_binary = rows[columns["name"]], {}, pd.Series(True, rows.index)
    is_study, subgroups = outcome > 0, pd.Series(None, index=rows.index, dtype=object)
    # Only headings have a data type; DIC is dichotomous.
    kind = (
        rows[columns["datatype"]].fillna("").astype(str)
        if "datatype" in columns
        else pd.Series("", rows.index)
    )
    for number, members in (
        numbered[is_study].groupby(numbered[is_study], sort=False).groups.items()
    ):
        divided = subgroup[members].any()
        for level in pd.unique(subgroup[members]):
            block = members[subgroup[members] == level]
            # The outcome's own row stands alone when its studies are in subgroups.
            alone = divided and level == 0 and len(block) == 1
            heading = block[0] if alone else _heading(block, counts, name, kind != "")
            is_study[heading] = False
            if level:
                subgroups[block] = name[heading]
            else:
                titles[number] = name[heading]
        has_means = "mean1" in columns and numbers("mean1")[members].any()
        if has_means or not all(each.upper().startswith("DIC") for each in kind[members] if each):
            is_binary[members] = False
    return rows.assign(Subgroup=subgroups)[is_study], numbered[is_study], titles, is_binary


def _heading(block: pd.Index, counts: Any, name: pd.Series, is_marked: Any) -> Any:
    """The row that adds the others up. RevMan puts it first, and may leave its counts at 0."""
    first, own = block[0], counts[block]
    estimable = own * own[:, :2].any(axis=1, keepdims=True)
    is_sum = (2 * own == own.sum(axis=0)) | (2 * own == estimable.sum(axis=0))
    # Some exports give a heading its patients, but not its events.
    adds_up = is_sum[:, 2:].all(axis=1) & (is_sum[:, :2].all(axis=1) | ~own[:, :2].any(axis=1))
    if adds_up[0] or not own[0].any() or (is_marked[first] and not is_marked[block[1:]].any()):
        return first
    if adds_up.any():
        return block[adds_up][0]
    raise InputError(
        f"{show(name[first])} stands where RevMan 5 puts a heading, but its totals are not those "
        "of the rows below it. If rows were edited, delete the heading rows and the three "
        "Number columns; otherwise export the file again."
    )
