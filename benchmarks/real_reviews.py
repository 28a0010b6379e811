"""Every method of pooling, on a table of real meta-analyses.

python benchmarks/real_reviews.py TABLE

TABLE is a CSV with one row a study: review, analysis, events1, n1, events0, n0. Prints the table
under "Real reviews" in docs/calibration.md, and the analyses on which the methods disagree most.
"""

from __future__ import annotations

import argparse
import re
import warnings

import joblib
import pandas as pd
from calibration import print_row

import switchrr as srr

METHODS = ["reml", "dl", "pm", "exact", "common", "mh", "ml"]
WARNINGS = {
    "excludes the Mantel–Haenszel θ": "excludes the Mantel",
    "regime in doubt": "regime",
    "sparseness matters": "are sparse",
    "a limit is under half of Mantel–Haenszel's": "may rule out too much",
    "the RR shows what θ does not": "but the pooled RR does",
}


def analyses_in(path: str) -> dict[tuple[str, str], pd.DataFrame]:
    table = pd.read_csv(path)
    return dict(list(table.groupby(["review", "analysis"], sort=False)))


def check_limits(review: srr.MetaResult, mantel_haenszel: pd.Series, name: object) -> None:
    """No upper limit is silently short, and a prediction interval holds the confidence interval."""
    own = review.effects().iloc[0]
    if 0 <= own.conf_high < mantel_haenszel.conf_high / 2:
        assert any("Mantel–Haenszel" in message for message in review.warnings), name
    if "New study" in review.summary().facts:
        new = review.prediction_interval()
        assert new.low <= own.conf_low <= own.conf_high <= new.high, name


def pooled_every_way(key: tuple[str, str], studies: pd.DataFrame) -> list[dict]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", srr.SwitchWarning)
        rows, mantel_haenszel = [], srr.meta_analysis(studies, "mh").effects().iloc[0]
    for method in METHODS:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", srr.SwitchWarning)
            review = srr.meta_analysis(studies, method)
            summary, findings = review.summary(), review.findings().iloc[0]
        assert not re.search(r"\bnan\b", summary.as_text()), (key, method)
        said = " ".join(review.warnings)
        check_limits(review, mantel_haenszel, (key, method))
        rows.append(
            {"analysis": " ".join(key), "method": method, "any": bool(said)}
            | {name: words in said for name, words in WARNINGS.items()}
            | review.effects().iloc[0][["theta", "conf_low", "conf_high", "p_value"]].to_dict()
            | {
                "change": findings.change_per_1000,
                "width": findings.change_high - findings.change_low,
            }
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    found = joblib.Parallel(options.jobs)(
        joblib.delayed(pooled_every_way)(*each) for each in analyses_in(options.table).items()
    )
    table = pd.DataFrame([row for rows in found for row in rows])
    shares = table.groupby("method", sort=False)[["any", *WARNINGS]].mean()
    print_row("method", "any warning", *WARNINGS)
    print("|---" * (len(WARNINGS) + 2) + "|")
    for method, row in shares.iterrows():
        print_row(f'`"{method}"`', *(f"{share:.1%}" for share in row))
    # The range of the estimates, as a share of the width of a typical interval.
    each = table.groupby("analysis")
    discord = (each.change.max() - each.change.min()) / each.width.median()
    for name in discord.nlargest(20).index:
        print(f"\n{name}", each.get_group(name).iloc[:, [1, 2, 7, 8, 9, 10, 11]].round(4), sep="\n")


if __name__ == "__main__":
    main()
