"""Every result can be pickled, copied and sent to a worker."""

import copy
import pickle

import joblib
import pandas as pd
import pytest
from patsy import Treatment  # noqa: F401 (the formulas read it)

import switchrr as srr
from tests.helpers import dataset, quietly

TRIAL, BCG = dataset("indomethacin").assign(name="Alice Example"), dataset("bcg")
ARM = {"treatment": "indomethacin"}
STRATA = "pancreatitis ~ C(sex, Treatment('male'))"
FORMULA = f"{STRATA} + bs(age, df=3) + halved(risk)"
halved = lambda values: values / 2  # noqa: E731 (pickle cannot find a lambda by name)


def strata():
    return srr.stratified(STRATA, TRIAL, **ARM)


def fit(method):
    return srr.glm(FORMULA, TRIAL, modifiers="C(sex)", **ARM).fit(method=method)


def doubly_robust():
    return srr.doubly_robust(FORMULA, TRIAL, propensity="C(sex) + center(age)", **ARM).fit()


def timed():
    return srr.trial("Surv(days, died) ~ age", dataset("pbc"), treatment="arm", horizon=1826)


RESULTS = {
    "table": lambda: srr.two_by_two(27, 295, 52, 307),
    "paired": lambda: srr.paired(10, 5, 15, 70),
    "strata": strata,
    "pooled": lambda: strata().pooled(),
    "marginal strata": lambda: strata().marginalize(),
    "likelihood": lambda: fit("ml"),
    "robust": lambda: fit("robust"),
    "marginal fit": lambda: fit("robust").marginalize(),
    "doubly robust": doubly_robust,
    "marginal doubly robust": lambda: doubly_robust().marginalize(),
    "trial": lambda: srr.trial(FORMULA, TRIAL, **ARM),
    "trial subgroups": lambda: srr.trial(FORMULA, TRIAL, **ARM).subgroups("age > 45"),
    "trial with times": timed,
    "trial's missing outcomes": lambda: timed().missing(),
    "imputations": lambda: srr.pool_imputations([fit("robust")] * 2),
    "review": lambda: srr.meta_analysis(BCG),
    "exact review": lambda: srr.meta_analysis(BCG, "exact"),
    "review subgroups": lambda: srr.meta_analysis(BCG).subgroups("allocation"),
    "meta-regression": lambda: srr.meta_analysis(BCG).regress("center(latitude) + halved(year)"),
    "published": lambda: srr.published(-0.5, conf_low=-0.7, conf_high=-0.2),
}


@pytest.mark.parametrize("name", RESULTS)
def test_a_copy_gives_the_same_answers(name):
    with quietly():
        result = RESULTS[name]()
        text, effects = str(result.summary()), result.effects()
        content = pickle.dumps(result)
        for other in [pickle.loads(content), copy.deepcopy(result), copy.copy(result)]:
            assert str(other.summary()) == text
            pd.testing.assert_frame_equal(other.effects(), effects, atol=1e-7)
    assert b"Alice" not in content or name.startswith("trial")  # subgroups may need any column


def test_a_copy_evaluates_its_formula_in_new_rows():
    review, at = RESULTS["meta-regression"](), {"latitude": [20], "year": [1960]}
    pd.testing.assert_frame_equal(copy.deepcopy(review).effects(at), review.effects(at))
    report = pickle.loads(pickle.dumps(RESULTS["trial"]()))
    assert report.subgroups("age > 45").effects().equals(RESULTS["trial subgroups"]().effects())


BOOTSTRAPS = {
    "strata": lambda **options: srr.stratified(STRATA, TRIAL, **ARM, **options).effects(),
    "marginal strata": lambda **options: strata().marginalize(**options).effects(),
    "likelihood": lambda **options: fit("ml").effects(**options),
    "robust": lambda **options: fit("robust").effects(**options),
    "marginal likelihood": lambda **options: fit("ml").marginalize(**options).effects(),
    "marginal robust": lambda **options: fit("robust").marginalize(**options).effects(),
}


def test_each_bootstrap_gives_one_answer_whatever_the_workers():
    from distributed import Client

    def answers(n_jobs):
        options = {"ci": "bootstrap", "n_resamples": 300, "rng": 5, "n_jobs": n_jobs}
        with quietly():
            return pd.concat({name: each(**options) for name, each in BOOTSTRAPS.items()})

    expected = answers(None)
    assert expected.method.str.contains("bootstrap").all()
    pd.testing.assert_frame_equal(answers(2), expected, rtol=1e-10)
    cluster = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with Client(host="127.0.0.1", **cluster) as client, joblib.parallel_config(backend="dask"):
        pd.testing.assert_frame_equal(answers(-1), expected, rtol=1e-10)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
