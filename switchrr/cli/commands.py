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
from switchrr.errors import InputError


@dataclass
class Report:
    """A result, and the options under which it is shown."""

    result: srr.ThetaResult
    options: dict[str, Any] = field(default_factory=dict)
    baseline: list[float] | None = None
    compare: bool = False

    def table(self) -> pd.DataFrame:
        """What --format csv and json print."""
        table = self.result.effects(**self.options)
        if self.baseline is not None:
            risks = self.result.individualize(self.baseline).drop(columns="theta")
            table = table.merge(risks, how="cross")
            if self.compare:
                table = table.join(
                    self.result.compare_measures(self.baseline).drop(columns="baseline")
                )
        return table

    def summary(self) -> srr.Summary:
        """What is printed otherwise."""
        summary = self.result.summary(**self.options)
        if self.baseline is None:
            return summary
        risks = self.result.individualize(self.baseline)[
            ["baseline", "risk", "risk_low", "risk_high", "reading"]
        ]
        tables = summary.tables | {"Risk with treatment": risks}
        if self.compare:
            tables["Under each measure"] = self.result.compare_measures(self.baseline)
        return replace(
            summary,
            tables={name: table.dropna(axis=1, how="all") for name, table in tables.items()},
        )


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
    if arguments.pooled and "ci" in options:
        raise InputError("--pooled has an interval of its own. Leave --ci out.")
    if arguments.marginalize:
        options.pop("ci", None)  # it is meant for the marginal effect
    strata = srr.stratified(data=_data(arguments), **options)
    if arguments.marginalize:
        return Report(strata.marginalize(**_given(strata.marginalize, arguments)))
    return Report(strata.pooled(arguments.pooled) if arguments.pooled else strata)


def meta(arguments: Namespace) -> Report:
    review = srr.meta_analysis(_data(arguments), **_given(srr.meta_analysis, arguments))
    if arguments.subgroups is not None:
        return Report(review.subgroups(arguments.subgroups or None))
    return Report(review if arguments.modifiers is None else review.regress(arguments.modifiers))


def risk(arguments: Namespace) -> Report:
    measure = next(name for name in MEASURE_OPTIONS if getattr(arguments, name) is not None)
    result = srr.published(getattr(arguments, measure), measure, **_given(srr.published, arguments))
    compare = arguments.control_risk is not None
    if arguments.plot_kind is None and compare:
        arguments.plot_kind = "measures"
    return Report(result, baseline=arguments.baseline, compare=compare)
