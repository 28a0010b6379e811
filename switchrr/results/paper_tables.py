"""Tables as a journal prints them, with each estimate and its interval in one cell."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from switchrr.documents.numbers import fixed, interval_name, p_text, two_digits
from switchrr.errors import in_any_case
from switchrr.results.effects import row_labels
from switchrr.results.meaning import GENERAL_MEANING, rounded

NOT_ESTIMABLE = "not estimable"
UNWEIGHTED = "Counts are unweighted; risks and effects are weighted."
EFFECT_MEASURES = ["theta", "rr", "rd", "or", "nnt"]
USUAL_MEASURES = EFFECT_MEASURES[:3]
ALL = ["risk1", "risk0", *EFFECT_MEASURES]
# Each measure's name at the head of a column, and at the start of a row.
_NAMES = {
    "risk1": ("treated risk, %", "Risk with treatment, %"),
    "risk0": ("control risk, %", "Risk without treatment, %"),
    "theta": ("θ", "Switch relative risk, θ"),
    "ratio": ("ratio", "Ratio"),
    "rr": ("RR", "Risk ratio"),
    "rd": ("RD, points", "Risk difference, points"),
    "or": ("OR", "Odds ratio"),
    "nnt": ("NNT", "Number needed to treat"),
}
_EXPLANATIONS = {
    "theta": f"θ is the switch relative risk. {GENERAL_MEANING}",
    "ratio": "RR is the risk ratio. SR is the survival ratio, of the chances of avoiding the "
    "event, so an SR below 1 means more events.",
    "rr": "RR is the risk ratio.",
    "rd": "The risk difference (RD) is in percentage points.",
    "or": "OR is the odds ratio.",
    "nnt": "The number needed to treat (NNT) is to prevent or cause one event. If it runs to ∞, "
    "the data also allow no effect, and an effect the other way.",
}


def _with_limits(values: Sequence[float], write: Callable[[float], str]) -> str:
    if np.isnan(values[0]):
        return NOT_ESTIMABLE
    estimate, low, high = map(write, values)
    return estimate if np.isnan(values[1]) else f"{estimate} ({low} to {high})"


def theta_text(theta: float, low: float, high: float) -> str:
    """θ with its limits."""
    return _with_limits([theta, low, high], partial(rounded, measure="theta"))


def ratio_with_limits(ratio: float, low: float, high: float) -> str:
    """An RR or OR with its limits."""
    if (low, high) == (0, np.inf):
        return NOT_ESTIMABLE
    return _with_limits([ratio, low, high], partial(rounded, measure="rr"))


def _percent_text(*shares: float) -> str:
    return _with_limits(shares, partial(rounded, measure="risk"))


def _in_1000(shares: Sequence[float]) -> list[str]:
    decimals = int(max(map(abs, shares)) < 0.02)
    return [fixed(1000 * share, decimals, [0, 1000]) for share in shares]


def risks_per_1000(*risks: float) -> tuple[str, str]:
    """The risk without treatment, and that with it and its limits, in 1,000 people."""
    without, estimate, low, high = _in_1000(risks)
    return without, f"{estimate} ({low} to {high})"


def change_per_1000(*changes: float) -> str:
    """A change in risk and its limits, as in "10 more (3 fewer to 25 more)"."""
    estimate, low, high = (
        f"{size} {'fewer' if change < 0 else 'more'}" if change else "0"
        for change, size in zip(changes, _in_1000(list(map(abs, changes))), strict=True)
    )
    return f"{estimate} ({low} to {high})"


def _nnt_text(limits: Sequence[float], theta: float) -> str:
    write = partial(two_digits, decimals=1, landmarks=[])
    if theta == 0:
        return f"∞ ({write(limits[1])} to ∞)"
    needed = _with_limits(limits, write)
    return needed if np.isnan(theta) else f"{needed} to {'prevent' if theta < 0 else 'cause'} one"


def _named_ratio(theta: float, low: float, high: float) -> str:
    """The RR or SR. A limit on the other side of the null is the other ratio, and is named."""
    if np.isnan(theta):
        return NOT_ESTIMABLE
    estimate, *limits = (
        f"{'SR' if value > 0 else 'RR'} {rounded(1 - abs(value), 'rr')}"
        for value in (theta, low, high)
    )
    if np.isnan(low):
        return estimate
    if low <= 0 < high:
        return f"{estimate} ({limits[0]}, through 1, to {limits[1]})"
    limits = [limit[3:] for limit in (limits[::-1] if low > 0 else limits)]
    return f"{estimate} ({' to '.join(limits)})"


def counts_across(counts: pd.DataFrame, share: bool = True) -> dict[str, list[str]]:
    """A column for each arm, with cells such as "27/295 (9.2%)"."""
    return {
        arm: [
            f"{e:,}/{n:,}" + (f" ({fixed(100 * e / n, 1, [0, 100])}%)" if share and n else "")
            for e, n in zip(counts[f"events{code}"], counts[f"n{code}"], strict=True)
        ]
        for arm, code in [("treated", 1), ("control", 0)]
    }


def counts_down(counts: pd.DataFrame, row: int) -> dict[str, str]:
    """A line for each arm of one comparison."""
    arms = counts_across(counts, share=False)
    return {f"Events/patients, {arm}": texts[row] for arm, texts in arms.items()}


def written(effects: pd.DataFrame, measures: pd.DataFrame | None) -> dict[str, list[str]]:
    """The cells of each measure, for the rows of `effects`."""
    limits = ["conf_low", "conf_high"]
    thetas = effects[["theta", *limits]].to_numpy().tolist()
    ratios = {"ratio": [_named_ratio(*row) for row in thetas]}
    if measures is None:
        return {"theta": [theta_text(*row) for row in thetas]} | ratios
    rows = {
        str(name): part[["estimate", *limits]].to_numpy().tolist()
        for name, part in measures.groupby("measure", sort=False)
    }
    writers = {"theta": theta_text, "rr": ratio_with_limits, "or": ratio_with_limits}
    cells = {
        name: [writers.get(name, _percent_text)(*row) for row in rows[name]]
        for name in rows
        if name != "nnt"
    }
    return cells | {"nnt": list(map(_nnt_text, rows["nnt"], (row[0] for row in thetas)))} | ratios


def chosen(cells: dict[str, list[str]], names: str | Sequence[str]) -> dict[str, list[str]]:
    """The measures that were asked for, in that order."""
    return {name: cells[name] for name in measure_names(names, cells)}


def measure_names(names: str | Sequence[str], offered: Collection[str]) -> list[str]:
    """One name or several, in any case."""
    names = [names] if isinstance(names, str) else names
    return [in_any_case("measures", name, offered) for name in names]


def explanations(names: Collection[str]) -> list[str]:
    """A footnote that says what the measures are."""
    texts = [text for name, text in _EXPLANATIONS.items() if name in names]
    return [" ".join(texts)] if texts else []


def p_columns(effects: pd.DataFrame, alpha: float) -> dict[str, list[str]]:
    """Every p-value of an effects table, as text."""
    return {
        name: [p_text(value, alpha) for value in effects[name]]
        for name in ("p_value", "p_adjusted", "p_interaction")
        if name in effects
    }


def side_by_side(*parts: pd.DataFrame | Mapping[str, Sequence[str]]) -> pd.DataFrame:
    """Join columns. A user's label may share its name with one of ours, so names may repeat."""
    return pd.concat([pd.DataFrame(part).reset_index(drop=True) for part in parts], axis=1)


