"""A review's report as one file, with its plots."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from switchrr.core.measures import MEASURES, SCALES, THETA, TRIAL_MEASURES
from switchrr.core.progress import with_progress
from switchrr.data.formulas.modifier_grid import continuous_columns
from switchrr.errors import InputError, doubt_in, listing, option, warnings_held
from switchrr.formatting import interval_name, p_text
from switchrr.meta.asymmetry import FEWEST_TO_TEST, Funnel
from switchrr.meta.layout.findings import TITLE, p_and_i2
from switchrr.meta.layout.forest import draw, study_table
from switchrr.meta.layout.methods_text import ReportContents, facts_of, methods_text
from switchrr.meta.moderators import MetaRegression
from switchrr.meta.sensitivity import by_other_model, studies_in, without_each
from switchrr.meta.studies.studies import Studies
from switchrr.results.cells import cell
from switchrr.results.display import laid_out
from switchrr.results.documents.blocks import Block, Heading, one_line
from switchrr.results.forest_rows import Forest
from switchrr.results.meaning import THETA_ASIDE, is_estimable, named, rounded
from switchrr.results.paper_tables import heading, line_name
from switchrr.results.summary import (
    REPORT_SUFFIXES,
    Summary,
    facts_block,
    paragraphs,
    save_document,
)
from switchrr.results.writing import suffix_of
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
    forest: Callable[..., Forest]
    pools: Sequence[Pool]
    test: str


class Chapter(NamedTuple):
    """One outcome. It has no `pool`, and no `forest` of that, if its subgroups have no total."""

    title: str
    studies: Studies
    pool: Pool | None
    forest: Callable[..., Forest] | None
    groupings: list[Grouping]
    notes: list[str]
    warnings: list[str]


class Extras(NamedTuple):
    """What else ``save`` was asked for. `names` are those that `modifiers` may use."""

    forest: dict[str, Any]
    sensitivity: Mapping[str, Any] | None
    modifiers: str | None
    names: Mapping[str, Any]


def write_report(
    path: str | os.PathLike[str],
    title: str,
    findings: Summary,
    chapters: Sequence[Chapter],
    extras: Extras,
) -> None:
    """The summary of findings comes first, with every warning. A lone outcome needs no heading."""
    is_paper = suffix_of(path, REPORT_SUFFIXES) == ".docx"
    subsets = _subsets_of(chapters, extras.sensitivity)
    writer = _Writer(extras, is_paper, depth=1 if len(chapters) == 1 else 2)
    writer.said |= {*map(doubt_in, findings.warnings)}
    blocks: list[Block] = [Heading(one_line(title), 0), facts_block(findings.facts)]
    blocks += [Heading(TITLE), *findings._for_readers()._body()]
    for chapter, own in zip(with_progress(chapters, "Outcomes"), subsets, strict=True):
        blocks += writer.outcome(chapter, own)
    methods = methods_text([chapter.studies for chapter in chapters], writer.done)
    save_document(path, [*blocks, Heading("Methods"), *paragraphs([methods])])


def _subsets_of(chapters: Sequence[Chapter], subsets: Any) -> list[dict[str, Studies]]:
    """Each chapter's studies in each sensitivity analysis. Only some outcomes need have a level."""
    subsets = {} if subsets is None else subsets
    if not isinstance(subsets, Mapping) or any(np.isscalar(each) for each in subsets.values()):
        raise InputError(
            f"{option.sensitivity} takes a subset under each heading, as in "
            '{"Low risk of bias": {"bias": "low"}}.'
        )
    found: list[dict[str, Studies]] = [{} for _ in chapters]
    for name, subset in subsets.items():
        errors = []
        for own, studies in zip(found, (chapter.studies for chapter in chapters), strict=True):
            if studies.outcome and not isinstance(subset, Mapping):
                raise InputError(
                    "In a table of several outcomes, give each sensitivity analysis as a dict of "
                    'levels, such as {"bias": "low"}.'
                )
            try:
                own[str(name)] = studies_in(studies, subset)
            except InputError as error:
                own[str(name)] = studies.take(slice(0))
                errors.append(error)
        if len(errors) == len(chapters):
            raise errors[0]
    return found


