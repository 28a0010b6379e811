"""Data as people have it, through glm and stratified."""

import decimal

import numpy as np
import pandas as pd
import patsy
import polars
import pytest
from numpy.testing import assert_allclose

import switchrr as srr
from tests.helpers import ADJUSTED, dataset, fit_trial, model_checks_aside

EXPECTED = fit_trial(dataset("indomethacin")).params.to_numpy()


def noisy(values, no, yes):
    styles = [str.upper, str.lower, " {} ".format]
    return [styles[i % 3](yes if value else no) for i, value in enumerate(values)]


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (lambda d: d.astype({"pancreatitis": bool, "indomethacin": bool}), {}),
        (
            lambda d: d.astype(
                {"pancreatitis": "boolean", "age": "Int64", "risk": "Float64", "sex": "string"}
            ),
            {},
        ),
        (
            lambda d: d.astype(
                {"pancreatitis": float, "indomethacin": "category", "sex": "category"}
            ),
            {},
        ),
        (lambda d: d.astype({"pancreatitis": str, "indomethacin": str}), {}),
        (lambda d: d.astype({"pancreatitis": bool}).convert_dtypes(dtype_backend="pyarrow"), {}),
        (lambda d: d.astype(object), {}),
        (lambda d: d.assign(risk=[decimal.Decimal(str(each)) for each in d.risk]), {}),
        (lambda d: d.assign(pancreatitis=noisy(d.pancreatitis, "no", "yes")), {}),
        (lambda d: d.assign(indomethacin=noisy(d.indomethacin, "Placebo", "Active")), {}),
        (lambda d: d.assign(indomethacin=noisy(d.indomethacin, "control", "drug")), {}),
        (lambda d: d.assign(indomethacin=2 - d.indomethacin), {"control": 2}),
        (lambda d: d.assign(pancreatitis=noisy(d.pancreatitis, "Well", "Ill")), {"event": "ill"}),
        (lambda d: d.assign(pancreatitis=d.pancreatitis + 1.0), {"event": "2"}),
        (lambda d: d.sample(frac=1, random_state=0).set_index("site"), {}),
        (lambda d: polars.DataFrame(d.to_dict("list")), {}),
        (lambda d: d.to_dict("list"), {}),
    ],
)
def test_every_coding_and_dtype_gives_one_answer(trial, change, options):
    data = change(trial)
    fit = fit_trial(data, **options)
    assert_allclose(fit.params, EXPECTED, atol=1e-8)
    assert_allclose(fit.predict(data), fit.fittedvalues)
    strata = srr.stratified("pancreatitis ~ sex", data, treatment="indomethacin", **options)
    assert strata.counts.events1.tolist() == [20, 7]


def test_narrow_integers_do_not_overflow(trial):
    formula = "pancreatitis ~ age + I(age**2)"
    assert_allclose(
        fit_trial(trial.astype({"age": "int8"}), formula).params, fit_trial(trial, formula).params
    )


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"pancreatitis": lambda d: d.pancreatitis + 1}, {}, "levels 1, 2.*event=1 or event=2"),
        ({"pancreatitis": lambda d: np.where(d.pancreatitis, "Dead", "Alive")}, {}, "event='Dead'"),
        (
            {
                "pancreatitis": lambda d: np.where(
                    d.age > 80, "unknown", np.where(d.pancreatitis, "yes", "no")
                )
            },
            {"event": "yes"},
            "'no', 'unknown', 'yes'.*event=",
        ),
        ({}, {"event": "Dead"}, "not a level"),
        ({"indomethacin": lambda d: np.where(d.indomethacin, "A", "B")}, {}, "'A', 'B'.*control="),
        ({"indomethacin": lambda d: d.indomethacin + 1}, {}, "control="),
        ({"indomethacin": lambda d: d.indomethacin.mask(d.age > 80, 9)}, {}, "0, 1, 9.*control="),
        (
            {"age": lambda d: d.age.astype(float).mask(d.index == 4, np.inf)},
            {},
            "'age' has an infinite value in row 4",
        ),
        (
            {"age": lambda d: d.age.astype(object).mask(d.index == 4, "old")},
            {},
            "numbers beside 'old'",
        ),
        ({"age": lambda d: d.age.astype(str)}, {}, "numbers as text"),
        ({"age": np.nan}, {}, "No rows are left.*age: 602"),
        ({"age": lambda d: d.age.mask(d.index < 2)}, {"missing": "raise"}, "age: 2"),
        ({}, {"modifiers": "sexx"}, "Did you mean 'sex'"),
        ({}, {"weights": "Risks"}, "Did you mean 'risk'"),
    ],
)
def test_nothing_is_guessed(trial, columns, options, message):
    with pytest.raises(srr.InputError, match=message):
        fit_trial(trial.assign(**columns), **options)


@pytest.mark.parametrize("name", ["age in years", "age.years", "âge (ans)", "class", "µg", "age-1"])
def test_awkward_names_work_through_q_and_the_error_says_so(trial, name):
    data = trial.rename(
        columns={"age": name, "indomethacin": "Arm given", "pancreatitis": "post.ERCP"}
    )
    fit = srr.glm(f'Q("post.ERCP") ~ Q("{name}") + risk + sex', data, treatment="Arm given").fit()
    assert_allclose(fit.params, EXPECTED)
    if name not in ("µg", "class"):  # those work as they are, too
        with pytest.raises(srr.InputError) as caught:
            srr.glm(f'Q("post.ERCP") ~ {name}', data, treatment="Arm given")
        assert f"Q({name!r})" in str(caught.value)


