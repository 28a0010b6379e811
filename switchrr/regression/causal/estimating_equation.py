"""The doubly robust estimating equation Σ V (Z − π)(H − m) = 0, and its score test."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize, special

from switchrr.core.delta import two_sided_p
from switchrr.core.design_effects import design_effect
from switchrr.core.numerics.arrays import LARGE, Array, divide
from switchrr.core.numerics.basis import whitening
from switchrr.core.numerics.elimination import least_curvature
from switchrr.core.numerics.split_design import gram
from switchrr.core.numerics.tolerances import (
    LEAST_VARIANCE_SHARE,
    NEGLIGIBLE,
    ROUNDING,
    SINGULAR,
    TINY,
)
from switchrr.core.sandwich import BiasReduced, Sandwich, slopes_of
from switchrr.core.theta import LARGEST_ETA, link_from_theta, switch, theta_from_link
from switchrr.core.units import Units
from switchrr.regression.solvers.likelihood import Likelihood
from switchrr.regression.solvers.newton import Restriction, free_directions
from switchrr.regression.solvers.regime_search import Search

# What is left of the equation, in patients, where a fitted risk has run off to 0 or 1.
_RESIDUE = 1e-7


@dataclass(frozen=True)
class Nuisance:
    """A logistic model, with what it takes to allow for its having been estimated.

    `fitted` and `residuals` have a row for each total: each row's events, then its non-events.
    """

    fitted: Array
    residuals: Array
    columns: Any
    root: Array
    coefficients: Array

    @classmethod
    def fit(cls, columns: Any, outcome: Array, totals: Array, used: Array) -> Nuisance:
        """Fit `outcome` in the totals that are `used`. `columns` are orthonormal, in rows."""
        weight = totals * used
        events, people = (np.add(*np.split(each, 2)) for each in (weight * outcome, weight))
        untouched = np.full(len(events), -1)
        likelihood = Likelihood(columns, np.eye(1), untouched, events, people - events)
        x = np.zeros(1)
        if len(columns):
            rows = np.flatnonzero(people)
            x = Search(
                likelihood.take(rows) if LARGE <= len(rows) < 0.7 * len(people) else likelihood
            ).null.x
        determined = _determined(likelihood)
        if determined is not None:
            start = likelihood.starting_values()[:-1]
            x = np.append(start + determined @ ((x[:-1] - start) @ determined), 0)
        risk = special.expit(likelihood.linear_base(x))
        root = information = gram(columns, people * risk * (1 - risk))
        if determined is not None:
            root = determined @ whitening(determined.T @ information @ determined)
        elif len(columns):
            root = whitening(information)
        fitted = np.tile(risk, 2)
        return cls(fitted, used * (outcome - fitted), columns, root, x[:-1])

    @cached_property
    def _slope(self) -> Array:
        risk = np.split(self.fitted, 2)[0]
        return risk * (1 - risk)

    def propagated(self, by_fitted: Array) -> Array:
        """The influence, through this model, on sums with the given slopes in `fitted`."""
        by_logit = np.add(*np.split(by_fitted, 2)) * self._slope[:, None]
        moves = (self.columns @ by_logit).T @ self.root @ self.root.T @ self.columns
        return (self.residuals.reshape(2, -1, 1) * moves.T).reshape(by_fitted.shape)


def _determined(likelihood: Likelihood) -> Array | None:
    """The directions that the rows in use determine, if not all: a centre may have no controls."""
    if not likelihood.n_base or likelihood.people.all():
        return None
    products = gram(likelihood.base, 1.0 * (likelihood.people > 0))
    if least_curvature(products, likelihood.n_levels) > NEGLIGIBLE * likelihood.n_rows:
        return None
    size, axes = np.linalg.eigh(products)
    return axes[:, size > NEGLIGIBLE * likelihood.n_rows]


@dataclass(frozen=True)
class DoublyRobustEquation:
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

    @cached_property
    def falls_on_kink(self) -> bool:
        """Whether slopes at η = 0 are a decrease's. The side of the rarer outcome claims less."""
        return bool(self.totals @ self.outcome < self.totals.sum() / 2)

    def eta(self, beta: Array) -> Array:
        """Each row's η, were it treated."""
        return np.clip(np.dot(self.modifiers, beta), -LARGEST_ETA, LARGEST_ETA)

    def untreated(self, beta: Array) -> tuple[Array, Array]:
        """H, the outcome with the effect β taken out of it, and the slope of H in η."""
        if (key := beta.tobytes()) not in self._last:
            self._last.clear()
            self._last[key] = self._untreated(beta)
        return self._last[key]

    @cached_property
    def _last(self) -> dict[bytes, tuple[Array, Array]]:
        return {}

    def _untreated(self, beta: Array) -> tuple[Array, Array]:
        if len(beta) == 1 and self.saturated and beta[0]:  # one regime, and one ratio, for all
            hits = self.outcome if beta[0] < 0 else 1 - self.outcome
            moved = hits * self.treated * np.abs(self.modifiers[:, 0])
            ratio = np.exp(min(abs(beta[0]), LARGEST_ETA))
            return self.outcome - np.sign(beta[0]) * (ratio - 1) * moved, -ratio * moved
        eta = self.eta(beta)
        falls = np.where(eta == 0, self.falls_on_kink, eta < 0)
        scaled = np.where(falls, self.outcome, 1 - self.outcome) * np.exp(
            np.abs(eta) * self.treated
        )
        return np.where(falls, scaled, 1 - scaled), -self.treated * scaled

    def value(self, beta: Array) -> Array:
        """The left side of the estimating equations at β, which is 0 at the root."""
        return (
            self.totals * self.centred_assignment * (self.untreated(beta)[0] - self.baseline.fitted)
        ) @ self.modifiers

    def jacobian(self, beta: Array) -> Array:
        """The derivative of the estimating equations in β."""
        slope = self.totals * self.centred_assignment * self.untreated(beta)[1]
        return (self.modifiers.T * slope) @ self.modifiers

    def terms(self, beta: Array, along: Array) -> Array:
        """What one patient adds to combinations of the equations, both models being estimated."""
        weight = np.dot(self.modifiers, along)
        residual = (self.untreated(beta)[0] - self.baseline.fitted)[:, None]
        centred_assignment, mass = self.centred_assignment[:, None], self.totals[:, None] * weight
        terms = weight * centred_assignment
        terms *= residual
        terms -= self.propensity.propagated(mass * residual)
        terms -= self.baseline.propagated(mass * centred_assignment)
        return terms

    def influence(self, beta: Array) -> Array:
        """How β moves with each total."""
        return self.terms(beta, -np.linalg.pinv(self.jacobian(beta), rcond=SINGULAR))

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
        solution = optimize.root(
            lambda z: self.value(start + basis @ z) @ basis,
            np.zeros(basis.shape[1]),
            jac=lambda z: basis.T @ self.jacobian(start + basis @ z) @ basis,
            method="lm",
        )
        return start + basis @ solution.x, bool(
            np.abs(solution.fun).max() < _RESIDUE * self.totals.sum()
        )

    def design_effects(
        self, beta: Array, influence: Array, least: float | None = None
    ) -> tuple[Array, Array]:
        """How much clusters inflate each statistic's variance, and the df of that.

        Both come from a linear model for H − m, whose small-sample correction is known. `least`
        replaces the clusters' own least design effect.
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
        least = sandwich.units.least_design_effect if least is None else least
        df = sandwich.df(slopes_of(influence) * self._binomial_spread[:, None])
        return design_effect(over_clusters, over_people, least), df

    def covariance(self, beta: Array, influence: Array) -> tuple[Array, Array]:
        """The covariance of some statistics, and each one's degrees of freedom.

        Over clusters, each variance gets the small-sample correction of `design_effects`.
        """
        independent = self.units.covariance(influence)
        inflation, df = self.design_effects(beta, influence)
        if self.clusters is None:
            return independent, df
        clustered = self.clusters.units.covariance(influence)
        spreads, wanted = np.sqrt(np.diag(clustered)), np.sqrt(inflation * np.diag(independent))
        correlation = divide(clustered, np.outer(spreads, spreads))
        np.fill_diagonal(correlation, 1)
        return correlation * np.outer(wanted, wanted), df

    @cached_property
    def _binomial_spread(self) -> Array:
        """The binomial standard deviation in each row's arm. An arm without events has half one."""
        people = np.bincount(self.assigned, self.totals)
        risk = (
            np.bincount(self.assigned, self.totals * self.outcome).clip(0.5, people - 0.5) / people
        )
        return np.split(np.sqrt(risk * (1 - risk))[self.assigned], 2)[0]

    def score_for(self, beta: Array, free: Array, tested: Array) -> tuple[Array, Array]:
        """Solve for the `free` directions alone, and give the equations of the `tested` ones.

        Returns the restricted root, and the combinations of the equations that do not move with
        the free directions. Directions are in columns, and `beta` is a start among the free ones.
        """
        if free.shape[1]:
            beta = self._root(beta, free)[0]
            slope = free.T @ self.jacobian(beta)
            tested = tested - free @ np.linalg.lstsq(slope @ free, slope @ tested, rcond=None)[0]
        return beta, tested

    def z(self, restriction: Restriction, near: Array) -> float:
        """The score statistic of a value of one contrast, on the normal scale."""
        beta, along = near + restriction.move_from(near), restriction.contrast
        if len(beta) > 1 and np.count_nonzero(along) + (not self.saturated) > 1:
            beta, along = self.score_for(beta, free_directions(len(beta), restriction), along)
        total = self.value(beta) @ along
        if abs(total) < _RESIDUE:
            return 0.0
        terms = self.terms(beta, along[:, None])[:, 0]
        variance = self._squared_weights @ terms**2
        restricted = variance - total * self._skew(beta, along, terms)
        (inflation,), (df,) = self.design_effects(beta, terms[:, None])
        z = divide(
            abs(total), np.sqrt(max(restricted, LEAST_VARIANCE_SHARE * variance) * inflation)
        )
        if np.isinf(df):
            return float(z)
        return float(-special.ndtri(np.maximum(two_sided_p(z, df), TINY) / 2)) if df else 0.0

    @cached_property
    def _squared_weights(self) -> Array:
        return self.units.totals(1 if self.units.are_plain else 2)

    @cached_property
    def _weight_moments(self) -> list[Array]:
        """Each row's sums of squared and of cubed sampling weights."""
        if self.units.are_plain:
            return [self.units.people] * 2
        return [np.add(*np.split(self.units.totals(power), 2)) for power in (2, 3)]

    def _skew(self, beta: Array, along: Array, terms: Array) -> float:
        """How the variance changes as outcomes are shifted until the tested value fits.

        The variance as observed is too small when events are few. With this shift, a single
        table gets close to the score interval.
        """
        (with_event, without), (squares, cubes) = np.split(terms, 2), self._weight_moments
        n_rows = len(without)  # a row's two totals differ in the outcome alone
        eta = (
            np.dot(self.modifiers[:n_rows], beta).clip(-LARGEST_ETA, LARGEST_ETA)
            * self.treated[:n_rows]
        )
        # Under the tested value the treated tell of the baseline too; the controls may be empty.
        by_row = np.abs(np.dot(self.modifiers[:n_rows], along)) * np.exp(-np.abs(eta))
        weight = (self.totals.reshape(2, -1) * by_row).ravel()
        shift = divide(
            weight @ self.untreated(beta)[0] - weight @ self.baseline.fitted, weight.sum()
        )
        baseline = (self.baseline.fitted[:n_rows] + shift).clip(ROUNDING, 1 - ROUNDING)
        risk = switch(baseline, theta_from_link(eta))
        leverage = risk * (1 - risk) * (with_event - without) ** 2
        return float(divide(cubes @ (leverage * (with_event + without)), squares @ leverage))
