"""Which measure carries over best between studies."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from switchrr.core.arrays import Array
from switchrr.core.counts import Counts
from switchrr.core.inversion import LARGEST_ETA
from switchrr.core.measures import MEASURES, impossible
from switchrr.core.restricted_risks import given_log_or, given_log_rr, given_rd
from switchrr.errors import InputError
from switchrr.meta.pooling import link_scale
from switchrr.meta.random_effects import InverseVariance

MOST_STUDIES = 1000
_GOLDEN = (np.sqrt(5) - 1) / 2

Deviance = Callable[[Array], Array]


def _deviance(given: Callable[[Counts, Array], tuple[Array, Array]], tables: Counts) -> Deviance:
    return lambda value: tables.deviance(*given(tables, value))


def _minimise(deviance: Deviance, included: Array, low: float, high: float) -> tuple[Array, Array]:
    """Golden-section search for every row of `included` at once. Each profile has one dip."""

    def total(values: Array) -> Array:
        return np.sum(deviance(values[:, None]), axis=1, where=included)

    near, far = np.full(len(included), low, dtype=float), np.full(len(included), high, dtype=float)
    best = far + _GOLDEN * (near - far)
    least = total(best)
    for _ in range(55):
        trial = near + _GOLDEN * (far - near)
        value = total(trial)
        better = value < least
        near, far = np.where(better, best, trial), np.where(better, far, near)
        best, least = np.where(better, trial, best), np.minimum(value, least)
    return best, least


def stability_table(tables: Counts, correction: float) -> pd.DataFrame:
    """Fit each measure to all studies, and to all but each one."""
    n_studies = len(tables.n1)
    events = np.sum(tables.events1 + tables.events0)
    if not 2 <= n_studies <= MOST_STUDIES or events in (0, np.sum(tables.n1 + tables.n0)):
        raise InputError(
            f"Comparing the measures takes 2 to {MOST_STUDIES:,} studies, with some events."
        )
    included = np.vstack([np.ones(n_studies), 1 - np.eye(n_studies)]).astype(bool)
    on_rr, on_sr = (_deviance(given_log_rr, each) for each in (tables, tables.complement()))
    fits = {
        name: _minimise(deviance, included, -LARGEST_ETA, LARGEST_ETA)
        for name, deviance in [
            ("rr", on_rr),
            ("sr", on_sr),
            ("or", _deviance(given_log_or, tables)),
        ]
    }
    # θ is the better of the two ratios, each held to at most 1.
    at_null = np.sum(
        np.broadcast_to(tables.deviance_at(0.0), included.shape), axis=1, where=included
    )
    fall, rise = (np.where(fits[name][0] < 0, fits[name][1], at_null) for name in ("rr", "sr"))
    size = np.expm1(np.minimum(np.where(fall <= rise, fits["rr"][0], fits["sr"][0]), 0))
    fits = {name: (np.exp(value), deviance) for name, (value, deviance) in fits.items()}
    fits["theta"] = np.where(fall <= rise, size, -size), np.minimum(fall, rise)
    fits["rd"] = _minimise(_deviance(given_rd, tables), included, -1, 1)

    scales, observed = _wald_scales(tables, correction), tables.risks()
    scales["theta"] = scales["rr" if fall[0] <= rise[0] else "sr"]
    rows = []
    for name, measure in MEASURES.items():
        values, deviance = fits[name]
        predicted = measure.apply(observed.risk0, values[1:])
        error = predicted - observed.risk1
        rows.append(
            {
                "measure": name,
                "estimate": values[0],
                "deviance": deviance[0],
                "df": n_studies - 1,
                "i2": scales[name].cochran().i2,
                "mean_error": np.abs(error).mean(),
                "rms_error": np.sqrt(np.mean(error**2)),
                "impossible": int(impossible(predicted).sum()),
            }
        )
    return pd.DataFrame(rows)


def _wald_scales(tables: Counts, correction: float) -> dict[str, InverseVariance]:
    corrected = tables.corrected(correction)
    risks, cells = corrected.risks(), corrected.cells()
    return {
        "rr": link_scale(tables, -1, correction),
        "sr": link_scale(tables, 1, correction),
        "or": InverseVariance(
            np.log(MEASURES["or"].of(risks.risk1, risks.risk0)), (1 / cells).sum(axis=0)
        ),
        "rd": InverseVariance(risks.risk1 - risks.risk0, risks.var1 + risks.var0),
    }