def heading(measure: str, alpha: float) -> str:
    """Of a measure's column."""
    return f"{_NAMES[measure][0]} ({interval_name(alpha)})"


def across(cells: dict[str, list[str]], alpha: float) -> dict[str, list[str]]:
    """A column for each measure."""
    return {heading(name, alpha): texts for name, texts in cells.items()}


def down(cells: dict[str, list[str]], p_values: dict[str, list[str]], row: int) -> dict[str, str]:
    """A line for each measure of one comparison."""
    lines = {_NAMES[name][1]: texts[row] for name, texts in cells.items()}
    return lines | {
        "p" if name == "p_value" else "p, allowing for multiplicity": texts[row]
        for name, texts in p_values.items()
    }


def paper_table(
    effects: pd.DataFrame,
    measures: pd.DataFrame | None,
    counts: pd.DataFrame | None,
    names: str | Sequence[str] | None,
    alpha: float,
    is_weighted: bool,
) -> tuple[pd.DataFrame, list[str]]:
    """A table and its footnotes. One comparison of two risks runs down the page."""
    cells, p_values = written(effects, measures), p_columns(effects, alpha)
    is_single = len(effects) == 1 and measures is not None
    if names is None:
        names = ["theta", "ratio"] if measures is None else ALL if is_single else USUAL_MEASURES
    cells = chosen(cells, names)
    if not is_single:
        arms = {} if counts is None else counts_across(counts, share=not is_weighted)
        table = side_by_side(row_labels(effects), arms, across(cells, alpha), p_values)
        return table, explanations(cells)
    lines = ({} if counts is None else counts_down(counts, 0)) | down(cells, p_values, 0)
    columns = {"": list(lines), f"estimate ({interval_name(alpha)})": list(lines.values())}
    return pd.DataFrame(columns), explanations(set(cells) - {"rr", "or"})
