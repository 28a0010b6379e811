import bisect
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import switchrr as srr
from tests.helpers import INTERVAL, dataset, fit_trial, model_checks_aside, quietly, simulate


@pytest.fixture
def mixed():
    return srr.glm("y ~ x + v", dataset("mixed_regimes"), treatment="a", modifiers="v").fit()


@pytest.mark.parametrize(
    "options", [{"modifiers": "age"}, {"modifiers": "sex", "baseline_link": "matched"}]
)
def test_it_is_the_mean_of_the_predictions(trial, options):
    fit = fit_trial(trial, **options)
    for people, target in [(trial, None), (trial.tail(100),) * 2]:
        whole = fit.marginalize(target)
        risks = [fit.predict(people, arm=arm).mean() for arm in (1, 0)]
        assert_allclose(whole.risks.estimate[:2], risks)
        assert whole.theta == pytest.approx(srr.effect(*risks))
        assert whole.weights @ whole.strata.theta == pytest.approx(whole.theta)


def test_one_theta_collapses_to_itself_in_any_population(trial):
    fit = fit_trial(trial)
    assert_allclose(fit.marginalize().effects()[INTERVAL], fit.effects(ci="delta")[INTERVAL])
    for target in [trial.head(30), {"baseline": [0.01, 0.9]}]:
        assert_allclose(fit.marginalize(target).effects()[INTERVAL], fit.effects()[INTERVAL])


def test_a_target_with_its_own_baselines_needs_the_modifiers_alone(mixed):
    target = {"v": ["A", "B", "C"], "baseline": [0.3, 0.1, 0.5], "share": [1, 2, 5]}
    expected = srr.marginalize(mixed.effects().theta, target["baseline"], target["share"])
    assert mixed.marginalize(target).theta == pytest.approx(expected.theta)
    with pytest.raises(srr.InputError, match="'D'"):
        mixed.marginalize({"v": ["A", "D"], "baseline": 0.1})
    with pytest.raises(srr.InputError, match="lacks a value"):
        mixed.marginalize({"v": "A", "x": [0, np.nan]})


@pytest.mark.parametrize(
    "target", [None, {"v": ["A", "C"], "x": [1, -1]}, {"v": ["A", "C"], "baseline": 0.4}]
)
@pytest.mark.filterwarnings("ignore:With covariates and several")
def test_delta_and_bootstrap_agree(mixed, target):
    delta = mixed.marginalize(target)
    resampled = mixed.marginalize(target, ci="bootstrap", n_resamples=300, rng=0)
    assert resampled.effects().method.item() == "bootstrap"
    rows = [0, 1, 3]
    assert_allclose(resampled.risks.iloc[rows, 1:], delta.risks.iloc[rows, 1:], atol=0.02)


@model_checks_aside
def test_intervals_that_are_known_to_be_narrow_warn():
    fit = srr.glm("y ~ x", simulate(1), treatment="a", modifiers="C(v)").fit()
    with pytest.warns(srr.SwitchWarning, match="crosses the null"):
        fit.marginalize()
    rare = srr.glm("y ~ 1", simulate(1, intercept=-3), treatment="a", modifiers="C(v)").fit()
    with pytest.warns(srr.SwitchWarning, match="fewer than 10 events"):
        rare.marginalize({"v": [0, 1], "baseline": 0.3})


@pytest.mark.parametrize("name", ["baseline", "share"])
def test_a_covariate_named_like_a_targets_own_column_stays_a_covariate(trial, name):
    data = trial.assign(**{name: trial.risk / 10})
    fit = fit_trial(data, f"pancreatitis ~ {name}")
    expected = [fit.predict(data, arm=arm).mean() for arm in (1, 0)]
    assert_allclose(fit.marginalize(data).risks.estimate[:2], expected)
    strata = srr.stratified(
        f"pancreatitis ~ {name}", data.assign(**{name: data.sex}), treatment="indomethacin"
    )
    with pytest.raises(srr.InputError, match=f"uses '{name}'.*Rename"):
        strata.marginalize({"share": [1, 1], "baseline": [0.1, 0.2]})


