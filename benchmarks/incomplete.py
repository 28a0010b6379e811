"""How often intervals cover when outcomes are censored or missing.

Gives the figures under "Censored and missing outcomes" in docs/calibration.md.

python benchmarks/incomplete.py [--runs 1000] [--only WORD ...]
"""

from __future__ import annotations

import argparse
import warnings
import zlib
from functools import partial

import joblib
import numpy as np
import pandas as pd
from calibration import AIM, print_row
from scenarios import covers
from scipy import special
from studies import NORMAL

import switchrr as srr

N_IMPUTATIONS = 10


def share_covered(rows: pd.DataFrame, truth: float) -> list[bool]:
    return [covers(rows.iloc[[i]], truth) for i in range(len(rows))]


def crude_and_adjusted(report, risk1, risk0) -> list[bool]:
    """Whether the crude θ, the adjusted θ and the adjusted RR are covered."""
    measures = report.measures()
    thetas = share_covered(measures.query("measure == 'theta'"), srr.effect(risk1, risk0))
    return [*thetas, covers(measures.query("measure == 'rr'")[1:], risk1 / risk0)]


def censored(rng, n, hazard, ratio, lost, competing=0.0, by_risk=0.0):
    """Hazards are constant and rise with x. `lost` is that of censoring, in each arm."""
    x, a = rng.normal(size=n), rng.integers(2, size=n)
    rates = [
        lost[0] + a * (lost[1] - lost[0]),
        hazard * ratio**a * np.exp(0.8 * x),
        competing + 0 * x,
    ]
    rates[0] = rates[0] * np.exp(by_risk * x)
    times = rng.exponential(size=(3, n)) / np.maximum(rates, 1e-12)
    data = {"time": times.min(axis=0), "status": times.argmin(axis=0), "x": x, "a": a}
    own = np.outer([ratio, 1], hazard * np.exp(0.8 * NORMAL[50::100]))
    risks = np.mean(own / (own + competing) * -np.expm1(-own - competing), axis=1)
    report = srr.trial("Surv(time, status) ~ x", data, treatment="a", horizon=1, event=1)
    return crude_and_adjusted(report, *risks)


def coin_toss(rng, left, horizon):
    """The Mayo Clinic's patients, with their own times, and a treatment that does nothing."""
    data = srr.datasets.load("pbc").assign(a=rng.integers(2, size=312))
    event = "died" if "status" in left else None
    formula = f"{left} ~ age + bili + albumin"
    return crude_and_adjusted(
        srr.trial(formula, data, treatment="a", horizon=horizon, event=event), 0.5, 0.5
    )


def patients(rng, n, intercept, odds_ratio):
    x, a = rng.normal(size=n), rng.integers(2, size=n)
    y = rng.random(n) < special.expit(intercept + x + np.log(odds_ratio) * a)
    risks = [special.expit(intercept + NORMAL + shift).mean() for shift in np.log([odds_ratio, 1])]
    return pd.DataFrame({"x": x, "a": a, "y": 1.0 * y}), risks


def draw_outcomes(rng, data):
    """Impute from a logistic model whose coefficients are drawn from their posterior."""
    design, known = np.column_stack([np.ones(len(data)), data.x, data.a]), data.y.notna().to_numpy()
    coefficients = np.zeros(3)
    for _ in range(12):  # Newton's method, with a weak prior that keeps it finite
        risk = special.expit(design[known] @ coefficients)
        information = (design[known].T * risk * (1 - risk)) @ design[known] + np.eye(3) / 25
        score = design[known].T @ (data.y[known] - risk) - coefficients / 25
        coefficients = coefficients + np.linalg.solve(information, score)
    for drawn in rng.multivariate_normal(coefficients, np.linalg.inv(information), N_IMPUTATIONS):
        yield data.assign(
            y=data.y.where(known, rng.random(len(data)) < special.expit(design @ drawn))
        )


