"""A trial's report as one file, in the order of a paper."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from switchrr.data.coding import level_key
from switchrr.errors import InputError, doubt_in, listing, option
from switchrr.results.documents.blocks import Block, Heading, one_line
from switchrr.results.summary import Summary, facts_block, paragraphs, save_document
from switchrr.trials.harms.result import AdverseEvents
from switchrr.trials.methods_text import methods_text
from switchrr.trials.result import LevelsResult, TrialResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Pictures = Iterable[tuple["Axes", str]]


@dataclass
class Paper:
    """The parts of the file. `missing` is text if there is nothing to show but a sentence."""

    main: TrialResult
    summary: Summary
    flow: _Pictures = ()
    characteristics: Summary | None = None
    levels: Sequence[LevelsResult] = ()
    missing: TrialResult | str | None = None
    harms: Any = None
    _said: set[str] = field(default_factory=set, init=False)

    def __post_init__(self) -> None:
        if self.harms is None:
            return
        if not isinstance(self.harms, AdverseEvents):
            raise InputError(f"{option.harms} takes what srr.adverse_events returned.")
        ours, theirs = self.main._outcomes.names.arms, self.harms._names_of_arms
        known = [{level_key(x), level_key(ours.of(x))} for x in ours.arms.levels]
        places = [
            next(
                (
                    i
                    for i, keys in enumerate(known)
                    if keys & {level_key(x), level_key(theirs.of(x))}
                ),
                -1,
            )
            for x in theirs.arms.levels
        ]
        if sorted(places) != list(range(len(known))) or places[0]:
            raise InputError(
                f"The harms compare {listing(map(theirs.of, theirs.arms.active))} with "
                f"{theirs.of(theirs.arms.levels[0])!r}, but the report compares "
                f"{listing(map(ours.of, ours.arms.active))} with {ours.of(ours.arms.levels[0])!r}. "
                f"Give both the same arms and control, with {option.patient_subset}, "
                f"{option.control} or {option.labels}."
            )
        self.harms = self.harms._named_as([ours.of(ours.arms.levels[i]) for i in places])

    def save(self, path: str | os.PathLike[str]) -> None:
        """The methods come first, and then the results, each with its tables, notes and plots."""
        parts = [*self.levels, *filter(None, [self.missing, self.harms])]
        additions = [part._describe().methods for part in parts if not isinstance(part, str)]
        blocks: list[Block] = [
            Heading(one_line(self.summary.title), 0),
            facts_block(self.summary.facts),
        ]
        blocks += [
            Heading("Methods"),
            *paragraphs([methods_text(self.main._outcomes.worded, filter(None, additions))]),
        ]
        save_document(path, [*blocks, *self._results()])

    def _results(self) -> Iterator[Block]:
        if flow := list(_pictures(self.flow)):
            yield from [Heading("Flow of patients"), *flow]
        if self.characteristics is not None:
            yield from self._section(self.characteristics)
        yield from self._section(replace(self.summary, title="Outcomes"), self.main._pictures())
        for part in self.levels:
            yield from self._section(part._in_a_report(), part._pictures())
        if isinstance(self.missing, str):
            yield Heading("Missing outcomes")
            yield from paragraphs([self.missing])
        elif self.missing is not None:
            yield from self._section(self.missing.table(), self.missing._pictures())
        if self.harms is not None:
            tables, pictures = self.harms._in_a_report(self.main._protocol.measure)
            for i, table in enumerate(tables):
                yield from self._section(table, pictures if i else (), with_facts=not i)

    def _section(
        self, summary: Summary, pictures: _Pictures = (), with_facts: bool = False
    ) -> Iterator[Block]:
        """A note or a warning is given once in the file."""
        notes, warnings = (
            [text for text in map(doubt_in, each) if text not in self._said]
            for each in (summary.notes, summary.warnings)
        )
        self._said.update(notes, warnings)
        yield Heading(one_line(summary.title))
        if with_facts:
            yield facts_block(summary.facts)
        yield from replace(summary, notes=notes, warnings=warnings)._for_readers()._body()
        yield from _pictures(pictures)


def _pictures(plots: _Pictures) -> Iterator[Block]:
    from switchrr.results.plots.images import as_picture

    return (as_picture(*each) for each in plots)
