"""Who is counted, against sets of patients and against `two_by_two`."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.multitest import multipletests

import switchrr as srr

NAMES = {"patient": "id", "treatment": "arm", "term": "term"}


@pytest.fixture
def patients():
    return pd.DataFrame({"id": range(1, 9), "arm": ["drug", "placebo"] * 4, "safe": [*"YYYYYYYN"]})


@pytest.fixture
def events():
    terms = ["Rash", "Rash", "Itch", "Rash", "Cough", "Rash"]
    grades = ["mild", "severe", "mild", "moderate", "mild", "severe"]
    return pd.DataFrame({"id": [1, 1, 1, 3, 2, 8], "term": terms, "grade": grades})


def counted(events, patients, **options):
    counts = srr.adverse_events(events, patients, **NAMES | options).counts
    return {term: tuple(figures) for term, *figures in counts.itertuples(index=False)}


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 11), st.integers(0, 5)), max_size=40))
def test_a_patient_counts_once_in_a_term_in_a_system_and_overall(reports):
    arms = ["placebo", "low", "low", "high"] * 3
    rows = [(who, f"s{term // 2}", f"t{term}") for who, term in reports]
    events = pd.DataFrame(rows, columns=["id", "system", "term"])
    harms = srr.adverse_events(events, {"id": range(12), "arm": arms}, system="system", **NAMES)
    lines = {("any", "any"), *((s, "any") for _, s, _ in rows), *((s, t) for _, s, t in rows)}
    assert len(harms.counts) == 2 * len(lines)
    for arm, system, term, *figures in harms.counts.itertuples(index=False):
        had = {who for who, s, t in rows if system in ("any", s) and term in ("any", t)}
        theirs = [arms[who] for who in had]
        assert (system, term) in lines
        assert figures == [theirs.count(arm), arms.count(arm), theirs.count("placebo"), 3]


def test_each_row_is_its_own_table(events, patients):
    harms = srr.adverse_events(events, patients, alpha=0.1, **NAMES)
    figures = ["estimate", "conf_low", "conf_high"]
    measures = harms.measures()
    for term, *table in harms.counts.itertuples(index=False):
        own = measures.loc[measures.term == term, figures]
        assert_allclose(own, srr.two_by_two(*table, alpha=0.1).measures()[figures])


def test_pruritus_in_the_cdisc_pilot():
    """25 of 72 against 8 of 86, most of them several times over."""
    patients = {"id": range(158), "arm": ["high"] * 72 + ["placebo"] * 86}
    events = pd.DataFrame({"id": [*range(25), *range(20), *range(72, 80)], "term": "PRURITUS"})
    found = srr.adverse_events(events, patients, **NAMES).measures().query("term == 'PRURITUS'")
    found = found.set_index("measure")[["estimate", "conf_low", "conf_high"]]
    assert_allclose(found.loc["rr"], [3.7326, 1.8430, 7.7364], atol=5e-5)
    assert found.estimate["theta"] == pytest.approx(0.2803, abs=5e-5)


def test_filters(events, patients):
    before = events.copy(), patients.copy()
    assert counted(events, patients)["Rash"] == (2, 4, 1, 4)
    assert counted(events, patients, patient_subset={"safe": "y"})["Rash"] == (2, 4, 0, 3)
    graded = counted(events, patients, event_subset={"grade": ["moderate", "severe"]})
    assert graded == {"any": (2, 4, 1, 4), "Rash": (2, 4, 1, 4)}
    assert counted(events, patients, event_subset=events.grade != "mild") == graded
    assert events.equals(before[0])
    assert patients.equals(before[1])


def test_no_serious_events_is_a_result(events, patients):
    found = counted(events.assign(AESER="N"), patients, event_subset={"AESER": "Y"})
    assert found == {"any": (0, 4, 0, 4)}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"event_subset": {"grade": "fatal"}}, "never 'fatal'"),
        ({"event_subset": "grade == 'mild'"}, "Give a dict"),
        ({"patient_subset": {"SAFFL": "Y"}}, "SAFFL"),
        ({"patient": ["id", "id", "id"]}, "one column, or two"),
        ({"term": "AEDECOD"}, "AEDECOD"),
    ],
)
def test_a_wrong_option_is_named(events, patients, options, words):
    with pytest.raises(srr.InputError, match=words):
        counted(events, patients, **options)


def test_a_cdisc_flag_that_is_not_used_is_pointed_out(events, patients):
    with pytest.warns(srr.SwitchWarning, match="outside the safety population"):
        counted(events, patients.rename(columns={"safe": "SAFFL"}))
    with pytest.warns(srr.SwitchWarning, match="not treatment-emergent"):
        counted(events.assign(TRTEMFL=["Y"] * 5 + [None]), patients)


def test_an_event_of_an_unknown_patient_is_refused(events, patients):
    with pytest.raises(srr.InputError, match="events of 8, who are not among the patients"):
        counted(events, patients[:7])


def test_a_repeated_patient_is_refused(events, patients):
    with pytest.raises(srr.InputError, match="several rows for 3"):
        counted(events, pd.concat([patients, patients[2:3]]))
    with pytest.raises(srr.InputError, match="events come first"):
        counted(patients, events)


def test_an_event_without_a_patient_is_refused(events, patients):
    with pytest.raises(srr.InputError, match="'id' is missing"):
        counted(events.assign(id=events.id.where(events.id != 3)), patients)


@pytest.mark.parametrize("pattern", ["{}", "00{}", " {} ", "{}.0"])
def test_identifiers_that_differ_in_form_are_matched_and_named(events, patients, pattern):
    with pytest.warns(srr.SwitchWarning, match="leading zeros"):
        found = counted(events.assign(id=events.id.map(pattern.format)), patients)
    assert found == counted(events, patients)


def test_an_identifier_that_could_be_either_of_two_is_refused():
    patients = {"id": ["01", "001"], "arm": ["drug", "placebo"]}
    with pytest.warns(srr.SwitchWarning), pytest.raises(srr.InputError, match="could be"):
        counted({"id": [1], "term": ["Rash"]}, patients)


def test_the_identifier_may_have_two_names(events, patients):
    found = counted(events.rename(columns={"id": "who"}), patients, patient=["who", "id"])
    assert found == counted(events, patients)


@pytest.mark.parametrize("blank", [None, "", " "])
def test_an_uncoded_term_is_named_and_counted(events, patients, blank):
    events.loc[4, "term"] = blank
    with pytest.warns(srr.SwitchWarning, match="blank in row 4"):
        found = counted(events, patients)
    assert (found["Uncoded"], found["any"]) == ((0, 4, 1, 4), (2, 4, 2, 4))


def test_spellings_do_not_split_a_term(events, patients):
    events.loc[3, "term"] = "RASH "
    with pytest.warns(srr.SwitchWarning, match="count as one"):
        assert counted(events, patients)["Rash"] == (2, 4, 1, 4)


def test_a_term_called_any_is_no_total(events, patients):
    found = counted(events.replace("Cough", "any"), patients)
    assert (found["any (as coded)"], found["any"]) == ((0, 4, 1, 4), (2, 4, 2, 4))


def test_files_that_disagree_about_an_arm(events, patients):
    with pytest.warns(srr.SwitchWarning, match="not as in the patients' file for 2, 8"):
        assert counted(events.assign(arm="drug"), patients) == counted(events, patients)


@pytest.mark.parametrize("method", ["holm", "fdr_bh"])
def test_corrected_p_values_in_equal_arms_are_the_usual_ones(method):
    rng = np.random.default_rng(0)
    who = np.r_[rng.integers(200, size=300), 2 * np.arange(25)]
    events = {"id": who, "term": np.r_[rng.geometric(0.1, 300), [99] * 25]}
    patients = {"id": range(200), "arm": [1, 0] * 100}
    effects = srr.adverse_events(events, patients, multiplicity=method, **NAMES).effects()
    assert_allclose(effects.p_adjusted, multipletests(effects.p_value, method=method)[1])
    assert list(effects.term[effects.p_adjusted < 0.05]) == ["99"]


def test_rare_events_in_a_small_arm_do_not_survive_correction():
    """Two events among 25 and none among 225 happen by chance once in 100 terms."""
    patients = pd.DataFrame({"id": range(250), "arm": [0] * 25 + [1] * 225})
    events = {"id": [0, 1, *range(100, 150)], "term": [0, 0, *range(1, 51)]}
    harms = srr.adverse_events(events, patients, multiplicity="bonferroni", **NAMES)
    row = harms.effects().query("term == '0'").iloc[0]
    theirs = stats.chi2_contingency([[0, 225], [2, 23]], False, "log-likelihood").pvalue
    assert 52 * row.p_value < 0.01
    assert row.p_adjusted == pytest.approx(52 * theirs)
    data = patients.assign(y=patients.id < 2, z=patients.id % 2)
    report = srr.trial(["y ~ 1", "z ~ 1"], data, treatment="arm", multiplicity="bonferroni")
    assert report.effects().p_adjusted[0] == pytest.approx(2 * theirs)
    assert report.margin_test(1, "rr").p_below_adjusted[0] == pytest.approx(theirs)


def test_equal_risks_in_unequal_arms_are_corrected_to_one():
    patients = {"id": range(300), "arm": [0] * 100 + [1] * 200}
    rows = [(who, n) for n in range(1, 100) for who in range(100 - n, 100 + 2 * n)]
    events = pd.DataFrame(rows, columns=["id", "term"])
    harms = srr.adverse_events(events, patients, multiplicity="holm", **NAMES)
    assert (harms.effects().p_adjusted == 1).all()
