"""What a user of statsmodels types without thinking works, or says what to use."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import switchrr as srr
from tests.helpers import ADJUSTED, fit_trial, model_checks_aside, plain_risk, quietly

ARM = {"treatment": "indomethacin"}
ANALYSES = {
    "glm": lambda data, **options: srr.glm(ADJUSTED, data, **ARM, **options).fit(),
    "from_formula": lambda data, subset=None: srr.SwitchGLM.from_formula(
        ADJUSTED, data, subset, **ARM
    ).fit(),
    "strata": lambda data, **options: srr.stratified("pancreatitis ~ sex", data, **ARM, **options),
    "doubly": lambda data, **options: srr.doubly_robust(ADJUSTED, data, **ARM, **options).fit(),
}


def log_binomial(formula, data):
    family = sm.families.Binomial(sm.families.links.Log())
    with pytest.warns(sm.tools.sm_exceptions.DomainWarning):
        model = smf.glm(f"{formula} + indomethacin", data, family=family)
    return model.fit(tol=1e-12)


@model_checks_aside
@pytest.mark.parametrize("analyse", ANALYSES.values(), ids=ANALYSES)
def test_subset_is_a_mask_or_labels(trial, analyse):
    trial = trial.sample(frac=1, random_state=0)
    old = trial.age > 40
    expected = analyse(trial[old]).effects()
    unknown_if_young = old.astype("boolean").where(old)
    for subset in (
        old,
        old.sort_index(),
        old.to_numpy(),
        list(old),
        trial.index[old],
        unknown_if_young,
    ):
        pd.testing.assert_frame_equal(analyse(trial, subset=subset).effects(), expected)


@pytest.mark.parametrize(
    ("subset", "message"),
    [
        ("age > 40", "does not pick rows"),
        ([0, 1] * 301, "read as index labels"),
        ([True, False], "2 values for 602 rows"),
        (pd.Series([True] * 602, range(1, 603)), "other index labels"),
        ([3, 9999], "no rows labelled 9999"),
        ([False] * 602, "No rows are left"),
    ],
)
def test_a_subset_that_would_pick_other_rows_is_refused(trial, subset, message):
    with pytest.raises(srr.InputError, match=message):
        srr.glm(ADJUSTED, trial, subset=subset, **ARM)


@pytest.mark.parametrize("method", ["ml", "robust"])
def test_the_summary_takes_a_title_and_has_its_coefficients_second(trial, method):
    fit = srr.glm(ADJUSTED, trial, **ARM).fit(disp=0, method=method)
    summary = fit.summary(title="Table <2>")
    assert str(summary).startswith("Table <2>\n")
    assert "Table &lt;2&gt;" in summary.as_html()
    assert summary.tables[1] is summary.tables["Coefficients"]
    assert_allclose(summary.tables[1].coef, fit.params)
    assert srr.two_by_two(5, 50, 9, 50).summary(title="Deaths").title == "Deaths"


def test_the_robust_estimate_is_printed_straight_under_the_likelihoods(trial):
    text = str(fit_trial(trial).summary())
    assert text.index("\nEffect\n") < text.index("\nRobust estimate") < text.index("\nCoefficients")


def test_predictions_of_the_matched_link_equal_statsmodels(trial):
    formula, rows = "pancreatitis ~ age + risk", trial.iloc[[7, 3, 400]]
    ours = fit_trial(trial, formula, baseline_link="matched").get_prediction(rows)
    theirs = log_binomial(formula, trial).get_prediction(rows)
    assert list(ours.summary_frame()) == list(theirs.summary_frame())
    assert_allclose(ours.summary_frame(0.1), theirs.summary_frame(0.1), rtol=1e-5)
    assert list(ours.summary_frame().index) == [7, 3, 400]


@pytest.mark.parametrize("method", ["ml", "robust"])
@pytest.mark.parametrize("event", [0, 1])
def test_a_predictions_error_is_that_of_a_numerical_gradient(trial, method, event):
    with quietly():  # only the robust fit adds the modifier to the baseline
        fit = fit_trial(trial, "pancreatitis ~ risk", method=method, modifiers="sex", event=event)
        predictions = fit.get_prediction()
    steps = 1e-6 * np.eye(len(fit.params))
    gradient = (
        np.array(
            [fit.model.predict(fit.params + h) - fit.model.predict(fit.params - h) for h in steps]
        )
        / 2e-6
    )
    expected = np.sqrt(np.sum(gradient * (fit.cov_params().to_numpy() @ gradient), axis=0))
    assert_allclose(predictions.se_mean, expected, rtol=1e-6)
    assert_allclose(predictions.predicted_mean, fit.model.predict(fit.params))
    assert_allclose(predictions.conf_int(), fit.predict(ci="delta").iloc[:, 1:])


def test_a_model_predicts_from_a_design(trial):
    model = srr.glm("pancreatitis ~ risk", trial, **ARM)
    params = pd.Series({"indomethacin": 0.3, "risk": 0.5, "Intercept": -2})
    design = pd.DataFrame({"risk": [1, 4], "indomethacin": [0, 1], "Intercept": 1})
    expected = plain_risk(1 / (1 + np.exp([1.5, 0])), np.array([0, 0.3]))
    assert_allclose(model.predict(params, design), expected)
    for rows in trial, trial[["age", "risk", "indomethacin"]], np.ones((2, 2)):
        with pytest.raises(srr.InputError, match=r"use fit\.predict"):
            model.predict(params, rows)
    with quietly():
        known = fit_trial(trial.assign(p=trial.risk / 15), "pancreatitis ~ 1", baseline="p")
    assert_allclose(known.model.predict(known.params), known.fittedvalues)


def test_a_likelihood_ratio_equals_statsmodels(trial):
    formulas = "pancreatitis ~ age + risk + sex", "pancreatitis ~ I(2 * risk + 1)"
    large, small = (fit_trial(trial, each, baseline_link="matched") for each in formulas)
    statistic = 2 * np.subtract(*(log_binomial(each, trial).llf for each in formulas))
    assert large.compare_lr_test(small) == pytest.approx(
        (statistic, stats.chi2.sf(statistic, 2), 2)
    )
    by_sex = fit_trial(trial, modifiers="sex")
    expected = by_sex.lr_tests().p_value["no modification"]
    assert by_sex.compare_lr_test(fit_trial(trial))[1] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("pancreatitis ~ age + risk + sex + I(age**2)", {}, "not a special case"),
        ("pancreatitis ~ I(age**2)", {}, "not a special case"),
        ("pancreatitis ~ sex", {"modifiers": "sex"}, "not a special case"),
        ("pancreatitis ~ age", {"baseline_link": "matched"}, "not a special case"),
        ("pancreatitis ~ age", {"subset": range(600)}, "602 rows against 600"),
        ("pancreatitis ~ age", {"event": 0}, "not of the same rows, outcome"),
        ("pancreatitis ~ age", {"method": "robust"}, "wald_test_terms"),
        ("pancreatitis ~ age", {"cov_type": "HC0"}, "wald_test_terms"),
    ],
)
def test_models_that_cannot_be_compared(trial, formula, options, message):
    with pytest.raises(srr.InputError, match=message):
        fit_trial(trial).compare_lr_test(fit_trial(trial, formula, **options))


@pytest.mark.parametrize(
    ("attempt", "instead"),
    [
        (lambda fit, data: srr.glm(ADJUSTED, data, **ARM, offset=data.age), "baseline="),
        (lambda fit, data: srr.glm(ADJUSTED, data, **ARM, exposure=data.age), "trials="),
        (lambda fit, data: srr.SwitchGLM([0, 1], None, [0, 1], offset=[0, 0]), "baseline="),
        (lambda fit, data: fit.predict(data, offset=0.1), "baseline="),
        (lambda fit, data: fit.get_prediction(average=True), "marginalize"),
        (lambda fit, data: fit.get_margeff(at="overall"), "marginalize"),
        (lambda fit, data: fit.get_influence(), "resid_pearson"),
        (lambda fit, data: fit.model.fit_regularized(alpha=1), "fewer covariates"),
        (lambda fit, data: fit.model.fit(maxiter=500), "Leave it out"),
        (lambda fit, data: fit.summary(yname="Death"), "title="),
    ],
)
def test_what_is_not_offered_says_what_to_use(trial, attempt, instead):
    with pytest.raises(srr.InputError, match=f"not offered.*{instead}"):
        attempt(fit_trial(trial), trial)
