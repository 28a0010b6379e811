"""One outcome compared between arms, in everyone or in each level of one variable.

Rows run through the levels for each active arm.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.arrays import Array
from switchrr.core.delta import two_sided_p
from switchrr.data.sample import Sample
from switchrr.inference.effect_grid import effect_grid
from switchrr.inference.fit_warnings import infinite_coefficients
from switchrr.inference.hypotheses import margin_columns
from switchrr.inference.population import Population
from switchrr.marginal.intervals import at_edge
from switchrr.regression.model import SwitchGLM
from switchrr.regression.results import SwitchGLMResults
from switchrr.results.effects import EFFECT_COLUMNS
from switchrr.results.measures_table import RiskLimits, measures_table
from switchrr.results.paper_tables import written
from switchrr.results.resampling import Resampling
from switchrr.tables.stratified import StratifiedResult
from switchrr.tables.stratum_counts import StratumCounts

_NO_RESAMPLING = Resampling(2000, None, None)


def analyse(sample: Sample, alpha: float) -> Analysis:
    """By the robust fit, unless it would only restate the 2×2 tables, or has nothing to adjust."""
    tables = TableAnalysis(sample, alpha)
    is_plain = tables.strata.plain and not has_covariates(sample)
    return tables if is_plain or not tables.can_be_fitted.any() else FitAnalysis(tables)


def has_covariates(sample: Sample) -> bool:
    """Whether the baseline model holds more than the modifiers."""
    return not set(sample.designs["formula"].factors) <= set(sample.designs["modifiers"].factors)


class Analysis(ABC):
    """`effects` and `limits` have no labels; `strata.labels` names the levels."""

    effects: pd.DataFrame
    limits: RiskLimits
    warnings: list[str]

    def __init__(self, sample: Sample, strata: StratumCounts, alpha: float) -> None:
        self.sample, self.strata, self.alpha = sample, strata, alpha
        # With a zero cell, an adjusted risk would come from the model and not from the patients.
        self.can_be_fitted = strata.estimable & ~strata.tables(strata.people).has_zero_cell()

    def __getstate__(self) -> dict[str, Any]:
        """Without the fit, which is solved again if it is needed."""
        return {name: value for name, value in vars(self).items() if name != "fit"}

    @property
    def is_left_crude(self) -> Array:
        """The rows that are not adjusted, although there are covariates."""
        return self.strata.estimable & ~self.can_be_fitted & has_covariates(self.sample)

    @property
    def counts(self) -> pd.DataFrame:
        """The unweighted 2×2 table of each row."""
        return pd.DataFrame(self.strata.head_counts())

    @cached_property
    def cells(self) -> dict[str, list[str]]:
        """Each measure as text, for each row."""
        return written(self.effects, measures_table(self.effects, self.limits))

    @cached_property
    def fit(self) -> SwitchGLMResults:
        """The robust fit."""
        model, cluster = SwitchGLM._from_sample(self.sample), self.sample.request.cluster
        if cluster is None:
            return model.fit(method="robust")
        return model.fit("cluster", {"groups": cluster}, method="robust")

    def unadjusted(self) -> Analysis:
        """The same comparison without the covariates."""
        sample = self.sample.unadjusted()
        if not self.strata.plain:
            return analyse(sample, self.alpha)
        tables = copy.copy(self.tables)
        tables.sample = sample
        return tables

    @property
    @abstractmethod
    def tables(self) -> TableAnalysis:
        """The 2×2 tables of the same rows."""

    def p_interaction(self) -> float:
        """The score test that each arm has one θ in all levels."""
        if self.sample.is_constant:
            return np.nan
        if has_covariates(self.sample) and not self.can_be_fitted.any():
            return TableAnalysis(self.sample.unadjusted(), self.alpha).p_interaction()
        if not self.fit.converged:
            return np.nan
        return float(self.fit.lr_tests()["p_value"].get("no modification", np.nan))

    def counts_clusters_as_patients(self) -> bool:
        """Whether some row's table has clusters that do not show their variance."""
        return self.strata.counts_clusters_as_patients(self.strata.estimable & ~self.can_be_fitted)

    def margin_tests(self, margin: float) -> pd.DataFrame:
        """Test each θ against a margin, by the test behind its interval."""
        theta = self.effects["theta"].to_numpy()
        return pd.DataFrame(margin_columns(theta, margin, self._p_values_at(margin)))

    @abstractmethod
    def _p_values_at(self, theta: float) -> Array: ...


class TableAnalysis(Analysis):
    """Score intervals for 2×2 tables."""

    def __init__(self, sample: Sample, alpha: float) -> None:
        super().__init__(sample, StratumCounts(sample.unadjusted()), alpha)
        result = StratifiedResult(self.strata, "score", alpha, _NO_RESAMPLING)
        self.effects, self.limits = result.effects()[EFFECT_COLUMNS], result._risk_limits()
        self.warnings = result.warnings

    @property
    def tables(self) -> TableAnalysis:
        return self

    def _p_values_at(self, theta: float) -> Array:
        tables, df = self.strata.effective(self.strata.estimable)
        return two_sided_p(tables.score_z(np.full(len(self.effects), theta)), df)


class FitAnalysis(Analysis):
    """The robust fit, with its risks standardised to the patients of each level.

    A row with a zero cell, or a fitted risk of 0 or 1, keeps the results of its table.
    """

    def __init__(self, tables: TableAnalysis) -> None:
        super().__init__(tables.sample, tables.strata, tables.alpha)
        self._tables, fit = tables, self.fit
        not_shown = set(infinite_coefficients(fit._problem, fit._fit))
        if self.strata.n_strata > 1:  # the whole trial's analysis has spoken of the covariates
            not_shown |= set(fit._problem.notes)
        self.warnings = tables.warnings + [text for text in fit.warnings if text not in not_shown]
        self.limits, self.can_be_fitted = (
            RiskLimits(*map(np.copy, tables.limits)),
            tables.can_be_fitted.copy(),
        )
        contrasts = effect_grid(fit._problem, None)[1]
        for row in np.flatnonzero(self.can_be_fitted).tolist():
            self._standardise(row, contrasts[[row]])
        fitted = fit.effects(alpha=self.alpha)[EFFECT_COLUMNS]
        self.effects = fitted.where(pd.Series(self.can_be_fitted), tables.effects, axis=0)

    @property
    def tables(self) -> TableAnalysis:
        return self._tables

    def _standardise(self, row: int, contrast: Array) -> None:
        problem, strata = self.fit._problem, self.strata
        arm, level = divmod(row, strata.n_strata)
        if strata.n_strata == 1:
            population = Population.of(problem, None)
        else:
            among = (strata.row // strata.n_arms)[problem.member] == level
            population = Population.subgroup(problem, among, [contrast] * (strata.n_arms - 1))
        standardised = self.fit._standardised(population, self.alpha, self.warnings)
        whole = standardised.strata(arm + 1)
        if at_edge(*whole.risks()):
            self.can_be_fitted[row] = False
            return
        self.limits.risks[:, row] = whole.risks()
        found = standardised.in_study(whole, arm + 1, from_theta=True)
        self.limits.limits[..., row], self.limits.errors[:, row] = found.limits, found.errors

    def _p_values_at(self, theta: float) -> Array:
        fitted = self.fit.margin_test(theta)["p_value"]
        return np.where(self.can_be_fitted, fitted, self._tables._p_values_at(theta))
