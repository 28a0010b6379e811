"""The forest plot of a trial's outcomes or subgroups."""

from __future__ import annotations

from collections.abc import Sequence

from matplotlib.axes import Axes

from switchrr.plots.forest import draw_forest
from switchrr.results.forest_lines import Line, Row
from switchrr.results.paper_tables import heading


def plot_trial(
    lines: list[Line],
    measures: Sequence[str],
    margin: float | None,
    notes: list[str],
    alpha: float,
    ax: Axes | None,
) -> Axes:
    """Counts on the left of the first measure's intervals; both measures and tests on the right."""
    figures = [heading(name, alpha) for name in measures]
    if any(line.p_interaction for line in lines):
        figures.append("p for interaction")
    header = Row(["", "Treated", "Control"], figures)
    return draw_forest(header, list(map(_row, lines)), notes, ax, measures[0], margin=margin)


def _row(line: Line) -> Row:
    left = [line.label, *line.counts]
    if not line.estimate:
        return Row(
            left, ["", "", line.p_interaction][: 2 + bool(line.p_interaction)], indent=line.indent
        )
    estimate, low, high = line.estimate
    mark = "diamond" if line.is_overall else "square"
    return Row(left, line.figures, mark, estimate, low, high, indent=line.indent)
