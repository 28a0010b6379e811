"""Documents as Word files."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from datetime import datetime, timezone
from typing import Any

from switchrr.errors import require
from switchrr.results.documents.blocks import (
    INDENT,
    LONGEST_LABEL,
    Block,
    Column,
    Facts,
    Heading,
    Paragraph,
    Picture,
    Table,
)

# Lengths are in points.
_A4, _MARGIN, _CELL_MARGINS = (595, 842), 54, 11
_LARGEST_FONT, _LEAST_UPRIGHT, _CHARACTER = 10, 7.5, 0.52
_LEAST_SCALE = 0.62


def as_word(blocks: list[Block]) -> bytes:
    """A part whose table or plot is too wide for an upright page is turned on its side."""
    docx = require("docx", "word", package="python-docx")
    points, document = docx.shared.Pt, docx.Document()
    about = document.core_properties
    about.author = about.comments = ""
    about.created = about.modified = datetime.now(timezone.utc)
    style = document.styles["Normal"].font
    style.name, style.size = "Arial", points(_LARGEST_FONT)
    size = None
    for block, is_wide in _with_orientations(blocks):
        if (needed := _A4[::-1] if is_wide else _A4) != size:
            page = document.sections[0] if size is None else document.add_section()
            size, room, turns = needed, needed[0] - 2 * _MARGIN, docx.enum.section.WD_ORIENT
            page.orientation = turns.LANDSCAPE if is_wide else turns.PORTRAIT
            page.page_width, page.page_height = map(points, size)
            page.left_margin = page.right_margin = points(_MARGIN)
            page.top_margin = page.bottom_margin = points(_MARGIN)
        match block:
            case Heading(words, depth):
                document.add_heading(words, 1 + depth)
            case Facts(values) if values:
                paragraph = document.add_paragraph()
                for line, (name, value) in enumerate(values.items()):
                    paragraph.add_run(("\n" if line else "") + f"{name}: ").bold = True
                    paragraph.add_run(value)
            case Table():
                _add_table(docx, document, block, room)
            case Paragraph(words, is_warning):
                document.add_paragraph().add_run(words).bold = is_warning
            case Picture(description, png, inches_wide):
                picture = document.add_picture(io.BytesIO(png), points(min(72 * inches_wide, room)))
                shrink = min(points(needed[1] - 3 * _MARGIN) / picture.height, 1)
                picture.width = int(picture.width * shrink)
                picture.height = int(picture.height * shrink)
                document.element.body.xpath(".//wp:docPr")[-1].set("descr", description)
    content = io.BytesIO()
    document.save(content)
    return content.getvalue()


def _with_orientations(blocks: list[Block]) -> Iterator[tuple[Block, bool]]:
    """Each block, and whether its part is wide. A heading or a picture opens a part."""
    parts: list[list[Block]] = [[]]
    for block in blocks:
        has_body = any(isinstance(each, Table | Paragraph | Picture) for each in parts[-1])
        if has_body and isinstance(block, Heading | Picture):
            parts.append([])
        parts[-1].append(block)
    for part in parts:
        tables = [each for each in part if isinstance(each, Table)]
        is_wide = any(_font_size(table, _A4[0] - 2 * _MARGIN) < _LEAST_UPRIGHT for table in tables)
        is_wide |= any(isinstance(each, Picture) and _is_broad(each) for each in part)
        yield from ((block, is_wide) for block in part)


def _is_broad(picture: Picture) -> bool:
    """Whether its lettering would be hard to read upright, and is larger on a page's side."""
    across, down = (int.from_bytes(picture.png[at : at + 4], "big") for at in (16, 20))
    return 72 * picture.inches_wide * _LEAST_SCALE > _A4[0] - 2 * _MARGIN and across > 1.4 * down


def _characters(column: Column) -> float:
    """A column's width. Headings and long labels may break between words."""
    cells = column.width if column.is_figures else 1.1 * min(column.width, LONGEST_LABEL)
    words = [
        *re.findall(r"\(N = \S+|\S+", column.heading),
        *([] if column.is_figures else " ".join(column.cells).split()),
    ]
    return max(
        cells + 1, min(max(map(_in_bold, words), default=1) / _CHARACTER, 1.5 * LONGEST_LABEL)
    )


