"""Warnings about a pooled effect. Each is judged and worded on the pool's own measure.

`where` names the subgroup or outcome, as in " in 'adults'".
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from switchrr.core.measures import MEASURES, OR, RR, scale_of
from switchrr.core.numerics.tolerances import NEGLIGIBLE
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
        "than chance would have them.",
        mend=f"Use {option.knapp_hartung:truncated}, which never narrows it.",
    )


def doubts_about(pool: Pool, control_risk: float, where: str = "") -> Iterator[SwitchWarning]:
    """Every reason to doubt a pooled effect."""
    is_on_theta = pool.options.is_on_theta
    if pool.eventless:
        stands_in = " θ = 0, with the limits of the binomial likelihood." if is_on_theta else ""
        yield SmallSampleWarning(
            f"No patient{where} has the event, or every one has, so no ratio can be "
            f"estimated.{stands_in}"
        )
        return
    if not np.isfinite((pool.estimate if is_on_theta else pool.fit).std_error):
        yield SmallSampleWarning(
            f"An arm has no events in any study{where}, or nothing else, so there is no standard "
            "error."
        )
    if is_on_theta:
        yield from _conflict(pool, where)
    fits = list(map(pool.on, pool.scales))
    if any(isinstance(fit, ExactFit) and fit.is_unbounded for fit in fits):
        yield SmallSampleWarning(
            f"The studies{where} are so sparse and so unlike that τ² has no finite estimate, and "
            "the mean effect means little.",
            mend=f"Report {option.method:mh}.",
        )
    if any(
        isinstance(fit, TwoStageFit) and fit.fit.is_narrowed(pool.options.alpha) for fit in fits
    ):
        yield narrowed(where)
    excluded = list(against_mantel_haenszel(pool, control_risk, where))
    yield from excluded or [
        *_other_direction(pool, where),
        *_short_limit(pool, control_risk, where),
    ]
    if pool.options.random or not excluded:
        yield from _changed_by_sparseness(pool, where)
    yield from _decided_by_empty_studies(pool, where)
    if is_on_theta:
        yield from _hidden_rise(pool, where)
    yield from _too_few_for_exact(pool, where)


def is_sparse(pool: Pool) -> bool:
    """Whether the studies are too sparse to be reduced to an effect and a variance."""
    if not pool.two_stage or not pool.studies.has_table.all():
        return False
    return (
        pool.tables.has_zero_cell().mean() >= 0.2 or common_effect.sparse_share(pool.tables) > 0.5
    )


def _stated(pool: Pool) -> str:
    measure = pool.options.measure
    return (
        f"{MEASURES[measure].label} = {stated(pool.pooled(measure), measure, pool.options.alpha)}"
    )


def _p_value(pool: Pool) -> float:
    return pool.p_value(pool.options.measure)


def _mantel_haenszel(pool: Pool) -> Pool | None:
    """What the other methods are checked against, if every study has a table."""
    return pool.pooled_by("mh") if pool.studies.has_table.all() else None


def _conflict(pool: Pool, where: str) -> Iterator[SwitchWarning]:
    mend = f"Compare with {option.method:mh}."
    if pool.conflict == "both":
        yield ModelWarning(
            f"The pooled RR says that risk falls{where}, and the pooled SR that it rises. The "
            "regime is that of the larger |z|.",
            mend,
        )
    if pool.conflict == "neither":
        yield ModelWarning(
            f"Neither the pooled RR nor the pooled SR is below 1{where}, so neither regime holds "
            "and θ = 0.",
            mend,
        )


def against_mantel_haenszel(
    pool: Pool, control_risk: float, where: str = "", units: str = "studies"
) -> Iterator[SwitchWarning]:
    """Warn if the interval excludes the one estimate that a few small tables cannot move far."""
    if (rival := _mantel_haenszel(pool)) is None:
        return
    measure = pool.options.measure
    (_, low, high), mean = pool.pooled(measure), rival.pooled(measure)[0]
    # An estimate of 0 or infinity is no yardstick: its own interval says what is known.
    is_endless = MEASURES[measure].is_ratio and not 0 < mean < np.inf
    if is_endless or low - NEGLIGIBLE <= mean <= high + NEGLIGIBLE:
        return
    yield ModelWarning(
        f"The interval{where} excludes the Mantel–Haenszel estimate, which weighs the {units} by "
        f"their size: {_in_patients(rival, control_risk)} {_reason(pool, mean, units)} Report both."
    )


def _in_patients(pool: Pool, control_risk: float) -> str:
    measure = pool.options.measure
    if MEASURES[measure].is_in_points:
        return f"{_stated(pool)}."
    changes = MEASURES[measure].apply(control_risk, pool.pooled(measure)) - control_risk
    return (
        f"{_stated(pool)}. At the control risk of {percent(control_risk)} that is "
        f"{change_per_1000(*changes)} with the event in 1,000."
    )


def _short_limit(pool: Pool, control_risk: float, where: str) -> Iterator[SwitchWarning]:
    """Warn if a limit of θ reaches under half as far as Mantel–Haenszel's.

    A study without events is the most precise of all on the SR's scale, so it can shorten the
    upper limit without moving the estimate.
    """
    if not pool.options.is_on_theta or (rival := _mantel_haenszel(pool)) is None:
        return
    own, mean = pool.estimate, rival.estimate
    for side, name, change, whose, limit, theirs in [
        (-1, "lower", "fall", "everybody", own.conf_low, mean.conf_low),
        (1, "upper", "rise", "nobody", own.conf_high, mean.conf_high),
    ]:
        if 0 <= side * limit < side * theirs / 2:
            yield SmallSampleWarning(
                f"The {name} limit of θ{where}, {rounded(limit, 'theta')}, may rule out too much, "
                f"as it can when almost {whose} in some study has the event. Mantel–Haenszel "
                f"allows a {change} over twice as large: {_in_patients(rival, control_risk)} "
                "Report both."
            )


def _reason(pool: Pool, mean: float, units: str) -> str:
    measure, side = MEASURES[pool.options.measure], 1 if mean > 0 else -1
    fit = pool.on(scale_of(side)) if pool.options.is_on_theta else pool.fit
    if not measure.is_ratio:
        tables = pool.tables.complement(pool.options.is_on_theta and side < 0)
        patients = tables.n1 + tables.n0
        risks = (tables.events1 + tables.events0) / patients
        is_smaller = side * pool.pooled(measure.name)[0] < side * mean
        if is_smaller and pool.shares(fit.scale) @ risks < 0.8 * np.average(
            risks, weights=patients
        ):
            if not pool.options.is_on_theta:
                return (
                    f"This method gives the most weight to {units} with few events, in which a "
                    "difference can only be small."
                )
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
    return f"The {units} do not share one {measure.label}, so the way they are weighed matters."


def _other_direction(pool: Pool, where: str) -> Iterator[SwitchWarning]:
    """Warn if a method that weighs the studies differently points the other way, and it matters."""
    is_by_size = not (pool.two_stage or pool.exact)
    rival = pool.pooled_by("reml") if is_by_size else _mantel_haenszel(pool)
    if rival is None or pool.direction() * rival.direction() >= 0:
        return
    if min(_p_value(pool), _p_value(rival)) < pool.options.alpha:
        measure = MEASURES[pool.options.measure]
        mine, theirs = (
            f"{'a rise' if each.direction() > 0 else 'a fall'} in risk ({measure.label} = "
            f"{rounded(each.pooled(measure.name)[0], measure.name)}{measure.unit})"
            for each in (pool, rival)
        )
        yield ModelWarning(
            f"Methods disagree on the direction{where}: this one finds {mine}, and "
            f"{'pooling with random effects' if is_by_size else 'Mantel–Haenszel'} finds {theirs}. "
            "They weigh large and small studies differently, so look at the funnel plot and at the "
            "result without each study."
        )


def _changed_by_sparseness(pool: Pool, where: str) -> Iterator[SwitchWarning]:
    """Warn if a method without corrections lies a standard error away, or finds a missed effect."""
    if not is_sparse(pool):
        return
    method, fit, alpha = "exact" if pool.options.random else "mh", pool.fit, pool.options.alpha
    rival = pool.pooled_by(method)
    is_far = abs(rival.on(fit.scale).mean - fit.mean) > fit.plain_std_error
    if is_far or (_p_value(pool) > 2 * alpha and rival.on(fit.scale).p_value < alpha):
        yield SmallSampleWarning(
            f"The data{where} are sparse, and that changes the answer. Pooling that needs no "
            f"correction for zero cells finds {_stated(rival)}.",
            mend=f"Use {option.method:{method}} if every study has counts.",
        )


def _decided_by_empty_studies(pool: Pool, where: str) -> Iterator[SwitchWarning]:
    """Warn if the verdict rests on studies whose ratio is made by the correction alone."""
    if not pool.two_stage or pool.fit.scale not in (RR, OR) or not pool.is_informative.any():
        return
    if n_empty := np.count_nonzero(pool.is_pooled(pool.fit.scale) & ~pool.is_informative):
        rest = Pool(pool.studies.take(pool.is_informative), pool.options)
        if rest.gives(pool.options.measure) and rest.verdict() != pool.verdict():
            yield SmallSampleWarning(
                f"Studies in which nobody had the event, or everybody did, decide whether an "
                f"effect is shown{where}. Their ratios come from the correction for zero cells. "
                f"Without {'that one' if n_empty == 1 else f'those {n_empty:,}'}, {_stated(rest)}.",
                mend=f"{option.conventions:revman} leaves them out.",
            )


def _hidden_rise(pool: Pool, where: str) -> Iterator[SwitchWarning]:
    """Warn if the same method finds a rise in the RR, which θ does not show."""
    alpha = pool.options.alpha
    if pool.estimate.p_value > 2 * alpha and pool.knows(RR) and pool.on(RR).p_value < alpha:
        ratio = stated(pool.on(RR).measure, "rr", alpha)
        yield ModelWarning(
            f"θ shows no effect{where}, but the pooled RR does: {ratio}. θ is weakest at seeing a "
            "rise that is small in studies at low risk, so do not read it as evidence of no effect."
        )


def _too_few_for_exact(pool: Pool, where: str) -> Iterator[SwitchWarning]:
    """Warn if it is the allowance for an unknown τ² that leaves an effect in doubt."""
    n_studies = len(pool.studies)
    if not pool.exact or n_studies >= FEW_STUDIES:
        return
    if _p_value(rival := pool.pooled_by("mh")) < pool.options.alpha <= _p_value(pool):
        yield SmallSampleWarning(
            f"With {n_studies} studies{where} τ² is very uncertain, so the exact interval is wide. "
            f"If they may be taken to share one effect, Mantel–Haenszel finds {_stated(rival)}.",
            mend=f"That is {option.method:mh}.",
        )
