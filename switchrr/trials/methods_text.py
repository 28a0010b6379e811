"""A paragraph that says how a trial was analysed, for a paper's methods."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from switchrr import __version__
from switchrr.core.measures import MEASURES
from switchrr.core.multiplicity import MULTIPLICITY
from switchrr.data.follow_up import time_text
from switchrr.errors import listing
from switchrr.formatting import level
from switchrr.results.meaning import measured_by, value_text
from switchrr.trials.outcomes import Outcomes


def methods_text(outcomes: Outcomes, additions: Iterable[str] = ()) -> str:
    """Each sentence is there only if it applies."""
    return " ".join(
        [
            *_about_the_comparison(outcomes),
            *_about_the_design(outcomes),
            *_about_censoring(outcomes),
            *_about_missing_values(outcomes),
            *_about_tests(outcomes),
            *additions,
            f"The software was switchrr {__version__}.",
        ]
    )


def _about_the_comparison(outcomes: Outcomes) -> Iterator[str]:
    protocol = outcomes.protocol
    yield measured_by(protocol.measure)
    if outcomes.subset:
        yield f"The analysis was restricted to a subset, {outcomes.subset}."
    is_adjusted = any(each.adjusted.is_adjusted.any() for each in outcomes)
    if is_adjusted:
        yield (
            f"Estimates were adjusted for covariates ({outcomes.covariates}) by logistic "
            "standardisation, or g-computation (FDA 2023): a logistic model of the outcome on the "
            "arm and the covariates predicted every patient's risk under each arm, and the "
            "predictions were averaged. The covariance of these marginal risks came from their "
            "influence functions, with a correction for leverage, and holds under randomisation "
            "even if the model is wrong."
        )
    is_table = not (is_adjusted or outcomes.is_weighted or outcomes.is_timed)
    extended = "" if is_table else ", at the sample sizes that give the two risks their variances"
    yield (
        f"P-values and {level(protocol.alpha)} intervals came from the score test of Miettinen and "
        f"Nurminen (1985){extended}. Risks have Wilson intervals."
    )
    if any(each.adjusted.is_left_crude.any() for each in outcomes):
        yield (
            "A comparison was not adjusted if it had a zero cell, or if the covariates separated "
            f"its outcomes or its arms{'' if is_adjusted else ', so none was adjusted'}."
        )


def _about_the_design(outcomes: Outcomes) -> Iterator[str]:
    request = outcomes.first.request
    if outcomes.allocation:
        yield (
            f"The chance of each arm was fixed within strata of {outcomes.allocation}. Each arm "
            "was compared with the controls of the strata in which both were open, and patients "
            "were weighted by the inverse of their arm's share of their stratum."
        )
    if request.weights is not None:
        yield f"Patients were weighted by {request.weights}."
    if request.cluster is not None:
        yield (
            f"Clustering by {request.cluster} was allowed for by a design effect from the "
            "bias-reduced sandwich (CR2), with Satterthwaite's degrees of freedom. It was taken "
            "to be at least 1 if no cluster held both arms."
        )
    if any(each.adjusted.counts_clusters_as_patients for each in outcomes):
        yield "Where that variance was not estimable, each cluster counted as one patient."


def _about_censoring(outcomes: Outcomes) -> Iterator[str]:
    follow_ups = [each.sample.follow_up for each in outcomes if each.sample.follow_up]
    horizons = dict.fromkeys(each.horizon for each in outcomes if each.horizon is not None)
    opening = f"Risks by time {listing(map(time_text, horizons), 20, False)} were estimated by"
    if any(each.horizon is not None and each.cohort.chances is not None for each in outcomes):
        yield (
            f"{opening} weighting each known outcome by the inverse of its chance of being "
            f"uncensored, from a Cox model of censoring in each arm (on {outcomes.dropout}). The "
            "weights were taken as known."
        )
    elif follow_ups:
        have_competing = [bool(each.competing) for each in follow_ups]
        method = "Aalen–Johansen method" if all(have_competing) else "Kaplan–Meier method"
        if any(have_competing) and not all(have_competing):
            method += ", or that of Aalen and Johansen where events compete"
        yield (
            f"{opening} the {method}, taking censoring to be independent of the outcome within "
            "each arm. Each patient's outcome was replaced by a pseudo-value from the "
            "infinitesimal jackknife."
        )


def _about_missing_values(outcomes: Outcomes) -> Iterator[str]:
    kept = list(_about_patients_kept(outcomes))
    yield from kept
    if any(each.sample.missing_rows for each in outcomes):
        concerned = " of the outcome concerned" if outcomes.is_list else ""
        yield (
            f"Patients with {'any other' if kept else 'a'} missing value were left out of the "
            f"crude and the adjusted analysis{concerned}."
        )


def _about_patients_kept(outcomes: Outcomes) -> Iterator[str]:
    if outcomes.missing_count_as:
        yield f"A missing outcome counted as {outcomes.missing_count_as}."
    if any(each.cohort.is_missing is not None and each.cohort.dropout for each in outcomes):
        yield (
            "Missing outcomes were allowed for by weighting each known one by the inverse of its "
            f"chance of being known, from a logistic model in each arm (on {outcomes.dropout}), so "
            "that the risks are those of all the patients. The weights were taken as known."
        )
    if outcomes.filled_covariates:
        yield (
            f"Patients who lacked a covariate ({listing(outcomes.filled_covariates, 20, False)}) "
            "were kept, by the missing-indicator method (White and Thompson 2005)."
        )


def _about_tests(outcomes: Outcomes) -> Iterator[str]:
    protocol = outcomes.protocol
    name = MEASURES[protocol.measure].full_name
    if protocol.margin is not None:
        margin = value_text(protocol.margin, protocol.measure)
        yield (
            f"The {name} was compared with the margin {margin} by the same test, at the one-sided "
            f"level {protocol.alpha / 2:g}."
        )
    if protocol.multiplicity is not None:
        of_margin = "" if protocol.margin is None else " for no effect and for the margin"
        yield (
            f"P-values{of_margin}, but not intervals, were adjusted for multiplicity by "
            f"{MULTIPLICITY[protocol.multiplicity]}."
        )
