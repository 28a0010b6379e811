"""Each command, as calls to the package."""

from __future__ import annotations

import inspect
import re
from argparse import Namespace
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

import switchrr as srr
from switchrr.cli.arguments import MEASURE_OPTIONS, PLANNING, by_column
from switchrr.cli.plans import plan
from switchrr.cli.shown import Harms, Output, Report, ReviewReport
from switchrr.data.columns import has_column, name_meant
from switchrr.data.repeated_rows import unstacked
from switchrr.data.subsets import in_words
from switchrr.errors import InputError, option, warn, warnings_held
from switchrr.meta.studies.cochrane import outcomes_in
from switchrr.results.measure_comparison import disagreements

# As died=U, but not >=99.
_FOR_ONE_COLUMN = re.compile(r"[^<>=!]+=.")
_OF_HARMS = [
    "patient",
    "term",
    "system",
    "severity",
    "exposure",
    "event_subset",
    "patient_subset",
    "overview",
]


def _given(function: Callable[..., Any], arguments: Namespace) -> dict[str, Any]:
    """The options that were given, and that a function takes by the same name."""
    taken = inspect.signature(function).parameters
    return {
        name: value
        for name, value in vars(arguments).items()
        if name in taken and value is not None
    }


def _data(path: str, arguments: Namespace, **options: Any) -> pd.DataFrame:
    options = _given(srr.read_table, arguments) | options
    if any(map(_FOR_ONE_COLUMN.match, arguments.missing_values or [])):
        options["missing_values"] = _missing_by_column(path, arguments, options)
    data = srr.read_table(path, **options)
    return data.set_axis(range(1, len(data) + 1))  # messages count rows as people do


def _missing_by_column(path: str, arguments: Namespace, options: dict[str, Any]) -> dict[str, Any]:
    """What means missing in each of a file's columns, when some are given as COLUMN=TEXT."""
    named = [each.split("=", 1) for each in arguments.missing_values if _FOR_ONE_COLUMN.match(each)]
    everywhere = [each for each in arguments.missing_values if not _FOR_ONE_COLUMN.match(each)]
    options = options | {"missing_values": everywhere}
    with warnings_held():
        columns = srr.read_table(path, **options).columns
    values = {name: list(everywhere) for name in columns}
    for name, text in named:
        if name_meant(name, columns) in values or not _is_in_another_file(name, path, arguments):
            values.setdefault(name_meant(name, columns), []).append(text)
    return values


def _is_in_another_file(name: str, path: str, arguments: Namespace) -> bool:
    """A column that no file of the command has is a slip, which reading then refuses."""
    given = vars(arguments)
    paths: list[Any] = [given.get(each) for each in ("file", "event_file", "patient_file")]
    paths = [each for each in [*paths, *(given.get("harms") or [])] if each]
    if paths.count(path) > 1:  # two sheets of one workbook
        tables = [(path, sheet) for sheet in np.ravel(arguments.sheet)]
    else:
        tables = [(each, None) for each in paths if each != path]
    with warnings_held():
        return any(
            has_column(srr.read_table(each, sheet=sheet, encoding=arguments.encoding), name)
            for each, sheet in tables
        )


def run(arguments: Namespace) -> Output:
    """Do what a command asks."""
    if arguments.command in PLANNING:
        return plan(arguments)
    if arguments.command == "risk":
        return risk(arguments)
    if arguments.command == "adverse-events":
        return adverse_events(arguments)
    analyse = {"trial": trial, "fit": fit, "stratify": stratify, "meta": meta}[arguments.command]
    data = _data(arguments.file, arguments)
    if getattr(arguments, "imputations", None) is None:
        return analyse(data, arguments)
    return _pooled(
        [analyse(part, arguments) for part in unstacked(data, arguments.imputations)], arguments
    )


