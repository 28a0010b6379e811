"""A trial's subgroups, one variable at a time."""

from __future__ import annotations

import ast
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from switchrr.core.progress import with_progress
from switchrr.data.columns import name_meant
from switchrr.data.sample import Sample
from switchrr.documents.numbers import p_text
from switchrr.errors import InputError, listing, show, suggestion
from switchrr.results.effects import with_labels
from switchrr.results.forest_lines import Line
from switchrr.results.summary import Summary
from switchrr.trials.analysis import Analysis, analyse
from switchrr.trials.outcome import Outcome, about, pass_on
from switchrr.trials.result import Outcomes, TrialResult, lines_of, stacked

# A number column with more values than this is taken to be a measurement.
_MOST_NUMBERS = 10


class _Split(NamedTuple):
    """One outcome, by the levels of one variable."""

    variable: Any
    analysis: Analysis
    p_interaction: float
    n_left_out: int

    @property
    def levels(self) -> list[Any]:
        return self.analysis.strata.labels.iloc[:, 0].tolist()


class TrialSubgroups(TrialResult):
    """θ in the subgroups of a trial, with a test of interaction for each variable.

    ``effects()`` has the columns ``variable`` and ``level`` in front, and ``p_interaction`` at the
    end. ``plot()`` draws the forest plot, and ``table()`` lays it out for a paper.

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

    _title = "Subgroups"

    def __init__(self, outcomes: Outcomes, variables: Any, names: Mapping[str, Any]) -> None:
        self._outcomes, self._variables = outcomes, _by_heading(variables)
        self._splits: dict[Any, list[_Split]] = {label: [] for label in outcomes.by_label}
        record: list[str] = []
        for label, outcome in with_progress(outcomes.by_label.items(), "Outcomes"):
            for heading, variable in with_progress(self._variables.items(), "Subgroups"):
                subject = (f"{label}, by" if outcomes.is_list else "By") + f" {heading}"
                with about(subject):
                    split = _split(outcome, heading, variable, dict(names))
                pass_on(subject, split.analysis.warnings, record)
                self._splits[label].append(split)
        pairs = [(label, split) for label, splits in self._splits.items() for split in splits]
        labels = stacked(self._labels_of(*pair) for pair in pairs)
        super().__init__(labels, [split.analysis for _, split in pairs], record)
        self._effects["p_interaction"] = [
            split.p_interaction for _, split in pairs for _ in split.analysis.effects.index
        ]
        self.counts = with_labels(labels, dict(self._arm_counts().items()))

    def _labels_of(self, label: Any, split: _Split) -> pd.DataFrame:
        labels = self._outcomes.labels(label, split.analysis)
        levels = pd.Series(split.levels * len(split.analysis.sample.arms.active), dtype=object)
        return labels.assign(variable=[split.variable] * len(labels), level=levels)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"Counts": self.counts}

    def _notes(self) -> list[str]:
        jointly = ", for all arms together" * self._outcomes.names_arms
        return [
            f"The p for interaction tests whether θ is the same in all of a variable's levels"
            f"{jointly}. Judge a subgroup by that test, and not by whether its own interval holds "
            "0. No allowance is made for trying several variables.",
            *self._left_out(),
            *self._sparse_notes(),
        ]

    def _left_out(self) -> list[str]:
        counts = [
            f"{split.n_left_out:,} without {split.variable}"
            + f" (for {label})" * self._outcomes.is_list
            for label, splits in self._splits.items()
            for split in splits
            if split.n_left_out
        ]
        text = (
            f"Patients are left out of a variable that they lack: {listing(counts, quote=False)}."
        )
        return [text] * bool(counts)

    def table(self, measures: str | Sequence[str] | None = None, **options: Any) -> Summary:
        """Lay the subgroups out for a paper, as in `ThetaResult.table`."""
        plain = super().table(measures, **options)
        # A subgroup's own p-value invites the wrong reading.
        table = plain.tables[""].drop(columns="p_value", errors="ignore")
        repeated = self._labels.drop(columns="level").duplicated()
        table.loc[repeated, ["variable", "p_interaction"]] = ""
        notes = [*plain.notes, *self._notes()]
        facts = self._outcomes.facts_for_table()
        return Summary(self._title, facts, {"": table}, notes, plain.warnings)

    def _brief(self) -> Summary:
        return self.table(["theta", "rr"])

    def _lines(self) -> list[Line]:
        lines = []
        for label, outcome in self._outcomes.items():
            for arm, overall in zip(
                outcome.sample.arms.active, lines_of(outcome.adjusted), strict=True
            ):
                heading = self._outcomes.heading(label, arm)
                indent = int(bool(heading))
                lines += [Line(heading)] * indent
                for split in self._splits[label]:
                    lines += _lines_in_arm(split, arm, indent, self.alpha)
                lines.append(overall._replace(label="Overall", indent=indent, is_overall=True))
        return lines

    def _plot_notes(self) -> list[str]:
        return [self._outcomes.caption(), *self._left_out()]


def _lines_in_arm(split: _Split, arm: Any, indent: int, alpha: float) -> list[Line]:
    active, levels = split.analysis.sample.arms.active, split.levels
    if arm not in active:
        return []
    start = active.index(arm) * len(levels)
    heading = Line(str(split.variable), indent, p_interaction=p_text(split.p_interaction, alpha))
    pairs = zip(levels, lines_of(split.analysis)[start : start + len(levels)], strict=True)
    return [heading, *(line._replace(label=str(level), indent=indent + 1) for level, line in pairs)]


def _by_heading(variables: Any) -> dict[Any, Any]:
    if not isinstance(variables, Mapping):
        is_list = isinstance(variables, list | tuple | pd.Index | np.ndarray)
        if not is_list and not isinstance(variables, str | int):
            raise InputError('Name the columns of subgroups in a list, such as ["sex", "site"].')
        variables = {each: each for each in (variables if is_list else [variables])}
    if not variables:
        raise InputError('Name at least one column of subgroups, such as ["sex"].')
    return dict(variables)


def _split(outcome: Outcome, heading: Any, variable: Any, names: dict[str, Any]) -> _Split:
    term = _as_term(variable, outcome)
    sample = outcome.modified_by(term, names)
    if term != variable:
        _refuse_measurement(variable, sample, outcome)
    analysis = analyse(sample, outcome.alpha)
    if analysis.strata.n_strata == 1:
        raise InputError(
            f"{show(variable)} is the same for everyone, so it makes no subgroups. Leave it out."
        )
    n_left_out = outcome.sample.n_people - sample.n_people
    return _Split(heading, analysis, analysis.p_interaction(), n_left_out)


def _in_a_formula(variable: Any, outcome: Outcome) -> str:
    is_awkward = variable in outcome.frame.columns and not str(variable).isidentifier()
    return f"Q({variable!r})" if is_awkward else str(variable)


def _as_term(variable: Any, outcome: Outcome) -> str:
    """A column, or one expression, as a categorical term."""
    sample, columns = outcome.sample, outcome.frame.columns
    variable = name_meant(variable, columns)
    if variable == sample.request.treatment or variable in sample.outcome[0].columns:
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


def _refuse_measurement(variable: Any, sample: Sample, outcome: Outcome) -> None:
    (factor,) = sample.designs["modifiers"].factors.values()
    levels = pd.Series(factor.levels)
    if len(levels) > _MOST_NUMBERS and levels.dtype.kind in "iuf":
        name = _in_a_formula(variable, outcome)
        raise InputError(
            f'{show(variable)} has {len(levels):,} numeric values. Cut it, as in "{name} > '
            f'{levels.median():g}" or "pd.qcut({name}, 3)". If the numbers are labels, write '
            f'"C({name})".'
        )
