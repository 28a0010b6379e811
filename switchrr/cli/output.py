"""Tables and files for the command line."""

from __future__ import annotations

import json
import math
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from switchrr.cli.shown import Report
from switchrr.errors import InputError
from switchrr.files.writing import suffix_of, write_atomically
from switchrr.results.summary import REPORT_SUFFIXES, TABLE_SUFFIXES

_SUFFIXES = {
    "plot": [".png", ".pdf", ".svg", ".eps", ".jpg", ".tiff"],
    "page": [".html", ".htm"],
    "report": REPORT_SUFFIXES,
    "table": TABLE_SUFFIXES,
}
_OF_STUDIES = ["favours", "sort", "columns", "risk_of_bias"]
_OF_PLOTS = {
    "forest": ["plot_axis", *_OF_STUDIES],
    "effects": ["plot_axis", "favours"],
    "leave_one_out": ["plot_axis", "favours"],
    "cumulative": ["plot_axis", "favours", "by"],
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
    taken = {"the data": arguments.file} if "file" in arguments else {}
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


def save_files(report: Report, arguments: Namespace) -> None:
    """Write the files that were asked for."""
    if arguments.page is not None:
        report.shown.write_page(
            arguments.page,
            report.baseline[0] if report.baseline else None,
            arguments.row,
            treatment_name=arguments.treatment_name,
            outcome_name=arguments.outcome_name,
            **report.options,
        )
    if arguments.table is not None:
        report.paper_table().save(arguments.table)
    if arguments.plot is not None or getattr(arguments, "report", None) is not None:
        _save_pictures(report, arguments)


def _save_pictures(report: Report, arguments: Namespace) -> None:
    import matplotlib

    matplotlib.use("Agg")
    from switchrr.plots.images import as_image

    if getattr(arguments, "report", None) is not None:
        report.save(arguments.report, _forest(arguments, _OF_STUDIES))
    if arguments.plot is not None:
        kind = arguments.plot_kind or next(iter(report.shown._plot_kinds()))
        row = (
            {"row": arguments.row}
            if kind in ("measures", "profile", "time", "tipping", "groups")
            else {}
        )
        forest = _forest_of_plot(arguments, kind)
        ax = report.shown.plot(arguments.plot_kind, **report.options, **row, **forest)
        write_atomically(arguments.plot, as_image(ax, Path(arguments.plot).suffix[1:].lower()))


def _forest(arguments: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Those of some options of a review's plots that were given."""
    given = {name: getattr(arguments, name, None) for name in names}
    return {name: value for name, value in given.items() if value is not None}


def _forest_of_plot(arguments: Namespace, kind: str) -> dict[str, Any]:
    """What --plot passes on. An option that neither it nor the report can use is refused."""
    if arguments.command != "meta":
        return {}
    taken = [] if arguments.modifiers else _OF_PLOTS.get(kind, [])
    of_report = _OF_STUDIES if arguments.report else []
    for name in _forest(arguments, {"plot_axis", "by", *_OF_STUDIES} - {*taken, *of_report}):
        raise InputError(f"--{name.replace('_', '-')} does not apply to the plot {kind!r} here.")
    options = _forest(arguments, taken)
    axis = options.pop("plot_axis", arguments.report_on)
    return options | ({"measure": axis} if taken else {})
