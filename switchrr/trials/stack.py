"""The comparisons of several analyses in the rows of one table, whose limits are found at once."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from switchrr.core.comparison import RiskComparison
from switchrr.core.counts import Counts
from switchrr.core.numerics.arrays import Array
from switchrr.results.effects import effects_table
from switchrr.results.forest_rows import Row
from switchrr.results.measures_table import measures_table
from switchrr.results.paper_tables import TableFigures, Wording, beside, counts_across
from switchrr.trials.analysis.comparisons import Analysis


@dataclass(frozen=True)
class StackedAnalyses:
    """Several analyses, one under another.

    `labels` has a row for each comparison, and `shown_labels` words them for a reader.
    """

    labels: pd.DataFrame
    analyses: Sequence[Analysis]
    shown_labels: pd.DataFrame
    wording: Wording

    @property
    def alpha(self) -> float:
        return self.analyses[0].alpha

    @cached_property
    def comparison(self) -> RiskComparison:
        return RiskComparison.combined([each.comparison for each in self.analyses], np.concatenate)

    @cached_property
    def counts(self) -> pd.DataFrame:
        """The unweighted 2×2 table of each row."""
        return pd.DataFrame(Counts(*np.hstack([each.counts for each in self.analyses]))._asdict())

    @cached_property
    def effects(self) -> pd.DataFrame:
        """θ, for each row."""
        methods = np.where(np.isnan(self.comparison.risks.risk1), "none", "score")
        return effects_table(self.labels, self.comparison.theta(self.alpha), methods)

    @cached_property
    def limits(self) -> Array:
        """The limits of the two risks and of each contrast, in every row."""
        return self.comparison.all_limits(self.alpha)

    def measures(self) -> pd.DataFrame:
        """Seven rows for each comparison."""
        return measures_table(self.effects, self.comparison.risks, self.limits)

    @cached_property
    def estimates(self) -> TableFigures:
        """Every measure, for a paper's table."""
        figures = TableFigures.of(self.effects, self.measures(), self.alpha)
        return replace(figures, labels=self.shown_labels, wording=self.wording)

    def forest_rows(self, measure: str, among: StackedAnalyses | None = None) -> list[list[Row]]:
        """For each analysis, a row for each comparison, still to be labelled.

        They get as many decimals as those `among` which they will stand.
        """
        estimates = replace(self.estimates, beside=None if among is None else among.estimates)
        arms = counts_across(self.counts, False, self.wording).values()
        figures = estimates.cells(measure), estimates.cells(beside(measure))
        rows = (
            Row([treated, control], [first, second], "square", *drawn)
            for treated, control, first, second, drawn in zip(
                *arms, *figures, estimates.drawn(measure), strict=True
            )
        )
        return [list(itertools.islice(rows, len(each))) for each in self.analyses]
