"""How often 95% intervals cover the truth.

Gives the figures under "Intervals when the model is right" in docs/calibration.md.

python benchmarks/calibration.py [--runs 1000] [--only WORD ...]
"""

from __future__ import annotations

import argparse
import itertools
import warnings
import zlib

import joblib
import numpy as np
from scenarios import BASELINES, SCENARIOS, THETAS, covers
from scipy import stats

import switchrr as srr

SIZES = [50, 200, 1000]
RISKS = [0.02, 0.1, 0.3, 0.5, 0.8, 0.95]
EFFECTS = [-0.7, -0.3, -0.1, 0, 0.01, 0.1, 0.3, 0.7]
AIM = 0.93
# These warnings are about the model, not the interval. wrong_models.py counts them.
MODEL_CHECKS = ("The likelihood fit is in doubt", "The modifiers use")


def exact_coverage(ci: str) -> list[float]:
    """Sum over every possible table, for each point of the grid."""
    coverages = []
    for n in SIZES:
        events = np.arange(n + 1)
        treated, control = (each.ravel() for each in np.meshgrid(events, events, indexing="ij"))
        effects = srr.two_by_two(treated, n, control, n, ci).effects()
        for baseline, theta in itertools.product(RISKS, EFFECTS):
            risks = srr.treated_risk(baseline, theta), baseline
            chance = np.outer(*(stats.binom.pmf(events, n, risk) for risk in risks)).ravel()
            coverages.append(chance @ ((effects.conf_low <= theta) & (theta <= effects.conf_high)))
    return coverages


def simulate_cell(name: str, outcome: str, theta: float, runs: int) -> tuple[float, float]:
    """The share of runs that cover, and the share that warn."""
    rng = np.random.default_rng(zlib.crc32(f"{name} {outcome} {theta}".encode()))
    covered = warned = 0
    for _ in range(runs):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", srr.SwitchWarning)
            covered += covers(*SCENARIOS[name](rng, BASELINES[outcome], theta))
        warned += any(not str(each.message).startswith(MODEL_CHECKS) for each in caught)
    return covered / runs, warned / runs


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--only", nargs="+", default=[""], help='parts of names, or "exact"')
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    if any(word in "exact" for word in options.only):
        print("| interval | minimum | mean |\n|---|---|---|")
        for ci in ("score", "delta"):
            coverages = exact_coverage(ci)
            print_row(ci, f"{min(coverages):.3f}", f"{np.mean(coverages):.3f}")
    print()
    print_row("interval", "outcome", *(f"θ = {theta}" for theta in THETAS), "most runs warned")
    print("|---" * (len(THETAS) + 3) + "|")
    names = [name for name in SCENARIOS if any(word in name for word in options.only)]
    for name in names:
        cells = joblib.Parallel(options.jobs)(
            joblib.delayed(simulate_cell)(name, outcome, theta, options.runs)
            for outcome, theta in itertools.product(BASELINES, THETAS)
        )
        for outcome, row in zip(BASELINES, np.reshape(cells, (len(BASELINES), -1, 2)), strict=True):
            shares = [f"{share:.3f}" if share >= AIM else f"**{share:.3f}**" for share in row[:, 0]]
            print_row(name, outcome, *shares, f"{row[:, 1].max():.0%}")
    print(f"\nMonte Carlo standard error at 0.95: {np.sqrt(0.95 * 0.05 / options.runs):.3f}")


if __name__ == "__main__":
    main()
