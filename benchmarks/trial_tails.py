"""Each tail of a trial's intervals by itself, and its tests of interaction.

Gives the figures on `trial` and its subgroups in docs/calibration.md.

python benchmarks/trial_tails.py [--runs 1200] [--table NAME ...] [--only WORD ...]
"""

from __future__ import annotations

import argparse
import warnings
import zlib

import joblib
import numpy as np
import pandas as pd
from calibration import print_row
from trial_designs import (
    CLUSTERED,
    DESIGNS,
    FEW_EVENTS,
    IMPUTED,
    REGIONAL_DROPOUT,
    REVIEWED,
    SUBGROUPS,
    UNDECLARED,
    Trial,
)

import switchrr as srr

MEASURES = {"theta": "θ", "rr": "RR", "rd": "RD", "or": "OR"}
MOST_IN_A_TAIL = 0.036


def misses(row, truth):
    """Whether an interval lies wholly below the truth, and wholly above it."""
    return {"below": row.conf_high < truth - 1e-12, "above": row.conf_low > truth + 1e-12}


def analysed(trial):
    """The report, and the last arm's crude and adjusted measures."""
    report = srr.trial(trial.study.formula, trial.study.data, treatment="a", **trial.options)
    table = report.measures()
    crude, adjusted = (
        table[table.analysis == name].tail(7).set_index("measure") for name in ("crude", "adjusted")
    )
    return report, crude, adjusted


def tails(draw, rng):
    trial = draw(rng)
    _, crude, adjusted = analysed(trial)
    found = {}
    for measure, label in MEASURES.items():
        truth = srr.effect(trial.study.risk1, trial.study.risk0, measure)
        for side, missed in misses(adjusted.loc[measure], truth).items():
            found[f"{label} {side}"] = missed
    has_effect = trial.study.risk1 != trial.study.risk0
    for name, table in [("power", adjusted), ("crude power", crude)]:
        found[name] = any(misses(table.loc["theta"], 0).values()) if has_effect else np.nan
    return found


def undeclared(draw, rng):
    trial = draw(rng)
    report, _, adjusted = analysed(trial)
    truth = srr.effect(trial.study.risk1, trial.study.risk0)
    missed = any(misses(adjusted.loc["theta"], truth).values())
    warned = any("allocation=" in text or "dropout=" in text for text in report.warnings)
    return {"it misses": missed, "it warns": warned, "it misses, unwarned": missed and not warned}


def interactions(draw, rng):
    found = {}
    for measure, label in MEASURES.items():
        data = draw(rng, measure)
        options = {"measure": measure, "cluster": "cluster" if "cluster" in data else None}
        subgroups = srr.trial("y ~ x", data, treatment="a", **options).subgroups("level")
        found[label] = subgroups.effects().p_interaction[0] < 0.05
    return found


def regions(draw, rng):
    subgroups = analysed(draw(rng))[0].subgroups("region").effects()
    found = {"interaction": subgroups.p_interaction[0] < 0.05}
    for row, name in enumerate(["other region", "that region"]):
        found |= {f"{name}, {side}": x for side, x in misses(subgroups.iloc[row], 0).items()}
    return found


def reviewed(design, rng):
    draw, method = design
    reports = {name: analysed(Trial(draw(rng), CLUSTERED))[0] for name in "abcd"}
    found = misses(srr.meta_analysis(reports, method).effects().iloc[0], 0)
    return {f"θ {side}": missed for side, missed in found.items()}


def imputed(draw, rng):
    reports = [srr.trial("y ~ x", data, treatment="a", measure="rr") for data in draw(rng)]
    pooled = srr.pool_imputations(reports).subgroups("level")
    return {"interaction": pooled.effects().p_interaction[0] < 0.05}


def robust_fit(draw, rng):
    study = draw(rng)
    fit = srr.glm(study.formula, study.data, treatment="a").fit(method="robust")
    found = misses(fit.effects().iloc[0], srr.effect(study.risk1, study.risk0))
    warned = any("lopsided" in text for text in fit.warnings)
    return {f"θ {side}": missed for side, missed in found.items()} | {
        "it warns": warned,
        "below, unwarned": found["below"] and not warned,
    }


TABLES = {
    "tails": (DESIGNS, tails),
    "undeclared": (UNDECLARED, undeclared),
    "interactions": (SUBGROUPS, interactions),
    "regions": (REGIONAL_DROPOUT, regions),
    "reviewed": (REVIEWED, reviewed),
    "imputed": (IMPUTED, imputed),
    "robust": (FEW_EVENTS, robust_fit),
}


def simulate_row(table: str, name: str, runs: int) -> pd.Series:
    designs, analyse = TABLES[table]
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", srr.SwitchWarning)
        return pd.DataFrame([analyse(designs[name], rng) for _ in range(runs)], dtype=float).mean()


def written(column: str, share: float) -> str:
    text = "–" if np.isnan(share) else f"{100 * share:.1f}"
    is_tail = column.endswith(("below", "above"))
    return f"**{text}**" if is_tail and share > MOST_IN_A_TAIL else text


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1200)
    parser.add_argument("--table", nargs="+", choices=list(TABLES), default=list(TABLES))
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the designs' names")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    for table in options.table:
        names = [name for name in TABLES[table][0] if any(word in name for word in options.only)]
        rows = joblib.Parallel(options.jobs, return_as="generator")(
            joblib.delayed(simulate_row)(table, name, options.runs) for name in names
        )
        for name, row in zip(names, rows, strict=True):
            if name == names[0]:
                print()
                print_row("trial", *row.index)
                print("|---" * (len(row) + 1) + "|")
            print_row(name, *(written(*each) for each in row.items()))


if __name__ == "__main__":
    main()
