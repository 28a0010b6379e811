"""What a user should be told about a fit."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from switchrr.core.numerics.arrays import Array, group_rows
from switchrr.core.small_samples import few_clusters
from switchrr.data.formulas.design import Design
from switchrr.errors import ModelWarning, SmallSampleWarning, SwitchWarning, listing, option
from switchrr.regression.inference.problem import Problem
from switchrr.regression.robust.fit import RobustFit
from switchrr.regression.solvers.fit import Fit
from switchrr.results.effects import describe_rows

# The robust fit is lopsided below this many of an outcome that is rarer than this share, if it
# also has fewer than this many for each unit of variance in the baseline's logit.
_FEW_EVENTS, _RARE, _EVENTS_FOR_VARIANCE = 100, 0.2, 45
# The standard deviations between a normal variable's first and last deciles.
_DECILES_APART = 2.56


def warnings_about(problem: Problem, fit: Fit) -> Iterator[SwitchWarning]:
    """Warnings about a fit."""
    yield from cluster_warnings(fit)
    allowed_for = problem.sample.repeated_patients if fit.clustered else []
    yield from (note for note in problem.cautions if note not in allowed_for)
    if not fit.converged:
        yield ModelWarning(
            "The fit did not converge, so do not rely on it. Try fewer covariates or modifiers."
        )
    if isinstance(fit, RobustFit):
        yield from _overshoot(problem, fit)
        yield from _lopsided(fit)
    else:
        yield from _likelihood_warnings(problem, fit)
    yield from infinite_coefficients(problem, fit)


def infinite_coefficients(problem: Problem, fit: Fit) -> Iterator[SwitchWarning]:
    """Warnings about coefficients and standard errors, which leave θ's own interval sound."""
    if fit.is_flat:
        yield from _separated_baselines(problem, fit)
        yield from _unbounded_effects(problem, fit)


def cluster_warnings(fit: Fit) -> Iterator[SwitchWarning]:
    """Warnings about too few clusters."""
    if fit.units is not None and fit.clustered:
        df = fit.df(fit.padded(np.eye(fit.likelihood.cells.shape[1])))
        yield from few_clusters(df, len(fit.units.count))


def _likelihood_warnings(problem: Problem, fit: Fit) -> Iterator[SwitchWarning]:
    rarer = min(problem.sample.events.sum(), problem.sample.nonevents.sum())
    if fit.likelihood.n_base > max(10, rarer / 3):
        yield (
            SmallSampleWarning(
                f"The baseline has {fit.likelihood.n_base:,} coefficients for {rarer:,.0f} "
                "patients with the rarer outcome. With so many, θ is biased and its interval too "
                f"narrow. Merge levels, or refit with {option.method:robust}."
            )
        )
    if (
        fit.likelihood.has_kink
        and not fit.likelihood.saturated
        and rarer < problem.sample.n_people / 10
    ):
        yield from _shared_near_kink(fit)


def _overshooting(fit: Fit) -> Array:
    """Each row's baseline below 0 or above 1. Only a robust fit with extreme logits has any."""
    if not (isinstance(fit, RobustFit) and fit.is_flat):
        return np.zeros(fit.likelihood.n_rows)
    return fit.likelihood.overshoot(fit.likelihood.linear_base(fit.x)).round(6)


def _overshoot(problem: Problem, fit: RobustFit) -> Iterator[SwitchWarning]:
    overshoot = _overshooting(fit)
    for sign, amount, risk in [(-1, "fewer", 0), (1, "more", 1)]:
        beyond = sign * overshoot > 0
        # Less than half an event in all is what rounding to whole patients can do.
        if np.abs(overshoot[beyond]) @ fit.likelihood.people[beyond] > 0.5:
            yield (
                ModelWarning(
                    f"There are {amount} events than θ allows at any baseline risk "
                    f"{_where(problem.baseline, beyond[problem.row])}. θ still holds as the "
                    "average effect, but it may not be the effect there, and the baseline risk of "
                    f"{risk} that is predicted there should not be used. Merge small levels; for a "
                    "large group, add a modifier."
                )
            )


