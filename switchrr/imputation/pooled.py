"""One result from the same analysis of several imputed data sets."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from switchrr.core import rubin
from switchrr.core.arrays import Array, divide
from switchrr.core.counts import Counts
from switchrr.core.delta import Estimate, Sampled, TwoRisks, critical_value, delta_estimate
from switchrr.core.table_intervals import table_score
from switchrr.documents.numbers import whole_percent
from switchrr.errors import InputError, check_alpha, listing, show, warn
from switchrr.marginal.intervals import Inference, delta_inference, no_inference
from switchrr.results.effects import effects_table
from switchrr.results.measures_table import RiskLimits, TwoRisksResult
from switchrr.results.theta_result import ThetaResult

_MUST_AGREE = (
    "Formula",
    "Modifiers",
    "Event",
    "Treatment",
    "Adjusted for",
    "Population",
    "Horizon",
    "Competing events",
    "Sampling weights",
    "Clusters",
    "Covariance",
)
_NOT_POOLED = {"p_interaction": "tests of interaction", "p_adjusted": "corrected p-values"}
# With fewer imputations than this share of 100 times the missing information, they add noise.
_FEW = 0.5
# With fewer events or non-events than this in an arm, the delta method fails.
_FEW_EVENTS = 5


def pool_imputations(
    results: Iterable[ThetaResult], *, at: Any = None, alpha: float | None = None
) -> PooledImputations:
    """Pool the same analysis of several imputed data sets.

    Rubin's rules are applied to the two risks, and θ is taken from those. Averaging θ or the
    coefficients themselves would be wrong near no effect.

    Parameters
    ----------
    results : list
        Trial reports or their subgroups, robust fits or their marginal effects, or tables from
        `two_by_two`, `paired` or `stratified`.
    at : dict or DataFrame, optional
        For fits, the values of the modifiers, as in ``effects``.
    alpha : float, optional
        By default that of the results.

    Returns
    -------
    PooledImputations

    Examples
    --------
    >>> tables = [srr.two_by_two(e1, 300, e0, 300) for e1, e0 in [(27, 52), (28, 51), (28, 53)]]
    >>> srr.pool_imputations(tables).effects()[["theta", "conf_low", "conf_high"]].round(2)
       theta  conf_low  conf_high
    0  -0.47     -0.66      -0.18
    """
    given: list[ThetaResult] = [results] if isinstance(results, ThetaResult) else list(results)
    if len(given) < 2 or not all(isinstance(each, ThetaResult) for each in given):
        raise InputError(
            "Give a list of two or more results, such as [srr.trial(...) for data in imputed]. "
            "For a regression, give its fits."
        )
    alpha = given[0].alpha if alpha is None else alpha
    check_alpha(alpha)
    return PooledImputations(given, at, alpha)


class PooledImputations(TwoRisksResult):
    """θ over several imputations.

    ``effects()`` adds ``df``, by Barnard and Rubin, and ``missing_information``: the share of the
    information about θ that the missing values cost.

    Examples
    --------
    >>> tables = [srr.two_by_two(e1, 300, e0, 300) for e1, e0 in [(27, 52), (28, 51), (28, 53)]]
    >>> srr.pool_imputations(tables).effects().missing_information.round(2).item()
    0.02
    """

    _title = "Switch relative risk over multiple imputations"

    def __init__(self, results: list[ThetaResult], at: Any, alpha: float) -> None:
        self.alpha, self.warnings, self._first = alpha, [], results[0]
        self._subject, self._n_imputations = self._first._subject, len(results)
        labels, sampled = zip(*(each._sampled_risks(at) for each in results), strict=True)
        _refuse_different(results, labels)
        if len({each._facts().get("Subset") for each in results}) > 1:
            warn(
                "The results are of different subsets. Check that one rule picked them.",
                self.warnings,
            )
        sampled = tuple(_as_cautious(*pair, at) for pair in zip(results, sampled, strict=True))
        imputed = Sampled(*np.swapaxes(sampled, 0, 1))
        if np.any(np.isnan(imputed.var1) & ~np.isnan(imputed.risk1)):
            raise InputError(
                "These results have no covariance to pool. A marginal effect needs the study's own "
                'patients and ci="delta".'
            )
        for message in dict.fromkeys(text for each in results for text in each.warnings):
            self.warnings.append(message)
        combined = rubin.combine(imputed)
        risks, sizes = np.array(combined.risks), np.mean([imputed.n1, imputed.n0], axis=1)
        found = [
            _inference(TwoRisks(*risks[:, row]), sizes[:, row], alpha, combined.df[:, row])
            for row in range(len(labels[0]))
        ]
        limits = np.stack([each.limits for each in found], axis=-1)
        self._limits = RiskLimits(risks[:2], limits, np.full((6, len(found)), np.nan))
        estimate = Estimate(*np.transpose([each.theta for each in found]))
        self._effects = effects_table(labels[0], estimate, [each.method for each in found])
        self._effects["df"] = combined.df[0]
        self._effects["missing_information"] = combined.missing_information[0]
        self._warn_of_imputations(imputed)

    def _warn_of_imputations(self, imputed: Sampled) -> None:
        most = self._effects["missing_information"].max()
        if not np.nansum(np.ptp(imputed[:2], axis=1)):
            warn(
                "Every imputation gives the same result. Check that the analysis uses an imputed "
                "column, and that each data set is a copy of its own.",
                self.warnings,
            )
        elif self._n_imputations < _FEW * 100 * most - 1:
            warn(
                f"Up to {whole_percent(most)} of the information is missing, so with "
                f"{self._n_imputations} imputations another seed could give another answer. Use "
                f"{np.ceil(10 * most) * 10:.0f} or more.",
                self.warnings,
            )

    def _risk_limits(self) -> RiskLimits:
        if not self._first._has_own_risks:
            raise InputError(
                "A value of a continuous or additive modifier has no two risks of its own. For "
                "those of all patients, pool the fits' marginalize()."
            )
        return self._limits

    def _measures(self) -> pd.DataFrame | None:
        return self.measures() if self._first._has_own_risks else None

    def _control_risks(self) -> Array:
        return self._limits.risks[1]

    def _names(self, effects: pd.DataFrame, row: int) -> tuple[str, str, str]:
        return self._first._names(effects, row)

    def _facts(self) -> dict[str, str]:
        facts = self._first._facts().items()
        shared = {
            name: text for name, text in facts if name in (*_MUST_AGREE, "Subset", "Rows dropped")
        }
        return shared | {"Method": f"Rubin's rules, over {self._n_imputations} imputations"}

    def _notes(self) -> list[str]:
        columns = getattr(self._first, "_effects", ())
        left_out = [text for name, text in _NOT_POOLED.items() if name in columns]
        return [
            "The missing information is the share of what complete data would say about θ that is "
            "lost. The result is only as sound as the model that imputed the values.",
            *(f"The {text} are not pooled." for text in left_out),
        ]


def _inference(risks: TwoRisks, sizes: Array, alpha: float, dfs: Array) -> Inference:
    """By the delta method; or, with few events, from the table that has the same variances."""
    if np.isnan(risks).any():
        return no_inference()
    pair = np.round(risks[:2], 8)
    variances = np.array(risks[2:4])
    n = np.where(pair * (1 - pair) * variances > 0, divide(pair * (1 - pair), variances), sizes)
    if np.min(n * np.minimum(pair, 1 - pair)) >= _FEW_EVENTS:
        return delta_inference(risks, sizes, alpha, dfs, [])
    table = Counts(*np.array([[pair[0] * n[0]], [n[0]], [pair[1] * n[1]], [n[1]]]))
    theta = table_score(table, alpha, dfs[0])
    limits = RiskLimits.of_tables(table, theta, alpha, dfs[0]).limits[..., 0]
    return Inference(Estimate(*np.ravel(theta)), limits, "score")


def _as_cautious(result: Any, sampled: Sampled, at: Any) -> Sampled:
    """Over few clusters a score test can be far more wary than the sandwich. Keep its caution."""
    if not np.isfinite(sampled.df).any():
        return sampled
    own = result.effects(*[at] * (at is not None))["p_value"].to_numpy()
    risks, df = TwoRisks(*sampled[:5]), np.maximum(sampled.df, 1)
    by_delta = delta_estimate(risks, 0.05, df).p_value
    with np.errstate(all="ignore"):
        factor = (critical_value(by_delta, df) / critical_value(own, df)) ** 2
    factor = np.where(np.isfinite(factor) & (own < 0.99), np.maximum(factor, 1), 1)
    return sampled._replace(
        var1=factor * risks.var1, var0=factor * risks.var0, cov=factor * risks.cov
    )


def _refuse_different(results: list[ThetaResult], labels: tuple[pd.DataFrame, ...]) -> None:
    kinds = dict.fromkeys(type(each).__name__ for each in results)
    if len(kinds) > 1:
        raise InputError(f"These results are of different kinds: {listing(kinds)}. Give one kind.")
    facts = [each._facts() for each in results]
    for name in _MUST_AGREE:
        if len(texts := dict.fromkeys(each.get(name) for each in facts)) > 1:
            raise InputError(
                f"The results differ in {show(name)}: {listing(texts, 2)}. Analyse every imputed "
                "data set in the same way."
            )
    if not all(each.astype(object).equals(labels[0].astype(object)) for each in labels):
        raise InputError(
            "The results do not have the same rows in effects(). Give every data set the same "
            "levels and cut points; for a continuous modifier, name its values with at=."
        )
