"""How a result describes itself, and what it passes on when it is pooled."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd

from switchrr.core.comparison import RiskComparison
from switchrr.results.paper_tables import NEUTRAL, Wording


class RowNames(NamedTuple):
    """What one effect is about, in the words of the user's data. A name is empty if not known."""

    outcome: str = ""
    treatment: str = ""
    control: str = ""


@dataclass(frozen=True)
class Description:
    """All that summaries, tables, plots and pages show of a result, beside its effects.

    Attributes
    ----------
    title : str
    facts : dict of str
        The lines at the head of its summary.
    tables, notes
        What the summary shows under the effects. They are left out unless it is asked for in full.
    counts : DataFrame, optional
        The events and patients behind each row of ``effects()``.
    counts_are_the_analysis : bool
        Whether those are plain 2×2 tables of independent patients, and give the effects.
    count_notes : list of str
        Why a count may not give the risk beside it, other than weights.
    has_measures : bool
        Whether ``measures()`` gives the other measures of each row.
    modifiers : list, optional
        The identifying columns of ``effects()`` that describe patients. By default all but the arm.
    row_names : callable, optional
        Names a row's outcome and arms, where the record's own do not serve.
    footnotes : list of str
        What stands under its forest plot.
    labels : DataFrame, optional
        The identifying columns of ``effects()``, as a reader is shown them.
    wording : Wording
    methods : str
        What it adds to a report's methods paragraph.
    """

    title: str
    facts: dict[str, str]
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    counts: pd.DataFrame | None = None
    counts_are_the_analysis: bool = False
    count_notes: list[str] = field(default_factory=list)
    has_measures: bool = False
    modifiers: Sequence[Hashable] | None = None
    row_names: Callable[[int], RowNames] | None = None
    footnotes: list[str] = field(default_factory=list)
    labels: pd.DataFrame | None = None
    wording: Wording = NEUTRAL
    methods: str = ""


class SampledRisks(NamedTuple):
    """The two risks behind each row of ``effects()``, for pooling imputations or studies.

    Attributes
    ----------
    labels : DataFrame
        The rows' identifying columns.
    comparison : RiskComparison
    patients : DataFrame, optional
        Each analysed row's ``event``, and its ``arm`` if that cannot have been imputed.
    are_own : bool
        Whether the risks are those of each row's own patients, and not only a way to hold θ.
    not_pooled : list of str
        Notes on what the result has that pooled imputations lack.
    """

    labels: pd.DataFrame
    comparison: RiskComparison
    patients: pd.DataFrame | None = None
    are_own: bool = True
    not_pooled: Sequence[str] = ()
