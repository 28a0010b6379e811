"""Awkward files are read as the program that wrote them would read them, or say what is lost."""

import datetime
import gzip
import json
import re
import struct
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars
import pyarrow
import pyarrow.parquet
import pyreadstat
import pytest
import xlwt

import switchrr as srr
from switchrr.cli.main import main
from switchrr.files import archives
from tests.files.test_formats import CSV, TRIAL
from tests.helpers import REFERENCE

AWKWARD = REFERENCE / "awkward"
LONG = [2024011500000000011, 2024011500000000012]


def read(name):
    return srr.read_table(AWKWARD / name)


def edited_r_file(tmp_path, old, new):
    content = gzip.decompress((REFERENCE / "trial.rds").read_bytes())
    assert old in content
    (tmp_path / "t.rds").write_bytes(content.replace(old, new, 1))
    return tmp_path / "t.rds"


def edited_workbook(path, old, new):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    assert any(re.search(old, each) for each in members.values())
    with zipfile.ZipFile(path, "w") as archive:
        for name, each in members.items():
            archive.writestr(name, re.sub(old, new, each))
    return path


def workbook(tmp_path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    return tmp_path / "t.xlsx"


def test_a_column_longer_than_its_frame_is_damage():
    with pytest.raises(srr.InputError, match="columns do not all have the table's length"):
        read("damaged.rds")


def test_long_identifiers_stay_apart(tmp_path):
    pyarrow.parquet.write_table(pyarrow.table({"id": [*LONG, None]}), tmp_path / "t.parquet")
    assert read("int64.rds").d.tolist() == [202401150000000011, 202401150000000012, pd.NA]
    assert srr.read_table(tmp_path / "t.parquet").id.tolist() == [*LONG, pd.NA]
    assert read("deferred.rds").id.tolist() == ["2024011500000011", "2024011500000012", "1e+05"]


def test_so_they_do_in_text_and_in_a_workbook(tmp_path):
    (tmp_path / "t.csv").write_text(f"id,y\n-{LONG[0]},1\n-{LONG[1]},0\n,1")
    assert srr.read_table(tmp_path / "t.csv").id.nunique() == 2
    path = workbook(tmp_path, [["id", "y"], [7711, 1], [7712, 0], [None, 1]])
    edited_workbook(path, rb"<v>77", b"<v>20240115000000000")
    assert srr.read_table(path).id.dropna().tolist() == list(map(str, LONG))


@pytest.mark.parametrize(
    "table",
    [
        lambda d: pd.DataFrame(d | {"site": pd.array(d["site"], dtype="Int64")}),
        lambda d: pd.DataFrame(d | {"site": pd.Series(d["site"], dtype=object)}),
        polars.DataFrame,
        pyarrow.table,
    ],
)
def test_and_in_an_analysis(table):
    data = {"arm": [0, 0, 1, 1] * 25, "y": [0, 1, 1, 0, 0] * 20, "site": [*(LONG * 50)[1:], None]}
    result = srr.stratified("y ~ C(site)", table(data), treatment="arm")
    assert len(result.effects()) == 2


def test_far_and_missing_dates():
    assert read("date9999.rds").end[0].date() == datetime.date(9999, 12, 31)
    with pytest.warns(srr.DataWarning, match="'first', dates that are infinite.*There is 1"):
        assert read("date_inf.rds")["first"].isna().tolist() == [False, True]
    for _ in range(10):  # pandas 2 overflowed on whatever was in memory where a date is missing
        np.full(20, 1e300)
        assert (
            srr.read_table(REFERENCE / "from_r" / "every-3-binary-gzip.rds").date.isna().sum() == 4
        )


def test_r_files_of_arrow_windows_and_deep_objects():
    assert read("arrow.rds").astype(object).iloc[1].tolist() == [0, "placebo", 60.0, "m", False]
    assert read("crlf.rds").x.tolist() == [1.5, 2, 3, 4]
    assert read("deep.rda").shape == (40, 5)
    assert read("rownames.rds").rowname.tolist() == ["101", "205", "307"]


def test_one_odd_column_does_not_cost_the_file(tmp_path):
    with pytest.warns(srr.DataWarning, match="'CEST', which is not a known time zone"):
        assert read("zone_cest.rds").a[0] == pd.Timestamp("2020-03-01 12:00", tz="UTC")
    codes = struct.pack(">3i", 20, 1, 1)
    with pytest.warns(srr.DataWarning, match="could not be read: 'arm'"):
        assert "died" in srr.read_table(
            edited_r_file(tmp_path, codes, struct.pack(">3i", 20, 1, -1))
        )
    odd = pyarrow.array([0], pyarrow.timestamp("ms", "Mars/Olympus"))
    pyarrow.parquet.write_table(pyarrow.table({"seen": odd, "y": [1]}), tmp_path / "t.parquet")
    with pytest.warns(srr.DataWarning, match="could not be read: 'seen'"):
        assert srr.read_table(tmp_path / "t.parquet").to_dict("list") == {"y": [1]}


def test_an_index_that_shares_a_columns_name(tmp_path):
    assert list(read("index.parquet")) == ["id", "y", "b", "s", "c"]
    pd.DataFrame({"id": [1, 2]}, pd.Index([8, 5], name="id")).to_parquet(tmp_path / "t.parquet")
    assert srr.read_table(tmp_path / "t.parquet").to_dict("list") == {
        "index_id": [8, 5],
        "id": [1, 2],
    }


def test_a_duration_may_pass_a_day(tmp_path):
    assert read("durations.sav").t[1] == pd.Timedelta(hours=25)
    book = xlwt.Workbook()
    sheet = book.add_sheet("stays")
    for row, (patient, stay) in enumerate([("id", "stay"), (1, 25 / 24), (2, 0.5)]):
        sheet.write(row, 0, patient)
        sheet.write(row, 1, stay, xlwt.easyxf(num_format_str="[h]:mm"))
    book.save(str(tmp_path / "t.xls"))
    stays = [["id", "stay"], [1, datetime.timedelta(hours=25)], [2, datetime.timedelta(hours=12)]]
    for path in (tmp_path / "t.xls", workbook(tmp_path, stays)):
        assert srr.read_table(path).stay.tolist() == [pd.Timedelta(hours=n) for n in (25, 12)]


def test_formulas_without_results(tmp_path):
    with pytest.warns(srr.DataWarning, match="not stored.*D2, D3"):
        assert read("uncached.xlsx").old.isna().all()
    rows, empty = [["id", "old"], [1, "=A2>1"], [2, "=A3>1"]], rb"<v ?/>|<v></v>"
    with pytest.warns(srr.DataWarning, match="not stored.*B2, B3"):  # as XlsxWriter leaves them
        table = srr.read_table(edited_workbook(workbook(tmp_path, rows), empty, b"<v>0</v>"))
    assert table.old.isna().all()
    table = srr.read_table(edited_workbook(workbook(tmp_path, rows), empty, b"<v>1</v>"))
    assert table.old.tolist() == [1, 1]
    blanks = edited_workbook(workbook(tmp_path, rows), rb"><f>", b' t="str"><f>')
    assert srr.read_table(blanks).old.isna().all()


def test_excels_carriage_return(tmp_path):
    path = workbook(tmp_path, [["arm", "y"], ["high_x000D_\ndose", 1], ["placebo_x000D_", 0]])
    assert srr.read_table(path).arm.tolist() == ["high dose", "placebo"]


@pytest.mark.parametrize(
    ("content", "what"),
    [
        (json.dumps({"name": "ADSL", "records": 2}).encode() + b'\n["a", 1]\n["b", 0]', "JSON"),
        ('[{"arm": 0, "y": 1}]'.encode("utf-16"), "JSON"),
        (b"<html><table><tr><td>a, b</td></tr></table>", "a web page"),
        (b"%PDF-1.4\n1 0 obj", "a PDF"),
        (b"structure(list(arm = c(0, 1),\n y = c(1, 0)))", "R code"),
        (b"\x28\xb5\x2f\xfd", "compressed"),
    ],
)
def test_another_format_is_not_taken_for_csv(tmp_path, content, what):
    (tmp_path / "table.txt").write_bytes(content)
    with pytest.raises(srr.InputError, match=f"which is {what}"):
        srr.read_table(tmp_path / "table.txt")


def test_nor_is_a_damaged_file_or_dataset_json(tmp_path):
    (tmp_path / "t.rds").write_bytes((AWKWARD / "crlf.rds").read_bytes()[3:])
    with pytest.raises(srr.InputError, match=r"does not begin as a \.rds file does"):
        srr.read_table(tmp_path / "t.rds")
    (tmp_path / "adsl.ndjson").write_bytes(CSV)
    with pytest.raises(srr.InputError, match=r"Cannot read \.ndjson files"):
        srr.read_table(tmp_path / "adsl.ndjson")


UNKNOWNS = pd.DataFrame(
    {"arm": [0, 1] * 6, "died": list("YNNYUN") * 2, "state": list("AUU") * 4, "age": [-99, 60] * 6}
).astype({"died": object, "state": object})


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx", "t.dta", "t.parquet"])
def test_missing_values_by_column(tmp_path, name):
    path = tmp_path / name
    writer = {"csv": "csv", "xlsx": "excel", "dta": "stata"}.get(name[2:], "parquet")
    getattr(UNKNOWNS, f"to_{writer}")(path, **{"write_index" if "dta" in name else "index": False})
    with pytest.raises(srr.InputError, match=r"missing_values=\{'died': "):
        srr.trial("died ~ 1", srr.read_table(path), treatment="arm")
    table = srr.read_table(path, missing_values={"DIED": ["U"], "age": -99})
    assert table.isna().sum().tolist() == [0, 2, 0, 6]
    with pytest.raises(srr.InputError, match=r"no column 'dead'.*Did you mean 'died'"):
        srr.read_table(path, missing_values={"dead": ["U"]})


def test_and_on_the_command_line(tmp_path, capsys):
    UNKNOWNS.to_csv(path := tmp_path / "t.csv", index=False)
    command = ["stratify", str(path), "died ~ state", "--treatment", "arm", "--missing-values"]
    assert main([*command, "died=U", "?"]) == 0
    assert re.search(r"(?m)^\s*U\b", capsys.readouterr().out)
    assert main([*command, "dead=U"]) != 0
    assert "Did you mean 'died'" in capsys.readouterr().err


@pytest.mark.parametrize(
    "options",
    [
        {"missing_values": [{"died": "U"}]},
        {"missing_values": {"died": {"U": None}}},
        {"missing_values": True},
        {"missing_values": str.isupper},
        {"keep_values": UNKNOWNS},
        {"sheet": 0},
        {"delimiter": [",", ";"]},
    ],
)
def test_an_argument_of_the_wrong_shape_is_refused(options):
    with pytest.raises(srr.InputError, match=f"{next(iter(options))}="):
        srr.read_table(REFERENCE / "trial.rds", **options)


@pytest.mark.parametrize("name", ["t.zsav", "t.dta", "t.xlsx"])
def test_the_size_limit_counts_text(tmp_path, monkeypatch, name):
    table, path = pd.DataFrame({"id": range(600), "note": ["x" * 3000] * 600}), tmp_path / name
    if name == "t.zsav":
        pyreadstat.write_sav(table, str(path), compress=True)
    elif name == "t.dta":
        table.astype({"note": object}).to_stata(path, version=118, write_index=False)
    else:
        table.to_excel(path, index=False)
    assert path.stat().st_size < 100_000
    monkeypatch.setattr(archives, "MOST_BYTES", 2_500_000)
    assert srr.read_table(path).shape == (600, 2)
    monkeypatch.setattr(archives, "MOST_BYTES", 1_000_000)
    with pytest.raises(srr.InputError, match="expands to more than 1 MB"):
        srr.read_table(path)


def test_wide_but_empty_texts_are_within_it(tmp_path, monkeypatch):
    table = pd.DataFrame({"id": range(600), "note": ["x" * 3000] + ["y"] * 599})
    pyreadstat.write_sav(table, str(tmp_path / "t.zsav"), compress=True)
    monkeypatch.setattr(archives, "MOST_BYTES", 1_000_000)
    assert srr.read_table(tmp_path / "t.zsav").shape == (600, 2)


def test_files_that_other_programs_wrote():
    assert read("portable.por").to_dict("list") == {"A": [1, 2], "S": ["x", "y"]}
    found = srr.read_table(REFERENCE / "from_r" / "trial.sas7bdat")
    assert found.to_dict("list") == TRIAL.to_dict("list")
