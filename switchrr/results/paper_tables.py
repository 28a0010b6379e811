"""Tables as a journal prints them, with each estimate and its interval in one cell."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from switchrr.core.measures import CONTRASTS, MEASURES, RD, RR, SCALES, SR, THETA
from switchrr.core.numerics.arrays import Array
from switchrr.errors import in_any_case
from switchrr.formatting import fixed, interval_name, p_text
from switchrr.results.cells import cell, named_ratio, needed_to_treat
from switchrr.results.effects import row_labels
from switchrr.results.meaning import estimable

EFFECT_MEASURES = ["theta", *CONTRASTS, "nnt"]
USUAL_MEASURES = [THETA.name, RR.name, RD.name]
ALL = ["risk1", "risk0", *EFFECT_MEASURES]
# Each measure's name at the head of a column, and at the start of a row.
_NAMES = {
    "risk1": ("treated risk, %", "Risk with treatment, %"),
    "risk0": ("control risk, %", "Risk without treatment, %"),
    "ratio": ("ratio", "Ratio"),
    "nnt": ("NNT", "Number needed to treat"),
} | {
    name: (each.label + (", points" if each.is_in_points else ""), each.line_name)
    for name, each in MEASURES.items()
}
_P_VALUES = {
    "p_value": "p",
    "p_adjusted": "p, allowing for multiplicity",
    "p_interaction": "p for interaction",
}
_EXPLANATIONS = {
    "theta": f"θ is the switch relative risk. {THETA.footnote}",
    "ratio": f"{RR.footnote} {SR.footnote}",
    **{name: each.footnote for name, each in SCALES.items()},
    "nnt": "The number needed to treat (NNT) is to prevent or cause one event. If it runs to ∞, "
    "the data also allow no effect, and an effect the other way.",
}


def share_text(events: float, n: float) -> str:
    """Such as "9.2%"."""
    return f"{fixed(100 * events / n, 1, [0, 100])}%"


def counts_across(counts: pd.DataFrame, share: bool = True) -> dict[str, list[str]]:
    """A column for each arm, with cells such as "27/295 (9.2%)"."""
    return {
        arm: [
            f"{e:,}/{n:,}" + (f" ({share_text(e, n)})" if share and n else "")
            for e, n in zip(counts[f"events{code}"], counts[f"n{code}"], strict=True)
        ]
        for arm, code in [("treated", 1), ("control", 0)]
    }


def notes_on_counts(is_weighted: bool, others: Sequence[str]) -> list[str]:
    """Say why a count may not give the risk beside it: for weights, and for any other reasons."""
    return ["Counts are unweighted; risks and effects are weighted."] * is_weighted + list(others)


def counts_down(counts: pd.DataFrame, row: int) -> dict[str, str]:
    """A line for each arm of one comparison."""
    arms = counts_across(counts, share=False)
    return {f"Events/patients, {arm}": texts[row] for arm, texts in arms.items()}


def measure_names(names: str | Sequence[str], offered: Collection[str]) -> list[str]:
    """One name or several, in any case."""
    names = [names] if isinstance(names, str) else names
    return [in_any_case("measures", name, offered) for name in names]


def explanations(names: Collection[str], runs_down: bool = False) -> list[str]:
    """A footnote that says what the measures are. Down the page, the ratios are spelt out."""
    spelt_out = {name for name, each in SCALES.items() if each.is_ratio and each.direction > 0}
    names = set(names) - (spelt_out if runs_down else set())
    texts = [text for name, text in _EXPLANATIONS.items() if name in names]
    return [" ".join(texts)] if texts else []


def beside(measure: str) -> str:
    """The measure that stands next to the protocol's, where there is room for two."""
    return RR.name if MEASURES[measure] is THETA else THETA.name


def heading(measure: str, alpha: float) -> str:
    """The heading of a measure's column, such as "RR (95% CI)"."""
    return f"{_NAMES[measure][0]} ({interval_name(alpha)})"


def line_name(measure: str) -> str:
    """What starts a measure's line."""
    return _NAMES[measure][1]


@dataclass(frozen=True)
class TableFigures:
    """The numbers of a table, with a row for each comparison. Every result's is made from these.

    `values` holds each measure's estimate and limits, and `p_values` each kind of p-value.
    """

    labels: pd.DataFrame
    values: Mapping[str, Array]
    p_values: Mapping[str, Array]
    alpha: float

    @classmethod
    def of(cls, effects: pd.DataFrame, measures: pd.DataFrame | None, alpha: float) -> TableFigures:
        """From a result's ``effects()``, and its ``measures()`` if it has them."""
        limits = ["conf_low", "conf_high"]
        values = dict.fromkeys(["theta", "ratio"], effects[["theta", *limits]].to_numpy())
        if measures is not None:
            numbers, names = measures[["estimate", *limits]].to_numpy(), measures["measure"]
            values = {name: numbers[names == name] for name in ALL} | {"ratio": values["ratio"]}
        tests = {name: effects[name].to_numpy() for name in _P_VALUES if name in effects}
        return cls(row_labels(effects), values, tests, alpha)

    def take(self, rows: Array) -> TableFigures:
        """Some of the rows."""
        values, p_values = (
            {name: each[rows] for name, each in part.items()}
            for part in (self.values, self.p_values)
        )
        return TableFigures(self.labels.iloc[rows], values, p_values, self.alpha)

    def _cell(self, measure: str, row: int) -> str:
        interval = self.values[measure][row].tolist()
        if measure == "ratio":
            return named_ratio(*interval)
        if measure == "nnt":
            return needed_to_treat(interval, self.values["rd"][row, 0])
        return cell(interval, "risk" if measure.startswith("risk") else measure)

    def cells(self, measure: str) -> list[str]:
        """One measure, as text."""
        return [self._cell(measure, row) for row in range(len(self.values[measure]))]

    def drawn(self, measure: str) -> Array:
        """One measure for a plot: NaN where it is not estimable."""
        return np.array(list(map(estimable, self.values[measure])))

    def columns(self, names: Sequence[str]) -> dict[str, list[str]]:
        """A column for each measure."""
        return {heading(name, self.alpha): self.cells(name) for name in names}

    def tests(self) -> dict[str, list[str]]:
        """A column for each kind of p-value."""
        return {name: [p_text(p, self.alpha) for p in each] for name, each in self.p_values.items()}

    def across(self, *parts: Mapping[str, Sequence[str]]) -> pd.DataFrame:
        """A table with a row for each comparison: its labels, and then the columns of `parts`.

        A user's label may share its name with one of our columns, so names may repeat.
        """
        frames = [pd.DataFrame(part).reset_index(drop=True) for part in (self.labels, *parts)]
        return pd.concat(frames, axis=1)

    def lines(self, names: Sequence[str], row: int) -> dict[str, str]:
        """One comparison, with a line for each measure and each p-value."""
        lines = {line_name(name): self._cell(name, row) for name in names}
        return lines | {
            _P_VALUES[name]: p_text(each[row], self.alpha) for name, each in self.p_values.items()
        }


def down(columns: Mapping[str, Mapping[str, str]], alpha: float) -> pd.DataFrame:
    """A table of one comparison, with a column of `TableFigures.lines` for each analysis of it."""
    lines = list(dict.fromkeys(line for column in columns.values() for line in column))
    cells = {
        f"{name} ({interval_name(alpha)})": [column.get(line, "") for line in lines]
        for name, column in columns.items()
    }
    return pd.DataFrame({"": lines} | cells)
