"""Every method of pooling, on a table of real meta-analyses.

python benchmarks/real_reviews.py TABLE [--measures]

TABLE is a CSV with one row a study: review, analysis, events1, n1, events0, n0. Prints how often
each method warns about θ, and the analyses on which the methods disagree most. With --measures it
counts the warnings on the RR, OR and RD instead. See "Real reviews" in docs/calibration.md.
"""

from __future__ import annotations

import argparse
import itertools
import re
import warnings

import joblib
import pandas as pd
from calibration import print_row

import switchrr as srr

METHODS = ["reml", "dl", "pm", "exact", "common", "mh", "ml"]
WARNINGS = {
    "excludes the Mantel–Haenszel θ": "excludes the Mantel",
    "regime in doubt": "regime|disagree on the direction",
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
            | {name: bool(re.search(words, said)) for name, words in WARNINGS.items()}
            | review.effects().iloc[0][["theta", "conf_low", "conf_high", "p_value"]].to_dict()
            | {
                "change": findings.change_per_1000,
                "width": findings.change_high - findings.change_low,
            }
        )
    return rows


def check_warnings(review: srr.MetaResult, studies: pd.DataFrame, method: str) -> None:
    """Each warning that can be checked from outside is there exactly when it is true."""

    def limits(each: srr.MetaResult) -> pd.Series:
        return each.measures().set_index("measure").loc[review.measure]

    said, own = " ".join(review.warnings), limits(review)
    assert "θ" not in said
    assert "SR" not in said
    by_size = limits(srr.meta_analysis(studies, "mh", measure=review.measure)).estimate
    if review.measure == "rd" or 0 < by_size < float("inf"):
        is_inside = own.conf_low - 1e-9 <= by_size <= own.conf_high + 1e-9
        assert ("excludes the Mantel" in said) != is_inside
    if method == "reml":
        widened = srr.meta_analysis(studies, method, True, measure=review.measure)
        is_narrower = limits(widened).conf_high < own.conf_high
        assert any("narrower" in text for text in widened.warnings) == is_narrower


def on_every_measure(key: tuple[str, str], studies: pd.DataFrame) -> list[dict]:
    rows = []
    for method, measure in itertools.product([*METHODS, "mh_random", "peto"], ["rr", "or", "rd"]):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", srr.SwitchWarning)
            try:
                review = srr.meta_analysis(studies, method, measure=measure)
                text = repr(review) + review.grade_table().as_text()
                assert not re.search(r"\bnan\b", text)
                check_warnings(review, studies, method)
            except Exception as error:
                raise RuntimeError(f"{key}, {method}, {measure}") from error
        rows.append({"method": method, "measure": measure, "any": bool(review.warnings)})
    return rows


def print_measures(analyses: dict, jobs: int) -> None:
    found = joblib.Parallel(jobs)(joblib.delayed(on_every_measure)(*x) for x in analyses.items())
    table = pd.DataFrame([row for rows in found for row in rows])
    shares = table.pivot_table("any", "method", "measure", sort=False)
    print_row("method", *shares.columns.str.upper())
    print("|---" * (len(shares.columns) + 1) + "|")
    for method, row in shares.iterrows():
        print_row(f'`"{method}"`', *(f"{share:.1%}" for share in row))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--measures", action="store_true")
    options = parser.parse_args()
    if options.measures:
        return print_measures(analyses_in(options.table), options.jobs)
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
        shown = each.get_group(name)[["method", "any", "theta", "conf_low", "conf_high", "p_value"]]
        print(f"\n{name}", shown.round(4).to_string(index=False), sep="\n")


if __name__ == "__main__":
    main()
