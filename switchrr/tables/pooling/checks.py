"""Warnings about a pooled θ. `where` names the subgroup or outcome, as in " in 'adults'"."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from switchrr.core.delta import ThetaEstimate
from switchrr.core.measures import RR, scale_of
from switchrr.core.numerics.tolerances import NEGLIGIBLE
from switchrr.core.theta import regime_of, switch
from switchrr.errors import ModelWarning, SmallSampleWarning, SwitchWarning, option
from switchrr.formatting import percent
from switchrr.results.cells import change_per_1000
from switchrr.results.meaning import rounded, stated
from switchrr.tables.pooling import common_effect
from switchrr.tables.pooling.exact import ExactFit
from switchrr.tables.pooling.pool import Pool
from switchrr.tables.pooling.scale_fits import TwoStageFit

FEW_STUDIES = 5


def narrowed(where: str) -> SmallSampleWarning:
    """Warn that the method of Knapp and Hartung has made an interval narrower."""
    return SmallSampleWarning(
        f"Knapp–Hartung has made the interval narrower{where}, because the studies agree better "
        f"than chance would have them. Use {option.knapp_hartung:truncated}, which never narrows "
        "it."
    )


def doubts_about(pool: Pool, control_risk: float, where: str = "") -> Iterator[SwitchWarning]:
    """Every reason to doubt a pooled θ."""
    if pool.eventless:
        yield (
            SmallSampleWarning(
                f"No patient{where} has the event, or every one has, so no ratio can be estimated. "
                "θ = 0, with the limits of the binomial likelihood."
            )
        )
        return
    if np.isnan(pool.estimate.std_error):
        yield (
            SmallSampleWarning(
                f"An arm has no events in any study{where}, or nothing else, so there is no "
                "standard error."
            )
        )
    yield from _conflict(pool, where)
    fits = [pool.on(scale_of(side)) for side in pool.sides]
    if any(isinstance(fit, ExactFit) and fit.is_unbounded for fit in fits):
        yield (
            SmallSampleWarning(
                f"The studies{where} are so sparse and so unlike that τ² has no finite estimate, "
                f"and the mean effect means little. Report {option.method:mh}."
            )
        )
    if any(
        isinstance(fit, TwoStageFit) and fit.fit.is_narrowed(pool.options.alpha) for fit in fits
    ):
        yield narrowed(where)
    excluded = list(against_mantel_haenszel(pool, control_risk, where))
    yield from excluded or [*_other_regime(pool, where), *_short_limit(pool, control_risk, where)]
    if pool.options.random or not excluded:
        yield from _changed_by_sparseness(pool, where)
    yield from _hidden_rise(pool, where)
    yield from _too_few_for_exact(pool, where)


def is_sparse(pool: Pool) -> bool:
    """Whether the studies are too sparse to be reduced to an effect and a variance."""
    if not pool.two_stage or not pool.studies.has_table.all():
        return False
    return (
        pool.tables.has_zero_cell().mean() >= 0.2 or common_effect.sparse_share(pool.tables) > 0.5
    )


def _stated(estimate: ThetaEstimate, alpha: float) -> str:
    return f"θ = {stated([estimate.theta, *estimate[2:4]], 'theta', alpha)}"


def _conflict(pool: Pool, where: str) -> Iterator[SwitchWarning]:
    if pool.conflict == "both":
        yield (
            ModelWarning(
                f"The pooled RR says that risk falls{where}, and the pooled SR that it rises. The "
                f"regime is that of the larger |z|. Compare with {option.method:mh}."
            )
        )
    if pool.conflict == "neither":
        yield (
            ModelWarning(
                f"Neither the pooled RR nor the pooled SR is below 1{where}, so neither regime "
                f"holds and θ = 0. Compare with {option.method:mh}."
            )
        )


def against_mantel_haenszel(
    pool: Pool, control_risk: float, where: str = "", units: str = "studies"
) -> Iterator[SwitchWarning]:
    """Warn if the interval excludes the one estimate that a few small tables cannot move far."""
    own, mean = pool.estimate, pool.mantel_haenszel
    if mean is None or own.conf_low - NEGLIGIBLE <= mean.theta <= own.conf_high + NEGLIGIBLE:
        return
    yield (
        ModelWarning(
            f"The interval{where} excludes the Mantel–Haenszel estimate, which weighs the {units} "
            f"by their size: {_in_patients(mean, control_risk, pool.options.alpha)} "
            f"{_reason(pool, mean.theta, units)} Report both."
        )
    )


def _in_patients(estimate: ThetaEstimate, control_risk: float, alpha: float) -> str:
    changes = switch(control_risk, np.array([estimate.theta, *estimate[2:4]])) - control_risk
    return (
        f"{_stated(estimate, alpha)}. At the control risk of {percent(control_risk)} that is "
        f"{change_per_1000(*changes)} with the event in 1,000."
    )


def _short_limit(pool: Pool, control_risk: float, where: str) -> Iterator[SwitchWarning]:
    """Warn if a limit reaches under half as far as Mantel–Haenszel's.

    A study without events is the most precise of all on the SR's scale, so it can shorten the
    upper limit without moving the estimate.
    """
    own, mean = pool.estimate, pool.mantel_haenszel
    if mean is None:
        return
    for side, name, change, whose, limit, theirs in [
        (-1, "lower", "fall", "everybody", own.conf_low, mean.conf_low),
        (1, "upper", "rise", "nobody", own.conf_high, mean.conf_high),
    ]:
        if 0 <= side * limit < side * theirs / 2:
            yield (
                SmallSampleWarning(
                    f"The {name} limit of θ{where}, {rounded(limit, 'theta')}, may rule out too "
                    f"much, as it can when almost {whose} in some study has the event. "
                    f"Mantel–Haenszel allows a {change} over twice as large: "
                    f"{_in_patients(mean, control_risk, pool.options.alpha)} Report both."
                )
            )


def _reason(pool: Pool, mean: float, units: str) -> str:
    side = 1 if mean > 0 else -1
    fit, tables = pool.on(scale_of(side)), pool.tables.complement(side < 0)
    patients = tables.n1 + tables.n0
    risks = (tables.events1 + tables.events0) / patients
    is_smaller = side * pool.estimate.theta < side * mean
    if is_smaller and fit.shares @ risks < 0.8 * np.average(risks, weights=patients):
        asks = "adds events" if side > 0 else "prevents events"
        whose = "almost nobody" if side > 0 else "almost everybody"
        return (
            f"A constant θ {asks} even where {whose} has the event, so this method lets such "
            f"{units} pull it toward 0."
        )
    if fit.tau2 > 0:
        return "Random effects give the small studies more weight, and their results differ."
    if is_sparse(pool):
        return "With so few events, weights by inverse variance are biased."
    return f"The {units} do not share one θ, so the way they are weighed matters."


def _other_regime(pool: Pool, where: str) -> Iterator[SwitchWarning]:
    """Warn if a method that weighs the studies differently points the other way, and it matters."""
    own, alpha = pool.estimate, pool.options.alpha
    other = "mh" if pool.two_stage or pool.exact else "reml"
    rival = pool.mantel_haenszel if other == "mh" else pool.pooled_by(other).estimate
    if (
        rival is not None
        and own.theta * rival.theta < 0
        and min(own.p_value, rival.p_value) < alpha
    ):
        mine, theirs = regime_of(np.array([own.theta, rival.theta]))
        yield (
            ModelWarning(
                f"Methods disagree on the regime{where}: {pool.options.method!r} finds {mine} "
                f"(θ = {rounded(own.theta, 'theta')}), and {other!r} finds {theirs} "
                f"(θ = {rounded(rival.theta, 'theta')}). They weigh large and small studies "
                "differently: look at the funnel plot and at leave_one_out()."
            )
        )


def _changed_by_sparseness(pool: Pool, where: str) -> Iterator[SwitchWarning]:
    """Warn if a method without corrections lies a standard error away, or finds a missed effect."""
    if not is_sparse(pool):
        return
    method, fit, alpha = "exact" if pool.options.random else "mh", pool.fit, pool.options.alpha
    rival, p_value = pool.pooled_by(method), pool.estimate.p_value
    is_far = abs(rival.on(fit.scale).mean - fit.mean) > fit.plain_std_error
    if is_far or (p_value > 2 * alpha and rival.on(fit.scale).p_value < alpha):
        yield (
            SmallSampleWarning(
                f"The data{where} are sparse, and that changes the answer. Pooling that needs no "
                f"correction for zero cells finds {_stated(rival.estimate, alpha)}. Use "
                f"{option.method:{method}} if every study has counts."
            )
        )


def _hidden_rise(pool: Pool, where: str) -> Iterator[SwitchWarning]:
    """Warn if the same method finds a rise in the RR, which θ does not show."""
    alpha = pool.options.alpha
    if pool.estimate.p_value > 2 * alpha and pool.knows(RR) and pool.on(RR).p_value < alpha:
        ratio = stated(pool.on(RR).measure, "rr", alpha)
        yield (
            ModelWarning(
                f"θ shows no effect{where}, but the pooled RR does: {ratio}. θ is "
                "weakest at seeing a rise that is small in studies at low risk, so do not read it "
                "as evidence of no effect."
            )
        )


def _too_few_for_exact(pool: Pool, where: str) -> Iterator[SwitchWarning]:
    """Warn if it is the allowance for an unknown τ² that leaves an effect in doubt."""
    mean, alpha, n_studies = pool.mantel_haenszel, pool.options.alpha, len(pool.studies)
    is_few = pool.exact and n_studies < FEW_STUDIES
    if is_few and mean is not None and mean.p_value < alpha <= pool.estimate.p_value:
        yield (
            SmallSampleWarning(
                f"With {n_studies} studies{where} τ² is very uncertain, so the exact interval is "
                f"wide. If they may be taken to share one effect, {option.method:mh} finds "
                f"{_stated(mean, alpha)}."
            )
        )
