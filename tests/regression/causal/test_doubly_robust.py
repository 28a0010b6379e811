from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, special
from statsmodels.tools.numdiff import approx_fprime

import switchrr as srr
from tests.helpers import INTERVAL, dataset, quietly, simulate


def confounded(seed, n, theta):
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(-2, 2, size=(2, n))
    a = (rng.random(n) < special.expit(0.6 * x**2 - 0.8)).astype(int)
    risk = srr.treated_risk(special.expit(0.7 * x**2 - 2), a * theta)
    return pd.DataFrame({"x": x, "z": z, "a": a, "y": (rng.random(n) < risk).astype(int)})


def test_vitamin_a_among_those_who_took_it():
    fit = srr.doubly_robust(
        "deaths ~ 1",
        dataset("vitamin_a_compliance"),
        treatment="took",
        instrument="assigned",
        trials="children",
    ).fit()
    row = fit.effects().iloc[0]
    assert row.theta == pytest.approx(12 / (74 / 11588 * 12094 - 34) - 1)
    assert row.theta == pytest.approx(-0.722, abs=5e-4)
    assert -1 < row.conf_low < row.theta < row.conf_high < 0
    whole = fit.marginalize()
    assert (whole.theta, whole.risks.estimate[0]) == pytest.approx((row.theta, 12 / 9675))
    assert whole.effects().std_error.item() == pytest.approx(row.std_error)


@pytest.mark.parametrize(
    "table",
    [
        (27, 295, 52, 307),
        (22, 1000, 20, 1000),
        (0, 400, 6, 400),
        (38, 55, 17, 52),
        (6, 400, 0, 400),
    ],
)
def test_one_table_is_close_to_the_score_interval(table):
    data = {"y": table[::2], "n": table[1::2], "a": [1, 0]}
    with quietly():
        ours = srr.doubly_robust("y ~ 1", data, treatment="a", trials="n").fit().effects()
    assert_allclose(ours[INTERVAL], srr.two_by_two(*table).effects()[INTERVAL], atol=0.01)


@pytest.mark.parametrize("theta", [-0.4, 0.2])
@pytest.mark.parametrize(
    ("baseline", "propensity"), [("x", "I(x**2)"), ("I(x**2)", "x"), ("x", "x")]
)
def test_one_right_model_is_enough(theta, baseline, propensity):
    fit = srr.doubly_robust(
        f"y ~ {baseline}", confounded(0, 60_000, theta), treatment="a", propensity=propensity
    ).fit()
    for row in (fit.effects().iloc[0], fit.marginalize().effects().iloc[0]):
        assert (abs(row.theta - theta) < 3 * row.std_error) == (baseline != propensity)


def test_sandwich_against_stacked_equations():
    data = confounded(1, 3000, -0.5)
    fit = srr.doubly_robust("y ~ x", data, treatment="a", modifiers="z", propensity="I(x**2)").fit()
    y, a, x, z = (data[name].to_numpy() for name in "yaxz")

    def equations(p):
        chance, baseline = special.expit(p[0] + p[1] * x**2), special.expit(p[2] + p[3] * x)
        eta = p[4] + p[5] * z
        untreated = np.where(eta < 0, y * np.exp(-a * eta), 1 - (1 - y) * np.exp(a * eta))
        treated = baseline * np.exp(eta)
        parts = [
            (a - chance, x**2),
            ((1 - a) * (y - baseline), x),
            ((a - chance) * (untreated - baseline), z),
        ]
        return np.column_stack(
            [each for residual, column in parts for each in (residual, residual * column)]
            + [
                treated + a * (y - treated) / chance - p[6],
                baseline + (1 - a) * (y - baseline) / (1 - chance) - p[7],
            ]
        )

    start = [*smf.logit("a ~ I(x**2)", data).fit(disp=0).params, -1, 0, -0.5, 0, 0.2, 0.3]
    root = optimize.fsolve(lambda p: equations(p).sum(axis=0), start, xtol=1e-12)
    slope = approx_fprime(root, lambda p: equations(p).sum(axis=0), centered=True)
    influence = np.linalg.solve(slope, equations(root).T)
    assert_allclose(fit.params, root[4:6], atol=1e-6)
    assert_allclose(fit.bse, np.linalg.norm(influence[4:6], axis=1), rtol=1e-5)
    difference = fit.marginalize().risks.iloc[3]
    assert difference.estimate == pytest.approx(root[6] - root[7])
    reach = 1.959964 * np.linalg.norm(influence[6] - influence[7])
    assert difference.conf_high - difference.estimate == pytest.approx(reach, rel=1e-5)
    effects = fit.effects()
    assert_allclose(effects.conf_high - effects.conf_low, 2 * 1.96 * effects.std_error, rtol=0.05)


