"""Tables and files for the command line."""

from __future__ import annotations

import json
import math
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from switchrr.cli.shown import Output, Report, of_report
from switchrr.errors import InputError
from switchrr.results.summary import REPORT_SUFFIXES, TABLE_SUFFIXES
from switchrr.results.writing import suffix_of, write_atomically

_INPUTS = {"file": "the data", "event_file": "the events", "patient_file": "the patients"}
_SUFFIXES = {
    "plot": [".png", ".pdf", ".svg", ".eps", ".jpg", ".tiff"],
    "page": [".html", ".htm"],
    "report": REPORT_SUFFIXES,
    "table": TABLE_SUFFIXES,
}


def as_json(table: pd.DataFrame) -> str:
    """Write a table as a list of rows. NaN is null, and infinity is the text "inf"."""

    def plain(cell: Any) -> Any:
        if isinstance(cell, float) and not math.isfinite(cell):
            return None if math.isnan(cell) else str(cell)
        return cell

    rows = [{name: plain(cell) for name, cell in row.items()} for row in table.to_dict("records")]
    return json.dumps(rows, indent=2, ensure_ascii=False, default=str)


def check_paths(arguments: Namespace) -> None:
    """Refuse, before any work is done, a name that would write over the data or another output."""
    taken = {
        words: getattr(arguments, name) for name, words in _INPUTS.items() if name in arguments
    }
    taken |= dict(
        zip(["the events", "the patients"], getattr(arguments, "harms", None) or [], strict=False)
    )
    if getattr(arguments, "title", None) is not None and arguments.report is None:
        raise InputError("--title is that of a report. Name its file with --report.")
    for option, suffixes in _SUFFIXES.items():
        path = getattr(arguments, option, None)
        if path is None:
            continue
        suffix_of(path, suffixes, f"--{option}")
        for name, other in taken.items():
            if _is_same_file(path, other):
                raise InputError(f"--{option} {path} would write over {name}. Choose another name.")
        taken[f"--{option}"] = path


def _is_same_file(*names: str) -> bool:
    first, second = (Path(name).expanduser().resolve() for name in names)
    return first.samefile(second) if first.exists() and second.exists() else first == second


def save_files(output: Output, arguments: Namespace) -> None:
    """Write the files that were asked for."""
    if isinstance(output, Report) and arguments.page is not None:
        output.shown.write_page(
            arguments.page,
            output.baseline[0] if output.baseline else None,
            arguments.row,
            treatment_name=arguments.treatment_name,
            outcome_name=arguments.outcome_name,
            **output.options,
        )
    if arguments.table is not None:
        output.paper_table().save(arguments.table)
    if arguments.plot is not None or getattr(arguments, "report", None) is not None:
        _save_pictures(output, arguments)


def _save_pictures(output: Output, arguments: Namespace) -> None:
    import matplotlib

    matplotlib.use("Agg")
    from switchrr.results.plots.images import as_image

    if isinstance(output, Report) and getattr(arguments, "report", None) is not None:
        output.save(arguments.report, of_report(arguments))
    if arguments.plot is not None:
        image = as_image(output.plot(arguments), Path(arguments.plot).suffix[1:].lower())
        write_atomically(arguments.plot, image)
