"""The parts of a formula that read no column, such as ``cuts`` or ``d.age.mean()``.

Each is computed once and copied, so that a fit neither changes with the user's variables nor
holds on to more of them than it uses.
"""

from __future__ import annotations

import ast
import copy
import datetime
import numbers
import types
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from switchrr.data.formulas.formula import STANDARD_NAMES

NOT_A_CONSTANT: Any = object()
_SCALARS = (numbers.Number, np.generic, str, bytes, datetime.date, datetime.timedelta)
_CONTAINERS = (list, tuple, dict, set, np.ndarray, pd.Series, pd.Index, pd.DataFrame)
_COMPUTED = (ast.Attribute, ast.Subscript, ast.Call, ast.BinOp, ast.Compare, ast.ListComp)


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
