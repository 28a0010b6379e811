"""How a logistic or Cox model is fitted that serves only for its predictions.

Nobody reads their coefficients, so a ridge that is far too slight to move a prediction keeps them
finite. A level without events, or a column that repeats another, then needs no care of its own.
Designs have their columns in rows, each of mean square 1.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from switchrr.core.numerics.arrays import Array
from switchrr.core.numerics.basis import whitening
from switchrr.core.numerics.newton import Iterate, has_risen, newton, rounding_of

# As a share of the information that the outcomes hold.
RIDGE = 1e-9
# Converged when a full step promises less than this in log-likelihood.
_TOLERANCE = 1e-9


class Objective(NamedTuple):
    """A log-likelihood, and a function that gives its score and information at the same point."""

    value: float
    derivatives: Callable[[], tuple[Array, Any]]


class Inverse(NamedTuple):
    """The inverse of an information matrix, as root · rootᵀ + diag(own)."""

    root: Array
    own: Array

    @classmethod
    def of(cls, information: Array, ridge: Array) -> Inverse:
        """With the ridge added."""
        return cls(whitening(information + np.diag(ridge)), np.zeros(len(ridge)))

    def whole_root(self) -> Array:
        """R such that R Rᵀ is the inverse."""
        return np.hstack([self.root, np.diag(np.sqrt(self.own))[:, self.own > 0]])


class Optimum(NamedTuple):
    """The coefficients, and the inverse of their information."""

    x: Array
    inverse: Inverse
    converged: bool


def maximise(
    expand: Callable[[Array], Objective],
    x: Array,
    ridge: Array,
    invert: Callable[[Any, Array], Inverse],
) -> Optimum:
    """The maximum of a concave function less Σ ridge · x² / 2."""

    def height(x: Array, here: Objective) -> float:
        return float(here.value - ridge @ x**2 / 2)

    def at(x: Array, here: Objective) -> Iterate:
        score, information = here.derivatives()
        inverse, score, before = invert(information, ridge), score - ridge * x, height(x, here)
        whitened = score @ inverse.root
        move = inverse.root @ whitened + inverse.own * score
        gain = (whitened @ whitened + inverse.own @ score**2) / 2

        def advanced(share: float) -> Iterate | None:
            there = expand(moved := x + share * move)
            is_gain = has_risen(before, height(moved, there), share * gain)
            return at(moved, there) if is_gain else None

        return Iterate(x, move, gain, gain < _TOLERANCE + rounding_of(before), advanced, inverse)

    end = newton(at(x, expand(x)), most_halvings=50, most_steps=100)
    return Optimum(end.solution, end.state, end.has_arrived)
