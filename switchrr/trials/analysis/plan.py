"""The analyses that a call of `trial` asks for: one for each outcome and horizon."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from switchrr.data.coding import event_name
from switchrr.data.follow_up import time_text
from switchrr.data.formulas.parsing import is_timed, outcome_name
from switchrr.data.formulas.slips import in_a_formula
from switchrr.data.request import Request
from switchrr.errors import InputError


def planned(
    formula: Any, horizon: Any, censored: Any, request: Request
) -> Iterator[tuple[Any, dict[str, Any], Request]]:
    """For each outcome and horizon: its label, the columns that identify it, and its request."""
    formulas, has_several = _labelled(formula, request.event), np.ndim(horizon) > 0
    horizons = list(dict.fromkeys(horizon)) if has_several else [horizon]
    any_timed = any(map(is_timed, formulas.values()))
    for name, text in formulas.items():
        own = replace(request, formulas={"formula": text, "modifiers": "1"} | request.formulas)
        key = {} if isinstance(formula, str) else {"outcome": name}
        if any_timed and not is_timed(text):
            yield name, key | ({"horizon": np.nan} if has_several else {}), own
            continue
        for time in horizons or [None]:
            timed = replace(own, horizon=time, censored=censored)
            timed.check_timing(any_timed)
            if has_several:
                yield f"{name} by {time_text(time)}", key | {"horizon": time}, timed
            else:
                yield name, key, timed


def as_right_side(argument: str, given: Any, columns: pd.Index) -> str:
    """An argument that takes the right side of a formula, a column's name, or a list of those."""
    terms = list(given) if isinstance(given, list | tuple | pd.Index) else [given]
    if not terms or not all(isinstance(each, str | int) and str(each).strip() for each in terms):
        raise InputError(f'{argument}= takes names of columns, such as "site" or "site + stage".')
    column = "C({})" if argument == "allocation" else "{}"  # strata are labels, even if dates
    return " + ".join(
        column.format(in_a_formula(each)) if each in columns else str(each) for each in terms
    )


def _labelled(formula: Any, event: Any) -> dict[Any, str]:
    """Formulas by their labels: their left sides, or their whole text where those repeat."""
    formulas = [formula] if isinstance(formula, str) else formula
    texts = list(
        formulas.values() if isinstance(formulas, Mapping) else np.ravel(formulas).tolist()
    )
    if not texts or not all(isinstance(text, str) for text in texts):
        raise InputError('formula must be text, such as "death ~ age", or a list of such formulas.')
    if isinstance(formulas, Mapping):
        return dict(formulas)
    if len(set(texts)) < len(texts):
        raise InputError("A formula is in the list twice. Give each once.")
    names = [event_name(outcome_name(text), 1 if event is None else event) for text in texts]
    return {
        name if names.count(name) == 1 else text: text
        for name, text in zip(names, texts, strict=True)
    }
