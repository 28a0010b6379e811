"""How often the tests of funnel asymmetry reject, where nothing went unpublished.

Prints the table under "Funnel asymmetry" in docs/calibration.md.

python benchmarks/asymmetry.py [--runs 2000]
"""

from __future__ import annotations

import argparse
import itertools
import warnings
import zlib

import joblib
import numpy as np
from calibration import print_row
from scipy import special

import switchrr as srr

TESTS = ["Peters", "Harbord", "Egger"]
N_STUDIES = 20
# The measure that is constant, its value, and the spread of its log between the trials.
EFFECTS = {
    "no effect": ("or", 1.0, 0.0),
    "fall, OR 0.6": ("or", 0.6, 0.0),
    "fall, OR 0.6, τ = 0.3": ("or", 0.6, 0.3),
    "fall, θ = −0.3": ("theta", -0.3, 0.0),
    "rise, OR 1.7": ("or", 1.7, 0.0),
    "rise, OR 1.7, τ = 0.3": ("or", 1.7, 0.3),
    "rise, RR 1.4": ("rr", 1.4, 0.0),
    "rise, θ = 0.1": ("theta", 0.1, 0.0),
}
# What the logit of the baseline risk gains as a trial's size is divided by e.
PATIENTS = {"alike": 0.0, "sicker in small trials": 0.6}


def one_review(rng, effect: str, patients: str) -> np.ndarray:
    measure, value, tau = EFFECTS[effect]
    log_sizes = rng.uniform(np.log(30), np.log(1000), N_STUDIES)
    logits = special.logit(0.15) + PATIENTS[patients] * (np.log(170) - log_sizes)
    baselines = special.expit(logits + rng.normal(0, 0.3, N_STUDIES))
    values = value * np.exp(rng.normal(0, tau, N_STUDIES))
    n = np.exp(log_sizes).round().astype(int)
    events = rng.binomial(n, [srr.treated_risk(baselines, values, measure).clip(0, 1), baselines])
    studies = {"events1": events[0], "n1": n, "events0": events[1], "n0": n}
    return srr.meta_analysis(studies, "mh").asymmetry().p_value[TESTS].to_numpy() < 0.05


def rejections(effect: str, patients: str, runs: int) -> np.ndarray:
    rng = np.random.default_rng(zlib.crc32(f"{effect} {patients}".encode()))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", srr.SwitchWarning)
        return np.mean([one_review(rng, effect, patients) for _ in range(runs)], axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=2000)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    cells = joblib.Parallel(options.jobs)(
        joblib.delayed(rejections)(*each, options.runs)
        for each in itertools.product(EFFECTS, PATIENTS)
    )
    print_row("effect", *(f"{test}, {kind}" for kind in ("alike", "sicker") for test in TESTS))
    print("|---" * 7 + "|")
    for name, row in zip(EFFECTS, np.reshape(cells, (len(EFFECTS), -1)), strict=True):
        print_row(name, *(f"{x:.1%}" if x <= 0.08 else f"**{x:.1%}**" for x in row))


if __name__ == "__main__":
    main()
