"""Outcomes that join columns with gaps, and the labels in a formula."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import switchrr as srr
from tests.helpers import INTERVAL, REFERENCE, quietly


def stroke_trial():
    """30 and 10 deaths in 100 an arm, and 10 strokes in each. Stroke is blank in the dead."""
    rows = [(1, 1, np.nan, 30), (1, 0, 1, 10), (1, 0, 0, 60)]
    rows += [(0, 1, np.nan, 10), (0, 0, 1, 10), (0, 0, 0, 80)]
    data = pd.DataFrame(rows, columns=["a", "death", "stroke", "n"])
    data = data.loc[data.index.repeat(data.pop("n"))].reset_index(drop=True)
    words = {name[0] + "w": data[name].map({1: "Yes", 0: "No"}) for name in ("death", "stroke")}
    return data.assign(**words)


ANALYSES = {
    "trial": lambda formula, data: srr.trial(formula, data, treatment="a"),
    "if_missing": lambda formula, data: srr.trial(formula, data, treatment="a", if_missing=0),
    "stratified": lambda formula, data: srr.stratified(formula, data, treatment="a"),
    "glm": lambda formula, data: srr.glm(formula, data, treatment="a").fit(),
    "doubly_robust": lambda formula, data: srr.doubly_robust(formula, data, treatment="a").fit(),
}


@pytest.mark.parametrize("analysis", ANALYSES)
@pytest.mark.parametrize(
    "outcome",
    [
        "(death == 1) | (stroke == 1)",
        "death + stroke > 0",
        "death | stroke",
        "dw | sw",
        '(dw == "yes") | sw.isin(["YES"])',
        "I(((death == 1) | (stroke == 1)).astype(int))",
        "np.where(death == 1, 1, stroke)",
        "np.maximum(death, stroke)",
        "np.logical_not((death == 0) & (stroke == 0))",
    ],
)
def test_the_dead_have_the_event_whatever_their_blank_hides(outcome, analysis):
    theta = ANALYSES[analysis](f"{outcome} ~ 1", stroke_trial()).effects().theta.item()
    assert theta == pytest.approx(1 - 0.6 / 0.8, abs=1e-6)


@pytest.mark.parametrize(
    "outcome",
    [
        "(p == 1) | (q == 1) | (r == 1)",
        "(p == 1) & ((q == 1) | (r == 0))",
        "p + q + r >= 2",
        "(p == 1) + (q == 1) + (r == 1) == 1",
        "p - q != 0",
        "I(p * q)",
        "np.where(p == 1, q, r)",
    ],
)
def test_a_composite_is_known_where_every_way_to_fill_its_gaps_agrees(outcome):
    rows = list(itertools.product([0, 1, np.nan], repeat=3))
    data = pd.DataFrame(rows * 2, columns=[*"pqr"]).assign(a=np.repeat([0, 1], len(rows)))
    possible = [
        {
            bool(eval(outcome, {"np": np, "I": bool}, dict(zip("pqr", filled, strict=True))))
            for filled in itertools.product(*([0, 1] if np.isnan(x) else [int(x)] for x in row))
        }
        for row in rows
    ]
    with quietly():
        counts = srr.trial(f"{outcome} ~ 1", data, treatment="a").counts.iloc[0]
    assert counts.events == possible.count({True})
    assert counts.missing_outcome == possible.count({True, False})


def test_a_gap_in_a_measurement_could_hide_any_value():
    data = stroke_trial().assign(score=lambda d: d.stroke * 3 + 1)
    data.loc[data.death.eq(0).idxmax(), "score"] = np.nan
    counts = srr.trial("(death == 1) | (score > 100) ~ 1", data, treatment="a").counts
    assert counts[["events", "missing_outcome"]].to_numpy().tolist() == [[10, 0], [30, 1]]


def test_a_composite_can_be_a_status():
    data = stroke_trial().assign(t=5.0)
    report = srr.trial("Surv(t, (death == 1) | (stroke == 1)) ~ 1", data, treatment="a", horizon=5)
    assert report.counts.events.tolist() == [20, 40]


def test_a_part_that_is_also_a_covariate_is_not_filled_in():
    data = stroke_trial().assign(y1=10.0 + np.arange(200) % 7)
    data = data.assign(y2=data.y1 * np.where(data.stroke == 1, 2, 1))
    data.loc[0, "y1"] = np.nan
    counts = srr.trial("(death == 1) | (y2 >= 1.5 * y1) ~ y1", data, treatment="a").counts
    assert counts.iloc[1, 1:].tolist() == [39, 99, 0, 1]


def test_a_responder_is_adjusted_for_its_baseline():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": np.arange(300) % 2, "y1": rng.lognormal(size=300)})
    data["y2"] = data.y1**0.7 * rng.lognormal(0.2 * data.a)
    plain = srr.trial("y ~ y1", data.assign(y=data.y2 >= 1.5 * data.y1), treatment="a")
    report = srr.trial("y2 >= 1.5 * y1 ~ y1", data, treatment="a")
    assert_allclose(report.effects()[INTERVAL], plain.effects()[INTERVAL])
    with pytest.raises(srr.InputError, match="cannot explain itself"):
        srr.trial("y2 >= 1.5 * y1 ~ y1 + y2", data, treatment="a")


@pytest.mark.parametrize("outcome", ["death == 1 | stroke == 1", "death == 1 or stroke == 1"])
def test_conditions_that_python_would_misread_get_the_mend(outcome):
    with pytest.raises(srr.InputError, match="each in brackets"):
        srr.trial(f"{outcome} ~ 1", stroke_trial(), treatment="a")


def untidy():
    data = stroke_trial()
    spellings = np.resize(["Yes", "yes ", "YES"], len(data))
    return data.assign(status=np.where(data.death == 1, spellings, "No"))


@pytest.mark.parametrize(
    "outcome", ['status == "yes"', 'status != " no"', '"Yes" == status', 'death == "1"']
)
def test_a_label_matches_as_event_does(outcome):
    assert srr.trial(f"{outcome} ~ 1", untidy(), treatment="a").counts.events.tolist() == [10, 30]


@pytest.mark.parametrize("analysis", ANALYSES)
@pytest.mark.parametrize(
    "formula",
    [
        'status == "dead" ~ 1',
        '(status == "yse") | (stroke == 1) ~ 1',
        'status.isin(["yes", "maybe"]) ~ 1',
        "status == 1 ~ 1",
        'death ~ I(sw == "sometimes")',
    ],
)
def test_a_label_that_never_occurs_is_refused(formula, analysis):
    with pytest.raises(srr.InputError, match="is not a level of"):
        ANALYSES[analysis](formula, untidy())


def test_a_level_that_nobody_had_may_be_declared():
    data = untidy().assign(
        grade=pd.Categorical(["mild", "bad"] * 100, ["mild", "bad", "fatal"]), bleed="No"
    )
    formula = '(grade == "fatal") | (bleed == "Yes") | (death == 1) ~ 1'
    assert srr.trial(formula, data, treatment="a").counts.events.tolist() == [10, 30]


def test_genotypes_keep_their_case_and_other_covariates_say_what_was_merged():
    data = stroke_trial().assign(g=np.resize(["AA", "Aa", "aa"], 200))
    report = srr.trial("death ~ 1", data, treatment="a")
    assert report.subgroups('g == "Aa"').counts[["n1", "n0"]].sum(axis=1).tolist() == [133, 67]
    data.loc[:9, "g"] = "not typed"
    with pytest.warns(srr.DataWarning, match="the label 'Aa' matches"):
        srr.trial('death ~ I(g == "Aa")', data, treatment="a")


def test_new_patients_labels_match_loosely_too():
    data = stroke_trial().assign(sex=np.resize(["Male", "Female", "Female"], 200))
    fit = srr.glm('death ~ I(sex == "male")', data, treatment="a").fit()
    risks = fit.predict(pd.DataFrame({"a": 0, "sex": ["MALE ", "Male", "Female"]}))
    assert risks[0] == risks[1] != risks[2]


def saved_composite():
    formula = '(status == "Yes") | (stroke == 1) ~ 1'
    return srr.glm(formula, untidy().fillna({"stroke": 0}, limit=20), treatment="a").fit()


def test_a_composite_is_saved_as_it_was_read():
    fit = saved_composite()
    for loaded in pickle.loads(pickle.dumps(fit)), srr.load(REFERENCE / "fit_format_4.pickle"):
        assert (loaded.nobs, loaded.effects().theta.item()) == (200, pytest.approx(0.25))


def test_a_fit_saved_by_an_earlier_release_keeps_the_patients_that_it_had():
    loaded = srr.load(REFERENCE / "fit_format_3_composite.pickle")
    for each in loaded, pickle.loads(pickle.dumps(loaded)):
        assert each.nobs == 180
        assert each.effects().theta.item() == pytest.approx(1 - (73 / 90) / (80 / 90))
