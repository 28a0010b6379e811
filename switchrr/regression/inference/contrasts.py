"""θ and its interval for contrasts in the effect parameters."""

from __future__ import annotations

import itertools

import numpy as np

from switchrr.core.comparison import RiskComparison
from switchrr.core.delta import ThetaEstimate, TwoRisks, critical_value, delta_estimate
from switchrr.core.numerics.arrays import Array, any_in_row, group_rows
from switchrr.core.numerics.tolerances import NEARLY_ONE
from switchrr.core.progress import with_progress
from switchrr.core.theta import LARGEST_ETA, link_from_theta, theta_from_link
from switchrr.regression.solvers.fit import Fit

# A mean baseline risk this near 0 or 1 leaves the delta method nothing to work with.
_EDGE = 1e-7
QUICK = "quick"
# With more values of θ than this, what is printed waits for no search.
MOST_SEARCHED = 30
_LEAST_RISK = 1e-30


def sides_of(fit: Fit, effect_rows: Array, eta: Array) -> Array:
    """The regime whose derivatives serve for each contrast."""
    of_cells = fit.sides[np.maximum(fit.likelihood.own_cell(effect_rows), 0)]
    return fit.likelihood.sides_of(eta, of_cells)


def thetas(fit: Fit, effect_rows: Array) -> Array:
    """The point estimates."""
    return fit.likelihood.thetas(effect_rows, fit.etas(effect_rows), fit.x)


def estimates(
    fit: Fit, effect_rows: Array, ci: str, alpha: float, with_p: bool = True
) -> tuple[ThetaEstimate, Array]:
    """θ for each contrast, and the name of its interval's method. A row of NaN gives NaN.

    `QUICK` is "delta", with NaN for any limit that would take a search.
    """
    known = np.flatnonzero(~np.isnan(effect_rows).any(axis=1))
    table = np.full((len(ThetaEstimate._fields), len(effect_rows)), np.nan)
    methods = np.full(len(effect_rows), "none", dtype=object)
    if len(known):
        group, member = group_rows(list(effect_rows[known].T), len(known))
        rows = effect_rows[known[member]]
        df = _df(fit, rows)
        estimate, degenerate = _delta(fit, rows, alpha, np.maximum(df, 1))
        distinct = np.array(estimate)
        inverted = (degenerate | fit.on_boundary | (ci not in ("delta", QUICK))) & rows.any(axis=1)
        crossing = (estimate.conf_low * estimate.conf_high <= 0) & (fit.interval == "profile")
        for i in with_progress(np.flatnonzero((inverted | crossing) & (df > 0)), "Intervals"):
            if not inverted[i]:
                distinct[2:4, i] = _with_far_limit(fit, rows[i], distinct[:, i], alpha, ci != QUICK)
            else:
                distinct[2:, i] = np.nan if ci == QUICK else _inverted(fit, rows[i], alpha, with_p)
        # Where the clusters do not show the variance, the data rule no θ out.
        distinct[1:, df == 0] = np.array([[np.nan, -1, 1, np.nan]]).T
        prefix = "" if fit.units is None else "robust "
        names = np.where(inverted, prefix + fit.interval, prefix + "delta")
        table[:, known], methods[known] = distinct[:, group], np.where(df > 0, names, "none")[group]
    return ThetaEstimate(*table).around(table[0]), methods


def _df(fit: Fit, effect_rows: Array) -> Array:
    """Degrees of freedom. Rows that share parameters can be very many, and share the least."""
    if fit.likelihood.saturated:
        return fit.df(fit.padded(effect_rows))
    return np.full(len(effect_rows), fit.df(fit.padded(np.eye(effect_rows.shape[1]))).min())


def _inverted(
    fit: Fit, effect_row: Array, alpha: float, with_p: bool
) -> tuple[float, float, float]:
    """The limits and p-value of the fit's own test."""
    rows = effect_row[None]
    test = fit.test(fit.padded(rows)[0])
    p_value, limits = test.p_value() if with_p else np.nan, []
    for direction in (-1, 1):
        eta = test.limit(direction, alpha)
        # An effect that is no θ by itself converts at the estimate's baseline, or at its own.
        refit = np.isfinite(eta) and not fit.likelihood.represents(eta)
        fits = [fit.x, test.parameters_at(eta)] if refit else [fit.x]
        converted = [fit.likelihood.thetas(rows, np.array([eta]), x)[0] for x in fits]
        limits.append(min(converted) if direction < 0 else max(converted))
    return limits[0], limits[1], p_value


def _with_far_limit(
    fit: Fit, effect_row: Array, delta: Array, alpha: float, may_search: bool
) -> Array:
    """The limits of a delta interval that crosses the null.

    Where baselines differ, the likelihood's two regimes weigh patients differently, and no one
    baseline converts between them. The far limit then comes from fitting the other regime.
    """
    likelihood, limits = fit.likelihood, delta[2:4].copy()
    cell = likelihood.own_cell(effect_row[None])[0]
    if cell < 0 or not likelihood.has_kink or not fit.baseline_varies[cell]:
        return limits
    if not may_search:
        return np.where(np.array([-1, 1]) * delta[0] <= 0, np.nan, limits)
    profile = fit.test(fit.padded(effect_row[None])[0])
    for i, direction in enumerate((-1, 1)):
        if direction * delta[0] <= 0:
            limit = float(theta_from_link(profile.limit(direction, alpha)))
            limits[i] = direction * max(direction * limit, 0)
    return limits + 0.0


