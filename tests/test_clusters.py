"""Few clusters, unequal arms, strata and matched pairs, in every analysis that takes clusters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import switchrr as srr
from tests.helpers import INTERVAL, REFERENCE, dataset, model_checks_aside, quietly, simulate

OPTIONS = {"treatment": "a", "trials": "n"}
CLUBSANDWICH = pd.read_csv(REFERENCE / "clubsandwich.csv", index_col="model")


def regression(method, formula, data, **options):
    model = srr.glm(formula, data, **OPTIONS, **options)
    return model.fit("cluster", {"groups": "cluster"}, method=method)


def strata(formula, data, **options):
    return srr.stratified(formula, data, cluster="cluster", **OPTIONS, **options)


def doubly_robust(formula, data, **options):
    return srr.doubly_robust(formula, data, cluster="cluster", **OPTIONS, **options).fit()


ANALYSES = {
    "likelihood": lambda *given: regression("ml", *given),
    "likelihood, marginal": lambda *given: regression("ml", *given).marginalize(),
    "robust": lambda *given: regression("robust", *given),
    "robust, marginal": lambda *given: regression("robust", *given).marginalize(),
    "pooled": lambda *given: strata(*given).pooled(),
    "pooled by likelihood": lambda *given: strata(*given).pooled("ml"),
    "strata, marginal": lambda *given: strata(*given).marginalize(),
    "doubly robust": doubly_robust,
    "doubly robust, marginal": lambda *given: doubly_robust(*given).marginalize(),
}
analyses = pytest.mark.parametrize("analysis", ANALYSES.values(), ids=ANALYSES)


def draw(seed, a, stratum=0, ratio=1.0):
    """Clusters of 100, with a correlation of 0.05 within them."""
    rng, a = np.random.default_rng(seed), np.array(a)
    risk = rng.beta(0.4 * 19, 0.6 * 19, len(a)) * np.where(a, ratio, 1)
    columns = {"cluster": range(len(a)), "stratum": stratum, "a": a, "n": 100}
    return pd.DataFrame(columns | {"y": rng.binomial(100, risk)})


def pairs(seed, ratio=1.0):
    return draw(seed, [1, 0] * 15, np.arange(30) // 2, ratio)


@pytest.mark.parametrize(("method", "model"), [("ml", "binomial"), ("robust", "poisson")])
def test_errors_and_degrees_of_freedom_against_clubsandwich(method, model):
    fit, expected = regression(method, "y ~ 1", dataset("clusters")), CLUBSANDWICH.loc[model]
    assert (fit.params["a"], fit.bse["a"]) == pytest.approx((expected.log_rr, expected.std_error))
    p_value = 2 * stats.t.sf(abs(expected.log_rr / expected.std_error), expected.df)
    assert fit.pvalues["a"] == pytest.approx(p_value, rel=1e-5)
    assert fit.wald_test("a").pvalue == pytest.approx(p_value, rel=1e-5)


def test_a_table_against_clubsandwich():
    row = strata("y ~ 1", dataset("clusters"), ci="delta").effects().iloc[0]
    expected = CLUBSANDWICH.loc["binomial"]
    reach = stats.t.ppf(0.975, expected.df) * expected.std_error
    assert row.conf_low == pytest.approx(np.expm1(expected.log_rr - reach))


def test_strata_are_close_to_clubsandwich():
    # Its leverages use Poisson weights, and ours binomial ones.
    fit = regression("robust", "y ~ C(stratum)", dataset("clusters"))
    expected = CLUBSANDWICH.loc["poisson_strata"]
    assert fit.params["a"] == pytest.approx(expected.log_rr)
    assert fit.bse["a"] == pytest.approx(expected.std_error, rel=1e-3)


@pytest.mark.parametrize("name", [name for name in ANALYSES if "likelihood" not in name])
@pytest.mark.parametrize("seed", [0, 1])
def test_matched_pairs_come_to_the_paired_t_test(name, seed):
    data, analysis = pairs(seed), ANALYSES[name]
    with quietly():
        p_value = analysis("y ~ C(stratum)", data).effects().p_value.item()
    expected = stats.ttest_rel(data.y[::2], data.y[1::2])
    assert stats.t.isf(p_value / 2, 14) == pytest.approx(abs(expected.statistic), rel=0.1)


def test_the_likelihood_comes_to_the_paired_t_test_in_pairs_of_one_risk():
    # It weighs pairs by their risks, so only then is it that test.
    gaps = np.random.default_rng(0).integers(-9, 8, size=15)
    data = pairs(0).assign(y=np.column_stack([40 + gaps, 40 - gaps]).ravel())
    with quietly():
        p_value = regression("ml", "y ~ C(stratum)", data).lr_tests().p_value.item()
    expected = stats.ttest_rel(data.y[::2], data.y[1::2])
    assert stats.t.isf(p_value / 2, 14) == pytest.approx(abs(expected.statistic), rel=0.1)


@analyses
@pytest.mark.parametrize("ratio", [0.5, 0])
def test_matched_pairs_show_a_real_effect(analysis, ratio):
    with quietly():
        row = analysis("y ~ C(stratum)", pairs(0, ratio)).effects().iloc[0]
    assert row.conf_low <= ratio - 1 <= row.conf_high
    if row.method == "score" and analysis is ANALYSES["pooled"]:
        # With no treated events it has the stratified score limits, whichever were asked for.
        with quietly():
            by_score = strata("y ~ C(stratum)", pairs(0, ratio)).pooled(ci="score")
        assert row.conf_high == pytest.approx(by_score.effects().conf_high.item())
        assert row.p_value < 0.005
    else:
        assert row.conf_high < (-0.3 if ratio else -0.8)


@analyses
def test_three_clusters_against_forty_come_to_welchs_error_on_few_degrees_of_freedom(analysis):
    data = draw(0, [1] * 3 + [0] * 40)
    with pytest.warns(srr.SwitchWarning, match=r"as few as 2\.\d degrees"):
        p_value = analysis("y ~ 1", data).effects().p_value.item()
    welch = stats.ttest_ind(data.y[:3], data.y[3:], equal_var=False).statistic
    assert stats.t.isf(p_value / 2, 2.3) == pytest.approx(abs(welch), rel=0.1)


@analyses
def test_one_cluster_in_an_arm_is_refused(analysis):
    with pytest.raises(srr.InputError, match="a = 1 lies within one cluster"):
        analysis("y ~ 1", draw(0, [1] + [0] * 40))


@pytest.mark.parametrize("method", ["ml", "robust"])
def test_a_level_with_one_cluster_in_an_arm_rules_nothing_out(method):
    with pytest.warns(srr.SwitchWarning) as caught:
        fit = regression(method, "y ~ C(stratum)", dataset("clusters"), modifiers="C(stratum)")
    assert "within one cluster" in str(caught[0].message)
    effects = fit.effects()
    assert effects.loc[0, ["conf_low", "conf_high", "method"]].tolist() == [-1, 1, "none"]
    assert effects.conf_high[1] < 0.5


def test_homogeneity_keeps_its_level_and_finds_a_difference():
    def p_value(seed, ratio=1.0):
        data = draw(seed, [1, 0] * 16, np.arange(32) // 4, ratio)
        return strata("y ~ stratum", data).pooled().homogeneity.p_value.item()

    assert stats.kstest([p_value(seed) for seed in range(120)], "uniform").pvalue > 0.01
    assert p_value(0, np.repeat([0.1, 1.5], 16)) < 0.01
    paired = strata("y ~ stratum", pairs(0)).pooled()
    assert np.isnan(paired.homogeneity.p_value.item())
    assert "cannot be tested" in paired.summary().notes[-1]


def test_doubly_robust_clusters_undo_copied_rows():
    cohort = dataset("nhefs").assign(person=lambda d: d.index)
    options = {"treatment": "qsmk", "propensity": "age + sex"}
    once = srr.doubly_robust("death ~ age", cohort, **options).fit()
    copies = srr.doubly_robust(
        "death ~ age", pd.concat([cohort] * 3), cluster="person", **options
    ).fit()
    for one, other in [(once, copies), (once.marginalize(), copies.marginalize())]:
        assert_allclose(one.effects()[INTERVAL], other.effects()[INTERVAL], atol=2e-3)


def test_a_bootstrap_of_few_clusters_warns():
    data, options = draw(0, [1, 0] * 6), {"ci": "bootstrap", "n_resamples": 200, "rng": 0}
    for resample in [
        lambda: regression("robust", "y ~ 1", data).effects(**options),
        lambda: regression("ml", "y ~ 1", data).marginalize(**options),
        lambda: strata("y ~ 1", data, **options),
        lambda: strata("y ~ 1", data).marginalize(**options),
    ]:
        with pytest.warns(srr.SwitchWarning) as caught:
            resample()
        assert any("too few clusters" in str(each.message) for each in caught)


@analyses
@pytest.mark.parametrize("treated_events", [0, 1])
def test_events_in_a_single_cluster_warn_and_are_no_evidence_by_a_score_test(
    analysis, treated_events
):
    events = [30, *[0] * 10, treated_events]
    data = {"cluster": range(12), "a": [0] * 6 + [1] * 6, "y": events, "n": 100}
    with quietly():
        assert any("All 30 events" in text for text in analysis("y ~ 1", data).warnings)
        for result in strata("y ~ 1", data), regression("robust", "y ~ 1", data):
            assert result.effects().p_value.item() > 0.3


@pytest.mark.parametrize("seed", range(8))
def test_a_target_keeps_the_verdict_of_one_theta(seed):
    data = pairs(seed, ratio=0.8)
    fit = regression("robust", "y ~ C(stratum)", data)
    whole, own = fit.marginalize(data.head(10)), fit.effects().iloc[0]
    assert whole.effects().p_value.item() == own.p_value
    assert (whole.risks.conf_high[2:] < [1, 0]).tolist() == [own.p_value < 0.05] * 2


WARDS = {
    "cluster": range(20),
    "a": np.repeat([0, 1], 10),
    "y": 1 * np.r_[np.arange(10) < 9, np.arange(10) < 2],
    "n": 100,
}


def report(formula, data, **options):
    return srr.trial(formula, data, cluster="cluster", **OPTIONS, **options)


SCORE_TESTS = {
    "trial": report,
    "strata": strata,
    "pooled": lambda *given: strata(*given).pooled(ci="score"),
    "robust": ANALYSES["robust"],
    "robust, marginal": lambda *given: regression("robust", *given).marginalize(ci="score"),
    "doubly robust": doubly_robust,
    "doubly robust, marginal": lambda *given: doubly_robust(*given).marginalize(ci="score"),
    "imputed trial": lambda *given: srr.pool_imputations([report(*given)] * 5),
    "imputed fit": lambda *given: srr.pool_imputations([regression("robust", *given)] * 5),
}


@pytest.mark.parametrize("analysis", SCORE_TESTS.values(), ids=SCORE_TESTS)
def test_one_rule_for_design_effects_and_degrees_of_freedom(analysis):
    """Events fall so evenly that the design effect is 1. The degrees of freedom are Welch's."""
    z = stats.norm.isf(srr.two_by_two(2, 1000, 9, 1000).effects().p_value.item() / 2)
    expected = 2 * stats.t.sf(z, 9 * (2 + 9) ** 2 / (2**2 + 9**2))
    with quietly():
        assert analysis("y ~ 1", WARDS).effects().p_value.item() == pytest.approx(expected, 0.01)
    assert expected == pytest.approx(0.055, abs=5e-4)


