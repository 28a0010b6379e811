import io
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import switchrr as srr

COMMAND = ["adverse-events", "ae.csv", "sl.csv"]
FILTERS = ["--event-subset", "TRTEMFL=Y", "--patient-subset", "SAFFL=Y"]


@pytest.fixture
def files(run):
    events, patients = map(srr.datasets.load, ["invented_events", "invented_patients"])
    events.to_csv("ae.csv", index=False)
    patients.to_csv("sl.csv", index=False, sep=";")
    return events, patients


def test_it_is_the_call(run, files):
    filters = {"event_subset": {"TRTEMFL": "Y"}, "patient_subset": {"SAFFL": "Y"}}
    harms = srr.adverse_events(*files, system="AEBODSYS", measure="rr", **filters)
    command = [*COMMAND, *FILTERS, "--system", "AEBODSYS", "--measure", "RR"]
    status, out, err = run(*command, "--min-share", "5%", "--sort", "name", "--plot", "p.png")
    assert (status, err) == (0, "")
    assert out.strip() == harms.table(sort="name", min_share=0.05).as_text().strip()
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")
    table = pd.read_csv(io.StringIO(run(*command, "--format", "csv")[1]))
    assert_allclose(table.events1, harms.counts.events1)
    assert_allclose(table.rr_low, harms.measures().query("measure == 'rr'").conf_low)


def test_a_repeated_column_gives_several_levels(run, files):
    either = run(*COMMAND, *FILTERS, "--event-subset", "AESER=Y", "AESER=N", "--format", "csv")
    assert either == run(*COMMAND, *FILTERS, "--format", "csv")


def test_two_sheets_of_one_workbook(run, files):
    with pd.ExcelWriter("both.xlsx") as book:
        for frame, name in zip(files, ["AE", "SL"], strict=True):
            frame.to_excel(book, sheet_name=name, index=False)
    command = ["adverse-events", "both.xlsx", "both.xlsx", "--sheet", "AE", "SL"]
    assert run(*command, *FILTERS) == run(*COMMAND, *FILTERS)


def test_a_mend_is_an_option(run, files):
    assert "give --event-subset TRTEMFL=Y." in run(*COMMAND, "--format", "csv")[2]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--table", "ae.csv"], "would write over the events"),
        (["--table", "./sl.csv"], "would write over the patients"),
        (["--event-subset", "TRTEMFL"], "is not COLUMN=LEVEL"),
        (["--term", "PT"], "'PT'"),
    ],
)
def test_errors(run, files, options, words):
    status, out, err = run(*COMMAND, *options)
    assert status
    assert not out
    assert words in err
