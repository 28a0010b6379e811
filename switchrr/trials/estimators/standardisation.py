"""Each arm's risk by logistic standardisation, as in the FDA's 2023 guidance on covariates.

1. Fit a logistic model of the outcome on the covariates, with an intercept for each cell.
2. Predict every patient's risk under each arm, and average the predictions.
3. Sum the products of the patients' influences on those means, for their covariance.

Under randomisation the means are consistent whether or not the model is right.
"""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from switchrr.core.comparison import EDGE, RiskComparison
from switchrr.core.delta import TwoRisks
from switchrr.core.design_effects import least_design_effect
from switchrr.core.numerics.arrays import Array, blocks, divide, expit
from switchrr.core.numerics.split_design import (
    add_products,
    by_row,
    indicators,
    squared_lengths,
    without_leading_factor,
)
from switchrr.core.sandwich import restoring_factor
from switchrr.tables.patient_arrays import EstimatedRisks, PatientArrays
from switchrr.trials.estimators.cluster_correction import (
    ClusterCorrection,
    ClusterSums,
    Slope,
    columns_of,
)
from switchrr.trials.estimators.working_models import fit_logistic

# The covariates separate a cell's outcomes if they leave less than this share of their variance.
_SEPARATED = 1e-4
# They stand in for the arm if its log odds ratio, or what they multiply its variance by, is larger.
_ENDLESS_EFFECT, _CONFOUNDED = 10, 1e4


def standardised_risks(arrays: PatientArrays, covariates: Any) -> EstimatedRisks:
    """Every comparison. The covariates are orthonormal columns, in rows, and are shared by levels.

    One that is not sound is NaN: an arm has no events or nothing else, the covariates separate the
    outcomes or the arms, or the clusters leave no degrees of freedom.
    """
    cells, model = arrays.compared_cells, _WorkingModel(arrays, covariates)
    can_compare = model.can_compare(*cells)
    own = unknown = RiskComparison.unknown()
    by_cluster = None
    if arrays.cluster is not None:
        by_cluster = sparse.csr_array((arrays.cluster.max() + 1, len(can_compare)))
    if can_compare.any():
        means = _Means(model)
        risks = TwoRisks(*(means.risk[each] for each in cells), *means.covariances())
        own = RiskComparison(risks, arrays.patients[cells[0]], arrays.patients[cells[1]])
        if arrays.cluster is not None:
            own, by_cluster = means.over_clusters(own, can_compare)
    comparison = unknown.replaced(can_compare, own)
    is_sound = can_compare & (comparison.df > 0)
    return EstimatedRisks(comparison, is_sound, by_cluster)


class _WorkingModel:
    """The logistic fit. A cell whose outcomes are all alike says nothing of the covariates."""

    def __init__(self, arrays: PatientArrays, covariates: Any) -> None:
        self.arrays, self.covariates, cell = arrays, covariates, arrays.cell
        self._binomial = np.nan_to_num(arrays.risk * (1 - arrays.risk))
        self.is_fitted = self._binomial > EDGE
        if not self.is_fitted.any():
            return
        self.weight = arrays.weight * self.is_fitted[cell]
        people = self.weight * arrays.count
        self.fit = fit = fit_logistic(covariates, arrays.cells, self.weight * arrays.events, people)
        fitted = expit(fit.by_covariates + fit.intercepts[cell])
        self.residual = arrays.events / arrays.count - fitted
        self.variance = fitted * (1 - fitted)
        left = arrays.by_cell(people * self.variance)
        # If every patient is on the right side of ½, a steeper model would always fit better.
        is_mistaken = (np.abs(self.residual) >= 0.5) | (arrays.scatter > 0)
        has_maximum = fit.converged and bool(np.any(is_mistaken & (self.weight > 0)))
        self.is_fitted &= has_maximum & (left > _SEPARATED * arrays.mass * self._binomial)

    def can_compare(self, treated: Array, control: Array) -> Array:
        """Where the data tell two cells' difference apart from the covariates."""
        are_fitted = self.is_fitted[treated] & self.is_fitted[control]
        if not are_fitted.any():
            return are_fitted
        root, own = (each[len(self.covariates) :] for each in self.fit.inverse)
        pairs = np.array([treated, control])[:, are_fitted]
        variance = np.sum(np.subtract(*root[pairs]) ** 2, axis=1) + own[pairs].sum(axis=0)
        crude = np.sum(1 / (self.arrays.mass * self._binomial)[pairs], axis=0)
        effect = np.ptp(self.fit.intercepts[pairs], axis=0)
        are_fitted[are_fitted] = (effect < _ENDLESS_EFFECT) & (variance < _CONFOUNDED * crude)
        return are_fitted

    def restored(self, rows: slice, design: Any) -> Array:
        """Each patient's weight, raised by what the covariates' fit took out of the residual."""
        (root, own), weight, cell = self.fit.inverse, self.weight[rows], self.arrays.cell[rows]
        lengths = squared_lengths(design, root) + own[len(self.covariates) + cell]
        if (sites := without_leading_factor(self.covariates)[0]) is not None:
            lengths += (own[: len(sites)] * sites.scale**2)[sites.codes[rows]]
        leverage = weight * self.variance[rows] * lengths
        return weight * restoring_factor(leverage, divide(weight, self.arrays.mass[cell]))


