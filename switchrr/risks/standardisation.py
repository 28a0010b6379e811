"""Each arm's risk by logistic standardisation, as in the FDA's 2023 guidance on covariates.

1. Fit a logistic model of the outcome on the covariates, with an intercept for each cell.
2. Predict every patient's risk under each arm, and average the predictions.
3. Sum the products of the patients' influences on those means, for their covariance.

Under randomisation the means are consistent whether or not the model is right.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from switchrr.core.delta import TwoRisks
from switchrr.core.design_effects import least_design_effect
from switchrr.core.sandwich import BiasReduced
from switchrr.core.units import Units
from switchrr.numerics.arrays import Array, divide
from switchrr.numerics.elimination import diagonal_size
from switchrr.numerics.split_design import squared_lengths
from switchrr.risks.comparison import EDGE, RiskComparison
from switchrr.risks.records import Estimated, Records
from switchrr.risks.working_models import fit_logistic

_MOST_LEVERAGE = 0.9
# The covariates separate a cell's outcomes if they leave less than this share of their variance.
_SEPARATED = 1e-4
# They stand in for the arm if its log odds ratio, or what they multiply its variance by, is larger.
_ENDLESS_EFFECT, _CONFOUNDED = 10, 1e4


class _Mean(NamedTuple):
    """One cell's standardised risk, and how one patient of each record moves it.

    Attributes
    ----------
    slope : array
        With a weighted residual, through the coefficients.
    spread : array
        By being in the population at all.
    """

    risk: float
    slope: Array
    spread: Array


def standardised_risks(records: Records, covariates: Any) -> Estimated:
    """Every comparison. The covariates are orthonormal columns, in rows, and are shared by levels.

    One that is not sound is NaN: an arm has no events or nothing else, the covariates separate the
    outcomes or the arms, or the clusters leave no degrees of freedom.
    """
    n_rows, n_clusters = len(records.compared_cells[0]), 0
    rows = [RiskComparison.unknown()] * n_rows
    if records.cluster is not None:
        n_clusters = records.cluster.max() + 1
    by_cluster, model = np.zeros((n_clusters, n_rows)), _WorkingModel(records, covariates)
    for row, cells in enumerate(zip(*records.compared_cells, strict=True)):
        if model.can_compare(*cells):
            rows[row], by_cluster[:, row] = model.compare(*cells)
    comparison = RiskComparison.combined(rows, np.array)
    is_sound = ~np.isnan(comparison.risks.risk1) & (comparison.df > 0)
    return Estimated(comparison, is_sound, sparse.csr_array(by_cluster) if n_clusters else None)


class _WorkingModel:
    """The logistic fit. A cell whose outcomes are all alike says nothing of the covariates."""

    def __init__(self, records: Records, covariates: Any) -> None:
        self.records, self.covariates, cell = records, covariates, records.cell
        binomial = np.nan_to_num(records.risk * (1 - records.risk))
        self.is_fitted = binomial > EDGE
        if not self.is_fitted.any():
            return
        self.weight = records.weight * self.is_fitted[cell]
        self.fit = fit = fit_logistic(
            covariates, cell, self.weight * records.events, self.weight * records.count
        )
        fitted = special.expit(fit.by_covariates + fit.intercepts[cell])
        self.residual = records.events / records.count - fitted
        self.variance = fitted * (1 - fitted)
        left = records.by_cell(self.weight * records.count * self.variance)
        # If every patient is on the right side of ½, a steeper model would always fit better.
        is_mistaken = (np.abs(self.residual) >= 0.5) | (records.scatter > 0)
        has_maximum = fit.converged and bool(is_mistaken[self.weight > 0].any())
        self.is_fitted &= has_maximum & (left > _SEPARATED * records.mass * binomial)

    @cached_property
    def _restored(self) -> Array:
        """Each patient's weight, raised by what the covariates' fit took out of the residual."""
        root, records = self.fit.root, self.records
        lengths = squared_lengths(self.fit.design, root, diagonal_size(root[: root.shape[1]]))
        leverage = np.minimum(self.weight * self.variance * lengths, _MOST_LEVERAGE)
        of_cell = np.minimum(divide(self.weight, records.mass[records.cell]), _MOST_LEVERAGE)
        return self.weight * (1 - of_cell) / (1 - leverage)

    def can_compare(self, treated: int, control: int) -> bool:
        """Whether the data tell the two cells' difference apart from the covariates."""
        if not self.is_fitted[treated] or not self.is_fitted[control]:
            return False
        cells, fit, records = [treated, control], self.fit, self.records
        variance = np.sum(np.subtract(*fit.root[len(self.covariates) + np.array(cells)]) ** 2)
        crude = np.sum(1 / (records.mass * records.risk * (1 - records.risk))[cells])
        return bool(
            np.ptp(fit.intercepts[cells]) < _ENDLESS_EFFECT and variance < _CONFOUNDED * crude
        )

    def _mean(self, cell: int) -> _Mean:
        """The risk that everyone in the cell's level would have in the cell's arm."""
        records, fit = self.records, self.fit
        share = records.presence * (records.level == cell // records.n_arms)
        share /= share @ records.count
        predicted = special.expit(fit.by_covariates + fit.intercepts[cell])
        risk = float((share * records.count) @ predicted)
        by_logit = share * records.count * predicted * (1 - predicted)
        gradient = np.append(self.covariates @ by_logit, np.zeros(len(fit.intercepts)))
        gradient[len(self.covariates) + cell] = by_logit.sum()
        slope = (fit.root @ (gradient @ fit.root)) @ fit.design
        return _Mean(risk, slope, share * (predicted - risk))

    def compare(self, *cells: int) -> tuple[RiskComparison, Array]:
        """The two risks with their covariance, and what each cluster adds to θ's error."""
        records, (treated, untreated) = self.records, map(self._mean, cells)
        risks = treated.risk, untreated.risk
        slopes = np.array([treated.slope, untreated.slope])
        spreads = np.array([treated.spread, untreated.spread])
        by_outcome = slopes * self._restored
        influence = by_outcome * self.residual + spreads
        matrix = (influence * records.count) @ influence.T
        matrix += (by_outcome * records.scatter) @ by_outcome.T
        found = RiskComparison(TwoRisks.of(risks, matrix), *records.patients[list(cells)])
        if records.cluster is None:
            return found, np.zeros(0)
        contrast = np.array(found.risks.slopes_of_theta())
        factors, (df,) = self._sandwich.adjustment((contrast @ slopes)[:, None])
        influence = (slopes * self.weight * self.residual + spreads) * records.count
        terms = np.array([np.bincount(records.cluster, each) for each in influence])
        terms *= np.sqrt(factors.T)
        in_arms = (
            np.bincount(records.cluster, self.weight * (records.cell == cell)) for cell in cells
        )
        clustered, least = TwoRisks.of(risks, terms @ terms.T), least_design_effect(*in_arms)
        found = replace(found, df=df, clustered=clustered, least_design_effect=least)
        return found, contrast @ terms

    @cached_property
    def _sandwich(self) -> BiasReduced:
        count, n_rows = self.records.count, len(self.records.count)
        units = Units.of(
            np.arange(n_rows), n_rows, count, 0 * count, self.weight, self.records.cluster
        )
        return BiasReduced(units, self.fit.design, self.variance, self.fit.root)
