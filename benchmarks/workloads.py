"""The races of speed.py. Each checks that the answers are right before it is timed."""

from __future__ import annotations

import gc
import itertools
import subprocess
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import patsy
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.stats.proportion import confint_proportions_2indep

import switchrr as srr

MILLION = 1_000_000
CONTINUOUS = "y ~ " + " + ".join(f"x{i}" for i in range(10))
DESIGN_BYTES = 8 * MILLION * 11
TRIAL = "pancreatitis ~ age + risk + sex"


@dataclass
class Race:
    """`aim` is the least that their time may be, as a multiple of ours; and so for memory.

    `peaks` gives the bytes of the two, where they are not what this process allocates.
    """

    work: str
    peer: str
    ours: Callable
    theirs: Callable
    check: Callable
    aim: float
    rounds: int = 5
    calls: int = 1
    memory_aim: float | None = None
    most_bytes: float = np.inf
    peaks: Callable | None = None
    their_scale: float = 1
    their_time: Callable | None = None


def peak_bytes(function) -> int:
    gc.collect()
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def with_outcome(rng, data, linear, theta):
    data["a"] = rng.integers(2, size=len(data))
    risk = srr.treated_risk(special.expit(linear - 1), data["a"].to_numpy() * theta)
    data["y"] = (rng.random(len(data)) < risk).astype(int)
    return data


def continuous(n, theta):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({f"x{i}": rng.normal(size=n) for i in range(10)})
    return with_outcome(rng, data, data.to_numpy() @ np.linspace(-0.4, 0.5, 10), theta)


def switch_fit(formula, data, treatment="a", method="ml", **options):
    """From the formula to θ and its interval, with the likelihood fit's checks."""
    return srr.glm(formula, data, treatment=treatment, **options).fit(method=method).effects()


def logistic_fit(formula, data, treatment="a"):
    return smf.glm(f"{formula} + {treatment}", data, family=sm.families.Binomial()).fit().conf_int()


def glum_race(data, columns):
    """glum in its fastest ordinary form: given a frame, with factors as categories."""
    from glum import GeneralizedLinearRegressor

    frame = data[[*columns, "a"]].astype({"a": float})
    options = {"family": "binomial", "alpha": 0, "drop_first": True}
    return lambda: GeneralizedLinearRegressor(**options).fit(frame, data.y).coef_


def recovers(theta):
    """Each true θ lies within the interval, stretched to twice its length on either side."""

    def check(ours, _):
        assert np.all(2 * ours.conf_low - ours.theta < theta)
        assert np.all(theta < 2 * ours.conf_high - ours.theta)

    return check


def large():
    for regime, theta in [("decrease", -0.3), ("increase", 0.1)]:
        data, size = continuous(MILLION, theta), f"1,000,000 × 10, {regime}"
        fits = (partial(fit, CONTINUOUS, data) for fit in (switch_fit, logistic_fit))
        memory = {"memory_aim": 2, "most_bytes": 4 * DESIGN_BYTES}
        yield Race(f"likelihood fit, {size}", "`smf.glm`", *fits, recovers(theta), 2, **memory)


def doubly_robust():
    data = continuous(MILLION, -0.3)

    def ours():
        model = srr.doubly_robust(CONTINUOUS, data, treatment="a", propensity=CONTINUOUS[4:])
        return model.fit().effects()

    theirs = partial(logistic_fit, CONTINUOUS, data)
    yield Race("`doubly_robust`, 1,000,000 × 10", "`smf.glm`", ours, theirs, recovers(-0.3), 2)


def centres():
    def trial(n_centres):
        rng = np.random.default_rng(0)
        data = pd.DataFrame(
            {"x": rng.normal(size=50_000), "c": rng.integers(n_centres, size=50_000)}
        )
        linear = 0.7 * data.x.to_numpy() + rng.normal(0, 0.5, n_centres)[data.c]
        return "y ~ C(c) + x", with_outcome(rng, data, linear, -0.3)

    fewer, more = trial(500), trial(1500)
    for name, method, times in [("robust", "robust", 3), ("likelihood", "ml", 10)]:
        ours, larger = (partial(switch_fit, *each, method=method) for each in (fewer, more))
        work, check = f"{name} fit, 500 centres, 50,000 rows", recovers(-0.3)
        yield Race(
            work,
            "glum",
            ours,
            glum_race(fewer[1].astype({"c": "category"}), ["c", "x"]),
            check,
            1 / times,
            9,
        )
        yield Race("the same with 1,500 centres", "our 500", larger, ours, check, 1 / 4, 9)


