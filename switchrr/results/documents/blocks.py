"""The parts that a document is made of, whatever its format."""

from __future__ import annotations

import re
from typing import NamedTuple

# In front of a cell's text. Unlike a plain space, HTML and Markdown keep it.
INDENT = "\N{EM SPACE}"
# Where paper is short of room, a label of more characters than this breaks between words.
LONGEST_LABEL = 32
# A figure's text up to the decimal point of its first number, and from there on.
_AT_DECIMAL_POINT = re.compile(r"(\D*?(?:\d+(?:,\d{3})*|∞))(.*)")
# As in "Placebo (N = 86)" and "High dose: RR (95% CI)".
_BEFORE_SECOND_LINE = re.compile(r"(.+)(?: (?=\(N = )|(?<=:) )(.+)")
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]+")


def one_line(text: object) -> str:
    """Text without line breaks, or the control characters that some formats cannot hold."""
    return _CONTROL_CHARACTERS.sub(" ", str(text))


class Column(NamedTuple):
    """A heading and its cells. Figures line up on their decimal points, and text on the left."""

    heading: str
    cells: list[str]
    is_figures: bool = False

    def split(self) -> list[tuple[str, str]]:
        """Each cell before and after the point that it lines up on."""
        matches = [_AT_DECIMAL_POINT.fullmatch(cell) for cell in self.cells]
        return [
            (each[1], each[2]) if each else (cell[:1], cell[1:])
            for cell, each in zip(self.cells, matches, strict=True)
        ]

    def widths(self) -> tuple[int, int]:
        """The most characters before and after that point."""
        parts = self.split() or [("", "")]
        return max(len(head) for head, _ in parts), max(len(tail) for _, tail in parts)

    @property
    def width(self) -> int:
        """The characters that the cells need, without the heading."""
        return sum(self.widths()) if self.is_figures else max(map(len, self.cells), default=0)

    @property
    def heading_lines(self) -> tuple[str, ...]:
        """For formats that break no lines by themselves: two, if that saves room."""
        parts = _BEFORE_SECOND_LINE.fullmatch(self.heading)
        return parts.groups() if parts and len(self.heading) > self.width else (self.heading,)


class Table(NamedTuple):
    caption: str
    columns: list[Column]

    @property
    def width(self) -> int:
        """The table's width in characters, if no cell is broken."""
        return sum(
            max(column.width, *map(len, column.heading_lines)) + 2 for column in self.columns
        )


class Heading(NamedTuple):
    """The title has depth 0, and a section 1."""

    text: str
    depth: int = 1


class Facts(NamedTuple):
    values: dict[str, str]


class Paragraph(NamedTuple):
    text: str
    is_warning: bool = False


class Picture(NamedTuple):
    description: str
    png: bytes
    inches_wide: float


Block = Heading | Facts | Table | Paragraph | Picture
