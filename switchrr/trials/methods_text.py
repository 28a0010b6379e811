"""A paragraph that says how a trial was analysed, for a paper's methods."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from switchrr import __version__
from switchrr.core.measures import MEASURES
from switchrr.core.multiplicity import MULTIPLICITY
from switchrr.data.follow_up import time_text
from switchrr.data.record import AnalysisRecord, OutcomeRecord
from switchrr.errors import listing
from switchrr.formatting import level
from switchrr.results.meaning import measured_by, value_text
from switchrr.results.paper_tables import Wording
from switchrr.trials.analysis.patient_flow import NO_COVARIATE, NO_OUTCOME, REASONS

SPARSE_CORRECTION = (
    "With few events the score test's p-value can be far too small, so where that of the "
    "likelihood ratio was more than twice as large, it was corrected instead."
)


def methods_text(record: AnalysisRecord, additions: Iterable[str] = ()) -> str:
    """Write the paragraph from a trial's record. Each sentence is there only if it applies."""
    return " ".join(
        [
            *_about_the_comparison(record),
            *_about_the_design(record),
            *_about_censoring(record),
            *_about_missing_values(record),
            *_about_tests(record),
            *additions,
            f"The software was switchrr {__version__}.",
        ]
    )


def _about_the_comparison(record: AnalysisRecord) -> Iterator[str]:
    is_adjusted = any(each.is_adjusted for each in record.outcomes)
    yield measured_by(
        record.measure, Wording(is_marginal=is_adjusted).in_a_sentence(record.measure)
    )
    if record.subset:
        yield f"The analysis was restricted to a subset, {record.subset}."
    if is_adjusted:
        yield (
            f"Estimates were adjusted for covariates ({record.covariates}) by logistic "
            "standardisation, or g-computation (FDA 2023): a logistic model of the outcome on the "
            "arm and the covariates predicted every patient's risk under each arm, and the "
            "predictions were averaged. The covariance of these marginal risks came from their "
            "influence functions, with a correction for leverage, and holds under randomisation "
            "even if the model is wrong."
        )
    is_table = not (is_adjusted or record.is_weighted or record.is_timed or record.n_imputations)
    extended = "" if is_table else ", at each arm's effective sample size"
    yield (
        f"P-values and {level(record.alpha)} intervals came from the score test of Miettinen and "
        f"Nurminen (1985){extended}. Risks have Wilson intervals."
    )
    if any(each.is_partly_crude for each in record.outcomes):
        yield (
            "A comparison was not adjusted if it had a zero cell, or if the covariates separated "
            f"its outcomes or its arms{'' if is_adjusted else ', so none was adjusted'}."
        )


def _about_the_design(record: AnalysisRecord) -> Iterator[str]:
    if record.allocation:
        yield (
            f"The chance of each arm was fixed within strata of {record.allocation}. Each arm "
            "was compared with the controls of the strata in which both were open, and patients "
            "were weighted by the inverse of their arm's share of their stratum."
        )
    if record.weights is not None:
        yield f"Patients were weighted by {record.weights}."
    if record.allocation or record.weights is not None:
        yield (
            "Each arm's effective sample size was capped at Kish's, unless the weights plainly "
            "followed the outcome."
        )
    if record.clusters is not None:
        yield (
            f"Clustering by {record.clusters.label} was allowed for by a design effect from the "
            "bias-reduced sandwich (CR2), with Satterthwaite's degrees of freedom. It was taken "
            "to be at least 1 if no cluster held both arms. The intracluster correlation was "
            "estimated by analysis of variance, within arms."
        )
    if any(each.counts_clusters_as_patients for each in record.outcomes):
        yield "Where that variance was not estimable, each cluster counted as one patient."


