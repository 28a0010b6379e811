"""What the user asked for, in their own words."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from switchrr.data.follow_up import check_horizon
from switchrr.errors import InputError, option

COLUMN_ROLES = (
    "treatment",
    "trials",
    "freq_weights",
    "weights",
    "cluster",
    "baseline",
    "instrument",
)


@dataclass(frozen=True)
class Request:
    """The arguments of an analysis. `formulas` holds "formula" and any others."""

    formulas: dict[str, str]
    treatment: Hashable
    _: KW_ONLY
    control: Any = None
    event: Any = None
    trials: Hashable = None
    freq_weights: Hashable = None
    weights: Hashable = None
    cluster: Hashable = None
    baseline: Hashable = None
    instrument: Hashable = None
    missing: str = "drop"
    names: Mapping[str, Any] = field(default_factory=dict, repr=False)
    by_position: bool = False  # read as version 0.1 did; see Design
    horizon: float | None = None
    censored: Any = None
    fills_covariates: bool = False
    # Read as up to version 0.3: a label matches the same text alone, any gap loses a composite,
    # and a duration between dates keeps its hours.
    is_literal: bool = False

    def check_timing(self, is_timed: bool) -> None:
        """Refuse a time without a horizon, and the reverse."""
        if not is_timed and (self.horizon is not None or self.censored is not None):
            raise InputError(
                f'{option.horizon} and {option.censored} need an outcome with times: "Surv(time, '
                'status) ~ ...".'
            )
        if is_timed and self.horizon is None:
            raise InputError(
                f"θ compares the risks by one time. Give it as {option.horizon}, to srr.trial or "
                "srr.glm."
            )
        if is_timed and self.trials is not None:
            raise InputError(
                f"Each row has one time. Give its patients with {option.freq_weights}."
            )
        if is_timed:
            check_horizon(self.horizon)
