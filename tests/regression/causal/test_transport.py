"""Doubly robust estimates, tested for modification, carried to a target and pooled."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import switchrr as srr
from tests.helpers import INTERVAL, quietly, simulate


def confounded(seed, n, thetas=(-0.4, 0.15)):
    """x confounds, and acts on the risk through its square; v modifies."""
    rng = np.random.default_rng(seed)
    x, v = rng.normal(size=n), rng.integers(2, size=n)
    a = rng.random(n) < special.expit(0.6 * x + 0.3 * v)
    p = special.expit(-1.5 + 0.5 * x + 0.5 * x**2 + 0.4 * v)
    p1 = srr.treated_risk(p, np.take(thetas, v))
    y = rng.random(n) < np.where(a, p1, p)
    return pd.DataFrame({"x": x, "v": v, "a": a, "y": y, "p": p, "p1": p1})


def fit(data, formula="y ~ x + I(x**2) + v", **options):
    options = {"modifiers": "v", "propensity": "x + v"} | options
    return srr.doubly_robust(formula, data, treatment="a", **options).fit()


def test_a_target_with_known_risks_needs_the_modifiers_and_no_confounder():
    fitted = fit(confounded(0, 4000))
    target = {"v": [0, 1], "share": [0.7, 0.3], "baseline": [0.1, 0.3]}
    expected = srr.marginalize(fitted.effects().theta, target["baseline"], target["share"])
    assert fitted.marginalize(target).theta == pytest.approx(expected.theta)
    one = fitted.marginalize({"v": 1, "baseline": 0.2}).effects()[[*INTERVAL, "p_value"]]
    np.testing.assert_allclose(one, fitted.effects()[[*INTERVAL, "p_value"]][1:])


def test_without_covariates_a_target_is_that_of_the_strata():
    data = confounded(1, 3000)
    target = {"v": [0, 1], "share": [0.7, 0.3], "baseline": [0.1, 0.3]}
    found = fit(data, "y ~ v", propensity="v").marginalize(target).measures()
    expected = srr.stratified("y ~ v", data, treatment="a").marginalize(target).measures()
    np.testing.assert_allclose(found.iloc[:6, 1:], expected.iloc[:6, 1:], atol=0.003)


def test_the_study_as_its_own_target_is_right_when_the_baseline_model_is_wrong():
    data = confounded(2, 100_000)
    with quietly():
        found = fit(data, "y ~ 1").marginalize(data[["x", "v"]], by="v").risks
    risks = found.set_index(["quantity", "v"]).estimate
    np.testing.assert_allclose(risks["risk0"], data.groupby("v").p.mean(), atol=0.006)
    np.testing.assert_allclose(risks["risk1"], data.groupby("v").p1.mean(), atol=0.006)
    assert abs(data[~data.a].y.mean() - data.p.mean()) > 0.02


@pytest.mark.parametrize("modifiers", ["v", "x + v"])
def test_a_modelled_target_has_the_limits_of_the_robust_fit_in_a_trial(modifiers):
    data = simulate(4, n=6000, theta=[-0.4, -0.2], levels=2, slope=0.7)
    target, options = data[data.x > 0][["x", "v"]], {"treatment": "a", "modifiers": modifiers}
    found = srr.doubly_robust("y ~ x + v", data, propensity="1", **options).fit()
    expected = srr.glm("y ~ x + v", data, **options).fit(method="robust")
    found, expected = (each.marginalize(target).risks for each in (found, expected))
    np.testing.assert_allclose(found.estimate, expected.estimate, atol=0.015)
    widths = [each.conf_high - each.conf_low for each in (found, expected)]
    np.testing.assert_allclose(*widths, rtol=0.12)


def test_an_instrument_needs_the_targets_own_risks():
    children = srr.datasets.load("vitamin_a_compliance")
    options = {"treatment": "took", "instrument": "assigned", "trials": "children"}
    fitted = srr.doubly_robust("deaths ~ 1", children, **options).fit()
    found = fitted.marginalize({"baseline": [0.01, 0.02]}).effects()
    np.testing.assert_allclose(found[INTERVAL], fitted.effects()[INTERVAL])
    with pytest.raises(srr.InputError, match="Give the target a column 'baseline'"):
        fitted.marginalize({"age": [1, 2]})


def test_a_target_unlike_any_control_is_refused():
    data = confounded(5, 1000)
    data["ward"] = np.where(data.a & (data.index < 60), "new", "old")
    with quietly():
        fitted = srr.doubly_robust("y ~ x + ward", data, treatment="a").fit()
        with pytest.raises(srr.InputError, match="no controls like some of the target"):
            fitted.marginalize(data)
        with pytest.raises(srr.InputError, match="Where ward = 'new': An arm has no patients"):
            fitted.marginalize(by="ward")
        assert -1 < fitted.marginalize(data[data.ward == "old"]).theta < 1


@pytest.mark.parametrize("cluster", [None, "site"])
@pytest.mark.parametrize("n_arms", [2, 3])
def test_the_joint_tests_are_close_to_the_robust_fits_in_a_trial(cluster, n_arms):
    data = simulate(6, n=6000, theta=[-0.25, -0.1, -0.15], slope=0.5)
    data = data.assign(a=data.a * (1 + data.index % (n_arms - 1)), site=data.index // 50)
    options = {"treatment": "a", "control": 0, "modifiers": "C(v)", "cluster": cluster}
    found = srr.doubly_robust("y ~ x + C(v)", data, **options).fit().lr_tests()
    expected = srr.glm("y ~ x + C(v)", data, **options).fit(method="robust").lr_tests()
    assert found.df.to_dict() == expected.df.to_dict()
    np.testing.assert_allclose(found.statistic, expected.statistic, rtol=0.15, atol=0.3)


def test_confounding_that_mimics_modification_is_removed_by_either_model():
    data = confounded(7, 60_000, thetas=(-0.3, -0.3))
    data = data[(data.v == 0) | (data.a == (data.x > 0)) | (data.index % 3 == 0)]
    models = [("y ~ v", "v"), ("y ~ v", "v * x + v:I(x > 0)"), ("y ~ x + I(x**2) + v", "v")]
    with quietly():
        tests = [fit(data, formula, propensity=terms).lr_tests() for formula, terms in models]
    neither, *either = (each.p_value["no modification"] for each in tests)
    assert neither < 1e-4
    assert min(either) > 0.05


def test_one_theta_has_the_test_that_its_interval_inverts():
    fitted = fit(confounded(8, 500), modifiers="1")
    assert fitted.lr_tests().p_value.to_dict() == {
        "no effect": pytest.approx(fitted.effects().p_value.item())
    }
    assert "Tests" in fitted.summary().tables


def test_a_dose_is_refused_as_a_modifier():
    data = confounded(9, 500)
    with pytest.raises(srr.InputError, match="Make each dose an arm"):
        fit(data.assign(dose=data.a * (1 + data.index % 3)), modifiers="dose")


@pytest.mark.parametrize(
    "options", [{}, {"modifiers": "1"}, {"modifiers": "x"}, {"cluster": "site"}, {"weights": "w"}]
)
def test_copies_of_one_fit_pool_to_that_fit(options):
    data = confounded(10, 5000, (-0.4, -0.4) if options.get("modifiers") == "x" else (-0.4, 0.15))
    fitted = fit(data.assign(site=data.index % 100, w=1 + data.index % 3), **options)
    with pytest.warns(srr.SwitchWarning, match="Every imputation gives the same"):
        pooled = srr.pool_imputations([fitted] * 3).effects()
    np.testing.assert_allclose(pooled.theta, fitted.effects().theta, atol=1e-9)
    np.testing.assert_allclose(pooled.std_error, fitted.effects().std_error, rtol=0.01)
    np.testing.assert_allclose(pooled[INTERVAL], fitted.effects()[INTERVAL], atol=0.012)


def test_imputations_follow_rubins_rules_far_from_the_kink():
    data, rng = confounded(11, 6000, thetas=(-0.5, -0.5)), np.random.default_rng(0)
    imputed = [
        data.assign(y=data.y.mask(data.index < 900, rng.random(6000) < 0.25)) for _ in range(20)
    ]
    fits = [fit(each, modifiers="1") for each in imputed]
    each = pd.concat([one.effects() for one in fits])
    pooled = srr.pool_imputations(fits).effects().iloc[0]
    assert pooled.theta == pytest.approx(each.theta.mean(), abs=1e-3)
    variance = (each.std_error**2).mean() + 1.05 * each.theta.var()
    assert pooled.std_error == pytest.approx(np.sqrt(variance), rel=0.01)
    with pytest.raises(srr.InputError, match="differ in 'Propensity'"):
        srr.pool_imputations([fits[0], fit(imputed[1], modifiers="1", propensity="x")])
