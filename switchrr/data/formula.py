"""Parsing patsy formulas, and finding out what each name in them refers to."""

from __future__ import annotations

import ast
import builtins
import inspect
import re
from collections import ChainMap
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from switchrr.errors import InputError, show, suggestion

# A term that calls one of these deals with missing values itself.
_HANDLES_MISSING = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}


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


class Categories(NamedTuple):
    """What ``C(...)`` gives: values to be treated as levels."""

    data: Any
    contrast: Any = None
    levels: Any = None


_STANDARD = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_STANDARD |= {"C": Categories, "np": np, "pd": pd}


@dataclass(frozen=True)
class Variable:
    """One factor of a formula: a column, or an expression in columns."""

    name: str
    columns: tuple[Hashable, ...]
    code: str | None = None  # None for a plain column; else its columns are _0, _1, ...
    handles_missing: bool = False


@dataclass(frozen=True)
class Formula:
    """A parsed formula. A term is a tuple of variables, and the intercept is the empty one."""

    text: str
    outcome: list[Variable]
    terms: list[tuple[Variable, ...]]
    own_names: dict[str, Any]  # the user's functions and constants that the formula mentions

    @property
    def variables(self) -> list[Variable]:
        """The distinct variables of the right side."""
        return list(dict.fromkeys(variable for term in self.terms for variable in term))

    @property
    def columns(self) -> list[Hashable]:
        """The columns that the right side reads."""
        return list(dict.fromkeys(name for each in self.variables for name in each.columns))

    def described(self, if_constant: str) -> str:
        """Its text for a reader, to whom "1" says nothing."""
        return self.text if self.variables or self.outcome else if_constant

    @property
    def environment(self) -> patsy.EvalEnvironment:
        """Where the formula's expressions are evaluated."""
        return patsy.EvalEnvironment([self.own_names, _STANDARD])


def caller_names() -> Mapping[str, Any]:
    """The names in sight where the user called the public function that calls this."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("switchrr."):
        if frame.f_code.co_filename.startswith("<doctest"):
            break
        frame = frame.f_back
    return {} if frame is None else ChainMap(dict(frame.f_locals), frame.f_globals)


def outcome_name(text: str) -> str:
    """A formula's left side, without any Q("...") around it."""
    sides = _SIDES.fullmatch(text)
    left = (sides[1] if sides else text).strip()
    quoted = re.fullmatch(r"""Q\((['"])((?:(?!\1).)*)\1\)""", left)
    return quoted[2] if quoted else left


def parse(
    text: str, columns: pd.Index, names: Mapping[str, Any], argument: str = "formula"
) -> Formula:
    """Parse a formula. The argument called "formula" needs a left side; others take none."""
    if not isinstance(text, str):
        raise InputError(f'{argument} must be text, such as "age + sex", not {text!r:.40}.')
    if text == "1" and argument != "formula":
        return Formula(text, [], [()], {})
    resolver = _Resolver(text, columns, names)
    sides = _SIDES.fullmatch(text)
    left, right = (sides[1].strip(), sides[2]) if sides else ("", text)
    if argument == "formula" and not left:
        raise InputError(f'The formula needs an outcome on its left: "outcome ~ {right.strip()}".')
    if argument != "formula" and left:
        raise InputError(f'{argument} takes a right side only: "{right.strip()}".')
    try:
        description = patsy.ModelDesc.from_formula(f"~{right}")
    except (patsy.PatsyError, SyntaxError) as error:
        raise resolver.error(f"{str(error).splitlines()[0]}.") from None
    outcome = [resolver.variable(code) for code in resolver.outcomes(left)]
    terms = [
        tuple(resolver.variable(factor.code) for factor in term.factors)
        for term in description.rhs_termlist
    ]
    return Formula(text, outcome, terms, resolver.own_names)


class _Resolver(ast.NodeTransformer):
    """Rewrites columns as _0, _1, ..., so that a column never hides a function of its name."""

    def __init__(self, text: str, columns: pd.Index, names: Mapping[str, Any]) -> None:
        self.text, self.columns, self.names = text, columns, names
        self.own_names: dict[str, Any] = {}
        self.used: list[Hashable] = []
        self.local: set[str] = set()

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
        if not left or (left in self.columns and left.isidentifier()):
            return [left] if left else []
        tree, parts = self.tree(left), None
        if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitOr):
            return [f"I({left})"]  # either event; on the right, | would be a random effect
        if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "cbind":
            parts = tree.args
        elif isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Add):
            parts = [tree.left, tree.right]
            if isinstance(tree.left, ast.BinOp) and isinstance(tree.left.op, ast.Add):
                raise self.error("put a sum of events inside I(), as in I(a + b) + nonevents.")
        return [left] if parts is None else [ast.unparse(part) for part in parts]

    def variable(self, code: str) -> Variable:
        if code in self.columns and code.isidentifier():
            return Variable(code, (code,))
        tree = self.tree(code)
        nodes = list(ast.walk(tree))
        if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitXor):
            raise self.error(f"in Python ^ is not a power. Write I({code.replace('^', '**')}).")
        if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitOr):
            group = ast.unparse(tree.right)
            raise self.error(
                f"random effects are not offered. Write C({group}) for a baseline in each group, "
                "or use it as the clusters."
            )
        if any(isinstance(node, ast.BitXor) for node in nodes):
            raise self.error("in Python ^ is not a power. Write ** instead.")
        self.used = []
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
        return Variable(code, tuple(self.used), rewritten, bool(attributes & _HANDLES_MISSING))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name):
            return self.generic_visit(node)
        name = node.func.id
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._column(node.args[0].value)
        if name not in ("C", "I") and callable(self.names.get(name)):
            self.own_names[name] = self.names[name]
        elif name not in _STANDARD and not hasattr(builtins, name):
            mend = _R_FUNCTIONS.get(name, "Define it first.")
            raise self.error(f"there is no function {name!r}. {mend}")
        node.args = [self.visit(each) for each in node.args]
        node.keywords = [self.visit(each) for each in node.keywords]
        return node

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
            self.own_names[name] = self.names[name]
        elif name not in _STANDARD and not hasattr(builtins, name):
            return self._column(name)
        return node

    def _column(self, name: Hashable) -> ast.Name:
        if name not in self.columns:
            raise self.error(
                f"the data have no column {show(name)}. {suggestion(name, self.columns)}"
            )
        if name not in self.used:
            self.used.append(name)
        return ast.Name(f"_{self.used.index(name)}", ast.Load())


def _is_plain(name: str) -> bool:
    """Whether Python reads a name as itself: no keyword, and no letter that it normalises."""
    try:
        tree = ast.parse(name, mode="eval").body
    except (SyntaxError, ValueError):
        return False
    return isinstance(tree, ast.Constant) or (isinstance(tree, ast.Name) and tree.id == name)
