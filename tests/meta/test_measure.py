"""A review's measure governs all that it shows."""

import inspect
import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import switchrr as srr
from switchrr.cli.main import main
from tests.helpers import REFERENCE, dataset
from tests.meta.test_designs import as_reported

pytestmark = pytest.mark.filterwarnings("ignore::switchrr.SwitchWarning")
MEASURES = ["rr", "or", "rd"]
LIMITS = ["estimate", "conf_low", "conf_high"]


def with_moderators(name):
    return dataset(name).assign(half=lambda d: (d.index + 1) % 2, size=lambda d: np.log(d.n1))


def without_counts(measure, form):
    studies = with_moderators("bcg")
    if form == "yi":
        return srr.meta_analysis(studies).effect_sizes(measure)[
            ["study", "yi", "vi", "half", "size"]
        ]
    reported = as_reported(studies, measure, studies.index)
    return reported[["study", *LIMITS, "half", "size"]]


def figures(review):
    link = (lambda x: x) if review.measure == "rd" else np.log
    slope, rest = review.regress("size"), review.leave_one_out().iloc[1]
    return [
        *(review.tau2, review.i2, review.q.statistic, review.studies.weight[0]),
        *link(np.array(review.prediction_interval()[:2])),
        review.subgroups("half").difference.statistic,
        *(slope.params["size"], slope.bse["size"], slope.tau2),
        *(link(rest.estimate), link(rest.conf_low), rest.p_value, rest.tau2),
    ]


@pytest.mark.parametrize(
    "row", pd.read_csv(REFERENCE / "by_measure.csv").to_numpy(), ids=lambda x: f"{x[:2]}"
)
def test_against_metafor(row):
    review = srr.meta_analysis(with_moderators(row[0]), measure=row[1])
    assert_allclose(figures(review), row[2:].astype(float), rtol=1e-5, atol=1e-10)
    assert_allclose(figures(srr.meta_analysis(with_moderators(row[0])).on(row[1])), figures(review))


@pytest.mark.parametrize(
    ("measure", "form"), [("or", "limits"), ("rd", "limits"), *((x, "yi") for x in MEASURES)]
)
def test_reported_effects_need_no_control_risk(measure, form):
    review = srr.meta_analysis(without_counts(measure, form), measure=measure)
    counted = srr.meta_analysis(with_moderators("bcg"), measure=measure)
    assert_allclose(figures(review), figures(counted), rtol=1e-6)
    assert_allclose(review.findings(0.1).with_per_1000, counted.findings(0.1).with_per_1000)
    assert list(review.asymmetry().index) == ["Egger"]
    assert review.grade_table().tables[0].iloc[0].tolist()[:3] == ["not known"] * 3
    assert review.table().tables[0].participants[0] == "not known"
    for needs_a_risk in [review.findings, lambda: review.on("rd" if measure == "or" else "or")]:
        with pytest.raises(srr.InputError, match="control"):
            needs_a_risk()


def test_with_a_control_risk_reported_effects_stay_on_theta():
    review = srr.meta_analysis(without_counts("or", "limits"), measure="or", control_risk=0.1)
    assert (review.measure, review.on("or").measure) == ("theta", "or")
    assert list(review.asymmetry().index) == ["Egger"]
    assert review.on("or").tau2 == pytest.approx(
        srr.meta_analysis(dataset("bcg"), measure="or").tau2
    )


def test_effect_sizes_can_be_pooled_again():
    review = srr.meta_analysis(dataset("bcg"), measure="or")
    again = srr.meta_analysis(review.effect_sizes()[["study", "yi", "vi", "scale"]])
    assert (again.measure, again.tau2) == ("or", pytest.approx(review.tau2))


