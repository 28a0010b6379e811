"""Which measure carries over best between studies."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from switchrr.core.arrays import Array, divide
from switchrr.core.counts import Counts
from switchrr.core.inversion import LARGEST_ETA
from switchrr.core.measures import MEASURES, impossible
from switchrr.errors import InputError
from switchrr.meta.pooling import link_scale
from switchrr.meta.random_effects import InverseVariance

MOST_STUDIES = 1000
_GOLDEN = (np.sqrt(5) - 1) / 2

Deviance = Callable[[Array], Array]


def _given_log_rr(tables: Counts, log_ratio: Array) -> Array:
    """Each table's deviance. A ratio above 1 is a fall from the treated arm to the control."""
    swapped = (
        np.where(log_ratio > 0, other, own)
        for own, other in zip(tables, tables[2:] + tables[:2], strict=True)
    )
    return Counts(*swapped).deviance_at(np.expm1(-np.abs(log_ratio)))


def _given_log_or(tables: Counts, log_ratio: Array) -> Array:
    # The fitted events add up to the observed ones: a quadratic in the baseline.
    ratio, events = np.exp(log_ratio), tables.events1 + tables.events0
    middle = tables.n1 * ratio + tables.n0 - events * (ratio - 1)
    root = np.sqrt(np.maximum(middle**2 + 4 * tables.n0 * (ratio - 1) * events, 0))
    baseline = divide(2 * events, middle + root).clip(0, 1)
    return tables.deviance(MEASURES["or"].apply(baseline, ratio), baseline)


def _given_rd(tables: Counts, difference: Array) -> Array:
    # The baseline's likelihood equation is a cubic (Miettinen and Nurminen 1985).
    events1, n1, events0, n0 = tables
    total, events = n1 + n0, events1 + events0
    square = ((n1 + 2 * n0) * difference - total - events) / total
    linear = ((n0 * difference - total - 2 * events0) * difference + events) / total
    constant = events0 * difference * (1 - difference) / total
    offset = square**3 / 27 - square * linear / 6 + constant / 2
    radius = np.sqrt(np.maximum(square**2 / 9 - linear / 3, 0))
    angle = np.arccos(divide(offset, radius**3).clip(-1, 1))
    baseline = 2 * radius * np.cos((np.pi + angle) / 3) - square / 3
    baseline = baseline.clip(np.maximum(-difference, 0), np.minimum(1 - difference, 1))
    return tables.deviance(baseline + difference, baseline)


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
    on_rr, on_sr = partial(_given_log_rr, tables), partial(_given_log_rr, tables.complement())
    fits = {
        name: _minimise(deviance, included, -LARGEST_ETA, LARGEST_ETA)
        for name, deviance in [("rr", on_rr), ("sr", on_sr), ("or", partial(_given_log_or, tables))]
    }
    # θ is the better of the two ratios, each held to at most 1.
    at_null = np.sum(
        np.broadcast_to(tables.deviance_at(0.0), included.shape), axis=1, where=included
    )
    fall, rise = (np.where(fits[name][0] < 0, fits[name][1], at_null) for name in ("rr", "sr"))
    size = np.expm1(np.minimum(np.where(fall <= rise, fits["rr"][0], fits["sr"][0]), 0))
    fits = {name: (np.exp(value), deviance) for name, (value, deviance) in fits.items()}
    fits["theta"] = np.where(fall <= rise, size, -size), np.minimum(fall, rise)
    fits["rd"] = _minimise(partial(_given_rd, tables), included, -1, 1)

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
