"""A trial's report as one file, with its plots."""

from __future__ import annotations

import os
from collections.abc import Sequence

from switchrr.cohorts.time_course import TimeCourse
from switchrr.documents.blocks import Block, Heading, one_line
from switchrr.files.writing import suffix_of
from switchrr.results.summary import REPORT_SUFFIXES, Summary, paragraphs, save_document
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

    suffix_of(path, REPORT_SUFFIXES)
    blocks: list[Block] = []
    for summary, result in sections:
        is_first = not blocks
        blocks += (
            summary._blocks() if is_first else [Heading(one_line(summary.title)), *summary._body()]
        )
        if len(result._forest_rows("theta")) <= MOST_ROWS:
            blocks.append(as_picture(result.plot("effects"), "Forest plot of the estimates above"))
        for course in courses if is_first else []:
            blocks.append(
                as_picture(plot_time_course(course, None), "The risks and the effect over time")
            )
    save_document(path, [*blocks, Heading("Methods"), *paragraphs([methods])])
