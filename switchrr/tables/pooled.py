"""A common θ over strata."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from switchrr.core import common_effect
from switchrr.core.arrays import Array, divide
from switchrr.core.counts import Counts
from switchrr.core.delta import Estimate
from switchrr.core.sandwich import influence_of
from switchrr.errors import InputError, in_any_case, show, warn
from switchrr.pooling.checks import against_mantel_haenszel
from switchrr.pooling.options import Options
from switchrr.pooling.pool import Pool
from switchrr.pooling.result import ResultOfPools, pools_table
from switchrr.pooling.stability import stability_table
from switchrr.pooling.study_effects import StudyEffects
from switchrr.results.effects import arm_labels, with_labels
from switchrr.results.small_samples import warn_if_few_clusters
from switchrr.tables.clusters import ClusteredTables
from switchrr.tables.stratum_counts import StratumCounts

_METHODS = {"mh": "Mantel–Haenszel", "ml": "maximum likelihood"}


class PooledResult(ResultOfPools):
    """One θ for all strata.

    Attributes
    ----------
    homogeneity : DataFrame
        The test that the strata share one θ: ``statistic``, ``df`` and ``p_value``. It is the
        deviance, or the score statistic where strata are too small for the deviance.

    Examples
    --------
    >>> trial = srr.datasets.load("indomethacin")
    >>> pooled = srr.stratified("pancreatitis ~ sex", trial, treatment="indomethacin").pooled()
    >>> pooled.homogeneity.round(2)
       statistic  df  p_value
    0       0.41   1     0.52
    """

    _title = "Common switch relative risk over strata"
    _units = "strata"

    def __init__(
        self, strata: StratumCounts, method: str, alpha: float, warnings: list[str]
    ) -> None:
        method = in_any_case("method", method, _METHODS)
        self._about = strata.facts() | {"Pooled by": _METHODS[method]}
        self.alpha, self.warnings, self._sparse = alpha, warnings, False
        self._subject = strata.sample.subject
        self._pools, tests = [], []
        for arm, which in enumerate(_tables_by_arm(strata)):
            tables, df = _deflated(strata, which, arm + 1)
            if strata.sample.cluster is not None:
                warn_if_few_clusters(df, len(strata.units.count), warnings)
            self._pools.append(Pool(_as_studies(tables), Options(method, alpha=alpha, df=df)))
            self._check(strata.tables(strata.people).take(which), self._pools[-1].estimate, method)
            tests.append(_homogeneity(strata, which))
        labels = arm_labels(strata.sample.arms)
        self._effects = pools_table(labels, self._pools)
        self.homogeneity = with_labels(labels, dict(pd.DataFrame(tests).items()))
        for row, (pool, risk) in enumerate(zip(self._pools, self._control_risks(), strict=True)):
            for message in against_mantel_haenszel(pool, risk, self._where(row), self._units):
                warn(message, warnings)

    def _check(self, tables: Counts, estimate: Estimate, method: str) -> None:
        self._sparse |= common_effect.sparse_share(tables) > 0.2
        if np.isnan(estimate.std_error):
            warn(
                "An arm has no events, or nothing else, so there is no standard error.",
                self.warnings,
            )
        if method == "ml" and np.median(tables.n1 + tables.n0) < 20 and len(tables.n1) > 4:
            warn(
                "Most strata have fewer than 20 patients, and maximum likelihood is then biased. "
                'Use method="mh".',
                self.warnings,
            )

    def _control_risks(self) -> Array:
        return np.array([pool.tables.events0.sum() / pool.tables.n0.sum() for pool in self._pools])

    def _facts(self) -> dict[str, str]:
        return self._about

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"Homogeneity of θ": self.homogeneity}

    def _notes(self) -> list[str]:
        notes = self._notes_against_theta()
        if self.homogeneity["p_value"].isna().any():
            notes.append(
                "No stratum has two clusters in each arm, so homogeneity cannot be tested."
            )
        elif self._sparse:
            notes.append(
                "Many cells expect fewer than 5 patients, so the test of homogeneity is rough."
            )
        return notes


def stability_of_strata(strata: StratumCounts) -> pd.DataFrame:
    """The comparison of the measures, for each active arm."""
    tables = [
        stability_table(_as_studies(_deflated(strata, which, arm + 1)[0]), 0.5, "strata")
        for arm, which in enumerate(_tables_by_arm(strata))
    ]
    labels = arm_labels(strata.sample.arms, pd.DataFrame(index=tables[0].index))
    return with_labels(labels, dict(pd.concat(tables, ignore_index=True).items()))


def _tables_by_arm(strata: StratumCounts) -> Iterator[Array]:
    for arm, level in enumerate(strata.sample.arms.active):
        which = strata.estimable & strata.of_arm(arm)
        if not which.any():
            raise InputError(f"No stratum holds both {show(level)} and the control. Merge strata.")
        yield which


def _as_studies(tables: Counts) -> StudyEffects:
    return StudyEffects(tables, np.arange(len(tables.n1)))


def _homogeneity(strata: StratumCounts, which: Array) -> common_effect.Homogeneity:
    if strata.sample.cluster is None:
        return common_effect.homogeneity(strata.effective(which)[0])
    return ClusteredTables(strata.comparisons(which)).homogeneity()


def _deflated(strata: StratumCounts, which: Array, arm: int) -> tuple[Counts, float]:
    """The tables, all shrunk by the design effect of their Mantel–Haenszel contrast; and df."""
    tables = strata.tables(strata.totals).take(which)
    if strata.plain:
        return tables, np.inf
    theta = float(common_effect.mantel_haenszel(tables, 0.05)[0].theta)
    if strata.sample.cluster is None:
        weight, df = tables.n1 * tables.n0 / (tables.n1 + tables.n0), np.inf
        naive = weight**2 @ tables.risks().std_error(1, abs(theta) - 1) ** 2
        influence = strata.comparisons(which).influence(1 - abs(theta)) @ weight
        actual = strata.units.covariance(influence[:, None]).item()
    else:
        naive, actual, df = _variance_over_clusters(strata, which, arm, theta)
    if not (actual > 1e-9 and naive > 0 and df):
        return strata.comparisons(which).kish(), df or 1.0
    return Counts(*(np.array(tables) * naive / actual)), df


def _variance_over_clusters(
    strata: StratumCounts, which: Array, arm: int, theta: float
) -> tuple[float, float, float]:
    """The variance of the Mantel–Haenszel contrast over patients, and over clusters with its df.

    Residuals are those of one common θ, so that a matched pair of clusters still has some.
    """
    tables = strata.tables(strata.totals).take(which).complement(theta > 0)
    # At θ = ±1 that fit leaves no residuals, so those of no effect serve.
    ratio, total = 1 - abs(theta) or 1.0, tables.n1 + tables.n0
    baseline = divide(tables.events1 + tables.events0, ratio * tables.n1 + tables.n0)
    slopes, risk = np.zeros((2, strata.n_strata, strata.n_arms))
    used = which.reshape(-1, strata.n_strata)[arm - 1]
    slopes[used, arm], slopes[used, 0] = tables.n0 / total, -ratio * tables.n1 / total
    risk[used, arm], risk[used, 0] = ratio * baseline, baseline
    slopes, sandwich = slopes.reshape(-1, 1), strata.sandwich(arm, ratio)
    influence = influence_of(slopes, (1 - risk if theta > 0 else risk).ravel())
    naive = common_effect.mantel_haenszel_variance(tables) * ratio
    return naive, sandwich.covariance(influence).item(), sandwich.df(slopes).item()
