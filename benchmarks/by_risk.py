"""Whether θ carries over between a trial's groups of baseline risk.

python benchmarks/by_risk.py [--runs 400]                 # simulated trials, and coin tosses
python benchmarks/by_risk.py --ist IST --gusto GUSTO [--figure FILE]

Gives the figures under "Subgroups and groups of baseline risk" in docs/calibration.md, and under
"Within one trial" in docs/carrying-over.md, which says where the two files come from.
"""

from __future__ import annotations

import argparse
import warnings
import zlib
from pathlib import Path

import joblib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from calibration import print_row
from scipy import special

import switchrr as srr

REFERENCE = Path(__file__).parents[1] / "tests" / "reference"
COVARIATES = [f"x{i}" for i in range(8)]
# The constant measure, its value, and the patients.
SIMULATED = {
    "no effect, 1,500 patients": ("theta", 0.0, 1500),
    "θ = −0.4, 1,500": ("theta", -0.4, 1500),
    "θ = 0.1, 1,500": ("theta", 0.1, 1500),
    "θ = 0.1, 8,000": ("theta", 0.1, 8000),
    "OR 2.2, 1,500": ("or", 2.2, 1500),
    "OR 2.2, 8,000": ("or", 2.2, 8000),
}
COHORTS = {
    "nhefs": "death ~ age + sex + smokeyrs",
    "indomethacin": "pancreatitis ~ age + risk + sex",
    "rotterdam": "death ~ age + nodes",
    "gbsg": "status ~ age + nodes + size + pgr",
}
IST = "AGE + SEX + RSBP + RCONSC + RDELAY + STYPE"
IST_OUTCOMES = {
    "NCB14": "any bleed outside the skull",
    "TRAN14": "a major one",
    "H14": "haemorrhagic stroke",
    "ISC14": "ischaemic stroke",
    "ID14": "death by day 14",
    "OCCODE <= 2": "dead or dependent at 6 months",
}


def simulated(rng, name: str) -> tuple[str, pd.DataFrame]:
    """Three covariates predict the outcome, and five are noise."""
    measure, value, n = SIMULATED[name]
    data = pd.DataFrame(rng.normal(size=(n, 8)), columns=COVARIATES).assign(
        a=rng.integers(2, size=n)
    )
    baseline = special.expit(-2 + data[COVARIATES[:3]] @ [0.8, 0.6, 0.4])
    risk = np.where(data.a, srr.treated_risk(baseline, value, measure), baseline)
    return f"y ~ {' + '.join(COVARIATES)}", data.assign(y=rng.random(n) < risk)


def rates(name: str, runs: int) -> np.ndarray:
    """How often the verdict is against θ, and θ's test of interaction rejects."""
    rng, found = np.random.default_rng(zlib.crc32(name.encode())), []
    if name in COHORTS:
        path = REFERENCE / f"{name}.csv"
        cohort = pd.read_csv(path) if path.exists() else srr.datasets.load(name)
    for _ in range(runs):
        if name in COHORTS:
            formula, data = COHORTS[name], cohort.assign(a=rng.integers(2, size=len(cohort)))
        else:
            formula, data = simulated(rng, name)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", srr.SwitchWarning)
            groups = srr.trial(formula, data, treatment="a").by_risk(rng=rng)
        found.append(["against θ" in groups.verdict, groups.effects().p_interaction[0] < 0.05])
    return np.mean(found, axis=0)


def real_trials(ist_path: str, gusto_path: str):
    ist, gusto = srr.read_table(ist_path), srr.read_table(gusto_path)
    ist["OCCODE"] = ist.OCCODE.where(ist.OCCODE.between(1, 4))
    heparin = ist[ist.RXHEP != "L"].assign(a=lambda d: d.RXHEP != "N")
    for drug, data, other in [
        ("heparin", heparin, "RXASP"),
        ("aspirin", ist.assign(a=ist.RXASP == "Y"), "RXHEP"),
    ]:
        for outcome, words in IST_OUTCOMES.items():
            yield (
                f"IST, {drug}",
                words,
                srr.trial(f"{outcome} ~ {IST} + {other}", data, treatment="a"),
            )
    formula = "day30 ~ age + sex + Killip + sysbp + pulse + pmi + miloc"
    for arm in ("tPA", "SK+tPA"):
        report = srr.trial(
            formula, gusto, treatment="tx", control="SK", subset=gusto.tx.isin(["SK", arm])
        )
        yield f"GUSTO-I, {arm}", "death by day 30", report


def print_real_trials(ist: str, gusto: str, figure: str | None) -> None:
    print_row(
        "trial",
        "outcome",
        "θ",
        "c",
        "risk spread",
        "evidence for the OR",
        "for the RD",
        "fits clearly better",
        "clearly worse",
    )
    print("|---" * 9 + "|")
    for row, (trial, outcome, report) in enumerate(real_trials(ist, gusto)):
        groups = report.by_risk()
        table = groups.stability().set_index("measure")
        evidence = [
            "{:.1f} ({:.1f} to {:.1f})".format(
                *table.loc[name, "evidence":"evidence_high"].astype(float).round(1) + 0.0
            )
            for name in ("or", "rd")
        ]
        clear = [
            ", ".join(table.index[table.verdict == f"clearly {word} than θ"].str.upper())
            for word in ("better", "worse")
        ]
        first = table.iloc[0]
        figures = f"{first.estimate:.2g}", f"{first.c_statistic:.2f}", f"{first.risk_spread:.1f}"
        print_row(
            trial, outcome, *(each.replace("-", "−") for each in (*figures, *evidence)), *clear
        )
        if figure and not row:
            groups.plot().figure.savefig(figure, dpi=110)
            plt.close()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=400)
    parser.add_argument("--jobs", type=int, default=-1)
    for name in ("ist", "gusto", "figure"):
        parser.add_argument(f"--{name}")
    options = parser.parse_args()
    if options.ist and options.gusto:
        print_real_trials(options.ist, options.gusto, options.figure)
        return
    names = [*SIMULATED, *COHORTS]
    cells = joblib.Parallel(options.jobs, return_as="generator")(
        joblib.delayed(rates)(name, options.runs) for name in names
    )
    print_row("trials", "verdict against θ", "θ's interaction has p < 0.05")
    print("|---" * 3 + "|")
    for name, row in zip(names, cells, strict=True):
        print_row(
            f"a coin toss in `{name}`" if name in COHORTS else name, *(f"{x:.1%}" for x in row)
        )


if __name__ == "__main__":
    main()
