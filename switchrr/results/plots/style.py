"""What all plots share: line styles, labels, and an axis for each measure."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from switchrr.core.measures import MEASURES, THETA
from switchrr.core.numerics.arrays import Array
from switchrr.core.numerics.tolerances import ROUNDING
from switchrr.formatting import number
from switchrr.results.plots.palette import COLOURS, GREY

# A dash pattern goes with each colour, so that a plot also reads in greyscale.
_DASHES: list[Any] = ["-", "--", ":", "-.", (0, (6, 1.5, 1, 1.5, 1, 1.5)), (0, (8, 3))]
LINES = list(zip(COLOURS, _DASHES, strict=True))
# Sides that differ by more than this factor each get a scale of their own.
_UNEVEN = 4
_LARGEST_RATIO = 100


def axes(ax: Axes | None, size: tuple[float, float] = (6.4, 4.4)) -> Axes:
    """The user's axes, or new ones."""
    if ax is None:
        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def theta_axis(ax: Axes, which: str, values: Array, label: str = "θ") -> None:
    """Scale an axis to hold `values` and zero, with both sides readable however uneven.

    A rare outcome makes the `increase` side 50 times narrower. That side then gets a third of
    the axis, with a linear scale of its own, and the label says so.
    """
    values = values[np.isfinite(values)]
    extents = np.array([-values.min(initial=0), values.max(initial=0)])
    extents = 1.04 * (extents if extents.any() else np.ones(2))
    uneven = extents.min() > 0 and extents.max() > _UNEVEN * extents.min()
    stretch = np.maximum(extents.max() / 2 / extents, 1) if uneven else np.ones(2)
    extents = np.maximum(extents, 0.05 * extents.max() / stretch)

    def forward(theta: Array) -> Array:
        return theta * np.where(theta < 0, *stretch)

    def inverse(position: Array) -> Array:
        return position / np.where(position < 0, *stretch)

    ticks = [0.0]
    for sign, extent, length in zip((-1, 1), extents, extents * stretch, strict=True):
        bins = round(6 * length / (extents @ stretch))
        if bins:
            steps = ticker.MaxNLocator(bins, steps=[1, 2, 2.5, 5, 10], min_n_ticks=2).tick_values(
                0, min(extent, 1)
            )
            ticks += [sign * tick for tick in steps if 0 < tick <= min(extent, 1) + ROUNDING]
    getattr(ax, f"set_{which}scale")("function", functions=(forward, inverse))
    axis = getattr(ax, f"{which}axis")
    axis.set_ticks(sorted(ticks), [number(tick, 3) for tick in sorted(ticks)])
    axis.set_label_text(label + ("\n(each side of 0 has its own scale)" if uneven else ""))
    getattr(ax, f"set_{which}lim")(-extents[0], extents[1])
    (ax.axvline if which == "x" else ax.axhline)(0, color=GREY, linewidth=0.8, zorder=1)


def log_scale(ax: Axes, which: str = "x") -> None:
    """Put ratios along an axis, with plain numbers as ticks."""
    getattr(ax, f"set_{which}scale")("log")
    (low, high), axis = getattr(ax, f"get_{which}lim")(), getattr(ax, f"{which}axis")
    steps = [1.0] if high > 300 * low else [1.0, 2.0, 5.0]
    axis.set_major_locator(
        ticker.LogLocator(subs=steps)
        if high > 5 * low
        else ticker.MaxNLocator(7, steps=[1, 2, 5, 10])
    )
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def measure_axis(ax: Axes, which: str, measure: str, values: Array) -> None:
    """Scale an axis to hold a measure's values and no effect; a ratio's, up to a hundredfold."""
    if MEASURES[measure] is THETA:
        theta_axis(ax, which, values)
        return
    scale, values, axis = MEASURES[measure], values[~np.isnan(values)], getattr(ax, f"{which}axis")
    if scale.is_ratio:
        values = np.log(np.clip(values, 1 / _LARGEST_RATIO, _LARGEST_RATIO))
    extents = np.array([-values.min(initial=0), values.max(initial=0)])
    ends = [-1, 1] * (1.04 * np.maximum(extents, extents.max() / 5 or 1))
    getattr(ax, f"set_{which}lim")(*(np.exp(ends) if scale.is_ratio else ends))
    if scale.is_ratio:
        log_scale(ax, which)
    else:
        axis.set_major_locator(ticker.MaxNLocator(7, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(
            ticker.FuncFormatter(lambda value, _: number(round(100 * value, 9), 3))
        )
    unit = "log scale" if scale.is_ratio else "points"
    axis.set_label_text(f"{MEASURES[measure].full_name.capitalize()} ({unit})")
    (ax.axvline if which == "x" else ax.axhline)(scale.null, color=GREY, linewidth=0.8, zorder=1)
