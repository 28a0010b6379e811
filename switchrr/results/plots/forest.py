"""Forest plots: rows of text beside intervals."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, cast

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.transforms import Affine2D, ScaledTranslation, Transform, blended_transform_factory

from switchrr.core.measures import MEASURES
from switchrr.core.numerics.arrays import Array
from switchrr.errors import InputError, option
from switchrr.formatting import number
from switchrr.results.cells import cell
from switchrr.results.documents.blocks import INDENT, Column, one_line
from switchrr.results.effects import labels_of
from switchrr.results.forest_rows import JUDGEMENTS, Row
from switchrr.results.paper_tables import heading
from switchrr.results.plots.lettering import drawable, families_for, literal, mend_lettering
from switchrr.results.plots.palette import BLUE, GREEN, GREY, INK, VERMILION, YELLOW
from switchrr.results.plots.style import axes, measure_axis

MOST_ROWS = 500
# Sizes are in points.
FONT, _ROW, _GAP, _PLOT_WIDTH, _AXIS_HEIGHT = 9, 15, 12, 250, 64
_LONGEST_LABEL, _LABEL_END = 60, 12
_DISCS = {
    "+": (GREEN, "white"),
    "?": (YELLOW, INK),
    "−": (VERMILION, "white"),
    "!": ("#7a1f00", "white"),
    "o": (GREY, "white"),
}
# Before the bracket, the word "to" and the upper limit of "0.54 (0.35 to 0.83)".
_BETWEEN_FIGURES = re.compile(r"(.*) (\(.*) (to) (.*)")


def plot_effects(
    effects: pd.DataFrame, alpha: float, notes: list[str], ax: Axes | None, measure: str = "theta"
) -> Axes:
    """θ and its interval in each row of an effects table; or a `measure` that its columns hold."""
    labels = labels_of(effects)
    if not len(labels.columns):
        labels = pd.DataFrame({"": effects.index if len(effects) > 1 else ["Overall"]})
    names = zip(*(labels[name].tolist() for name in labels), strict=True)
    values = effects[["theta", "conf_low", "conf_high"]].to_numpy().tolist()
    rows = [
        Row(
            [number(part) if isinstance(part, float) else str(part) for part in name],
            [cell(each, measure)],
            "square",
            *each,
        )
        for name, each in zip(names, values, strict=True)
    ]
    return draw_forest(
        Row(list(map(str, labels.columns)), [heading(measure, alpha)]), rows, notes, ax, measure
    )


def draw_forest(
    header: Row,
    rows: list[Row],
    notes: list[str],
    ax: Axes | None,
    axis: str = "theta",
    favours: Sequence[str] | None = None,
    line: float | None = None,
    room: float = 0,
    part: slice = slice(None),
) -> Axes:
    """Draw rows from the top down, with any dashed `line` through them.

    Text hangs outside the axes; a new figure makes room for it. `room` is left free for
    `panel_before`. Each `part` of the rows has the columns and the axis of them all.
    """
    if favours is not None and (isinstance(favours, str) or len(favours) != 2):
        raise InputError(
            f"{option.favours} takes two names: the arm that the left side speaks for, then the "
            'right. For a bad event that is ("treatment", "control"), and for a good one the '
            "reverse."
        )
    if len(rows) > MOST_ROWS:
        raise InputError(
            f"{len(rows):,} rows are too many to draw; the limit is {MOST_ROWS}. Plot a part."
        )
    rows = [row._replace(left=[_shortened(text) for text in row.left]) for row in [header, *rows]]
    rows = [_indented(row) for row in rows]
    left = [
        _GAP + max(_width(row.left[i], "bold") for row in rows if row.left[i:])
        for i in range(len(header.left))
    ]
    right = [_RightColumn(rows, i) for i in range(len(header.right))]
    before, figures = sum(left) + room, sum(column.width for column in right)
    after = figures + (_GAP + _ROW * len(header.judgements) if header.judgements else 0)
    # A letter of a note is about half as wide as its font is high.
    letters = int((before + _PLOT_WIDTH + after) / (0.56 * (FONT - 1)))
    notes = [line for note in notes for line in textwrap.wrap(note, letters)]
    drawn = [0, *range(1, len(rows))[part]]
    ax = axes(_new_axes(before, after, len(drawn), len(notes)) if ax is None else ax)
    _set_up(ax, rows, axis, favours, line)
    ax.set_ylim(len(drawn) - 0.1, 0.4)
    is_text = [not i or _holds_words(rows[1:], i) for i in range(len(left))]
    for y, position in enumerate(drawn):
        row = rows[position]
        for text, width, end, runs_on in zip(
            row.left, left, np.cumsum(left), is_text, strict=False
        ):
            x = end - before - (width if runs_on else _GAP)
            _write(ax, text, (0, y), x, "left" if runs_on else "right", _weight(row))
        end = 0.0
        for column in right:
            end += column.width
            for text, inset in column.pieces(position):
                _write(ax, text, (1, y), end - inset, "right", _weight(row))
        _draw_mark(ax, y, row)
        for i, judgement in enumerate(row.judgements):
            _draw_judgement(ax, judgement, y, figures + _GAP + _ROW * (i + 0.5))
    for i, note in enumerate(notes):
        offset = (-before, -_AXIS_HEIGHT - _ROW * i)
        ax.annotate(
            literal(note), (0, 0), offset, "axes fraction", "offset points", fontsize=FONT - 1
        )
    return mend_lettering(ax)


def panel_before(ax: Axes, room: float) -> Axes:
    """Axes with a forest plot's rows, between its text and its intervals."""
    in_points = Affine2D().scale(1 / 72) + ax.figure.dpi_scale_trans
    across = in_points + ScaledTranslation(0, 0, cast(Affine2D, ax.transAxes))
    place = blended_transform_factory(across, ax.transAxes)
    panel = ax.inset_axes((_GAP / 2 - room, 0, room - 2.5 * _GAP, 1), transform=place)
    panel.spines[["left", "top", "right"]].set_visible(False)
    panel.set(yticks=[], ylim=ax.get_ylim())
    panel.tick_params(labelsize=FONT - 1)
    return panel


