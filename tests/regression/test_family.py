import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import switchrr as srr
from tests.helpers import ADJUSTED, REFERENCE, dataset, quietly, simulate

pytestmark = pytest.mark.filterwarnings("error::statsmodels.tools.sm_exceptions.DomainWarning")


@pytest.mark.parametrize(
    "link",
    [srr.RegimeLink("decrease"), srr.RegimeLink("increase"), srr.SwitchLink([0.5, 0.1, 0.9])],
)
def test_links_have_the_right_derivatives(link):
    mu = np.array([0.2, 0.4, 0.7])
    eta = link(mu)
    assert_allclose(link.inverse(eta), mu)
    for function, derivative, at in [
        (link, link.deriv, mu),
        (link.deriv, link.deriv2, mu),
        (link.inverse, link.inverse_deriv, eta),
        (link.inverse_deriv, link.inverse_deriv2, eta),
    ]:
        assert_allclose(
            derivative(at), (function(at + 1e-6) - function(at - 1e-6)) / 2e-6, rtol=1e-6
        )


@pytest.mark.parametrize("method", ["IRLS", "newton"])
def test_regime_form_gives_the_log_binomial_fit_of_r(trial, method):
    family = srr.SwitchBinomial(regime="decrease")
    assert isinstance(family, sm.families.Binomial)
    fit = smf.glm(ADJUSTED + " + indomethacin", trial, family=family).fit(method=method)
    assert fit.params["indomethacin"] == pytest.approx(-0.641789, abs=1e-5)
    assert "SwitchBinomial" in str(fit.summary())


