"""The entry point."""

from __future__ import annotations

import io
import os
import re
import sys
from argparse import Namespace
from collections.abc import Sequence

from switchrr.cli.arguments import parser
from switchrr.errors import DataWarning, InputError, warn, warnings_held


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    arguments = parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8")  # Windows would redirect in a code page without θ
    with warnings_held() as held:
        try:
            text, shown = _run(arguments)
        except (InputError, OSError, ImportError) as error:
            _complain("error", str(error), arguments)
            return 1
        except KeyboardInterrupt:
            return 130
    for message in dict.fromkeys(map(str, held)):
        if message not in shown:
            _complain("warning", message, arguments)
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


def _complain(kind: str, message: str, arguments: Namespace) -> None:
    """Print one line, with the package's arguments written as this command's options."""

    def as_option(match: re.Match[str]) -> str:
        if match[1] not in vars(arguments):
            return match[0]
        return f"--{match[1].replace('_', '-')}" + (f" {match[2]}" if match[2] else "")

    line = re.sub(r"""\b([a-z_0-9]+)=(?:True\b)?(['"\w-]?)""", as_option, " ".join(message.split()))
    line = re.sub(r"(?<=-subset)\{'(\w+)': '(\w+)'\}", r" \1=\2", line)
    line = line.replace('--knapp-hartung "truncated"', "--knapp-hartung-truncated")
    line = line.replace("srr.meta_outcomes", "--all-outcomes").replace("subgroups()", "--subgroups")
    print(f"switchrr: {kind}: {line}", file=sys.stderr)