class _Writer:
    """Lays out each outcome, and keeps a record of what was done, for the methods.

    `said` holds the warnings that have been given, since each is given once.
    """

    def __init__(self, extras: Extras, is_paper: bool, depth: int) -> None:
        self.extras, self.is_paper, self.depth = extras, is_paper, depth
        self.done, self.said = ReportContents(), set[str]()

    def outcome(self, chapter: Chapter, subsets: dict[str, Studies]) -> Iterator[Block]:
        studies, pool = chapter.studies, chapter.pool
        if self.depth > 1:
            self.said = {*map(doubt_in, chapter.warnings)}
            yield Heading(one_line(chapter.title))
            if chapter.warnings:
                yield from paragraphs(
                    ["See the warnings about this outcome, under the summary of findings."]
                )
        if pool is not None:
            yield from self._pooled(chapter, pool)
        if chapter.forest is not None and not chapter.groupings:  # whose plots have all the studies
            yield from self._studies_forest(
                chapter.forest, len(studies), "Forest plot of the studies"
            )
        for each in chapter.groupings:
            yield from self._subgroups(each, len(studies))
        if pool is not None:
            yield from self._regression(studies, pool)
            yield from self._small_studies(pool)
            yield from self._sensitivity(studies, pool, subsets)
            yield from self._without_each(studies, pool)
            yield from self._fit_of_measure(pool)
        yield Heading("The studies", self.depth)
        shown = pool or Pool(studies.effects, self.done.pools[-1].options)
        yield laid_out("", study_table(studies, shown), None)

    def _warnings(self, texts: Iterable[str]) -> Sequence[Block]:
        new = [text for text in dict.fromkeys(map(doubt_in, texts)) if text not in self.said]
        self.said.update(new)
        return paragraphs([], new)

    def _pooled(self, chapter: Chapter, pool: Pool) -> Iterator[Block]:
        self.done.pools.append(pool)
        yield Heading("Pooled effect", self.depth)
        facts = facts_of(chapter.studies, pool)
        hidden = ("Outcome", "Columns", *(("Method", "Subset") if self.depth == 1 else ()))
        yield facts_block({name: text for name, text in facts.items() if name not in hidden})
        names = [*filter(pool.gives, dict.fromkeys([pool.options.measure, *TRIAL_MEASURES]))]
        rows = [
            [line_name(name), cell(pool.pooled(name).tolist(), name), *p_and_i2(pool, name)]
            for name in names
        ]
        headings = ["measure", f"estimate ({interval_name(pool.options.alpha)})", "p", "I²"]
        yield laid_out(
            "Each measure, pooled on its own scale", pd.DataFrame(rows, columns=headings), None
        )
        notes = [THETA_ASIDE] if THETA.name in names[1:] else []
        if pool.options.method == "peto":
            notes.append("The odds ratio is Peto's, and the other measures are Mantel–Haenszel's.")
        yield from paragraphs([*notes, *map(doubt_in, chapter.notes)])

    def _studies_forest(
        self, forest: Callable[..., Forest], n_studies: int, words: str
    ) -> Iterator[Block]:
        if n_studies > _MOST_DRAWN:
            yield from paragraphs([f"{n_studies:,} studies are too many for a forest plot."])
        else:
            yield from self._drawn(forest([], **self.extras.forest), words)

    def _drawn(self, forest: Forest, words: str) -> Iterator[Block]:
        for page, part in forest.pages() if self.is_paper else [(forest, slice(None))]:
            yield _picture(draw(page, None, part), words)

    def _subgroups(self, grouping: Grouping, n_studies: int) -> Iterator[Block]:
        self.done.pools += grouping.pools
        self.done.subgroups.append((grouping.by, grouping.test))
        table = grouping.table
        yield Heading(one_line(f"Subgroups by {grouping.by}"), self.depth)
        yield facts_block({"Difference between subgroups": table.facts["Difference"]})
        yield laid_out("", table.tables[0], None)
        yield from paragraphs(table.notes)
        yield from self._warnings(table.warnings)
        yield from self._studies_forest(grouping.forest, n_studies, "Forest plot of the subgroups")

    def _regression(self, studies: Studies, pool: Pool) -> Iterator[Block]:
        if (modifiers := self.extras.modifiers) is None:
            return
        yield Heading("Meta-regression", self.depth)
        try:
            fit = MetaRegression(studies, pool, modifiers, self.extras.names, [])
        except InputError:
            if self.depth == 1:
                raise
            yield from paragraphs(["It could not be fitted to the studies of this outcome."])
            return
        self.done.modifiers, facts = modifiers, fit._describe().facts
        yield facts_block(
            {
                name: facts[name]
                for name in ("Modifiers", "Method", "Studies", "Modification", "Left over")
            }
        )
        p_values = [p_text(each, fit.alpha) for each in fit.coefficients["p_value"]]
        yield laid_out(
            f"Coefficients, on {fit.scale}", fit.coefficients.assign(p_value=p_values), None
        )
        yield from self._warnings(fit.warnings)
        if len(continuous_columns(fit._design)) == 1:
            yield _picture(fit.plot("modifier"), "The effect along the modifier")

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
            caption = f"Tests of asymmetry, on {funnel.scale.link_label}"
            yield laid_out(caption, table.round(2).rename(columns={"statistic": "t"}), None)
        reading = (
            "If studies are missing from the white area, where results are not significant, some "
            "may have gone unpublished. Small studies can also differ in their patients or quality."
        )
        if left_out := len(pool.studies) - len(funnel):
            reading += f" Studies whose patients all fared alike ({left_out:,}) are left out."
        yield from paragraphs([reading])
        yield from self._warnings(each._text for each in cautions)

    def _sensitivity(
        self, studies: Studies, whole: Pool, subsets: dict[str, Studies]
    ) -> Iterator[Block]:
        measure, other = whole.options.measure, by_other_model(whole)
        analyses = {
            name: (part, Pool(part.effects, whole.options)) for name, part in subsets.items()
        }
        if len(studies) > 1 and not whole.eventless:
            self.done.compares_models = True
            model = other.options.describe()
            analyses[model[0].upper() + model[1:]] = studies, other
        if not analyses:
            return
        self.done.subsets += subsets
        yield Heading("Sensitivity analyses", self.depth)
        rows = [
            [
                name,
                part.n_trials,
                cell(pool.pooled(measure).tolist(), measure),
                *p_and_i2(pool, measure),
            ]
            if len(part)
            else [name, 0, "–", "–", "–"]
            for name, (part, pool) in [("Main analysis", (studies, whole)), *analyses.items()]
        ]
        headings = ["analysis", "studies", heading(measure, whole.options.alpha), "p", "I²"]
        yield laid_out("", pd.DataFrame(rows, columns=headings), None)
        differing = [
            f"“{name}”"
            for name, (part, pool) in analyses.items()
            if len(part) and pool.gives(measure) and pool.verdict() != whole.verdict()
        ]
        reading = "Each agrees with the main analysis on whether an effect is shown."
        if differing:
            reading = (
                "On whether an effect is shown, the main analysis differs from "
                f"{' and '.join(differing)}."
            )
        yield from paragraphs([reading])

    def _without_each(self, studies: Studies, whole: Pool) -> Iterator[Block]:
        measure = whole.options.measure
        if studies.n_trials < 2 or not is_estimable(*whole.pooled(measure)):
            return
        self.done.leaves_one_out = True
        repooled = without_each(studies, whole)
        yield Heading("Leaving out each study", self.depth)
        estimates = [pool.pooled(measure)[0] for pool in repooled.pools]
        least, most = (rounded(end(estimates), measure) for end in (np.nanmin, np.nanmax))
        matters = [
            pool.gives(measure) and pool.verdict() != whole.verdict() for pool in repooled.pools
        ]
        names = repooled.labels.iloc[:, 0][np.array(matters)]
        reading = (
            f"With one study left out, {named(measure)} lies from {least} to "
            f"{most}{MEASURES[measure].unit}. "
        )
        if names.empty:
            reading += "No single study decides whether an effect is shown."
        else:
            which = f"any one of {listing(names, len(names))}" if len(names) > 1 else listing(names)
            reading += f"Leaving out {which} changes whether an effect is shown."
        yield from paragraphs([reading])
        if studies.n_trials <= _MOST_DRAWN:
            forest = repooled.forest([], favours=self.extras.forest.get("favours"))
            yield from self._drawn(forest, "The pooled effect without each study")

    def _fit_of_measure(self, pool: Pool) -> Iterator[Block]:
        if (comparison := pool.measure_fits) is None:
            return
        self.done.compares_measures, own = True, pool.options.measure
        yield Heading(
            "Does θ fit?" if pool.options.is_on_theta else "Which measure fits?", self.depth
        )
        names = [name for name in MEASURES if name != own]
        table = {
            "measure": [MEASURES[name].full_name.capitalize() for name in names],
            f"evidence against {named(own)}": [
                round(comparison.evidence(name, own), 1) + 0.0 for name in names
            ],
            "verdict": [comparison.verdict(name, own) for name in names],
        }
        yield laid_out("", pd.DataFrame(table), None)
        verdict = (
            f"No measure fits these studies clearly better than {named(own)}, which does not show "
            "that it is constant."
        )
        if (better := comparison.better_than(own, SCALES)) is not None:
            verdict = (
                f"A constant {MEASURES[better].full_name} fits these studies clearly better than "
                f"{named(own)}."
            )
        how = "Each measure was given one value for all the studies."
        yield from paragraphs([f"{verdict} {how} Evidence beyond ±{CLEAR} is clear."])


def _picture(ax: Axes, description: str) -> Block:
    from switchrr.results.plots.images import as_picture

    return as_picture(ax, description)
