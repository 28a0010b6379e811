"""Finding the table among a file's rows: past titles and blank rows, and short of footnotes."""

from __future__ import annotations

import itertools
import re
from typing import Any

import numpy as np
import pandas as pd

from switchrr.errors import DataWarning, InputError, listing, warn
from switchrr.files.cells import MISSING, MISSING_NUMBER

Row = tuple[int, list[Any]]

_MOST_TITLE_ROWS, _ROWS_COMPARED = 50, 200
_LOOKS_NUMERIC = re.compile(r"[-+−]?[\d.,]+")
_FRACTION = re.compile(r"[\d., ]+/\s*\d")


def _filled(cells: list[Any]) -> list[int]:
    return [i for i, cell in enumerate(cells) if cell != "" and str(cell).strip()]


def _is_number(cell: Any) -> bool:
    return bool(_LOOKS_NUMERIC.fullmatch(str(cell).strip()))


def _is_figure(cell: Any) -> bool:
    """A number, a count such as 12/100, or a word for a missing one: no name of a column."""
    text = str(cell).strip()
    return _is_number(text) or bool((text and text.lower() in MISSING) or _FRACTION.match(text))


def _recurring(cells: list[Any], below: list[Row]) -> set[int]:
    """The cells that occur again further down their columns, as labels do and headings do not."""
    others = [row for _, row in below[:_ROWS_COMPARED] if row != cells]
    return {
        i
        for i in _filled(cells)
        if not _is_figure(cells[i]) and any(row[i : i + 1] == [cells[i]] for row in others)
    }


def find_table(rows: list[Row]) -> pd.DataFrame:
    """The cells under their headers, indexed by line number."""
    rows = [row for row in rows if any(cell != "" and str(cell).strip() for cell in row[1])]
    if len(rows) < 2:
        raise InputError("The file holds no table: it needs a header row, and data below it.")
    start = _header_position(rows)
    rows, start = _with_one_header(rows, start)
    (line, header), body = (
        rows[start],
        _without_notes(rows[start + 1 :], len(_filled(rows[start][1]))),
    )
    if not body:
        raise InputError(f"There are no data below the header in line {line}.")
    names = [" ".join(str(cell).split()) for cell in header]
    # R leaves the header of its row names out.
    if all(
        len(cells) == len(names) + 1 and str(cells[0]) == str(i)
        for i, (_, cells) in enumerate(body, 1)
    ):
        names.insert(0, "")
    _check_widths(body, names)
    body = _without_units(body)
    width = len(names)
    rows_of_one_width = [
        cells if len(cells) == width else (cells + [""] * width)[:width] for _, cells in body
    ]
    table = pd.DataFrame(rows_of_one_width, [number for number, _ in body], range(width), object)
    # Files that were pasted together repeat their header.
    repeats = table[table[0] == header[0]].index
    table = table.drop([i for i in repeats if table.loc[i].tolist()[: len(header)] == header])
    used = [i for i, name in enumerate(names) if name or _filled(list(table[i].unique()))]
    # A name that occurs twice is refused only if an analysis asks for it.
    return table[used].set_axis([names[i] or f"column_{i + 1}" for i in used], axis=1)


def _with_one_header(rows: list[Row], start: int) -> tuple[list[Row], int]:
    """Join a header of two rows, in which each name above spans several below."""
    for top in range(max(start - 1, 0), min(start + 1, len(rows) - 2)):
        (_, above), (line, below) = rows[top : top + 2]
        above, below = ([str(cell).strip() for cell in row] for row in (above, below))
        repeated = [i for i, name in enumerate(below) if name and below.count(name) > 1]
        is_over_numbers = any(
            _is_figure(cells[i])
            for _, cells in rows[top + 2 : top + 7]
            for i in repeated
            if i < len(cells)
        )
        is_data = any(map(_is_figure, below)) or _recurring(rows[top + 1][1], rows[top + 2 :])
        if len(_filled(above)) < 2 or is_data or not is_over_numbers:
            continue
        names, spanning = [], ""
        for i, (upper, lower) in enumerate(itertools.zip_longest(above, below, fillvalue="")):
            spanning = upper or (spanning if i in repeated else "")
            names.append(f"{spanning} {lower}".strip())
        if len({names[i] for i in repeated}) == len(repeated):
            return [(line, names), *rows[top + 2 :]], 0
    return rows, start


def _header_position(rows: list[Row]) -> int:
    """The first row that is about as wide as the table."""
    widths = [len(_filled(cells)) for _, cells in rows[: 4 * _MOST_TITLE_ROWS]]
    full = max(2, np.quantile(widths, 0.75, method="higher")) if max(widths) > 1 else 1
    for position, (line, cells) in enumerate(rows[:_MOST_TITLE_ROWS]):
        filled = _filled(cells)
        below = rows[position + 1][1] if position + 1 < len(rows) else []
        # A header may lack a name or two; a title with a comma in it has a header below it.
        header_below = len(_filled(below)) > len(filled) and not any(map(_is_figure, below))
        is_note = str(cells[0]).startswith("#") and len(filled) < full
        if len(filled) >= full or (len(filled) > full / 2 and not header_below and not is_note):
            n_numbers = sum(_is_number(cells[i]) for i in filled)
            n_labels = len(_recurring(cells, rows[position + 1 :])) if n_numbers else 0
            is_like_the_rest = 2 * n_labels >= len(filled) - n_numbers
            if n_numbers > len(filled) / 2 or is_like_the_rest:
                raise InputError(
                    f"Line {line} holds numbers where the header should be. Add a row of names."
                )
            return position
    raise InputError(
        f"There is no header in the first {_MOST_TITLE_ROWS} rows. Delete what is above it."
    )


def _without_notes(body: list[Row], width: int) -> list[Row]:
    """Leave out comment lines, and text that stands below the table."""
    if width < 2:
        return body
    body = [
        (line, cells)
        for line, cells in body
        if len(cells) >= width or not str(cells[0]).startswith("#")
    ]
    end = len(body)
    while end > 1 and len(filled := _filled(body[end - 1][1])) <= max(1, width // 3):
        if any(_is_number(body[end - 1][1][i]) for i in filled):
            break
        end -= 1
    # A label without values is a row of the table, unless something sets it apart.
    while end < len(body):
        (line, cells), (last_line, last) = body[end], body[end - 1]
        if line > last_line + 1 or len(cells) < width or _is_number(last[_filled(cells)[0]]):
            text = " ".join(str(cell) for cell in cells).strip()
            warn(
                DataWarning(
                    f"From line {line} on, the file was taken as a footnote: {text[:60]!r}."
                )
            )
            break
        end += 1
    return body[:end]


def _without_units(body: list[Row]) -> list[Row]:
    """Leave out a first row of units or descriptions: no numbers, above columns of numbers."""
    (line, first), below = body[0], [cells for _, cells in body[1:6]]
    numeric = [
        i for i in _filled(first) if all(i < len(cells) and _is_number(cells[i]) for cells in below)
    ]
    words = [first[i] for i in numeric if str(first[i]).strip().lower() not in MISSING_NUMBER]
    if len(below) < 2 or not words or any(map(_is_number, first)) or _recurring(first, body[1:]):
        return body
    warn(DataWarning(f"Line {line} was taken as units, not data: {listing(words, 3)}."))
    return body[1:]


def _check_widths(body: list[Row], names: list[str]) -> None:
    width = max(i for i, name in enumerate(names) if name) + 1
    for line, cells in body:
        if len(cells) > len(names) and _filled(cells[len(names) :]):
            raise InputError(
                f"Line {line} has {len(cells)} cells, and the header {len(names)}. Put quotation "
                'marks around any value that holds the delimiter, as in "1,234".'
            )
    if short := [line for line, cells in body if len(cells) < width]:
        warn(
            DataWarning(
                f"Line {listing(short)} has too few cells. The last columns count as missing there."
            )
        )
