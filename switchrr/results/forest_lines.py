"""What a forest plot is drawn from."""

import math
from collections.abc import Sequence
from typing import NamedTuple


class Line(NamedTuple):
    """A line of a trial's plot. Without an estimate it is a heading."""

    label: str
    indent: int = 0
    counts: tuple[str, ...] = ()
    figures: tuple[str, ...] = ()
    estimate: tuple[float, ...] = ()
    is_overall: bool = False
    p_interaction: str = ""


class Row(NamedTuple):
    """A line as it is drawn. `mark` is "square", "diamond" or "bar"; a heading has none."""

    left: Sequence[str] = ()
    right: Sequence[str] = ()
    mark: str = ""
    estimate: float = math.nan
    low: float = math.nan
    high: float = math.nan
    weight: float = 0.25
    indent: int = 0
