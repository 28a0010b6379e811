"""A trial's subgroups, one variable at a time."""

from __future__ import annotations

import ast
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from switchrr.core.progress import with_progress
from switchrr.data.columns import name_meant
from switchrr.data.formulas.slips import in_a_formula, outcome_columns
from switchrr.data.labels import joined
from switchrr.data.sample import Sample
from switchrr.data.shared_frame import SharedFrame
from switchrr.errors import InputError, about, listing, show, suggestion
from switchrr.formatting import p_text
from switchrr.results.description import Description
from switchrr.results.forest_rows import Row
from switchrr.results.patient_rows import PatientRows, stratum_of
from switchrr.trials.analysis.comparisons import Analysis, analyse
from switchrr.trials.analysis.outcome import Outcome
from switchrr.trials.imputed import PooledTrial, pooled_analysis
from switchrr.trials.outcomes import Outcomes
from switchrr.trials.result import LevelsResult
from switchrr.trials.stack import StackedAnalyses

# A number column with more values than this is taken to be a measurement.
_MOST_NUMBERS = 10


class _Split(NamedTuple):
    """One outcome, by the levels of one variable. `name` and `level_names` are for a reader."""

    variable: Any
    analysis: Analysis
    n_left_out: int
    name: str = ""
    level_names: Sequence[str] = ()

    @property
    def levels(self) -> list[Any]:
        return self.analysis.cohort.labels.iloc[:, 0].tolist()


