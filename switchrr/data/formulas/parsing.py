"""Parsing patsy formulas, and finding out what each name in them refers to."""

from __future__ import annotations

import ast
import builtins
import contextlib
import copy
import datetime
import functools
import numbers
import re
import sys
import threading
import types
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy

from switchrr.data.columns import is_categorical, name_meant
from switchrr.data.formulas.formula import STANDARD_NAMES, Formula, Variable, identifier
from switchrr.data.formulas.labels import LabelTest
from switchrr.data.formulas.slips import lost_powers
from switchrr.errors import InputError, SwitchWarning, show, suggestion

# A term that calls one of these deals with missing values itself.
_HANDLES_MISSING = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}
_USES_INDEX = {"index", "loc", "reindex", "sort_index"}
_MOST_TERMS = 2_000
# The limit belongs to the whole process, so one thread at a time raises and restores it.
_RECURSION_LIMIT = threading.RLock()

_SIDES = re.compile(r"""((?:[^~'"]|'[^']*'|"[^"]*")*)~(.*)""", re.DOTALL)
_R_FUNCTIONS = {
    "factor": "Write C(...).",
    "strata": "Write C(...), or use srr.stratified.",
    "log": "Write np.log(...).",
    "sqrt": "Write np.sqrt(...).",
    "cut": "Write pd.cut(...).",
    "ns": 'Write cr(x, df=3, constraints="center").',
    "poly": "Write x + I(x**2).",
    "offset": "Give known baseline risks with baseline=.",
}
NOT_A_CONSTANT: Any = object()
_SCALARS = (numbers.Number, np.generic, str, bytes, datetime.date, datetime.timedelta)
_CONTAINERS = (list, tuple, dict, set, np.ndarray, pd.Series, pd.Index, pd.DataFrame)
_COMPUTED = (ast.Attribute, ast.Subscript, ast.Call, ast.BinOp, ast.Compare, ast.ListComp)


def is_timed(text: str) -> bool:
    """Whether a formula's left side is ``Surv(time, status)``."""
    return bool(re.match(r"\s*Surv\s*\(", text))


def right_side(text: str) -> str:
    """What follows the ~."""
    sides = _SIDES.fullmatch(text)
    return sides[2] if sides else text


def outcome_name(text: str) -> str:
    """A formula's left side, or the status in it, without any Q("...") around it."""
    sides = _SIDES.fullmatch(text)
    left = (sides[1] if sides else text).strip()
    with contextlib.suppress(SyntaxError, ValueError):
        parts = _time_and_status(ast.parse(left, mode="eval").body) if is_timed(left) else None
        left = left if parts is None else ast.unparse(parts[1])
    quoted = re.fullmatch(r"""Q\((['"])((?:(?!\1).)*)\1\)""", left)
    return quoted[2] if quoted else left


def _time_and_status(tree: ast.expr) -> list[ast.expr] | None:
    if not isinstance(tree, ast.Call) or len(tree.args) + len(tree.keywords) != 2:
        return None
    given = dict(zip(["time", "event"], tree.args, strict=False))
    given |= {str(each.arg): each.value for each in tree.keywords}
    return [given["time"], given["event"]] if set(given) == {"time", "event"} else None


def parse(
    text: str,
    frame: pd.DataFrame,
    names: Mapping[str, Any],
    argument: str = "formula",
    *,
    is_literal: bool = False,
) -> Formula:
    """Parse a formula. The argument called "formula" needs a left side; others take none.

    With `is_literal`, a label in it matches only the very same text.
    """
    if not isinstance(text, str):
        raise InputError(f'{argument} must be text, such as "age + sex", not {text!r:.40}.')
    if text == "1" and argument != "formula":
        return Formula(text, [], [()], {})
    resolver = _Resolver(text, frame, names, is_literal)
    sides = _SIDES.fullmatch(text)
    left, right = (sides[1].strip(), sides[2]) if sides else ("", text)
    if argument == "formula" and not left:
        raise InputError(f'The formula needs an outcome on its left: "outcome ~ {right.strip()}".')
    if argument != "formula" and left:
        raise InputError(f'{argument} takes a right side only: "{right.strip()}".')
    try:
        codes = _terms_in(right)
    except (patsy.PatsyError, SyntaxError) as error:
        raise resolver.error(f"{str(error).splitlines()[0]}.") from None
    outcome = [resolver.variable(code) for code in resolver.outcomes(left)]
    resolver.is_on_the_right = True
    # patsy takes age and Q("age") for two variables.
    terms: dict[frozenset[Variable], tuple[Variable, ...]] = {}
    for term in codes:
        variables = tuple(dict.fromkeys(map(resolver.variable, term)))
        terms.setdefault(frozenset(variables), variables)
    slips = [*lost_powers(right), *resolver.slips]
    return Formula(text, outcome, list(terms.values()), resolver.own_names, slips, is_timed(text))


