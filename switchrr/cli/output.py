"""Tables and files for the command line."""

from __future__ import annotations

import io
import json
import math
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from switchrr.cli.commands import Report
from switchrr.errors import InputError, listing
from switchrr.files.writing import write_atomically

_SUFFIXES = {"plot": [".png", ".pdf", ".svg", ".eps", ".jpg", ".tiff"], "page": [".html", ".htm"]}


def as_json(table: pd.DataFrame) -> str:
    """Write a table as a list of rows. NaN is null, and infinity is the text "inf"."""

    def plain(cell: Any) -> Any:
        if isinstance(cell, float) and not math.isfinite(cell):
            return None if math.isnan(cell) else str(cell)
        return cell

    rows = [{name: plain(cell) for name, cell in row.items()} for row in table.to_dict("records")]
    return json.dumps(rows, indent=2, ensure_ascii=False, default=str)


def check_paths(arguments: Namespace) -> None:
    """Refuse, before any work is done, a name that could be that of the user's data."""
    for option, suffixes in _SUFFIXES.items():
        path = getattr(arguments, option)
        if path is not None and Path(path).suffix.lower() not in suffixes:
            raise InputError(
                f"--{option} {path} must end in one of {listing(suffixes, quote=False)}."
            )


def save_files(report: Report, arguments: Namespace) -> None:
    """Write the plot and the page that were asked for."""
    if arguments.page is not None:
        start = report.baseline[0] if report.baseline else None
        report.result.write_page(arguments.page, start, arguments.row, **report.options)
    if arguments.plot is not None:
        import matplotlib

        matplotlib.use("Agg")
        row = {"row": arguments.row} if arguments.plot_kind in ("measures", "profile") else {}
        figure = report.result.plot(arguments.plot_kind, **report.options, **row).figure
        image = io.BytesIO()
        figure.savefig(image, format=Path(arguments.plot).suffix[1:].lower(), dpi=200)  # type: ignore[union-attr]
        write_atomically(arguments.plot, image.getvalue())
