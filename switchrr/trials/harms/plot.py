"""A dot plot of adverse events' risks, beside the forest plot of their effects."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from switchrr.core.numerics.arrays import Array
from switchrr.results.forest_rows import Row
from switchrr.results.plots.forest import FONT, draw_forest, panel_before
from switchrr.results.plots.lettering import literal, mend_lettering
from switchrr.results.plots.palette import COLOURS, GREY, INK
from switchrr.results.plots.risks import in_percent

_PANEL_WIDTH = 190  # points
_MARKERS = "^vDP*X<>"


def plot_harms(
    header: Row,
    rows: list[Row],
    risks: Array,
    arms: Array,
    names: Mapping[int, str],
    notes: list[str],
    measure: str,
    ax: Axes | None,
) -> Axes:
    """Each row has a treated and a control risk, and an arm. `names` has the control's at 0."""
    ax = draw_forest(header, rows, notes, ax, measure, room=_PANEL_WIDTH)
    dots, lines = panel_before(ax, _PANEL_WIDTH), 1 + np.arange(len(rows))
    top = min(1.05 * risks.max(), 1) or 1
    dots.hlines(lines, 0, top, color=GREY, linewidth=0.5, linestyle=":", zorder=1)
    marks = dots.plot(risks[1], lines, "o", color=INK, fillstyle="none", ms=5.5, clip_on=False)
    for arm in list(names)[1:]:
        marker, colour = (each[(arm - 1) % len(each)] for each in (_MARKERS, COLOURS))
        own = arms == arm
        marks += dots.plot(risks[0, own], lines[own], marker, color=colour, ms=5, clip_on=False)
    in_percent(dots.xaxis, top)
    dots.set_xlim(0, top)
    dots.set_title("Patients with the event", size=FONT, weight="bold", pad=3)
    dots.legend(
        marks,
        [literal(name) for name in names.values()],
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        borderaxespad=2.2,
        ncols=-(-len(names) // 3),
        frameon=False,
        fontsize=FONT - 1,
        handletextpad=0.2,
        labelspacing=0.2,
        borderpad=0,
    )
    return mend_lettering(ax)
