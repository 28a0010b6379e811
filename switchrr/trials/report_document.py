"""A trial's report as one file, with its plots."""

from __future__ import annotations

import os
from collections.abc import Sequence

from switchrr.documents.blocks import Block, Heading, Paragraph, one_line
from switchrr.documents.web import as_page
from switchrr.documents.word import as_word
from switchrr.files.writing import suffix_of, write_atomically
from switchrr.results.summary import REPORT_SUFFIXES, Summary
from switchrr.trials.result import TrialResult


def write_report(
    path: str | os.PathLike[str], sections: Sequence[tuple[Summary, TrialResult]], methods: str
) -> None:
    """Each section has its tables and notes, then its forest plot. The first one is the title."""
    from switchrr.plots.forest import MOST_ROWS
    from switchrr.plots.images import as_picture

    suffix, blocks = suffix_of(path, REPORT_SUFFIXES), list[Block]()
    for summary, result in sections:
        _, facts, *body = summary._blocks()
        blocks += [
            Heading(one_line(summary.title), is_title=not blocks),
            *[facts] * (not blocks),
            *body,
        ]
        if len(result._lines()) <= MOST_ROWS:
            blocks.append(as_picture(result.plot(), "Forest plot of the estimates above"))
    blocks += [Heading("Methods"), Paragraph(one_line(methods))]
    write_atomically(path, as_word(blocks) if suffix == ".docx" else as_page(blocks).encode())
