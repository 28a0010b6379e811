"""Simulated studies for calibration.py. Each returns a row with limits, and the true value."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import switchrr as srr

BASELINES = {"rare": 0.04, "common": 0.4}
THETAS = [-0.5, -0.1, 0, 0.01, 0.3]
PATIENTS = 1000
RESAMPLES = 1000
# Three strata: their shift in baseline log-odds, and the multiple of θ that each has.
SHIFT = np.array([-0.5, 0.0, 0.5])
MULTIPLE = np.array([1.5, 1.0, -0.2])
TARGET = pd.DataFrame({"v": [0, 1, 2], "share": [0.5, 0.3, 0.2], "baseline": [0.3, 0.1, 0.2]})


def covers(table: pd.DataFrame, truth: float) -> bool:
    return bool(table.conf_low.iloc[0] - 1e-12 <= truth <= table.conf_high.iloc[0] + 1e-12)


def patients(rng, n=PATIENTS):
    columns = {"x": rng.normal(size=n).round(1), "v": rng.integers(3, size=n)}
    return pd.DataFrame(columns | {"a": rng.integers(2, size=n)})


def with_outcome(rng, data, baseline, shift, theta):
    risk = srr.treated_risk(special.expit(special.logit(baseline) + shift), data.a * theta)
    return data.assign(y=(rng.random(len(data)) < risk).astype(int))


def trial(rng, baseline, theta):
    data = patients(rng)
    return with_outcome(rng, data, baseline, data.x, theta)


def regression(rng, baseline, theta, ci="profile", cov_type=None, method="ml"):
    fit = srr.glm("y ~ x", trial(rng, baseline, theta), treatment="a").fit(cov_type, method=method)
    return fit.effects(ci=ci), theta


def regression_bootstrap(rng, baseline, theta):
    """The covariate is in whole numbers, so that ten million refits take minutes."""
    data = patients(rng).assign(x=lambda d: d.x.round())
    fit = srr.glm("y ~ x", with_outcome(rng, data, baseline, data.x, theta), treatment="a").fit()
    return fit.effects(ci="bootstrap", n_resamples=RESAMPLES, rng=rng), theta


def weighted(rng, baseline, theta, method="ml"):
    data = trial(rng, baseline, theta).assign(w=lambda d: 2.0**d.v)
    return srr.glm("y ~ x", data, treatment="a", weights="w").fit(method=method).effects(), theta


def clustered(rng, baseline, theta):
    data = patients(rng).assign(ward=np.arange(PATIENTS) % 40, a=np.arange(PATIENTS) % 2)
    data = with_outcome(rng, data, baseline, data.x + rng.normal(0, 0.5, 40)[data.ward], theta)
    return srr.glm("y ~ x", data, treatment="a").fit("cluster", {"groups": "ward"}).effects(), theta


def continuous_modifier(rng, baseline, theta, ci, method="ml"):
    data = patients(rng).assign(z=rng.integers(-6, 7, PATIENTS) / 6)
    data["x"] = data.x.round()
    eta = np.sign(theta) * -np.log1p(-abs(theta)) * (1 + data.z)
    data = with_outcome(rng, data, baseline, data.x, np.sign(eta) * -np.expm1(-np.abs(eta)))
    fit = srr.glm("y ~ x", data, treatment="a", modifiers="z").fit(method=method)
    return fit.effects({"z": 0}, ci=ci), theta


def predicted_risk(rng, baseline, theta, method="ml"):
    fit = srr.glm("y ~ x", trial(rng, baseline, theta), treatment="a").fit(method=method)
    truth = srr.treated_risk(special.expit(special.logit(baseline) + 1.5), theta)
    return fit.predict({"x": 1.5}, arm=1, ci="profile"), truth


def table(rng, baseline, theta, ci):
    n = PATIENTS // 2
    events = rng.binomial(n, [srr.treated_risk(baseline, theta), baseline])
    return srr.two_by_two(
        events[0], n, events[1], n, ci, n_resamples=RESAMPLES, rng=rng
    ).effects(), theta


def pooled(rng, baseline, theta, method):
    data = patients(rng)
    data = with_outcome(rng, data, baseline, SHIFT[data.v], theta)
    return srr.stratified("y ~ v", data, treatment="a", ci="delta").pooled(method).effects(), theta


def marginal(rng, baseline, theta, ci="delta", target=None, model=None):
    data = patients(rng)
    data = with_outcome(rng, data, baseline, SHIFT[data.v], theta * MULTIPLE[data.v])
    if model:
        result = srr.glm("y ~ v", data, treatment="a", modifiers="C(v)").fit(method=model)
    else:
        result = srr.stratified("y ~ v", data, treatment="a", ci="delta")
    population = special.expit(special.logit(baseline) + SHIFT), 1
    if target is not None:
        population = target.baseline, target.share
    found = result.marginalize(target, ci=ci, n_resamples=RESAMPLES, rng=rng)
    return found.effects(), srr.marginalize(theta * MULTIPLE, *population).theta


def adjusted_marginal(rng, baseline, theta, method="ml"):
    """Two levels of a modifier that share one θ, and a strong covariate."""
    data = trial(rng, baseline, theta)
    fit = srr.glm("y ~ x", data, treatment="a", modifiers="I(v > 0)").fit(method=method)
    return fit.marginalize().effects(), theta


def doubly_robust(rng, baseline, theta, whole=False):
    data = patients(rng).assign(x=rng.uniform(-2, 2, PATIENTS).round(1))
    bend = data.x**2 - 4 / 3
    data["a"] = (rng.random(PATIENTS) < special.expit(0.5 * bend)).astype(int)
    data = with_outcome(rng, data, baseline, 0.6 * bend, theta)
    fit = srr.doubly_robust("y ~ x", data, treatment="a", propensity="I(x**2)").fit()
    return (fit.marginalize() if whole else fit).effects(), theta


def non_compliance(rng, baseline, theta):
    data = patients(rng)
    data = data.assign(
        assigned=data.a, a=data.a * (rng.random(PATIENTS) < special.expit(1 - data.x))
    )
    data = with_outcome(rng, data, baseline, data.x, theta)
    return srr.doubly_robust(
        "y ~ 1", data, treatment="a", instrument="assigned"
    ).fit().effects(), theta


def review(rng, baseline, theta, method, knapp_hartung=False, spread=0.0):
    """15 trials. Their effects on the link scale differ by `spread` times the mean effect."""
    n = rng.integers(50, 500, size=15)
    risk = special.expit(special.logit(baseline) + rng.normal(0, 0.5, 15))
    size = -np.log1p(-abs(theta)) * (1 + spread * rng.normal(size=15)).clip(0)
    events = rng.binomial(n, [srr.treated_risk(risk, np.sign(theta) * -np.expm1(-size)), risk])
    studies = {"events1": events[0], "n1": n, "events0": events[1], "n0": n}
    return srr.meta_analysis(studies, method, knapp_hartung).effects(), theta


SCENARIOS = {
    "robust fit, continuous modifier": partial(continuous_modifier, ci="score", method="robust"),
    "robust fit, marginal with several θ": partial(adjusted_marginal, method="robust"),
    "robust fit, sampling weights": partial(weighted, method="robust"),
    "robust fit, score": partial(regression, method="robust"),
    "robust fit, delta": partial(regression, ci="delta", method="robust"),
    "robust fit, predicted risk": partial(predicted_risk, method="robust"),
    "glm, profile": regression,
    "glm, delta": partial(regression, ci="delta"),
    "glm, bootstrap": regression_bootstrap,
    "glm, sandwich: HC0": partial(regression, cov_type="HC0"),
    "glm, sandwich: sampling weights": weighted,
    "glm, sandwich: 40 clusters": clustered,
    "glm, continuous modifier, profile": partial(continuous_modifier, ci="profile"),
    "glm, continuous modifier, delta": partial(continuous_modifier, ci="delta"),
    "glm, predicted risk": predicted_risk,
    "table, percentile bootstrap": partial(table, ci="bootstrap"),
    "table, BCa bootstrap": partial(table, ci="bca"),
    "strata, Mantel–Haenszel": partial(pooled, method="mh"),
    "strata, maximum likelihood": partial(pooled, method="ml"),
    "marginal, strata, delta": marginal,
    "marginal, strata, bootstrap": partial(marginal, ci="bootstrap"),
    "marginal, glm, delta": partial(marginal, model="ml"),
    "marginal, glm with a covariate, delta": adjusted_marginal,
    "transported, strata, delta": partial(marginal, target=TARGET),
    "transported, strata, bootstrap": partial(marginal, target=TARGET, ci="bootstrap"),
    "transported, glm, delta": partial(marginal, target=TARGET, model="ml"),
    "doubly robust, wrong baseline model": doubly_robust,
    "doubly robust, marginal": partial(doubly_robust, whole=True),
    "doubly robust, instrument": non_compliance,
    "meta, Mantel–Haenszel": partial(review, method="mh"),
    "meta, maximum likelihood": partial(review, method="ml"),
    "meta, inverse variance": partial(review, method="common"),
    "meta, REML": partial(review, method="reml", spread=0.3),
    "meta, REML, Knapp–Hartung": partial(review, method="reml", knapp_hartung=True, spread=0.3),
}
