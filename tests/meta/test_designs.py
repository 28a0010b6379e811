"""Studies that are not one plain 2×2 table: reported effects, several arms, and clusters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import switchrr as srr
from tests.helpers import INTERVAL, dataset, quietly
from tests.meta.test_reviews import COUNTS, review_of

Z = stats.norm.isf(0.025)
ARMS = pd.DataFrame(
    [("A", 10, 100, 30, 120), ("A", 14, 110, 30, 120), ("B", 20, 200, 35, 200)],
    columns=["study", *COUNTS],
)


def as_reported(studies, measure, rows, z=Z):
    """Those rows give a Wald interval and their control risk, and no counts."""
    p1, p0, n1, n0 = (
        studies.events1 / studies.n1,
        studies.events0 / studies.n0,
        studies.n1,
        studies.n0,
    )
    centre, variance = {
        "rr": (np.log(p1 / p0), (1 - p1) / p1 / n1 + (1 - p0) / p0 / n0),
        "or": (
            np.log(p1 / p0 * (1 - p0) / (1 - p1)),
            1 / (n1 * p1 * (1 - p1)) + 1 / (n0 * p0 * (1 - p0)),
        ),
        "rd": (p1 - p0, p1 * (1 - p1) / n1 + p0 * (1 - p0) / n0),
    }[measure]
    back = (lambda x: x) if measure == "rd" else np.exp
    figures = {
        name: back(centre + step * z * np.sqrt(variance))
        for name, step in [("estimate", 0), ("conf_low", -1), ("conf_high", 1)]
    }
    is_reported = studies.index.isin(rows)
    blanked = {name: studies[name].mask(is_reported) for name in COUNTS}
    return studies.assign(**figures, **blanked, control_risk=p0)


@pytest.mark.parametrize("measure", ["rr", "or", "rd"])
@pytest.mark.parametrize("name", ["bcg", "hine1989"])
def test_a_reported_effect_pools_on_its_own_scale_as_its_counts_would(name, measure):
    counted = srr.meta_analysis(dataset(name))
    mixed = srr.meta_analysis(as_reported(dataset(name), measure, [0, 2, 3]), measure=measure)
    own = [each.measures().set_index("measure").loc[measure] for each in (counted, mixed)]
    assert_allclose(*own)
    # On another scale the arms' sizes matter a little, and they are taken to be equal.
    assert_allclose(mixed.effects()[INTERVAL], counted.effects()[INTERVAL], atol=1e-3)
    assert mixed.studies.method.tolist()[:3] == ["reported", "score", "reported"]


def test_risk_ratios_alone_need_no_control_risk_while_the_interval_is_below_one():
    bcg = dataset("bcg")
    reported = as_reported(bcg, "rr", bcg.index, z=stats.norm.isf(0.05))
    reported = reported[["study", "estimate", "conf_low", "conf_high"]]
    review = srr.meta_analysis(reported, measure="RR", conf_level=0.9)
    assert_allclose(review.effects()[INTERVAL], srr.meta_analysis(bcg).effects()[INTERVAL])
    assert review.findings(0.1).with_per_1000.item() == pytest.approx(48.94, abs=0.01)
    with pytest.raises(srr.InputError, match="control_risk="):
        review.findings()
    with pytest.raises(srr.InputError, match="control"):
        srr.meta_analysis(reported.iloc[[7, 11, 12]], "common", measure="rr").on("theta")
    # Scripts that were written when such a review was on θ read these columns.
    for table in (review.studies, review.leave_one_out(), review.individualize(0.1)):
        assert_allclose(table.theta.dropna(), table.rr[table.theta.notna()] - 1)


def test_a_reported_theta_and_a_column_of_measures():
    studies = dataset("linde2005").query("events0 > 0").head(6).reset_index(drop=True)
    first = srr.two_by_two(*studies.loc[0, COUNTS], "delta").effects().iloc[0]
    mixed = as_reported(studies, "or", [0, 1]).assign(measure=["θ", "Odds ratio", *[None] * 4])
    mixed.loc[0, ["estimate", *INTERVAL[1:]]] = first[INTERVAL].tolist()
    with quietly():
        assert_allclose(
            srr.meta_analysis(mixed).effects()[INTERVAL],
            srr.meta_analysis(studies).effects()[INTERVAL],
            atol=2e-3,
        )


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"measure": "or", "method": "exact"}, "needs counts.*Aronson"),
        ({"control_risk": 8}, {"measure": "or"}, "Write 5% as 0.05"),
        ({"conf_low": 5}, {"measure": "or"}, "either side"),
        ({}, {"measure": "hr"}, "hazard ratio"),
        ({}, {"estimate": "estimate"}, "measure="),
    ],
)
def test_bad_reported_effects(change, options, message):
    with pytest.raises(srr.InputError, match=message):
        srr.meta_analysis(as_reported(dataset("bcg"), "or", [0]).assign(**change), **options)


def test_a_shared_control_warns_until_it_is_allowed_for():
    with pytest.warns(srr.SwitchWarning, match="called 'A'.*multi_arm="):
        srr.meta_analysis(ARMS, "common")
    combined = srr.meta_analysis(ARMS, "common", multi_arm="combine")
    by_hand = review_of([(24, 210, 30, 120), (20, 200, 35, 200)], "common")
    assert combined.effects().equals(by_hand.effects())
    split = srr.meta_analysis(ARMS, "common", multi_arm="split")
    by_hand = review_of([(10, 100, 15, 60), (14, 110, 15, 60), (20, 200, 35, 200)], "common")
    assert split.effects().equals(by_hand.effects())
    assert combined.findings().participants.item() == split.findings().participants.item() == 730


@pytest.mark.parametrize("how", ["combine", "split"])
def test_several_arms_with_one_row_an_arm(how):
    rows = [("A", "low", 10, 100), ("A", "placebo", 30, 120), ("A", "high", 14, 110)]
    rows += [("B", "placebo", 35, 200), ("B", "low", 20, 200)]
    arms = pd.DataFrame(rows, columns=["study", "arm", "died", "n"])
    columns = {"treatment": "arm", "events": "died", "trials": "n"}
    with pytest.raises(srr.InputError, match="multi_arm="):
        srr.meta_analysis(arms, "mh", **columns)
    review = srr.meta_analysis(arms, "mh", multi_arm=how, **columns)
    assert review.effects().equals(srr.meta_analysis(ARMS, "mh", multi_arm=how).effects())


@pytest.mark.parametrize("method", ["common", "exact", "mh"])
def test_a_cluster_trial_counts_as_its_effective_size(method):
    rows = [(30, 300, 60, 300), (20, 200, 35, 200), (9, 90, 12, 80)]
    studies = pd.DataFrame(rows, columns=COUNTS)
    by_hand = review_of([(10, 100, 20, 100), *rows[1:]], method).effects()[INTERVAL]
    for options in (
        {"design_effect": "inflation"},
        {"icc": 0.05, "cluster_size": "size"},
    ):
        data = studies.assign(inflation=[3, None, 1], size=[41, None, 1])
        with quietly():
            review = srr.meta_analysis(data, method, **options)
        assert_allclose(review.effects()[INTERVAL], by_hand, atol=1e-6)
        assert review.findings().participants.item() == 1170


def test_bad_clusters():
    studies = ARMS.tail(2).assign(icc=[0.05, None], size=[20, 30])
    with pytest.warns(srr.SwitchWarning, match="'icc' is not used"):
        srr.meta_analysis(studies, "mh")
    for options, message in [
        ({"icc": "icc"}, "together"),
        ({"icc": "icc", "cluster_size": "size"}, "no ICC.*'B'"),
        ({"icc": 5, "cluster_size": "size"}, "Write 5% as 0.05"),
    ]:
        with pytest.raises(srr.InputError, match=message):
            srr.meta_analysis(studies, "mh", **options)


def test_an_assumed_risk_only_fills_gaps_and_is_no_evidence():
    studies = as_reported(dataset("bcg"), "or", [0, 1]).drop(columns="control_risk")
    studies.loc[0, ["events0", "n0"]] = 11, 139
    low, high = (srr.meta_analysis(studies, measure="or", control_risk=p) for p in (0.01, 0.3))
    assert (low.studies.theta == high.studies.theta).tolist()[:2] == [True, False]
    assert low.stability().equals(high.stability())
    assert high.table().facts["Assumed risk"].startswith("30%")


def test_one_reported_study_pools_to_its_own_interval():
    study = {"estimate": 3, "conf_low": 1.2, "conf_high": 7.5}
    review = srr.meta_analysis(study, "common", measure="rr", control_risk=0.01)
    assert_allclose(review.studies[INTERVAL], review.effects()[INTERVAL])
    with pytest.raises(srr.InputError, match="contradicts the column"):
        srr.meta_analysis(study | {"measure": "HR"}, "common", measure="rr")


def test_a_split_trial_is_one_trial():
    review = srr.meta_analysis(ARMS, "mh", multi_arm="split")
    assert review.findings().studies.item() == 2
    assert review.leave_one_out().set_index("omitted").theta["A"] == pytest.approx(20 / 35 - 1)


def test_no_row_of_a_trial_escapes_its_design():
    with pytest.raises(srr.InputError, match="Fill in all its rows"):
        srr.meta_analysis(ARMS.assign(size=[50, None, None]), icc=0.05, cluster_size="size")
    crossed = pd.concat([ARMS, ARMS.head(2).assign(events0=25)])
    with pytest.raises(srr.InputError, match="several controls"):
        srr.meta_analysis(crossed, multi_arm="combine")


@pytest.mark.parametrize("method", ["common", "mh"])
def test_a_split_arm_is_whole_again_where_its_rows_are_not_pooled_together(method):
    review = srr.meta_analysis(ARMS.assign(drug=list("xyx")), method, multi_arm="split")
    parts = [ARMS.iloc[[0, 2]], ARMS.iloc[[1]]]
    expected = pd.concat([srr.meta_analysis(part, method).findings() for part in parts])
    assert_allclose(review.subgroups("drug").findings()[expected.columns], expected)
    first = srr.meta_analysis(ARMS.head(1), method).effects()[INTERVAL]
    assert_allclose(
        review.cumulative()[INTERVAL].iloc[[0, -1]],
        [first.iloc[0], review.effects()[INTERVAL].iloc[0]],
    )


@pytest.mark.parametrize(
    "labels",
    [
        ("Ash 2001a", "Ash 2001b"),
        ("Ash 2001 ", "Ash 2001"),
        ("ash et al. (2001)", "Ash 2001, high dose"),
        ("CAPRIE low", "CAPRIE high"),
    ],
)
@pytest.mark.parametrize("multi_arm", [None, "split"])
def test_a_control_shared_under_labels_that_nearly_match_is_warned_of(labels, multi_arm):
    with pytest.warns(srr.SwitchWarning, match="same control counts, 30/120.*one label"):
        srr.meta_analysis(ARMS.assign(study=[*labels, "B"]), "mh", multi_arm=multi_arm)


@pytest.mark.parametrize(
    "labels",
    [("Ash 2001", "Birch 2001", "C"), ("Study 1", "Study 2", "C"), ("Ash 2001a", "B", "Ash 2001b")],
)
def test_other_trials_may_have_like_counts_or_like_names(labels):
    assert not srr.meta_analysis(ARMS.assign(study=labels), "mh").warnings
