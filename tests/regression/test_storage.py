import collections
import os
import pickle
import subprocess
import sys
import threading
from datetime import timedelta, timezone

import numpy as np
import pandas as pd
import polars
import pytest
from dateutil import tz
from numpy.testing import assert_allclose

import switchrr as srr
from switchrr.data.formulas import pickling
from switchrr.data.intake import Intake
from switchrr.regression import storage
from switchrr.regression.saved_state import to_plain
from tests.helpers import INTERVAL, REFERENCE, dataset, fit_trial, model_checks_aside, quietly


def saved_example(method="ml"):
    trial = dataset("indomethacin")
    trial["band"] = pd.cut(trial.age, [0, 45, 100])
    trial["ward"] = np.arange(len(trial)) % 40
    trial.loc[5, "risk"] = np.nan
    trial.index = [f"patient {i}" for i in trial.index]
    formula = "pancreatitis ~ bs(age, df=4) + np.log(risk) + sex"
    return trial, fit_trial(trial, formula, "cluster", {"groups": "ward"}, method, modifiers="band")


def with_dates_and_bands():
    trial = dataset("indomethacin").sort_values("age", kind="stable")
    hours = pd.to_timedelta(trial.index * 13, unit="h")
    trial["t"] = (pd.Timestamp("2020-01-01", tz="UTC") + hours).tz_convert("Europe/London")
    trial["band"] = np.resize(["low", "mid", "high"], len(trial))
    return trial


def format_3_example():
    trial = with_dates_and_bands()
    scores = pd.Series({"low": 0, "mid": 1, "high": 3})  # noqa: F841 (the formula reads it)
    formula = "pancreatitis ~ t.dt.hour + band.map(scores) + I(age - trial.age.mean())"
    return trial, srr.glm(formula, trial, treatment="indomethacin").fit(method="robust")


def state_of(fit):
    return fit.__reduce__()[1][0]


def assert_same_fit(loaded, fit, data):
    assert_allclose(loaded.params, fit.params, atol=1e-7)
    finite = (fit.bse < 1e4) & (fit.params.abs() < 15)  # the other coefficients are infinite
    assert_allclose(loaded.bse[finite], fit.bse[finite], rtol=1e-6)
    assert_allclose(loaded.effects()[INTERVAL], fit.effects()[INTERVAL], atol=1e-6)
    assert_allclose(loaded.predict(data), fit.predict(data), atol=1e-7)
    assert list(loaded.fittedvalues.index) == list(fit.fittedvalues.index)
    assert loaded.summary().facts == fit.summary().facts
    assert loaded.warnings == fit.warnings


@model_checks_aside
def test_format_1_opens_whole():
    data, fit = saved_example()
    assert_same_fit(srr.load(REFERENCE / "fit_format_1.pickle"), fit, data)


def test_format_2_opens_whole():
    data, fit = saved_example("robust")
    loaded = srr.load(REFERENCE / "fit_format_2.pickle")
    assert loaded.method == "robust"
    assert_same_fit(loaded, fit, data)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("pancreatitis ~ site", {}),
        ("pancreatitis ~ risk", {"baseline_link": "matched"}),
        ("pancreatitis ~ 1", {"baseline": "p", "modifiers": "sex"}),
        ("pancreatitis ~ risk", {"weights": "age", "event": 0}),
        ("pancreatitis ~ site", {"method": "robust", "event": 0}),
        ("pancreatitis ~ risk", {"method": "robust", "modifiers": "sex", "weights": "age"}),
    ],
)
def test_round_trip(trial, formula, options):
    trial = trial.assign(p=trial.risk / 15).set_index(["site", "age"], drop=False)
    with quietly():
        fit = fit_trial(trial, formula, **options)
    loaded = pickle.loads(pickle.dumps(fit))
    assert loaded.params.equals(fit.params)
    assert_same_fit(loaded, fit, trial)
    with quietly():
        refit = pickle.loads(pickle.dumps(fit.model)).fit(method=fit.method)
    assert_allclose(refit.fittedvalues, fit.fittedvalues, atol=1e-9)


def test_a_new_process_predicts_with_the_users_own_function(trial, tmp_path):
    knots = [40, 55]  # noqa: F841 (the formula reads it)

    def halved(values):
        return values / 2

    formula = "pancreatitis ~ halved(risk) + bs(age, knots=knots)"
    fit = srr.glm(formula, trial, treatment="indomethacin").fit()
    fit.save(tmp_path / "fit.pickle")
    script = (
        "import pickle, sys; fit = pickle.load(open(sys.argv[1], 'rb'));"
        "print(fit.predict({'age': 50, 'risk': 3}, arm=1).item())"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path / "fit.pickle"])
    assert float(printed) == pytest.approx(fit.predict({"age": 50, "risk": 3}, arm=1).item())

    state = state_of(fit)
    state["names"]["halved"]["python"] = [3, 0]
    with pytest.raises(srr.InputError, match="names="):
        storage.restore(state)
    assert srr.load(tmp_path / "fit.pickle", names={"halved": halved}).llf == fit.llf
    with pytest.raises(srr.InputError, match="other values"):
        srr.load(tmp_path / "fit.pickle", names={"halved": np.sqrt})


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_the_state_names_no_class(version):
    class BuiltInsOnly(pickle.Unpickler):
        def find_class(self, module, name):
            assert (module, name) == ("switchrr.regression.storage", "restore")
            return dict

    with (REFERENCE / f"fit_format_{version}.pickle").open("rb") as file:
        assert BuiltInsOnly(file).load()["format_version"] == version


