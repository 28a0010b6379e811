"""The lines at the head of a review."""

from __future__ import annotations

import numpy as np

from switchrr.core.measures import MEASURES
from switchrr.errors import listing
from switchrr.formatting import count, number, percent
from switchrr.meta.prediction import new_study_on
from switchrr.meta.studies.studies import Studies
from switchrr.results.meaning import rounded
from switchrr.tables.pooling.pool import Pool


def facts_of(studies: Studies, pool: Pool, measure: str = "theta") -> dict[str, str]:
    """What was pooled, and how much the studies differ on a measure's scale."""
    facts = studies.facts | {"Method": pool.options.describe()} | _what_was_pooled(studies, pool)
    fit = pool.fit_for(measure)
    if len(studies) > 1:
        facts["Heterogeneity"] = f"Q = {fit.q}; I² = {percent(fit.i2)}; on {fit.scale.label}"
    if pool.can_predict:
        low, high = fit.tau2_limits
        aside = "" if low <= fit.tau2 <= high else ", by a method that need not hold the estimate"
        facts["τ²"] = f"{number(fit.tau2)} ({number(low)} to {number(high)}{aside})"
        facts["New study"] = _new_study(pool, measure, studies.control_risk)
    return facts


def _what_was_pooled(studies: Studies, pool: Pool) -> dict[str, str]:
    is_reported, left_out = studies.is_reported, studies.absent.sum()
    facts = {
        "Studies": f"{studies.n_trials:,}"
        + (f", in {len(studies):,} comparisons" if len(studies) > studies.n_trials else "")
        + (f"; {left_out:,} more left out" if left_out else "")
    }
    if is_reported.any():
        facts["Reported"] = f"an effect and no counts: {listing(studies.labels[is_reported])}"
    if not is_reported.all():
        sums = np.sum(studies.counts.take(~is_reported), axis=1).reshape(2, 2)
        for arm, (events, patients) in zip(["Treated", "Control"], sums, strict=True):
            facts[arm] = f"{count(events)} events in {count(patients)} patients"
            facts[arm] += ", in the studies with counts" if is_reported.any() else ""
    if (zero := studies.tables.has_zero_cell()).any():
        corrected = f"{pool.options.correction:g} added to each cell of"
        done = corrected if pool.two_stage else "pooled as they are:"
        facts["Zero cells"] = f"{done} {listing(studies.labels[zero])}"
    return facts


def _new_study(pool: Pool, measure: str, baseline: float) -> str:
    new = new_study_on(pool, measure, baseline)
    if new.converted and np.isnan(baseline):  # the regime's own ratio stands in
        return _new_study(pool, pool.fit.scale.measure, baseline)
    low, high = (rounded(limit, measure) for limit in new[:2])
    text = f"{MEASURES[measure].label} from {low} to {high}" + (
        " points" if measure == "rd" else ""
    )
    if new.converted:
        text += f"; the limit past the null holds at a baseline risk of {percent(new.baseline)}"
    return text
