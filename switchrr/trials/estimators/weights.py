"""Weights that undo an allocation that varies, and dropout that follows the covariates.

`people` are the patients of each row, with any sampling weights. Covariates are columns of
mean square 1, in rows.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from switchrr.core.delta import joint_p
from switchrr.core.numerics.arrays import Array, divide
from switchrr.core.numerics.basis import informative
from switchrr.core.numerics.split_design import gram
from switchrr.trials.estimators.working_models import Cox, fit_logistic

# A direction with less information than this is no covariate: it repeats others, or is constant.
_NO_INFORMATION = 1e-7


def allocation_shares(stratum: Array, arm: Array, people: Array) -> Array:
    """The share of each stratum, in rows, that went to each arm."""
    shape = stratum.max() + 1, arm.max() + 1
    sizes = np.bincount(stratum * shape[1] + arm, people, shape[0] * shape[1]).reshape(shape)
    return divide(sizes, sizes.sum(axis=1, keepdims=True))


def p_balance(level: Array, stratum: Array, arm: Array, people: Array) -> float:
    """Pearson's test that a factor does not predict the arm, within strata."""
    shares = allocation_shares(stratum, arm, people)
    observed, expected = (
        np.array([np.bincount(level, people * each) for each in chances])
        for chances in (np.eye(shares.shape[1])[arm].T, shares[stratum].T)
    )
    df = (len(observed) - 1) * (observed.shape[1] - 1)
    return joint_p(float(divide((observed - expected) ** 2, expected).sum()), df) if df else 1.0


@dataclass(frozen=True)
class Dropout(ABC):
    """A model, in each arm, of whose outcome is known."""

    arm: Array
    people: Array
    is_known: Array

    def _arms(self) -> Iterator[Array]:
        """The rows of each arm that has lost anybody."""
        for arm in np.unique(self.arm[~self.is_known]):
            yield np.flatnonzero(self.arm == arm)

    def chances(self, covariates: Any) -> Array:
        """Each row's fitted chance that its outcome is known."""
        chances = np.ones(len(self.arm))
        for rows in self._arms():
            chances[rows] = self._chances(rows, covariates[:, rows])
        return chances

    def p_value(self, covariates: Any) -> float:
        """The score test that the covariates predict dropout in neither arm."""
        statistic, df = 0.0, 0
        for rows in self._arms():
            score, information = self._score(rows, covariates[:, rows])
            whitened = score @ informative(information, _NO_INFORMATION * len(rows))
            statistic, df = statistic + whitened @ whitened, df + len(whitened)
        return joint_p(statistic, df) if df else 1.0

    @abstractmethod
    def _chances(self, rows: Array, covariates: Any) -> Array: ...

    @abstractmethod
    def _score(self, rows: Array, covariates: Any) -> tuple[Array, Array]: ...


class MissingAtRandom(Dropout):
    """A logistic model of who has an outcome."""

    def _chances(self, rows: Array, covariates: Any) -> Array:
        people = self.people[rows]
        fit = fit_logistic(
            covariates, np.ones((1, len(rows))), people * self.is_known[rows], people
        )
        return special.expit(fit.by_covariates + fit.intercepts)

    def _score(self, rows: Array, covariates: Any) -> tuple[Array, Array]:
        people, is_known = self.people[rows], self.is_known[rows]
        share, sums = np.average(is_known, weights=people), covariates @ people
        centred = gram(covariates, people) - np.outer(sums, sums) / people.sum()
        return covariates @ (people * (is_known - share)), share * (1 - share) * centred


@dataclass(frozen=True)
class CensoredAtRandom(Dropout):
    """A Cox model of the time of censoring. `order` ranks the rows' times, with ties equal."""

    order: Array

    def _model(self, rows: Array, covariates: Any) -> Cox:
        # Of a tied event and censoring the event is first, so it is not at risk of that censoring.
        order, is_censored = self.order[rows], ~self.is_known[rows]
        has_censoring = np.bincount(order, is_censored) > 0
        earlier: Array = (np.cumsum(has_censoring) - has_censoring)[order]
        return Cox(covariates, earlier + is_censored, is_censored, self.people[rows])

    def _chances(self, rows: Array, covariates: Any) -> Array:
        """Each patient's chance of staying until just before their time, or until the horizon."""
        model = self._model(rows, covariates)
        return model.chance_of_staying(
            np.where(self.is_known[rows], model.n_at_risk, model.n_at_risk.max())
        )

    def _score(self, rows: Array, covariates: Any) -> tuple[Array, Array]:
        return self._model(rows, covariates).score_at_zero()
