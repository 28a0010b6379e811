"""The table of harms, in each format, and the plot."""

import shutil
import subprocess

import docx
import pandas as pd
import pytest

import switchrr as srr
from switchrr.results.documents.blocks import INDENT

NAMES = {"patient": "id", "treatment": "arm", "term": "term", "system": "system"}
PATIENTS = {"id": range(40), "arm": ["drug"] * 20 + ["placebo"] * 20}


def harms_of(had, **options):
    """`had` gives the patients of each arm with each system's term."""
    rows = [
        (who, system, term)
        for (system, term), (treated, control) in had.items()
        for who in [*range(treated), *range(20, 20 + control)]
    ]
    events = pd.DataFrame(rows, columns=["id", "system", "term"])
    return srr.adverse_events(events, PATIENTS, **NAMES | options)


@pytest.fixture(scope="module")
def harms():
    had = {("Skin", "Rash"): (6, 1), ("Skin", "itch"): (5, 5), ("Skin", "Acne"): (1, 0)}
    return harms_of(had | {("Gut", "Nausea"): (3, 4), ("Eye", "Stye"): (0, 1)}, measure="rd")


@pytest.fixture(scope="module")
def many():
    name = "A term with a name so long that it needs more than one line, number {}"
    return harms_of({(f"System {i // 20}", name.format(i)): (i % 7, 1) for i in range(300)})


def labels(table):
    return [label.replace(INDENT, "-") for label in table.tables[""].iloc[:, 0]]


def test_the_usual_table(harms):
    table = harms.table().tables[""]
    assert list(table.columns[1:3]) == ["placebo (N = 20)", "drug (N = 20)"]
    assert list(table.iloc[3, :3]) == [f"{INDENT}Rash", "1 (5.0%)", "6 (30.0%)"]
    assert table.iloc[3, 3].startswith("25.0 (")
    assert "similar follow-up" in str(harms)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, "Skin -itch -Rash -Acne Gut -Nausea Eye -Stye"),
        ({"sort": "name"}, "Eye -Stye Gut -Nausea Skin -Acne -itch -Rash"),
        ({"sort": "effect", "min_share": 0.1}, "Skin -Rash -itch Gut -Nausea"),
        ({"min_share": 0.25}, "Skin -itch -Rash"),
        ({"min_share": 1}, ""),
    ],
)
def test_order_and_threshold(harms, options, expected):
    assert labels(harms.table(**options)) == ["Any event", *expected.split()]


def test_a_percentage_is_no_share(harms):
    with pytest.raises(srr.InputError, match=r"Write 5% as 0\.05"):
        harms.table(min_share=5)


@pytest.mark.parametrize("system", ["system", None])
def test_terms_stay_text(tmp_path, system):
    had = {("@Skin", "=1+1"): (2, 1), ("@Skin", "<b>$x_$</b>"): (1, 1)}
    harms = harms_of(had, system=system)
    for name in ("t.html", "t.csv"):
        harms.table().save(tmp_path / name)
    assert "&lt;b&gt;" in (tmp_path / "t.html").read_text("utf-8")
    lines = (tmp_path / "t.csv").read_text("utf-8-sig").splitlines()
    assert any("=1+1" in line for line in lines)
    assert not any(line.lstrip('"').strip().startswith(("=", "@")) for line in lines)
    harms.plot().figure.savefig(tmp_path / "t.png")


def test_word_repeats_the_header(many, tmp_path):
    many.table().save(tmp_path / "t.docx")
    table = max(docx.Document(tmp_path / "t.docx").tables, key=lambda each: len(each.rows))
    assert len(table.rows) == 1 + 1 + 15 + 300
    assert "tblHeader" in table.rows[0]._tr.xml


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_latex_runs_over_many_pages(many, tmp_path):
    text = many.table().as_latex()
    assert text.count("(N = 20)") == 2 * text.count(r"\toprule") > 36
    (tmp_path / "paper.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs,graphicx}}"
        rf"\begin{{document}}{text}\end{{document}}",
        "utf-8",
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True)
    assert b"Float too large" not in done.stdout


def test_the_plot_draws_the_most_frequent_terms_by_effect(harms):
    figure = harms.plot(top=3).figure
    figure.canvas.draw()
    terms = {"Rash", "itch", "Acne", "Nausea", "Stye"}
    texts = figure.findobj(lambda each: hasattr(each, "get_text"))
    heights = {t.get_text(): t.get_window_extent().y0 for t in texts if t.get_text() in terms}
    assert sorted(heights, key=heights.get, reverse=True) == ["Rash", "itch", "Nausea"]


def test_the_control_is_no_arm_to_plot(harms):
    with pytest.raises(srr.InputError, match="is the control"):
        harms.plot(arm="placebo")
