import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import switchrr as srr
from tests.helpers import ADJUSTED, INTERVAL, fit_trial, simulate


def report_of(data, formula=ADJUSTED, **options):
    return srr.trial(formula, data, treatment="indomethacin", **options)


def test_each_variable_is_taken_by_itself(trial):
    effects = report_of(trial).subgroups(["sex", "age > 45"]).effects()
    assert effects.variable.tolist() == ["sex", "sex", "age > 45", "age > 45"]
    assert effects.level.tolist() == ["female", "male", False, True]
    for rows, modifiers in [(effects[:2], "sex"), (effects[2:], "I(age > 45)")]:
        fit = fit_trial(trial, modifiers=modifiers, method="robust")
        assert_allclose(rows[INTERVAL], fit.effects()[INTERVAL], rtol=1e-6)
        assert_allclose(rows.p_interaction, fit.lr_tests().p_value["no modification"], rtol=1e-6)


def test_unadjusted_subgroups_are_their_own_tables(trial):
    subgroups = report_of(trial, "pancreatitis ~ 1").subgroups("site")
    by_site = trial.groupby(["indomethacin", "site"]).pancreatitis.agg(["sum", "size"])
    counts = np.hstack([by_site.loc[1], by_site.loc[0]])
    assert subgroups.counts.iloc[:, 2:].to_numpy().tolist() == counts.tolist()
    assert_allclose(
        subgroups.measures().iloc[:, -3:], srr.two_by_two(*counts.T).measures().iloc[:, -3:]
    )


def test_adjusted_measures_are_close_to_those_of_the_subgroup_alone():
    data = simulate(1, 6000, theta=[-0.4, 0.0, 0.2])
    data["a"] = data.a * (1 + (data.index % 2))
    found = srr.trial("y ~ x", data, treatment="a", control=0).subgroups("v").measures()
    for level in range(3):
        alone = srr.trial(
            "y ~ x", data, treatment="a", control=0, subset=data.v == level
        ).measures()
        alone, part = (
            alone.query("analysis == 'adjusted' and measure != 'nnt'"),
            found.query("level == @level and measure != 'nnt'"),
        )
        assert_allclose(part.iloc[:, -3:], alone.iloc[:, -3:], rtol=0.02, atol=0.005)


def test_a_missing_value_leaves_a_patient_out_of_that_variable_alone(trial):
    trial["smoker"] = pd.Series(np.where(trial.index % 3, "no", "yes")).mask(trial.index < 30)
    subgroups = report_of(trial).subgroups({"Smoker": "smoker", "Sex": "sex"})
    totals = subgroups.counts.groupby("variable")[["n1", "n0"]].sum().sum(axis=1)
    assert totals.to_dict() == {"Sex": 602, "Smoker": 572}
    assert "30 without Smoker" in " ".join(repr(subgroups).split())


def test_a_level_with_one_arm_keeps_its_row(trial):
    trial["site"] = trial.site.mask((trial.index < 40) & (trial.indomethacin == 1), "new")
    with pytest.warns(srr.SwitchWarning, match="By site: θ is not estimable where site = 'new'"):
        subgroups = report_of(trial).subgroups("site")
    effects = subgroups.effects().set_index("level")
    assert effects.theta.isna().to_dict() == {name: name == "new" for name in effects.index}
    assert effects.p_interaction.notna().all()
    assert "not estimable" in [text.get_text() for text in subgroups.plot().texts]


def test_the_forest_plot_has_headings_counts_tests_and_the_overall_row(trial):
    subgroups = report_of(trial).subgroups(["sex", "pd.qcut(age, 2)"])
    texts = [text.get_text().strip() for text in subgroups.plot().texts]
    p_value = f"{subgroups.effects().p_interaction[0]:.3f}"
    order = [
        "p for interaction",
        "sex",
        p_value,
        "female",
        "20/229",
        "pd.qcut(age, 2)",
        "Overall",
        "27/295",
    ]
    positions = list(map(texts.index, order))
    assert positions == sorted(positions)


def test_later_edits_to_the_data_change_nothing(trial):
    report, before = report_of(trial), trial.copy()
    expected = report.subgroups("site").effects()
    pd.testing.assert_frame_equal(trial, before)
    trial.loc[:100, "site"] = "UK"
    pd.testing.assert_frame_equal(report.subgroups("site").effects(), expected)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ("age", r"pd\.qcut\(age, 3\)"),
        ("sex + site", "as a list"),
        ("sex:site", "as a list"),
        ("Sexe", "Did you mean 'sex'"),
        ("indomethacin", "before randomisation"),
        ("pancreatitis", "before randomisation"),
        ("age > 200", "same for everyone"),
        ([], "at least one"),
    ],
)
def test_bad_variables_name_their_mend(trial, variables, message):
    with pytest.raises(srr.InputError, match=message):
        report_of(trial).subgroups(variables)


def test_opposite_effects_with_zero_cells_still_get_a_test():
    cells = {"v": list("aabb"), "a": [1, 0, 1, 0], "y": [0, 15, 15, 0], "n": 50}
    effects = srr.trial("y ~ 1", cells, treatment="a", trials="n").subgroups("v").effects()
    assert effects.p_interaction.notna().all()
    assert effects.p_interaction.max() < 0.001
