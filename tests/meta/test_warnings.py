"""When a pooled θ misleads, the reviewer is told; and otherwise is left in peace."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import switchrr as srr
from tests.helpers import INTERVAL, dataset, quietly
from tests.meta.test_reviews import COUNTS, review_of

ALIKE = [(5, 50, 10, 50), (10, 101, 20, 100), (4, 40, 8, 41)]


def test_a_harm_that_the_likelihood_hides_is_given_in_deaths():
    with pytest.warns(srr.SwitchWarning, match="excludes the Mantel–Haenszel") as caught:
        review = srr.meta_analysis(dataset("axfors2021"), "ml")
    assert review.effects().theta.item() == 0
    assert re.search(r"10 more \(6 fewer to 25 more\).*almost nobody", str(caught[0].message))


@pytest.mark.parametrize("method", ["reml", "dl", "pm", "exact", "common", "ml"])
@pytest.mark.parametrize("name", ["axfors2021", "bcg", "egger2001", "hine1989", "linde2005"])
def test_it_warns_exactly_when_the_interval_excludes_mantel_haenszel(name, method):
    review, mean = (review_of(dataset(name)[COUNTS], each) for each in (method, "mh"))
    theta, row = mean.effects().theta.item(), review.effects().iloc[0]
    warned = any("excludes the Mantel–Haenszel" in message for message in review.warnings)
    assert warned == (not row.conf_low <= theta <= row.conf_high)


def test_the_weights_behind_each_limit_are_given():
    d = dataset("axfors2021")
    review = review_of(d[COUNTS], "common")
    x1, n1, x0, n0 = (
        d[name] + review.studies.corrected * add
        for name, add in zip(COUNTS, [0.5, 1] * 2, strict=True)
    )
    for name, (a, c) in {"weight_rr": (x1, x0), "weight_sr": (n1 - x1, n0 - x0)}.items():
        weights = 1 / (1 / a - 1 / n1 + 1 / c - 1 / n0)
        assert_allclose(review.studies[name], weights / weights.sum())
    assert {"weight_rr", "weight_sr"} <= set(review_of(d[COUNTS]).summary().tables["Studies"])


def test_knapp_hartung_says_when_it_narrows_and_the_truncated_kind_never_does():
    plain, narrowed, truncated = (
        review_of(ALIKE, knapp_hartung=each) for each in (False, True, "truncated")
    )
    assert_allclose(narrowed.effects()[INTERVAL[1:]], [[-0.52, -0.48]], atol=0.005)
    assert any('knapp_hartung="truncated"' in message for message in narrowed.warnings)
    assert truncated.effects().conf_low.item() < plain.effects().conf_low.item()
    assert truncated.effects().conf_high.item() > plain.effects().conf_high.item()
    assert not any("narrower" in message for message in truncated.warnings)


def test_sparseness_is_a_note_until_it_changes_the_answer():
    harmless = srr.meta_analysis(dataset("nielweise2007").head(9))
    assert any("sparse" in note for note in harmless.summary().notes)
    shrunk = review_of([(0, 200, 2, 200), (0, 200, 1, 200), (1, 200, 3, 200)] * 6)
    assert any("sparse, and that changes the answer" in message for message in shrunk.warnings)


def test_a_meta_regression_keeps_the_reviews_warnings():
    with quietly():
        review = srr.meta_analysis(dataset("nielweise2007"))
        assert review.warnings
        assert review.regress("year").warnings == review.warnings


def test_a_moderated_limit_past_the_null_is_a_ratio_at_the_patients_own_baseline():
    fit = srr.meta_analysis(dataset("bcg")).regress("latitude")
    risks = fit.individualize([0.02, 0.2], at={"latitude": [13]})
    assert_allclose(risks.risk_high, [0.0246, 0.246], rtol=2e-3)


def test_a_trial_may_be_called_total():
    rows = [("TOTAL", 347, 5033, 351, 5030), ("A", 20, 500, 40, 500), ("B", 30, 520, 50, 510)]
    with quietly():
        review = srr.meta_analysis(pd.DataFrame(rows, columns=["study", *COUNTS]))
    assert review.effects().theta.item() == pytest.approx(-0.299, abs=5e-4)
    assert not any("TOTAL" in message for message in review.warnings)


def test_a_sum_under_a_studys_name_is_kept_with_a_warning():
    rows = [("A", 20, 500, 40, 500), ("B", 30, 520, 50, 510), ("Cole 1999", 50, 1020, 90, 1010)]
    with pytest.warns(srr.SwitchWarning, match="'Cole 1999' is kept, but is the sum"):
        review = srr.meta_analysis(pd.DataFrame(rows, columns=["study", *COUNTS]), "mh")
    assert len(review.studies) == 3


def test_slips_are_named_for_what_they_are():
    assert review_of(ALIKE, "REML").effects().equals(review_of(ALIKE).effects())
    assert "an empty arm" in review_of([*ALIKE, (0, 0, 3, 20)], "mh").warnings[0]
    with pytest.raises(srr.InputError, match="zero cell in row 0"):
        review_of([(0, 50, 3, 50), *ALIKE], correction=0)


def test_a_rise_that_only_the_ratio_shows_is_not_called_no_effect():
    rows = [(0, 3000, 0, 3000)] * 3 + [(30, 100, 12, 100)] * 3
    review = review_of(rows, "ml")
    assert review.effects().p_value.item() > 0.1
    assert np.all(review.measures().query("measure == 'rr'").conf_low > 1)
    assert any("the pooled RR does" in message for message in review.warnings)


def test_exact_says_when_few_studies_cost_it_an_effect():
    review = review_of([(100, 1000, 200, 1000), (110, 1000, 200, 1000)], "exact")
    assert "Mantel–Haenszel finds θ = −0.48 " in review.warnings[0]


EMPTY_STUDY = [(55, 400, 55, 400), (30, 250, 33, 250), (18, 150, 18, 150), (40, 300, 42, 300)]
EMPTY_STUDY += [(25, 200, 25, 200), (0, 500, 0, 500)]


def recoded(rows):
    return [(n1 - e1, n1, n0 - e0, n0) for e1, n1, e0, n0 in rows]


def test_an_empty_study_does_not_cut_a_limit_unannounced():
    (message,) = review_of(EMPTY_STUDY).warnings
    assert re.search(r"upper limit of θ, 0.0038,.*almost nobody.* to 0.017\)", message)
    (message,) = review_of(recoded(EMPTY_STUDY)).warnings
    assert re.search(r"lower limit of θ, −0.0038,.*almost everybody.*CI −0.017 to", message)
    assert review_of(EMPTY_STUDY[:-1]).warnings == review_of(EMPTY_STUDY, "mh").warnings == []


@pytest.mark.parametrize("method", ["reml", "dl", "pm", "exact"])
@pytest.mark.parametrize(
    "rows",
    [
        [
            (2, 2000, 0, 2000),
            (3, 1500, 1, 1500),
            (9, 200, 10, 200),
            (6, 150, 7, 150),
            (4, 100, 4, 100),
        ],
        [(40, 400, 10, 400), (3, 900, 4, 900), (25, 300, 8, 300), (2, 800, 2, 800), (9, 90, 2, 90)],
        EMPTY_STUDY,
    ],
)
def test_a_prediction_interval_holds_the_confidence_interval_and_stops_short_of_one(rows, method):
    for review in (review_of(rows, method), review_of(recoded(rows), method)):
        new, effect = review.prediction_interval(), review.effects().iloc[0]
        assert -1 < new.low <= effect.conf_low < effect.conf_high <= new.high < 1


def with_control_risks():
    studies = dataset("linde2005")
    risk, shrunk = studies.events0 / studies.n0, (studies.events0 + 0.5) / (studies.n0 + 1)
    return studies.assign(
        severity=risk,
        spared=(100 - 100 * risk).round(),
        x=np.log(shrunk / (1 - shrunk)),
        band=np.where(risk > risk.median(), "ill", "well"),
    )


@pytest.mark.parametrize(
    "terms", ["severity", "year + spared", "x", "band", "I(events0 / n0)", "bs(severity, df=3)"]
)
def test_the_control_risk_is_known_as_a_moderator_under_any_name_or_scaling(terms):
    review = srr.meta_analysis(with_control_risks())
    with pytest.warns(srr.SwitchWarning, match=r"observed in the control arms.*stability\(\)"):
        review.regress(terms)


def test_subgroups_cut_from_it_are_too_and_other_moderators_are_not():
    with quietly():
        review = srr.meta_analysis(with_control_risks())
        results = review.subgroups("band"), review.subgroups("major"), review.regress("year + n0")
    assert ["control arms" in " ".join(each.warnings) for each in results] == [True, False, False]
