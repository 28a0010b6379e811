"""Outcomes that join several columns, such as ``(dead == 1) | (dependent == 1)``.

Such an outcome is missing only if its value depends on what is missing: "dead or dependent" is true
of a dead patient whose dependency is blank. Each part of the expression is given the least and the
greatest value that it could have, and the outcome is known where those two agree. For ``|`` and
``&`` that is the three-valued logic of R.
"""

from __future__ import annotations

import ast
import functools
import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from switchrr.core.numerics.arrays import Array
from switchrr.data.coding import level_key, no_and_yes
from switchrr.data.columns import is_categorical, levels_of
from switchrr.data.formulas.expressions import Columns, Expression
from switchrr.data.formulas.formula import Formula, Variable, identifier

_ANY_OF, _ALL_OF = ("np.logical_or", "np.maximum"), ("np.logical_and", "np.minimum")
_CASTS = {"int", "float", "bool", "'int'", "'float'", "'bool'"}


class _Range(NamedTuple):
    """The least and the greatest value that a part of an expression could have, in each row."""

    low: Array
    high: Array

    @property
    def is_yes_or_no(self) -> bool:
        return all(np.all((each == 0) | (each == 1)) for each in self)

    def negated(self) -> _Range:
        return _Range(1 - self.high, 1 - self.low)


def is_composite(variable: Variable) -> bool:
    """Whether it is a condition on several columns, and does not deal with their gaps itself."""
    if variable.code is None or len(variable.columns) < 2 or variable.handles_missing:
        return False
    return _is_condition(_unwrapped(ast.parse(variable.code, mode="eval").body))


def composite_values(
    variable: Variable, formula: Formula, columns: Columns, index: pd.Index
) -> pd.Series:
    """A composite in rows that may have gaps. It is NaN where its value depends on them."""
    assert variable.code is not None
    evaluation = _Evaluation(variable, formula, columns, index)
    root = ast.parse(variable.code, mode="eval").body
    if (found := evaluation.from_parts(_unwrapped(root))) is None:
        return evaluation.where_complete(root)
    is_known = found.low == found.high
    if not found.is_yes_or_no:
        return pd.Series(np.where(is_known, found.low, np.nan), name=variable.name)
    if is_known.all():
        return pd.Series(found.low == 1, name=variable.name)
    codes = np.where(is_known, found.low, -1).astype(np.int8)
    return pd.Series(pd.Categorical.from_codes(codes, [False, True]), name=variable.name)


class _Evaluation:
    """Finds the range of any part of a variable's code, in which the columns are _0, _1, ..."""

    def __init__(
        self, variable: Variable, formula: Formula, columns: Columns, index: pd.Index
    ) -> None:
        self.variable, self.formula, self.columns, self.index = variable, formula, columns, index
        self.constants = {identifier(text): value for text, value in formula.own_names.items()}

    def _columns_in(self, node: ast.expr) -> list[pd.Series]:
        names = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
        own = enumerate(self.variable.columns)
        return [self.columns[name] for i, name in own if f"_{i}" in names]

    def range_of(self, node: ast.expr) -> _Range | None:
        """None if that part is no number, or does not have one for each row."""
        if not self._columns_in(node):
            return self._constant(node)
        return self.from_parts(_unwrapped(node)) or _range_of_values(self.where_complete(node))

    def _constant(self, node: ast.expr) -> _Range | None:
        try:
            value = (
                self.constants[node.id] if isinstance(node, ast.Name) else ast.literal_eval(node)
            )
        except (KeyError, ValueError):
            return None
        if not isinstance(value, numbers.Real):
            return None
        return _Range(*np.full((2, len(self.index)), float(value)))

    def from_parts(self, node: ast.expr) -> _Range | None:
        """The range that follows from those of the operands; None if there is no rule for that."""
        if (logic := _logic_of(node)) is not None:
            rule, operands = logic
        elif len(self._columns_in(node)) < 2:
            return None
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            rule = _sum if isinstance(node.op, ast.Add) else _difference
            operands = [node.left, node.right]
        elif isinstance(node, ast.Compare) and [type(each) for each in node.ops] in _ONE_COMPARISON:
            rule, operands = _COMPARISONS[type(node.ops[0])], [node.left, *node.comparators]
        else:
            return None
        ranges = [self.range_of(each) for each in operands]
        return None if any(each is None for each in ranges) else rule(*ranges)

    def where_complete(self, node: ast.expr) -> pd.Series:
        """A part as pandas computes it, and NaN in the rows that lack one of its columns."""
        is_complete = np.logical_and.reduce([each.notna() for each in self._columns_in(node)])
        columns, index = self.columns, self.index
        if not is_complete.any():
            return pd.Series(np.full(len(index), np.nan), name=self.variable.name)
        if not is_complete.all():
            index = index[is_complete]
            columns = {
                name: columns[name][is_complete].reset_index(drop=True)
                for name in self.variable.columns
            }
        part = replace(self.variable, code=ast.unparse(node))
        values = Expression(part, self.formula.environment, columns, index)(columns, index)
        if is_complete.all() or not isinstance(values, pd.Series):
            return values
        values = values.astype("category") if values.dtype == bool else values
        return values.set_axis(np.flatnonzero(is_complete)).reindex(range(len(self.index)))


