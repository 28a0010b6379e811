"""A trial's report as one file, with its plots."""

from __future__ import annotations

import os
from collections.abc import Sequence

from switchrr.cohorts.time_course import TimeCourse
from switchrr.documents.blocks import Block, Heading, Paragraph, one_line
from switchrr.documents.web import as_page
from switchrr.documents.word import as_word
from switchrr.files.writing import suffix_of, write_atomically
from switchrr.results.summary import REPORT_SUFFIXES, Summary
from switchrr.trials.result import TrialResult


def write_report(
    path: str | os.PathLike[str],
    sections: Sequence[tuple[Summary, TrialResult]],
    methods: str,
    courses: Sequence[TimeCourse],
) -> None:
    """Each section has its tables and notes, then its forest plot. The first one is the title."""
    from switchrr.plots.forest import MOST_ROWS
    from switchrr.plots.images import as_picture
    from switchrr.plots.time_course import plot_time_course

    suffix, blocks = suffix_of(path, REPORT_SUFFIXES), list[Block]()
    for summary, result in sections:
        _, facts, *body = summary._blocks()
        is_first = not blocks
        blocks.append(Heading(one_line(summary.title), is_title=is_first))
        blocks += [facts, *body] if is_first else body
        if len(result._forest_rows("theta")) <= MOST_ROWS:
            blocks.append(as_picture(result.plot("effects"), "Forest plot of the estimates above"))
        for course in courses if is_first else []:
            blocks.append(
                as_picture(plot_time_course(course, None), "The risks and the effect over time")
            )
    blocks += [Heading("Methods"), Paragraph(one_line(methods))]
    write_atomically(path, as_word(blocks) if suffix == ".docx" else as_page(blocks).encode())
