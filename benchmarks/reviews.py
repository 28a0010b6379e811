"""How often random-effects intervals cover, in sparse and in heterogeneous reviews.

Gives the figures under "Random effects" in docs/calibration.md.

python benchmarks/reviews.py [--runs 1000] [--only WORD ...]
"""

from __future__ import annotations

import argparse
import warnings
import zlib
from typing import NamedTuple

import joblib
import numpy as np
from calibration import AIM, print_row
from scenarios import covers
from scipy import special

import switchrr as srr

SIZES = [3, 5, 15, 40]


class Setting(NamedTuple):
    """The typical baseline risk, and the mean and spread of the trials' log RR or −log SR."""

    baseline: float
    measure: str
    mean: float
    tau: float
    is_skewed: bool = False

    def treated_risks(self, rng, baselines):
        size = len(baselines)
        deviations = 1 - rng.exponential(size=size) if self.is_skewed else rng.normal(size=size)
        effects = self.mean + self.tau * deviations
        if self.measure == "rr":
            return (baselines * np.exp(effects)).clip(0, 1)
        return (1 - (1 - baselines) * np.exp(-effects)).clip(0, 1)

    def truth(self):
        """θ; or for a rise in the RR, which has no one θ, that RR."""
        if self.measure == "rr" and self.mean > 0:
            return "rr", np.exp(self.mean)
        return "theta", np.sign(self.mean) * -np.expm1(-abs(self.mean))


SETTINGS = {
    "rare, RR 0.5, τ = 0.5": Setting(0.005, "rr", np.log(0.5), 0.5),
    "rare, no effect": Setting(0.005, "rr", 0, 0),
    "rare, θ = 0.005, τ = 0.0025": Setting(0.005, "sr", -np.log(0.995), 0.0025),
    "rare, RR 2, τ = 0.5": Setting(0.005, "rr", np.log(2), 0.5),
    "common, RR 0.7, τ = 0.3": Setting(0.2, "rr", np.log(0.7), 0.3),
    "common, RR 0.7, τ = 0.3, skewed": Setting(0.2, "rr", np.log(0.7), 0.3, is_skewed=True),
    "common, θ = 0.2, τ = 0.1": Setting(0.2, "sr", -np.log(0.8), 0.1),
}


def one_review(rng, setting: Setting, n_studies: int) -> list[float]:
    """Whether each interval covers: exact, REML, and the exact ones for τ² and for a new trial."""
    n = rng.integers(50, 500, size=n_studies)
    baselines = special.expit(special.logit(setting.baseline) + rng.normal(0, 0.5, n_studies))
    events = rng.binomial(n, [setting.treated_risks(rng, baselines), baselines])
    studies = {"events1": events[0], "n1": n, "events0": events[1], "n0": n}
    exact, reml = (srr.meta_analysis(studies, method) for method in ("exact", "reml"))
    measure, truth = setting.truth()
    found = [
        covers(
            each.effects() if measure == "theta" else each.measures().query("measure == 'rr'"),
            truth,
        )
        for each in (exact, reml)
    ]
    treated = setting.treated_risks(rng, np.array([setting.baseline])).item()
    if not events.any():
        return [*found, np.nan, np.nan]
    new = exact.prediction_interval(setting.baseline)
    is_own_scale = (exact.scale == "log RR") == (setting.measure == "rr") and measure == "theta"
    low, high = exact.tau2_conf_int
    return [
        *found,
        low <= setting.tau**2 <= high if is_own_scale else np.nan,
        new.low <= srr.effect(treated, setting.baseline) <= new.high,
    ]


def simulate_cell(name: str, n_studies: int, runs: int) -> np.ndarray:
    rng = np.random.default_rng(zlib.crc32(f"{name} {n_studies}".encode()))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return np.nanmean([one_review(rng, SETTINGS[name], n_studies) for _ in range(runs)], axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the settings' names")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    names = [name for name in SETTINGS if any(word in name for word in options.only)]
    cells = joblib.Parallel(options.jobs)(
        joblib.delayed(simulate_cell)(name, size, options.runs) for name in names for size in SIZES
    )
    tables = np.reshape(cells, (len(names), len(SIZES), -1)).transpose(2, 0, 1)
    for interval, table in zip(
        ["exact", "REML", "exact, τ²", "exact, new trial"], tables, strict=True
    ):
        print()
        print_row(interval, *(f"{size} trials" for size in SIZES))
        print("|---" * (len(SIZES) + 1) + "|")
        for name, row in zip(names, table, strict=True):
            if np.isnan(row).any():  # τ² is on the scale of θ, so a rise in the RR has no truth
                continue
            print_row(name, *(f"{x:.3f}" if x >= AIM else f"**{x:.3f}**" for x in row))


if __name__ == "__main__":
    main()
