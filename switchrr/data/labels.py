"""The names by which a reader knows a table's columns and their levels."""

from __future__ import annotations

import ast
import numbers
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from switchrr.data.coding import level_key
from switchrr.data.columns import is_categorical, name_meant, raw_column
from switchrr.errors import InputError, listing, option, show, suggestion
from switchrr.formatting import number, with_signs

# The key of DataFrame.attrs under which a file's variable labels are kept.
VARIABLE_LABELS = "labels"
# Each comparison, and the one that holds when it does not.
_COMPARISONS = {
    ast.Gt: (">", "≤"),
    ast.GtE: ("≥", "<"),
    ast.Lt: ("<", "≥"),
    ast.LtE: ("≤", ">"),
    ast.Eq: ("=", "≠"),
    ast.NotEq: ("≠", "="),
}
_OPERATORS = {
    ast.BitOr: " or ",
    ast.BitAnd: " and ",
    ast.Add: " + ",
    ast.Sub: " − ",
    ast.Mult: " × ",
    ast.Div: " / ",
}
_POWERS = {2: "²", 3: "³"}
# Functions that a reader knows by their first argument alone.
_UNSPOKEN = {"C", "I", "center", "standardize", "scale", "pd.cut", "pd.qcut"}
_SPLINES = {"bs", "cr", "cc"}


@dataclass(frozen=True)
class Labels:
    """The names of `variables`, and for some columns those of their `levels`, by `level_key`."""

    variables: Mapping[Hashable, str] = field(default_factory=dict)
    levels: Mapping[Hashable, Mapping[str, str]] = field(default_factory=dict)

    @classmethod
    def checked(
        cls, given: Any, *frames: pd.DataFrame, others: Collection[Hashable] = ()
    ) -> Labels:
        """From ``labels=``, over those that the frames' files had. `others` may be named too."""
        columns = {name: frame for frame in frames for name in frame.columns}
        stored = [frame.attrs.get(VARIABLE_LABELS) for frame in frames]
        variables = {
            k: v
            for each in stored
            if isinstance(each, Mapping)
            for k, v in each.items()
            if isinstance(v, str)
        }
        levels: dict[Hashable, dict[str, str]] = {}
        if given is not None and not isinstance(given, Mapping):
            raise InputError(f"{option.labels} takes a dict, such as {_EXAMPLE}.")
        for key, value in (given or {}).items():
            name = name_meant(key, columns)
            if name not in columns:  # spaces in a condition do not count
                name = next(
                    (x for x in others if str(x).replace(" ", "") == str(key).replace(" ", "")),
                    name,
                )
            if name not in columns and name not in others:
                raise InputError(
                    f"{option.labels} names {show(key)}, which is no column or outcome. "
                    f"{suggestion(key, [*columns, *others])}"
                )
            for part in value if isinstance(value, tuple) else [value]:
                if isinstance(part, str) and part.strip():
                    variables[name] = part
                elif isinstance(part, Mapping) and name in columns:
                    levels[name] = _of_levels(
                        raw_column(columns[name], name, f"{option.labels}"), part
                    )
                else:
                    raise InputError(
                        f"The label of {show(key)} is {part!r:.40}. Give its name, a dict that "
                        "names "
                        f"its levels, or a tuple of both, as in {_EXAMPLE}."
                    )
        return cls(variables, levels)

    def variable(self, name: Hashable) -> str:
        """Name a column."""
        return self.variables.get(name_meant(name, self.variables), str(name))

    def names_level(self, column: Hashable, level: Any) -> bool:
        return level_key(level) in self.levels.get(name_meant(column, self.levels), {})

    def level(self, column: Hashable, level: Any) -> str:
        """Name a level of a column."""
        if self.names_level(column, level):
            return self.levels[name_meant(column, self.levels)][level_key(level)]
        if isinstance(level, bool | np.bool_):
            return "yes" if level else "no"
        return _between(level) if isinstance(level, pd.Interval) else _value(level)

    def term(self, text: Hashable) -> str:
        """Write a column, or a term of a formula, as a paper would: np.log(bili) as log(bili)."""
        tree = None if text in self.variables else _parsed(text)
        return self.variable(text) if tree is None else self._written(tree)

    def subgroups(
        self, term: Hashable, levels: list[Any], is_headed: bool
    ) -> tuple[str, list[str]]:
        """Name what makes subgroups, and each of them. Those of a cut show the cut.

        `is_headed` says that the user's own heading will stand over them, in place of this name.
        """
        tree = None if term in self.variables else _parsed(term)
        while isinstance(tree, ast.Call) and ast.unparse(tree.func) in ("C", "I") and tree.args:
            tree = tree.args[0]
        if (
            isinstance(tree, ast.Compare)
            and len(tree.ops) == 1
            and type(tree.ops[0]) in _COMPARISONS
        ):
            name, signs = self._written(tree.left), _COMPARISONS[type(tree.ops[0])]
            cut, opening = self._compared(tree.left, tree.comparators[0]), f"{name} " * is_headed
            return name, [f"{opening}{signs[not level]} {cut}" for level in levels]
        column = term if tree is None else _column(tree)
        names = [self.level(column, level) for level in levels]
        is_by_quantiles = isinstance(tree, ast.Call) and ast.unparse(tree.func) == "pd.qcut"
        if is_by_quantiles and isinstance(levels[0], pd.Interval):
            # The outer ends are the least and the greatest value, and no cuts.
            names[0], names[-1] = f"≤ {_value(levels[0].right)}", f"> {_value(levels[-1].left)}"
        return self.term(term), names

    def _compared(self, left: ast.expr, right: ast.expr) -> str:
        is_level = isinstance(right, ast.Constant) and _column(left) is not None
        return (
            self.level(_column(left), ast.literal_eval(right)) if is_level else self._written(right)
        )

    def _written(self, node: ast.expr, is_part: bool = False) -> str:
        if (column := _column(node)) is not None:
            return self.variable(column)
        match node:
            case ast.Constant(value):
                return _value(value)
            case ast.Call(function, [first, *rest]):
                name = ast.unparse(function)
                if name in _UNSPOKEN:
                    return self._written(first, is_part)
                if name in _SPLINES:
                    return f"a spline of {self._written(first)}"
                if (
                    isinstance(function, ast.Attribute)
                    and function.attr == "isin"
                    and isinstance(first, ast.List | ast.Tuple)
                ):
                    levels = (self._compared(function.value, each) for each in first.elts)
                    return f"{self._written(function.value)} = {' or '.join(levels)}"
                if name.startswith("np."):
                    return f"{name[3:]}({', '.join(map(self._written, [first, *rest]))})"
            case ast.BinOp(left, ast.Pow(), ast.Constant(int(power))) if power in _POWERS:
                return self._written(left, True) + _POWERS[power]
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                is_logic = isinstance(operator, ast.BitOr | ast.BitAnd)
                sides = (
                    self._written(x, not (is_logic and isinstance(x, ast.Compare)))
                    for x in (left, right)
                )
                text = _OPERATORS[type(operator)].join(sides)
                return f"({text})" if is_part else text
            case ast.Compare(left, [operator], [right]) if type(operator) in _COMPARISONS:
                text = (
                    f"{self._written(left)} {_COMPARISONS[type(operator)][0]} "
                    f"{self._compared(left, right)}"
                )
                return f"({text})" if is_part else text
            case ast.UnaryOp(ast.Invert() | ast.Not(), operand):
                return f"not {self._written(operand, True)}"
        return ast.unparse(node)


