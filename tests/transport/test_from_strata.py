import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import switchrr as srr
from tests.helpers import INTERVAL, dataset, quietly


def with_ends(low, *ends):
    return st.one_of(st.sampled_from(ends), st.floats(low, 1).map(lambda value: round(value, 6)))


stratum = st.tuples(with_ends(-1, -1.0, 0.0, 1.0), with_ends(0, 0.0, 1.0), with_ends(0, 0.0, 1.0))


def test_the_reference_weights():
    whole = srr.marginalize([-0.5, 0, 0.2], [0.4, 0.2, 0.1], [0.5, 0.3, 0.2])
    assert whole.theta == pytest.approx(-0.228571, abs=1e-6)
    assert_allclose(whole.weights, [0.536585, 0.264808, 0.198606], atol=1e-6)
    assert "no limits" in str(whole.summary())


@settings(max_examples=400)
@given(st.lists(stratum, min_size=1, max_size=6))
def test_weights_are_a_distribution_that_reproduces_theta(strata):
    theta, baseline, share = np.transpose(strata)
    assume(share.sum() > 0)
    with quietly():
        whole = srr.marginalize(theta, baseline, share)
    risks = (
        np.average(each, weights=share) for each in (srr.treated_risk(baseline, theta), baseline)
    )
    risk1, risk0 = np.clip(list(risks), 0, 1)
    assert srr.treated_risk(risk0, whole.theta) == pytest.approx(risk1, abs=1e-12)
    assert whole.weights.min() >= 0
    assert whole.weights.sum() == pytest.approx(1)
    if theta[share > 0].min() - 1e-9 <= whole.theta <= theta[share > 0].max() + 1e-9:
        assert whole.weights @ theta == pytest.approx(whole.theta, abs=1e-9)
    else:  # nobody can be affected: no mean of these θ is 0
        assert (whole.theta, len(whole.warnings)) == (0, 1)


def test_one_stratum_is_a_table(trial):
    whole = srr.stratified("pancreatitis ~ 1", trial, treatment="indomethacin").marginalize()
    table = srr.two_by_two(27, 295, 52, 307, "delta").effects()
    assert_allclose(whole.effects()[INTERVAL], table[INTERVAL])
    risks = whole.risks.set_index("quantity")
    assert_allclose(risks.loc["rr"], 1 + table[INTERVAL].iloc[0])
    assert_allclose(risks.loc["risk1"], [27 / 295, 0.06366, 0.12989], atol=1e-5)  # Wilson


def test_delta_counts_the_sampling_of_the_shares():
    # With opposite, nearly certain effects, nearly all the variance is that of the shares.
    data = {"v": ["a", "a", "b", "b"], "arm": [0, 1] * 2, "n": 2000, "y": [1990, 10, 10, 1990]}
    strata = srr.stratified("y ~ v", data, treatment="arm", trials="n")
    delta, resampled = (
        strata.marginalize(ci=ci, rng=0).risks.iloc[3] for ci in ("delta", "bootstrap")
    )
    assert delta.conf_high == pytest.approx(1.96 * np.sqrt((0.99**2 + 0.0199) / 8000), rel=1e-3)
    assert resampled.conf_high == pytest.approx(delta.conf_high, rel=0.1)


def test_transport_keeps_theta_and_takes_the_targets_baselines():
    strata = srr.stratified("y ~ v", dataset("mixed_regimes"), treatment="a")
    target = pd.DataFrame({"v": ["C", "A", "B"], "share": [10, 30, 0], "baseline": [0.1, 0.6, 0.2]})
    theta = strata.effects().theta
    delta, resampled = (strata.marginalize(target, ci=ci, rng=0) for ci in ("delta", "bootstrap"))
    assert delta.theta == pytest.approx(srr.marginalize(theta[[0, 2]], [0.6, 0.1], [3, 1]).theta)
    assert delta.strata.v.tolist() == ["A", "C"]
    assert_allclose(delta.risks.iloc[1, 1:].astype(float), 0.475)
    assert_allclose(delta.effects()[INTERVAL], resampled.effects()[INTERVAL], atol=0.03)


def test_transport_of_one_stratum_keeps_its_interval_across_the_null():
    data = {"y": [22, 20], "n": 1000, "a": [1, 0]}
    strata = srr.stratified("y ~ 1", data, treatment="a", trials="n")
    whole = strata.marginalize({"share": 1, "baseline": 0.5})
    assert_allclose(whole.effects()[INTERVAL], strata.effects()[INTERVAL])


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ({"site": "Mayo", "sex": "male", "share": 1, "baseline": 0.1}, "'Mayo'"),
        (
            {"site": "Case", "sex": "male", "share": 1, "baseline": 0.1},
            "site = 'Case' and sex = 'male'",
        ),
        ({"site": "UM", "sex": "male", "share": 1}, "no column 'baseline'"),
        ({"site": "UM", "sex": None, "share": 1, "baseline": 0.1}, "lacks a value"),
        ({"site": "UM", "sex": "male", "share": 1, "baseline": 10}, "between 0 and 1"),
    ],
)
def test_a_target_that_cannot_be_reached(trial, target, message):
    with quietly(), pytest.raises(srr.InputError, match=message):
        srr.stratified("pancreatitis ~ site + sex", trial, treatment="indomethacin").marginalize(
            target
        )


@pytest.mark.parametrize("ci", ["delta", "bootstrap"])
def test_a_marginal_risk_of_zero_has_the_score_interval(ci):
    strata = srr.stratified("y ~ 1", {"y": [0, 6], "n": 40, "a": [1, 0]}, treatment="a", trials="n")
    with pytest.warns(srr.SwitchWarning):
        whole = strata.marginalize(ci=ci)
    assert_allclose(whole.effects()[INTERVAL].iloc[0], [-1, -1, -0.38908786])
    assert whole.risks.notna().all(axis=None)
