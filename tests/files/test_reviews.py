"""Reviews as they arrive: extraction sheets, RevMan files and Cochrane data packages."""

import pandas as pd
import pytest

import switchrr as srr
from tests.exports import web_export, web_row
from tests.files.test_formats import zipped

RM5 = """<?xml version="1.0" encoding="ISO-8859-1"?>{}
<COCHRANE_REVIEW><STUDY ID="s1" NAME="Møller 1999" YEAR="1999"/>
<COMPARISON NO="2"><NAME>Gum</NAME>
<CONT_OUTCOME NO="1"><NAME>Pain</NAME><CONT_DATA STUDY_ID="s1" TOTAL_1="9" TOTAL_2="9"/>
</CONT_OUTCOME><DICH_OUTCOME NO="2"><NAME>Death</NAME><DICH_SUBGROUP NO="1"><NAME>Adults</NAME>
<DICH_DATA STUDY_ID="s1" EVENTS_1="6" TOTAL_1="60" EVENTS_2="12" TOTAL_2="60"/>
<DICH_DATA STUDY_ID="STD-Oak" EVENTS_1="9" TOTAL_1="80" EVENTS_2="18" TOTAL_2="80"/>
</DICH_SUBGROUP></DICH_OUTCOME></COMPARISON></COCHRANE_REVIEW>"""


@pytest.fixture
def pool(tmp_path):
    def pooled(content, name="review.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return srr.meta_analysis(srr.read_table(tmp_path / name), "mh", **options)

    return pooled


def theta_of(review):
    return pytest.approx(review.effects().theta.item())


@pytest.mark.parametrize(
    "content",
    [
        "Trial,Placebo (n/N),Intervention (n/N)\nElm,12 / 60,6 / 60\nOak,18/80,9/80\n",
        "Study,Tight control (n/N),Standard care (n/N)\nElm,6/60,12/60\nOak,9/80,18/80\n",
        "Study,Aspirin,Placebo\n,n/N,n/N\nElm,6/60,12/60\nOak,9/80,18/80\n",
        "Study,Aspirin,,Placebo,\n,n,N,n,N\nElm,6,60,12,60\nOak,9,80,18,80\n",
        "Study,Placebo events,Placebo total,Drug events,Drug total\nElm,12,60,6,60\n"
        "Oak,18,80,9,80\n",
        'study events1 n1 events0 n0 form\n"Elm 1" 6 60 12 60 gum\n"Oak 2" 9 80 18 80 "a, b"\n',
        'study\t\tevents1\tn1\tevents0\tn0\n"Elm"\t6\t\t60\t12\t\t60\n"Oak"\t9\t\t80\t18\t\t80\n',
        "Name,Data Type,Events 1,Total 1,Events 2,Total 2\nGum,,,,,\nDeath,DIC,15,140,30,140\n"
        "Elm,,6,60,12,60\nOak,,9,80,18,80\n",
    ],
)
def test_sheets(pool, content):
    review = pool(content)
    assert (theta_of(review), len(review.studies)) == (-0.5, 2)


@pytest.mark.parametrize("first", ["Ash,NR,NR,NR,NR", "Adults,,,,"])
def test_two_header_rows_above_a_row_without_counts(pool, first):
    header = "Study,Aspirin,,Placebo,\n,Events,Total,Events,Total"
    with pytest.warns(srr.SwitchWarning, match=first[:3]):
        assert theta_of(pool(f"{header}\n{first}\nElm,6,60,12,60\nOak,9,80,18,80\n")) == -0.5


def test_the_summary_says_which_columns_were_taken(pool):
    review = pool("Trial,Placebo n/N,Gum n/N\nElm,12/60,6/60\nOak,18/80,9/80\n")
    columns = review.summary().facts["Columns"]
    assert columns.index("Gum n/N") < columns.index("Placebo n/N")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Study,Tight control,Conventional\nElm,6/60,12/60\nOak,9/80,18/80\n", "events1"),
        (
            "Study,Gum events,Gum non-events,Placebo events,Placebo non-events\nElm,6,54,12,48\n",
            "events1",
        ),
        ("Study,Gum n/N,Patch n/N\nElm,6/60,12/60\nOak,9/80,18/80\n", "events1"),
        ("Study,Gum n/N,Control n/N\nElm,6/60,12/60\nOak,Sep-80,18/80\n", "Oak.*date"),
        (
            "Name,Events 1,Total 1,Events 2,Total 2\nDeath,15,140,30,140\nElm,6,60,12,60\n"
            "Oak,9,80,18,80\n",
            "cannot tell headings from studies",
        ),
        (web_export().drop(columns="Study").to_csv(index=False), "data-rows.csv"),
        (web_export()[2:3].to_csv(index=False), "no outcome with counts"),
    ],
)
def test_what_has_no_one_reading_is_refused(pool, content, message):
    with pytest.raises(srr.InputError, match=message):
        pool(content)


