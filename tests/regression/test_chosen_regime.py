"""SwitchBinomial(treatment=), and from_statsmodels."""

import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.gam.api import BSplines, GLMGam

import switchrr as srr
from switchrr.regression.in_statsmodels import internals as statsmodels_internals
from tests.helpers import INTERVAL, dataset, quietly, simulate, slow_z

pytestmark = pytest.mark.filterwarnings("error::statsmodels.tools.sm_exceptions.ModelWarning")
both_regimes = pytest.mark.parametrize("theta", [-0.4, 0.3])


def family(**options):
    return srr.SwitchBinomial(treatment="a", **options)


def glm(data, formula="y ~ a + x", **options):
    return smf.glm(formula, data, family=family(), **options).fit()


def gee(data, formula="y ~ a + x", **options):
    return smf.gee(formula, "g", data, family=family(), **options).fit()


def gam(data, formula="y ~ a", alpha=3.0, **options):
    smoother = BSplines(data[["x"]], df=[6], degree=[3], knot_kwds=[{"spacing": "equal"}])
    model = GLMGam.from_formula(
        formula, data, smoother=smoother, alpha=[alpha], family=family(), **options
    )
    return model.fit()


def trial_with(theta, n=600):
    data = simulate(0, n=n, theta=theta, slope=0.7)
    return data.assign(g=np.arange(n) // 15, x=(2 * data.x).round())


def limits(fit):
    return srr.from_statsmodels(fit).effects()[INTERVAL].to_numpy()[0]


# R's glm with the quasipoisson family, of the event or its complement, and the sandwich package.
@pytest.mark.parametrize(
    ("name", "formula", "regime", "figures"),
    [
        (
            "indomethacin",
            "pancreatitis ~ indomethacin + age + risk + sex",
            "decrease",
            [-0.656708, 0.221537, 0.219708],
        ),
        (
            "streptomycin",
            "improved ~ streptomycin + sex",
            "increase",
            [0.783247, 0.213917, 0.221690],
        ),
    ],
)
@pytest.mark.parametrize("method", ["IRLS", "newton"])
def test_it_is_the_quasi_poisson_fit_of_r(name, formula, regime, figures, method):
    model = smf.glm(formula, dataset(name), family=srr.SwitchBinomial(treatment=name))
    fit, sandwich = model.fit(method=method), model.fit(method=method, cov_type="HC0")
    assert_allclose([fit.params[name], fit.bse[name], sandwich.bse[name]], figures, atol=1e-6)
    assert fit.family.regime == regime
    theta = srr.from_statsmodels(fit).effects().theta.item()
    assert theta == pytest.approx(np.sign(figures[0]) * -np.expm1(-abs(figures[0])), abs=1e-6)


@both_regimes
@pytest.mark.parametrize("fitted", [glm, gee, gam])
def test_each_model_shows_its_regime(theta, fitted):
    fit, regime = fitted(trial_with(theta)), "decrease" if theta < 0 else "increase"
    assert fit.converged
    assert fit.family.regime == regime
    assert regime in repr(fit.family)
    assert f"SwitchBinomial ({regime})" in str(fit.summary())
    assert limits(fit)[0] == pytest.approx(np.sign(theta) * -np.expm1(-abs(fit.params["a"])))
    assert limits(fit)[1] < theta < limits(fit)[2]


@both_regimes
def test_the_quasi_likelihood_is_poissons_over_the_dispersion(theta):
    data = trial_with(theta)
    fit, scaled = glm(data), data.y if theta < 0 else 1 - data.y
    poisson = smf.glm("y ~ a + x", data.assign(y=scaled), family=sm.families.Poisson()).fit()
    dispersion, sign = poisson.pearson_chi2 / poisson.df_resid, -np.sign(theta)
    assert fit.deviance * dispersion == pytest.approx(poisson.deviance)
    assert (fit.llf - fit.llnull) * dispersion == pytest.approx(poisson.llf - poisson.llnull)
    for name in ("resid_pearson", "resid_deviance", "resid_anscombe"):
        assert_allclose(getattr(fit, name) * dispersion**0.5, sign * getattr(poisson, name), 1e-5)


@both_regimes
def test_without_covariates_it_gives_the_tables_score_interval(theta):
    data = trial_with(theta)
    counts = data.groupby("a").y.agg(["sum", "size"]).to_numpy()[::-1].ravel()
    result, table = srr.from_statsmodels(glm(data, "y ~ a")), srr.two_by_two(*counts)
    assert_allclose(result.measures().iloc[:, 1:], table.measures().iloc[:, 1:], 1e-6)
    assert str(result.table().tables[""]) == str(table.table().tables[""])


@pytest.mark.parametrize("theta", [-0.1, 0.1])
def test_limits_invert_the_score_test_of_the_jackknifed_risks(theta):
    cells = trial_with(theta, n=3000).assign(x=lambda d: d.x.clip(-1, 1))
    data = cells.groupby(["a", "x", "y"]).size().rename("n").reset_index()
    ours = limits(glm(data, "y ~ a * x", freq_weights=data.n))

    def risks(counts):
        scaled = data.assign(y=data.y if theta < 0 else 1 - data.y)
        model = smf.glm("y ~ a * x", scaled, family=sm.families.Poisson(), var_weights=counts)
        fit = model.fit(tol=1e-13)
        means = np.array(
            [np.average(fit.predict(data.assign(a=a)), weights=counts) for a in (1, 0)]
        )
        return means if theta < 0 else 1 - means

    moves = np.array([(risks(data.n + 1e-3 * each) - risks(data.n)) / 1e-3 for each in np.eye(12)])
    covariance = (moves.T * data.n.to_numpy()) @ moves
    statistics = [slow_z(risks(data.n), covariance, 3000, "theta", each) for each in ours[1:]]
    assert_allclose(
        statistics, [1.96, -1.96], atol=0.005
    )  # the leverage factor is all that differs


@both_regimes
def test_a_gee_keeps_its_working_correlation(theta):
    rng = np.random.default_rng(1)
    patient = np.repeat(np.arange(400), rng.choice([2, 12], 400))
    data = simulate(0, n=len(patient), slope=0.3).assign(g=patient, a=patient % 2)
    risk = srr.treated_risk(rng.beta(1, 2, 400)[patient], theta * data.a)
    data["y"] = 1 * (rng.random(len(data)) < risk)
    errors = []
    for structure in (sm.cov_struct.Independence(), sm.cov_struct.Exchangeable()):
        fit = gee(data, cov_struct=structure)
        ours = srr.from_statsmodels(fit).effects()
        errors.append(ours.std_error.item())
        assert errors[-1] == pytest.approx(ours.ratio.item() * fit.bse["a"], rel=0.01)
    assert errors[1] != pytest.approx(errors[0], rel=0.03)


def test_a_working_correlation_can_overturn_the_regime():
    # The frail are treated more often, and treatment helps each of them.
    rng, patient = np.random.default_rng(0), np.repeat(np.arange(200), 12)
    is_frail = patient % 2
    a = 1 * (rng.random(len(patient)) < 0.3 + 0.4 * is_frail)
    y = 1 * (rng.random(len(a)) < (0.1 + 0.7 * is_frail) * (1 - 0.3 * a))
    data = pd.DataFrame({"y": y, "a": a, "g": patient})
    assert gee(data, "y ~ a").family.regime == "increase"
    fit = gee(data, "y ~ a", cov_struct=sm.cov_struct.Exchangeable())
    assert fit.family.regime == "decrease"
    assert limits(fit)[2] < 0


def test_clusters_cost_what_they_cost_a_trial():
    data = trial_with(-0.4, n=150).assign(a=lambda d: d.g % 2)
    report = srr.trial("y ~ 1", data, treatment="a", cluster="g")
    model = smf.glm("y ~ a", data, family=family())
    for fit in gee(data, "y ~ a"), model.fit(cov_type="cluster", cov_kwds={"groups": data.g}):
        assert_allclose(limits(fit), report.effects()[INTERVAL].iloc[0], atol=1e-6)


@both_regimes
@pytest.mark.parametrize(
    ("codes", "term", "control"),
    [
        ([False, True], "a", None),
        ([1, 2], "a", None),
        ([-1, 1], "a", None),
        ([2, 1], "a", 2),
        (["placebo", "drug"], "a", None),
        (["A", "B"], "C(a)", "A"),
        (["usual", "new"], "C(a, Treatment('usual'))", None),
        (["usual", "new"], "C(a, Sum)", "usual"),
        (["no", "yes"], "0 + a", None),
    ],
)
def test_the_coding_of_the_arms_changes_nothing(theta, codes, term, control):
    data = trial_with(theta)
    recoded = data.assign(a=data.a.map(dict(enumerate(codes))))
    fit = smf.glm(f"y ~ {term} * x", recoded, family=family(control=control)).fit()
    assert fit.family.regime == ("decrease" if theta < 0 else "increase")
    assert_allclose(limits(fit), limits(glm(data, "y ~ a * x")), atol=1e-7)
    assert f"against the control, {codes[0]!r}" in str(srr.from_statsmodels(fit))


@pytest.mark.parametrize("codes", [[0, 1], [1, 2], [-1, 1]])
@pytest.mark.parametrize("formula", ["a * x + z", "a * C(v)"])
def test_arrays_give_what_the_formula_gives(codes, formula):
    data = trial_with(0.3)
    exog = patsy.dmatrix(formula, data.assign(a=np.array(codes)[data.a]), return_type="dataframe")
    expected = limits(glm(data, f"y ~ {formula}"))
    assert_allclose(limits(sm.GLM(data.y, exog.copy(), family()).fit()), expected, atol=1e-7)
    unnamed = srr.SwitchBinomial(treatment=f"x{list(exog).index('a')}")
    fit = sm.GLM(data.y.to_numpy(), exog.to_numpy(), unnamed).fit()
    assert_allclose(limits(fit), expected, atol=1e-7)


@both_regimes
@pytest.mark.parametrize(("fitted", "right"), [(glm, "a + x"), (gee, "a + x"), (gam, "a")])
def test_counts_give_what_rows_give(theta, fitted, right):
    data = trial_with(theta)
    rows = fitted(data, f"y ~ {right}")
    counts = data.groupby(["g", "a", "x"]).y.agg(e="sum", n="size").reset_index()
    merged = data.groupby(["g", "a", "x", "y"]).size().rename("n").reset_index()
    ways = [
        fitted(counts, f"e + I(n - e) ~ {right}"),
        fitted(
            counts,
            f"I(e / n) ~ {right}",
            **{"weights" if fitted is gee else "var_weights": counts.n},
        ),
    ]
    if fitted is not gee:
        ways.append(fitted(merged, f"y ~ {right}", freq_weights=merged.n))
    for fit in ways:
        assert_allclose(fit.params, rows.params, atol=1e-5)
        assert_allclose(fit.bse, rows.bse, rtol=1e-4)
        assert_allclose(limits(fit), limits(rows), atol=1e-5)


@pytest.mark.parametrize(("fitted", "keyword"), [(glm, "var_weights"), (gee, "weights")])
def test_sampling_weights_count_as_they_do_in_a_trial(fitted, keyword):
    data = trial_with(-0.4).assign(w=lambda d: 10.0 * (1 + d.v))
    cluster = "g" if fitted is gee else None
    report = srr.trial("y ~ 1", data, treatment="a", weights="w", cluster=cluster)
    ours = limits(fitted(data, "y ~ a", **{keyword: data.w}))
    assert_allclose(ours, report.effects()[INTERVAL].iloc[0], atol=1e-6)


def test_a_gam_without_a_penalty_is_the_glm_of_its_columns():
    fit = gam(trial_with(0.3), alpha=0.0)
    exog = pd.DataFrame(fit.model.exog, columns=fit.model.exog_names)
    assert_allclose(limits(fit), limits(sm.GLM(fit.model.endog, exog, family()).fit()), atol=1e-6)


@pytest.mark.parametrize("fitted", [glm, gee])
def test_rows_with_missing_values_are_left_out(fitted):
    data = trial_with(0.3).astype({"y": float, "a": float}).set_axis(np.arange(600) // 2)
    data.iloc[:5, data.columns.get_loc("y")] = np.nan
    data.iloc[9, data.columns.get_loc("a")] = np.nan
    assert_allclose(*(limits(fitted(each, "y ~ a * x")) for each in (data, data.dropna())))


def test_coin_tosses_on_real_patients_converge_and_find_little():
    data, rng, found = dataset("rotterdam"), np.random.default_rng(0), 0
    for _ in range(40):
        fit = glm(data.assign(a=rng.integers(2, size=len(data))), "death ~ a + age + nodes")
        assert fit.converged
        found += fit.pvalues["a"] < 0.05
    assert found <= 5


def test_an_arm_without_events_gets_the_crude_interval():
    data = trial_with(-1.0)
    with pytest.warns(srr.SwitchWarning, match="not adjusted"):
        ours = limits(glm(data))
    table = srr.two_by_two(0, data.a.sum(), data.y.sum(), (1 - data.a).sum())
    assert_allclose(ours, table.effects()[INTERVAL].iloc[0])


def test_a_site_without_events_does_no_harm(trial):
    data = trial.rename(columns={"indomethacin": "a"})
    ours = limits(glm(data, "pancreatitis ~ a + site"))
    report = srr.trial("pancreatitis ~ site", data, treatment="a")
    assert_allclose(ours, report.effects()[INTERVAL].iloc[0], atol=0.005)


@pytest.mark.parametrize("kind", ["glm", "gee"])
def test_one_family_serves_opposite_regimes_and_pickles(kind):
    shared, trials = family(), [trial_with(-0.4), trial_with(0.3)]
    groups = ["g"] if kind == "gee" else []
    models = [getattr(smf, kind)("y ~ a * x", *groups, each, family=shared) for each in trials]
    fits = [model.fit() for model in models]
    again = getattr(smf, kind)("y ~ a * x", *groups, trials[1], family=fits[0].family).fit()
    assert [each.family.regime for each in (*fits, again)] == ["decrease", "increase", "increase"]
    assert shared.regime is None
    assert pickle.dumps(shared) == pickle.dumps(family())
    for fit, data in zip(fits, trials, strict=True):
        fresh = {"glm": glm, "gee": gee}[kind](data, "y ~ a * x")
        for each in fit, pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit.model).fit():
            assert each.family.regime == fresh.family.regime
            assert_allclose(each.predict(data), fresh.predict(data))
            assert_allclose(limits(each), limits(fresh))


def test_its_result_goes_wherever_results_go():
    results = [srr.from_statsmodels(glm(trial_with(0.3), "y ~ a * x")) for _ in range(2)]
    assert results[0].individualize(0.0).risk.item() == results[0].effects().theta.item()
    with quietly():
        pooled = srr.pool_imputations(results)
    assert_allclose(pooled.effects()[INTERVAL], results[0].effects()[INTERVAL])
    assert "srr.glm" in str(results[0])
    with pytest.raises(srr.InputError, match=r"srr\.glm"):
        results[0].effects(at={"x": 1})


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {}, "not in the model"),
        ("y ~ a + x", {"offset": np.linspace(0, 0.1, 600)}, "offset"),
        ("y ~ 0 + a + x", {}, "intercept"),
        ("y ~ x + a:x", {}, "term by itself"),
        ("y ~ a + twin", {}, "cannot be told"),
        ("y ~ I(a - a.mean())", {}, "not in the model|worked out again"),
        ("p ~ a", {}, "whole numbers"),
        ("I(0 * y) ~ a", {}, "No patient"),
    ],
)
def test_a_model_without_a_theta_is_refused(formula, options, message):
    with pytest.raises(srr.InputError, match=message):
        glm(trial_with(0.3).assign(twin=lambda d: d.a), formula, **options)


