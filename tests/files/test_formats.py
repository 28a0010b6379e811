"""Files of statistical packages, workbooks and archives."""

import bz2
import datetime
import gzip
import io
import lzma
import struct
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import xlwt

import switchrr as srr
from switchrr.files import archives
from tests.helpers import REFERENCE

TRIAL = pd.DataFrame(
    {"arm": np.repeat(["Placebo", "Drug"], 10), "died": np.repeat([1, 0, 1, 0], [4, 6, 2, 8])}
).astype({"arm": object})
CSV = TRIAL.to_csv(index=False).encode()


def theta_of(table, outcome="died"):
    return srr.glm(f"{outcome} ~ 1", table, treatment="arm").fit().effects().theta.item()


def zipped(files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, each in files.items():
            archive.writestr(name, each)
    return content.getvalue()


def write_xls(path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("patients")
    for row, cells in enumerate([list(TRIAL), *TRIAL.to_numpy().tolist()]):
        for position, cell in enumerate(cells):
            sheet.write(row, position, cell)
    book.save(str(path))


def write_with_notes(path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Notes": ["Locked in May"]}).to_excel(book, sheet_name="Info", index=False)
        TRIAL.to_excel(book, sheet_name="Patients", index=False)


def write_stata_7(path):
    """Format 110, which no library writes any more."""
    names = b"arm".ljust(33, b"\0") + b"died".ljust(33, b"\0")
    header = bytes([110, 2, 1, 0]) + struct.pack("<hi", 2, len(TRIAL)) + bytes(81 + 18)
    formats = b"%7s".ljust(12, b"\0") + b"%8.0g".ljust(12, b"\0")
    about = bytes([0x7F + 7]) + b"b" + names + bytes(6) + formats + bytes(2 * 33 + 2 * 81 + 5)
    rows = [arm.encode().ljust(7, b"\0") + bytes([died]) for arm, died in TRIAL.to_numpy()]
    path.write_bytes(header + about + b"".join(rows))


WRITERS = {
    "trial.csv.gz": lambda path: path.write_bytes(gzip.compress(CSV)),
    "trial.csv.bz2": lambda path: path.write_bytes(bz2.compress(CSV)),
    "trial.csv.xz": lambda path: path.write_bytes(lzma.compress(CSV)),
    "gzip under another name.csv": lambda path: path.write_bytes(gzip.compress(CSV)),
    "trial.zip": lambda path: path.write_bytes(zipped({"a/t.csv": CSV, "__MACOSX/a/._t": b"\0"})),
    "trial.parquet": TRIAL.to_parquet,
    "trial.xls": write_xls,
    "text.xls": lambda path: path.write_bytes(CSV),
    "notes.xlsx": write_with_notes,
    "stata7.dta": write_stata_7,
    "trial.dta": lambda path: TRIAL.to_stata(path, version=118, write_index=False),
    "trial.sav": lambda path: pyreadstat.write_sav(TRIAL, str(path)),
    "trial.zsav": lambda path: pyreadstat.write_sav(TRIAL, str(path), compress=True),
    "trial.xpt": lambda path: pyreadstat.write_xport(TRIAL, str(path)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_table(tmp_path, name):
    WRITERS[name](tmp_path / name)
    assert srr.read_table(tmp_path / name).to_dict("list") == TRIAL.to_dict("list")


@pytest.mark.parametrize("name", [name for name in WRITERS if name != "text.xls"])
def test_a_file_cut_short_is_refused(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 3])
    with pytest.raises(srr.InputError, match="Cannot read"):
        srr.read_table(path)


@pytest.mark.parametrize(("name", "sheet"), [("trial.rds", None), ("workspace.rda", "trial")])
def test_files_from_r(name, sheet):
    table = srr.read_table(REFERENCE / name, sheet=sheet)
    assert theta_of(table) == pytest.approx(-0.5)
    assert list(table.arm.cat.categories) == ["Placebo", "Drug"]
    assert (table.age.isna().sum(), table.age.sum()) == (1, sum(range(41, 60)))
    assert table.site.fillna("none").tolist()[:3] == ["Malmö", "none", "Lund"]
    assert table.seen[2] == pd.Timestamp("2020-03-01")
    assert table.smoker.astype(object).fillna("none").tolist()[:3] == ["none", "yes", "no"]
    assert (table.stage.count(), table.cost.count(), table.cost[0]) == (10, 10, 3e9)
    assert table.sex[0] == "Male"


def test_several_tables_are_listed(tmp_path):
    with pytest.raises(srr.InputError, match=r"'trial', 'sites'.*sheet="):
        srr.read_table(REFERENCE / "workspace.rda")
    (tmp_path / "both.zip").write_bytes(zipped({"a.csv": CSV, "b.csv": b"x,y\n1,2\n"}))
    with pytest.raises(srr.InputError, match=r"'a.csv', 'b.csv'.*sheet="):
        srr.read_table(tmp_path / "both.zip")
    assert len(srr.read_table(tmp_path / "both.zip", sheet="a.csv")) == 20


@pytest.mark.parametrize("pack", [gzip.compress, lzma.compress, lambda x: zipped({"t.csv": x})])
def test_an_archive_that_expands_too_far_is_refused(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(archives, "MOST_BYTES", 1_000_000)
    (tmp_path / "large").write_bytes(pack(b"a,b\n" * 300_000))
    with pytest.raises(srr.InputError, match="more than 1 MB"):
        srr.read_table(tmp_path / "large")


def test_an_archive_writes_nothing(tmp_path):
    (folder := tmp_path / "inner").mkdir()
    (folder / "t.zip").write_bytes(zipped({"t.csv": CSV, "../outside.csv": CSV}))
    assert len(srr.read_table(folder / "t.zip")) == 20
    assert sorted(each.name for each in tmp_path.rglob("*")) == ["inner", "t.zip"]


def test_two_codes_with_one_label_stay_apart(tmp_path):
    labels = {"site": {1: "Other", 2: "Other", 3: "Lund"}}
    table = TRIAL.assign(site=np.resize([1, 2, 3], 20))
    pyreadstat.write_sav(table, str(tmp_path / "t.sav"), variable_value_labels=labels)
    sites = srr.read_table(tmp_path / "t.sav").site
    assert sites.tolist()[:3] == ["Other (1)", "Other (2)", "Lund"]


def test_a_date_out_of_range_stops_nothing(tmp_path):
    path, formats = str(tmp_path / "t.sav"), {"seen": "DATE11"}
    pyreadstat.write_sav(TRIAL.assign(seen=1e13), path, variable_format=formats)
    with pytest.warns(srr.SwitchWarning, match="out of range in 'seen'"):
        assert theta_of(srr.read_table(path)) == pytest.approx(-0.5)


def test_a_cdisc_flag_and_a_code_page(tmp_path):
    table = pd.DataFrame({"ARM": TRIAL.arm, "DTHFL": np.where(TRIAL.died, "Y", ""), "AT": "MalmQ"})
    pyreadstat.write_xport(table, str(path := tmp_path / "t.xpt"), file_format_version=5)
    path.write_bytes(path.read_bytes().replace(b"MalmQ", "Malmö".encode("cp1252")))
    with pytest.warns(srr.SwitchWarning, match="Blanks were read as N in 'DTHFL'"):
        found = srr.read_table(path, encoding="cp1252")
    assert (theta_of(found, "DTHFL"), found.AT[0]) == (pytest.approx(-0.5), "Malmö")


def test_a_repeated_name_matters_only_if_it_is_used(tmp_path):
    table = pd.concat([TRIAL, pd.DataFrame(1, TRIAL.index, ["done", "done"])], axis=1)
    table.to_csv(tmp_path / "t.csv", index=False)
    found = srr.read_table(tmp_path / "t.csv")
    assert theta_of(found) == pytest.approx(-0.5)
    with pytest.raises(srr.InputError, match="several columns called 'done'"):
        theta_of(found, "done")


def test_one_label_typed_in_several_ways(tmp_path):
    kinds = ["random", "RANDOM", "random ", "random", "café", "cafe\u0301"]
    genes = ["AA", "Aa", "aa"] * 2
    pd.DataFrame({"kind": kinds, "gene": genes}).to_csv(tmp_path / "t.csv", index=False)
    with pytest.warns(srr.SwitchWarning, match="'RANDOM' as 'random'"):
        found = srr.read_table(tmp_path / "t.csv")
    assert (set(found.kind), found.gene.tolist()) == ({"random", "café"}, genes)
    assert srr.read_table(tmp_path / "t.csv", keep_values=["RANDOM"]).kind.nunique() == 3


def test_both_kinds_of_workbook_give_the_same_cells(tmp_path):
    rows = [
        ["day", "hour", "flag", "whole", "part", "text"],
        [datetime.datetime(2020, 2, 29), datetime.time(9, 30), True, 3, 0.5, "NA"],
        [datetime.datetime(1999, 1, 2, 6), datetime.time(0, 5), False, -1, 2.0, "b"],
    ]
    old = xlwt.Workbook()
    sheet = old.add_sheet("data")
    styles = [xlwt.easyxf(num_format_str=each) for each in ["yyyy-mm-dd", "hh:mm"] + ["0.0"] * 4]
    for i, row in enumerate(rows):
        for j, value in enumerate(row):
            sheet.write(i, j, value, styles[j])
    old.save(tmp_path / "old.xls")
    new = openpyxl.Workbook()
    for row in rows:
        new.active.append(row)
    new.save(tmp_path / "new.xlsx")
    pd.testing.assert_frame_equal(
        srr.read_table(tmp_path / "old.xls"), srr.read_table(tmp_path / "new.xlsx")
    )