def _pooled(reports: list[Report], arguments: Namespace) -> Report:
    ci = getattr(arguments, "ci", None) or "score"
    if ci not in ("score", "delta"):
        raise InputError(
            f"Imputations are pooled with --ci score or --ci delta, and not with --ci {ci}."
        )
    first = reports[0]
    if first.characteristics is not None:
        raise InputError(
            "--characteristics would describe imputed values. Run it on the original data."
        )

    def pooled(results: Iterable[Any]) -> srr.PooledImputations:
        return srr.pool_imputations(results, alpha=arguments.alpha, ci=cast(Any, ci))

    if first.subgroups is first.shown:
        main, subgroups = pooled(x.result for x in reports), pooled(x.subgroups for x in reports)
        return replace(first, result=main, subgroups=subgroups)
    result = pooled(each.shown for each in reports)
    tests = None if first.margin_tests is None else result.margin_test()
    return Report(result, measure=first.measure, margin_tests=tests, harms=first.harms)


def trial(data: pd.DataFrame, arguments: Namespace) -> Report:
    formulas = arguments.formula
    options = _given(srr.trial, arguments) | {"formula": formulas if formulas[1:] else formulas[0]}
    if arguments.horizon is not None and len(arguments.horizon) == 1:
        options["horizon"] = arguments.horizon[0]
    has_groups = arguments.by_risk is not None or arguments.score is not None
    if arguments.missing_outcomes and (arguments.subgroups or has_groups) and not arguments.report:
        raise InputError(
            "Run --missing-outcomes without --subgroups or --by-risk, or add --report."
        )
    options["labels"] = _labels(arguments, data)
    result = srr.trial(data=data, **options)
    report = Report(result, measure=arguments.measure, harms=_harms_of_trial(arguments))
    if arguments.characteristics is not None:
        report.characteristics = result.characteristics(arguments.characteristics)
    if arguments.missing_outcomes and not arguments.report:
        report.missing = result.missing()
    elif arguments.missing_outcomes:
        missing, report.has_missing_section = result._missing_in_a_report(True), True
        report.missing = None if isinstance(missing, str) else missing
    if arguments.subgroups is not None:
        report.subgroups = result.subgroups(arguments.subgroups)
    if has_groups:
        groups = {} if arguments.by_risk is None else {"groups": arguments.by_risk}
        report.by_risk = result.by_risk(score=arguments.score, rng=arguments.rng, **groups)
    if arguments.margin is not None and report.shown is result:
        report.margin_tests = result.margin_test()
    return report


def _labels(arguments: Namespace, *frames: pd.DataFrame) -> dict[str, Any]:
    """From COLUMN=NAME and COLUMN:LEVEL=NAME."""
    labels: dict[str, Any] = {}
    for key, name in arguments.labels or []:
        column, has_level, level = key.partition(":")
        if not has_level or any(key in frame.columns for frame in frames):
            labels[key] = (*labels.get(key, ()), name)
            continue
        levels = next((each for each in labels.get(column, ()) if isinstance(each, dict)), None)
        if levels is None:
            labels[column] = (*labels.get(column, ()), levels := {})
        levels[level] = name
    return labels


def _overview(arguments: Namespace) -> dict[str, Any]:
    rows = {}
    for heading, *conditions in arguments.overview or []:
        if not conditions or not all("=" in each for each in conditions):
            raise InputError(
                "--overview takes a heading and then conditions, as in Serious AESER=Y."
            )
        rows[heading] = by_column([each.split("=", 1) for each in conditions], {})
    return rows


def _harms_of_trial(arguments: Namespace) -> srr.AdverseEvents | None:
    own = {name: x for name in _OF_HARMS if (x := getattr(arguments, name)) is not None}
    if arguments.harms is None:
        for name in [*own, *(["harms_treatment"] if arguments.harms_treatment else [])]:
            raise InputError(f"{option[name]} is about harms. Name their two files with --harms.")
        return None
    events, patients = (_data(path, arguments, sheet=None) for path in arguments.harms)
    treatment = arguments.harms_treatment
    treatment = treatment or ("TRT01A" if has_column(patients, "TRT01A") else arguments.treatment)
    own |= {"treatment": treatment, "overview": _overview(arguments), "control": arguments.control}
    return srr.adverse_events(
        events, patients, measure=arguments.measure or "theta", alpha=arguments.alpha, **own
    )


