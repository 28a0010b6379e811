"""Strata as protocols specify them: against SAS, ratesci's examples and statsmodels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.contingency_tables import StratifiedTable

import switchrr as srr
from tests.helpers import INTERVAL, quietly

LIMITS = ["estimate", "conf_low", "conf_high"]
# Published trials' counts, as gathered in R's ratesci: events and patients, treated then control.
CISAPRIDE = (
    [15, 12, 29, 42, 14, 44, 14, 29, 10, 17, 38, 19, 21],
    [16, 16, 34, 56, 22, 54, 17, 58, 14, 26, 44, 29, 38],
    [9, 1, 18, 31, 6, 17, 7, 23, 3, 6, 12, 22, 19],
    [16, 16, 34, 56, 22, 55, 15, 58, 15, 27, 45, 30, 38],
)
COMPRESSION = (
    [15, 0, 11, 4, 7, 8, 5, 0, 7],
    [97, 8, 50, 110, 65, 25, 126, 104, 80],
    [37, 5, 23, 16, 7, 8, 17, 4, 16],
    [103, 10, 48, 110, 32, 25, 126, 92, 81],
)
# The CDISC pilot (through PSIAIMS/CAMIS): women on the high dose and on placebo, by age group.
PILOT = [4, 25], [10, 49], [8, 20], [12, 40]


def strata(events1, n1, events0, n0, **options):
    k = len(n1)
    data = {
        "s": [*range(k)] * 2,
        "a": [1] * k + [0] * k,
        "y": [*events1, *events0],
        "n": [*n1, *n0],
    }
    return srr.stratified("y ~ C(s)", data, treatment="a", trials="n", **options)


def by_measure(result):
    return result.measures().set_index("measure")[LIMITS]


def test_the_cmh_test_against_sas():
    test = strata(*PILOT).pooled().cmh_test()
    assert list(test) == ["statistic", "df", "p_value"]
    assert_allclose(test.iloc[0], [0.2166, 1, 0.6417], atol=5e-5)


@pytest.mark.parametrize(
    ("tables", "rd", "rr"),
    [
        (CISAPRIDE, [0.30886, 0.24529, 0.36998], [1.75702, 1.54991, 2.00313]),
        (COMPRESSION, [-0.12417, -0.16333, -0.08670], [0.40860, 0.30709, 0.54139]),
    ],
)
def test_stratified_score_limits(tables, rd, rr):
    pooled = strata(*tables).pooled()
    found = by_measure(pooled)
    assert_allclose(found.loc[["rd", "rr"]], [rd, rr], atol=5e-6)
    assert_allclose(found.loc["theta"], pooled.effects()[INTERVAL].iloc[0])
    assert srr.effect(*found.estimate[:2]) == pytest.approx(found.estimate["theta"])
    events1, n1, events0, n0 = np.array(tables)
    theirs = StratifiedTable(np.array([[events1, n1 - events1], [events0, n0 - events0]]))
    assert_allclose(found.loc["or"], [theirs.oddsratio_pooled, *theirs.oddsratio_pooled_confint()])
    assert pooled.cmh_test().statistic.item() == pytest.approx(theirs.test_null_odds().statistic)


def test_one_stratum_is_a_table():
    pooled, table = strata([3], [40], [11], [40]).pooled(ci="score"), srr.two_by_two(3, 40, 11, 40)
    assert_allclose(by_measure(pooled).drop("or"), by_measure(table).drop("or"))
    assert pooled.effects().p_value.item() == pytest.approx(table.effects().p_value.item())


def test_matched_pairs_of_patients_give_mcnemars_test():
    treated, control = np.repeat([[1, 1], [1, 0], [0, 1], [0, 0]], [10, 5, 20, 65], axis=0).T
    found = strata(treated, [1] * 100, control, [1] * 100).pooled()
    assert found.cmh_test().statistic.item() == pytest.approx((20 - 5) ** 2 / 25)
    assert by_measure(found).estimate["or"] == pytest.approx(5 / 20)


@pytest.mark.parametrize("method", ["mh", "ml"])
def test_an_arm_without_events_has_finite_upper_limits(method):
    with quietly():
        found = by_measure(strata([0, 0], [40, 50], [6, 4], [40, 50]).pooled(method))
    assert found.loc[["rr", "or"], LIMITS[:2]].to_numpy().tolist() == [[0, 0], [0, 0]]
    assert found.conf_high[["rr", "or"]].between(0.1, 0.5).all()


def test_copies_within_clusters_count_once(trial):
    options = {"treatment": "indomethacin"}
    once = srr.stratified("pancreatitis ~ sex", trial, **options).pooled()
    copies = pd.concat([trial] * 3).rename_axis("patient").reset_index()
    found = srr.stratified("pancreatitis ~ sex", copies, cluster="patient", **options).pooled()
    assert_allclose(by_measure(found), by_measure(once), rtol=0.02)
    assert found.cmh_test().statistic.item() == pytest.approx(
        once.cmh_test().statistic.item(), 0.02
    )


def test_several_arms_and_the_table(trial):
    trial["arm"] = np.where(trial.indomethacin, np.where(trial.index % 2, "low", "high"), "placebo")
    pooled = srr.stratified("pancreatitis ~ sex", trial, treatment="arm").pooled()
    assert pooled.cmh_test().arm.tolist() == ["high", "low"]
    assert pooled.measures().arm.tolist() == ["high"] * 7 + ["low"] * 7
    assert pooled.table(["ratio", "rd"]).tables[0].iloc[0, 1].startswith("RR 0.")
    with pytest.raises(srr.InputError, match="profile interval"):
        srr.stratified("pancreatitis ~ sex", trial, treatment="arm").pooled("ml", ci="score")
