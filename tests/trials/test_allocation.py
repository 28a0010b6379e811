"""Platform trials, and ratios that change."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import switchrr as srr
from tests.helpers import INTERVAL, dataset, quietly, simulate, slow_standardisation

COUNTS = {"treatment": "arm", "trials": "n"}
# B does nothing, and joins when the risk has halved.
PLATFORM = pd.DataFrame(
    {
        "period": [1, 1, 2, 2, 2],
        "arm": ["control", "A", "control", "A", "B"],
        "y": [800, 1333, 400, 857, 400],
        "n": 2000,
    }
)
CHANGED_RATIO = {
    "s": [1, 1, 2, 2],
    "arm": [1, 0] * 2,
    "y": [190, 100, 2133, 400],
    "n": [2000, 2000, 3200, 800],
}


@pytest.mark.parametrize("terms", ["1", "C(period)"])
def test_a_late_arm_meets_its_own_controls(terms):
    report = srr.trial(f"y ~ {terms}", PLATFORM, allocation="period", **COUNTS)
    of_b = report.measures().query("arm == 'B'").iloc[:, -3:]
    expected = srr.two_by_two(400, 2000, 400, 2000).measures().iloc[:, -3:]
    assert_allclose(of_b, pd.concat([expected] * 2), atol=1e-7)
    assert report.effects().theta[1] == 0
    of_a = report.measures().query("arm == 'A' and analysis == 'crude'").estimate[:2]
    assert_allclose(of_a, np.array([[1333, 857], [800, 400]]) @ [0.4, 0.6] / 2000)
    assert report.table().tables["B against control"].iloc[1, 1] == "400/2,000"
    assert "in which both were open" in report.methods


def test_a_changed_ratio_is_weighted_away():
    report = srr.trial("y ~ C(s)", CHANGED_RATIO, allocation="s", **COUNTS)
    estimates = report.measures().groupby("measure").estimate
    assert_allclose(estimates.get_group("risk0"), 0.275)
    assert_allclose(estimates.get_group("theta"), 0.146, atol=5e-4)


@pytest.mark.parametrize(
    ("formula", "data"),
    [("y ~ C(period)", PLATFORM), ("y ~ period", PLATFORM), ("y ~ C(s)", CHANGED_RATIO)],
)
def test_an_undeclared_allocation_warns(formula, data):
    with pytest.warns(srr.SwitchWarning, match=r"name '(period|s)' in allocation="):
        srr.trial(formula, data, **COUNTS)


def test_clusters_do_not_make_their_own_covariate_look_like_an_allocation():
    data = {"ward": range(12), "arm": [1, 0] * 6, "y": range(20, 32), "n": 200}
    data["town"] = [1, 1, 1, 0, 1, 0, 1, 0, 0, 0, 0, 1]
    assert not srr.trial("y ~ town", data, cluster="ward", **COUNTS).warnings


def varying(seed=0, n=1500):
    data, rng = simulate(seed, n), np.random.default_rng(seed + 1)
    return data.assign(a=(rng.random(n) < np.array([0.2, 0.5, 0.8])[data.v]) * 1)


def test_against_a_weighted_logistic_glm():
    data = varying()
    weights = data.groupby("v").y.transform("size") / data.groupby(["v", "a"]).y.transform("size")
    risks, covariance = slow_standardisation("y ~ a + x", data, weights=weights.to_numpy())
    found = srr.trial("y ~ x", data, treatment="a", allocation="v")._comparison.risks
    assert_allclose(np.ravel(found), [*risks, *np.diag(covariance), covariance[0, 1]], rtol=1e-5)


def test_several_columns_cross_and_any_name_serves():
    data = varying().assign(high=lambda d: d.z > 0).rename(columns={"v": "study period"})
    data["both"] = pd.to_datetime(data["study period"] * 2 + data.high, unit="D")
    one, other = (
        srr.trial("y ~ x", data, treatment="a", allocation=each).effects()
        for each in (["study period", "high"], "both")
    )
    assert_allclose(one[INTERVAL], other[INTERVAL])


def test_an_arm_that_shares_no_stratum_with_the_control():
    with pytest.raises(srr.InputError, match=r"'B' shares no stratum of 'period'.*subset="):
        srr.trial("y ~ 1", PLATFORM.assign(period=[1, 1, 2, 2, 3]), allocation="period", **COUNTS)


def test_an_arm_that_is_nearly_absent_from_a_stratum_warns():
    data = {"s": [1, 1, 2, 2], "arm": [1, 0] * 2, "y": [90, 99, 95, 1], "n": [500, 500, 500, 4]}
    with pytest.warns(srr.SwitchWarning, match="Extreme weights"):
        srr.trial("y ~ 1", data, allocation="s", **COUNTS)


def test_subgroups_and_missing_outcomes_keep_to_the_strata():
    halves = pd.concat([PLATFORM.assign(sex="f"), PLATFORM.assign(sex="m")], ignore_index=True)
    lost = pd.DataFrame({"period": [1], "arm": "control", "y": np.nan, "n": 300, "sex": "f"})
    report = srr.trial("y ~ C(period)", pd.concat([halves, lost]), allocation="period", **COUNTS)
    assert report.subgroups("sex").effects().query("arm == 'B'").theta.tolist() == [0, 0]
    assert report.missing().effects().query("arm == 'B'").theta.tolist() == [0, 0, 0]
    assert report.missing().counts.missing0.tolist() == [300, 0]
    assert report.missing().grid(row=1).theta.tolist() == [pytest.approx(0)]


def test_a_late_arms_censored_controls_are_its_own():
    pbc = dataset("pbc").assign(period=lambda d: 1 + (d.index >= 120))
    pbc["arm"] = pbc.arm.mask((pbc.period == 2) & (pbc.index % 3 == 0), "late")
    options = {"treatment": "arm", "horizon": 1400}
    report = srr.trial("Surv(days, died) ~ 1", pbc, allocation="period", **options)
    with quietly():
        alone = srr.trial("Surv(days, died) ~ 1", pbc, subset=pbc.period == 2, **options)
    assert_allclose(*(each.effects().query("arm == 'late'")[INTERVAL] for each in (report, alone)))
    curves = {line.get_label(): line.get_ydata()[-1] for line in report.plot().lines}
    risks = report.measures().query("arm == 'late'").estimate[:2]
    assert_allclose([curves["late"], curves["placebo, beside late"]], risks)


def test_a_stratum_that_is_in_no_comparison_is_named():
    slip = pd.DataFrame({"period": [22], "arm": "A", "y": 3, "n": 7})
    with pytest.warns(srr.SwitchWarning, match="period = 22, so the 7 patients there"):
        found = srr.trial("y ~ 1", pd.concat([PLATFORM, slip]), allocation="period", **COUNTS)
    expected = srr.trial("y ~ 1", PLATFORM, allocation="period", **COUNTS)
    assert_allclose(found.effects()[INTERVAL], expected.effects()[INTERVAL])
