"""A review's report: one file that holds everything, and says only what was done."""

import html
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import switchrr as srr
from switchrr.cli.main import main
from switchrr.meta import report
from switchrr.results.documents.blocks import Picture
from tests.exports import web_export
from tests.helpers import dataset
from tests.meta.test_designs import ARMS, as_reported
from tests.meta.test_reviews import review_of
from tests.meta.test_warnings import EMPTY_STUDY

pytestmark = pytest.mark.filterwarnings("ignore::switchrr.SwitchWarning")


@pytest.fixture
def words_of(tmp_path, monkeypatch):
    """A report's text. Its plots are laid out but not rendered, which takes most of the time."""

    def unrendered(ax, description):
        plt.close(ax.figure)
        return Picture(description, b"", 1)

    def save(result, **options):
        result.save(tmp_path / "review.html", **options)
        page = (tmp_path / "review.html").read_text(encoding="utf-8").split("<body>")[1]
        return html.unescape(re.sub("<[^>]*>", "", re.sub('<img alt="([^"]*)"', r"[\1]<", page)))

    monkeypatch.setattr(report, "_picture", unrendered)
    return save


def test_the_page_has_every_part_and_names_stay_text(tmp_path):
    studies = dataset("hine1989").assign(route=list("aabbab"))
    studies.loc[0, "study"] = "<script>$5</script>"
    srr.meta_analysis(studies).save(tmp_path / "review.html", "route", title="Lidocaine & death")
    page = (tmp_path / "review.html").read_text(encoding="utf-8")
    assert re.findall("<h[12]>(.*?)</h", page) == [
        "Lidocaine &amp; death",
        "Summary of findings",
        "Pooled effect",
        "Subgroups by route",
        "Do small studies differ?",
        "Sensitivity analyses",
        "Leaving out each study",
        "Does θ fit?",
        "The studies",
        "Methods",
    ]
    assert page.count("data:image/png") == 3
    assert "&lt;script&gt;$5" in page
    assert "<script" not in page
    assert not plt.get_fignums()


def test_word_has_the_tables_and_the_plots(tmp_path):
    review_of(EMPTY_STUDY[:3], "mh").save(tmp_path / "review.docx", certainty="Very low")
    document = pytest.importorskip("docx").Document(tmp_path / "review.docx")
    assert document.tables[0].rows[1].cells[-1].text == "⊕○○○ Very low"
    assert len(document.inline_shapes) == 3


def test_every_warning_is_there(words_of):
    review = review_of(EMPTY_STUDY)
    assert words_of(review).count(review.warnings[0]) == 1
    text = words_of(review, measure="rd", baseline=[0, 1])
    assert review.warnings[0] not in text
    for expected in ["which is impossible. It is", "fewer than 10 studies"]:
        assert text.count(expected) == 1


@pytest.mark.parametrize("measure", ["theta", "rr", "or", "rd"])
def test_a_report_holds_no_python_and_says_each_doubt_once(words_of, measure):
    studies = dataset("axfors2021").assign(icc=0.01, risk=lambda d: d.events0 / d.n0)
    studies["half"] = np.where(studies.index % 2, "odd", "even")
    review = srr.meta_analysis(studies, "pm", True, measure=measure)
    text = words_of(review, subgroups="half", modifiers="risk")
    assert not re.findall(r"\w=|\(\)|srr\.|--", text)
    doubts = re.findall(r"Warning: (.*)", text)
    assert len(set(doubts)) == len(doubts) > 2


def test_on_another_measure_theta_is_one_row(words_of):
    review = srr.meta_analysis(dataset("linde2005"), measure="or")
    text = words_of(review, subgroups="major", modifiers="year")
    assert text.count("θ") == 1
    assert text.lower().count("switch relative risk") == 3  # with its footnote, and as a candidate
    assert "evidence against the odds ratio" in text


def test_sensitivity_analyses_are_those_of_the_subset_and_the_other_model(tmp_path):
    studies, random = dataset("bcg"), {"allocation": "random"}
    srr.meta_analysis(studies, measure="rr").save(
        tmp_path / "r.docx", sensitivity={"Random": random}
    )
    tables = pytest.importorskip("docx").Document(tmp_path / "r.docx").tables
    table = next(each for each in tables if each.rows[0].cells[0].text == "analysis")
    others = [{}, {"subset": random}, {"method": "common"}]
    for row, options in zip(table.rows[1:], others, strict=True):
        own = srr.meta_analysis(studies, measure="rr", **options).table().tables[0].iloc[0]
        assert [cell.text for cell in row.cells[1:3]] == [own["studies"], own["RR (95% CI)"]]
    for wrong, message in [(random, "under each heading"), ({"A": {"allocation": "x"}}, "never")]:
        with pytest.raises(srr.InputError, match=message):
            srr.meta_analysis(studies).save(tmp_path / "r.html", sensitivity=wrong)


