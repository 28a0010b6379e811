"""A common θ over strata."""

from __future__ import annotations

import numpy as np
import pandas as pd

from switchrr.core import common
from switchrr.core.arrays import Array
from switchrr.core.counts import Counts
from switchrr.core.delta import Estimate
from switchrr.errors import InputError, check_choice, show, warn
from switchrr.results.base import ThetaResult
from switchrr.results.effects import arm_labels, effects_table, with_labels
from switchrr.tables.strata import StratumCounts

_METHODS = {"mh": "Mantel–Haenszel", "ml": "maximum likelihood"}


class PooledResult(ThetaResult):
    """One θ for all strata.

    Attributes
    ----------
    homogeneity : DataFrame
        The deviance test that the strata share one θ: ``statistic``, ``df`` and ``p_value``.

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
        estimates, methods, tests, baselines = [], [], [], []
        for arm, level in enumerate(strata.sample.arms.active):
            which = strata.estimable & strata.of_arm(arm)
            if not which.any():
                raise InputError(
                    f"No stratum holds both {show(level)} and the control. Merge strata."
                )
            tables = _deflated(strata, which)
            if method == "mh":
                estimate, interval = common.mantel_haenszel(tables, alpha, strata.df)
            else:
                estimate, interval = common.maximum_likelihood(tables, alpha, strata.df), "profile"
            self._check(tables, estimate, method)
            estimates.append(estimate)
            methods.append(interval)
            tests.append(common.homogeneity(strata.effective(which)))
            baselines.append(tables.events0.sum() / tables.n0.sum())
        labels = arm_labels(strata.sample.arms)
        self._effects = effects_table(labels, Estimate(*np.array(estimates).T), methods)
        self.homogeneity = with_labels(labels, dict(pd.DataFrame(tests).items()))
        self._baselines = np.array(baselines)

    def _check(self, tables: Counts, estimate: Estimate, method: str) -> None:
        self._sparse |= common.sparse_share(tables) > 0.2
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
        return [
            "Many cells expect fewer than 5 patients, so the test of homogeneity is rough."
        ] * self._sparse


def _deflated(strata: StratumCounts, which: Array) -> Counts:
    """The tables, all shrunk by the design effect of their Mantel–Haenszel contrast."""
    tables = strata.tables(strata.totals).take(which)
    if strata.plain:
        return tables
    ratio = 1 - abs(common.mantel_haenszel(tables, 0.05)[0].theta)
    weight = tables.n1 * tables.n0 / (tables.n1 + tables.n0)
    naive = weight**2 @ tables.risks().std_error(1, -ratio) ** 2
    influence = strata.comparisons(which).influence(ratio) @ weight
    actual = strata.units.covariance(influence[:, None]).item()
    return (
        Counts(*(np.array(tables) * naive / actual)) if actual > 1e-9 else strata.effective(which)
    )