def _range_of_values(values: pd.Series) -> _Range | None:
    """A gap among yeses and noes is one or the other. Among other numbers it could be anything."""
    if not isinstance(values, pd.Series) or values.dtype.kind in "mM":
        return None
    if is_categorical(values):
        codes, levels = levels_of(values)
        keys = list(map(level_key, levels))
        if (pair := no_and_yes(dict.fromkeys(keys))) is None:
            return None
        known = np.array([*map(pair.index, keys), np.nan])[codes]
    else:
        known = values.to_numpy(dtype=float)
    is_gap = np.isnan(known)
    low, high = (0, 1) if np.all(is_gap | (known == 0) | (known == 1)) else (-np.inf, np.inf)
    return _Range(np.where(is_gap, low, known), np.where(is_gap, high, known))


def _unwrapped(node: ast.expr) -> ast.expr:
    """Without any I() around it, or any cast of a condition to a number."""
    if not isinstance(node, ast.Call) or len(node.args) != 1 or node.keywords:
        return node
    if ast.unparse(node.func) == "I":
        return _unwrapped(node.args[0])
    if isinstance(node.func, ast.Attribute) and node.func.attr == "astype":
        inner = _unwrapped(node.func.value)
        return inner if _is_condition(inner) and ast.unparse(node.args[0]) in _CASTS else node
    return node


def _is_condition(node: ast.expr) -> bool:
    return isinstance(node, ast.Compare) or _logic_of(node) is not None


def _logic_of(node: ast.expr) -> tuple[Callable[..., _Range | None], list[ast.expr]] | None:
    """The rule and the operands, if a node is one of the ways to write or, and, not and if."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitOr | ast.BitAnd | ast.Mult):
        return _either if isinstance(node.op, ast.BitOr) else _both, [node.left, node.right]
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert):
        return _opposite, [node.operand]
    if not isinstance(node, ast.Call) or node.keywords:
        return None
    rules: dict[tuple[str, int], Callable[..., _Range | None]] = {
        **{(name, 2): _either for name in _ANY_OF},
        **{(name, 2): _both for name in _ALL_OF},
        ("np.logical_not", 1): _opposite,
        ("np.where", 3): _chosen,
    }
    rule = rules.get((ast.unparse(node.func), len(node.args)))
    return None if rule is None else (rule, node.args)


def _joined(join: np.ufunc, first: _Range, second: _Range) -> _Range | None:
    if not (first.is_yes_or_no and second.is_yes_or_no):
        return None
    return _Range(join(first.low, second.low), join(first.high, second.high))


_either, _both = (functools.partial(_joined, each) for each in (np.maximum, np.minimum))


def _opposite(condition: _Range) -> _Range | None:
    return condition.negated() if condition.is_yes_or_no else None


def _chosen(condition: _Range, if_so: _Range, if_not: _Range) -> _Range | None:
    if not condition.is_yes_or_no:
        return None
    may_hold, may_fail = condition.high == 1, condition.low == 0
    lows = np.where(may_hold, if_so.low, np.inf), np.where(may_fail, if_not.low, np.inf)
    highs = np.where(may_hold, if_so.high, -np.inf), np.where(may_fail, if_not.high, -np.inf)
    return _Range(np.minimum(*lows), np.maximum(*highs))


def _sum(first: _Range, second: _Range) -> _Range:
    return _Range(first.low + second.low, first.high + second.high)


def _difference(first: _Range, second: _Range) -> _Range:
    return _Range(first.low - second.high, first.high - second.low)


def _less(first: _Range, second: _Range) -> _Range:
    return _Range(1.0 * (first.high < second.low), 1.0 * (first.low < second.high))


def _unequal(first: _Range, second: _Range) -> _Range:
    below, above = _less(first, second), _less(second, first)
    return _Range(np.maximum(below.low, above.low), np.maximum(below.high, above.high))


_COMPARISONS: dict[type, Callable[..., _Range | None]] = {
    ast.Lt: _less,
    ast.Gt: lambda first, second: _less(second, first),
    ast.GtE: lambda first, second: _less(first, second).negated(),
    ast.LtE: lambda first, second: _less(second, first).negated(),
    ast.NotEq: _unequal,
    ast.Eq: lambda first, second: _unequal(first, second).negated(),
}
_ONE_COMPARISON = [[kind] for kind in _COMPARISONS]