def test_other_mistakes_name_their_mend():
    data = trial_with(0.3)
    with pytest.raises(srr.InputError, match=r"two arms.*srr\.glm"):
        glm(data.assign(a=data.v), "y ~ C(a)")
    with pytest.raises(srr.InputError, match="Did you mean 'arm'"):
        smf.glm(
            "y ~ arm", data.assign(arm=data.a), family=srr.SwitchBinomial(treatment="Arm")
        ).fit()
    with pytest.warns(srr.SwitchWarning, match="'dose' varies among the treated"):
        glm(data.assign(dose=data.a * data.p), "y ~ a + dose")
    for other in sm.families.Binomial(), srr.SwitchBinomial(regime="increase"):
        with pytest.raises(srr.InputError, match="treatment="):
            srr.from_statsmodels(smf.glm("y ~ a", data, family=other).fit())
    model = smf.glm("y ~ a + x", data, family=family())
    with pytest.raises(srr.InputError, match="no regime yet"):
        model.predict(np.zeros(3))
    with pytest.raises(srr.InputError, match=r"Call fit\(\)"):
        srr.from_statsmodels(model)
    for fit in model.fit_constrained("x = 0"), model.fit(maxiter=1):
        with pytest.raises(srr.InputError, match="do not solve"):
            srr.from_statsmodels(fit)
    fit = model.fit()
    data["a"] = 1 - data.a
    with pytest.raises(srr.InputError, match="data have changed"):
        srr.from_statsmodels(fit)


