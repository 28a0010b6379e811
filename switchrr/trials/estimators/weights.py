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
from switchrr.core.numerics.split_design import gram, indicators
from switchrr.trials.estimators.working_models import Cox, fit_logistic

# A direction with less information than this is no covariate: it repeats others, or is constant.
_NO_INFORMATION = 1e-7
# A cell has slopes of its own if this many patients are lost, and as many are not, for each slope.
_ENOUGH_FOR_A_SLOPE = 25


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
    """A model, in each arm, of whose outcome is known.

    `order` ranks how long the rows were followed, with ties equal. A known outcome can stand in for
    one that is not known only if it has the higher rank.
    """

    arm: Array
    people: Array
    is_known: Array
    order: Array

    def _arms(self) -> Iterator[Array]:
        """The rows of each arm that has lost anybody."""
        for arm in np.unique(self.arm[~self.is_known & (self.people > 0)]):
            yield np.flatnonzero((self.arm == arm) & (self.people > 0))

    def chances(self, covariates: Any, level: Array, stratum: Array) -> Array:
        """Each row's fitted chance that its outcome is known.

        Weights that balance an arm do not balance its parts. So each *cell*, which is one arm in
        one level and one stratum of the allocation, has its own intercept or baseline hazard. Small
        cells share the slopes of their arm.
        """
        chances, groups = np.ones(len(self.arm)), self._with_stand_ins(level, stratum)
        for rows in self._arms():
            cell = np.unique(groups[rows], return_inverse=True)[1]
            known, lost = (
                np.bincount(cell, self.people[rows] * (self.is_known[rows] == each))
                for each in (True, False)
            )
            is_large = np.minimum(known, lost) >= _ENOUGH_FOR_A_SLOPE * len(covariates)
            if not is_large.all():
                chances[rows] = self._chances(rows, covariates[:, rows], cell)
            for own in (rows[cell == each] for each in np.flatnonzero(is_large)):
                chances[own] = self._chances(own, covariates[:, own], np.zeros_like(own))
        return chances

    def _with_stand_ins(self, level: Array, stratum: Array) -> Array:
        """Number the strata of each level, so that every lost patient has a stand-in if possible.

        Where nobody outlasts an arm's last loss, as in a period that opened too late to reach the
        horizon, that stratum is joined to the largest of its level that has no such fault.
        """
        shape = level.max() + 1, stratum.max() + 1, self.arm.max() + 1
        if shape[1] == 1:
            return level
        latest, rows = np.full((2, *shape), -1), self.people > 0
        cells = self.is_known.astype(int), level, stratum, self.arm
        np.maximum.at(latest, tuple(each[rows] for each in cells), self.order[rows])
        lost, known = latest
        is_faulty = np.any((lost >= 0) & (known <= lost), axis=2)
        sizes = np.zeros(shape[:2])
        np.add.at(sizes, (level, stratum), self.people)
        largest = np.argmax(sizes * ~is_faulty, axis=1)
        return level * shape[1] + np.where(is_faulty[level, stratum], largest[level], stratum)

    def p_value(self, covariates: Any) -> float:
        """The score test that the covariates predict dropout in neither arm."""
        statistic, df = 0.0, 0
        for rows in self._arms():
            score, information = self._score(rows, covariates[:, rows])
            whitened = score @ informative(information, _NO_INFORMATION * len(rows))
            statistic, df = statistic + whitened @ whitened, df + len(whitened)
        return joint_p(statistic, df) if df else 1.0

    @abstractmethod
    def _chances(self, rows: Array, covariates: Any, cell: Array) -> Array: ...

    @abstractmethod
    def _score(self, rows: Array, covariates: Any) -> tuple[Array, Array]: ...


class MissingAtRandom(Dropout):
    """A logistic model of who has an outcome."""

    def _chances(self, rows: Array, covariates: Any, cell: Array) -> Array:
        people, is_known = self.people[rows], self.is_known[rows]
        has_known, has_lost = (np.bincount(cell, is_known == each) > 0 for each in (True, False))
        is_mixed = (has_known & has_lost)[cell]
        if not is_mixed.any():
            return 1.0 * is_known
        cells, people = indicators(cell, len(has_known)), people * is_mixed
        fit = fit_logistic(covariates, cells, people * is_known, people)
        return np.where(is_mixed, special.expit(fit.by_covariates + fit.intercepts[cell]), is_known)

    def _score(self, rows: Array, covariates: Any) -> tuple[Array, Array]:
        people, is_known = self.people[rows], self.is_known[rows]
        share, sums = np.average(is_known, weights=people), covariates @ people
        centred = gram(covariates, people) - np.outer(sums, sums) / people.sum()
        return covariates @ (people * (is_known - share)), share * (1 - share) * centred


class CensoredAtRandom(Dropout):
    """A Cox model of the time of censoring."""

    def _model(self, rows: Array, covariates: Any, cell: Array) -> tuple[Cox, Array]:
        """The model, and for each row the last time of censoring in its cell."""
        span, is_censored = self.order.max() + 1, ~self.is_known[rows]
        keys = cell.astype(np.int64) * span + self.order[rows]
        times = np.unique(keys[is_censored])
        bounds = np.searchsorted(times, np.arange(cell.max() + 2) * span)
        # Of a tied event and censoring the event is first, so it is not at risk of that censoring.
        own, final = np.searchsorted(times, keys) + is_censored - 1, bounds[cell + 1] - 1
        own, final = (np.where(each >= bounds[cell], each, -1) for each in (own, final))
        return Cox(covariates, own, is_censored, self.people[rows], bounds[:-1]), final

    def _chances(self, rows: Array, covariates: Any, cell: Array) -> Array:
        """Each patient's chance of staying until just before their time, or until the horizon."""
        model, final = self._model(rows, covariates, cell)
        return model.chance_of_staying(np.where(self.is_known[rows], model.last, final))

    def _score(self, rows: Array, covariates: Any) -> tuple[Array, Array]:
        return self._model(rows, covariates, np.zeros_like(rows))[0].score_at_zero()