def test_a_long_forest_plot_runs_over_pages_in_word(tmp_path):
    studies = pd.concat([dataset("linde2005")] * 2).assign(study=lambda d: np.arange(len(d)))
    srr.meta_analysis(studies, "mh", measure="rr").save(tmp_path / "long.docx")
    pictures = pytest.importorskip("docx").Document(tmp_path / "long.docx").inline_shapes
    assert len(pictures) == 5
    assert min(each.width.cm for each in pictures) > 12


def test_it_names_the_studies_on_which_the_finding_rests(words_of):
    assert "Leaving out 'ISIS-4 1995' changes" in words_of(
        srr.meta_analysis(dataset("egger2001"), "mh")
    )


@pytest.mark.parametrize(
    ("studies", "options", "said", "unsaid"),
    [
        (
            dataset("hine1989"),
            {"knapp_hartung": True},
            ["REML", "Knapp and Hartung", "prediction interval", "Peters", "without each"],
            ["was added", "Subgroups", "truncated", "Wald"],
        ),
        (
            dataset("nielweise2007").head(5),
            {"method": "mh", "alpha": 0.1},
            ["Mantel and Haenszel", "without a correction", "90% intervals"],
            ["pooled with random", "τ²", "was added"],
        ),
        (dataset("nielweise2007").head(2), {"correction": 0.25}, ["0.25 was added"], ["Funnel"]),
        (ARMS, {"method": "ml", "multi_arm": "split"}, ["divided evenly", "profile"], ["combined"]),
        (ARMS.head(1), {}, ["score test"], ["Heterogeneity", "without each", "deviance"]),
        (
            as_reported(dataset("bcg").head(4), "rr", range(4)).drop(columns="control_risk"),
            {"measure": "rr"},
            ["effect and no counts", "on the log RR", "(Egger)"],
            ["score test", "Peters", "deviance"],
        ),
    ],
)
def test_the_methods_are_true_of_the_analysis(words_of, studies, options, said, unsaid):
    methods = words_of(srr.meta_analysis(studies, **options), baseline=0.1).split("Methods")[-1]
    assert [each for each in said if each not in methods] == []
    assert [each for each in unsaid if each in methods] == []


@pytest.mark.parametrize("measure", ["theta", "rr", "rd", "or"])
@pytest.mark.parametrize(
    "rows", [[(0, 50, 0, 40)] * 3, [(0, 50, 3, 40), (0, 9, 2, 9), (0, 9, 0, 9)]]
)
def test_reviews_with_hardly_any_events_are_reported(words_of, rows, measure):
    assert not re.search(r"\bnan\b", words_of(review_of(rows, "mh"), measure=measure))


def test_an_export_gives_one_report(words_of):
    outcomes = srr.meta_outcomes(web_export(), "mh")
    text = words_of(outcomes, certainty={"Death": "high", "Versus surgery": "low"}, measure="rr")
    assert re.findall("⊕.{3} [HL]\\w+|not rated", text) == ["⊕⊕⊕⊕ High", "not rated", "⊕⊕○○ Low"]
    assert re.findall(r"\[(.*?)\]", text) == [
        "Forest plot of the studies",
        "The pooled effect without each study",
        "Forest plot of the subgroups",
    ]
    assert text.count("Pooled effect") == 1  # the review did not pool relapse over its subgroups
    assert "1.2 Pain score" in text


def test_the_command_reports_every_outcome_of_an_export(tmp_path, capsys):
    web_export().to_csv(tmp_path / "export.csv", index=False)
    saved = tmp_path / "review.html"
    options = ["--report", str(saved), "--report-on", "OR", "--certainty", "1.1=very-low"]
    assert main(["meta", str(tmp_path / "export.csv"), *options, "--sort", "effect"]) == 0
    assert "⊕○○○ Very low" in capsys.readouterr().out
    headings = re.findall("<h2>(.*?)</h2>", saved.read_text(encoding="utf-8"))
    assert headings == ["Summary of findings", "1.1 Death", "1.3 Relapse", "Methods"]


def test_a_slip_leaves_an_earlier_report_as_it_was(tmp_path):
    path = tmp_path / "review.html"
    path.write_text("earlier")
    review = srr.meta_analysis(ARMS)
    for options, message in [({"columns": "dose"}, "no column"), ({"certainty": "good"}, "GRADE")]:
        with pytest.raises(srr.InputError, match=message):
            review.save(path, **options)
    with pytest.raises(srr.InputError, match="must end in"):
        review.save(tmp_path / "review.pdf")
    assert path.read_text() == "earlier"
