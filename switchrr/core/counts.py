"""2×2 tables, independent or paired: their risks and their likelihoods."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from switchrr.core.delta import TwoRisks
from switchrr.core.numerics.arrays import Array, divide
from switchrr.core.theta import switch, theta_of


def binomial_deviance(events: Any, n: Any, risk: Any) -> Array:
    """Twice the log-likelihood that a risk loses against the observed share."""
    expected = n * np.clip(risk, 0, 1)
    return 2 * (special.rel_entr(events, expected) + special.rel_entr(n - events, n - expected))


class Counts(NamedTuple):
    """Events and patients in the treated arm, then in the control arm, of one or many tables."""

    events1: Any
    n1: Any
    events0: Any
    n0: Any

    def take(self, which: Any) -> Counts:
        """Some of the tables."""
        return Counts(*(values[which] for values in self))

    def cells(self) -> Array:
        """The four cells, along the first axis."""
        return np.array(
            [self.events1, self.n1 - self.events1, self.events0, self.n0 - self.events0]
        )

    def has_zero_cell(self) -> Array:
        """Whether an arm has no events, or nothing else."""
        return self.cells().min(axis=0) <= 0

    def has_both_outcomes(self) -> Array:
        """Whether some patient has the event, and some patient does not."""
        events = self.events1 + self.events0
        return (events > 0) & (events < self.n1 + self.n0)

    def corrected(self, amount: float = 0.5) -> Counts:
        """Add to every cell of the tables that have a zero cell."""
        add = amount * self.has_zero_cell()
        return Counts(self.events1 + add, self.n1 + 2 * add, self.events0 + add, self.n0 + 2 * add)

    def complement(self, where: Any = True) -> Counts:
        """Count the living instead of the dead."""
        events1 = np.where(where, self.n1 - self.events1, self.events1)
        return Counts(
            events1, self.n1, np.where(where, self.n0 - self.events0, self.events0), self.n0
        )

    def risks(self) -> TwoRisks:
        """The two risks, with binomial variances."""
        risk1, risk0 = self.events1 / self.n1, self.events0 / self.n0
        return TwoRisks(risk1, risk0, risk1 * (1 - risk1) / self.n1, risk0 * (1 - risk0) / self.n0)

    def theta(self) -> Array:
        """The estimate of θ."""
        return theta_of(self.events1 / self.n1, self.events0 / self.n0)

    def _baseline_given_ratio(self, ratio: Any) -> Array:
        """The smaller root of the likelihood equation, in a form that does not cancel."""
        treated, control = ratio * (self.n1 + self.events0), self.n0 + self.events1
        spared = (self.n1 - self.events1) * (self.n0 - self.events0)
        root = np.sqrt((treated - control) ** 2 + 4 * ratio * np.maximum(spared, 0))
        return np.minimum(2 * (self.events1 + self.events0) / (treated + control + root), 1)

    def baseline_given(self, theta: Any) -> Array:
        """The most likely baseline risk if θ is known."""
        share = self.complement(theta > 0)._baseline_given_ratio(1 - np.abs(theta))
        return np.where(theta > 0, 1 - share, share)

    def deviance(self, risk1: Any, risk0: Any) -> Array:
        """The deviance of both arms at these risks."""
        return binomial_deviance(self.events1, self.n1, risk1) + binomial_deviance(
            self.events0, self.n0, risk0
        )

    def deviance_at(self, theta: Any) -> Array:
        """The deviance at a given θ, with each baseline at its best."""
        baseline = self.baseline_given(theta)
        return self.deviance(switch(baseline, theta), baseline)


class Pairs(NamedTuple):
    """Pairs with the event under both arms, under treatment only, control only, and neither."""

    both: Any
    treated_only: Any
    control_only: Any
    neither: Any

    def cells(self) -> Array:
        """The four cells, along the first axis."""
        return np.array(self)

    def has_zero_cell(self) -> Array:
        """Whether some kind of pair does not occur."""
        return self.cells().min(axis=0) <= 0

    def corrected(self, amount: float = 0.5) -> Pairs:
        """Add to every cell of the tables that have a zero cell."""
        return Pairs(*(self.cells() + amount * self.has_zero_cell()))

    def association(self) -> Array:
        """β = f11·f22 − f12·f21: the covariance of one pair's two outcomes."""
        return (self.both * self.neither - self.treated_only * self.control_only) / sum(self) ** 2

    def risks(self) -> TwoRisks:
        """The two risks and their covariance."""
        n = sum(self)
        margins = Counts(self.both + self.treated_only, n, self.both + self.control_only, n)
        return margins.risks()._replace(cov=self.association() / n)

    def theta(self) -> Array:
        """The estimate of θ."""
        return theta_of(*self.risks()[:2])

    def score_z(self, theta: Any) -> Array:
        """The score statistic for a paired ratio (Tang, Tang and Chan 2003); McNemar's at 0."""
        both, treated, control, _ = (
            np.where(theta > 0, recoded, cell)
            for cell, recoded in zip(self, self[::-1], strict=True)
        )
        ratio, n, with_event = 1 - np.abs(theta), sum(self), both + treated + control
        middle = (both + control) * ratio**2 - (both + treated + 2 * control)
        last = control * (1 - ratio) * with_event / n
        root = np.sqrt(np.maximum(middle**2 - 4 * n * (1 + ratio) * last, 0))
        variance = np.maximum((root - middle) / 2 - with_event * (1 - ratio), 0)
        z = divide(both + treated - ratio * (both + control), np.sqrt(variance))
        return np.where(theta > 0, -z, z)
