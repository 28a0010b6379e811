"""The marginal effect as a result, from an analysis or from figures that the user has."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.comparison import RiskComparison
from switchrr.core.delta import ThetaEstimate
from switchrr.core.measures import CONTRASTS
from switchrr.core.numerics.arrays import Array
from switchrr.core.numerics.tolerances import NEGLIGIBLE
from switchrr.data.record import AnalysisRecord
from switchrr.errors import InputError, ModelWarning, option, warn
from switchrr.results.description import Description, SampledRisks
from switchrr.results.effects import arm_labels, effects_table, labels_of, with_labels
from switchrr.results.measures_table import TwoRisksResult
from switchrr.results.summary import Summary
from switchrr.transport.collapsibility import Strata, collapse
from switchrr.transport.levels import Levels
from switchrr.transport.marginal_intervals import MarginalIntervals, quantities

OWN_POPULATION = "the study's"
_QUANTITIES = ["risk1", "risk0", "rr", "rd"]
_SHOWN = [["risk1", "risk0", *CONTRASTS].index(name) for name in _QUANTITIES]
_COLUMNS = ["share", "baseline", "theta", "weight", "quantity", "estimate"]


class MarginalEffect(TwoRisksResult):
    """θ in a population, or in each level of ``by=``, with the weights that make it a mean.

    Attributes
    ----------
    theta : float
        With several active arms or with ``by=``, a Series.
    weights : array
        The collapsibility weights, in the order of `strata`. They sum to 1 for each row of
        ``effects()``.
    strata : DataFrame
        Each stratum's ``share``, ``baseline``, ``theta`` and ``weight``, within its level.
    levels : DataFrame
        The same four columns for the levels of ``by=``. Their weights make the levels' θ into that
        of the whole population.
    risks : DataFrame
        The ``estimate`` and limits of ``risk1``, ``risk0``, ``rr`` and ``rd``, named in the
        column ``quantity``.

    Examples
    --------
    >>> trial = srr.datasets.load("indomethacin")
    >>> whole = srr.stratified("pancreatitis ~ sex", trial, treatment="indomethacin").marginalize()
    >>> whole.strata.round(3)
          sex  share  baseline  theta  weight
    0  female  0.791     0.174 -0.498   0.814
    1    male  0.209     0.150 -0.293   0.186
    """

    def __init__(
        self,
        by_level: Sequence[Sequence[tuple[Strata, MarginalIntervals]]],
        levels: Levels,
        record: AnalysisRecord,
        warnings: list[str],
        notes: Sequence[str] = (),
    ) -> None:
        """`by_level` holds, for each level, each active arm's strata and intervals."""
        self._record, self.alpha, self.warnings = record, record.alpha, warnings
        self._notes = list(notes)
        self._is_divided = len(levels.labels.columns) > 0
        rows = [each for of_arm in zip(*by_level, strict=True) for each in of_arm]
        strata_tables, risk_tables, estimates = [], [], []
        for strata, inference in rows:
            theta, table = _collapsed(strata, warnings)
            strata_tables.append(table)
            values, (low, high) = quantities(*strata.risks())[_SHOWN], inference.limits[_SHOWN].T
            limits = {"conf_low": np.minimum(low, values), "conf_high": np.maximum(high, values)}
            risk_tables.append(pd.DataFrame({"quantity": _QUANTITIES, "estimate": values} | limits))
            estimates.append(inference.theta.around(theta))
        self._risks = np.transpose([strata.risks() for strata, _ in rows])
        self._limits = np.stack([each.limits for _, each in rows], axis=-1)
        self._comparison = RiskComparison.combined([each.comparison for _, each in rows], np.array)
        labels, methods = arm_labels(record.arms, levels.labels), [each.method for _, each in rows]
        self._effects = effects_table(labels, ThetaEstimate(*np.array(estimates).T), methods)
        self.strata, self.risks = _stacked(strata_tables, labels), _stacked(risk_tables, labels)
        self.weights = self.strata["weight"].to_numpy()

        thetas = self._effects["theta"]
        by_arm = np.reshape([thetas, self._risks[1]], (2, -1, len(by_level))).swapaxes(0, 1)
        of_levels = [Strata(levels.labels, theta, risk0, levels.share) for theta, risk0 in by_arm]
        tables = [_collapsed(each, warnings)[1] for each in of_levels]
        self.levels = _stacked(tables, arm_labels(record.arms))
        names = list(labels_of(self._effects))
        self.theta = self._effects.set_index(names)["theta"] if names else thetas.item()

    def _two_risks(self) -> Array:
        return self._risks

    def _all_limits(self) -> Array:
        return self._limits

    def _sampled_risks(self, at: Any) -> SampledRisks:
        if np.isnan(self._comparison.risks.var1).any():
            raise InputError(
                f"An effect in a target, or one with {option.ci:bootstrap}, has no covariance to "
                "pool. Pool the effects in the study's own population, or the fits themselves."
            )
        return super()._sampled_risks(at)

    def _describe(self, in_full: bool = False) -> Description:
        levels = {"Levels": self.levels} if self._is_divided else {}
        tables = {"Risks": self.risks} | levels | {"Strata": self.strata}
        title, facts = "Marginal switch relative risk", self._record.facts()
        return Description(title, facts, tables, self._notes, has_measures=True)

    def _brief(self) -> Summary:
        """Even the shortest output says whose effect it is, if not the study's."""
        brief, population = super()._brief(), self._record.population or OWN_POPULATION
        facts = {} if population == OWN_POPULATION else {"Population": population}
        return replace(brief, facts=facts | brief.facts, notes=self._notes)


def _collapsed(strata: Strata, warned: list[str]) -> tuple[float, pd.DataFrame]:
    """The marginal θ, and a table of the strata with their collapsibility weights."""
    theta, weights = collapse(strata.theta, strata.baseline, strata.share)
    if abs(weights @ strata.theta - theta) > NEGLIGIBLE:
        warn(
            ModelWarning(
                "Every baseline is 0 or 1 where θ would have to move it, so treatment changes "
                "nothing. The marginal θ is 0, which no weights reproduce."
            ),
            warned,
        )
    columns = {"share": strata.share, "baseline": strata.baseline, "theta": strata.theta}
    return theta, with_labels(strata.labels, columns | {"weight": weights})


def _stacked(tables: list[pd.DataFrame], labels: pd.DataFrame) -> pd.DataFrame:
    """Put tables under each other, each behind its row of labels."""
    if not len(labels.columns):
        return tables[0]
    stacked = pd.concat(tables, ignore_index=True)
    front = labels.iloc[np.repeat(np.arange(len(tables)), list(map(len, tables)))]
    # A variable of by= can label the strata too.
    repeated = [name for name in labels if name in stacked and name not in _COLUMNS]
    return with_labels(front.reset_index(drop=True), dict(stacked.drop(columns=repeated).items()))
