"""The funnel plot of a meta-analysis."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from switchrr.core.delta import critical_value
from switchrr.documents.numbers import level
from switchrr.numerics.arrays import Array
from switchrr.plots.palette import BLUE, GREY, INK
from switchrr.plots.style import axes, log_scale


def plot_funnel(
    etas: Array, errors: Array, centre: float, side: int, alpha: float, ax: Axes | None
) -> Axes:
    """Each study's ratio on the regime's scale, against its standard error."""
    ax = axes(ax, (5.6, 4.6))
    ratios, middle, deepest = np.exp(-side * etas), np.exp(-side * centre), 1.08 * errors.max()
    depth = np.linspace(0, deepest, 50)
    spread = np.exp(critical_value(alpha) * depth)
    region = f"where {level(alpha)} fall under one effect"
    ax.fill_betweenx(
        depth, middle / spread, middle * spread, color=BLUE, alpha=0.1, linewidth=0, label=region
    )
    ax.axvline(middle, color=INK, linewidth=1, linestyle="--", label="pooled")
    ax.axvline(1, color=GREY, linewidth=0.8, label="no effect")
    ax.scatter(ratios, errors, s=26, color=BLUE, edgecolors="white", linewidths=0.5, zorder=3)
    log_scale(ax)
    ax.set_ylim(deepest, 0)
    name, reading = ("Risk ratio", "RR − 1") if side < 0 else ("Survival ratio", "1 − SR")
    ax.set_xlabel(f"{name} (below 1, θ = {reading})")
    ax.set_ylabel(f"Standard error of the log {name.lower()}")
    ax.legend(frameon=False, fontsize=8, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax
