"""Keeping patients who lack a baseline covariate, by the missing-indicator method.

In a randomised trial a filled-in covariate is still independent of the treatment, so the effect
is estimated without bias whatever the reason for the gaps (White and Thompson 2005).
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import pandas as pd

from switchrr.data.formulas.expressions import Columns
from switchrr.data.formulas.formula import Formula, Variable
from switchrr.errors import InputError, show


def columns_to_fill(formula: Formula, columns: Columns) -> list[Hashable]:
    """Those with gaps that the formula does not deal with itself."""
    return [name for name in formula.columns_without_gaps if columns[name].hasnans]


def with_indicators(formula: Formula, columns: Columns) -> tuple[Formula, Columns]:
    """Each gap takes a value that occurs, so that any term can be computed, and gets a mark."""
    filled, terms, marks = dict(columns), list(formula.terms), list[pd.Series]()
    for name in columns_to_fill(formula, columns):
        values, is_missing = columns[name], columns[name].isna()
        if is_missing.all():
            raise InputError(f"No patient has a value of {show(name)}. Take it out of the formula.")
        is_number = values.dtype.kind == "f"
        usual = values.quantile(0.5, interpolation="lower") if is_number else values.mode()[0]
        filled[name] = values.fillna(usual)
        if not any(map(is_missing.equals, marks)):
            marks.append(is_missing)
            filled["missing", name] = is_missing.astype(int)
            terms.append((Variable(f"{name} is missing", (("missing", name),)),))
    return replace(formula, terms=terms), filled
