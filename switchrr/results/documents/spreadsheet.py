"""Tables as CSV, safe to open in a spreadsheet."""

from __future__ import annotations

import csv
import io
from collections.abc import Mapping
from typing import Any

import pandas as pd


def as_csv(tables: Mapping[str, pd.DataFrame]) -> str:
    """Numbers are not rounded. Several tables each go under their name, after an empty line."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for position, (name, table) in enumerate(tables.items()):
        if position:
            writer.writerow([])
        if len(tables) > 1:
            writer.writerow([_cell(name)])
        writer.writerow(map(_cell, table.columns))
        writer.writerows(map(_cell, row) for row in table.itertuples(index=False, name=None))
    return text.getvalue().removesuffix("\n")


def _cell(value: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running a label as a formula."""
    if not isinstance(value, str):
        return "" if pd.isna(value) is True else value
    value = value.replace("\r\n", "\n").replace("\r", "\n")
    return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
