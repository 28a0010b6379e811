"""Trials' own reports, as the studies of a review."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import switchrr as srr
from tests.helpers import INTERVAL, simulate, slow_standardisation
from tests.meta.test_reviews import METHODS

pytestmark = pytest.mark.filterwarnings("ignore::switchrr.SwitchWarning")
TRIALS = {name: simulate(seed, 400, -0.3, slope=2.5) for seed, name in enumerate("ABC")}


def reports(formula, trials=TRIALS, **options):
    return {
        name: srr.trial(formula, data, treatment="a", **options) for name, data in trials.items()
    }


@pytest.mark.parametrize("method", METHODS)
def test_unadjusted_reports_give_exactly_what_their_tables_give(method):
    trials = TRIALS | {"D": TRIALS["A"].assign(y=lambda d: d.y * (1 - d.a))}
    rows = [
        (name, *(f(d.y[d.a == arm]) for arm in (1, 0) for f in (sum, len)))
        for name, d in trials.items()
    ]
    tables = pd.DataFrame(rows, columns=["study", "events1", "n1", "events0", "n0"])
    ours, theirs = (srr.meta_analysis(each, method) for each in (reports("y ~ 1", trials), tables))
    assert_frame_equal(ours.effects(), theirs.effects(), check_exact=True)
    assert_frame_equal(ours.findings(), theirs.findings(), check_exact=True)
    assert_frame_equal(ours.studies, theirs.studies)


def test_adjusted_reports_are_pooled_with_their_own_variance_on_every_scale():
    adjusted = reports("y ~ x")
    review = srr.meta_analysis(adjusted, "common")
    for row, data in enumerate(TRIALS.values()):
        risks, covariance = slow_standardisation("y ~ a + x", data)
        for measure, link, slopes in [
            ("rr", np.log(risks), 1 / risks),
            ("sr", -np.log1p(-risks), 1 / (1 - risks)),
            ("rd", risks, np.ones(2)),
            ("or", np.log(risks / (1 - risks)), 1 / (risks * (1 - risks))),
        ]:
            gradient, found = slopes * [1, -1], review.effect_sizes(measure).iloc[row]
            expected = link @ [1, -1], gradient @ covariance @ gradient
            assert_allclose([found.yi, found.vi], expected, rtol=1e-5)
    own = pd.concat([each.effects() for each in adjusted.values()])
    assert_allclose(review.studies[INTERVAL], own[INTERVAL])
    assert review.findings().participants.item() == 1200


@pytest.mark.parametrize("method", ["mh", "ml"])
def test_methods_that_need_counts_gain_the_same_precision(method):
    errors = [
        srr.meta_analysis(reports(formula), each).effects().std_error.item()
        for formula, each in [("y ~ x", method), ("y ~ x", "common"), ("y ~ 1", method)]
    ]
    assert errors[0] == pytest.approx(errors[1], rel=0.02)
    assert errors[0] < 0.85 * errors[2]


def test_clusters_keep_their_cost():
    copies = {name: data.loc[data.index.repeat(3)].reset_index() for name, data in TRIALS.items()}
    clustered = srr.meta_analysis(reports("y ~ 1", copies, cluster="index")).effect_sizes()
    assert_allclose(clustered.vi, srr.meta_analysis(reports("y ~ 1")).effect_sizes().vi, rtol=0.02)


def test_what_cannot_be_a_study_is_refused_with_the_mend():
    data, good = TRIALS["A"], reports("y ~ 1")
    for bad, message in [
        (srr.trial(["y ~ 1", "z > 0 ~ 1"], data, treatment="a"), "2 comparisons.*one outcome"),
        (srr.trial("y ~ 1", data, treatment="v", control=0), "2 comparisons.*subset="),
        (srr.glm("y ~ 1", data, treatment="a").fit(), "no trial's report"),
    ]:
        with pytest.raises(srr.InputError, match=f"'D'.*{message}"):
            srr.meta_analysis(good | {"D": bad})
    with pytest.raises(srr.InputError, match="in a dict"):
        srr.meta_analysis(list(good.values()))
    with pytest.raises(srr.InputError, match="icc= is for a table"):
        srr.meta_analysis(good, icc=0.1)


def test_trials_that_ask_different_questions_are_warned_of():
    data = TRIALS["A"].assign(a=lambda d: d.a.map({0: "old", 1: "new"}))
    first = srr.trial("y ~ 1", data, treatment="a", control="old")
    for options, message in [
        ({"control": "new"}, "the control in another"),
        ({"control": "old", "event": 0}, "different events"),
    ]:
        with pytest.warns(srr.SwitchWarning, match=message):
            srr.meta_analysis({"A": first, "B": srr.trial("y ~ 1", data, treatment="a", **options)})
    assert not srr.meta_analysis({"A": first, "B": srr.two_by_two(9, 90, 20, 90)}, "mh").warnings
