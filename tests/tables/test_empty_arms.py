"""Tables in which an arm has no events, or nothing else."""

import numpy as np
import pandas as pd
import pytest

import switchrr as srr
from tests.helpers import quietly

STRATA = pd.DataFrame(
    {"s": [0, 0, 1, 1], "a": [1, 0, 1, 0], "e": [2, 0, 1, 0], "n": [20, 20, 15, 14]}
)


@pytest.mark.parametrize(
    "data", [STRATA, STRATA.assign(e=STRATA.n - STRATA.e), STRATA.assign(a=1 - STRATA.a)]
)
def test_mantel_haenszel_falls_back_on_the_score_test(data):
    with quietly():
        pooled = srr.stratified("e ~ s", data, treatment="a", trials="n").pooled()
    effects, measures = pooled.effects().iloc[0], pooled.measures().set_index("measure")
    gap, variance = 1 + 14 / 29, 20 * 20 * 2 * 38 / (40**2 * 39) + 15 * 14 * 28 / (29**2 * 28)
    assert pooled.cmh_test().statistic.item() == pytest.approx(gap**2 / variance)
    assert effects.p_value == pytest.approx(pooled.cmh_test().p_value.item())
    assert (round(effects.p_value, 3), effects.method) == (0.084, "score")
    for name, null in {"theta": 0, "rr": 1, "rd": 0, "or": 1}.items():
        assert measures.conf_low[name] < null < measures.conf_high[name]


def test_a_review_of_those_tables_agrees():
    studies = {"events1": [2, 1], "n1": [20, 15], "events0": [0, 0], "n0": [20, 14]}
    with quietly():
        review = srr.meta_analysis(studies, "mh")
        pooled = srr.stratified("e ~ s", STRATA, treatment="a", trials="n").pooled()
    found, expected = (
        each.measures().set_index("measure").loc[["theta", "rr", "or"]] for each in (review, pooled)
    )
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("table", [(13, 13, 64, 64), (0, 13, 0, 64), (0, 5, 1, 200)])
def test_the_correction_of_a_zero_cell_is_no_evidence_of_an_effect(table):
    assert srr.two_by_two(*table, ci="delta").effects().p_value.item() == 1
    rows = pd.DataFrame(
        {"s": [0, 0, 1, 1], "a": [1, 0] * 2, "e": [*table[::2], 5, 9], "n": [*table[1::2], 20, 20]}
    )
    with quietly():
        strata = srr.stratified("e ~ s", rows, treatment="a", trials="n", ci="delta")
    assert strata.effects().p_value[0] == 1
