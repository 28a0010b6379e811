"""One result from the same analysis of several imputed data sets."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from switchrr.core.comparison import RiskComparison
from switchrr.core.delta import ThetaEstimate, TwoRisks, joint_p
from switchrr.core.measures import TrialMeasureName
from switchrr.core.numerics.arrays import Array, divide
from switchrr.core.numerics.tolerances import NEGLIGIBLE, TINY
from switchrr.errors import (
    DataWarning,
    InputError,
    SmallSampleWarning,
    check_alpha,
    in_any_case,
    listing,
    show,
    warn,
)
from switchrr.formatting import whole_percent
from switchrr.results.description import Description
from switchrr.results.effects import effects_table
from switchrr.results.margins import margin_table
from switchrr.results.measures_table import TwoRisksResult
from switchrr.results.paper_tables import TableFigures
from switchrr.results.summary import Summary
from switchrr.results.theta_result import ThetaResult
from switchrr.transport.marginal_intervals import MarginalRisks, inference_in_study, no_inference

# With fewer imputations than this share of 100 times the missing information, they add noise.
_FEW = 0.5
# Outcomes that agree no better than this (Cohen's κ) would have had to be nearly all imputed.
_LEAST_AGREEMENT, _FEWEST_EVENTS = 0.2, 10


def pool_imputations(
    results: Iterable[ThetaResult],
    *,
    at: Any = None,
    alpha: float | None = None,
    ci: Literal["score", "delta"] = "score",
) -> PooledImputations:
    """Pool the same analysis of several imputed data sets.

    Rubin's rules are applied to the two risks, and θ is taken from those. Averaging θ or the
    coefficients themselves would be wrong near no effect.

    Parameters
    ----------
    results : list
        Trial reports or their subgroups; robust or doubly robust fits, or their marginal effects
        in the study's population; tables from `two_by_two`, `paired` or `stratified`;
        or strata that were ``pooled()``.
    at : dict or DataFrame, optional
        For fits, the values of the modifiers, as in ``effects``.
    alpha : float, optional
        By default that of the results.
    ci : {"score", "delta"}
        The kind of interval for the pooled risks. The results' own intervals play no part.

    Returns
    -------
    PooledImputations

    Notes
    -----
    The two risks are averaged over the imputations, and the covariance between imputations is added
    to that within them. The pooled risks are then compared as those of one trial would be, with the
    degrees of freedom of Barnard and Rubin.

    References
    ----------
    Barnard J, Rubin DB (1999). Small-sample degrees of freedom with multiple imputation. Biometrika
    86, 948–955.

    Miettinen O, Nurminen M (1985). Comparative analysis of two rates. Statistics in Medicine 4,
    213–226.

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
    ci = in_any_case("ci", ci, ["score", "delta"])
    kind = (given[0]._pooled_kind() if ci == "score" else None) or PooledImputations
    return kind(given, at, alpha, ci)


