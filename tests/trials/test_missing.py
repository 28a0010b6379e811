"""Missing outcomes and covariates, against data that are filled in by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import switchrr as srr
from tests.helpers import ADJUSTED, INTERVAL, dataset

ARM = {"treatment": "indomethacin"}


@pytest.fixture
def gaps(trial):
    return trial.assign(pancreatitis=trial.pancreatitis.mask(trial.index % 17 == 0))


@pytest.mark.parametrize("options", [{}, {"cluster": "age"}, {"weights": "risk"}, {"event": 0}])
def test_the_extremes_are_the_filled_in_trials(gaps, options):
    report = srr.trial(ADJUSTED, gaps, **ARM, **options)
    found = report.missing().effects()[INTERVAL]
    fills = [1 - gaps.indomethacin, gaps.indomethacin][:: 1 - 2 * ("event" in options)]
    filled = [gaps.assign(pancreatitis=gaps.pancreatitis.fillna(each)) for each in fills]
    expected = [report, *(srr.trial(ADJUSTED, each, **ARM, **options) for each in filled)]
    assert_allclose(found, pd.concat(each.effects() for each in expected)[INTERVAL], atol=1e-7)


def test_the_grid_holds_the_tables(gaps):
    report = srr.trial("pancreatitis ~ 1", gaps, **ARM)
    missing, (control, treated) = report.missing(), report.counts.to_dict("records")
    grid = missing.grid()
    assert len(grid) == (treated["missing_outcome"] + 1) * (control["missing_outcome"] + 1)
    expected = srr.two_by_two(
        treated["events"] + grid.events1, 295, control["events"] + grid.events0, 307
    ).effects()
    assert_allclose(grid[["theta", "p_value"]], expected[["theta", "p_value"]], atol=1e-12)
    assert "depends on the missing outcomes" in missing.summary().notes[2]


def shade_at_the_marker(ax):
    mesh, (x, y) = ax.collections[0], ax.lines[0].get_xydata()[0]
    corners = mesh.get_coordinates()
    column, row = np.searchsorted(corners[0, :, 0], x), np.searchsorted(corners[:, 0, 1], y)
    return mesh.get_array().reshape(len(corners) - 1, -1)[row - 1, column - 1]


@pytest.mark.parametrize("options", [{}, {"dropout": "risk"}, {"if_missing": 1}])
@pytest.mark.parametrize("formula", [ADJUSTED, "pancreatitis ~ 1"])
def test_the_reports_own_point_lies_on_the_side_that_it_reports(gaps, formula, options):
    upper = srr.trial(formula, gaps, **ARM, **options).margin_test(1, "rr").conf_high.item()
    for margin, shade in [(upper * 1.0001, -1), (upper * 0.9999, 0)]:
        report = srr.trial(formula, gaps, **ARM, **options, measure="rr", margin=margin)
        assert shade_at_the_marker(report.missing().plot()) == shade


def test_an_adjusted_grid_is_close_to_refitting_with_those_events(gaps):
    missing, rng = srr.trial(ADJUSTED, gaps, **ARM).missing(), np.random.default_rng(0)
    grid = missing.grid().set_index(["events1", "events0"])
    assert_allclose(grid.p_value[grid.index[-1][0], 0], missing.effects().p_value[2])
    for events in [(3, 9), (10, 4)]:
        refits = []
        for _ in range(10):
            y = gaps.pancreatitis.fillna(0)
            for arm, n in zip([1, 0], events, strict=True):
                blank = gaps.index[gaps.pancreatitis.isna() & (gaps.indomethacin == arm)]
                y[rng.choice(blank, n, replace=False)] = 1
            refits.append(srr.trial(ADJUSTED, gaps.assign(pancreatitis=y), **ARM).effects())
        mean = pd.concat(refits)[["theta", "p_value"]].median()
        assert grid.theta[events] == pytest.approx(mean.theta, abs=0.01)
        assert grid.p_value[events] == pytest.approx(mean.p_value, rel=0.2)


def test_the_grid_allows_for_clusters(gaps):
    twice = pd.concat([gaps, gaps]).rename_axis("pair").reset_index()
    doubled = srr.trial("pancreatitis ~ 1", twice, cluster="pair", **ARM).missing().grid()
    single = srr.trial("pancreatitis ~ 1", gaps, **ARM).missing().grid()
    assert doubled.p_value[0] == pytest.approx(single.p_value[0], rel=0.1)


def test_counted_rows_and_several_arms():
    data = {
        "arm": np.repeat(["placebo", "low", "high"], 3),
        "y": [1, 0, np.nan] * 3,
        "n": [30, 65, 5, 20, 77, 3, 10, 90, 0],
    }
    missing = srr.trial("y ~ 1", data, treatment="arm", freq_weights="n").missing()
    theta = missing.effects().set_index(["arm", "scenario"]).theta.sort_index()
    assert_allclose(theta["low"], [20 / 97 / (30 / 95) - 1, 20 / 35 - 1, 23 / 30 - 1])
    assert missing.counts.to_numpy().tolist() == [["high", 0, 5], ["low", 3, 5]]
    assert missing.plot(row=0).get_xlabel() == "Events among the 0 missing with high"
    with pytest.raises(srr.InputError, match="row="):
        missing.plot()


def test_the_censored_count_as_missing():
    report = srr.trial("Surv(days, died) ~ 1", dataset("pbc"), treatment="arm", horizon=1826)
    expected = srr.two_by_two([43, 43 + 33], 158, [42 + 35, 42], 154).effects()
    assert_allclose(report.missing().effects()[INTERVAL][1:], expected[INTERVAL])


def test_nothing_missing_is_said(trial):
    with pytest.raises(srr.InputError, match="No outcome is missing"):
        srr.trial(ADJUSTED, trial, **ARM).missing()


def test_missing_indicators_keep_every_patient(trial):
    lacks_age, lacks_sex = trial.index % 7 == 0, trial.index % 5 == 0
    data = trial.assign(age=trial.age.mask(lacks_age), sex=trial.sex.mask(lacks_sex))
    report = srr.trial("pancreatitis ~ np.log(age) + sex", data, missing="indicator", **ARM)
    by_hand = data.assign(age=data.age.fillna(1), gap=lacks_age, sex=data.sex.fillna("unknown"))
    expected = srr.trial("pancreatitis ~ np.log(age) + gap + sex", by_hand, **ARM)
    assert report.counts.analysed.sum() == 602
    pd.testing.assert_frame_equal(report.measures(), expected.measures(), atol=1e-6)
    assert "missing-indicator method" in report.methods
    # A filled-in value puts nobody into a subgroup.
    counts = report.subgroups("sex").counts
    assert (counts.n1 + counts.n0).tolist() == data.sex.value_counts().sort_index().tolist()


def test_a_margin_that_the_missing_could_cross():
    data = {"a": np.repeat([0, 1], 3), "y": [1, 0, np.nan] * 2, "n": [60, 232, 8] * 2}
    notes = (
        srr.trial("y ~ 1", data, treatment="a", freq_weights="n", margin=0.1)
        .missing()
        .summary()
        .notes[1:]
    )
    assert "does not depend" in notes[1]
    assert "the margin, 0.1, depends on" in notes[2]


def test_a_covariate_that_nobody_has(trial):
    with pytest.raises(srr.InputError, match="No patient has a value of 'age'"):
        srr.trial(ADJUSTED, trial.assign(age=np.nan), missing="indicator", **ARM)
