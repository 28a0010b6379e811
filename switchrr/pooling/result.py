"""What results share that give one θ to several tables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from switchrr.core.delta import Estimate
from switchrr.core.measures import MEASURES, impossible
from switchrr.core.progress import with_progress
from switchrr.documents.numbers import number, percent
from switchrr.errors import warn
from switchrr.pooling.pool import Pool
from switchrr.pooling.scales import SCALES
from switchrr.pooling.stability import CLEAR
from switchrr.results.effects import describe_rows, effects_table, labels_of
from switchrr.results.individual_risks import pair_with_baselines
from switchrr.results.meaning import FULL_NAMES
from switchrr.results.summary import Summary
from switchrr.results.theta_result import ThetaResult

BETTER_RISKS = ["better_risk", "better_risk_low", "better_risk_high"]


def pools_table(labels: pd.DataFrame | None, pools: Sequence[Pool]) -> pd.DataFrame:
    """An effects table with a row for each pool."""
    estimates = np.array([pool.estimate for pool in with_progress(pools, "Pooling")], dtype=float).T
    return effects_table(labels, Estimate(*estimates), [pool.interval for pool in pools])


class ResultOfPools(ThetaResult):
    """Each row of ``effects()`` is a pool, whose tables may speak against a constant θ."""

    _pools: Sequence[Pool]
    _units = "studies"

    def _where(self, row: int) -> str:
        labels = labels_of(self._effects)
        return f" where {describe_rows(labels)[row]}" if len(labels.columns) else ""

    def _better_measure(self, row: int) -> str | None:
        comparison = self._pools[row].comparison
        return None if comparison is None else comparison.better

    def _against_theta(self, row: int) -> list[str]:
        better, comparison = self._better_measure(row), self._pools[row].comparison
        if better is None or comparison is None:
            return []
        return [
            f"A constant {FULL_NAMES[better]} fits the {self._units}{self._where(row)} clearly better "
            f"than a constant θ: the evidence is {number(comparison.evidence(better), 3)}, and "
            f"over {CLEAR} is clear. So θ may mislead at baseline risks unlike theirs."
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
        table, warnings = self._individual_risks(baseline, paired, **options)
        for message in warnings:
            warn(message)
        return table

    def _individual_risks(
        self, baseline: ArrayLike, paired: bool, **options: Any
    ) -> tuple[pd.DataFrame, list[str]]:
        table = super().individualize(baseline, paired=paired, **options)
        rows, risk0, _ = pair_with_baselines(self._effects, baseline, paired)
        names, risks = np.full(len(rows), "", dtype=object), np.full((3, len(rows)), np.nan)
        warnings = []
        for row, pool in enumerate(self._pools):
            better, mine = self._better_measure(row), rows == row
            if better is None or not mine.any():
                continue
            fit = Pool(pool.studies.take(pool.studies.has_table), pool.options).on(SCALES[better])
            values = fit.scale.as_measure(fit.interval)[:, None]
            names[mine], risks[:, mine] = better, MEASURES[better].apply(risk0[mine], values)
            first = np.argmax(mine)
            warnings.append(
                f"{self._against_theta(row)[0]} From a baseline risk of {percent(risk0[first])}, θ "
                f"predicts {percent(table['risk'].iloc[first])} and the {FULL_NAMES[better]} "
                f"{percent(risks[0, first])}. The table gives the risks under both."
                + (
                    f" Some of the {FULL_NAMES[better]}'s are impossible, and are shown as they are."
                    if impossible(risks[:, mine]).any()
                    else ""
                )
            )
        if warnings:
            table = table.assign(
                better_measure=names, **dict(zip(BETTER_RISKS, risks, strict=True))
            )
        return table, warnings