def profile_curve(fit: Fit, effect_row: Array, alpha: float) -> tuple[Array, Array, float]:
    """Values of θ around a contrast's interval, the test's statistic at each, and its cut-off."""
    rows = effect_row[None]
    profile = fit.test(fit.padded(rows)[0])
    ends = theta_from_link(
        np.array([profile.limit(direction, alpha / 20) for direction in (-1, 1)])
    )
    # Each side of the kink gets its own points, however narrow it is.
    knots = np.unique([*ends, np.clip(0, *ends)])
    grid = np.unique([np.linspace(*pair, 40) for pair in itertools.pairwise(knots)])
    etas = np.clip(link_from_theta(grid), -LARGEST_ETA, LARGEST_ETA)
    statistic = np.array([profile.z(eta) ** 2 for eta in with_progress(etas, "Profile")])
    theta = [
        fit.likelihood.thetas(rows, np.array([eta]), profile.parameters_at(eta))[0] for eta in etas
    ]
    return np.array(theta), statistic, critical_value(alpha, profile.df) ** 2


def sampled_risks(fit: Fit, effect_rows: Array) -> RiskComparison:
    """The two risks of each contrast, at the mean baseline of its treated patients."""
    known = ~any_in_row(np.isnan(effect_rows))
    rows = effect_rows[known]
    etas = fit.etas(rows)
    etas = np.where(np.isinf(etas), rows @ fit.x[fit.likelihood.n_base :], etas)
    comparison = _two_risks(fit, rows, etas, np.maximum(_df(fit, rows), 1))
    return comparison.take(np.cumsum(known) - 1).replaced(~known, RiskComparison.unknown())


def _two_risks(fit: Fit, effect_rows: Array, eta: Array, df: Array) -> RiskComparison:
    likelihood = fit.likelihood
    baseline, gradient = likelihood.mean_baselines(effect_rows, fit.x)
    baseline, side = baseline.clip(_EDGE, 1 - _EDGE), sides_of(fit, effect_rows, eta)
    ratio, share = np.exp(-side * eta), np.where(side < 0, baseline, 1 - baseline)
    slope0 = np.hstack([gradient, np.zeros_like(effect_rows)])
    slope1 = ratio[:, None] * (slope0 + share[:, None] * fit.padded(effect_rows))
    treated = np.clip(baseline - side * share * np.expm1(-side * eta), _LEAST_RISK, NEARLY_ONE)

    def with_covariance(root: Array) -> TwoRisks:
        one, zero = slope1 @ root, slope0 @ root
        pairs = (one, one), (zero, zero), (one, zero)
        return TwoRisks(treated, baseline, *(np.einsum("ij,ij->i", *each) for each in pairs))

    # Only a risk of 0 or 1 needs the sizes. Each cell is given its share of the controls.
    by_cell, cell = (
        np.bincount(likelihood.cell + 1, likelihood.people),
        likelihood.own_cell(effect_rows),
    )
    n1 = np.where(cell < 0, by_cell[1:].sum(), by_cell[cell + 1])
    sizes = n1, n1 * by_cell[0] / by_cell[1:].sum()
    if fit.units is None or not fit.clustered:
        return RiskComparison(with_covariance(fit.cov_root), *sizes, df)
    independent, clustered = map(with_covariance, (fit.cov_root_over_patients, fit.cov_root))
    return RiskComparison(independent, *sizes, df, clustered, fit.units.least_design_effect)


def _delta(fit: Fit, effect_rows: Array, alpha: float, df: Array) -> tuple[ThetaEstimate, Array]:
    """Delta intervals by way of two risks, and the contrasts for which there is none."""
    rows = fit.padded(effect_rows)
    eta, theta = fit.etas(effect_rows), thetas(fit, effect_rows)
    cell = fit.likelihood.own_cell(effect_rows)
    baseline = fit.likelihood.mean_baselines(effect_rows, fit.x)[0]
    degenerate = np.isinf(eta) | fit.uninformed(rows) | (np.minimum(baseline, 1 - baseline) < _EDGE)
    degenerate |= (eta == 0) & fit.is_flat
    eta = np.where(degenerate, eta.clip(-1, 1), eta)
    estimate = delta_estimate(_two_risks(fit, effect_rows, eta, df).for_delta, alpha, df).around(
        theta
    )

    if fit.likelihood.has_kink:
        # A contrast that borrows from other cells may draw on both regimes. Cover either.
        half_width = critical_value(alpha, df) * fit.std_error(rows)
        for limit in (eta - half_width, eta + half_width):
            estimate = estimate.around(np.where(cell < 0, theta_from_link(limit), theta))
    std_error = estimate.std_error
    if fit.on_boundary:  # a baseline there can have an endless variance, which cancels badly
        own = (1 - np.abs(theta)) * fit.std_error(rows)
        std_error = np.where(fit.likelihood.represents(eta), own, std_error)
    std_error = np.where(np.isinf(fit.values(rows)) | fit.uninformed(rows), np.nan, std_error)
    return estimate._replace(theta=theta, std_error=std_error), degenerate
