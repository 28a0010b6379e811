"""What results share that give one θ to several tables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from switchrr.core.delta import ThetaEstimate
from switchrr.core.measures import MEASURES, SCALES, THETA, impossible
from switchrr.core.numerics.arrays import Array
from switchrr.core.progress import with_progress
from switchrr.errors import ModelWarning, warn
from switchrr.formatting import number, percent
from switchrr.results.effects import describe_rows, effects_table, labels_of, with_labels
from switchrr.results.individual_risks import Pairing, risks_table
from switchrr.results.meaning import estimable, named
from switchrr.results.summary import Summary
from switchrr.results.theta_result import ThetaResult
from switchrr.tables.pooling.pool import Pool
from switchrr.tables.pooling.stability import CLEAR, Evidence

BETTER_RISKS = ["better_risk", "better_risk_low", "better_risk_high"]


def pools_table(labels: pd.DataFrame | None, pools: Sequence[Pool]) -> pd.DataFrame:
    """An effects table with a row for each pool. θ is NaN where the studies do not give it."""
    found = [
        (pool.estimate, pool.interval) if pool.gives(THETA.name) else (np.full(5, np.nan), "none")
        for pool in with_progress(pools, "Pooling")
    ]
    estimates, methods = zip(*found, strict=True)
    return effects_table(labels, ThetaEstimate(*np.array(estimates, dtype=float).T), methods)


def own_measure_table(labels: pd.DataFrame | None, pools: Sequence[Pool]) -> pd.DataFrame:
    """A row for each pool, with the estimate, limits and p-value on its own measure."""
    measures = [pool.options.measure for pool in pools]
    values = np.array(
        [pool.pooled(pool.options.measure) for pool in with_progress(pools, "Pooling")]
    )
    columns = dict(zip(["estimate", "conf_low", "conf_high"], values.T, strict=True))
    p_values = list(map(Pool.p_value, pools, measures))
    return with_labels(labels, {"measure": measures, **columns, "p_value": p_values})


def with_heterogeneity(table: pd.DataFrame, pools: Sequence[Pool]) -> pd.DataFrame:
    """Add each pool's size, τ² and I². Unless they are θ's, a column names their scale."""
    table = table.assign(
        studies=[len(pool.studies) for pool in pools],
        tau2=[pool.fit.tau2 for pool in pools],
        i2=[pool.fit.i2 for pool in pools],
    )
    if all(pool.options.is_on_theta for pool in pools):
        return table
    return table.assign(tau2_scale=[pool.fit.scale.link_label for pool in pools])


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
        # θ fits as the RR or the SR does, and a review on another measure names that one.
        among = MEASURES if self._pools[row].options.is_on_theta else SCALES
        comparison = self._comparison_of(row)
        return None if comparison is None else comparison.better_than(measure, among)

    def _against_theta(self, row: int) -> list[str]:
        return self._against(row, THETA.name)

    def _against(self, row: int, measure: str) -> list[str]:
        better, comparison = self._better_measure(row, measure), self._comparison_of(row)
        if better is None or comparison is None:
            return []
        evidence = number(comparison.evidence(better, measure), 3)
        best, own = (named(each, article="") for each in (better, measure))
        return [
            f"A constant {best} fits the {self._units}{self._where(row)} clearly better than a "
            f"constant {own}: the evidence is {evidence}, and over {CLEAR} is clear. So "
            f"{named(measure)} may mislead at baseline risks unlike theirs."
        ]

    @property
    def _measures(self) -> list[str]:
        """Each row's own measure."""
        return [pool.options.measure for pool in self._pools]

    def _notes_on_fit(self) -> list[str]:
        """Say where another measure fits clearly better than a row's own."""
        return [text for each in enumerate(self._measures) for text in self._against(*each)]

    def _brief(self) -> Summary:
        return replace(super()._brief(), notes=self._notes_on_fit())

    def individualize(
        self, baseline: ArrayLike, *, paired: bool = False, **options: Any
    ) -> pd.DataFrame:
        """Apply each θ to one or many baseline risks. A review on another measure applies that.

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
        table, warnings = self._individual_risks(
            self._pairing(baseline, paired, options), self._measures
        )
        for message in warnings:
            warn(ModelWarning(message))
        return table

    def _individual_risks(
        self, pairs: Pairing, measures: Sequence[str]
    ) -> tuple[pd.DataFrame, list[str]]:
        """The risks that each row's measure predicts, beside those of any that fits better."""
        rows, risk0, warnings = pairs.row, pairs.risk0, []
        values = pairs.take(list(map(estimable, map(Pool.pooled, self._pools, measures)))).T
        table = risks_table(pairs.labels, risk0, values, np.array(measures)[rows])
        own = table[["risk", "risk_low", "risk_high"]].to_numpy()
        for first, which in np.argwhere(impossible(own))[:1]:
            warnings.append(
                f"From a baseline risk of {percent(risk0[first])}, "
                f"{'a limit of ' if which else ''}{named(measures[rows[first]])}"
                f"{self._where(rows[first])} predicts {percent(own[first, which])}, which is "
                "impossible. It is shown as it is. The odds ratio never predicts such a risk."
            )
        names, risks = np.full(len(rows), "", dtype=object), np.full((3, len(rows)), np.nan)
        for row, (pool, measure) in enumerate(zip(self._pools, measures, strict=True)):
            better, mine = self._better_measure(row, measure), rows == row
            if better is None or not mine.any():
                continue
            counted = Pool(pool.studies.take(pool.studies.has_table), pool.options)
            predicted = MEASURES[better].apply(risk0[mine], counted.pooled(better)[:, None])
            names[mine], risks[:, mine] = better, [predicted[0], *np.sort(predicted[1:], axis=0)]
            first = np.argmax(mine)
            warnings.append(
                f"{self._against(row, measure)[0]} From a baseline risk of "
                f"{percent(risk0[first])}, {named(measure)} predicts {percent(own[first, 0])} and "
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
