"""Documents as Markdown, with the tables of GitHub and Pandoc."""

from __future__ import annotations

import html
import re

from switchrr.results.documents.blocks import Block, Column, Facts, Heading, Paragraph, Table
from switchrr.results.documents.text import padded

_MARKUP = re.compile(r"[\\`*_\[\]|#]")
# Not every dialect lets a backslash escape these.
_ENTITIES = str.maketrans({"$": "&#36;", "~": "&#126;", "^": "&#94;", "@": "&#64;"})
_AS_WIDE_AS_A_DIGIT = "\u2007"


def as_markdown(blocks: list[Block]) -> str:
    """Pictures are left out."""
    parts = []
    for block in blocks:
        match block:
            case Heading(words, depth):
                parts.append("#" * (2 + depth) + " " + _literal(words))
            case Facts(values):
                lines = [f"- **{_literal(k)}:** {_literal(v)}" for k, v in values.items()]
                parts.append("\n".join(lines))
            case Table(caption, columns):
                if caption:
                    parts.append(f"**{_literal(caption)}**")
                rows = zip(*map(_lines, columns), strict=True)
                parts.append("\n".join(f"| {' | '.join(row)} |" for row in rows))
            case Paragraph(words):
                parts.append(_literal(words))
    return "\n\n".join(filter(None, parts))


def _literal(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", html.escape(text, quote=False)).translate(_ENTITIES)


def _lines(column: Column) -> list[str]:
    cells = column.cells
    if column.is_figures:
        # Markdown can align only an edge, so the right edges are evened out.
        after = column.widths()[1]
        cells = [head + tail.ljust(after, _AS_WIDE_AS_A_DIGIT) for head, tail in column.split()]
    heading, *cells = padded(Column("", list(map(_literal, cells))), [_literal(column.heading)])
    rule = "-" * max(len(heading) - 1, 2)
    return [heading, f"{rule}:" if column.is_figures else f":{rule}", *cells]
