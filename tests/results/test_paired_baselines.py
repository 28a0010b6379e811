"""Giving each θ its own baseline risk."""

import pytest
from numpy.testing import assert_allclose

import switchrr as srr


def test_each_row_says_which_table_it_is_from_and_tables_can_be_paired():
    bcg = srr.datasets.load("bcg").set_index("study").iloc[:12]
    tables, baselines = (
        srr.two_by_two(bcg.events1, bcg.n1, bcg.events0, bcg.n0),
        bcg.events0 / bcg.n0,
    )
    crossed = tables.individualize(baselines)
    assert crossed.study.tolist() == bcg.index.repeat(12).tolist()
    assert_allclose(crossed.theta, tables.effects().theta.repeat(12))
    for given_as in baselines[::-1], baselines.to_dict(), baselines.tolist():
        own = tables.individualize(given_as, paired=True)
        assert_allclose(own.risk, bcg.events1 / bcg.n1)
        assert own.study.tolist() == bcg.index.tolist()
    assert_allclose(tables.compare_measures(baselines, paired=True).risk_or, own.risk)
    for wrong in baselines[1:], baselines.reset_index(drop=True), 0.1:
        with pytest.raises(srr.InputError, match="one baseline for each"):
            tables.individualize(wrong, paired=True)


def test_strata_are_paired_by_their_level(trial):
    strata = srr.stratified("pancreatitis ~ sex", trial, treatment="indomethacin")
    risks = strata.individualize({"male": 9 / 60, "female": 43 / 247}, paired=True)
    assert_allclose(risks.risk, [20 / 229, 7 / 66])
