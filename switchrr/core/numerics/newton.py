"""Newton's method with step halving: the one loop that every fit runs.

A problem says what its move is, when it has arrived, and which moves are a gain.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from switchrr.core.numerics.arrays import Array

# A step must earn this share of the gain that it promises (Armijo's rule).
_SHARE_EARNED = 1e-4
# A sum of many terms can be out by this share of itself.
_ROUNDING_OF_SUM = 1e-13


class Iterate(NamedTuple):
    """Parameters, Newton's move from them, and the gain that this promises.

    ``advanced(share)`` is the iterate that far along the move, or None if going there is no gain.
    `state` is whatever else the problem wants back at the end.
    """

    x: Array
    move: Array
    gain: float
    has_arrived: bool
    advanced: Callable[[float], Iterate | None]
    state: Any = None

    @property
    def solution(self) -> Array:
        """The parameters to report. On arrival the last move is safe, and is taken."""
        return self.x + self.move if self.has_arrived else self.x


def newton(objective: Iterate, most_halvings: int = 33, most_steps: int = 200) -> Iterate:
    """The iterate that has arrived, or else the last one that was reached."""
    for _ in range(most_steps):
        if objective.has_arrived:
            break
        tries = (objective.advanced(0.5**halvings) for halvings in range(most_halvings + 1))
        if (there := next(filter(None, tries), None)) is None:
            break
        objective = there
    return objective


def rounding_of(height: float) -> float:
    """The least change in a log-likelihood that can be told."""
    return _ROUNDING_OF_SUM * abs(height)


def has_risen(before: float, after: float, promised: float) -> bool:
    """Whether a step has raised a log-likelihood enough."""
    return after >= before + _SHARE_EARNED * promised - rounding_of(before)
