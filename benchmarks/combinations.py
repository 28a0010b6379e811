"""Thousands of combinations of options, each held to the facts in tests/combinations.py.

python benchmarks/combinations.py [--runs 2000] [--first 0] [--call trial]

Run number n is always the same combination and data, so --first n --runs 1 repeats it.
"""

from __future__ import annotations

import argparse
import collections
import sys
import tempfile
import warnings
from pathlib import Path

import joblib
import matplotlib
import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

# Half of the runs are trials, which have the most options.
CALLS = ["trial", "glm", "trial", "robust glm", "trial", "stratified", "trial", "doubly_robust"]
SHARE_DRAWN = 0.05


def faults_of(run, call):
    from tests import combinations

    matplotlib.use("Agg")
    warnings.simplefilter("ignore")
    warnings.simplefilter("error", RuntimeWarning)
    call, faults = call or CALLS[run % len(CALLS)], []
    choice = combinations.drawn(call, np.random.default_rng(run))
    with tempfile.TemporaryDirectory() as folder:
        for name, check in combinations.checks(
            call, choice, run, Path(folder), SHARE_DRAWN
        ).items():
            try:
                check()
            except Exception as error:
                text = " ".join(f"{type(error).__name__}: {error}".split())
                faults.append((call, name, f"run {run}, {[*choice.values()]}: {text[:600]}"))
    return faults


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--call", choices=sorted(set(CALLS)))
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    runs = range(options.first, options.first + options.runs)
    found = collections.defaultdict(list)
    for faults in joblib.Parallel(options.jobs)(
        joblib.delayed(faults_of)(run, options.call) for run in runs
    ):
        for call, name, text in faults:
            found[call, name].append(text)
    for (call, name), texts in sorted(found.items()):
        print(f"{call}, {name}: {len(texts)} failed", *texts[:3], sep="\n  ")
    print(f"{sum(map(len, found.values()))} checks failed in {len(runs):,} combinations.")
    sys.exit(bool(found))


if __name__ == "__main__":
    main()
