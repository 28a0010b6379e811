"""Tests of a value agree with the interval, on either side of the kink."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import switchrr as srr
from tests.helpers import dataset, fit_trial, quietly

methods = pytest.mark.parametrize("method", ["ml", "robust"])


@pytest.fixture
def near_null():
    return srr.glm(
        "y ~ 1", {"y": [22, 20], "n": [1000] * 2, "a": [1, 0]}, treatment="a", trials="n"
    )


def test_a_value_across_the_kink_gets_the_likelihood_ratio(near_null):
    fit, baseline = near_null.fit(), np.linspace(0.01, 0.04, 30_001)
    risk = baseline * np.exp(-0.2)
    llf = (
        22 * np.log(risk)
        + 978 * np.log1p(-risk)
        + 20 * np.log(baseline)
        + 980 * np.log1p(-baseline)
    )
    test = fit.t_test("a = -0.2")
    assert test.tvalue.item() ** 2 == pytest.approx(2 * (fit.llf - llf.max()), abs=1e-6)
    for each in (test, fit.wald_test("a = -0.2"), fit.f_test("a = -0.2")):
        assert each.pvalue == pytest.approx(0.33, abs=0.005)


@methods
def test_a_joint_wald_test_across_the_kink_warns(near_null, method):
    with pytest.warns(srr.SwitchWarning, match="other side of 0"):
        near_null.fit(method=method).wald_test("a = -0.2, Intercept = -3.8")


@methods
@pytest.mark.parametrize("covariance", [(), ("cluster", {"groups": "age"})])
def test_each_limit_has_the_p_value_alpha(trial, method, covariance):
    fit = fit_trial(trial, "pancreatitis ~ risk + sex", *covariance, modifiers="sex", method=method)
    men = fit.effects().iloc[1]
    assert men.conf_low < 0 < men.conf_high
    low, high = (fit.margin_test(limit).iloc[1] for limit in (men.conf_low, men.conf_high))
    assert_allclose([low.p_above, high.p_below, low.p_below], [0.025, 0.025, 0.975], atol=1e-5)
    assert_allclose(fit.margin_test(0).p_value, fit.effects().p_value)
    name = "indomethacin:sex[T.male]"
    for limit in fit.conf_int().loc[name]:
        assert fit.t_test(f"{name} = {limit}").pvalue == pytest.approx(0.05, abs=1e-5)


@methods
def test_an_interaction_across_the_kink_has_the_p_value_of_its_interval(method):
    data = {"g": [0, 0, 1, 1], "a": [1, 0] * 2, "y": [30, 25, 15, 25], "n": [1000] * 4}
    fit = srr.glm("y ~ g", data, treatment="a", trials="n", modifiers="g").fit(method=method)
    low, high = fit.conf_int(fit.pvalues["a:g"]).loc["a:g"]
    assert low < -0.5
    assert high == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("margin", [1.25, -1, np.nan, "0.1"])
def test_a_margin_must_be_a_theta(near_null, margin):
    with pytest.raises(srr.InputError, match="strictly between -1 and 1"):
        near_null.fit().margin_test(margin)


def test_a_given_inverse_covariance_gives_the_same_wald_test(trial):
    fit, names = fit_trial(trial), ["age", "risk"]
    inverse = np.linalg.inv(fit.cov_params().loc[names, names])
    expected = fit.params[names] @ inverse @ fit.params[names]
    assert fit.wald_test("age, risk").statistic == pytest.approx(expected)
    assert fit.wald_test("age, risk", invcov=inverse).statistic == pytest.approx(expected)
    assert fit.f_test("age, risk", invcov=inverse).fvalue == pytest.approx(expected / 2)


def test_many_small_levels_get_score_tests():
    rng, centre = np.random.default_rng(0), np.arange(80) // 2
    data = {"centre": centre, "a": [0, 1] * 40, "n": [10] * 80, "y": rng.binomial(10, 0.3, 80)}
    model = srr.glm("y ~ 1 + C(centre)", data, treatment="a", trials="n", modifiers="C(centre)")
    with quietly():
        tests = model.fit().lr_tests()
    pooled = srr.stratified("y ~ C(centre)", data, treatment="a", trials="n").pooled()
    assert set(tests.method) == {"robust score"}
    assert tests.p_value["no modification"] == pytest.approx(
        pooled.homogeneity.p_value[0], abs=0.02
    )
    fit = srr.glm("y ~ v", dataset("mixed_regimes"), treatment="a", modifiers="v").fit()
    assert set(fit.lr_tests().method) == {"likelihood ratio"}
