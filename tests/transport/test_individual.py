import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import switchrr as srr
from tests.helpers import INTERVAL, dataset, fit_trial


def test_the_papers_three_percent_patient():
    halved, doubled = (srr.published(rr, "rr", control_risk=0.02) for rr in (0.5, 2))
    assert halved.effects().theta.item() == srr.effect(0.01, 0.02) == -0.5
    assert doubled.effects().theta.item() == pytest.approx(0.0204, abs=5e-5)
    assert halved.individualize(0.03).risk.item() == pytest.approx(0.015)
    assert doubled.individualize(0.03).risk.item() == pytest.approx(0.05, abs=5e-4)


def test_the_papers_myocarditis():
    assert srr.published(0.000027).individualize(0.01).risk.item() == pytest.approx(
        0.010027, abs=5e-7
    )
    row = srr.published(3.2, "rr", control_risk=0.000027 / 2.2).compare_measures(0.01).iloc[0]
    assert (row.risk_rr, row.risk_theta) == pytest.approx((0.032, 0.010027), abs=5e-7)


@pytest.mark.parametrize("measure", ["theta", "rr", "sr", "rd", "or"])
def test_every_measure_and_its_limits_convert(measure):
    value, *limits = srr.effect([0.15, 0.1, 0.25], 0.2, measure)
    result = srr.published(
        value, measure, control_risk=0.2, conf_low=min(limits), conf_high=max(limits)
    )
    assert_allclose(result.effects()[INTERVAL].iloc[0], [-0.25, -0.5, 0.0625])
    assert_allclose(result.compare_measures(0.2).iloc[0, 1:6].astype(float), 0.15)


def test_number_needed_to_treat_across_the_null():
    row = srr.published(-0.25, conf_low=-0.5, conf_high=0.0625).individualize(0.2).iloc[0]
    assert (row.change_low, row.change, row.change_high) == pytest.approx((-0.1, -0.05, 0.05))
    assert (row.nnt_low, row.nnt, row.nnt_high, row.nnt_opposite) == pytest.approx(
        (10, 20, np.inf, 20)
    )
    assert (
        row.reading
        == "1 fewer per 20 treated (1 fewer per 10, through no change, to 1 more per 20)"
    )
    row = srr.published(0.1, conf_low=0.05, conf_high=0.2).individualize(0.5).iloc[0]
    assert (row.nnt_low, row.nnt, row.nnt_high, row.nnt_opposite) == pytest.approx(
        (10, 20, 40, np.inf)
    )


def test_impossible_predictions_are_flagged_and_kept():
    table = srr.two_by_two(10, 100, 30, 100).compare_measures(pd.Series({"low": 0.05, "high": 0.9}))
    assert table.impossible.to_dict() == {"low": "sr, rd", "high": ""}
    assert table.risk_rd["low"] == pytest.approx(-0.15)


def every_kind_of_result():
    trial = dataset("indomethacin")
    fit = fit_trial(trial, modifiers="sex")
    strata = srr.stratified("pancreatitis ~ sex", trial, treatment="indomethacin")
    robust = srr.doubly_robust("pancreatitis ~ risk", trial, treatment="indomethacin").fit()
    review = srr.meta_analysis(dataset("bcg"))
    return [
        *(fit, fit.marginalize(), robust, robust.marginalize()),
        *(strata, strata.pooled(), strata.marginalize()),
        *(
            review,
            srr.meta_analysis(dataset("bcg"), "mh").subgroups("allocation"),
            review.regress("latitude"),
        ),
        *(srr.two_by_two(1, 10, 3, 10), srr.paired(2, 3, 4, 5)),
        *(srr.published(0.1, control_risk=0.2), srr.marginalize([0.1, -0.2], 0.3, 1)),
    ]


@pytest.mark.parametrize("result", every_kind_of_result(), ids=lambda result: type(result).__name__)
def test_every_result_has_the_same_verbs(result, tmp_path):
    effects = result.effects()
    start = list(effects.columns).index("theta")
    expected = [
        "theta",
        "std_error",
        "conf_low",
        "conf_high",
        "p_value",
        "regime",
        "ratio",
        "method",
    ]
    assert list(effects.columns[start : start + 8]) == expected
    risks = result.individualize([0.1, 0.6])
    assert_allclose(
        risks.risk, srr.treated_risk(risks.baseline, np.repeat(effects.theta.to_numpy(), 2))
    )
    assert_allclose(result.compare_measures([0.1, 0.6]).risk_theta, risks.risk)
    assert "θ" in str(result.summary())
    assert "θ" in repr(result)
    assert "CI)" in result.table().as_text()
    assert "<table" in result._repr_html_()
    assert "<table" in result.summary()._repr_html_()
    for ax in (result.plot(), result.plot("measures", row=0)):
        ax.figure.savefig(tmp_path / "plot.png", dpi=30)
        assert ax.lines


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((0.5, "or"), {}, "control_risk="),
        ((0.8, "rr"), {"conf_low": 0.5, "conf_high": 1.2}, "control_risk="),
        ((3, "rr"), {"control_risk": 0.5}, "implies the risk 1.5"),
        ((0.5, "rr"), {"conf_low": 0.6, "conf_high": 0.9}, "do not hold"),
        ((0.5, "rr"), {"conf_low": 0.3}, "both"),
        ((3.2,), {}, "between -1 and 1"),
        ((2, "rr"), {"control_risk": 5}, "0.05"),
    ],
)
def test_figures_that_do_not_add_up(arguments, options, message):
    with pytest.raises(srr.InputError, match=message):
        srr.published(*arguments, **options)


def test_net_benefit_turns_at_its_threshold():
    effects = {
        "stroke": srr.published(-0.5, conf_low=-0.6, conf_high=-0.3),
        "bleed": srr.published(0.02, conf_low=0.01, conf_high=0.04),
    }
    utility = {"stroke": -10, "bleed": -4}
    patients = pd.DataFrame(
        {"stroke": [0.04, 0.01], "bleed": 0.01}, index=["Patient A", "Patient B"]
    )
    choice = srr.net_benefit(effects, patients, utility)
    assert choice.total.net_benefit.tolist() == pytest.approx([0.2 - 0.0792, 0.05 - 0.0792])
    assert choice.total.treat.to_dict() == {"Patient A": True, "Patient B": False}
    assert choice.total.conf_low.iloc[0] == pytest.approx(0.1208 - np.hypot(0.08, 0.0792))
    assert choice.outcomes.treat_if.tolist() == ["above", "always", "above", "above"]
    for row in choice.outcomes.dropna().itertuples():
        there = patients.loc[row.patient].to_dict() | {row.outcome: row.threshold}
        assert srr.net_benefit(effects, there, utility).total.net_benefit.item() == pytest.approx(
            0, abs=1e-12
        )
    assert "Patient A" in repr(choice)
    with pytest.raises(srr.InputError, match="utility needs"):
        srr.net_benefit(effects, patients, {"stroke": -1})
