"""The overview of adverse events, and files that would mislead it."""

import pandas as pd
import pytest

import switchrr as srr

PATIENTS = pd.DataFrame(
    {
        "USUBJID": range(8),
        "TRT01A": ["Placebo"] * 4 + ["Drug"] * 4,
        "first": "2020-01-01",
        "last": ["2020-01-20"] * 4 + ["2020-01-10", "2020-01-10", "2020-01-12", None],
        "weeks": [4, 5, 5, 6, 5, 5, 6, 6],
    }
)
EVENTS = pd.DataFrame(
    {
        "USUBJID": [0, 0, 4, 4, 4, 5, 6],
        "AEDECOD": ["Rash", "Rash", "Rash", "Cough", "Cough", "Rash", "Cough"],
        "AESEV": ["MILD", "Moderate", "SEVERE", "MILD", None, "mild", None],
        "AESER": ["N", "N", "Y", "Yes", "No", "Yes", "N"],
    }
)


def rows_of(summary):
    return {row[0].strip(): row[1:] for row in summary.tables[0].to_numpy().tolist()}


def test_the_overview_counts_patients_events_and_the_worst_severity():
    options = {"overview": {"Serious": {"AESER": "Y"}}, "severity": "AESEV", "exposure": "weeks"}
    harms = srr.adverse_events(EVENTS, PATIENTS, measure="rr", **options)
    rows = rows_of(harms.overview())
    assert rows["Any event"][:4] == ["1 (25.0%)", "2", "3 (75.0%)", "5"]
    assert rows["Any event"] == rows_of(harms.table(n_events=True))["Any event"]
    assert rows["Serious"][:4] == ["0 (0.0%)", "0", "2 (50.0%)", "3"]
    worst = {name: [cell[0] for cell in row[:4:2]] for name, row in list(rows.items())[3:7]}
    assert worst == {
        "MILD": ["0", "1"],
        "Moderate": ["1", "0"],
        "SEVERE": ["0", "1"],
        "not recorded": ["0", "1"],
    }
    assert rows["weeks, median"][:4:2] == ["5.0", "5.5"]


def test_unlike_times_on_treatment_get_a_warning():
    with pytest.warns(srr.DataWarning, match="20 with Placebo, 10 with Drug"):
        srr.adverse_events(EVENTS, PATIENTS, exposure=["first", "last"])


def test_an_order_of_severity_is_never_guessed():
    events = EVENTS.assign(AESEV=list("badbadb"))
    with pytest.raises(srr.InputError, match="ordered categorical"):
        srr.adverse_events(events, PATIENTS, severity="AESEV")
    events["AESEV"] = pd.Categorical(events.AESEV, list("dba"), ordered=True)
    rows = rows_of(srr.adverse_events(events, PATIENTS, severity="AESEV").overview())
    assert rows["a"][:4:2] == ["1 (25.0%)", "1 (25.0%)"]


@pytest.mark.parametrize(
    ("events", "patients", "options", "message"),
    [
        ({"AEDECOD": ["None", *EVENTS.AEDECOD[1:]]}, {}, {}, "counts as an event"),
        ({"AEDECOD": ["No adverse event", *EVENTS.AEDECOD[1:]]}, {}, {}, "counts as an event"),
        ({"AEDECOD": ["Rash.", *EVENTS.AEDECOD[1:]]}, {}, {}, "look alike"),
        ({}, {"TRT01A": [*PATIENTS.TRT01A[:7], "Drug."]}, {}, "look alike"),
        ({}, {"TRT01A": [*PATIENTS.TRT01A[:7], "Screen Failure"]}, {}, "as if it were an arm"),
        ({}, {"TRT01A": [*PATIENTS.TRT01A[:7], "Not Assigned"]}, {}, "as if it were an arm"),
        ({"TRTA": "Drug"}, {}, {}, "'TRTA' is not as in the patients' file for 0"),
        (
            {"TRTEMFL": list("YYNYYYY")},
            {},
            {"event_subset": {"AESEV": "SEVERE"}},
            "not treatment-emergent",
        ),
    ],
)
def test_files_that_would_mislead_get_a_warning(events, patients, options, message):
    with pytest.warns(srr.DataWarning, match=message):
        srr.adverse_events(EVENTS.assign(**events), PATIENTS.assign(**patients), **options)
