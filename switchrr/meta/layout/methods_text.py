"""How a review was analysed: the lines at its head, and a paragraph for a paper's methods."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from switchrr import __version__
from switchrr.core.measures import MEASURES, SCALES
from switchrr.errors import listing
from switchrr.formatting import count, level, number, percent
from switchrr.meta.prediction import new_study_on
from switchrr.meta.studies.studies import Studies
from switchrr.results.meaning import measured_by, named, rounded
from switchrr.tables.pooling.options import PoolingOptions
from switchrr.tables.pooling.pool import Pool

_MODELS = {
    "reml": "with random effects, by inverse variance, with τ² estimated by REML",
    "dl": "with random effects, by the method of DerSimonian and Laird",
    "pm": "with random effects, by inverse variance, with the τ² of Paule and Mandel",
    "exact": "with normal random effects, by the exact binomial likelihood",
    "mh_random": (
        "with random effects, by the method of DerSimonian and Laird, with Cochran's Q taken "
        "about the Mantel–Haenszel estimate"
    ),
    "peto": "under a common effect, by Peto's method",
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
    modifiers: str = ""
    subsets: list[str] = field(default_factory=list)
    compares_models: bool = False
    leaves_one_out: bool = False
    compares_measures: bool = False


def methods_text(parts: Sequence[Studies], done: ReportContents) -> str:
    """Each sentence is there only if it applies. `parts` has each outcome's studies."""
    measures = list(dict.fromkeys(pool.options.measure for pool in done.pools))
    opening, own = measured_by(measures[0]), named(measures[0])
    if measures[1:]:
        own = "each outcome's measure"
        opening = f"The treatment effect was measured by {' or '.join(map(named, measures))}."
    return " ".join(
        [
            opening,
            *_about_the_studies(parts, done.pools),
            *dict.fromkeys(_about_the_model(pool.options) for pool in done.pools),
            *(_about_zero_cells(done.pools) if any(not x.is_reported.all() for x in parts) else []),
            *_about_intervals(done.pools),
            *_about_heterogeneity(done.pools),
            f"Absolute effects were found by applying {own} and its limits to a baseline risk, "
            "which "
            "was taken as known.",
            *_about_the_checks(done, own),
            f"The software was switchrr {__version__}.",
        ]
    )


def _about_the_studies(parts: Sequence[Studies], pools: Sequence[Pool]) -> Iterator[str]:
    if subset := parts[0].facts.get("Subset"):
        yield f"The analysis was restricted to a subset: {subset}."
    if any(part.of_reports is not None for part in parts):
        yield (
            "Each trial was first analysed by itself, with any adjustment, weights, clusters or "
            "censoring, and its two risks were carried forward with their covariance."
        )
    if not all(part.is_reported.all() for part in parts):
        options = pools[0].options
        if not options.is_on_theta and (
            options.as_revman or options.method_on(options.measure) == "peto"
        ):
            yield "A study's own interval came from its standard error."
        else:
            yield (
                "A study's own interval came from the score test of Miettinen and Nurminen (1985)."
            )
    if any(part.is_reported.any() for part in parts):
        yield (
            "For a study that gave an effect and no counts, the standard error came from its "
            "limits or its variance, and any conversion between measures used a control risk."
        )
    if any((part.design_effects > 1).any() for part in parts):
        yield "The counts of cluster trials were divided by their design effects."
    yield from dict.fromkeys(_ARMS[part.multi_arm] for part in parts if part.multi_arm)
    if any(part.absent.any() for part in parts):
        yield "Studies with missing counts or an empty arm were left out."


def _about_the_model(options: PoolingOptions) -> str:
    pooled = f"The studies were pooled {_MODELS[options.method_on(options.measure)]}"
    if not options.is_on_theta:
        return f"{pooled}, on the {SCALES[options.measure].link_label}."
    if options.method == "ml":
        return f"{pooled}."
    return (
        f"{pooled}. Risk ratios and survival ratios were each pooled, and θ and each of its limits "
        "came from the one below 1."
    )


def _about_zero_cells(pools: Sequence[Pool]) -> Iterator[str]:
    pools = [pool for pool in pools if pool.tables.has_zero_cell().any()]
    if not pools:
        yield "No study had a zero cell, so none needed a correction."
        return
    options, alike = pools[0].options, "in which nobody had the event, or everybody did,"
    if options.as_revman:
        yield "Zero cells were treated as in RevMan 5."
    if corrected := [pool for pool in pools if pool.is_corrected(pool.fit.scale).any()]:
        for_variance = options.as_revman and not any(x.fit.scale.is_ratio for x in corrected)
        yield (
            f"In a study with a zero cell, {options.correction:g} was added to every cell"
            + (", for its variance alone." if for_variance else ".")
        )
    elif any(pool.tables.has_zero_cell()[pool.is_pooled(pool.fit.scale)].any() for pool in pools):
        yield "Zero cells were pooled without a correction."
    if any(not pool.is_pooled(pool.fit.scale).all() for pool in pools):
        yield f"Studies {alike} were left out of a pooled ratio."
    elif any(not pool.is_informative.all() for pool in corrected):
        yield f"Studies {alike} were kept, with that correction."


