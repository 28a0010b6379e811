"""Which outcomes of the missing patients would change a trial's finding."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import colors, lines, patches, ticker
from matplotlib.axes import Axes

from switchrr.core.numerics.arrays import Array
from switchrr.results.plots.lettering import literal, mend_lettering
from switchrr.results.plots.palette import INK
from switchrr.results.plots.style import axes

# Dark, white and mid tones, so that the three also read in greyscale.
_SHADES = {-1: "#5b9fcb", 0: "#f4f4f4", 1: "#f2bf98"}


def plot_tipping(
    steps: list[Array],
    finding: Array,
    own: Array,
    *,
    arms: list[str],
    readings: list[str],
    title: str,
    ax: Axes | None,
) -> Axes:
    """Shade each pair of `steps` by its finding, −1, 0 or 1, which `readings` puts in words.

    The steps are numbers of events among the missing, and `own` are those that the report assumes.
    These and `arms` have the treated first. `finding` has a row for each step of the controls.
    """
    ax = axes(ax, (6.4, 5.4))
    shades = colors.ListedColormap(list(_SHADES.values()))
    ax.pcolormesh(*map(_edges, steps), finding, cmap=shades, vmin=-1.5, vmax=1.5, rasterized=True)
    n_missing = [round(each[-1]) for each in steps]
    marker: dict[str, Any] = {
        "marker": "o",
        "color": INK,
        "linestyle": "none",
        "markeredgecolor": "white",
    }
    ax.plot(*own, **marker)
    for axis, arm, n in zip((ax.xaxis, ax.yaxis), arms, n_missing, strict=True):
        axis.set_label_text(literal(f"Events among the {n:,} missing with {arm}"))
        axis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    names = dict(zip(_SHADES, readings, strict=True))
    handles = [
        *(
            patches.Patch(facecolor=_SHADES[each], edgecolor=INK, linewidth=0.4, label=names[each])
            for each in np.unique(finding).astype(int)
        ),
        lines.Line2D([], [], label="what the analysis assumes", **marker),
    ]
    place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.13)}
    ax.legend(handles=handles, frameon=False, fontsize=9, ncols=2, **place)
    ax.set_title(literal(title), fontsize=10, wrap=True)
    return mend_lettering(ax)


def _edges(counts: Array) -> Array:
    return np.concatenate([[-0.5], (counts[1:] + counts[:-1]) / 2, [counts[-1] + 0.5]])
