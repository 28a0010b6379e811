"""Tests on a fitted regression."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import linalg
from statsmodels.stats.contrast import ContrastResults

from switchrr.core.counts import Counts
from switchrr.core.numerics.arrays import Array, any_in_row, group_rows
from switchrr.core.numerics.basis import Rank, cholesky_factor
from switchrr.core.numerics.tolerances import NEGLIGIBLE
from switchrr.core.progress import with_progress
from switchrr.core.theta import LARGEST_ETA, link_from_theta
from switchrr.errors import InputError
from switchrr.regression.inference.contrasts import thetas
from switchrr.regression.inference.problem import Problem
from switchrr.regression.solvers.fit import Fit
from switchrr.results.margins import margin_columns
from switchrr.tables.pooling.common_effect import too_small_for_deviance


class ProfiledContrasts(ContrastResults):
    """statsmodels' t-test, whose limits for effects are those of the fit's own test."""

    def __init__(self, test: ContrastResults, limits: Callable[[float], Array]) -> None:
        self.__dict__.update(test.__dict__)
        self._limits = limits

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the limits, one row for each contrast."""
        return self._limits(alpha)


def joint_tests(problem: Problem, fit: Fit) -> pd.DataFrame:
    """Test no effect, and one θ for each arm where the model has more than that."""
    n_effects = fit.likelihood.cells.shape[1]
    tests = {"no effect": fit.joint_test(np.eye(n_effects))}
    common = common_effects(problem)
    if common is not None and n_effects > common.shape[1]:
        tests["no modification"] = fit.joint_test(linalg.null_space(common.T).T, problem.arm)
    return pd.DataFrame(tests.values(), index=list(tests))


def common_effects(problem: Problem) -> Array | None:
    """In each column, the effect parameters that give one arm the same θ throughout, if any do."""
    likelihood = problem.likelihood
    touched = likelihood.cell >= 0
    if not np.array_equal(touched, problem.arm > 0):
        return None
    in_arm = np.zeros((len(likelihood.cells), len(problem.sample.arms.active)))
    in_arm[likelihood.cell[touched], problem.arm[touched] - 1] = 1
    common = np.linalg.lstsq(likelihood.cells, in_arm, rcond=None)[0]
    return common if np.allclose(likelihood.cells @ common, in_arm) else None


def check_nested(small: Problem, small_fit: Fit, large: Problem, large_fit: Fit) -> None:
    """Refuse to compare two fits unless one is a special case of the other, on the same data."""
    rows = [
        (each.rows, each.events, each.nonevents, each.arm) for each in (small.sample, large.sample)
    ]
    if not all(map(np.array_equal, *rows)):
        raise InputError(
            f"The fits are not of the same rows, outcome and arms ({large.sample.n_rows:,} rows "
            f"against {small.sample.n_rows:,}). Drop rows with missing values before fitting both."
        )

    def parts(problem: Problem) -> list[Array]:
        return np.split(problem.user_design(), [problem.likelihood.n_base], axis=1)

    def spans(outer: Array, inner: Array) -> bool:
        return Rank.of(cholesky_factor(np.hstack([outer, inner]))).kept.sum() == outer.shape[1]

    links = {0 if fit.likelihood.has_kink else fit.sides[0] for fit in (small_fit, large_fit)}
    if (
        len(links) > 1
        or small.known_baseline != large.known_baseline
        or len(small.names) >= len(large.names)
        or not all(map(spans, parts(large), parts(small)))
    ):
        raise InputError(
            "The restricted model is not a special case of this one. Call larger.compare_lr_test("
            "smaller), with the same link in both; or compare their aic."
        )


def margin_tests(fit: Fit, effect_rows: Array, margin: float) -> dict[str, Array]:
    """Test θ = `margin` for each contrast, by the test that its interval inverts."""
    known = ~np.isnan(effect_rows).any(axis=1)
    theta, p_value = np.full((2, len(effect_rows)), np.nan)
    theta[known] = thetas(fit, effect_rows[known])
    for i in with_progress(np.flatnonzero(known & effect_rows.any(axis=1)), "Tests"):
        contrast = fit.padded(effect_rows[[i]])[0]
        p_value[i] = fit.test(contrast).p_value(float(link_from_theta(margin)))
    return {"theta": theta} | margin_columns(theta, margin, p_value)


def is_effect(fit: Fit, rows: Array) -> Array:
    """Which contrasts are in the effects alone."""
    return any_in_row(rows) & ~any_in_row(rows[:, : fit.likelihood.n_base])


def signed_z(fit: Fit, contrast: Array, value: float) -> float:
    """The statistic of the fit's own test that a contrast in the effects has some value."""
    # A slope has the units of its modifier, so test it at a size that η has.
    size = np.abs(contrast).max()
    z = fit.test(contrast / size).z(float(np.clip(value / size, -2 * LARGEST_ETA, 2 * LARGEST_ETA)))
    return float(np.sign(contrast @ fit.x - value) * z)


def crosses_kink(fit: Fit, rows: Array, values: Array) -> bool:
    """Whether a hypothesis puts some θ in another regime, where a Wald test's variance is wrong."""
    likelihood = fit.likelihood
    if not likelihood.has_kink or not rows[:, likelihood.n_base :].any():
        return False
    spread = rows @ fit.model_root
    move = fit.model_root @ np.linalg.lstsq(spread, values - rows @ fit.x, rcond=None)[0]
    moved = likelihood.etas(fit.x + move)
    return bool(np.any((np.abs(moved) > NEGLIGIBLE) & (moved * likelihood.etas(fit.x) <= 0)))


def hotelling(fit: Fit, rows: Array) -> tuple[float, float]:
    """The denominator df of a joint Wald test over clusters, and a factor for its covariance.

    The statistic is read as Hotelling's T² (Tipton and Pustejovsky 2015). The df are NaN where
    there are too few clusters for so many restrictions.
    """
    df = fit.df(rows)
    if np.isinf(df).any():
        return np.inf, 1.0
    left = df.mean() - len(rows) + 1
    return (left, df.mean() / left) if left > 0 and df.all() else (np.nan, 1.0)


def levels_are_small(problem: Problem) -> bool:
    """Whether levels with their own θ are too small for a likelihood-ratio test of them all."""
    likelihood = problem.likelihood
    if not likelihood.saturated or not problem.modifiers.factors:
        return False
    keys = [key[problem.member] for key in problem.modifiers.keys()]  # noqa: SIM118
    level, member = group_rows(keys, likelihood.n_rows)
    n_arms = len(problem.sample.arms.levels)
    events, people = (
        np.bincount(problem.arm * len(member) + level, counts, n_arms * len(member)).reshape(
            n_arms, -1
        )
        for counts in (likelihood.events, likelihood.people)
    )
    controls = (np.tile(each[0], n_arms - 1) for each in (events, people))
    return too_small_for_deviance(Counts(events[1:].ravel(), people[1:].ravel(), *controls))
