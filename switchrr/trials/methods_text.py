"""A paragraph that says how a trial was analysed, for a paper's methods."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from switchrr import __version__
from switchrr.data.follow_up import time_text
from switchrr.documents.numbers import level, number
from switchrr.errors import listing
from switchrr.trials.result import Outcomes

MULTIPLICITY = {
    "holm": "Holm's method",
    "bonferroni": "Bonferroni's method",
    "fdr_bh": "the method of Benjamini and Hochberg",
    "fdr_by": "the method of Benjamini and Yekutieli",
}


def methods_text(
    outcomes: Outcomes, margin: float | None, multiplicity: str | None, subgroups: Collection[Any]
) -> str:
    """Each sentence is there only if it applies."""
    request, interval = outcomes.first.sample.request, level(outcomes.first.alpha)
    is_plain = request.weights is None and request.cluster is None
    sentences = [
        "The treatment effect was measured by the switch relative risk, θ (Huitfeldt et al. 2022): "
        "the risk ratio minus 1 if treatment lowers the risk, and 1 minus the survival ratio if it "
        "raises it."
    ]
    if outcomes.subset:
        sentences.append(f"The analysis was restricted to a subset, {outcomes.subset}.")
    if outcomes.is_timed:
        sentences.append(_about_censoring(outcomes))
    if is_plain:
        sentences.append(
            f"Crude estimates have {interval} score intervals (Miettinen and Nurminen 1985), and "
            "crude risks have Wilson intervals."
        )
    if outcomes.is_adjusted:
        sentences.append(
            f"Estimates were adjusted for covariates ({outcomes.covariates}) by an estimating "
            "equation with a logistic working model for the risk without treatment. Under "
            "randomisation it estimates the average effect even if that model is wrong. Adjusted "
            "risks, and the measures that compare them, were standardised to the patients analysed."
        )
    if outcomes.is_adjusted or not is_plain:
        sentences.append(
            f"The {'adjusted ' * is_plain}θ's {interval} interval inverts a score test with a "
            "sandwich variance. Those of the RR, RD and OR combine it with the interval of the "
            "control risk (Zou and Donner 2008)."
        )
    if any(each.adjusted.is_left_crude.any() for each in outcomes):
        sentences.append("Comparisons with a zero cell were not adjusted.")
    if request.weights is not None:
        sentences.append(f"Patients were weighted by {request.weights}.")
    if request.cluster is not None:
        sentences.append(
            f"Clustering by {request.cluster} was allowed for with the bias-reduced sandwich (CR2) "
            "and Satterthwaite's degrees of freedom."
        )
    if any(each.adjusted.counts_clusters_as_patients() for each in outcomes):
        sentences.append(
            "Where that variance was not estimable, each cluster counted as one patient."
        )
    if outcomes.filled_covariates:
        sentences.append(
            f"Patients who lacked a covariate ({listing(outcomes.filled_covariates, 20, False)}) "
            "were kept, by the missing-indicator method (White and Thompson 2005)."
        )
    if any(each.sample.missing_rows for each in outcomes):
        sentences.append(
            f"Patients with {'any other' if outcomes.filled_covariates else 'a'} missing value "
            "were left out of the crude and the adjusted analysis"
            + " of the outcome concerned" * outcomes.is_list
            + "."
        )
    if margin is not None:
        sentences.append(f"θ was compared with the margin {number(margin)} by its score test.")
    if multiplicity is not None:
        sentences.append(
            f"P-values, but not intervals, were adjusted for multiplicity by "
            f"{MULTIPLICITY[multiplicity]}."
        )
    if subgroups:
        sentences.append(
            f"Subgroups ({listing(subgroups, len(subgroups), quote=False)}) were analysed one "
            "variable at a time, with a θ for each level and a score test of interaction on the "
            "scale of θ."
        )
    return " ".join([*sentences, f"The software was switchrr {__version__}."])


def _about_censoring(outcomes: Outcomes) -> str:
    follow_ups = [each.sample.follow_up for each in outcomes if each.sample.follow_up]
    method = {
        (False,): "Kaplan–Meier method",
        (True,): "Aalen–Johansen method",
        (False, True): "Kaplan–Meier method, or that of Aalen and Johansen where events compete",
    }[tuple(sorted({bool(each.competing) for each in follow_ups}))]
    horizons = dict.fromkeys(each.horizon for each in outcomes if each.horizon is not None)
    return (
        f"Risks by time {listing(map(time_text, horizons), 20, False)} were estimated by the "
        f"{method}, taking censoring to be "
        "independent of the outcome within each arm. Each patient's outcome was replaced by a "
        "pseudo-value from the infinitesimal jackknife, and crude intervals used the number of "
        "patients who would give the same variance without censoring."
    )
