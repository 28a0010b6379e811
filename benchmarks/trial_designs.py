"""Trials for trial_tails.py. Each is drawn by a function of a random generator."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import studies
from scipy import special
from studies import NORMAL, against, constant_odds_ratio, model_of, one_covariate, within_strata

import switchrr as srr


class Trial(NamedTuple):
    """A study, and the arguments of `trial` that its design calls for."""

    study: studies.Study
    options: dict


def plain(draw, **options):
    return lambda rng: Trial(draw(rng), options)


def odds(ratio, intercept, slope, **options):
    return partial(one_covariate, risk=constant_odds_ratio(ratio, intercept, slope), **options)


def uneven_sites(rng, n=300, n_sites=30):
    """Simple randomisation, in sites of which a third have under five patients."""
    shares = np.exp(-np.arange(n_sites) / 9)
    site, a = rng.choice(n_sites, n, p=shares / shares.sum()), rng.integers(2, size=n)
    risk = constant_odds_ratio(0.6, -1.0, 0.6)
    y = rng.random(n) < risk(rng.normal(size=n_sites)[site], a)
    data = pd.DataFrame({"site": site, "a": a, "y": y})
    return studies.Study(data, "y ~ C(site)", risk(NORMAL, 1).mean(), risk(NORMAL, 0).mean())


def many_covariates(rng, n=300):
    """One of ten predicts the outcome."""
    study = odds(0.5, -1.3, 1, n=n)(rng)
    noise = {f"z{i}": rng.normal(size=n) for i in range(9)}
    return study._replace(data=study.data.assign(**noise), formula=" + ".join(["y ~ x", *noise]))


def rare_in_clusters(rng, ratio, per_arm=10):
    """Clusters of 100 with a risk near 0.02, and a correlation of 0.05 within them."""
    a = np.repeat([1, 0], per_arm)
    mean = 0.02 * ratio**a
    y = rng.binomial(100, rng.beta(19 * mean, 19 * (1 - mean)))
    data = pd.DataFrame({"cluster": range(len(a)), "a": a, "y": y, "n": 100})
    return studies.Study(data, "y ~ 1", 0.02 * ratio, 0.02)


def clusters_with_a_covariate(rng, n_clusters=16, size=40):
    cluster = np.arange(n_clusters * size) // size
    x, a = rng.normal(size=len(cluster)), cluster % 2
    risk = constant_odds_ratio(0.6, -0.8, 1.0)
    y = rng.random(len(x)) < risk(0.9 * x + 0.19**0.5 * rng.normal(size=n_clusters)[cluster], a)
    data = pd.DataFrame({"cluster": cluster, "a": a, "x": x, "y": y})
    return studies.Study(data, "y ~ x", risk(NORMAL, 1).mean(), risk(NORMAL, 0).mean())


def changed_ratio(rng, n=800):
    """1:1 and then 4:1, while both the risk and the effect grow."""
    period, x = rng.integers(2, size=n), rng.normal(size=n)
    a = 1 * (rng.random(n) < 0.5 + 0.3 * period)

    def risk(x, period, a):
        return special.expit(-2.5 + 2.2 * period + 0.7 * x + a * (0.2 + 0.7 * period))

    data = pd.DataFrame({"period": period, "x": x, "a": a, "y": rng.random(n) < risk(x, period, a)})
    risks = (risk(NORMAL[::50, None], np.arange(2), arm).mean() for arm in (1, 0))
    return studies.Study(data, "y ~ C(period) + x", *risks)


def late_arm(rng, n=900):
    """A platform trial, whose last arm does nothing and joins when the risk has fallen."""
    period = 1 * (rng.random(n) < 0.6)
    a = rng.integers(2 + period)
    y = rng.random(n) < special.expit(-0.4 - period + 1.1 * (a == 1) * (2 - period))
    data = pd.DataFrame({"period": period, "a": a, "y": y})
    return studies.Study(data, "y ~ C(period)", special.expit(-1.4), special.expit(-1.4))


def missing_outcomes(rng, ratio, slope=0.9):
    """A quarter are missing: the treated at high risk, and the controls at low risk."""
    study = odds(ratio, -0.7, 1, n=600)(rng)
    x, a = study.data.x, study.data.a
    is_lost = rng.random(600) < special.expit(-1.2 + slope * x * (1.5 * a - 0.5))
    return study._replace(data=study.data.assign(y=study.data.y.mask(is_lost)))


def censored(rng, ratio, by_risk, n=600, n_sites=0):
    """A third are censored by the horizon; with `by_risk`, the treated at high risk first."""
    x, a = rng.normal(size=n), rng.integers(2, size=n)
    rates = 0.4 * ratio**a * np.exp(0.8 * x), 0.5 * np.exp(by_risk * x * a)
    event, lost = rng.exponential(size=(2, n)) / rates
    data = pd.DataFrame({"time": np.minimum(event, lost), "y": event < lost, "x": x, "a": a})
    risks = (-np.expm1(-0.4 * each * np.exp(0.8 * NORMAL[::50])).mean() for each in (ratio, 1))
    if n_sites:
        data["site"] = rng.integers(n_sites, size=n)
    return studies.Study(data, "Surv(time, y) ~ x" + (" + C(site)" if n_sites else ""), *risks)


def rare_and_uneven(rng, ratio):
    """1:1 and then 1:6.5, with about 15 events among the controls."""
    period, a = (
        np.repeat([0, 0, 1, 1], [300, 300, 40, 260]),
        np.repeat([1, 0, 1, 0], [300, 300, 40, 260]),
    )
    risk = np.array([0.02, 0.035])
    data = pd.DataFrame({"period": period, "a": a, "y": rng.random(900) < risk[period] * ratio**a})
    return studies.Study(data, "y ~ 1", ratio * risk[period].mean(), risk[period].mean())


def allocated_clusters(rng, ratio):
    """Clusters of 50: 6 against 6, and then 3 against 9 when the risk has risen."""
    period, a = np.repeat([0, 0, 1, 1], [6, 6, 3, 9]), np.repeat([1, 0, 1, 0], [6, 6, 3, 9])
    mean = np.array([0.2, 0.35])[period] * ratio**a
    y = rng.binomial(50, rng.beta(19 * mean, 19 * (1 - mean)))
    data = pd.DataFrame({"cluster": range(24), "period": period, "a": a, "y": y, "n": 50})
    return studies.Study(data, "y ~ 1", 0.275 * ratio, 0.275)


def regional_dropout(rng, is_timed, n=1600):
    """No effect. Loss follows x, and is five times as fast among the treated of one region."""
    x, a, region = rng.uniform(-1.7, 1.7, n), rng.integers(2, size=n), rng.integers(2, size=n)
    rates = 0.4 * np.exp(0.7 * x), 0.12 * np.exp(0.5 * x) * 5.0 ** (a * region)
    event, lost = rng.exponential(size=(2, n)) / rates
    data = pd.DataFrame({"x": x, "a": a, "region": region, "time": np.minimum(event, lost)})
    if is_timed:
        study = studies.Study(data.assign(y=event < lost), "Surv(time, y) ~ x", 0.5, 0.5)
        return Trial(study, {"dropout": "x", "horizon": 1})
    data["y"] = np.where(lost < 1, np.nan, event < 1)
    return Trial(studies.Study(data, "y ~ x", 0.5, 0.5), {"dropout": "x"})


def pbc_coin_toss(rng):
    data = srr.datasets.load("pbc").assign(a=rng.integers(2, size=312))
    return studies.Study(data, "Surv(days, died) ~ age + bili + albumin", 0.5, 0.5)


CLUSTERED = {"cluster": "cluster", "trials": "n"}
FEW_EVENTS = {
    "200 patients, 12 events, strong x, odds ratio 2": odds(2, -4, 1.5, n=200),
    "200 patients, 15 events, stronger x, odds ratio 3": odds(3, -4.5, 2, n=200),
    "200 patients, 14 events, stronger x, no effect": odds(1, -4, 2, n=200),
    "200 patients, 15 events, strong x, odds ratio 0.5": odds(0.5, -3, 1.5, n=200),
    "800 patients, 60 events, stronger x, odds ratio 3": odds(3, -4.5, 2, n=800),
}
DESIGNS = {
    **{name: plain(draw) for name, draw in FEW_EVENTS.items()},
    "60 patients, strong x, odds ratio 0.3": plain(odds(0.3, 0.3, 1.5, n=60)),
    "300 patients, ten covariates, odds ratio 0.5": plain(many_covariates),
    "40 sites of 10 + 10, θ = −0.3": plain(partial(studies.small_centres, theta=-0.3)),
    "40 sites of 10 + 10, θ = 0.2": plain(partial(studies.small_centres, theta=0.2)),
    "300 patients in 30 uneven sites, odds ratio 0.6": plain(uneven_sites),
    "wrong model: constant θ = 0.1, strong x": plain(model_of(0.1, -2, 2, n=500)),
    "wrong model: skewed x as a line, θ = −0.3": plain(model_of(-0.3, recorded=np.exp, n=800)),
    "wrong model: skewed x as a line, 1:3, θ = 0.1": plain(
        model_of(0.1, recorded=np.exp, n=600, share=0.25)
    ),
    **{
        f"coin toss {label}, `{name}`": plain(partial(studies.coin_toss, name=name, share=share))
        for name, label, share in [
            ("rotterdam", "1:1", 0.5),
            ("gbsg", "1:3", 0.25),
            ("pbc", "1:1", 0.5),
            ("nhefs", "1:3", 0.25),
        ]
    },
    "5 clusters against 5, of 20 to 200": plain(against(5, 5, sizes=(20, 200)), **CLUSTERED),
    "3 clusters against 40": plain(against(3, 40), **CLUSTERED),
    "15 matched pairs of clusters, θ = −0.3": plain(within_strata(15, 1, theta=-0.3), **CLUSTERED),
    "8 strata, 2 clusters an arm, θ = 0.2": plain(within_strata(8, 2, theta=0.2), **CLUSTERED),
    "8 clusters against 8, with x, odds ratio 0.6": plain(
        clusters_with_a_covariate, cluster="cluster"
    ),
    "10 clusters against 10, risk 0.02": plain(partial(rare_in_clusters, ratio=1), **CLUSTERED),
    "allocation 1:1 and then 4:1": plain(changed_ratio, allocation="period"),
    "a late arm that does nothing": plain(late_arm, allocation="period", control=0),
    **{
        f"{name}, RR {ratio}": plain(partial(draw, ratio=ratio), allocation="period", **options)
        for name, draw, ratios, options in [
            ("rare events, 1:1 and then 1:6.5", rare_and_uneven, (0.3, 0.6, 1), {}),
            ("24 clusters, 1:1 and then 1:3", allocated_clusters, (0.7, 1), CLUSTERED),
        ]
        for ratio in ratios
    },
    "missing outcomes that follow x, no effect": plain(
        partial(missing_outcomes, ratio=1), dropout="x"
    ),
    "missing outcomes that follow x, odds ratio 0.6": plain(
        partial(missing_outcomes, ratio=0.6), dropout="x"
    ),
    "censoring that follows x, hazard ratio 0.7": plain(
        partial(censored, ratio=0.7, by_risk=0.6), dropout="x", horizon=1
    ),
    "censoring at random, 30 sites of 10, hazard ratio 0.7": plain(
        partial(censored, ratio=0.7, by_risk=0, n=300, n_sites=30), horizon=1
    ),
    "coin toss 1:1, `pbc` at 5 years, with `dropout=`": plain(
        pbc_coin_toss, dropout="age + bili + albumin", horizon=1826
    ),
}
# The same kinds of trial, analysed without the argument that they may need.
UNDECLARED = {
    "allocation 1:1 and then 4:1": plain(changed_ratio),
    "a late arm that does nothing": plain(late_arm, control=0),
    "missing outcomes that follow x": plain(partial(missing_outcomes, ratio=1)),
    "censoring that follows x": plain(partial(censored, ratio=0.7, by_risk=0.6), horizon=1),
    "outcomes missing at random": plain(partial(missing_outcomes, ratio=1, slope=0)),
    "censoring at random": plain(partial(censored, ratio=0.7, by_risk=0), horizon=1),
    "30 uneven sites, 1:1 in all": plain(uneven_sites),
}


def subgroups(rng, measure, n_levels, size, clusters=0, are_nested=False):
    """One value of the measure in levels whose risks differ. x predicts the outcome within them."""
    n = 2 * n_levels * size
    level, a = np.arange(n) // 2 % n_levels, np.arange(n) % 2
    value = {"theta": 0.1, "rr": 0.7, "rd": -0.05, "or": 0.6}[measure]
    risk = srr.treated_risk(np.linspace(0.15, 0.45, n_levels), value, measure)[level]
    risk = np.where(a, risk, np.linspace(0.15, 0.45, n_levels)[level])
    data = pd.DataFrame({"level": level.astype(str), "a": a, "x": rng.uniform(-1, 1, n)})
    spread = 0.5 * data.x
    if clusters:  # so many in each arm, or in each arm of each level
        data["cluster"] = 2 * (rng.integers(clusters, size=n) + are_nested * clusters * level) + a
        spread = spread + rng.uniform(-0.5, 0.5, data.cluster.max() + 1)[data.cluster]
    return data.assign(y=rng.random(n) < risk * (1 + spread))


SUBGROUPS = {
    "2 levels of 150 + 150": partial(subgroups, n_levels=2, size=150),
    "5 levels of 40 + 40": partial(subgroups, n_levels=5, size=40),
    "40 levels of 10 + 10": partial(subgroups, n_levels=40, size=10),
    "2 levels within each of 16 clusters": partial(subgroups, n_levels=2, size=400, clusters=8),
    "3 levels of 8 whole clusters": partial(
        subgroups, n_levels=3, size=400, clusters=4, are_nested=True
    ),
}
REGIONAL_DROPOUT = {
    "missing outcomes": partial(regional_dropout, is_timed=False),
    "censoring": partial(regional_dropout, is_timed=True),
}
REVIEWED = {
    f"4 trials of 3 clusters against 3, {method}": (against(3, 3), method)
    for method in ("reml", "common", "mh")
}


def imputed_outcomes(rng, n_levels, size, lost, n_imputations=20):
    """One RR in all levels. Outcomes go missing by x, and are imputed within arm, level and x."""
    n = 2 * n_levels * size
    level, a, x = np.arange(n) // 2 % n_levels, np.arange(n) % 2, rng.integers(2, size=n)
    y = rng.random(n) < np.linspace(0.2, 0.45, n_levels)[level] * 0.7**a * (0.6 + 0.8 * x)
    is_known, cell = rng.random(n) > lost * (0.5 + x), 4 * level + 2 * a + x
    events, nonevents = (np.bincount(cell, is_known & each) for each in (y, ~y))
    data = pd.DataFrame({"level": level.astype(str), "a": a, "x": x})
    return [
        data.assign(
            y=np.where(is_known, y, rng.random(n) < rng.beta(events + 0.5, nonevents + 0.5)[cell])
        )
        for _ in range(n_imputations)
    ]


IMPUTED = {
    f"{n_levels} levels of {size} + {size}, {lost:.0%} missing": partial(
        imputed_outcomes, n_levels=n_levels, size=size, lost=lost
    )
    for n_levels, size, lost in [(2, 200, 0.15), (2, 200, 0.4), (4, 100, 0.3)]
}
