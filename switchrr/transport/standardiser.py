"""The steps that every analysis takes to give a marginal effect."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from switchrr.core.bootstrap import Resampling
from switchrr.core.numerics.arrays import Array
from switchrr.core.small_samples import check_bootstrap, warn_of_zero_cell
from switchrr.errors import SmallSampleWarning, in_any_case, option, warn
from switchrr.transport import marginal_intervals as intervals
from switchrr.transport.collapsibility import Strata
from switchrr.transport.levels import Levels
from switchrr.transport.marginal_intervals import MarginalIntervals, TransportErrors


def checked_interval(
    ci: str, n_resamples: int, rng: Any, n_jobs: int | None
) -> tuple[str, Resampling | None]:
    """The interval that needs no resampling, or stands in for a bootstrap; and any bootstrap."""
    ci = in_any_case("ci", ci, ["delta", "score", "bootstrap"])
    return ("delta", Resampling(n_resamples, rng, n_jobs)) if ci == "bootstrap" else (ci, None)


def standardised_effects(
    parts: Sequence[Standardiser],
    levels: Levels,
    ci: str,
    resampling: Resampling | None,
    warned: list[str],
) -> list[list[tuple[Strata, MarginalIntervals]]]:
    """Each level's marginal effect of each active arm: by the bootstrap if `resampling` is given.

    `parts` holds the analysis as it is averaged over each level. They share their resamples.
    """
    replicates: Sequence[Array | None] = [None] * len(parts)
    if resampling is not None:
        replicates = np.split(parts[0].replicates(parts, resampling, warned), len(parts), axis=1)
    return levels.map(lambda level: parts[level].by_arm(ci, replicates[level]), warned)


class Standardiser(ABC):
    """An analysis, averaged over the study's population or transported to a target.

    Arms are numbered from 1; the control is 0. Its warnings are recorded by `Levels.map`.
    """

    def __init__(self, n_arms: int, transported: bool, alpha: float) -> None:
        self.n_arms, self.transported, self.alpha = n_arms, transported, alpha

    def by_arm(self, ci: str, replicates: Array | None) -> list[tuple[Strata, MarginalIntervals]]:
        """Each active arm's strata and intervals: from any replicates of the marginal risks."""
        by_arm = []
        for arm in range(1, self.n_arms):
            strata = self.strata(arm)
            if replicates is not None and self._can_resample(strata, arm):
                by_arm.append((strata, self._bootstrap(strata, arm, replicates)))
                continue
            if replicates is not None:
                warn_of_zero_cell([])
            analytic = self.in_target if self.transported else self.in_study
            by_arm.append((strata, analytic(strata, arm, ci)))
        return by_arm

    def _can_resample(self, strata: Strata, arm: int) -> bool:
        # In a target each θ must stand by itself, so one zero cell is too many.
        lacking = self.transported and self.has_zero_cell(arm)
        return not (lacking or intervals.at_edge(*strata.risks()))

    def _bootstrap(self, strata: Strata, arm: int, replicates: Array) -> MarginalIntervals:
        check_bootstrap(self.smallest_cells(arm), self.df(strata, arm), [], "delta")
        if self.transported:
            # A bootstrap repeats the bias that `transport_inference` allows for.
            thetas = self.transport_errors(arm).thetas
            if np.count_nonzero(thetas.conf_low * thetas.conf_high <= 0) > 1:
                warn(
                    SmallSampleWarning(
                        "Several strata may have no effect. Carried to other baselines, the "
                        f"bootstrap interval then misses too often. Use {option.ci:delta}."
                    ),
                )
        return intervals.bootstrap_inference(*strata.risks(), replicates[:, [arm, 0]], self.alpha)

    def in_target(self, strata: Strata, arm: int, ci: str) -> MarginalIntervals:
        """Intervals in the target, which are built from each θ's own whatever `ci` is."""
        return intervals.transport_inference(strata, self.transport_errors(arm), self.alpha)

    @abstractmethod
    def in_study(self, strata: Strata, arm: int, ci: str) -> MarginalIntervals:
        """Delta or score intervals in the study's population."""

    @abstractmethod
    def strata(self, arm: int) -> Strata:
        """The population's strata."""

    @abstractmethod
    def transport_errors(self, arm: int) -> TransportErrors:
        """The sampling error of the strata's θ."""

    @staticmethod
    @abstractmethod
    def replicates(parts: Sequence[Any], resampling: Resampling, warned: list[str]) -> Array:
        """The marginal risks in each resample: a column for each arm of each part in turn."""

    @abstractmethod
    def has_zero_cell(self, arm: int) -> bool:
        """Whether some stratum's θ rests on no events, or on nothing else."""

    @abstractmethod
    def smallest_cells(self, arm: int) -> Array:
        """The counts of events and non-events that a bootstrap depends on."""

    @abstractmethod
    def df(self, strata: Strata, arm: int) -> Any:
        """The degrees of freedom that any clusters leave."""
