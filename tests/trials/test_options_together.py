"""Known answers where two of a trial's options meet, and who is left out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import switchrr as srr
from tests.helpers import INTERVAL, simulate

pytestmark = pytest.mark.filterwarnings("ignore::switchrr.SwitchWarning")


def rr(result):
    rows = result.measures().query("measure == 'rr'")
    rows = rows[rows.analysis == "adjusted"] if "analysis" in rows else rows
    return rows[["estimate", "conf_low", "conf_high"]].to_numpy()


def test_survivors_without_an_end_date_are_not_dropped_in_silence():
    died = np.arange(400) // 2 % 10 == 0
    data = pd.DataFrame({"a": np.arange(400) % 2, "died": died, "start": 0.0})
    data["end"] = np.where(died, 30, np.where(np.arange(400) < 80, 400, np.nan))
    with pytest.warns(srr.DataWarning, match="left out"):
        srr.trial("Surv(end - start, died) ~ 1", data, treatment="a", horizon=365)


@pytest.mark.parametrize("is_timed", [False, True])
def test_dropout_in_one_region_makes_no_interaction(is_timed):
    rng, n = np.random.default_rng(0), 100_000
    x, a, region = rng.uniform(-1.7, 1.7, n), rng.integers(2, size=n), rng.integers(2, size=n)
    rates = 0.4 * np.exp(0.7 * x), 0.12 * np.exp(0.5 * x) * 5.0 ** (a * region)
    event, lost = rng.exponential(size=(2, n)) / rates
    data = pd.DataFrame({"x": x, "a": a, "region": region, "t": np.minimum(event, lost)})
    data["y"] = event < lost if is_timed else np.where(lost < 1, np.nan, event < 1)
    formula, horizon = ("Surv(t, y) ~ x", 1) if is_timed else ("y ~ x", None)
    report = srr.trial(formula, data, treatment="a", dropout="x", horizon=horizon)
    regions = report.subgroups("region")
    assert_allclose(rr(regions)[:, 0], 1, atol=0.025)
    assert regions.effects().p_interaction[0] > 0.05


def test_identical_arms_agree_when_one_joins_late_and_all_close_together():
    rng, n = np.random.default_rng(0), 3000
    x, period = rng.normal(size=n), rng.integers(3, size=n)
    event, lost = rng.exponential(size=(2, n)) / [0.3 * np.exp(0.7 * x), 0.3 * np.exp(0.6 * x)]
    ends = np.minimum(lost, 3.3 - period - rng.random(n))
    one = pd.DataFrame({"x": x, "period": period, "t": np.minimum(event, ends), "y": event < ends})
    data = pd.concat([one.assign(a=0), one.assign(a=1), one[period > 0].assign(a=2)])
    options = {"treatment": "a", "control": 0, "allocation": "period", "dropout": "x"}
    assert_allclose(rr(srr.trial("Surv(t, y) ~ x", data, horizon=1, **options))[:, 0], 1)


def test_one_more_event_raises_the_upper_limit_under_uneven_allocation():
    def upper(events):
        data = pd.DataFrame({"period": [1, 1, 2, 2], "a": [1, 0, 1, 0], "n": [300, 300, 40, 260]})
        data["y"] = [events, 6, 0, 9]
        return rr(srr.trial("y ~ 1", data, treatment="a", trials="n", allocation="period"))[0, 2]

    assert upper(0) < upper(1) < upper(2)


def clustered(rng, arms, size):
    cluster = np.repeat(np.arange(len(arms)), size)
    x = rng.normal(size=len(cluster))
    y = rng.random(len(x)) < special.expit(-1 + x + 0.5 * rng.normal(size=len(arms))[cluster])
    return pd.DataFrame({"g": cluster, "a": np.array(arms)[cluster], "x": x, "y": y})


def test_risk_groups_keep_the_clusters():
    data = clustered(np.random.default_rng(0), [0, 1] * 15, 200)
    report = srr.trial("y ~ x", data, treatment="a", cluster="g")
    own, shared = (each.individualize(0.3) for each in (report, report.by_risk()))
    widths = [(each.risk_high - each.risk_low).item() for each in (own, shared)]
    assert widths[1] == pytest.approx(widths[0], rel=0.25)


@pytest.mark.parametrize("option", [{}, {"allocation": "one"}, {"weights": "w"}])
def test_weights_do_not_hide_that_an_arm_has_few_clusters(option):
    data = clustered(np.random.default_rng(0), [1] * 4 + [0] * 28, 50)
    data = data.assign(one=1, w=1 + 6 * data.a)
    with pytest.warns(srr.SmallSampleWarning, match="cluster"):
        report = srr.trial("y ~ 1", data, treatment="a", cluster="g", **option)
    assert report._comparison.df == pytest.approx(3.9, abs=0.3)
    plain = srr.trial("y ~ 1", data, treatment="a", cluster="g")
    assert_allclose(report.effects()[INTERVAL], plain.effects()[INTERVAL])


def test_a_review_is_no_surer_than_its_one_cluster_trial():
    data = clustered(np.random.default_rng(0), [0, 1] * 3, 100)
    report = srr.trial("y ~ 1", data, treatment="a", cluster="g")
    review = srr.meta_analysis({"only": report}, "common")
    assert np.ptp(np.log(rr(review))) == pytest.approx(np.ptp(np.log(rr(report))), rel=0.1)


def test_patients_who_lack_outcome_and_covariate_are_not_said_to_be_analysed():
    data = simulate(0, 400).astype({"y": float})
    data.loc[data.index[data.a == 1][:30], ["y", "x"]] = np.nan
    with pytest.warns(srr.DataWarning, match='missing="indicator"'):
        report = srr.trial("y ~ x", data, treatment="a", if_missing=1)
    assert report.flow().query("stage == 'missing covariate'").patients.tolist() == [0, 30]
    kept = srr.trial("y ~ x", data, treatment="a", if_missing=1, missing="indicator")
    assert kept.counts.analysed.sum() == 400


def test_a_covariate_that_costs_a_twentieth_of_the_patients_gets_a_warning():
    data = simulate(0, 400)
    with pytest.warns(srr.DataWarning, match='missing="indicator"'):
        srr.trial("y ~ x", data.assign(x=data.x.mask(data.index % 20 == 0)), treatment="a")
    fewer = data.assign(x=data.x.mask(data.index % 100 == 0))
    assert not srr.trial("y ~ x", fewer, treatment="a").warnings


def test_the_methods_say_why_one_sparse_comparison_has_a_larger_corrected_p():
    data = pd.DataFrame({"a": [1, 0], "y": [3, 2], "n": [50, 450]})
    report = srr.trial("y ~ 1", data, treatment="a", trials="n", multiplicity="holm")
    assert report.effects().p_adjusted[0] > report.effects().p_value[0]
    assert "likelihood ratio" in report.methods


def test_visits_are_not_called_patients():
    data = simulate(0, 444).assign(id=np.arange(444) // 4)
    facts = srr.trial("y ~ 1", data, treatment="a", cluster="id").summary().facts
    assert "Patients" not in facts
    assert (facts["Rows"][:3], facts["Clusters"]) == ("444", "111, by id")


def test_options_of_the_wrong_shape_get_the_cause_and_the_mend():
    data = simulate(0, 200).assign(t=2.0, y=lambda d: d.y.mask(d.index < 9))
    with pytest.raises(srr.InputError, match="horizon="):
        srr.trial("Surv(t, y) ~ 1", data, treatment="a", horizon=[])
    with pytest.raises(srr.InputError, match="For equivalence"):
        srr.trial("y ~ 1", data, treatment="a", margin=[-0.1, 0.1])
    with pytest.raises(srr.InputError, match=r"Give the margin to srr\.trial"):
        srr.trial("y ~ 1", data, treatment="a").missing().plot(margin=0.1)
