"""What a command prints and saves of its result."""

from __future__ import annotations

from abc import ABC, abstractmethod
from argparse import Namespace
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, cast

import pandas as pd

import switchrr as srr
from switchrr.core.measures import MEASURES, THETA, TRIAL_MEASURES
from switchrr.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from switchrr.meta.review_result import ReviewResult
    from switchrr.results.measures_table import TwoRisksResult

_PLOTS_OF_ONE_ROW = ["measures", "profile", "time", "tipping", "groups", "flow"]
_OF_STUDIES = ["favours", "sort", "columns", "risk_of_bias"]
_OF_PLOTS = {
    "forest": ["plot_axis", *_OF_STUDIES],
    "effects": ["plot_axis", "favours"],
    "leave_one_out": ["plot_axis", "favours"],
    "cumulative": ["plot_axis", "favours", "by"],
}


def _with_measure(effects: pd.DataFrame, result: srr.ThetaResult, name: str | None) -> pd.DataFrame:
    """Add a trial's own measure to the rows of its effects."""
    if name is None or MEASURES[name] is THETA:
        return effects
    table = cast("TwoRisksResult", result).measures()
    is_own = table["measure"] == name
    if "analysis" in table:
        is_own &= table["analysis"] == "adjusted"
    ends = {"estimate": "", "conf_low": "_low", "conf_high": "_high"}
    columns = {f"{name}{end}": table[column][is_own].array for column, end in ends.items()}
    return effects.join(pd.DataFrame(columns))


class Output(ABC):
    """What every command gives."""

    def summaries(self) -> list[srr.Summary]:
        """What is printed by default."""
        return [self.paper_table()]

    @abstractmethod
    def table(self) -> pd.DataFrame:
        """What --format csv and json print."""

    @abstractmethod
    def paper_table(self) -> srr.Summary:
        """What --table saves."""

    @abstractmethod
    def plot(self, arguments: Namespace) -> Axes:
        """What --plot saves."""

    def dropped_rows(self) -> dict[str, str]:
        """What is said beside the bare table."""
        return {}


@dataclass
class Report(Output):
    """A result, and the options under which it is shown."""

    result: srr.ThetaResult
    options: dict[str, Any] = field(default_factory=dict)
    baseline: list[float] | None = None
    comparison: pd.DataFrame | None = None
    subgroups: Any = None
    by_risk: srr.RiskGroups | None = None
    missing: srr.MissingOutcomes | None = None
    has_missing_section: bool = False
    characteristics: srr.Summary | None = None
    harms: srr.AdverseEvents | None = None
    margin_tests: pd.DataFrame | None = None
    measure: str | None = None
    cautions: list[str] = field(default_factory=list)

    @property
    def shown(self) -> srr.ThetaResult:
        """What a table or a plot is of: the groups or the missing outcomes, if asked for."""
        return self.by_risk or self.subgroups or self.missing or self.result

    def summaries(self) -> list[srr.Summary]:
        parts = filter(None, [self.subgroups, self.by_risk, self.missing])
        overview = [] if self.harms is None else [self.harms.overview()]
        first = filter(None, [self.characteristics])
        return [*first, self._summary(), *(part._brief() for part in parts), *overview]

    def _effects(self) -> pd.DataFrame:
        return _with_measure(self.shown.effects(**self.options), self.shown, self.measure)

    def table(self) -> pd.DataFrame:
        table = self._effects()
        if self.margin_tests is not None:
            table = table.join(self.margin_tests.filter(regex="^(margin|p_(below|above).*)$"))
        if self.baseline is not None:
            risks = self._risks().drop(columns=TRIAL_MEASURES, errors="ignore")
            table = table.loc[table.index.repeat(len(self.baseline))].reset_index(drop=True)
            table = table.join(risks.loc[:, "baseline":])
            if self.comparison is not None:
                table = table.join(self.comparison.drop(columns="baseline"))
        return table

    def paper_table(self) -> srr.Summary:
        return self._summary() if self.baseline else self.shown.table(**self.options)

    def plot(self, arguments: Namespace) -> Axes:
        kind = arguments.plot_kind or next(iter(self.shown._plot_kinds()))
        row = {"row": arguments.row} if kind in _PLOTS_OF_ONE_ROW else {}
        forest = _of_plot(arguments, kind)
        shown = self.result if kind == "flow" else self.shown
        return shown.plot(arguments.plot_kind, **self.options, **row, **forest)

    def dropped_rows(self) -> dict[str, str]:
        return self.result._dropped_rows()

    def save(self, path: str, options: dict[str, Any]) -> None:
        """What --report saves."""
        parts = {"characteristics": self.characteristics, "harms": self.harms, **options}
        if isinstance(self.result, srr.TrialReport):
            parts |= {"by_risk": self.by_risk, "missing": self.missing or self.has_missing_section}
        cast(Any, self.result).save(path, self.subgroups, **parts)

    def _risks(self) -> pd.DataFrame:
        return self.result.individualize(self.baseline or [])

    def _summary(self) -> srr.Summary:
        summary = self.result.summary(**self.options)
        if self.baseline is None:
            return summary
        risks = self._risks().loc[:, :"risk_high"].join(self._risks()["reading"])
        tables = summary.tables | {"Risk with treatment": risks}
        if self.comparison is not None:
            tables["Under each measure"] = self.comparison
        return replace(
            summary,
            warnings=summary.warnings + self.cautions,
            tables={name: table.dropna(axis=1, how="all") for name, table in tables.items()},
        )


