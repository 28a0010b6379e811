"""Each shortcut for speed gives the answer of the plain way."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import switchrr as srr
from switchrr.core import progress
from switchrr.core.counts import Counts
from switchrr.core.measures import SCALES
from switchrr.core.numerics.split_design import has_indicators
from switchrr.data.formulas import design_basis
from switchrr.regression.inference import bootstrap, contrasts
from switchrr.regression.robust import fit as robust_fit
from switchrr.regression.robust import root as robust_root
from switchrr.regression.robust import score_test
from switchrr.regression.solvers import likelihood_fit as profile
from switchrr.regression.solvers import regime_search
from switchrr.regression.solvers.likelihood_fit import LikelihoodFit
from switchrr.tables.pooling import stability
from switchrr.trials.estimators import working_models as logistic
from tests.helpers import INTERVAL, dataset, fit_trial, quietly, simulate

NUMBERS = [*INTERVAL, "std_error", "p_value"]


def answers_of(monkeypatch, module, name):
    """Watch a function. Its answers gather in the list, so a test can see that a shortcut ran."""
    function, answers = getattr(module, name), []

    def watched(*given):
        answers.append(function(*given))
        return answers[-1]

    monkeypatch.setattr(module, name, watched)
    return answers


def centres(theta, n=1500, intercept=-0.5):
    data = simulate(1, n, theta, intercept, slope=0.7, levels=2)
    centre = np.random.default_rng(2).integers(35, size=n)
    return data.assign(
        c=centre, size=centre % 7 * 1.5, w=1 + centre % 3, sex=np.array(["f", "m"])[data.v]
    )


@pytest.mark.parametrize("method", ["ml", "robust"])
@pytest.mark.parametrize(
    ("terms", "theta", "intercept", "options", "clusters"),
    [
        ("C(c) + x", -0.3, -0.5, {}, None),
        ("C(c) + x", 0.05, -3.5, {}, None),  # some centres have no events
        ("C(c)", 0.2, -0.5, {"weights": "w"}, None),
        ("sex + C(c) + x + size", 0.0, -0.5, {"modifiers": "sex"}, None),  # size is redundant
        ("C(c) + x", -0.2, -0.5, {"modifiers": "z"}, None),
        ("C(c) + x", -0.3, -0.5, {}, {"groups": "c"}),
    ],
)
def test_a_factor_kept_as_codes(monkeypatch, method, terms, theta, intercept, options, clusters):
    data = centres(theta, intercept=intercept)

    def answers():
        model = srr.glm(f"y ~ {terms}", data, treatment="a", **options)
        fit = model.fit(clusters and "cluster", clusters, method=method)
        return (
            fit,
            fit.effects()[NUMBERS],
            fit.marginalize().risks.iloc[:, 1:],
            fit.predict(data[:40]),
        )

    with quietly():
        coded, *found = answers()
        monkeypatch.setattr(design_basis, "FEWEST_LEVELS", 10**6)
        plain, *expected = answers()
    assert has_indicators(coded._fit.likelihood.base)
    assert not has_indicators(plain._fit.likelihood.base)
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, atol=2e-6)
    assert (coded.warnings, coded.dropped_columns) == (plain.warnings, plain.dropped_columns)
    finite = (plain.params.abs() < 8) & (plain.bse < 50)
    assert_allclose(coded.params[finite], plain.params[finite], atol=1e-5)
    if clusters:  # a cluster's own intercept has no error over clusters
        finite[:35] = False
    assert_allclose(coded.bse[finite], plain.bse[finite], rtol=1e-4)


@pytest.mark.parametrize("method", ["ml", "robust"])
@pytest.mark.parametrize(
    ("n", "theta", "modifiers"), [(140_000, -0.3, "1"), (140_000, 0.004, "1"), (25_000, 0.1, "z")]
)
def test_large_data(monkeypatch, method, n, theta, modifiers):
    data = simulate(0, n, theta, slope=0.8)

    def effects():
        with quietly():
            model = srr.glm("y ~ x + z", data, treatment="a", modifiers=modifiers)
            return model.fit(method=method).effects()[NUMBERS]

    limits = answers_of(monkeypatch, profile if method == "ml" else score_test, "nearby_limit")
    roots = answers_of(monkeypatch, robust_root, "_all_at_once")
    found = effects()
    assert any(each is not None for each in limits)
    assert method == "ml" or any(each is not None for each in roots)
    for module in (profile, score_test):
        monkeypatch.setattr(module, "nearby_limit", lambda *_: None)
    monkeypatch.setattr(robust_root, "_all_at_once", lambda *_: None)
    monkeypatch.setattr(robust_fit, "MANY_ROWS", 10**9)
    monkeypatch.setattr("switchrr.regression.solvers.newton.MANY_ROWS", 10**9)
    expected = effects()
    assert_allclose(found[NUMBERS[:-1]], expected[NUMBERS[:-1]], atol=2e-6)
    assert_allclose(found.p_value, expected.p_value, rtol=0.02)


@pytest.mark.parametrize("modifiers", ["sex", "age"])
def test_resamples_solved_at_once(monkeypatch, trial, modifiers):
    fit = fit_trial(trial, method="robust", modifiers=modifiers)
    options = {"ci": "bootstrap", "n_resamples": 200, "rng": 1}
    batches = answers_of(monkeypatch, bootstrap, "solve_many")
    with quietly():
        found = fit.effects(**options)
        assert np.isfinite(np.vstack(batches)).all(axis=1).mean() > 0.9
        monkeypatch.setattr(
            bootstrap, "solve_many", lambda _, x, totals: np.full((len(totals), len(x)), np.nan)
        )
        assert_allclose(found[INTERVAL], fit.effects(**options)[INTERVAL], atol=1e-7)


@pytest.mark.parametrize("method", ["ml", "robust"])
def test_many_effects_print_without_a_search(monkeypatch, method):
    data = simulate(0, 4000, -0.2, slope=0.5, levels=32)
    with quietly():
        fit = srr.glm("y ~ C(v) + x", data, treatment="a", modifiers="C(v)").fit(method=method)
        searches = answers_of(monkeypatch, contrasts, "_inverted")
        assert "quicker delta intervals" in repr(fit)
        shown = fit.summary().tables["Effects"][INTERVAL][:3]
        assert not searches
        delta = fit.effects({"v": [0, 1, 2]}, ci="delta")[INTERVAL]
    assert_allclose(shown.fillna(delta), delta)
    assert shown.notna().sum(axis=1).min() >= 2


@pytest.mark.parametrize("name", ["bcg", "axfors2021"])
@pytest.mark.parametrize("measure", SCALES)
def test_leaving_each_table_out_on_one_grid(name, measure):
    tables, scale = Counts(*dataset(name)[list(Counts._fields)].to_numpy(float).T), SCALES[measure]
    found = stability._minimise(scale, tables)[0]
    for row in range(0, len(tables.n1), 4):
        others = tables.take(np.arange(len(tables.n1)) != row)
        best = optimize.minimize_scalar(
            lambda value, others=others: scale.deviance(others, value).sum(),
            bounds=(-0.9, 0.9),
            options={"xatol": 1e-12},
        )
        if abs(best.x) < 0.89:
            assert scale.deviance(others, found[row + 1]).sum() <= best.fun + 1e-7


def test_long_work_shows_progress_and_survives_an_interrupt(monkeypatch, capsys, trial):
    fit = fit_trial(trial, method="robust", modifiers="sex")
    with monkeypatch.context() as patch:
        patch.setattr(progress, "_SECONDS_BEFORE_SHOWN", 0)
        patch.setattr("sys.stderr.isatty", lambda: True)
        patch.setattr(
            score_test, "score_statistic", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt)
        )
        with pytest.raises(KeyboardInterrupt):
            fit.effects()
    assert "Intervals" in capsys.readouterr().err
    expected = fit_trial(trial, method="robust", modifiers="sex").effects()
    pd.testing.assert_frame_equal(fit.effects(), expected)


def test_the_matched_link_on_the_boundary_keeps_its_error():
    data = centres(-0.3)
    data.loc[data.c == 3, "y"] = 1 - data.a
    with quietly():
        fit = srr.glm("y ~ C(c) + x", data, treatment="a", baseline_link="matched").fit()
        effects = fit.effects()
    assert effects.std_error.item() == pytest.approx(effects.ratio.item() * fit.bse.iloc[-1])
    assert 0.01 < effects.std_error.item() < 0.1


@pytest.mark.parametrize("covariates", ["x + z", "x + rare"])
@pytest.mark.parametrize("intercept", [-1, -11])
def test_a_trial_that_starts_from_a_subsample(monkeypatch, covariates, intercept):
    """The subsample may lack the events of an arm, or of the rare patients."""
    data = simulate(0, 140_000, -0.3, intercept).assign(rare=lambda d: d.index < 30)

    def measures():
        with quietly():
            return srr.trial(f"y ~ {covariates}", data, treatment="a").measures().iloc[:, 2:]

    starts = answers_of(monkeypatch, logistic, "_pilot_start")
    found = measures()
    assert starts
    if (covariates, intercept) == ("x + z", -1):  # the plain start has no slopes
        assert all(start[:2].all() for start in starts)
    monkeypatch.setattr(logistic, "LARGE", np.inf)
    assert_allclose(found, measures(), rtol=1e-6)


@pytest.mark.parametrize(
    ("seed", "formula", "n_arms"), [(0, "y ~ C(v) + x", 2), (1, "y ~ x", 2), (2, "y ~ C(v) + x", 3)]
)
def test_many_cells_change_their_regimes_together(monkeypatch, seed, formula, n_arms):
    data = simulate(seed, 6000, slope=0.7, levels=100 // (n_arms - 1))
    data["a"] *= 1 + data.index % (n_arms - 1)
    solve, solved = regime_search.solve_pattern, []
    monkeypatch.setattr(
        regime_search, "solve_pattern", lambda *given: solved.append(1) or solve(*given)
    )

    def fitted():
        solved.clear()
        with quietly():
            fit = srr.glm(formula, data, treatment="a", control=0, modifiers="C(v)").fit()
        return fit.llf, fit.predict(), len(solved)

    llf, risks, n_solved = fitted()
    monkeypatch.setattr(regime_search, "MANY_CELLS", np.inf)
    plain = fitted()
    assert llf == pytest.approx(plain[0], abs=1e-8)
    assert_allclose(risks, plain[1], atol=1e-7)
    assert n_solved < plain[2]


def test_a_profile_among_many_cells_reaches_past_a_second_maximum(monkeypatch):
    """At this level the test rejects the kink, and accepts a lower maximum on its far side."""
    monkeypatch.setattr(regime_search, "MANY_CELLS", 8)
    data = simulate(0, 2000, slope=1.5, levels=20)
    with quietly():
        search = srr.glm("y ~ x", data, treatment="a", modifiers="C(v)").fit()._fit.search
    likelihood, best = search.likelihood, search.best
    flips = [search._flipped(best, cell, None) for cell in range(20)]
    cell = np.argmax([abs(likelihood.etas(each.x)[i]) for i, each in enumerate(flips)])
    contrast = np.eye(len(best.x))[likelihood.n_base + cell]
    fit = LikelihoodFit(search, best, None, False)
    test, beyond = fit.test(contrast), contrast @ flips[cell].x
    between = (test.z(0.0) + np.sqrt(2 * (best.llf - flips[cell].llf))) / 2
    limit = test.limit(int(np.sign(beyond)), 2 * stats.norm.sf(between))
    assert limit / beyond > 1


@pytest.mark.parametrize("method", ["trial", "robust", "ml"])
def test_large_data_take_at_most_four_times_the_design(method):
    rng, names = np.random.default_rng(0), [f"x{i}" for i in range(10)]
    data = simulate(0, 500_000, -0.3).assign(
        **dict(zip(names, rng.normal(size=(10, 500_000)), strict=True))
    )

    def analyse(rows):
        given = {"formula": f"y ~ {' + '.join(names)}", "data": rows, "treatment": "a"}
        with quietly():
            if method == "trial":
                return srr.trial(**given).measures()
            return srr.glm(**given).fit(method=method).effects()

    analyse(data[:1000])  # so that imports do not count
    tracemalloc.start()
    analyse(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # Before version 3, pandas must copy the columns to keep them from later edits.
    copies = 0 if int(pd.__version__.split(".")[0]) >= 3 else 2 * data.memory_usage().sum()
    assert peak < 4 * 8 * len(data) * (len(names) + 2) + copies
