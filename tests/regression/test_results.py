"""Covariances, tests, effects at given values, and predictions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import switchrr as srr
from tests.helpers import (
    ADJUSTED,
    INTERVAL,
    fit_trial,
    model_checks_aside,
    plain_loglike_rows,
    quietly,
    simulate,
)


@pytest.fixture
def mixed():
    data = simulate(5, n=1500, theta=[-0.5, 0.3], levels=2)
    return data.assign(w=np.exp(data.z / 2), centre=np.arange(len(data)) % 30)


def test_score_and_hessian_are_the_derivatives(mixed):
    model = srr.glm("y ~ x", mixed, treatment="a", modifiers="C(v)")
    params = np.array([-0.8, 1.2, -0.5, 0.9])
    assert_allclose(
        model.score(params), approx_fprime(params, model.loglike, centered=True), rtol=1e-6
    )
    assert_allclose(model.hessian(params), approx_hess(params, model.loglike), rtol=1e-4)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("clustered", [False, True])
@model_checks_aside
def test_sandwich_against_numerical_derivatives(mixed, weights, clustered):
    model = srr.glm("y ~ x", mixed, treatment="a", modifiers="C(v)", weights=weights)
    fit = (
        model.fit("cluster", {"groups": "centre", "use_correction": False})
        if clustered
        else model.fit("HC0")
    )
    weight = mixed[weights].to_numpy() if weights else 1

    def rows(params):
        return weight * plain_loglike_rows(params, mixed.y, model.exog[:, :2], model.exog[:, 2:])

    scores = pd.DataFrame(approx_fprime(fit.params.to_numpy(), rows, centered=True))
    scores = (scores.groupby(mixed.centre).sum() if clustered else scores).to_numpy()
    bread = np.linalg.inv(approx_hess(fit.params.to_numpy(), lambda params: rows(params).sum()))
    assert_allclose(fit.cov_params(), bread @ scores.T @ scores @ bread, rtol=1e-3)
    assert set(fit.effects().method) == {"robust profile"}
    assert set(fit.effects(ci="delta").method) == {"robust delta"}


def test_clusters_undo_copied_rows(trial):
    copies = pd.concat([trial.assign(person=range(len(trial)))] * 4)
    clustered = fit_trial(copies, cov_type="cluster", cov_kwds={"groups": "person"})
    once = fit_trial(trial, cov_type="HC2")
    assert_allclose(clustered.effects()[INTERVAL], once.effects()[INTERVAL], atol=3e-3)
    assert clustered.lr_tests().statistic.item() == pytest.approx(
        once.lr_tests().statistic.item(), rel=5e-3
    )


def test_groups_follow_dropped_and_shuffled_rows(mixed):
    mixed.loc[:9, "x"] = np.nan
    model = srr.glm("y ~ x", mixed, treatment="a")
    expected = model.fit("cluster", {"groups": "centre"}).bse
    for groups in [
        mixed.centre.to_numpy(),
        mixed.centre[10:],
        mixed.centre.sample(frac=1, random_state=0),
    ]:
        assert_allclose(model.fit("cluster", {"groups": groups}).bse, expected)


@model_checks_aside
def test_the_size_of_sampling_weights_does_not_matter(mixed):
    small, large = (
        srr.glm("y ~ x", mixed.assign(w=mixed.w * size), treatment="a", weights="w").fit()
        for size in (1, 1000)
    )
    assert small.cov_type == "HC0"
    assert_allclose(small.effects()[INTERVAL], large.effects()[INTERVAL], atol=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_type": "HC3"}, "not offered"),
        ({"cov_type": "cluster"}, "groups"),
        ({"cov_type": "HC0", "cov_kwds": {"groups": "site"}}, "does not take 'groups'"),
        ({"cov_type": "nonrobust", "weights": "risk"}, "Sampling weights need"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": [1, 2]}}, "2 values"),
    ],
)
def test_a_covariance_that_is_not_offered_is_refused(trial, options, message):
    with pytest.raises(srr.InputError, match=message):
        fit_trial(trial, **options)


def test_few_clusters_warn(trial):
    with pytest.warns(srr.SwitchWarning, match="4 clusters"):
        fit_trial(trial, cov_type="cluster", cov_kwds={"groups": "site"})


def test_wald_tests(trial):
    fit = fit_trial(trial[trial.site != "Case"], ADJUSTED + " + site", modifiers="sex")
    assert isinstance(fit, LikelihoodModelResults)
    sites = ["site[T.UK]", "site[T.UM]"]
    expected = fit.params[sites] @ np.linalg.solve(
        fit.cov_params().loc[sites, sites], fit.params[sites]
    )
    terms = fit.wald_test_terms().table
    assert terms.statistic["site"] == pytest.approx(expected)
    assert terms.pvalue["indomethacin:sex"] == pytest.approx(fit.pvalues.iloc[-1])
    assert fit.f_test("site[T.UK], site[T.UM]").fvalue == pytest.approx(expected / 2)
    men = fit.t_test("indomethacin + indomethacin:sex[T.male]")
    assert np.expm1(men.effect[0]) == pytest.approx(fit.effects().theta[1])
    assert np.expm1(men.conf_int()[0, 0]) == pytest.approx(fit.effects().conf_low[1], abs=1e-6)
    assert "c0" in str(men.summary())


def test_effects_at_given_values(trial):
    fit = fit_trial(trial, modifiers="sex + age")
    effects = fit.effects({"age": [30, 60]}, ci="delta")
    assert effects[["sex", "age"]].to_numpy().tolist() == [
        ["female", 30],
        ["female", 60],
        ["male", 30],
        ["male", 60],
    ]
    eta = fit.params["indomethacin"] + 60 * fit.params["indomethacin:age"]
    assert effects.theta[1] == pytest.approx(np.expm1(eta))
    assert_allclose(fit.predict(effects, which="theta"), effects.theta)
    assert fit.effects(ci="delta").age.unique().tolist() == [35, 45, 54]
    with pytest.raises(srr.InputError, match="Did you mean 'age'"):
        fit.effects({"aeg": 30})


@model_checks_aside
def test_binned_modifiers_are_reported_by_bin(trial):
    effects = fit_trial(trial, modifiers="pd.cut(age, [0, 45, 100])").effects()
    by_hand = fit_trial(trial.assign(old=trial.age > 45), modifiers="old").effects()
    assert effects.iloc[:, 0].astype(str).tolist() == ["(0, 45]", "(45, 100]"]
    assert_allclose(effects[INTERVAL], by_hand[INTERVAL], atol=1e-7)


def test_a_modifier_named_like_a_result_column_survives(trial):
    effects = fit_trial(trial.assign(method=trial.sex), modifiers="method").effects()
    assert effects.method_level.tolist() == ["female", "male"]


def test_predictions_under_each_arm(trial):
    fit = fit_trial(trial, "pancreatitis ~ bs(age, df=4) + center(risk) + sex", modifiers="sex")
    new = trial.iloc[[500, 3, 77]]
    control, treated = fit.predict(new, arm=0), fit.predict(new.drop(columns="indomethacin"), arm=1)
    assert_allclose(treated, srr.treated_risk(control, fit.predict(new, which="theta")))
    assert_allclose(fit.predict(new), fit.fittedvalues.loc[new.index])
    assert list(treated.index) == [500, 3, 77]
    assert_allclose(
        fit.predict(new, which="theta", ci="profile").iloc[0],
        fit.effects().set_index("sex").loc[new.sex[500], INTERVAL].astype(float),
    )


@pytest.mark.parametrize("missing", ["age", "sex", "indomethacin"])
@pytest.mark.parametrize("formula", [ADJUSTED, "pancreatitis ~ bs(age, df=4) + C(sex)"])
def test_a_missing_value_gives_nan_in_its_own_place(trial, missing, formula):
    fit = fit_trial(trial, formula, modifiers="sex")
    new = trial.head(4).astype({missing: object})
    expected = fit.predict(new, ci="profile")
    new.loc[2, missing] = None
    expected.loc[2] = np.nan
    pd.testing.assert_frame_equal(fit.predict(new, ci="profile"), expected)


def test_risk_limits_approach_the_delta_method_in_large_samples():
    data = {"events": [20_000, 12_000], "n": [100_000] * 2, "a": [0, 1]}
    limits = (
        srr.glm("events ~ 1", data, treatment="a", trials="n").fit().predict(data, ci="profile")
    )
    reach = 1.959964 * np.sqrt(limits.risk * (1 - limits.risk) / 100_000)
    assert_allclose(limits.conf_high - limits.risk, reach, rtol=0.02)
    assert_allclose(limits.risk - limits.conf_low, reach, rtol=0.02)


def test_risk_limits_carry_the_kink_to_a_high_risk_patient():
    data = simulate(4, n=2000, intercept=-4, slope=0.3, theta=0.004)
    fit = srr.glm("y ~ 1", data, treatment="a", baseline="p").fit()
    row = fit.effects().iloc[0]
    assert row.conf_low < 0 < row.theta
    limits = fit.predict({"p": 0.5}, arm=1, ci="profile").iloc[0]
    assert limits.conf_low == pytest.approx(0.5 * (1 + row.conf_low))


@pytest.mark.parametrize(
    ("formula", "new", "message"),
    [
        (ADJUSTED, {"sex": "other"}, "'sex' has the level 'other'"),
        (ADJUSTED, {"indomethacin": 2}, "2 is not an arm"),
        (ADJUSTED, {"age": "old"}, "must hold numbers"),
        ("pancreatitis ~ I(age - age.mean())", {"age": 90}, "depends on which rows"),
    ],
)
def test_new_rows_that_cannot_be_predicted(trial, formula, new, message):
    with quietly(), pytest.raises(srr.InputError, match=message):
        fit_trial(trial, formula).predict(trial.head().assign(**new))


def test_summary_says_what_was_analysed(trial):
    trial.loc[:2, "age"] = np.nan
    text = " ".join(str(fit_trial(trial).summary()).split())
    for phrase in [
        "pancreatitis = 1",
        "against the control, 0",
        "3 with missing values (age: 3)",
        "prevents the event in",
    ]:
        assert phrase in text
