"""The entry point."""

from __future__ import annotations

import io
import os
import shlex
import sys
from argparse import Namespace
from collections.abc import Sequence
from typing import ClassVar

from switchrr.cli.arguments import parse
from switchrr.errors import DataWarning, InputError, Spelling, spelt_by, warn, warnings_held


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    arguments = parse(argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8")  # Windows would redirect in a code page without θ
    with warnings_held() as held, spelt_by(_Flags(arguments)):
        try:
            text, shown = _run(arguments)
        except (InputError, OSError, ImportError) as error:
            _complain("error", str(error))
            return 1
        except KeyboardInterrupt:
            return 130
    for message in dict.fromkeys(map(str, held)):
        if message not in shown:
            _complain("warning", message)
    try:
        print(text, flush=True)
    except BrokenPipeError:  # a reader such as head has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0


def _run(arguments: Namespace) -> tuple[str, list[str]]:
    """The text to print, and the warnings that it holds."""
    from switchrr.cli import commands, output
    from switchrr.results.documents.spreadsheet import as_csv

    output.check_paths(arguments)
    report = commands.run(arguments)
    output.save_files(report, arguments)
    if arguments.format == "text":
        summaries = report.summaries()
        shown = [message for summary in summaries for message in summary.warnings]
        return "\n\n".join(summary.as_text() for summary in summaries), shown
    for name, text in report.dropped_rows().items():
        warn(DataWarning(f"{name}: {text}."))
    table = report.table()
    return as_csv({"": table}) if arguments.format == "csv" else output.as_json(table), []


def _complain(kind: str, message: str) -> None:
    print(f"switchrr: {kind}: {' '.join(message.split())}", file=sys.stderr)


class _Flags(Spelling):
    """Writes the package's options as a command's flags, where it has them."""

    _CALLS: ClassVar = {
        "srr.meta_outcomes": "--all-outcomes",
        "subgroups()": "--subgroups",
        "on()": "--report-on",
    }

    def __init__(self, arguments: Namespace) -> None:
        self._names = set(vars(arguments))

    def option(self, name: str, value: str | None = None) -> str:
        if name not in self._names:
            return super().option(name, value)
        flag, word = f"--{name.replace('_', '-')}", (value or "").strip("'\"")
        if name == "knapp_hartung" and word == "truncated":
            return f"{flag}-truncated"
        return flag if value in (None, "True") else f"{flag} {value}"

    def filter(self, name: str, column: str, *levels: object) -> str:
        return " ".join([self.option(name), *(shlex.quote(f"{column}={x}") for x in levels)])

    def call(self, name: str) -> str:
        return self._CALLS.get(name, name)