def _about_intervals(pools: Sequence[Pool]) -> Iterator[str]:
    options = pools[0].options
    kind = "the profile likelihood" if options.method in ("exact", "ml") else "Wald's method"
    if any(pool.two_stage and np.isfinite(pool.fit.df) for pool in pools):
        truncated = (
            ", truncated so as never to narrow" if options.knapp_hartung == "truncated" else ""
        )
        kind = f"the method of Knapp and Hartung{truncated}"
    yield f"The {level(options.alpha)} intervals came from {kind}."
    if any(pool.is_by_score_test for pool in pools):
        yield "Where events were too few for that, they came from the stratified score test."
    if any(pool.options.two_stage and pool.eventless for pool in pools):
        yield "Where events were too few for that, they came from the binomial likelihood."


def _about_heterogeneity(pools: Sequence[Pool]) -> Iterator[str]:
    if not (predicting := [pool for pool in pools if pool.can_predict]):
        if any(len(pool.studies) > 1 for pool in pools):
            yield "Heterogeneity was described by Cochran's Q and I²."
        return
    yield "Heterogeneity was described by Cochran's Q, I², τ² and a prediction interval."
    pool = predicting[0]
    if pool.exact:
        yield "That interval held every effect in a new study that the likelihood accepted."
    else:
        is_t = np.isfinite(pool.fit.df)
        source = "Student's t on k − 1 degrees of freedom" if is_t else "the normal distribution"
        yield (
            f"That interval was the pooled effect ± √(τ² + SE²) times a quantile of {source}, on "
            "the scale of pooling."
        )
    if pool.options.is_on_theta:
        yield (
            "Where its limit lay past no effect on that scale, the risk ratio's own limit was "
            "taken, at the control risk."
        )


def _about_the_checks(done: ReportContents, own: str) -> Iterator[str]:
    if done.subgroups:
        columns, tests = (dict.fromkeys(each) for each in zip(*done.subgroups, strict=True))
        yield (
            f"Subgroups (by {listing(columns, len(columns), quote=False)}) were each pooled by "
            f"themselves, and their difference was tested ({'; '.join(tests)})."
        )
    if done.modifiers:
        yield f"The effect was regressed on {done.modifiers}, on the scale of pooling."
    if done.funnels:
        scales = " or ".join(dict.fromkeys(scale for scale, _ in done.funnels))
        names = dict.fromkeys(name for _, tested in done.funnels for name in tested)
        by = f" and by regression tests ({', '.join(names)})" if names else ""
        yield f"Funnel asymmetry was judged on the {scales}, by a contour-enhanced plot{by}."
    if done.subsets:
        names = dict.fromkeys(done.subsets)
        yield f"The pooling was repeated in subsets ({listing(names, len(names), quote=False)})."
    if done.compares_models:
        yield "A common effect was compared with random effects."
    if done.leaves_one_out:
        yield "The pooling was repeated without each study in turn."
    if done.compares_measures:
        yield f"The fit of other measures was compared with that of {own} by the binomial deviance."


def facts_of(studies: Studies, pool: Pool) -> dict[str, str]:
    """What was pooled, and how much the studies differ on the scale of the pool's measure."""
    facts = studies.facts | {"Method": pool.options.describe()} | _what_was_pooled(studies, pool)
    fit, measure = pool.fit, pool.options.measure
    if len(studies) > 1:
        facts["Heterogeneity"] = f"Q = {fit.q}; I² = {percent(fit.i2)}; on {fit.scale.link_label}"
    if pool.can_predict:
        low, high = fit.tau2_limits
        aside = "" if low <= fit.tau2 <= high else ", by a method that need not hold the estimate"
        facts["τ²"] = (
            f"{number(fit.tau2)} ({number(low)} to {number(high)}{aside}), on "
            f"{fit.scale.link_label}"
        )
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
    is_pooled, is_corrected = pool.is_pooled(pool.fit.scale), pool.is_corrected(pool.fit.scale)
    ways = {
        f"{pool.options.correction:g} added to each cell of": is_corrected,
        "pooled as they are:": studies.tables.has_zero_cell() & is_pooled & ~is_corrected,
        "left out, as all patients fared alike:": ~is_pooled,
    }
    if done := [
        f"{way} {listing(studies.labels[rows])}" for way, rows in ways.items() if rows.any()
    ]:
        facts["Zero cells"] = "; ".join(done)
    return facts


def _new_study(pool: Pool, measure: str, baseline: float) -> str:
    new = new_study_on(pool, measure, baseline)
    if new.converted and np.isnan(baseline):  # the regime's own ratio stands in
        return _new_study(pool, pool.fit.scale.name, baseline)
    low, high = (rounded(limit, measure) for limit in new[:2])
    text = f"{MEASURES[measure].label} from {low} to {high}{MEASURES[measure].unit}"
    if new.converted:
        text += f"; {new.condition()}"
    return text
