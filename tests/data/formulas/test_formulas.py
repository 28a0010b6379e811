"""A formula gives the design that patsy gives on the user's frame, or a message."""

import time

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import switchrr as srr
from switchrr.data.formulas import size_limits
from switchrr.data.request import Request
from switchrr.data.sample import Sample
from tests.helpers import ADJUSTED, fit_trial

N = 40
TEXT_DTYPES = [object, "string", "category", "string[pyarrow]"]
NUMBER_DTYPES = ["int64", "float64", "float32", "int32"]
INDEXES = {
    "default": lambda rng: pd.RangeIndex(N),
    "shuffled": lambda rng: pd.Index(rng.permutation(N)),
    "filtered": lambda rng: pd.Index(np.sort(rng.choice(3 * N, N, replace=False))),
    "text": lambda rng: pd.Index([f"p{i}" for i in rng.permutation(N)]),
    "repeated": lambda rng: pd.Index(rng.integers(5, size=N)),
    "two levels": lambda rng: pd.MultiIndex.from_arrays([np.arange(N) % 3, rng.permutation(N)]),
}
# Each row's value depends on that row alone, so dropping other rows leaves it as it is.
ROWWISE = [
    "age",
    "band",
    "flag",
    "C(dose)",
    "C(band, Sum)",
    "C(C(band), Helmert)",
    "C(band, Treatment(reference))",
    "C(dose, Poly)",
    "I(age - years)",
    "I(df.age - years)",
    "I(df['years'] * age)",
    "I(outside + years)",
    "np.maximum(df.age, 2 * years)",
    "I(age - df.age.mean())",
    "I(age > cut)",
    "I(~flag)",
    "pd.cut(age, cuts)",
    "band.map(scores)",
    "band.map(lookup)",
    "band.str.len()",
    "band.isin(['low', 'mid'])",
    "I(band == 'low')",
    "np.where(band == 'mid', age, 0)",
    "age.apply(halved)",
    "halved(years)",
    "less_outside(age)",
]
OF_ALL_ROWS = [
    "center(age)",
    "bs(years, df=4)",
    "standardize(df.age - years)",
    "age.groupby(band, observed=True).transform('mean')",
    "years.rank()",
    "np.where(df.age > 2 * years, 1, 0)",
]


def patients(seed, text=object, number="int64", index="default"):
    rng = np.random.default_rng(seed)
    columns = {
        "y": np.arange(N) // 2 % 2,
        "a": np.arange(N) % 2,
        "age": rng.integers(20, 80, N).astype(number),
        "years": rng.integers(0, 400, N) / 8,
        "dose": rng.permutation(np.arange(N) % 3),
        "flag": rng.permutation(np.arange(N) % 2 == 0),
        "band": pd.array(rng.permutation(np.resize(["low", "mid", "high"], N)), dtype=text),
    }
    return pd.DataFrame(columns).set_axis(INDEXES[index](rng))


def names_beside(df):
    outside = df.years**2
    return {
        "np": np,
        "pd": pd,
        "df": df,
        "outside": outside,
        "cut": 45,
        "cuts": [0, 50, 100],
        "reference": "mid",
        "scores": {"low": 0, "mid": 1, "high": 3},
        "lookup": pd.Series({"low": 0.5, "mid": 1.0, "high": 4.0}),
        "halved": lambda values: values / 2,
        "less_outside": lambda values: values - outside,
    }


