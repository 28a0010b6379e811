"""How a result's tables are shown: readable headings, rounded numbers, and named ratios."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.measures import MEASURES
from switchrr.formatting import beside, number, ratio_text, with_signs
from switchrr.results.cells import NOT_ESTIMABLE
from switchrr.results.documents.blocks import Column, Table, one_line

SURVIVAL_RATIO = (
    "SR is the survival ratio: the chance of avoiding the event with treatment, over that without. "
    "An SR below 1 means more events."
)
_HEADINGS = {
    "theta": "θ",
    "coef": "coefficient",
    "std_error": "std. error",
    "conf_low": "lower limit",
    "conf_high": "upper limit",
    "p_value": "p",
    "p_adjusted": "corrected p",
    "p_interaction": "p for interaction",
    "p_below": "p, below",
    "p_above": "p, above",
    "p_below_adjusted": "corrected p, below",
    "p_above_adjusted": "corrected p, above",
    "events1": "treated events",
    "n1": "treated patients",
    "events0": "control events",
    "n0": "control patients",
    "missing_outcome": "outcome missing",
    "missing_other": "other value missing",
    "missing1": "treated",
    "missing0": "control",
    "missing_information": "missing information",
    "competing": "competing events",
    "at_risk": "still at risk",
    "risk_low": "lower limit",
    "risk_high": "upper limit",
    "risk1": "risk with treatment",
    "risk0": "risk without",
    "net_benefit": "net benefit",
    "tau2": "τ²",
    "i2": "I²",
    "tau2_scale": "their scale",
    "weight_rr": "weight in RR",
    "weight_sr": "weight in SR",
    "evidence_low": "least over splits",
    "evidence_high": "most",
    "design_effect": "design effect",
} | {f"risk_{name}": f"risk by {measure.label}" for name, measure in MEASURES.items()}
_QUANTITIES = {name: _HEADINGS[name] for name in ("risk1", "risk0")} | {"nnt": "NNT"}
_QUANTITIES |= {name: measure.label for name, measure in MEASURES.items()}
_RATIOS = {"decrease": "RR ", "increase": "SR "}
# The start of a figure that is already text, as in "0.54 (0.35 to 0.83)", "27/295" or "6".
_WRITTEN_FIGURE = re.compile(r"([RS]R |[<>−])?([\d,]+([./ ]|$)|∞)")
_NO_FIGURE = ("", "–", NOT_ESTIMABLE)


def shows_survival_ratio(table: pd.DataFrame) -> bool:
    """Whether a table of effects needs `SURVIVAL_RATIO` under it."""
    return {"regime", "ratio"} <= set(table) and bool((table["regime"] == "increase").any())


def with_headings(table: pd.DataFrame) -> pd.DataFrame:
    """The numbers as they are, with any labels of the rows in front."""
    table = _with_row_labels(table)
    return table.set_axis([_HEADINGS.get(name, name) for name in table.columns], axis=1)


def laid_out(caption: str, table: pd.DataFrame, most_rows: int | None) -> Table:
    """Round a table. If it has more than `most_rows`, the middle ones are left out."""
    n_rows, half = len(table), None
    if most_rows is not None and n_rows > most_rows:
        half = most_rows // 2
        table = table.iloc[np.r_[:half, -half:0]]
        caption = f"{caption} ({most_rows} of {n_rows:,} rows)".strip()
    table, columns = _with_row_labels(table), []
    for name, values in table.items():
        cells, is_figures = _cells(name, values, table)
        if half is not None:
            cells.insert(half, "…")
        columns.append(Column(one_line(_HEADINGS.get(name, name)), cells, is_figures))
    return Table(one_line(caption), columns)


def _with_row_labels(table: pd.DataFrame) -> pd.DataFrame:
    index = table.index
    if pd.api.types.is_integer_dtype(index) and index.name is None:
        return table
    names = ["" if name is None else name for name in index.names]
    labels = index.to_frame(index=False, name=range(len(names))).set_axis(names, axis=1)
    return pd.concat([labels, table.reset_index(drop=True)], axis=1)


def _cells(name: Any, values: pd.Series, table: pd.DataFrame) -> tuple[list[str], bool]:
    """A column as text, and whether it holds figures."""
    cells = values.tolist()
    if values.dtype.kind in "iu":
        return [with_signs(str(cell)) for cell in cells], True
    if values.dtype.kind != "f":
        if name in ("quantity", "measure") and set(cells) <= set(_QUANTITIES):
            cells = [_QUANTITIES[cell] for cell in cells]
        texts = [_figure(cell) if isinstance(cell, float) else one_line(cell) for cell in cells]
        written = [_WRITTEN_FIGURE.match(text) for text in texts if text not in _NO_FIGURE]
        return texts, bool(written) and all(written)
    if name == "ratio" and "regime" in table:
        kinds = [_RATIOS.get(regime, "") for regime in table["regime"]]
        return [
            kind + _figure(cell, ratio_text(cell)) for kind, cell in zip(kinds, cells, strict=True)
        ], True
    if name in _HEADINGS and name.startswith("p_"):
        return [_figure(cell, with_signs(f"{cell:.3g}")) for cell in cells], True
    if str(name).startswith("risk") and "baseline" in table and table["baseline"].dtype.kind == "f":
        pairs = zip(cells, table["baseline"], strict=True)
        return [_figure(cell, beside(cell, baseline)) for cell, baseline in pairs], True
    return list(map(_figure, cells)), True


def _figure(value: float, text: str | None = None) -> str:
    return "–" if np.isnan(value) else text or number(value)