@pytest.mark.parametrize("regime", ["decrease", "increase"])
def test_gee_with_independence_equals_glm(regime):
    data = simulate(0, n=600, theta=0.3, slope=0.3).assign(group=np.arange(600) // 5)
    gee = smf.gee("y ~ a + v", "group", data, family=srr.SwitchBinomial(regime=regime)).fit()
    glm = smf.glm("y ~ a + v", data, family=srr.SwitchBinomial(regime=regime)).fit()
    assert_allclose(gee.params, glm.params, atol=1e-5)


def test_baseline_form_takes_opposite_regimes_from_arrays():
    data = simulate(0, n=4000, theta=[-0.5, 0.3], levels=2)
    exog = np.eye(2)[data.v] * data.a.to_numpy()[:, None]
    fit = sm.GLM(data.y, exog, family=srr.SwitchBinomial(baseline=data.p)).fit()
    ours = srr.glm("y ~ 1", data, treatment="a", modifiers="0 + C(v)", baseline="p").fit()
    assert_allclose(fit.params, ours.params, atol=1e-5)
    assert "SwitchLink" in str(fit.summary())


def test_baselines_are_not_silently_paired_with_other_rows():
    data = simulate(0, theta=-0.5)
    fit = smf.glm("y ~ 0 + a", data, family=srr.SwitchBinomial(baseline=data.p)).fit()
    assert_allclose(fit.predict(data), fit.fittedvalues)
    with pytest.warns(srr.SwitchWarning, match="baseline risks of the fitted rows"):
        fit.predict(simulate(1))
    with pytest.raises(srr.InputError, match="300 baseline risks"):
        fit.predict(data.head())
    with pytest.raises(srr.InputError, match=r"srr\.glm"):
        fit.get_prediction().summary_frame()
    with pytest.raises(srr.InputError, match="missing values"):
        smf.glm(
            "y ~ 0 + a",
            data.assign(y=data.y.mask(data.x > 2)),
            family=srr.SwitchBinomial(baseline=data.p),
        )


def test_cycling_at_the_kink_warns():
    data = dataset("at_kink")
    with quietly():
        data["p"] = srr.glm("y ~ x", data, treatment="a").fit().predict(arm=0)
    with pytest.warns(srr.SwitchWarning, match="not converging"):
        fit = smf.glm("y ~ 0 + a", data, family=srr.SwitchBinomial(baseline=data.p)).fit()
    assert not fit.converged


def test_one_family_serves_grouped_and_ungrouped_fits(trial):
    counts = (
        trial.groupby(["indomethacin", "sex"])
        .pancreatitis.agg(events="sum", n="size")
        .reset_index()
    )
    models = [
        ("events + I(n - events) ~ indomethacin", counts),
        ("pancreatitis ~ indomethacin", trial),
    ]
    family = srr.SwitchBinomial(regime="decrease")
    shared = [smf.glm(*model, family=family).fit() for model in models]
    for fit, model in zip(shared, models, strict=True):
        fresh = smf.glm(*model, family=srr.SwitchBinomial(regime="decrease")).fit()
        assert (fit.llf, fit.deviance) == pytest.approx((fresh.llf, fresh.deviance))


def test_a_boolean_outcome_warns_that_statsmodels_reverses_it(trial):
    data = trial.astype({"pancreatitis": bool})
    with pytest.warns(srr.SwitchWarning, match="False"):
        smf.glm("pancreatitis ~ indomethacin", data, family=srr.SwitchBinomial(regime="decrease"))


@pytest.mark.parametrize(
    "options",
    [{}, {"baseline": 0.1, "regime": "increase"}, {"regime": "up"}, {"baseline": [0.1, 5]}],
)
def test_bad_arguments(options):
    with pytest.raises(srr.InputError):
        srr.SwitchBinomial(**options)


def test_the_null_model_of_the_baseline_form_is_one_risk_for_all():
    data = simulate(0, theta=-0.5)
    fit = smf.glm("y ~ 0 + a", data, family=srr.SwitchBinomial(baseline=data.p)).fit()
    constant = smf.glm("y ~ 1", data, family=sm.families.Binomial()).fit()
    assert (fit.llnull, fit.null_deviance) == pytest.approx((constant.llf, constant.deviance))
    assert f"{constant.llf:.2f}" in str(fit.summary2())


def test_a_fit_that_leaves_the_unit_interval_warns_by_itself():
    data = dataset("rotterdam")
    data["a"] = np.random.default_rng(0).integers(2, size=len(data))
    model = smf.glm("death ~ a + age + nodes", data, family=srr.SwitchBinomial(regime="decrease"))
    with pytest.warns(srr.SwitchWarning, match=r"\[0, 1\].*treatment=") as caught:
        fit = model.fit()
    assert [each.filename for each in caught if issubclass(each.category, srr.SwitchWarning)] == [
        __file__
    ]
    assert "SwitchBinomial" in str(fit.summary())  # and does not warn again


def test_a_fit_on_the_edge_warns():
    data = simulate(0).assign(y=lambda d: d.y * (d.v > 0), a=lambda d: d.a * (d.v > 0))
    with pytest.warns(srr.SwitchWarning, match="rests on the edge.*treatment="):
        smf.glm("y ~ a + C(v)", data, family=srr.SwitchBinomial(regime="increase")).fit()


def test_a_series_of_baselines_is_matched_by_its_index():
    data = simulate(0, theta=-0.5)
    family, shuffled = srr.SwitchBinomial(baseline=data.p), data.sample(frac=1, random_state=0)
    fits = [smf.glm("y ~ 0 + a", each, family=family).fit() for each in (shuffled, data)]
    assert_allclose(fits[0].params, fits[1].params)
    with pytest.raises(srr.InputError, match="other index labels"):
        smf.glm("y ~ 0 + a", data.set_axis(data.index + 1), family=family)


def test_the_deviance_of_counts_is_statsmodels_or_is_refused(trial):
    counts = (
        trial.groupby(["indomethacin", "sex"]).pancreatitis.agg(e="sum", n="size").reset_index()
    )
    family = srr.SwitchBinomial(regime="decrease")
    fit = smf.glm("e + I(n - e) ~ indomethacin", counts, family=family).fit()
    shares, risks = (counts.e / counts.n).to_numpy(), fit.mu
    expected = sm.families.Binomial().deviance(shares, risks, counts.n)
    assert fit.family.deviance(shares, risks) == pytest.approx(expected)
    assert family.deviance(shares, risks, counts.n) == pytest.approx(expected)
    with pytest.raises(srr.InputError, match=r"fit\.family"):
        family.deviance(shares, risks)


def test_gee_with_baselines_points_to_a_call_that_works():
    data = simulate(0, theta=-0.5).assign(g=np.arange(300) // 5)
    with pytest.raises(srr.InputError, match=r'srr.glm\(..., baseline="column", cluster='):
        smf.gee("y ~ 0 + a", "g", data, family=srr.SwitchBinomial(baseline=data.p))
    fit = srr.glm("y ~ 1", data, treatment="a", baseline="p", cluster="g").fit()
    assert fit.effects().conf_high.item() < 0


def test_a_family_that_0_3_pickled_opens_whole():
    family, shares, risks, deviance = pickle.loads((REFERENCE / "family_0.3.0.pickle").read_bytes())
    assert repr(family) == "SwitchBinomial(regime='decrease')"
    assert family.deviance(shares, risks) == pytest.approx(deviance)
    assert sm.GLM([0, 1, 0, 0], np.ones(4), family).fit().mu[0] == pytest.approx(0.25)
