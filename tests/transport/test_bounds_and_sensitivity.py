"""Bounds, two trials, and sensitivity."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import switchrr as srr
from tests.helpers import dataset

shares = st.floats(0.01, 0.99)


def vitamin_a(*places):
    d = dataset("vitamin_a").set_index("study").loc[list(places)]
    return srr.two_by_two(d.events1, d.n1, d.events0, d.n0)


def test_aceh_bounds_west_java():
    row = srr.bounds(vitamin_a("Aceh"), 250 / 5445).iloc[0]
    assert (row.lower, row.upper) == pytest.approx((0.00750, 0.03352), abs=5e-6)
    assert row.conf_low < row.lower < 186 / 5775 < row.upper < row.conf_high


def test_two_trials_predict_sarlahi():
    row = srr.identify(vitamin_a("Aceh", "West Java"), 210 / 14143).iloc[0]
    assert row.risk == pytest.approx(0.01068, abs=5e-6)
    assert row.conf_low < 152 / 14487 < row.conf_high


@given(shares, shares, shares, st.sampled_from([0, 0.05, 0.5, 1]))
def test_bounds_solve_the_linear_programme(risk1, risk0, baseline, cap):
    row = srr.bounds(
        srr.published(srr.effect(risk1, risk0), control_risk=risk0), baseline, cap
    ).iloc[0]
    limits = [(0, cap), (0, 1)] if risk1 < risk0 else [(0, 1), (0, cap)]
    change = np.array([1 - baseline, -baseline])
    low, high = (
        baseline
        + sign
        * optimize.linprog(
            sign * change, A_eq=[[1 - risk0, -risk0]], b_eq=[risk1 - risk0], bounds=limits
        ).fun
        for sign in (1, -1)
    )
    assert (row.lower, row.upper) == pytest.approx((low, high), abs=1e-5)


@pytest.mark.parametrize("table", [(101, 12991, 130, 12209), (22, 1000, 20, 1000)])
def test_with_no_opposite_effect_the_limits_invert_a_chi_squared_test_of_theta(table):
    trial = srr.two_by_two(*table)
    row = srr.bounds(trial, 0.5, cap=0).iloc[0]
    assert row.lower == pytest.approx(row.upper) == trial.individualize(0.5).risk.item()
    events, n, control = (
        np.array([table[::2]]).T,
        np.array([table[1::2]]).T,
        np.linspace(0.005, 0.04, 20_000),
    )
    for limit in (row.conf_low, row.conf_high):
        risks = np.array([srr.treated_risk(control, srr.effect(limit, 0.5)), control])
        pearson = ((events - n * risks) ** 2 / (n * risks * (1 - risks))).sum(axis=0)
        assert pearson.min() == pytest.approx(3.841459, abs=1e-3)


def test_a_trial_without_control_events_says_nothing_of_prevention():
    row = srr.bounds(srr.two_by_two(10, 100, 0, 100), 0.5).iloc[0]
    assert (row.lower, row.upper) == pytest.approx((0.05, 0.55))


def test_each_limit_is_where_the_three_points_stop_lying_on_a_line():
    events1, events0 = np.array([300, 700]), np.array([200, 1000])
    row = srr.identify(srr.two_by_two(events1, 2000, events0, 2000, "delta"), 0.3).iloc[0]
    risks = np.append(events1, events0) / 2000

    def area(risks, new):
        corners = [[*risks[:2], new], [*risks[2:], 0.3], [1, 1, 1]]
        return np.linalg.det(corners)

    for limit in [row.conf_low, row.conf_high]:
        slopes = np.array([area(risks + step, limit) - area(risks, limit) for step in np.eye(4)])
        error = np.sqrt(slopes**2 @ (risks * (1 - risks) / 2000))
        assert abs(area(risks, limit)) / error == pytest.approx(1.959964)
    assert row.conf_low < row.risk < row.conf_high


@pytest.mark.parametrize(
    ("events1", "events0", "message"),
    [
        ([1, 60], [10, 30], "contradict the model"),
        ([5, 6], [10, 10], "one control risk"),
        (5, 10, "two trials"),
    ],
)
def test_trials_that_identify_nothing(events1, events0, message):
    with pytest.raises(srr.InputError, match=message):
        srr.identify(srr.two_by_two(events1, 100, events0, 100), 0.2)


def test_myocarditis_tips_at_823():
    result = srr.sensitivity(0.000027, 0.01, threshold=0.032)
    assert round(result.tipping_point) == 823
    assert srr.sensitivity(
        0.000027, 0.01, k=result.tipping_point
    ).table.risk.item() == pytest.approx(0.032)
    assert "k = 823" in repr(result)
    assert result.plot().get_xlim()[1] > 823


def test_a_threshold_on_the_other_side_is_never_reached():
    result = srr.sensitivity(-0.5, 0.1, threshold=0.2)
    assert result.tipping_point is None
    assert result.table.risk.min() == pytest.approx(0, abs=1e-12)
    with pytest.raises(srr.InputError, match="more than everyone"):
        srr.sensitivity(-0.5, 0.1, k=3)
