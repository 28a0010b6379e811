"""The funnel plot of a meta-analysis."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from switchrr.core.delta import critical_value
from switchrr.core.measures import MEASURES
from switchrr.core.numerics.arrays import Array
from switchrr.results.plots.palette import BLUE, GREY, INK
from switchrr.results.plots.style import axes, log_scale

# A study in each band, from the inside out, has a p-value below the first figure.
_CONTOURS = {
    0.1: ("p < 0.10", "#bdbdbd"),
    0.05: ("p < 0.05", "#d9d9d9"),
    0.01: ("p < 0.01", "#f0f0f0"),
}


def plot_funnel(ratios: Array, errors: Array, pooled: float, measure: str, ax: Axes | None) -> Axes:
    """Each study's ratio against its standard error, over the contours of significance."""
    ax, name = axes(ax, (5.8, 4.6)), MEASURES[measure].full_name
    depth = np.linspace(0, 1.08 * max(errors, default=1), 50)
    has_pooled = 0 < pooled < np.inf
    logs = np.log([*ratios, *([pooled] if has_pooled else [])])
    edge = np.exp(
        1.08 * max(np.abs(logs).max(initial=0), critical_value(min(_CONTOURS)) * depth[-1])
    )
    for p_value, (label, shade) in _CONTOURS.items():
        inner = np.exp(critical_value(p_value) * depth)
        ax.fill_betweenx(depth, inner, edge, color=shade, linewidth=0, label=label)
        ax.fill_betweenx(depth, 1 / edge, 1 / inner, color=shade, linewidth=0)
    ax.axvline(1, color=GREY, linewidth=0.8)
    if has_pooled:
        ax.axvline(pooled, color=INK, linewidth=1, linestyle="--", label="pooled")
    ax.scatter(ratios, errors, s=26, color=BLUE, edgecolors="white", linewidths=0.5, zorder=3)
    ax.set(xlim=(1 / edge, edge), ylim=(depth[-1], 0))
    log_scale(ax)
    ax.set(xlabel=f"{name.capitalize()} (log scale)", ylabel=f"Standard error of the log {name}")
    ax.legend(frameon=False, fontsize=8, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax
