"""From the bytes of a text file to rows of cells."""

from __future__ import annotations

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from typing import Any

from switchrr.errors import InputError, option

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# Where two fit equally well, the one that is rarer within text wins.
_DELIMITERS = "\t;|,"
_SAMPLE_ROWS, _SAMPLE_LETTERS = 300, 500_000
# What other code pages look like when read as Windows-1252: runs of accented letters, UTF-8
# sequences, and signs or accented capitals inside a lower-case word.
_NOT_WESTERN = re.compile(
    "[À-ÿ]{4}|[ÂÃ][\x80-\xbf]|â€|[a-z][ƒ„†‡ˆ‰‹˜›¡-¬¯±³¶¸¹¼-¾ŠŽŸŒ][a-z]|[^\x00-\x7f]{6}"
)


def read_delimited(
    content: bytes, encoding: str | None, delimiter: str | None
) -> tuple[list[tuple[int, list[str]]], str]:
    """Each row's line number and cells, and the delimiter."""
    text = unicodedata.normalize("NFC", _decode(content, encoding))
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a\x00")
    if "\x00" in text:
        line = text[: text.index("\x00")].count("\n") + 1
        raise InputError(
            f"Line {line} holds a NUL character, so this is not a text file. Save it as CSV."
        )
    if hint := re.match(r'"?sep=(.)"?(?=[\r\n])', text, re.I):  # a line that Excel understands
        delimiter, text = delimiter or hint[1], text[hint.end() :]
    delimiter = {"\\t": "\t", "tab": "\t"}.get(delimiter or "", delimiter)
    if not delimiter:
        delimiter, aligned = _find_delimiter(text[:_SAMPLE_LETTERS])
        text = _unaligned(text, delimiter) if aligned else text
    if len(delimiter) != 1:
        raise InputError(f"{option.delimiter(delimiter)} must be one character.")
    if delimiter == " ":
        text = _unaligned(text, " ")
    _refuse_open_quote(text, delimiter)
    reader = _reader(text, delimiter)
    try:
        return [(reader.line_num, cells) for cells in reader], delimiter
    except csv.Error:
        raise InputError(
            f"A cell that reaches line {reader.line_num} is too long to read. Check the quotation "
            "marks before it."
        ) from None


def _reader(text: str, delimiter: str, strict: bool = False) -> Any:
    return csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=strict
    )


def _refuse_open_quote(text: str, delimiter: str) -> None:
    """A quotation that never closes would swallow the rows after it."""
    if text.count('"') % 2 == 0:
        return
    reader, line = _reader(text, delimiter, strict=True), 0
    try:
        for _ in reader:
            line = reader.line_num
    except csv.Error:
        raise InputError(
            f"A quotation mark in line {line + 1} is not closed. Close or remove it."
        ) from None


def _decode(content: bytes, encoding: str | None) -> str:
    known = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    start = content[:400]
    if known is None and start.count(0) > len(start) / 4:  # UTF-16 without its mark
        known = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        return content.decode(known or "utf-8")
    except LookupError:
        raise InputError(
            f'{option.encoding(encoding)} is not known. Try "utf-8" or "cp1252".'
        ) from None
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        text = content.decode("cp1252", errors="replace")
        if known is None and "\ufffd" not in text and not _NOT_WESTERN.search(text):
            return text
        raise InputError(
            f"Line {line} is not {known or 'UTF-8 or Windows-1252'} text. Save the file as UTF-8, "
            f"or name its encoding, as in {option.encoding:cp1250}."
        ) from None


def _unaligned(text: str, delimiter: str) -> str:
    """Turn each run of tabs, or of tabs and spaces, into one delimiter. Quoted text stays."""
    blank = "\t" if delimiter == "\t" else "[ \t]"
    text = re.sub(rf"(?m)^{blank}+|{blank}+(?=\r?$)", "", text)
    return re.sub(rf'("[^"\n]*")|{blank}+', lambda found: found[1] or delimiter, text)


def _find_delimiter(sample: str) -> tuple[str, bool]:
    """The delimiter, and whether it is repeated to line the columns up."""
    lines = [line for line in sample.splitlines()[:_SAMPLE_ROWS] if line.strip()]

    def fit(delimiter: str, text: str = "\n".join(lines)) -> int:
        """How many of the first rows it cuts into the same number of cells."""
        try:
            rows = list(_reader(text, delimiter))
        except csv.Error:
            return 0
        widths = Counter(len(cells) for cells in rows if any(cells))
        return max((count for width, count in widths.items() if width > 1), default=0)

    best = max(_DELIMITERS, key=fit)
    if best == "\t" and 0 < fit(best) < len(lines):
        for blank in "\t ":
            if fit(blank, _unaligned("\n".join(lines), blank)) == len(lines):
                return blank, True
    is_spaced = fit(" ", _unaligned("\n".join(lines), " ")) >= len(lines) - 1 > 0
    if is_spaced and fit(best) < len(lines) / 2:
        return " ", True
    return best if fit(best) else ",", False
