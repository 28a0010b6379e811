"""A trial on the scale that its protocol names."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.stats.multitest import multipletests
from statsmodels.stats.proportion import score_test_proportions_2indep

import switchrr as srr
from tests.helpers import ADJUSTED, dataset

ARM = {"treatment": "indomethacin"}
COUNTS = {"y": [50, 40], "n": 1000, "a": [1, 0]}
NAMES = {"rr": "risk ratio", "rd": "risk difference", "or": "odds ratio"}


def test_a_margin_stays_on_its_own_scale():
    report = srr.trial("y ~ 1", COUNTS, treatment="a", trials="n", measure="rr", margin=1.3)
    test = report.margin_test().iloc[0]
    expected = score_test_proportions_2indep(50, 1000, 40, 1000, 1.3, "ratio", "smaller")
    assert test.p_below == pytest.approx(expected.pvalue)
    assert (test.measure, test.estimate, round(test.conf_high, 2)) == ("rr", 1.25, 1.87)
    assert report.summary().tables[-1].iloc[0, -1] == "not shown"
    with pytest.raises(srr.InputError, match="belongs to measure='rr'"):
        report.margin_test(measure="theta")
    assert report.margin_test(0.05, "rd").p_below.item() < 0.001


@pytest.mark.parametrize("measure", ["theta", *NAMES])
@pytest.mark.parametrize("options", [{}, {"cluster": "age"}, {"allocation": "sex"}])
def test_a_margin_at_a_limit_has_the_p_of_one_tail(trial, measure, options):
    report = srr.trial(ADJUSTED, trial, measure=measure, **ARM, **options)
    row = report.measures().query("analysis == 'adjusted' and measure == @measure").iloc[0]
    assert report.margin_test(row.conf_high).p_below.item() == pytest.approx(0.025)
    assert report.margin_test(row.conf_low).p_above.item() == pytest.approx(0.025)


def test_few_events_and_a_strong_covariate_keep_the_tail_of_non_inferiority():
    rng, normal = np.random.default_rng(0), special.ndtri((np.arange(5000) + 0.5) / 5000)
    truth = srr.effect(*(special.expit(-4.5 + 2 * normal + np.log(odds)).mean() for odds in (3, 1)))
    claims = 0
    for _ in range(300):
        x, a = rng.normal(size=200), rng.integers(2, size=200)
        data = {"x": x, "a": a, "y": rng.random(200) < special.expit(-4.5 + 2 * x + np.log(3) * a)}
        test = srr.trial("y ~ x", data, treatment="a", margin=truth).margin_test().iloc[0]
        assert (test.p_below < 0.025) == (test.conf_high < truth)
        claims += test.p_below < 0.025
    assert claims <= 0.036 * 300


def test_multiplicity_covers_the_margin():
    formulas = [f"cough_{time} > 0 ~ 1" for time in ("30min", "90min", "4h", "next_day")]
    report = srr.trial(
        formulas,
        dataset("licorice"),
        treatment="gargle",
        control="sugar",
        measure="rr",
        margin=1.1,
        multiplicity="Holm",
    )
    tests = report.margin_test()
    for name, own in [
        ("p_adjusted", "p_value"),
        ("p_below_adjusted", "p_below"),
        ("p_above_adjusted", "p_above"),
    ]:
        assert_allclose(tests[name], multipletests(tests[own], method="holm")[1])
    assert (tests.p_below < 0.025).sum() == 3
    assert report.summary().tables[-1].iloc[:, -1].tolist() == ["not shown"] * 3 + ["below"]
    assert "for no effect and for the margin" in report.methods


@pytest.mark.parametrize(("measure", "margin"), [("rr", 1.2), ("rd", 0.05), ("or", 1.25)])
def test_the_report_leads_with_its_measure_and_has_theta_in_one_row(trial, measure, margin):
    report = srr.trial(ADJUSTED, trial, measure=measure, margin=margin, **ARM)
    assert report.effects().equals(srr.trial(ADJUSTED, trial, **ARM).effects())
    headline, name = report.summary().notes[0], "marginal " * (measure == "or") + NAMES[measure]
    assert headline.startswith(f"Adjusted {name} = ")
    assert "lowers the risk, from 17.3% to 9.0%" in headline
    assert report.summary().as_text().count("θ") == 1
    lines = report.table().tables[0].iloc[:, 0].tolist()
    assert lines[4].startswith(name.capitalize())
    assert lines[5] == "Switch relative risk, θ"
    assert report.methods.startswith(f"The treatment effect was measured by the {name}.")
    assert "logistic standardisation" in report.methods
    ax = report.plot()
    assert ax.get_xlabel().startswith(name.capitalize())
    drawn = [line.get_xdata()[0] for line in ax.lines if line.get_marker() == "s"]
    assert_allclose(drawn, report.measures().query("measure == @measure").estimate)
    assert [line.get_xdata()[0] for line in ax.lines if line.get_linestyle() == "--"] == [margin]
    listed = srr.trial([ADJUSTED], trial, measure=measure, **ARM).table().tables[0]
    assert measure.upper() in listed.columns[3]
    assert "θ" not in str(listed.columns)


def test_a_ratio_without_events_is_said_to_be_unknown(trial, tmp_path):
    report = srr.trial("never ~ age", trial.assign(never=0), measure="rr", margin=2, **ARM)
    assert report.summary().notes[0].startswith("Risk ratio is not estimable")
    assert report.margin_test().p_value.item() == 1
    report.save(tmp_path / "report.html", ["sex"])


def test_missing_outcomes_are_judged_against_the_margin_on_its_scale():
    data = {"a": np.repeat([0, 1], 3), "y": [1, 0, np.nan] * 2, "n": [60, 232, 8] * 2}
    options = {"treatment": "a", "freq_weights": "n", "measure": "rd"}
    for margin, verdict in [(0.08, "8 points, depends on"), (0.1, "10 points, does not depend")]:
        notes = srr.trial("y ~ 1", data, margin=margin, **options).missing().summary().notes
        assert any(verdict in note for note in notes)
