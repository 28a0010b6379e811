"""What a forest plot of a trial is drawn from."""

from typing import NamedTuple


class Line(NamedTuple):
    """A line of a forest plot. Without an estimate it is a heading."""

    label: str
    indent: int = 0
    counts: tuple[str, ...] = ()
    figures: tuple[str, ...] = ()
    estimate: tuple[float, ...] = ()
    is_overall: bool = False
    p_interaction: str = ""
