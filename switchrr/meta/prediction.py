"""Where a new study's effect would lie."""

from __future__ import annotations

from typing import NamedTuple

from switchrr.core.measures import MEASURES, RR, SR, THETA, scale_of
from switchrr.core.theta import theta_from_scale
from switchrr.formatting import percent
from switchrr.tables.pooling.pool import Pool


class Prediction(NamedTuple):
    """Limits in a new study. `converted` says that a limit of θ holds at `baseline` alone."""

    low: float
    high: float
    converted: bool
    baseline: float

    def condition(self) -> str:
        """Say what a converted limit rests on."""
        risk = f"a baseline risk of {percent(self.baseline)}"
        if self.low > 0:
            return f"the lower limit is that of the risk ratio, at {risk}"
        return f"the limit that crosses 0 assumes {risk}"


def new_study(pool: Pool, baseline: float) -> Prediction:
    """The limits always hold the confidence interval. One that needs `baseline` is NaN if it is."""
    limits, converted = [], False
    for direction, of_the_mean in zip((-1, 1), pool.estimate[2:4], strict=True):
        limit, needs_baseline = _limit(pool, direction, baseline)
        is_inside = direction * limit < direction * of_the_mean
        limits.append(float(of_the_mean) if is_inside else limit)
        converted |= needs_baseline and not is_inside
    return Prediction(limits[0], limits[1], converted, baseline)


def _limit(pool: Pool, direction: int, baseline: float) -> tuple[float, bool]:
    """One limit, and whether it is a ratio above 1 that was converted.

    Past the null it is the RR's, since at a low baseline an SR just above 1 would convert to −1.
    Where the RR's in turn implies an impossible risk, it is the SR's.
    """

    def on(side: int) -> tuple[float, bool]:
        effect = pool.on(scale_of(side)).prediction[int(direction > 0)]
        return float(theta_from_scale(effect, side, baseline)), bool(side * effect < 0)

    limit, is_past_null = on(pool.side)
    if is_past_null and pool.side > 0 and pool.knows(RR):
        return on(-1)
    if is_past_null and limit == 1 and pool.knows(SR):
        return on(1)
    return limit, is_past_null


def new_study_on(pool: Pool, measure: str, baseline: float) -> Prediction:
    """The limits on any measure. Only θ's can need the baseline."""
    if MEASURES[measure] is THETA:
        return new_study(pool, baseline)
    fit = pool.fit_for(measure)
    low, high = sorted(fit.scale.from_link(fit.prediction).tolist())
    return Prediction(low, high, False, baseline)
