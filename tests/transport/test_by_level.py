"""`marginalize(by=)`: θ in each level of some variables, standardised over the others."""

import numpy as np
import pandas as pd
import pytest

import switchrr as srr
from tests.helpers import INTERVAL, model_checks_aside, quietly, simulate

pytestmark = model_checks_aside


@pytest.fixture(scope="module")
def data():
    data = simulate(5, n=3000, theta=[-0.4, 0.05, 0.2], slope=0.8)
    return data.assign(
        high=data.x > 0, odd=data.index % 2, site=data.index % 40, w=1 + data.index % 3
    )


def fitted(kind, data, **options):
    options = {"treatment": "a"} | options
    if kind == "strata":
        return srr.stratified("y ~ C(v) + high", data, **options)
    if kind == "doubly robust":
        return srr.doubly_robust("y ~ C(v) * high", data, modifiers="C(v) * high", **options).fit()
    return srr.glm("y ~ C(v) * high", data, modifiers="C(v) * high", **options).fit(method=kind)


KINDS = ["strata", "ml", "robust", "doubly robust"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("ci", ["delta", "score"])
def test_a_saturated_model_gives_each_level_the_analysis_of_its_own_patients(data, kind, ci):
    found = fitted(kind, data).marginalize(by="v", ci=ci)
    for level, rows in data.groupby("v"):
        risks = rows.groupby(["high", "a"]).y.mean().unstack()
        risk0, risk1 = rows.high.value_counts(normalize=True).sort_index() @ risks
        assert found.theta[level] == pytest.approx(srr.effect(risk1, risk0), abs=1e-6)
        alone = srr.stratified("y ~ high", rows, treatment="a").marginalize(ci=ci)
        own = found.measures().query(f"v == {level}").iloc[:, -3:]
        np.testing.assert_allclose(own, alone.measures().iloc[:, -3:], rtol=2e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_the_weights_give_each_level_its_theta_and_the_levels_give_the_whole(data, kind):
    fit = fitted(kind, data.assign(a=data.a * (1 + data.odd)), control=0, weights="w")
    found = fit.marginalize(by="v")
    assert found.theta.index.names == ["a", "v"]
    strata, levels = found.strata, found.levels
    assert strata.columns.tolist() == ["a", "v", "high", "share", "baseline", "theta", "weight"]
    within = (strata.weight * strata.theta).groupby([strata.a, strata.v]).sum()
    np.testing.assert_allclose(within, found.theta, atol=1e-9)
    across = (levels.weight * levels.theta).groupby(levels.a).sum()
    np.testing.assert_allclose(across, fit.marginalize().theta, atol=1e-7)
    np.testing.assert_allclose(levels.share[:3], data.groupby("v").w.sum() / data.w.sum())


@pytest.mark.parametrize("kind", KINDS)
def test_a_target_is_divided_by_any_of_its_columns(data, kind):
    target = pd.DataFrame(
        {
            "clinic": list("BBAAA"),
            "v": [0, 1, 0, 1, 2],
            "high": [True, False, False, True, True],
            "share": [5, 1, 2, 1, 1],
            "baseline": [0.1, 0.2, 0.3, 0.15, 0.4],
        }
    )
    fit = fitted(kind, data)
    found = fit.marginalize(target, by="clinic")
    for row, (_, part) in enumerate(target.groupby("clinic")):
        alone = fit.marginalize(part).effects()[INTERVAL]
        np.testing.assert_allclose(found.effects()[INTERVAL].iloc[[row]], alone)
    assert found.levels.share.tolist() == pytest.approx([0.4, 0.6])
    assert "at the risks in 'baseline'" in repr(found)


@pytest.mark.parametrize("kind", KINDS)
def test_clusters_give_a_level_the_limits_of_its_own_clusters(data, kind):
    data = data.assign(a=data.site % 2)
    found = fitted(kind, data, cluster="site").marginalize(by="v", ci="score").effects()
    for level, rows in data.groupby("v"):
        alone = srr.stratified("y ~ high", rows, treatment="a", cluster="site")
        expected = alone.marginalize(ci="score").effects()[INTERVAL].iloc[0]
        np.testing.assert_allclose(found[INTERVAL].iloc[level], expected, atol=0.004)


@pytest.mark.parametrize("kind", ["strata", "robust"])
def test_the_bootstrap_agrees_with_the_delta_method(data, kind):
    fit = fitted(kind, data)
    delta = fit.marginalize(by=["v"]).risks.query("quantity == 'rd'")
    drawn = fit.marginalize(by=["v"], ci="bootstrap", n_resamples=1000, rng=1).risks
    limits = ["conf_low", "conf_high"]
    np.testing.assert_allclose(drawn.query("quantity == 'rd'")[limits], delta[limits], atol=0.008)


def test_a_level_is_standardised_over_a_continuous_modifier(data):
    fit = srr.glm("y ~ x + C(v)", data, treatment="a", modifiers="x + C(v)").fit()
    risk1, risk0 = (fit.predict(arm=arm).groupby(data.v).mean() for arm in (1, 0))
    np.testing.assert_allclose(fit.marginalize(by="v").theta, srr.effect(risk1, risk0))


def test_levels_that_the_model_gives_one_theta_are_no_subgroup_analysis(data):
    fit = srr.glm("y ~ x + C(v)", data, treatment="a").fit(method="robust")
    found = fit.marginalize(by="v")
    np.testing.assert_allclose(found.theta, fit.effects().theta.item())
    assert "assumes that 'v' does not modify θ" in " ".join(repr(found).split())
    weighted = srr.doubly_robust("y ~ x + C(v)", data, treatment="a").fit().marginalize(by="v")
    np.testing.assert_allclose(weighted.theta, [-0.4, 0.05, 0.2], atol=0.08)
    assert "assumes" not in repr(weighted)


def test_by_several_variables_and_by_a_cut(data):
    strata = srr.stratified("y ~ C(v) + I(x > 0)", data, treatment="a")
    found = strata.marginalize(by=["v", "I(x > 0)"], ci="score").effects()
    np.testing.assert_allclose(found[INTERVAL], strata.effects()[INTERVAL], rtol=1e-7)
    target = data.assign(share=1, baseline=0.2)
    assert strata.marginalize(target, by="I(x > 0)").theta.index.tolist() == [False, True]


def test_a_warning_names_its_level(data):
    with quietly():
        strata = srr.stratified("y ~ C(v)", data.assign(y=data.y * (data.v != 1)), treatment="a")
    with pytest.warns(srr.SwitchWarning, match="Where v = 1: Risks of 0 or 1"):
        assert len(strata.marginalize(by="v").warnings) == 1


@pytest.mark.parametrize(
    ("target", "by", "message"),
    [
        (False, "z", "must be a variable of the analysis"),
        (False, "x", "is continuous"),
        (True, "x", "is continuous"),
        (True, "ward", "no column 'ward'"),
        (True, "gap", "lacks a value"),
        (False, pd.Series([1, 2]), "takes the name of a column"),
    ],
)
@pytest.mark.parametrize("call", [srr.glm, srr.doubly_robust])
def test_what_has_no_levels_is_refused(data, call, target, by, message):
    fit = call("y ~ x + C(v)", data, treatment="a").fit()
    with pytest.raises(srr.InputError, match=message):
        fit.marginalize(data.assign(gap=data.v.mask(data.high)) if target else None, by=by)


@pytest.mark.parametrize("arm", [0, 1])
def test_a_level_without_events_in_an_arm_has_the_limits_of_its_table(data, arm):
    data = data.assign(y=data.y * ((data.v != 1) | (data.a != arm)))
    with quietly():
        found = srr.doubly_robust("y ~ x + C(v)", data, treatment="a").fit().marginalize(by="v")
    expected = srr.stratified("y ~ v", data, treatment="a").effects()
    np.testing.assert_allclose(found.effects()[INTERVAL][1:2], expected[INTERVAL][1:2], atol=0.02)
    assert any("Where v = 1: Risks of 0 or 1" in each for each in found.warnings)


def test_the_treatment_has_no_levels(data):
    with pytest.raises(srr.InputError, match="is the treatment"):
        fitted("robust", data).marginalize(data, by="a")
