"""The table that every ``effects()`` returns."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.delta import ThetaEstimate
from switchrr.core.theta import regime_of
from switchrr.data.coding import Arms
from switchrr.errors import InputError, listing, option, show

EFFECT_COLUMNS = [*ThetaEstimate._fields, "regime", "ratio", "method"]


def effects_table(
    labels: pd.DataFrame | None, estimate: ThetaEstimate, method: Any
) -> pd.DataFrame:
    """Lay estimates out behind their identifying columns."""
    columns: dict[str, Any] = {
        name: np.atleast_1d(values).astype(float) for name, values in estimate._asdict().items()
    }
    theta = columns["theta"]
    methods = np.full(len(theta), method, dtype=object)
    columns |= {"regime": regime_of(theta), "ratio": 1 - np.abs(theta), "method": methods}
    return with_labels(labels, columns)


def with_labels(labels: pd.DataFrame | None, columns: dict[str, Any]) -> pd.DataFrame:
    """Put identifying columns in front. One that is named like a result gets "_level" added."""
    if labels is None:
        return pd.DataFrame(columns)
    taken: Collection[str] = {*columns, *EFFECT_COLUMNS}
    front = {f"{name}_level" if name in taken else name: labels[name].array for name in labels}
    return pd.DataFrame(front | columns, index=labels.index)


def arm_labels(arms: Arms | None, labels: pd.DataFrame | None = None) -> pd.DataFrame:
    """Cross labels with the active arms, if there are several."""
    labels = pd.DataFrame(index=range(1)) if labels is None else labels
    if arms is None or len(arms.active) == 1:
        return labels
    return pd.DataFrame({arms.column: arms.active}).merge(labels, how="cross")


def labels_of(effects: pd.DataFrame) -> pd.DataFrame:
    """The identifying columns of an effects table."""
    return effects.iloc[:, : list(effects.columns).index("theta")]


def row_labels(effects: pd.DataFrame) -> pd.DataFrame:
    """Columns that say which θ each row is: its identifying ones, or else its index."""
    labels = labels_of(effects)
    if len(labels.columns) or len(effects) == 1:
        return labels
    index = effects.index
    named = all(name is not None for name in index.names)
    return index.to_frame() if named else pd.DataFrame({"table": index.to_flat_index()}, index)


def chosen_row(effects: pd.DataFrame, row: int | None) -> int:
    """The position of the one θ that a picture or a calculation is about."""
    names = describe_rows(labels_of(effects))
    if (row is None and len(effects) > 1) or (row is not None and row not in range(len(effects))):
        choices = listing([f"{i} for {name}" for i, name in enumerate(names)], quote=False)
        raise InputError(
            f"This result has {len(effects):,} values of θ. Pick one with {option.row}: {choices}."
        )
    if np.isnan(effects["theta"].iloc[row or 0]):
        raise InputError(f"θ is not estimable where {names[row or 0]}. Pick another row.")
    return row or 0


def describe_rows(labels: pd.DataFrame) -> list[str]:
    """Name each row of identifying columns, for a message."""
    columns = [[f"{name} = {show(value)}" for value in labels[name].tolist()] for name in labels]
    return [" and ".join(parts) for parts in zip(*columns, strict=True)] or [
        f"row {show(name)}" for name in labels.index
    ]
