import numpy as np
import pandas as pd
import pyreadstat
import pytest

import switchrr as srr
from tests.helpers import quietly

CLEAN = pd.DataFrame(
    {
        "study": ["Møller, 1973", "Müller", "O'Brien"],
        "patients": [1234, 88391, 56],
        "dose": [2.5, np.nan, 0.125],
    }
)
PLAIN = 'study,patients,dose\n"Møller, 1973",1234,2.5\nMüller,88391,\nO\'Brien,56,0.125\n'
EUROPEAN = "study;patients;dose\nMøller, 1973;1234;2,5\nMüller;88391;\nO'Brien;56;0,125\n"


@pytest.fixture
def read(tmp_path):
    def reader(content, name="table.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return srr.read_table(tmp_path / name, **options)

    return reader


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        *(PLAIN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("\n", ",,\n"),
        PLAIN.replace("\n", "\n\n , ,\n"),
        PLAIN.replace("ü", "u\u0308"),
        EUROPEAN,
        "sep=;\n" + EUROPEAN,
        EUROPEAN.replace(";", "\t"),
        EUROPEAN.replace(";", " ;\u00a0"),
        EUROPEAN.replace("1234", "1.234").replace("88391", "88.391"),
        EUROPEAN.replace("1234", "1 234").replace("88391", "88\u202f391"),
        PLAIN.replace("1234", '"1,234"').replace("88391", '"88,391"'),
        *(PLAIN.replace("88391,", f"88391,{mark}") for mark in ["NA", ".", "NR", " n/a "]),
        "Table 1\n\n" + PLAIN,
        "Table 1,,\nOur trials, final\n" + PLAIN,
        "Trials, all of them\n" + EUROPEAN,
        "# exported today\n" + PLAIN,
        PLAIN.replace("Müller", "study,patients,dose\nMüller"),
    ],
)
def test_however_it_was_saved(read, content):
    pd.testing.assert_frame_equal(read(content), CLEAN)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN + "\nSource: our files\n", "footnote"),
        (PLAIN.replace("dose\n", "dose\n,(n),mg\n").replace("88391,", "88391,0"), "units"),
    ],
)
def test_notes_and_units_are_set_aside_with_a_warning(read, content, message):
    with pytest.warns(srr.SwitchWarning, match=message):
        assert read(content).patients.tolist() == [1234, 88391, 56]


def test_labels_stay_labels(read):
    table = read("code,status,response,ill\n007,+,CR,TRUE\n010,-,NR,false\n")
    assert table.to_dict("list") == {
        "code": ["007", "010"],
        "status": ["+", "-"],
        "response": ["CR", "NR"],
        "ill": [True, False],
    }
    assert read("region,n\nNA,1\nEU,-9\n", keep_values=["NA"]).region.tolist() == ["NA", "EU"]


def test_rs_row_names(read):
    for text in ['"","a","b"\n"1",5,6\n"2",7,8\n', '"a" "b"\n"1" 5 6\n"2" 7 8\n']:
        assert read(text)[["a", "b"]].to_numpy().tolist() == [[5, 6], [7, 8]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("study;n\nA;1,234\nB;56\n", "'1,234' in line 2.*decimal="),
        ('x,y\n1.5,1\n"2,5",2\n', "one decimal mark"),
        ("study,n\nA,1,234\nB,56\nC,7\n", "Line 2 has 3 cells"),
        ('study,n\n"A,1\nB,2\n', "line 2 is not closed"),
        ("1,2\n3,4\n", "header"),
        ("study,n\n", "no table"),
        ("", "no table"),
        ("study,n\nИсследование,1\n".encode("cp1251"), "encoding="),
        (b"PK\x03\x04 cut short", "Cannot read"),
        (b"\xd0\xcf\x11\xe0", "export it as CSV"),
    ],
)
def test_what_is_ambiguous_or_broken_is_refused(read, content, message):
    with pytest.raises(srr.InputError, match=message):
        read(content)


