"""Separation, empty cells, redundant columns and input that cannot be fitted."""

import itertools

import numpy as np
import pytest
from scipy import optimize, stats

import switchrr as srr
from tests.helpers import (
    ADJUSTED,
    INTERVAL,
    dataset,
    fit_trial,
    model_checks_aside,
    plain_loglike_rows,
    quietly,
    simulate,
    slow_maximum,
)


def test_a_site_without_events_adds_a_warning_and_nothing_else(trial):
    with pytest.warns(srr.SwitchWarning, match="0 where site = 'Case'"):
        fit = fit_trial(trial, "pancreatitis ~ site")
    without = fit_trial(trial[trial.site != "Case"], "pancreatitis ~ site")
    columns = [*INTERVAL, "std_error"]
    np.testing.assert_allclose(fit.effects()[columns], without.effects()[columns], atol=1e-6)
    assert "site = 'Case'" in str(fit.summary())


def test_separation_leaves_theta_and_its_interval():
    data = dataset("streptomycin")
    with pytest.warns(srr.SwitchWarning) as caught:
        fit = srr.glm("improved ~ condition", data, treatment="streptomycin").fit()
    assert "0 where condition = 'Poor'" in str(caught[0].message)
    assert "1 where condition = 'Good'" in str(caught[1].message)
    base, effect = fit.model.exog[:, :3], fit.model.exog[:, 3:]
    for limit in fit.conf_int().iloc[-1]:
        llf = slow_maximum(data.improved.to_numpy(), base, effect, fixed=(0, limit))
        assert 2 * (fit.llf - llf) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-4)


@pytest.mark.parametrize("ci", ["profile", "delta"])
@pytest.mark.parametrize("options", [{}, {"cov_type": "HC0"}, {"baseline_link": "matched"}])
def test_no_treated_events(trial, ci, options):
    trial.loc[trial.indomethacin == 1, "pancreatitis"] = 0
    with pytest.warns(srr.SwitchWarning, match="θ = -1"):
        fit = fit_trial(trial, **options)
    row = fit.effects(ci=ci).iloc[0]
    assert (row.theta, row.conf_low) == (-1, -1)
    assert -0.98 < row.conf_high < -0.9


def test_no_control_events_lets_the_baseline_come_back_along_the_profile():
    data = {"events": [0, 2], "n": [40, 40], "a": [0, 1]}
    with pytest.warns(srr.SwitchWarning, match="estimated as 0"):
        fit = srr.glm("events ~ 1", data, treatment="a", trials="n").fit()
    row = fit.effects().iloc[0]
    baseline = np.linspace(1e-9, 0.2, 20_001)
    assert row.theta == pytest.approx(0.05)
    for theta in (row.conf_low, row.conf_high):
        risk = srr.treated_risk(baseline, theta)
        llf = np.max(40 * np.log1p(-baseline) + 2 * np.log(risk) + 38 * np.log1p(-risk))
        assert 2 * (fit.llf - llf) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-4)


def test_a_level_without_events_claims_no_effect(trial):
    with quietly():
        fit = fit_trial(trial, "pancreatitis ~ site", modifiers="site")
    row = fit.effects().set_index("site").loc["Case"]
    assert (row.theta, row.conf_low) == (0, -1)
    assert any("next to nothing about θ where site = 'Case'" in text for text in fit.warnings)


def test_redundant_columns_are_dropped_and_named(trial):
    data = trial.assign(months=12 * trial.age + 6, nothing=0)
    with pytest.warns(srr.SwitchWarning, match="Dropped"):
        fit = fit_trial(data, ADJUSTED + " + months + nothing", modifiers="nothing")
    assert fit.dropped_columns == ["months", "nothing", "indomethacin:nothing"]
    assert fit.llf == pytest.approx(fit_trial(trial).llf)
    assert fit.predict(data).notna().all()
    with pytest.warns(srr.SwitchWarning, match="dropped"):
        assert fit.predict(data.assign(months=data.months + 1)).isna().all()


@pytest.mark.parametrize(("level", "absent_arm"), [("UK", 1), ("UK", 0), ("IU", 1), ("IU", 0)])
def test_a_level_with_one_arm_does_not_borrow_another_levels_theta(trial, level, absent_arm):
    data = trial[
        (trial.site != "Case") & ~((trial.site == level) & (trial.indomethacin == absent_arm))
    ]
    with quietly():
        fit = fit_trial(data, "pancreatitis ~ site", modifiers="site")
        effects = fit.effects().set_index("site")
    assert effects.regime[level] == "not estimable"
    assert any(f"not estimable where site = '{level}'" in text for text in fit.warnings)
    alone = fit_trial(trial[trial.site == "UM"], "pancreatitis ~ 1").effects()
    np.testing.assert_allclose(effects.loc[["UM"], INTERVAL], alone[INTERVAL], atol=1e-6)