class PooledImputations(TwoRisksResult):
    """θ over several imputations.

    ``effects()`` adds ``df``, by Barnard and Rubin, and ``missing_information``: the share of the
    information about θ that the missing values cost. Pooled trial reports keep their measure and
    their labels. Pooled subgroups have ``p_interaction``.

    Examples
    --------
    >>> tables = [srr.two_by_two(e1, 300, e0, 300) for e1, e0 in [(27, 52), (28, 51), (28, 53)]]
    >>> srr.pool_imputations(tables).effects().missing_information.round(2).item()
    0.02
    """

    def __init__(self, results: list[ThetaResult], at: Any, alpha: float, ci: str) -> None:
        self.alpha, first = alpha, results[0]
        self.warnings = list(dict.fromkeys(text for each in results for text in each.warnings))
        self._record, self._n_imputations = first._record, len(results)
        sampled = [each._sampled_risks(at) for each in results]
        labels, imputed = [each.labels for each in sampled], [each.comparison for each in sampled]
        _refuse_different(results, labels)
        subsets = {each._record.subset for each in results}
        patients = [each.patients for each in sampled if each.patients is not None]
        _refuse_other_patients(patients, are_subsets=subsets != {None})
        if len(subsets) > 1:
            warn(
                DataWarning(
                    "The results are of different subsets. Check that one rule picked them."
                ),
                self.warnings,
            )
        combined = combine(list(imputed))
        self._comparison, self._delta_limits = combined.comparison, None
        if ci == "score":
            theta = self._comparison.theta(alpha)
            self._effects = effects_table(
                labels[0], theta, np.where(np.isnan(theta[0]), "none", ci)
            )
        else:
            self._effects, self._delta_limits = _by_delta(labels[0], combined, alpha)
        self._effects["df"] = self._comparison.df
        self._effects["missing_information"] = combined.missing_information
        self._warn_of_imputations(imputed)
        # The results themselves hold the patients' data, so only their words are kept.
        self._not_pooled, self._has_two_risks = sampled[0].not_pooled, sampled[0].are_own
        self._modifiers = first._modifier_columns(labels[0])
        self._row_names = [first._names(self._effects, row) for row in range(len(self._effects))]

    def margin_test(
        self, margin: float | None = None, measure: TrialMeasureName | None = None
    ) -> pd.DataFrame:
        """Test each pooled effect against a margin, by the score test of the pooled risks.

        Parameters
        ----------
        margin : float, optional
            A value of `measure`. By default the one that the trials were given.
        measure : {"theta", "rr", "rd", "or"}, optional
            By default that of the trials, or θ.

        Returns
        -------
        DataFrame
            As from `TrialReport.margin_test`.

        Examples
        --------
        >>> tables = [srr.two_by_two(e1, 300, 52, 300) for e1 in (47, 50, 48)]
        >>> srr.pool_imputations(tables).margin_test(0.05, "rd").p_below.round(3).item()
        0.024
        """
        figures = TableFigures.of(self._effects, self.measures(), self.alpha)
        return margin_table(self._record, self._effects, self._comparison, figures, margin, measure)

    def subgroups(self, variables: Any) -> PooledImputations:
        """Pool the subgroups of imputed trial reports, with their tests of interaction.

        Parameters
        ----------
        variables : str, list or dict
            As in `TrialReport.subgroups`.

        Returns
        -------
        PooledImputations

        Examples
        --------
        >>> data = srr.datasets.load("indomethacin")
        >>> filled = [data.assign(age=data.age.mask(data.index < 9, age)) for age in (30, 60)]
        >>> reports = [srr.trial("pancreatitis ~ age", x, treatment="indomethacin") for x in filled]
        >>> srr.pool_imputations(reports).subgroups("sex").effects().p_interaction.round(1).tolist()
        [0.5, 0.5]
        """
        raise _only_for_trials("subgroups")

    @property
    def methods(self) -> str:
        """For trial reports, a paragraph for a paper's methods."""
        raise _only_for_trials("methods")

    def save(
        self,
        path: str | os.PathLike[str],
        subgroups: Any = None,
        *,
        title: str | None = None,
        characteristics: Summary | None = None,
        harms: Any = None,
    ) -> None:
        """Write pooled trial reports to one file, as `TrialReport.save` writes one.

        Parameters
        ----------
        path, title, harms
            As there.
        subgroups : list or PooledImputations, optional
            What `subgroups` takes, or what it returned.
        characteristics : Summary, optional
            The baseline table of a report on the data before they were imputed.

        Examples
        --------
        >>> data = srr.datasets.load("indomethacin")
        >>> filled = [data.assign(age=data.age.mask(data.index < 9, age)) for age in (30, 60)]
        >>> reports = [srr.trial("pancreatitis ~ age", x, treatment="indomethacin") for x in filled]
        >>> srr.pool_imputations(reports).save("imputed.html", ["sex"])
        """
        raise _only_for_trials("save")

    def _warn_of_imputations(self, imputed: Sequence[RiskComparison]) -> None:
        most = self._effects["missing_information"].max()
        if not np.nansum(np.ptp([each.risks[:2] for each in imputed], axis=0)):
            warn(
                DataWarning(
                    "Every imputation gives the same result. Check that the analysis uses an "
                    "imputed column, and that each data set is a copy of its own."
                ),
                self.warnings,
            )
        elif self._n_imputations < _FEW * 100 * most - 1:
            warn(
                SmallSampleWarning(
                    f"Up to {whole_percent(most)} of the information is missing, so with "
                    f"{self._n_imputations} imputations another seed could give another answer. "
                    f"Use {np.ceil(10 * most) * 10:.0f} or more."
                ),
                self.warnings,
            )

    def _all_limits(self) -> Array:
        if not self._has_two_risks:
            raise InputError(
                "A value of a continuous or additive modifier has no two risks of its own. For "
                "those of all patients, pool the fits' marginalize()."
            )
        return super()._all_limits() if self._delta_limits is None else self._delta_limits

    def _describe(self, in_full: bool = False) -> Description:
        shared = {*self._record.design(), "Subset", "Rows dropped"}
        facts = {name: text for name, text in self._record.facts().items() if name in shared}
        meaning = (
            "The missing information is the share of what complete data would say about θ that is "
            "lost. The result is only as sound as the model that imputed the values."
        )
        tables = {"Each measure": self.measures()} if in_full and self._has_two_risks else {}
        if in_full and self._record.margin is not None:
            tables["Test against the margin"] = self.margin_test().drop(columns="theta")
        return Description(
            "Switch relative risk over multiple imputations",
            facts | {"Method": f"Rubin's rules, over {self._n_imputations} imputations"},
            tables,
            [meaning, *self._not_pooled],
            has_measures=self._has_two_risks,
            modifiers=self._modifiers,
            row_names=self._row_names.__getitem__,
        )


