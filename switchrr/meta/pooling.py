"""One θ from many studies. The regime is chosen once, for the pooled effect."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from switchrr.core import common_effect
from switchrr.core.arrays import Array, divide
from switchrr.core.counts import Counts
from switchrr.core.delta import Estimate, LogRatio, join_scales
from switchrr.meta.random_effects import InverseVariance, InverseVarianceFit
from switchrr.results.effects import effects_table

METHODS = {
    "reml": "random effects (REML)",
    "dl": "random effects (DerSimonian–Laird)",
    "pm": "random effects (Paule–Mandel)",
    "common": "common effect (inverse variance)",
    "mh": "common effect (Mantel–Haenszel)",
    "ml": "common effect (binomial likelihood)",
}
SCALE_NAMES = {-1: "log RR", 1: "−log SR"}


@dataclass(frozen=True)
class Options:
    """How to pool."""

    method: str
    knapp_hartung: bool
    correction: float
    alpha: float

    @property
    def two_stage(self) -> bool:
        """Whether each study is first reduced to an estimate and a variance."""
        return self.method not in ("mh", "ml")

    @property
    def random(self) -> bool:
        """Whether the studies' effects may differ."""
        return self.two_stage and self.method != "common"

    @property
    def ratio_correction(self) -> float:
        """The correction for a study's own ratio, which needs one even where pooling does not."""
        return self.correction or 0.5

    def describe(self) -> str:
        """Name the method."""
        return METHODS[self.method] + ", Knapp–Hartung" * self.knapp_hartung


def link_scale(tables: Counts, side: int, correction: float) -> InverseVariance:
    """Each study's η on one side: log RR (−1), or −log SR (+1)."""
    risks = tables.corrected(correction).risks()
    ratio = (risks if side < 0 else risks.complement()).log_ratio()
    return InverseVariance(-side * ratio.value, ratio.std_error**2)


class Pool:
    """Studies, pooled.

    Attributes
    ----------
    estimate : Estimate
    interval : str
        The name of the interval's method.
    side : int
        The scale on which τ², Q and moderators live. At θ = 0, that of the rarer outcome.
    conflict : str
        "both" or "neither" if the two scales do not settle the regime.
    """

    def __init__(self, tables: Counts, options: Options) -> None:
        self.tables, self.options, self.conflict = tables, options, ""
        self._fits: dict[int, InverseVarianceFit] = {}
        events, patients = np.sum(tables.events1 + tables.events0), np.sum(tables.n1 + tables.n0)
        # With no events a corrected ratio would reflect the arms' sizes and nothing else.
        self.eventless = events in (0, patients)
        self.two_stage = options.two_stage and not self.eventless
        if self.two_stage:
            self.estimate, self.interval = self._choose_regime(), "delta"
        elif options.method == "mh":
            self.estimate, self.interval = common_effect.mantel_haenszel(tables, options.alpha)
        else:
            self.estimate, self.interval = (
                common_effect.maximum_likelihood(tables, options.alpha),
                "profile",
            )
        self.side = int(np.sign(self.estimate.theta)) or (-1 if 2 * events <= patients else 1)

    def fit_on(self, side: int) -> InverseVarianceFit:
        """The inverse-variance fit on one scale."""
        if side not in self._fits:
            options = self.options
            scale = link_scale(self.tables, side, options.ratio_correction)
            method = options.method if self.two_stage else "common"
            self._fits[side] = InverseVarianceFit.of(scale, method, options.knapp_hartung)
        return self._fits[side]

    def _choose_regime(self) -> Estimate:
        down, up = self.fit_on(-1), self.fit_on(1)
        rr, sr = LogRatio(down.mean, down.std_error), LogRatio(-up.mean, up.std_error)
        falls, rises = rr.value < -1e-14, sr.value < -1e-14
        side = int(rises) - int(falls)
        if falls and rises:
            self.conflict = "both"
            side = -1 if rr.value / rr.std_error <= sr.value / sr.std_error else 1
        elif not side and max(rr.value, sr.value) > 1e-14:
            self.conflict = "neither"
        return join_scales(side, rr, sr, self.options.alpha, (up if side > 0 else down).df)

    @property
    def fit(self) -> InverseVarianceFit:
        """The inverse-variance fit on the regime's scale."""
        return self.fit_on(self.side)

    @cached_property
    def q(self) -> common_effect.Homogeneity:
        """Cochran's Q; for Mantel–Haenszel around its own estimate, as in RevMan and metafor."""
        scale = self.fit.scale
        centre = self.link_estimate(self.side).value
        if self.options.method == "mh" and np.isfinite(centre):
            return common_effect.Homogeneity.of(
                np.sum((scale.estimates - centre) ** 2 / scale.variances), scale.df
            )
        return scale.cochran()

    @property
    def i2(self) -> float:
        """From τ² under random effects, and otherwise from Q."""
        return self.fit.scale.i2(self.fit.tau2) if self.options.random else self.q.i2

    def link_estimate(self, side: int) -> LogRatio:
        """The pooled η on one scale, whatever the regime, without Knapp–Hartung."""
        if self.options.method == "mh":
            ratio = common_effect.mantel_haenszel_ratio(self.tables.complement(side > 0))
            return LogRatio(-side * ratio.value, ratio.std_error)
        fit = self.fit_on(side)
        return LogRatio(fit.mean, np.sqrt(fit.weighted.covariance[0, 0]))

    def weights(self) -> Array:
        """Each study's share in the pooled estimate."""
        if self.two_stage:
            weights = self.fit.weighted.weights
        elif self.options.method == "mh":
            weights = common_effect.mantel_haenszel_sums(self.tables.complement(self.side > 0))[1]
        else:
            weights = common_effect.information(self.tables, self.estimate.theta, self.side)
        if not 0 < weights.sum() < np.inf:
            weights = self.tables.n1 + self.tables.n0
        return divide(weights, weights.sum())


def pools_table(labels: pd.DataFrame, pools: Iterable[Pool]) -> pd.DataFrame:
    """An effects table with a row for each pool, and its heterogeneity."""
    rows = [
        (pool.estimate, pool.interval, len(pool.tables.n1), pool.fit.tau2, pool.i2)
        for pool in pools
    ]
    estimates, intervals, sizes, tau2, i2 = map(list, zip(*rows, strict=True))
    table = effects_table(labels, Estimate(*np.array(estimates).T), intervals)
    return table.assign(studies=sizes, tau2=tau2, i2=i2)
