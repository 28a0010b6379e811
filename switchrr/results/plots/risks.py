"""The risk if treated, against the baseline risk."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from switchrr.core.measures import MEASURES, THETA
from switchrr.core.numerics.arrays import Array
from switchrr.core.theta import switch
from switchrr.formatting import interval_name
from switchrr.results.measure_comparison import EffectFunctions, described
from switchrr.results.plots.lettering import literal, mend_lettering
from switchrr.results.plots.palette import BLUE, GREY, INK
from switchrr.results.plots.style import LINES, axes


def line_of(measure: str) -> dict[str, Any]:
    """The style of a measure's curve. θ lies on RR or on SR, so it is drawn wide, under them."""
    colour, dashes = LINES[list(MEASURES).index(measure)]
    width, opacity = (4.5, 0.55) if MEASURES[measure] is THETA else (1.6, 1)
    return {"color": colour, "linestyle": dashes, "linewidth": width, "alpha": opacity}


def draw_effect_functions(ax: Axes, values: dict[str, float], baseline: Array) -> None:
    """The risk that each measure predicts."""
    for name, value in values.items():
        risk = MEASURES[name].apply(baseline, np.asarray(value))
        ax.plot(baseline, risk, label=described(name, value), **line_of(name))


def in_percent(axis: Axis, top: float) -> None:
    """Mark an axis of risks, from 0 to `top`."""
    axis.set_major_formatter(ticker.FuncFormatter(lambda risk, _: f"{100 * risk:g}%"))
    ticks = ticker.MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(0, top)
    axis.set_ticks([tick for tick in ticks if tick <= top])


def _draw_curves(ax: Axes, curves: EffectFunctions, top: float, margin: float) -> None:
    baseline = np.linspace(0, top, 301)
    ax.plot(baseline, baseline, color=GREY, linewidth=0.8, label="no effect")
    if not np.isnan(curves.limits[0]):
        ax.fill_between(
            baseline,
            *curves.band(baseline),
            color=BLUE,
            alpha=0.13,
            linewidth=0,
            label=f"{interval_name(curves.alpha)} of {MEASURES[curves.answer[0]].label}",
        )
    draw_effect_functions(ax, curves.values, baseline)
    ax.set(xlim=(-0.02 * top, 1.02 * top), ylim=(-margin * top, (1 + margin) * top))
    for axis in (ax.xaxis, ax.yaxis):
        in_percent(axis, top)


def plot_measures(curves: EffectFunctions, ax: Axes | None) -> Axes:
    """The five effect functions through one study's result."""
    ax = axes(ax, (7, 4.6))
    _draw_curves(ax, curves, 1.0, margin=0.15)
    for low, high in [(-0.15, 0), (1, 1.15)]:
        ax.axhspan(low, high, color=GREY, alpha=0.15, linewidth=0)
        ax.text(
            0.62, (low + high) / 2, "impossible", color=INK, va="center", fontsize=8, style="italic"
        )
    treated = switch(np.array(curves.control_risk), np.asarray(curves.values["theta"]))
    ax.plot(curves.control_risk, treated, "o", color=INK, label="the study")
    ax.set(
        xlabel="Risk without treatment",
        ylabel="Predicted risk with treatment",
        title=literal(curves.label),
    )
    ax.legend(frameon=False, fontsize=9, loc="center left", bbox_to_anchor=(1, 0.5), handlelength=3)
    return mend_lettering(ax)


def plot_labbe(studies: pd.DataFrame, curves: EffectFunctions, ax: Axes | None) -> Axes:
    """Each study's two risks, with the effect functions through the pooled result."""
    ax = axes(ax, (7, 4.8))
    treated, control = studies["events1"] / studies["n1"], studies["events0"] / studies["n0"]
    _draw_curves(ax, curves, min(1.1 * max(treated.max(), control.max()), 1) or 1, margin=0.03)
    patients = studies["n1"] + studies["n0"]
    area = 8 + 2000 / np.sqrt(len(studies) + 20) * patients / patients.max()
    ax.scatter(control, treated, area, facecolors="none", edgecolors=INK, linewidths=0.9, zorder=4)
    ax.plot([], [], "o", markerfacecolor="none", color=INK, label="study (area: patients)")
    ax.set(xlabel="Risk in the control arm", ylabel="Risk in the treated arm")
    ax.legend(frameon=False, fontsize=9, loc="center left", bbox_to_anchor=(1, 0.5), handlelength=3)
    return ax
