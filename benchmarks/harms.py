"""Adverse events: false alarms among many terms, and speed.

python benchmarks/harms.py ADAE ADSL [--runs 1000]

The files are those of the CDISC pilot study, as in the R package pharmaverseadam. Prints the
figures under "Adverse events" in docs/calibration.md.
"""

from __future__ import annotations

import argparse
import time

import numpy as np
import pandas as pd
from calibration import print_row
from statsmodels.stats.multitest import multipletests

import switchrr as srr

FILTERS = {"event_subset": {"TRTEMFL": "Y"}, "patient_subset": {"SAFFL": "Y"}}


def false_alarms(events: pd.DataFrame, patients: pd.DataFrame, ratio: int, runs: int) -> list[str]:
    rng, alarms = np.random.default_rng(ratio), []
    for _ in range(runs):
        tossed = patients.assign(toss=rng.permutation(len(patients)) % (ratio + 1) > 0)
        for method in ("holm", "fdr_bh"):
            effects = srr.adverse_events(
                events, tossed, treatment="toss", system="AEBODSYS", multiplicity=method, **FILTERS
            ).effects()
            alarms.append((effects["p_adjusted"] < 0.05).any())
        alarms.append(multipletests(effects["p_value"].fillna(1), method="holm")[0].any())
        alarms.append((effects["p_value"] < 0.05).any())
    return [f"{100 * share:.1f}" for share in np.reshape(alarms, (runs, -1)).mean(axis=0)]


def seconds_for_many() -> float:
    rng = np.random.default_rng(0)
    names, terms = np.array([f"S-{i:05}" for i in range(20_000)]), rng.integers(2000, size=100_000)
    patients = {"USUBJID": names, "TRT01A": rng.choice(["placebo", "low", "high"], len(names))}
    events = pd.DataFrame({"USUBJID": rng.choice(names, len(terms))})
    events["AEDECOD"], events["AEBODSYS"] = [f"Term {each}" for each in terms], terms % 27
    start = time.perf_counter()
    str(srr.adverse_events(events, patients, system="AEBODSYS", multiplicity="holm"))
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs=2)
    parser.add_argument("--runs", type=int, default=1000)
    options = parser.parse_args()
    events, patients = map(srr.read_table, options.files)
    print(srr.adverse_events(events, patients, system="AEBODSYS", **FILTERS).table(min_share=0.15))
    print(f"\n100,000 events in 2,000 terms, to the printed table: {seconds_for_many():.1f} s\n")
    print_row("allocation", "Holm", "false discovery rate", "Holm on the score's p", "uncorrected")
    print("|---" * 5 + "|")
    for ratio in (1, 2, 3, 5, 9):
        print_row(f"{ratio}:1", *false_alarms(events, patients, ratio, options.runs))


if __name__ == "__main__":
    main()
