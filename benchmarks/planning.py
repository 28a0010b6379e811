"""Whether a planned trial has the power that was promised.

python benchmarks/planning.py [--runs 2000]

Prints the figures under "Sample sizes" in docs/calibration.md.
"""

from __future__ import annotations

import argparse
import itertools
import time
import warnings
import zlib

import joblib
import numpy as np
import pandas as pd
from calibration import print_row
from scipy import optimize, special, stats

import switchrr as srr

# Where they differ from a fall in risk from 30% to 20%. `slope` is that of a normal covariate on
# the logit, and `uneven` the coefficient of variation of the clusters' sizes.
PLANS = {
    "no allowance": {},
    "20% lost": {"loss": 0.2},
    "a weak covariate": {"slope": 0.7},
    "a strong covariate": {"slope": 2.0},
    "a strong covariate, RD margin of 10 points": {"slope": 2.0, "risk1": 0.3, "margin": 0.1},
    "a strong covariate, risks of 2.5% and 5%": {"slope": 2.0, "risk1": 0.025, "risk0": 0.05},
    "clusters of 10, ICC 0.05": {"cluster_size": 10, "icc": 0.05},
    "clusters of 100, ICC 0.01": {"cluster_size": 100, "icc": 0.01},
    "clusters of 200, ICC 0.002": {"cluster_size": 200, "icc": 0.002},
    "clusters of 50, ICC 0.03, 2:1": {"cluster_size": 50, "icc": 0.03, "ratio": 2},
    "clusters of 30, ICC 0.05, 20% lost": {"cluster_size": 30, "icc": 0.05, "loss": 0.2},
    "clusters of 30, ICC 0.02, a covariate": {"cluster_size": 30, "icc": 0.02, "slope": 1.5},
    "clusters of 30, ICC 0.05, sizes vary by 60%": {"cluster_size": 30, "icc": 0.05, "uneven": 0.6},
    "the same, allowed for": {"cluster_size": 30, "icc": 0.05, "uneven": 0.6, "allowed": True},
}
NORMAL = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)


def intercept_for(risk: float, slope: float) -> float:
    return optimize.brentq(lambda a: special.expit(a + slope * NORMAL).mean() - risk, -30, 30)


def explained_by(slope: float, risk: float) -> float:
    return special.expit(intercept_for(risk, slope) + slope * NORMAL).var() / (risk * (1 - risk))


