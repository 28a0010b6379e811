"""RevMan's methods and conventions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import switchrr as srr
from tests.helpers import REFERENCE, dataset

pytestmark = pytest.mark.filterwarnings("ignore::switchrr.SwitchWarning")
LIMITS = ["estimate", "conf_low", "conf_high"]
RM5 = """<COCHRANE_REVIEW><COMPARISON NO="1"><NAME>Drug</NAME>{}</COMPARISON></COCHRANE_REVIEW>"""


def pooled(review):
    return review.measures().set_index("measure").loc[review.measure, LIMITS].to_numpy(float)


@pytest.mark.parametrize("row", list(pd.read_csv(REFERENCE / "revman.csv").itertuples()), ids=str)
def test_against_the_revman_settings_of_meta(row):
    review = srr.meta_analysis(
        dataset(row.data), row.method, measure=row.measure, conventions="revman"
    )
    assert_allclose(pooled(review), [row.estimate, row.conf_low, row.conf_high], rtol=1e-5)
    assert_allclose([review.q.statistic, review.tau2], [row.q, row.tau2], rtol=1e-5)
    assert review.q.df + 1 == (review.studies.weight > 0).sum() == row.studies


def test_a_difference_with_zero_cells():
    """The figures are those of R's meta, with its RevMan 5 settings."""
    options = {"measure": "rd", "conventions": "revman"}
    for method, estimate, error, q in [
        ("mh", 0.0103006761, 0.00814325493, 22.0487487),
        ("mh_random", 0.000537813411, 0.00290128638, 22.0487487),
        ("common", 0.000537813411, 0.00290128638, 10.7254449),
    ]:
        review = srr.meta_analysis(dataset("axfors2021"), method, **options)
        assert_allclose(
            pooled(review), estimate + np.array([0, -1, 1]) * 1.959964 * error, rtol=1e-6
        )
        assert review.q.statistic == pytest.approx(q)


def test_beside_peto_stands_mantel_haenszel():
    peto, other = (srr.meta_analysis(dataset("egger2001"), each) for each in ("peto", "mh"))
    assert peto.measure == "or"
    ours, theirs = (each.measures().set_index("measure")[LIMITS] for each in (peto, other))
    assert_allclose(ours.loc[["theta", "rr", "rd"]], theirs.loc[["theta", "rr", "rd"]])
    assert peto.on("rr").summary().facts["Method"] == "common effect (Mantel–Haenszel)"


@pytest.mark.parametrize("conventions", [None, "revman"])
@pytest.mark.parametrize("measure", ["rr", "or", "rd"])
@pytest.mark.parametrize("method", ["pm", "mh", "mh_random", "peto"])
def test_a_row_is_estimable_if_it_is_pooled(method, measure, conventions):
    review = srr.meta_analysis(
        dataset("axfors2021"), method, measure=measure, conventions=conventions
    )
    rows = review.studies
    assert rows.estimate[rows.weight > 0].notna().all()
    if method in ("pm", "mh_random"):
        link = rows.estimate if measure == "rd" else np.log(rows.estimate)
        mean = pooled(review)[0] if measure == "rd" else np.log(pooled(review)[0])
        assert (link * rows.weight).sum() == pytest.approx(mean)


def test_it_warns_when_trials_without_events_decide_the_verdict():
    review = srr.meta_analysis(dataset("axfors2021"), "pm", True, measure="or")
    assert any("Without those 12, OR = 1.08 (95% CI 0.99 to 1.18)" in x for x in review.warnings)
    without = srr.meta_analysis(
        dataset("axfors2021"), "pm", True, measure="or", conventions="revman"
    )
    assert_allclose(pooled(without), [1.08, 0.995, 1.18], atol=0.005)


def test_a_file_is_pooled_as_it_records(tmp_path):
    studies = dataset("nielweise2007")
    data = "".join(
        f'<DICH_DATA STUDY_ID="s{x.Index}" EVENTS_1="{x.events1}" TOTAL_1="{x.n1}" '
        f'EVENTS_2="{x.events0}" TOTAL_2="{x.n0}"/>'
        for x in studies.itertuples()
    )
    settings = {
        ("mh_random", "rr"): 'METHOD="MH" EFFECT_MEASURE="RR" RANDOM="YES"',
        ("peto", "or"): 'METHOD="PETO" EFFECT_MEASURE="PETO_OR" RANDOM="NO"',
        ("common", "rd"): 'METHOD="IV" EFFECT_MEASURE="RD" RANDOM="NO"',
    }
    outcomes = "".join(
        f'<DICH_OUTCOME NO="{i}" {text}><NAME>Harm {i}</NAME>{data}</DICH_OUTCOME>'
        for i, text in enumerate(settings.values(), 1)
    )
    (tmp_path / "review.rm5").write_text(RM5.format(outcomes))
    export = srr.read_table(tmp_path / "review.rm5")
    assert 'method="recorded"' in srr.meta_analysis(export, outcome="1.1").summary().notes[-1]
    assert 'method="recorded"' in repr(srr.meta_outcomes(export))
    every = srr.meta_outcomes(export, "recorded")
    for review, (method, measure) in zip(every.reviews.values(), settings, strict=True):
        own = srr.meta_analysis(studies, method, measure=measure, conventions="revman")
        assert_allclose(pooled(review), pooled(own))
    cells = every.grade_table().tables[0]["Effect (95% CI)"].tolist()
    assert cells[:2] == ["RR 0.40 (0.25 to 0.62)", "OR 0.33 (0.23 to 0.48)"]
    assert "recorded" not in repr(every)
    every.save(tmp_path / "review.html")
    with pytest.raises(srr.InputError, match="needs a file that records"):
        srr.meta_analysis(studies, "recorded")


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (["reml", 0.01], {}, "must be True, False or"),
        ([], {"correction": None}, "between 0 and 1"),
        (["exact"], {"conventions": "revman"}, "do not go with method=.exact"),
        (["peto", True], {}, "does not apply"),
        ([], {"conventions": "cochrane"}, "Choose from 'revman'"),
        ([], {"measure": "hr"}, "hazard ratio"),
        ([], {"measure": "sr"}, "A review of counts is on one of"),
    ],
)
def test_options_that_are_refused(arguments, options, message):
    with pytest.raises(srr.InputError, match=message):
        srr.meta_analysis(dataset("bcg"), *arguments, **options)