def _only_for_trials(name: str) -> InputError:
    return InputError(
        f"Only trial reports that were pooled with score intervals have {name}. For other results, "
        "use summary() or table()."
    )


def _by_delta(
    labels: pd.DataFrame, combined: RubinEstimates, alpha: float
) -> tuple[pd.DataFrame, Array]:
    """The effects, and the other measures' limits."""
    inferences = []
    for row, dfs in enumerate(combined.dfs_of_risks.T):
        marginal = MarginalRisks(combined.comparison.take(row), dfs)
        is_known = not np.isnan(marginal.comparison.risks.risk1)
        inferences.append(
            inference_in_study(marginal, "delta", alpha, []) if is_known else no_inference()
        )
    estimate = ThetaEstimate(*np.transpose([each.theta for each in inferences]))
    effects = effects_table(labels, estimate, [each.method for each in inferences])
    return effects, np.stack([each.limits for each in inferences], axis=-1)


def _refuse_different(results: list[ThetaResult], labels: list[pd.DataFrame]) -> None:
    kinds = dict.fromkeys(type(each).__name__ for each in results)
    if len(kinds) > 1:
        raise InputError(f"These results are of different kinds: {listing(kinds)}. Give one kind.")
    first = results[0]._record
    for other in (each._record for each in results[1:]):
        for name, value in other.design().items():
            if value != first.design()[name]:
                texts = dict.fromkeys(each.facts().get(name) for each in (first, other))
                shown = f": {listing(texts)}" if len(texts) > 1 else ""
                raise InputError(
                    f"The results differ in {show(name)}{shown}. Analyse every imputed data set in "
                    "the same way."
                )
    if not all(each.astype(object).equals(labels[0].astype(object)) for each in labels):
        raise InputError(
            "The results do not have the same rows in effects(). Give every data set the same "
            "levels and cut points; for a continuous modifier, name its values with at=."
        )


class RubinEstimates(NamedTuple):
    """The pooled comparisons, the df of each risk by itself, and what the gaps cost θ."""

    comparison: RiskComparison
    dfs_of_risks: Array
    missing_information: Array