def one_arm(rng, n: int, risk: float, slope: float, options: dict, uneven: float) -> pd.DataFrame:
    size, icc = options.get("cluster_size", n), options.get("icc")
    sizes, risks = np.full(n // size, size), np.full(n // size, risk)
    if uneven:
        sizes = np.maximum(rng.gamma(uneven**-2, size * uneven**2, len(sizes)).round(), 1)
    if icc:
        risks = rng.beta(risk * (1 / icc - 1), (1 - risk) * (1 / icc - 1), len(sizes))
    cluster = np.repeat(np.arange(len(sizes)), sizes.astype(int))
    x = rng.normal(size=len(cluster))
    chance = special.expit(np.array([intercept_for(r, slope) for r in risks])[cluster] + slope * x)
    y = np.where(rng.random(len(x)) < options.get("loss", 0), np.nan, rng.random(len(x)) < chance)
    return pd.DataFrame({"y": y, "x": x, "cluster": cluster})


def simulated(name: str, runs: int) -> list[str]:
    options, rng = dict(PLANS[name]), np.random.default_rng(zlib.crc32(name.encode()))
    risk1, risk0 = options.pop("risk1", 0.2), options.pop("risk0", 0.3)
    slope, uneven = options.pop("slope", 0.0), options.pop("uneven", 0.0)
    if slope:
        options["explained"] = np.mean([explained_by(slope, risk) for risk in (risk1, risk0)])
    # The rule for uneven clusters in docs/methods/planning.md.
    factor = 1 + uneven**2 * options.pop("allowed", False)
    size = options.get("cluster_size")
    larger = {"cluster_size": size * factor} if factor > 1 else {}
    plan = srr.sample_size(risk1 - risk0, risk0, "rd", **options | larger).iloc[0].copy()
    if larger:
        plan["n1"] = plan["n0"] = size * int(np.ceil(plan.clusters1 * factor))
    proved = []
    for _ in range(runs):
        treated, control = (
            one_arm(rng, n, risk, slope, options, uneven)
            for n, risk in [(plan.n1, risk1), (plan.n0, risk0)]
        )
        control["cluster"] += plan.n1
        data = pd.concat([treated.assign(a=1), control.assign(a=0)], ignore_index=True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", srr.SwitchWarning)
            report = srr.trial(
                "y ~ x" if slope else "y ~ 1",
                data,
                treatment="a",
                cluster="cluster" if "icc" in options else None,
                measure="rd",
            )
            proved.append(report.margin_test(options.get("margin", 0.0)).p_below.item() < 0.025)
    return [
        name + (f" (R² {options['explained']:.2f})" if slope else ""),
        f"{plan.n1:,} + {plan.n0:,}",
        f"{100 * plan.power:.1f}",
        f"{100 * np.mean(proved):.1f}",
    ]


def farrington_manning(risk1, risk0, measure, null, ratio, power) -> float:
    """Their size of the control arm, with the restricted risks found by a general optimiser."""

    def treated(baseline):
        return srr.core.measures.MEASURES[measure].apply(np.asarray(baseline), np.asarray(null))

    def deviance(baseline):
        return sum(
            n * (special.rel_entr(seen, fitted) + special.rel_entr(1 - seen, 1 - fitted))
            for n, seen, fitted in [(ratio, risk1, treated(baseline)), (1, risk0, baseline)]
        )

    grid = np.linspace(1e-6, 1 - 1e-6, 20001)
    grid = grid[(treated(grid) > 0) & (treated(grid) < 1)]
    null0 = optimize.minimize_scalar(deviance, bounds=grid[[0, -1]], options={"xatol": 1e-10}).x
    slope = (treated(null0 + 1e-7) - treated(null0)) / 1e-7
    at_null, true = (
        np.sqrt(p1 * (1 - p1) / ratio + slope**2 * p0 * (1 - p0))
        for p1, p0 in [(treated(null0), null0), (risk1, risk0)]
    )
    gap = risk1 - treated(null0) - slope * (risk0 - null0)
    return float(((stats.norm.ppf(0.975) * at_null + stats.norm.ppf(power) * true) / gap) ** 2)


def grid_of_plans() -> None:
    rows = []
    for risk0, odds, margin_odds, measure, ratio, power in itertools.product(
        [0.01, 0.05, 0.2, 0.5, 0.8, 0.95],
        [0.3, 0.5, 0.8, 1, 1.25, 2],
        [1, 1.5, 2.5],
        ["theta", "rr", "rd", "or"],
        [0.5, 1, 2],
        [0.8, 0.9],
    ):
        if odds >= margin_odds > 1 or (margin_odds == 1 and (odds == 1 or measure != "theta")):
            continue
        risk1, at_margin = srr.treated_risk(risk0, [odds, margin_odds], "or")
        value, margin = srr.effect([risk1, at_margin], risk0, measure).round(12)
        start = time.perf_counter()
        plan = srr.sample_size(value, risk0, measure, power, ratio=ratio, margin=margin).iloc[0]
        seconds = time.perf_counter() - start
        theirs = farrington_manning(risk1, risk0, measure, margin, ratio, power)
        if min(plan.n1, plan.n0) >= 100:
            rows.append([100 * (plan.power - power), 100 * (plan.n0 / theirs - 1), seconds])
    table = pd.DataFrame(rows, columns=["points over the target", "% over the formula", "seconds"])
    print(table.describe(percentiles=[0.05, 0.5, 0.95]).round(2), end="\n\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=2000)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    grid_of_plans()
    print_row("plan", "patients", "power planned", "power found")
    print("|---" * 4 + "|")
    for row in joblib.Parallel(options.jobs, return_as="generator")(
        joblib.delayed(simulated)(name, options.runs) for name in PLANS
    ):
        print_row(*row)


if __name__ == "__main__":
    main()