_EXAMPLE = '{"age": "Age, years", "arm": {1: "Aspirin", 0: "Placebo"}}'


def _of_levels(values: pd.Series, names: Mapping[Any, Any]) -> dict[str, str]:
    levels = list(values.cat.categories if is_categorical(values) else values.dropna().unique())
    keys = {level_key(level): level for level in levels}
    if unknown := [level for level in names if level_key(level) not in keys]:
        raise InputError(
            f"{option.labels} names the level {listing(unknown)} of {show(values.name)}, which has "
            f"only {listing(levels)}."
        )
    named = {level_key(level): str(name) for level, name in names.items()}
    if len({named.get(key, str(level)) for key, level in keys.items()}) < len(keys):
        raise InputError(
            f"{option.labels} gives two levels of {show(values.name)} one name. To join them, "
            "recode "
            "the column."
        )
    return named


def _parsed(text: Hashable) -> ast.expr | None:
    """An expression's tree; None for a column's name, and for whatever is no expression."""
    try:
        tree = ast.parse(str(text).strip(), mode="eval").body
    except (SyntaxError, ValueError):
        return None
    is_name = isinstance(tree, ast.Name | ast.Constant | ast.Tuple)
    return None if is_name else tree


def _column(node: ast.expr) -> Any:
    """The column that an expression merely names, if it does."""
    match node:
        case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(name)]):
            return name
    return None


def _value(value: Any) -> str:
    return number(value, 7) if isinstance(value, float) else str(value)


def _between(interval: pd.Interval) -> str:
    if not isinstance(interval.left, numbers.Real):
        return f"{interval.left} to {interval.right}"
    low, high = (with_signs(_value(each)) for each in (interval.left, interval.right))
    if interval.left == -np.inf:
        return f"{'≤' if interval.closed_right else '<'} {high}"
    if interval.right == np.inf:
        return f"{'≥' if interval.closed_left else '>'} {low}"
    return (
        f"{'' if interval.closed_left else '> '}{low} to "
        f"{'' if interval.closed_right else '< '}{high}"
    )


def joined(names: list[str]) -> str:
    """List names, which may hold commas of their own."""
    return ("; " if any("," in name for name in names) else ", ").join(names)


def in_category_order(values: pd.Series, levels: list[Any]) -> list[int]:
    """The positions of some levels of a column, in the order of its categories if it has any."""
    categories = map(level_key, values.cat.categories) if is_categorical(values) else []
    places = {key: place for place, key in enumerate(categories)}
    return sorted(range(len(levels)), key=lambda i: places.get(level_key(levels[i]), len(places)))
