"""Whether the data speak against a constant θ."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import switchrr as srr
from tests.helpers import dataset, quietly
from tests.meta.test_reference import by_arm

BASELINES = np.array([0.01, 0.02, 0.05, 0.1, 0.2, 0.4])


def studies_under(treated, n=2000):
    counts = {"events1": np.round(n * treated), "events0": np.round(n * BASELINES)}
    return pd.DataFrame(counts | {"n1": n, "n0": n, "study": list("ABCDEF")})


@pytest.fixture
def odds_doubled():
    return studies_under(special.expit(special.logit(BASELINES) + np.log(2)))


@pytest.mark.parametrize("name", ["bcg", "hine1989", "linde2005"])
def test_evidence_is_the_deviance_saved_over_the_heterogeneity(name):
    table = srr.meta_analysis(dataset(name), "mh").stability().set_index("measure")
    of_theta = table.deviance["theta"]
    spread = np.maximum(1, np.minimum(of_theta, table.deviance) / table.df)
    assert_allclose(table.evidence, (of_theta - table.deviance) / spread, atol=1e-5)


def test_a_constant_theta_is_not_faulted():
    review = srr.meta_analysis(studies_under(BASELINES + 0.1 * (1 - BASELINES)), "mh")
    assert review.stability().set_index("measure").verdict["or"] == "clearly worse than θ"
    assert "better_measure" not in review.findings(0.3)


def test_a_constant_odds_ratio_is_found_and_its_risks_are_given(odds_doubled):
    review = srr.meta_analysis(odds_doubled, "mh")
    assert review.stability().set_index("measure").verdict["or"] == "clearly better than θ"
    for text in (str(review), str(review.summary())):
        assert "odds ratio fits the studies clearly better" in " ".join(text.split())
    with pytest.warns(srr.SwitchWarning, match="the odds ratio 46"):
        risks = review.individualize(0.3)
    with pytest.warns(srr.SwitchWarning, match="clearly better"):
        findings = review.findings(0.3)
    assert risks.better_measure.item() == "or"
    assert risks.better_risk.item() == pytest.approx(6 / 13, abs=1e-3)
    assert risks.better_risk_low.item() < 6 / 13 < risks.better_risk_high.item()
    assert findings.better_with_per_1000.item() == pytest.approx(1000 * risks.better_risk.item())
    assert "by OR" in review.table(baseline=0.3).as_text()


def test_strata_get_the_same_check(odds_doubled):
    strata = srr.stratified("events ~ study", by_arm(odds_doubled), treatment="a", trials="n")
    review = srr.meta_analysis(odds_doubled, "mh")
    pd.testing.assert_frame_equal(strata.stability(), review.stability())
    with pytest.warns(srr.SwitchWarning, match="fits the strata clearly better"):
        assert strata.pooled().individualize(0.3).better_measure.item() == "or"


def test_the_evidence_does_not_flatter_theta_as_the_prediction_error_does():
    """The RR is constant, and the baselines are too alike to tell the measures apart."""
    rng, tables = np.random.default_rng(1), []
    for _ in range(30):
        baselines = rng.uniform(0.08, 0.12, 10)
        events1, events0 = rng.binomial(60, [2 * baselines, baselines])
        with quietly():
            review = srr.meta_analysis({"events1": events1, "n1": 60, "events0": events0, "n0": 60})
        tables.append(review.stability().set_index("measure"))
    assert np.mean([t.mean_error["theta"] < t.mean_error["rr"] for t in tables]) > 0.9
    assert np.mean([t.evidence["rr"] < -6 for t in tables]) < 0.1


def test_many_small_strata_are_no_evidence_against_a_true_theta():
    rng = np.random.default_rng(2)
    baselines = special.expit(rng.normal(-3, 0.7, 400))
    events1, events0 = rng.binomial(10, [srr.treated_risk(baselines, 0.03), baselines])
    review = srr.meta_analysis({"events1": events1, "n1": 10, "events0": events0, "n0": 10}, "mh")
    row = review.stability().set_index("measure").loc["or"]
    assert row.evidence > 6
    assert row.verdict == "too few events a table to tell"
    assert "better_measure" not in review.individualize(0.1)
