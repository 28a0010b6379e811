"""A user's labels, drawn as they are written, in whatever script."""

from __future__ import annotations

import unicodedata
from functools import cache
from typing import Any

import matplotlib
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.text import Text

from switchrr.errors import SwitchWarning, listing, warn
from switchrr.results.documents.blocks import one_line

_BOX = "\N{WHITE SQUARE}"


def literal(text: Any) -> str:
    """A user's label, not to be read as mathematics, and without what an SVG cannot hold."""
    return "\n".join(map(one_line, str(text).split("\n"))).replace("$", r"\$")


@cache
def _letters_of(path: str) -> frozenset[int]:
    try:
        font = font_manager.get_font(path)
        return frozenset(font.get_charmap() if font.scalable else [])
    except (OSError, RuntimeError):  # the font was removed, or is damaged
        return frozenset()


def _usual_families() -> tuple[str, ...]:
    return tuple(matplotlib.rcParams["font.family"])


@cache
def _family_with(letter: str, usual: tuple[str, ...], n_fonts: int) -> str | None:
    """An installed font that has a letter: "" if a usual one does, and None if none does."""
    if unicodedata.category(letter) in ("Cc", "Cf"):
        return ""
    for family in usual:
        if ord(letter) in _letters_of(
            font_manager.findfont(font_manager.FontProperties(family=[family]))
        ):
            return ""
    fonts = font_manager.fontManager.ttflist[:n_fonts]
    for font in sorted(fonts, key=lambda font: ("Sans" not in font.name, font.name)):
        # Last Resort has a placeholder for every letter.
        if not font.name.startswith("Last Resort") and ord(letter) in _letters_of(font.fname):
            return font.name
    return None


def _fonts_of(text: str) -> dict[str, str | None]:
    known = _usual_families(), len(font_manager.fontManager.ttflist)
    return {letter: _family_with(letter, *known) for letter in text if not letter.isascii()}


def families_for(text: str) -> list[str]:
    """The usual fonts, and after them any that this text needs."""
    return list(dict.fromkeys([*_usual_families(), *filter(None, _fonts_of(text).values())]))


def drawable(text: str) -> str:
    """The text, with a box for each letter that no font has."""
    return text.translate({ord(c): _BOX for c, family in _fonts_of(text).items() if family is None})


def mend_lettering(ax: Axes) -> Axes:
    """Give each text of a plot the fonts that it needs, and warn once if some are lacking."""
    lacking = []
    for label in ax.findobj(Text):
        text = label.get_text()
        if (shown := drawable(text)) != text:
            lacking.append(text)
            label.set_text(shown)
        if any(_fonts_of(shown).values()):
            label.set_fontfamily(families_for(shown))
    if lacking:
        warn(
            SwitchWarning(
                f"No installed font can draw {listing(dict.fromkeys(lacking), 3)}, so the plot "
                "shows boxes. Install one that can, such as Noto Sans CJK for Chinese, Japanese "
                f"and Korean, and then delete the list of fonts in {matplotlib.get_cachedir()}."
            )
        )
    return ax
