"""The forest and funnel plots of a meta-analysis."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from switchrr.core.arrays import Array
from switchrr.core.delta import critical_value
from switchrr.documents.numbers import level, percent
from switchrr.plots.forest import Row, draw_forest
from switchrr.plots.palette import BLUE, GREY, INK
from switchrr.plots.style import axes, signed
from switchrr.results.paper_tables import theta_text


def plot_review(
    studies: pd.DataFrame,
    pooled: pd.DataFrame,
    prediction: Any,
    groups: tuple[Array, pd.DataFrame] | None,
    notes: list[str],
    alpha: float,
    ax: Axes | None,
) -> Axes:
    """Studies and their pooled θ. `groups` holds each study's subgroup, and those effects."""
    heaviest = studies["weight"].max()

    def line(label: str, part: pd.DataFrame, effect: pd.Series, mark: str) -> Row:
        values = effect[["theta", "conf_low", "conf_high"]].tolist()
        counts = [f"{part[f'events{arm}'].sum():,}/{part[f'n{arm}'].sum():,}" for arm in "10"]
        weight = part["weight"].sum()
        return Row(
            [label, *counts], [f"{weight:.1%}", theta_text(*values)], mark, *values
        )._replace(weight=weight / heaviest)

    def lines(part: pd.DataFrame) -> list[Row]:
        return [
            line(f"{study['study']}{' *' * study['corrected']}", part.loc[[i]], study, "square")
            for i, study in part.iterrows()
        ]

    rows = lines(studies) if groups is None else []
    if groups is not None:
        codes, effects = groups
        for code, name in enumerate(effects.iloc[:, 0].tolist()):
            part = studies[codes == code]
            heading = name if isinstance(name, str) else f"{effects.columns[0]} = {name}"
            rows += [
                Row([heading]),
                *lines(part),
                line("Subtotal", part, effects.iloc[code], "diamond"),
                Row(),
            ]
        if (codes < 0).any():
            rows += [Row(["In no subgroup"]), *lines(studies[codes < 0]), Row()]
    rows += [Row()] * (groups is None) + [line("Overall", studies, pooled.iloc[0], "diamond")]
    notes = [note for note in notes if note]
    if studies["corrected"].any():
        notes.append("* Corrected for a zero cell in the pooling; its own θ and interval are not.")
    if prediction is not None:
        text = f"{signed(prediction.low)} to {signed(prediction.high)}{' †' * prediction.converted}"
        rows.append(
            Row(["Prediction interval"], ["", text], "bar", np.nan, prediction.low, prediction.high)
        )
        if prediction.converted:
            notes.append(f"† Past the null, at a baseline risk of {percent(prediction.baseline)}.")
    header = Row(["Study", "Treated", "Control"], ["Weight", f"θ ({level(alpha)} interval)"])
    return draw_forest(header, rows, notes, ax)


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
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    steps = [1.0] if high > 300 * low else [1.0, 2.0, 5.0]
    ax.xaxis.set_major_locator(
        ticker.LogLocator(subs=steps)
        if high > 5 * low
        else ticker.MaxNLocator(7, steps=[1, 2, 5, 10])
    )
    ax.xaxis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:g}"))
    ax.xaxis.set_minor_locator(ticker.NullLocator())
    ax.set_ylim(deepest, 0)
    name, reading = ("Risk ratio", "RR − 1") if side < 0 else ("Survival ratio", "1 − SR")
    ax.set_xlabel(f"{name} (below 1, θ = {reading})")
    ax.set_ylabel(f"Standard error of the log {name.lower()}")
    ax.legend(frameon=False, fontsize=8, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax
