"""θ from the counts of 2×2 tables."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from switchrr.core.bootstrap import Resampling
from switchrr.core.comparison import RiskComparison
from switchrr.core.counts import Counts, Pairs
from switchrr.core.delta import ThetaEstimate, critical_value, two_sided_p
from switchrr.core.delta_limits import limits_from_theta, table_delta
from switchrr.core.inversion import accepted_values
from switchrr.core.numerics.arrays import Array
from switchrr.core.units import Units
from switchrr.data.columns import refuse_rows
from switchrr.data.table_counts import check_tables, read_counts
from switchrr.results.description import Description
from switchrr.results.effects import effects_table
from switchrr.results.measures_table import TwoRisksResult, estimate_in
from switchrr.tables.resampled_tables import (
    ResampledTables,
    TableInterval,
    check_options,
    selector,
    table_estimates,
)


class TableResult(TwoRisksResult):
    """θ for one or many 2×2 tables.

    Attributes
    ----------
    counts : DataFrame
        The tables, in the rows of ``effects()``.

    Examples
    --------
    >>> srr.two_by_two([27, 38], [295, 55], [52, 17], [307, 52]).effects().regime.tolist()
    ['decrease', 'increase']
    """

    def __init__(
        self,
        tables: Counts | Pairs,
        rows: pd.Index,
        ci: TableInterval,
        alpha: float,
        resampling: Resampling,
    ) -> None:
        ci = check_options(ci, alpha)
        self._counts, self.alpha, self.warnings = tables, alpha, []
        self.counts = pd.DataFrame(tables._asdict(), index=rows).astype(np.int64)
        if isinstance(tables, Pairs):
            self._comparison = RiskComparison(tables.risks(), sum(tables), sum(tables))
            ways = partial(_paired_score, tables), partial(_compare_pairs, tables)
        else:
            self._comparison = RiskComparison.of_tables(tables)
            ways = partial(self._comparison.theta), partial(_compare_arms, tables)
        estimates = table_estimates(tables, *ways, ci, alpha, resampling, self.warnings)
        self._effects = effects_table(pd.DataFrame(index=rows), *estimates)

    def _all_limits(self) -> Array:
        if isinstance(self._counts, Counts):
            return super()._all_limits()
        of_risks = self._comparison.risk_limits(self.alpha)
        theta, risks = estimate_in(self._effects), self._comparison.risks
        return np.vstack([of_risks, limits_from_theta(theta, risks, of_risks[1])])

    def _describe(self, in_full: bool = False) -> Description:
        is_paired = isinstance(self._counts, Pairs)
        about = Description(
            "Switch relative risk" + (", paired data" if is_paired else ""),
            facts={},
            counts=None if is_paired else self.counts,
            counts_are_the_analysis=not is_paired,
            has_measures=True,
        )
        if not in_full:
            return about
        risks = self._counts.risks()
        corrected = "Where a cell is zero, ½ is added to each for standard errors and delta limits."
        return replace(
            about,
            tables={"Counts": self.counts.assign(risk1=risks.risk1, risk0=risks.risk0)},
            notes=[corrected] if self._counts.has_zero_cell().any() else [],
        )


def _paired_score(pairs: Pairs, alpha: float) -> ThetaEstimate:
    """Pairs have a likelihood of their own, whose score test holds with few discordant ones."""
    low, high = accepted_values(pairs.score_z, pairs.theta(), critical_value(alpha), "theta")
    p_value = two_sided_p(pairs.score_z(np.zeros(len(low))))
    return table_delta(pairs, alpha)._replace(conf_low=low, conf_high=high, p_value=p_value)


def _compare_arms(tables: Any) -> ResampledTables:
    events = np.append(tables.events1, tables.events0)
    row, n = np.arange(len(events)), len(tables.n1)
    units = Units.of(row, 2 * n, events, np.append(tables.n1, tables.n0) - events, stratum=row)
    return ResampledTables.between(units, row[:n], row[n:])


def _compare_pairs(pairs: Any) -> ResampledTables:
    # Each kind of pair is one total, and a table's pairs are drawn together.
    n = len(pairs.both)
    row = np.arange(2 * n)
    events, nonevents = np.append(*pairs[:2]), np.append(*pairs[2:])
    units = Units.of(row, 2 * n, events, nonevents, stratum=row % n)
    both, treated_only, control_only, neither = np.arange(4 * n).reshape(4, n)
    everyone = selector(4 * n, both, treated_only, control_only, neither)
    treated, control = selector(4 * n, both, treated_only), selector(4 * n, both, control_only)
    return ResampledTables(units, Counts(treated, everyone, control, everyone))


def two_by_two(
    events1: ArrayLike,
    n1: ArrayLike,
    events0: ArrayLike,
    n0: ArrayLike,
    ci: TableInterval = "score",
    *,
    alpha: float = 0.05,
    n_resamples: int = 2000,
    rng: Any = None,
) -> TableResult:
    """Estimate θ from the counts of a trial, or of many.

    Parameters
    ----------
    events1, n1 : int, array or Series
        Events and patients in the treated arm.
    events0, n0 : int, array or Series
        The same in the control arm.
    ci : {"score", "delta", "bootstrap", "bca"}
        "bootstrap" is the percentile interval, and "bca" the bias-corrected and accelerated one.
    alpha : float
    n_resamples : int
    rng : int or Generator, optional
        The seed of the bootstrap.

    Returns
    -------
    TableResult

    Notes
    -----
    θ is RR − 1 if the risk falls, and 1 − SR if it rises. The default interval inverts the score
    test of Miettinen and Nurminen, whose variance is that of the likeliest risks under each tested
    θ. So it holds on both sides of θ = 0, and with a zero cell.

    References
    ----------
    Miettinen O, Nurminen M (1985). Comparative analysis of two rates. Statistics in Medicine 4,
    213–226.

    Huitfeldt A, Fox MP, Murray EJ, Hróbjartsson A, Daniel RM (2022). Shall we count the living or
    the dead?

    Examples
    --------
    >>> srr.two_by_two(22, 1000, 20, 1000).effects()[["theta", "conf_low", "conf_high"]].round(3)
       theta  conf_low  conf_high
    0  0.002    -0.391      0.015
    """
    arrays, rows = read_counts(events1=events1, n1=n1, events0=events0, n0=n0)
    check_tables(Counts(*arrays), rows)
    return TableResult(Counts(*arrays), rows, ci, alpha, Resampling(n_resamples, rng))


def paired(
    both: ArrayLike,
    treated_only: ArrayLike,
    control_only: ArrayLike,
    neither: ArrayLike,
    ci: TableInterval = "score",
    *,
    alpha: float = 0.05,
    n_resamples: int = 2000,
    rng: Any = None,
) -> TableResult:
    """Estimate θ from a crossover trial or from matched pairs.

    Parameters
    ----------
    both, treated_only, control_only, neither : int, array or Series
        How many pairs had the event under both arms, under one of them, and under neither.
    ci, alpha, n_resamples, rng
        As in `two_by_two`. The score test of no effect is McNemar's.

    Returns
    -------
    TableResult

    Notes
    -----
    The two risks are those of all pairs under each arm, and the pairs give them their covariance.
    The default interval inverts the score test of the multinomial likelihood of the four counts.

    References
    ----------
    Huitfeldt A, Fox MP, Murray EJ, Hróbjartsson A, Daniel RM (2022). Shall we count the living or
    the dead?

    Examples
    --------
    >>> srr.paired(both=20, treated_only=5, control_only=20, neither=55).effects().theta.item()
    -0.375...
    """
    arrays, rows = read_counts(
        both=both, treated_only=treated_only, control_only=control_only, neither=neither
    )
    refuse_rows(np.sum(arrays, axis=0) == 0, rows, "There are no pairs", mend="Drop that table.")
    return TableResult(Pairs(*arrays), rows, ci, alpha, Resampling(n_resamples, rng))
