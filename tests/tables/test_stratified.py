import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import switchrr as srr
from tests.helpers import INTERVAL, dataset, model_checks_aside, quietly, simulate

FULL = [*INTERVAL, "std_error", "p_value"]


def by_stratum(data, formula="pancreatitis ~ sex", **options):
    return srr.stratified(formula, data, treatment="indomethacin", **options)


@pytest.mark.parametrize("weights", [None, "w"])
def test_a_saturated_glm_equals_stratified(weights):
    data = dataset("mixed_regimes").assign(w=lambda d: np.exp(d.x / 3))
    strata = srr.stratified("y ~ v", data, treatment="a", ci="delta", weights=weights)
    fit = srr.glm("y ~ v", data, treatment="a", modifiers="v", weights=weights).fit()
    columns = FULL if weights is None else ["theta", "std_error", "p_value"]
    assert_allclose(fit.effects(ci="delta")[columns], strata.effects()[columns], atol=1e-7)
    ours, theirs = fit.marginalize(), strata.marginalize()
    assert_allclose(ours.effects()[FULL], theirs.effects()[FULL], atol=1e-7)
    assert_allclose(ours.weights, theirs.weights, atol=1e-7)
    assert_allclose(ours.risks.iloc[:, 1:], theirs.risks.iloc[:, 1:], atol=1e-7)


def test_strata_are_the_tables_that_pandas_counts(trial):
    result = by_stratum(trial, "pancreatitis ~ sex + pd.cut(age, [0, 40, 100, 200])")
    groups = trial.groupby(["sex", trial.age > 40, "indomethacin"]).pancreatitis
    events, n = groups.sum().unstack(), groups.size().unstack()
    expected = srr.two_by_two(events[1], n[1], events[0], n[0]).effects()
    assert_allclose(result.effects()[FULL], expected[FULL])
    assert result.effects().sex.tolist() == ["female", "female", "male", "male"]


def test_category_order_is_kept_and_unused_levels_vanish(trial):
    trial["sex"] = pd.Categorical(trial.sex, ["other", "male", "female"])
    assert by_stratum(trial).effects().sex.tolist() == ["male", "female"]


@pytest.mark.parametrize("ci", ["score", "bca"])
def test_rows_and_counts_agree(trial, ci):
    counts = (
        trial.groupby(["sex", "indomethacin"])
        .pancreatitis.agg(events="sum", n="size")
        .reset_index()
    )
    grouped = by_stratum(counts, "events ~ sex", trials="n", ci=ci, rng=0)
    pd.testing.assert_frame_equal(grouped.effects(), by_stratum(trial, ci=ci, rng=0).effects())


def test_several_arms():
    data = simulate(0, n=2000, theta=[0, -0.5, 0.3]).assign(old=lambda d: d.z > 0)
    data["arm"] = data.a * data.v
    every = srr.stratified("y ~ old", data, treatment="arm", control=0)
    for arm in (1, 2):
        alone = srr.stratified("y ~ old", data[data.arm.isin([0, arm])], treatment="arm", control=0)
        for whole, part in [(every, alone), (every.pooled(), alone.pooled())]:
            assert_allclose(whole.effects().query("arm == @arm")[FULL], part.effects()[FULL])
    whole = every.marginalize(ci="bootstrap", rng=0)
    reproduced = (whole.strata.weight * whole.strata.theta).groupby(whole.strata.arm).sum()
    assert_allclose(whole.theta, reproduced)