def test_the_options_settle_it(read):
    assert read("study;n\nA;1,234\nB;56\n", decimal=".").n[0] == 1234
    assert read("study;n\nA;1,234\nB;56\n", decimal=",").n[0] == 1.234
    assert (
        read("study,n\nИсследование,1\n".encode("cp1251"), encoding="cp1251").study[0]
        == "Исследование"
    )


def test_a_stray_word_is_reported_and_never_becomes_categories(read, trial):
    text = (
        trial.astype({"age": object})
        .assign(age=lambda d: d.age.mask(d.index == 10, "forty"))
        .to_csv(index=False)
    )
    with pytest.warns(srr.SwitchWarning, match="'forty' in line 12"):
        data = read(text)
    with pytest.raises(srr.InputError, match="'forty'"):
        srr.glm("pancreatitis ~ age", data, treatment="indomethacin")
    assert read(text, missing_values=["forty"]).age.isna().sum() == 1


def test_workbooks(tmp_path):
    path = tmp_path / "book.xlsx"
    typed = CLEAN.astype(object).assign(patients=["1 234", 88391, " 56"], dose=[2.5, "NR", 0.125])
    with pd.ExcelWriter(path) as book:
        pd.DataFrame(["Our trials"]).to_excel(book, sheet_name="data", header=False, index=False)
        typed.to_excel(book, sheet_name="data", startrow=2, startcol=1, index=False)
    pd.testing.assert_frame_equal(srr.read_table(path), CLEAN)
    with pd.ExcelWriter(path, mode="a", engine="openpyxl") as book:
        CLEAN.to_excel(book, sheet_name="old")
    with pytest.raises(srr.InputError, match=r"'data', 'old'.*sheet="):
        srr.read_table(path)
    pd.testing.assert_frame_equal(srr.read_table(path, sheet="data"), CLEAN)


@pytest.mark.parametrize("suffix", ["dta", "sav", "xpt"])
def test_statistical_packages(tmp_path, suffix):
    data = CLEAN.assign(study=["A ", "B", "C"], died=[0, 1, 0])
    writer = getattr(pyreadstat, f"write_{'xport' if suffix == 'xpt' else suffix}")
    writer(data, str(tmp_path / f"trial.{suffix}"))
    pd.testing.assert_frame_equal(
        srr.read_table(tmp_path / f"trial.{suffix}"), data.assign(study=list("ABC"))
    )


def test_spss_labels_and_missing_codes(tmp_path):
    path = str(tmp_path / "trial.sav")
    labels = {"arm": {1: "Drug", 2: "Placebo"}, "age": {99: "unknown"}}
    data = pd.DataFrame({"arm": [1.0, 2.0, 1.0], "age": [40.0, 99.0, 50.0]})
    pyreadstat.write_sav(data, path, variable_value_labels=labels, missing_ranges={"age": [99]})
    table = srr.read_table(path)
    assert table.arm.tolist() == ["Drug", "Placebo", "Drug"]
    np.testing.assert_array_equal(table.age, [40, np.nan, 50])


FIVE = """Comparison Number,Outcome Number,Subgroup Number,Name,Events 1,Total 1,Events 2,Total 2
1,0,0,Drug against placebo,,,,
1,1,0,Death,30,600,60,610
1,1,1,Adults,20,300,45,310
1,1,1,Trial A,5,100,15,100
1,1,1,Trial B,15,200,30,210
1,1,2,Children,10,300,15,300
1,1,2,Trial C,10,300,15,300
1,2,0,Rash,40,300,20,310
1,2,0,Trial A,10,100,5,100
1,2,0,Trial B,30,200,15,210
"""
WEB = """Analysis group,Analysis number,Analysis name,Subgroup,Study,Experimental cases,\
Experimental N,Control cases,Control N
1,1,Death,Adults,Trial A,5,100,15,100
1,1,Death,Adults,Trial B,15,200,30,210
1,1,Death,Children,Trial C,10,300,15,300
1,2,Rash,,Trial A,10,100,5,100
1,2,Rash,,Trial B,30,200,15,210
"""


