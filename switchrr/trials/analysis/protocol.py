"""The choices that a trial's protocol makes, beside its formulas."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from switchrr.core.measures import THETA, TRIAL_MEASURES
from switchrr.core.multiplicity import MULTIPLICITY
from switchrr.errors import check_alpha, in_any_case
from switchrr.results.margins import check_margin


@dataclass(frozen=True)
class Protocol:
    """A trial's measure, margin, level and rules. The margin is a value of the measure."""

    measure: str
    margin: float | None
    alpha: float
    multiplicity: str | None
    if_missing: Any
    event_is: str | None

    @classmethod
    def checked(
        cls,
        *,
        measure: str,
        alpha: float,
        multiplicity: str | None,
        margin: Any = None,
        if_missing: Any = None,
        event_is: str | None = None,
    ) -> Protocol:
        """From the arguments of `trial`."""
        check_alpha(alpha)
        measure = in_any_case("measure", measure, TRIAL_MEASURES)
        if margin is not None:
            check_margin(margin, measure)
        if multiplicity is not None:
            multiplicity = in_any_case("multiplicity", multiplicity, MULTIPLICITY)
        if event_is is not None:
            event_is = in_any_case("event_is", event_is, ["good", "bad"])
        return cls(measure, margin, alpha, multiplicity, if_missing, event_is)

    def measure_or(self, other: str | None) -> str:
        """Another measure if one is asked for, and else the protocol's."""
        return self.measure if other is None else in_any_case("measure", other, TRIAL_MEASURES)


def leading(measure: str, names: list[str]) -> list[str]:
    """Some measures of effect, with the protocol's in front."""
    return list(dict.fromkeys([measure, *names]))


def beside_own(measure: str, names: list[str]) -> list[str]:
    """As `leading`, but for a table that has θ only if that is the protocol's measure."""
    return leading(measure, [name for name in names if name != THETA.name])