def _in_bold(word: str) -> float:
    """At most how many ems a word takes in bold Arial."""
    return sum(0.95 if each in "MWmw%" else 0.78 if each.isupper() else 0.62 for each in word)


def _font_size(table: Table, room: float) -> float:
    characters = sum(map(_characters, table.columns))
    fitting = (room - _CELL_MARGINS * len(table.columns)) / characters / _CHARACTER
    return min(max(int(2 * fitting) / 2, 4), _LARGEST_FONT)


def _add_table(docx: Any, document: Any, table: Table, room: float) -> None:
    points, size = docx.shared.Pt, _font_size(table, room)
    if table.caption:
        document.add_paragraph(table.caption, "Caption").paragraph_format.keep_with_next = True
    grid = document.add_table(len(table.columns[0].cells) + 1, len(table.columns))
    grid.autofit = False
    rows = [row.cells for row in grid.rows]
    for position, column in enumerate(table.columns):
        characters = _characters(column)
        width = grid.columns[position].width = points(
            characters * size * _CHARACTER + _CELL_MARGINS
        )
        point = (characters - column.width) / 2 + column.widths()[0]
        for cells, text in zip(
            rows, [column.heading.replace(" (N = ", "\n(N = "), *column.cells], strict=True
        ):
            cell, is_heading = cells[position], cells is rows[0]
            cell.width, layout = width, cell.paragraphs[0].paragraph_format
            layout.space_before = layout.space_after = points(2)
            if text.startswith(INDENT):  # so that a label which breaks stays indented
                text, layout.left_indent = text.removeprefix(INDENT), points(size)
            font = cell.paragraphs[0].add_run(text).font
            font.size, font.bold = points(size), is_heading
            if column.is_figures and is_heading:
                layout.alignment = docx.enum.text.WD_ALIGN_PARAGRAPH.CENTER
            elif column.is_figures:
                _line_up(docx, cell.paragraphs[0], text, column, point, size * _CHARACTER)
    # python-docx has no call for rules or for repeated headings, so those are set in the XML.
    in_xml = document.element.body.tbl_lst[-1].tr_lst
    for row, edge in [(in_xml[0], "top"), (in_xml[0], "bottom"), (in_xml[-1], "bottom")]:
        _rule(docx, row.tc_lst, edge)
    in_xml[0].get_or_add_trPr().append(docx.oxml.OxmlElement("w:tblHeader"))
    for row in in_xml:
        row.get_or_add_trPr().insert(0, docx.oxml.OxmlElement("w:cantSplit"))
    document.add_paragraph().paragraph_format.space_after = 0


def _line_up(
    docx: Any, paragraph: Any, text: str, column: Column, point: float, character: float
) -> None:
    """Indent a figure so that its decimal point falls at `point`."""
    head = column._replace(cells=[text]).split()[0][0]
    # Arial's digits are all 0.556 em wide, and its comma and space half that.
    width = len(head) - sum(map(head.count, ", -")) / 2 + 0.25 * sum(map(str.isupper, head))
    indent = point * character - width * character * 0.556 / _CHARACTER
    paragraph.paragraph_format.left_indent = docx.shared.Pt(indent)
    # In a wider font a figure may run into the cell's margin, which is better than breaking.
    paragraph.paragraph_format.right_indent = docx.shared.Pt(-2 * _CELL_MARGINS)


def _rule(docx: Any, cells: Any, edge: str) -> None:
    name = docx.oxml.ns.qn
    for cell in cells:
        properties = cell.get_or_add_tcPr()
        borders = properties.find(name("w:tcBorders"))
        if borders is None:
            properties.append(borders := docx.oxml.OxmlElement("w:tcBorders"))
        line = {name("w:val"): "single", name("w:sz"): "6"}
        borders.append(docx.oxml.OxmlElement(f"w:{edge}", line))
