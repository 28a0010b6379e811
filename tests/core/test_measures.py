import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import switchrr as srr
from switchrr.core import measures
from switchrr.core.comparison import RiskComparison
from switchrr.core.counts import Counts

MEASURES = ["theta", "rr", "sr", "rd", "or"]
risks = st.floats(0, 1, allow_subnormal=False)
inner_risks = st.floats(1e-4, 1 - 1e-4)


@pytest.mark.parametrize(
    ("measure", "expected"),
    [("theta", 0.25), ("rr", 2), ("sr", 0.75), ("rd", 0.2), ("or", 8 / 3), ("RR", 2)],
)
def test_by_hand(measure, expected):
    assert srr.effect(0.4, 0.2, measure) == pytest.approx(expected)


@given(inner_risks, inner_risks, st.sampled_from(MEASURES), st.sampled_from(MEASURES))
def test_applying_and_converting_undo_measuring(risk1, risk0, measure, other):
    value = srr.effect(risk1, risk0, measure)
    assert srr.treated_risk(risk0, value, measure) == pytest.approx(risk1)
    expected = srr.effect(risk1, risk0, other)
    assert srr.convert(value, risk0, measure, other) == pytest.approx(expected, abs=1e-9)


@given(risks, st.floats(-1, 1))
def test_theta_never_predicts_an_impossible_risk(baseline, theta):
    assert 0 <= srr.treated_risk(baseline, theta) <= 1


@given(inner_risks, inner_risks)
def test_recoding_negates_theta(risk1, risk0):
    assert srr.effect(1 - risk1, 1 - risk0) == pytest.approx(-srr.effect(risk1, risk0), abs=1e-10)


def test_exact_at_the_ends():
    assert srr.effect([0, 1, 0, 1, 0, 1], [0, 1, 1, 0, 0.3, 0.3]).tolist() == [0, 0, -1, 1, -1, 1]
    assert srr.treated_risk([0, 1, 0.3, 0.3], [-0.5, 0.5, -1, 1]).tolist() == [0, 1, 0, 1]
    assert srr.effect([0, 1, 0.5], [0, 1, 0], "or").tolist() == [1, 1, np.inf]
    assert srr.treated_risk([0, 1, 0.5, 1], [3, 3, np.inf, 0], "or").tolist() == [0, 1, 1, 1]


def test_a_tiny_theta_keeps_its_digits():
    assert srr.effect(3e-18, 1e-18) == pytest.approx(2e-18, rel=1e-12, abs=0)
    assert srr.treated_risk(1e-18, 2e-18) == pytest.approx(3e-18, rel=1e-12, abs=0)


def test_series_keep_their_index_and_are_matched_by_label():
    risk1 = pd.Series([0.1, 0.6], index=["a", "b"])
    risk0 = pd.Series([0.2, 0.4], index=["b", "a"], dtype="Float64")
    assert srr.effect(risk1, risk0).to_dict() == pytest.approx({"a": -0.75, "b": 0.5})
    with pytest.raises(srr.InputError, match="index"):
        srr.effect(risk1, pd.Series([0.2, 0.4]))


def test_broadcasts():
    assert srr.treated_risk([[0.1], [0.2]], [-0.5, 0, 0.5]).shape == (2, 3)


def test_an_impossible_prediction_is_flagged_and_not_clipped():
    with pytest.warns(srr.SwitchWarning, match="impossible risk 1.5"):
        assert srr.treated_risk(0.5, 3, "rr") == 1.5
    with pytest.raises(srr.InputError, match="implies"):
        srr.convert(3, 0.5, "rr")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: srr.effect(5, 0.1), "risk1.*0.05"),
        (lambda: srr.treated_risk(0.1, 1.5), "θ must lie between -1 and 1"),
        (lambda: srr.effect(0.1, 0.1, "hr"), "Choose from"),
        (lambda: srr.effect([0.1] * 2, [0.1] * 3), "one length"),
        (lambda: srr.effect("a", 0.1), "numbers"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(srr.InputError, match=message):
        call()


@pytest.mark.parametrize("measure", measures.MEASURES.values(), ids=measures.MEASURES)
@pytest.mark.parametrize("risk1", [0.1, 0.55])
def test_each_measure_agrees_with_itself(measure, risk1):
    value, step = measure.of(np.array(risk1), np.array(0.3)), 1e-6
    assert measure.apply(0.3, value) == pytest.approx(risk1)
    assert measure.direction * (value - measure.null) * (risk1 - 0.3) > 0
    assert measure.to_link(value) * (risk1 - 0.3) > 0
    rise = measure.apply(0.3 + step, value) - measure.apply(0.3 - step, value)
    assert measure.slope(0.3, value) == pytest.approx(rise / (2 * step))

    table, grid = Counts(*np.array([12.0, 40, 9, 50])), np.linspace(0, 1, 100_001)[1:-1]
    grid = grid[np.abs(measure.apply(grid, value) - 0.5) < 0.5]
    likelihood = stats.binom.pmf(12, 40, measure.apply(grid, value)) * stats.binom.pmf(9, 50, grid)
    assert measure.likeliest_risks(table, value)[1] == pytest.approx(
        grid[likelihood.argmax()], abs=1e-5
    )


def test_the_survival_ratios_score_limits_are_the_risk_ratios_of_the_survivors():
    tables = Counts(*np.array([[27.0], [295], [52], [307]]))
    found = RiskComparison.of_tables(tables).limits("sr", 0.05)
    np.testing.assert_allclose(
        found, RiskComparison.of_tables(tables.complement()).limits("rr", 0.05)
    )
