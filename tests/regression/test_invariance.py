"""What must not change the answer."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import switchrr as srr
from tests.helpers import INTERVAL, dataset, fit_trial, model_checks_aside, simulate


@pytest.mark.parametrize("ci", ["profile", "delta"])
@pytest.mark.parametrize(
    ("name", "modifiers"),
    [("at_kink", "1"), ("two_maxima", "1"), ("mixed_regimes", "v"), ("crude_sign_wrong", "x")],
)
@model_checks_aside
def test_recoding_the_outcome_negates_theta(name, modifiers, ci):
    one, other = (
        srr.glm("y ~ x", dataset(name), treatment="a", modifiers=modifiers, event=event)
        .fit()
        .effects(ci=ci)
        for event in (1, 0)
    )
    assert_allclose(one[INTERVAL], -other[["theta", "conf_high", "conf_low"]], atol=1e-6)
    assert_allclose(one.p_value, other.p_value, atol=1e-6)


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data.sample(frac=1, random_state=0),
        lambda data: data.set_axis([7] * len(data)),
        lambda data: data.assign(sex=pd.Categorical(data.sex, ["male", "unused", "female"])),
        lambda data: data.assign(age=data.age * 1e6),
        lambda data: data.assign(age=data.age / 1e6),
        lambda data: data.assign(age=data.age + 2000),
    ],
)
def test_order_scale_and_origin(trial, change):
    formula = "pancreatitis ~ age + I(age**2) + risk + sex"
    before, after = (fit_trial(data, formula, modifiers="sex") for data in (trial, change(trial)))
    columns = [*INTERVAL, "std_error", "p_value"]
    by_sex = [
        fit.effects().set_index("sex").loc[["female", "male"], columns] for fit in (before, after)
    ]
    assert_allclose(*by_sex, atol=1e-7)
    assert after.llf == pytest.approx(before.llf, abs=1e-8)


def test_the_scale_of_a_continuous_modifier(trial):
    plain = fit_trial(trial, modifiers="age")
    moved = fit_trial(trial.assign(age=trial.age * 1e6 + 2000), modifiers="age")
    assert_allclose(moved.effects()[INTERVAL], plain.effects()[INTERVAL], atol=1e-6)
    assert_allclose(moved.conf_int().iloc[-1] * 1e6, plain.conf_int().iloc[-1], atol=1e-6)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_rows_counts_and_frequencies_agree(trial, cov_type):
    keys = ["sex", "risk", "indomethacin"]
    counts = trial.groupby(keys).pancreatitis.agg(events="sum", n="size").reset_index()
    counts["rest"] = counts.n - counts.events
    frequencies = trial.value_counts([*keys, "pancreatitis"]).rename("f").reset_index()
    shared = {"modifiers": "sex", "cov_type": cov_type}
    rows = fit_trial(trial, "pancreatitis ~ sex + risk", **shared)
    for other in [
        fit_trial(counts, "events ~ sex + risk", trials="n", **shared),
        fit_trial(counts, "events + rest ~ sex + risk", **shared),
        fit_trial(counts, "cbind(events, n - events) ~ sex + risk", **shared),
        fit_trial(frequencies, "pancreatitis ~ sex + risk", freq_weights="f", **shared),
    ]:
        assert_allclose(other.effects()[INTERVAL], rows.effects()[INTERVAL], atol=1e-8)
        assert_allclose(other.bse, rows.bse)
        assert (other.llf, other.bic, other.nobs) == pytest.approx((rows.llf, rows.bic, rows.nobs))


@model_checks_aside
def test_arrays_agree_with_formulas():
    data = simulate(0, theta=-0.3)
    formulas = srr.glm("y ~ x", data, treatment="a", modifiers="z").fit()
    exog, modifiers = (np.column_stack([np.ones(len(data)), data[name]]) for name in "xz")
    arrays = srr.SwitchGLM(data.y.to_numpy(), exog, data.a.to_numpy(), modifiers).fit()
    assert_allclose(arrays.params, formulas.params, atol=1e-8)
    assert_allclose(arrays.effects()[INTERVAL], formulas.effects()[INTERVAL], atol=1e-7)
    with pytest.raises(srr.InputError, match="one row for each"):
        srr.SwitchGLM(data.y, exog[1:], data.a)


def test_arms_without_covariates_equal_separate_trials():
    data = simulate(3, n=900, theta=[0, -0.5, 0.3])
    data["arm"] = np.where(
        (data.a == 0) | (data.v == 0), "Placebo", np.where(data.v == 1, "low", "high")
    )
    fit = srr.glm("y ~ 1", data, treatment="arm").fit()
    risk = data.groupby("arm").y.mean()
    assert list(fit.params.index) == ["Intercept", "arm[T.high]", "arm[T.low]"]
    for row in fit.effects().itertuples():
        pair = srr.glm("y ~ 1", data[data.arm.isin(["Placebo", row.arm])], treatment="arm").fit()
        assert row.theta == pytest.approx(srr.effect(risk[row.arm], risk["Placebo"]))
        assert row.conf_low == pytest.approx(pair.effects().conf_low.item(), abs=1e-6)


def test_the_data_are_never_changed_and_later_edits_do_not_reach_the_fit(trial):
    trial.loc[3, "age"] = np.nan
    original = trial.copy()
    fit = fit_trial(trial, modifiers="sex")
    before = fit.predict(trial), fit.predict()
    pd.testing.assert_frame_equal(trial, original)
    trial.loc[:, "age"] = 1.0
    pd.testing.assert_series_equal(fit.predict(), before[1])
