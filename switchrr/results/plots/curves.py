"""θ along a modifier, the profile likelihood, and sensitivity."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from switchrr.core.measures import MEASURES, THETA
from switchrr.core.numerics.arrays import Array
from switchrr.formatting import interval_name, number, percent
from switchrr.results.cells import cell
from switchrr.results.effects import describe_rows, labels_of
from switchrr.results.plots.lettering import literal, mend_lettering
from switchrr.results.plots.palette import BLUE, GREY, INK, VERMILION
from switchrr.results.plots.style import LINES, axes, measure_axis, theta_axis

_LIMITS = ["theta", "conf_low", "conf_high"]
# For each kind of interval: what multiplies its chi-squared statistic, the label, and the legend.
_STATISTICS: dict[str, tuple[float, str, Any]] = {
    "profile": (-0.5, "Profile log-likelihood, from its maximum", "lower center"),
    "score": (1.0, "Score statistic (chi-squared)", "upper center"),
}


def plot_along(
    effects: pd.DataFrame,
    along: Any,
    alpha: float,
    ax: Axes | None,
    points: tuple[Array, Array, Array] | None = None,
    measure: str = "theta",
) -> Axes:
    """θ with its band along one modifier: a line for each value of the others.

    With another `measure`, the columns of θ and its limits hold that.
    """
    ax, labels = axes(ax), labels_of(effects)
    along = along if along in labels else f"{along}_level"
    others = labels.drop(columns=along)
    names = np.array(describe_rows(others) if len(others.columns) else [""] * len(others))
    for name, (colour, dashes) in zip(dict.fromkeys(names), itertools.cycle(LINES), strict=False):
        part = effects[names == name]
        x, *ys = _with_crossings(part[along].to_numpy(float), part[_LIMITS].to_numpy().T)
        ax.fill_between(x, ys[1], ys[2], color=colour, alpha=0.16, linewidth=0)
        ax.plot(x, ys[0], color=colour, linestyle=dashes, label=literal(name))
    shown = effects[_LIMITS].to_numpy().ravel()
    if points is not None:
        ax.scatter(
            *points[:2],
            10 + 200 * points[2],
            facecolors="none",
            edgecolors=INK,
            linewidths=0.9,
            clip_on=False,
        )
        shown = np.append(shown, points[1])
    if MEASURES[measure] is THETA:
        theta_axis(ax, "y", shown, f"θ, with its {interval_name(alpha)}")
    else:
        measure_axis(ax, "y", measure, shown)
    ax.set_xlabel(literal(along))
    if len(others.columns):
        ax.legend(frameon=False, fontsize=9)
    return mend_lettering(ax)


def _with_crossings(x: Array, curves: Array) -> list[Array]:
    """Add the points where a curve crosses zero, at which an uneven axis bends it."""
    crossings = [
        x[i] + (x[i + 1] - x[i]) * curve[i] / (curve[i] - curve[i + 1])
        for curve in curves
        for i in np.flatnonzero(curve[:-1] * curve[1:] < 0)
    ]
    order, finer = np.argsort(x), np.union1d(x, crossings)
    return [finer, *(np.interp(finer, x[order], curve[order]) for curve in curves)]


def plot_profile(
    theta: Array,
    statistic: Array,
    cutoff: float,
    interval: str,
    effect: pd.DataFrame,
    alpha: float,
    ax: Axes | None,
) -> Axes:
    """The profile log-likelihood, or the score statistic, with the level of the interval."""
    scale, label, legend = _STATISTICS[interval]
    ax, labels = axes(ax), labels_of(effect)
    estimate, low, high = effect[_LIMITS].iloc[0]
    ax.plot(theta, scale * statistic, color=BLUE)
    ax.axhline(scale * cutoff, color=GREY, linestyle=":", linewidth=1)
    ax.plot(
        [low, high],
        [scale * cutoff] * 2,
        color=VERMILION,
        linewidth=2.5,
        solid_capstyle="butt",
        label=interval_name(alpha),
    )
    ax.plot(estimate, 0, "o", color=INK, label="estimate")
    theta_axis(ax, "x", theta)
    where = f", {describe_rows(labels)[0]}" if len(labels.columns) else ""
    ax.set_title(literal(f"θ = {cell([estimate, low, high], 'theta')}{where}"), fontsize=10)
    ax.set_ylabel(label)
    ax.legend(frameon=False, fontsize=9, loc=legend)
    return mend_lettering(ax)


def plot_sensitivity(
    table: pd.DataFrame, threshold: float | None, tipping_point: float | None, ax: Axes | None
) -> Axes:
    """The risk if treated, as the switch is more or less common than in the study."""
    ax = axes(ax)
    ax.plot(table["k"], table["risk"], color=BLUE, label="risk with treatment")
    if table["risk_low"].notna().all():
        ax.fill_between(
            table["k"], table["risk_low"], table["risk_high"], color=BLUE, alpha=0.16, linewidth=0
        )
    ax.axhline(table["baseline"].iloc[0], color=GREY, linewidth=0.8, label="risk without")
    ax.axvline(1, color=GREY, linewidth=0.8, linestyle=":", label="as in the study")
    if threshold is not None:
        ax.axhline(
            threshold, color=VERMILION, linestyle="--", label=f"threshold, {percent(threshold)}"
        )
    if threshold is not None and tipping_point is not None:
        ax.plot(
            tipping_point,
            threshold,
            "o",
            color=INK,
            label=f"tipping point, k = {number(tipping_point, 3)}",
        )
    if table["k"].min() > 0:
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter(ticker.FuncFormatter(lambda k, _: f"{k:,g}"))
    ax.yaxis.set_major_formatter(ticker.FuncFormatter(lambda risk, _: f"{100 * risk:g}%"))
    ax.set(xlabel="k: how many times as common the switch is as in the study", ylabel="Risk")
    ax.legend(frameon=False, fontsize=9)
    return ax
