"""A trial's adverse events, and how they are shown."""

from __future__ import annotations

import copy
import numbers
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from switchrr.core.comparison import RiskComparison
from switchrr.core.counts import Counts
from switchrr.core.measures import THETA, TRIAL_MEASURES
from switchrr.core.multiplicity import MULTIPLICITY, corrected
from switchrr.core.numerics.arrays import Array
from switchrr.core.numerics.tolerances import ROUNDING
from switchrr.data.coding import level_key
from switchrr.data.record import AnalysisRecord
from switchrr.errors import InputError, in_any_case, option
from switchrr.formatting import fixed, percent
from switchrr.results import paper_tables as paper
from switchrr.results.description import Description, RowNames
from switchrr.results.documents.blocks import INDENT
from switchrr.results.effects import arm_labels, effects_table, with_labels
from switchrr.results.forest_rows import Row, footnotes
from switchrr.results.measures_table import TwoRisksResult, measures_table
from switchrr.results.summary import Summary
from switchrr.trials.analysis.protocol import Protocol
from switchrr.trials.harms.overview import Overview
from switchrr.trials.harms.tally import Tally
from switchrr.trials.names import ArmNames

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DESCRIPTIVE = (
    "These comparisons are descriptive: among many terms, some will differ by chance. They assume "
    "that the arms had similar follow-up."
)
_METHODS = (
    "For adverse events a patient counted once in each row, out of all the patients of the arm, "
    "and "
    "the arms were compared by the score test without adjustment."
)
_EVENTS = "“Events” counts every event, of which a patient may have had several."
_TERMS_DRAWN, _ROWS_IN_A_REPORT = 40, 24