@analyses
def test_no_analysis_gains_from_clusters_that_hold_one_arm(analysis):
    with quietly():
        assert analysis("y ~ 1", WARDS).effects().p_value.item() > 0.04


@pytest.mark.parametrize("seed", [0, 1])
def test_a_trial_of_matched_pairs_comes_to_the_paired_t_test(seed):
    data = pairs(seed)
    p_value = report("y ~ C(stratum)", data).effects().p_value.item()
    expected = stats.ttest_rel(data.y[::2], data.y[1::2])
    assert stats.t.isf(p_value / 2, 14) == pytest.approx(abs(expected.statistic), rel=0.1)


def test_an_arm_with_one_event_does_not_vouch_for_its_clusters():
    data = {"cluster": range(12), "a": [0] * 6 + [1] * 6, "y": [30, *[0] * 10, 1], "n": 100}
    with pytest.warns(srr.SwitchWarning, match="All 30 events"):
        assert report("y ~ 1", data).effects().p_value.item() > 0.3


def test_a_covariate_that_stands_for_the_clusters_leaves_the_crude_estimate():
    data = draw(0, [0, 0, 0, 1, 1, 1]).assign(stratum=[0, 1, 2, 2, 3, 4])
    with pytest.warns(srr.SwitchWarning) as caught:
        found = report("y ~ C(stratum)", data).effects()
    assert any("the crude ones" in str(each.message) for each in caught)
    with quietly():
        assert_allclose(found[INTERVAL], report("y ~ 1", data).effects()[INTERVAL])


@pytest.mark.parametrize("method", ["ml", "robust"])
@model_checks_aside
def test_a_regression_takes_its_clusters_as_other_calls_do(method, tmp_path):
    data = simulate(0, n=600, theta=-0.3).assign(g=np.arange(600) // 20)
    expected = srr.glm("y ~ x", data, treatment="a").fit("cluster", {"groups": "g"}, method=method)
    model = srr.glm("y ~ x", data, treatment="a", cluster="g")
    model.fit(method=method).save(tmp_path / "fit.pickle")
    arrays = srr.SwitchGLM(data.y, data[["x"]].assign(one=1), data.a, cluster=data.g)
    for fit in (
        model.fit(method=method),
        srr.load(tmp_path / "fit.pickle"),
        arrays.fit(method=method),
    ):
        assert_allclose(fit.effects()[INTERVAL], expected.effects()[INTERVAL], atol=1e-7)
        assert "30 clusters" in str(fit.summary())
    for covariance in [("HC0",), ("cluster", {"groups": "v"})]:
        with pytest.raises(srr.InputError, match="clusters from cluster="):
            model.fit(*covariance, method=method)
