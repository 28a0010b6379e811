"""The solver against slow searches."""

import itertools

import numpy as np
import pytest
from scipy import optimize, stats

import switchrr as srr
from switchrr.regression.solvers.newton import solve_pattern
from tests.helpers import model_checks_aside, plain_loglike_rows, quietly, simulate, slow_maximum


def designs(data, levels):
    base = np.column_stack([np.ones(len(data)), data.x])
    return base, np.eye(levels)[data.v] * data.a.to_numpy()[:, None]


@pytest.mark.parametrize(("levels", "seed"), list(itertools.product([1, 2, 3], range(25))))
def test_never_below_a_slow_search_of_all_patterns(levels, seed):
    data = simulate(seed, theta=[0, 0.03, -0.08][seed % 3], intercept=seed % 4 - 2, levels=levels)
    with quietly():
        fit = srr.glm("y ~ x", data, treatment="a", modifiers="0 + C(v)").fit()
    base, effect = designs(data, levels)
    assert fit.search == "exhaustive"
    assert fit.llf == pytest.approx(
        plain_loglike_rows(fit.params.to_numpy(), data.y, base, effect).sum()
    )
    assert fit.llf >= slow_maximum(data.y.to_numpy(), base, effect) - 1e-7


def best_of(patterns, fit):
    search = fit._fit.search
    maxima = [solve_pattern(search.likelihood, search.null.x, np.array(p)) for p in patterns]
    return max(maximum.llf for maximum in maxima if maximum)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("modifiers", ["C(v)", "C(v % 4) + C(v // 4)"])
def test_the_heuristic_matches_all_patterns_of_many_cells(seed, modifiers):
    data = simulate(seed, n=600, levels=8)
    with quietly():
        fit = srr.glm("y ~ x + C(v)", data, treatment="a", modifiers=modifiers).fit()
    assert fit.search == "heuristic"
    assert fit.llf >= best_of(itertools.product([-1.0, 1.0], repeat=8), fit) - 1e-7


@pytest.mark.parametrize("seed", range(12))
def test_a_continuous_modifier_matches_every_crossing_point(seed):
    data = simulate(seed, n=160)
    with quietly():
        fit = srr.glm("y ~ x", data, treatment="a", modifiers="xz"[seed % 2]).fit()
    n_cells = data.a.sum()  # they are held in the order of the modifier
    patterns = [
        s * np.where(np.arange(n_cells) < cut, 1.0, -1.0) for cut in range(n_cells) for s in (-1, 1)
    ]
    assert fit.llf >= best_of(patterns, fit) - 1e-7


@pytest.mark.parametrize("seed", range(3))
def test_splines_are_never_below_a_general_optimiser(seed):
    data = simulate(seed)
    with quietly():
        fit = srr.glm("y ~ x", data, treatment="a", modifiers="bs(z, df=3)").fit()
    base, effect, y = fit.model.exog[:, :2], fit.model.exog[:, 2:], data.y.to_numpy()
    for start in np.random.default_rng(0).normal(scale=0.3, size=(5, 6)):
        found = optimize.minimize(lambda p: -plain_loglike_rows(p, y, base, effect).sum(), start)
        assert fit.llf >= -found.fun - 1e-7


@pytest.mark.parametrize("seed", range(8))
@model_checks_aside
def test_profile_limits_of_one_cell_among_several(seed):
    data = simulate(seed, n=450)
    fit = srr.glm("y ~ x", data, treatment="a", modifiers="0 + C(v)").fit()
    for limit in fit.conf_int().iloc[2]:
        llf = slow_maximum(data.y.to_numpy(), *designs(data, 3), fixed=(0, limit))
        assert 2 * (fit.llf - llf) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-4)


@model_checks_aside
def test_a_large_sample_starts_from_a_subsample_and_ends_at_the_maximum():
    data = simulate(0, n=140_000, theta=[-0.3, 0.1], levels=2)
    fit = srr.glm("y ~ x", data, treatment="a", modifiers="C(v)").fit()
    assert np.abs(fit.model.score(fit.params) * fit.bse).max() < 1e-6
    assert fit.effects(ci="delta").theta.tolist() == pytest.approx([-0.3, 0.1], abs=0.02)
