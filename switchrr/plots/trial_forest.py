"""The forest plot of a trial's outcomes or subgroups."""

from __future__ import annotations

from matplotlib.axes import Axes

from switchrr.documents.numbers import level
from switchrr.plots.forest import draw_forest
from switchrr.results.forest_lines import Line, Row


def plot_trial(lines: list[Line], notes: list[str], alpha: float, ax: Axes | None) -> Axes:
    """Counts on the left of the intervals; θ, the RR and any tests on the right."""
    has_tests = any(line.p_interaction for line in lines)
    figures = [f"{name} ({level(alpha)} CI)" for name in ("θ", "RR")]
    header = Row(["", "Treated", "Control"], figures + ["p for interaction"] * has_tests)
    return draw_forest(header, list(map(_row, lines)), notes, ax)


def _row(line: Line) -> Row:
    left = [line.label, *line.counts]
    if not line.estimate:
        return Row(
            left, ["", "", line.p_interaction][: 2 + bool(line.p_interaction)], indent=line.indent
        )
    theta, low, high = line.estimate
    mark = "diamond" if line.is_overall else "square"
    return Row(left, line.figures, mark, theta, low, high, indent=line.indent)
