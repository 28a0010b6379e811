"""The marginal effect as a result, from an analysis or from figures that the user has."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from switchrr.core.delta import Estimate
from switchrr.data.target import normalised
from switchrr.errors import InputError, warn
from switchrr.frames.coding import Arms, Subject
from switchrr.frames.columns import refuse_rows
from switchrr.marginal.collapsibility import Strata, collapse
from switchrr.marginal.intervals import Inference, no_inference, quantities
from switchrr.numerics.arrays import Array, broadcast, check_range, check_risk
from switchrr.numerics.tolerances import NEGLIGIBLE
from switchrr.results.effects import arm_labels, effects_table, with_labels
from switchrr.results.measures_table import TwoRisksResult
from switchrr.risks.comparison import RiskComparison

_QUANTITIES = ["risk1", "risk0", "rr", "rd"]


class MarginalEffect(TwoRisksResult):
    """θ in a whole population, with the weights that make it a mean of the strata's.

    Attributes
    ----------
    theta : float
        With several active arms, a Series.
    weights : array
        The collapsibility weights, in the order of `strata`.
    strata : DataFrame
        Each stratum's ``share``, ``baseline``, ``theta`` and ``weight``.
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

    _title = "Marginal switch relative risk"

    def __init__(
        self,
        by_arm: Sequence[tuple[Strata, Inference]],
        subject: Subject,
        facts: dict[str, str],
        alpha: float,
        warnings: list[str],
    ) -> None:
        self._about, self.alpha, self.warnings = facts, alpha, warnings
        self._subject, arms = subject, subject.arms
        strata_tables, risk_tables, estimates = [], [], []
        for strata, inference in by_arm:
            theta, weights = collapse(strata.theta, strata.baseline, strata.share)
            if abs(weights @ strata.theta - theta) > NEGLIGIBLE:
                warn(
                    "Every baseline is 0 or 1 where θ would have to move it, so treatment changes "
                    "nothing. The marginal θ is 0, which no weights reproduce.",
                    warnings,
                )
            columns = {"share": strata.share, "baseline": strata.baseline, "theta": strata.theta}
            strata_tables.append(with_labels(strata.labels, columns | {"weight": weights}))
            values, (low, high) = quantities(*strata.risks())[:4], inference.limits[:4].T
            limits = {"conf_low": np.minimum(low, values), "conf_high": np.maximum(high, values)}
            risk_tables.append(pd.DataFrame({"quantity": _QUANTITIES, "estimate": values} | limits))
            estimates.append(inference.theta.around(theta))
        self._risks = np.transpose([strata.risks() for strata, _ in by_arm])
        self._limits = np.stack([each.limits for _, each in by_arm], axis=-1)
        self._comparison = RiskComparison.combined(
            [each.comparison for _, each in by_arm], np.array
        )
        methods = [inference.method for _, inference in by_arm]
        self._effects = effects_table(arm_labels(arms), Estimate(*np.array(estimates).T), methods)
        self.strata, self.risks = _stacked(strata_tables, arms), _stacked(risk_tables, arms)
        self.weights = self.strata["weight"].to_numpy()
        thetas = self._effects["theta"]
        self.theta = (
            thetas.item() if len(thetas) == 1 else thetas.set_axis(self._effects.iloc[:, 0])
        )

    def _two_risks(self) -> Array:
        return self._risks

    def _all_limits(self) -> Array:
        return self._limits

    def _sampled_risks(self, at: Any) -> tuple[pd.DataFrame, RiskComparison]:
        if np.isnan(self._comparison.risks.var1).any():
            raise InputError(
                "These results have no covariance to pool. A marginal effect needs the study's own "
                'patients, and ci="delta" or "score".'
            )
        return super()._sampled_risks(at)

    def _facts(self) -> dict[str, str]:
        return self._about

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"Risks": self.risks, "Strata": self.strata}

    def _notes(self) -> list[str]:
        if set(self._effects["method"]) == {"none"}:
            return ["There are no limits, since the figures came without their sampling error."]
        return []


def _stacked(tables: list[pd.DataFrame], arms: Arms | None) -> pd.DataFrame:
    if len(tables) == 1:
        return tables[0]
    labels = arm_labels(arms, pd.DataFrame(index=tables[0].index))
    return with_labels(labels, dict(pd.concat(tables, ignore_index=True).items()))


def marginalize(theta: ArrayLike, baseline: ArrayLike, share: ArrayLike) -> MarginalEffect:
    """Combine the θ of strata into that of their population.

    Parameters
    ----------
    theta, baseline : array or Series
        Each stratum's θ, and its risk without treatment.
    share : array or Series
        Each stratum's part of the population, as a proportion or a head count.

    Returns
    -------
    MarginalEffect
        With ``theta`` and ``weights``. It has no interval; for one, call ``marginalize()`` on
        the result of `stratified` or `glm`.

    Examples
    --------
    >>> whole = srr.marginalize([-0.5, 0, 0.2], baseline=[0.4, 0.2, 0.1], share=[0.5, 0.3, 0.2])
    >>> round(whole.theta, 4), whole.weights.round(4).tolist()
    (-0.2286, [0.5366, 0.2648, 0.1986])
    """
    arrays, index = broadcast(theta=theta, baseline=baseline, share=share)
    if arrays[0].ndim > 1:
        raise InputError("theta, baseline and share each take one value for each stratum.")
    thetas, baselines, shares = map(np.atleast_1d, arrays)
    labels = pd.DataFrame(index=range(len(thetas)) if index is None else index)
    missing = np.isnan(thetas + baselines + shares)
    refuse_rows(missing, labels.index, "A value is missing", mend="Drop that stratum.")
    check_range("theta", thetas, -1, 1)
    check_risk("baseline", baselines)
    strata = Strata(labels, thetas, baselines, normalised(shares))
    return MarginalEffect([(strata, no_inference())], Subject(), {}, 0.05, [])
