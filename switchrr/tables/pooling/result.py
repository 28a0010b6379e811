"""What results share that give one θ to several tables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from switchrr.core.delta import ThetaEstimate
from switchrr.core.measures import MEASURES, impossible
from switchrr.core.numerics.arrays import Array
from switchrr.core.progress import with_progress
from switchrr.errors import ModelWarning, warn
from switchrr.formatting import number, percent
from switchrr.results.effects import describe_rows, effects_table, labels_of
from switchrr.results.individual_risks import Pairing, risks_table
from switchrr.results.meaning import estimable, named
from switchrr.results.summary import Summary
from switchrr.results.theta_result import ThetaResult
from switchrr.tables.pooling.pool import Pool
from switchrr.tables.pooling.stability import CLEAR, Evidence

BETTER_RISKS = ["better_risk", "better_risk_low", "better_risk_high"]


def pools_table(labels: pd.DataFrame | None, pools: Sequence[Pool]) -> pd.DataFrame:
    """An effects table with a row for each pool."""
    estimates = np.array([pool.estimate for pool in with_progress(pools, "Pooling")], dtype=float).T
    return effects_table(labels, ThetaEstimate(*estimates), [pool.interval for pool in pools])


def with_heterogeneity(labels: pd.DataFrame, pools: Sequence[Pool]) -> pd.DataFrame:
    """An effects table with a row for each pool, and the pool's size, τ² and I²."""
    return pools_table(labels, pools).assign(
        studies=[len(pool.studies) for pool in pools],
        tau2=[pool.fit.tau2 for pool in pools],
        i2=[pool.fit.i2 for pool in pools],
    )


class ResultOfPools(ThetaResult):
    """Each row of ``effects()`` is a pool, whose tables may speak against a constant θ."""

    _pools: Sequence[Pool]
    _units = "studies"

    def _where(self, row: int) -> str:
        labels = labels_of(self._effects)
        return f" where {describe_rows(labels)[row]}" if len(labels.columns) else ""

    def _control_risks(self) -> Array:
        return np.array([pool.tables.events0.sum() / pool.tables.n0.sum() for pool in self._pools])

    def _comparison_of(self, row: int) -> Evidence | None:
        return self._pools[row].measure_fits

    def _better_measure(self, row: int, measure: str) -> str | None:
        comparison = self._comparison_of(row)
        return None if comparison is None else comparison.better_than(measure)

    def _against_theta(self, row: int) -> list[str]:
        return self._against(row, "theta")

    def _against(self, row: int, measure: str) -> list[str]:
        better, comparison = self._better_measure(row, measure), self._comparison_of(row)
        if better is None or comparison is None:
            return []
        evidence = number(comparison.evidence(better) - comparison.evidence(measure), 3)
        best, own = (named(each, article="") for each in (better, measure))
        return [
            f"A constant {best} fits the {self._units}{self._where(row)} clearly better than a "
            f"constant {own}: the evidence is {evidence}, and over {CLEAR} is clear. So "
            f"{named(measure)} may mislead at baseline risks unlike theirs."
        ]

    def _notes_against_theta(self) -> list[str]:
        return [text for row in range(len(self._pools)) for text in self._against_theta(row)]

    def _brief(self) -> Summary:
        return replace(super()._brief(), notes=self._notes_against_theta())

    def individualize(
        self, baseline: ArrayLike, *, paired: bool = False, **options: Any
    ) -> pd.DataFrame:
        """Apply each θ to one or many baseline risks.

        Parameters
        ----------
        baseline, paired, **options
            As in `ThetaResult.individualize`.

        Returns
        -------
        DataFrame
            The columns of `ThetaResult.individualize`. If another measure fits the pooled tables
            clearly better than θ, there is a warning, and ``better_measure`` names it. What it
            predicts is then in ``better_risk``, ``better_risk_low`` and ``better_risk_high``.

        Examples
        --------
        >>> srr.meta_analysis(srr.datasets.load("bcg")).individualize(0.1).risk.round(3).item()
        0.049
        """
        table, warnings = self._individual_risks(self._pairing(baseline, paired, options))
        for message in warnings:
            warn(ModelWarning(message))
        return table

    def _individual_risks(
        self, pairs: Pairing, measure: str = "theta"
    ) -> tuple[pd.DataFrame, list[str]]:
        """The risks that a measure predicts, beside those of any that fits clearly better."""
        rows, risk0 = pairs.row, pairs.risk0
        values = pairs.take([estimable(pool.pooled(measure)) for pool in self._pools]).T
        table = risks_table(pairs.labels, risk0, values, measure)
        own, warnings = table["risk"].to_numpy(), []
        for first in np.flatnonzero(impossible(own))[:1]:
            warnings.append(
                f"From a baseline risk of {percent(risk0[first])}, {named(measure)}"
                f"{self._where(rows[first])} predicts {percent(own[first])}, which is impossible. "
                "It is shown as it is. Take absolute effects from θ or the odds ratio."
            )
        names, risks = np.full(len(rows), "", dtype=object), np.full((3, len(rows)), np.nan)
        for row, pool in enumerate(self._pools):
            better, mine = self._better_measure(row, measure), rows == row
            if better is None or not mine.any():
                continue
            counted = Pool(pool.studies.take(pool.studies.has_table), pool.options)
            predicted = MEASURES[better].apply(risk0[mine], counted.pooled(better)[:, None])
            names[mine], risks[:, mine] = better, [predicted[0], *np.sort(predicted[1:], axis=0)]
            first = np.argmax(mine)
            warnings.append(
                f"{self._against(row, measure)[0]} From a baseline risk of "
                f"{percent(risk0[first])}, {named(measure)} predicts {percent(own[first])} and "
                f"{named(better)} {percent(risks[0, first])}. The table gives the risks under both."
                + (
                    f" Some of {named(better)}'s are impossible, and are shown as they are."
                    if impossible(risks[:, mine]).any()
                    else ""
                )
            )
        if (names != "").any():
            table = table.assign(
                better_measure=names, **dict(zip(BETTER_RISKS, risks, strict=True))
            )
        return table, warnings
