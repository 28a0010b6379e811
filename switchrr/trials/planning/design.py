"""What is assumed of a planned trial, and the claim that it is to prove."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from switchrr.core.measures import MEASURES, impossible
from switchrr.core.numerics.arrays import Array
from switchrr.core.numerics.tolerances import ROUNDING
from switchrr.errors import InputError, check_alpha, in_any_case, option
from switchrr.formatting import percent
from switchrr.results.margins import check_margin

_SIDES = {"below": -1, "above": 1}


@dataclass(frozen=True)
class PlannedTrial:
    """The trial is to show that the measure lies on one `side` of `null`: −1 below it, +1 above.

    `null` is the margin, or else the value that means no effect.
    """

    value: float
    baseline: float
    measure: str
    null: float
    side: int
    alpha: float
    loss: float = 0.0
    cluster_size: float = 1.0
    icc: float = 0.0
    explained: float = 0.0

    @classmethod
    def checked(
        cls,
        value: float,
        baseline: float,
        measure: str,
        alpha: float,
        margin: float | None = None,
        side: str | None = None,
        **allowances: float,
    ) -> PlannedTrial:
        """From the arguments of `sample_size` and `power`."""
        check_alpha(alpha)
        _check_allowances(**allowances)
        if not 0 < baseline < 1:
            raise InputError(
                f"{option.baseline(baseline)} must lie strictly between 0 and 1. Write 5% as 0.05."
            )
        _check_possible(f"{MEASURES[measure].label} = {value:g}", value, baseline, measure)
        if margin is not None:
            check_margin(margin, measure)
            _check_possible(f"The margin of {margin:g}", margin, baseline, measure)
        null = MEASURES[measure].null if margin is None else margin
        return cls(
            value, baseline, measure, null, _side(value, null, measure, side), alpha, **allowances
        )

    @property
    def risk1(self) -> float:
        """The risk if treated."""
        return _risk_at(self.value, self.baseline, self.measure)

    @property
    def has_margin(self) -> bool:
        return self.null != MEASURES[self.measure].null

    @property
    def has_clusters(self) -> bool:
        return self.cluster_size > 1

    def analysed(self, randomised: Array) -> Array:
        """The patients whose outcomes are expected to be known."""
        return np.floor(randomised * (1 - self.loss) * (1 + ROUNDING))

    @property
    def variance_ratio(self) -> float:
        """An estimate's variance, over that from a plain table of the same patients."""
        # Loss leaves clusters uneven. This is the mean size of an analysed patient's own.
        size = 1 + (self.cluster_size - 1) * (1 - self.loss)
        return 1 - self.explained + (size - 1) * self.icc

    def on(self, measure: str) -> PlannedTrial:
        """Restate the planned effect and margin on another measure."""
        value, null = (
            float(
                MEASURES[measure].of(
                    np.array(_risk_at(each, self.baseline, self.measure)), np.array(self.baseline)
                )
            )
            for each in (self.value, self.null)
        )
        null = null if self.has_margin else MEASURES[measure].null
        side = self.side * MEASURES[self.measure].direction * MEASURES[measure].direction
        return replace(self, measure=measure, value=value, null=null, side=side)

    @property
    def is_possible(self) -> bool:
        """Whether the effect and the margin both give a risk."""
        risks = [_risk_at(each, self.baseline, self.measure) for each in (self.value, self.null)]
        return not impossible(np.array(risks)).any()


def _risk_at(value: float, baseline: float, measure: str) -> float:
    return float(MEASURES[measure].checked_prediction(np.array(baseline), np.array(value)))


def _check_possible(subject: str, value: float, baseline: float, measure: str) -> None:
    if impossible(np.array(risk := _risk_at(value, baseline, measure))):
        raise InputError(
            f"{subject} at a baseline of {percent(baseline)} means the impossible risk "
            f"{percent(risk)}. Check both numbers, and that this is the measure meant."
        )


def _check_allowances(
    loss: float = 0.0,
    cluster_size: float | None = None,
    icc: float | None = None,
    explained: float = 0.0,
) -> None:
    if (cluster_size is None) != (icc is None):
        raise InputError(f"For a cluster trial give both {option.cluster_size} and {option.icc}.")
    if cluster_size is not None and cluster_size < 1:
        raise InputError(
            f"{option.cluster_size(cluster_size)} must be 1 or more: it counts patients."
        )
    for name, share in [("loss", loss), ("icc", icc or 0.0), ("explained", explained)]:
        if not 0 <= share < 1:
            raise InputError(
                f"{option[name](share)} must be at least 0 and below 1. Write 5% as 0.05."
            )
    if (icc or 0) + explained >= 1:
        raise InputError(
            f"{option.icc} and {option.explained} are shares of one variance, so they must add up "
            "to less than 1."
        )


def _side(value: float, null: float, measure: str, side: str | None) -> int:
    """A margin is one of non-inferiority, unless `side` says otherwise."""
    label, no_effect = MEASURES[measure].label, MEASURES[measure].null
    lies = 0 if abs(value - null) < ROUNDING else int(np.sign(value - null))
    if not lies and null == no_effect:
        raise InputError(
            f"{label} = {value:g} is no effect, so there is nothing to find. Give the smallest "
            f"effect that matters; or to show that treatment is no worse, give a {option.margin}."
        )
    if not lies:
        raise InputError(
            f"{label} = {value:g} is the margin itself, so no trial can tell them apart. Give the "
            f"effect that you expect, which for non-inferiority is often none: {no_effect:g}."
        )
    if side is not None:
        wanted = _SIDES[in_any_case("side", side, _SIDES)]
    else:
        wanted = int(np.sign(no_effect - null)) or lies
    if lies != wanted:
        is_on, is_to_be = ("above", "below")[::lies]
        raise InputError(
            f"{label} = {value:g} is on the wrong side of the margin: the trial is to show that "
            f"{label} is {is_to_be} {null:g}. Check both numbers. To show an effect greater than "
            f"the margin, give {option.side:{is_on}}."
        )
    return wanted
