"""A trial's groups of baseline risk: their two risks, and the absolute effect in each."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from switchrr.core.numerics.arrays import Array
from switchrr.formatting import interval_name
from switchrr.results.plots.lettering import literal, mend_lettering
from switchrr.results.plots.palette import GREY, INK
from switchrr.results.plots.risks import draw_effect_functions, in_percent
from switchrr.results.plots.style import axes

_POINTS: dict[str, Any] = {
    "fmt": "o",
    "color": INK,
    "markersize": 5,
    "elinewidth": 0.9,
    "zorder": 4,
}


def plot_risk_groups(
    risk0: Array,
    risk1: Array,
    change: Array,
    values: dict[str, float],
    alpha: float,
    title: str,
    ax: Axes | None,
) -> Axes:
    """Each array has a group's estimate and limits in a row. `values` are the measures' own.

    Beside a user's own axes, the second panel hangs outside them.
    """
    if ax is None:
        ax, beside = plt.subplots(
            1, 2, figsize=(9.6, 4.4), width_ratios=[3, 2], layout="constrained"
        )[1]
    else:
        beside = ax.inset_axes((1.25, 0, 0.6, 1))
    _draw_risks(axes(ax), risk0, risk1, values)
    ax.set_title(literal(title), loc="left")
    _draw_changes(axes(beside), 1000 * change, alpha)
    return mend_lettering(ax)


def _reach(intervals: Array) -> Array:
    return np.abs(intervals[:, 1:] - intervals[:, :1]).T


def _draw_risks(ax: Axes, risk0: Array, risk1: Array, values: dict[str, float]) -> None:
    right, top = (min(1.08 * np.nanmax(each), 1) for each in (risk0, risk1))
    baseline = np.linspace(0, right, 301)
    ax.plot(baseline, baseline, color=GREY, linewidth=0.8, label="no effect")
    draw_effect_functions(ax, values, baseline)
    ax.errorbar(risk0[:, 0], risk1[:, 0], _reach(risk1), _reach(risk0), clip_on=False, **_POINTS)
    for group, place in enumerate(zip(risk0[:, 0], risk1[:, 0], strict=True), 1):
        ax.annotate(str(group), place, (4, 4), textcoords="offset points", weight="bold")
    ax.set(
        xlim=(0, right),
        ylim=(0, top),
        xlabel="Risk without treatment",
        ylabel="Risk with treatment",
    )
    in_percent(ax.xaxis, right)
    in_percent(ax.yaxis, top)
    ax.legend(
        frameon=False,
        fontsize=8,
        ncols=3,
        loc="upper center",
        bbox_to_anchor=(0.5, -0.14),
        handlelength=3,
    )


def _draw_changes(ax: Axes, changes: Array, alpha: float) -> None:
    groups = np.arange(len(changes)) + 1
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.errorbar(groups, changes[:, 0], _reach(changes), **_POINTS)
    ax.set(xticks=groups, xlim=(0.5, len(groups) + 0.5), xlabel="Group, from the lowest score up")
    ax.set_ylabel(f"Change in events, per 1,000 treated ({interval_name(alpha)})")