def test_a_stratum_with_one_arm_is_listed_and_blocks_marginalising(trial):
    data = trial[(trial.site != "Case") | (trial.indomethacin == 1)]
    with pytest.warns(srr.SwitchWarning, match="not estimable where site = 'Case'"):
        result = by_stratum(data, "pancreatitis ~ site")
    assert result.effects().regime[0] == "not estimable"
    without = by_stratum(trial[trial.site != "Case"], "pancreatitis ~ site")
    assert result.pooled().effects().equals(without.pooled().effects())
    with pytest.raises(srr.InputError, match=r"site = 'Case'.*Merge"):
        result.marginalize()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("age", r"pd\.qcut\(age, 3\).*srr\.glm"),
        ("bs(age, df=3)", "continuous"),
        ("C(id)", "none holds both"),
    ],
)
def test_strata_that_are_too_fine(trial, formula, message):
    with pytest.raises(srr.InputError, match=message):
        by_stratum(trial.assign(id=range(len(trial))), f"pancreatitis ~ {formula}")


@pytest.mark.parametrize("event", [1, 0])
def test_mantel_haenszel_against_statsmodels(trial, event):
    result = by_stratum(trial, "pancreatitis ~ site", event=event)
    c = result.counts if event else by_stratum(trial, "pancreatitis ~ site").counts
    table = sm.stats.StratifiedTable(
        np.array([[c.events1, c.n1 - c.events1], [c.events0, c.n0 - c.events0]])
    )
    assert result.pooled().effects().ratio.item() == pytest.approx(table.riskratio_pooled)
    assert result.pooled().effects().regime.item() == ("decrease" if event else "increase")


@pytest.mark.parametrize("seed", range(8))
@model_checks_aside
def test_pooled_likelihood_equals_a_regression(seed):
    data = simulate(seed, theta=[0, 0.05, -0.2][seed % 3]).assign(band=lambda d: pd.qcut(d.x, 3))
    pooled = srr.stratified("y ~ band", data, treatment="a").pooled("ml")
    with quietly():
        common, separate = (
            srr.glm("y ~ band", data, treatment="a", modifiers=m).fit() for m in ("1", "band")
        )
    assert_allclose(pooled.effects()[FULL], common.effects()[FULL], atol=1e-6)
    assert pooled.homogeneity.statistic.item() == pytest.approx(
        2 * (separate.llf - common.llf), abs=1e-6
    )


@pytest.mark.parametrize(("method", "interval"), [("mh", "score"), ("ml", "profile")])
def test_pooling_without_treated_events(trial, method, interval):
    trial.loc[trial.indomethacin == 1, "pancreatitis"] = 0
    with pytest.warns(srr.SwitchWarning, match="no standard error"):
        row = by_stratum(trial).pooled(method).effects().iloc[0]
    assert (row.theta, row.conf_low, row.method) == (-1, -1, interval)
    assert -1 < row.conf_high < -0.9


@pytest.mark.parametrize("ci", ["score", "delta", "bootstrap", "bca"])
def test_clusters_undo_copied_rows(trial, ci):
    copies = pd.concat([trial.assign(person=range(len(trial)))] * 3)
    options = {"ci": ci, "rng": 0, "n_resamples": 10_000}
    clustered, once = by_stratum(copies, cluster="person", **options), by_stratum(trial, **options)
    assert_allclose(clustered.effects()[INTERVAL], once.effects()[INTERVAL], atol=0.02)
    for verb in ("pooled", "marginalize"):
        one, other = (getattr(each, verb)().effects()[INTERVAL] for each in (clustered, once))
        assert_allclose(one, other, atol=0.005)


@pytest.mark.parametrize("theta", [-0.3, 0, 0.2])
def test_homogeneity_keeps_its_level_in_small_centres(theta):
    rng, table = np.random.default_rng(0), {"centre": np.arange(80) // 2, "a": [0, 1] * 40, "n": 10}
    risk = srr.treated_risk(0.3, np.multiply(table["a"], theta))
    tests = [
        srr.stratified("y ~ C(centre)", table | {"y": y}, treatment="a", trials="n", ci="delta")
        .pooled()
        .homogeneity
        for y in rng.binomial(10, risk, (150, 80))
    ]
    assert 0.01 < (pd.concat(tests).p_value < 0.05).mean() < 0.09
