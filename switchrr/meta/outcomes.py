"""Every binary outcome of a review: those of a Cochrane export, or of a user's own sheet."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import pandas as pd

from switchrr.core.progress import with_progress
from switchrr.data.coding import merged_levels
from switchrr.data.columns import as_frame, column, has_column, refuse_rows
from switchrr.errors import (
    DataWarning,
    InputError,
    SwitchWarning,
    listing,
    option,
    prefixed,
    show,
    suggestion,
    warn,
    warnings_held,
)
from switchrr.meta.plan import ReviewPlan, pooling_options
from switchrr.meta.report import Chapter
from switchrr.meta.results import MetaResult
from switchrr.meta.review_result import ReviewResult
from switchrr.meta.studies.cochrane import ExportedOutcome, outcomes_in
from switchrr.meta.studies.reading import COLUMN_ARGUMENTS, SheetLayout
from switchrr.meta.subgroups import SubgroupResult
from switchrr.results.description import Description
from switchrr.tables.pooling.options import PoolingMethod
from switchrr.tables.pooling.result import pools_table, with_heterogeneity

_Review = MetaResult | SubgroupResult


def meta_outcomes(
    export: Any,
    method: PoolingMethod = "reml",
    knapp_hartung: bool | Literal["truncated"] = False,
    *,
    outcome: Hashable = None,
    measure: Hashable = None,
    conventions: Literal["revman"] | None = None,
    subset: Any = None,
    multi_arm: Literal["combine", "split"] | None = None,
    correction: float = 0.5,
    missing: Literal["drop", "raise"] = "drop",
    alpha: float = 0.05,
    **columns: Any,
) -> MetaOutcomes:
    """Pool every binary outcome of a review, for one summary of findings and one report.

    Parameters
    ----------
    export : DataFrame
        The data rows of RevMan Web, or the data and analyses of RevMan 5. Or a table of your own,
        as for `meta_analysis`, with rows for each outcome.
    outcome : str, optional
        In your own table, the column that names each row's outcome.
    measure : {"theta", "rr", "or", "rd"}, optional
        The measure of every outcome; by default θ. With ``method="recorded"`` each has by default
        the one that its authors chose.
    method, knapp_hartung, conventions, subset, multi_arm, correction, missing, alpha
        As in `meta_analysis`.
    **columns
        The arguments of `meta_analysis` that name columns, such as ``events1=`` or ``study=``.

    Returns
    -------
    MetaOutcomes

    Notes
    -----
    Each outcome is pooled by itself, as `meta_analysis` would pool it. No allowance is made for
    there being several.

    References
    ----------
    Baker R, Jackson D (2018). A new measure of treatment effect for random-effects meta-analysis of
    comparative binary outcome data. arXiv:1806.03471.

    Examples
    --------
    >>> export = {
    ...     "Analysis group": 1,
    ...     "Analysis number": [1, 1, 2, 2],
    ...     "Analysis name": ["Death", "Death", "Rash", "Rash"],
    ...     "Study": ["A", "B", "A", "B"],
    ...     "Experimental cases": [10, 15, 20, 33],
    ...     "Experimental N": [100, 150, 100, 150],
    ...     "Control cases": [20, 30, 10, 15],
    ...     "Control N": [100, 150, 100, 150],
    ... }
    >>> srr.meta_outcomes(export, "mh").effects()[["outcome", "theta"]].round(2)
         outcome  theta
    0  1.1 Death  -0.50
    1   1.2 Rash   0.12
    """
    options = pooling_options(
        method, knapp_hartung, correction=correction, conventions=conventions, alpha=alpha
    )
    control = columns.pop("control", None)
    for name in columns.keys() - set(COLUMN_ARGUMENTS):
        raise InputError(
            f"meta_outcomes does not take {name}=. {suggestion(name, COLUMN_ARGUMENTS)}"
        )
    layout = SheetLayout(columns | {"measure": measure}, control, multi_arm, missing)
    plan = ReviewPlan(layout, options, may_stay_on_theta=False)
    frame, plan = plan.restricted(as_frame(export, "export"), subset)
    if outcome is not None and not has_column(frame, outcome) and outcomes_in(frame):
        raise InputError(f"Every outcome of the export is taken. Leave {option.outcome} out.")
    if outcome is not None:
        outcomes, others = _outcomes_by(frame, outcome), list[ExportedOutcome]()
    elif (exported := outcomes_in(frame)) is not None:
        outcomes, others = exported
    else:
        raise InputError(
            "This table is no Cochrane export. Name the column of its outcomes with "
            f"{option.outcome}, "
            f"from {listing(frame.columns, 12)}."
        )

    def pooled(each: ExportedOutcome) -> _Review:
        if not each.number:
            return plan.of_table(each.rows, each.title)
        return plan.of_outcome(each).subgroups() if each.subtotals_only else plan.of_outcome(each)

    reviews, left_out = {}, list[tuple[Any, SwitchWarning]]()
    with warnings_held() as held:
        for each in with_progress(outcomes, "Outcomes"):
            try:
                reviews[each.key] = pooled(each)
            except InputError as error:
                if layout.missing == "raise" or len(outcomes) == 1:
                    raise InputError(f"In the outcome {each.title}: {error}") from None
                left_out.append((each.key, DataWarning("Left out of the table.", str(error))))
    if not reviews:
        raise InputError(f"No outcome can be pooled. {left_out[0][1]}")
    return MetaOutcomes(reviews, _Contents(outcomes, others, left_out), held)


def _outcomes_by(frame: pd.DataFrame, name: Hashable) -> list[ExportedOutcome]:
    """A sheet's outcomes, in the order in which they first occur. Case and spaces do not count."""
    values = column(frame, name, f"{option.outcome}")
    refuse_rows(
        values.isna().to_numpy(), frame.index, f"{show(name)} is missing", mend="Fill it in."
    )
    codes, levels = merged_levels(values)
    names = list(levels.values())
    return [ExportedOutcome("", names[code], frame[codes == code]) for code in pd.unique(codes)]