class TrialSubgroups(LevelsResult):
    """The effect in the subgroups of a trial, with a test of interaction for each variable.

    ``effects()`` has the columns ``variable`` and ``level`` in front, and ``p_interaction`` at the
    end. That test is on the report's measure, for each active arm by itself. ``plot()`` draws the
    forest plot, on another scale with ``measure=``, and ``table()`` lays it out for a paper. Each
    tests for interaction on the scale that it shows.

    Attributes
    ----------
    counts : DataFrame
        ``events1``, ``n1``, ``events0`` and ``n0``, unweighted, in the rows of ``effects()``.

    Examples
    --------
    >>> data = srr.datasets.load("indomethacin")
    >>> report = srr.trial("pancreatitis ~ age + risk", data, treatment="indomethacin")
    >>> report.subgroups("sex").counts
      variable   level  events1   n1  events0   n0
    0      sex  female       20  229       43  247
    1      sex    male        7   66        9   60
    """

    def __init__(
        self, outcomes: Outcomes, frame: pd.DataFrame, variables: Any, names: Mapping[str, Any]
    ) -> None:
        self._outcomes, self._variables = outcomes, _by_heading(variables)
        self._splits: dict[Any, list[_Split]] = {label: [] for label in outcomes.by_label}
        table, warned = SharedFrame(frame), list[str]()
        for label, outcome in with_progress(outcomes.by_label.items(), "Outcomes"):
            for heading, variable in with_progress(self._variables.items(), "Subgroups"):
                subject = (f"{label}, by" if outcomes.is_list else "By") + f" {heading}"
                with about(subject, warned) as warnings:
                    split = _split(outcome, table, heading, variable, dict(names))
                    warnings += outcome.further_warnings(split.analysis)
                self._splits[label].append(_named(split, variable, outcomes, frame))
        self._stack_splits(warned)

    def _stack_splits(self, warned: list[str]) -> None:
        outcomes = self._outcomes
        pairs = [(label, split) for label, splits in self._splits.items() for split in splits]
        labels = outcomes.labels(
            [(label, split.analysis) for label, split in pairs],
            variable=[split.variable for _, split in pairs],
        )
        levels = [split.levels * len(split.analysis.sample.arms.active) for _, split in pairs]
        labels["level"] = pd.Series([level for each in levels for level in each], dtype=object)
        super().__init__(labels, [split.analysis for _, split in pairs], warned)

    def _stacked(self, labels: pd.DataFrame, analyses: list[Analysis]) -> StackedAnalyses:
        stack = super()._stacked(labels, analyses)
        rows = [
            (split.name, level)
            for splits in self._splits.values()
            for split in splits
            for level in list(split.level_names) * len(split.analysis.sample.arms.active)
        ]
        names, levels = zip(*rows, strict=True)
        return replace(stack, shown_labels=stack.shown_labels.assign(variable=names, level=levels))

    def _pooled_kind(self) -> Any:
        return PooledTrial

    def _pooled_with(self, imputed: Sequence[TrialSubgroups], outcomes: Outcomes) -> TrialSubgroups:
        """These subgroups over all imputations, given the outcomes that were pooled."""
        pooled = object.__new__(TrialSubgroups)
        pooled._outcomes, pooled._variables = outcomes, self._variables
        pooled._splits = {
            label: [
                split._replace(
                    analysis=pooled_analysis(
                        [x._splits[label][i].analysis for x in imputed], outcomes.protocol.alpha
                    )
                )
                for i, split in enumerate(splits)
            ]
            for label, splits in self._splits.items()
        }
        pooled._stack_splits([])
        return pooled

    def _rows_for(self, patients: pd.DataFrame) -> PatientRows:
        """Each variable gives a patient one θ for each outcome and active arm."""
        rows, firsts, columns, start = [], [], [], 0
        for analysis in self._analyses:
            design = analysis.sample.designs["modifiers"]
            level = stratum_of(design, patients)
            for first in range(start, start + len(analysis), analysis.cohort.n_levels):
                rows.append(np.where(level < 0, -1, first + level))
                firsts.append(first)
            start += len(analysis)
            columns += design.formula.columns
        comparisons = self._labels.iloc[firsts, :-1]
        return PatientRows(comparisons, np.array(rows), list(dict.fromkeys(columns)))

    def _notes_on(self, measure: str) -> list[str]:
        return [
            f"{self._what_is_tested(measure)} Judge a subgroup by that test, "
            "and not by whether its own interval shows an effect. No allowance is made for trying "
            "several variables.",
            *self._left_out(),
            *self._sparse_notes(),
        ]

    def _left_out(self) -> list[str]:
        counts = [
            f"{split.n_left_out:,} without {split.name}"
            + (f" (for {self._outcomes.names.outcome(label)})" if self._outcomes.is_list else "")
            for label, splits in self._splits.items()
            for split in splits
            if split.n_left_out
        ]
        text = (
            f"Patients are left out of a variable that they lack: {listing(counts, quote=False)}."
        )
        return [text] if counts else []

    def _describe(self, in_full: bool = False) -> Description:
        model = ", with a term for each arm in each level" if self._outcomes.is_adjusted else ""
        names = joined([split.name for split in next(iter(self._splits.values()))])
        methods = (
            f"Subgroups ({names}) were analysed one variable at a time{model}. Interaction was "
            f"tested on the scale of {self._stack.wording.in_a_sentence(self._protocol.measure)}, "
            "by a score test of one effect for all of a variable's levels."
        )
        if self._outcomes.n_imputations:
            methods += (
                " Those statistics were pooled by the D2 rule of Li, Meng, Raghunathan and Rubin "
                "(1991)."
            )
        return replace(super()._describe(in_full), title="Subgroups", methods=methods)

    def _forest(self, measure: str) -> tuple[list[Row], list[str]]:
        outcomes, rows = self._outcomes, []
        whole = outcomes.stacked(outcomes.adjusted_labels, [each.adjusted for each in outcomes])
        by_split = iter(self._stack.forest_rows(measure, whole))
        for (label, outcome), by_arm in zip(
            outcomes.items(), whole.forest_rows(measure, self._stack), strict=True
        ):
            splits = [(split, next(by_split)) for split in self._splits[label]]
            for arm, overall in zip(outcome.sample.arms.active, by_arm, strict=True):
                heading = outcomes.heading(label, arm)
                indent = int(bool(heading))
                if heading:
                    rows.append(Row([heading]))
                for split, own in splits:
                    rows += _rows_in_arm(split, own, arm, indent, measure)
                rows.append(overall.labelled("Overall", indent)._replace(mark="diamond"))
        return rows, [outcomes.caption(), self._what_is_tested(measure), *self._left_out()]

    def _what_is_tested(self, measure: str) -> str:
        name = self._stack.wording.in_a_sentence(measure)
        return (
            f"The p for interaction tests whether {name} is the same in all of a variable's levels."
        )


