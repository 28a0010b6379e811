"""`individualize("column", at=patients)`: each patient's own θ, risk and limits."""

import numpy as np
import pandas as pd
import pytest

import switchrr as srr
from tests.helpers import INTERVAL, quietly, simulate

RISKS = ["risk", "risk_low", "risk_high"]


@pytest.fixture(scope="module")
def data():
    data = simulate(3, n=1500, theta=[-0.5, 0.0, 0.3], slope=0.5)
    return data.assign(v=data.v.map({0: "a", 1: "b", 2: "c"}), arm3=data.a * (1 + data.index % 2))


@pytest.fixture
def patients():
    columns = {"v": ["c", "a", "c", None, "b"], "x": [0.5, -1, 2, 0, 0], "z": 0.1}
    return pd.DataFrame(columns | {"score": [0.1, 0.2, 0.3, 0.4, np.nan]}, index=list("pqrst"))


def by_hand(effects, patients):
    """Merge on the modifier, and apply the definition of θ."""
    theta = patients[["v"]].merge(effects.astype({"v": object}), how="left")[INTERVAL].to_numpy()
    baseline = patients[["score"]].to_numpy()
    return np.where(theta < 0, baseline * (1 + theta), 1 - (1 - baseline) * (1 - theta))


RESULTS = {
    "likelihood": lambda d: srr.glm("y ~ x + v", d, treatment="a", modifiers="v").fit(),
    "robust": lambda d: srr.glm("y ~ x", d, treatment="a", modifiers="v").fit(method="robust"),
    "doubly robust": lambda d: srr.doubly_robust(
        "y ~ x + v", d, treatment="a", modifiers="v"
    ).fit(),
    "strata": lambda d: srr.stratified("y ~ v", d, treatment="a"),
    "subgroups": lambda d: srr.trial("y ~ x", d, treatment="a").subgroups("v"),
    "marginal": lambda d: srr.stratified("y ~ v + (x > 0)", d, treatment="a").marginalize(by="v"),
    "imputations": lambda d: srr.pool_imputations(
        [
            srr.stratified("y ~ v", d.assign(y=d.y.mask(d.index < k, 1)), treatment="a")
            for k in (0, 5)
        ]
    ),
}


@pytest.mark.parametrize("kind", RESULTS)
def test_each_patient_gets_the_effect_of_their_own_level(data, patients, kind):
    with quietly():
        result = RESULTS[kind](data)
    before, table = patients.copy(), result.individualize("score", at=patients)
    expected = by_hand(result.effects().rename(columns={"level": "v"}), patients)
    np.testing.assert_allclose(table[RISKS], expected, rtol=1e-7)
    assert table.index.tolist() == list("pqrst")
    assert table.reading["s"].startswith("not known")
    assert table.baseline["s"] == 0.4
    assert table.v.tolist()[:3] == ["c", "a", "c"]
    compared = result.compare_measures("score", at=patients)
    np.testing.assert_allclose(compared.risk_theta, table.risk)
    pd.testing.assert_frame_equal(patients, before)


@pytest.mark.parametrize("kind", RESULTS)
def test_a_level_that_the_study_lacks_or_a_missing_column_is_refused(data, patients, kind):
    with quietly():
        result = RESULTS[kind](data)
    with pytest.raises(srr.InputError, match="'d'"):
        result.individualize("score", at=patients.assign(v="d"))
    with pytest.raises(srr.InputError, match="θ depends on 'v'"):
        result.individualize("score", at=patients.drop(columns="v"))
    spelt_otherwise = result.individualize("score", at=patients.assign(v=patients.v.str.upper()))
    np.testing.assert_allclose(
        spelt_otherwise.risk, result.individualize("score", at=patients).risk
    )


def test_a_continuous_modifier_gives_each_patient_the_predicted_theta(data, patients):
    fit = srr.glm("y ~ x + v", data, treatment="a", modifiers="x + v").fit(method="robust")
    table = fit.individualize("score", at=patients, ci="delta", alpha=0.1)
    theta = fit.predict(patients, which="theta", ci="delta", alpha=0.1)
    np.testing.assert_allclose(table.theta, theta.theta)
    np.testing.assert_allclose(table.risk_high, srr.treated_risk(patients.score, theta.conf_high))


def test_a_cut_modifier_shows_each_patient_their_own_value(data, patients):
    fit = srr.glm("y ~ x", data, treatment="a", modifiers="I(x > 0)").fit(method="robust")
    table = fit.individualize("score", at=patients)
    assert table.x.tolist() == patients.x.tolist()
    np.testing.assert_allclose(table.theta, fit.effects().theta[[1, 0, 1, 0, 0]])