def continuous_modifier():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=100_000), "z": rng.normal(size=100_000)})

    def theta_at(x):
        eta = 0.15 * np.asarray(x) - 0.1
        return np.sign(eta) * -np.expm1(-np.abs(eta))

    data = with_outcome(rng, data, 0.5 * (data.x + data.z).to_numpy(), theta_at(data.x))
    for name, method, times in [("robust", "robust", 3), ("likelihood", "ml", 20)]:
        yield Race(
            f"{name} fit, a continuous modifier, 100,000 rows",
            "`smf.glm` with the interaction",
            partial(switch_fit, "y ~ x + z", data, method=method, modifiers="x"),
            partial(logistic_fit, "y ~ x + z + x:a", data),
            lambda ours, _: recovers(theta_at(ours.x))(ours, _),
            1 / times,
        )


def with_levels(n_levels, n):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=n), "v": rng.integers(n_levels, size=n)})
    return with_outcome(
        rng, data, 0.7 * data.x.to_numpy(), np.linspace(-0.5, 0.3, n_levels)[data.v]
    )


def printing():
    data = with_levels(300, 30_000)
    models = {
        "300 modifier levels": ("y ~ C(v) + x", data, {"modifiers": "C(v)"}),
        "50 arms": ("y ~ x", data.assign(a=data.a * (1 + data.v % 49)), {"control": 0}),
    }
    for (what, (formula, rows, options)), method in itertools.product(
        models.items(), ["robust", "ml"]
    ):

        def fit(formula=formula, rows=rows, options=options, method=method):
            return srr.glm(formula, rows, treatment="a", **options).fit(method=method)

        name = "likelihood" if method == "ml" else method
        yield Race(
            f"a {name} fit with {what}, and printing it",
            "the fit alone",
            lambda fit=fit: repr(fit()),
            fit,
            lambda ours, _: ours.index("delta"),
            1 / 6,
            3,
        )


def plotting():
    import matplotlib

    matplotlib.use("Agg")
    import matplotlib.pyplot as plt

    from switchrr.results.plots.curves import plot_along

    def drawn(ax):
        ax.figure.canvas.draw()
        plt.close(ax.figure)
        return ax.lines[0].get_ydata()

    model = srr.glm(
        TRIAL, srr.datasets.load("indomethacin"), treatment="indomethacin", modifiers="age"
    )
    for name, method in [("robust", "robust"), ("likelihood", "ml")]:
        effects = model.fit(method=method).effects({"age": np.linspace(19, 90, 13)})
        yield Race(
            f"`plot()` along age, indomethacin, {name} fit",
            "drawing the figure",
            lambda method=method: drawn(model.fit(method=method).plot()),
            lambda effects=effects: drawn(plot_along(effects, "age", 0.05, None)),
            partial(assert_allclose, atol=1e-8),
            1 / 3,
        )


def small():
    trial = srr.datasets.load("indomethacin")
    yield Race(
        "likelihood fit, indomethacin",
        "`smf.glm`",
        partial(switch_fit, TRIAL, trial, "indomethacin"),
        partial(logistic_fit, TRIAL, trial, "indomethacin"),
        lambda ours, _: assert_allclose(ours.conf_low, -0.664067, atol=1e-6),
        1 / 3,
        15,
        20,
    )


def censoring():
    data = continuous(MILLION, -0.3)
    times = np.random.default_rng(1).exponential([[1 / 0.4], [1 / 0.5]], size=(2, MILLION))
    data = data.assign(time=times.min(axis=0), died=times.argmin(axis=0))
    for terms, what in [("1", "no covariates"), (CONTINUOUS[4:], "10 covariates")]:
        yield Race(
            f"`trial` with censoring, 1,000,000 rows, {what}",
            "our binary `trial`",
            partial(srr.trial, f"Surv(time, died) ~ {terms}", data, treatment="a", horizon=1),
            partial(srr.trial, f"y ~ {terms}", data, treatment="a"),
            lambda ours, _: recovers(0)(ours.effects(), _),
            1 / 3,
        )


