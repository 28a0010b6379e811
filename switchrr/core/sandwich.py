"""Sandwich variances, and their correction for small samples (Bell and McCaffrey 2002).

A statistic is given by its `influence`, with a row for each total of `Units`. Its `slopes` say
how it moves when one patient of a row has the event instead of not having it.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from switchrr.core.delta import joint_p
from switchrr.core.numerics.arrays import Array, divide
from switchrr.core.numerics.basis import whitening
from switchrr.core.numerics.elimination import diagonal_size
from switchrr.core.numerics.split_design import as_sparse, gram, has_indicators, squared_lengths
from switchrr.core.numerics.tolerances import NEGLIGIBLE
from switchrr.core.units import Units

# A unit whose residual keeps less than this share of its variance says nothing about it.
_LEAST_KEPT = 0.01
# A variance cannot be estimated if more than this share of it comes from such units.
_MOST_UNSEEN = 0.05
_MOST_LEVERAGE = 0.9


def slopes_of(influence: Any) -> Any:
    """The influence of an event in each row, less that of a non-event."""
    n_rows = influence.shape[0] // 2
    return influence[:n_rows] - influence[n_rows:]


def influence_of(slopes: Array, risk: Array) -> Array:
    """The influence of the sums Σ slope · (Y − risk)."""
    return np.vstack([slopes * (1 - risk)[:, None], slopes * -risk[:, None]])


def restoring_factor(leverage: Array, crude_leverage: Array) -> Array:
    """What gives a residual back the size that fitting the covariates took from it."""
    return (1 - np.minimum(crude_leverage, _MOST_LEVERAGE)) / (
        1 - np.minimum(leverage, _MOST_LEVERAGE)
    )


def bell_mccaffrey(
    variance: Array, absorbed: Any, statistic: Array, n_statistics: int, elsewhere: Any = 0.0
) -> tuple[Array, Array]:
    """Factors that make a sandwich unbiased, and Satterthwaite's degrees of freedom for it.

    Parameters
    ----------
    variance : array (clusters)
        What each cluster adds to the statistic's variance if patients are independent.
    absorbed : dense or sparse array (clusters, parameters)
        The covariance of each cluster's term with the whitened estimates. Fitting takes its
        squared length out of the variance that the cluster's residuals show.
    statistic : array (clusters)
        Several statistics can be stacked, each with its own rows and an equal run of columns.
    n_statistics : int
    elsewhere : array (clusters), optional
        The squared length in any further parameters, which link the clusters too little to count.

    Returns
    -------
    factors : array (clusters)
    df : array (statistics)
        Zero where the variance cannot be estimated, as when an arm has one cluster.
    """
    lost = (absorbed * absorbed).sum(axis=1)
    kept = variance - lost - elsewhere
    seen = kept > _LEAST_KEPT * variance
    factors = np.where(seen, divide(variance, kept), variance == 0)
    scaled = absorbed * np.sqrt(factors)[:, None]
    if n_statistics == 1 and scaled.shape[0] < scaled.shape[1]:
        scaled = scaled.T  # the smaller product has the same sum of squares
    products = scaled.T @ scaled
    squares = (products * products).sum(axis=0).reshape(n_statistics, -1).sum(axis=1)
    squares += np.bincount(statistic, seen * variance**2 - (factors * lost) ** 2, n_statistics)
    total, unseen = (
        np.bincount(statistic, variance * part, n_statistics) for part in (seen, ~seen)
    )
    df = np.where(total > 0, np.maximum(divide(total**2, squares), 1), np.inf)
    return factors, np.where(unseen > _MOST_UNSEEN * (total + unseen), 0, df)


@dataclass(frozen=True)
class Sandwich:
    """The plain sandwich over people or clusters."""

    units: Units

    def adjustment(self, slopes: Array) -> tuple[Array, Array]:
        """A factor for each unit's square in each statistic, and each statistic's df."""
        df = len(self.units.count) - 1 if self.units.clustered else np.inf
        return np.ones((1, 1)), np.full(slopes.shape[1], float(df))

    @property
    def factors_of_people(self) -> Any:
        """The factor for each patient's squared residual, where the units are no clusters."""
        return 1.0

    def squared_residuals(self, risk: Array) -> Array:
        """For independent patients, what each row's squared slope adds to a variance."""
        units = self.units
        residuals = units.contribution @ np.append(1 - risk, -risk)
        return np.bincount(
            units.row, units.count * self.factors_of_people * residuals**2, len(risk)
        )

    def df(self, slopes: Array) -> Array:
        """Each statistic's degrees of freedom."""
        return self.adjustment(slopes)[1]

    def terms(self, influence: Array, slopes: Array | None = None) -> Array:
        """A matrix with a row for each unit, whose cross-product is the covariance."""
        factors = self.adjustment(slopes_of(influence) if slopes is None else slopes)[0]
        return (self.units.contribution @ influence) * np.sqrt(self.units.count[:, None] * factors)

    def covariance(self, influence: Array, slopes: Array | None = None) -> Array:
        """The covariance of the statistics. One column of `slopes` corrects them all alike."""
        terms = self.terms(influence, slopes)
        return terms.T @ terms

    def joint_p(self, statistic: float, ratio: Array, df: Array) -> float:
        """The p-value of a chi-squared statistic that was divided by its mean design effect.

        `ratio` is the sandwich over the naive covariance. Where clusters inflate some contrasts
        more than others, the statistic has fewer degrees of freedom (Rao and Scott 1984).
        """
        n_restrictions = len(ratio)
        if not self.units.clustered:
            return joint_p(statistic, n_restrictions)
        if not df.all():
            return np.nan
        effective = float(divide(np.trace(ratio) ** 2, np.sum(ratio * ratio.T), n_restrictions))
        pooled = min(effective * df.mean(), len(self.units.count) - 1)
        return joint_p(statistic * effective / n_restrictions, effective, pooled)