def _named(split: _Split, variable: Any, outcomes: Outcomes, frame: pd.DataFrame) -> _Split:
    labels, is_headed = outcomes.names.labels, split.variable != variable
    if (column := name_meant(variable, frame.columns)) in frame.columns:
        name, levels = labels.variable(column), [labels.level(column, x) for x in split.levels]
    else:
        name, levels = labels.subgroups(variable, split.levels, is_headed)
    return split._replace(name=str(split.variable) if is_headed else name, level_names=levels)


def _rows_in_arm(split: _Split, rows: list[Row], arm: Any, indent: int, measure: str) -> list[Row]:
    active, levels = split.analysis.sample.arms.active, split.level_names
    if arm not in active:
        return []
    start = active.index(arm) * len(levels)
    p_value = p_text(split.analysis.p_interaction(measure)[start], split.analysis.alpha)
    heading = Row([split.name], ["", "", p_value], indent=indent)
    pairs = zip(levels, rows[start : start + len(levels)], strict=True)
    return [heading, *(row.labelled(str(level), indent + 1) for level, row in pairs)]


def _by_heading(variables: Any) -> dict[Any, Any]:
    if not isinstance(variables, Mapping):
        is_list = isinstance(variables, list | tuple | pd.Index | np.ndarray)
        if not is_list and not isinstance(variables, str | int):
            raise InputError('Name the columns of subgroups in a list, such as ["sex", "site"].')
        variables = {each: each for each in (variables if is_list else [variables])}
    if not variables:
        raise InputError('Name at least one column of subgroups, such as ["sex"].')
    return dict(variables)


def _split(
    outcome: Outcome, table: SharedFrame, heading: Any, variable: Any, names: dict[str, Any]
) -> _Split:
    term = _as_term(variable, outcome.flow.sample, table.frame.columns)
    cohort = outcome.modified_by(table, term, names)
    if term != variable:
        _refuse_measurement(variable, cohort.sample, table.frame.columns)
    if cohort.n_levels == 1:
        raise InputError(
            f"{show(variable)} is the same for everyone, so it makes no subgroups. Leave it out."
        )
    analysis = analyse(cohort, outcome.protocol.alpha)[1]
    if not analysis.is_estimable.any():
        raise InputError(
            f"None of the {cohort.n_levels:,} levels of {show(variable)} holds both arms. Leave "
            "out identifiers, or use coarser levels."
        )
    return _Split(heading, analysis, outcome.sample.n_people - cohort.sample.n_people)


def _as_term(variable: Any, sample: Sample, columns: pd.Index) -> str:
    """A column, or one expression, as a categorical term."""
    variable = name_meant(variable, columns)
    if variable == sample.request.treatment or variable in outcome_columns(
        sample.formulas["formula"]
    ):
        raise InputError(
            "The treatment and the outcome make no subgroups. Name something that was known "
            "before randomisation."
        )
    if variable in columns:
        return f"C(Q({variable!r}))"
    if str(variable).isidentifier():
        raise InputError(
            f"The data have no column {show(variable)}. {suggestion(variable, columns)}"
        )
    try:
        tree = ast.parse(str(variable).strip(), mode="eval").body
    except (SyntaxError, ValueError):
        tree = None
    joins_terms = isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Add | ast.Mult)
    if tree is None or joins_terms or isinstance(tree, ast.Tuple):
        raise InputError(
            f"{show(variable)} is neither a column nor one expression, such as 'age > 65'. Give "
            f"several variables as a list. {suggestion(variable, columns)}"
        )
    is_categorical = isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C"
    return variable if is_categorical else f"C({variable})"


def _refuse_measurement(variable: Any, sample: Sample, columns: pd.Index) -> None:
    (factor,) = sample.designs["modifiers"].factors.values()
    levels = pd.Series(factor.levels)
    if len(levels) > _MOST_NUMBERS and levels.dtype.kind in "iuf":
        name = in_a_formula(variable) if variable in columns else str(variable)
        raise InputError(
            f'{show(variable)} has {len(levels):,} numeric values. Cut it, as in "{name} > '
            f'{levels.median():g}" or "pd.qcut({name}, 3)". If the numbers are labels, write '
            f'"C({name})".'
        )
