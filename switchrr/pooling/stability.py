"""Which measure carries over best between tables."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from switchrr.core.arrays import Array
from switchrr.core.common_effect import likely_thetas
from switchrr.core.counts import Counts
from switchrr.core.measures import MEASURES, impossible, theta_from_link
from switchrr.errors import InputError
from switchrr.pooling.options import Options
from switchrr.pooling.scale_fits import LikelihoodFit
from switchrr.pooling.scales import SCALES, Scale, scale_of
from switchrr.pooling.study_effects import StudyEffects

MOST_STUDIES = 1000
CLEAR = 6
_GOLDEN = (np.sqrt(5) - 1) / 2


class Comparison(NamedTuple):
    """Each measure's deviance, when one value of it has to serve all the tables."""

    deviances: dict[str, float]
    df: int

    @classmethod
    def of(cls, studies: StudyEffects) -> Comparison | None:
        """Studies without a table are left out. None if too little is left to compare."""
        studies = studies.take(studies.has_table)
        tables, options = studies.tables, Options("ml")
        if len(studies) < 2 or not tables.has_both_outcomes().any():
            return None
        deviances = {"theta": float(tables.deviance_at(likely_thetas(tables)[0]).sum())}
        for name, scale in SCALES.items():
            deviances[name] = LikelihoodFit(studies, scale, options).least_deviance
        return cls(deviances, len(studies) - 1)

    def evidence(self, measure: str) -> float:
        """For a measure against θ: the deviance that it saves, over the spread beyond chance."""
        of_theta, own = self.deviances["theta"], self.deviances[measure]
        return round((of_theta - own) / max(1, min(of_theta, own) / self.df), 6) + 0.0

    def verdict(self, measure: str) -> str:
        """The evidence in words."""
        evidence = self.evidence(measure)
        if abs(evidence) <= CLEAR:
            return "" if measure == "theta" else "no clear difference from θ"
        return f"clearly {'better' if evidence > 0 else 'worse'} than θ"

    @property
    def better(self) -> str | None:
        """The measure that fits best, if it fits clearly better than θ."""
        best = max(SCALES, key=self.evidence)
        return best if self.evidence(best) > CLEAR else None


def _minimise(scale: Scale, tables: Counts, included: Array) -> tuple[Array, Array]:
    """Golden-section search for every row of `included` at once. Each profile has one dip."""

    def total(values: Array) -> Array:
        return np.sum(scale.deviance(tables, values[:, None]), axis=1, where=included)

    near, far = np.full(len(included), -scale.end), np.full(len(included), scale.end)
    best = far + _GOLDEN * (near - far)
    least = total(best)
    for _ in range(55):
        trial = near + _GOLDEN * (far - near)
        value = total(trial)
        better = value < least
        near, far = np.where(better, best, trial), np.where(better, far, near)
        best, least = np.where(better, trial, best), np.minimum(value, least)
    return best, least


def _fitted_values(tables: Counts) -> dict[str, Array]:
    """Each measure's best value for all the tables, and then for all but each one."""
    included = np.vstack([np.ones(len(tables.n1)), 1 - np.eye(len(tables.n1))]).astype(bool)
    fits = {name: _minimise(scale, tables, included) for name, scale in SCALES.items()}
    (log_rr, on_rr), (minus_log_sr, on_sr) = fits["rr"], fits["sr"]
    # θ is the better of the two ratios, each held to at most 1.
    at_null = included @ tables.deviance_at(0.0)
    falls = np.where(log_rr < 0, on_rr, at_null) <= np.where(minus_log_sr > 0, on_sr, at_null)
    eta = np.where(falls, np.minimum(log_rr, 0), np.maximum(minus_log_sr, 0))
    values = {name: scale.as_measure(fits[name][0]) for name, scale in SCALES.items()}
    return values | {"theta": theta_from_link(eta)}


def stability_table(studies: StudyEffects, correction: float, units: str) -> pd.DataFrame:
    """A row for each measure. `units` says what the tables are."""
    studies = studies.take(studies.has_table)
    comparison = Comparison.of(studies) if len(studies) <= MOST_STUDIES else None
    if comparison is None:
        raise InputError(
            f"Comparing the measures takes 2 to {MOST_STUDIES:,} {units} with a known control "
            "risk, and some events."
        )
    values, observed = _fitted_values(studies.tables), studies.tables.risks()
    scales = SCALES | {"theta": scale_of(values["theta"][0])}
    rows = []
    for name, measure in MEASURES.items():
        predicted = measure.apply(observed.risk0, values[name][1:])
        error = predicted - observed.risk1
        rows.append(
            {
                "measure": name,
                "estimate": values[name][0],
                "deviance": comparison.deviances[name],
                "df": comparison.df,
                "i2": studies.on(scales[name], correction).cochran().i2,
                "mean_error": np.abs(error).mean(),
                "rms_error": np.sqrt(np.mean(error**2)),
                "impossible": int(impossible(predicted).sum()),
                "evidence": comparison.evidence(name),
                "verdict": comparison.verdict(name),
            }
        )
    return pd.DataFrame(rows)
