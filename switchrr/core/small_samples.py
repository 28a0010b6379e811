"""Warnings where an interval rests on too few patients or clusters."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from switchrr.core.numerics.arrays import Array
from switchrr.errors import SmallSampleWarning, SwitchWarning, option, warn

# With fewer patients than this in a cell, a bootstrap interval covers less than it says.
FEWEST_IN_CELL = 5
# Degrees of freedom that a variance over clusters needs: corrected, and in a bootstrap.
FEWEST_DF = 4
FEWEST_DF_TO_DRAW = 19


def check_bootstrap(smallest_cell: Array, df: Any, warned: list[str], instead: str) -> None:
    """Warn where there are too few patients in a cell, or too few clusters, to resample."""
    if np.any(np.asarray(smallest_cell) < FEWEST_IN_CELL):
        warn(
            SmallSampleWarning(
                f"An arm has fewer than {FEWEST_IN_CELL} events, or non-events, and a bootstrap "
                f"interval is then too narrow. Use {option.ci:{instead}}."
            ),
            warned,
        )
    if np.min(df) < FEWEST_DF_TO_DRAW:
        warn(
            SmallSampleWarning(
                "There are too few clusters in an arm for a bootstrap, whose interval is then too "
                f"narrow. Use {option.ci:{instead}}."
            ),
            warned,
        )


def warn_of_zero_cell(warned: list[str]) -> None:
    """Say that some estimate has another interval than the bootstrap that was asked for."""
    warn(
        SmallSampleWarning(
            "A zero cell leaves nothing to resample, so another interval stands there. The method "
            "column names it."
        ),
        warned,
    )


def few_clusters(df: Any, n_clusters: int) -> Iterator[SwitchWarning]:
    """Warnings where the variance of some θ rests on next to nothing."""
    df = np.atleast_1d(df)
    if np.any(df == 0):
        yield (
            SmallSampleWarning(
                "Some θ compares an arm that lies within one cluster, so its variance is unknown "
                "and its interval rules nothing out. Merge levels of any modifiers."
            )
        )
    if np.any(few := (df > 0) & (df < FEWEST_DF)):
        yield (
            SmallSampleWarning(
                f"These {n_clusters:,} clusters give the variance of θ as few as "
                f"{df[few].min():.1f} degrees of freedom. The interval is widened for that, but "
                "its level is approximate."
            )
        )


def warn_if_few_clusters(df: Any, n_clusters: int, warned: list[str]) -> None:
    """Give the warnings of `few_clusters`."""
    for message in few_clusters(df, n_clusters):
        warn(message, warned)