@pytest.mark.parametrize("encoding", ["ISO-8859-1", "UTF-16"])
def test_revman_5(pool, encoding):
    review = pool(RM5.format("").replace("ISO-8859-1", encoding).encode(encoding), "review.xml")
    assert (theta_of(review), review.studies.study.tolist()) == (-0.5, ["Møller 1999", "Oak"])


@pytest.mark.parametrize("entity", ['"aaaaaaaaaa"', 'SYSTEM "secret.txt"'])
def test_xml_entities_are_refused(pool, entity):
    doctype = f"<!DOCTYPE COCHRANE_REVIEW [<!ENTITY a {entity}>]>"
    with pytest.raises(srr.InputError, match="entities"):
        pool(RM5.format(doctype).replace("Gum", "&a;").encode("latin-1"), "review.rm5")


def package(swap):
    settings = {
        "Analysis group": 1,
        "Analysis number": [1, 2, 3],
        "Data type": ["Dichotomous", "Continuous", "Dichotomous"],
        "Overall estimates": [True, True, False],
        "Swap event and non-event": [swap, False, False],
    }
    return {
        "CD1-analysis-data/CD1-data-rows.csv": web_export().to_csv(index=False),
        "CD1-analysis-data/CD1-overall-estimates-and-settings.csv": pd.DataFrame(settings).to_csv(
            index=False
        ),
        "CD1-study-data/CD1-study-information.csv": "Study,Year\nAsh,1999\n",
    }


def test_a_data_package_as_an_archive_or_a_folder(pool, tmp_path):
    assert theta_of(pool(zipped(package(False)), "CD1.zip", outcome="Death")) == -0.5
    for name, content in package(False).items():
        (path := tmp_path / "CD1" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(content)
    table = srr.read_table(tmp_path / "CD1")
    assert table.equals(srr.read_table(tmp_path / "CD1.zip"))
    with pytest.warns(srr.SwitchWarning, match="subtotals only"):
        srr.meta_analysis(table, "mh", outcome="Relapse")
    with pytest.raises(srr.InputError, match=r"continuous.*'1.1 Death', '1.3 Relapse'\."):
        srr.meta_analysis(table, outcome="1.2")


def test_swapped_events(pool):
    with pytest.warns(srr.SwitchWarning, match="swaps event and non-event"):
        assert theta_of(pool(zipped(package(True)), "CD1.zip", outcome="Death")) == 0.5


def test_a_study_split_over_subgroups(pool):
    rows = [
        web_row(1, "Death", "Elm", (6, 60, 12, 60), 40, "Young"),
        web_row(1, "Death", "Oak", (3, 40, 6, 40), 0, "Young", Applicability="SUBGROUP_ONLY"),
        web_row(1, "Death", "Oak", (9, 40, 12, 40), 0, "Old", Applicability="SUBGROUP_ONLY"),
        web_row(1, "Death", "Oak", (12, 80, 18, 80), 60, Applicability="OVERALL_ONLY"),
    ]
    review = pool(pd.DataFrame(rows).to_csv(index=False))
    assert theta_of(review) == 18 / 30 - 1
    by_subgroup = review.subgroups().effects().set_index("Subgroup").theta
    assert by_subgroup[["Young", "Old"]].tolist() == pytest.approx([-0.5, -0.25])
