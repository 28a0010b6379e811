"""A planned trial's power, against the baseline risk that it may turn out to have."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from matplotlib.axes import Axes

from switchrr.core.measures import MEASURES
from switchrr.core.numerics.arrays import Array
from switchrr.results.meaning import value_text
from switchrr.results.plots.palette import INK
from switchrr.results.plots.risks import in_percent, line_of
from switchrr.results.plots.style import axes
from switchrr.trials.planning.design import PlannedTrial


def plot_power_curves(
    baselines: Array,
    curves: Mapping[PlannedTrial, Array],
    guessed: PlannedTrial,
    power: float,
    sizes: Sequence[float],
    ax: Axes | None,
) -> Axes:
    """A curve for the plan as each measure states it, and a point for the plan itself."""
    ax = axes(ax, (7.6, 4.4))
    for design, powers in curves.items():
        ax.plot(baselines, powers, label=_label(design), **line_of(design.measure))
    ax.plot(guessed.baseline, power, "o", color=INK, label="the plan")
    in_percent(ax.xaxis, baselines[-1])
    in_percent(ax.yaxis, 1)
    ax.set(
        xlim=(baselines[0], baselines[-1]),
        ylim=(0, 1.02),
        xlabel="True risk in the control arm",
        ylabel="Power",
    )
    ax.set_title("{:,.0f} treated patients and {:,.0f} controls".format(*sizes), loc="left")
    ax.grid(axis="y", alpha=0.3)
    ax.legend(
        title="What stays the same",
        alignment="left",
        frameon=False,
        fontsize=9,
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        handlelength=3,
    )
    return ax


def _label(design: PlannedTrial) -> str:
    effect = f"{MEASURES[design.measure].label} = {value_text(design.value, design.measure)}"
    return effect + (f", margin {value_text(design.null, design.measure)}" * design.has_margin)
