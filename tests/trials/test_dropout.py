"""Outcomes that are missing or censored for a reason."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.duration.hazard_regression import PHReg

import switchrr as srr
from tests.helpers import ADJUSTED, INTERVAL, dataset, quietly, simulate, slow_standardisation

ARM = {"treatment": "indomethacin"}


def with_gaps(n=1500, slope=0.8):
    """No effect. The treated at high risk are missing most often."""
    data = simulate(0, n)
    chance = special.expit(-1.5 + slope * data.x * data.a)
    return data.assign(y=data.y.mask(np.random.default_rng(1).random(n) < chance))


def censored(n=4000, slope=0.7):
    """No effect. The treated at high risk are censored first."""
    rng = np.random.default_rng(0)
    x, a = rng.uniform(-1.7, 1.7, n), rng.integers(2, size=n)
    event, lost = rng.exponential(size=(2, n)) / [0.5 * np.exp(x), 0.5 * np.exp(slope * x * a)]
    columns = {"time": np.minimum(event, lost), "died": event < lost, "truth": event <= 1}
    return pd.DataFrame(columns | {"x": x, "a": a})


def timed(data, formula="Surv(time, died) ~ x", **options):
    return srr.trial(formula, data, treatment="a", horizon=1, **options)


@pytest.mark.parametrize("terms", ["1", "z", "x"])
def test_missing_outcomes_against_statsmodels(terms):
    data = with_gaps().assign(known=lambda d: d.y.notna() * 1)
    chances = smf.logit("known ~ a * (x + z)", data).fit(disp=0).predict()
    weights = (data.known / chances).to_numpy()
    risks, covariance = slow_standardisation(f"y ~ a + {terms}", data.fillna(0), weights=weights)
    report = srr.trial(f"y ~ {terms}", data, treatment="a", dropout="x + z")
    for i, arm in enumerate([1, 0]):  # no arm is worth more patients than Kish's number
        w, y = weights[data.a == arm], data.y.fillna(0)[data.a == arm]
        risk = np.average(y, weights=w)
        raised = np.sqrt(max(risk * (1 - risk) * (w @ w) / (w**2 @ (y - risk) ** 2), 1))
        # The cap fades as the weights plainly follow the outcome, from z = 3 to z = 5.
        excess = w * (w - np.average(w, weights=w))
        z = abs(excess @ (y - risk)) / np.sqrt(risk * (1 - risk) * (excess @ excess))
        raised **= np.interp(z, [3, 5], [1, 0])
        covariance[i] *= raised
        covariance[:, i] *= raised
    expected = [*risks, *np.diag(covariance), covariance[0, 1]]
    assert_allclose(np.ravel(report._comparison.risks), expected, rtol=1e-5, atol=1e-12)
    assert report.counts.missing_outcome.sum() == data.y.isna().sum()
    assert "logistic model in each arm (on x, z)" in report.methods


def test_censoring_against_statsmodels():
    data, weights = censored(600), np.zeros(600)
    is_lost = ~data.died & (data.time < 1)
    for _, arm in data.groupby("a"):
        relative = np.exp(arm.x * PHReg(arm.time, arm[["x"]], is_lost[arm.index]).fit().params[0])
        lost = arm[is_lost[arm.index]]
        at_risk = [relative[arm.time >= time].sum() for time in lost.time]
        steps = (1 - relative[lost.index] / at_risk) ** (1 / relative[lost.index])
        staying = [steps[lost.time < time].prod() for time in arm.time]
        weights[arm.index] = ~is_lost[arm.index] / np.array(staying) ** relative
    seen = data.assign(y=1 * (data.died & (data.time <= 1)))
    risks, covariance = slow_standardisation("y ~ a + x", seen, weights=weights)
    found = timed(data, dropout="x")._comparison.risks
    assert_allclose(np.ravel(found), [*risks, *np.diag(covariance), covariance[0, 1]], rtol=1e-5)


@pytest.mark.parametrize("left", ["Surv(time, status == 1)", "Surv(time, status)"])
def test_without_covariates_the_weights_give_kaplan_meier_and_aalen_johansen(left):
    options = {"treatment": "arm", "horizon": 4.5, "event": 1, "freq_weights": "weight"}
    plain, weighted = (
        srr.trial(f"{left} ~ 1", dataset("tied_times"), dropout=dropout, **options).measures()
        for dropout in (None, "1")
    )
    assert_allclose(weighted.estimate, plain.estimate)


def test_the_weights_find_the_risks_that_censoring_hides():
    data = censored(20_000)
    truth = data.groupby("a").truth.mean()[[1, 0]]
    report = timed(data, dropout="x")
    assert_allclose(report.measures().query("analysis == 'crude'").estimate[:2], truth, atol=0.012)
    assert "Cox model of censoring in each arm (on x)" in report.methods
    with pytest.warns(srr.SwitchWarning, match="Pass dropout='x'"):
        ignored = timed(data)
    assert truth[1] - ignored.measures().estimate[0] > 0.02


def test_ignored_dropout_warns_only_where_it_matters():
    with pytest.warns(srr.SwitchWarning, match=r"predict whose outcome.*dropout='x \+ z'"):
        srr.trial("y ~ x + z", with_gaps(), treatment="a")
    assert not srr.trial("y ~ x + z", with_gaps(slope=0), treatment="a").warnings
    assert not timed(censored(slope=0)).warnings
    # This covariate predicts dropout, and has nothing to do with the outcome.
    harmless = simulate(0, 1500).pipe(
        lambda d: d.assign(y=d.y.mask((d.v == 0) & (d.index % 4 == 0)))
    )
    assert not srr.trial("y ~ C(v)", harmless, treatment="a").warnings


def test_extreme_weights_warn():
    with pytest.warns(srr.SwitchWarning, match="Extreme weights.*as many as"):
        srr.trial("y ~ x", with_gaps(3000, 3), treatment="a", dropout="x")
    closed = simulate(0, 600).pipe(lambda d: d.assign(y=d.y.mask(d.v == 0)))
    with pytest.warns(srr.SwitchWarning, match="Extreme weights.*of an arm had under a 5% chance"):
        srr.trial("y ~ x", closed, treatment="a", dropout="C(v)")


def test_with_nothing_missing_neither_option_changes_anything(trial):
    expected = srr.trial(ADJUSTED, trial, **ARM).measures()
    for options in ({"dropout": "age"}, {"if_missing": 1}):
        pd.testing.assert_frame_equal(
            srr.trial(ADJUSTED, trial, **ARM, **options).measures(), expected
        )


def test_counts_give_what_rows_give():
    data = with_gaps().assign(x=lambda d: d.x.round())
    cells = data.groupby(["y", "a", "x"], dropna=False).size().reset_index(name="n")
    for options in ({"dropout": "x"}, {"if_missing": 1}):
        expected = srr.trial("y ~ x", data, treatment="a", **options)
        for table, role in [(cells, "freq_weights"), (cells.assign(y=cells.y * cells.n), "trials")]:
            found = srr.trial("y ~ x", table, treatment="a", **{role: "n"}, **options)
            pd.testing.assert_frame_equal(found.measures(), expected.measures(), rtol=1e-6)
            pd.testing.assert_frame_equal(found.counts, expected.counts)


@pytest.mark.parametrize(
    ("left", "levels", "options", "fill"),
    [
        ("y", [0, 1], {"if_missing": 0}, 0),
        ("y", [0, 1], {"if_missing": "1"}, 1),
        ("y", [0, 1], {"if_missing": 0, "event": 0}, 0),
        ("y", ["No", "Yes"], {"if_missing": 0}, 0),
        ("y", ["well", "ill"], {"if_missing": "Ill", "event": "ill"}, 1),
        ("y > 3", [2, 7], {"if_missing": False, "missing": "raise"}, 0),
        ("y", [None, "Y"], {"if_missing": "N"}, 0),
    ],
)
def test_if_missing_is_the_trial_filled_in(trial, left, levels, options, fill):
    known = trial.pancreatitis.mask(trial.index % 9 == 0)
    data = trial.assign(y=known.map(dict(enumerate(levels))))
    found = srr.trial(f"{left} ~ age", data, **ARM, **options)
    event = 0 if options.get("event") == 0 else 1
    expected = srr.trial("y ~ age", trial.assign(y=known.fillna(fill)), event=event, **ARM)
    pd.testing.assert_frame_equal(found.measures(), expected.measures())
    assert_allclose(*(each.subgroups("sex").effects()[INTERVAL] for each in (found, expected)))
    assert found.counts.iloc[:, :3].equals(expected.counts.iloc[:, :3])
    assert found.counts.missing_outcome.sum() == data.y.isna().sum()
    assert f"counted as {'an' if fill == event else 'no'} event" in found.methods
    assert "left out" not in found.methods


def test_other_missing_values_are_still_dropped_or_refused(trial):
    gaps = trial.assign(pancreatitis=trial.pancreatitis.mask(trial.index < 9))
    gaps["age"] = gaps.age.mask((gaps.index > 5) & (gaps.index < 12))
    report = srr.trial(ADJUSTED, gaps, if_missing=0, **ARM)
    assert report.counts.analysed.sum() == 596
    assert report.summary().facts["Rows dropped"] == "6 with missing values (age: 6)"
    with pytest.raises(srr.InputError, match=r"\(age: 6\)"):
        srr.trial(ADJUSTED, gaps, if_missing=0, missing="raise", **ARM)
    kept = srr.trial("pancreatitis ~ 1", gaps, dropout="age", missing="indicator", **ARM)
    assert kept.summary().facts["Rows dropped"] == "0"


def test_if_missing_is_not_for_times():
    with pytest.raises(srr.InputError, match="dropout= names"):
        timed(censored(200), if_missing=0)


def test_the_plots_follow_the_weights():
    report = timed(censored(800), dropout="x", measure="rd")
    top, _, effect = report.plot().figure.axes
    crude = report.measures().query("analysis == 'crude'").set_index("measure").estimate
    assert_allclose([line.get_ydata()[-1] for line in top.lines], crude[["risk0", "risk1"]])
    assert effect.lines[0].get_ydata()[-1] == pytest.approx(crude["rd"])
    with quietly():
        assert len(report.missing().effects()) == 3


def test_a_level_without_any_known_outcome_keeps_the_adjustment(trial):
    lost = trial.head(1).assign(site="new", pancreatitis=np.nan)
    found, expected = (
        srr.trial("pancreatitis ~ risk + site", data, dropout="1", **ARM).effects()[INTERVAL]
        for data in (pd.concat([trial, lost]), trial)
    )
    assert_allclose(found, expected, atol=0.001)


def test_dropout_may_always_depend_on_the_strata_of_the_allocation():
    data = {
        "period": [1, 1, 1, 2, 2],
        "a": [0, 1, 1, 0, 1],
        "y": [300, 60, None, 600, 600],
        "n": [1000, 200, 300, 1000, 1000],
    }
    report = srr.trial("y ~ 1", data, treatment="a", trials="n", allocation="period", dropout="1")
    assert report.effects().theta.item() == pytest.approx(0, abs=1e-7)
    assert report.summary().facts["Dropout"] == "weighted for the strata"
    timed_data = censored(6000).assign(period=lambda d: d.x > 0)
    with pytest.warns(srr.SwitchWarning, match="or the strata predict.*dropout='1'"):
        timed(timed_data, "Surv(time, died) ~ 1", allocation="period")


def test_no_model_of_dropout_is_described_if_nobody_left():
    report = timed(censored(300).assign(died=True), dropout="x")
    assert "Cox" not in report.methods
    assert "Dropout" not in report.summary().facts
