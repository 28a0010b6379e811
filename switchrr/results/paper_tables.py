"""Tables as a journal prints them, with each estimate and its interval in one cell."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from switchrr.core.measures import CONTRASTS, MEASURES, RD, RR, SCALES, SR, THETA
from switchrr.core.numerics.arrays import Array
from switchrr.errors import in_any_case
from switchrr.formatting import fixed, interval_name, p_text
from switchrr.results.cells import cell, named_ratio, needed_to_treat
from switchrr.results.effects import row_labels
from switchrr.results.meaning import estimable, even_decimals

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
_MARGINAL = (
    "A marginal odds ratio compares the risks of all patients under each arm. It lies nearer to 1 "
    "than the conditional one of a logistic regression."
)


def share_text(events: float, n: float) -> str:
    """Such as "9.2%"."""
    return f"{fixed(100 * events / n, 1, [0, 100])}%"


class Wording(NamedTuple):
    """What a result knows that lets its tables speak as its paper would.

    Attributes
    ----------
    treated, control : str or None
        The arms' names, if they have any. Several active arms have no one name.
    control_first : bool
    event_is : {"good", "bad"} or None
    is_marginal : bool
        Whether the risks are adjusted, so that the odds ratio is not that of a logistic model.
    has_even_decimals : bool
        Whether all values of one measure get as many decimals.
    """

    treated: str | None = None
    control: str | None = None
    control_first: bool = False
    event_is: str | None = None
    is_marginal: bool = False
    has_even_decimals: bool = False

    def arms(self, capitals: bool = False) -> list[tuple[str, int]]:
        """Each arm's heading with its code, 1 or 0, in the order in which they are shown."""
        usual = ("Treated", "Control") if capitals else ("treated", "control")
        arms = [(self.treated or usual[0], 1), (self.control or usual[1], 0)]
        return arms[::-1] if self.control_first else arms

    def names_of(self, measure: str) -> tuple[str, str]:
        """A measure's name at the head of a column, and at the start of a row."""
        if arm := {"risk1": self.treated, "risk0": self.control}.get(measure):
            return f"risk with {arm}, %", f"Risk with {arm}, %"
        short, full = _NAMES[measure]
        return (
            (f"marginal {short}", f"Marginal {full.lower()}")
            if self.marks(measure)
            else (short, full)
        )

    def marks(self, measure: str) -> bool:
        """Whether a measure is to be called marginal."""
        return self.is_marginal and measure in MEASURES and not MEASURES[measure].is_collapsible

    def in_a_sentence(self, measure: str, article: str = "the ") -> str:
        return MEASURES[measure].in_a_sentence(article + "marginal " * self.marks(measure))

    def favours(self) -> tuple[str, str] | None:
        """The arms that fewer and more events speak for, if it is known which are wanted."""
        arms = self.treated or "treatment", self.control or "control"
        return {"bad": arms, "good": arms[::-1]}.get(self.event_is or "")


NEUTRAL = Wording()


def counts_across(
    counts: pd.DataFrame, share: bool = True, wording: Wording = NEUTRAL
) -> dict[str, list[str]]:
    """A column for each arm, with cells such as "27/295 (9.2%)"."""
    return {
        arm: [
            f"{e:,}/{n:,}" + (f" ({share_text(e, n)})" if share and n else "")
            for e, n in zip(counts[f"events{code}"], counts[f"n{code}"], strict=True)
        ]
        for arm, code in wording.arms()
    }


def notes_on_counts(is_weighted: bool, others: Sequence[str]) -> list[str]:
    """Say why a count may not give the risk beside it: for weights, and for any other reasons."""
    return ["Counts are unweighted; risks and effects are weighted."] * is_weighted + list(others)


def counts_down(counts: pd.DataFrame, row: int, wording: Wording = NEUTRAL) -> dict[str, str]:
    """A line for each arm of one comparison."""
    arms = counts_across(counts, False, wording)
    return {f"Events/patients, {arm}": texts[row] for arm, texts in arms.items()}


def measure_names(names: str | Sequence[str], offered: Collection[str]) -> list[str]:
    """One name or several, in any case."""
    names = [names] if isinstance(names, str) else names
    return [in_any_case("measures", name, offered) for name in names]


def explanations(
    names: Collection[str], runs_down: bool = False, wording: Wording = NEUTRAL
) -> list[str]:
    """A footnote that says what the measures are. Down the page, the ratios are spelt out."""
    spelt_out = {name for name, each in SCALES.items() if each.is_ratio and each.direction > 0}
    marginal = [_MARGINAL] if any(map(wording.marks, names)) else []
    names = set(names) - (spelt_out if runs_down else set())
    texts = [text for name, text in _EXPLANATIONS.items() if name in names] + marginal
    return [" ".join(texts)] if texts else []


def beside(measure: str) -> str:
    """The measure that stands next to the protocol's, where there is room for two."""
    return RR.name if MEASURES[measure] in (THETA, RD) else RD.name


def heading(measure: str, alpha: float, wording: Wording = NEUTRAL) -> str:
    """The heading of a measure's column, such as "RR (95% CI)"."""
    return f"{wording.names_of(measure)[0]} ({interval_name(alpha)})"


def line_name(measure: str) -> str:
    """What starts a measure's line."""
    return _NAMES[measure][1]


@dataclass(frozen=True)
class TableFigures:
    """The numbers of a table, with a row for each comparison. Every result's is made from these.

    `values` holds each measure's estimate and limits, and `p_values` each kind of p-value. Even
    decimals are shared with the figures that stand `beside` these.
    """

    labels: pd.DataFrame
    values: Mapping[str, Array]
    p_values: Mapping[str, Array]
    alpha: float
    wording: Wording = NEUTRAL
    beside: TableFigures | None = None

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
        return replace(self, labels=self.labels.iloc[rows], values=values, p_values=p_values)

    def decimals(self, measure: str) -> int | None:
        """How many a measure is written with; None if that is settled value by value."""
        if not self.wording.has_even_decimals:
            return None
        if measure not in self._decimals:
            names = ["risk1", "risk0"] if measure.startswith("risk") else [measure]
            values = [x.values[name] for x in filter(None, [self, self.beside]) for name in names]
            self._decimals[measure] = even_decimals(
                np.concatenate(values).ravel(), "risk" if names[1:] else measure
            )
        return self._decimals[measure]

    @cached_property
    def _decimals(self) -> dict[str, int]:
        return {}

    def _cell(self, measure: str, row: int) -> str:
        interval = self.values[measure][row].tolist()
        if measure == "ratio":
            return named_ratio(*interval)
        if measure == "nnt":
            return needed_to_treat(interval, self.values["rd"][row, 0], self.wording.event_is)
        return cell(
            interval, "risk" if measure.startswith("risk") else measure, self.decimals(measure)
        )

    def cells(self, measure: str) -> list[str]:
        """One measure, as text."""
        return [self._cell(measure, row) for row in range(len(self.values[measure]))]

    def drawn(self, measure: str) -> Array:
        """One measure for a plot: NaN where it is not estimable."""
        return np.array(list(map(estimable, self.values[measure])))

    def columns(self, names: Sequence[str]) -> dict[str, list[str]]:
        """A column for each measure."""
        return {heading(name, self.alpha, self.wording): self.cells(name) for name in names}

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
        lines = {self.wording.names_of(name)[1]: self._cell(name, row) for name in names}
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
