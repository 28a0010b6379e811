"""Which outcomes of the missing patients would change a trial's finding."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colors, lines, patches, ticker
from matplotlib.axes import Axes

from switchrr.core.numerics.arrays import Array
from switchrr.results.plots.lettering import literal, mend_lettering
from switchrr.results.plots.palette import INK
from switchrr.results.plots.style import axes

# Dark, white and mid tones, so that the three also read in greyscale.
_SHADES = {-1: "#5b9fcb", 0: "#f4f4f4", 1: "#f2bf98"}


def plot_tipping(
    grid: pd.DataFrame, risks: Array, arms: list[str], event: str, alpha: float, ax: Axes | None
) -> Axes:
    """`risks` are those assumed for the missing. They and `arms` have the treated first."""
    ax = axes(ax, (6.4, 5.4))
    finding = np.sign(grid["theta"]) * (grid["p_value"] < alpha)
    table = grid.assign(finding=finding).pivot(index="events0", columns="events1", values="finding")
    edges = [_edges(each.to_numpy()) for each in (table.columns, table.index)]
    shades = colors.ListedColormap(list(_SHADES.values()))
    ax.pcolormesh(*edges, table.to_numpy(), cmap=shades, vmin=-1.5, vmax=1.5, rasterized=True)
    n_missing = grid[["events1", "events0"]].max().to_numpy()
    marker: dict[str, Any] = {
        "marker": "o",
        "color": INK,
        "linestyle": "none",
        "markeredgecolor": "white",
    }
    ax.plot(*(risks * n_missing), **marker)
    for axis, arm, n in zip((ax.xaxis, ax.yaxis), arms, n_missing, strict=True):
        axis.set_label_text(literal(f"Events among the {n:,} missing with {arm}"))
        axis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    names = {
        -1: f"fewer events with treatment, p < {alpha:g}",
        0: "no effect shown",
        1: f"more events with treatment, p < {alpha:g}",
    }
    handles = [
        *(
            patches.Patch(facecolor=_SHADES[each], edgecolor=INK, linewidth=0.4, label=names[each])
            for each in sorted(set(finding.astype(int)))
        ),
        lines.Line2D([], [], label="what the analysis assumes", **marker),
    ]
    place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.13)}
    ax.legend(handles=handles, frameon=False, fontsize=9, ncols=2, **place)
    ax.set_title(literal(f"{event}: the crude test"), fontsize=10, wrap=True)
    return mend_lettering(ax)


def _edges(counts: Array) -> Array:
    return np.concatenate([[-0.5], (counts[1:] + counts[:-1]) / 2, [counts[-1] + 0.5]])
