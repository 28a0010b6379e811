"""Risk curves with the numbers at risk, above the effect over time."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from switchrr.core.measures import MEASURES, THETA
from switchrr.errors import InputError
from switchrr.formatting import interval_name
from switchrr.results.plots.curves import plot_along
from switchrr.results.plots.lettering import literal, mend_lettering
from switchrr.results.plots.palette import INK
from switchrr.results.plots.style import LINES, axes
from switchrr.trials.analysis.time_course import TimeCourse


class TimeWords(NamedTuple):
    """What the plot calls the event, the time, the treatment, and each arm by its level."""

    event: str
    time: str
    treatment: str
    arm: Callable[[Any], str]


def plot_time_course(course: TimeCourse, words: TimeWords, ax: Axes | None) -> Axes:
    """Three panels, in place of any axes given. Returns the top one."""
    sample, n_arms = course.sample, len(course.sample.arms.levels)
    assert sample.follow_up is not None
    heights = [2.6, 0.2 * n_arms + 0.1, 2.2]
    if ax is None:
        ax = plt.subplots(figsize=(6.6, sum(heights) + 1.5), layout="constrained")[1]
    if (place := ax.get_subplotspec()) is None:
        raise InputError("This plot has three panels, so give it axes from plt.subplots().")
    grid = place.subgridspec(3, 1, height_ratios=heights)
    ax.set_subplotspec(grid[0])
    counts, theta = (ax.figure.add_subplot(grid[row], sharex=ax) for row in (1, 2))
    styles = [(INK, "--"), *itertools.islice(itertools.cycle(LINES), n_arms - 1)]
    names = [literal(words.arm(level)) for level in sample.arms.levels]
    control_dashes = itertools.cycle(["--", ":", "-."])
    for arm, times, risks, beside in course.risk_curves(words.arm):
        colour, dashes = styles[arm] if arm else (INK, next(control_dashes))
        label = f"{names[arm]}, beside {literal(beside)}" if beside else names[arm]
        axes(ax).step(times, risks, where="post", color=colour, linestyle=dashes, label=label)
    ax.set(xlim=(0, course.horizon or 1), ylim=(0, None), ylabel="Risk")
    ax.yaxis.set_major_formatter(ticker.FuncFormatter(lambda risk, _: f"{100 * risk:g}%"))
    ax.set_title(literal(words.event), fontsize=10, wrap=True)
    ax.legend(frameon=False, fontsize=9, loc="upper left", title=literal(words.treatment))

    ticks = ticker.MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]).tick_values(0, course.horizon or 1)
    times = np.array(
        [*(each for each in ticks if 0 <= each < 0.9 * course.horizon), course.horizon]
    )
    ax.set_xticks(times, [f"{time:,g}" for time in times])
    for row, (numbers, (colour, _)) in enumerate(zip(course.at_risk(times), styles, strict=True)):
        for time, n in zip(times, numbers, strict=True):
            counts.text(time, row, f"{n:,.0f}", ha="center", va="center", color=colour, fontsize=9)
    counts.set_yticks(range(n_arms), names, fontsize=9)
    counts.set_ylim(n_arms - 0.5, -0.5)
    counts.set_title("Number at risk", loc="left", fontsize=9)
    counts.tick_params(length=0, labelbottom=False, pad=22)
    counts.spines[:].set_visible(False)

    effects = course.effects().rename(columns={"estimate": "theta"})
    if n_arms > 2:
        effects.isetitem(0, effects.iloc[:, 0].map(words.arm))
        effects = effects.rename(columns={effects.columns[0]: words.treatment})
    if MEASURES[course.measure].is_ratio:  # it is drawn once both arms have events
        values = effects.iloc[:, -3:]
        effects.iloc[:, -3:] = values.where(((values > 0) & (values < np.inf)).all(axis=1))
    plot_along(effects, "time", course.alpha, theta, measure=course.measure)
    theta.set_xlabel(literal(words.time))
    name = MEASURES[course.measure].label
    theta.set_title(
        f"Crude {name}, with its {interval_name(course.alpha)} at each time", fontsize=10
    )
    if MEASURES[course.measure] is THETA:
        theta.set_ylabel("\n".join(["θ", *theta.get_ylabel().splitlines()[1:]]))
    for each in (counts, theta):
        mend_lettering(each)
    return mend_lettering(ax)
