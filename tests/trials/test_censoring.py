"""θ at a time, against R's survival and against the jackknife done slowly."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import switchrr as srr
from switchrr.data.incidence import LifeTable
from tests.helpers import INTERVAL, dataset, quietly

PBC, TIED = dataset("pbc"), dataset("tied_times")


def at_five_years(formula="Surv(days, died) ~ 1", data=PBC, horizon=1826, **options):
    return srr.trial(formula, data, treatment="arm", horizon=horizon, **options)


def risks_and_errors(report):
    risks = report._comparison.risks
    return np.ravel([*risks[:2], *np.sqrt(risks[2:4])])


def test_pbc_is_kaplan_meier_and_aalen_johansen():
    expected = [1 - 0.707693, 1 - 0.714605, 0.037941, 0.037634]
    assert_allclose(risks_and_errors(at_five_years()), expected, atol=1e-6)
    competing = at_five_years("Surv(days, status) ~ 1", event="died")
    expected = [0.284401, 0.282267, 0.036988, 0.037191]
    assert_allclose(risks_and_errors(competing), expected, atol=1e-6)
    assert competing.counts.iloc[0, 1:6].tolist() == [42, 154, 6, 29, 77]
    assert "Aalen–Johansen" in competing.methods


@pytest.mark.parametrize("horizon", [0, 3, 4.5, 6])
@pytest.mark.parametrize("unit", [1, 0.1])
def test_ties_and_zeros_as_in_r(horizon, unit):
    expected = dataset("survival").query("horizon == @horizon")[::-1]
    # In tenths, half of the tied times differ by rounding.
    time = TIED.time if unit == 1 else np.where(TIED.index % 2, TIED.time * 0.1, TIED.time / 10)
    given = {"data": TIED.assign(time=time), "horizon": horizon * unit}
    km = at_five_years("Surv(time, status == 1) ~ 1", **given)
    aj = at_five_years("Surv(time, status) ~ 1", event=1, **given)
    assert_allclose(risks_and_errors(km), np.append(expected.km, expected.km_error), atol=1e-9)
    assert_allclose(risks_and_errors(aj), np.append(expected.aj, expected.aj_error), atol=1e-9)
    assert km.counts.at_risk.tolist() == expected.at_risk.tolist()[::-1]
    for role in ("weights", "freq_weights"):
        weighted = at_five_years("Surv(time, status) ~ 1", event=1, **given, **{role: "weight"})
        assert_allclose(weighted.measures().estimate[:2], expected.aj_weighted, atol=1e-7)


def test_pseudo_values_are_the_slopes_of_the_risk():
    time, status, weights = (TIED[name].to_numpy() for name in ("time", "status", "weight"))
    table = LifeTable.of(time, status, 1.0 * weights)
    for row in range(0, 120, 7):
        nudged = LifeTable.of(time, status, weights + 1e-6 * (TIED.index == row))
        slope = (nudged.risks()[-1] - table.risks()[-1]) / 1e-6
        expected = table.risks()[-1] + weights.sum() * slope
        assert table.pseudo_values()[time[row], status[row]] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("terms", ["1", "age + np.log(bili)"])
@pytest.mark.parametrize("options", [{}, {"cluster": "ward"}, {"weights": "albumin"}])
def test_without_censoring_it_is_the_binary_analysis(terms, options):
    data = PBC.assign(died=1, early=PBC.days <= 1826, ward=PBC.index % 30)
    timed = at_five_years(f"Surv(days, died) ~ {terms}", data, **options)
    binary = srr.trial(f"early ~ {terms}", data, treatment="arm", **options)
    pd.testing.assert_frame_equal(timed.measures(), binary.measures())
    pd.testing.assert_frame_equal(
        *(each.subgroups("age > 50").effects() for each in (timed, binary))
    )


def test_frequency_weights_are_repeated_rows():
    data, formula = PBC.assign(times=1 + PBC.index % 3), "Surv(days, died) ~ age"
    repeated = at_five_years(formula, data.loc[data.index.repeat(data.times)])
    counted = at_five_years(formula, data, freq_weights="times")
    pd.testing.assert_frame_equal(counted.measures(), repeated.measures(), atol=1e-6)
    pd.testing.assert_frame_equal(counted.counts, repeated.counts)


@pytest.mark.parametrize("options", [{"cluster": "own"}, {"weights": "one"}])
def test_clusters_of_one_and_equal_weights_change_little(options):
    data = PBC.assign(own=PBC.index, one=2.0)
    for formula in ("Surv(days, died) ~ 1", "Surv(days, died) ~ bili"):
        found, expected = (at_five_years(formula, data, **each).effects() for each in (options, {}))
        assert_allclose(found[INTERVAL], expected[INTERVAL], atol=0.01)


def test_a_subgroup_is_its_own_kaplan_meier():
    found = at_five_years().subgroups("age > 50").effects()
    for row, part in enumerate([PBC[PBC.age <= 50], PBC[PBC.age > 50]]):
        assert_allclose(
            found[INTERVAL].iloc[row], at_five_years(data=part).effects()[INTERVAL].iloc[0]
        )


def test_the_regression_is_near_the_trials_and_is_saved():
    formula = "Surv(days, status) ~ age + np.log(bili)"
    model = srr.glm(formula, PBC, treatment="arm", horizon=1826, event="died")
    fit = pickle.loads(pickle.dumps(model.fit(method="robust")))
    assert_allclose(
        fit.effects()[INTERVAL], at_five_years(formula, event="died").effects()[INTERVAL], atol=0.01
    )
    assert_allclose(
        fit.effects(ci="bootstrap", n_resamples=500, rng=0)[INTERVAL],
        fit.effects()[INTERVAL],
        atol=0.05,
    )
    with pytest.raises(srr.InputError, match='method="robust"'):
        model.fit()
    with pytest.raises(srr.InputError, match="horizon="):
        srr.stratified("Surv(days, died) ~ sex", PBC, treatment="arm")


def test_several_horizons_and_outcomes():
    report = at_five_years(horizon=[365, 1826])
    assert report.effects().horizon.tolist() == [365, 1826]
    assert report.effects().theta[1] == at_five_years().effects().theta[0]
    both = at_five_years(["Surv(days, died) ~ age", "bili > 2 ~ 1"], horizon=[365, 1826])
    assert both.effects().outcome.tolist() == ["died", "died", "bili > 2"]
    assert both.counts.censored.tolist() == [0, 0, 35, 33, 0, 0]
    assert "still at risk" in str(both.summary())


def test_no_events_in_an_arm_count_only_those_who_were_followed():
    data = PBC.assign(died=PBC.died * (PBC.arm == "placebo"))
    found = at_five_years(data=data).measures().set_index(["analysis", "measure"])
    assert found.conf_high["crude", "risk1"] == pytest.approx(1.96**2 / (82 + 1.96**2), rel=1e-3)


def test_few_at_risk_warn():
    with pytest.warns(srr.SwitchWarning, match="still at risk at 4,300: 4 in the arm"):
        at_five_years(horizon=4300)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(days, died) ~ 1", {"horizon": 4540}, "past the follow-up.*'placebo'.*4,523"),
        ("Surv(days - 50, died) ~ 1", {}, r"negative time \(-9\) in row 280"),
        ("Surv(days, died) ~ 1", {"horizon": None}, "horizon="),
        ("Surv(days, died) ~ 1", {"horizon": []}, "horizon="),
        ("Surv(days, died) ~ 1", {"horizon": "5 years"}, "must be a number"),
        ("died ~ 1", {}, "Surv"),
        ("Surv(days, status) ~ 1", {}, "event="),
        ("Surv(days, died + 1) ~ 1", {"event": 2}, "censored="),
        ("Surv(days, CNSR) ~ 1", {}, "may mark the censored"),
        ("Surv(days, died) ~ 1", {"event": 0}, "would mean censored"),
        ("Surv(0 * days, days, died) ~ 1", {}, "Late entry"),
        ("Surv(pd.to_datetime(days, unit='D'), died) ~ 1", {}, "end - start"),
        ("Surv(days, died) ~ died", {}, "cannot explain itself"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(srr.InputError, match=message):
        at_five_years(formula, PBC.assign(CNSR=1 - PBC.died), **options)


@pytest.mark.parametrize(
    ("left", "options"),
    [
        ("Surv(days, CNSR)", {"event": 0}),
        ("Surv(days, CNSR)", {"censored": 1}),
        ("Surv(days, CNSR == 0)", {}),
        ("Surv(days, died + 1)", {"censored": 1}),
        ("Surv(event=status == 'died', time=days)", {}),
    ],
)
def test_codings_of_the_status(left, options):
    found = at_five_years(f"{left} ~ 1", PBC.assign(CNSR=1 - PBC.died), **options)
    assert found.effects().equals(at_five_years().effects())


def test_the_plot_ends_at_the_report(tmp_path):
    report = at_five_years("Surv(days, died) ~ age")
    top, counts, theta = report.plot().figure.axes
    crude = report.measures().query("analysis == 'crude'").estimate
    assert_allclose([line.get_ydata()[-1] for line in top.lines], [crude[1], crude[0]])
    assert theta.lines[0].get_ydata()[-1] == pytest.approx(crude[2])
    numbers = [text.get_text() for text in counts.texts]
    assert (numbers[0], numbers[-1]) == ("154", "82")
    with quietly():
        report.save(tmp_path / "report.html", subgroups=["sex"])
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("<img") == 4


def test_a_status_is_not_needed_past_the_horizon():
    gaps = PBC.assign(status=PBC.status.mask(PBC.days > 2500))
    found = at_five_years("Surv(days / 1, status == 'died') ~ 1", gaps)
    assert_allclose(found.effects()[INTERVAL], at_five_years().effects()[INTERVAL])


def test_a_list_names_its_horizon_and_what_competes():
    report = at_five_years(
        ["Surv(days, status) ~ 1", "Surv(days, end) ~ 1"],
        PBC.assign(end=PBC.status.replace("transplant", "censored")),
        event="died",
    )
    facts = report.table().facts
    assert facts["Horizon"] == "days = 1,826"
    assert facts["Competing events"] == "'transplant' (for status = died)"
    assert "Kaplan–Meier method, or that of Aalen" in report.methods


@pytest.mark.parametrize("typed", ["died.", "censord", "Lost to follow-up"])
def test_a_status_that_may_not_compete_warns(typed):
    data = PBC.assign(status=PBC.status.mask(PBC.index == 0, typed))
    with pytest.warns(srr.SwitchWarning, match="counts as a competing event"):
        at_five_years("Surv(days, status) ~ 1", data, event="died")
