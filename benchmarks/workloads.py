"""The races of speed.py. Each checks that the answers are right before it is timed."""

from __future__ import annotations

import subprocess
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
TRIAL = "pancreatitis ~ age + risk + sex"


@dataclass
class Race:
    """`aim` is the least that their time may be, as a multiple of ours."""

    work: str
    peer: str
    ours: Callable
    theirs: Callable
    check: Callable
    aim: float
    rounds: int = 5
    calls: int = 1
    memory_aim: float = 0
    their_scale: float = 1
    their_time: Callable | None = None


def with_outcome(rng, data, linear, theta):
    data["a"] = rng.integers(2, size=len(data))
    risk = srr.treated_risk(special.expit(linear - 1), data["a"].to_numpy() * theta)
    data["y"] = (rng.random(len(data)) < risk).astype(int)
    return data


def continuous(n, theta):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({f"x{i}": rng.normal(size=n) for i in range(10)})
    return with_outcome(rng, data, data.to_numpy() @ np.linspace(-0.4, 0.5, 10), theta)


def switch_fit(formula, data, treatment="a", **options):
    fit = srr.glm(formula, data, treatment=treatment, **options).fit()
    return fit.params, fit.bse


def logistic_fit(formula, data, treatment="a"):
    fit = smf.glm(f"{formula} + {treatment}", data, family=sm.families.Binomial()).fit()
    return fit.params, fit.bse


def logit_fit(formula, data):
    fit = smf.logit(f"{formula} + a", data).fit(disp=0)
    return fit.params, fit.bse


def recovers(theta):
    def check(ours, _):
        eta, (params, bse) = -np.sign(theta) * np.log1p(-np.abs(theta)), ours
        assert np.all(
            np.abs(params.iloc[-np.size(theta) :] - eta) < 4 * bse.iloc[-np.size(theta) :]
        )

    return check


def large():
    for regime, theta in [("decrease", -0.3), ("increase", 0.1)]:
        data = continuous(MILLION, theta)
        work, ours = f"`glm`, 1,000,000 × 10, {regime}", partial(switch_fit, CONTINUOUS, data)
        theirs = partial(logistic_fit, CONTINUOUS, data)
        yield Race(work, "`smf.glm`", ours, theirs, recovers(theta), 4, memory_aim=2)
        yield Race(
            work, "`smf.logit`", ours, partial(logit_fit, CONTINUOUS, data), recovers(theta), 1
        )


def small():
    trial = srr.datasets.load("indomethacin")
    theirs = partial(logistic_fit, TRIAL, trial, "indomethacin")

    def interval():
        return srr.glm(TRIAL, trial, treatment="indomethacin").fit().effects()

    yield Race(
        "`glm`, indomethacin",
        "`smf.glm`",
        partial(switch_fit, TRIAL, trial, "indomethacin"),
        theirs,
        lambda ours, _: assert_allclose(np.expm1(ours[0].iloc[-1]), -0.473799, atol=1e-6),
        1,
        15,
        20,
    )
    yield Race(
        "the same with the profile interval",
        "`smf.glm`",
        interval,
        theirs,
        lambda ours, _: assert_allclose(ours.conf_low, -0.664067, atol=1e-6),
        1 / 3,
        15,
        20,
    )


def huge():
    ours, theirs = (
        partial(switch_fit, CONTINUOUS, continuous(n, -0.3)) for n in (10 * MILLION, MILLION)
    )
    yield Race(
        "`glm`, 10,000,000 rows",
        "our 1,000,000",
        ours,
        theirs,
        recovers(-0.3),
        1 / 12,
        memory_aim=1 / 12,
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
    yield Race("`glm`, 1,000,000 rows, 3 text columns", "`smf.glm`", *fits, recovers(-0.3), 15)


def modifiers():
    for n, levels in [(6000, 12), (200_000, 12), (200_000, 24)]:
        rng = np.random.default_rng(0)
        data = pd.DataFrame({"x": rng.normal(size=n), "v": rng.integers(levels, size=n)})
        theta = np.linspace(-0.5, 0.3, levels)
        data = with_outcome(rng, data, 0.7 * data.x.to_numpy(), theta[data.v])
        single = partial(switch_fit, "y ~ x + C(v)", data)
        work = f"{levels} modifier levels, {n:,} rows"
        yield Race(
            work,
            "our single θ",
            partial(single, modifiers="0 + C(v)"),
            single,
            recovers(theta),
            1 / 5,
            9,
        )


def regression_bootstrap():
    trial = srr.datasets.load("indomethacin")
    fit = srr.glm(TRIAL, trial, treatment="indomethacin").fit()
    outcome, design = map(np.asarray, patsy.dmatrices(TRIAL + " + indomethacin", trial))

    def loop():
        samples = np.random.default_rng(0).integers(len(trial), size=(1000, len(trial)))
        return [
            sm.GLM(outcome[rows], design[rows], family=sm.families.Binomial()).fit().params
            for rows in samples
        ]

    yield Race(
        "regression bootstrap, 1,000 resamples",
        "a loop of `sm.GLM`",
        partial(fit.effects, ci="bootstrap", n_resamples=1000, rng=0),
        loop,
        lambda ours, _: assert_allclose(ours.conf_low, -0.664, atol=0.04),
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
        return [float(each) for each in subprocess.check_output(["Rscript", "-e", METAFOR]).split()]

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
    small,
    huge,
    categorical,
    modifiers,
    regression_bootstrap,
    score_intervals,
    table_bootstrap,
    meta_analysis,
    many_tables,
]
