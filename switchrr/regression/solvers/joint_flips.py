"""What each of many cells would gain by changing its regime, from one fit that changes them all.

Where the cells are nearly independent, that fit stands in for one fit a cell.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from switchrr.core.numerics.arrays import Array
from switchrr.core.numerics.tolerances import SQUARABLE
from switchrr.regression.solvers.likelihood import Likelihood
from switchrr.regression.solvers.newton import Maximum, inverse_root

# For each standard error that a cell's η moves, its gain is out by less than this, plus a multiple
# of how far the other cells push it.
_OWN_ERROR, _TIMES_THE_PUSH = 0.02, 2.0
# Over a longer move of the baseline's logit, the likelihood is not near enough to a quadratic.
_LONGEST_SHIFT = 1.0
# The most that the others of its group may explain of a cell's variance, about.
_MOST_SHARED = 0.02


def unrelated_groups(covariance: Array) -> Iterator[list[int]]:
    """Positions, in groups that are nearly uncorrelated. Two arms of one level share none."""
    shared, left = _correlation(covariance) ** 2, list(range(len(covariance)))
    while left:
        group, explained = [], np.zeros(len(shared))
        for each in left:
            if explained[each] < _MOST_SHARED:
                group.append(each)
                explained += shared[each]
        left = sorted(set(left) - set(group))
        yield group


def _std_errors(covariance: Array) -> Array:
    return np.sqrt(np.maximum(np.diagonal(covariance), SQUARABLE))


def _correlation(covariance: Array) -> Array:
    """With 0 on the diagonal."""
    std_errors = _std_errors(covariance)
    return covariance / np.outer(std_errors, std_errors) * (1 - np.eye(len(covariance)))


class Gains(NamedTuple):
    """The rise in log-likelihood if one cell alone changed, and how far that may be out."""

    estimate: Array
    error: Array


def covariance_of(likelihood: Likelihood, maximum: Maximum, cells: Array) -> Array:
    """That of some cells' η."""
    root = inverse_root(maximum.information)[likelihood.n_base + cells]
    return root @ root.T


def gains_of(
    likelihood: Likelihood, before: Maximum, after: Maximum, cells: Array, covariance: Array
) -> Gains:
    """`after` has `cells` in their other regime. `covariance` is theirs, `before`."""
    linear = [likelihood.linear_base(each.x) for each in (before, after)]
    old, new = (
        likelihood.row_terms(
            base,
            likelihood.by_row(likelihood.etas(each.x)),
            likelihood.by_row(each.sides, -1.0),
            likelihood.events,
            likelihood.nonevents,
            False,
        )
        for base, each in zip(linear, (before, after), strict=True)
    )
    shift = linear[1] - linear[0]
    # At a maximum the other rows' score cancels the cell's own, so the trapezoid rule gives what
    # they lose by the baseline's shift.
    gain = new.llf - old.llf - shift * (old.score_base + new.score_base) / 2
    estimate, shifts, n_rows = (
        (likelihood.effect @ each)[cells] for each in (gain, np.abs(shift), np.ones(len(shift)))
    )
    # One regime can know a cell's η far better than the other, and tie it far more to the rest.
    ends = [(before.x, covariance), (after.x, covariance_of(likelihood, after, cells))]
    moves = sum(np.abs(likelihood.etas(x))[cells] / _std_errors(each) for x, each in ends)
    correlation = np.max([np.abs(_correlation(each)) for _, each in ends], axis=0)
    push = np.linalg.norm(correlation * moves, axis=1)
    error = moves * (_OWN_ERROR + _TIMES_THE_PUSH * push)
    return Gains(estimate, np.where(shifts < _LONGEST_SHIFT * n_rows, error, np.inf))
