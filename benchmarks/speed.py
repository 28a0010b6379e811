"""switchrr against what people would run instead. Prints the tables of docs/speed.md.

    python benchmarks/speed.py [--only WORD ...]

Needs the "benchmarks" extra, and Rscript with metafor and lme4 for four rows.
"""

from __future__ import annotations

import argparse
import gc
import platform
import statistics
import sys
import time
import warnings

import numpy as np
import pandas as pd
import scipy
import statsmodels
from everyday import EVERYDAY
from waits import WAITS
from workloads import WORKLOADS, Race, peak_bytes


def timed(function) -> tuple[float, object]:
    gc.collect()
    start = time.perf_counter()
    answer = function()
    return time.perf_counter() - start, answer


def seconds(value: float) -> str:
    return f"{value:.3g} s" if value >= 1 else f"{1000 * value:.3g} ms"


def megabytes(value: float) -> str:
    return f"{value / 1e6:,.{0 if value > 1e7 else 1}f} MB"


def missed(race: Race, how: str) -> None:
    print(f"Missed, for {race.work}: {how}.", file=sys.stderr)


def memory_cell(race: Race) -> str:
    if race.memory_aim is None:
        return ""
    if race.their_time is not None and race.peaks is None:  # the other runs in R
        return megabytes(peak_bytes(race.ours))
    ours, theirs = race.peaks() if race.peaks else map(peak_bytes, (race.ours, race.theirs))
    if theirs / ours < race.memory_aim or ours > race.most_bytes:
        missed(race, "it takes too much memory")
    return f"{megabytes(ours)}, against {megabytes(theirs)}"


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
    own, other = statistics.median(ours), statistics.median(theirs) * race.their_scale
    ratio = f"{other / own:.1f}× faster" if other > own else f"{own / other:.1f}× as long"
    cells = [race.work, race.peer, seconds(own), seconds(other), ratio, memory_cell(race)]
    print("| " + " | ".join(cells) + " |", flush=True)
    if other / own < race.aim:
        missed(race, f"the other should take at least {race.aim:.3g} times as long")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the workloads' names")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    versions = ", ".join(
        f"{each.__name__} {each.__version__}" for each in (np, scipy, pd, statsmodels)
    )
    print(f"Python {platform.python_version()}, {versions}")
    for workloads in (EVERYDAY, WAITS, WORKLOADS):
        print("\n| work | against | switchrr | other | ratio | peak memory |\n" + "|---" * 6 + "|")
        for workload in workloads:
            if any(word in workload.__name__ for word in options.only):
                for race in workload():
                    run(race)


if __name__ == "__main__":
    main()