def combine(imputed: list[RiskComparison]) -> RubinEstimates:
    """Pool the same comparisons in several imputed data sets."""
    m, mean = len(imputed), RiskComparison.combined(imputed, lambda each: np.mean(each, axis=0))
    risks = np.array([each.risks[:2] for each in imputed])
    risks -= risks[0]  # so that equal imputations differ by exactly nothing
    apart1, apart0 = np.swapaxes(risks - risks.mean(axis=0), 0, 1)
    spread = np.sum([apart1**2, apart0**2, apart1 * apart0], axis=1) / (m - 1) * (1 + 1 / m)
    between = TwoRisks(*mean.risks[:2], *spread)

    def widened(within: TwoRisks) -> TwoRisks:
        return TwoRisks(*within[:2], *(spread + within[2:]))

    total = replace(
        mean, risks=widened(mean.risks), clustered=mean.clustered and widened(mean.clustered)
    )
    share = np.array(
        [
            divide(between.std_error(*each), total.for_delta.std_error(*each)) ** 2
            for each in [mean.risks.slopes_of_theta(), (1, 0), (0, 1)]
        ]
    )
    df = barnard_rubin(share, m, np.maximum(np.minimum(mean.df, mean.n1 + mean.n0 - 2), 1))
    # Where the imputations agree nothing was imputed, and the complete data's test stands.
    df = np.where(spread[:2].any(axis=0), df, np.maximum(mean.df, 1))
    # Rubin's own df go with his fraction: it is then 0 where nothing is missing, in any sample.
    missing = share + (1 - share) * 2 * share**2 / (m - 1 + 3 * share**2)
    return RubinEstimates(replace(total, df=df[0]), df[1:], missing[0])


def pooled_p_value(p_values: Array, df: int) -> float:
    """Pool chi-squared tests by the D2 rule of Li, Meng, Raghunathan and Rubin (1991)."""
    if np.isnan(p_values).any() or not np.ptp(p_values):
        return float(np.mean(p_values))
    statistics, m = special.chdtri(df, np.maximum(p_values, TINY)), len(p_values)
    added = max((1 + 1 / m) * np.var(np.sqrt(statistics), ddof=1), NEGLIGIBLE)
    ratio = (statistics.mean() / df - (m + 1) / (m - 1) * added) / (1 + added)
    return joint_p(max(ratio, 0) * df, df, df ** (-3 / m) * (m - 1) * (1 + 1 / added) ** 2)


def barnard_rubin(share: Array, m: int, complete_df: Array) -> Array:
    """The degrees of freedom, if this share of the variance lies between `m` imputations."""
    observed = (complete_df + 1) / (complete_df + 3) * complete_df * (1 - share)
    return np.maximum(1 / (share**2 / (m - 1) + 1 / np.maximum(observed, NEGLIGIBLE)), 1)


def _refuse_other_patients(patients: Sequence[pd.DataFrame], are_subsets: bool) -> None:
    """Each frame has its rows' ``event``, and their ``arm`` if that cannot have been imputed.

    Subsets may differ in size, since an imputed column may have picked them.
    """
    for number, other in enumerate(patients[1:], 2):
        if problem := _difference(patients[0], other, are_subsets):
            raise InputError(
                f"Results 1 and {number} are not of the same patients: {problem}. Imputations fill "
                "in one data set, whose rows keep their order or their index. To pool different "
                "trials, use srr.meta_analysis."
            )


def _difference(first: pd.DataFrame, other: pd.DataFrame, are_subsets: bool) -> str:
    shared = first.index.intersection(other.index)
    if first.index.is_unique and other.index.is_unique and 2 * len(shared) > len(first):
        is_renumbered = all(each.index.equals(pd.RangeIndex(len(each))) for each in (first, other))
        if is_renumbered and len(first) != len(other) and not are_subsets:
            return f"they have {len(first):,} and {len(other):,} rows"
        first, other = first.loc[shared], other.loc[shared]
    elif are_subsets and (len(first) != len(other) or not _have_same_arms(first, other)):
        return ""
    elif len(first) != len(other):
        return f"they have {len(first):,} and {len(other):,} rows"
    if not _have_same_arms(first, other):
        return "their arms differ"
    ours, theirs = (each["event"].to_numpy() for each in (first, other))
    by_chance = ours.mean() * (1 - theirs.mean()) + theirs.mean() * (1 - ours.mean())
    is_telling = min(ours.sum(), theirs.sum(), (~ours).sum(), (~theirs).sum()) >= _FEWEST_EVENTS
    is_unrelated = is_telling and np.mean(ours != theirs) > (1 - _LEAST_AGREEMENT) * by_chance
    return "their outcomes agree no better than chance" if is_unrelated else ""


def _have_same_arms(first: pd.DataFrame, other: pd.DataFrame) -> bool:
    return "arm" not in first or np.array_equal(first["arm"], other["arm"])
