"""Documents as plain text."""

from __future__ import annotations

import textwrap
import unicodedata

from switchrr.results.documents.blocks import (
    INDENT,
    Block,
    Column,
    Facts,
    Heading,
    Paragraph,
    Table,
)

_WIDTH = 96


def as_text(blocks: list[Block]) -> str:
    """Pictures are left out."""
    text = ""
    for block in blocks:
        match block:
            case Heading(words, depth):
                text += f"\n\n{words}\n" + ("-" if depth else "=") * _on_screen(words)
            case Facts(values):
                indent = " " * (max(map(len, values), default=0) + 2)
                for name, value in values.items():
                    line = f"{name}:".ljust(len(indent)) + value
                    text += "\n" + textwrap.fill(line, _WIDTH, subsequent_indent=indent)
            case Table(caption, columns):
                lines = _lines(columns)
                text += "\n\n" + "\n".join([caption, *lines] if caption else lines)
            case Paragraph(words):
                text += "\n\n" + textwrap.fill(words, _WIDTH, break_on_hyphens=False)
    return text.lstrip("\n")


def _lines(columns: list[Column]) -> list[str]:
    depth = max((len(column.heading_lines) for column in columns), default=1)
    strips = [
        padded(
            column._replace(cells=[cell.replace(INDENT, "  ") for cell in column.cells]),
            [*[""] * depth, *column.heading_lines][-depth:],
        )
        for column in columns
    ]
    return ["  ".join(row).rstrip() for row in zip(*strips, strict=True)]


def padded(column: Column, heading: list[str]) -> list[str]:
    """The lines of a heading and the cells, all of one width."""
    cells = column.cells
    if column.is_figures:
        before, after = column.widths()
        cells = [head.rjust(before) + tail.ljust(after) for head, tail in column.split()]
    lines = [*heading, *cells]
    widths = list(map(_on_screen, lines))
    widest = max(widths)
    return [
        " " * (widest - width) + line if column.is_figures else line + " " * (widest - width)
        for line, width in zip(lines, widths, strict=True)
    ]


def _on_screen(text: str) -> int:
    """Chinese characters take two places, and combining accents none."""
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(letter) in "WF" for letter in text)
    return len(text) + wide - sum(bool(unicodedata.combining(letter)) for letter in text)
