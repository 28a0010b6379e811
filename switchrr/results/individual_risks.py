"""From θ to a patient's risk."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from switchrr.core.measures import MEASURES, impossible
from switchrr.core.numerics.arrays import Array, as_floats, check_risk, divide
from switchrr.data.columns import raw_column
from switchrr.errors import InputError, listing
from switchrr.formatting import number
from switchrr.results.effects import labels_of, row_labels, with_labels
from switchrr.results.patient_rows import PatientRows


class Pairing(NamedTuple):
    """Baseline risks, each beside the effect that applies to it.

    Attributes
    ----------
    effects : DataFrame
    row : array
        Each pair's row of `effects`; −1 for a patient who lacks a modifier.
    risk0 : array
    labels : DataFrame
        The columns that identify each pair.
    at : dict, DataFrame or None
        The values of a regression's modifiers that gave `effects`.
    """

    effects: pd.DataFrame
    row: Array
    risk0: Array
    labels: pd.DataFrame
    at: Any = None

    def take(self, values: ArrayLike) -> Array:
        """Spread values over the pairs, given one value or one row of them for each effect."""
        values = np.asarray(values, dtype=float)
        return np.concatenate([values, np.full_like(values[:1], np.nan)])[self.row]

    def thetas(self) -> Array:
        """Each pair's θ, its lower limit and its upper limit, in three rows."""
        return self.take(self.effects[["theta", "conf_low", "conf_high"]]).T


def pair_with_baselines(effects: pd.DataFrame, baseline: Any, paired: bool = False) -> Pairing:
    """Pair every effect with every baseline risk, or with its own if `paired`."""
    if paired:
        baseline = _in_rows_of(effects, baseline)
    risks = np.atleast_1d(as_floats("baseline", baseline))
    if risks.ndim != 1:
        raise InputError("baseline takes one risk, or a list of risks.")
    check_risk("baseline", risks)
    if paired:
        return Pairing(effects, np.arange(len(effects)), risks, row_labels(effects))
    row = np.repeat(np.arange(len(effects)), len(risks))
    labels = row_labels(effects).iloc[row].reset_index(drop=True)
    if isinstance(baseline, pd.Series):
        labels.index = baseline.index[np.tile(np.arange(len(risks)), len(effects))]
    return Pairing(effects, row, np.tile(risks, len(effects)), labels)


def names_a_column(baseline: Any) -> bool:
    """Whether a baseline is given as the name of a column. A number typed as text is a risk."""
    return isinstance(baseline, str) and bool(np.isnan(pd.to_numeric(baseline, errors="coerce")))


def pair_with_patients(
    effects: pd.DataFrame, matched: PatientRows, patients: pd.DataFrame, risks: Array
) -> Pairing:
    """Pair each patient's baseline risk with their own effect, in each comparison."""
    comparison, patient = np.indices(matched.rows.shape).reshape(2, -1)
    columns = {name: values.array[comparison] for name, values in matched.comparisons.items()}
    columns |= {name: raw_column(patients, name, "θ").array[patient] for name in matched.modifiers}
    labels = pd.DataFrame(columns, index=patients.index[patient])
    return Pairing(effects, matched.rows.ravel(), risks[patient], labels, matched.at)


def _in_rows_of(effects: pd.DataFrame, baseline: Any) -> Any:
    """One baseline for each effect: a Series or dict by its labels, and a list by position."""
    if not isinstance(baseline, pd.Series | dict):
        if np.shape(baseline) != (len(effects),):
            raise InputError(
                f"paired=True needs one baseline for each of the {len(effects):,} values of θ, "
                f"but got {np.size(baseline):,}."
            )
        return baseline
    baseline, labels = pd.Series(baseline), labels_of(effects)
    keys = labels.set_index(list(labels)).index if len(labels.columns) else effects.index
    if baseline.index.equals(keys):
        return baseline
    if not baseline.index.is_unique or not keys.isin(baseline.index).all():
        raise InputError(
            f"paired=True needs one baseline for each of the labels {listing(keys)}. "
            "Label the baselines so, or give a list in the order of effects()."
        )
    return baseline.loc[keys]


def number_needed(change: Array, low: Array, high: Array) -> tuple[Array, Array, Array, Array]:
    """The number to treat for one event fewer or more, its limits, and any limit past the null.

    An interval that crosses the null runs out to infinity, and back from the other side (Altman
    1998).
    """
    falls = change <= 0
    most, least = np.where(falls, -low, high), np.where(falls, -high, low)
    sizes = np.abs(change), np.abs(most), np.maximum(least, 0) + 0.0, np.maximum(-least, 0) + 0.0
    nnt, nnt_low, nnt_high, opposite = divide(1, np.array(sizes))
    return nnt, nnt_low, nnt_high, opposite


def risks_table(
    labels: pd.DataFrame, risk0: Array, values: Array, measures: Any = "theta"
) -> pd.DataFrame:
    """`values` holds an effect for each baseline risk, then their lower limits, then the upper.

    They are all of one measure, or each of its own. An impossible risk is left as it is.
    """
    risks, own = np.full(np.shape(values), np.nan), {}
    for name in dict.fromkeys(np.atleast_1d(measures).tolist()):
        # The effect function rises with the effect, so limits carry over, also across the null.
        is_own = np.broadcast_to(measures == name, len(risk0))
        risks[:, is_own] = MEASURES[name].apply(risk0[is_own], np.asarray(values)[:, is_own])
        own[name] = np.where(is_own, values[0], np.nan)
    risk, low, high = np.where(impossible(risks), risks, np.clip(risks, 0, 1))
    change, change_low, change_high = risk - risk0, low - risk0, high - risk0
    needed = number_needed(change, change_low, change_high)
    columns = {
        "baseline": risk0,
        "risk": risk,
        "risk_low": low,
        "risk_high": high,
        "change": change,
        "change_low": change_low,
        "change_high": change_high,
        **dict(zip(["nnt", "nnt_low", "nnt_high", "nnt_opposite"], needed, strict=True)),
        "reading": list(map(_reading, change, change_low, change_high)),
        **own,
    }
    return with_labels(labels, columns)


def _reading(change: float, low: float, high: float) -> str:
    def per(size: float) -> str:
        if size == 0:
            return "no change"
        return f"1 {'fewer' if size < 0 else 'more'} per {number(1 / abs(size), 3)}"

    if np.isnan(change):
        return "not known: θ or the baseline risk is missing"
    text = per(change) + (" treated" if change else "")
    if np.isnan(low):
        return f"{text} (no limits given)"
    through = ", through no change," if low < 0 < high else ""
    return f"{text} ({per(low)}{through} to {per(high)})"
