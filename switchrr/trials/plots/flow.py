"""The CONSORT diagram of a trial's patients, from randomisation to the analysis."""

from __future__ import annotations

import textwrap
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from switchrr.data.record import ArmFlow
from switchrr.results.plots.lettering import literal, mend_lettering
from switchrr.results.plots.palette import INK
from switchrr.trials.analysis.patient_flow import REASONS
from switchrr.trials.outcomes import Outcomes

# Sizes are in points.
_FONT, _LINE, _PADDING, _WIDTH, _BETWEEN, _DOWN = 9, 12.5, 7, 190, 18, 26
_LETTERS = 34

# A box's heading, which is bold, and then its other lines.
_Box = list[str]


def plot_flow(outcomes: Outcomes, label: Any, ax: Axes | None) -> Axes:
    """A column for each arm: who was allocated, left out and analysed for one outcome."""
    outcome, names, record = outcomes.by_label[label], outcomes.names, outcomes.worded
    flows, everyone = outcome.accounts, np.ones(len(outcome.flow.people), dtype=bool)
    clusters: list[list[int]] = []
    if record.clusters is not None:
        analysed = outcome.sample.kept.copy()
        analysed[analysed] = outcome.cohort.is_compared
        clusters = [outcome.flow.clusters(rows) for rows in (everyone, analysed)]
    unit, group = ("row", "patient") if record.rows_are == "Rows" else ("patient", "cluster")

    def size(n: int, n_clusters: int | None) -> str:
        return _counted(n, unit) + (
            ""
            if n_clusters is None
            else f" {'of' if unit == 'row' else 'in'} {_counted(n_clusters, group)}"
        )

    def column(i: int, flow: ArmFlow) -> list[_Box]:
        allocated, analysed = (each[i] for each in clusters) if clusters else (None, None)
        reasons = [f"{n:,} {REASONS[reason]}" for reason, n in flow.left_out.items() if n]
        among = []
        if n := outcome.by_arm.get("censored", [0] * len(flows))[i]:
            among.append(f"{n:,} were censored before the horizon")
        if record.missing_counts_as and (n := outcome.by_arm["missing_outcome"][i]):
            among.append(f"{n:,} lacked the outcome, which counted as {record.missing_counts_as}")
        return [
            [f"Allocated to {names.arms.of(flow.arm)}", size(flow.randomised, allocated)],
            ["Left out of the analysis", *(reasons or ["none"])],
            ["Analysed", size(flow.analysed, analysed), *among],
        ]

    top = [
        "Randomised",
        size(sum(each.randomised for each in flows), record.clusters and record.clusters.number),
    ]
    top += [f"{each.randomised:,} had no arm recorded" for each in flows if each.arm is None]
    columns = [column(i, flows[i]) for i in names.arms.order]
    return _draw(top, columns, f"Outcome: {names.outcome(label)}", ax)


def _counted(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'s' * (n != 1)}"


def _lines(box: _Box) -> list[tuple[str, str]]:
    return [
        (line, "normal" if i else "bold")
        for i, text in enumerate(box)
        for line in textwrap.wrap(text, _LETTERS if i else _LETTERS - 5)
    ]


def _draw(top: _Box, columns: list[list[_Box]], caption: str, ax: Axes | None) -> Axes:
    rows = [[top], *zip(*columns, strict=True)]
    heights = np.array(
        [_LINE * max(len(_lines(box)) for box in row) + 2 * _PADDING for row in rows]
    )
    tops = _PADDING + np.append(0, np.cumsum(heights + _DOWN * np.array([1.4, 1, 1, 1]))[:-1])
    centres = (_WIDTH + _BETWEEN) * (np.arange(len(columns)) + 0.5)
    width = (_WIDTH + _BETWEEN) * len(columns)
    notes = textwrap.wrap(caption, (_LETTERS + 4) * len(columns))
    height = tops[-1] + heights[-1] + _LINE * (len(notes) + 1.5)
    if ax is None:
        ax = plt.figure(figsize=(width / 72, height / 72)).add_axes((0, 0, 1, 1))
    ax.set(xlim=(0, width), ylim=(height, 0))
    ax.set_axis_off()
    for row, y, depth in zip(rows, tops, heights, strict=True):
        for box, x in zip(row, centres if len(row) > 1 else [width / 2], strict=True):
            ax.add_patch(
                Rectangle((x - _WIDTH / 2, y), _WIDTH, depth, fill=False, color=INK, lw=0.9)
            )
            for i, (text, weight) in enumerate(_lines(box)):
                place = x, y + _PADDING + _LINE * (i + 0.75)
                ax.text(*place, literal(text), ha="center", size=_FONT, weight=weight)
    fork = tops[1] - 0.7 * _DOWN
    ax.plot([width / 2] * 2, [tops[0] + heights[0], fork], color=INK, lw=0.9)
    ax.plot(centres[[0, -1]], [fork] * 2, color=INK, lw=0.9)
    arrow = {"arrowstyle": "-|>", "color": INK, "lw": 0.9, "shrinkA": 0, "shrinkB": 0}
    for start, end in zip([fork, *(tops + heights)[1:-1]], tops[1:], strict=True):
        for x in centres:
            ax.annotate("", (x, end), (x, start), arrowprops=arrow)
    for i, note in enumerate(notes):
        ax.text(
            _BETWEEN / 2, tops[-1] + heights[-1] + _LINE * (i + 1.5), literal(note), size=_FONT - 1
        )
    return mend_lettering(ax)
