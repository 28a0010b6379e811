"""A plot's many short texts as one shape, for a picture that nobody will edit.

matplotlib lays out and draws every text by itself, which is most of a forest plot's time. Its
figures are made of a few characters, so their outlines are found once and put together.
"""

from __future__ import annotations

import re
from functools import lru_cache
from typing import cast

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.path import Path
from matplotlib.text import Text
from matplotlib.textpath import TextPath, text_to_path
from matplotlib.transforms import Affine2D

_SHARE_BEFORE = {"left": 0.0, "center": 0.5, "right": 1.0}
# Other scripts may join their letters or run from the right, and are left to matplotlib.
_PLAIN = re.compile(r"[ -#%-~À-ſ−θ†‡]+")
_DIGIT_OR_WORDS = re.compile(r"\d|\D+")


def outline_texts(ax: Axes) -> None:
    """Replace a plot's plain texts, unless its layout or its edges still depend on them."""
    figure = cast(Figure, ax.figure)
    if figure.get_layout_engine() is not None or matplotlib.rcParams["savefig.bbox"] == "tight":
        return
    to_points = Affine2D().scale(72 / figure.dpi)
    paths, places, colours = [], [], []
    for text in filter(_is_plain, list(ax.texts)):
        font = text.get_fontproperties()
        pieces = [_outline(each, font) for each in _DIGIT_OR_WORDS.findall(text.get_text())]
        ends = np.cumsum([width for _, width in pieces])
        x, y = to_points.transform(text.get_transform().transform(text.get_position()))
        x -= _SHARE_BEFORE[text.get_horizontalalignment()] * ends[-1]
        paths += [path for path, _ in pieces]
        places += [(x + start, y) for start in (0, *ends[:-1])]
        colours += [text.get_color()] * len(pieces)
        text.remove()
    from_points = Affine2D().scale(1 / 72) + figure.dpi_scale_trans
    shapes = PathCollection(paths, facecolors=colours, linewidths=0, clip_on=False, snap=False)
    shapes.set(offsets=np.reshape(places, (-1, 2)), offset_transform=from_points)
    shapes.set_transform(from_points)
    figure.add_artist(shapes)


def _is_plain(text: Text) -> bool:
    is_upright = text.get_rotation() == 0 and text.get_verticalalignment() == "baseline"
    is_bare = type(text) is Text and text.get_bbox_patch() is None and not text.get_usetex()
    return is_upright and is_bare and bool(_PLAIN.fullmatch(text.get_text()))


@lru_cache(maxsize=2048)
def _outline(text: str, font: FontProperties) -> tuple[Path, float]:
    """The shape of some characters, and how far they move the next one along, in points."""
    between, without = (
        text_to_path.get_text_width_height_descent(each, font, ismath=False)[0]
        for each in (f"0{text}0", "00")
    )
    shape = TextPath((0, 0), text, prop=font) if text.strip() else Path(np.empty((0, 2)))
    return shape, between - without
