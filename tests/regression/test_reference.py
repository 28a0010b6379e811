"""Fits against other software."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize

import switchrr as srr
from tests.helpers import (
    ADJUSTED,
    INTERVAL,
    REFERENCE,
    dataset,
    fit_trial,
    model_checks_aside,
    quietly,
    simulate,
)

ROWS = list(pd.read_csv(REFERENCE / "regression.csv", dtype={"modifiers": str}).itertuples())


@pytest.mark.parametrize("row", ROWS, ids=lambda row: f"{row.data}-{row.modifiers}-{row.level}")
@model_checks_aside
def test_reference_row(row):
    model = srr.glm(
        row.formula, dataset(row.data), treatment=row.treatment, modifiers=row.modifiers
    )
    fit = model.fit()
    effects = fit.effects()
    assert fit.llf == pytest.approx(row.llf, abs=1e-5)
    assert fit.converged
    if row.modifiers == "1":
        assert_allclose(
            effects[INTERVAL].iloc[0], [row.theta, row.conf_low, row.conf_high], atol=1e-5
        )
    else:
        assert effects.set_index(row.modifiers).theta[row.level] == pytest.approx(
            row.theta, abs=1e-5
        )


def test_a_maximum_on_the_kink_is_exactly_zero_with_an_uneven_interval():
    fit = srr.glm("death ~ age + sex + smokeyrs", dataset("nhefs"), treatment="qsmk").fit()
    row = fit.effects().iloc[0]
    assert (row.theta, row.regime, row.p_value, fit.params["qsmk"]) == (0, "zero", 1, 0)
    on_link_scale = [np.log1p(-0.134844), -np.log1p(-0.025441)]
    assert_allclose(fit.conf_int().loc["qsmk"], on_link_scale, atol=1e-5)
    assert_allclose(fit.t_test("qsmk").conf_int()[0], on_link_scale, atol=1e-5)
    assert "exactly 0" in str(fit.summary())


def test_matched_link_gives_the_log_binomial_fits_of_r(trial):
    fit = fit_trial(trial, baseline_link="matched")
    assert fit.params["indomethacin"] == pytest.approx(-0.641789, abs=1e-5)
    assert fit.llf == pytest.approx(-224.2803, abs=1e-4)
    model = srr.glm(
        "improved ~ sex", dataset("streptomycin"), treatment="streptomycin", baseline_link="matched"
    )
    assert model.fit().params["streptomycin"] == pytest.approx(0.768645, abs=1e-5)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
def test_matched_link_has_statsmodels_errors_and_predictions(trial):
    ours = fit_trial(trial, baseline_link="matched")
    family = sm.families.Binomial(sm.families.links.Log())
    theirs = smf.glm(ADJUSTED + " + indomethacin", trial, family=family).fit(tol=1e-13)
    assert_allclose(ours.bse, theirs.bse[ours.bse.index], rtol=1e-5)
    assert_allclose(ours.resid_deviance, theirs.resid_deviance, atol=1e-5)
    assert_allclose(ours.resid_pearson, theirs.resid_pearson, atol=1e-5)
    assert (ours.aic, ours.deviance, ours.llnull) == pytest.approx(
        (theirs.aic, theirs.deviance, theirs.llnull)
    )
    expected = theirs.get_prediction(trial.head()).summary_frame().drop(columns="mean_se")
    assert_allclose(ours.predict(trial.head(), ci="delta"), expected, rtol=1e-5)


@pytest.mark.parametrize("seed", range(6))
@model_checks_aside
def test_matched_link_converges_on_the_boundary(seed):
    data = simulate(seed, n=200, theta=-0.4, intercept=1.5, slope=2.5)
    data = data.assign(y=np.where(data.x > 1, 1, data.y))
    with pytest.warns(srr.SwitchWarning, match="boundary"):
        fit = srr.glm("y ~ x", data, treatment="a", baseline_link="matched").fit()
    design = fit.model.exog

    def deviance(params):
        risk = np.exp(np.minimum(design @ params, -1e-12))
        return -np.log(np.where(data.y == 1, risk, 1 - risk)).sum()

    inside = optimize.LinearConstraint(design, ub=0)
    slow = optimize.minimize(deviance, [-1, 0, 0], method="SLSQP", constraints=inside, tol=1e-12)
    assert fit.converged
    assert fit.llf == pytest.approx(-slow.fun, abs=1e-5)
    assert fit.fittedvalues.max() == pytest.approx(1)
    row = fit.effects(ci="delta").iloc[0]
    assert row.method == "profile"
    assert row.conf_low < row.theta < row.conf_high
    with pytest.warns(srr.SwitchWarning, match="outside"):
        assert fit.predict({"x": 9.0}, arm=0).item() > 1


@pytest.mark.parametrize("theta", [-0.4, 0.2])
def test_known_baseline_equals_the_statsmodels_family(theta):
    data = simulate(1, n=800, theta=theta)
    ours = srr.glm("y ~ 1", data, treatment="a", baseline="p").fit()
    theirs = smf.glm("y ~ 0 + a", data, family=srr.SwitchBinomial(baseline=data.p)).fit(tol=1e-13)
    assert_allclose(ours.params, theirs.params, rtol=1e-6)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-5)
    assert ours.llf == pytest.approx(theirs.llf)
    new = ours.predict({"p": [0.1, 0.9]}, arm=1)
    assert_allclose(new, srr.treated_risk([0.1, 0.9], ours.effects().theta.item()))


def test_known_baseline_needs_no_control_arm():
    data = simulate(2, n=800, theta=-0.4)
    both = srr.glm("y ~ 1", data, treatment="a", baseline="p").fit()
    treated = srr.glm("y ~ 1", data[data.a == 1], treatment="a", baseline="p").fit()
    assert_allclose(treated.effects()[INTERVAL], both.effects()[INTERVAL], atol=1e-7)


def test_unadjusted_delta_interval_is_katz(trial):
    table = sm.stats.Table2x2([[27, 268], [52, 255]])
    row = fit_trial(trial, "pancreatitis ~ 1").effects(ci="delta").iloc[0]
    assert_allclose([1 + row.conf_low, 1 + row.conf_high], table.riskratio_confint())
    assert row.p_value == pytest.approx(table.riskratio_pvalue())


def test_no_effect_is_tested_against_logistic_regression(trial):
    with quietly():
        fit = fit_trial(trial, modifiers="sex")
    tests = fit.lr_tests()
    logistic = smf.logit(ADJUSTED, trial).fit(disp=0)
    assert tests.statistic["no effect"] == pytest.approx(2 * (fit.llf - logistic.llf))
    assert tests.statistic["no modification"] == pytest.approx(
        2 * (224.319688 - 224.158864), abs=1e-5
    )
    assert tests.df.tolist() == [2, 1]
