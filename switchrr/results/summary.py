"""A result laid out for reading, in any format."""

from __future__ import annotations

import numbers
import os
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from switchrr.errors import doubt_in
from switchrr.results.display import SURVIVAL_RATIO, laid_out, shows_survival_ratio, with_headings
from switchrr.results.documents.blocks import Block, Facts, Heading, Paragraph, one_line
from switchrr.results.documents.latex import as_latex
from switchrr.results.documents.markdown import as_markdown
from switchrr.results.documents.spreadsheet import as_csv
from switchrr.results.documents.text import as_text
from switchrr.results.documents.web import as_html, as_page
from switchrr.results.documents.word import as_word
from switchrr.results.writing import suffix_of, write_atomically

REPORT_SUFFIXES = [".html", ".htm", ".docx"]
TABLE_SUFFIXES = [*REPORT_SUFFIXES, ".tex", ".md", ".csv", ".txt"]
_MOST_PRINTED_ROWS = 200


def facts_block(facts: dict[str, str]) -> Facts:
    """The lines under a heading."""
    return Facts({one_line(name): one_line(text) for name, text in facts.items()})


def paragraphs(notes: Iterable[str], warnings: Iterable[str] = ()) -> list[Paragraph]:
    """Notes, and after them warnings."""
    marked = [Paragraph(one_line(f"Warning: {text}"), is_warning=True) for text in warnings]
    return [*(Paragraph(one_line(note)) for note in notes), *marked]


def save_document(path: str | os.PathLike[str], blocks: list[Block]) -> None:
    """As a web page or a Word file, by the name's ending."""
    is_word = suffix_of(path, REPORT_SUFFIXES) == ".docx"
    write_atomically(path, as_word(blocks) if is_word else as_page(blocks).encode())


class _Tables(dict[Any, pd.DataFrame]):
    """Tables by name or, as in statsmodels, by position."""

    def __getitem__(self, key: Any) -> Any:
        by_position = isinstance(key, numbers.Integral | slice)
        return list(self.values())[key] if by_position else super().__getitem__(key)


@dataclass(frozen=True, repr=False)
class Summary:
    """A result laid out for reading. Print it, let a notebook show it, or save it for a paper.

    Printing shows 200 rows of a longer table; the methods below give all. In every format, labels
    stay text.

    Attributes
    ----------
    title : str
    facts : dict of str
    tables : dict of DataFrame
        By name, or by position.
    notes, warnings : list of str

    Examples
    --------
    >>> summary = srr.two_by_two(27, 295, 52, 307).summary()
    >>> list(summary.tables)
    ['Effect', 'Counts']
    >>> summary.as_markdown().splitlines()[0]
    '## Switch relative risk'
    """

    title: str
    facts: dict[str, str]
    tables: dict[Any, pd.DataFrame]
    notes: list[str]
    warnings: list[str]
    shown_first: tuple[str, ...] = ()
    _not_shown: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "tables", _Tables(self.tables))

    @property
    def _shown(self) -> list[tuple[str, pd.DataFrame]]:
        shown = [named for named in self.tables.items() if named[0] not in self._not_shown]
        return sorted(shown, key=lambda named: named[0] not in self.shown_first)

    def _for_readers(self) -> Summary:
        """Copy it without the advice on what to type, for those who get only the report."""
        notes, warnings = (
            list(dict.fromkeys(filter(None, map(doubt_in, each))))
            for each in (self.notes, self.warnings)
        )
        return replace(self, notes=notes, warnings=warnings)

    def _blocks(self, most_rows: int | None = None) -> list[Block]:
        return [Heading(one_line(self.title), 0), facts_block(self.facts), *self._body(most_rows)]

    def _body(self, most_rows: int | None = None) -> list[Block]:
        has_survival_ratio = any(shows_survival_ratio(table) for _, table in self._shown)
        notes = [SURVIVAL_RATIO, *self.notes] if has_survival_ratio else self.notes
        return [
            *(laid_out(name, table, most_rows) for name, table in self._shown),
            *paragraphs(notes, self.warnings),
        ]

    def as_text(self) -> str:
        """Return it as plain text."""
        return as_text(self._blocks())

    def as_html(self) -> str:
        """Return it as HTML, to go inside a page."""
        return as_html(self._blocks())

    def as_latex(self) -> str:
        """Return it as LaTeX, to go inside a document that uses booktabs and graphicx.

        Labels outside the Latin alphabet need XeLaTeX or LuaLaTeX, and a font that has them.
        """
        return as_latex(self._blocks())

    def as_markdown(self) -> str:
        """Return it as Markdown."""
        return as_markdown(self._blocks())

    def as_csv(self) -> str:
        """Return the tables as CSV, without the notes and warnings.

        A label that a spreadsheet would run as a formula gets an apostrophe in front.
        """
        return as_csv({name: with_headings(table) for name, table in self._shown})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to a file, in the format that the name ends in.

        Parameters
        ----------
        path : path
            Ending in .txt, .html, .tex, .md, .csv or .docx. Word needs the extra ``word``.

        Examples
        --------
        >>> srr.two_by_two(27, 295, 52, 307).table().save("table.docx")
        """
        writers = {
            ".txt": self.as_text,
            ".tex": self.as_latex,
            ".md": self.as_markdown,
            ".csv": lambda: "\ufeff" + self.as_csv(),  # without that mark, Excel garbles θ
        }
        if (suffix := suffix_of(path, TABLE_SUFFIXES)) in writers:
            write_atomically(path, f"{writers[suffix]()}\n".encode())
        else:
            save_document(path, self._blocks())

    def __repr__(self) -> str:
        return as_text(self._blocks(_MOST_PRINTED_ROWS))

    def _repr_html_(self) -> str:
        return as_html(self._blocks(_MOST_PRINTED_ROWS))


class Printable(ABC):
    """Prints as a short summary, and renders as a table in a notebook."""

    @abstractmethod
    def _brief(self) -> Summary: ...

    def __repr__(self) -> str:
        return repr(self._brief())

    def _repr_html_(self) -> str:
        return self._brief()._repr_html_()