def categorical():
    rng = np.random.default_rng(0)
    codes = {
        name: rng.integers(size, size=MILLION)
        for name, size in [("sex", 2), ("stage", 4), ("site", 8)]
    }
    data = pd.DataFrame(
        {
            name: pd.Series([f"{name} {i}" for i in range(8)])[code].array
            for name, code in codes.items()
        }
    )
    data, formula = (
        with_outcome(rng, data, 0.1 * sum(codes.values()), -0.3),
        "y ~ sex + stage + site",
    )
    fits = (partial(fit, formula, data) for fit in (switch_fit, logistic_fit))
    yield Race(
        "likelihood fit, 1,000,000 rows, 3 text columns", "`smf.glm`", *fits, recovers(-0.3), 15
    )


def regression_bootstrap():
    trial = srr.datasets.load("indomethacin")

    def loop(terms):
        outcome, design = map(np.asarray, patsy.dmatrices(f"{TRIAL} + {terms}", trial))
        samples = np.random.default_rng(0).integers(len(trial), size=(1000, len(trial)))
        return [
            sm.GLM(outcome[rows], design[rows], family=sm.families.Binomial()).fit().params
            for rows in samples
        ]

    for work, method, modifiers, terms in [
        ("likelihood bootstrap", "ml", "1", "indomethacin"),
        ("robust bootstrap with a modifier", "robust", "sex", "indomethacin * sex"),
    ]:
        fit = srr.glm(TRIAL, trial, treatment="indomethacin", modifiers=modifiers).fit(
            method=method
        )
        lowest = fit.effects().conf_low[0]
        yield Race(
            f"{work}, 1,000 resamples",
            "a loop of `sm.GLM`",
            partial(fit.effects, ci="bootstrap", n_resamples=1000, rng=0),
            partial(loop, terms),
            lambda ours, _, lowest=lowest: assert_allclose(ours.conf_low[0], lowest, atol=0.04),
            4,
        )


def score_intervals():
    rng = np.random.default_rng(0)
    n = rng.integers(200, 1000, size=100_000)
    events1, events0 = rng.binomial(n, 0.1), rng.binomial(n, 0.3)

    def loop():
        tables = zip(events1[:500], n, events0, n, strict=False)
        return [
            confint_proportions_2indep(*each, method="score", compare="ratio") for each in tables
        ]

    yield Race(
        "score intervals, 100,000 tables",
        "`confint_proportions_2indep`, 500 tables × 200",
        lambda: srr.two_by_two(events1, n, events0, n).effects(),
        loop,
        lambda ours, theirs: assert_allclose(
            1 + ours[["conf_low", "conf_high"]][:500], theirs, atol=1e-6
        ),
        20,
        their_scale=200,
    )


def table_bootstrap():
    data = with_outcome(np.random.default_rng(0), pd.DataFrame(index=range(20_000)), 0.0, -0.3)
    arms = [data.y[data.a == arm].to_numpy() for arm in (1, 0)]

    def theta(treated, control, axis):
        return srr.effect(treated.mean(axis), control.mean(axis))

    yield Race(
        "table bootstrap, 20,000 rows, 10,000 resamples",
        "`scipy.stats.bootstrap`",
        lambda: srr.stratified(
            "y ~ 1", data, treatment="a", ci="bootstrap", n_resamples=10_000, rng=0
        ).effects(),
        partial(
            stats.bootstrap,
            arms,
            theta,
            n_resamples=10_000,
            method="percentile",
            batch=200,
            random_state=0,
        ),
        lambda ours, theirs: assert_allclose(
            ours[["conf_low", "conf_high"]].iloc[0], theirs.confidence_interval, atol=0.003
        ),
        30,
    )


METAFOR = """
suppressMessages(library(metafor))
fit <- function() rma(measure = "RR", ai = tpos, bi = tneg, ci = cpos, di = cneg, data = dat.bcg)
for (i in 1:20) estimate <- coef(fit())
cat(estimate, system.time(for (i in 1:200) fit())[["elapsed"]] / 200)
"""


