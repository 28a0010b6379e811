"""Reviews against metafor."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats

import switchrr as srr
from tests.helpers import INTERVAL, REFERENCE, dataset

pytestmark = pytest.mark.filterwarnings("ignore::switchrr.SwitchWarning")
ROWS = list(pd.read_csv(REFERENCE / "meta.csv").itertuples())
METAFOR = pd.read_csv(REFERENCE / "metafor.csv").groupby(["data", "what"]).value
REVIEWS = ["bcg", "egger2001", "hine1989", "linde2005", "nielweise2007"]


def check(ours, name, what):
    assert_allclose(
        np.array(ours, dtype=float), METAFOR.get_group((name, what)), atol=1e-6, rtol=1e-6
    )


def link(theta):
    return -np.sign(theta) * np.log1p(-np.abs(theta))


def by_arm(studies):
    arms = [studies.assign(a=a, events=studies[f"events{a}"], n=studies[f"n{a}"]) for a in (0, 1)]
    return pd.concat(arms, ignore_index=True).drop(columns=["events1", "n1", "events0", "n0"])


@pytest.mark.parametrize(
    "row", ROWS, ids=lambda row: f"{row.data}-{row.method}-{row.knapp_hartung}"
)
def test_reference_row(row):
    review = srr.meta_analysis(dataset(row.data), row.method, row.knapp_hartung)
    effect = review.effects().iloc[0]
    assert effect.regime == row.regime
    assert_allclose(
        effect[INTERVAL].astype(float), [row.theta, row.conf_low, row.conf_high], atol=1e-5
    )
    assert effect.p_value == pytest.approx(row.p_value, abs=1e-5)
    assert np.log(effect.p_value) == pytest.approx(np.log(row.p_value), abs=1e-3)
    assert review.tau2 == pytest.approx(np.nan_to_num(row.tau2), abs=1e-5)


def test_the_latitude_slope():
    fit = srr.meta_analysis(dataset("bcg")).regress("~ latitude")
    assert (fit.params["latitude"], fit.bse["latitude"]) == pytest.approx(
        (-0.029102, 0.007196), abs=1e-5
    )


@pytest.mark.parametrize("name", REVIEWS)
def test_what_surrounds_the_pooled_effect(name):
    review = srr.meta_analysis(dataset(name))
    check([review.q.statistic, review.q.p_value, review.i2], name, "heterogeneity")
    check(review.tau2_conf_int, name, "tau2_limits")
    check(review.studies.weight, name, "weights")
    check(link(review.leave_one_out().theta), name, "leave_one_out")
    check(review.stability().set_index("measure").i2[["rr", "rd", "or"]], name, "i2")


@pytest.mark.parametrize("name", REVIEWS)
@pytest.mark.parametrize("what", ["prediction", "prediction_kh"])
def test_prediction_limits_are_metafors_or_else_the_confidence_limits(name, what):
    review = srr.meta_analysis(dataset(name), knapp_hartung=what.endswith("kh"))
    own, of_rr = (METAFOR.get_group((name, each)).to_numpy() for each in (what, f"{what}_rr"))
    risks = 0.4 * np.exp(of_rr)
    if review.scale != "log RR":
        risks = np.where(own > 0, 1 - 0.6 * np.exp(-own), risks)
    low, high = srr.effect(risks, 0.4)
    effect, limits = review.effects().iloc[0], review.prediction_interval(baseline=0.4)
    assert_allclose(limits[:2], [min(low, effect.conf_low), max(high, effect.conf_high)], atol=1e-6)
    assert limits.converted == (review.scale == "log RR" and of_rr[1] > 0)


@pytest.mark.parametrize("name", REVIEWS)
@pytest.mark.parametrize(
    ("what", "options"),
    [
        *[(method, {"method": method}) for method in ["reml", "dl", "pm", "mh"]],
        ("ee", {"method": "common"}),
        ("knha", {"knapp_hartung": True}),
        ("adhoc", {"knapp_hartung": "truncated"}),
    ],
)
def test_the_other_measures(name, what, options):
    table = srr.meta_analysis(dataset(name), **options).measures().set_index("measure")
    check(table.loc[["rr", "rd", "or"]].to_numpy().ravel(), name, f"measures_{what}")


def test_the_other_measures_by_likelihood_equal_a_logistic_regression():
    studies = dataset("hine1989")
    fit = smf.glm(
        "events + I(n - events) ~ study + a", by_arm(studies), family=sm.families.Binomial()
    )
    row = srr.meta_analysis(studies, "ml").measures().set_index("measure").loc["or"]
    assert np.log(row.estimate) == pytest.approx(fit.fit(tol=1e-13).params["a"])


def test_studies_without_events_do_not_count_in_mantel_haenszels_q():
    q = srr.meta_analysis(dataset("linde2005"), "mh").q
    assert (round(q.statistic, 1), q.df) == (84.9, 22)


def test_cumulative_and_mantel_haenszel():
    check(link(srr.meta_analysis(dataset("bcg")).cumulative("year").theta), "bcg", "cumulative")
    review = srr.meta_analysis(dataset("bcg"), "mh")
    check([review.q.statistic, *review.studies.weight], "bcg", "mh")
    check([review.subgroups("allocation").difference.statistic], "bcg", "mh_subgroups")


@pytest.mark.parametrize(("name", "by"), [("bcg", "allocation"), ("linde2005", "major")])
def test_subgroups(name, by):
    groups = srr.meta_analysis(dataset(name)).subgroups(by)
    effects, test = groups.effects(), groups.difference
    check([*link(effects.theta), *effects.tau2, test.statistic, test.p_value], name, "subgroups")


@pytest.mark.parametrize("method", ["reml", "dl", "pm"])
@pytest.mark.parametrize(
    ("name", "terms"), [("bcg", "allocation + latitude"), ("linde2005", "major + year")]
)
def test_meta_regression(name, terms, method):
    fit = srr.meta_analysis(dataset(name), method, knapp_hartung=True).regress(terms)
    ours = [*fit.params, *fit.bse, fit.tau2, fit.q.statistic, fit.modification.p_value]
    check(ours, name, f"regression_{method}")


@pytest.mark.parametrize("name", REVIEWS)
def test_the_likelihood_method_equals_a_regression(name):
    studies = dataset(name)
    fit = srr.glm("events ~ study", by_arm(studies), treatment="a", trials="n").fit()
    review = srr.meta_analysis(studies, "ml")
    assert_allclose(review.effects()[INTERVAL], fit.effects()[INTERVAL], atol=1e-6)
    assert review.stability().iloc[0][["estimate", "deviance"]].tolist() == pytest.approx(
        [fit.effects().theta.item(), fit.deviance], abs=1e-5
    )


@pytest.mark.parametrize("name", [*REVIEWS, "axfors2021"])
def test_asymmetry_against_rs_meta(name):
    expected = pd.read_csv(REFERENCE / "asymmetry.csv", index_col=["data", "test"]).loc[name]
    found = srr.meta_analysis(dataset(name)).asymmetry()
    assert_allclose(found.loc[expected.index, expected.columns], expected, rtol=1e-8)
    assert found.advice["Peters"] == "preferred"


def test_risk_ratios_alone_still_get_eggers_test():
    d = dataset("bcg")
    log_rr = np.log(d.events1 / d.n1 * d.n0 / d.events0)
    reach = stats.norm.isf(0.025) * np.sqrt(1 / d.events1 - 1 / d.n1 + 1 / d.events0 - 1 / d.n0)
    figures = {"estimate": log_rr, "conf_low": log_rr - reach, "conf_high": log_rr + reach}
    review = srr.meta_analysis(np.exp(pd.DataFrame(figures)), measure="rr")
    with pytest.warns(srr.SwitchWarning, match="judged on log RR"):
        check(review.asymmetry().loc["Egger", ["statistic", "p_value"]], "bcg", "egger")


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize(
    ("measure", "link"),
    [("rr", "Log"), ("sr", "LogC"), ("or", "Logit"), ("rd", "Identity")],
)
def test_stability_against_statsmodels(measure, link):
    studies = dataset("hine1989")
    row = srr.meta_analysis(studies).stability().set_index("measure").loc[measure]
    family = sm.families.Binomial(getattr(sm.families.links, link)())

    def refit(part):
        fit = smf.glm("events + I(n - events) ~ study + a", by_arm(part), family=family).fit(
            tol=1e-13
        )
        return fit.params["a"] if measure == "rd" else np.exp(fit.params["a"]), fit.deviance

    assert (row.estimate, row.deviance) == pytest.approx(refit(studies), rel=1e-5)
    others = [refit(studies.drop(i))[0] for i in studies.index]
    errors = (
        srr.treated_risk(studies.events0 / studies.n0, others, measure)
        - studies.events1 / studies.n1
    )
    assert row.mean_error == pytest.approx(errors.abs().mean(), rel=1e-5)


def test_stability_of_the_difference_with_zero_cells_against_brute_force():
    studies = dataset("nielweise2007")
    row = srr.meta_analysis(studies).stability().set_index("measure").loc["rd"]

    def loss(study):
        def at(risk0):
            risks, events, n = np.array([risk0 + row.estimate, risk0]), study[[0, 2]], study[[1, 3]]
            return 2 * np.sum(
                stats.binom.logpmf(events, n, events / n) - stats.binom.logpmf(events, n, risks)
            )

        return optimize.minimize_scalar(at, bounds=(-row.estimate, 1), options={"xatol": 1e-12}).fun

    counts = studies[["events1", "n1", "events0", "n0"]].to_numpy()
    assert row.deviance == pytest.approx(sum(map(loss, counts)), abs=1e-4)
    assert row.impossible > 0


def test_studies_that_agree_exactly_have_no_heterogeneity():
    studies = {"events1": [10, 15], "n1": [100, 150], "events0": [20, 30], "n0": [100, 150]}
    with pytest.warns(srr.SwitchWarning, match="With 2 studies"):
        review = srr.meta_analysis(studies)
    assert "Q = 0 on 1 df, p = 1.000;" in review.summary().as_text()


@pytest.mark.parametrize("name", ["bcg", "egger2001", "hine1989", "nielweise2007"])
@pytest.mark.parametrize("measure", ["rr", "rd", "or"])
def test_effect_sizes_are_those_of_escalc(name, measure):
    sizes = srr.meta_analysis(dataset(name)).effect_sizes(measure)
    check([*sizes.yi, *sizes.vi], name, f"yi_vi_{measure}")
    assert set(dataset(name)) <= set(sizes)


def test_effect_sizes_are_by_default_on_the_scale_that_is_pooled():
    review = srr.meta_analysis(dataset("hine1989"), "common")
    sizes = review.effect_sizes()
    assert set(sizes.scale) == {review.scale}
    mean = np.average(sizes.yi, weights=1 / sizes.vi)
    assert mean == pytest.approx(link(review.effects().theta.item()))
