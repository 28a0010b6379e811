"""A trial's report as one file, with its plots."""

from __future__ import annotations

import os
from collections.abc import Sequence

from switchrr.results.documents.blocks import Block, Heading, one_line
from switchrr.results.summary import REPORT_SUFFIXES, Summary, paragraphs, save_document
from switchrr.results.writing import suffix_of
from switchrr.trials.methods_text import methods_text
from switchrr.trials.result import LevelsResult, TrialResult


def write_report(
    path: str | os.PathLike[str], summary: Summary, main: TrialResult, parts: Sequence[LevelsResult]
) -> None:
    """The main result and each further part have their tables and notes, and then their plots."""
    suffix_of(path, REPORT_SUFFIXES)
    blocks = [*summary._blocks(), *_pictures(main)]
    for part in parts:
        table = part._in_a_report()
        blocks += [Heading(one_line(table.title)), *table._body(), *_pictures(part)]
    methods = methods_text(main._outcomes, [part._methods() for part in parts])
    save_document(path, [*blocks, Heading("Methods"), *paragraphs([methods])])


def _pictures(result: TrialResult) -> list[Block]:
    from switchrr.results.plots.images import as_picture

    return [as_picture(*each) for each in result._pictures()]