@pytest.mark.parametrize("has_counts", [True, False])
@pytest.mark.parametrize("measure", MEASURES)
def test_every_method_answers_or_refuses_and_theta_is_one_row(measure, has_counts, tmp_path):
    studies = with_moderators("bcg") if has_counts else without_counts(measure, "yi")
    review = srr.meta_analysis(studies.head(6), measure=measure)
    several = srr.meta_outcomes(studies, outcome="half", measure=measure)
    given = {"individualize": [0.1], "compare_measures": [0.1], "on": ["or"], "subgroups": ["half"]}
    given |= {"regress": ["size"], "write_page": [tmp_path / "page.html"]}
    for result in (review, review.subgroups("half"), review.regress("size"), several):
        assert repr(result).count("θ") <= (result is review)
        assert "θ" not in result.table().as_text()
        assert "θ" not in " ".join(result.summary().notes + result.warnings)
        names = [x for x in dir(result) if x[0] != "_" and x not in ("plot", "save")]
        calls = [(x, given.get(x, [])) for x in names] + [
            ("plot", [x]) for x in result._plot_kinds()
        ]
        for name, arguments in calls:
            try:
                answer = getattr(result, name)
                answer = answer(*arguments) if inspect.ismethod(answer) else answer
            except srr.InputError as error:
                assert not has_counts or "Pick one" in str(error)  # noqa: PT017
            else:
                if name == "plot" and arguments[0] not in ("labbe", "measures"):
                    assert "θ" not in str([answer.get_xlabel(), answer.get_ylabel(), *answer.texts])
            plt.close("all")
    review.save(tmp_path / "review.html")


def test_effects_are_about_theta_on_any_measure():
    review = srr.meta_analysis(dataset("linde2005"))
    pd.testing.assert_frame_equal(review.on("or").effects(), review.effects())
    assert review.on("or").on("theta").warnings == review.warnings


def test_a_patients_risk_follows_from_the_reviews_measure():
    review = srr.meta_analysis(dataset("linde2005"), measure="or")
    ratio = review.measures().set_index("measure").estimate["or"]
    assert review.individualize(0.1).risk.item() == pytest.approx(ratio / (9 + ratio))
    assert review.compare_measures(0.1).risk_or.item() == pytest.approx(ratio / (9 + ratio))
    assert review.measures().index[0] == "OR at risk0"


def test_the_warnings_are_those_of_the_measure():
    studies = {
        "events1": [11, 23, 17],
        "n1": [21, 58, 100],
        "events0": [10, 18, 11],
        "n0": [26, 58, 99],
    }
    review = srr.meta_analysis(studies, "dl", True)
    narrowed = [any("narrower" in x for x in each.warnings) for each in (review, review.on("rr"))]
    assert narrowed == [False, True]
    assert review.table(["rr"]).warnings == review.on("rr").warnings


def test_printed_subgroups_and_regressions_show_their_tests_and_scales():
    review = srr.meta_analysis(dataset("linde2005"))
    assert "Q on −log SR" in repr(review.subgroups("major"))
    assert "Q on log RR" in repr(review.subgroups("major").on("rr"))
    assert "Coefficients" in repr(review.regress("year"))
    assert "on log OR" in repr(review.on("or").regress("year"))


def test_an_impossible_limit_is_marked_and_not_clipped():
    study = {"estimate": [-0.236], "conf_low": [-0.31], "conf_high": [-0.162]}
    table = srr.meta_analysis(study, "common", measure="rd").grade_table(0.25)
    assert table.tables[0].iloc[0, 2] == "236 fewer (310 fewer to 162 fewer) †"
    assert "a limit of the risk difference predicts −6%" in table.warnings[0]


def test_a_prediction_limit_above_zero_is_not_said_to_be_past_the_null():
    studies = {"events1": [16, 24, 20, 10, 22], "n1": [70, 350, 100, 120, 110]}
    studies |= {"events0": [4, 26, 2, 2, 3], "n0": [130, 700, 110, 120, 115]}
    review = srr.meta_analysis(studies)
    assert review.prediction_interval().low > 0
    assert review.prediction_interval().converted
    assert "crosses 0" not in repr(review)


def test_authors_get_their_years_and_numbered_studies_their_order():
    studies = dataset("hine1989").head(3).drop(columns="study")
    named = studies.assign(author=["Ash", "Ash", "Birch 1990"], year=[1984, 1986.0, 1990])
    assert srr.meta_analysis(named, "mh").studies.study.tolist() == [
        "Ash 1984",
        "Ash 1986",
        "Birch 1990",
    ]
    numbered = studies.assign(study=["Study 10", "Study 2", "Study 1"])
    texts = [x.get_text() for x in srr.meta_analysis(numbered, "mh").plot(sort="study").texts]
    assert [x for x in texts if x.startswith("Study ")] == ["Study 1", "Study 2", "Study 10"]
    plt.close("all")


