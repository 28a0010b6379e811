"""The five measures of effect. Each is defined here, once, and other code asks it what it needs.

A measure's `name` is how users ask for it, and its key in `MEASURES`. Every measure but θ is a
difference between the two risks on some `Scale`, on which it is pooled. θ takes the scale of the
RR below zero, and that of the SR above.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, Literal

import numpy as np
from scipy import special

from switchrr.core import mantel_haenszel
from switchrr.core.counts import Counts
from switchrr.core.numerics.arrays import Array, check_range, check_risk, divide
from switchrr.core.numerics.tolerances import NEGLIGIBLE, ROUNDING
from switchrr.core.theta import LARGEST_ETA, link_from_theta, switch, theta_of
from switchrr.errors import in_any_case, option

MeasureName = Literal["theta", "rr", "sr", "rd", "or"]
TrialMeasureName = Literal["theta", "rr", "rd", "or"]


def impossible(risk: Array) -> Array:
    """Which predictions fall outside [0, 1] by more than rounding."""
    return (risk < -ROUNDING) | (risk > 1 + ROUNDING)


class Measure(ABC):
    """A measure of effect: how it is computed, applied, tested and named.

    Attributes
    ----------
    name, label, full_name : str
        As in "rr", "RR" and "risk ratio".
    footnote : str
        What it is, for under a table.
    low, high, null : float
        Its range, and its value where there is no effect.
    direction : {1, -1}
        1 if it rises with the risk under treatment.
    is_collapsible : bool
        Whether a value that all strata share is also that of their mean risks.
    is_in_points : bool
        Whether a paper gives it in percentage points.
    is_reported : bool
        Whether trials and reviews are reported on it, and their tables of measures have it.
    """

    name: str
    label: str
    full_name: str
    footnote: str
    low, high, null = -1.0, 1.0, 0.0
    direction = 1
    is_collapsible, is_in_points, is_reported = True, False, True

    @abstractmethod
    def of(self, risk1: Any, risk0: Any) -> Array:
        """Compute it from the risk with treatment, and the risk without."""

    @abstractmethod
    def apply(self, baseline: Any, value: Any) -> Array:
        """The effect function: the risk with treatment, which may be impossible."""

    @abstractmethod
    def slope(self, baseline: Any, value: Any) -> Any:
        """How fast the effect function rises with the baseline risk."""

    @abstractmethod
    def likeliest_risks(self, tables: Counts, value: Any) -> tuple[Array, Array]:
        """Each table's most likely risk1 and risk0, if the measure has this value."""

    @abstractmethod
    def to_link(self, value: Any) -> Array:
        """A value on the scale where its errors are symmetric, and above 0 means more events."""

    def __reduce__(self) -> tuple[Any, ...]:
        return measure_named, (self.name,)  # so that a copy is still the one of its kind

    @property
    def is_ratio(self) -> bool:
        return self.low == 0

    @property
    def unit(self) -> str:
        """What follows a value in a sentence."""
        return " points" if self.is_in_points else ""

    @property
    def line_name(self) -> str:
        """What starts its line in a table."""
        return self.full_name.capitalize() + (", points" if self.is_in_points else "")

    @property
    def margin_advice(self) -> str:
        """How to write a margin for it."""
        if self.is_ratio:
            return "A ratio of 1 is no effect, so write 30% more as 1.3."
        return "Write 10 points as 0.1."

    def in_a_sentence(self, article: str = "the ") -> str:
        """Name it as running text does."""
        return article + self.full_name

    def checked_prediction(self, baseline: Array, value: Array) -> Array:
        """Apply the effect function to a baseline risk and a value that are checked first."""
        check_risk("baseline", baseline)
        check_range(self.label, value, self.low, self.high, f"Check {option.measure}.")
        risk = self.apply(baseline, value)
        return np.where(impossible(risk), risk, np.clip(risk, 0, 1))


class _SwitchRelativeRisk(Measure):
    name, label, full_name = "theta", "θ", "switch relative risk"
    footnote = (
        "Below zero, −θ is the share of would-be events that treatment prevents; above zero, θ is "
        "the share of would-be non-events that it turns into events."
    )

    def of(self, risk1: Any, risk0: Any) -> Array:
        return theta_of(risk1, risk0)

    def apply(self, baseline: Any, value: Any) -> Array:
        return switch(baseline, value)

    def slope(self, baseline: Any, value: Any) -> Any:
        return 1 - np.abs(value)

    def likeliest_risks(self, tables: Counts, value: Any) -> tuple[Array, Array]:
        risk0 = tables.baseline_given(value)
        return switch(risk0, value), risk0

    def to_link(self, value: Any) -> Array:
        return link_from_theta(value)

    @property
    def margin_advice(self) -> str:
        return (
            f"For a margin on another scale, give the trial that scale, as in {option.measure:rr}."
        )

    @property
    def line_name(self) -> str:
        return "Switch relative risk, θ"

    def in_a_sentence(self, article: str = "the ") -> str:
        return self.label


