"""The choices that a trial's protocol makes, beside its formulas."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from statsmodels.stats.multitest import multipletests

from switchrr.core.measures import TRIAL_MEASURES
from switchrr.errors import InputError, check_alpha, in_any_case
from switchrr.numerics.arrays import Array
from switchrr.results.margins import check_margin

MULTIPLICITY = {
    "holm": "Holm's method",
    "bonferroni": "Bonferroni's method",
    "fdr_bh": "the method of Benjamini and Hochberg",
    "fdr_by": "the method of Benjamini and Yekutieli",
}


@dataclass(frozen=True)
class Protocol:
    """The margin is a value of the measure."""

    measure: str
    margin: float | None
    alpha: float
    multiplicity: str | None
    if_missing: Any

    @classmethod
    def checked(
        cls, measure: str, margin: Any, alpha: float, multiplicity: str | None, if_missing: Any
    ) -> Protocol:
        """From the arguments of `trial`."""
        check_alpha(alpha)
        measure = in_any_case("measure", measure, TRIAL_MEASURES)
        if margin is not None:
            check_margin(margin, measure)
        if multiplicity is not None:
            multiplicity = in_any_case("multiplicity", multiplicity, MULTIPLICITY)
        return cls(measure, margin, alpha, multiplicity, if_missing)

    def measure_or(self, other: str | None) -> str:
        """Another measure if one is asked for, and else the protocol's."""
        return self.measure if other is None else in_any_case("measure", other, TRIAL_MEASURES)

    def margin_or(self, other: Any, measure: str) -> float:
        """Likewise for the margin, which is never carried to another scale."""
        if other is None and self.margin is None:
            raise InputError("Give the margin, here or to trial.")
        if other is None and measure != self.measure:
            raise InputError(
                f"The report's margin belongs to measure={self.measure!r}, and means something "
                f"else on another scale. Give a margin for {measure!r} too."
            )
        margin: Any = self.margin if other is None else other
        check_margin(margin, measure)
        return float(margin)

    def corrected(self, p_values: Any) -> Array:
        """One family of p-values, allowing for multiplicity. One that is missing still counts."""
        is_missing = np.isnan(p_values)
        found = multipletests(np.where(is_missing, 1, p_values), method=self.multiplicity)[1]
        return np.where(is_missing, np.nan, found)


def leading(measure: str, names: list[str]) -> list[str]:
    """Some measures of effect, with the protocol's in front."""
    return list(dict.fromkeys([measure, *names]))
