"""What every forest plot is drawn from."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from switchrr.errors import doubt_in

_MOST_WARNINGS = 3
_ROWS_ON_A_PAGE = 44
# Each judgement of risk of bias has a symbol, for those who cannot tell its colour.
JUDGEMENTS = {
    "low": "+",
    "unclear": "?",
    "some concerns": "?",
    "moderate": "?",
    "high": "−",
    "serious": "−",
    "very high": "!",
    "critical": "!",
    "no information": "o",
}


class Row(NamedTuple):
    """Text on each side of a `mark`, which is "square", "diamond" or "bar"; a heading has none.

    At the far right come any `judgements` of risk of bias; in the header, their letters.
    """

    left: Sequence[str] = ()
    right: Sequence[str] = ()
    mark: str = ""
    estimate: float = math.nan
    low: float = math.nan
    high: float = math.nan
    weight: float = 0.25
    indent: int = 0
    judgements: Sequence[str] = ()

    def labelled(self, label: str, indent: int = 0) -> Row:
        """With a label in front of its other text."""
        return self._replace(left=[label, *self.left], indent=indent)


def footnotes(warnings: Sequence[str]) -> list[str]:
    """A result's warnings, for under its plot, which is often passed on without the summary."""
    notes = [f"Warning: {doubt_in(text)}" for text in warnings[:_MOST_WARNINGS]]
    unshown = len(warnings) - len(notes)
    return notes + ([f"The summary has {unshown:,} more."] if unshown else [])


def under_headings(entries: Iterable[tuple[str, str, Row]]) -> list[Row]:
    """Gather each (heading, label, row) under its heading, if that is not empty."""
    groups: dict[str, list[Row]] = {}
    for heading, label, row in entries:
        group = groups.setdefault(heading, [Row([heading])] if heading else [])
        group.append(row.labelled(label, indent=int(bool(heading))))
    return [row for group in groups.values() for row in group]


class Forest(NamedTuple):
    """A forest plot that is yet to be drawn. Its fields are the arguments of `draw_forest`."""

    header: Row
    rows: list[Row]
    notes: list[str]
    measure: str
    favours: Sequence[str] | None = None
    line: float | None = None

    def pages(self) -> Iterator[tuple[Forest, slice]]:
        """Cut it in parts of even length, each of which can be read on one sheet of paper."""
        n_pages = math.ceil(len(self.rows) / _ROWS_ON_A_PAGE)
        ends = [round(len(self.rows) * page / n_pages) for page in range(n_pages + 1)]
        for start, end in itertools.pairwise(ends):
            notes = self.notes if end == len(self.rows) else ["Continued on the next page."]
            yield self._replace(notes=notes), slice(start, end)
