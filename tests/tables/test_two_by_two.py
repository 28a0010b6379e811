import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import switchrr as srr
from tests.helpers import INTERVAL, REFERENCE, quietly

arm = st.integers(1, 300).flatmap(lambda n: st.tuples(st.integers(0, n), st.just(n)))
METHODS = ["score", "delta", "bootstrap", "bca"]


def test_reference_score_intervals():
    expected = pd.read_csv(REFERENCE / "two_by_two.csv").set_axis(list("abcdefghijkl"))
    effects = srr.two_by_two(expected.events1, expected.n1, expected.events0, expected.n0).effects()
    assert_allclose(effects[INTERVAL], expected[INTERVAL], atol=1e-6, rtol=0)
    assert list(effects.index) == list(expected.index)


def test_delta_takes_each_limit_from_its_own_scale():
    row = srr.two_by_two(18, 1000, 20, 1000, "delta").effects().iloc[0]
    dead, living = (
        sm.stats.Table2x2([[18, 982], [20, 980]]),
        sm.stats.Table2x2([[982, 18], [980, 20]]),
    )
    assert row.conf_low == pytest.approx(dead.riskratio_confint()[0] - 1)
    assert row.conf_high == pytest.approx(1 - living.riskratio_confint()[0])
    assert row.p_value == pytest.approx(dead.riskratio_pvalue())


@given(arm, arm, st.sampled_from(METHODS))
def test_an_interval_holds_its_estimate_and_stays_in_range(treated, control, ci):
    with quietly():
        row = srr.two_by_two(*treated, *control, ci, n_resamples=200, rng=0).effects().iloc[0]
    assert -1 <= row.conf_low <= row.theta <= row.conf_high <= 1
    assert row.conf_low < row.conf_high
    assert 0 <= row.p_value <= 1
    assert row.std_error > 0


@given(st.tuples(*[st.integers(0, 40)] * 4).filter(sum), st.sampled_from(METHODS))
def test_a_paired_interval_holds_its_estimate_and_stays_in_range(cells, ci):
    with quietly():
        row = srr.paired(*cells, ci, n_resamples=200, rng=0).effects().iloc[0]
    assert -1 <= row.conf_low <= row.theta <= row.conf_high <= 1
    assert row.conf_low < row.conf_high


@given(arm, arm, st.sampled_from(["score", "delta"]))
def test_recoding_mirrors_the_interval_and_the_p_value_agrees(treated, control, ci):
    (x1, n1), (x0, n0) = treated, control
    one, other = (
        srr.two_by_two(a, n1, b, n0, ci).effects() for a, b in [(x1, x0), (n1 - x1, n0 - x0)]
    )
    assert_allclose(one[INTERVAL], -other[["theta", "conf_high", "conf_low"]], atol=1e-7)
    if ci == "score" or min(x1, x0, n1 - x1, n0 - x0) > 0:
        assert (one.p_value.item() < 0.05) == (one.conf_low.item() * one.conf_high.item() > 0)


@pytest.mark.parametrize("ci", ["score", "delta"])
@pytest.mark.parametrize(("baseline", "theta"), [(0.02, -0.1), (0.02, 0.01), (0.95, 0.3), (0.5, 0)])
def test_exact_coverage_where_the_symmetric_interval_fails(ci, baseline, theta):
    x1, x0 = (each.ravel() for each in np.mgrid[:51, :51])
    effects = srr.two_by_two(x1, 50, x0, 50, ci).effects()
    chance = stats.binom.pmf(x1, 50, srr.treated_risk(baseline, theta)) * stats.binom.pmf(
        x0, 50, baseline
    )
    assert chance @ ((effects.conf_low <= theta) & (theta <= effects.conf_high)) >= 0.94


@pytest.mark.parametrize(("ci", "method"), [("bootstrap", "percentile"), ("bca", "BCa")])
def test_bootstrap_agrees_with_scipy(ci, method):
    arms = np.arange(295) < 27, np.arange(307) < 52

    def theta(treated, control, axis):
        return srr.effect(treated.mean(axis), control.mean(axis))

    expected = stats.bootstrap(arms, theta, n_resamples=20_000, method=method, random_state=0)
    row = srr.two_by_two(27, 295, 52, 307, ci, n_resamples=100_000, rng=0).effects().iloc[0]
    assert_allclose([row.conf_low, row.conf_high], expected.confidence_interval, atol=0.01)
    assert row.std_error == pytest.approx(expected.standard_error, rel=0.03)


