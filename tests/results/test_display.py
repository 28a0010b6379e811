"""What is printed cannot be misread."""

import re

import pytest

import switchrr as srr


def lines_of(table):
    return dict(table.tables[0].to_numpy().tolist())


def test_a_harm_is_not_printed_as_a_bare_ratio_below_one():
    result = srr.two_by_two(31, 399, 21, 396)
    for shown in (repr(result), str(result.summary()), result.summary().as_markdown()):
        assert "SR 0.97" in shown
        assert "SR below 1 means more events" in " ".join(shown.split())
    assert result.effects().ratio.item() == pytest.approx((368 / 399) / (375 / 396))


def test_the_sentence_claims_no_effect_that_the_interval_does_not_show():
    unsure = srr.two_by_two(46, 400, 49, 400).summary().notes[0]
    assert "do not show that treatment changes the risk" in unsure
    assert "6.12%" not in unsure
    assert "46% (17% to 65%)" in srr.two_by_two(27, 295, 52, 307).summary().notes[0]


def test_net_benefit_says_in_words_whether_a_baseline_matters():
    choice = srr.net_benefit(
        {"stroke": -0.5, "bleed": 0.02},
        {"stroke": 0.04, "bleed": 0.01},
        {"stroke": -10, "bleed": -4},
    )
    assert "yes: treat only above 1.58%" in repr(choice)
    assert not {"nan", "always"} & set(repr(choice).split())


def test_one_comparison_runs_down_the_page():
    lines = lines_of(srr.two_by_two(27, 295, 52, 307).table())
    assert lines["Events/patients, treated"] == "27/295"
    assert lines["Risk ratio"] == "0.54 (0.35 to 0.83)"
    assert lines["Risk difference, points"] == "−7.8 (−13.2 to −2.4)"
    assert lines["Number needed to treat"] == "12.8 (7.6 to 41.1) to prevent one"
    harm = lines_of(srr.two_by_two(31, 399, 21, 396).table())
    assert harm["Number needed to treat"].endswith("to ∞) to cause one")


def test_a_table_without_events_has_no_ratios():
    lines = lines_of(srr.two_by_two(0, 50, 0, 50).table())
    assert lines["Risk ratio"] == lines["Odds ratio"] == "not estimable"
    assert lines["Number needed to treat"] == "∞ (13.9 to ∞)"


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        ((-0.4, -0.6, -0.1), "RR 0.60 (0.40 to 0.90)"),
        ((0.2, 0.1, 0.3), "SR 0.80 (0.70 to 0.90)"),
        ((-0.1, -0.5, 0.02), "RR 0.90 (RR 0.50, through 1, to SR 0.98)"),
    ],
)
def test_each_limit_of_a_ratio_is_on_a_named_scale(limits, expected):
    theta, low, high = limits
    table = srr.published(theta, "theta", conf_low=low, conf_high=high).table("ratio")
    assert table.tables[0]["ratio (95% CI)"].item() == expected


def test_a_measure_that_a_result_lacks_is_refused():
    with pytest.raises(srr.InputError, match="'theta', 'ratio'"):
        srr.published(-0.4, "theta").table(["rd"])


def test_every_printout_has_one_minus_sign_and_one_name_for_an_interval():
    trial, formula = srr.datasets.load("indomethacin"), "pancreatitis ~ sex"
    options = {"treatment": "indomethacin"}
    results = [
        srr.trial(formula, trial, measure="rd", margin=-0.01, **options),
        srr.glm(formula, trial, **options).fit(),
        srr.stratified(formula, trial, **options).pooled(),
        srr.doubly_robust(formula, trial, **options).fit(),
        srr.meta_analysis(srr.datasets.load("bcg")),
        srr.published(0.7, "rr", conf_low=0.6, conf_high=0.8),
    ]
    for result in results:
        text = f"{result}\n{result.summary()}\n{result.table()}"
        assert "−0." in text
        assert not re.search(r"-\d|% interval", text), text


def test_a_review_prints_its_studies_measures_and_meaning():
    text = " ".join(str(srr.meta_analysis(srr.datasets.load("bcg"))).split())
    # The RR and I² are metafor's.
    for part in [
        "Studies: 13",
        "I² = 92.2%",
        "Risk ratio 0.49 (0.34 to 0.70)",
        "in 51% (30% to 66%)",
    ]:
        assert part in text