def test_a_newer_format_or_another_file_is_refused(trial, tmp_path):
    state = state_of(fit_trial(trial)) | {"format_version": 99}
    with pytest.raises(srr.InputError, match="Upgrade"):
        storage.restore(state)
    (tmp_path / "cut").write_bytes(pickle.dumps(fit_trial(trial))[:500])
    with pytest.raises(srr.InputError, match="not a whole saved fit"):
        srr.load(tmp_path / "cut")


def test_format_1_with_one_cluster_in_an_arm_opens_and_says_why_it_has_no_interval(trial):
    state = state_of(fit_trial(trial, cov_type="cluster", cov_kwds={"groups": "age"}))
    cluster = np.where(trial.indomethacin, 0, 1 + trial.index % 9)
    outdated = "With 10 clusters, cluster-robust intervals can be too narrow."
    state["fit"] |= {"cluster": to_plain(cluster), "warnings": [outdated]}
    del state["fit"]["method"]
    loaded = storage.restore(state | {"format_version": 1})
    assert loaded.effects()[INTERVAL].round(3).to_numpy().tolist() == [[-0.474, -1, 1]]
    assert ["within one cluster" in text for text in loaded.warnings] == [True]


def test_format_3_opens_whole():
    data, fit = format_3_example()
    assert_same_fit(srr.load(REFERENCE / "fit_format_3.pickle"), fit, data)


def test_a_fit_that_format_1_misread_opens_as_it_was_and_says_so():
    with pytest.warns(srr.SwitchWarning, match="misread"):
        loaded = srr.load(REFERENCE / "fit_format_1_by_position.pickle")
    trial = dataset("indomethacin").sort_values("age", kind="stable")
    mismatched = trial.assign(x=trial.age.sort_index().to_numpy() - trial.risk)
    assert_allclose(loaded.params, fit_trial(mismatched, "pancreatitis ~ x").params, atol=1e-7)
    assert "misread" in pickle.loads(pickle.dumps(loaded)).warnings[-1]


def test_format_1_with_summer_time_opens():
    loaded = srr.load(REFERENCE / "fit_format_1_summer_time.pickle")
    expected = fit_trial(with_dates_and_bands(), "pancreatitis ~ t.dt.hour")
    assert_allclose(loaded.params, expected.params, atol=1e-7)


Limits = collections.namedtuple("Limits", ["low", "high"])


def clipped(values, limits):
    return values.clip(limits.low, limits.high)


@pytest.mark.parametrize(
    "terms",
    [
        "t.dt.hour",
        "pd.cut(age, cuts)",
        "I(age > limits.low)",
        "clipped(age, limits)",
        "band.map(default)",
        "C(site, contrast)",
        "I(age - d.age.mean())",
        "bs(age, knots=d.age.quantile([0.3, 0.7]))",
    ],
)
def test_what_is_saved_opens_and_holds_only_what_was_used(terms, tmp_path):
    from patsy import Treatment

    d = with_dates_and_bands().assign(name="Alice Example")
    cuts, limits, contrast = [0, 45, 100], Limits(40, 60), Treatment("UM")  # noqa: F841
    default = collections.defaultdict(int, high=1)  # noqa: F841 (the formulas read them)
    with quietly():
        fit = srr.glm(f"pancreatitis ~ {terms}", d, treatment="indomethacin").fit()
    expected = fit.predict(d)
    cuts[1] = 60
    fit.save(tmp_path / "fit")
    assert b"Alice" not in (tmp_path / "fit").read_bytes()
    assert_allclose(srr.load(tmp_path / "fit").predict(d), expected, atol=1e-9)
    assert_allclose(fit.predict(d), expected)


def test_a_fit_that_would_not_open_or_would_leak_is_not_saved(trial, tmp_path):
    d, cut = trial.assign(name="Alice Example"), 45

    def older(age):
        return age > cut

    def centred(age):
        return age - d.age.mean()

    changed = srr.glm("pancreatitis ~ older(age)", d, treatment="indomethacin").fit()
    cut = 60
    with pytest.raises(srr.InputError, match="would not open"):
        changed.save(tmp_path / "fit")
    leaky = srr.glm("pancreatitis ~ centred(age)", d, treatment="indomethacin").fit()
    with pytest.raises(srr.InputError, match="'centred' holds a table of patients"):
        leaky.save(tmp_path / "fit")
    assert not list(tmp_path.iterdir())