class AdverseEvents(TwoRisksResult):
    """The patients with each adverse event, and each arm's comparison with the control.

    ``effects()`` and ``measures()`` have the columns ``system`` and ``term``, where "any" marks a
    total, and with several active arms the treatment's column too.

    ``plot()`` draws each term's risks beside its effect. It takes ``measure=``; ``sort=``, by
    default "effect", and ``min_share=``, as `table` does; ``top=``, how many of the most frequent
    terms to draw, by default 40; and ``arm=``, to draw one active arm alone.

    Attributes
    ----------
    counts : DataFrame
        The patients with the event, and all patients, in the rows of ``effects()``.

    Examples
    --------
    >>> events, patients = map(srr.datasets.load, ["invented_events", "invented_patients"])
    >>> harms = srr.adverse_events(events, patients, event_subset={"TRTEMFL": "Y"},
    ...                            patient_subset={"SAFFL": "Y"}, measure="rr")
    >>> harms.plot(arm="High dose", top=15).figure.savefig("harms.png")
    """

    def __init__(
        self,
        tally: Tally,
        overview: Overview,
        protocol: Protocol,
        names: ArmNames,
        sizes: dict[str, str],
        warnings: list[str],
    ) -> None:
        self._tally, self._overview, self._protocol = tally, overview, protocol
        self._names_of_arms, self._sizes = names, sizes
        self._record = AnalysisRecord(
            arms=tally.arms,
            measure=protocol.measure,
            alpha=protocol.alpha,
            multiplicity=protocol.multiplicity,
        )
        self.alpha, self.warnings = protocol.alpha, warnings
        arms = tally.arms
        name = f"{arms.column}_level" if arms.column in tally.lines else arms.column
        labels = arm_labels(replace(arms, column=name), tally.lines)
        self.counts = with_labels(labels, tally.tables._asdict())
        self._comparison = RiskComparison.of_tables(Counts(*np.array(tally.tables, dtype=float)))
        self._effects = effects_table(labels, self._comparison.theta(self.alpha), "score")
        if (method := protocol.multiplicity) is not None:
            self._effects["p_adjusted"] = corrected(self._comparison.p_to_correct(), method)

    @cached_property
    def _estimates(self) -> paper.TableFigures:
        figures = paper.TableFigures.of(self._effects, self.measures(), self.alpha)
        return replace(figures, wording=self._names_of_arms.wording())

    def _by_arm(self, values: Any) -> Array:
        """Something of each row of `effects`, with the active arms along a first axis."""
        values = np.asarray(values)
        return values.reshape(-1, len(self._tally.lines), *values.shape[1:])

    def _describe(self, in_full: bool = False) -> Description:
        note = f"A patient counts once in each row. {_DESCRIPTIVE}"
        if (method := self._protocol.multiplicity) is not None:
            note += (
                f" The p-values are corrected for all {len(self._effects):,} comparisons, by "
                f"{MULTIPLICITY[method]}. The intervals are not."
            )
        return Description(
            "Adverse events",
            {"Treatment": self._names_of_arms.describe()} | self._sizes,
            {"Counts": self.counts},
            [note],
            counts=self.counts,
            has_measures=True,
            modifiers=[],
            row_names=self._row_names,
            methods=_METHODS,
        )

    def _brief(self) -> Summary:
        return self.table()

    def _row_names(self, row: int) -> RowNames:
        arms, (arm, line) = self._tally.arms, divmod(row, len(self._tally.lines))
        treatment, control = arms.name(arms.active[arm]), arms.name(arms.levels[0])
        return RowNames(self._tally.names[line], treatment, control)

    def _sort_keys(self, sort: str, measure: str, active: Any = slice(None)) -> list[Array]:
        sort = in_any_case("sort", sort, ["frequency", "effect", "name"])
        if sort == "name":
            return []
        if sort == "frequency":
            return [self._tally.frequency]
        estimates = self._by_arm(self._estimates.values[measure][:, 0])[active]
        return [np.fmax.reduce(estimates), self._tally.frequency]

    def _is_common(self, min_share: float, arms: Any = slice(None)) -> Array:
        """Whether a line is a term that so many had in one of some arms."""
        if not isinstance(min_share, numbers.Real) or not 0 <= min_share <= 1:
            raise InputError(
                f"{option.min_share(min_share)} must lie from 0 to 1. Write 5% as 0.05."
            )
        greatest = self._tally.shares[:, arms].max(axis=1)
        return self._tally.is_term & (greatest > 0) & (greatest >= min_share * (1 - ROUNDING))

    def table(  # type: ignore[override]
        self,
        measures: str | Sequence[str] | None = None,
        *,
        sort: Literal["frequency", "effect", "name"] = "frequency",
        min_share: float = 0.0,
        n_events: bool = False,
    ) -> Summary:
        """Lay out each system with its terms under it, and the patients of each arm who had them.

        Parameters
        ----------
        measures : list of str, optional
            As in `ThetaResult.table`. By default the one that `adverse_events` was given.
        sort : {"frequency", "effect", "name"}
            The order of the systems, and of the terms in each: from the most patients down; from
            the greatest rise in any arm down, on the first measure; or by the alphabet.
        min_share : float
            Shows only the terms that at least this share of some arm had, and their systems. The
            totals and the corrected p-values are still of all terms.
        n_events : bool
            Adds the number of events beside the patients, of whom each may have had several.

        Returns
        -------
        Summary
            Print it, or save it as text, HTML, LaTeX, Markdown, CSV or Word.

        Examples
        --------
        >>> events, patients = map(srr.datasets.load, ["invented_events", "invented_patients"])
        >>> harms = srr.adverse_events(events, patients, event_subset={"TRTEMFL": "Y"},
        ...                            patient_subset={"SAFFL": "Y"}, system="AEBODSYS")
        >>> harms.table("rd", min_share=0.05).save("harms.docx")
        """
        tally, own = self._tally, self._protocol.measure
        names = paper.measure_names(own if measures is None else measures, self._estimates.values)
        first = next((name for name in names if name in TRIAL_MEASURES), own)
        is_shown = self._is_common(min_share)
        is_shown[[0, *tally.system_lines[is_shown]]] = True
        order = tally.in_order(*self._sort_keys(sort, first))
        shown = order[is_shown[order]]
        is_indented = tally.is_term & ("system" in tally.lines)
        columns = [("", np.where(is_indented, INDENT + tally.names, tally.names)[shown])]
        columns += self._count_columns(
            tally.affected[shown], tally.n_events[shown] if n_events else None
        )
        rows = np.arange(len(tally.arms.active))[:, None] * len(tally.lines) + shown
        table = _side_by_side(columns + self._effect_columns(self._estimates, rows, names))
        about = self._describe()
        notes = [*paper.explanations(names), *about.notes, *[_EVENTS] * n_events]
        if min_share:
            notes.append(
                f"Terms are shown if at least {percent(min_share)} of the patients of some arm had "
                "them. The totals count all terms."
            )
        return Summary(about.title, about.facts, {"": table}, notes, list(self.warnings))

    def overview(self, measures: str | Sequence[str] | None = None) -> Summary:
        """Lay out the table that opens a safety section.

        Its rows are any event, and then what `adverse_events` was given: the kinds of event in
        ``overview=``, each patient's worst ``severity=``, and the median ``exposure=``.

        Parameters
        ----------
        measures : list of str, optional
            As in `table`.

        Returns
        -------
        Summary

        Examples
        --------
        >>> events, patients = map(srr.datasets.load, ["invented_events", "invented_patients"])
        >>> harms = srr.adverse_events(events, patients, event_subset={"TRTEMFL": "Y"},
        ...                            patient_subset={"SAFFL": "Y"},
        ...                            overview={"Serious": {"AESER": "Y"}})
        >>> harms.overview().tables[0].iloc[:, 0].tolist()
        ['Any event', 'Serious']
        """
        own, labels, patients = self._overview, self._names_of_arms.labels, self._tally.patients
        names = paper.measure_names(measures or self._protocol.measure, self._estimates.values)
        affected, n_events = np.array(list(own.kinds.values())).swapaxes(0, 1)
        tables = Tally(
            pd.DataFrame(index=range(len(affected))), affected, patients, self._tally.arms, n_events
        ).tables
        comparison = RiskComparison.of_tables(Counts(*np.array(tables, dtype=float)))
        effects = effects_table(None, comparison.theta(self.alpha), "score")
        every = measures_table(effects, comparison.risks, comparison.all_limits(self.alpha))
        figures = replace(
            paper.TableFigures.of(effects, every, self.alpha), wording=self._estimates.wording
        )
        rows = np.arange(len(effects)).reshape(-1, len(affected))
        columns = [("", list(own.kinds)), *self._count_columns(affected, n_events)]
        table = _side_by_side(columns + self._effect_columns(figures, rows, names))
        order, further = self._names_of_arms.order, list[tuple[str, list[str]]]()
        if own.worst:
            further.append(("Worst severity", []))
            further += [
                (
                    INDENT + labels.level(own.severity, level),
                    [_with_share(n[i], patients[i]) for i in order],
                )
                for level, n in own.worst.items()
            ]
        if own.exposures is not None:
            further.append(
                (f"{own.exposure}, median", [fixed(own.exposures[i], 1, []) for i in order])
            )
        for name, cells in further:
            line = [name, *[""] * (table.shape[1] - 1)]
            line[1 : 1 + 2 * len(cells) : 2] = cells
            table.loc[len(table)] = line
        notes = [
            *paper.explanations(names),
            f"A patient counts once in each row. {_DESCRIPTIVE}",
            _EVENTS,
        ]
        return Summary(
            "Overview of adverse events",
            self._describe().facts,
            {"": table},
            notes,
            list(self.warnings),
        )

    def _named_as(self, names: list[str]) -> AdverseEvents:
        """Copy the result, with other names for its arms."""
        renamed, own = copy.copy(self), self._names_of_arms
        vars(renamed).pop("_estimates", None)
        levels = dict(zip(map(level_key, own.arms.levels), names, strict=True))
        renamed._names_of_arms = copy.copy(own)
        renamed._names_of_arms.labels = replace(
            own.labels, levels={**own.labels.levels, own.arms.column: levels}
        )
        return renamed

    def _in_a_report(self, measure: str) -> tuple[list[Summary], Iterator[tuple[Axes, str]]]:
        """The tables and the plot of a trial's paper, whose measure stands in for θ."""
        measure = measure if self._protocol.measure == THETA.name else self._protocol.measure
        by_term = replace(self.table(measure, n_events=True), title="Adverse events by term")
        unmarked, top = copy.copy(self), _ROWS_IN_A_REPORT // len(self._tally.arms.active)
        unmarked.warnings = []  # the paper gives each once

        def pictures() -> Iterator[tuple[Axes, str]]:
            yield (
                unmarked.plot(measure=measure, top=max(top, 1)),
                "The most frequent adverse events",
            )

        return [self.overview(measure), by_term], pictures()

    def _arm_name(self, arm: int) -> str:
        return self._names_of_arms.of(self._tally.arms.levels[arm])

    def _count_columns(self, affected: Array, n_events: Array | None) -> list[tuple[str, Any]]:
        columns: list[tuple[str, Any]] = []
        for arm in self._names_of_arms.order:
            n = self._tally.patients[arm]
            columns.append(
                (
                    f"{self._arm_name(arm)} (N = {n:,})",
                    [_with_share(e, n) for e in affected[:, arm]],
                )
            )
            if n_events is not None:
                columns.append(("events", [f"{each:,}" for each in n_events[:, arm]]))
        return columns

    def _effect_columns(
        self, figures: paper.TableFigures, rows: Array, measures: list[str]
    ) -> list[tuple[str, Any]]:
        """`rows` picks the figures' rows for each active arm."""
        columns = []
        for arm in filter(None, self._names_of_arms.order):
            estimates = replace(figures.take(rows[arm - 1]), beside=figures.take(rows.ravel()))
            cells = estimates.columns(measures)
            if "p_adjusted" in estimates.p_values:
                cells["corrected p"] = estimates.tests()["p_adjusted"]
            whose = f"{self._arm_name(arm)}: " if len(rows) > 1 else ""
            columns += [(whose + name, texts) for name, texts in cells.items()]
        return columns

    def _plot_effects(  # type: ignore[override]
        self,
        ax: Axes | None,
        measure: str | None = None,
        sort: str = "effect",
        min_share: float = 0.0,
        top: int = _TERMS_DRAWN,
        arm: Any = None,
    ) -> Axes:
        from switchrr.trials.harms.plot import plot_harms

        tally, measure = self._tally, self._protocol.measure_or(measure)
        active = np.arange(len(tally.arms.active)) if arm is None else self._position_of(arm)
        lines, caption = self._lines_to_draw([0, *active + 1], min_share, top)
        order = tally.ranked(*self._sort_keys(sort, measure, active))
        lines = order[np.isin(order, lines)]
        arms = np.tile(active + 1, len(lines))
        rows = ((active * len(tally.lines)) + lines[:, None]).ravel()
        estimates, counts = self._estimates.take(rows), self.counts.iloc[rows]
        left = [
            [
                text
                for name in tally.distinct_names[lines]
                for text in [name, *[""] * (len(active) - 1)]
            ]
        ]
        left += [[self._arm_name(each) for each in arms]] * (len(active) > 1)
        left += paper.counts_across(counts, share=False).values()
        header = Row(
            [*[""] * (len(left) - 2), *(name for name, _ in estimates.wording.arms(capitals=True))],
            [paper.heading(measure, self.alpha)],
        )
        drawn = [
            Row(texts, [figure], "square", *values)
            for *texts, figure, values in zip(
                *left, estimates.cells(measure), estimates.drawn(measure), strict=True
            )
        ]
        risks = np.array(self._comparison.risks[:2])[:, rows]
        names = {each: self._arm_name(each) for each in [0, *active + 1]}
        notes = [f"{caption} {_DESCRIPTIVE}", *footnotes(self.warnings)]
        return plot_harms(
            header, drawn, risks=risks, arms=arms, names=names, notes=notes, measure=measure, ax=ax
        )

    def _position_of(self, arm: Any) -> Array:
        if not (code := self._tally.arms.code(arm)):
            raise InputError(f"{option.arm(arm)} is the control. Name an arm to compare with it.")
        return np.array([code - 1])

    def _lines_to_draw(self, arms: list[int], min_share: float, top: int) -> tuple[Array, str]:
        if not isinstance(top, numbers.Integral) or top < 1:
            raise InputError(f"{option.top(top)} must be a whole number of terms, from 1 up.")
        order = self._tally.ranked(self._tally.affected[:, arms].sum(axis=1))
        lines = order[self._is_common(min_share, arms)[order]]
        if not len(lines):
            return np.zeros(1, dtype=np.intp), "No term is common enough to be shown."
        which = f"The {top:,} most frequent of" if len(lines) > top else "All"
        had = f" that at least {percent(min_share)} of an arm had" if min_share else ""
        return lines[:top], f"{which} {len(lines):,} terms{had}."


def _with_share(n: int, patients: int) -> str:
    return f"{n:,} ({paper.share_text(n, patients)})"


def _side_by_side(columns: list[tuple[str, Any]]) -> pd.DataFrame:
    """Headings may repeat."""
    return pd.concat([pd.Series(cells, name=name, dtype=object) for name, cells in columns], axis=1)