def test_strata_take_their_own_regimes_and_recoding_negates():
    data = dataset("mixed_regimes")
    one, other = (
        srr.doubly_robust(
            "y ~ v", data, treatment="a", modifiers="v", propensity="v", event=event
        ).fit()
        for event in (1, 0)
    )
    strata = srr.stratified("y ~ v", data, treatment="a")
    assert_allclose(one.effects().theta, strata.effects().theta, atol=1e-7)
    assert_allclose(
        one.effects()[INTERVAL], -other.effects()[["theta", "conf_high", "conf_low"]], atol=1e-6
    )
    assert_allclose(
        one.marginalize().effects()[INTERVAL], strata.marginalize().effects()[INTERVAL], atol=1e-6
    )


def test_poor_overlap_warns():
    data = simulate(0, n=1000).assign(a=lambda d: (3 * d.x + d.z > 0).astype(int))
    with pytest.warns(srr.SwitchWarning, match="Poor overlap"):
        srr.doubly_robust("y ~ x", data, treatment="a", propensity="x").fit()


def test_a_weak_instrument_warns_and_gives_a_wide_interval():
    data = simulate(0, n=1000).assign(coin=lambda d: np.where(d.z > 0, "heads", "tails"))
    with quietly():
        fit = srr.doubly_robust("y ~ x", data, treatment="a", instrument="coin").fit()
    assert "Weak instrument" in fit.warnings[-1]
    assert (fit.effects().conf_high - fit.effects().conf_low).item() > 1


def test_an_instrument_takes_two_arms():
    with pytest.raises(srr.InputError, match="two arms"):
        srr.doubly_robust("y ~ x", simulate(0), treatment="v", control=0, instrument="a")


def three_arms(seed, n):
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(-2, 2, size=(2, n))
    chance = special.softmax([0 * x, 0.5 * x**2 - 0.7, 0.5 - 0.4 * x**2], axis=0)
    arm = (rng.random(n) > chance.cumsum(axis=0)).sum(axis=0)
    risk = srr.treated_risk(special.expit(0.7 * x**2 - 2), np.array([0, -0.4, 0.2])[arm])
    return pd.DataFrame({"x": x, "z": z, "arm": arm, "y": (rng.random(n) < risk).astype(int)})


@pytest.mark.parametrize("modifiers", ["1", "I(z > 0)", "z"])
def test_each_of_several_arms_is_its_own_comparison_with_the_control(modifiers):
    data = three_arms(0, 1500)
    options = {"treatment": "arm", "control": 0, "propensity": "I(x**2)", "modifiers": modifiers}
    at = {"z": [-1, 1]} if modifiers == "z" else None
    every = srr.doubly_robust("y ~ x", data, **options).fit()
    for arm in (1, 2):
        alone = srr.doubly_robust("y ~ x", data[data.arm.isin([0, arm])], **options).fit()
        columns = [*INTERVAL, "std_error", "p_value"]
        ours = every.effects(at).query("arm == @arm")[columns]
        assert_allclose(ours, alone.effects(at)[columns], atol=1e-5)
        assert_allclose(every.bse.filter(like=f"[T.{arm}]"), alone.bse, rtol=1e-5)


def test_the_marginal_risks_of_several_arms_against_stacked_equations():
    data = three_arms(1, 3000)
    fit = srr.doubly_robust("y ~ x", data, treatment="arm", control=0, propensity="I(x**2)").fit()
    y, x, arm = data.y.to_numpy(), data.x.to_numpy(), np.eye(3)[data.arm].T

    def equations(p):
        odds = np.exp([p[0] + p[1] * x**2, p[2] + p[3] * x**2])
        baseline, control = special.expit(p[4] + p[5] * x), 1 / (1 + odds.sum(axis=0))
        surprise = (arm[0] + arm[1:]) * (arm[1:] - odds / (1 + odds))
        treated = baseline * np.exp(p[6])
        residuals = [(surprise[0], x**2), (surprise[1], x**2), (arm[0] * (y - baseline), x)]
        return np.column_stack(
            [each for residual, column in residuals for each in (residual, residual * column)]
            + [
                surprise[0] * (y * np.exp(-arm[1] * p[6]) - baseline),
                treated + arm[1] * (y - treated) / (odds[0] * control) - p[7],
                baseline + arm[0] * (y - baseline) / control - p[8],
            ]
        )

    root = optimize.fsolve(lambda p: equations(p).sum(axis=0), np.zeros(9), xtol=1e-12)
    slope = approx_fprime(root, lambda p: equations(p).sum(axis=0), centered=True)
    influence = np.linalg.solve(slope, equations(root).T)
    whole = fit.marginalize()
    difference = whole.risks.query("arm == 1 and quantity == 'rd'").iloc[0]
    assert difference.estimate == pytest.approx(root[7] - root[8])
    reach = 1.959964 * np.linalg.norm(influence[7] - influence[8])
    assert difference.conf_high - difference.estimate == pytest.approx(reach, rel=1e-5)
    assert (abs(whole.theta - [-0.4, 0.2]) < 3 * whole.effects().std_error.to_numpy()).all()
    assert list(fit.propensity.columns) == [1, 2]