def _lopsided(fit: RobustFit) -> Iterator[SwitchWarning]:
    """With few events and a steep baseline, a rise in a rare outcome is too often understated."""
    likelihood = fit.likelihood
    events, people = likelihood.events.sum(), likelihood.people.sum()
    rarer = min(events, people - events)
    if rarer >= min(_FEW_EVENTS, _RARE * people) or likelihood.tables is not None:
        return
    logits = likelihood.linear_base(fit.x)
    order = np.argsort(logits)
    deciles = np.searchsorted(np.cumsum(likelihood.people[order]), np.array([0.1, 0.9]) * people)
    variance = (np.ptp(logits[order[deciles]]) / _DECILES_APART) ** 2
    rows = fit.padded(likelihood.cells)
    rise = rows @ fit.x * (1 if rarer == events else -1)
    if rarer < _EVENTS_FOR_VARIANCE * variance and np.any(rise > -2 * fit.std_error(rows)):
        yield (
            SmallSampleWarning(
                f"Only {rarer:,.0f} patients have the rarer outcome, and the covariates predict it "
                "strongly. The robust fit's interval is then lopsided, and can rule out a harm or "
                "show non-inferiority twice as often as it should. For a randomised trial use "
                "srr.trial, whose tails hold here."
            )
        )


def _shared_near_kink(fit: Fit) -> Iterator[SwitchWarning]:
    """With a rare outcome the kink is sharp, and cells that share parameters can straddle it."""
    rows = fit.padded(fit.likelihood.cells)
    if np.any(np.abs(rows @ fit.x) < 2 * fit.std_error(rows)):
        yield (
            SmallSampleWarning(
                "The outcome is rare, and θ is near 0 for some values of the modifiers. With "
                "continuous or additive modifiers, 95% intervals then cover only about 90%. Refit "
                f"with {option.method:robust}, whose intervals hold there."
            )
        )


def _separated_baselines(problem: Problem, fit: Fit) -> Iterator[SwitchWarning]:
    likelihood = fit.likelihood
    far = np.flatnonzero(np.abs(likelihood.linear_base(fit.x)) > 10)
    linear = np.zeros(likelihood.n_rows)
    if len(far):
        unbounded = fit.uninformed_baselines(far)
        linear[far[unbounded]] = np.inf * likelihood.linear_base(fit.x, far[unbounded])
    linear[_overshooting(fit) != 0] = 0
    for risk, infinity in enumerate([-np.inf, np.inf]):
        separated = (linear == infinity)[problem.row]
        if separated.any():
            yield (
                SmallSampleWarning(
                    f"The baseline risk is estimated as {risk} "
                    f"{_where(problem.baseline, separated)}. Some baseline coefficients are "
                    "infinite, and their standard errors mean nothing; θ is still estimable. "
                    "Merging levels would remove this."
                )
            )


def _unbounded_effects(problem: Problem, fit: Fit) -> Iterator[SwitchWarning]:
    likelihood, sample = fit.likelihood, problem.sample
    rows = fit.padded(likelihood.cells)
    etas = fit.etas(likelihood.cells)
    cases = {
        "θ = -1, as no treated patient has the event,": etas == -np.inf,
        "θ = 1, as every treated patient has the event,": etas == np.inf,
        "The data say next to nothing about θ": np.isfinite(etas) & fit.uninformed(rows),
    }
    for finding, cells in cases.items():
        marked = (likelihood.by_row(cells) > 0)[problem.row]
        for arm in np.unique(sample.arm[marked]):
            where = _where(problem.modifiers, marked, among=sample.arm == arm)
            yield (
                SmallSampleWarning(
                    f"{finding} {where} of the arm {sample.arms.column} = "
                    f"{sample.arms.levels[arm]!r}. There is no standard error; use the "
                    f"{fit.interval} interval."
                )
            )


def _where(design: Design, marked: Array, among: Array | None = None) -> str:
    """Name the marked rows by the levels that they fill."""
    among = np.ones(len(marked), dtype=bool) if among is None else among
    marked = marked & among
    if np.array_equal(marked, among):
        return "in all rows"
    names, unnamed = [], marked.copy()
    for term in sorted(design.formula.terms, key=len):
        if not term or not all(map(design.is_discrete, term)):
            continue
        group, member = group_rows([design.factors[each].values for each in term], len(marked))
        is_full = np.bincount(group, among & ~marked) == 0
        named = is_full & (np.bincount(group, unnamed) > 0)
        names += describe_rows(design.labels(member[named], term))
        unnamed &= ~named[group]
    parts = [f"where {listing(names, quote=False)}"] if names else []
    if unnamed.any():
        parts.append(f"in {unnamed.sum():,} rows set apart by {listing(design.formula.columns)}")
    return ", and ".join(parts)