@pytest.mark.parametrize(
    ("change", "formula", "options", "message"),
    [
        ({"indomethacin": 1}, ADJUSTED, {}, "one arm only"),
        ({"pancreatitis": 0}, ADJUSTED, {}, "0 in every row"),
        ({}, "risk ~ age", {}, "two levels.*trials="),
        ({}, "pancreatitis ~ age + I(indomethacin * risk)", {}, 'Write "pancreatitis ~ age"'),
        ({}, ADJUSTED, {"modifiers": "indomethacin"}, "must not be in modifiers"),
        ({"copy": lambda d: d.indomethacin}, "pancreatitis ~ copy", {}, "repeats the treatment"),
        ({}, "pancreatitis ~ pancreatitis", {}, "cannot explain itself"),
        ({}, "age + sex", {}, "needs an outcome"),
        ({}, ADJUSTED, {"modifiers": "0"}, "no terms"),
        ({}, ADJUSTED, {"baseline_link": "probit"}, "'logit', 'matched'"),
        ({}, "pancreatitis ~ 0 + age", {"baseline_link": "matched"}, "intercept"),
        ({}, "pancreatitis ~ 1", {"baseline": "risk"}, "between 0 and 1"),
        ({"p": 0.1}, ADJUSTED, {"baseline": "p"}, "takes no covariates"),
        ({}, ADJUSTED, {"freq_weights": "risk"}, "weights="),
        ({"w": -1.0}, ADJUSTED, {"weights": "w"}, "negative"),
        ({"n": 0}, ADJUSTED, {"trials": "n"}, "more events"),
    ],
)
def test_errors_say_what_to_write(trial, change, formula, options, message):
    with pytest.raises(srr.InputError, match=message):
        fit_trial(trial.assign(**change), formula, **options)


@pytest.mark.parametrize("options", [{}, {"cov_type": "HC0"}, {"baseline_link": "matched"}])
def test_a_risk_in_a_level_without_events_is_not_claimed_as_known(trial, options):
    with quietly():
        fit = fit_trial(trial, "pancreatitis ~ site", **options)
    assert fit.predict({"site": "Case"}, arm=0, ci="profile").conf_high.item() == 1


@pytest.mark.parametrize("table", [(6, 200, 0, 50), (0, 40, 8, 40)])
def test_the_matched_link_with_an_empty_cell(table):
    data = {
        "v": [0, 0, 1, 1],
        "y": [20, 30, *table[::2]],
        "n": [100, 100, *table[1::2]],
        "a": [1, 0] * 2,
    }
    with quietly():
        fit = srr.glm(
            "y ~ C(v)", data, treatment="a", trials="n", modifiers="C(v)", baseline_link="matched"
        ).fit()
        whole, strata = fit.marginalize(), srr.stratified("y ~ v", data, treatment="a", trials="n")
    np.testing.assert_allclose(fit.effects().theta, strata.effects().theta, atol=1e-6)
    predicted = fit.predict(data, ci="delta")
    np.testing.assert_allclose(predicted.risk, np.divide(data["y"], data["n"]), atol=1e-6)
    assert (predicted.conf_high - predicted.conf_low).min() > 0.01
    assert whole.theta == pytest.approx(strata.marginalize().theta, abs=1e-6)
    assert whole.risks.notna().all(axis=None)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_complete_separation_gives_no_empty_interval(cov_type):
    data = {"x": np.arange(20), "a": [0, 1] * 10, "y": np.arange(20) >= 10}
    with quietly():
        fit = srr.glm("y ~ x", data, treatment="a").fit(cov_type)
        for effects in (fit.effects(ci="delta"), fit.marginalize().effects()):
            assert effects.conf_low.item() < -0.3 < 0.3 < effects.conf_high.item()


def test_too_many_coefficients_warn(trial):
    with quietly():
        fit = fit_trial(trial, "pancreatitis ~ C(age)")
    assert any("coefficients for 79 patients" in text for text in fit.warnings)


def test_an_arm_against_the_matched_regime_keeps_an_interval():
    data = {"a": [0, 1, 2], "y": [26, 380, 0], "n": [59, 490, 42]}
    with quietly():
        matched, logit = (
            srr.glm("y ~ 1", data, treatment="a", control=0, trials="n", baseline_link=link)
            .fit()
            .effects()
            .iloc[1]
            for link in ("matched", "logit")
        )
    assert matched.theta == pytest.approx(-1)
    assert logit.conf_high <= matched.conf_high < 0


@model_checks_aside
def test_a_continuous_modifier_near_the_null_warns_when_the_outcome_is_rare():
    with pytest.warns(srr.SwitchWarning, match="cover only about 90%"):
        srr.glm("y ~ x", simulate(0, n=1000, intercept=-4), treatment="a", modifiers="z").fit()


def test_a_limit_that_lies_on_a_maximum_at_infinity():
    data = dataset("steep_second_maximum")
    with quietly():
        fit = srr.glm("y ~ x", data, treatment="a").fit()
        eta = -np.log1p(-fit.effects().conf_high.item())
    y, base, effect = data.y.to_numpy(), fit.model.exog[:, :2], fit.model.exog[:, 2:]

    def deviance(line):
        params = np.array([-line[0] * line[1], line[0], eta])
        return 2 * (fit.llf - plain_loglike_rows(params, y, base, effect).sum())

    starts = itertools.product([2, 500], [2, 2.4, 3])
    least = min(optimize.minimize(deviance, each, method="Nelder-Mead").fun for each in starts)
    assert least == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-4)
