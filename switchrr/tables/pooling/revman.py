"""The ways of pooling that RevMan 5 has, and that differ from those of other software."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from switchrr.core.counts import Counts
from switchrr.core.numerics.arrays import Array
from switchrr.tables.pooling.common_effect import Homogeneity
from switchrr.tables.pooling.inverse_variance import InverseVariance, InverseVarianceFit
from switchrr.tables.pooling.scale_fits import MantelHaenszelFit, TwoStageFit


class CorrectedMantelHaenszelFit(MantelHaenszelFit):
    """Mantel–Haenszel after the correction for zero cells.

    A difference is itself left uncorrected, and has the variance of Greenland and Robins (1985).
    """

    @cached_property
    def _fit(self) -> tuple[float, float, Array]:
        mean, std_error, weights = self.scale.mantel_haenszel(self.studies.tables.corrected())
        if self.scale.is_ratio:
            return mean, std_error, weights
        shares, each = weights / weights.sum(), self.observed
        return shares @ each.estimates, np.sqrt(shares**2 @ each.variances), weights


class RandomMantelHaenszelFit(TwoStageFit):
    """DerSimonian and Laird's method, with Q taken about the Mantel–Haenszel estimate."""

    @cached_property
    def q(self) -> Homogeneity:
        kind = CorrectedMantelHaenszelFit if self.options.as_revman else MantelHaenszelFit
        return kind(self.studies, self.scale, self.options).q

    @cached_property
    def fit(self) -> InverseVarianceFit:
        tau2 = self.observed.tau2_by_moments(self.q.statistic)
        return InverseVarianceFit.at(self.observed, tau2, self.options.knapp_hartung)


def peto_parts(tables: Counts) -> tuple[Array, Array]:
    """The treated arm's observed less expected events, and their hypergeometric variance."""
    events1, n1, events0, n0 = tables
    patients, events = n1 + n0, events1 + events0
    # A table that was divided by a design effect can hold less than two patients.
    spread = events * (patients - events) / np.maximum(patients - 1, 1)
    return events1 - events * n1 / patients, n1 * n0 * spread / patients**2


class PetoFit(TwoStageFit):
    """Peto's one-step odds ratio, which needs no correction for a zero cell."""

    @cached_property
    def observed(self) -> InverseVariance:
        excess, variance = peto_parts(self.studies.tables)
        return InverseVariance(excess / variance, 1 / variance)

    @cached_property
    def fit(self) -> InverseVarianceFit:
        return InverseVarianceFit.at(self.observed, 0.0, knapp_hartung=False)
