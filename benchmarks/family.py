"""`SwitchBinomial` inside statsmodels' own models, on real patients and on repeated visits.

python benchmarks/family.py [--runs 2000]
"""

from __future__ import annotations

import argparse
import warnings
import zlib

import joblib
import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from calibration import print_row
from scipy import special
from studies import COHORTS, cohort

import switchrr as srr

THETAS = [0.0, -0.3, 0.1]
NAMED_REGIME_RUNS = 300


def with_effect(rng, outcome, treated, theta):
    """Among the treated, prevent a share of the events, or cause one in a share of the rest."""
    is_switched = treated & (rng.random(len(outcome)) < abs(theta))
    return np.where(is_switched, int(theta > 0), outcome)


def real_patients(rng, name, theta):
    data, formula = cohort(name), COHORTS[name]
    outcome, treated = formula.split()[0], rng.random(len(data)) < 0.5
    planted = {"a": treated.astype(int), outcome: with_effect(rng, data[outcome], treated, theta)}
    return f"{formula} + a", data.assign(**planted)


def repeated_visits(rng, n_patients, theta, n_visits=4):
    """Patients differ by a random effect, which the model lacks, so their visits are correlated."""
    patient = np.repeat(np.arange(n_patients), n_visits)
    x, frailty = rng.normal(size=(2, n_patients))[:, patient]
    treated, visit = (rng.random(n_patients) < 0.5)[patient], np.arange(len(patient)) % n_visits
    untreated = rng.random(len(x)) < special.expit(-1 + x + 1.5 * frailty + 0.1 * visit)
    columns = {"patient": patient, "visit": visit, "x": x, "a": treated.astype(int)}
    return pd.DataFrame(columns | {"y": with_effect(rng, untreated, treated, theta)})


def verdicts(fit, theta):
    row = srr.from_statsmodels(fit).effects().iloc[0]
    return fit.converged, row.conf_high < theta, row.conf_low > theta, fit.pvalues["a"] < 0.05


def one_fit(rng, design, theta):
    family = srr.SwitchBinomial(treatment="a")
    if design in COHORTS:
        return smf.glm(*real_patients(rng, design, theta), family=family).fit()
    data, structure = repeated_visits(rng, design, theta), sm.cov_struct.Exchangeable()
    return smf.gee("y ~ a + x + visit", "patient", data, family=family, cov_struct=structure).fit()


def chosen_regime(design, theta, runs):
    rng = np.random.default_rng(zlib.crc32(f"{design} {theta}".encode()))
    warnings.simplefilter("ignore")
    return np.mean([verdicts(one_fit(rng, design, theta), theta) for _ in range(runs)], axis=0)


def named_regime(name):
    """The share of coin tosses with an effect, with one but no warning, and with no fit at all."""
    rng, found = np.random.default_rng(zlib.crc32(name.encode())), []
    for _ in range(NAMED_REGIME_RUNS):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            family = srr.SwitchBinomial(regime="decrease")
            try:
                fit = smf.glm(*real_patients(rng, name, 0.0), family=family).fit()
            except ValueError:  # statsmodels gives up when its weights are not finite
                found.append([False, False, True])
                continue
            has_warned = any(issubclass(each.category, srr.SwitchWarning) for each in caught)
            is_shown = fit.pvalues["a"] < 0.05
            found.append([is_shown, is_shown and not has_warned, False])
    return np.mean(found, axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=2000)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    names, parallel = (
        ["rotterdam", "gbsg", "pbc"],
        joblib.Parallel(options.jobs, return_as="generator"),
    )
    cells = [(design, theta) for design in [*names, 60, 200] for theta in THETAS]
    print_row("patients", "true θ", "converged", "below", "above", "statsmodels' p < 0.05")
    print("|---" * 6 + "|")
    shares = parallel(joblib.delayed(chosen_regime)(*cell, options.runs) for cell in cells)
    for (design, theta), each in zip(cells, shares, strict=True):
        label = f"`{design}`" if design in names else f"GEE, {design} patients with 4 visits"
        print_row(label, f"{theta:g}".replace("-", "−"), *(f"{100 * share:.1f}" for share in each))
    print()
    print_row('`regime="decrease"`, coin toss', "p < 0.05", "and no warning", "no fit")
    print("|---" * 4 + "|")
    for name, each in zip(names, parallel(map(joblib.delayed(named_regime), names)), strict=True):
        print_row(f"`{name}`", *(f"{100 * share:.1f}" for share in each))


if __name__ == "__main__":
    main()