def test_a_risk_of_bias_keeps_its_own_words():
    studies = dataset("hine1989").head(3).assign(bias=["Not applicable", "Very high", "Low"])
    ax = srr.meta_analysis(studies, "mh").plot(risk_of_bias="bias")
    assert "Risk of bias: (+) low, (!) very high. A: bias." in [x.get_text() for x in ax.texts]
    plt.close("all")


def test_a_subset_is_the_review_of_those_rows():
    studies = dataset("bcg")
    own = srr.meta_analysis(studies[studies.allocation == "random"])
    for subset in ({"allocation": " Random"}, studies.allocation == "random"):
        review = srr.meta_analysis(studies, subset=subset)
        assert review.tau2 == own.tau2
        assert "Subset" in review.summary().facts
    with pytest.raises(srr.InputError, match="No study has"):
        srr.meta_analysis(studies, subset={"allocation": "random", "year": 1953})


def test_arms_of_many_treatments_are_cut_to_one_pair():
    arms = {"study": list("AAABBCCDD"), "drug": list("pxypxpyxy"), "n": 100}
    arms |= {"died": [20, 10, 15, 30, 15, 20, 5, 8, 9]}
    columns = {
        "study": "study",
        "treatment": "drug",
        "events": "died",
        "trials": "n",
        "control": "p",
    }
    with pytest.raises(srr.InputError, match=r"subset=\{'drug': \['x', 'p'\]\}"):
        srr.meta_analysis(arms, "mh", **columns)
    review = srr.meta_analysis(arms, "mh", subset={"drug": ["x", "p"]}, **columns)
    assert (review.studies.study.tolist(), review.warnings) == (["A", "B"], [])
    assert review.effects().theta.item() == pytest.approx(-0.5)


def test_a_sheet_with_a_column_of_outcomes(tmp_path):
    parts = {"Tuberculosis": dataset("bcg"), "Death": dataset("hine1989")}
    sheet = pd.concat(part.assign(endpoint=name) for name, part in parts.items())
    sheet = sheet.rename(columns={"events1": "cases"})
    every = srr.meta_outcomes(sheet, outcome="endpoint", measure="or", events1="cases")
    assert list(every.reviews) == every.table().tables[0].outcome.tolist() == list(parts)
    assert_allclose(
        every.effects().tau2, [srr.meta_analysis(x, measure="or").tau2 for x in parts.values()]
    )
    assert every.on("rd").reviews["Death"].scale == "RD"
    every.save(
        tmp_path / "all.html",
        certainty={"death": "low"},
        sensitivity={"R": {"allocation": "random"}},
    )
    with pytest.raises(srr.InputError, match="Did you mean 'events1'"):
        srr.meta_outcomes(sheet, outcome="endpoint", event1="cases")


def test_the_command(tmp_path, capsys):
    with_moderators("bcg").to_csv(path := str(tmp_path / "bcg.csv"), index=False)
    options = ["--measure", "or", "--method", "mh_random", "--conventions", "revman"]
    assert main(["meta", path, *options, "--format", "json"]) == 0
    assert json.loads(capsys.readouterr().out)[0]["estimate"] == pytest.approx(0.4735356)
    parts = [
        "--modifiers",
        "latitude",
        "--sensitivity",
        "allocation=random",
        "--subset",
        "half=0",
        "half=1",
    ]
    report = tmp_path / "review.html"
    assert (
        main(
            [
                "meta",
                *options,
                *parts,
                "--report",
                str(report),
                "--subgroups",
                "allocation",
                "half",
                path,
            ]
        )
        == 0
    )
    printed, saved = capsys.readouterr().out, report.read_text(encoding="utf-8")
    assert printed.count("Difference:") == 2
    assert "Meta-regression of the odds ratio" in printed
    for words in ("by allocation", "by half", "Meta-regression", "allocation = random"):
        assert words in saved