def _new_axes(before: float, after: float, n_rows: int, n_notes: int) -> Axes:
    width, below = before + _PLOT_WIDTH + after + 2 * _GAP, _AXIS_HEIGHT + _ROW * n_notes
    height = below + _ROW * (n_rows + 1)
    box = np.array([before + _GAP, below, _PLOT_WIDTH, _ROW * (n_rows - 0.5)])
    figure = plt.figure(figsize=(width / 72, height / 72))
    return figure.add_axes(tuple(box / [width, height, width, height]))


def _set_up(
    ax: Axes, rows: list[Row], axis: str, favours: Sequence[str] | None, line: float | None
) -> None:
    ax.spines["left"].set_visible(False)
    ax.set_yticks([])
    ax.tick_params(labelsize=FONT - 1)
    ax.xaxis.label.set_fontsize(FONT)
    ax.xaxis.labelpad = _ROW + 2
    limits = np.array([[row.estimate, row.low, row.high] for row in rows])
    measure_axis(ax, "x", axis, np.append(limits, [] if line is None else line))
    if line is not None:
        ax.axvline(line, color=VERMILION, linewidth=1, linestyle="--", zorder=1)
    sides = (
        ["Fewer events", "More events"] if favours is None else [f"Favours {a}" for a in favours]
    )[:: MEASURES[axis].direction]
    null = (MEASURES[axis].null, 0)
    for text, x, align in [(f"← {sides[0]}", -5, "right"), (f"{sides[1]} →", 5, "left")]:
        place = null, (x, -_ROW - 12), ("data", "axes fraction"), "offset points"
        ax.annotate(literal(text), *place, ha=align, fontsize=FONT - 1, annotation_clip=False)


def _shortened(text: str) -> str:
    """The end stays, since it holds the year and any mark."""
    text = " ".join(one_line(text).split())
    if len(text) <= _LONGEST_LABEL:
        return text
    return f"{text[: _LONGEST_LABEL - _LABEL_END - 1]}…{text[-_LABEL_END:]}"


def _holds_words(rows: list[Row], position: int) -> bool:
    return any(row.left[position][:1].isalpha() for row in rows if row.left[position:])


def _indented(row: Row) -> Row:
    if not row.indent:
        return row
    return row._replace(left=[INDENT * row.indent + row.left[0], *row.left[1:]])


def _weight(row: Row) -> str:
    return "bold" if row.mark in ("", "diamond") else "normal"


def _width(text: str, weight: str) -> float:
    # Digits are all of one width, so most figures need no measuring of their own.
    return _measured(re.sub("[1-9]", "0", drawable(text)), weight, tuple(families_for(text)))


