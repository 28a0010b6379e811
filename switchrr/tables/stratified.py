"""θ within strata."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from switchrr.core.bootstrap import Resampling
from switchrr.core.delta import ThetaEstimate
from switchrr.core.numerics.arrays import Array, divide
from switchrr.data.all_rows import AllRows
from switchrr.data.columns import as_frame
from switchrr.data.formulas.formula import caller_names
from switchrr.data.request import Request
from switchrr.data.sample import Sample
from switchrr.data.subsets import subset_of
from switchrr.data.treatment_terms import without_treatment
from switchrr.errors import DataWarning, listing, warn
from switchrr.results.description import Description
from switchrr.results.effects import arm_labels, describe_rows, effects_table, with_labels
from switchrr.results.measures_table import TwoRisksResult
from switchrr.results.patient_rows import PatientRows, stratum_of
from switchrr.tables.pooled import PooledResult, stability_of_strata
from switchrr.tables.resampled_tables import TableInterval, check_options, table_estimates
from switchrr.tables.standardised_strata import marginal_of_strata
from switchrr.tables.stratum_counts import StratumCounts
from switchrr.transport.marginal_effect import MarginalEffect
from switchrr.transport.standardiser import checked_interval


def stratified(
    formula: str,
    data: Any,
    *,
    treatment: Hashable,
    ci: TableInterval = "score",
    control: Any = None,
    event: Any = None,
    trials: Hashable = None,
    freq_weights: Hashable = None,
    weights: Hashable = None,
    cluster: Hashable = None,
    missing: Literal["drop", "raise"] = "drop",
    subset: Any = None,
    alpha: float = 0.05,
    n_resamples: int = 2000,
    rng: Any = None,
    n_jobs: int | None = None,
) -> StratifiedResult:
    """Estimate θ within each stratum, with no model.

    Parameters
    ----------
    formula : str
        ``"outcome ~ strata"``. Each combination of the right side's values that occurs is a
        stratum. Cut a continuous variable with ``pd.cut`` or ``pd.qcut``.
    data, treatment, control, event, trials, freq_weights, weights, missing, subset
        As in `glm`.
    ci : {"score", "delta", "bootstrap", "bca"}
    cluster : str, optional
        A column of clusters. A bootstrap draws whole clusters; the other intervals are widened
        by the design effect, as they are for sampling weights, and allow for few clusters. For
        matched pairs of clusters, make the pairs the strata and call ``pooled()``.
    alpha : float
    n_resamples : int
    rng : int or Generator, optional
    n_jobs : int, optional
        joblib workers for the bootstrap.

    Returns
    -------
    StratifiedResult

    Notes
    -----
    Each stratum is a 2×2 table, whose default interval inverts the score test. ``pooled()`` gives
    the Mantel–Haenszel estimate, with the variance of Greenland and Robins. ``marginalize()``
    standardises both risks to a population, and gives the collapsibility weights.

    References
    ----------
    Miettinen O, Nurminen M (1985). Comparative analysis of two rates. Statistics in Medicine 4,
    213–226.

    Greenland S, Robins JM (1985). Estimation of a common effect parameter from sparse follow-up
    data. Biometrics 41, 55–68.

    Huitfeldt A, Fox MP, Murray EJ, Hróbjartsson A, Daniel RM (2022). Shall we count the living or
    the dead?

    Examples
    --------
    >>> trial = srr.datasets.load("indomethacin")
    >>> strata = srr.stratified("pancreatitis ~ sex", trial, treatment="indomethacin")
    >>> strata.effects()[["sex", "theta", "conf_low", "conf_high"]].round(2)
          sex  theta  conf_low  conf_high
    0  female  -0.50     -0.70      -0.18
    1    male  -0.29     -0.71       0.09
    """
    ci = check_options(ci, alpha)
    resampling = Resampling(n_resamples, rng, n_jobs)
    request = Request(
        {"formula": formula},
        treatment,
        control=control,
        event=event,
        trials=trials,
        freq_weights=freq_weights,
        weights=weights,
        cluster=cluster,
        missing=missing,
        names=caller_names(),
    )
    frame = subset_of(as_frame(data), subset)
    request, crossed = without_treatment(request, frame)
    if crossed:  # every stratum has its own effect already
        text = f"{request.formulas['formula']} + {crossed.removeprefix('0 + ')}"
        request = replace(request, formulas={"formula": text})
    return StratifiedResult(StratumCounts(Sample(frame, request)), ci, alpha, resampling)


class StratifiedResult(TwoRisksResult):
    """θ in each stratum, for each active arm.

    Attributes
    ----------
    counts : DataFrame
        ``events1``, ``n1``, ``events0`` and ``n0``, unweighted, in the rows of ``effects()``.

    Examples
    --------
    >>> trial = srr.datasets.load("indomethacin")
    >>> srr.stratified("pancreatitis ~ sex", trial, treatment="indomethacin").counts
          sex  events1   n1  events0   n0
    0  female       20  229       43  247
    1    male        7   66        9   60
    """

    def __init__(
        self, strata: StratumCounts, ci: str, alpha: float, resampling: Resampling
    ) -> None:
        self._strata, self.alpha, self.warnings = strata, alpha, []
        self._record = strata.record()
        in_one_cluster = strata.sample.outcomes_in_one_cluster(strata.sample.cluster)
        left_out = AllRows(strata.sample).about_those_left_out()
        for message in [*dict.fromkeys(strata.sample.cautions()), *left_out, *in_one_cluster]:
            warn(message, self.warnings)
        self._data_warnings = list(self.warnings)
        labels, known = arm_labels(strata.sample.arms, strata.labels), strata.estimable
        self._comparison = strata.arrays.capped(strata.crude).comparison
        tables, df = strata.effective(known)
        estimate, methods = table_estimates(
            tables,
            self._comparison.take(known).theta,
            partial(strata.comparisons, known),
            ci=ci,
            alpha=alpha,
            resampling=resampling,
            warned=self.warnings,
            df=df,
        )
        table, method = (
            np.full((len(estimate), len(known)), np.nan),
            np.full(len(known), "none", object),
        )
        table[:, known], method[known] = estimate, methods
        self._effects = effects_table(labels, ThetaEstimate(*table), method)
        self.counts = with_labels(labels, strata.tables(strata.people.astype(np.int64))._asdict())
        if not known.all():
            where = listing(describe_rows(labels[~known]), quote=False)
            warn(
                DataWarning(f"θ is not estimable where {where}: an arm has no patients there."),
                self.warnings,
            )

    def pooled(
        self, method: Literal["mh", "ml"] = "mh", *, ci: Literal["delta", "score"] | None = None
    ) -> PooledResult:
        """Estimate one θ for all strata, and test whether they share it.

        Strata that lack an arm carry no information, and are left out.

        Parameters
        ----------
        method : {"mh", "ml"}
            Mantel–Haenszel, which holds however small the strata; or maximum likelihood with a
            profile interval.
        ci : {"delta", "score"}, optional
            For Mantel–Haenszel. θ has the delta interval unless this is "score", whose test of no
            effect is that of Cochran, Mantel and Haenszel.

        Returns
        -------
        PooledResult

        Examples
        --------
        >>> trial = srr.datasets.load("indomethacin")
        >>> strata = srr.stratified("pancreatitis ~ site", trial, treatment="indomethacin")
        >>> strata.pooled().effects().theta.round(3).item()
        -0.448
        """
        return PooledResult(self._strata, method, ci, self.alpha, list(self._data_warnings))

    def stability(self) -> pd.DataFrame:
        """Compare how well θ, RR, SR, OR and RD carry over between the strata.

        Returns
        -------
        DataFrame
            As `MetaResult.stability`, for each active arm.

        Examples
        --------
        >>> trial = srr.datasets.load("indomethacin")
        >>> strata = srr.stratified("pancreatitis ~ site", trial, treatment="indomethacin")
        >>> strata.stability().set_index("measure").verdict["or"]
        'no clear difference from θ'
        """
        return stability_of_strata(self._strata)

    def marginalize(
        self,
        target: Any = None,
        *,
        by: Any = None,
        ci: Literal["delta", "score", "bootstrap"] = "delta",
        n_resamples: int = 2000,
        rng: Any = None,
        n_jobs: int | None = None,
    ) -> MarginalEffect:
        """Combine the strata into the effect in the study's population, or in another.

        Parameters
        ----------
        target : DataFrame, optional
            The other population's strata: the formula's columns, ``share`` (a proportion or a
            head count) and ``baseline`` (the risk without treatment). Both are taken as known.
        by : str or list of str, optional
            Give the effect in each level of these variables, standardised over the formula's
            others. In a target, any of its columns will do.
        ci : {"delta", "score", "bootstrap"}
            "score" is the interval that `trial` gives two risks. In a target it is the same as
            "delta", which is there built from each stratum's score limits.
        n_resamples, rng, n_jobs
            As in `stratified`.

        Returns
        -------
        MarginalEffect

        Examples
        --------
        >>> trial = srr.datasets.load("indomethacin")
        >>> strata = srr.stratified("pancreatitis ~ sex", trial, treatment="indomethacin")
        >>> clinic = {"sex": ["female", "male"], "share": [0.4, 0.6], "baseline": [0.08, 0.06]}
        >>> round(strata.marginalize(clinic).theta, 3)
        -0.39
        """
        interval, resampling = checked_interval(ci, n_resamples, rng, n_jobs)
        warnings = list(self._data_warnings)
        return marginal_of_strata(
            self._strata,
            target=target,
            by=by,
            ci=interval,
            alpha=self.alpha,
            resampling=resampling,
            warned=warnings,
        )

    def _rows_for(self, patients: pd.DataFrame) -> PatientRows:
        design, arms = self._strata.design, arm_labels(self._record.arms)
        stratum = stratum_of(design, patients)
        return PatientRows.in_levels(arms, stratum, self._strata.n_strata, design.formula.columns)

    def _control_risks(self) -> Array:
        tables = self._strata.tables(self._strata.totals)
        return divide(tables.events0, tables.n0, np.nan)

    def _describe(self, in_full: bool = False) -> Description:
        title, facts = "Switch relative risk by stratum", self._record.facts()
        notes = []
        if in_full and not self._strata.crude.is_sound[self._strata.estimable].all():
            notes.append(
                "Some strata have one cluster in an arm, or too few events, to show how clusters "
                "vary. There each cluster counts as one patient. pooled() and marginalize() are "
                "sharper."
            )
        tables = {"Counts": self.counts}
        return Description(title, facts, tables, notes, counts=self.counts, has_measures=True)