@pytest.mark.parametrize(
    "table", [(0, 40, 0, 20), (6, 200, 0, 50), (30, 1000, 0, 100), (4, 100, 0, 100)]
)
def test_a_level_with_empty_cells_is_close_to_the_score_interval(table):
    data = {
        "v": [0, 0, 1, 1],
        "y": [20, 30, *table[::2]],
        "n": [100, 100, *table[1::2]],
        "a": [1, 0] * 2,
    }
    terms = {"modifiers": "C(v)", "propensity": "C(v)"}
    with quietly():
        ours = (
            srr.doubly_robust("y ~ C(v)", data, treatment="a", trials="n", **terms).fit().effects()
        )
    expected = srr.two_by_two(*table).effects()
    assert_allclose(
        ours.loc[[1], [*INTERVAL, "p_value"]], expected[[*INTERVAL, "p_value"]], atol=0.02
    )


def test_a_level_with_nothing_but_events_is_close_to_the_score_interval():
    model = srr.doubly_robust(
        "improved ~ condition",
        dataset("streptomycin"),
        treatment="streptomycin",
        modifiers="condition",
        propensity="1",
    )
    row = model.fit().effects().set_index("condition").loc["Good"]
    assert (row.theta, row.conf_high, row.p_value) == (0, 1, 1)
    assert row.conf_low == pytest.approx(
        srr.two_by_two(8, 8, 8, 8).effects().conf_low.item(), abs=0.01
    )


def test_a_site_without_events_claims_nothing(trial):
    fit = srr.doubly_robust(
        "pancreatitis ~ site", trial, treatment="indomethacin", modifiers="site"
    ).fit()
    row = fit.effects().iloc[0]
    assert (row.site, row.theta, row.conf_low, row.p_value) == ("Case", 0, -1, 1)
    assert row.conf_high > 0.3


def test_data_that_contradict_the_instrument_say_so():
    data = {"z": [0, 0, 1, 1], "a": [0, 1, 0, 1], "y": [24, 9, 0, 0], "n": [29, 11, 5, 23]}
    with quietly():
        fit = srr.doubly_robust("y ~ 1", data, treatment="a", trials="n", instrument="z").fit()
    assert "No θ explains the data" in fit.warnings[-1]
    assert fit.effects().conf_high.item() == 1


@pytest.mark.parametrize("terms", ["site", "C(site, Sum)"])
def test_a_centre_without_controls(trial, terms):
    data = trial[(trial.site != "UK") | (trial.indomethacin == 1)]
    model = partial(srr.doubly_robust, f"pancreatitis ~ {terms}", data, treatment="indomethacin")
    crude = srr.stratified("pancreatitis ~ 1", data, treatment="indomethacin").effects()
    assert_allclose(model(propensity="1").fit().effects()[INTERVAL], crude[INTERVAL], atol=0.04)
    with pytest.warns(srr.SwitchWarning, match="Poor overlap: 10 patients"):
        fit = model().fit()
    others = srr.stratified(
        "pancreatitis ~ site", data[data.site != "UK"], treatment="indomethacin"
    )
    assert fit.effects().theta.item() == pytest.approx(others.pooled().effects().theta.item(), 1e-6)
    assert_allclose(fit.marginalize().effects()[INTERVAL], crude[INTERVAL], atol=0.04)


CONFOUNDED = {
    "x": [0, 0, 1, 1, 2, 2],
    "a": [1, 0] * 3,
    "y": [10, 40, 25, 25, 480, 120],
    "n": [200, 800, 500, 500, 800, 200],
}


@pytest.mark.parametrize("terms", ["x", "0 + x", "x - 1"])
def test_the_default_propensity_is_the_formulas(terms):
    """No effect, a baseline that bends, and a propensity that is logistic in x."""
    model = partial(srr.doubly_robust, f"y ~ {terms}", CONFOUNDED, treatment="a", trials="n")
    assert model().fit().effects().theta.item() == pytest.approx(0, abs=1e-7)
    assert model().fit().marginalize().theta == pytest.approx(0, abs=1e-7)
    assert abs(model(propensity="1").fit().effects().theta.item()) > 0.04


def test_with_an_instrument_the_default_propensity_is_a_constant(trial):
    trial["took"] = trial.indomethacin * (trial.index % 5 > 0)
    fit = srr.doubly_robust(
        "pancreatitis ~ risk", trial, treatment="took", instrument="indomethacin"
    ).fit()
    assert_allclose(fit.propensity, 295 / 602)


def test_many_coefficients_put_the_marginal_interval_in_doubt(trial):
    data = trial.assign(centre=trial.index % 40)
    with quietly():
        fit = srr.doubly_robust("pancreatitis ~ C(centre)", data, treatment="indomethacin").fit()
    with pytest.warns(srr.SwitchWarning, match="39 coefficients for an arm of 295"):
        fit.marginalize()
