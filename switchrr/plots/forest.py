"""Forest plots: rows of text beside intervals."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from switchrr.core.arrays import Array
from switchrr.documents.blocks import Column
from switchrr.documents.numbers import level
from switchrr.errors import InputError
from switchrr.plots.palette import BLUE, INK, VERMILION
from switchrr.plots.style import axes, literal, signed, theta_axis
from switchrr.results.effects import labels_of
from switchrr.results.paper_tables import theta_text

MOST_ROWS = 500
# Sizes are in points.
_FONT, _ROW, _GAP, _PLOT_WIDTH, _AXIS_HEIGHT = 9, 15, 12, 250, 52
_LONGEST_LABEL = 60


class Row(NamedTuple):
    """One line. `mark` is "square", "diamond" or "bar"; without one the line is a heading."""

    left: Sequence[str] = ()
    right: Sequence[str] = ()
    mark: str = ""
    theta: float = np.nan
    low: float = np.nan
    high: float = np.nan
    weight: float = 0.25
    indent: int = 0


def plot_effects(effects: pd.DataFrame, alpha: float, ax: Axes | None) -> Axes:
    """θ and its interval, for each row of an effects table."""
    labels = labels_of(effects)
    if not len(labels.columns):
        labels = pd.DataFrame({"": effects.index if len(effects) > 1 else ["Overall"]})
    names = zip(*(labels[name].tolist() for name in labels), strict=True)
    values = effects[["theta", "conf_low", "conf_high"]].to_numpy().tolist()
    rows = [
        Row(
            [signed(part, 4) if isinstance(part, float) else str(part) for part in name],
            [theta_text(*each)],
            "square",
            *each,
        )
        for name, each in zip(names, values, strict=True)
    ]
    return draw_forest(
        Row(list(map(str, labels.columns)), [f"θ ({level(alpha)} interval)"]), rows, [], ax
    )


def draw_forest(header: Row, rows: list[Row], notes: list[str], ax: Axes | None) -> Axes:
    """Draw rows from the top down. Text hangs outside the axes; a new figure makes room for it."""
    if len(rows) > MOST_ROWS:
        raise InputError(
            f"{len(rows):,} rows are too many to draw; the limit is {MOST_ROWS}. Plot a part."
        )
    rows = [row._replace(left=[_shortened(text) for text in row.left]) for row in [header, *rows]]
    rows = [_indented(row) for row in rows]
    insets = _insets(rows)
    left = _widths([row.left for row in rows], np.zeros((len(rows), len(header.left))))
    right = _widths([row.right for row in rows], insets)
    # A letter of a note is about half as wide as its font is high.
    letters = int((sum(left) + _PLOT_WIDTH + sum(right)) / (0.56 * (_FONT - 1)))
    notes = [line for note in notes for line in textwrap.wrap(note, letters)]
    if ax is None:
        width, below = (
            sum(left) + _PLOT_WIDTH + sum(right) + 2 * _GAP,
            _AXIS_HEIGHT + _ROW * len(notes),
        )
        height = below + _ROW * (len(rows) + 1)
        ax = plt.figure(figsize=(width / 72, height / 72)).add_axes(
            (
                (sum(left) + _GAP) / width,
                below / height,
                _PLOT_WIDTH / width,
                _ROW * (len(rows) - 0.5) / height,
            )
        )
    ax = axes(ax)
    ax.spines["left"].set_visible(False)
    ax.set_yticks([])
    ax.set_ylim(len(rows) - 0.1, 0.4)
    ax.tick_params(labelsize=_FONT - 1)
    ax.xaxis.label.set_fontsize(_FONT)
    limits = np.array([[row.theta, row.low, row.high] for row in rows])
    theta_axis(ax, "x", limits, "θ: fewer events below 0, more above")
    for y, row in enumerate(rows):
        _write(ax, y, row.left, np.cumsum(left) - sum(left) - _GAP, 0, _weight(row), -sum(left))
        _write(ax, y, row.right, np.cumsum(right) - insets[y], 1, _weight(row))
        _draw_mark(ax, y, row)
    for i, note in enumerate(notes):
        offset = (-sum(left), -_AXIS_HEIGHT - _ROW * i)
        ax.annotate(
            literal(note), (0, 0), offset, "axes fraction", "offset points", fontsize=_FONT - 1
        )
    return ax


def _shortened(text: str) -> str:
    text = " ".join(text.split())
    return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"


def _indented(row: Row) -> Row:
    if not row.indent:
        return row
    return row._replace(left=["\N{EM SPACE}" * row.indent + row.left[0], *row.left[1:]])


def _weight(row: Row) -> str:
    return "bold" if row.mark in ("", "diamond") else "normal"


def _width(text: str, weight: str) -> float:
    font = FontProperties(size=_FONT, weight=weight)
    return text_to_path.get_text_width_height_descent(text, font, ismath=False)[0]


def _insets(rows: list[Row]) -> Array:
    """How far each figure on the right ends short of its column, so that decimal points line up."""
    tails = np.full((len(rows), len(rows[0].right)), np.nan)
    for y, row in enumerate(rows):
        for i, (_, tail) in enumerate(Column("", list(row.right)).split() if row.mark else []):
            tails[y, i] = _width(tail, _weight(row))
    return np.nan_to_num(np.nan_to_num(tails).max(axis=0) - tails)


def _widths(lines: list[Sequence[str]], insets: Array) -> list[float]:
    widths = [0.0] * insets.shape[1]
    for line, inset in zip(lines, insets, strict=True):
        for i, text in enumerate(line):
            widths[i] = max(widths[i], _width(text, "bold") + inset[i] + _GAP)
    return widths


def _write(
    ax: Axes, y: int, texts: Sequence[str], ends: Array, edge: int, weight: str, start: float = 0
) -> None:
    """Texts end at `ends`, from an edge of the axes. A row's label begins at `start` instead."""
    for i, (text, end) in enumerate(zip(texts, ends, strict=False)):
        is_label = (edge, i) == (0, 0)
        ax.annotate(
            literal(text),
            (edge, y),
            (start if is_label else end, 0),
            ("axes fraction", "data"),
            "offset points",
            annotation_clip=False,
            ha="left" if is_label else "right",
            va="center",
            fontsize=_FONT,
            weight=weight,
        )


def _draw_mark(ax: Axes, y: int, row: Row) -> None:
    if row.mark == "square":
        ax.plot([row.low, row.high], [y, y], color=INK, linewidth=0.9)
        ax.plot(row.theta, y, "s", color=BLUE, markersize=max(11 * np.sqrt(row.weight), 2.5))
    elif row.mark == "diamond":
        ax.fill(
            [row.low, row.theta, row.high, row.theta],
            [y, y - 0.38, y, y + 0.38],
            color=INK,
            zorder=3,
        )
    elif row.mark == "bar":
        ax.plot([row.low, row.high], [y, y], color=VERMILION, linewidth=3, solid_capstyle="butt")