@functools.lru_cache(maxsize=32)
def _terms_in(right: str) -> tuple[tuple[str, ...], ...]:
    """The code of each term's factors. Outcomes and simulations repeat a right side."""
    with _room_to_recurse(right):
        terms = patsy.ModelDesc.from_formula(f"~{right}").rhs_termlist
    return tuple(tuple(each.code for each in term.factors) for term in terms)


@contextlib.contextmanager
def _room_to_recurse(text: str) -> Iterator[None]:
    """patsy goes two calls deeper for each term."""
    with _RECURSION_LIMIT:
        limit = sys.getrecursionlimit()
        sys.setrecursionlimit(limit + 2 * min(text.count("+"), _MOST_TERMS))
        try:
            yield
        except RecursionError:
            raise InputError(f"A formula can have {_MOST_TERMS:,} terms. Leave some out.") from None
        finally:
            sys.setrecursionlimit(limit)


class _Resolver(ast.NodeTransformer):
    """Rewrites columns as _0, _1, ..., so that a column never hides a function of its name."""

    def __init__(
        self, text: str, frame: pd.DataFrame, names: Mapping[str, Any], is_literal: bool
    ) -> None:
        self.text, self.frame, self.columns, self.names = text, frame, frame.columns, names
        self.is_literal, self.is_on_the_right = is_literal, False
        self.slips: list[SwitchWarning] = []
        self.own_names: dict[str, Any] = {}
        self.used: list[Hashable] = []
        self.local: set[str] = set()
        self.may_use_index, self.spline_df = False, 0

    def error(self, problem: str) -> InputError:
        awkward = [
            name
            for name in map(str, self.columns)
            if not _is_plain(name)
            and re.search(rf"(?<![\w'\"]){re.escape(name)}(?![\w'\"])", self.text)
        ]
        if awkward:
            name = max(awkward, key=len)
            problem = f"the column {name!r} is not a plain name. Write it as Q({name!r})."
        return InputError(f"Cannot read the formula {self.text!r}: {problem}")

    def tree(self, code: str) -> ast.expr:
        try:
            return ast.parse(code, mode="eval").body
        except SyntaxError:
            raise self.error(f"{code!r} is not a column or a Python expression.") from None

    def outcomes(self, left: str) -> list[str]:
        """The left side's columns. It is arithmetic, as in R, but for one + between two counts."""
        if not left or (name_meant(left, self.columns) in self.columns and left.isidentifier()):
            return [left] if left else []
        tree, parts = self.tree(left), None
        if is_timed(left):
            if (parts := _time_and_status(tree)) is None:
                raise self.error(
                    "write Surv(time, status). Late entry and interval censoring are not offered."
                )
        elif isinstance(tree, ast.Call) and ast.unparse(tree.func) == "cbind":
            parts = tree.args
        elif isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Add):
            parts = [tree.left, tree.right]
            if isinstance(tree.left, ast.BinOp) and isinstance(tree.left.op, ast.Add):
                raise self.error("put a sum of events inside I(), as in I(a + b) + nonevents.")
        codes = [(tree, left)] if parts is None else [(each, ast.unparse(each)) for each in parts]
        # Here | means either event. On the right it would be a random effect.
        return [f"I({code})" if _is_either(part) else code for part, code in codes]

    def variable(self, code: str) -> Variable:
        if code in self.columns and code.isidentifier():
            return Variable(code, (code,))
        tree = self.tree(code)
        nodes = list(ast.walk(tree))
        if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitXor):
            raise self.error(f"in Python ^ is not a power. Write I({code.replace('^', '**')}).")
        if isinstance(tree, ast.BinOp) and _is_either(tree):
            group = ast.unparse(tree.right)
            raise self.error(
                f"random effects are not offered. Write C({group}) for a baseline in each group, "
                "or use it as the clusters."
            )
        if any(isinstance(node, ast.BitXor) for node in nodes):
            raise self.error("in Python ^ is not a power. Write ** instead.")
        is_by_row = any(
            isinstance(node, ast.Lambda | ast.comprehension | ast.Subscript) for node in nodes
        )
        if not is_by_row and any(map(self._joins_conditions_wrongly, nodes)):
            raise self.error(
                "join conditions with | for 'or' and & for 'and', each in brackets of its own, as "
                "in (death == 1) | (stroke == 1)."
            )
        self.used, self.may_use_index, self.spline_df = [], False, 0
        self.local = {node.arg for node in nodes if isinstance(node, ast.arg)} | {
            node.id
            for node in nodes
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        }
        rewritten = ast.unparse(self.visit(tree))
        if not self.used:
            raise self.error(
                f"{code!r} uses no column of the data. Name columns directly, and add any other "
                f"values to the data first. {suggestion(code, self.columns)}"
            )
        if rewritten == "_0":
            return Variable(str(self.used[0]), tuple(self.used))
        attributes = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        # C() of one column needs only its levels, and .cat needs a categorical.
        wants_levels = "cat" in attributes or re.fullmatch(r"C\(_0(, [^_]*)?\)", rewritten)
        looks_up = any(isinstance(node, ast.Subscript) for node in nodes)
        return Variable(
            code,
            tuple(self.used),
            rewritten,
            handles_missing=bool(attributes & _HANDLES_MISSING),
            text_columns=() if wants_levels else tuple(filter(self._is_text, self.used)),
            integer_columns=tuple(filter(self._is_integer, self.used)),
            may_use_index=self.may_use_index or looks_up or bool(attributes & _USES_INDEX),
            spline_df=self.spline_df,
        )

    def _joins_conditions_wrongly(self, node: ast.AST) -> bool:
        """Python reads ``a == 1 | b == 1`` as ``a == (1 | b) == 1``, and "or" takes no columns."""
        if isinstance(node, ast.BoolOp):
            first = node.values[0]
            first = first.left if isinstance(first, ast.Compare) else first
            return isinstance(first, ast.Name) and first.id in self.columns
        between = node.comparators[:-1] if isinstance(node, ast.Compare) else []
        operators = (each.op for each in between if isinstance(each, ast.BinOp))
        return any(isinstance(each, ast.BitOr | ast.BitAnd) for each in operators)

    def _is_integer(self, name: Hashable) -> bool:
        return bool(pd.api.types.is_integer_dtype(self.frame[name]))

    def _is_text(self, name: Hashable) -> bool:
        values = self.frame[name]
        if not isinstance(values, pd.Series) or is_categorical(values):
            return False
        return not pd.api.types.is_any_real_numeric_dtype(values) and values.dtype != bool

    def visit(self, node: ast.AST) -> Any:
        if not isinstance(node, ast.Name) and not self._varies(node):
            value = computed(node, self.names)
            if value is not NOT_A_CONSTANT:
                return self._own(ast.unparse(node), value)
        return super().visit(node)

    def _varies(self, node: ast.AST) -> bool:
        """Whether an expression reads a column, or a variable that is bound outside it."""
        names = [each for each in ast.walk(node) if isinstance(each, ast.Name)]
        bound = {each.id for each in names if isinstance(each.ctx, ast.Store)}
        return any(
            each.id == "Q" or each.id in self.local or each.id in self.columns
            for each in names
            if each.id not in bound
        )

    def _own(self, text: str, value: Any) -> ast.Name:
        if text not in self.own_names:
            self.own_names[text] = snapshot(value)
        self.may_use_index |= may_use_index(value)
        return ast.Name(identifier(text), ast.Load())

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        if len(node.ops) > 1 or not isinstance(node.ops[0], ast.Eq | ast.NotEq):
            return node
        sides, is_negated = (node.left, node.comparators[0]), isinstance(node.ops[0], ast.NotEq)
        tests = (self._label_test(one, [other], is_negated) for one, other in (sides, sides[::-1]))
        return next(filter(None, tests), node)

    def _method_call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if not isinstance(node.func, ast.Attribute) or len(node.args) != 1 or node.keywords:
            return node
        method, column, (given,) = node.func.attr, node.func.value, node.args
        if method not in ("isin", "eq", "ne"):
            return node
        labels = given.elts if isinstance(given, ast.List | ast.Tuple | ast.Set) else [given]
        return self._label_test(column, labels, method == "ne") or node

    def _label_test(
        self, column: ast.expr, given: list[ast.expr], is_negated: bool
    ) -> ast.expr | None:
        """Code that matches labels loosely; None unless a column of words meets constants."""
        position = re.fullmatch(r"_(\d+)", ast.unparse(column))
        if self.is_literal or position is None or position[0] in self.local:
            return None
        own = {identifier(text): value for text, value in self.own_names.items()}
        labels: list[Any] = []
        for node in given:
            value = node.value if isinstance(node, ast.Constant) else own.get(ast.unparse(node))
            labels += value if isinstance(value, list | tuple | set) else [value]
        values = self.frame[self.used[int(position[1])]]
        if not isinstance(values, pd.Series) or not all(isinstance(x, str | int) for x in labels):
            return None
        test = LabelTest(values, labels)
        if not test.is_of_words or (self.is_on_the_right and test.needs_case):
            return None
        test.refuse_unknown_labels()
        self.slips += test.merged_cases() if self.is_on_the_right else []
        plain = [str(label) for label in labels]
        return self.tree(f"_has_label({position[0]}, {plain!r}) != {is_negated}")

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name) or node.func.id in self.local:
            return self._method_call(node)
        name = node.func.id
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._column(node.args[0].value)
        own = None if name in ("C", "I") else self.names.get(name)
        is_standard = not callable(own) or own is getattr(patsy.builtins, name, None)
        if not is_standard:
            self._own(name, own)
        elif name not in STANDARD_NAMES and not hasattr(builtins, name):
            mend = _R_FUNCTIONS.get(name, "Define it first.")
            raise self.error(f"there is no function {name!r}. {mend}")
        if is_standard and name in ("bs", "cr", "cc"):
            self.spline_df = max(self.spline_df, self._df_of(node))
        node.args = [self.visit(each) for each in node.args]
        node.keywords = [self.visit(each) for each in node.keywords]
        return node

    def _df_of(self, spline: ast.Call) -> int:
        for df in [
            *spline.args[1:2],
            *(each.value for each in spline.keywords if each.arg == "df"),
        ]:
            value = df.value if isinstance(df, ast.Constant) else self.names.get(ast.unparse(df))
            if isinstance(value, int):
                return value
        return 0

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if ast.unparse(node) in self.columns:  # a dotted column name, as R makes them
            raise self.error("")
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name = node.id
        if name in self.local:
            return node
        if name in self.columns:
            return self._column(name)
        if name in self.names:
            return self._own(name, self.names[name])
        is_built_in = hasattr(builtins, name) and name_meant(name, self.columns) == name
        return node if name in STANDARD_NAMES or is_built_in else self._column(name)

    def _column(self, name: Hashable) -> ast.Name:
        name = name_meant(name, self.columns)
        if name not in self.columns:
            raise self.error(
                f"the data have no column {show(name)}. {suggestion(name, self.columns)}"
            )
        if name not in self.used:
            self.used.append(name)
        return ast.Name(f"_{self.used.index(name)}", ast.Load())