def test_paths(trial, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    fit = fit_trial(trial)
    fit.save("~/fit")
    assert srr.load("~/fit").llf == fit.llf
    for header in ["centre,age", "id,age", "Study,n", "y"]:
        (tmp_path / "data.csv").write_text(f"{header}\n1,2\n3,4\n")
        with pytest.raises(srr.InputError, match="read_table"):
            srr.load("~/data.csv")
    with pytest.raises(srr.InputError, match="no file"):
        srr.load("~/absent")
    (tmp_path / "oldest").write_bytes(pickle.dumps(fit, protocol=0))
    assert srr.load("~/oldest").llf == fit.llf


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes")
def test_a_pipe_is_written_to(trial, tmp_path):
    pipe, fit = tmp_path / "pipe", fit_trial(trial)
    os.mkfifo(pipe)
    writer = threading.Thread(target=fit.save, args=[pipe], daemon=True)
    writer.start()
    assert srr.load(pipe).llf == fit.llf
    writer.join()
    assert pipe.is_fifo()


@pytest.mark.parametrize(
    "copied",
    [lambda d: d.to_dict("list"), lambda d: d[:50], lambda d: polars.DataFrame(d.to_dict("list"))],
)
def test_no_kind_of_table_leaks(trial, tmp_path, copied):
    table = copied(trial.drop(columns="pancreatitis"))

    def centred(age):
        return age - np.mean(list(table["age"]))

    fit = srr.glm("pancreatitis ~ centred(age)", trial, treatment="indomethacin").fit()
    with pytest.raises(srr.InputError, match="table of patients"):
        fit.save(tmp_path / "fit")


@pytest.mark.parametrize("zone", [tz.tzutc(), timezone(timedelta(hours=2), "CEST"), "Europe/Oslo"])
def test_any_time_zone_in_the_index(trial, zone):
    fit = fit_trial(trial.set_axis(pd.date_range("2020-01-01", periods=602, tz=zone)))
    assert list(pickle.loads(pickle.dumps(fit)).fittedvalues.index) == list(fit.fittedvalues.index)
    test = fit.t_test("indomethacin = 0")
    assert_allclose(pickle.loads(pickle.dumps(test)).conf_int(), test.conf_int())


def test_whole_numbers_with_gaps_come_back_whole(trial):
    gaps = trial.assign(ward=(trial.age % 3).astype("Int64").mask(trial.index < 3))
    fit = fit_trial(gaps, "pancreatitis ~ I(ward.astype(str) == '1')")
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(gaps), fit.predict(gaps))


def test_a_fit_that_was_saved_under_an_older_reading_of_its_columns_opens_as_it_was(monkeypatch):
    data = dataset("pbc").assign(start=20190228, end=lambda d: 20190301 + d.days % 28)
    data["is_censored"] = (data.status == "died").astype(int)
    with monkeypatch.context() as patch, quietly():
        patch.setattr("switchrr.data.sample.as_meant", lambda *given: Intake({}, given[3], []))
        model = srr.glm("Surv(end - start, is_censored) ~ 1", data, treatment="arm", horizon=90)
        fit = model.fit(method="robust")
    assert_allclose(pickle.loads(pickle.dumps(fit)).effects().theta, fit.effects().theta)


def test_a_fit_that_is_saved_under_a_documents_name_warns_of_its_patients(trial, tmp_path):
    fit = srr.glm("pancreatitis ~ age", trial, treatment="indomethacin").fit()
    with pytest.warns(srr.SwitchWarning, match="patients' data"):
        fit.save(tmp_path / "fit.html")
    assert srr.load(tmp_path / "fit.html").params.equals(fit.params)


def test_a_formula_that_called_our_functions_opens_after_they_have_moved():
    def halved(age):
        return srr.effect(age / 200, 0.5) * 0.05

    # The file's own copy of that function is compiled code, which only Python 3.11 can run.
    names = {} if sys.version_info[:2] == (3, 11) else {"halved": halved}
    fit = srr.load(REFERENCE / "fit_format_3_own_functions.pickle", names)
    assert fit.params["indomethacin"] == pytest.approx(-0.6721290590290758)
    assert_allclose(fit.predict(dataset("indomethacin")[:200]), fit.predict())


@pytest.mark.parametrize("module", [srr, srr.mechanisms, srr.datasets], ids=lambda m: m.__name__)
def test_every_public_name_is_found_wherever_it_was_saved_from(module):
    for name in module.__all__:
        if callable(public := getattr(module, name)):
            saved = f"c{module.__name__}.gone\n{name}\n.".encode()
            assert pickling.loads(saved) is public