@lru_cache(maxsize=2048)
def _measured(text: str, weight: str, families: tuple[str, ...]) -> float:
    font = FontProperties(family=families, size=FONT, weight=weight)
    return text_to_path.get_text_width_height_descent(text, font, ismath=False)[0]


class _RightColumn:
    """A column of figures. Each estimate and each limit lines up on its decimal point."""

    def __init__(self, rows: list[Row], position: int) -> None:
        self._cells = [row.right[position] if row.right[position:] else "" for row in rows]
        # For each row of figures: its pieces, and their widths before and after the point.
        self._figures: dict[int, tuple[Sequence[str], Array]] = {}
        for y, (row, text) in enumerate(zip(rows, self._cells, strict=True)):
            if row.mark and any(map(str.isdigit, text)):
                parts = _BETWEEN_FIGURES.fullmatch(text)
                pieces = parts.groups() if parts else [text]
                halves = Column("", list(pieces)).split()
                widths = np.zeros((4, 2))
                widths[: len(pieces)] = [[_width(h, _weight(row)) for h in pair] for pair in halves]
                self._figures[y] = pieces, widths
        self._widest = np.max([np.zeros((4, 2)), *(w for _, w in self._figures.values())], axis=0)
        spans = self._widest.sum(axis=1)
        # More than a space, since hinting makes bold figures wider than they were measured.
        self._ends = np.cumsum(spans + FONT / 2 * (spans > 0))
        others = [
            _width(text, "bold") for y, text in enumerate(self._cells) if y not in self._figures
        ]
        self.width = max([self._ends[-1], *others]) + 1.5 * _GAP

    def pieces(self, y: int) -> list[tuple[str, float]]:
        """A row's texts, each with how far it ends short of the column's right edge."""
        if y not in self._figures:
            return [(self._cells[y], 0.0)]
        pieces, widths = self._figures[y]
        insets = self._ends[-1] - self._ends + self._widest[:, 1] - widths[:, 1]
        return list(zip(pieces, insets, strict=False))


def _write(ax: Axes, text: str, row: tuple[int, int], x: float, align: str, weight: str) -> None:
    """`row` is an edge of the axes and a line, and `x` is in points from that edge."""
    if text:
        place = _beside_the_rows(ax, x, -FONT / 3)
        ax.text(*row, literal(text), transform=place, ha=align, size=FONT, weight=weight)


def _beside_the_rows(ax: Axes, x: float, y: float = 0) -> Transform:
    """An offset in points, so that what is drawn keeps its place however the figure is sized."""
    return ax.get_yaxis_transform() + ScaledTranslation(x / 72, y / 72, ax.figure.dpi_scale_trans)


def _draw_judgement(ax: Axes, judgement: str, y: int, x: float) -> None:
    """A coloured disc with its symbol; or in the header, a domain's letter."""
    if judgement not in JUDGEMENTS:
        _write(ax, judgement, (1, y), x, "center", "bold")
        return
    disc, ink = _DISCS[JUDGEMENTS[judgement]]
    place = _beside_the_rows(ax, x)
    ax.plot(1, y, "o", color=disc, markersize=_ROW - 3.5, transform=place, clip_on=False)
    style: dict[str, Any] = {
        "size": FONT,
        "weight": "bold",
        "ha": "center",
        "va": "center_baseline",
    }
    ax.text(1, y, JUDGEMENTS[judgement], color=ink, transform=place, **style)


def _draw_mark(ax: Axes, y: int, row: Row) -> None:
    least, most = ax.get_xlim()
    estimate, low, high = np.clip([row.estimate, row.low, row.high], least, most)
    if row.mark == "square":
        ax.plot([low, high], [y, y], color=INK, linewidth=0.9)
        if estimate == row.estimate:
            ax.plot(estimate, y, "s", color=BLUE, markersize=max(11 * np.sqrt(row.weight), 2.5))
    elif row.mark == "diamond" and not np.isnan(estimate):
        ax.fill([low, estimate, high, estimate], [y, y - 0.38, y, y + 0.38], color=INK, zorder=3)
    elif row.mark == "bar":
        ax.plot([low, high], [y, y], color=VERMILION, linewidth=3, solid_capstyle="butt")
    for is_cut, edge, arrow in [(row.low < least, least, "<"), (row.high > most, most, ">")]:
        if is_cut:
            ax.plot(edge, y, arrow, color=INK, markersize=4, clip_on=False)