def test_several_arms_outcomes_and_variables_give_a_row_each(data, patients):
    strata = srr.stratified("y ~ v", data, treatment="arm3", control=0)
    table, effects = strata.individualize("score", at=patients), strata.effects()
    assert table.arm3.tolist() == [1] * 5 + [2] * 5
    for arm in (1, 2):
        expected = by_hand(effects[effects.arm3 == arm], patients)
        np.testing.assert_allclose(table[table.arm3 == arm][RISKS], expected)
    groups = srr.trial("y ~ 1", data, treatment="arm3", control=0).subgroups(["v", "x > 0"])
    table = groups.individualize("score", at=patients).loc["q"]
    wanted = groups.effects()[lambda e: e.level.isin(["a", False])]
    assert table[["arm3", "variable", "theta"]].to_numpy().tolist() == (
        wanted[["arm3", "variable", "theta"]].to_numpy().tolist()
    )


def test_a_result_without_modifiers_gives_everyone_its_theta(data, patients):
    report = srr.trial("y ~ x", data, treatment="a")
    results = [
        report,
        report.by_risk(score="p"),
        srr.published(-0.3),
        srr.two_by_two([5, 9], 50, [10, 12], 50),
        srr.meta_analysis(srr.datasets.load("bcg")),
        srr.glm("y ~ x", data, treatment="a").fit(method="robust"),
        srr.stratified("y ~ v", data, treatment="a").marginalize(),
    ]
    for result in results:
        with quietly():
            table = result.individualize("score", at=patients)
            pd.testing.assert_frame_equal(table, result.individualize(patients.score))


def test_a_review_matches_patients_to_its_subgroups_and_moderators():
    review = srr.meta_analysis(srr.datasets.load("bcg"))
    patients = pd.DataFrame(
        {"latitude": [50, 13, 50], "allocation": "random", "risk": [0.1, 0.2, 0.3]}
    )
    fit = review.regress("latitude")
    one_by_one = [fit.individualize(r, at={"latitude": v}) for v, _, r in patients.to_numpy()]
    table = fit.individualize("risk", at=patients)
    np.testing.assert_allclose(table[RISKS], pd.concat(one_by_one)[RISKS])
    with quietly():
        groups = review.subgroups("allocation")
        table = groups.individualize("risk", at=patients)
    assert set(table.theta) == {groups.effects().set_index("allocation").theta["random"]}


@pytest.mark.parametrize(
    ("baseline", "options", "message"),
    [
        ("score", {}, "give the table of patients"),
        ("scor", {"at": {"score": [0.1]}}, "Did you mean 'score'"),
        ("score", {"at": {"score": [0, 1, 1]}}, "nothing but 0 and 1"),
        ("score", {"at": {"score": [5, 12]}}, "Write 5% as 0.05"),
        ("score", {"at": {"score": []}}, "no patients"),
        ("score", {"at": {"score": [0.1]}, "paired": True}, "Leave paired= out"),
    ],
)
def test_a_bad_column_of_risks_is_refused(baseline, options, message):
    with pytest.raises(srr.InputError, match=message):
        srr.published(-0.3).individualize(baseline, **options)


def test_a_risk_typed_as_text_is_still_a_risk():
    assert srr.published(-0.5).individualize("0.2").risk.item() == pytest.approx(0.1)


def test_risk_groups_give_patients_one_theta_under_both_methods(data, patients):
    groups = srr.trial("y ~ x", data, treatment="a").by_risk(score="p")
    with quietly():
        compared = groups.compare_measures("score", at=patients)
        np.testing.assert_allclose(
            compared.risk_theta, groups.individualize("score", at=patients).risk
        )


def test_a_patient_at_the_controls_dose_is_warned_of(data, patients):
    with quietly():
        fit = srr.glm("y ~ x", data, treatment="a", modifiers="arm3").fit()
        fit.effects()
    with pytest.warns(srr.SwitchWarning, match="arm3 = 0, which only the controls had"):
        fit.individualize("score", at=patients.assign(arm3=0))


@pytest.mark.parametrize("control", [1, 2])
def test_arms_coded_one_and_two_have_names(data, control, tmp_path):
    report = srr.trial("y ~ 1", data.assign(a=data.a + 1), treatment="a", control=control)
    report.write_page(tmp_path / "page.html")
    assert f'"control": "a = {control}"' in (tmp_path / "page.html").read_text(encoding="utf-8")
