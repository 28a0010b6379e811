"""No value, row or column is lost or swapped unannounced, and no file expands without limit."""

import numpy as np
import pandas as pd
import pytest

import switchrr as srr
from switchrr.files import archives
from tests.exports import web_row
from tests.helpers import REFERENCE, quietly

PATIENTS = [
    f"{arm},{died},{50 + i}"
    for i, (arm, died) in enumerate([("placebo", "no"), ("drug", "yes")] * 10)
]


def read(tmp_path, lines):
    (tmp_path / "table.csv").write_text("\n".join(lines))
    return srr.read_table(tmp_path / "table.csv")


@pytest.mark.parametrize("age", ["?", "unknown"])
def test_a_first_patient_without_numbers_is_no_row_of_units(tmp_path, age):
    with quietly():
        assert len(read(tmp_path, ["arm,died,age", f"placebo,no,{age}", *PATIENTS])) == 21


def test_a_patients_row_is_no_header_and_no_half_of_one(tmp_path):
    with pytest.raises(srr.InputError, match="Add a row of names"):
        read(tmp_path, PATIENTS)
    rows = ["drug,no,no", "drug,NA,yes", "placebo,no,no", "placebo,yes,no"]
    assert read(tmp_path, ["arm,died,stroke", *rows]).shape == (4, 3)


@pytest.mark.parametrize("pair", ["dead/alive", "events/non-events", "yes / no"])
@pytest.mark.parametrize("is_named", [True, False])
def test_events_beside_non_events_are_not_taken_for_events_of_a_total(pair, is_named):
    treated, control = f"Treated ({pair})", f"Control ({pair})"
    studies = {treated: ["10/90", "30/70", "25/75"], control: ["20/80", "45/55", "40/60"]}
    named = {"events1": treated, "events0": control} if is_named else {}
    ratio = srr.meta_analysis(studies, "mh", **named).effects().ratio.item()
    assert ratio == pytest.approx(65 / 105)


def test_a_slash_that_could_be_either_is_warned_of():
    studies = {"Drug (ill/well)": ["10/90"], "Placebo (ill/well)": ["20/80"]}
    with pytest.warns(srr.SwitchWarning, match="taken as all the patients"):
        srr.meta_analysis(studies, "mh")


def test_a_name_that_an_r_frame_uses_twice_is_refused_when_it_is_asked_for():
    data = srr.read_table(REFERENCE / "twice.rds")
    assert data.columns.tolist() == ["arm", "died", "died"]
    with pytest.raises(srr.InputError, match="several columns called 'died'"):
        srr.trial("died ~ 1", data, treatment="arm")


@pytest.mark.parametrize("name", ["with_model.rda", "as_text.rda"])
def test_a_workspace_gives_its_table_whatever_stands_beside_it(name):
    data = srr.read_table(REFERENCE / name)
    assert data.id.tolist() == list(range(1, 21))
    assert data.code.tolist()[:2] == ["1", "2"]
    assert data.note.tolist()[:2] == ['a "b"\\', "Malmö"]
    assert data.died.tolist() == [0, 1, 1, 0] * 5


def test_spreadsheet_errors_are_named(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in [
        ["arm", "bmi"],
        ["drug", 20],
        ["drug", "#DIV/0!"],
        ["placebo", "#N/A"],
        ["placebo", 22],
    ]:
        book.active.append(row)
    book.save(tmp_path / "errors.xlsx")
    with pytest.warns(srr.SwitchWarning, match=r"read as missing: B3 \(#DIV/0!\)\. "):
        assert srr.read_table(tmp_path / "errors.xlsx").bmi.isna().tolist() == [
            False,
            True,
            True,
            False,
        ]


def test_blank_value_labels_leave_the_codes(tmp_path):
    data, path = pd.DataFrame({"died": [0.0, 1, 1]}), str(tmp_path / "blank.sav")
    pytest.importorskip("pyreadstat").write_sav(
        data, path, variable_value_labels={"died": {0: "", 1: " "}}
    )
    assert srr.read_table(path).died.tolist() == [0, 1, 1]


def test_outcomes_that_differ_in_case_alone_stay_apart(tmp_path):
    outcomes = "".join(
        f'<DICH_OUTCOME NO="{number}"><NAME>{name}</NAME><DICH_DATA STUDY_ID="A" '
        f'EVENTS_1="{events}" TOTAL_1="50" EVENTS_2="20" TOTAL_2="50"/></DICH_OUTCOME>'
        for number, name, events in [(1, "dmfs", 10), (2, "DMFS", 5)]
    )
    xml = f'<COCHRANE_REVIEW><COMPARISON NO="1">{outcomes}</COMPARISON></COCHRANE_REVIEW>'
    (tmp_path / "review.rm5").write_text(xml)
    rows = [web_row(1, "dmfs", "A", (10, 50, 20, 50)), web_row(2, "DMFS", "A", (5, 50, 20, 50))]
    pd.DataFrame(rows).to_csv(tmp_path / "review.csv", index=False)
    for name in ("review.rm5", "review.csv"):
        export = srr.read_table(tmp_path / name)
        found = [
            srr.meta_analysis(export, "mh", outcome=each).effects().ratio.item()
            for each in ("dmfs", "DMFS")
        ]
        assert found == pytest.approx([0.5, 0.25])


@pytest.mark.parametrize("kind", ["text", "texts in lists", "changes", "numbers in lists"])
def test_a_parquet_file_is_measured_by_what_it_holds(tmp_path, monkeypatch, kind):
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    text = "x" * 2000
    cell = {"texts in lists": [text], "numbers in lists": np.zeros(250)}.get(kind, text)
    changes = {"use_dictionary": False, "column_encoding": "DELTA_BYTE_ARRAY"}
    path = tmp_path / "small.parquet"
    parquet.write_table(
        arrow.table({"x": [cell] * 1000}), path, **changes if kind == "changes" else {}
    )
    assert path.stat().st_size < 20_000
    assert len(srr.read_table(path)) == 1000
    monkeypatch.setattr(archives, "MOST_BYTES", 1_000_000)
    with pytest.raises(srr.InputError, match="expands to more than 1 MB"):
        srr.read_table(path)


def test_so_are_an_r_sequence_and_a_sheet_with_one_far_cell(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active["A1"], book.active["XFD100000"] = "arm", "x"
    book.save(tmp_path / "far.xlsx")
    for path in (REFERENCE / "sequence.rds", tmp_path / "far.xlsx"):
        with pytest.raises(srr.InputError, match="expands to more than"):
            srr.read_table(path)
