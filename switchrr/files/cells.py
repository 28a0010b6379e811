"""From the text in cells to numbers, labels and missing values."""

from __future__ import annotations

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from switchrr.data.columns import LONG_INTEGER, as_missing, whole_if_possible
from switchrr.errors import DataWarning, InputError, listing, option, show, warn
from switchrr.files.missing_values import MISSING, MISSING_NUMBER, ColumnRule, MissingRule

# Beside these, NR is "no response".
_RESPONSES = {"r", "cr", "pr"}


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    in_threes = rf"[1-9]\d{{0,2}}(?:[ '’{thousands}]\d{{3}})+"
    in_lakhs = rf"[1-9]\d?(?:{thousands}\d\d)+{thousands}\d{{3}}"
    digits = rf"(?:{in_threes}|{in_lakhs}|\d+)(?:{decimal}\d*)?|{decimal}\d+"
    return re.compile(rf"[-+]?(?:(?:{digits})(?:[eE][-+]?\d+)? ?%?|[iI]nf)", re.ASCII)


def _number_text(cell: Any) -> str | None:
    """A cell with full-width digits and true minus signs made plain; None if it is not text."""
    return unicodedata.normalize("NFKC", cell).replace("−", "-") if isinstance(cell, str) else None


_NUMBER = {".": _number_pattern(r"\.", ","), ",": _number_pattern(",", r"\.")}
_CODE = re.compile(r"0\d+|[-+]?\d{16,}")


def _as_number(text: str, decimal: str) -> float:
    digits = re.sub("[ '’%]", "", text).replace("," if decimal == "." else ".", "")
    return float(digits.replace(",", ".")) / (100 if text.endswith("%") else 1)


def _tidied(cell: Any) -> Any:
    """Text with single spaces. A long integer becomes text, as a float would lose digits."""
    if isinstance(cell, str):
        return " ".join(cell.split())
    return str(cell) if isinstance(cell, int) and abs(cell) >= LONG_INTEGER else cell


class _Column:
    """A column's distinct cells, and the decimal marks under which each is a number."""

    def __init__(self, cells: pd.Series, missing: ColumnRule) -> None:
        self.name, self.lines = cells.name, cells.index
        self.codes, distinct = pd.factorize(cells.to_numpy())
        self.cells = list(map(_tidied, distinct))
        self.texts = list(map(_number_text, self.cells))
        self.marks = [
            ""
            if text is None
            else "".join(mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text))
            for text in self.texts
        ]
        stored = np.array(
            [isinstance(cell, int | float) and not isinstance(cell, bool) for cell in self.cells]
        )
        self.is_number = stored | (np.array(self.marks) != "")
        usual = set(MISSING)
        if _RESPONSES.intersection(str(cell).lower() for cell in self.cells):
            usual.remove("nr")
        if self.is_number.sum() > 1 and self._share(self.is_number) > 0.5:
            usual |= MISSING_NUMBER - MISSING
        self.is_missing = missing.marks(self.cells, usual)
        self.is_number &= ~self.is_missing
        self.is_word = ~self.is_number & ~self.is_missing

    def _share(self, marked: Any) -> float:
        return float(marked[self.codes].mean())

    @property
    def is_numeric(self) -> bool:
        """Whether it holds numbers, with at most a few stray words. 007 is a code."""
        words, numbers = (marked[self.codes].sum() for marked in (self.is_word, self.is_number))
        has_codes = any(_CODE.fullmatch(text) for text in self.texts if text)
        return not has_codes and (
            words == 0 or numbers >= 4 * words or (words == 1 and numbers > 1)
        )

    def evidence(self) -> set[str]:
        """The decimal marks that some cell leaves no doubt about."""
        return {marks for marks in self.marks if len(marks) == 1} if self.is_numeric else set()

    def doubtful(self) -> list[int]:
        """Cells such as 1,234, whose value depends on the decimal mark."""
        return [
            i
            for i, text in enumerate(self.texts)
            if text and len(self.marks[i]) == 2 and re.search("[.,]", text)
        ]

    def where(self, i: Any) -> str:
        """Name a cell and its first line."""
        return f"{show(self.cells[i])} in line {self.lines[np.argmax(self.codes == i)]}"


class CellReader:
    """Reads a table's columns, with one number format for the file where it shows one."""

    def __init__(
        self,
        cells: pd.DataFrame,
        delimiter: str | None,
        decimal: str | None,
        missing: MissingRule,
    ) -> None:
        self.columns = [
            _Column(values, missing.of(name, cells.columns)) for name, values in cells.items()
        ]
        self.delimiter, self.decimal = delimiter, decimal
        self.evidence: set[str] = set().union(*(column.evidence() for column in self.columns))

    def table(self) -> pd.DataFrame:
        """The typed table."""
        return pd.concat([self._typed(each).rename(each.name) for each in self.columns], axis=1)

    def _typed(self, column: _Column) -> pd.Series:
        values = np.where(
            column.is_missing, np.nan, np.array([*column.cells, None], dtype=object)[:-1]
        )
        if not column.is_numeric:
            truth = {"true": True, "false": False}
            if {str(cell).lower() for cell in values[~column.is_missing]} <= truth.keys():
                values = np.array(
                    [truth.get(str(cell).lower(), np.nan) for cell in values], dtype=object
                )
            return pd.Series(values[column.codes].tolist())
        decimal = self._decimal_mark(column)
        for i in np.flatnonzero(column.is_number):
            if (text := column.texts[i]) is not None:
                values[i] = _as_number(text, decimal)
        if not column.is_word.any():
            return whole_if_possible(pd.Series(values.astype(float)[column.codes]))
        words = listing(map(column.where, np.flatnonzero(column.is_word)), 3, quote=False)
        warn(
            DataWarning(
                f"Column {show(column.name)} holds numbers, but also {words}. Correct that, or "
                "read it as missing with "
                f"{as_missing(column.name, column.cells[column.is_word.argmax()])}. Until "
                "then the column cannot be used as numbers."
            )
        )
        whole = [
            int(each) if isinstance(each, float) and each.is_integer() else each for each in values
        ]
        return pd.Series(np.array(whole, dtype=object)[column.codes])

    def _decimal_mark(self, column: _Column) -> str:
        marks = column.evidence() | set(self.decimal or "")
        if len(marks) > 1:
            cells = [column.where(column.marks.index(mark)) for mark in sorted(column.evidence())]
            asked = f", and {option.decimal(self.decimal)}" if self.decimal else ""
            raise InputError(
                f"Column {show(column.name)} has {' and '.join(cells)}{asked}. "
                "Use one decimal mark."
            )
        doubtful = column.doubtful()
        if marks or not doubtful or len(self.evidence) == 1:
            return next(iter(marks or self.evidence), ".")
        has_commas = any("," in str(column.texts[i]) for i in doubtful)
        beside_counts = len(doubtful) < column.is_number.sum()
        # Semicolons are what a spreadsheet writes where the comma is the decimal mark.
        if (
            not self.evidence
            and self.delimiter != ";"
            and (not has_commas or self.delimiter == "," or beside_counts)
        ):
            return "."
        raise InputError(
            f"Column {show(column.name)} has {column.where(doubtful[0])}, and nothing shows "
            "whether that mark is for decimals or thousands. Say which one marks decimals: "
            f"{option.decimal:.} or {option.decimal:,}."
        )
