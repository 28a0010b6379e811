"""How a review was analysed: the lines at its head, and a paragraph for a paper's methods."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from switchrr import __version__
from switchrr.core.measures import MEASURES, SCALES, THETA
from switchrr.errors import listing
from switchrr.formatting import count, level, number, percent
from switchrr.meta.prediction import new_study_on
from switchrr.meta.studies.studies import Studies
from switchrr.results.meaning import measured_by, named, rounded
from switchrr.tables.pooling.pool import Pool

_MODELS = {
    "reml": "with random effects, by inverse variance, with τ² estimated by REML",
    "dl": "with random effects, by the method of DerSimonian and Laird",
    "pm": "with random effects, by inverse variance, with the τ² of Paule and Mandel",
    "exact": "with normal random effects, by the exact binomial likelihood",
    "common": "under a common effect, by inverse variance",
    "mh": "under a common effect, by the method of Mantel and Haenszel",
    "ml": "under a common effect, by the binomial likelihood",
}
_ARMS = {
    "combine": "Where several arms of a trial were compared with one, they were combined.",
    "split": "A shared arm was divided evenly among the comparisons that were pooled together.",
}


@dataclass
class ReportContents:
    """What a report holds.

    Each grouping into `subgroups` has its column and its test, and each of the `funnels` its scale
    and its tests.
    """

    pools: list[Pool] = field(default_factory=list)
    subgroups: list[tuple[Hashable, str]] = field(default_factory=list)
    funnels: list[tuple[str, list[str]]] = field(default_factory=list)
    leaves_one_out: bool = False
    compares_measures: bool = False


def methods_text(parts: Sequence[Studies], measure: str, done: ReportContents) -> str:
    """Each sentence is there only if it applies. `parts` has each outcome's studies."""
    return " ".join(
        [
            measured_by(measure),
            *_about_the_studies(parts),
            *_about_pooling(done.pools, measure),
            *_about_heterogeneity(done.pools),
            f"Absolute effects were found by applying {named(measure)} and its limits to a "
            "baseline risk, which was taken as known.",
            *_about_the_checks(done),
            f"The software was switchrr {__version__}.",
        ]
    )


def _about_the_studies(parts: Sequence[Studies]) -> Iterator[str]:
    if any(part.of_reports is not None for part in parts):
        yield (
            "Each trial was first analysed by itself, with any adjustment, weights, clusters or "
            "censoring, and its two risks were carried forward with their covariance."
        )
    if not all(part.is_reported.all() for part in parts):
        yield "A study's own interval came from the score test of Miettinen and Nurminen (1985)."
    if any(part.is_reported.any() for part in parts):
        yield (
            "For a study that gave an effect and no counts, the standard error came from its "
            "limits, and any conversion between measures used a control risk."
        )
    if any((part.design_effects > 1).any() for part in parts):
        yield "The counts of cluster trials were divided by their design effects."
    yield from dict.fromkeys(_ARMS[part.multi_arm] for part in parts if part.multi_arm)
    if any(part.absent.any() for part in parts):
        yield "Studies with missing counts or an empty arm were left out."


def _about_pooling(pools: Sequence[Pool], measure: str) -> Iterator[str]:
    options = pools[0].options
    if MEASURES[measure] is not THETA:
        yield (
            f"The studies were pooled {_MODELS[options.method]}, on the "
            f"{SCALES[measure].link_label}."
        )
    elif options.method == "ml":
        yield f"The studies were pooled {_MODELS['ml']}."
    else:
        yield (
            f"The studies were pooled {_MODELS[options.method]}. Risk ratios and survival ratios "
            "were each pooled, and θ and each of its limits came from the one below 1."
        )
    if any(pool.two_stage and pool.tables.has_zero_cell().any() for pool in pools):
        yield f"In a study with a zero cell, {options.correction:g} was added to every cell."
    elif not options.two_stage and any(pool.tables.has_zero_cell().any() for pool in pools):
        yield "Zero cells were pooled without a correction."
    kind = "the profile likelihood" if options.method in ("exact", "ml") else "Wald's method"
    if any(pool.two_stage and np.isfinite(pool.fit_for(measure).df) for pool in pools):
        truncated = (
            ", truncated so as never to narrow" if options.knapp_hartung == "truncated" else ""
        )
        kind = f"the method of Knapp and Hartung{truncated}"
    yield f"The {level(options.alpha)} intervals came from {kind}."
    if any(pool.interval == "score" for pool in pools):
        yield "Where events were too few for that, they came from the stratified score test."
    if options.two_stage and any(pool.eventless for pool in pools):
        yield "Where events were too few for that, they came from the binomial likelihood."


def _about_heterogeneity(pools: Sequence[Pool]) -> Iterator[str]:
    if any(pool.can_predict for pool in pools):
        yield "Heterogeneity was described by Cochran's Q, I², τ² and a prediction interval."
    elif any(len(pool.studies) > 1 for pool in pools):
        yield "Heterogeneity was described by Cochran's Q and I²."


def _about_the_checks(done: ReportContents) -> Iterator[str]:
    if done.subgroups:
        columns, tests = (dict.fromkeys(each) for each in zip(*done.subgroups, strict=True))
        yield (
            f"Subgroups (by {listing(columns, len(columns), quote=False)}) were each pooled by "
            f"themselves, and their difference was tested ({'; '.join(tests)})."
        )
    if done.funnels:
        scales = " or ".join(dict.fromkeys(scale for scale, _ in done.funnels))
        names = dict.fromkeys(name for _, tested in done.funnels for name in tested)
        by = f" and by regression tests ({', '.join(names)})" if names else ""
        yield f"Funnel asymmetry was judged on the {scales}, by a contour-enhanced plot{by}."
    if done.leaves_one_out:
        yield "The pooling was repeated without each study in turn."
    if done.compares_measures:
        yield "The fit of each measure was compared with that of θ by the binomial deviance."


def facts_of(studies: Studies, pool: Pool, measure: str = "theta") -> dict[str, str]:
    """What was pooled, and how much the studies differ on a measure's scale."""
    facts = studies.facts | {"Method": pool.options.describe()} | _what_was_pooled(studies, pool)
    fit = pool.fit_for(measure)
    if len(studies) > 1:
        facts["Heterogeneity"] = f"Q = {fit.q}; I² = {percent(fit.i2)}; on {fit.scale.link_label}"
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
        return _new_study(pool, pool.fit.scale.name, baseline)
    low, high = (rounded(limit, measure) for limit in new[:2])
    text = f"{MEASURES[measure].label} from {low} to {high}{MEASURES[measure].unit}"
    if new.converted:
        text += f"; the limit past the null holds at a baseline risk of {percent(new.baseline)}"
    return text
