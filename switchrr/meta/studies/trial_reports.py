"""Trials whose patients' own data were analysed, as the studies of a review."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.comparison import RiskComparison
from switchrr.core.counts import Counts
from switchrr.core.measures import SCALES, Scale
from switchrr.core.numerics.arrays import Array
from switchrr.core.numerics.tolerances import NEGLIGIBLE
from switchrr.errors import InputError, listing, prefixed, show, warn
from switchrr.meta.studies.studies import Studies
from switchrr.results.effects import describe_rows
from switchrr.results.measures_table import TwoRisksResult
from switchrr.results.theta_result import ThetaResult, contradictions
from switchrr.tables.pooling.study_effects import StudyEffects

_EXAMPLE = 'as in {"Ash 2001": srr.trial(...), "Birch 2004": srr.trial(...)}'


def holds_reports(studies: Any) -> bool:
    """Whether results were given in place of a table."""
    given = studies.values() if isinstance(studies, Mapping) else studies
    is_several = isinstance(studies, Mapping | list | tuple)
    return any(isinstance(each, ThetaResult) for each in (given if is_several else [given]))


def studies_of(reports: Any, alpha: float, warned: list[str]) -> Studies:
    """Each report's comparison is pooled with the variance that the report gives it.

    A variance from few clusters is uncertain, and is raised so that its interval stays as wide.
    """
    if not isinstance(reports, Mapping):
        raise InputError(f"Give the reports their studies' names in a dict, {_EXAMPLE}.")
    comparisons, heads = zip(*map(_comparison_in, reports, reports.values()), strict=True)
    own, counts = RiskComparison.combined(comparisons, np.concatenate), Counts(*np.hstack(heads))
    for name, report in reports.items():
        warned += [prefixed(f"In {show(name)}: ", message) for message in report.warnings]
    for message in contradictions(list(reports.values())):
        warn(message, warned)
    own = own.with_known_variance(alpha)
    worth = own.tables_for_pooling
    is_plain = np.isclose(worth, counts, rtol=NEGLIGIBLE, atol=0).all(axis=0)
    tables = Counts(*np.where(is_plain, counts, worth))
    is_in_table = is_plain | tables.has_zero_cell()
    ratios = {name: _on(scale, own, is_in_table) for name, scale in SCALES.items()}
    labels, size = np.fromiter(reports, dtype=object), len(reports)
    frame = pd.DataFrame(
        {
            "study": labels,
            "outcome": [report._names(report.effects(), 0)[0] for report in reports.values()],
            "adjusted for": [
                report._record.facts().get("Adjusted for") for report in reports.values()
            ],
        }
    )
    return Studies(
        StudyEffects(tables, labels, ratios, np.zeros(size, dtype=bool)),
        counts,
        trials=np.arange(size),
        reported=np.full((3, size), np.nan),
        design_effects=np.ones(size),
        source=frame,
        rows=np.arange(size),
        absent=np.zeros(size, dtype=bool),
        has_names=True,
        facts={"Data": "each trial's own report, with any adjustment; the counts are crude"},
        is_shared=np.zeros((4, size), dtype=bool),
        of_reports=own,
    )


def _comparison_in(name: Any, report: Any) -> tuple[RiskComparison, Array]:
    """A report's one comparison, and its head counts."""
    if not isinstance(report, TwoRisksResult) or (counts := report._describe().counts) is None:
        raise InputError(
            f"{show(name)} is a {type(report).__name__}, and no trial's report. Give what "
            f"srr.trial returns, or srr.two_by_two for a trial known by its counts, {_EXAMPLE}."
        )
    labels, comparison, *_ = report._sampled_risks(None)
    if len(counts) > 1:
        raise InputError(
            f"The report of {show(name)} has {len(counts):,} comparisons: "
            f"{listing(describe_rows(labels), 4, quote=False)}. A study gives one. Run srr.trial "
            "with one outcome's formula and one horizon. Of several arms, keep one and the control "
            "with subset=, or recode the active arms as one."
        )
    if np.isnan(comparison.risks.risk1).any():
        raise InputError(f"The effect in {show(name)} is not estimable. Leave that trial out.")
    comparison = RiskComparison.combined([comparison], lambda fields: np.ravel(fields[0]))
    return comparison, counts[list(Counts._fields)].to_numpy(float).T


def _on(scale: Scale, own: RiskComparison, is_in_table: Array) -> Array:
    """Each effect and its variance; NaN where the table gives them."""
    risks = np.where(is_in_table, np.nan, own.risks[:2])
    slope1, slope0 = np.sqrt(scale.patient_variance(risks) / (risks * (1 - risks)))
    variance = scale.variance(own.tables, *risks) * own.inflation(slope1, -slope0)
    return np.array([scale.link(risks[0]) - scale.link(risks[1]), variance])