@pytest.mark.parametrize(
    "export", [FIVE, FIVE.replace("Death,30,600,60,610", "Death,0,0,0,0"), WEB]
)
def test_cochrane_exports(read, export):
    table = read(export)
    with pytest.raises(srr.InputError, match=r"'1\.1 Death', '1\.2 Rash'.*outcome="):
        srr.meta_analysis(table)
    death, rash = (srr.meta_analysis(table, "mh", outcome=name) for name in ("death", "1.2"))
    assert death.studies.iloc[:, :5].to_numpy().tolist() == [
        ["Trial A", 5, 100, 15, 100],
        ["Trial B", 15, 200, 30, 210],
        ["Trial C", 10, 300, 15, 300],
    ]
    assert rash.studies.study.tolist() == ["Trial A", "Trial B"]
    assert death.subgroups().effects().iloc[:, 0].tolist() == ["Adults", "Children"]


def test_a_study_that_revman_web_repeats_whole_counts_once(read):
    table = read(WEB).head(3).assign(Study=["A", "A", "A"])
    table["Applicability"] = ["SUBGROUP_ONLY", "SUBGROUP_ONLY", "OVERALL_ONLY"]
    assert srr.meta_analysis(table, "mh").studies.n1.tolist() == [300]


def test_an_export_without_its_headings_is_not_robbed_of_a_study(read):
    lines = FIVE.splitlines()
    with pytest.raises(srr.InputError, match="'Trial A' stands where"):
        srr.meta_analysis(read("\n".join([lines[0], *lines[-2:]])))


def test_a_total_row_is_not_a_study(read):
    with quietly():
        review = srr.meta_analysis(
            read("study,ai,n1i,ci,n2i\nA,5,100,15,100\nTOTAL 2015,9,90,9,90\nTotal,14,190,24,190\n")
        )
    assert review.studies.study.tolist() == ["A", "TOTAL 2015"]
    assert "'Total'" in review.warnings[0]


@pytest.mark.parametrize("suffix", ["csv", "dta", "sav"])
def test_a_missing_code_works_in_every_format(tmp_path, suffix):
    data, path = (
        pd.DataFrame({"age": [40.5, -99.0, 50.0], "n": 1.0}),
        str(tmp_path / f"trial.{suffix}"),
    )
    writer = {
        "csv": lambda d, p: d.to_csv(p, index=False),
        "dta": pyreadstat.write_dta,
        "sav": pyreadstat.write_sav,
    }
    writer[suffix](data, path)
    np.testing.assert_array_equal(
        srr.read_table(path, missing_values=["-99"]).age, [40.5, np.nan, 50]
    )


def test_a_partly_labelled_score_keeps_its_numbers(tmp_path):
    data = pd.DataFrame({"pain": [0, 4, 10], "died": [0, 1, 9]})
    labels = {"pain": {0: "none", 10: "worst"}, "died": {0: "No", 1: "Yes", 9: "Not known"}}
    data.to_stata(tmp_path / "trial.dta", value_labels=labels, write_index=False)
    with pytest.warns(srr.SwitchWarning, match="'pain' is read as numbers"):
        table = srr.read_table(tmp_path / "trial.dta", missing_values=["Not known"])
    assert table.pain.tolist() == [0, 4, 10]
    assert table.died.dropna().tolist() == ["No", "Yes"]


def test_revman_outcomes_that_must_not_be_mistaken(read):
    lines = FIVE.splitlines()
    with pytest.raises(srr.InputError, match="'Trial B' stands where"):
        srr.meta_analysis(read("\n".join([*lines[:2], lines[-1], lines[-2]])))
    table = read(FIVE)
    table["Data Type"] = table.Name.map({"Death": "DIC", "Rash": "CON"})
    assert srr.meta_analysis(table, "mh").summary().facts["Outcome"] == "1.1 Death"
    with pytest.raises(srr.InputError, match="as text"):
        srr.meta_analysis(read(WEB.replace("1,2,Rash", "1,10,Rash")), outcome=1.10)
