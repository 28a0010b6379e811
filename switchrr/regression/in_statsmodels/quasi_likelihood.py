"""Zou's modified Poisson regression, of the event or of its absence, and the choice between them.

In either regime the link is canonical for the variance. So the fit has no boundary to rest on,
and reproduces each arm's events.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from switchrr.core.numerics.arrays import Array
from switchrr.core.numerics.basis import whitening
from switchrr.core.numerics.newton import Iterate, has_risen, newton
from switchrr.core.numerics.split_design import gram
from switchrr.core.numerics.tolerances import HALF_THE_DIGITS, NEGLIGIBLE, ROUNDING, TINY
from switchrr.errors import InputError
from switchrr.regression.in_statsmodels.internals import ModelView
from switchrr.regression.in_statsmodels.treatment_design import TreatmentDesign
from switchrr.regression.links import RegimeLink

# A GAM's dispersion and its fit depend on each other, and settle in a few rounds.
_MOST_ROUNDS = 20


@dataclass(frozen=True)
class TwoArmModel:
    """What a statsmodels model holds of a comparison of two arms.

    Attributes
    ----------
    outcome : array
        The share of each row's patients who had the event.
    patients, weight : array
        How many patients each row stands for, and what one of them weighs.
    penalty : array
        What a GAM's smoothing adds to the information matrix.
    """

    design: TreatmentDesign
    outcome: Array
    patients: Array
    weight: Array
    penalty: Array

    @classmethod
    def of(cls, model: ModelView, treatment: Hashable, control: Any) -> TwoArmModel:
        """Read a model, and refuse one that has no θ."""
        if model.has_offset:
            raise InputError(
                "An offset or a constraint means one thing on the log of the risk and another on "
                "the log of its complement, so the regime cannot be chosen. Leave it out. For "
                "risks that are known without treatment, use srr.glm with baseline=."
            )
        design = TreatmentDesign.of(model, treatment, control)
        outcome, (trials, frequency, weight) = model.outcome, model.row_multipliers
        if not _is_whole(outcome * trials):
            # statsmodels' other way to give counts: shares, weighted by their patients.
            trials, weight = trials * weight, np.ones(len(weight))
        if not (_is_whole(outcome * trials) and _is_whole(trials)):
            raise InputError(
                "The outcome holds shares that are no whole numbers of patients. Give 0 and 1, or "
                'counts as "events + nonevents ~".'
            )
        if not _is_whole(frequency):
            raise InputError("freq_weights must be whole counts. Give weights as var_weights=.")
        found = cls(design, outcome, trials * frequency, weight, model.penalty)
        if np.any(found.mass < 0) or not np.bincount(design.arm, found.mass).all():
            raise InputError("The weights must be 0 or more, and above 0 somewhere in each arm.")
        if not (found.mass @ outcome and found.mass @ (1 - outcome)):
            raise InputError(
                f"{'Every' if found.mass @ outcome else 'No'} patient has the event, so there is "
                "no effect to estimate. Check the outcome, or use srr.two_by_two."
            )
        return found

    @property
    def mass(self) -> Array:
        """The weight of each row in the fit."""
        return self.patients * self.weight

    def regime_shown_by(self, link: RegimeLink, params: Array) -> str:
        """The direction in which treatment moves a fit's risks, on average over all patients."""
        risk0, risk1 = (self.mass @ link.inverse(self.design.under(a) @ params) for a in (0, 1))
        return "increase" if risk1 - risk0 > NEGLIGIBLE * abs(risk0) else "decrease"

    def chosen_regime(self) -> tuple[str, float]:
        """Fit the decrease, or the increase if that raises the risk. Also gives the dispersion."""
        params, dispersion = self.fit("decrease")
        regime = self.regime_shown_by(RegimeLink("decrease"), params)
        return regime, dispersion if regime == "decrease" else self.fit(regime)[1]

    def fit(self, regime: str) -> tuple[Array, float]:
        """The log-linear coefficients of the outcome that a regime scales, and the dispersion.

        The dispersion is Pearson's, summed over patients, so that rows and counts agree in it.
        """
        design, mass, penalty = self.design.observed, self.mass, self.penalty
        scaled = self.outcome if regime == "decrease" else 1 - self.outcome
        dispersion = 1 - np.average(scaled, weights=mass)
        for _ in range(_MOST_ROUNDS if penalty.any() else 1):
            params = _poisson_fit(design, scaled, mass, dispersion * penalty)
            mean = np.maximum(np.exp(design @ params), TINY)
            information = gram(design.T, mass * mean)
            root = whitening(information + dispersion * penalty)
            df = self.patients @ (self.weight > 0) - np.sum(information @ root * root)
            pearson = mass @ (scaled * (1 - mean) ** 2 / mean + (1 - scaled) * mean)
            before, dispersion = dispersion, max(pearson / max(df, 1), NEGLIGIBLE)
            if abs(dispersion - before) < HALF_THE_DIGITS * before:
                break
        return params, float(dispersion)


def _is_whole(values: Array) -> bool:
    return bool(np.allclose(values, values.round(), rtol=0, atol=HALF_THE_DIGITS))


def _poisson_fit(design: Array, outcome: Array, mass: Array, penalty: Array) -> Array:
    """Maximise a weighted, penalised Poisson likelihood. The design can have any rank."""
    axes = whitening(gram(design.T, mass) + penalty)
    columns, penalty, events = design @ axes, axes.T @ penalty @ axes, mass @ outcome

    def height(x: Array) -> float:
        linear = columns @ x
        with np.errstate(over="ignore", invalid="ignore"):
            return float(mass @ (outcome * linear - np.exp(linear)) - x @ penalty @ x / 2)

    def iterate(x: Array, level: float) -> Iterate:
        mean = np.exp(columns @ x)
        score = (mass * (outcome - mean)) @ columns - penalty @ x
        root = whitening(gram(columns.T, mass * mean) + penalty)
        move = root @ (score @ root)
        gain = float(score @ move)

        def advanced(share: float) -> Iterate | None:
            there = height(x + share * move)
            return (
                iterate(x + share * move, there) if has_risen(level, there, share * gain) else None
            )

        return Iterate(x, move, gain, gain < ROUNDING * events, advanced)

    start = np.log(events / mass.sum()) * (mass @ columns)
    return np.asarray(axes @ newton(iterate(start, height(start))).solution)
