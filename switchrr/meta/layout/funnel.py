"""The funnel plot of a meta-analysis."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from switchrr.core.delta import critical_value
from switchrr.core.measures import Scale
from switchrr.core.numerics.arrays import Array
from switchrr.results.plots.palette import BLUE, GREY, INK
from switchrr.results.plots.style import axes, log_scale

# A study in each band, from the inside out, has a p-value below the first figure.
_CONTOURS = {
    0.1: ("p < 0.10", "#bdbdbd"),
    0.05: ("p < 0.05", "#d9d9d9"),
    0.01: ("p < 0.01", "#f0f0f0"),
}


def plot_funnel(
    effects: Array, errors: Array, pooled: float, scale: Scale, ax: Axes | None
) -> Axes:
    """Each study's effect on a scale against its standard error, over contours of significance."""
    ax, name, has_pooled = axes(ax, (5.8, 4.6)), scale.full_name, np.isfinite(pooled)
    depth = np.linspace(0, 1.08 * max(errors, default=1), 50)
    furthest = np.abs([*effects, *([pooled] if has_pooled else [])]).max(initial=0)
    edge = 1.08 * max(furthest, critical_value(min(_CONTOURS)) * depth[-1])
    for p_value, (label, shade) in _CONTOURS.items():
        for side, legend in [(1, label), (-1, None)]:
            near, far = (scale.from_link(side * x) for x in (critical_value(p_value) * depth, edge))
            ax.fill_betweenx(depth, near, far, color=shade, linewidth=0, label=legend)
    ax.axvline(scale.null, color=GREY, linewidth=0.8)
    if has_pooled:
        ax.axvline(
            float(scale.from_link(pooled)), color=INK, linewidth=1, linestyle="--", label="pooled"
        )
    ax.scatter(
        scale.from_link(effects),
        errors,
        s=26,
        color=BLUE,
        edgecolors="white",
        linewidths=0.5,
        zorder=3,
    )
    ax.set(xlim=sorted(scale.from_link(np.array([-edge, edge]))), ylim=(depth[-1], 0))
    if scale.is_ratio:
        log_scale(ax)
    ax.set_xlabel(name.capitalize() + " (log scale)" * scale.is_ratio)
    ax.set_ylabel(f"Standard error of the {'log ' * scale.is_ratio}{name}")
    ax.legend(frameon=False, fontsize=8, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax
