"""Data and slow, plain calculations that share no code with the package."""

import contextlib
import itertools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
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