@dataclass(frozen=True)
class BiasReduced(Sandwich):
    """A sandwich that restores the variance which fitting takes out of the residuals.

    For people this is HC2. For clusters it is CR2, worked out for one statistic at a time; the
    two agree exactly where the design is constant within clusters.

    Attributes
    ----------
    columns : array, sparse array or SplitDesign (parameters, rows)
        The fitted model as a weighted regression.
    weight : array (rows)
        The weight of one patient in that regression.
    whitening : dense or sparse array, or None
        What makes the columns orthonormal, if they are not.
    """

    columns: Any
    weight: Array
    whitening: Any = None

    @classmethod
    def of(cls, units: Units, columns: Any, weight: Array) -> BiasReduced:
        """From columns of any rank."""
        return cls(units, columns, weight, whitening(gram(columns, weight * units.people)))

    @cached_property
    def design(self) -> Any:
        """The orthonormal columns, with a row for each row of the data."""
        if self.whitening is None:
            return self.columns.T
        root = self.whitening.toarray() if sparse.issparse(self.whitening) else self.whitening
        return (root.T @ self.columns).T

    @cached_property
    def _as_sparse(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        return as_sparse(self.columns), sparse.csr_array(self.whitening)

    def _sums_of_design(self, by_cluster: sparse.csr_array, weights: Array) -> Any:
        """Each cluster's weighted sums of the orthonormal columns; sparse if there is a factor."""
        if self.whitening is None or not has_indicators(self.columns):
            return by_cluster @ (self.design * weights[:, None])
        columns, root = self._as_sparse
        return sparse.csr_array(by_cluster * weights) @ columns @ root

    @cached_property
    def _patients(self) -> sparse.csr_array:
        n_rows, contribution = len(self.weight), self.units.contribution
        return sparse.csr_array(contribution[:, :n_rows] + contribution[:, n_rows:])

    @cached_property
    def factors_of_people(self) -> Any:
        assert self.whitening is not None
        size = diagonal_size(self.whitening[: self.whitening.shape[1]])
        leverage = self.weight * squared_lengths(self.columns, self.whitening, size)
        kept = 1 - self.units.contribution @ np.tile(leverage, 2)
        return (kept > NEGLIGIBLE) / np.maximum(kept, NEGLIGIBLE)

    def adjustment(self, slopes: Array) -> tuple[Array, Array]:
        if not self.units.clustered:
            return self.factors_of_people[:, None], np.full(slopes.shape[1], np.inf)
        factors, df = np.empty((len(self.units.count), slopes.shape[1])), np.empty(slopes.shape[1])
        one_statistic = np.zeros(len(factors), dtype=int)
        squared = in_between = self._patients
        # Weights are no precisions: a cluster's total has the working variance Σw², and not Σw.
        if self.units.squared_weights is not None:
            squared = sparse.csr_array(self.units.squared_weights)
            in_between = abs(squared * self._patients).sqrt()
        for i, slope in enumerate(slopes.T):
            slope = slope / (np.abs(slope).max() or 1)
            variance = squared @ (self.weight * slope**2)
            absorbed = self._sums_of_design(in_between, self.weight * slope)
            factors[:, i], df[i : i + 1] = bell_mccaffrey(variance, absorbed, one_statistic, 1)
        return factors, df
