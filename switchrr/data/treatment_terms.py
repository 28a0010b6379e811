"""The treatment among a formula's terms, where users of R write it."""

from __future__ import annotations

import re
from dataclasses import replace

import pandas as pd

from switchrr.data.columns import name_meant
from switchrr.data.formulas.formula import Variable
from switchrr.data.formulas.parsing import parse, right_side
from switchrr.data.formulas.slips import written
from switchrr.data.request import Request
from switchrr.errors import InputError, option, show


def without_treatment(request: Request, frame: pd.DataFrame) -> tuple[Request, str]:
    """The request without those terms, and as a right side what the treatment was crossed with."""
    text, treatment = request.formulas["formula"], request.treatment
    as_a_word = rf"(?<!\w){re.escape(str(treatment).lower())}(?!\w)"
    if not isinstance(text, str) or not re.search(as_a_word, right_side(text).lower()):
        return request, ""
    formula, column = parse(text, frame, request.names), (name_meant(treatment, frame.columns),)

    def is_treatment(variable: Variable) -> bool:
        return variable.columns == column and variable.code in (None, "C(_0)")

    crossed = [
        tuple(each for each in term if not is_treatment(each))
        for term in formula.terms
        if any(map(is_treatment, term))
    ]
    if not crossed:
        return request, ""
    others = [term for term in formula.terms if not any(map(is_treatment, term))]
    # The arms' own columns would have held an intercept.
    has_intercept = () in others or () in crossed
    left = text[: -len(right_side(text))]
    own = f"{left} {written(others, has_intercept)}"
    modifiers = written(crossed, () in crossed) if any(crossed) else ""
    return replace(request, formulas=request.formulas | {"formula": own}), modifiers


def with_modifiers_from_formula(request: Request, frame: pd.DataFrame) -> Request:
    """``y ~ arm * sex`` is ``y ~ sex`` with ``modifiers="sex"``."""
    request, crossed = without_treatment(request, frame)
    if crossed and request.formulas["modifiers"] not in ("1", crossed):
        raise InputError(
            f"The formula crosses {show(request.treatment)} with {crossed}, and {option.modifiers} "
            f"names {request.formulas['modifiers']}. Give what changes the effect in one of them."
        )
    return replace(request, formulas=request.formulas | ({"modifiers": crossed} if crossed else {}))
