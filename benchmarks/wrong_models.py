"""Trials that do not follow the model: real patients, other effect measures, and few clusters.

python benchmarks/wrong_models.py [--runs 1000] [--only WORD ...]
"""

from __future__ import annotations

import argparse
import warnings
import zlib

import joblib
import numpy as np
import pandas as pd
from calibration import print_row
from scenarios import covers
from studies import CENTRES, CLUSTER_DESIGNS, WRONG_MODELS

import switchrr as srr


def marginal_coverage(fit, study):
    """Whether the marginal RR and RD are covered."""
    risks = fit.marginalize().risks.set_index("quantity")
    truths = {"rr": study.risk1 / study.risk0, "rd": study.risk1 - study.risk0}
    return [covers(risks.loc[[name]], truth) for name, truth in truths.items()]


def both_fits(study):
    model = srr.glm(study.formula, study.data, treatment="a", modifiers=study.modifiers)
    theta = srr.effect(study.risk1, study.risk0)
    robust, likelihood = model.fit(method="robust"), model.fit()
    covered = covers(likelihood.effects(), theta)
    warned = bool(likelihood.warnings)
    found = {"robust θ": covers(robust.effects(), theta)}
    found |= zip(["robust RR", "robust RD"], marginal_coverage(robust, study), strict=True)
    found["likelihood θ"] = covered
    found |= zip(["its RR", "its RD"], marginal_coverage(likelihood, study), strict=True)
    return found | {"it warns": warned, "it misses, unwarned": not (covered or warned)}


def cluster_analyses(study):
    theta, options = srr.effect(study.risk1, study.risk0), {"treatment": "a", "trials": "n"}
    model, groups = srr.glm(study.formula, study.data, **options), {"groups": "cluster"}
    robust, likelihood = (model.fit("cluster", groups, method=each) for each in ("robust", "ml"))
    strata = srr.stratified(study.formula, study.data, cluster="cluster", **options)
    doubly = srr.doubly_robust(study.formula, study.data, cluster="cluster", **options).fit()
    pooled = strata.pooled()
    results = {
        "likelihood θ": likelihood,
        "its marginal": likelihood.marginalize(),
        "`pooled`": pooled,
        "strata, marginal": strata.marginalize(),
        "doubly robust": doubly,
        "its marginal ": doubly.marginalize(),
    }
    found = {"robust θ": covers(robust.effects(), theta)}
    found |= zip(["robust RR", "robust RD"], marginal_coverage(robust, study), strict=True)
    found |= {name: covers(result.effects(), theta) for name, result in results.items()}
    test = pooled.homogeneity.iloc[0]
    return found | {"homogeneity rejected": test.p_value < 0.05 if test.df else np.nan}


def homogeneity_tests(study):
    pooled = srr.stratified(study.formula, study.data, treatment="a").pooled()
    model = srr.glm(study.formula, study.data, treatment="a", modifiers="C(centre)")
    tests = model.fit(method="robust").lr_tests()
    return {
        "`pooled` rejects": pooled.homogeneity.p_value.item() < 0.05,
        "robust fit rejects": tests.p_value["no modification"] < 0.05,
    }


TABLES = [
    (WRONG_MODELS, both_fits),
    (CLUSTER_DESIGNS, cluster_analyses),
    (CENTRES, homogeneity_tests),
]


def simulate_row(table: int, name: str, runs: int) -> pd.Series:
    designs, analyse = TABLES[table]
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", srr.SwitchWarning)
        return pd.DataFrame([analyse(designs[name](rng)) for _ in range(runs)], dtype=float).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--only", nargs="+", default=[""], help="parts of names")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    for table, (designs, _) in enumerate(TABLES):
        names = [name for name in designs if any(word in name for word in options.only)]
        rows = joblib.Parallel(options.jobs, return_as="generator")(
            joblib.delayed(simulate_row)(table, name, options.runs) for name in names
        )
        for name, row in zip(names, rows, strict=True):
            if name == names[0]:
                print()
                print_row("trial", *row.index.str.strip())
                print("|---" * (len(row) + 1) + "|")
            print_row(name, *("–" if np.isnan(share) else f"{share:.3f}" for share in row))


if __name__ == "__main__":
    main()