def adverse_events(arguments: Namespace) -> Harms:
    options, sheets = _given(srr.adverse_events, arguments), arguments.sheet or [None]
    if len(sheets) > 2:
        raise InputError("--sheet takes one name, or two: the events', and then the patients'.")
    events = _data(arguments.event_file, arguments, sheet=sheets[0])
    patients = _data(arguments.patient_file, arguments, sheet=sheets[-1])
    options |= {"overview": _overview(arguments), "labels": _labels(arguments, events, patients)}
    result = srr.adverse_events(events, patients, **options)
    has_overview = bool(arguments.overview or arguments.severity or arguments.exposure)
    return Harms(
        result,
        _given(result.table, arguments),
        _given(result._plot_effects, arguments),
        has_overview,
    )


def fit(data: pd.DataFrame, arguments: Namespace) -> Report:
    model = srr.glm(data=data, **_given(srr.glm, arguments))
    result = model.fit(arguments.cov_type, method=arguments.method)
    return Report(result, _given(result.effects, arguments))


def stratify(data: pd.DataFrame, arguments: Namespace) -> Report:
    options = _given(srr.stratified, arguments)
    if arguments.pooled or arguments.marginalize:
        options.pop("ci", None)  # it is meant for the combined effect
    strata = srr.stratified(data=data, **options)
    if arguments.marginalize:
        return Report(strata.marginalize(**_given(strata.marginalize, arguments)))
    return Report(strata.pooled(arguments.pooled, ci=arguments.ci) if arguments.pooled else strata)


def meta(data: pd.DataFrame, arguments: Namespace) -> Report:
    if arguments.sensitivity and arguments.report is None:
        raise InputError("--sensitivity adds to a report. Name its file with --report.")
    is_several = arguments.all_outcomes or _reports_every_outcome(data, arguments)
    if is_several and arguments.report is None and (arguments.subgroups or arguments.modifiers):
        raise InputError("With --all-outcomes, --subgroups and --modifiers need --report.")
    options = _given(srr.meta_analysis, arguments)
    with warnings_held() as held:
        review: Any = (srr.meta_outcomes if is_several else srr.meta_analysis)(data, **options)
    if arguments.report_on:
        review = review.on(arguments.report_on)
    for message in held:
        if not arguments.report_on or str(message) in review.warnings:
            warn(message)
    subsets = [by_column(each, {}) for each in arguments.sensitivity or []]
    report = ReviewReport(
        review,
        whole=review,
        baseline=arguments.baseline,
        is_brief=is_several,
        shows_findings=arguments.report_on is not None,
        certainty=_certainty(arguments.certainty),
        contents={
            "subgroups": arguments.subgroups or None,
            "modifiers": arguments.modifiers,
            "sensitivity": {in_words(each): each for each in subsets},
        },
    )
    if is_several:
        return report
    if arguments.subgroups is not None:
        report.parts += [review.subgroups(by) for by in arguments.subgroups or [None]]
        if report.parts[0]._has_total:
            report.contents["subgroups"] = [each._by for each in report.parts]
        else:
            report.whole, report.contents["subgroups"] = report.parts[0], None
    if arguments.modifiers is not None:
        if arguments.certainty and not (arguments.report or report.parts):
            raise InputError("A meta-regression has no --certainty. Leave it out, or add --report.")
        report.parts.append(review.regress(arguments.modifiers))
    if report.parts:
        report.result = report.parts.pop(0)
    return report


def _certainty(words: list[str] | None) -> Any:
    """One level, a level for each row, or NAME=LEVEL for some."""
    if words is None or not any("=" in word for word in words):
        return words[0] if words and len(words) == 1 else words
    if not all("=" in word for word in words):
        raise InputError("Give --certainty levels alone, or each behind its name, as in 1.1=low.")
    return dict(word.rsplit("=", 1) for word in words)


def _reports_every_outcome(data: pd.DataFrame, arguments: Namespace) -> bool:
    """Whether a report is asked of an export with several outcomes, and none is picked."""
    if arguments.report is None or arguments.outcome or arguments.modifiers or arguments.subgroups:
        return False
    return (found := outcomes_in(data)) is not None and len(found[0]) > 1


def risk(arguments: Namespace) -> Report:
    measure: Any = next(name for name in MEASURE_OPTIONS if getattr(arguments, name) is not None)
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
    return Report(
        result,
        baseline=arguments.baseline,
        comparison=comparison,
        cautions=list(map(str, cautions)),
    )
