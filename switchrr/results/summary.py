"""Summaries as text and as HTML."""

from __future__ import annotations

import html
import numbers
import textwrap
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

_WIDTH = 96
_MOST_ROWS = 200


def number(value: float, digits: int = 4) -> str:
    """Write a number with its significant digits: 0.000027 is not 0.000."""
    value = float(value)
    if not np.isfinite(value):
        return str(value)
    if value != 0 and not 1e-7 <= abs(value) < 1e9:
        return f"{value:.{digits - 1}e}"
    digits = max(digits, len(f"{abs(value):.0f}"))
    return np.format_float_positional(value + 0.0, digits, fractional=False, trim="-")


def beside(value: float, other: float, digits: int = 4) -> str:
    """Write a number with enough digits to show how it differs from another."""
    if value and 1e-12 < abs(value - other) < np.inf:
        digits = max(
            digits, 2 + int(np.floor(np.log10(abs(value))) - np.floor(np.log10(abs(value - other))))
        )
    return number(value, digits)


def ratio_text(ratio: float, digits: int = 4) -> str:
    """Write a ratio with the digits that tell it from 1."""
    return beside(ratio, 1, digits)


def percent(share: float) -> str:
    """Write a share as a percentage, never rounding a part to all."""
    return f"{beside(100 * share, 100, 3)}%"


def meaning(theta: float) -> str:
    """What one θ says, in a plain sentence."""
    if theta < 0:
        reading = f"prevents the event in {percent(-theta)} of those who would otherwise have it"
    elif theta > 0:
        reading = (
            f"brings the event about in {percent(theta)} of those who would otherwise not have it"
        )
    else:
        return "θ = 0: treatment is estimated to leave the risk of the event as it is."
    return f"θ = {number(theta, 3)}: on balance, treatment {reading}."


GENERAL_MEANING = (
    "Below zero, −θ is the share of would-be events that treatment prevents; above zero, θ is "
    "the share of would-be non-events that it turns into events."
)


def _as_text(table: pd.DataFrame) -> pd.DataFrame:
    def cell(name: Any, value: Any, baseline: float | None) -> str:
        if not isinstance(value, float):
            return str(value)
        if name == "p_value":
            return f"{value:.3g}"
        if str(name).startswith("risk") and isinstance(baseline, float):
            return beside(value, baseline)
        return ratio_text(value) if name == "ratio" else number(value)

    # Rows in the middle of a long table are not shown, so they are not formatted.
    if len(table) > _MOST_ROWS:
        table = table.iloc[np.r_[: _MOST_ROWS // 2 + 1, -_MOST_ROWS // 2 : 0]]
    baselines = table["baseline"].tolist() if "baseline" in table else [None] * len(table)
    cells = {
        name: [cell(name, *pair) for pair in zip(table[name].tolist(), baselines, strict=True)]
        for name in table.columns
    }
    return pd.DataFrame(cells, index=table.index)


def _has_labels(table: pd.DataFrame) -> bool:
    return not pd.api.types.is_integer_dtype(table.index)


class _Tables(dict[Any, pd.DataFrame]):
    """Tables by name or, as in statsmodels, by position."""

    def __getitem__(self, key: Any) -> Any:
        by_position = isinstance(key, numbers.Integral | slice)
        return list(self.values())[key] if by_position else super().__getitem__(key)


@dataclass(frozen=True, repr=False)
class Summary:
    """A result laid out for reading. Print it, or let a notebook show it.

    Attributes
    ----------
    title : str
    facts : dict of str
    tables : dict of DataFrame
        By name, or by position.
    notes, warnings : list of str

    Examples
    --------
    >>> list(srr.two_by_two(27, 295, 52, 307).summary().tables)
    ['Effect', 'Counts']
    """

    title: str
    facts: dict[str, str]
    tables: dict[Any, pd.DataFrame]
    notes: list[str]
    warnings: list[str]
    shown_first: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "tables", _Tables(self.tables))

    @property
    def _shown(self) -> list[tuple[str, pd.DataFrame]]:
        return sorted(self.tables.items(), key=lambda named: named[0] not in self.shown_first)

    @property
    def _remarks(self) -> list[str]:
        return [*self.notes, *(f"Warning: {text}" for text in self.warnings)]

    def as_text(self) -> str:
        """Return the summary as plain text."""
        width = max(map(len, self.facts), default=0) + 2
        facts = [
            textwrap.fill(f"{name + ':':{width}}{text}", _WIDTH, subsequent_indent=" " * width)
            for name, text in self.facts.items()
        ]
        parts = ["\n".join([self.title, "=" * len(self.title), *facts])]
        for name, table in self._shown:
            text = _as_text(table).to_string(index=_has_labels(table), max_rows=_MOST_ROWS)
            parts.append(f"{name}\n{text}" if name else text)
        parts += [textwrap.fill(remark, _WIDTH) for remark in self._remarks]
        return "\n\n".join(parts)

    def as_html(self) -> str:
        """Return the summary as HTML, with all labels escaped."""
        parts = [f"<h4>{html.escape(self.title)}</h4>"]
        facts = [f"<b>{html.escape(k)}:</b> {html.escape(v)}" for k, v in self.facts.items()]
        parts.append(f"<p>{'<br>'.join(facts)}</p>")
        for name, table in self._shown:
            parts.append(f"<h5>{html.escape(name)}</h5>")
            parts.append(
                _as_text(table).to_html(index=_has_labels(table), max_rows=_MOST_ROWS, border=0)
            )
        parts += [f"<p>{html.escape(remark)}</p>" for remark in self._remarks]
        # These classes keep a notebook from typesetting a label such as "$5 to $10".
        return '<div class="tex2jax_ignore mathjax_ignore">' + "\n".join(parts) + "</div>"

    __repr__ = __str__ = as_text
    _repr_html_ = as_html


class Shown(ABC):
    """Prints as a short summary, and renders as a table in a notebook."""

    @abstractmethod
    def _brief(self) -> Summary: ...

    def __repr__(self) -> str:
        return self._brief().as_text()

    def _repr_html_(self) -> str:
        return self._brief().as_html()
