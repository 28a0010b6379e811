"""Documents as HTML: a fragment for a notebook, or a whole page that needs no other file."""

from __future__ import annotations

import base64
from html import escape

from switchrr.results.documents.blocks import (
    Block,
    Column,
    Facts,
    Heading,
    Paragraph,
    Picture,
    Table,
)

_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; style-src 'unsafe-inline'; img-src data:">
<title>{title}</title>
<style>
body {{ font: 16px/1.45 system-ui, sans-serif; color: #222; background: #fff; max-width: 84rem;
  margin: 1.5rem auto; padding: 0 1rem; }}
h1 {{ font-size: 1.5rem; }}
h2 {{ font-size: 1.2rem; margin-top: 2rem; }}
h3 {{ font-size: 1rem; margin-top: 1.5rem; }}
h1, h2, h3, p {{ overflow-wrap: anywhere; }}
p {{ max-width: 50rem; }}
table {{ border-collapse: collapse; border-block: 2px solid; margin: 1rem 0; font-size: 0.9rem; }}
thead {{ border-bottom: 1px solid; }}
th, td {{ padding: 0.25rem 0.5rem; }}
table.wide {{ font-size: 0.78rem; }}
@media print {{ table {{ font-size: 8pt; }} table.wide {{ font-size: 5.5pt; }} }}
.plot {{ overflow-x: auto; }}
img {{ max-width: 100%; }}
@media print {{ img {{ min-width: 0 !important; }} }}
.warning {{ background: #fdf1e7; border-left: 4px solid #D55E00; padding: 0.5rem 0.8rem; }}
</style>
</head>
<body>
{body}
</body>
</html>
"""
_LEAST_PIXELS_AN_INCH = 56
_WIDE = 110  # characters across
_FIGURES = "text-align:center;white-space:nowrap;font-variant-numeric:tabular-nums"


def as_page(blocks: list[Block]) -> str:
    """The first block is the title."""
    title = next(block.text for block in blocks if isinstance(block, Heading))
    return _PAGE.format(title=escape(title), body=as_html(blocks, top_level=1))


def as_html(blocks: list[Block], top_level: int = 4) -> str:
    """All text is escaped."""
    parts = []
    for block in blocks:
        match block:
            case Heading(words, depth):
                tag = f"h{top_level + depth}"
                parts.append(f"<{tag}>{escape(words)}</{tag}>")
            case Facts(values) if values:
                lines = [f"<b>{escape(k)}:</b> {escape(v)}" for k, v in values.items()]
                parts.append(f"<p>{'<br>'.join(lines)}</p>")
            case Table():
                parts.append(_table(block))
            case Paragraph(words, is_warning):
                opening = '<p class="warning">' if is_warning else "<p>"
                parts.append(f"{opening}{escape(words)}</p>")
            case Picture(description, png, inches_wide):
                # On a phone a wide plot scrolls sideways, since it could not be read if it shrank.
                least = inches_wide * _LEAST_PIXELS_AN_INCH
                parts.append(
                    f'<div class="plot"><img alt="{escape(description)}" '
                    f'width="{inches_wide * 110:.0f}" style="min-width:{least:.0f}px" '
                    f'src="data:image/png;base64,{base64.b64encode(png).decode()}"></div>'
                )
    # These classes keep a notebook from typesetting a label such as "$5 to $10".
    return '<div class="tex2jax_ignore mathjax_ignore">' + "\n".join(parts) + "</div>"


def _table(table: Table) -> str:
    heading, *rows = (
        f"<tr>{''.join(row)}</tr>" for row in zip(*map(_cells, table.columns), strict=True)
    )
    caption = f'<caption style="text-align:left;font-weight:bold">{escape(table.caption)}</caption>'
    size = ' class="wide"' if table.width > _WIDE else ""
    return "\n".join(
        [
            f'<div style="overflow-x:auto"><table{size}>' + (caption if table.caption else ""),
            f"<thead>{heading}</thead><tbody>",
            *rows,
            "</tbody></table></div>",
        ]
    )


def _cells(column: Column) -> list[str]:
    style, cells = "text-align:left", list(map(escape, column.cells))
    if column.is_figures:
        # Boxes of one width on each side of the decimal point put it in one place.
        style, parts = _FIGURES, column.split()
        heads, tails = ([part[side] for part in parts] for side in (0, 1))
        cells = list(map(str.__add__, _boxes(heads, "right"), _boxes(tails, "left")))
    words = " ".join(
        f'<span style="white-space:nowrap">{escape(line)}</span>' if is_second else escape(line)
        for is_second, line in enumerate(column.heading_lines)
    )
    heading = f'<th scope="col" style="{style};white-space:normal">{words}</th>'
    return [heading, *(f'<td style="{style}">{cell}</td>' for cell in cells)]


def _boxes(texts: list[str], side: str) -> list[str]:
    width = max(map(_in_digits, texts), default=0)
    style = f"display:inline-block;white-space:pre;width:{width:g}ch;text-align:{side}"
    return [f'<span style="{style}">{escape(text)}</span>' for text in texts]


def _in_digits(text: str) -> float:
    """About how wide a text is in a proportional font."""
    return len(text) + sum(map(text.count, "%∞−<>RS")) / 2 - sum(map(text.count, " .,()/t")) * 0.4