@pytest.mark.parametrize(
    ("left", "options"),
    [
        ("events", {"trials": "n"}),
        ("events + I(n - events)", {}),
        ("events", {"trials": "n", "weights": "w"}),
        ("events", {"trials": "n", "freq_weights": "w"}),
        ("events", {"trials": "n", "weights": "share"}),
    ],
)
def test_a_target_is_counted_as_the_study_was(left, options):
    table = {
        "x": [0, 0, 1, 1],
        "a": [0, 1] * 2,
        "events": [10, 5, 450, 230],
        "n": [100, 100, 900, 900],
    }
    table[options.get("weights", "w")] = [1, 1, 2, 2]
    fit = srr.glm(f"{left} ~ x", table, treatment="a", **options).fit()
    same = fit.marginalize(table)
    assert_allclose(same.risks.estimate, fit.marginalize().risks.estimate)
    assert "weighted by" in same.summary().facts["Population"]
    assert fit.marginalize({"x": [0, 1]}).risks.estimate[1] == pytest.approx(0.3, abs=0.01)


@model_checks_aside
@pytest.mark.parametrize("method", ["ml", "robust"])
@pytest.mark.parametrize("seed", range(12))
def test_rr_and_rd_agree_with_thetas_limits(seed, method):
    data = simulate(seed, n=1000, theta=-0.15, intercept=-2.5)
    whole = srr.glm("y ~ x", data, treatment="a").fit(method=method).marginalize()
    limits = whole.effects()[INTERVAL[1:]].to_numpy()[0]
    rr, rd = whole.risks[INTERVAL[1:]].to_numpy()[2:]
    assert np.sign(rr - 1).tolist() == np.sign(rd).tolist() == np.sign(limits).tolist()
    assert rr[0] == pytest.approx(1 + limits[0])
    assert rd[0] == pytest.approx(limits[0] * whole.risks.estimate[1], rel=0.2)


def test_the_adjusted_rr_keeps_its_lower_tail_over_few_control_events():
    """The exact chance that the lower limit is above the true RR, given control events."""
    n, risk1, risk0 = 300, 0.046, 0.017
    data = pd.DataFrame({"a": np.repeat([1, 0], n), "x": np.tile([0.0, 1.0, 2.0], 200)})

    def lower_limit(events0, events1):
        y = np.r_[np.arange(n) < events1, np.arange(n) < events0]
        with quietly():
            fit = srr.glm("y ~ x", data.assign(y=y), treatment="a").fit(method="robust")
            return fit.marginalize().measures().set_index("measure").conf_low["rr"]

    missed = 0
    for events0 in range(1, 8):
        fewest = bisect.bisect(range(64), risk1 / risk0, lo=5, key=partial(lower_limit, events0))
        missed += stats.binom.pmf(events0, n, risk0) * stats.binom.sf(fewest - 1, n, risk1)
    assert missed <= 0.03


def test_a_marginal_risk_of_zero_gives_every_measure_the_score_limits_of_its_table():
    data = pd.DataFrame({"a": [1, 0], "y": [13, 0], "n": [288, 312]})
    with quietly():
        marginal = srr.glm("y ~ 1", data, treatment="a", trials="n").fit().marginalize()
    found, expected = (
        each.measures().set_index("measure").loc[["rr", "rd", "or"], ["conf_low", "conf_high"]]
        for each in (marginal, srr.two_by_two(13, 288, 0, 312))
    )
    assert_allclose(found, expected, rtol=1e-5)


@pytest.fixture(scope="module")
def dosed():
    data = simulate(2, n=3000, slope=0.5)
    data["dose"] = data.a * (1 + data.v)
    spared = np.random.default_rng(0).random(len(data)) < 0.2 * data.dose
    return data.assign(y=data.y * ~spared)