def test_a_seed_fixes_the_bootstrap():
    first, again, other = (
        srr.two_by_two(27, 295, 52, 307, "bca", rng=seed).effects() for seed in (1, 1, 2)
    )
    assert first.equals(again)
    assert not first.equals(other)


def test_a_zero_cell_falls_back_to_the_score_interval_and_says_so():
    with pytest.warns(srr.SwitchWarning, match="zero cell"):
        result = srr.two_by_two([0, 10], 40, 6, 40, "bootstrap", rng=0)
    assert result.effects().method.tolist() == ["score", "bootstrap"]
    assert result.effects().conf_high[0] == pytest.approx(-0.38908786)


@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")  # scipy's, in the check
@pytest.mark.parametrize("cells", [(20, 5, 20, 55), (1, 7, 1, 12), (9, 4, 3, 30)])
def test_paired_score_limits_against_a_constrained_fit(cells):
    row, n = srr.paired(*cells).effects().iloc[0], sum(cells)
    for theta in (row.conf_low, row.conf_high):
        counts, ratio = np.array(cells if theta < 0 else cells[::-1]), 1 - abs(theta)
        restrictions = optimize.LinearConstraint(
            [[1, 1, 1, 1], [1 - ratio, 1, -ratio, 0]], [1, 0], [1, 0]
        )
        shares = optimize.minimize(
            lambda f, counts=counts: -special.xlogy(counts, f).sum() / n,
            np.full(4, 0.25),
            bounds=[(1e-9, 1)] * 4,
            constraints=restrictions,
            tol=1e-14,
        ).x
        assert np.sum((counts - n * shares) ** 2 / (n * shares)) == pytest.approx(
            3.841459, abs=1e-3
        )
    mcnemar = sm.stats.mcnemar(np.reshape(cells, (2, 2)), exact=False, correction=False)
    assert row.p_value == pytest.approx(mcnemar.pvalue)


def test_paired_delta_and_bootstrap_use_the_pairing():
    delta = srr.paired(200, 50, 200, 550, "delta").effects().iloc[0]
    assert delta.std_error == pytest.approx(250 / 400 * np.sqrt(250 / (250 * 400)))
    resampled = srr.paired(200, 50, 200, 550, "bootstrap", n_resamples=20_000, rng=0).effects()
    assert resampled.std_error.item() == pytest.approx(delta.std_error, rel=0.02)


def test_a_small_theta_is_printed_with_its_digits():
    text = repr(srr.two_by_two(39, 1_000_000, 12, 1_000_000))
    assert "0.000027" in text
    assert "0.999973" in text


@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        (([1, -2], 10, 3, 10), {}, "negative count \\(-2\\) in row 1"),
        (
            (1, 10, pd.Series({"a": 3, "b": 30}), 10),
            {},
            "more events than patients \\(30\\) in row 'b'",
        ),
        ((0.1, 10, 3, 10), {}, "not risks"),
        ((0, 0, 3, 10), {}, "no patients"),
        ((np.nan, 10, 3, 10), {}, "missing"),
        ((1, 10, 3, 10), {"ci": "wald"}, "not offered"),
        ((1, 10, 3, 10), {"alpha": 0.95}, "alpha=0.05"),
        ((1, 10, 3, 10), {"n_resamples": 10**9}, "1,000,000"),
    ],
)
def test_bad_input(counts, options, message):
    with pytest.raises(srr.InputError, match=message):
        srr.two_by_two(*counts, **options)


def test_a_very_rare_increase_keeps_its_digits():
    def scaled(n):
        data = {"y": [30, 10], "n": n, "a": [1, 0]}
        strata = srr.stratified("y ~ 1", data, treatment="a", trials="n")
        return n * pd.concat([strata.effects(), strata.pooled("ml").effects()])[INTERVAL]

    assert_allclose(scaled(10**9), scaled(10**6), rtol=1e-3)