def test_the_users_own_names(trial):
    C, cut = 3, 45  # noqa: F841 (the formula sees them)

    def older(age):
        return age > cut

    data = trial.assign(C=trial.risk, scale=trial.age)
    fit = srr.glm(
        "pancreatitis ~ C(sex) + C + scale(scale) + older(age)", data, treatment="indomethacin"
    ).fit()
    plain = fit_trial(trial.assign(old=trial.age > 45), ADJUSTED + " + old")
    assert fit.llf == pytest.approx(plain.llf)


def test_a_function_cannot_write_into_the_data(trial):
    def careless(values):
        values[:] = values / 2
        return values

    original = trial.copy()
    srr.glm("pancreatitis ~ careless(risk)", trial, treatment="indomethacin").fit()
    pd.testing.assert_frame_equal(trial, original)


@pytest.mark.parametrize(
    "terms",
    [
        "sex * age",
        "0 + sex:C(risk > 2):age",
        "C(site, Treatment('UM')) + np.log(age)",
        "C(site, Sum) + sex:bs(age, df=4)",
        "C(sex, levels=['male', 'female']) + cr(age, df=3, constraints='center'):standardize(risk)",
    ],
)
def test_designs_are_patsys(trial, terms):
    expected = patsy.dmatrix(terms, trial, return_type="dataframe")
    model = srr.glm(f"pancreatitis ~ {terms}", trial, treatment="indomethacin")
    assert model.exog_names[:-1] == list(expected.columns)
    assert_allclose(model.exog[:, :-1], expected)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("I(age^2)", r"\*\*"),
        ("factor(site)", r"C\(\.\.\.\)"),
        ("log(age)", r"np\.log"),
        ("age +", "Cannot read"),
        ("np.log(age - 19)", "infinite"),
    ],
)
def test_formulas_as_r_writes_them_get_the_mend(trial, terms, message):
    with pytest.raises(srr.InputError, match=message):
        fit_trial(trial, f"pancreatitis ~ {terms}")


@model_checks_aside
def test_a_missing_value_drops_its_row_from_every_design(trial):
    for row, name in enumerate(["pancreatitis", "indomethacin", "age", "sex", "risk"]):
        trial[name] = trial[name].mask(trial.index == row)
    formula, modifiers = "pancreatitis ~ center(age) + pd.cut(risk, [0, 2, 5])", "sex"
    fit = fit_trial(trial, formula, modifiers=modifiers)
    complete = trial.dropna().query("risk <= 5")
    assert_allclose(fit.params, fit_trial(complete, formula, modifiers=modifiers).params)
    assert list(fit.fittedvalues.index) == list(complete.index)
    dropped = fit.summary().facts["Rows dropped"]
    assert all(
        f"{name}: 1" in dropped for name in ["pancreatitis", "indomethacin", "age", "sex", "risk"]
    )


def test_levels_that_look_alike_warn(trial):
    trial.loc[trial.age > 70, "sex"] = "Female "
    with pytest.warns(srr.SwitchWarning, match="'Female ' and 'female'"):
        srr.stratified("pancreatitis ~ sex", trial, treatment="indomethacin")


@pytest.mark.parametrize("terms", ["patient_id", "C(number)", "C(number % 1500):C(number % 1499)"])
def test_an_identifier_is_refused_before_memory_is_spent(terms):
    number = np.arange(100_000)
    data = {
        "y": number % 2,
        "a": number // 2 % 2,
        "number": number,
        "patient_id": [f"p{i}" for i in number],
    }
    with pytest.raises(srr.InputError, match="2,000 columns"):
        srr.glm(f"y ~ {terms}", data, treatment="a")


def test_the_left_side_is_arithmetic(trial):
    counts = {"arm": [1, 0], "deaths": [30, 60], "n": 100}
    fit = srr.glm("deaths + (n - deaths) ~ 1", counts, treatment="arm").fit()
    assert (fit.nobs, fit.effects().theta.item()) == pytest.approx((200, -0.5))
    assert_allclose(fit_trial(trial, "1 - " + ADJUSTED).params, -EXPECTED, atol=1e-8)


@pytest.mark.parametrize(
    ("terms", "message"),
    [("age + (1|ward)", r"random effects.*C\(ward\)"), ("date", "dates"), ("mass", "with units")],
)
def test_terms_that_would_fit_but_mean_something_else(trial, terms, message):
    dates = pd.date_range("2020-01-01", periods=len(trial)).strftime("%d/%m/%Y")
    data = trial.assign(ward=trial.age % 4, date=dates, mass=trial.age.astype(str) + " kg")
    with pytest.raises(srr.InputError, match=message):
        fit_trial(data, f"pancreatitis ~ {terms}")


def test_dropped_rows_show_in_the_shortest_output(trial):
    assert "dropped" not in repr(fit_trial(trial))
    assert "Rows dropped: 3 with missing values (age: 3)" in repr(
        fit_trial(trial.assign(age=trial.age.shift(3)))
    )


def test_a_level_called_total_warns():
    data = {"site": ["A", "A", "Total", "Total"], "a": [1, 0] * 2, "y": [5, 9] * 2, "n": 50}
    with pytest.warns(srr.SwitchWarning, match="sums of others"):
        srr.stratified("y ~ site", data, treatment="a", trials="n")
