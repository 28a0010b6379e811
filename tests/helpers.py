"""Data and slow, plain calculations that share no code with the package."""

import contextlib
import itertools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from scipy import optimize, special

import switchrr as srr

REFERENCE = Path(__file__).parent / "reference"
INTERVAL = ["theta", "conf_low", "conf_high"]
ADJUSTED = "pancreatitis ~ age + risk + sex"

# For tests of the likelihood's arithmetic, on data that its checks rightly object to.
model_checks_aside = pytest.mark.filterwarnings(
    "ignore:The likelihood fit is in doubt", "ignore:The modifiers use"
)


def dataset(name):
    path = REFERENCE / f"{name}.csv"
    return pd.read_csv(path) if path.exists() else srr.datasets.load(name)


@contextlib.contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", srr.SwitchWarning)
        yield


def fit_trial(data, formula=ADJUSTED, cov_type=None, cov_kwds=None, method="ml", **options):
    model = srr.glm(formula, data, treatment="indomethacin", **options)
    return model.fit(cov_type, cov_kwds, method=method)


def plain_risk(baseline, eta):
    ratio = np.exp(-np.abs(eta))
    return np.where(eta < 0, baseline * ratio, 1 - (1 - baseline) * ratio)


def plain_loglike_rows(params, y, base, effect):
    split = base.shape[1]
    risk = plain_risk(special.expit(base @ params[:split]), effect @ params[split:])
    return np.log(np.maximum(np.where(y == 1, risk, 1 - risk), 1e-300))


def slow_maximum(y, base, effect, fixed=None):
    """The best log-likelihood over all sign patterns of one η a cell, by a general optimiser."""
    best = -np.inf
    choices = [[(-12, 0), (0, 12)]] * effect.shape[1]
    if fixed is not None:
        choices[fixed[0]] = [(fixed[1], fixed[1])]
    for bounds in itertools.product(*choices):
        start = np.r_[np.zeros(base.shape[1]), np.mean(bounds, axis=1) / 60]
        found = optimize.minimize(
            lambda params: -plain_loglike_rows(params, y, base, effect).sum(),
            start,
            method="L-BFGS-B",
            bounds=[(None, None)] * base.shape[1] + list(bounds),
            options={"ftol": 1e-13},
        )
        best = max(best, -found.fun)
    return best


def simulate(seed, n=300, theta=0.0, intercept=-1.0, slope=1.5, levels=3):
    """A trial with a strong covariate x, a second one z, and a modifier v."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "x": rng.normal(size=n),
            "z": rng.normal(size=n),
            "v": rng.integers(levels, size=n),
            "a": rng.integers(2, size=n),
        }
    )
    data["p"] = special.expit(intercept + slope * data.x)
    effect = data.a * np.broadcast_to(theta, levels)[data.v]
    risk = data.p + effect * np.where(effect < 0, data.p, 1 - data.p)
    return data.assign(y=(rng.random(n) < risk).astype(int))


EFFECT_FUNCTIONS = {
    "theta": lambda p, value: p + value * (p if value < 0 else 1 - p),
    "rr": lambda p, value: p * value,
    "rd": lambda p, value: p + value,
    "or": lambda p, value: p * value / (1 - p + p * value),
}


def slow_z(risks, covariance, n_patients, measure, value):
    """The score statistic of two risks, with the likeliest risks from a general optimiser."""
    risks, effect = np.array(risks), lambda p: EFFECT_FUNCTIONS[measure](p, value)
    worth = risks * (1 - risks) / np.diag(covariance)
    grid = np.linspace(0, 1, 20_001)[1:-1]
    possible = grid[(effect(grid) > 0) & (effect(grid) < 1)]

    def score(p):
        fitted, slope = np.array([effect(p), p]), (effect(p + 1e-6) - effect(p - 1e-6)) / 2e-6
        return (worth * (risks - fitted) / (fitted * (1 - fitted))) @ [slope, 1], fitted, slope

    _, fitted, slope = score(optimize.brentq(lambda p: score(p)[0], *possible[[0, -1]], xtol=1e-15))
    scale = np.sqrt(fitted * (1 - fitted) / (risks * (1 - risks))) * [1, -slope]
    variance = scale @ covariance @ scale * n_patients / (n_patients - 1)
    return (risks - fitted) @ [1, -slope] / np.sqrt(variance)


def slow_standardisation(
    formula, data, treatment="a", weights=1.0, among=True, leverage=True, level=None
):
    """Two standardised risks and their covariance, from statsmodels' logistic GLM.

    The formula holds the treatment. A row that weighs 0 is standardised over, but not fitted.
    `level` names the column of subgroups, if there are more than those `among` and the rest.
    """
    y, design = patsy.dmatrices(formula, data)
    y, weights = np.ravel(y), np.broadcast_to(weights, len(data)) * 1.0
    family, share = sm.families.Binomial(), np.broadcast_to(among, len(data)) / np.mean(among)
    fit = sm.GLM(y, np.asarray(design), family, var_weights=weights + 1e-300).fit(tol=1e-12)
    fitted = fit.predict()
    inverse = np.linalg.pinv((design.T * weights * fitted * (1 - fitted)) @ design)
    hat = weights * fitted * (1 - fitted) * np.sum(design @ inverse * design, axis=1)
    cells = [data[treatment].to_numpy(), np.broadcast_to(among, len(data))]
    cells += [] if level is None else [data[level].to_numpy()]
    own = weights / pd.Series(weights).groupby(cells).transform("sum").to_numpy()
    residuals = weights * (y - fitted) * ((1 - own) / (1 - np.minimum(hat, 0.9))) ** leverage
    risks, influences = [], []
    for arm in (1, 0):
        given = patsy.build_design_matrices([design.design_info], data.assign(**{treatment: arm}))[
            0
        ]
        predicted = special.expit(given @ fit.params)
        risks.append(np.mean(share * predicted))
        gradient = (share * predicted * (1 - predicted)) @ given / len(y)
        spread = share * (predicted - risks[-1]) / len(y)
        influences.append(design @ inverse @ gradient * residuals + spread)
    return np.array(risks), np.array(influences) @ np.transpose(influences)
