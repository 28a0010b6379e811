"""The summary of findings, for a review, its subgroups and an export's outcomes."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import switchrr as srr
from tests.exports import web_export
from tests.helpers import EFFECT_FUNCTIONS, INTERVAL, dataset, quietly
from tests.meta.test_reviews import review_of


def test_a_reviews_row():
    bcg = dataset("bcg")
    row = srr.meta_analysis(bcg).table(baseline=0.05).tables[""].iloc[0].tolist()
    assert row[:4] == [
        "13",
        f"{(bcg.n1 + bcg.n0).sum():,}",
        "−0.51 (−0.66 to −0.30)",
        "<0.001",
    ]
    assert row[-3:] == ["50", "24 (17 to 35)", "26 fewer (33 fewer to 15 fewer)"]


def test_each_subgroup_is_a_review_of_its_own_at_its_own_control_risk():
    bcg = dataset("bcg")
    with quietly():
        groups = srr.meta_analysis(bcg).subgroups("allocation")
        findings = groups.findings().set_index("allocation")
        for name, part in bcg.groupby("allocation"):
            alone = srr.meta_analysis(part).findings().iloc[0]
            assert_allclose(findings.loc[name, alone.index].astype(float), alone)
            assert alone.without_per_1000 == pytest.approx(
                1000 * part.events0.sum() / part.n0.sum()
            )
    table = pd.read_csv(io.StringIO(groups.table().as_csv()))
    assert table.iloc[:, 0].tolist() == ["alternate", "random", "systematic", "All studies"]


@pytest.mark.parametrize("suffix", ["txt", "html", "tex", "md", "csv", "docx"])
def test_it_saves_like_any_table(tmp_path, suffix):
    path = tmp_path / f"findings.{suffix}"
    srr.meta_analysis(dataset("bcg")).table().save(path)
    if suffix == "docx":
        cells = pytest.importorskip("docx").Document(path).tables[0].rows[1].cells
        assert "357,347" in [cell.text for cell in cells]
    else:
        assert "357,347" in path.read_text(encoding="utf-8")


def test_every_binary_outcome_of_an_export():
    export = web_export()
    outcomes = srr.meta_outcomes(export, "mh")
    effects = outcomes.effects()
    assert effects.outcome.tolist() == ["1.1 Death", "1.3 Relapse", "1.3 Relapse"]
    assert effects.subgroup.tolist() == ["", "Versus placebo", "Versus surgery"]
    assert_allclose(effects.theta, [-0.5, -0.5, 15 / 85])
    alone = srr.meta_analysis(export, "mh", outcome="Death")
    assert_allclose(outcomes.reviews["1.1"].effects()[INTERVAL], alone.effects()[INTERVAL])
    assert outcomes.table().facts["Not binary"] == "1.2 Pain score"
    with pytest.raises(srr.InputError, match="no Cochrane export"):
        srr.meta_outcomes(dataset("bcg"))


def test_the_p_value_is_that_of_the_measure_beside_it():
    rows = [(6, 1000, 2, 1000), (12, 500, 5, 500), (40, 400, 18, 400), (3, 2000, 1, 2000)]
    review = review_of([*rows, (90, 300, 50, 300), (9, 900, 3, 900)])
    by_theta, by_rr = (review.table([name]).tables[""].iloc[0] for name in ("theta", "rr"))
    assert by_theta[["p for θ", "I² for θ"]].tolist() == ["0.096", "99%"]
    assert by_rr[["p for RR", "I² for RR"]].tolist() == ["<0.001", "0%"]
    assert any("measures disagree" in note for note in review.table().notes)


RISE = [(12, 1000, 10, 1000), (130, 400, 110, 400), (95, 300, 82, 300), (160, 500, 138, 500)]
RISE += [(70, 200, 61, 200)]


@pytest.mark.parametrize("measure", ["theta", "rr", "rd", "or"])
def test_absolute_effects_follow_from_the_measure_asked_for(measure):
    review = review_of(RISE)
    pooled = review.measures().set_index("measure").loc[measure].to_numpy()
    risks = np.array([EFFECT_FUNCTIONS[measure](0.2, value) for value in pooled])
    with quietly():
        row = review.findings(0.2, measure.upper()).iloc[0]
    assert_allclose(row[["with_per_1000", "with_low", "with_high"]].astype(float), 1000 * risks)
    assert_allclose(1 / row[["nnt", "nnt_high", "nnt_low"]].astype(float), (risks - 0.2).clip(0))
    assert_allclose(row[[measure, f"{measure}_low", f"{measure}_high"]].astype(float), pooled)


def test_a_table_takes_its_risks_and_its_nnt_from_the_measure_that_leads():
    table = review_of(RISE).table(["or", "nnt"], baseline=[0.01, 0.2])
    rare, common = (row for _, row in table.tables[""].iterrows())
    assert rare["OR (95% CI)"].startswith("1.24")
    assert rare["with treatment, per 1,000 (95% CI)"].startswith("12.4")
    ratio = review_of(RISE).measures().set_index("measure").estimate["or"]
    for row, baseline in [(rare, 0.01), (common, 0.2)]:
        needed = 1 / (EFFECT_FUNCTIONS["or"](baseline, ratio) - baseline)
        assert re.match(f"{needed:.1f} .* to cause one", row["NNT (95% CI)"])
    assert any("and the NNT follow from the odds ratio" in note for note in table.notes)
    assert "with treatment by θ, per 1,000 (95% CI)" in review_of(RISE).table().tables[""]


def test_each_row_of_the_measures_says_what_it_comes_from():
    table = srr.meta_analysis(dataset("bcg")).measures()
    sources = dict(zip(table.measure, table.index, strict=True))
    assert (sources["rd"], sources["nnt"]) == ("pooled RD", "θ at risk0")


def test_a_measure_that_does_not_fit_is_warned_of_as_theta_is():
    with pytest.warns(srr.SwitchWarning) as caught:
        row = srr.meta_analysis(dataset("bcg")).findings(measure="rd").iloc[0]
    assert "which is impossible" in str(caught[0].message)
    assert "θ fits the studies clearly better than a constant risk" in str(caught[1].message)
    assert (row.with_per_1000 < 0, row.better_measure) == (True, "theta")


def test_grades_layout_holds_the_users_certainty_and_never_ours():
    outcomes = srr.meta_outcomes(web_export(), "mh")
    assert set(outcomes.grade_table().tables[0].iloc[:, -1]) == {"not rated"}
    table = outcomes.grade_table(
        {"1.1": 0.1, "Relapse": 0.3},
        "rr",
        certainty=["High", "very low", None],
        comments={"death": "=imprecise"},
    )
    assert table.tables[0].iloc[0, 2:].tolist() == [
        "100",
        "50 (32 to 78)",
        "50 fewer (68 fewer to 22 fewer)",
        "0.50 (0.32 to 0.78)",
        "500 (2)",
        "⊕⊕⊕⊕ High",
        "=imprecise",
    ]
    assert table.tables[0].iloc[1:, 2].tolist() == ["300", "300"]
    assert "'=imprecise" in table.as_csv()
    for options, message in [
        ({"certainty": ["low"]}, "1 values for 3 rows"),
        ({"certainty": {"Stroke": "low"}}, "names 'Stroke'"),
        ({"baseline": {"Death": 0.1}}, "lacks a risk for 'Versus placebo'"),
    ]:
        with pytest.raises(srr.InputError, match=message):
            outcomes.grade_table(**options)
