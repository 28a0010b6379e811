"""Trials for wrong_models.py. Each is drawn by a function of a random generator."""

from __future__ import annotations

from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import switchrr as srr

COHORTS = {
    "rotterdam": "death ~ age + nodes",
    "gbsg": "status ~ age + size + nodes + pgr",
    "pbc": "died ~ age + bili + albumin",
    "nhefs": "death ~ age + sex + smokeyrs",
}
# Evenly spaced quantiles of a standard normal, over which true marginal risks are averaged.
NORMAL = stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000)


class Study(NamedTuple):
    """A simulated trial with the treatment `a`, and its true marginal risks."""

    data: pd.DataFrame
    formula: str
    risk1: float
    risk0: float
    modifiers: str = "1"


@cache
def cohort(name):
    path = Path(__file__).parents[1] / "tests" / "reference" / f"{name}.csv"
    return pd.read_csv(path) if path.exists() else srr.datasets.load(name)


def coin_toss(rng, name, share, modifiers="1"):
    data = cohort(name)
    risk = data[COHORTS[name].split()[0]].mean()
    data = data.assign(a=(rng.random(len(data)) < share).astype(int))
    return Study(data, COHORTS[name], risk, risk, modifiers)


@cache
def mean_risks(risk):
    return risk(NORMAL, 1).mean(), risk(NORMAL, 0).mean()


def one_covariate(rng, risk, n=2000, recorded=None, share=0.5):
    """Risks are `risk(z, a)` for a standard normal z, and the model sees `recorded(z)`."""
    z, a = rng.normal(size=n), (rng.random(n) < share).astype(int)
    columns = {"x": z if recorded is None else recorded(z), "a": a}
    data = pd.DataFrame(columns | {"y": (rng.random(n) < risk(z, a)).astype(int)})
    return Study(data, "y ~ x", *mean_risks(risk))


def constant_odds_ratio(odds_ratio, intercept, slope):
    return lambda z, a: special.expit(intercept + slope * z + np.log(odds_ratio) * a)


def constant_theta(theta, intercept=-1.5, slope=1.0):
    return lambda z, a: srr.treated_risk(special.expit(intercept + slope * z), a * theta)


def small_level(rng, n=150):
    """No effect. The first level of the modifier has about 45 patients, and 10 events."""
    study = one_covariate(rng, constant_theta(0.0, -2.5, 2.5), n)
    level = np.where(rng.random(n) < 0.3, "first", "second")
    return study._replace(data=study.data.assign(level=level), modifiers="level")


def small_centres(rng, theta, n_centres=40, size=10, intercept=-1.0):
    """Equal arms in each centre, whose baselines differ."""
    centre, a = np.divmod(np.arange(n_centres * size * 2), 2 * size)
    risk, a = constant_theta(theta, intercept, 0.5), a % 2
    y = rng.random(len(a)) < risk(rng.normal(size=n_centres)[centre], a)
    baseline = special.expit(intercept + 0.5 * NORMAL).mean()
    data = pd.DataFrame({"centre": centre, "a": a, "y": y.astype(int)})
    return Study(data, "y ~ C(centre)", srr.treated_risk(baseline, theta), baseline)


def clusters(rng, stratum, a, theta=0.0, sizes=(100, 100), icc=0.05):
    """Clusters whose risks are beta distributed around their stratum's, which is near 0.3."""
    shift = np.linspace(-0.1, 0.1, stratum.max() + 1) * (stratum.max() > 0)
    mean, precision = 0.3 + shift[stratum], 1 / icc - 1
    risk = srr.treated_risk(rng.beta(mean * precision, (1 - mean) * precision), a * theta)
    n = rng.integers(sizes[0], sizes[1] + 1, len(a))
    columns = {"cluster": np.arange(len(a)), "stratum": stratum, "a": a, "n": n}
    data = pd.DataFrame(columns | {"y": rng.binomial(n, risk)})
    formula = "y ~ C(stratum)" if stratum.max() else "y ~ 1"
    return Study(data, formula, srr.treated_risk(0.3, theta), 0.3)


def within_strata(n_strata, per_arm, **options):
    stratum, position = np.divmod(np.arange(n_strata * per_arm * 2), per_arm * 2)
    return partial(clusters, stratum=stratum, a=position % 2, **options)


def against(n_treated, n_control, **options):
    a = np.repeat([1, 0], [n_treated, n_control])
    return partial(clusters, stratum=0 * a, a=a, **options)


def model_of(*risk, **options):
    return partial(one_covariate, risk=constant_theta(*risk), **options)


WRONG_MODELS = {
    f"coin toss {label}, `{name}`": partial(coin_toss, name=name, share=share)
    for name in COHORTS
    for label, share in [("1:1", 0.5), ("1:3", 0.25)]
} | {
    "coin toss 1:1, `rotterdam`, two θ": partial(
        coin_toss, name="rotterdam", share=0.5, modifiers="I(age > 55)"
    ),
    "odds ratio 2, logit μ0 = −3 + 1.5x": partial(
        one_covariate, risk=constant_odds_ratio(2, -3, 1.5)
    ),
    "odds ratio 0.5, logit μ0 = 1.5x": partial(
        one_covariate, risk=constant_odds_ratio(0.5, 0, 1.5)
    ),
    "odds ratio 8, logit μ0 = −2 + 3x, 1:3": partial(
        one_covariate, risk=constant_odds_ratio(8, -2, 3), n=500, share=0.25
    ),
    "skewed covariate as a line, θ = −0.3": model_of(-0.3, recorded=np.exp),
    "skewed covariate as a line, θ = 0": model_of(0.0, recorded=np.exp),
    "skewed covariate as a line, θ = 0.1": model_of(0.1, recorded=np.exp),
    "right model, θ = −0.5": model_of(-0.5, n=1000),
    "right model, θ = 0": model_of(0.0, n=1000),
    "right model, θ = 0.2": model_of(0.2, n=1000),
    "right model, θ = −0.15, logit μ0 = −2.5 + 1.5x": model_of(-0.15, -2.5, 1.5, n=1000),
    "right model, θ = 0, 200 patients, risk 0.06": model_of(0.0, -3.2, n=200),
    "right model, θ = 0.03, 600 patients, risk 0.017": model_of(0.03, -4.3, 0.7, n=600),
    "right model, θ = 0, a subgroup of 45 in 150 patients": small_level,
    "40 centres of 10 + 10, θ = −0.3": partial(small_centres, theta=-0.3),
    "40 centres of 10 + 10, θ = 0.2": partial(small_centres, theta=0.2),
}
CLUSTER_DESIGNS = {
    "15 matched pairs": within_strata(15, 1),
    "15 matched pairs, θ = −0.5": within_strata(15, 1, theta=-0.5),
    "8 strata, 2 clusters an arm": within_strata(8, 2),
    "8 strata, 2 clusters an arm, θ = 0.2": within_strata(8, 2, theta=0.2),
    "8 strata, 2 clusters an arm, of 20 to 200": within_strata(8, 2, sizes=(20, 200)),
    "2 clusters against 40": against(2, 40),
    "3 clusters against 40": against(3, 40),
    "5 clusters against 5, of 20 to 200": against(5, 5, sizes=(20, 200)),
}
CENTRES = {
    f"{n_centres} centres of {size} + {size}, risk {special.expit(intercept):.2f}, θ = {theta}": (
        partial(small_centres, theta=theta, n_centres=n_centres, size=size, intercept=intercept)
    )
    for n_centres, size, intercept in [(40, 10, -1.0), (20, 50, -3.0)]
    for theta in (-0.5, 0, 0.2)
}