def meta_analysis():
    import pymare

    bcg = srr.datasets.load("bcg")

    def ours():
        return srr.meta_analysis(bcg).effects()

    def metafor():
        return in_r(METAFOR)

    def with_pymare():
        log_rr = np.log(bcg.events1 / bcg.n1 * bcg.n0 / bcg.events0)
        variance = 1 / bcg.events1 - 1 / bcg.n1 + 1 / bcg.events0 - 1 / bcg.n0
        return pymare.meta_regression(log_rr, variance, method="REML").to_df().estimate

    def check(ours, theirs):
        assert_allclose(np.log(ours.ratio), theirs[0], atol=1e-4)

    work = "REML meta-analysis of BCG"
    yield Race(
        work, "`metafor::rma`", ours, metafor, check, 3, 7, 200, their_time=lambda: metafor()[1]
    )
    yield Race(work, "PyMARE", ours, with_pymare, check, 3, 7, 100)


GLMM = """
suppressMessages(library(metafor))
fit <- function() with(dat.bcg, rma.glmm(tpos, tneg, cpos, cneg, measure = "OR"))
estimate <- coef(fit())
cat(estimate, system.time(fit())[["elapsed"]])
"""


def in_r(script):
    return [float(each) for each in subprocess.check_output(["Rscript", "-e", script]).split()]


def exact_pooling():
    bcg = srr.datasets.load("bcg")
    yield Race(
        '`"exact"` meta-analysis of BCG',
        "`metafor::rma.glmm`",
        lambda: srr.meta_analysis(bcg, "exact").effects(),
        partial(in_r, GLMM),
        # Tuberculosis is rare, so the OR is near the RR.
        lambda ours, theirs: assert_allclose(np.log(ours.ratio), theirs[0], atol=0.06),
        5,
        calls=5,
        their_time=lambda: in_r(GLMM)[1],
    )


def diagnostics():
    def review(size):
        rng = np.random.default_rng(0)
        risk = rng.uniform(0.1, 0.4, size)
        events = rng.binomial(300, [0.7 * risk * rng.lognormal(0, 0.15, size), risk])
        return srr.meta_analysis({"events1": events[0], "n1": 300, "events0": events[1], "n0": 300})

    for name, column in [("stability", "estimate"), ("leave_one_out", "theta")]:
        yield Race(
            f"`{name}()`, 1,000 studies",
            "our 100",
            *(getattr(review(size), name) for size in (1000, 100)),
            lambda ours, _, column=column: assert_allclose(ours[column][0], -0.3, atol=0.02),
            1 / 15,
        )


def many_tables():
    def tables(size):
        rng = np.random.default_rng(0)
        risk = rng.uniform(0.1, 0.4, size)
        events = rng.binomial(300, [0.7 * risk, risk])
        wide = pd.DataFrame({"events1": events[0], "n1": 300, "events0": events[1], "n0": 300})
        long = pd.DataFrame(
            {
                "v": np.tile(range(size), 2),
                "a": np.repeat([1, 0], size),
                "y": events.ravel(),
                "n": 300,
            }
        )
        return wide, long

    def review(wide, _):
        result = srr.meta_analysis(wide)
        return result.effects(), result.studies

    def strata(_, long):
        result = srr.stratified("y ~ C(v)", long, treatment="a", trials="n")
        return result.pooled().effects(), result.effects(), result.marginalize()

    for name, analyse in [("studies", review), ("strata", strata)]:
        sizes = (partial(analyse, *tables(size)) for size in (10_000, 1000))
        yield Race(
            f"10,000 {name}",
            "our 1,000",
            *sizes,
            lambda ours, _: assert_allclose(ours[0].theta, -0.3, atol=0.01),
            1 / 12,
            9,
            3,
        )


WORKLOADS = [
    large,
    doubly_robust,
    small,
    centres,
    continuous_modifier,
    printing,
    plotting,
    censoring,
    categorical,
    regression_bootstrap,
    score_intervals,
    table_bootstrap,
    meta_analysis,
    exact_pooling,
    many_tables,
    diagnostics,
]