def test_a_change_in_statsmodels_fails_loudly(monkeypatch):
    fit = glm(trial_with(0.3))
    del fit.model.n_trials
    with pytest.raises(RuntimeError, match="has no n_trials"):
        srr.from_statsmodels(fit)
    elsewhere = {"__name__": "statsmodels.new", "family": family(), "y": np.array([0.0, 1.0])}
    with pytest.raises(RuntimeError, match="not initialised by its model"):
        eval("family.initialize(y, None)", elsewhere)
    monkeypatch.setattr(statsmodels_internals, "route_fits", lambda *_: None)
    with pytest.raises(srr.InputError, match="no regime yet"):
        glm(trial_with(0.3))


def test_a_control_that_only_comes_first_in_the_alphabet_is_warned_of(trial):
    data = trial.assign(arm=trial.indomethacin.map({1: "drug", 0: "usual care"}))

    def theta(**options):
        family = srr.SwitchBinomial(treatment="arm", **options)
        fit = smf.glm("pancreatitis ~ arm", data, family=family).fit()
        return srr.from_statsmodels(fit).effects().theta.item()

    with pytest.warns(srr.SwitchWarning, match="taken to be 'drug'"):
        assert theta() > 0
    assert theta(control="usual care") == pytest.approx(srr.effect(27 / 295, 52 / 307))


def test_a_named_regime_that_breaks_down_names_the_mend():
    data = dataset("rotterdam")
    data["a"] = np.random.default_rng(6).integers(0, 2, len(data))
    model = smf.glm("death ~ a + age + nodes", data, family=srr.SwitchBinomial(regime="decrease"))
    # Whether the steps overflow or only wander depends on the last digits.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", srr.SwitchWarning)
        with pytest.raises((srr.InputError, srr.SwitchWarning), match="treatment="):
            model.fit()
