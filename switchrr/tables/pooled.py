"""A common θ over strata."""

from __future__ import annotations

import numpy as np
import pandas as pd

from switchrr.core import common_effect
from switchrr.core.arrays import Array, divide
from switchrr.core.counts import Counts
from switchrr.core.delta import Estimate
from switchrr.core.sandwich import influence_of
from switchrr.errors import InputError, check_choice, show, warn
from switchrr.results.effects import arm_labels, effects_table, with_labels
from switchrr.results.small_samples import warn_if_few_clusters
from switchrr.results.theta_result import ThetaResult
from switchrr.tables.clusters import ClusteredTables
from switchrr.tables.stratum_counts import StratumCounts

_METHODS = {"mh": "Mantel–Haenszel", "ml": "maximum likelihood"}


class PooledResult(ThetaResult):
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

    def __init__(
        self, strata: StratumCounts, method: str, alpha: float, warnings: list[str]
    ) -> None:
        check_choice("method", method, _METHODS)
        self._about = strata.facts() | {"Pooled by": _METHODS[method]}
        self.alpha, self.warnings, self._sparse = alpha, warnings, False
        self._subject = strata.sample.subject
        estimates, methods, tests, baselines = [], [], [], []
        for arm, level in enumerate(strata.sample.arms.active):
            which = strata.estimable & strata.of_arm(arm)
            if not which.any():
                raise InputError(
                    f"No stratum holds both {show(level)} and the control. Merge strata."
                )
            tables, df = _deflated(strata, which, arm + 1)
            if strata.sample.cluster is not None:
                warn_if_few_clusters(df, len(strata.units.count), warnings)
            if method == "mh":
                estimate, interval = common_effect.mantel_haenszel(tables, alpha, df)
            else:
                estimate, interval = common_effect.maximum_likelihood(tables, alpha, df), "profile"
            self._check(strata.tables(strata.people).take(which), estimate, method)
            estimates.append(estimate)
            methods.append(interval)
            tests.append(_homogeneity(strata, which))
            baselines.append(tables.events0.sum() / tables.n0.sum())
        labels = arm_labels(strata.sample.arms)
        self._effects = effects_table(labels, Estimate(*np.array(estimates).T), methods)
        self.homogeneity = with_labels(labels, dict(pd.DataFrame(tests).items()))
        self._baselines = np.array(baselines)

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
        return self._baselines

    def _facts(self) -> dict[str, str]:
        return self._about

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"Homogeneity of θ": self.homogeneity}

    def _notes(self) -> list[str]:
        if self.homogeneity["p_value"].isna().any():
            return ["No stratum has two clusters in each arm, so homogeneity cannot be tested."]
        return [
            "Many cells expect fewer than 5 patients, so the test of homogeneity is rough."
        ] * self._sparse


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