def imputed(rng, n, intercept, odds_ratio):
    """A third of the outcomes are missing: those of the treated at high risk most often."""
    data, risks = patients(rng, n, intercept, odds_ratio)
    data["y"] = data.y.mask(rng.random(n) < special.expit(-0.8 + data.x * data.a))
    complete, truth = [each.astype(float) for each in draw_outcomes(rng, data)], srr.effect(*risks)
    sizes = [data.a.sum(), n - data.a.sum()]
    tables = [
        srr.two_by_two(each.y @ each.a, sizes[0], each.y @ (1 - each.a), sizes[1], "delta")
        for each in complete
    ]
    fits = [srr.glm("y ~ x", each, treatment="a").fit(method="robust") for each in complete]
    reports = srr.pool_imputations(fits)
    return [
        covers(srr.pool_imputations(tables).effects(), truth),
        covers(reports.effects(), truth),
        covers(reports.measures().query("measure == 'rr'"), risks[0] / risks[1]),
    ]


def indicator(rng, odds_ratio):
    """The covariate is missing most often where it is high, which no imputation could know."""
    data, risks = patients(rng, 600, -1, odds_ratio)
    data["x"] = data.x.mask(rng.random(600) < special.expit(-1 + 2 * data.x))
    return crude_and_adjusted(srr.trial("y ~ x", data, treatment="a", missing="indicator"), *risks)


LIGHT, HEAVY = (0.15, 0.15), (1.2, 1.2)
SETTINGS = {
    **{
        f"{name} censoring, {risk}, hazard ratio {ratio}": partial(
            censored, n=600, hazard=hazard, ratio=ratio, lost=lost
        )
        for name, lost in [("light", LIGHT), ("heavy", HEAVY)]
        for risk, hazard in [("common", 0.3), ("rare", 0.04)]
        for ratio in (0.5, 1, 1.5)
    },
    "heavy censoring in one arm": partial(censored, n=600, hazard=0.3, ratio=1, lost=(0.1, 1.5)),
    "heavy censoring, 150 patients": partial(censored, n=150, hazard=0.3, ratio=0.7, lost=HEAVY),
    **{
        f"a competing event, hazard ratio {ratio}": partial(
            censored, n=600, hazard=0.3, ratio=ratio, lost=(0.5, 0.5), competing=0.4
        )
        for ratio in (0.5, 1, 1.5)
    },
    "censoring that follows the risk, in one arm": partial(
        censored, n=2000, hazard=0.3, ratio=1, lost=(0.0, 1.0), by_risk=1.0
    ),
    "coin toss, `pbc` at 5 years": partial(coin_toss, left="Surv(days, died)", horizon=1826),
    "coin toss, `pbc` at 9 years, with transplants": partial(
        coin_toss, left="Surv(days, status)", horizon=3287
    ),
    **{
        f"imputed, {risk}, odds ratio {ratio}": partial(
            imputed, n=600, intercept=intercept, odds_ratio=ratio
        )
        for risk, intercept in [("common", -0.7), ("rare", -3.0)]
        for ratio in (1, 1.15)
    },
    "a missing indicator, odds ratio 0.5": partial(indicator, odds_ratio=0.5),
}


def simulate_row(name: str, runs: int) -> np.ndarray:
    rng, found = np.random.default_rng(zlib.crc32(name.encode())), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", srr.SwitchWarning)
        while len(found) < runs:
            try:
                found.append(SETTINGS[name](rng))
            except srr.InputError as error:
                if "past the follow-up" not in str(error):
                    raise
    return np.mean(found, axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the settings' names")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    names = [name for name in SETTINGS if any(word in name for word in options.only)]
    print_row("trial", "crude θ", "adjusted θ", "adjusted RR")
    print("|---" * 4 + "|")
    rows = joblib.Parallel(options.jobs, return_as="generator")(
        joblib.delayed(simulate_row)(name, options.runs) for name in names
    )
    for name, row in zip(names, rows, strict=True):
        print_row(name, *(f"{x:.3f}" if x >= AIM else f"**{x:.3f}**" for x in row))


if __name__ == "__main__":
    main()
