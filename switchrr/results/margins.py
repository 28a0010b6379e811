"""Tests against a margin, as for non-inferiority."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.comparison import RiskComparison
from switchrr.core.measures import MEASURES, TRIAL_MEASURES
from switchrr.core.multiplicity import corrected
from switchrr.core.numerics.arrays import Array
from switchrr.data.record import AnalysisRecord
from switchrr.errors import InputError, in_any_case, option
from switchrr.results.effects import labels_of, with_labels
from switchrr.results.paper_tables import TableFigures


def check_margin(margin: Any, measure: str = "theta") -> None:
    """Refuse a margin that is no value of its measure."""
    scale = MEASURES[measure]
    if np.ndim(margin) > 0:
        raise InputError(
            f"{option.margin} takes one value. For equivalence, test each of the two margins with "
            "margin_test(): p_above at the lower one, and p_below at the upper."
        )
    is_number = isinstance(margin, numbers.Real) and not isinstance(margin, bool)
    if not is_number or not scale.low < margin < scale.high:
        allowed = "above 0" if scale.is_ratio else "strictly between -1 and 1"
        raise InputError(
            f"{option.margin(margin)} must be one value of {scale.label}, {allowed}. "
            + scale.margin_advice
        )


def margin_columns(estimate: Array, margin: float, p_value: Array) -> dict[str, Array]:
    """A two-sided test of a margin, with its two one-sided ones."""
    is_below = estimate < margin
    return {
        "margin": np.full(len(estimate), float(margin)),
        "p_value": p_value,
        "p_below": np.where(is_below, p_value / 2, 1 - p_value / 2),
        "p_above": np.where(is_below, 1 - p_value / 2, p_value / 2),
    }


def margin_table(
    record: AnalysisRecord,
    effects: pd.DataFrame,
    comparison: RiskComparison,
    figures: TableFigures,
    margin: Any,
    measure: str | None,
) -> pd.DataFrame:
    """Test each row against a margin on a measure; by default, those of the record."""
    tested = record.measure if measure is None else in_any_case("measure", measure, TRIAL_MEASURES)
    if margin is None and record.margin is None:
        raise InputError("Give the margin, here or to trial.")
    if margin is None and tested != record.measure:
        raise InputError(
            f"The report's margin belongs to {option.measure(record.measure)}, and means "
            f"something else on another scale. Give a margin for {tested!r} too."
        )
    margin = record.margin if margin is None else margin
    check_margin(margin, tested)
    estimate, low, high = figures.values[tested].T
    tests = margin_columns(estimate, margin, comparison.p_value(margin, tested))
    columns = {"theta": effects["theta"].to_numpy(), **tests, "measure": tested}
    columns |= {"estimate": estimate, "conf_low": low, "conf_high": high}
    if record.multiplicity is not None:
        tails = margin_columns(estimate, margin, comparison.p_to_correct(margin, tested))
        for name in ("p_value", "p_below", "p_above"):
            raised = corrected(tails[name], record.multiplicity)
            columns[f"{name.removesuffix('_value')}_adjusted"] = raised
    return with_labels(labels_of(effects), columns)