class _Contents(NamedTuple):
    """A table's binary outcomes, its others, and why any of the first could not be pooled."""

    binary: Sequence[ExportedOutcome]
    others: Sequence[ExportedOutcome]
    left_out: Sequence[tuple[Any, SwitchWarning]]
    warnings: Sequence[SwitchWarning] = ()


class MetaOutcomes(ReviewResult):
    """A pooled effect for each outcome, or for each subgroup where the review gave subtotals only.

    ``effects()`` adds ``studies``, ``tau2`` and ``i2``. ``measures()``, ``findings()`` and
    the tables are those of `MetaResult`, for each row, and ``save()`` writes one report of all.

    Attributes
    ----------
    reviews : dict
        Each outcome's `MetaResult` or `SubgroupResult`, by its number, such as ``"1.2"``; or in
        a table of your own, by its name.

    Examples
    --------
    >>> export = {"Analysis group": 1, "Analysis number": 1, "Analysis name": "Death", "Study": "A"}
    >>> export |= {"Experimental cases": 10, "Experimental N": 100}
    >>> export |= {"Control cases": 20, "Control N": 100}
    >>> list(srr.meta_outcomes(export, "mh").reviews)
    ['1.1']
    """

    def __init__(
        self, reviews: dict[Any, _Review], contents: _Contents, held: Sequence[SwitchWarning]
    ) -> None:
        """`held` are the warnings that the reviews gave, which are given again with the outcome."""
        self.reviews, self.warnings = reviews, []
        self._contents = contents._replace(warnings=[*contents.warnings, *held])
        self._parts, self._pools, self._row_names, labels = [], [], [], []
        for outcome in (each for each in contents.binary if each.key in reviews):
            review = reviews[outcome.key]
            subgroups = review._effects.iloc[:, 0].tolist() if outcome.subtotals_only else [""]
            labels += [(outcome.title, subgroup) for subgroup in subgroups]
            names = [outcome.title, outcome.key, outcome.name]
            self._row_names += [[*filter(None, [subgroup]), *names] for subgroup in subgroups]
            self._parts += review._parts
            self._pools += review._pools
        rows = pd.DataFrame(labels, columns=["outcome", "subgroup"])
        rows = rows if rows["subgroup"].ne("").any() else rows[["outcome"]]
        self.alpha = self._pools[0].options.alpha
        self._effects = with_heterogeneity(pools_table(rows, self._pools), self._pools)
        self._warn_by_outcome()

    def _warn_by_outcome(self) -> None:
        """A warning that several outcomes share is given once."""
        by_text = {str(each): each for each in self._contents.warnings}
        troubles: dict[SwitchWarning, list[Any]] = {}
        for key, review in self.reviews.items():
            for text in review.warnings:
                troubles.setdefault(by_text.get(text, SwitchWarning(text)), []).append(key)
        for key, message in self._contents.left_out:
            troubles.setdefault(message, []).append(key)
        for message, keys in troubles.items():
            opening = f"In {listing(keys, len(keys), quote=False)}: "
            warn(type(message)(prefixed(opening, message._text)), self.warnings)

    def _on(self, measure: str) -> MetaOutcomes:
        with warnings_held() as held:
            reviews = {key: review._on(measure) for key, review in self.reviews.items()}
        return MetaOutcomes(reviews, self._contents, held)

    def _where(self, row: int) -> str:
        names = self._effects.iloc[row].filter(["outcome", "subgroup"])
        return " of " + ", ".join(str(name) for name in names if name != "")

    def _names_of_rows(self) -> list[list[Any]]:
        return self._row_names

    def _chapters(self, subgroups: list[Any]) -> list[Chapter]:
        with warnings_held():
            return [
                review._chapters(subgroups if isinstance(review, MetaResult) else [])[0]
                for review in self.reviews.values()
            ]

    def _describe(self, in_full: bool = False) -> Description:
        methods = dict.fromkeys(pool.options.describe() for pool in self._pools)
        facts = {"Method": "; ".join(methods), "Outcomes": f"{len(self.reviews):,}"}
        if subset := self._parts[0].facts.get("Subset"):
            facts["Subset"] = subset
        if others := self._contents.others:
            facts["Not binary"] = listing([each.title for each in others], quote=False)
        about = super()._describe(in_full)
        subtotals = "An outcome whose subgroups the review did not pool has a row for each."
        notes = ([subtotals] if "subgroup" in self._effects else []) + about.notes
        title = "Meta-analysis of every binary outcome"
        return replace(about, title=title, facts=facts, notes=notes, modifiers=[])

    def _offers(self) -> list[str]:
        if not any(review._offers() for review in self.reviews.values()):
            return []
        return [
            "The file records the measure and the method that the review's authors chose for each "
            f"outcome. {option.method:recorded} uses them, and gives RevMan's own figures."
        ]
