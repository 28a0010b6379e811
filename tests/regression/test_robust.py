"""The robust fit: against other software, its own equations, and trials that defy its model."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_fprime

import switchrr as srr
from switchrr.regression.robust import root as robust_root
from switchrr.regression.robust import score_test
from tests.helpers import (
    ADJUSTED,
    INTERVAL,
    REFERENCE,
    dataset,
    fit_trial,
    plain_risk,
    quietly,
    simulate,
)

ROWS = list(
    pd.read_csv(REFERENCE / "robust.csv", dtype={"modifiers": str, "level": str}).itertuples()
)
FULL = [*INTERVAL, "std_error", "p_value"]


def robust(formula, data, *covariance, **options):
    return srr.glm(formula, data, treatment="a", **options).fit(*covariance, method="robust")


@pytest.mark.parametrize("row", ROWS, ids=lambda row: f"{row.data}-{row.modifiers}-{row.level}")
def test_reference_row(row):
    model = srr.glm(
        row.formula, dataset(row.data), treatment=row.treatment, modifiers=row.modifiers
    )
    effects = model.fit(method="robust").effects()
    if row.modifiers == "1":
        assert_allclose(effects[INTERVAL[1:]].iloc[0], [row.conf_low, row.conf_high], atol=0.03)
    else:
        effects = effects[effects[row.modifiers].astype(str) == row.level]
    assert effects.theta.item() == pytest.approx(row.theta, abs=1e-5)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("modifiers", ["1", "C(v)", "z", "bs(z, df=3)"])
def test_estimates_and_sandwich_against_a_general_root_finder(modifiers, weights):
    data = simulate(2, n=900, theta=[-0.5, 0.3, -0.2], slope=1).assign(w=lambda d: np.exp(d.z / 3))
    fit = robust(f"y ~ x + {modifiers}", data, "HC0", modifiers=modifiers, weights=weights)
    design, weight = fit.model.exog, data.w.to_numpy() if weights else 1
    base = ~fit.params.index.str.startswith("a")

    def terms(p):
        risk = plain_risk(special.expit(design[:, base] @ p[base]), design[:, ~base] @ p[~base])
        return design * (weight * (data.y.to_numpy() - risk))[:, None]

    root = optimize.fsolve(lambda p: terms(p).sum(axis=0), np.full(len(base), -0.1), xtol=1e-12)
    slope = approx_fprime(root, lambda p: terms(p).sum(axis=0), centered=True)
    influence = np.linalg.solve(slope, terms(root).T)
    assert_allclose(fit.params, root, atol=1e-6)
    assert_allclose(fit.cov_params(), influence @ influence.T, rtol=1e-3, atol=1e-7)


def test_one_decrease_over_centres_is_poisson_regression_with_its_hc2_error(trial):
    data = trial[trial.site != "Case"]
    fit = fit_trial(data, "pancreatitis ~ site", method="robust")
    poisson = smf.glm(
        "pancreatitis ~ site + indomethacin", data, family=sm.families.Poisson()
    ).fit()
    terms = poisson.model.exog @ poisson.cov_params()["indomethacin"] * poisson.resid_response
    leverage = poisson.get_hat_matrix_diag()
    assert fit.params["indomethacin"] == pytest.approx(poisson.params["indomethacin"])
    assert fit.bse["indomethacin"] == pytest.approx(
        np.sqrt(np.sum(terms**2 / (1 - leverage))), 1e-4
    )


@pytest.mark.parametrize("modifiers", ["1", "I(age > 55)", "age"])
@pytest.mark.parametrize("copies", [1, 3])
def test_the_same_patients_in_both_arms_give_exactly_zero(modifiers, copies):
    cohort = dataset("rotterdam")
    data = pd.concat([cohort.assign(a=1)] + [cohort.assign(a=0)] * copies)
    effects = robust("death ~ age + nodes", data, modifiers=modifiers).effects()
    assert (effects.theta == 0).all()
    assert (effects.conf_low < -0.01).all()
    assert (effects.conf_high > 0.01).all()
    assert_allclose(effects.p_value, 1, atol=1e-6)


@pytest.mark.parametrize("ci", ["score", "delta"])
@pytest.mark.parametrize("formula", ["y ~ v", "y ~ 1"])
def test_a_saturated_fit_equals_stratified(formula, ci):
    data = dataset("mixed_regimes")
    fit, strata = (
        robust(formula, data, modifiers="v"),
        srr.stratified("y ~ v", data, treatment="a", ci=ci),
    )
    assert_allclose(fit.effects(ci=ci)[FULL], strata.effects()[FULL], atol=1e-7)
    ours, theirs = fit.marginalize(), strata.marginalize()
    assert_allclose(ours.effects()[FULL], theirs.effects()[FULL], atol=1e-7)
    assert_allclose(ours.risks.iloc[:, 1:], theirs.risks.iloc[:, 1:], atol=1e-7)
    assert_allclose(ours.weights, theirs.weights, atol=1e-7)


ZERO_CELLS = [
    (0, 400, 6, 400),
    (6, 400, 0, 400),
    (0, 40, 0, 20),
    (8, 8, 8, 8),
    (20, 20, 9, 20),
    (0, 9, 9, 9),
]


@pytest.mark.parametrize("table", ZERO_CELLS)
@pytest.mark.parametrize("covariate", [False, True])
def test_zero_cells_get_the_tables_score_interval(table, covariate):
    data = pd.DataFrame(
        {
            "v": [0, 0, 1, 1],
            "a": [1, 0] * 2,
            "y": [20, 30, *table[::2]],
            "n": [100, 100, *table[1::2]],
        }
    )
    expected, formula = srr.two_by_two(*table).effects(), "y ~ 1"
    if covariate:
        # Two equal halves, which a covariate tells apart to no purpose.
        data, formula = pd.concat([data.assign(x=0), data.assign(x=1)]), "y ~ x"
        expected = srr.two_by_two(*(2 * np.array(table))).effects()
    with quietly():
        effects = robust(formula, data, modifiers="C(v)", trials="n").effects()
    columns = [*INTERVAL, "p_value"]
    assert_allclose(effects.loc[[1], columns], expected[columns], atol=0.02 if covariate else 1e-6)


@pytest.mark.parametrize("ci", ["score", "delta", "bootstrap"])
def test_no_treated_events(trial, ci):
    trial.loc[trial.indomethacin == 1, "pancreatitis"] = 0
    with pytest.warns(srr.SwitchWarning, match="θ = -1"):
        fit = fit_trial(trial, method="robust")
    with quietly():
        row = fit.effects(ci=ci).iloc[0]
    assert (row.theta, row.conf_low, row.method) == (-1, -1, "robust score")
    assert row.conf_high == pytest.approx(
        srr.two_by_two(0, 295, 52, 307).effects().conf_high[0], abs=0.01
    )


def test_a_site_without_events_adds_a_warning_and_nothing_else(trial):
    with pytest.warns(srr.SwitchWarning, match="0 where site = 'Case'"):
        fit = fit_trial(trial, ADJUSTED + " + site", method="robust")
    without = fit_trial(trial[trial.site != "Case"], ADJUSTED + " + site", method="robust")
    assert_allclose(fit.effects()[FULL[:-1]], without.effects()[FULL[:-1]], atol=1e-5)
    assert fit.predict(trial[trial.site == "Case"], arm=0, ci="score").conf_high.min() == 1


def test_complete_separation_gives_no_empty_interval():
    with quietly():
        fit = robust("y ~ x", {"x": np.arange(20), "a": [0, 1] * 10, "y": np.arange(20) >= 10})
        for effects in (fit.effects(), fit.effects(ci="delta"), fit.marginalize().effects()):
            assert effects.conf_low.item() < -0.15 < 0.15 < effects.conf_high.item()


@pytest.mark.parametrize("counts", [(10, 5, 20, 65), (10, 20, 5, 65)])
def test_matched_pairs_of_patients_give_the_paired_table(counts):
    outcomes = np.repeat([[1, 1], [1, 0], [0, 1], [0, 0]], counts, axis=0)
    data = {"y": outcomes.ravel(), "a": [1, 0] * 100, "pair": np.arange(200) // 2}
    with quietly():
        effects = robust("y ~ C(pair)", data).effects()
    paired = srr.paired(*counts).effects()
    assert effects.theta.item() == pytest.approx(paired.theta.item())
    assert_allclose(effects[INTERVAL], paired[INTERVAL], atol=0.03)


def test_a_group_with_fewer_events_than_theta_allows_keeps_the_marginal_effect():
    data = {
        "g": ["low", "low", "high", "high"],
        "a": [1, 0] * 2,
        "y": [8, 4, 600, 400],
        "n": [1000] * 4,
    }
    with pytest.warns(srr.SwitchWarning, match="fewer events than θ allows.*g = 'low'"):
        fit = robust("y ~ g", data, trials="n")
    whole, crude = fit.marginalize(), srr.two_by_two(608, 2000, 404, 2000).effects().iloc[0]
    assert fit.effects().theta.item() == pytest.approx(crude.theta)
    assert_allclose(whole.risks.estimate[:2], [0.304, 0.202])
    assert crude.conf_low < fit.effects().conf_low.item() < crude.theta
    assert fit.predict(data).between(0, 1).all()
    target = {"g": ["low", "high"], "share": [0.7, 0.3]}
    with pytest.warns(srr.SwitchWarning, match="Do not rely on its risks"):
        carried = fit.marginalize(target)
    assert carried.risks.estimate[1] == pytest.approx(fit.predict(target, arm=0) @ [0.7, 0.3])


@pytest.mark.parametrize("modifiers", ["1", "I(z > 0)", "x"])
@pytest.mark.parametrize("slope", [1.5, 4])
def test_marginal_risks_hold_under_a_constant_odds_ratio(modifiers, slope):
    rng, grid = np.random.default_rng(0), stats.norm.ppf(np.arange(0.5, 10_000) / 10_000)
    data = simulate(0, n=30_000).assign(x=lambda d: d.x.round(2))
    data["y"] = rng.random(len(data)) < special.expit(-3 + slope * data.x + np.log(4) * data.a)
    risk1, risk0 = (special.expit(-3 + slope * grid + np.log(odds)).mean() for odds in (4, 1))
    with quietly():
        whole = robust("y ~ x", data, modifiers=modifiers).marginalize(alpha=0.002)
    truth = [risk1, risk0, risk1 / risk0, risk1 - risk0]
    assert ((whole.risks.conf_low < truth) & (truth < whole.risks.conf_high)).all()
    assert (whole.risks.conf_high - whole.risks.conf_low)[3] < 0.035
    assert whole.weights @ whole.strata.theta == pytest.approx(whole.theta)
    assert whole.theta == pytest.approx(srr.effect(*whole.risks.estimate[:2]))


def test_coin_tosses_on_real_patients_keep_their_level():
    cohort, rng = dataset("rotterdam"), np.random.default_rng(0)
    fits = (
        robust("death ~ age + nodes", cohort.assign(a=rng.integers(2, size=len(cohort))))
        for _ in range(150)
    )
    assert stats.kstest([fit.lr_tests().p_value.item() for fit in fits], "uniform").pvalue > 0.01


@pytest.mark.parametrize("ci", ["score", "delta"])
@pytest.mark.parametrize(
    ("name", "modifiers"),
    [("at_kink", "1"), ("two_maxima", "1"), ("mixed_regimes", "v"), ("crude_sign_wrong", "x")],
)
def test_recoding_the_outcome_negates_theta(name, modifiers, ci):
    one, other = (
        robust("y ~ x", dataset(name), modifiers=modifiers, event=event).effects(ci=ci)
        for event in (1, 0)
    )
    assert_allclose(one[INTERVAL], -other[["theta", "conf_high", "conf_low"]], atol=1e-6)
    assert_allclose(one.p_value, other.p_value, atol=1e-6)


def test_rows_counts_frequencies_and_arrays_agree(trial):
    keys, options = ["sex", "risk", "indomethacin"], {"modifiers": "sex", "method": "robust"}
    counts = trial.groupby(keys).pancreatitis.agg(events="sum", n="size").reset_index()
    frequencies = trial.value_counts([*keys, "pancreatitis"]).rename("f").reset_index()
    male = (trial.sex == "male").astype(int).rename("male").to_frame()
    arrays = srr.SwitchGLM(
        trial.pancreatitis, trial[["risk"]], trial.indomethacin, male.assign(one=1)
    )
    rows = fit_trial(trial, "pancreatitis ~ risk", **options)
    for other in [
        fit_trial(counts, "events ~ risk + sex", trials="n", **options),
        fit_trial(frequencies, "pancreatitis ~ 0 + risk", freq_weights="f", **options),
        fit_trial(
            trial.assign(w=7, risk=trial.risk * 1e6), "pancreatitis ~ risk", weights="w", **options
        ),
        arrays.fit(method="robust"),
    ]:
        assert_allclose(other.effects()[FULL], rows.effects()[FULL], atol=1e-7)
        assert not other.dropped_columns


def test_several_arms():
    data = simulate(3, n=3000, theta=[0, -0.5, 0.3])
    data["a"] = np.array(["placebo", "low", "high"])[data.a * data.v]
    fit = robust("y ~ x", data)
    effects, whole = fit.effects().set_index("a"), fit.marginalize()
    assert (abs(effects.theta - [0.3, -0.5]) < 3 * effects.std_error).all()
    assert_allclose(fit.fittedvalues.groupby(data.a).sum(), data.groupby("a").y.sum())
    assert_allclose(whole.effects()[INTERVAL], effects[INTERVAL])
    assert fit.lr_tests().df.to_dict() == {"no effect": 2}


def test_its_tests_are_pearsons_where_those_apply():
    data = dataset("mixed_regimes")
    tests = robust("y ~ v", data, "HC0", modifiers="v").lr_tests()
    tables = [pd.crosstab(part.a, part.y) for _, part in data.groupby("v")]
    pearson = sum(stats.chi2_contingency(table, correction=False).statistic for table in tables)
    assert tests.statistic["no effect"] == pytest.approx(pearson)
    assert tests.df.tolist() == [3, 2]
    assert tests.p_value["no modification"] < 0.001


def test_the_bootstrap_and_a_target_agree_with_the_score_interval(trial):
    fit = fit_trial(trial, method="robust")
    options = {"ci": "bootstrap", "n_resamples": 600, "rng": 0}
    resampled = fit.effects(**options)
    assert_allclose(resampled[INTERVAL], fit.effects()[INTERVAL], atol=0.04)
    assert_allclose(fit.marginalize(**options).effects()[INTERVAL], resampled[INTERVAL], atol=1e-7)
    pd.testing.assert_frame_equal(fit.effects(n_jobs=2, **options), resampled)
    for target in [trial.head(30), {"baseline": [0.01, 0.9]}]:
        assert_allclose(fit.marginalize(target).effects()[INTERVAL], fit.effects()[INTERVAL])


def test_predictions_use_the_modifiers_that_were_added(trial):
    fit = fit_trial(trial, "pancreatitis ~ risk", modifiers="sex", method="robust")
    assert list(fit.params.index[:3]) == ["Intercept", "risk", "sex[T.male]"]
    assert "sex[T.male] added" in fit.summary().facts["Baseline risk"]
    logit = fit.params["Intercept"] + 3 * fit.params["risk"] + fit.params["sex[T.male]"]
    found = fit.predict({"risk": 3, "sex": "male"}, arm=1, ci="score").iloc[0]
    assert found.risk == pytest.approx(special.expit(logit) * (1 + fit.effects().theta[1]))
    assert found.conf_low < found.risk < found.conf_high
    assert fit.t_test("sex[T.male] = 0").pvalue == pytest.approx(fit.pvalues["sex[T.male]"])
    assert np.isnan([fit.llf, fit.aic]).all()


def test_modifiers_without_an_intercept_void_the_marginal_guarantee(trial):
    fit = fit_trial(trial, modifiers="0 + risk", method="robust")
    with pytest.warns(srr.SwitchWarning, match="no intercept"):
        fit.marginalize()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"baseline": "p"}, r"np\.log\(p / \(1 - p\)\)"),
        ({"baseline_link": "matched"}, "Leave baseline_link= out"),
        ({"cov_type": "nonrobust"}, "always a sandwich"),
        ({"cov_type": "robust"}, r"fit\(method='robust'\)"),
        ({"method": "gee"}, "'ml', 'robust'"),
    ],
)
def test_what_makes_no_sense_is_refused(trial, options, message):
    with pytest.raises(srr.InputError, match=message):
        fit_trial(trial.assign(p=0.1), "pancreatitis ~ 1", **{"method": "robust"} | options)


@pytest.mark.parametrize("seed", [135, 215, 249])
def test_one_surprising_patient_is_no_proof_of_an_effect(seed):
    """No effect, a steep baseline and small levels."""
    rng = np.random.default_rng(seed)
    x, level = rng.normal(size=150), rng.choice(list("abc"), 150, p=[0.6, 0.3, 0.1])
    y = rng.random(150) < 1 / (1 + np.exp(2.5 - 2.5 * x))
    data = {"y": y, "a": np.arange(150) % 2, "x": x, "level": level}
    with quietly():
        fit = srr.glm("y ~ x", data, treatment="a", modifiers="level").fit(method="robust")
    assert fit.effects().p_value.min() > 0.01
    assert fit.lr_tests().p_value.min() > 0.01


def few_events(seed, n=200):
    rng = np.random.default_rng(seed)
    x, a = rng.normal(size=n), rng.integers(2, size=n)
    return {"x": x, "a": a, "y": rng.random(n) < special.expit(-4 + 1.8 * x + 0.7 * a)}


@pytest.mark.parametrize("seed", range(8))
def test_the_margin_test_and_the_interval_never_disagree(seed):
    with pytest.warns(srr.SwitchWarning) as caught:
        fit = robust("y ~ x", few_events(seed))
    assert any(
        "lopsided" in str(each.message) and "srr.trial" in str(each.message) for each in caught
    )
    margins = np.r_[np.linspace(-0.95, 0, 12), np.linspace(0.005, 0.3, 45)]
    tests = pd.concat(map(fit.margin_test, margins))
    assert tests.p_below.is_monotonic_decreasing
    for alpha in (0.01, 0.05, 0.2):
        low, high = fit.effects(alpha=alpha)[INTERVAL[1:]].iloc[0]
        assert np.array_equal(tests.p_below < alpha / 2, margins > high)
        assert np.array_equal(tests.p_above < alpha / 2, margins < low)


def test_few_events_alone_do_not_warn(trial):
    assert not fit_trial(
        trial[trial.sex == "male"], "pancreatitis ~ risk", method="robust"
    ).warnings


@pytest.mark.parametrize("failing", [(-0.35, -0.1), (-np.inf, np.inf)])
def test_a_fit_that_fails_is_no_evidence_for_its_value(monkeypatch, trial, failing):
    sound = fit_trial(trial, method="robust").margin_test(-0.2).p_value.item()

    def solve(equations, start, free):
        return robust_root.solve(equations, start, free)._replace(
            converged=not failing[0] < start[-1] < failing[1]
        )

    fit = fit_trial(trial, method="robust")
    monkeypatch.setattr(score_test, "solve", solve)
    p_value = fit.margin_test(-0.2).p_value.item()
    if np.isfinite(failing[0]):
        assert p_value == pytest.approx(sound, rel=0.2)
    else:
        assert np.isnan(p_value)
        assert fit.effects()[INTERVAL[1:]].iloc[0].tolist() == [-1, 1]


def sparse_trial(seed, n, intercept=-2.2, slope=1.5, ratio=1.0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n).round(1), "g": rng.integers(3, size=n)})
    data["a"] = np.arange(n) % 2
    risk = special.expit(intercept + slope * data.x) * np.where(data.a, ratio, 1)
    return data.assign(y=1 * (rng.random(n) < risk))


@pytest.mark.parametrize(
    ("data", "modifiers"),
    [(sparse_trial(36, 24, ratio=1.5), "1"), (sparse_trial(417, 40, ratio=1.5), "C(g)")],
    ids=["the events surprise", "the variance vanishes"],
)
def test_an_event_on_treatment_rules_out_full_protection(data, modifiers):
    with quietly():
        effects = robust("y ~ x", data, modifiers=modifiers).effects()
    assert effects.conf_low.iloc[-1] > -1


def test_a_joint_test_counts_every_direction_that_its_statistic_sums():
    # One event: at the estimate two levels have no variance, but under the hypothesis all have.
    with quietly():
        tests = robust("y ~ C(g)", sparse_trial(568, 24), modifiers="C(g)").lr_tests()
    row = tests.loc["no modification"]
    assert row.df == 2
    assert row.p_value == pytest.approx(stats.chi2.sf(row.statistic, 2), abs=1e-3)


def test_a_fit_that_has_run_off_does_not_drag_the_limits_after_it():
    with quietly():
        fit = robust("y ~ x + C(g)", sparse_trial(1076, 16, -2.5, 3), modifiers="x")
        low, high = fit.conf_int().iloc[-1]
        assert fit.lr_tests().p_value["no modification"] > 0.05
    assert low < 0 < high
