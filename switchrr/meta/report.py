"""A review's report as one file, with its plots."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from switchrr.core.measures import MEASURES, SCALES, TRIAL_MEASURES
from switchrr.core.progress import with_progress
from switchrr.errors import listing, warnings_held
from switchrr.formatting import interval_name, p_text
from switchrr.meta.asymmetry import FEWEST_TO_TEST, Funnel
from switchrr.meta.layout.findings import TITLE, p_and_i2
from switchrr.meta.layout.forest import study_table
from switchrr.meta.layout.methods_text import ReportContents, facts_of, methods_text
from switchrr.meta.sensitivity import without_each
from switchrr.meta.studies.studies import Studies
from switchrr.results.cells import cell
from switchrr.results.display import laid_out
from switchrr.results.documents.blocks import Block, Heading, one_line
from switchrr.results.meaning import is_estimable, named, rounded
from switchrr.results.paper_tables import line_name
from switchrr.results.summary import Summary, facts_block, paragraphs, save_document
from switchrr.tables.pooling.pool import Pool
from switchrr.tables.pooling.stability import CLEAR

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A forest plot of more studies than this would be too long to read. They are in the table.
_MOST_DRAWN = 200


class Grouping(NamedTuple):
    """The subgroups by one column, and the name of the test between them."""

    by: Hashable
    table: Summary
    plot: Callable[..., Axes]
    pools: Sequence[Pool]
    test: str


class Chapter(NamedTuple):
    """One outcome. It has no `pool`, and no `plot` of that, if its subgroups have no total."""

    title: str
    studies: Studies
    pool: Pool | None
    plot: Callable[..., Axes] | None
    groupings: list[Grouping]
    notes: list[str]
    warnings: list[str]


def write_report(
    path: str | os.PathLike[str],
    title: str,
    findings: Summary,
    chapters: Sequence[Chapter],
    measure: str,
    forest: dict[str, Any],
) -> None:
    """The summary of findings comes first, with every warning. A lone outcome needs no heading."""
    writer = _Writer(measure, forest, depth=1 if len(chapters) == 1 else 2)
    blocks: list[Block] = [Heading(one_line(title), 0), facts_block(findings.facts)]
    blocks += [Heading(TITLE), *findings._body()]
    for chapter in with_progress(chapters, "Outcomes"):
        blocks += writer.outcome(chapter, said=findings.warnings)
    methods = methods_text([chapter.studies for chapter in chapters], measure, writer.done)
    save_document(path, [*blocks, Heading("Methods"), *paragraphs([methods])])


class _Writer:
    """Lays out each outcome, and keeps a record of what was done, for the methods."""

    def __init__(self, measure: str, forest: dict[str, Any], depth: int) -> None:
        self.measure, self.depth, self.done = measure, depth, ReportContents()
        self.forest = forest | {"measure": measure}

    def outcome(self, chapter: Chapter, said: list[str]) -> Iterator[Block]:
        """`said` holds the warnings that the report has given already."""
        studies, pool = chapter.studies, chapter.pool
        if self.depth > 1:
            yield Heading(one_line(chapter.title))
        yield from paragraphs([], (text for text in chapter.warnings if text not in said))
        if pool is not None:
            yield from self._pooled(chapter, pool)
        if chapter.plot is not None and not chapter.groupings:  # whose plots have all the studies
            yield from self._forest(chapter.plot, len(studies), "Forest plot of the studies")
        for each in chapter.groupings:
            yield from self._subgroups(each, len(studies), chapter.warnings)
        if pool is not None:
            yield from self._small_studies(pool)
            yield from self._without_each(studies, pool)
            yield from self._fit_of_theta(pool)
        yield Heading("The studies", self.depth)
        yield laid_out(
            "", study_table(studies, self.measure, self.done.pools[-1].options.alpha), None
        )

    def _pooled(self, chapter: Chapter, pool: Pool) -> Iterator[Block]:
        self.done.pools.append(pool)
        yield Heading("Pooled effect", self.depth)
        facts = facts_of(chapter.studies, pool, self.measure)
        yield facts_block({k: v for k, v in facts.items() if k not in ("Outcome", "Method")})
        names = [*filter(pool.gives, dict.fromkeys([self.measure, *TRIAL_MEASURES]))]
        rows = [
            [line_name(name), cell(pool.pooled(name).tolist(), name), *p_and_i2(pool, name)]
            for name in names
        ]
        headings = ["measure", f"estimate ({interval_name(pool.options.alpha)})", "p", "I²"]
        yield laid_out(
            "Each measure, pooled on its own scale", pd.DataFrame(rows, columns=headings), None
        )
        yield from paragraphs(chapter.notes)

    def _forest(self, plot: Callable[..., Axes], n_studies: int, words: str) -> Iterator[Block]:
        if n_studies > _MOST_DRAWN:
            yield from paragraphs([f"{n_studies:,} studies are too many for a forest plot."])
        else:
            yield _picture(plot(None, **self.forest), words)

    def _subgroups(self, grouping: Grouping, n_studies: int, said: list[str]) -> Iterator[Block]:
        self.done.pools += grouping.pools
        self.done.subgroups.append((grouping.by, grouping.test))
        table = grouping.table
        yield Heading(one_line(f"Subgroups by {grouping.by}"), self.depth)
        yield facts_block({"Difference between subgroups": table.facts["Difference"]})
        yield laid_out("", table.tables[0], None)
        yield from paragraphs(table.notes, (text for text in table.warnings if text not in said))
        yield from self._forest(grouping.plot, n_studies, "Forest plot of the subgroups")

    def _small_studies(self, pool: Pool) -> Iterator[Block]:
        yield Heading("Do small studies differ?", self.depth)
        with warnings_held() as cautions:
            funnel = Funnel.of(pool)
            tests = funnel.tests() if len(funnel) >= FEWEST_TO_TEST else None
        if tests is None:
            yield from paragraphs(["Too few studies have events for a funnel plot."])
            return
        self.done.funnels.append((funnel.scale.link_label, list(tests.index)))
        yield _picture(funnel.plot(pool, None), "Funnel plot, with contours of significance")
        if len(tests):
            p_values = [p_text(each, pool.options.alpha) for each in tests["p_value"]]
            table = tests.assign(p_value=p_values).rename_axis("test")
            yield laid_out(
                "Tests of asymmetry", table.round(2).rename(columns={"statistic": "t"}), None
            )
        reading = (
            "If studies are missing from the white area, where results are not significant, some "
            "may have gone unpublished. Small studies can also differ in their patients or quality."
        )
        if left_out := len(pool.studies) - len(funnel):
            reading += f" Studies whose patients all fared alike ({left_out:,}) are left out."
        yield from paragraphs([reading], map(str, cautions))

    def _without_each(self, studies: Studies, whole: Pool) -> Iterator[Block]:
        if studies.n_trials < 2 or not is_estimable(*whole.pooled(self.measure)):
            return
        self.done.leaves_one_out = True
        repooled, measure = without_each(studies, whole), self.measure
        yield Heading("Leaving out each study", self.depth)
        estimates = [pool.pooled(measure)[0] for pool in repooled.pools]
        least, most = (rounded(each, measure) for each in (min(estimates), max(estimates)))
        matters = np.array(
            [_verdict(p, measure) != _verdict(whole, measure) for p in repooled.pools]
        )
        names = repooled.labels.iloc[:, 0][matters]
        which = "no single study" if names.empty else f"each of {listing(names, len(names))}"
        unit = MEASURES[measure].unit
        reading = (
            f"Without one study, {named(measure)} lies from {least} to {most}{unit}. Whether the "
            f"interval shows an effect depends on {which}."
        )
        yield from paragraphs([reading])
        if studies.n_trials <= _MOST_DRAWN:
            ax = repooled.plot([], None, measure=measure, favours=self.forest.get("favours"))
            yield _picture(ax, "The pooled effect without each study")

    def _fit_of_theta(self, pool: Pool) -> Iterator[Block]:
        if (comparison := pool.measure_fits) is None:
            return
        self.done.compares_measures = True
        yield Heading("Does θ fit?", self.depth)
        names = list(SCALES)
        table = {
            "measure": [MEASURES[name].full_name.capitalize() for name in names],
            "evidence against θ": [round(comparison.evidence(name), 1) + 0.0 for name in names],
            "verdict": list(map(comparison.verdict, names)),
        }
        yield laid_out("", pd.DataFrame(table), None)
        better = comparison.better
        verdict = (
            "No measure fits these studies clearly better than θ, which does not show that θ holds."
            if better is None
            else (
                f"A constant {MEASURES[better].full_name} fits these studies clearly better than θ."
            )
        )
        how = "Each measure was given one value for all the studies."
        yield from paragraphs([f"{verdict} {how} Evidence beyond ±{CLEAR} is clear."])


def _verdict(pool: Pool, measure: str) -> int:
    """−1 or +1 if the interval shows a fall or a rise in risk, and otherwise 0."""
    _, low, high = pool.pooled(measure) - MEASURES[measure].null
    return int(low > 0) - int(high < 0)


def _picture(ax: Axes, description: str) -> Block:
    from switchrr.results.plots.images import as_picture

    return as_picture(ax, description)