@dataclass
class ReviewReport(Report):
    """A review, its first subgroups or its regression; and the summary of findings.

    Attributes
    ----------
    whole : result
        What --report saves, with the `contents` that were asked for.
    parts : list of results
        Further subgroups and any regression, which are printed after the result.
    is_brief : bool
        Whether the summary of findings is all that is printed.
    """

    whole: Any = None
    contents: dict[str, Any] = field(default_factory=dict)
    parts: list[Any] = field(default_factory=list)
    is_brief: bool = False
    shows_findings: bool = False
    certainty: Any = None

    @property
    def _review(self) -> ReviewResult:
        return cast("ReviewResult", self.result)

    @property
    def _is_regression(self) -> bool:
        return isinstance(self.result, srr.MetaRegression)

    def summaries(self) -> list[srr.Summary]:
        if self._is_regression:
            return super().summaries()
        if self.is_brief:
            findings = self.paper_table()
            return [replace(findings, notes=findings.notes + self._review._offers())]
        summaries = [self.result.summary(), *(part.summary() for part in self.parts)]
        if self.baseline is not None or self.shows_findings or self.certainty is not None:
            summaries.append(replace(self.paper_table(), facts={}))
        said: list[str] = []
        for i, each in enumerate(summaries):
            summaries[i] = replace(each, warnings=[x for x in each.warnings if x not in said])
            said += each.warnings
        return summaries

    def _effects(self) -> pd.DataFrame:
        if isinstance(self.result, srr.MetaResult):
            return self.result._rows_of(None, [self.result._pool])
        return self._review._own_effects()

    def table(self) -> pd.DataFrame:
        if self.shows_findings and not self._is_regression:
            return self._review.findings(self.baseline)
        return super().table()

    def paper_table(self) -> srr.Summary:
        if self._is_regression:
            return super().paper_table()
        if self.certainty is None:
            return self.result.table(baseline=self.baseline)
        return self._review.grade_table(self.baseline, certainty=self.certainty)

    def save(self, path: str, options: dict[str, Any]) -> None:
        self.whole.save(
            path, baseline=self.baseline, certainty=self.certainty, **self.contents, **options
        )


@dataclass
class Harms(Output):
    """Adverse events, and the options of their table and of their plot."""

    result: srr.AdverseEvents
    layout: dict[str, Any]
    plot_layout: dict[str, Any]
    has_overview: bool

    def summaries(self) -> list[srr.Summary]:
        if not self.has_overview:
            return [self.paper_table()]
        return [self.result.overview(), replace(self.paper_table(), facts={}, warnings=[])]

    def table(self) -> pd.DataFrame:
        counts = self.result.counts
        effects = self.result.effects().drop(columns=counts.columns, errors="ignore")
        return _with_measure(counts.join(effects), self.result, self.result._protocol.measure)

    def paper_table(self) -> srr.Summary:
        return self.result.table(**self.layout)

    def plot(self, arguments: Namespace) -> Axes:
        return self.result.plot(**self.plot_layout)


def _given(arguments: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Collect the named options of a review's plots that the user gave."""
    given = {name: getattr(arguments, name, None) for name in names}
    return {name: value for name, value in given.items() if value is not None}


def _of_plot(arguments: Namespace, kind: str) -> dict[str, Any]:
    """What --plot passes on. An option that neither it nor the report can use is refused."""
    if arguments.command != "meta":
        return {}
    taken = [] if arguments.modifiers and arguments.subgroups is None else _OF_PLOTS.get(kind, [])
    in_report = _OF_STUDIES if arguments.report else []
    for name in _given(arguments, {"plot_axis", "by", *_OF_STUDIES} - {*taken, *in_report}):
        raise InputError(f"--{name.replace('_', '-')} does not apply to the plot {kind!r} here.")
    options = _given(arguments, taken)
    axis = options.pop("plot_axis", None)
    return options | ({"measure": axis} if taken else {})


def of_report(arguments: Namespace) -> dict[str, Any]:
    """What --report passes on."""
    return _given(arguments, ["title", *_OF_STUDIES])
