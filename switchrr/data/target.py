"""The population that an effect is carried to."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.arrays import Array, check_range, check_risk
from switchrr.data.columns import as_frame, column, numbers_in, refuse_rows
from switchrr.errors import InputError


def normalised(share: Array) -> Array:
    """Shares that sum to 1, from shares or head counts."""
    check_range("share", share, 0, np.inf)
    if not 0 < share.sum() < np.inf:
        raise InputError("share must be above 0 somewhere. Give proportions or head counts.")
    return share / share.sum()


class Target:
    """A table of strata or of people. Rows with a share of 0 are left out."""

    def __init__(self, table: Any, needs_both: bool) -> None:
        frame = as_frame(table, "target")
        if not len(frame):
            raise InputError("target has no rows.")
        has_share = needs_both or "share" in frame
        share = normalised(_complete(frame, "share") if has_share else np.ones(len(frame)))
        self.frame, self.share = frame[share > 0], share[share > 0]
        self.baseline = None
        if needs_both or "baseline" in frame:
            self.baseline = _complete(self.frame, "baseline")
            check_risk("The target's baseline", self.baseline)

    def refuse_missing(self, missing: Array) -> None:
        """A target with rows left out would be another population."""
        refuse_rows(
            missing,
            self.frame.index,
            "The target lacks a value that the analysis needs",
            mend="Fill it in, or drop those rows.",
        )


def _complete(frame: pd.DataFrame, name: str) -> Array:
    values = numbers_in(column(frame, name, "target="), frame.index)
    refuse_rows(np.isnan(values), frame.index, f"The target's {name} is missing")
    return values
