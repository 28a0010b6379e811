"""The one score test: against a general optimiser, and as a property."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import switchrr as srr
from switchrr.core.comparison import RiskComparison
from switchrr.core.delta import TwoRisks
from tests.helpers import quietly, slow_z

MEASURES = ["theta", "rr", "rd", "or"]
GRIDS = {
    "theta": np.linspace(-0.999, 0.999, 801),
    "rd": np.linspace(-0.999, 0.999, 801),
    "rr": np.exp(np.linspace(-7, 7, 801)),
    "or": np.exp(np.linspace(-7, 7, 801)),
}
risks = st.floats(0.005, 0.995)
sizes = st.floats(10, 5000)


def compared(risk1, risk0, n1, n0, correlation, design_effects=None):
    variances = np.array([risk1 * (1 - risk1) / n1, risk0 * (1 - risk0) / n0])
    found = TwoRisks(risk1, risk0, *variances, correlation * np.sqrt(variances.prod()))
    if design_effects is None:
        return RiskComparison(found, n1, n0)
    clustered = TwoRisks(risk1, risk0, *variances * design_effects, found.cov)
    return RiskComparison(found, n1, n0, 12.0, clustered, 1.0)


def test_a_table_has_the_limits_of_miettinen_and_nurminen():
    found = srr.two_by_two(36, 154, 12, 77).measures().set_index("measure")
    expected = [[0.84824, 2.73225], [-0.03607, 0.17750], [0.81026, 3.36344]]
    assert_allclose(found.loc[["rr", "rd", "or"], ["conf_low", "conf_high"]], expected, atol=5e-6)


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize(
    "given", [(0.1, 0.2, 150, 90, 0.3), (0.7, 0.4, 40, 400, 0.6), (0.03, 0.02, 900, 700, -0.1)]
)
def test_limits_against_a_general_optimiser(measure, given):
    comparison = compared(*given)
    var1, var0, cov = comparison.risks[2:]
    found = [
        slow_z(given[:2], np.array([[var1, cov], [cov, var0]]), sum(given[2:4]), measure, limit)
        for limit in comparison.limits(measure, 0.05)
    ]
    assert_allclose(found, [1.959964, -1.959964], rtol=1e-6)


@settings(max_examples=150)
@example(0.03125, 0.5, 10.0, 10.0, 0.75, (4.0, 1.0), 0.01)
@given(
    risks,
    risks,
    sizes,
    sizes,
    st.floats(0, 0.8),
    st.none() | st.tuples(st.floats(1, 8), st.floats(1, 8)),
    st.sampled_from([0.01, 0.05, 0.2]),
)
def test_every_margin_agrees_with_its_interval_and_all_agree_at_the_null(
    risk1, risk0, n1, n0, correlation, design_effects, alpha
):
    comparison = compared(risk1, risk0, n1, n0, correlation, design_effects)
    for measure, grid in GRIDS.items():
        low, high = comparison.limits(measure, alpha)
        is_rejected = comparison.p_value(grid, measure) < alpha
        assert np.array_equal(is_rejected, (grid < low) | (grid > high)), measure
        null = float(measure in ("rr", "or"))
        assert comparison.z(null, measure) == pytest.approx(comparison.z(0.0), abs=1e-6)


def test_a_thousand_comparisons_are_each_what_it_is_alone():
    rng = np.random.default_rng(0)
    parts = [
        compared(*rng.uniform(0.05, 0.9, 2), 80, 120, rng.uniform(0, 0.5)) for _ in range(1000)
    ]
    limits = RiskComparison.combined(parts, np.array).all_limits(0.05)
    for row in (0, 500, 999):
        assert_allclose(limits[..., row], parts[row].all_limits(0.05), rtol=1e-10)


@pytest.mark.parametrize("events", [(3, 11), (0, 6), (40, 33)])
def test_the_same_risks_give_the_same_answer_everywhere(events):
    data, options = {"y": events, "n": 40, "a": [1, 0]}, {"treatment": "a", "trials": "n"}
    expected = srr.two_by_two(events[0], 40, events[1], 40)
    with quietly():
        strata, model = srr.stratified("y ~ 1", data, **options), srr.glm("y ~ 1", data, **options)
        doubly = srr.doubly_robust("y ~ 1", data, **options).fit()
        fits = strata, model.fit(), model.fit(method="robust"), doubly
        results = [
            srr.trial("y ~ 1", data, **options),
            strata,
            srr.pool_imputations([expected] * 3),
            *(each.marginalize(ci="score") for each in fits),
        ]
    for result in results:
        assert_allclose(
            result.measures().iloc[-7:, -3:], expected.measures().iloc[:, -3:], 1e-5, 1e-7
        )
        assert result.effects().p_value.item() == pytest.approx(expected.effects().p_value.item())
        assert result.effects().method.item() == "score"
