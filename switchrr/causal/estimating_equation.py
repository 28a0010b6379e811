"""The doubly robust estimating equation Σ V (Z − π)(H − m) = 0, and its score test."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, special

from switchrr.core.arrays import Array, divide
from switchrr.core.delta import two_sided_p
from switchrr.core.inversion import LARGEST_ETA
from switchrr.core.measures import link_from_theta, switch, theta_from_link
from switchrr.core.sandwich import BiasReduced, Sandwich, slopes_of
from switchrr.core.units import Units
from switchrr.solvers.likelihood import Likelihood
from switchrr.solvers.newton import Restriction, free_directions, inverse_root
from switchrr.solvers.regime_search import Search

# What is left of the equation, in patients, where a fitted risk has run off to 0 or 1.
_RESIDUE = 1e-7


@dataclass(frozen=True)
class Nuisance:
    """A logistic model, with what it takes to allow for its having been estimated.

    Every array has a row for each total: each row's events, then each row's non-events.
    """

    fitted: Array
    slopes: Array
    influence: Array

    @classmethod
    def fit(cls, columns: Array, outcome: Array, totals: Array, used: Array) -> Nuisance:
        """Fit `outcome` in the totals that are `used`. `columns` are orthonormal, in rows."""
        columns, weight = np.tile(columns, 2), totals * used
        untouched = np.full(len(outcome), -1)
        likelihood = Likelihood(
            columns, np.eye(1), untouched, weight * outcome, weight * (1 - outcome)
        )
        null = Search(likelihood).null
        fitted = special.expit(likelihood.linear_base(null.x))
        information = (columns * (weight * fitted * (1 - fitted))) @ columns.T
        whitened = columns.T @ inverse_root(information) if len(columns) else columns.T
        residual = used * (outcome - fitted)
        return cls(
            fitted, whitened * (fitted * (1 - fitted))[:, None], whitened * residual[:, None]
        )

    def propagated(self, by_fitted: Array) -> Array:
        """The influence, through this model, on sums with the given slopes in `fitted`."""
        return self.influence @ (self.slopes.T @ by_fitted)


@dataclass(frozen=True)
class Equation:
    """Z is the instrument, or else the treatment; H is the outcome with the effect taken out.

    An equation is about one active arm. `compared` marks that arm and the control.
    """

    modifiers: Array
    treated: Array
    assigned: Array
    outcome: Array
    propensity: Nuisance
    baseline: Nuisance
    units: Units
    saturated: bool
    compared: Array
    clusters: BiasReduced | None

    @cached_property
    def totals(self) -> Array:
        return self.units.totals() * self.compared

    @cached_property
    def centred_assignment(self) -> Array:
        return self.compared * (self.assigned - self.propensity.fitted)

    def eta(self, beta: Array) -> Array:
        """Each row's η, were it treated."""
        return np.clip(self.modifiers @ beta, -LARGEST_ETA, LARGEST_ETA)

    def untreated(self, beta: Array) -> tuple[Array, Array]:
        """H, and its slope in η."""
        eta = self.eta(beta)
        # On the kink, the side of the rarer outcome claims less.
        falls = np.where(eta == 0, self.totals @ self.outcome < self.totals.sum() / 2, eta < 0)
        scaled = np.where(falls, self.outcome, 1 - self.outcome) * np.exp(
            np.abs(eta) * self.treated
        )
        return np.where(falls, scaled, 1 - scaled), -self.treated * scaled

    def value(self, beta: Array) -> Array:
        """The left side."""
        return (
            self.totals * self.centred_assignment * (self.untreated(beta)[0] - self.baseline.fitted)
        ) @ self.modifiers

    def jacobian(self, beta: Array) -> Array:
        """Its slope."""
        slope = self.totals * self.centred_assignment * self.untreated(beta)[1]
        return (self.modifiers.T * slope) @ self.modifiers

    def terms(self, beta: Array, along: Array) -> Array:
        """What one patient adds to combinations of the equations, both models being estimated."""
        weight = self.modifiers @ along
        residual = (self.untreated(beta)[0] - self.baseline.fitted)[:, None]
        centred_assignment, totals = self.centred_assignment[:, None], self.totals[:, None]
        return (
            weight * centred_assignment * residual
            - self.propensity.propagated(totals * weight * residual)
            - self.baseline.propagated(totals * weight * centred_assignment)
        )

    def influence(self, beta: Array) -> Array:
        """How β moves with each total."""
        return self.terms(beta, -np.linalg.pinv(self.jacobian(beta), rcond=1e-13))

    def solve(self) -> tuple[Array, bool]:
        """The root, and whether it was found. Cells with their own θ have a closed form."""
        start = np.zeros(self.modifiers.shape[1])
        if not self.saturated:
            return self._root(start, np.eye(len(start)))
        gap, moved = self.value(start), self.totals * self.centred_assignment * self.treated
        sign = np.sign(moved @ self.modifiers)
        susceptible = np.where(
            sign * gap < 0,
            (moved * self.outcome) @ self.modifiers,
            (moved * (1 - self.outcome)) @ self.modifiers,
        )
        gap[np.abs(gap) < _RESIDUE] = 0
        theta = divide(sign * gap, np.maximum(sign * susceptible, 0) + np.abs(gap))
        return np.clip(link_from_theta(theta), -LARGEST_ETA, LARGEST_ETA), True

    def _root(self, start: Array, basis: Array) -> tuple[Array, bool]:
        found = optimize.root(
            lambda z: self.value(start + basis @ z) @ basis,
            np.zeros(basis.shape[1]),
            jac=lambda z: basis.T @ self.jacobian(start + basis @ z) @ basis,
            method="lm",
        )
        return start + basis @ found.x, bool(np.abs(found.fun).max() < 1e-7 * self.totals.sum())

    def design_effects(self, beta: Array, influence: Array) -> tuple[Array, Array]:
        """How much clusters inflate each statistic's variance, and the df of that.

        Both come from a linear model for H − m, whose small-sample correction is known.
        """
        if self.clusters is None:
            return np.ones(influence.shape[1]), np.full(influence.shape[1], np.inf)
        sandwich, outcome = self.clusters, self.untreated(beta)[0]
        slopes = slopes_of(influence) / slopes_of(outcome)[:, None]
        residual = outcome - self.baseline.fitted
        design, weight = np.tile(sandwich.design, (2, 1)), np.tile(sandwich.weight, 2)
        residual -= design @ ((self.units.totals() * weight * residual) @ design)
        terms = np.tile(slopes, (2, 1)) * residual[:, None]
        over_clusters = np.sum(sandwich.terms(terms, slopes) ** 2, axis=0)
        over_people = np.sum(Sandwich(self.units).terms(terms) ** 2, axis=0)
        effects = divide(over_clusters, over_people, 1)
        return np.where(effects > 1e-3, effects, 1), sandwich.df(slopes)

    def z(self, restriction: Restriction, near: Array) -> float:
        """The score statistic of a value of one contrast, on the normal scale."""
        beta, along = near + restriction.move_from(near), restriction.contrast
        if len(beta) > 1 and np.count_nonzero(along) + (not self.saturated) > 1:
            basis = free_directions(len(beta), restriction)
            beta = self._root(beta, basis)[0]
            slope = basis.T @ self.jacobian(beta)
            along = along - basis @ np.linalg.lstsq(slope @ basis, slope @ along, rcond=None)[0]
        total = self.value(beta) @ along
        if abs(total) < _RESIDUE:
            return 0.0
        terms = self.terms(beta, along[:, None])[:, 0]
        variance = self.units.covariance(terms[:, None]).item()
        restricted = variance - total * self._skew(beta, along, terms)
        (design_effect,), (df,) = self.design_effects(beta, terms[:, None])
        z = divide(abs(total), np.sqrt(max(restricted, 1e-3 * variance) * design_effect))
        if np.isinf(df):
            return float(z)
        return float(-special.ndtri(np.maximum(two_sided_p(z, df), 1e-300) / 2)) if df else 0.0

    @cached_property
    def _weight_moments(self) -> list[Array]:
        """Each row's sums of squared and of cubed sampling weights."""
        return [np.add(*np.split(self.units.totals(power), 2)) for power in (2, 3)]

    def _skew(self, beta: Array, along: Array, terms: Array) -> float:
        """How the variance changes as outcomes are shifted until the tested value fits.

        The variance as observed is too small when events are few. With this shift, a single
        table gets close to the score interval.
        """
        (with_event, without), (squares, cubes) = np.split(terms, 2), self._weight_moments
        # Under the tested value the treated tell of the baseline too; the controls may be empty.
        weight = (
            self.totals
            * np.abs(self.modifiers @ along)
            * np.exp(-np.abs(self.eta(beta)) * self.treated)
        )
        shift = divide(weight @ (self.untreated(beta)[0] - self.baseline.fitted), weight.sum())
        baseline = (self.baseline.fitted + shift).clip(1e-12, 1 - 1e-12)
        risk = switch(baseline, self.treated * theta_from_link(self.eta(beta)))[: len(without)]
        leverage = risk * (1 - risk) * (with_event - without) ** 2
        return float(divide(cubes @ (leverage * (with_event + without)), squares @ leverage))
