"""Sample size and power, against enumeration, other software and simulation."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import stats
from statsmodels.stats import proportion

import switchrr as srr
from tests.helpers import REFERENCE

MEASURES = ["theta", "rr", "rd", "or"]


def enumerated(risk1, risk0, n1, n0, rejects):
    events1, events0 = (each.ravel() for each in np.mgrid[: n1 + 1, : n0 + 1])
    chances = stats.binom.pmf(events1, n1, risk1) * stats.binom.pmf(events0, n0, risk0)
    return chances @ rejects(events1, events0)


@settings(max_examples=40)
@given(
    st.sampled_from(MEASURES),
    st.tuples(*[st.integers(1, 99)] * 3),
    st.integers(1, 25),
    st.integers(1, 25),
    st.booleans(),
)
def test_power_is_the_chance_that_the_interval_leaves_out_the_margin(
    measure, percents, n1, n0, has_margin
):
    risk1, risk0, at_margin = np.array(percents) / 100
    at_margin = at_margin if has_margin else risk0
    assume(risk1 != at_margin)
    value, margin = (srr.effect(risk, risk0, measure) for risk in (risk1, at_margin))
    side = "below" if value < margin else "above"

    def rejects(events1, events0):
        with srr.errors.warnings_held():
            table = srr.two_by_two(events1, n1, events0, n0).measures()
        limits = table[table.measure == measure]
        return limits.conf_high < margin if side == "below" else limits.conf_low > margin

    found = srr.power(value, risk0, measure, n1, n0, margin=margin, side=side)
    assert found.power.item() == pytest.approx(enumerated(risk1, risk0, n1, n0, rejects), abs=1e-9)
    assert found.method.item() == "exact"


def test_power_is_that_of_the_test_in_a_trial_report():
    def rejects(events1, events0):
        found = []
        for counts in zip(events1, events0, strict=True):
            data = pd.DataFrame({"y": counts, "n": [8, 6], "a": [1, 0]})
            with srr.errors.warnings_held():
                report = srr.trial("y ~ 1", data, treatment="a", trials="n", measure="rd")
                found.append(report.margin_test(0.35).p_below.item() < 0.025)
        return np.array(found)

    power = srr.power(-0.1, 0.4, "rd", 8, 6, margin=0.35).power.item()
    assert power == pytest.approx(enumerated(0.3, 0.4, 8, 6, rejects), abs=1e-9)


def test_a_large_trial_agrees_with_all_tables_under_pearsons_test():
    n1, n0 = 900, 600

    def rejects(events1, events0):
        pooled = (events1 + events0) / (n1 + n0)
        variance = pooled * (1 - pooled) * (1 / n1 + 1 / n0) * (n1 + n0) / (n1 + n0 - 1)
        return events1 / n1 - events0 / n0 < stats.norm.ppf(0.005) * np.sqrt(variance)

    power = srr.power(-0.2, 0.45, n1=n1, n0=n0, alpha=0.01).power.item()
    assert power == pytest.approx(enumerated(0.36, 0.45, n1, n0, rejects), abs=1e-9)


@pytest.mark.parametrize("ratio", [1, 2, 0.5, 1.5])
@pytest.mark.parametrize(("risk1", "risk0"), [(0.15, 0.2), (0.5, 0.4), (0.02, 0.03), (0.9, 0.85)])
def test_sizes_for_superiority_agree_with_statsmodels(risk1, risk0, ratio):
    plan = srr.sample_size(risk1 - risk0, risk0, "rd", ratio=ratio).iloc[0]
    theirs = proportion.samplesize_proportions_2indep_onetail(
        risk1 - risk0, risk0, 0.8, ratio=1 / ratio
    )
    assert plan.n1 == pytest.approx(theirs, rel=0.04)
    assert plan.n1 / plan.n0 == pytest.approx(ratio, rel=0.01)
    assert 0.8 <= plan.power <= 0.82


@pytest.mark.parametrize("row", pd.read_csv(REFERENCE / "gsdesign.csv").to_dict("records"))
def test_sizes_for_a_margin_agree_with_gsdesign(row):
    plan = srr.sample_size(**{name: row[name] for name in row.keys() - {"total"}}).iloc[0]
    if row["margin"] < 2:
        assert plan.total == pytest.approx(row["total"], rel=0.03)
        return
    # For so wide a margin of the OR the formula is up to 13% out, so simulated trials decide.
    rng, runs = np.random.default_rng(0), 10_000
    events1, events0 = (rng.binomial(n, row["baseline"], runs) for n in (plan.n1, plan.n0))
    with srr.errors.warnings_held():
        table = srr.two_by_two(events1, plan.n1, events0, plan.n0).measures()
    assert (table[table.measure == "or"].conf_high < 2).mean() == pytest.approx(
        row["power"], abs=0.012
    )


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize("ratio", [1, 3])
def test_a_size_reaches_the_power_and_those_below_it_do_not(measure, ratio):
    value, margin = (srr.effect(risk, 0.3, measure) for risk in (0.28, 0.38))
    plan = srr.sample_size(value, 0.3, measure, 0.9, ratio=ratio, margin=margin).iloc[0]
    sizes = plan.n0 - np.arange(25)
    powers = srr.power(value, 0.3, measure, ratio * sizes, sizes, margin=margin).power
    assert powers[0] == pytest.approx(plan.power)
    assert powers[1:].max() < 0.9 <= powers[0] < 0.92


def test_without_a_margin_every_measure_needs_the_same_size():
    sizes = {srr.sample_size(srr.effect(0.3, 0.4, m), 0.4, m).n1.item() for m in MEASURES}
    assert len(sizes) == 1


def test_counting_the_living_needs_the_same_size():
    dead, living = srr.sample_size(0, 0.1, margin=0.05), srr.sample_size(0, 0.9, margin=-0.05)
    assert dead.n1.item() == living.n1.item()
    assert dead.power.item() == pytest.approx(living.power.item())


def test_beyond_the_sum_the_approximation_is_marked_and_joins_it():
    powers = srr.power(-0.01, 0.4, "rd", n1=[41_666, 41_667])
    assert list(powers.method) == ["exact", "normal"]
    assert powers.power[0] == pytest.approx(powers.power[1], abs=0.001)


def test_a_rare_event_in_a_huge_trial_is_a_poisson_count():
    events1, events0 = np.mgrid[:80, :80]
    chances = stats.poisson.pmf(events1, 10) * stats.poisson.pmf(events0, 25)
    rejects = events1 - events0 < stats.norm.ppf(0.025) * np.sqrt(events1 + events0)
    power = srr.power(0.4, 25e-8, "rr", n1=10**8).power.item()
    assert power == pytest.approx(chances[rejects].sum(), abs=1e-5)


def test_loss_is_made_up():
    whole, lossy = (srr.sample_size(-0.3, 0.3, loss=loss).iloc[0] for loss in (0, 0.15))
    assert lossy.n1 == np.ceil(whole.n1 / 0.85)
    assert lossy.power == pytest.approx(whole.power)


def test_many_clusters_cost_the_design_effect_and_few_cost_more():
    def cost(value):
        plain = srr.sample_size(value, 0.3).n1.item()
        return srr.sample_size(value, 0.3, cluster_size=21, icc=0.05).n1.item() / plain

    assert cost(-0.05) == pytest.approx(2, rel=0.01)
    assert cost(-0.6) > 2.15


def test_power_with_clusters_is_that_of_a_t_test_on_their_means():
    plan = srr.power(0.1, 0.45, "rd", n1=6 * 200, cluster_size=200, icc=0.02)
    shift = 0.1 / np.sqrt(2 * 0.2475 * (1 + 199 * 0.02) / 1200)
    needed = stats.t.ppf(0.975, 10) * np.sqrt(0.25 / 0.2475)
    assert plan.power.item() == pytest.approx(stats.nct.sf(needed, 10, shift), abs=0.002)
    assert (plan.clusters1.item(), plan.method.item()) == (6, "normal")


def test_covariates_give_the_power_that_was_planned():
    # Two kinds of patient, whose risks are 0.25 from the mean in each arm.
    rng, explained = np.random.default_rng(1), 0.25**2 / (0.44 * 0.56)
    plan = srr.sample_size(0.12, 0.44, "rd", explained=explained).iloc[0]
    found = []
    for _ in range(250):
        data = pd.DataFrame({"a": np.repeat([1, 0], plan.n1), "x": rng.choice([-1, 1], plan.total)})
        data["y"] = rng.random(plan.total) < 0.44 + 0.12 * data.a + 0.25 * data.x
        found.append(srr.trial("y ~ x", data, treatment="a").effects().conf_low.item() > 0)
    assert np.mean(found) == pytest.approx(plan.power, abs=0.06)
    assert plan.n1 < 0.77 * srr.sample_size(0.12, 0.44, "rd").n1.item()


def test_arrays_give_a_table_that_names_what_varies():
    table = srr.sample_size([-0.25, -0.5], 0.2, power=[[0.8], [0.9]])
    assert table[["value", "target"]].to_numpy().tolist() == [
        [-0.25, 0.8],
        [-0.5, 0.8],
        [-0.25, 0.9],
        [-0.5, 0.9],
    ]
    assert table.n1[3] == srr.sample_size(-0.5, 0.2, power=0.9).n1.item()
    risks = pd.Series({"low": 0.1, "high": 0.3})
    assert list(srr.power(-0.3, risks, n1=300).index) == ["low", "high"]


def test_an_effect_beyond_a_margin_needs_its_side():
    with pytest.raises(srr.InputError, match=r'wrong side.*side="below"'):
        srr.sample_size(0.4, 0.008, "rr", margin=0.7)
    plan = srr.sample_size(0.4, 0.008, "rr", margin=0.7, side="below")
    assert plan.n1.item() > srr.sample_size(0.4, 0.008, "rr").n1.item()


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((0, 0.2), {}, "no effect.*margin="),
        ((1, 0.2, "RR"), {}, "no effect"),
        ((0.1, 0.2), {"margin": 0.1}, "the margin itself"),
        ((0.2, 0.2, "rd"), {"margin": 0.1}, "wrong side.*below 0.1"),
        ((0.6, 0.2, "or"), {"margin": 0.8}, "wrong side.*above 0.8"),
        ((3, 0.4, "rr"), {}, "impossible risk 120%"),
        ((-0.3, 0.2, "rd"), {}, "impossible risk −10%"),
        ((0, 0.95, "rd"), {"margin": 0.1}, "margin.*impossible risk 105%"),
        ((0, 0.2, "rd"), {"margin": 10}, "Write 10 points as 0.1"),
        ((2, 0.2), {}, "Check measure="),
        ((-0.2, 20), {}, "Write 5% as 0.05"),
        ((-0.2, 0), {}, "strictly between"),
        ((-0.2, np.nan), {}, "baseline is missing"),
        ((None, 0.2), {}, "value is missing"),
        (([], 0.2), {}, "value is missing"),
        ((-0.2, 0.2), {"power": 80}, "Write 80% as 0.8"),
        ((-0.2, 0.2), {"alpha": 0.95}, "alpha=0.05"),
        ((-0.2, 0.2), {"ratio": 0}, "ratio=0"),
        ((-0.2, 0.2), {"loss": 10}, "loss=10"),
        ((-0.2, 0.2), {"icc": 0.05}, "both cluster_size= and icc="),
        ((-0.2, 0.2), {"icc": 0.5, "cluster_size": 5, "explained": 0.6}, "add up"),
        ((-1e-7, 0.2), {}, "more patients than there are people"),
        ((-0.2, 0.2, "sr"), {}, "not offered"),
    ],
)
def test_a_plan_that_cannot_be_made_is_refused(arguments, options, message):
    with pytest.raises(srr.InputError, match=message):
        srr.sample_size(*arguments, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give n1="),
        ({"n1": 10.5}, "whole number"),
        ({"n1": 10, "n0": 0}, "n0=0"),
        ({"n1": 12, "cluster_size": 30, "icc": 0.02}, "not its clusters"),
    ],
)
def test_sizes_that_are_none_are_refused(options, message):
    with pytest.raises(srr.InputError, match=message):
        srr.power(-0.2, 0.2, **options)


def test_the_plot_carries_each_measure_to_other_baselines():
    ax = srr.plot_power(0.5, 0.2, "rr", n1=200, baselines=[0.05, 0.2, 0.4], loss=0.1)
    curves = {line.get_label(): line.get_ydata() for line in ax.lines}
    for label, value, measure in [("RR = 0.5", 0.5, "rr"), ("OR = 0.4444", 4 / 9, "or")]:
        powers = srr.power(value, [0.05, 0.2, 0.4], measure, n1=200, loss=0.1).power
        np.testing.assert_allclose(curves[label], powers)
    assert np.isnan(curves["RD = −10 points"]).tolist() == [True, False, False]


def test_the_clusters_shown_are_those_that_the_power_is_of():
    plans = srr.power(-0.4, 0.3, n1=[250, 251], cluster_size=41.7, icc=0.02)
    assert plans.clusters1.tolist() == [6, 6]
    assert plans.measure.tolist() == ["theta"] * 2
