"""Every result can be pickled, copied and sent to a worker, and analyses can run in threads."""

import ast
import copy
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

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


def with_gaps():
    gaps = TRIAL.assign(pancreatitis=TRIAL.pancreatitis.mask(TRIAL.index % 20 == 0))
    return srr.trial(FORMULA, gaps, dropout="age", allocation="sex", **ARM)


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
    "imputed trials": lambda: srr.pool_imputations([srr.trial(FORMULA, TRIAL, **ARM)] * 2),
    "weighted trial's missing outcomes": lambda: with_gaps().missing(),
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
    assert b"Alice" not in content or name == "trial"  # its subgroups may need any column


def test_a_copy_evaluates_its_formula_in_new_rows():
    review, at = RESULTS["meta-regression"](), {"latitude": [20], "year": [1960]}
    pd.testing.assert_frame_equal(copy.deepcopy(review).effects(at), review.effects(at))
    report = pickle.loads(pickle.dumps(RESULTS["trial"]()))
    assert report.subgroups("age > 45").effects().equals(RESULTS["trial subgroups"]().effects())
    missing = with_gaps().missing()
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(missing)).grid(), missing.grid())


def test_threads_keep_their_own_warnings_and_leave_the_process_as_it_was():
    def analyse(number):
        report = srr.trial(f"pancreatitis ~ age + I({number} * age)", TRIAL, **ARM)
        return report.warnings, report.subgroups("sex").effects().theta.tolist()

    limit, numbers = sys.getrecursionlimit(), range(2, 26)
    with pytest.warns(srr.SwitchWarning) as caught, ThreadPoolExecutor(8) as pool:
        found = list(pool.map(analyse, numbers))
    for number, (messages, thetas) in zip(numbers, found, strict=True):
        assert [f"I({number} * age)" in each for each in messages] == [True]
        assert messages[0] in [str(each.message) for each in caught]
        assert thetas == pytest.approx(found[0][1])
    assert sys.getrecursionlimit() == limit


def test_nothing_touches_the_warning_filters():
    for path in Path(srr.__file__).parent.rglob("*.py"):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        used = {getattr(node, "attr", getattr(node, "id", "")) for node in ast.walk(tree)}
        assert not used & {"catch_warnings", "simplefilter", "filterwarnings"}, path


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
        # Enough for each regression to fill several batches, which the workers then share.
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
