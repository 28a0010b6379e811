"""Marginal effects from published figures, within levels and in a target; and modification tests.

python benchmarks/populations.py [--runs 1000] [--only WORD ...]
"""

from __future__ import annotations

import argparse
import warnings
import zlib
from functools import partial

import joblib
import numpy as np
import pandas as pd
from calibration import print_row
from scipy import special
from studies import cohort

import switchrr as srr

PUBLISHED_RUNS_FOR_EACH = 2  # they are quick, so they get more
CONTROL_RISKS, BASELINES, SHARES = [0.1, 0.2, 0.35], [0.05, 0.3, 0.2], [0.5, 0.3, 0.2]


def misses(result, truth, row=0):
    """Whether the interval lies wholly below the truth, and wholly above it."""
    effects = result.effects().iloc[row]
    return effects.conf_high < truth, effects.conf_low > truth


def published(rng, thetas, measure, n=400):
    """Three subgroups, each reported with its control risk and its usual limits."""
    events = rng.binomial(n, [srr.treated_risk(CONTROL_RISKS, thetas), CONTROL_RISKS])
    rows = srr.two_by_two(events[0], n, events[1], n).measures().query("measure == @measure")
    effects = [
        srr.published(
            row.estimate, measure, conf_low=row.conf_low, conf_high=row.conf_high, control_risk=risk
        )
        for row, risk in zip(rows.itertuples(), events[1] / n, strict=True)
    ]
    truth = srr.marginalize(thetas, BASELINES, SHARES).theta
    return misses(srr.marginalize(effects, BASELINES, SHARES), truth)


def older_women(rng, theta):
    """A coin toss in `gbsg`, with an effect planted after the menopause alone."""
    data = cohort("gbsg").sample(frac=1, replace=True, random_state=rng, ignore_index=True)
    a = rng.random(len(data)) < 0.5
    is_switched = a & (data.age > 52) & (rng.random(len(data)) < abs(theta))
    return data.assign(a=a, older=data.age > 52, y=np.where(is_switched, theta > 0, data.status))


def by_level(rng, theta, call):
    data, formula = older_women(rng, theta), "y ~ older + nodes + pgr"
    if call == "stratified":
        fit = srr.stratified("y ~ older + I(nodes > 3)", data, treatment="a")
    elif call == "glm":
        fit = srr.glm(formula, data, treatment="a", modifiers="older * I(nodes > 3)")
        fit = fit.fit(method="robust")
    else:
        fit = srr.doubly_robust(formula, data, treatment="a").fit()
    return misses(fit.marginalize(by="older"), theta, row=1)


def confounded(rng, thetas, n=1500, n_clusters=None):
    """x confounds and bends the risk, v modifies, and clusters share both risk and exposure."""
    x, v = rng.normal(size=n), rng.integers(len(thetas), size=n)
    site = np.arange(n) % (n_clusters or n)
    frailty, habit = rng.normal(size=(2, n))[:, site] * (0.5 if n_clusters else 0)
    a = rng.random(n) < special.expit(-0.5 + 0.6 * x + 0.2 * v + 2 * habit)
    p = special.expit(-1.8 + 0.5 * x + 0.4 * x**2 + 0.2 * v + frailty)
    y = rng.random(n) < srr.treated_risk(p, a * np.take(thetas, v))
    return pd.DataFrame({"x": x, "v": v, "a": a, "y": y, "p": p, "site": site})


def doubly_robust(data, formula, modifiers="C(v)", **options):
    options |= {"modifiers": modifiers, "propensity": "x + v"}
    return srr.doubly_robust(formula, data, treatment="a", **options).fit()


def target_people():
    return confounded(np.random.default_rng(0), (0, 0), 400).query("0 < x < 2")


def in_target(rng, thetas, known, modifiers="C(v)"):
    people = target_people()
    people = people.assign(baseline=people.p / 2 if known else people.p)
    truth = srr.marginalize(np.take(thetas, people.v), people.baseline, 1).theta
    fit = doubly_robust(
        confounded(rng, thetas), "y ~ x + v" if known else "y ~ x + I(x**2) + v", modifiers
    )
    return misses(fit.marginalize(people[["x", "v", "baseline"] if known else ["x", "v"]]), truth)


def modification(rng, theta, n_levels, n=1500, n_clusters=None):
    data = confounded(rng, [theta] * n_levels, n, n_clusters)
    fit = doubly_robust(data, "y ~ x + C(v)", cluster="site" if n_clusters else None)
    return [fit.lr_tests().p_value["no modification"] < 0.05]


def signed(values):
    return ", ".join(f"{each:g}" for each in np.atleast_1d(values)).replace("-", "−")


INTERVALS = {
    **{
        f"published {name}, θ = {signed(thetas)}": partial(
            published, thetas=thetas, measure=measure
        )
        for thetas in [(-0.4, -0.3, -0.2), (0, 0, 0), (0.05, 0.1, 0.1), (-0.4, 0, 0.1)]
        for measure, name in [("rr", "RRs"), ("or", "ORs"), ("theta", "θs")]
    },
    **{
        f"`by=`, `{call}`, θ = {signed(theta)}": partial(by_level, theta=theta, call=call)
        for call in ("stratified", "glm", "doubly_robust")
        for theta in (-0.3, 0, 0.2)
    },
    **{
        f"doubly robust, a target with {kind}, θ = {signed(thetas)}": partial(
            in_target, thetas=thetas, **options
        )
        for kind, options in {
            "known risks": {"known": True},
            "modelled risks": {"known": False},
            "a continuous modifier": {"known": False, "modifiers": "x + v"},
        }.items()
        for thetas in [(-0.4, -0.2), (0, 0), (-0.3, 0.1)]
    },
}
TESTS = {
    f"modification, {name}, θ = {signed(theta)}": partial(modification, theta=theta, **options)
    for name, options in {
        "2 levels": {"n_levels": 2},
        "5 levels of 100 patients": {"n_levels": 5, "n": 500},
        "3 levels in 30 clusters": {"n_levels": 3, "n_clusters": 30},
    }.items()
    for theta in (-0.4, 0, 0.15)
}


def shares(name, runs):
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    runs *= PUBLISHED_RUNS_FOR_EACH if name.startswith("published") else 1
    warnings.simplefilter("ignore", srr.SwitchWarning)
    return np.mean([(INTERVALS | TESTS)[name](rng) for _ in range(runs)], axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--only", nargs="+", default=[""], help="parts of names")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    parallel = joblib.Parallel(options.jobs, return_as="generator")
    for designs, heading in [
        (INTERVALS, ["interval", "below", "above"]),
        (TESTS, ["test", "rejects"]),
    ]:
        names = [name for name in designs if any(word in name for word in options.only)]
        print_row(*heading)
        print("|---" * len(heading) + "|")
        found = parallel(joblib.delayed(shares)(name, options.runs) for name in names)
        for name, each in zip(names, found, strict=True):
            print_row(name, *(f"{100 * share:.1f}" for share in each))
        print()


if __name__ == "__main__":
    main()
