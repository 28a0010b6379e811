"""From θ to a patient's risk."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.arrays import Array, as_floats, check_risk, divide
from switchrr.core.measures import switch
from switchrr.errors import InputError
from switchrr.results.effects import labels_of, with_labels
from switchrr.results.summary import number


def pair_with_baselines(effects: pd.DataFrame, baseline: Any) -> tuple[Array, Array, pd.DataFrame]:
    """Every effect with every baseline risk: the effect's row, the risk, and their labels."""
    risks = np.atleast_1d(as_floats("baseline", baseline))
    if risks.ndim != 1:
        raise InputError("baseline takes one risk, or a list of risks.")
    check_risk("baseline", risks)
    row = np.repeat(np.arange(len(effects)), len(risks))
    labels = labels_of(effects).iloc[row].reset_index(drop=True)
    if isinstance(baseline, pd.Series):
        labels.index = baseline.index[np.tile(np.arange(len(risks)), len(effects))]
    return row, np.tile(risks, len(effects)), labels


def individualize(effects: pd.DataFrame, baseline: Any) -> pd.DataFrame:
    """Apply each θ and its limits to each baseline risk."""
    row, risk0, labels = pair_with_baselines(effects, baseline)
    # The effect function rises with θ, so limits carry over, also across the null.
    risk, low, high = (
        switch(risk0, effects[name].to_numpy()[row]) for name in ("theta", "conf_low", "conf_high")
    )
    change, change_low, change_high = risk - risk0, low - risk0, high - risk0
    falls = change <= 0
    most = np.where(falls, -change_low, change_high)
    least = np.where(falls, -change_high, change_low)
    columns = {
        "baseline": risk0,
        "risk": risk,
        "risk_low": low,
        "risk_high": high,
        "change": change,
        "change_low": change_low,
        "change_high": change_high,
        "nnt": divide(1, np.abs(change)),
        "nnt_low": divide(1, np.abs(most)),
        "nnt_high": divide(1, np.maximum(least, 0) + 0.0),
        "nnt_opposite": divide(1, np.maximum(-least, 0) + 0.0),
        "reading": list(map(_reading, change, change_low, change_high)),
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