class Scale(Measure):
    """A measure whose *effect*, link(risk1) − link(risk0), can be pooled by inverse variance.

    Attributes
    ----------
    link_label : str
        The effect's name, as in "log RR".
    end : float
        An effect of this size is as large as can be.
    """

    link_label: str
    end = LARGEST_ETA

    @abstractmethod
    def link(self, risk: Any) -> Array:
        """Put a risk on this scale."""

    @abstractmethod
    def link_slope(self, risk: Any) -> Any:
        """The derivative of `link`."""

    @abstractmethod
    def from_link(self, effect: Any) -> Array:
        """An effect as the RR, SR, OR or RD: the inverse of `to_link`."""

    @abstractmethod
    def patient_variance(self, risk: Any) -> Array:
        """The variance of an arm's link, times its patients."""

    @abstractmethod
    def risks_given(self, tables: Counts, effect: Any) -> tuple[Array, Array]:
        """Each table's most likely risk1 and risk0, if the effect on the link scale is known."""

    @abstractmethod
    def mantel_haenszel(self, tables: Counts) -> tuple[float, float, Array]:
        """The effect that the tables share, its standard error, and the tables' weights."""

    def likeliest_risks(self, tables: Counts, value: Any) -> tuple[Array, Array]:
        return self.risks_given(tables, self.to_link(value))

    def variance(self, tables: Counts, risk1: Any, risk0: Any) -> Array:
        """The variance of each table's effect, if these are its risks."""
        return self.patient_variance(risk1) / tables.n1 + self.patient_variance(risk0) / tables.n0

    def observed(self, tables: Counts) -> tuple[Array, Array]:
        """Each table's effect and its variance."""
        risk1, risk0 = tables.risks()[:2]
        return self.link(risk1) - self.link(risk0), self.variance(tables, risk1, risk0)

    def deviance(self, tables: Counts, effect: Any) -> Array:
        """Each table's deviance at an effect, with its baseline risk at its best."""
        return tables.deviance(*self.risks_given(tables, effect))


class _Ratio(Scale):
    """A measure whose effect is its logarithm, or minus that if it falls as the risk rises."""

    low, high, null = 0.0, np.inf, 1.0

    def to_link(self, value: Any) -> Array:
        with np.errstate(divide="ignore"):
            return self.direction * np.log(value)

    def from_link(self, effect: Any) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(self.direction * effect)


class _RiskRatio(_Ratio):
    name, label, full_name, link_label = "rr", "RR", "risk ratio", "log RR"
    footnote = "RR is the risk ratio."

    def of(self, risk1: Any, risk0: Any) -> Array:
        return divide(risk1, risk0, 1)

    def apply(self, baseline: Any, value: Any) -> Array:
        with np.errstate(invalid="ignore"):
            return np.where((baseline == 0) & np.isinf(value), 0.0, baseline * value)

    def slope(self, baseline: Any, value: Any) -> Any:
        return value

    def link(self, risk: Any) -> Array:
        return np.log(risk)

    def link_slope(self, risk: Any) -> Any:
        return divide(1, risk)

    def patient_variance(self, risk: Any) -> Array:
        return divide(1 - risk, risk)

    def risks_given(self, tables: Counts, effect: Any) -> tuple[Array, Array]:
        """A ratio above 1 is a fall from the treated arm to the control."""
        rises, theta = effect > 0, np.expm1(-np.abs(effect))
        pairs = zip(tables, tables[2:] + tables[:2], strict=True)
        higher = Counts(*(np.where(rises, other, own) for own, other in pairs)).baseline_given(
            theta
        )
        lower = higher * (1 + theta)
        return np.where(rises, higher, lower), np.where(rises, lower, higher)

    def mantel_haenszel(self, tables: Counts) -> tuple[float, float, Array]:
        return *mantel_haenszel.log_risk_ratio(tables), mantel_haenszel.risk_ratio_parts(tables)[1]


class _SurvivalRatio(_Ratio):
    """The risk ratio of not having the event."""

    name, label, full_name, link_label = "sr", "SR", "survival ratio", "−log SR"
    footnote = (
        "SR is the survival ratio, of the chances of avoiding the event, so an SR below 1 means "
        "more events."
    )
    direction, is_reported = -1, False

    def of(self, risk1: Any, risk0: Any) -> Array:
        return RR.of(1 - risk1, 1 - risk0)

    def apply(self, baseline: Any, value: Any) -> Array:
        return 1 - RR.apply(1 - baseline, value)

    def slope(self, baseline: Any, value: Any) -> Any:
        return value

    def link(self, risk: Any) -> Array:
        return -np.log1p(-risk)

    def link_slope(self, risk: Any) -> Any:
        return divide(1, 1 - risk)

    def patient_variance(self, risk: Any) -> Array:
        return divide(risk, 1 - risk)

    def risks_given(self, tables: Counts, effect: Any) -> tuple[Array, Array]:
        spared1, spared0 = RR.risks_given(tables.complement(), -effect)
        return 1 - spared1, 1 - spared0

    def deviance(self, tables: Counts, effect: Any) -> Array:
        return RR.deviance(tables.complement(), -effect)  # one minus a tiny share loses its digits

    def mantel_haenszel(self, tables: Counts) -> tuple[float, float, Array]:
        log_ratio, std_error, weights = RR.mantel_haenszel(tables.complement())
        return -log_ratio, std_error, weights


