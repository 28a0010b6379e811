"""switchrr against what people would run instead. Prints the table of docs/speed.md.

    python benchmarks/speed.py [--only WORD ...]

Needs the "benchmarks" extra, and Rscript with metafor and lme4 for two rows.
"""

from __future__ import annotations

import argparse
import gc
import platform
import statistics
import sys
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import scipy
import statsmodels
from workloads import WORKLOADS, Race


def timed(function) -> tuple[float, object]:
    gc.collect()
    start = time.perf_counter()
    answer = function()
    return time.perf_counter() - start, answer


def peak_bytes(function) -> int:
    gc.collect()
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def seconds(value: float) -> str:
    return f"{value:.3g} s" if value >= 1 else f"{1000 * value:.3g} ms"


def print_row(race: Race, what: str, ours: float, theirs: float, aim: float, write) -> None:
    if aim >= 1:
        ratio = f"{theirs / ours:.1f}× {'less' if what else 'faster'}"
    else:
        ratio = f"{ours / theirs:.1f}× as much"
    cells = [race.work + what, race.peer, write(ours), write(theirs), ratio]
    print("| " + " | ".join(cells) + " |", flush=True)
    if theirs / ours < aim:
        print(f"Missed: the other should cost at least {aim:.3g} times ours.", file=sys.stderr)


def run(race: Race) -> None:
    """Check one untimed answer of each, then time the two in turn."""
    race.check(race.ours(), race.theirs())
    ours, theirs = [], []
    for _ in range(race.rounds):
        ours.append(timed(lambda: [race.ours() for _ in range(race.calls)])[0] / race.calls)
        if race.their_time is not None:
            theirs.append(race.their_time())
        else:
            theirs.append(timed(lambda: [race.theirs() for _ in range(race.calls)])[0] / race.calls)
    medians = statistics.median(ours), statistics.median(theirs) * race.their_scale
    print_row(race, "", *medians, race.aim, seconds)
    if race.memory_aim:
        peaks = peak_bytes(race.ours), peak_bytes(race.theirs)
        print_row(race, ": peak memory", *peaks, race.memory_aim, lambda n: f"{n / 1e6:,.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the workloads' names")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    versions = ", ".join(
        f"{each.__name__} {each.__version__}" for each in (np, scipy, pd, statsmodels)
    )
    print(f"Python {platform.python_version()}, {versions}\n")
    print("| work | against | switchrr | other | ratio |\n" + "|---" * 5 + "|")
    for workload in WORKLOADS:
        if any(word in workload.__name__ for word in options.only):
            for race in workload():
                run(race)


if __name__ == "__main__":
    main()
