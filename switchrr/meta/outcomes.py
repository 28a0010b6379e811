"""Every binary outcome of a Cochrane export."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import pandas as pd

from switchrr.core.progress import with_progress
from switchrr.data.columns import as_frame
from switchrr.errors import (
    DataWarning,
    InputError,
    SwitchWarning,
    listing,
    option,
    warn,
    warnings_held,
)
from switchrr.meta.analysis import pooling_options, review_of
from switchrr.meta.report import Chapter
from switchrr.meta.results import MetaResult
from switchrr.meta.review_result import ReviewResult
from switchrr.meta.studies.cochrane import ExportedOutcome, outcomes_in
from switchrr.meta.studies.reading import SheetLayout
from switchrr.meta.subgroups import SubgroupResult
from switchrr.results.description import Description
from switchrr.tables.pooling.options import PoolingMethod, PoolingOptions
from switchrr.tables.pooling.result import with_heterogeneity


def meta_outcomes(
    export: Any,
    method: PoolingMethod = "reml",
    knapp_hartung: bool | Literal["truncated"] = False,
    *,
    multi_arm: Literal["combine", "split"] | None = None,
    correction: float = 0.5,
    missing: Literal["drop", "raise"] = "drop",
    alpha: float = 0.05,
) -> MetaOutcomes:
    """Pool every binary outcome of a Cochrane export, into one table.

    Parameters
    ----------
    export : DataFrame
        The data rows of RevMan Web, or the data and analyses of RevMan 5.
    method, knapp_hartung, multi_arm, correction, missing, alpha
        As in `meta_analysis`.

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
        method, knapp_hartung=knapp_hartung, correction=correction, alpha=alpha
    )
    exported = outcomes_in(as_frame(export, "export"))
    if exported is None:
        raise InputError(
            "This table is no Cochrane export: it lacks the columns that number the outcomes. "
            "Filter it to one outcome at a time, and use meta_analysis."
        )
    return MetaOutcomes(*exported, SheetLayout(multi_arm=multi_arm, missing=missing), options)


class MetaOutcomes(ReviewResult):
    """A pooled θ for each outcome, or for each subgroup where the review gave subtotals only.

    ``effects()`` adds ``studies``, ``tau2`` and ``i2``. ``measures()``, ``findings()`` and
    the tables are those of `MetaResult`, for each row, and ``save()`` writes one report of all.

    Attributes
    ----------
    reviews : dict
        Each outcome's `MetaResult` or `SubgroupResult`, by its number, such as ``"1.2"``.

    Examples
    --------
    >>> export = {"Analysis group": 1, "Analysis number": 1, "Analysis name": "Death", "Study": "A"}
    >>> export |= {"Experimental cases": 10, "Experimental N": 100}
    >>> export |= {"Control cases": 20, "Control N": 100}
    >>> list(srr.meta_outcomes(export, "mh").reviews)
    ['1.1']
    """

    def __init__(
        self,
        outcomes: Sequence[ExportedOutcome],
        others: Sequence[ExportedOutcome],
        layout: SheetLayout,
        options: PoolingOptions,
    ) -> None:
        self.alpha, self.warnings, self._options, self._others = options.alpha, [], options, others
        self.reviews: dict[str, MetaResult | SubgroupResult] = {}
        self._parts, self._pools, self._row_names, labels = [], [], [], []
        troubles: dict[SwitchWarning, list[str]] = {}
        for outcome in with_progress(outcomes, "Outcomes"):
            try:
                with warnings_held() as held:
                    review: Any = review_of(outcome, layout, options)
                    review = review.subgroups() if outcome.subtotals_only else review
            except InputError as error:
                if layout.missing == "raise" or len(outcomes) == 1:
                    raise InputError(f"In the outcome {outcome.title}: {error}") from None
                troubles.setdefault(DataWarning(f"Left out of the table. {error}"), []).append(
                    outcome.number
                )
                continue
            self.reviews[outcome.number] = review
            subgroups = review._effects.iloc[:, 0].tolist() if outcome.subtotals_only else [""]
            labels += [(outcome.title, subgroup) for subgroup in subgroups]
            names = [outcome.title, outcome.number, outcome.name]
            self._row_names += [[*filter(None, [subgroup]), *names] for subgroup in subgroups]
            self._parts += review._parts
            self._pools += review._pools
            for message in (each for each in dict.fromkeys(held) if str(each) in review.warnings):
                troubles.setdefault(message, []).append(outcome.number)
        if not labels:
            raise InputError(f"No outcome can be pooled. {next(iter(troubles))}")
        rows = pd.DataFrame(labels, columns=["outcome", "subgroup"])
        rows = rows if rows["subgroup"].ne("").any() else rows[["outcome"]]
        self._effects = with_heterogeneity(rows, self._pools)
        for message, numbers in troubles.items():
            warn(
                type(message)(f"In {listing(numbers, len(numbers), quote=False)}: {message}"),
                self.warnings,
            )

    def _where(self, row: int) -> str:
        names = self._effects.iloc[row].filter(["outcome", "subgroup"])
        return " of " + ", ".join(str(name) for name in names if name != "")

    def _names_of_rows(self) -> list[list[Any]]:
        return self._row_names

    def _chapters(self, subgroups: list[Any], measure: str) -> list[Chapter]:
        if subgroups:
            raise InputError(
                f"Each outcome is reported with its own subgroups. Leave {option.subgroups} out."
            )
        with warnings_held():
            return [review._chapters([], measure)[0] for review in self.reviews.values()]

    def _describe(self, in_full: bool = False) -> Description:
        facts = {"Method": self._options.describe(), "Outcomes": f"{len(self.reviews):,}"}
        if self._others:
            facts["Not binary"] = listing([each.title for each in self._others], quote=False)
        about = super()._describe(in_full)
        subtotals = "An outcome whose subgroups the review did not pool has a row for each."
        notes = ([subtotals] if "subgroup" in self._effects else []) + about.notes
        title = "Meta-analysis of every binary outcome"
        return replace(about, title=title, facts=facts, notes=notes, modifiers=[])
