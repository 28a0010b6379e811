"""Each command, as calls to the package."""

from __future__ import annotations

import inspect
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

import switchrr as srr
from switchrr.cli.arguments import MEASURE_OPTIONS
from switchrr.errors import InputError, warn
from switchrr.results.measure_comparison import disagreements


@dataclass
class Report:
    """A result, and the options under which it is shown."""

    result: srr.ThetaResult
    options: dict[str, Any] = field(default_factory=dict)
    baseline: list[float] | None = None
    comparison: pd.DataFrame | None = None
    subgroups: srr.TrialSubgroups | None = None
    missing: srr.MissingOutcomes | None = None
    margin_tests: pd.DataFrame | None = None
    measure: str | None = None
    cautions: list[str] = field(default_factory=list)

    @property
    def shown(self) -> srr.ThetaResult:
        """What a table or a plot is of: the subgroups or missing outcomes, if asked for."""
        return self.subgroups or self.missing or self.result

    def summaries(self) -> list[srr.Summary]:
        """What is printed by default."""
        return [self._summary(), *([] if self.shown is self.result else [self.shown._brief()])]

    def table(self) -> pd.DataFrame:
        """What --format csv and json print."""
        table = self.shown.effects(**self.options)
        if self.measure not in (None, "theta"):
            table = table.join(self._on_the_measure())
        if self.margin_tests is not None:
            table = table.join(self.margin_tests.filter(regex="^(margin|p_(below|above).*)$"))
        if self.baseline is not None:
            risks = self._risks().drop(columns="theta")
            table = table.loc[table.index.repeat(len(self.baseline))].reset_index(drop=True)
            table = table.join(risks.loc[:, "baseline":])
            if self.comparison is not None:
                table = table.join(self.comparison.drop(columns="baseline"))
        return table

    def _on_the_measure(self) -> pd.DataFrame:
        """A trial's own measure, in the rows of its effects."""
        table = self.shown._measures()
        assert table is not None
        is_own = table["measure"] == self.measure
        if self.shown is self.result:
            is_own &= table["analysis"] == "adjusted"
        names = {"estimate": "", "conf_low": "_low", "conf_high": "_high"}
        columns = {f"{self.measure}{end}": table[name][is_own].array for name, end in names.items()}
        return pd.DataFrame(columns)

    def paper_table(self) -> srr.Summary:
        """What --table saves."""
        return self._summary() if self.baseline else self.shown.table(**self.options)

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
    """Adds the summary of findings. If `is_brief`, nothing else is printed."""

    is_brief: bool = False

    def summaries(self) -> list[srr.Summary]:
        if self.is_brief:
            return [self.paper_table()]
        summary = self.result.summary()
        if self.baseline is None:
            return [summary]
        findings = self.paper_table()
        unsaid = [message for message in findings.warnings if message not in summary.warnings]
        return [summary, replace(findings, facts={}, warnings=unsaid)]

    def paper_table(self) -> srr.Summary:
        return self.result.table(baseline=self.baseline)


def _given(function: Callable[..., Any], arguments: Namespace) -> dict[str, Any]:
    """The options that were given, and that a function takes by the same name."""
    taken = inspect.signature(function).parameters
    return {
        name: value
        for name, value in vars(arguments).items()
        if name in taken and value is not None
    }


def _data(arguments: Namespace) -> pd.DataFrame:
    data = srr.read_table(arguments.file, **_given(srr.read_table, arguments))
    return data.set_axis(range(1, len(data) + 1))  # messages count rows as people do


def trial(arguments: Namespace) -> Report:
    formulas = arguments.formula
    options = _given(srr.trial, arguments) | {"formula": formulas if formulas[1:] else formulas[0]}
    if arguments.horizon is not None and len(arguments.horizon) == 1:
        options["horizon"] = arguments.horizon[0]
    if arguments.missing_outcomes and arguments.subgroups:
        raise InputError("Run --missing-outcomes and --subgroups one at a time.")
    result = srr.trial(data=_data(arguments), **options)
    if arguments.missing_outcomes:
        return Report(result, missing=result.missing(), measure=arguments.measure)
    subgroups = None if arguments.subgroups is None else result.subgroups(arguments.subgroups)
    tests = None if arguments.margin is None or subgroups else result.margin_test()
    return Report(result, subgroups=subgroups, margin_tests=tests, measure=arguments.measure)


def fit(arguments: Namespace) -> Report:
    model = srr.glm(data=_data(arguments), **_given(srr.glm, arguments))
    if arguments.cluster is None and arguments.cov_type == "cluster":
        raise InputError("Name the column of clusters with --cluster.")
    clusters = None if arguments.cluster is None else {"groups": arguments.cluster}
    cov_type = arguments.cov_type or ("cluster" if clusters else None)
    result = model.fit(cov_type, clusters, method=arguments.method)
    return Report(result, _given(result.effects, arguments))


def stratify(arguments: Namespace) -> Report:
    options = _given(srr.stratified, arguments)
    if arguments.pooled or arguments.marginalize:
        options.pop("ci", None)  # it is meant for the combined effect
    strata = srr.stratified(data=_data(arguments), **options)
    if arguments.marginalize:
        return Report(strata.marginalize(**_given(strata.marginalize, arguments)))
    return Report(strata.pooled(arguments.pooled, ci=arguments.ci) if arguments.pooled else strata)


def meta(arguments: Namespace) -> Report:
    if arguments.all_outcomes:
        return _all_outcomes(arguments)
    review = srr.meta_analysis(_data(arguments), **_given(srr.meta_analysis, arguments))
    if arguments.modifiers is not None:
        return Report(review.regress(arguments.modifiers), baseline=arguments.baseline)
    is_whole = arguments.subgroups is None
    result = review if is_whole else review.subgroups(arguments.subgroups or None)
    return ReviewReport(result, baseline=arguments.baseline)


def _all_outcomes(arguments: Namespace) -> Report:
    options = _given(srr.meta_outcomes, arguments)
    for name in _given(srr.meta_analysis, arguments).keys() - options.keys():
        raise InputError(f"--all-outcomes takes the export as it is. Leave {name}= out.")
    result = srr.meta_outcomes(_data(arguments), **options)
    return ReviewReport(result, baseline=arguments.baseline, is_brief=True)


def risk(arguments: Namespace) -> Report:
    measure = next(name for name in MEASURE_OPTIONS if getattr(arguments, name) is not None)
    result = srr.published(getattr(arguments, measure), measure, **_given(srr.published, arguments))
    compare = arguments.control_risk is not None
    if arguments.plot_kind is None and compare:
        arguments.plot_kind = "measures"
    if not compare or arguments.baseline is None:
        return Report(result, baseline=arguments.baseline)
    comparison = result.compare_measures(arguments.baseline)
    cautions = list(disagreements(comparison, arguments.control_risk))
    for message in cautions:
        warn(message)
    return Report(result, baseline=arguments.baseline, comparison=comparison, cautions=cautions)
