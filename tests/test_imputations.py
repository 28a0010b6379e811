"""Rubin's rules, against the same sums done by hand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.imputation import mice

import switchrr as srr
from switchrr.imputations import barnard_rubin
from tests.helpers import ADJUSTED, INTERVAL, dataset, fit_trial, quietly, simulate, slow_z

ARM = {"treatment": "indomethacin"}
EVENTS = np.array([[30, 28, 35, 31, 27, 33], [31, 35, 30, 29, 34, 30]])


def pool_tables(events, **options):
    with quietly():
        return srr.pool_imputations(
            (srr.two_by_two(a, 300, b, 320) for a, b in events.T), **options
        )


def imputed(n=5):
    trial = dataset("indomethacin")
    for seed in range(n):
        drawn = np.random.default_rng(seed).random(602) < 0.13
        yield trial.assign(pancreatitis=trial.pancreatitis.mask(trial.index % 12 == 0, 1 * drawn))


def test_across_the_kink_by_hand():
    risks, m = EVENTS / [[300], [320]], 6
    within = np.mean(risks * (1 - risks) / [[300], [320]], axis=1)
    between, mean = (1 + 1 / m) * np.cov(risks), risks.mean(axis=1)
    slope = np.array([-1, 1]) / (1 - mean)  # of log SR
    share = slope @ between @ slope / (slope @ (np.diag(within) + between) @ slope)
    df = 1 / (share**2 / (m - 1) + (618 + 3) / (618 + 1) / 618 / (1 - share))

    def lower_ratio(pair):
        gradient = np.array([1, -1]) / pair
        error = np.sqrt(gradient @ (np.diag(within) + between) @ gradient)
        return pair[0] / pair[1] * np.exp(-stats.t.ppf(0.975, df) * error)

    found = pool_tables(EVENTS, ci="delta").effects().iloc[0]
    expected = [1 - (1 - mean[0]) / (1 - mean[1]), lower_ratio(mean) - 1, 1 - lower_ratio(1 - mean)]
    assert_allclose(found[INTERVAL].astype(float), expected)
    assert found["df"] == pytest.approx(df)
    odds = share / (1 - share)
    assert found.missing_information == pytest.approx((odds + 2 / (5 / share**2 + 3)) / (odds + 1))
    # The mean of the six θ has the other sign.
    assert found.theta > 0 > srr.effect(*risks).mean()


def test_the_degrees_of_freedom_reach_rubins_and_the_complete_datas():
    assert barnard_rubin(0.4, 5, 1e12) == pytest.approx(4 / 0.4**2)
    assert barnard_rubin(0.0, 5, 20) == pytest.approx(20 * 21 / 23)


def test_recoding_negates_theta():
    recoded = pool_tables([[300], [320]] - EVENTS).effects()
    found = pool_tables(EVENTS).effects()
    assert_allclose(found[INTERVAL], -recoded[["theta", "conf_high", "conf_low"]])


def test_every_kind_of_result_agrees():
    def pooled(analyse):
        with quietly():
            return srr.pool_imputations(map(analyse, imputed())).effects()[INTERVAL]

    crude = pooled(lambda d: srr.stratified("pancreatitis ~ 1", d, **ARM))
    assert_allclose(pooled(lambda d: srr.trial("pancreatitis ~ 1", d, **ARM)), crude)
    fits = pooled(lambda d: fit_trial(d, "pancreatitis ~ 1", method="robust"))
    assert_allclose(fits, crude, atol=1e-6)
    adjusted = pooled(lambda d: srr.trial(ADJUSTED, d, **ARM))
    # The robust fit has another working model than a trial's.
    for robust in [lambda fit: fit, lambda fit: fit.marginalize()]:
        found = pooled(lambda d, robust=robust: robust(fit_trial(d, method="robust")))
        assert_allclose(found, adjusted, atol=0.005)
    by_sex = pooled(lambda d: srr.trial("pancreatitis ~ 1", d, **ARM).subgroups("sex"))
    assert_allclose(by_sex, pooled(lambda d: srr.stratified("pancreatitis ~ sex", d, **ARM)))


@pytest.mark.parametrize("options", [{}, {"cluster": "age"}, {"weights": "risk"}])
def test_equal_imputations_give_the_complete_result_and_warn(trial, options):
    report = srr.trial(ADJUSTED, trial, **ARM, **options)
    with pytest.warns(srr.SwitchWarning, match="Every imputation gives the same"):
        pooled = srr.pool_imputations([report] * 5)
    expected = report.measures().query("analysis == 'adjusted'")
    assert_allclose(pooled.measures().iloc[:, -3:], expected.iloc[:, -3:])
    assert pooled.effects().p_value.item() == pytest.approx(report.effects().p_value.item())
    assert pooled.effects().missing_information.item() == 0


def test_the_score_interval_is_that_of_the_patients_whom_the_variances_are_worth():
    risks = EVENTS / [[300], [320]]
    mean, found = risks.mean(axis=1), pool_tables(EVENTS)
    total = np.diag(np.mean(risks * (1 - risks), axis=1) / [300, 320]) + 7 / 6 * np.cov(risks)
    z = slow_z(mean, total, 620, "rd", found.measures().conf_high[4])
    assert z == pytest.approx(stats.t.ppf(0.025, found.effects()["df"].item()))


def test_an_arm_without_events():
    found = pool_tables(np.array([[0, 0, 0], [8, 9, 10]]))
    assert found.effects().theta.item() == -1
    assert -1 < found.effects().conf_high.item() < 0
    assert found.measures().conf_high[0] > 0


def test_hardly_any_events_keep_a_clear_effect():
    found = pool_tables(np.array([[0] * 9 + [1], [27] * 10])).effects()
    assert found.conf_high.item() < -0.5
    assert found.p_value.item() < 0.002


def test_few_clusters_are_no_surer_for_being_pooled(trial):
    with quietly():
        reports = [
            srr.trial(
                "pancreatitis ~ age",
                trial.assign(age=trial.age + (trial.index == i)),
                cluster="site",
                **ARM,
            )
            for i in range(3)
        ]
        pooled = srr.pool_imputations(reports)
    assert pooled.effects().p_value.item() >= 0.99 * reports[0].effects().p_value.item()
    assert pooled.effects().missing_information.item() < 0.001
    assert "Clusters" in pooled.summary().facts


def test_a_continuous_modifier_needs_its_values(trial):
    fits = [
        fit_trial(each.assign(age=each.age + i), modifiers="age", method="robust")
        for i, each in enumerate(imputed(3))
    ]
    with pytest.raises(srr.InputError, match="at="):
        srr.pool_imputations(fits)
    with quietly():
        pooled = srr.pool_imputations(fits, at={"age": [30, 60]})
    each = pd.concat(fit.effects({"age": [30, 60]}) for fit in fits).groupby("age").theta.mean()
    assert_allclose(pooled.effects().theta, each, atol=0.01)
    assert "risk, %" not in str(pooled.table(["theta"]))
    with pytest.raises(srr.InputError, match="marginalize"):
        pooled.measures()


@pytest.mark.parametrize(
    ("results", "message"),
    [
        (lambda d: [fit_trial(d, method="robust")], "two or more"),
        (lambda d: [fit_trial(d)] * 2, 'method="robust"'),
        (lambda d: [srr.trial(ADJUSTED, d, event=e, **ARM) for e in (0, 1)], "differ in 'Event'"),
        (lambda d: [srr.marginalize([-0.5], [0.2], [1])] * 2, "no covariance"),
        (lambda d: [srr.trial(ADJUSTED, d, **ARM), srr.two_by_two(1, 9, 2, 9)], "kinds"),
    ],
)
def test_refusals(trial, results, message):
    with pytest.raises(srr.InputError, match=message):
        srr.pool_imputations(results(trial))


@pytest.mark.parametrize(
    ("formula", "model", "options"),
    [
        ("pancreatitis ~ age", srr.SwitchGLM, ARM),
        ("pancreatitis ~ 0 + indomethacin", sm.GLM, {"family": srr.SwitchBinomial(baseline=0.17)}),
    ],
)
def test_statsmodels_own_pooling_is_refused(trial, formula, model, options):
    data = trial[["pancreatitis", "indomethacin"]].assign(age=trial.age.mask(trial.index < 20))
    with pytest.raises(srr.InputError, match="pool_imputations"):
        mice.MICE(formula, model, mice.MICEData(data), init_kwds=options).fit(1, 2)


def test_a_trials_margin_is_not_passed_over():
    with quietly():
        reports = [srr.trial(ADJUSTED, each, measure="rd", margin=0.1, **ARM) for each in imputed()]
        summary = srr.pool_imputations(reports).summary()
    assert "side of the margin" in summary.tables["Test against the margin"]
    assert "rd" in summary.tables["Each measure"].measure.tolist()
    assert summary.tables[0].theta.item() < 0
    assert "Each measure" not in str(summary)


@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"cluster": "site"}])
@pytest.mark.parametrize("theta", [-0.3, 0.0, 0.15])
def test_copies_of_pooled_strata_keep_the_stratified_score_limits(theta, options):
    data = simulate(1, n=2000, theta=theta, slope=2)
    data = data.assign(w=1 + data.index % 3, site=data.index % 80)
    pooled = srr.stratified("y ~ pd.qcut(x, 5)", data, treatment="a", **options).pooled(ci="score")
    with pytest.warns(srr.SwitchWarning, match="Every imputation gives the same"):
        found = srr.pool_imputations([pooled] * 2)
    assert found.effects().theta.item() == pytest.approx(pooled.effects().theta.item())
    limits = ["conf_low", "conf_high"]
    np.testing.assert_allclose(found.effects()[limits], pooled.effects()[limits], atol=0.008)
    assert "not the common odds ratio" in found.summary().notes[-1]
