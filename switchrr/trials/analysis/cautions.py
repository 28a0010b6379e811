"""What puts a trial's result in doubt."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from switchrr.core.numerics.arrays import divide, group_rows
from switchrr.core.small_samples import few_clusters
from switchrr.data.formulas.design import Design
from switchrr.data.formulas.parsing import right_side
from switchrr.data.record import ArmFlow
from switchrr.errors import (
    DataWarning,
    ModelWarning,
    SmallSampleWarning,
    SwitchWarning,
    listing,
    option,
    show,
)
from switchrr.formatting import number, percent
from switchrr.results.effects import arm_labels, describe_rows
from switchrr.trials.analysis.cohort import Cohort
from switchrr.trials.analysis.comparisons import Analysis, analyse
from switchrr.trials.analysis.patient_flow import NO_COVARIATE
from switchrr.trials.estimators.weights import p_balance

# A factor plainly predicts the arm below this p, which is shared out among the factors.
_UNBALANCED = 0.001
# The covariates predict dropout below this p, and that matters beyond this many standard errors.
_PREDICTS_DROPOUT, _MOVES_A_RISK = 0.01, 0.5
_EXTREME_WEIGHT = 10
# Covariates that 5% of patients lack by chance will nearly always cost more than this share.
_FEW_LOST = 0.04
# Beyond this share of an arm, patients who have less than this chance of an outcome matter.
_UNREPRESENTED, _SLIM_CHANCE = 0.02, 0.05
_NAMES_A_GROUP = re.compile(
    r"(?i)(?<![a-z])(site|cent(er|re)|clinic|hospital|practice|country|region|strat(um|a))"
    r"[ _.]?(id|no|num|number|code|n)?$"
)
# A few whole numbers from here up, and close together, are seldom measurements.
_LEAST_CODE = 100


def about_comparisons(analysis: Analysis) -> Iterator[SwitchWarning]:
    """Warnings that hold for a whole trial and for its subgroups alike."""
    sample, comparison = analysis.sample, analysis.comparison
    yield from sample.cautions()
    yield from about_dropout_weights(analysis.cohort)
    if sample.cluster is not None:
        yield from sample.outcomes_in_one_cluster(sample.cluster)
        yield from few_clusters(comparison.df[analysis.risks.is_sound], sample.cluster.max() + 1)
    labels = arm_labels(sample.arms, analysis.cohort.labels)
    if not analysis.is_estimable.all():
        where = listing(describe_rows(labels[~analysis.is_estimable]), quote=False)
        yield DataWarning(f"θ is not estimable where {where}: an arm has no patients there.")
    if (failed := analysis.is_left_crude & ~comparison.tables.has_zero_cell()).any():
        names = listing(describe_rows(labels[failed]), quote=False)
        where = f" where {names}" if len(labels.columns) else ""
        spent = "" if sample.cluster is None else ", or leave the clusters no variation to show"
        yield (
            SmallSampleWarning(
                f"The covariates separate the outcomes or the arms{spent}, so the estimates{where} "
                "are the crude ones. Use fewer covariates, or merge small levels."
            )
        )


def about_lost_covariates(flow: Sequence[ArmFlow]) -> Iterator[SwitchWarning]:
    """A warning if adjusting costs more than a few of the patients."""
    lost = sum(each.left_out.get(NO_COVARIATE, 0) for each in flow)
    if (share := lost / (lost + sum(each.analysed for each in flow))) > _FEW_LOST:
        yield DataWarning(
            f"{lost:,} patients ({percent(share)}) are left out of the crude and the adjusted "
            "analysis only because they lack a covariate, so the arms are no longer as "
            "randomised.",
            mend=f"Pass {option.missing:indicator} to keep them.",
        )


def about_allocation(cohort: Cohort) -> Iterator[SwitchWarning]:
    """Warnings of a factor that predicts the arm, and of strata with little or none of an arm."""
    sample, design = cohort.sample, cohort.sample.designs["formula"]
    people = sample.events + sample.nonevents
    if sample.cluster is not None:  # each cluster may have been randomised as one
        people = people / np.bincount(sample.cluster, people)[sample.cluster]
    factors = [each for each in design.factors if design.is_discrete(each)]
    for variable in factors:
        level = group_rows([design.factors[variable].values], sample.n_rows)[0]
        p_value = p_balance(level, cohort.stratum, sample.arm, people)
        if p_value < _UNBALANCED / len(factors):
            name = show(variable.columns[0])
            yield (
                ModelWarning(
                    f"The arms' shares differ between the levels of {variable.name} (p < "
                    f"{_UNBALANCED}), and adjusting does not fully mend that.",
                    mend=(
                        f"If the chance of each arm was set within them, name {name} in "
                        f"{option.allocation}. If treatment was not randomised, use "
                        "srr.doubly_robust."
                    ),
                )
            )
    if (weights := cohort.allocation_weights) is not None:
        yield from _uncompared(cohort)
        means = np.bincount(sample.arm, weights * people) / np.bincount(sample.arm, people)
        if (most := np.max(weights / means[sample.arm])) > _EXTREME_WEIGHT:
            yield (
                ModelWarning(
                    "Extreme weights: an arm is so rare in a stratum of the allocation that a "
                    f"patient there weighs {number(most, 2)} times its average, and the interval "
                    "can be too narrow.",
                    mend="Leave that stratum out with subset=.",
                )
            )


def _uncompared(cohort: Cohort) -> Iterator[SwitchWarning]:
    """A warning of strata that lack the control, or hold nothing else."""
    is_left_out = ~cohort.is_compared
    if is_left_out.any():
        sample, rows = cohort.sample, np.flatnonzero(is_left_out)
        strata = sample.designs["allocation"].labels(rows).drop_duplicates()
        yield (
            DataWarning(
                f"No arm can be compared with the control where "
                f"{listing(describe_rows(strata), quote=False)}, so the "
                f"{(sample.events + sample.nonevents)[rows].sum():,.0f} patients there are in no "
                "comparison. If that is a slip or a small stratum, correct or merge it."
            )
        )


def about_dropout_weights(cohort: Cohort) -> Iterator[SwitchWarning]:
    """A warning where a few known outcomes stand for many patients, or none stands for some."""
    if not cohort.weighs_for_dropout or cohort.dropout is None:
        return
    largest = slim = 0.0
    for _, rows in cohort.populations():
        chances, arrays = cohort.chances(rows), cohort.arrays(rows)
        people = arrays.presence * arrays.count
        largest = max(largest, 1 / chances[arrays.weight > 0].min(initial=1))
        unlikely, everyone = map(arrays.by_cell, (people * (chances < _SLIM_CHANCE), people))
        slim = max(slim, np.max(divide(unlikely, everyone) * (arrays.mass > 0)))
    where = "an arm" if cohort.n_levels == 1 else "an arm in one level"
    findings = []
    if largest > _EXTREME_WEIGHT:
        findings.append(f"one known outcome stands for as many as {number(largest, 2)} patients")
    if slim > _UNREPRESENTED:
        findings.append(
            f"{percent(slim)} of {where} had under a {percent(_SLIM_CHANCE)} chance of staying"
        )
    if findings:
        yield (
            SmallSampleWarning(
                f"Extreme weights for dropout: {', and '.join(findings)}. The risks then rest on "
                "few patients, and the interval can be too narrow.",
                mend=(
                    f"Simplify {option.dropout}, or choose an earlier horizon if there is one; "
                    "missing() shows what is at stake."
                ),
            )
        )


def about_ignored_dropout(
    everyone: Cohort, analyses: tuple[Analysis, Analysis]
) -> Iterator[SwitchWarning]:
    """A warning if weighting by the formula's covariates would move a crude or adjusted risk."""
    design = everyone.sample.designs["formula"]
    if everyone.dropout is None:
        return
    if everyone.dropout.p_value(everyone.columns_of(design)) >= _PREDICTS_DROPOUT:
        return
    weighted = analyse(replace(everyone, dropout_design=design), analyses[0].alpha)
    for name, index in [("adjusted", 1), ("crude", 0)]:
        own, other = analyses[index].comparison.for_delta, weighted[index].comparison.risks
        before, after, errors = np.ravel(own[:2]), np.ravel(other[:2]), np.sqrt(np.ravel(own[2:4]))
        moves = np.nan_to_num(np.where(errors > 0, divide(np.abs(after - before), errors), 0))
        if moves[most := np.argmax(moves)] > _MOVES_A_RISK:
            strata = "" if everyone.allocation_weights is None else " or the strata"
            yield (
                ModelWarning(
                    f"The covariates{strata} predict whose outcome is not known, and allowing for "
                    f"that would move an arm's {name} risk from {percent(before[most])} to "
                    f"{percent(after[most])}.",
                    mend=f"Pass {option.dropout(right_side(design.formula.text).strip())}.",
                )
            )
            return


def codes_read_as_numbers(design: Design) -> Iterator[str]:
    """Advice where a covariate's name or values suggest that its numbers are labels."""
    for variable, factor in design.factors.items():
        if variable.code is not None or factor.levels is not None:
            continue
        is_named = bool(_NAMES_A_GROUP.search(str(variable.columns[0])))
        if not is_named and not design.is_discrete(variable):
            continue
        values = np.unique(factor.values)
        is_coded = is_named or values[0] >= _LEAST_CODE > 2 * np.ptp(values)
        if is_coded and len(values) > 2 and np.array_equal(values, values.round()):
            yield (
                f"{variable.name} is read as a number, so the risk has a slope along its "
                f"{len(values):,} values. If they are labels, write C({variable.name})."
            )
