"""Layouts, awkward reviews, and what a reviewer is told."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import switchrr as srr
from tests.helpers import INTERVAL, dataset, model_checks_aside, quietly
from tests.meta.test_reference import REVIEWS, by_arm

METHODS = ["reml", "dl", "pm", "exact", "common", "mh", "ml"]
COUNTS = ["events1", "n1", "events0", "n0"]


@pytest.fixture
def bcg():
    return dataset("bcg")


def review_of(rows, *arguments, **options):
    with quietly():
        return srr.meta_analysis(pd.DataFrame(rows, columns=COUNTS), *arguments, **options)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", REVIEWS)
def test_recoding_negates_theta(name, method):
    d = dataset(name)
    one = review_of(d[COUNTS], method)
    other = review_of(d.assign(events1=d.n1 - d.events1, events0=d.n0 - d.events0)[COUNTS], method)
    assert_allclose(
        one.effects()[INTERVAL], -other.effects()[["theta", "conf_high", "conf_low"]], atol=1e-7
    )
    assert_allclose(one.studies.weight, other.studies.weight, atol=1e-7)
    assert one.tau2 == pytest.approx(other.tau2)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ("mh", "random effects finds a fall"),
        ("reml", "excludes the Mantel–Haenszel.*θ = 0.00046 .*small"),
    ],
)
def test_magnesium_says_that_the_methods_disagree(method, message):
    review = review_of(dataset("egger2001")[COUNTS], method)
    assert re.search(message, review.warnings[0])


def test_magnesium_flips_with_its_largest_trial():
    with quietly():
        review = srr.meta_analysis(dataset("egger2001"), "mh")
    assert review.leave_one_out().query("flips").omitted.tolist() == ["ISIS-4 1995"]
    assert review.cumulative("year").query("flips").added.tolist() == ["ISIS-4 1995"]


def test_layouts(bcg):
    expected = srr.meta_analysis(bcg).studies
    rest = {"bi": bcg.n1 - bcg.events1, "di": bcg.n0 - bcg.events0}
    metafor = bcg.rename(columns=dict(zip(COUNTS, ["ai", "n1i", "ci", "n2i"], strict=True)))
    meta = bcg.rename(
        columns=dict(
            zip(["study", *COUNTS], ["studlab", "event.e", "n.e", "event.c", "n.c"], strict=True)
        )
    )
    own = bcg.rename(columns=dict(zip(["study", *COUNTS], "vwxyz", strict=True))).assign(**rest)
    long = by_arm(bcg).assign(
        a=lambda d: d.a.map({0: "Placebo", 1: "BCG"}), well=lambda d: d.n - d.events
    )
    for data, options in [
        (metafor, {}),
        (metafor.assign(**rest), {}),
        (metafor.assign(**rest).drop(columns=["n1i", "n2i"]).iloc[:, ::-1], {}),
        (meta, {}),
        (own, {"study": "v", "events1": "w", "n1": "x", "events0": "y", "n0": "z"}),
        (
            own,
            {"study": "v", "events1": "w", "nonevents1": "bi", "events0": "y", "nonevents0": "di"},
        ),
        (long, {"treatment": "a", "events": "events", "trials": "n"}),
        (long, {"treatment": "a", "events": "events", "nonevents": "well"}),
    ]:
        review = srr.meta_analysis(data, **options)
        pd.testing.assert_frame_equal(review.studies, expected)
        assert review.regress("latitude").params["latitude"] == pytest.approx(-0.029102, abs=1e-5)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.set_axis(list("stuvwxyz"), axis=1), {}, "never used to guess"),
        (lambda d: d.assign(nonevents1=5, nonevents0=5), {}, "disagree"),
        (
            lambda d: d.assign(events1=d.events1.mask(d.index == 1, 999)),
            {},
            "more events.*Ferguson",
        ),
        (lambda d: d.assign(n0=-d.n0), {}, "negative.*Aronson"),
        (lambda d: d.assign(n0=np.nan), {}, "No study has all four"),
        (lambda d: d.assign(n0=d.n0.mask(d.index == 0)), {"missing": "raise"}, "Aronson"),
        (lambda d: d.assign(events1=0), {"correction": 0}, '"mh"'),
        (lambda d: d, {"method": "mh", "knapp_hartung": True}, "does not apply"),
        (lambda d: d, {"n1": "n_1"}, "Did you mean 'n1'"),
        (
            lambda d: pd.concat([by_arm(d)] * 2),
            {"treatment": "a", "events": "events", "trials": "n"},
            "twice",
        ),
        (by_arm, {"treatment": "a"}, "name four columns"),
    ],
)
def test_bad_input(bcg, change, options, message):
    with pytest.raises(srr.InputError, match=message):
        srr.meta_analysis(change(bcg), **options)


def test_zero_cells_are_reported_and_the_correction_is_adjustable():
    studies = dataset("nielweise2007")
    with pytest.warns(srr.SwitchWarning, match='sparse.*"mh"'):
        review = srr.meta_analysis(studies, "common", correction=0.1)
    zero = (studies.events1 == 0) | (studies.events0 == 0)
    assert review.studies.corrected.equals(zero)
    assert "0.1 added" in review.summary().facts["Zero cells"]
    x1, n1, x0, n0 = (
        studies[name] + zero * add for name, add in zip(COUNTS, [0.1, 0.2] * 2, strict=True)
    )
    log_rr = np.average(np.log(x1 / n1 * n0 / x0), weights=1 / (1 / x1 - 1 / n1 + 1 / x0 - 1 / n0))
    assert review.effects().theta.item() == pytest.approx(np.expm1(log_rr))
    assert not srr.meta_analysis(studies, "mh").studies.corrected.any()


@pytest.mark.parametrize("method", METHODS)
def test_one_study(method):
    review = review_of([(27, 295, 52, 307)], method, knapp_hartung=method == "reml")
    expected = srr.two_by_two(27, 295, 52, 307, "delta").effects()
    assert_allclose(
        review.effects()[INTERVAL],
        expected[INTERVAL],
        atol=0.01 if method in ("ml", "exact") else 1e-12,
    )
    assert "nan" not in str(review.summary()).lower()
    for verb in (
        review.prediction_interval,
        review.leave_one_out,
        review.asymmetry,
        review.stability,
    ):
        with pytest.raises(srr.InputError):
            verb()


def test_two_studies_warn_about_tau2():
    assert "τ² is very uncertain" in review_of([(27, 295, 52, 307), (10, 50, 30, 50)]).warnings[0]


@pytest.mark.parametrize("method", METHODS)
def test_no_events_anywhere(method):
    review = review_of([(0, 100, 0, 50), (0, 80, 0, 20)], method)
    row = review.effects().iloc[0]
    assert (row.theta, row.conf_low, row.p_value) == (0, -1, 1)
    if method == "mh":  # with no events among the controls, only the treated have a variance
        treated, total = np.array([100, 80]), np.array([150, 100])
        weights = treated * (total - treated) / total
        worth = weights.sum() ** 2 / np.sum(weights**2 / treated * total / (total - 1))
        assert row.conf_high == pytest.approx(3.841459 / (3.841459 + worth))
    else:
        assert row.conf_high == pytest.approx(1 - np.exp(-3.841459 / 2 / 180))
    assert "No patient has the event" in str(review.summary())


def test_scales_that_conflict_warn():
    both = review_of([(10, 1000, 40, 1000), (990, 1000, 960, 1000)], "common")
    neither = review_of([(40, 1000, 10, 1000), (960, 1000, 990, 1000)], "common")
    assert {"larger |z|" in both.warnings[0], "larger |z|" in neither.warnings[0]} == {True, False}
    assert 0 in (both.effects().theta.item(), neither.effects().theta.item())


def test_a_study_with_missing_counts_and_an_empty_subgroup_are_named(bcg):
    bcg.loc[bcg.allocation == "alternate", "events0"] = np.nan
    with pytest.warns(srr.SwitchWarning, match="missing counts: 'Frimodt"):
        review = srr.meta_analysis(bcg)
    assert review.effects().equals(srr.meta_analysis(bcg.dropna()).effects())
    with quietly():
        groups = review.subgroups("allocation")
    assert "No study with counts is in the subgroup 'alternate'." in groups.warnings
    assert groups.difference.df == 1


@model_checks_aside
def test_subgroups_by_likelihood_equal_a_regression(bcg):
    groups = srr.meta_analysis(bcg, "ml").subgroups("allocation")
    alone = srr.meta_analysis(bcg[bcg.allocation == "random"], "ml").effects()
    assert_allclose(groups.effects().loc[[1], INTERVAL], alone[INTERVAL])
    fit = srr.glm(
        "events ~ study", by_arm(bcg), treatment="a", trials="n", modifiers="allocation"
    ).fit()
    expected = fit.lr_tests().statistic["no modification"]
    assert groups.difference.statistic == pytest.approx(expected)


def test_a_moderated_effect_past_the_null_is_converted_at_the_stated_baseline(bcg):
    fit = srr.meta_analysis(bcg).regress("latitude")
    row = fit.effects({"latitude": 0}, baseline=0.1).iloc[0]
    assert row.converted
    assert row.theta == pytest.approx(srr.convert(np.exp(fit.params["Intercept"]), 0.1, "rr"))


def test_a_study_without_its_moderator_is_left_out(bcg):
    bcg.loc[0, "latitude"] = np.nan
    with pytest.warns(srr.SwitchWarning, match="Aronson 1948"):
        fit = srr.meta_analysis(bcg).regress("latitude")
    assert_allclose(fit.params, srr.meta_analysis(bcg.dropna()).regress("latitude").params)
    with pytest.raises(srr.InputError, match="more studies than coefficients"):
        srr.meta_analysis(bcg).regress("study")


def test_asymmetry_with_weights_of_very_different_size():
    review = review_of(
        [(99222, 99222, 7, 93650), (98318, 98318, 8, 62915), (97984, 97984, 0, 3982)], "common"
    )
    with quietly():
        assert review.asymmetry().notna().all(axis=None)


def test_a_row_of_sums_is_left_out_whatever_its_label(bcg):
    with pytest.warns(srr.SwitchWarning, match="sums of other rows: 'Pooled'"):
        review = srr.meta_analysis(
            pd.concat([bcg, bcg[COUNTS].sum().to_frame().T.assign(study="Pooled")])
        )
    assert review.effects().equals(srr.meta_analysis(bcg).effects())


def in_turn(dates):
    studies = pd.DataFrame([(10 + i, 100, 20 + i, 100) for i in range(3)], columns=COUNTS)
    review = srr.meta_analysis(studies.assign(when=dates), "mh")
    return review.cumulative("when").added.tolist()


@pytest.mark.parametrize(
    "dates",
    [
        ["13/02/2003", "25/11/1999", "01/03/2001"],
        ["02/13/2003", "11/25/1999", "3/1/01"],
        ["01/02/2003", "05/11/1999", "01/03/2001"],
        ["1.2.2003", "25.11.1999", "1.3.2001"],
        ["01FEB2003", "25NOV1999", "01MAR2001"],
        ["April 2003", "Sept 1999", "2001"],
        ["Feb 3rd, 2003", "1999-11-25T10:00:00Z", "1 March 2001"],
        ["100", "9", "10"],
        pd.Categorical(["late", "early", "middle"], ["early", "middle", "late"], ordered=True),
    ],
)
def test_cumulative_goes_by_date_however_it_is_written(dates):
    assert in_turn(dates) == [1, 2, 0]


def test_cumulative_does_not_guess_an_order():
    with pytest.raises(srr.InputError, match="day or the month comes first"):
        in_turn(["01/02/2003", "02/01/2003", "03/03/2003"])
    with pytest.raises(srr.InputError, match="but also 'in press'"):
        in_turn(["13/02/2003", "in press", "01/03/2001"])
    with pytest.warns(srr.SwitchWarning, match="alphabetical"):
        assert in_turn(["c", "a", "b"]) == [1, 2, 0]