class _Moves(NamedTuple):
    """How one patient of each record moves the mean of one arm, in the record's own level.

    Attributes
    ----------
    slope : array
        With a weighted residual, through the coefficients.
    shared : array
        The part of that which is by way of the covariates.
    spread : array
        By being in the population at all.
    """

    slope: Array
    shared: Array
    spread: Array


class _Means:
    """For each cell, the `risk` that everyone in its level would have in its arm.

    A patient of another level moves it only by way of the covariates, along a few `_axes` that all
    cells share. So the cost grows with the patients, and not with patients times levels.
    """

    def __init__(self, model: _WorkingModel) -> None:
        self._model, arrays, split = model, model.arrays, len(model.covariates)
        self._levels = indicators(arrays.level, arrays.n_levels)
        sizes = self._levels @ (arrays.presence * arrays.count)
        self._share = arrays.presence / np.where(sizes > 0, sizes, 1)[arrays.level]
        self.risk, by_intercept = np.zeros((2, len(arrays.mass)))
        by_slopes = np.zeros((len(arrays.mass), split))
        for rows, arm in itertools.product(blocks(len(arrays.arm)), range(arrays.n_arms)):
            cells, levels = slice(arm, None, arrays.n_arms), self._levels[:, rows]
            predicted = self._predicted(arm, rows)
            expected = self._share[rows] * arrays.count[rows] * predicted
            by_logit = expected * (1 - predicted)
            self.risk[cells] += levels @ expected
            by_intercept[cells] += levels @ by_logit
            add_products(by_slopes[cells], levels, by_logit, model.covariates[:, rows])
        root, own = model.fit.inverse
        whitened = by_slopes @ root[:split] + by_intercept[:, None] * root[split:]
        if own[:split].any():  # a factor of more levels than there are cells, so each has an axis
            self._axes, self._coordinates = whitened @ root.T, np.diag(1.0 * model.is_fitted)
            self._axes[:, :split] += by_slopes * own[:split]
        else:
            directions, coordinates = np.linalg.qr(whitened.T * model.is_fitted)
            self._axes, self._coordinates = (root @ directions).T, coordinates.T
        self._own_slope = own[split:] * by_intercept * model.is_fitted

    def _predicted(self, arm: int, rows: slice) -> Array:
        fit, arrays = self._model.fit, self._model.arrays
        intercepts = fit.intercepts[arm :: arrays.n_arms]
        return expit(fit.by_covariates[rows] + intercepts[arrays.level[rows]])

    def _moves(self, arm: int, rows: slice, along_axes: Array) -> _Moves:
        arrays = self._model.arrays
        cell = arrays.level[rows] * arrays.n_arms + arm
        shared = by_row(along_axes, self._coordinates, cell)
        slope = shared + self._own_slope[cell] * (arrays.arm[rows] == arm)
        return _Moves(slope, shared, self._spread(arm, rows))

    def _spread(self, arm: int, rows: slice) -> Array:
        arrays = self._model.arrays
        risk = self.risk[arm :: arrays.n_arms][arrays.level[rows]]
        return self._share[rows] * (self._predicted(arm, rows) - risk)

    def covariances(self) -> Array:
        """For each comparison, the variances of its two risks and their covariance."""
        model, arrays = self._model, self._model.arrays
        sums = np.zeros((3, arrays.n_arms - 1, arrays.n_levels))
        meat = np.zeros((len(self._axes),) * 2)
        for rows in blocks(len(arrays.arm)):
            design, levels = model.fit.design[:, rows], self._levels[:, rows]
            along_axes, restored = self._axes @ design, model.restored(rows, design)
            count, residual = arrays.count[rows], restored * model.residual[rows]
            squares = count * residual**2 + arrays.scatter[rows] * restored**2
            add_products(meat, along_axes, squares, along_axes)
            control = self._moves(0, rows, along_axes)
            for arm in range(1, arrays.n_arms):
                for total, (one, other) in zip(
                    sums, _pairs(self._moves(arm, rows, along_axes), control), strict=True
                ):
                    # The product of the shared parts is in `meat`, with that of the other levels.
                    by_outcome = one.slope * other.slope - one.shared * other.shared
                    crossed = residual * (one.slope * other.spread + other.slope * one.spread)
                    total[arm - 1] += levels @ (
                        squares * by_outcome + count * (crossed + one.spread * other.spread)
                    )
        coordinates = _pairs(*(self._coordinates[each] for each in arrays.compared_cells))
        shared = [np.sum(one @ meat * other, axis=1) for one, other in coordinates]
        return sums.reshape(3, -1) + shared

    def over_clusters(
        self, independent: RiskComparison, can_compare: Array
    ) -> tuple[RiskComparison, sparse.csr_array]:
        """The comparisons with their covariances over clusters, and what each adds to θ's error."""
        model, arrays = self._model, self._model.arrays
        cells, along_axes = np.array(arrays.compared_cells), self._axes @ model.fit.design
        sums = ClusterSums(arrays)
        residuals = model.weight * model.residual * arrays.count
        shared = sums.by_cluster(along_axes * residuals)
        own = sums.by_cell(self._own_slope[arrays.cell] * residuals)
        for arm in range(arrays.n_arms):
            spreads = self._spread(arm, slice(None)) * arrays.count
            own += sums.by_cell(spreads, arrays.level * arrays.n_arms + arm)
        correction = ClusterCorrection(sums, model.fit, model.weight, model.variance, along_axes)
        contrasts = np.array(independent.risks.slopes_of_theta())
        covariances, df = np.full((3, len(can_compare)), np.nan), np.full(len(can_compare), np.inf)
        by_cluster = np.zeros((len(can_compare), len(shared)))
        for row in np.flatnonzero(can_compare):
            pair, contrast = cells[:, row], contrasts[:, row]
            coordinates = self._coordinates[pair]
            slope = Slope(contrast @ coordinates, pair, contrast * self._own_slope[pair])
            factors, df[row] = correction.of(slope)
            terms = (coordinates @ shared.T + columns_of(own, pair)) * np.sqrt(factors)
            covariances[:, row] = [one @ other for one, other in _pairs(*terms)]
            by_cluster[row] = contrast @ terms
        mass = sums.by_cell(model.weight)
        found = replace(
            independent,
            df=df,
            clustered=TwoRisks(*independent.risks[:2], *covariances),
            least_design_effect=least_design_effect(*(mass[:, each] for each in cells)),
        )
        return found, sparse.csr_array(by_cluster.T)


def _pairs(treated: Any, control: Any) -> list[tuple[Any, Any]]:
    """In the order of var1, var0 and cov."""
    return [(treated, treated), (control, control), (treated, control)]