def our_design(terms, frame, names):
    sample = Sample(frame, Request({"formula": f"y ~ {terms}"}, "a", names=names))
    design = sample.designs["formula"]
    return design.names, design.matrix(design.factors, sample.n_rows)


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.data())
def test_the_design_is_patsys(data):
    def one_of(choices):
        return data.draw(st.sampled_from(list(choices)))

    index, has_gaps = one_of(INDEXES), data.draw(st.booleans())
    frame = patients(one_of(range(50)), one_of(TEXT_DTYPES), one_of(NUMBER_DTYPES), index)
    terms = one_of(["", "0 + "]) + one_of(ROWWISE + OF_ALL_ROWS * (not has_gaps))
    other = one_of(ROWWISE)
    terms += one_of([" + ", ":", " * "]) + other if other not in terms else ""
    if has_gaps:
        frame["y"] = frame.y.mask(np.arange(N) % 13 == 0)
    names = names_beside(frame)
    environment = patsy.EvalEnvironment([names])
    # patsy's own reading of pandas' newer kinds of text differs between its versions.
    plain = frame if frame.band.dtype == "category" else frame.astype({"band": object})
    expected = patsy.dmatrices(f"y ~ {terms}", plain, environment)[1]
    try:
        columns, matrix = our_design(terms, frame, names)
    except srr.InputError:
        assert has_gaps  # and then labels that repeat cannot be matched
        assert index == "repeated"
        return
    assert columns == expected.design_info.column_names
    assert_allclose(matrix, expected, rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize("index", ["default", "shuffled", "filtered", "text"])
@pytest.mark.parametrize(
    "term",
    ["I(age - other.years)", "renumbered(age - years)", "I(age - years).sort_values()"],
)
def test_values_reach_their_own_rows(index, term):
    frame = patients(0, index=index)
    names = {"other": frame.sort_values("age"), "renumbered": lambda x: pd.Series(x.to_numpy())}
    assert_allclose(our_design(term, frame, names)[1][:, 1], frame.age - frame.years)


@pytest.mark.parametrize("index", ["default", "shuffled", "text"])
def test_a_lookup_keeps_the_order_of_the_rows(index):
    frame = patients(0, index=index)
    names = names_beside(frame)
    matrix = our_design("lookup.loc[band]", frame, names)[1]
    assert_allclose(matrix[:, 1], frame.band.map(names["lookup"]))


def test_a_function_that_counts_rows_is_right_or_refused():
    names = {"looped": lambda x: [2 * x[i] for i in range(len(x))]}
    frame = patients(0, index="filtered")
    assert_allclose(our_design("looped(age)", frame, names)[1][:, 1], 2 * frame.age)
    with pytest.raises(srr.InputError, match="cannot be matched"):
        our_design("looped(age)", patients(0, index="shuffled"), names)


def test_a_new_patient_borrows_no_value_from_outside(trial):
    everyone = trial  # noqa: F841 (the formula reads it)
    fit = srr.glm("pancreatitis ~ I(everyone.age - risk)", trial[:500], treatment="indomethacin")
    with pytest.raises(srr.InputError, match="make it a column"):
        fit.fit().predict({"risk": 2}, arm=1)


def test_fillna_keeps_rows_of_text(trial):
    gaps = trial.assign(sex=trial.sex.astype(object).mask(trial.index % 5 == 0))
    fit = fit_trial(gaps, "pancreatitis ~ sex.fillna('unknown')")
    filled = fit_trial(gaps.fillna({"sex": "unknown"}), "pancreatitis ~ sex")
    assert fit.nobs == 602
    assert_allclose(fit.predict(gaps), filled.fittedvalues)


def test_not_of_booleans_with_gaps(trial):
    gaps = trial.assign(old=(trial.age > 45).astype(object).mask(trial.index < 3))
    fit = fit_trial(gaps, "pancreatitis ~ I(~old)")
    assert_allclose(fit.params, fit_trial(trial[3:], "pancreatitis ~ I(age <= 45)").params)


def test_contrasts_count_unused_categories():
    frame = patients(0)
    frame["dose"] = pd.Categorical(frame.dose.map({0: "a", 1: "c", 2: "d"}), list("abcd"))
    linear = our_design("C(dose, Poly)", frame, {})[1][:, 1]
    assert np.corrcoef(linear, patsy.dmatrix("C(dose, Poly)", frame)[:, 1])[0, 1] > 1 - 1e-12
    columns = our_design("C(dose, Treatment(2))", frame, {})[0]
    assert [name[-2] for name in columns[1:]] == ["a", "d"]


@pytest.mark.parametrize("terms", ["age + age**2", "age*age", "risk + age:age", "(age)**2"])
def test_a_power_that_vanishes_warns(trial, terms):
    with pytest.warns(srr.SwitchWarning, match=r"Write I\(age\*\*2\)"):
        fit_trial(trial, f"pancreatitis ~ {terms}")


def test_one_column_under_two_names(trial):
    fit = fit_trial(trial, 'pancreatitis ~ Q("age") + age + risk + sex + age:Q("age")')
    assert fit.params.equals(fit_trial(trial).params)


def test_hundreds_of_columns():
    rng = np.random.default_rng(0)
    exog = rng.normal(size=(1500, 500))
    model = srr.SwitchGLM(rng.integers(2, size=1500), exog, treatment=np.arange(1500) % 2)
    assert_allclose(model.exog[:, :500], exog)


def test_a_patient_past_a_spline_is_nan(trial):
    fit = fit_trial(trial, "pancreatitis ~ bs(age, df=4)")
    with pytest.warns(srr.SwitchWarning, match="outside 19 to 90"):
        risks = fit.predict({"age": [40, 95, np.nan, 60]}, arm=1)
    assert risks.isna().tolist() == [False, True, True, False]
    assert_allclose(risks.dropna(), fit.predict({"age": [40, 60]}, arm=1))


@pytest.mark.parametrize("terms", ["bs(x, df=2001)", "cr(x, 1900)", "C(centre):x"])
def test_a_design_too_large_for_memory_is_refused_at_once(terms, monkeypatch):
    monkeypatch.setattr(size_limits, "memory_in_bytes", lambda: 4e9)
    row = np.arange(300_000)
    data = {"y": row % 2, "a": row // 2 % 2, "x": np.sqrt(row), "centre": row % 1991}
    start = time.process_time()
    with pytest.raises(srr.InputError, match="design columns for 300,000 rows"):
        srr.glm(f"y ~ {terms}", data, treatment="a")
    assert time.process_time() - start < 5


def test_a_proportion_is_told_how_to_become_a_count():
    data = {"p": [0.1, 0.2, 0.15, 0.3], "a": [1, 0, 1, 0], "n": 100}
    with pytest.raises(srr.InputError, match=r"np.round\(p \* n\)"):
        srr.glm("p ~ 1", data, treatment="a", weights="n")
    fit = srr.glm("np.round(p * n) ~ 1", data, treatment="a", trials="n").fit()
    assert fit.effects().theta.item() == pytest.approx(-0.5)


def test_a_lag_is_refused(trial):
    with pytest.raises(srr.InputError, match="Make it a column"):
        fit_trial(trial, "pancreatitis ~ age.diff()")


def test_a_header_in_capitals(trial):
    capitals = trial.rename(columns=str.upper)
    fit = fit_trial(capitals, modifiers="np.log(risk)", method="robust")
    expected = fit_trial(trial, modifiers="np.log(risk)", method="robust")
    assert_allclose(fit.predict(trial), expected.fittedvalues)
    assert_allclose(fit.effects({"risk": 2}).theta, expected.effects({"risk": 2}).theta)
    report = srr.trial(ADJUSTED, capitals, treatment="indomethacin")
    assert report.subgroups("sex").effects().level.tolist() == ["female", "male"]
    with pytest.raises(srr.InputError, match="no column 'age'"):
        fit_trial(capitals.assign(Age=1))


def test_a_blank_category_is_missing(trial):
    blank = trial.assign(sex=trial.sex.mask(trial.index < 20, " ").astype("category"))
    assert fit_trial(blank).params.equals(fit_trial(trial[20:]).params)


def test_nullable_numbers_keep_their_kind():
    frame = patients(0).assign(large=lambda d: (d.age * 5000).astype("Float64"))
    assert_allclose(our_design("I(large**4)", frame, {})[1][:, 1], (frame.age * 5000.0) ** 4)
    frame["dose"] = frame.dose.astype("Int64").mask(frame.index < 3)
    assert_allclose(
        our_design("I(dose.astype(str) == '1')", frame, {})[1][:, 1],
        frame.dose[3:].astype(int) == 1,
    )


def test_a_label_is_not_a_position():
    frame = patients(0, index="shuffled")
    assert_allclose(our_design("I(age - age[0])", frame, {})[1][:, 1], frame.age - frame.age[0])


@pytest.mark.parametrize("term", ["age.groupby(site).cumcount()", "age.expanding().mean()"])
def test_a_running_term_is_not_carried_to_new_rows(trial, term):
    with pytest.raises(srr.InputError, match="cannot be carried"):
        fit_trial(trial, f"pancreatitis ~ {term}").predict(trial[300:303])


def test_new_labels_take_the_fitted_order(trial):
    stage = pd.cut(trial.age, [0, 40, 55, 100], labels=["young", "middle", "old"])
    fit = fit_trial(trial.assign(stage=stage), "pancreatitis ~ I(stage > 'young')")
    assert (
        fit.predict({"stage": ["middle"]}, arm=0).item()
        == fit.fittedvalues[(stage == "old") & (trial.indomethacin == 0)].iloc[0]
    )


def test_subgroups_see_a_variable_as_it_is_now(trial):
    cut = 45
    report = srr.trial("pancreatitis ~ I(age > cut)", trial, treatment="indomethacin")
    cut = 55
    counts = report.subgroups("age > cut").counts
    assert counts.n1[1] + counts.n0[1] == (trial.age > cut).sum()


def test_fillna_keeps_studies():
    bcg = srr.datasets.load("bcg")
    gaps = bcg.assign(latitude=bcg.latitude.mask(bcg.index < 3))
    found = srr.meta_analysis(gaps).regress("latitude.fillna(30)")
    expected = srr.meta_analysis(gaps.fillna({"latitude": 30})).regress("latitude")
    at = {"latitude": [20, 40]}
    assert_allclose(found.effects(at).theta, expected.effects(at).theta)
