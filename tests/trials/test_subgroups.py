import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import switchrr as srr
from tests.helpers import ADJUSTED, quietly, simulate, slow_standardisation, slow_z


def report_of(data, formula=ADJUSTED, **options):
    return srr.trial(formula, data, treatment="indomethacin", **options)


def test_each_variable_is_taken_by_itself(trial):
    effects = report_of(trial).subgroups(["sex", "age > 45"]).effects()
    assert effects.variable.tolist() == ["sex", "sex", "age > 45", "age > 45"]
    assert effects.level.tolist() == ["female", "male", False, True]
    levels = [trial.sex == "female", trial.sex == "male", trial.age <= 45, trial.age > 45]
    for row, among in enumerate(levels):
        data = trial.assign(among=among)
        formula = ADJUSTED.removesuffix(" + sex" if row < 2 else "") + " + indomethacin * among"
        risks, covariance = slow_standardisation(
            formula, data, "indomethacin", among=among.to_numpy()
        )
        assert effects.theta[row] == pytest.approx(srr.effect(*risks))
        for limit, z in [(effects.conf_low[row], 1.959964), (effects.conf_high[row], -1.959964)]:
            assert slow_z(risks, covariance, among.sum(), "theta", limit) == pytest.approx(z, 1e-5)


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
        "age",
        "≤ 45",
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


def tables_of(events1, n1, events0, n0):
    k = len(events1)
    sizes = np.append(np.broadcast_to(n1, k), np.broadcast_to(n0, k))
    return {"v": [*range(k)] * 2, "a": [1] * k + [0] * k, "y": [*events1, *events0], "n": sizes}


@pytest.mark.parametrize("measure", ["theta", "rr", "rd", "or"])
def test_the_interaction_is_the_least_sum_of_squares(measure):
    events, n = np.array([[20, 45, 9], [31, 38, 21]]), np.array([[100], [120]])
    data = tables_of(events[0], 100, events[1], 120)
    report = srr.trial("y ~ 1", data, treatment="a", trials="n", measure=measure)
    risks = (events / n).T

    def squares(value):
        covariances = (np.diag(each * (1 - each) / n.ravel()) for each in risks)
        pairs = zip(risks, covariances, strict=True)
        return sum(slow_z(*pair, 220, measure, value) ** 2 for pair in pairs)

    null = float(measure in ("rr", "or"))
    least = min(
        optimize.minimize_scalar(squares, bounds=null + np.array(side), options={"xatol": 1e-9}).fun
        for side in ([-0.5, 0], [0, 0.3])
    )
    assert_allclose(report.subgroups("v").effects().p_interaction, stats.chi2.sf(least, 2), 1e-5)


def test_the_interaction_is_that_of_the_measure_shown():
    data = tables_of([200, 1200], 2000, [100, 600], 2000)
    on_theta, on_rr = (
        srr.trial("y ~ 1", data, treatment="a", trials="n", measure=measure).subgroups("v")
        for measure in ("theta", "RR")
    )
    assert on_theta.effects().p_interaction[0] < 0.001
    assert on_rr.effects().p_interaction[0] == pytest.approx(1)
    for table in (on_theta.table("rr"), on_rr.table()):
        assert table.tables[0].p_interaction[0] == "1.000"
        assert table.tables[0].columns[4].startswith("RR")
        assert "whether the risk ratio is the same" in " ".join(table.notes)
    assert on_rr.table(["rd"]).tables[0].p_interaction[0] == "<0.001"
    for ax in (on_theta.plot(measure="rr"), on_rr.plot()):
        assert "1.000" in [text.get_text() for text in ax.texts]
        assert ax.get_xscale() == "log"
        squares = [line.get_xdata()[0] for line in ax.lines if line.get_marker() == "s"]
        assert_allclose(squares, 2)


def test_each_arm_has_its_own_test_of_interaction():
    data = {"v": [0] * 3 + [1] * 3, "a": [0, 1, 2] * 2, "y": [100, 50, 50, 100, 50, 100], "n": 400}
    report = srr.trial("y ~ 1", data, treatment="a", trials="n", control=0)
    p_values = report.subgroups("v").effects().groupby("a").p_interaction.first()
    assert p_values[1] == pytest.approx(1)
    assert p_values[2] < 0.001


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ x"])
def test_what_clusters_do_to_all_levels_alike_costs_the_interaction_nothing(formula):
    rng, ward = np.random.default_rng(0), np.arange(6000) // 200
    data = pd.DataFrame({"ward": ward, "a": ward % 2, "v": np.arange(6000) % 2})
    data["x"] = rng.normal(size=6000)
    data["y"] = rng.random(6000) < rng.uniform(0.2, 0.6, 30)[ward] + 0.07 * data.a * data.v
    with quietly():
        clustered, alone = (
            srr.trial(formula, data, treatment="a", measure="rd", cluster=cluster)
            .subgroups("v")
            .effects()
            for cluster in ("ward", None)
        )
    assert (clustered.std_error > 2 * alone.std_error).all()
    assert clustered.p_interaction[0] < 0.05
    assert abs(np.log10(clustered.p_interaction[0] / alone.p_interaction[0])) < 1
