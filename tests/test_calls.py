"""Calls as people write them, and what they leave behind."""

import datetime
import io
import pickle
import sys

import numpy as np
import pytest
import statsmodels.api as sm

import switchrr as srr
from switchrr.core.progress import progress_bar
from tests.helpers import dataset, fit_trial


def test_options_are_taken_as_they_are_usually_written():
    table, data = (27, 295, 52, 307), dataset("indomethacin")
    whole, with_point = (
        srr.two_by_two(*table, "bootstrap", n_resamples=n, rng=0) for n in (200, 200.0)
    )
    assert whole.effects().equals(with_point.effects())
    with pytest.raises(srr.InputError, match="whole number"):
        srr.two_by_two(*table, "bootstrap", n_resamples=200.5)
    report = srr.trial("pancreatitis ~ 1", data, treatment="indomethacin", multiplicity="Holm")
    assert str(report.table("RR")) == str(report.table(["rr"]))


def test_an_option_from_elsewhere_says_what_to_write(tmp_path):
    data = dataset("indomethacin")
    with pytest.raises(srr.InputError, match=r"report\.subgroups"):
        srr.trial("pancreatitis ~ 1", data, treatment="indomethacin", subgroups=["sex"])
    with pytest.raises(srr.InputError, match=r"save effects\(\)"):
        fit_trial(data).save(tmp_path / "fit.pickle", remove_data=True)
    fit_trial(data).save(tmp_path / "fit.pickle", remove_data=False)


def test_a_family_keeps_nothing_of_another_fit():
    family, exog = srr.SwitchBinomial(regime="decrease"), [[1, 0], [1, 1], [1, 1]]
    first, second = (
        sm.GLM(np.array(counts, float), exog, family).fit()
        for counts in ([[31, 66], [17, 84], [9, 70]], [[20, 80], [10, 90], [12, 90]])
    )
    secret = first.model.endog.tobytes()
    assert secret in pickle.dumps(first)
    assert secret not in pickle.dumps(second) + pickle.dumps(family)


def test_a_word_file_is_dated_when_it_is_written(tmp_path):
    srr.two_by_two(27, 295, 52, 307).table().save(tmp_path / "table.docx")
    about = pytest.importorskip("docx").Document(tmp_path / "table.docx").core_properties
    for moment in (about.created, about.modified):
        assert abs(moment.date() - datetime.date.today()).days <= 1


@pytest.mark.parametrize(
    ("module", "is_terminal", "is_shown"),
    [("io", False, False), ("io", True, True), ("ipykernel.iostream", False, True)],
)
def test_a_progress_bar_stays_out_of_logs(monkeypatch, module, is_terminal, is_shown):
    stream = type("Stream", (io.StringIO,), {"__module__": module, "isatty": lambda _: is_terminal})
    monkeypatch.setattr(sys, "stderr", stream())
    with progress_bar("Resampling", 10) as bar:
        assert bar.disable is not is_shown


def test_habits_from_other_calls_are_pointed_the_right_way(trial):
    data = trial.assign(status=trial.pancreatitis.map({0: "Alive", 1: "Dead"}))
    given = {"data": data, "treatment": "indomethacin"}
    with pytest.raises(srr.InputError, match="list of formulas"):
        srr.trial("pancreatitis + status ~ age", **given)
    with pytest.raises(srr.InputError, match="status == 'Dead'"):
        srr.trial(["pancreatitis ~ age", "status ~ age"], event="Dead", **given)
    both = srr.trial(["pancreatitis ~ age", "status == 'Dead' ~ age"], **given).effects()
    assert both.theta[0] == both.theta[1]
    with pytest.raises(srr.InputError, match="groups"):
        srr.glm("pancreatitis ~ age", **given).fit(cluster="site")


def test_the_case_of_an_option_does_not_matter(trial):
    def answers(spell):
        model = srr.glm(
            "pancreatitis ~ age",
            trial,
            treatment="indomethacin",
            baseline_link=spell("logit"),
            missing=spell("raise"),
        )
        fit = model.fit(spell("hc0"), method=spell("robust"))
        report = srr.trial(
            "pancreatitis ~ age", trial, treatment="indomethacin", missing=spell("indicator")
        )
        review = srr.meta_analysis(
            srr.datasets.load("bcg"), spell("dl"), spell("truncated"), missing=spell("raise")
        )
        return [
            fit.effects(ci=spell("profile")).conf_low.item(),
            fit.predict(which=spell("theta"), ci=spell("delta")).conf_low.sum(),
            report.margin_test(1.1, spell("rr")).p_below.item(),
            review.effects().conf_low.item(),
            srr.SwitchBinomial(regime=spell("decrease")).regime,
            report.plot(spell("measures")).get_xlabel(),
        ]

    assert answers(str.upper) == answers(str.lower)