def _about_censoring(record: AnalysisRecord) -> Iterator[str]:
    timings = [each.timing for each in record.outcomes if each.timing]
    horizons = dict.fromkeys(each.horizon for each in timings)
    opening = f"Risks by time {listing(map(time_text, horizons), 20, False)} were estimated by"
    if any(each.timing and each.is_weighted_for_dropout for each in record.outcomes):
        yield (
            f"{opening} weighting each known outcome by the inverse of its chance of being "
            f"uncensored, from a Cox model of censoring in each arm (on {record.dropout}). The "
            "weights were taken as known."
        )
    elif timings:
        have_competing = [bool(each.competing) for each in timings]
        method = "Aalen–Johansen method" if all(have_competing) else "Kaplan–Meier method"
        if any(have_competing) and not all(have_competing):
            method += ", or that of Aalen and Johansen where events compete"
        yield (
            f"{opening} the {method}, taking censoring to be independent of the outcome within "
            "each arm. Each patient's outcome was replaced by a pseudo-value from the "
            "infinitesimal jackknife."
        )


def about_those_left_out(record: AnalysisRecord, beside_outcomes: bool = False) -> Iterator[str]:
    """Say how many patients were analysed, and why the others were not.

    `beside_outcomes` is for the notes under a table that counts the missing outcomes itself.
    """
    sharing: dict[str, list[Any]] = {}
    for outcome in record.outcomes:
        if set(outcome.left_out) - {NO_OUTCOME if beside_outcomes else ""}:
            sharing.setdefault(_who_was_analysed(outcome, record), []).append(outcome.label)
    for text, labels in sharing.items():
        is_of_all = len(labels) == len(record.outcomes)
        yield f"Of {text}" if is_of_all else f"For {listing(labels, 20, quote=False)}: of {text}"


def _who_was_analysed(outcome: OutcomeRecord, record: AnalysisRecord) -> str:
    total = sum(arm.randomised for arm in outcome.flow)
    reasons = [f"{n:,} {REASONS[reason]}" for reason, n in outcome.left_out.items()]
    joined = " and ".join(filter(None, [", ".join(reasons[:-1]), reasons[-1]]))
    analysed = total - sum(outcome.left_out.values())
    return f"{total:,} {record.rows_are.lower()}, {analysed:,} were analysed; {joined}."


def _about_missing_values(record: AnalysisRecord) -> Iterator[str]:
    yield from about_those_left_out(record)
    yield from _about_patients_kept(record)
    is_adjusted = any(
        each.is_adjusted and NO_COVARIATE in each.left_out for each in record.outcomes
    )
    if is_adjusted:
        yield "The crude and the adjusted analysis were of the same patients."


def _about_patients_kept(record: AnalysisRecord) -> Iterator[str]:
    if record.n_imputations:
        yield (
            f"Missing values were imputed {record.n_imputations} times. The two risks and their "
            "covariance were pooled by Rubin's rules, with the degrees of freedom of Barnard and "
            "Rubin (1999), and were then compared."
        )
    if record.missing_counts_as:
        yield f"A missing outcome counted as {record.missing_counts_as}."
    if any(each.is_weighted_for_dropout and not each.timing for each in record.outcomes):
        yield (
            "Missing outcomes were allowed for by weighting each known one by the inverse of its "
            f"chance of being known, from a logistic model in each arm (on {record.dropout}), so "
            "that the risks are those of all the patients. The weights were taken as known."
        )
    if record.dropout and record.allocation:
        yield "Dropout had its own intercept or baseline hazard in each stratum."
    if record.missing_indicators:
        yield (
            f"Patients who lacked a covariate ({listing(record.missing_indicators, 20, False)}) "
            "were kept, by the missing-indicator method (White and Thompson 2005)."
        )


def _about_tests(record: AnalysisRecord) -> Iterator[str]:
    wording = Wording(is_marginal=any(each.is_adjusted for each in record.outcomes))
    name = "marginal " * wording.marks(record.measure) + MEASURES[record.measure].full_name
    if record.margin is not None:
        margin = value_text(record.margin, record.measure)
        yield (
            f"The {name} was compared with the margin {margin} by the same test, at the one-sided "
            f"level {record.alpha / 2:g}."
        )
    if record.multiplicity is not None:
        of_margin = "" if record.margin is None else " for no effect and for the margin"
        yield (
            f"P-values{of_margin}, but not intervals, were adjusted for multiplicity by "
            f"{MULTIPLICITY[record.multiplicity]}. {SPARSE_CORRECTION}"
        )
