"""The levels of ``by=``, within which a marginal effect is taken."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from switchrr.core.numerics.arrays import Array, group_rows
from switchrr.data.columns import column, has_column, levels_of, name_meant, whole_if_possible
from switchrr.data.formulas.design import Design
from switchrr.data.formulas.factors import MOST_DISCRETE_VALUES, Factor
from switchrr.data.formulas.formula import Variable
from switchrr.data.sample import Sample
from switchrr.data.target import Target
from switchrr.errors import InputError, about, listing, show
from switchrr.results.effects import describe_rows

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Levels:
    """A population's rows, divided into levels. Without ``by=`` there is one level.

    Attributes
    ----------
    labels : DataFrame
        A row for each level, and a column for each variable of ``by=``.
    code : array
        Each row's level; −1 for a row that is not in the population.
    share : array
        Each level's part of the population.
    """

    labels: pd.DataFrame
    code: Array
    share: Array

    @classmethod
    def of(cls, factors: dict[Hashable, Factor], people: Array) -> Levels:
        """Make a level of each combination of the factors that holds some people."""
        rows, code = np.flatnonzero(people > 0), np.full(len(people), -1)
        code[rows], first = group_rows([each.values[rows] for each in factors.values()], len(rows))
        labels = pd.DataFrame(index=range(len(first)))
        for name, factor in factors.items():
            values = factor.values[rows[first]]
            labels[name] = (
                whole_if_possible(pd.Series(values))
                if factor.levels is None
                else pd.Series(factor.levels).iloc[values].array
            )
        return cls(labels, code, np.bincount(code[rows], people[rows]) / people.sum())

    @classmethod
    def in_study(cls, by: Any, sample: Sample, rows: Any, people: Array) -> Levels:
        """Divide some `rows` of a study, which stand for `people`, by variables of its formulas."""
        variables, factors = _variables(sample.designs.values()), {}
        for name in _names(by, sample.request.treatment):
            if (key := name_meant(name, variables)) not in variables:
                raise InputError(
                    f"by={show(name)} must be a variable of the analysis, which has "
                    f"{listing(variables) or 'none'}. Add it to the formula or the modifiers."
                )
            design, variable = variables[key]
            if not design.is_discrete(variable):
                raise _too_many_values(name, "Make its groups a column, and put that in the model.")
            factors[key] = design.factors[variable].take(rows)
        return cls.of(factors, people)

    @classmethod
    def in_target(cls, by: Any, sample: Sample, target: Target) -> Levels:
        """Divide a target by any of its columns, or by variables of the study's formulas."""
        variables, factors = _variables(sample.designs.values()), {}
        for name in _names(by, sample.request.treatment):
            if name in variables and not has_column(target.frame, name):
                design, variable = variables[name]
                factor = design.new(target.frame)[variable]
                target.refuse_missing(factor.missing())
                distinct = pd.Series(factor.levels or np.unique(factor.values))
            else:
                factor = Factor(*levels_of(column(target.frame, name, "by=")))
                target.refuse_missing(factor.missing())
                distinct = pd.Series(factor.levels)
            is_measured = distinct.dtype.kind in "if" and len(distinct) > MOST_DISCRETE_VALUES
            if is_measured or factor.values.ndim > 1:
                raise _too_many_values(name, "Make its groups a column of the target.")
            factors[name] = factor
        return cls.of(factors, target.share)

    def map(self, function: Callable[[int], _Result], warned: list[str]) -> list[_Result]:
        """Call a function with each level's number, and name the level in its warnings."""
        is_divided, results = len(self.labels.columns) > 0, []
        for level, name in enumerate(describe_rows(self.labels)):
            with about(f"Where {name}" if is_divided else "", warned):
                results.append(function(level))
        return results

    def unmodelled(self, modifiers: Design) -> list[Hashable]:
        """The variables of ``by=`` that a model's θ does not depend on."""
        known = [*_variables([modifiers]), *modifiers.formula.columns]
        return [name for name in self.labels if name_meant(name, known) not in known]

    def notes_on_unmodelled(self, modifiers: Design) -> list[str]:
        """Say that a model could not have shown a difference between such levels."""
        note = (
            f"The model assumes that {listing(names := self.unmodelled(modifiers))} does not "
            "modify θ. The levels differ here only in their baseline risks and in their mix of any "
            "modifiers, so this is no subgroup analysis. For one, add it to modifiers=."
        )
        return [note] if names else []


def _names(by: Any, treatment: Hashable) -> list[Hashable]:
    names = [] if by is None else list(by) if isinstance(by, list | tuple | pd.Index) else [by]
    if not all(isinstance(name, Hashable) for name in names):
        raise InputError('by= takes the name of a column, or a list of names, such as by="sex".')
    if any(name_meant(name, [treatment]) == treatment for name in names):
        raise InputError(
            f"by={show(treatment)} is the treatment, and each arm has its own row already. Name "
            "something that describes the patients, such as their sex."
        )
    return names


def _variables(designs: Iterable[Design]) -> dict[Hashable, tuple[Design, Variable]]:
    """The variables of some formulas, by the names that label their levels in results."""
    return {each.label: (design, each) for design in designs for each in design.factors}


def _too_many_values(name: Hashable, mend: str) -> InputError:
    return InputError(f"by={show(name)} is continuous, so it has no levels. {mend}")