def _is_either(node: ast.expr) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitOr)


def _is_plain(name: str) -> bool:
    """Whether Python reads a name as itself: no keyword, and no letter that it normalises."""
    try:
        tree = ast.parse(name, mode="eval").body
    except (SyntaxError, ValueError):
        return False
    return isinstance(tree, ast.Constant) or (isinstance(tree, ast.Name) and tree.id == name)


def snapshot(value: Any) -> Any:
    """A copy that later edits do not reach. Functions and other objects stay as they are."""
    if isinstance(value, pd.DataFrame) or not isinstance(value, _CONTAINERS):
        return value
    try:
        return copy.deepcopy(value)
    except (TypeError, NotImplementedError):  # it holds a module, or a contrast
        return copy.copy(value)


def computed(node: ast.AST, names: Mapping[str, Any]) -> Any:
    """The value of an expression in the user's names, if it is data or a function of theirs."""
    if not isinstance(node, _COMPUTED):
        return NOT_A_CONSTANT
    text = ast.unparse(node)
    if text in names:  # a saved fit has the value, and not what it came from
        return names[text]
    used = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
    own = {name: names[name] for name in used if name in names}
    if not own:
        return NOT_A_CONSTANT
    try:
        value = eval(text, STANDARD_NAMES | own)  # a formula is code, here as in patsy
    except Exception:  # the whole term will fail too, and is reported then
        return NOT_A_CONSTANT
    is_from_library = all(isinstance(each, types.ModuleType) for each in own.values())
    if isinstance(value, _SCALARS + _CONTAINERS) or (callable(value) and not is_from_library):
        return value
    return NOT_A_CONSTANT


def may_use_index(value: Any) -> bool:
    """Whether a constant or function could match rows by their labels."""
    return not isinstance(value, (*_SCALARS, list, tuple, dict, set, np.ndarray, types.ModuleType))
