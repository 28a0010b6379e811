"""Which measure carries over between the trials of real meta-analyses.

python benchmarks/carrying_over.py TABLE [--figure docs/carrying-over.png]

TABLE is as for real_reviews.py. Prints the tables of docs/carrying-over.md.
"""

from __future__ import annotations

import argparse
import warnings
import zlib

import joblib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from calibration import print_row
from real_reviews import analyses_in
from scipy import optimize
from statsmodels.stats.proportion import proportion_confint

import switchrr as srr

RIVALS = {"or": "OR", "rr": "RR", "sr": "SR", "rd": "RD"}
DIRECTIONS = ["falls", "rises"]
BANDS = {"under 5%": 0.05, "5% to 20%": 0.2, "20% to 50%": 0.5, "over 50%": 1}
# The measure that is true, and the coefficient of variation of its size between trials.
TRUTHS = {
    "constant θ": ("theta", 0),
    "θ varying at random": ("theta", 0.5),
    "constant OR": ("or", 0),
    "OR varying at random": ("or", 0.5),
    "constant RR": ("rr", 0),
}


def compared(studies: pd.DataFrame) -> dict | None:
    """Which measures are clearly better than θ (1) or worse (−1), if the RR shows an effect."""
    review = srr.meta_analysis(studies, "mh")
    ratio = review.measures().set_index("measure").loc["rr"]
    if ratio.conf_low <= 1 <= ratio.conf_high:
        return None
    table = review.stability().set_index("measure")
    return (np.sign(table.evidence) * table.verdict.str.startswith("clearly")).to_dict() | {
        "direction": DIRECTIONS[int(ratio.estimate > 1)],
        "baseline": studies.events0.sum() / studies.n0.sum(),
        "patients": (studies.n1 + studies.n0).sum(),
        "theta has the least error": table.mean_error["theta"] <= table.mean_error.min() + 1e-9,
    }


def simulated(rng, studies: pd.DataFrame, measure: str, variation: float) -> pd.DataFrame:
    """The same arms and control risks, under an effect that gives as many treated events."""
    baseline = ((studies.events0 + 0.5) / (studies.n0 + 1)).to_numpy()

    def risks(size):
        value = np.sign(size) * -np.expm1(-np.abs(size)) if measure == "theta" else np.exp(size)
        return srr.treated_risk(baseline, value, measure).clip(0, 1)

    events = np.clip(studies.events1.sum(), 0.5, studies.n1.sum() - 0.5)
    size = optimize.brentq(lambda size: studies.n1 @ risks(size) - events, -20, 20)
    if variation:
        size = size * rng.gamma(variation**-2, variation**2, len(studies))
    return studies.assign(
        events1=rng.binomial(studies.n1, risks(size)), events0=rng.binomial(studies.n0, baseline)
    )


def real_and_simulated(key: tuple[str, str], studies: pd.DataFrame) -> list[dict]:
    rng = np.random.default_rng(zlib.crc32(" ".join(key).encode()))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", srr.SwitchWarning)
        if (real := compared(studies)) is None:
            return []
        found = {"real": real} | {
            name: compared(simulated(rng, studies, *truth)) for name, truth in TRUTHS.items()
        }
    return [
        row | {"data": name, "review": key[0]}
        for name, row in found.items()
        if row is not None and row["direction"] == real["direction"]
    ]


def print_table(heading: str, groups: dict[str, pd.DataFrame], rivals: list[str]) -> None:
    print()
    names = [f"{a} over {b}" for r in rivals for a, b in [(RIVALS[r], "θ"), ("θ", RIVALS[r])]]
    print_row(heading, "analyses", *names, "any over θ")
    print("|---" * (len(names) + 3) + "|")
    for name, part in groups.items():
        shares = [(sign * part[rival] > 0).mean() for rival in rivals for sign in (1, -1)]
        shares.append((part[list(RIVALS)] > 0).any(axis=1).mean())
        print_row(name, len(part), *(f"{share:.0%}" for share in shares))


def draw(table: pd.DataFrame, path: str) -> None:
    figure, panels = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
    lines = {
        "real": ("Cochrane analyses, with 95% limits", "#222222", "o"),
        "constant OR": ("simulated with a constant OR", "#D55E00", "^"),
        "θ varying at random": ("simulated with θ varying at random", "#56B4E9", "D"),
        "constant θ": ("simulated with a constant θ", "#0072B2", "s"),
    }
    for ax, direction in zip(panels, DIRECTIONS, strict=True):
        for data, (label, colour, marker) in lines.items():
            part = table[(table.direction == direction) & (table.data == data)]
            clear = (part["or"] > 0).groupby(part.band, observed=False)
            style = "-" if data == "real" else ":"
            ax.plot(
                list(BANDS), 100 * clear.mean(), style, color=colour, marker=marker, label=label
            )
            if data == "real":
                low, high = proportion_confint(clear.sum(), clear.size(), method="wilson")
                ax.vlines(list(BANDS), 100 * low, 100 * high, color=colour)
        ax.set(title=f"Risk {direction} with treatment", xlabel="Risk in the control arms")
        ax.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("Analyses in which the odds ratio\nfits clearly better than θ, %")
    panels[0].legend(frameon=False, loc="upper left")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table")
    parser.add_argument("--figure")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    found = joblib.Parallel(options.jobs)(
        joblib.delayed(real_and_simulated)(*each) for each in analyses_in(options.table).items()
    )
    table = pd.DataFrame([row for rows in found for row in rows])
    table["band"] = pd.cut(table.baseline, [-1, *BANDS.values()], labels=list(BANDS))
    real = table[table.data == "real"]
    largest = real.sort_values("patients", kind="stable").groupby("review").tail(1)
    groups = {f"risk {name}": part for name, part in real.groupby("direction")}
    groups |= {f"{name}, one a review": part for name, part in largest.groupby("direction")}
    print_table("", groups, list(RIVALS))
    by_band = real.groupby(["direction", "band"], observed=True)
    print_table("control risk", {", ".join(key): part for key, part in by_band}, ["or"])
    by_truth = {
        f"{direction}, {truth}": table[(table.direction == direction) & (table.data == truth)]
        for direction in DIRECTIONS
        for truth in TRUTHS
    }
    print_table("simulated", by_truth, ["or"])
    print()
    for name, part in by_truth.items():
        print(
            f"{name}: θ has the least mean_error in {part['theta has the least error'].mean():.0%}"
        )
    if options.figure:
        draw(table, options.figure)


if __name__ == "__main__":
    main()
