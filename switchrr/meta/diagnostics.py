"""What a reviewer should be told, and the test of funnel asymmetry."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from switchrr.core import common_effect
from switchrr.core.delta import two_sided_p
from switchrr.core.measures import regime_of
from switchrr.documents.numbers import number
from switchrr.errors import InputError, warn
from switchrr.meta.pooling import Pool
from switchrr.meta.random_effects import InverseVariance, InverseVarianceFit

FEW_STUDIES = 5


def warnings_about(pool: Pool) -> Iterator[str]:
    """Warnings about a pooled estimate."""
    tables, options, n_studies = pool.tables, pool.options, len(pool.tables.n1)
    if pool.eventless:
        yield (
            "No patient has the event, or every one has, so no ratio can be estimated. θ = 0, "
            "with the limits of the binomial likelihood."
        )
        return
    if np.isnan(pool.estimate.std_error):
        yield "An arm has no events in any study, or nothing else, so there is no standard error."
    yield from conflicts(pool)
    if options.random and n_studies == 1:
        yield "With one study there is no heterogeneity to estimate: this is that study's result."
    elif options.random and n_studies < FEW_STUDIES:
        mend = "" if options.knapp_hartung else " knapp_hartung=True allows for that."
        yield f"With {n_studies} studies τ² is very uncertain, and so is the interval.{mend}"
    if options.knapp_hartung and n_studies > 1 and np.isinf(pool.fit.df):
        yield "The studies agree exactly, so Knapp–Hartung has no spread to use and is left out."
    if pool.two_stage and (
        tables.has_zero_cell().mean() >= 0.2 or common_effect.sparse_share(tables) > 0.5
    ):
        yield (
            "The data are sparse, and inverse-variance pooling then shrinks toward no effect. "
            'Compare with method="mh" or "ml", which need no correction.'
        )
    yield from _disagreement(pool)


def conflicts(pool: Pool, where: str = "") -> Iterator[str]:
    """Warn if the two scales do not settle the regime."""
    if pool.conflict == "both":
        yield (
            f"The pooled RR says that risk falls{where}, and the pooled SR that it rises. The "
            'regime is that of the larger |z|. Compare with method="mh".'
        )
    if pool.conflict == "neither":
        yield (
            f"The pooled RR and SR are both above 1{where}, so neither regime holds and θ = 0. "
            'Compare with method="mh".'
        )


def _disagreement(pool: Pool) -> Iterator[str]:
    theta = pool.estimate.theta
    if pool.two_stage:
        top, bottom = (part.sum() for part in common_effect.mantel_haenszel_sums(pool.tables))
        if theta * (top - bottom) >= 0:
            return
    other = "mh" if pool.two_stage else "reml"
    rival = Pool(
        pool.tables, replace(pool.options, method=other, knapp_hartung=False)
    ).estimate.theta
    if theta * rival < 0:
        mine, theirs = regime_of(np.array([theta, rival]))
        yield (
            f"Methods disagree on the regime: {pool.options.method!r} finds {mine} "
            f"(θ = {number(theta, 3)}), and {other!r} finds {theirs} (θ = {number(rival, 3)}). "
            "They weigh large and small studies differently: look at the funnel plot and at "
            "leave_one_out()."
        )


def asymmetry_tests(pool: Pool, record: list[str]) -> pd.DataFrame:
    """Regress each study's effect on a measure of its smallness."""
    scale, tables = pool.fit.scale, pool.tables.corrected(pool.options.ratio_correction)
    if scale.df < 2:
        raise InputError("A test of asymmetry needs at least 3 studies, and 10 to mean much.")
    if scale.df < 9:
        warn("With fewer than 10 studies a test of funnel asymmetry has little power.", record)
    patients, events = tables.n1 + tables.n0, tables.events1 + tables.events0
    tests = {
        "Egger": (np.sqrt(scale.variances), scale.variances),
        "Peters": (1 / patients, 1 / events + 1 / (patients - events)),
    }
    rows = {}
    for name, (smallness, variances) in tests.items():
        if np.ptp(smallness) < 1e-9 * smallness.max():
            warn(f"The studies are all of one size, so {name}'s test is left out.", record)
            continue
        centred = smallness - np.average(smallness, weights=1 / variances)
        design = np.column_stack([np.ones(len(centred)), centred / np.ptp(centred)])
        fit = InverseVarianceFit.of(
            InverseVariance(scale.estimates, variances, design), "common", knapp_hartung=True
        )
        statistic = fit.weighted.coefficients[1] / np.sqrt(fit.covariance[1, 1])
        rows[name] = [statistic, fit.scale.df, float(two_sided_p(statistic, fit.df))]
    return pd.DataFrame.from_dict(rows, orient="index", columns=["statistic", "df", "p_value"])
