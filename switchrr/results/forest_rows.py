"""What every forest plot is drawn from."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple


class Row(NamedTuple):
    """Text on each side of a `mark`, which is "square", "diamond" or "bar"; a heading has none."""

    left: Sequence[str] = ()
    right: Sequence[str] = ()
    mark: str = ""
    estimate: float = math.nan
    low: float = math.nan
    high: float = math.nan
    weight: float = 0.25
    indent: int = 0

    def labelled(self, label: str, indent: int = 0) -> Row:
        """With a label in front of its other text."""
        return self._replace(left=[label, *self.left], indent=indent)


def under_headings(entries: Iterable[tuple[str, str, Row]]) -> list[Row]:
    """Gather each (heading, label, row) under its heading, if that is not empty."""
    groups: dict[str, list[Row]] = {}
    for heading, label, row in entries:
        group = groups.setdefault(heading, [Row([heading])] if heading else [])
        group.append(row.labelled(label, indent=int(bool(heading))))
    return [row for group in groups.values() for row in group]
