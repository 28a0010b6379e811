"""The bootstrap: seeds, workers and resamples that fail; and percentile and BCa intervals."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import joblib
import numpy as np
from scipy import special

from switchrr.core.delta import ThetaEstimate, critical_value, two_sided_p
from switchrr.core.numerics.arrays import Array, divide
from switchrr.core.numerics.tolerances import NEGLIGIBLE, ROUNDING
from switchrr.core.progress import progress_bar
from switchrr.errors import InputError, SmallSampleWarning, option, warn

MOST_RESAMPLES = 1_000_000
MOST_REPLICATES = 200_000_000


@dataclass(frozen=True)
class Resampling:
    """How many resamples, from which seed, on how many workers."""

    n_resamples: int
    rng: Any = None
    n_jobs: int | None = None

    def __post_init__(self) -> None:
        size = self.n_resamples
        if not isinstance(size, numbers.Real) or size % 1 or not 2 <= size <= MOST_RESAMPLES:
            raise InputError(
                f"{option.n_resamples(size)} must be a whole number from 2 to {MOST_RESAMPLES:,}. "
                "2,000 is enough for a 95% interval."
            )
        object.__setattr__(self, "n_resamples", int(size))

    def run(
        self,
        task: Callable[[np.random.Generator, int], Array],
        n_statistics: int,
        batch: int,
        warned: list[str],
    ) -> Array:
        """Gather ``task(rng, size)``, which gives a row for each resample and NaN on failure.

        Each batch has its own seed, so the answer does not depend on the workers.
        """
        if self.n_resamples * n_statistics > MOST_REPLICATES:
            raise InputError(
                f"{self.n_resamples:,} resamples of {n_statistics:,} estimates pass the limit of "
                f"{MOST_REPLICATES:,} values. Lower n_resamples, or use another interval."
            )
        batch = max(batch, 1)
        sizes = np.diff([*range(0, self.n_resamples, batch), self.n_resamples])
        entropy = np.random.default_rng(self.rng).integers(2**62, size=2).tolist()
        seeds = np.random.SeedSequence(entropy).spawn(len(sizes))
        calls = [
            joblib.delayed(task)(np.random.default_rng(seed), int(size))
            for seed, size in zip(seeds, sizes, strict=True)
        ]
        parts: list[Array] = []
        progress = progress_bar("Resampling", self.n_resamples)
        with progress, joblib.Parallel(self.n_jobs) as parallel:
            workers = joblib.effective_n_jobs(self.n_jobs)
            wave = 1 if workers == 1 else 4 * workers
            for start in range(0, len(calls), wave):
                parts += parallel(calls[start : start + wave])
                progress.update(int(sizes[start : start + wave].sum()))
        replicates = np.vstack(parts)
        self._report_failures(np.isnan(replicates).any(axis=1).sum(), warned)
        return replicates

    def _report_failures(self, n_failed: int, warned: list[str]) -> None:
        if n_failed:
            warn(
                SmallSampleWarning(
                    f"{n_failed:,} of {self.n_resamples:,} resamples failed and were left out: "
                    "they lacked an arm in some stratum, or did not converge. If that is more than "
                    "a few, merge small strata or use another interval."
                ),
                warned,
            )
        if self.n_resamples < 200:
            warn(
                SmallSampleWarning(
                    f"{self.n_resamples} resamples give rough limits. Use 2,000 to report."
                ),
                warned,
            )


def bootstrap_estimate(
    estimate: Array, replicates: Array, alpha: float, acceleration: Array | None = None
) -> ThetaEstimate:
    """Intervals for each column of `replicates`, BCa if an acceleration is given.

    A NaN is a resample that failed, and is left out.
    """
    ordered = np.sort(replicates, axis=0)
    valid = ~np.isnan(ordered)
    size = np.maximum(valid.sum(axis=0), 1)
    z = np.array([[-1], [1]]) * critical_value(alpha) * np.ones(len(size))
    below, above = (ordered <= 0).sum(axis=0), (ordered >= 0).sum(axis=0)
    null_z = np.where(below < above, 1, -1) * special.ndtri(
        np.minimum((np.minimum(below, above) + 1) / (size + 1), 0.5)
    )
    if acceleration is not None:
        tied = np.isclose(ordered, estimate, rtol=ROUNDING, atol=0)
        lower = ((ordered < estimate) & ~tied).sum(axis=0) + tied.sum(axis=0) / 2
        bias = special.ndtri((lower + 0.5) / (size + 1))
        z = bias + (bias + z) / np.maximum(1 - acceleration * (bias + z), NEGLIGIBLE)
        null_z = (null_z - bias) / np.maximum(1 + acceleration * (null_z - bias), NEGLIGIBLE) - bias
    # The (B + 1)α-th ordered value, rounded outwards, so that infinite replicates do no harm.
    rank = special.ndtr(z) * (size + 1) - 1
    rank = np.clip(
        [np.floor(rank[0] + NEGLIGIBLE), np.ceil(rank[1] - NEGLIGIBLE)], 0, size - 1
    ).astype(int)
    low, high = np.take_along_axis(ordered, rank, axis=0)
    finite = np.isfinite(ordered)
    values = np.where(finite, ordered, 0)
    spread = np.where(finite, values - values.sum(axis=0) / size, 0)
    std_error = np.sqrt(divide((spread**2).sum(axis=0), size - 1))
    return ThetaEstimate(estimate, std_error, low, high, two_sided_p(null_z)).around(estimate)