@model_checks_aside
@pytest.mark.parametrize("modifiers", ["dose", "C(dose)"])
def test_a_dose_is_averaged_over_the_treated(dosed, modifiers):
    with quietly():
        fit = srr.glm("y ~ x", dosed, treatment="a", modifiers=modifiers).fit()
        found, by_dose = fit.marginalize(), fit.marginalize(by="dose")
        expected = fit.effects({"dose": [1, 2, 3]}, ci="delta")
    treated = dosed[dosed.a == 1]
    risks = [fit.predict(treated, arm=arm).mean() for arm in (1, 0)]
    assert found.theta == pytest.approx(srr.effect(*risks))
    assert found.theta == pytest.approx(-0.4, abs=0.06)
    assert "the treated, at their 'dose'" in repr(found)
    columns = ["dose", "theta", "conf_low", "conf_high"]
    np.testing.assert_allclose(by_dose.effects()[columns], expected[columns])


@pytest.mark.filterwarnings("ignore:The likelihood fit could not be checked")
@model_checks_aside
def test_a_target_at_the_controls_dose_is_warned_of(dosed):
    fit = srr.glm("y ~ x", dosed, treatment="a", modifiers="dose").fit()
    with pytest.warns(srr.SwitchWarning, match="dose = 0, which only the controls had"):
        fit.marginalize(dosed)
    assert "only the controls" not in str(fit.marginalize(dosed.assign(dose=2)).warnings)
    arms = dosed.assign(a=dosed.a * (1 + dosed.index % 2))
    with quietly(), pytest.raises(srr.InputError, match="Give a target with the doses"):
        srr.glm("y ~ x", arms, treatment="a", control=0, modifiers="dose").fit().marginalize()


def test_the_advice_for_a_dose_works(dosed):
    with pytest.raises(srr.InputError, match=r"use np\.log1p"):
        srr.glm("y ~ x", dosed, treatment="a", modifiers="np.log(dose)")
    assert srr.glm("y ~ x", dosed, treatment="a", modifiers="np.log1p(dose)").fit().converged
    dose = dosed.a * dosed.z.abs() * 10
    with pytest.raises(srr.InputError, match=r"pd\.cut") as refusal:
        srr.glm("y ~ x", dosed.assign(dose=dose), treatment="dose")
    advice = str(refusal.value).split("as in ")[1].removesuffix(".")
    groups = eval(advice, {"pd": pd, "np": np, "dose": dose})
    fit = srr.glm("y ~ x", dosed.assign(group=groups), treatment="group").fit(method="robust")
    assert fit.effects().group.tolist() == ["low", "high"]


@pytest.mark.parametrize("call", [srr.glm, srr.doubly_robust])
def test_an_indicator_called_baseline_is_no_column_of_risks(trial, call):
    fit = call("pancreatitis ~ age", trial, treatment="indomethacin").fit()
    with pytest.raises(srr.InputError, match=r"nothing but 0 and 1.*rename it"):
        fit.marginalize(trial.assign(baseline=(trial.age > 60).astype(int)))
    assert "at the risks in 'baseline'" in repr(fit.marginalize(trial.assign(baseline=0.1)))


@pytest.mark.parametrize("call", [srr.glm, srr.doubly_robust])
@pytest.mark.parametrize("unit", [12, 0.1])
def test_a_target_in_other_units_is_warned_of(trial, call, unit):
    fit = call("pancreatitis ~ age", trial, treatment="indomethacin", modifiers="age").fit()
    with pytest.warns(srr.SwitchWarning) as caught:
        found = fit.marginalize(trial.assign(age=trial.age * unit))
    assert "far outside the fitted range of 19 to 90" in str(caught[0].message)
    assert str(caught[0].message) in found.warnings
    with pytest.warns(srr.SwitchWarning, match="'age' is 600 in the new rows"):
        fit.effects({"age": 600})
    assert not fit.marginalize(trial.assign(age=trial.age + 10)).warnings