class _OddsRatio(_Ratio):
    name, label, full_name, link_label = "or", "OR", "odds ratio", "log OR"
    footnote, is_collapsible = "OR is the odds ratio.", False

    def of(self, risk1: Any, risk0: Any) -> Array:
        return divide(risk1 * (1 - risk0), risk0 * (1 - risk1), 1)

    def apply(self, baseline: Any, value: Any) -> Array:
        scaled = RR.apply(baseline, value)
        with np.errstate(invalid="ignore"):
            return np.where(np.isinf(scaled), 1.0, divide(scaled, 1 - baseline + scaled, 1.0))

    def slope(self, baseline: Any, value: Any) -> Any:
        return value / (1 - baseline + value * baseline) ** 2

    def link(self, risk: Any) -> Array:
        return special.logit(risk)

    def link_slope(self, risk: Any) -> Any:
        return divide(1, risk * (1 - risk))

    def patient_variance(self, risk: Any) -> Array:
        return self.link_slope(risk)

    def risks_given(self, tables: Counts, effect: Any) -> tuple[Array, Array]:
        """The fitted events add up to the observed ones, which is a quadratic."""
        ratio, events = np.exp(effect), tables.events1 + tables.events0
        middle = tables.n1 * ratio + tables.n0 - events * (ratio - 1)
        root = np.sqrt(np.maximum(middle**2 + 4 * tables.n0 * (ratio - 1) * events, 0))
        baseline = divide(2 * events, middle + root).clip(0, 1)
        return self.apply(baseline, ratio), baseline

    def mantel_haenszel(self, tables: Counts) -> tuple[float, float, Array]:
        return mantel_haenszel.log_odds_ratio(tables)


class _RiskDifference(Scale):
    name, label, full_name, link_label = "rd", "RD", "risk difference", "RD"
    footnote = "The risk difference (RD) is in percentage points."
    is_in_points, end = True, 1 - NEGLIGIBLE

    def of(self, risk1: Any, risk0: Any) -> Array:
        return np.subtract(risk1, risk0)

    def apply(self, baseline: Any, value: Any) -> Array:
        return np.add(baseline, value)

    def slope(self, baseline: Any, value: Any) -> Any:
        return 1.0

    def to_link(self, value: Any) -> Array:
        return value

    def from_link(self, effect: Any) -> Array:
        return np.clip(effect, -1, 1)

    def link(self, risk: Any) -> Array:
        return risk

    def link_slope(self, risk: Any) -> Any:
        return 1.0

    def patient_variance(self, risk: Any) -> Array:
        return risk * (1 - risk)

    def risks_given(self, tables: Counts, effect: Any) -> tuple[Array, Array]:
        """The likelihood equation is a cubic (Miettinen and Nurminen 1985)."""
        events1, n1, events0, n0 = tables
        total, events = n1 + n0, events1 + events0
        square = ((n1 + 2 * n0) * effect - total - events) / total
        linear = ((n0 * effect - total - 2 * events0) * effect + events) / total
        constant = events0 * effect * (1 - effect) / total
        offset = square**3 / 27 - square * linear / 6 + constant / 2
        radius = np.sqrt(np.maximum(square**2 / 9 - linear / 3, 0))
        angle = np.arccos(divide(offset, radius**3).clip(-1, 1))
        baseline = 2 * radius * np.cos((np.pi + angle) / 3) - square / 3
        baseline = baseline.clip(np.maximum(-effect, 0), np.minimum(1 - effect, 1))
        return baseline + effect, baseline

    def mantel_haenszel(self, tables: Counts) -> tuple[float, float, Array]:
        return mantel_haenszel.risk_difference(tables)


THETA = _SwitchRelativeRisk()
RR, SR, RD, OR = _RiskRatio(), _SurvivalRatio(), _RiskDifference(), _OddsRatio()
SCALES: dict[str, Scale] = {each.name: each for each in (RR, SR, RD, OR)}
MEASURES: dict[str, Measure] = {THETA.name: THETA, **SCALES}
# The names of the measures that stand beside θ in a result, and of all that it can be reported on.
CONTRASTS = [name for name, each in SCALES.items() if each.is_reported]
TRIAL_MEASURES = [THETA.name, *CONTRASTS]


def measure_named(name: str, argument: str = "measure") -> Measure:
    """Look a measure up by its name, in either case."""
    return MEASURES[in_any_case(argument, name, MEASURES)]


def scale_of(side: float) -> Scale:
    """The scale of one of θ's regimes: −1 is a decrease, and +1 an increase."""
    return SR if side > 0 else RR


def contrasts_of(risk1: Any, risk0: Any) -> Array:
    """Each of the `CONTRASTS` of two risks, along a first axis."""
    return np.array([SCALES[name].of(risk1, risk0) for name in CONTRASTS])
