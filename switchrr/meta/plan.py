"""What a review was asked for: how its table is read, how it is pooled, and on which measure."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.measures import OR, RD, RR, THETA, TRIAL_MEASURES
from switchrr.data.record import Subset
from switchrr.data.subsets import in_words, rows_picked, subset_of
from switchrr.errors import InputError, check_alpha, in_any_case, option, warn
from switchrr.meta.results import MetaResult
from switchrr.meta.studies.cochrane import ExportedOutcome
from switchrr.meta.studies.reading import SheetLayout, read_studies
from switchrr.meta.studies.reported import measure_called
from switchrr.meta.studies.studies import Studies
from switchrr.meta.studies.trial_reports import studies_of
from switchrr.tables.pooling.options import METHODS, PoolingOptions
from switchrr.tables.pooling.pool import Pool

RECORDED = "recorded"


def pooling_options(
    method: str, knapp_hartung: Any, *, correction: Any, conventions: str | None, alpha: float
) -> PoolingOptions:
    """Check how the studies are to be pooled."""
    check_alpha(alpha)
    method = in_any_case("method", method, [*METHODS, RECORDED])
    knapp_hartung = knapp_hartung.lower() if isinstance(knapp_hartung, str) else knapp_hartung
    if np.ndim(knapp_hartung) or knapp_hartung not in (None, False, True, "truncated"):
        raise InputError(
            f'{option.knapp_hartung(knapp_hartung)} must be True, False or "truncated". Give other '
            f"options by name, as in {option.alpha(0.01)}."
        )
    if not isinstance(correction, numbers.Real) or not 0 <= float(correction) <= 1:
        raise InputError(
            f"{option.correction(correction)} must lie between 0 and 1. The usual one is 0.5."
        )
    as_revman = bool(
        conventions is not None and in_any_case("conventions", conventions, ["revman"])
    )
    options = PoolingOptions(
        method, knapp_hartung, float(correction), alpha, as_revman=as_revman or method == RECORDED
    )
    if knapp_hartung and (not options.two_stage or method == RECORDED):
        raise InputError(
            f'Knapp–Hartung does not apply to {option.method(method)}. Use it with "reml"; "exact" '
            "allows for few studies by itself."
        )
    if options.as_revman and (method in ("exact", "ml") or correction != 0.5):
        other = option.method(method) if correction == 0.5 else option.correction(correction)
        raise InputError(
            f"RevMan's conventions add 0.5 for a zero cell, and do not go with {other}. Leave one "
            "of them out."
        )
    return options


@dataclass(frozen=True)
class ReviewPlan:
    """All the arguments of a review but its studies.

    Attributes
    ----------
    facts : dict of str
        Lines for the head of its summary.
    may_stay_on_theta : bool
        Whether ``measure=`` only describes the reported effects, if they have a control risk.
    """

    layout: SheetLayout
    options: PoolingOptions
    facts: Mapping[str, str] = field(default_factory=dict)
    may_stay_on_theta: bool = True

    @property
    def measure(self) -> str | None:
        """What ``measure=`` names, if a review can be on that."""
        name = measure_called(self.layout.named.get("measure"))
        return name if name in TRIAL_MEASURES else None

    def restricted(self, frame: pd.DataFrame, subset: Any) -> tuple[pd.DataFrame, ReviewPlan]:
        """Apply ``subset=``. A dict waits until an export's headings are told from its studies."""
        if subset is None:
            return frame, self
        if isinstance(subset, Mapping):
            return frame, replace(self, layout=replace(self.layout, levels=subset))
        picked = subset_of(frame, subset)
        return picked, replace(self, facts={"Subset": str(Subset(len(picked), len(frame)))})

    def of_reports(self, reports: Any, subset: Any) -> MetaResult:
        """Pool trials that were analysed from their patients' data."""
        warnings: list[str] = []
        studies = studies_of(reports, self.options.alpha, warnings)
        if subset is not None:
            if not len(rows := rows_picked(studies.frame, subset)):
                raise InputError(f"{option.subset} picks no trial. Correct it.")
            words = in_words(subset) or str(Subset(len(rows), len(studies)))
            studies = replace(studies.take(rows), facts=studies.facts | {"Subset": words})
        return self._pooled(studies, warnings)

    def of_table(self, frame: pd.DataFrame, outcome: str = "") -> MetaResult:
        """Pool a user's own table, which has one outcome."""
        warnings: list[str] = []
        facts = ({"Outcome": outcome} if outcome else {}) | dict(self.facts)
        return self._pooled(read_studies(frame, self.layout, facts, warnings), warnings)

    def of_outcome(self, outcome: ExportedOutcome) -> MetaResult:
        """Pool one outcome of a Cochrane export."""
        warnings: list[str] = []
        for message in outcome.cautions():
            warn(message, warnings)
        facts = {"Outcome": outcome.title, **self.facts}
        return self._pooled(
            read_studies(outcome.rows, self.layout, facts, warnings), warnings, outcome
        )

    def _pooled(
        self, studies: Studies, warnings: list[str], outcome: ExportedOutcome | None = None
    ) -> MetaResult:
        options, measure = self.options, self._measure_for(studies)
        if options.method == RECORDED:
            if (recorded := outcome and outcome.recorded()) is None:
                raise InputError(
                    f"{option.method:recorded} needs a file that records how the outcome was "
                    "pooled: an .rm5 file, or a whole Cochrane data package. Name the method and "
                    f"the measure, as in {option.method:mh_random} and {option.measure:rr}."
                )
            options = replace(options, method=recorded.method, knapp_hartung=recorded.knapp_hartung)
            measure = measure or recorded.measure
        default = OR if options.method == "peto" else THETA
        pool = Pool(studies.effects, replace(options, measure=measure or default.name))
        review = MetaResult(studies, pool, warnings, outcome and (outcome, self.layout))
        lacks_risks = not (studies.effects.has_table.all() or studies.gives_variances)
        review._keeps_theta = measure == RR.name and lacks_risks and pool.gives(THETA.name)
        return review

    def _measure_for(self, studies: Studies) -> str | None:
        effects = studies.effects
        if not effects.has_table.all():  # an OR or RD has nowhere else to go
            only = (each.name for each in (OR, RD) if not effects.unknown_on(each).any())
            return self.measure or next(only, None)
        has_risks = studies.is_reported.any() or self.layout.named.get("control_risk") is not None
        return None if has_risks and self.may_stay_on_theta else self.measure
