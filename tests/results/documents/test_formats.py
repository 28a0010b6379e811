"""Each format is read back by a parser that is not ours."""

import csv
import shutil
import subprocess
from html.parser import HTMLParser

import docx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

import switchrr as srr
from switchrr.formatting import fixed, p_text, two_digits
from tests.helpers import dataset

LABELS = [
    "<script>alert(1)</script>",
    "=1+1",
    "a|b *c* _d_ `e` [f](g)",
    r"50% & $5 #1 {x} \input{secret} ~^",
    "[18, 40) -- 'θ' ≥ 2",
]


@pytest.fixture
def result():
    events = pd.Series([3, 120, 0, 31, 7], LABELS)
    return srr.two_by_two(events, 400, [9, 60, 0, 21, 90], 400)


class Cells(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.rows, self.tags, self.in_cell = [], set(), False
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag == "tr":
            self.rows.append([])
        if tag in ("td", "th"):
            self.rows[-1].append("")
            self.in_cell = True

    def handle_endtag(self, tag):
        self.in_cell &= tag not in ("td", "th")

    def handle_data(self, data):
        if self.in_cell:
            self.rows[-1][-1] += data


def read_back(path):
    if path.suffix == ".docx":
        return [[cell.text for cell in row.cells] for row in docx.Document(path).tables[0].rows]
    text = path.read_text(encoding="utf-8-sig")
    if path.suffix == ".csv":
        return [[cell.removeprefix("'") for cell in row] for row in csv.reader(text.splitlines())]
    if path.suffix == ".md":
        text = MarkdownIt().enable("table").render(text)
    page = Cells(text)
    assert not page.tags & {"script", "em", "code", "a"}
    return [[cell.strip() for cell in row] for row in page.rows]


@pytest.mark.parametrize("suffix", [".html", ".md", ".csv", ".docx"])
def test_every_cell_reads_back_as_it_was(result, suffix, tmp_path):
    table, path = result.table(), tmp_path / f"table{suffix}"
    table.save(path)
    heading, *rows = read_back(path)
    assert heading[1:] == [
        *["treated", "control", "θ (95% CI)", "RR (95% CI)", "RD, points (95% CI)", "p"]
    ]
    assert [row[0] for row in rows] == LABELS
    assert rows == table.tables[0].to_numpy().tolist()


def test_a_spreadsheet_does_not_run_a_label(result):
    assert "\n'=1+1," in result.table().as_csv()
    assert "\n'=1+1," in result.summary().as_csv()


def test_latex_holds_no_command_of_the_users(result):
    text = result.table().as_latex()
    assert r"50\% \& \$5 \#1 \{x\} \textbackslash{}input\{secret\}" in text
    assert text.isascii()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_latex_compiles(result, tmp_path):
    result.table().save(tmp_path / "table.tex")
    result.summary().save(tmp_path / "summary.tex")
    signs = "SpO₂ ≠ 10⁹/L, ≈ 5 µg m⁻² ± Ω → 37 °C, ½ × ς"
    srr.two_by_two(27, 295, 52, 307).summary(title=signs).save(tmp_path / "signs.tex")
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs,graphicx}"
        r"\begin{document}\input{table}\input{summary}\input{signs}\end{document}"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
    assert run.returncode == 0, run.stdout[-800:]


def test_decimal_points_line_up():
    lines = srr.two_by_two([3, 120, 31], 400, [9, 2, 21], 400).table(["rr"]).as_text().splitlines()
    rows = [line for line in lines if "/400" in line]
    assert len({line.index(".", line.rindex("%")) for line in rows}) == 1


def test_an_unknown_suffix_leaves_the_file_alone(result, tmp_path):
    path = tmp_path / "data.xlsx"
    path.write_text("mine")
    with pytest.raises(srr.InputError, match=r"\.docx"):
        result.table().save(path)
    assert path.read_text() == "mine"


@given(st.floats(1e-7, 1 - 1e-7), st.sampled_from([-1, 1]))
def test_no_number_is_rounded_onto_the_null_or_a_bound(size, sign):
    for write in (fixed, two_digits):
        read = sign * float(write(sign * size, 2, [-1, 0, 1]).replace("−", "-"))
        assert 0 < read < 1
        assert abs(read - size) <= 0.00501


def test_a_p_value_is_not_rounded_onto_alpha():
    assert list(map(p_text, [0.04996, 0.0004, 0.7312])) == ["0.04996", "<0.001", "0.731"]


@pytest.mark.parametrize(("arm", "needs_more"), [("Läkemedel α", False), ("Препарат", True)])
def test_latex_says_which_engine_its_letters_need(tmp_path, arm, needs_more):
    data = dataset("indomethacin").assign(arm=lambda d: np.where(d.indomethacin, arm, "placebo"))
    srr.trial("pancreatitis ~ 1", data, treatment="arm").summary().save(tmp_path / "t.tex")
    assert ("xelatex" in (tmp_path / "t.tex").read_text(encoding="utf-8")) == needs_more
