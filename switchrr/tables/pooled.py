"""A common θ over strata."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.comparison import RiskComparison
from switchrr.core.counts import Counts
from switchrr.core.delta import ThetaEstimate, joint_p, two_sided_p
from switchrr.core.design_effects import LEAST_SHOWN, design_effect
from switchrr.core.mantel_haenszel import risk_ratio_variance
from switchrr.core.measures import CONTRASTS, SCALES
from switchrr.core.numerics.arrays import Array, divide
from switchrr.core.numerics.tolerances import LEAST_VARIANCE_SHARE, NEGLIGIBLE
from switchrr.core.sandwich import influence_of
from switchrr.core.small_samples import warn_if_few_clusters
from switchrr.errors import InputError, SmallSampleWarning, in_any_case, option, show, warn
from switchrr.results.description import Description, SampledRisks
from switchrr.results.effects import arm_labels, labels_of, with_labels
from switchrr.results.measures_table import (
    estimate_in,
    measures_in_rows,
    refuse_modifier_values,
    with_number_needed,
)
from switchrr.tables.crude import kish_tables
from switchrr.tables.pooling import common_effect
from switchrr.tables.pooling.checks import against_mantel_haenszel
from switchrr.tables.pooling.options import PoolingOptions
from switchrr.tables.pooling.pool import Pool
from switchrr.tables.pooling.result import ResultOfPools, pools_table
from switchrr.tables.pooling.stability import stability_table
from switchrr.tables.pooling.study_effects import StudyEffects
from switchrr.tables.stratified_score import StratifiedComparison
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

    _units = "strata"

    def __init__(
        self, strata: StratumCounts, method: str, ci: str | None, alpha: float, warnings: list[str]
    ) -> None:
        method = in_any_case("method", method, _METHODS)
        if ci is not None and method == "ml":
            raise InputError(f"Maximum likelihood has its profile interval. Leave {option.ci} out.")
        ci = ci if ci is None else in_any_case("ci", ci, ["delta", "score"])
        self._record = replace(strata.record(), pooled_by=_METHODS[method])
        self.alpha, self.warnings, self._sparse = alpha, warnings, False
        self._pools, self._summed, tests = [], [], []
        for arm, which in enumerate(_tables_by_arm(strata)):
            tables, df = _deflated(strata, which, arm + 1)
            if strata.sample.cluster is not None:
                warn_if_few_clusters(df, len(strata.units.count), warnings)
            self._pools.append(
                Pool(_as_studies(tables), PoolingOptions(method, alpha=alpha, df=df))
            )
            people = strata.tables(strata.people).take(which)
            self._summed.append(StratifiedComparison(tables, people.n1 + people.n0, df))
            self._check(people, self._pools[-1].estimate, method)
            tests.append(_homogeneity(strata, which))
        labels = arm_labels(strata.sample.arms)
        self._effects = pools_table(labels, self._pools)
        # A pool that fell back on the score test knows only the tables' effective sizes.
        for row in np.flatnonzero((self._effects["method"] == "score") | (ci == "score")).tolist():
            summed = self._summed[row]
            tested = [
                *summed.limits("theta", alpha),
                float(two_sided_p(summed.z(), summed.df)),
                "score",
            ]
            self._effects.loc[row, ["conf_low", "conf_high", "p_value", "method"]] = tested
        self.homogeneity = with_labels(labels, dict(pd.DataFrame(tests).items()))
        for row, (pool, risk) in enumerate(zip(self._pools, self._control_risks(), strict=True)):
            for message in against_mantel_haenszel(pool, risk, self._where(row), self._units):
                warn(message, warnings)

    def measures(self) -> pd.DataFrame:
        """Return every usual measure, each pooled over the strata on its own scale.

        Under Mantel–Haenszel the RR and RD have the stratified score limits of Miettinen and
        Nurminen, and the OR those of Robins, Breslow and Greenland. Under maximum likelihood all
        have profile limits. The two risks are means over the strata, with the Mantel–Haenszel
        weights.

        Returns
        -------
        DataFrame
            As from any other ``measures()``.

        Examples
        --------
        >>> trial = srr.datasets.load("indomethacin")
        >>> pooled = srr.stratified("pancreatitis ~ site", trial, treatment="indomethacin").pooled()
        >>> pooled.measures().set_index("measure").loc[["rr", "rd", "or"]].round(3)
                 estimate  conf_low  conf_high
        measure
        rr          0.552     0.358      0.847
        rd         -0.075    -0.130     -0.022
        or          0.499     0.303      0.824
        """
        rows = zip(self._pools, self._summed, np.transpose(estimate_in(self._effects)), strict=True)
        values = [self._measures_of(pool, summed, theta[[0, 2, 3]]) for pool, summed, theta in rows]
        return measures_in_rows(self._effects, with_number_needed(np.stack(values, axis=-1)))

    def _measures_of(self, pool: Pool, summed: StratifiedComparison, theta: Array) -> Array:
        """The estimate and limits of each measure, in columns."""
        averaged = summed.averaged
        risks = np.column_stack([averaged.risks[:2], averaged.risk_limits(self.alpha)])
        contrasts = []
        for scale in (SCALES[name] for name in CONTRASTS):
            fit = pool.on(scale)
            has_wald_limits = not scale.is_collapsible and 0 < fit.std_error < np.inf
            if pool.options.method != "mh" or has_wald_limits:
                contrasts.append(fit.measure)
                continue
            value = averaged.estimate(scale.name) if scale.is_collapsible else fit.measure[0]
            contrasts.append(np.append(value, summed.limits(scale.name, self.alpha, value)))
        return np.vstack([risks, theta, *contrasts]).T

    def _sampled_risks(self, at: Any) -> SampledRisks:
        refuse_modifier_values(at)
        rows = zip(self._summed, self._effects["theta"], strict=True)
        each = [summed.as_two_risks(theta) for summed, theta in rows]
        note = (
            "The two risks are means over the strata, with the weights of Mantel and Haenszel. The "
            "odds ratio is that of those risks, and not the common odds ratio within strata. The "
            "test of homogeneity is not pooled."
        )
        comparison = RiskComparison.combined(each, np.array)
        return SampledRisks(labels_of(self._effects), comparison, not_pooled=[note])

    def cmh_test(self) -> pd.DataFrame:
        """Test for no effect in any stratum, as Cochran, Mantel and Haenszel do.

        There is no continuity correction. Weights and clusters divide the statistic by their design
        effect, and clusters make it an F test.

        Returns
        -------
        DataFrame
            ``statistic``, ``df`` and ``p_value``, for each active arm.

        Examples
        --------
        >>> trial = srr.datasets.load("indomethacin")
        >>> pooled = srr.stratified("pancreatitis ~ site", trial, treatment="indomethacin").pooled()
        >>> pooled.cmh_test().round(3)
           statistic  df  p_value
        0      7.564   1    0.006
        """
        z, df = np.transpose([(each.z(), each.df) for each in self._summed])
        columns = {"statistic": z**2, "df": np.ones(len(z), int), "p_value": two_sided_p(z, df)}
        return with_labels(labels_of(self._effects), columns)

    def _check(self, tables: Counts, estimate: ThetaEstimate, method: str) -> None:
        self._sparse |= common_effect.sparse_share(tables) > 0.2
        if np.isnan(estimate.std_error):
            warn(
                SmallSampleWarning(
                    "An arm has no events, or nothing else, so there is no standard error."
                ),
                self.warnings,
            )
        if method == "ml" and np.median(tables.n1 + tables.n0) < 20 and len(tables.n1) > 4:
            warn(
                SmallSampleWarning(
                    "Most strata have fewer than 20 patients, and maximum likelihood is then "
                    f"biased. Use {option.method:mh}."
                ),
                self.warnings,
            )

    def _describe(self, in_full: bool = False) -> Description:
        title = "Common switch relative risk over strata"
        about = Description(title, self._record.facts(), has_measures=True)
        if not in_full:
            return about
        tables = {
            "Homogeneity of θ": self.homogeneity,
            "Each measure, pooled": self.measures(),
            "Cochran–Mantel–Haenszel test": self.cmh_test(),
        }
        notes = self._notes_on_fit()
        if self.homogeneity["p_value"].isna().any():
            notes.append(
                "No stratum has two clusters in each arm, so homogeneity cannot be tested."
            )
        elif self._sparse:
            notes.append(
                "Many cells expect fewer than 5 patients, so the test of homogeneity is rough."
            )
        return replace(about, tables=tables, notes=notes)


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
    return _homogeneity_over_clusters(strata, which)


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
    least = strata.units.least_design_effect
    if not ((actual > NEGLIGIBLE or least) and naive > 0 and df):
        return kish_tables(strata.arrays).take(which), df or 1.0
    return Counts(*(np.array(tables) / design_effect(actual, naive, least))), df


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
    naive = risk_ratio_variance(tables) * ratio
    return naive, sandwich.covariance(influence).item(), sandwich.df(slopes).item()


def _homogeneity_over_clusters(strata: StratumCounts, which: Array) -> common_effect.Homogeneity:
    """Test one θ for some tables, against the variation between clusters within them.

    A single table's design effect is too noisy to divide by. So the tables are shrunk by what one
    correlation within clusters gives them, and the statistic by what that leaves over.
    """
    tables, by_cluster = strata.tables(strata.totals).take(which), strata.crude.by_cluster[:, which]
    slopes = tables.risks().slopes_of_theta(tables.has_zero_cell())
    naive = tables.risks().std_error(*slopes) ** 2
    effects = divide(np.ravel(by_cluster.power(2).sum(axis=0)), naive)
    measured = strata.crude.is_sound[which] & (effects > LEAST_SHOWN)
    if not measured.any():
        return common_effect.Homogeneity(np.nan, 0, np.nan)
    # The design effect that there would be if all patients of a cluster had the same outcome.
    most = divide(kish_tables(strata.arrays).take(which).risks().std_error(*slopes) ** 2, naive, 1)
    df, effect = strata.crude.comparison.df[which][measured], effects[measured]
    correlation = divide(df @ (effect - 1), df @ (most[measured] - 1)).clip(0, 1)
    expected = 1 + correlation * (np.maximum(most, 1) - 1)
    test = common_effect.homogeneity(Counts(*(np.array(tables) / expected)))
    if not test.df:
        return test
    left_over, n_measured = np.sum(effect / expected[measured]), len(df)
    if n_measured > 1:
        # What a cluster does to all its tables alike is no difference between them.
        weight = np.where(measured, divide(1, naive * expected), 0)
        shared = by_cluster @ weight
        left_over = (left_over - shared @ shared / weight.sum()) / (n_measured - 1)
    statistic = test.statistic / max(left_over, LEAST_VARIANCE_SHARE)
    pooled_df = n_measured * max(n_measured - 1, 1) / np.sum(1 / df)
    return common_effect.Homogeneity(statistic, test.df, joint_p(statistic, test.df, pooled_df))
