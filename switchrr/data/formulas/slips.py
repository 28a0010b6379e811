"""Formulas that can be read, but do not say what their writer meant."""

from __future__ import annotations

import ast
import re
from collections.abc import Hashable, Iterator, Mapping
from keyword import iskeyword

import pandas as pd
from patsy.parse_formula import parse_formula

from switchrr.data.columns import is_categorical
from switchrr.data.formulas.formula import Formula, Variable
from switchrr.errors import DataWarning, InputError, SwitchWarning, option, show


def composite_advice(events: pd.Series, nonevents: pd.Series) -> str:
    """Advice if "a + b" on the left looks like two yes/no outcomes, and not like two counts."""
    first, second = (pd.to_numeric(each, errors="coerce") for each in (events, nonevents))
    is_binary = all(each.isin([0, 1]).all() for each in (first, second))
    if not (is_binary and ((first == 0) & (second == 0)).any()):
        return ""
    both = f"{events.name} + {nonevents.name}"
    return (
        f'"{both}" counts events and non-events, but both hold only 0 and 1. For the outcome '
        f'"either one", write "{both} > 0".'
    )


def refuse_words_as_counts(events: pd.Series, nonevents: pd.Series) -> None:
    """Refuse "a + b" on the left where either holds no number at all, and so is an outcome."""
    for values in (events, nonevents):
        if (
            is_categorical(values)
            and pd.to_numeric(values.astype(object), errors="coerce").isna().all()
        ):
            raise InputError(
                f'"{events.name} + {nonevents.name}" counts events and non-events, but '
                f"{show(values.name)} holds words. For several outcomes, give srr.trial a list of "
                "formulas."
            )


def lost_powers(right_side: str) -> Iterator[SwitchWarning]:
    """Warnings of ``age**2`` and ``age*age``: to patsy they cross age with itself, and give age."""
    if "*" not in right_side and ":" not in right_side:
        return
    nodes = [parse_formula(f"~{right_side}")]
    while nodes:
        node = nodes.pop()
        nodes += node.args
        if node.type not in ("**", "*", ":") or node.args[0].type != "PYTHON_EXPR":
            continue
        base, other = (None if each.args else each.token.extra for each in node.args)
        power = other if node.type == "**" else "2" if other == base else "1"
        if power != "1":
            yield (
                DataWarning(
                    f"In a formula {base}{node.type}{other} is no power: it gives {base} alone.",
                    mend=f"Write I({base}**{power}).",
                )
            )


def outcome_columns(formula: Formula) -> set[Hashable]:
    """The columns that measure the outcome, and so cannot be covariates or make subgroups.

    A responder is defined against a baseline, as in ``y2 >= 1.5 * y1`` or ``y2 - y1 > 5``. Either
    side of such a comparison may be the baseline, so its columns are not among these.
    """
    names: set[Hashable] = set()
    for variable in formula.outcome[: 1 + formula.is_timed]:
        tree = ast.parse(variable.code or "_0", mode="eval")
        nodes = [] if formula.is_timed else ast.walk(tree)
        against = {each for node in nodes for each in _set_against_another(node)}
        names |= {name for i, name in enumerate(variable.columns) if f"_{i}" not in against}
    return names


def _set_against_another(node: ast.AST) -> set[str]:
    """The columns, as _0, _1, ..., on the two sides of a comparison, a difference or a ratio."""
    if isinstance(node, ast.Compare):
        sides = [node.left, node.comparators[0]]
    elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub | ast.Div):
        sides = [node.left, node.right]
    else:
        return set()
    first, second = (set(re.findall(r"\b_\d+\b", ast.unparse(side))) for side in sides)
    return first | second if first and second and first != second else set()


def refuse_misplaced_columns(formulas: Mapping[str, Formula], treatment: Hashable) -> None:
    """Refuse the treatment or the outcome on a right side."""
    main = formulas["formula"]
    outcomes = outcome_columns(main)
    if any(treatment in each.columns for each in main.outcome[: 1 + main.is_timed]):
        raise InputError(f"{show(treatment)} is both outcome and treatment. Change one.")
    for argument, formula in formulas.items():
        if treatment in formula.columns:
            raise InputError(
                f"The treatment {show(treatment)} must not be in {argument} in this way: "
                f"{option.treatment} adds it, and {option.control} names its reference. "
                f'Write "{_without(formula, treatment)}".'
            )
        # With both its sides on the right, a responder too would be explained by itself.
        of_left = set(main.outcome[0].columns)
        is_whole = of_left <= set(formula.columns)
        for name in (outcomes | (of_left if is_whole else set())).intersection(formula.columns):
            raise InputError(
                f"The outcome {show(name)} cannot explain itself. "
                f'Write {argument} as "{_without(formula, name)}".'
            )


def written(terms: list[tuple[Variable, ...]], has_intercept: bool = True) -> str:
    """A right side that has these terms."""

    def text(variable: Variable) -> str:
        return variable.name if variable.code else in_a_formula(variable.columns[0])

    texts = [":".join(map(text, term)) for term in terms if term]
    return " + ".join(texts if has_intercept else ["0", *texts]) or "1"


def in_a_formula(name: Hashable) -> str:
    """A column's name, quoted if it needs that."""
    return str(name) if str(name).isidentifier() and not iskeyword(str(name)) else f"Q({name!r})"


def _without(formula: Formula, name: Hashable) -> str:
    terms = [term for term in formula.terms if not any(name in each.columns for each in term)]
    return (formula.text.split("~")[0].strip() + " ~ " if formula.outcome else "") + written(terms)
