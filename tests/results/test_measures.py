"""The RR, RD, OR and number needed to treat beside θ."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.stats.proportion import confint_proportions_2indep, proportion_confint

import switchrr as srr
from tests.helpers import quietly, simulate

NULLS = pd.Series({"theta": 0, "rr": 1, "rd": 0, "or": 1})
TABLES = [(27, 295, 52, 307), (31, 399, 21, 396), (38, 55, 17, 52), (2, 15, 9, 12)]


def by_measure(result):
    return result.measures().set_index("measure")[["estimate", "conf_low", "conf_high"]]


def assert_agree(measures):
    """Every comparison's intervals hold their estimates, and give one verdict."""
    for start in range(0, len(measures), 7):
        rows = measures.iloc[start : start + 7].set_index("measure")
        assert ((rows.conf_low <= rows.estimate) & (rows.estimate <= rows.conf_high)).all(), rows
        contrasts = rows.loc[NULLS.index]
        verdicts = (contrasts.conf_low > NULLS).astype(int) - (contrasts.conf_high < NULLS)
        assert verdicts.nunique() == 1, rows
        assert np.isfinite(rows.conf_high["nnt"]) == bool(verdicts["theta"]), rows


@pytest.mark.parametrize("table", TABLES)
def test_against_statsmodels(table):
    found = by_measure(srr.two_by_two(*table, alpha=0.1)).iloc[:, 1:]
    for ours, theirs in [("rr", "ratio"), ("or", "odds-ratio")]:
        with np.errstate(invalid="ignore"):
            expected = confint_proportions_2indep(*table, method="score", compare=theirs, alpha=0.1)
        assert_allclose(found.loc[ours], expected, rtol=1e-5)
    assert_allclose(found.loc["risk1"], proportion_confint(*table[:2], 0.1, "wilson"))
    assert_allclose(found.loc["risk0"], proportion_confint(*table[2:], 0.1, "wilson"))


@pytest.mark.parametrize(
    ("table", "limits"),
    [
        ((56, 70, 48, 80), (0.0528, 0.3382)),
        ((9, 10, 3, 10), (0.1700, 0.8406)),
        ((5, 56, 0, 29), (-0.0326, 0.1933)),
        ((0, 10, 0, 20), (-0.1658, 0.2844)),
        ((10, 10, 0, 20), (0.7156, 1)),
    ],
)
def test_the_difference_against_newcombes_table(table, limits):
    # Newcombe (1998), Statistics in Medicine 17, 873-890, table II: Miettinen and Nurminen.
    assert_allclose(by_measure(srr.two_by_two(*table)).loc["rd"].iloc[1:], limits, atol=6e-5)


@pytest.mark.parametrize("table", TABLES)
def test_the_difference_against_brute_force(table):
    events, n = np.array(table[::2]), np.array(table[1::2])
    for limit in by_measure(srr.two_by_two(*table)).loc["rd"].iloc[1:]:
        shift = np.array([limit, 0])
        best = optimize.minimize_scalar(
            lambda risk0, shift=shift: -stats.binom.logpmf(events, n, risk0 + shift).sum(),
            bounds=(max(-limit, 0), min(1 - limit, 1)),
            options={"xatol": 1e-10},
        )
        risks = best.x + shift
        variance = np.sum(risks * (1 - risks) / n) * n.sum() / (n.sum() - 1)
        assert abs((events / n) @ [1, -1] - limit) / variance**0.5 == pytest.approx(1.959964)


def test_every_small_table_gives_one_verdict():
    treated, control = np.transpose(list(itertools.product(range(13), range(10))))
    assert_agree(srr.two_by_two(treated, 12, control, 9).measures())


@pytest.mark.parametrize("ci", ["delta", "bootstrap"])
def test_another_interval_for_theta_moves_no_other_limit(ci):
    with quietly():
        found = by_measure(srr.two_by_two(0, 12, 3, 9, ci, rng=0))
    pd.testing.assert_frame_equal(
        found.drop("theta"), by_measure(srr.two_by_two(0, 12, 3, 9)).drop("theta")
    )


@given(st.lists(st.integers(0, 30), min_size=4, max_size=4).filter(any))
def test_pairs_give_one_verdict(cells):
    assert_agree(srr.paired(*cells).measures())


@pytest.mark.parametrize("seed", range(12))
def test_strata_and_marginal_effects_give_one_verdict(seed):
    data = simulate(seed, n=200, theta=[-0.35, 0.15][seed % 2], intercept=seed % 3 - 2)
    data = data.assign(w=1 + data.v + (data.z > 0), ward=data.index % 20)
    options = [{}, {"weights": "w"}, {"cluster": "ward"}][seed // 4]
    target = {"v": [0, 1, 2], "share": [1, 2, 3], "baseline": [0.02, 0.5, 0.2]}
    with quietly():
        strata = srr.stratified("y ~ v", data, treatment="a", **options)
        fit = srr.glm("y ~ x", data, treatment="a").fit(method="robust")
        doubly = srr.doubly_robust("y ~ x", data, treatment="a", **options).fit()
        for result in [
            strata,
            strata.marginalize(),
            strata.marginalize(target),
            strata.marginalize(ci="bootstrap", n_resamples=200, rng=0),
            fit.marginalize(),
            fit.marginalize(data.head(30)),
            doubly.marginalize(),
            *(each.marginalize(ci="score") for each in (strata, fit, doubly)),
        ]:
            assert_agree(result.measures())


def test_a_stratum_without_an_arm_keeps_its_rows(trial):
    trial = trial[(trial.sex == "female") | (trial.indomethacin == 1)]
    with quietly():
        measures = srr.stratified("pancreatitis ~ sex", trial, treatment="indomethacin").measures()
    assert list(measures) == ["sex", "measure", "estimate", "conf_low", "conf_high"]
    assert measures.estimate.isna().tolist() == [False] * 7 + [True] * 7
    assert_allclose(measures.estimate[:7], srr.two_by_two(20, 229, 43, 247).measures().estimate)
