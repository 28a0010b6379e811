"""One θ from many studies. The regime is chosen once, for the pooled effect."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from switchrr.core.delta import ThetaEstimate, join_limits
from switchrr.core.measures import MEASURES, RR, SCALES, SR, THETA, Scale, scale_of
from switchrr.core.numerics.arrays import Array
from switchrr.core.numerics.tolerances import LAST_DIGITS
from switchrr.tables.pooling import common_effect
from switchrr.tables.pooling.exact import ExactFit
from switchrr.tables.pooling.options import PoolingOptions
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
        events1, n1, events0, n0 = np.sum(self.tables, axis=1)
        self._is_common_event = 2 * (events1 + events0) > n1 + n0
        # With no events a corrected ratio would reflect the arms' sizes and nothing else.
        self.eventless = events1 + events0 in (0, n1 + n0)
        self.two_stage = options.two_stage and not self.eventless
        self.exact = options.method == "exact" and not self.eventless and len(studies) > 1

    @cached_property
    def _found(self) -> tuple[ThetaEstimate, str]:
        alpha, df = self.options.alpha, self.options.df
        if self.two_stage or self.exact:
            return self._join_scales(), "delta" if self.two_stage else "profile"
        if self.options.method == "mh":
            return common_effect.mantel_haenszel(self.tables, alpha, df)
        return common_effect.maximum_likelihood(self.tables, alpha, df), "profile"

    @property
    def estimate(self) -> ThetaEstimate:
        """The pooled θ."""
        return self._found[0]

    @property
    def interval(self) -> str:
        """The name of its interval's method."""
        return self._found[1]

    @property
    def side(self) -> int:
        """The scale on which τ², Q and moderators live. At θ = 0, that of the rarer outcome."""
        return int(np.sign(self.estimate.theta)) or (1 if self._is_common_event else -1)

    @property
    def conflict(self) -> str:
        """Where the two scales do not settle the regime: whether "both" hold, or "neither"."""
        return self._regime[1] if self.two_stage or self.exact else ""

    def pooled_by(self, method: str) -> Pool:
        """Pool these studies again, by another method."""
        return Pool(self.studies, replace(self.options, method=method, knapp_hartung=False))

    def on(self, scale: Scale) -> ScaleFit:
        """The studies pooled on any scale, by the same method."""
        if scale.name not in self._fits:
            kind: type[ScaleFit] = CommonLikelihoodFit
            if self.two_stage or self.exact:
                kind = TwoStageFit if self.two_stage else ExactFit
            elif self.options.method == "mh":
                kind = MantelHaenszelFit
            self._fits[scale.name] = kind(self.studies, scale, self.options)
        return self._fits[scale.name]

    def knows(self, scale: Scale) -> bool:
        """Whether every study can be put on a scale."""
        return not self.studies.unknown_on(scale).any()

    def fit_for(self, measure: str) -> ScaleFit:
        """The fit on a measure's own scale. For θ that is the regime's."""
        return self.fit if MEASURES[measure] is THETA else self.on(SCALES[measure])

    def gives(self, measure: str) -> bool:
        """Whether the studies can be pooled on a measure."""
        return MEASURES[measure] is THETA or self.knows(SCALES[measure])

    def pooled(self, measure: str) -> Array:
        """A measure's estimate and limits; NaN if the studies do not give it."""
        if MEASURES[measure] is THETA:
            return np.array([self.estimate.theta, *self.estimate[2:4]], dtype=float)
        return self.fit_for(measure).measure if self.gives(measure) else np.full(3, np.nan)

    def p_value(self, measure: str) -> float:
        """The p-value for no effect, on a measure that the studies give."""
        return float(
            (self.estimate if MEASURES[measure] is THETA else self.fit_for(measure)).p_value
        )

    @property
    def fit(self) -> ScaleFit:
        """The fit on the regime's scale."""
        return self.on(scale_of(self.side))

    @property
    def sides(self) -> list[int]:
        """The sides whose scales are behind θ and its limits."""
        is_behind = {-1: self.estimate.conf_low < 0, 1: self.estimate.conf_high > 0}
        return [side for side in (-1, 1) if is_behind[side] or side == self.side]

    @property
    def can_predict(self) -> bool:
        """Whether there is a distribution of effects, from which a new study's would come."""
        return self.options.random and not self.eventless and len(self.studies) > 1

    @cached_property
    def mantel_haenszel(self) -> ThetaEstimate | None:
        """What the other methods are checked against, if every study has a table."""
        if not self.studies.has_table.all():
            return None
        return common_effect.mantel_haenszel(self.tables, self.options.alpha, self.options.df)[0]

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
        is_clear = side and np.all(side * self.on(scale_of(side)).interval > 0)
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
