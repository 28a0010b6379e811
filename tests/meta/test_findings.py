"""The summary of findings, for a review, its subgroups and an export's outcomes."""

import io

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import switchrr as srr
from tests.exports import web_export
from tests.helpers import INTERVAL, dataset, quietly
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
