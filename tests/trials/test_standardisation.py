"""A trial's adjusted risks, against other software and against statsmodels' logistic GLM."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import switchrr as srr
from tests.helpers import ADJUSTED, INTERVAL, dataset, quietly, simulate, slow_standardisation

# The CDISC pilot's ADCIBC (through PSIAIMS/CAMIS, Apache-2.0), summarised: for each site its
# patients with AVAL <= 3 and all its patients, on the low dose and then on placebo.
PILOT_SITES = {
    701: (2, 13, 5, 14),
    702: (0, 1, 0, 0),
    703: (1, 5, 1, 4),
    704: (0, 7, 0, 8),
    705: (0, 5, 2, 3),
    706: (0, 1, 0, 1),
    707: (0, 1, 0, 1),
    708: (3, 8, 6, 9),
    709: (3, 6, 2, 7),
    710: (1, 10, 1, 8),
    711: (1, 1, 0, 1),
    713: (1, 3, 0, 3),
    714: (1, 2, 0, 2),
    715: (0, 3, 1, 2),
    716: (4, 8, 2, 8),
    717: (1, 2, 0, 2),
    718: (0, 5, 0, 4),
}
# RobinCar2's glm_data (Apache-2.0), summarised by s1 and treatment.
ROBINCAR = pd.DataFrame(
    {
        "s1": list("aaabbb"),
        "arm": ["pbo", "trt1", "trt2"] * 2,
        "y": [42, 62, 65, 32, 53, 57],
        "n": [101, 98, 99, 101, 100, 101],
    }
)


def adjusted(report):
    return report.measures().query("analysis == 'adjusted'").set_index("measure").iloc[:, -3:]


def risks_and_covariance(report):
    risk1, risk0, var1, var0, cov = np.ravel(report._comparison.risks)
    return [risk1, risk0], [[var1, cov], [cov, var0]]


def pilot():
    rows = [
        (site, 1 - i, *each[2 * i : 2 * i + 2])
        for site, each in PILOT_SITES.items()
        for i in (0, 1)
    ]
    return pd.DataFrame(rows, columns=["SITEID", "a", "y", "n"])


def test_indomethacin_against_a_general_root_finder(trial):
    found = adjusted(srr.trial(ADJUSTED, trial, treatment="indomethacin"))
    assert_allclose(found.estimate[:2], [0.089540, 0.172664], atol=5e-7)
    expected = [
        [-0.48142, -0.66382, -0.20376],
        [0.51858, 0.33618, 0.79624],
        [-0.08312, -0.13763, -0.03003],
        [0.47123, 0.28883, 0.76884],
    ]
    assert_allclose(found[2:6], expected, atol=5e-6)


def test_against_robincar2():
    """Its figures are from its default, a linear working model, which is 0.00001 from ours."""
    report = srr.trial("y ~ s1", ROBINCAR, treatment="arm", control="pbo", trials="n")
    risks = report._comparison.risks
    published = [0.366010, 0.580976, 0.610163]
    linear = smf.wls("I(y / n) ~ arm + s1", ROBINCAR, weights=ROBINCAR.n).fit()
    logistic = smf.glm("y + I(n - y) ~ arm + s1", ROBINCAR, family=sm.families.Binomial()).fit()
    by_linear, by_logistic = (
        [
            np.average(fit.predict(ROBINCAR.assign(arm=arm)), weights=ROBINCAR.n)
            for arm in ROBINCAR.arm[:3]
        ]
        for fit in (linear, logistic)
    )
    assert_allclose(by_linear, published, atol=5e-7)
    assert_allclose([risks.risk0[0], *risks.risk1], by_logistic)
    assert_allclose(by_logistic, published, atol=1e-5)
    # Its variances divide by n − 1, and ours have the leverage factor.
    assert_allclose(risks.std_error(1, -1), [0.048633, 0.048244], rtol=0.0015)


def test_a_site_with_one_patient_does_no_harm():
    found = adjusted(srr.trial("y ~ C(SITEID)", pilot(), treatment="a", trials="n"))
    assert_allclose(found.loc["rr"], [0.901, 0.499, 1.619], atol=5e-4)


def test_codes_that_are_read_as_numbers_get_a_note(trial):
    for name in ("SITEID", "unit"):
        data = pilot().rename(columns={"SITEID": name})
        report = srr.trial(f"y ~ {name}", data, treatment="a", trials="n")
        assert any(f"write C({name})" in note for note in report.summary().notes)
    assert "write C(" not in str(srr.trial(ADJUSTED, trial, treatment="indomethacin"))


@pytest.mark.parametrize("terms", ["x + z", "C(v) * x", "C(centre) + x"])
def test_against_statsmodels(terms):
    data = simulate(0, 900, theta=[0.2, -0.3, 0]).assign(centre=lambda d: d.index % 36)
    found = risks_and_covariance(srr.trial(f"y ~ {terms}", data, treatment="a"))
    for ours, theirs in zip(found, slow_standardisation(f"y ~ a + {terms}", data), strict=True):
        assert_allclose(ours, theirs, rtol=1e-5)


def test_whole_weights_give_the_risks_of_repeated_rows():
    data = simulate(1, 400).assign(w=lambda d: 1 + d.v)
    weighted, repeated = (
        srr.trial("y ~ x", data, treatment="a", **{role: "w"})
        for role in ("weights", "freq_weights")
    )
    assert_allclose(adjusted(weighted).estimate, adjusted(repeated).estimate)
    assert (weighted.effects().std_error > 1.3 * repeated.effects().std_error).all()


@pytest.mark.parametrize("copies", [1, 3])
def test_the_same_patients_in_both_arms_give_exactly_zero(copies):
    cohort = dataset("rotterdam")
    data = pd.concat([cohort.assign(a=1)] + [cohort.assign(a=0)] * copies)
    row = srr.trial("death ~ age + nodes", data, treatment="a").effects().iloc[0]
    assert (row.theta, row.regime, row.p_value) == (0, "zero", pytest.approx(1))


def test_separated_outcomes_get_the_crude_comparison_and_say_so():
    data = {"x": np.arange(40), "a": [0, 1] * 20, "y": np.arange(40) >= 25}
    with pytest.warns(srr.SwitchWarning, match="separate the outcomes.*crude"):
        report = srr.trial("y ~ x", data, treatment="a")
    assert_allclose(report.effects()[INTERVAL], srr.two_by_two(8, 20, 7, 20).effects()[INTERVAL])
    assert "was not adjusted" in report.methods


def test_an_arm_without_events_leaves_the_others_adjusted():
    data = simulate(2, 600).assign(a=lambda d: d.v, y=lambda d: d.y * (d.v < 2))
    found = srr.trial("y ~ x", data, treatment="a", control=0).effects()
    logit = smf.logit("y ~ a + x", data[data.a < 2]).fit(disp=0)
    risks = [logit.predict(data.assign(a=arm)).mean() for arm in (1, 0)]
    assert found.theta.tolist() == [pytest.approx(srr.effect(*risks)), -1]


def test_a_repeated_covariate_is_named_and_changes_nothing(trial):
    with pytest.warns(srr.SwitchWarning, match=r"collinear.*I\(2 \* age\)"):
        found = srr.trial(f"{ADJUSTED} + I(2 * age)", trial, treatment="indomethacin")
    assert_allclose(adjusted(found), adjusted(srr.trial(ADJUSTED, trial, treatment="indomethacin")))
    with pytest.raises(srr.InputError, match="determine the treatment"):
        srr.trial(
            "pancreatitis ~ dose",
            trial.assign(dose=100 * trial.indomethacin),
            treatment="indomethacin",
        )


def test_pseudo_values_that_no_risk_can_fit_leave_the_estimate_near_the_crude():
    """In small centres their mean is often below 0 or above 1."""
    pbc = dataset("pbc").assign(centre=lambda d: d.index % 60)
    with quietly():
        report = srr.trial("Surv(days, died) ~ C(centre)", pbc, treatment="arm", horizon=3000)
    assert report._outcomes.first.adjusted.is_adjusted.all()
    table = report.measures().query("measure == 'rd'")
    assert np.ptp(table.estimate) < (table.conf_high - table.conf_low).min() / 4
    assert 0.9 < np.divide(*(table.conf_high - table.conf_low)[::-1]) < 1.3


@pytest.mark.parametrize("seed", range(4))
def test_sites_that_all_but_determine_the_arm_leave_censored_risks_crude(seed):
    rng, a = np.random.default_rng(seed), np.arange(400) % 2
    event, lost = rng.exponential(size=(2, 400))
    data = pd.DataFrame({"t": np.minimum(event, lost), "y": event < lost, "a": a})
    data["site"] = 3 * a + data.index % 3
    data.loc[data[~data.y & (data.t > 0.6)].groupby("a").head(2).index, "site"] = 9
    with quietly():
        report = srr.trial("Surv(t, y) ~ C(site)", data, treatment="a", horizon=0.6)
    assert any("the crude ones" in text for text in report.warnings)
    assert report.measures().estimate[:7].tolist() == report.measures().estimate[7:].tolist()
    assert "none was adjusted" in report.methods


@pytest.mark.parametrize("n", [200, 5000])
def test_separation_is_found_however_narrow_its_gap(n):
    data = simulate(0, n).assign(y=lambda d: d.x > 0.5)
    with pytest.warns(srr.SwitchWarning, match="separate the outcomes"):
        found = srr.trial("y ~ x", data, treatment="a").effects()
    assert found.equals(srr.trial("y ~ 1", data, treatment="a").effects())


@pytest.mark.parametrize(
    ("n_levels", "covariates"),
    [(3, "x + z"), (20, "x + z"), (3, "x + C(c)"), (20, "x + C(c)"), (35, "x + C(v)")],
)
def test_subgroups_have_the_covariance_of_a_model_with_the_interaction(n_levels, covariates):
    """Few cells and many, and more of them or fewer than a covariate's levels."""
    data = simulate(0, 4000, -0.3, slope=0.7, levels=n_levels).assign(c=lambda d: d.index % 33)
    with quietly():
        found = srr.trial(f"y ~ {covariates}", data, treatment="a").subgroups("C(v)")._comparison
    for level in (0, n_levels - 1):
        risks, covariance = slow_standardisation(
            f"y ~ C(v) * a + {covariates}", data, among=data.v == level, level="v"
        )
        expected = [*risks, *np.diagonal(covariance), covariance[0, 1]]
        assert_allclose(found.take(level).risks, expected, rtol=1e-5)
