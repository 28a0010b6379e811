"""Many studies, pooled on every measure. θ's regime is chosen once, for the pooled effect."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from switchrr.core.delta import ThetaEstimate, join_limits
from switchrr.core.measures import MEASURES, RR, SCALES, SR, THETA, Scale, scale_of
from switchrr.core.numerics.arrays import Array
from switchrr.core.numerics.tolerances import LAST_DIGITS
from switchrr.tables.pooling import common_effect
from switchrr.tables.pooling.exact import ExactFit
from switchrr.tables.pooling.options import PoolingOptions
from switchrr.tables.pooling.revman import (
    CorrectedMantelHaenszelFit,
    PetoFit,
    RandomMantelHaenszelFit,
)
from switchrr.tables.pooling.scale_fits import (
    CommonLikelihoodFit,
    MantelHaenszelFit,
    ScaleFit,
    TwoStageFit,
)
from switchrr.tables.pooling.stability import MeasureFits
from switchrr.tables.pooling.study_effects import StudyEffects


class Pool:
    """Studies, pooled. Each part is computed when it is first asked for."""

    def __init__(self, studies: StudyEffects, options: PoolingOptions) -> None:
        self.studies, self.tables, self.options = studies, studies.tables, options
        self._fits: dict[str, ScaleFit] = {}
        self._part_of: tuple[Pool, Array] | None = None
        events1, n1, events0, n0 = np.sum(self.tables, axis=1)
        self._is_common_event = 2 * (events1 + events0) > n1 + n0
        # With no events a corrected ratio would reflect the arms' sizes and nothing else.
        self.eventless = events1 + events0 in (0, n1 + n0)
        self._drops_studies = options.as_revman or options.method in ("mh_random", "peto")
        self.eventless |= self._drops_studies and not self.is_informative.any()
        self.two_stage = options.two_stage and not self.eventless
        self.exact = options.method == "exact" and not self.eventless and len(studies) > 1

    def without(self, is_left_out: Array) -> Pool:
        """Pool all but a few of the studies."""
        pool = Pool(self.studies.take(~is_left_out), self.options)
        pool._part_of = self, ~is_left_out
        return pool

    def on_measure(self, measure: str) -> Pool:
        """Give the pool another measure of its own. Nothing is pooled a second time."""
        pool = copy.copy(self)
        pool.options = replace(self.options, measure=measure)
        return pool

    @cached_property
    def is_informative(self) -> Array:
        """Which studies speak to a ratio: those whose patients did not all fare alike."""
        return self.tables.has_both_outcomes() | ~self.studies.has_table

    def is_pooled(self, scale: Scale) -> Array:
        """Which studies go into the fit on a scale."""
        drops = self._drops_studies and scale.is_ratio and not self.eventless
        return self.is_informative if drops else np.ones(len(self.studies), dtype=bool)

    def shares(self, scale: Scale) -> Array:
        """Each study's weight on a scale. They sum to 1."""
        shares = np.zeros(len(self.studies))
        shares[self.is_pooled(scale)] = self.on(scale).shares
        return shares

    def observed(self, scale: Scale) -> Array:
        """Each study's effect and variance on a scale; NaN for one that is left out."""
        observed, own = np.full((2, len(self.studies)), np.nan), self.on(scale).observed
        observed[:, self.is_pooled(scale)] = own.estimates, own.variances
        return observed

    def is_corrected(self, scale: Scale) -> Array:
        """Which studies are pooled with a correction for a zero cell."""
        kind = self._kind_of_fit(scale)
        corrects = kind in (TwoStageFit, RandomMantelHaenszelFit, CorrectedMantelHaenszelFit)
        return self.tables.has_zero_cell() & self.is_pooled(scale) & corrects

    @cached_property
    def _found(self) -> tuple[ThetaEstimate, str]:
        alpha, df = self.options.alpha, self.options.df
        if self._joins_scales:
            return self._join_scales(), "profile" if self.exact else "delta"
        if self.options.method_on(THETA.name) == "mh":
            return common_effect.mantel_haenszel(self.tables, alpha, df)
        return common_effect.maximum_likelihood(self.tables, alpha, df), "profile"

    @property
    def _joins_scales(self) -> bool:
        return self.two_stage or self.exact or (self.options.as_revman and not self.eventless)

    @property
    def estimate(self) -> ThetaEstimate:
        """The pooled θ."""
        return self._found[0]

    @property
    def interval(self) -> str:
        """The name of its interval's method."""
        return self._found[1]

    @property
    def is_by_score_test(self) -> bool:
        """Whether its own measure has the score interval that stands in for Mantel–Haenszel's."""
        if self.options.is_on_theta:
            return self.interval == "score"
        return isinstance(self.fit, MantelHaenszelFit) and not 0 < self.fit.std_error < np.inf

    @property
    def side(self) -> int:
        """The scale on which τ², Q and moderators live. At θ = 0, that of the rarer outcome."""
        return int(np.sign(self.estimate.theta)) or (1 if self._is_common_event else -1)

    @property
    def conflict(self) -> str:
        """Where the two scales do not settle the regime: whether "both" hold, or "neither"."""
        return self._regime[1] if self._joins_scales else ""

    def pooled_by(self, method: str) -> Pool:
        """Pool these studies again, by another method."""
        options = replace(self.options, method=method, knapp_hartung=False, as_revman=False)
        return Pool(self.studies, options)

    def on(self, scale: Scale) -> ScaleFit:
        """The studies pooled on any scale, by the same method."""
        if scale.name not in self._fits:
            is_pooled = self.is_pooled(scale)
            studies = self.studies if is_pooled.all() else self.studies.take(is_pooled)
            self._fits[scale.name] = fit = self._kind_of_fit(scale)(studies, scale, self.options)
            if isinstance(fit, ExactFit) and self._part_of is not None:
                whole, kept = self._part_of
                fit.part_of = cast(ExactFit, whole.on(scale)), kept
        return self._fits[scale.name]

    def _kind_of_fit(self, scale: Scale) -> type[ScaleFit]:
        method = self.options.method_on(scale.name)
        if self.two_stage:
            return RandomMantelHaenszelFit if method == "mh_random" else TwoStageFit
        if method not in ("mh", "peto"):
            return ExactFit if self.exact else CommonLikelihoodFit
        if self.eventless:
            return MantelHaenszelFit
        if method == "peto":
            return PetoFit
        return CorrectedMantelHaenszelFit if self.options.as_revman else MantelHaenszelFit

    def knows(self, scale: Scale) -> bool:
        """Whether every study can be put on a scale."""
        return not self.studies.unknown_on(scale).any()

    def fit_for(self, measure: str) -> ScaleFit:
        """The fit on a measure's own scale. For θ that is the regime's."""
        return self.on(scale_of(self.side) if MEASURES[measure] is THETA else SCALES[measure])

    def gives(self, measure: str) -> bool:
        """Whether the studies can be pooled on a measure."""
        return self._gives_theta if MEASURES[measure] is THETA else self.knows(SCALES[measure])

    @cached_property
    def _gives_theta(self) -> bool:
        """One of the two ratios will do, if its interval lies wholly below 1."""
        known = [side for side in (-1, 1) if self.knows(scale_of(side))]
        return len(known) == 2 or any(self._is_clear(side) for side in known)

    def _is_clear(self, side: int) -> bool:
        return bool(np.all(side * self.on(scale_of(side)).interval > 0))

    def pooled(self, measure: str) -> Array:
        """A measure's estimate and limits; NaN if the studies do not give it."""
        if not self.gives(measure):
            return np.full(3, np.nan)
        if MEASURES[measure] is THETA:
            return np.array([self.estimate.theta, *self.estimate[2:4]], dtype=float)
        return self.fit_for(measure).measure

    def verdict(self) -> int:
        """−1 or +1 if the interval on its own measure shows a fall or a rise in risk; else 0."""
        _, low, high = self.pooled(self.options.measure) - MEASURES[self.options.measure].null
        return int(low > 0) - int(high < 0)

    def direction(self) -> int:
        """The same for the estimate alone."""
        measure = self.options.measure
        return int(np.sign(np.nan_to_num(self.pooled(measure)[0] - MEASURES[measure].null)))

    def p_value(self, measure: str) -> float:
        """The p-value for no effect, on a measure that the studies give."""
        return float(
            (self.estimate if MEASURES[measure] is THETA else self.fit_for(measure)).p_value
        )

    @property
    def fit(self) -> ScaleFit:
        """The fit on the scale of its own measure."""
        return self.fit_for(self.options.measure)

    @property
    def scales(self) -> list[Scale]:
        """The scales behind its own measure's estimate and limits."""
        return list(map(scale_of, self.sides)) if self.options.is_on_theta else [self.fit.scale]

    @property
    def sides(self) -> list[int]:
        """The sides whose scales are behind θ and its limits."""
        is_behind = {-1: self.estimate.conf_low < 0, 1: self.estimate.conf_high > 0}
        return [side for side in (-1, 1) if is_behind[side] or side == self.side]

    @property
    def can_predict(self) -> bool:
        """Whether there is a distribution of effects, from which a new study's would come."""
        return self.options.random and not self.eventless and len(self.fit.studies) > 1

    @cached_property
    def measure_fits(self) -> MeasureFits | None:
        """How well each measure serves all the studies."""
        return MeasureFits.of(self.studies)

    @cached_property
    def _regime(self) -> tuple[int, str]:
        if self.knows(RR) != self.knows(SR):
            side = 1 if self.knows(SR) else -1
            if side * self.on(scale_of(side)).mean > LAST_DIGITS:
                return side, ""
        down, up = self.on(RR), self.on(SR)
        falls, rises = down.mean < -LAST_DIGITS, up.mean > LAST_DIGITS
        if falls and rises:
            return -1 if down.statistic(0.0) >= up.statistic(0.0) else 1, "both"
        is_neither = not (falls or rises) and max(down.mean, -up.mean) > LAST_DIGITS
        return int(rises) - int(falls), "neither" if is_neither else ""

    def _join_scales(self) -> ThetaEstimate:
        side = self._regime[0]
        # The other scale is needed only for a limit past the null.
        is_clear = side and self._is_clear(side)
        down, up = (
            np.full(3, np.nan) if is_clear and each != side else self.on(scale_of(each)).interval
            for each in (-1, 1)
        )
        theta, low, high = join_limits(side, down, -up[[0, 2, 1]])
        if side:
            fit = self.on(scale_of(side))
            return ThetaEstimate(theta, (1 - abs(theta)) * fit.std_error, low, high, fit.p_value)
        # At zero neither scale is the fitted one: report the larger error.
        return ThetaEstimate(
            theta, max(self.on(RR).std_error, self.on(SR).std_error), low, high, 1.0
        )
