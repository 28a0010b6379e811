"""The global maximum of a likelihood that has a kink wherever a cell's η is zero."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from switchrr.core.numerics.arrays import LARGE, PILOT_ROWS, Array, pilot_rows
from switchrr.core.numerics.elimination import least_curvature, solve_linear
from switchrr.core.numerics.split_design import by_row, has_indicators
from switchrr.core.numerics.tolerances import HALF_THE_DIGITS, ROUNDING, SQUARABLE, TINY
from switchrr.core.progress import with_progress
from switchrr.regression.solvers.likelihood import KINK, Likelihood
from switchrr.regression.solvers.newton import (
    Maximum,
    Restriction,
    across_kinks,
    can_move,
    free_directions,
    inverse,
    inverse_root,
    newton_raphson,
    solve_pattern,
)

# Two maxima closer than this in log-likelihood are equally good.
TIE = 1e-8
MOST_EXHAUSTIVE_CELLS = 6
# From this many, what the cells share is known so well that one joint fit can tell their gains.
MANY_CELLS = 100
# Rows times starts that one search may spend.
_SEARCH_BUDGET = 100_000
# With less curvature than this for each row, a parameter may be infinite.
_FLAT_A_ROW = 1e-7
# A cell that promises less has no events, or the same θ in both regimes.
_WORTH_A_FIT = 1e-5
# For each standard error that a cell's η moves, its gain is out by less than this, plus a multiple
# of how far the other cells push it.
_OWN_ERROR, _TIMES_THE_PUSH = 0.02, 2.0
# Over a longer move of the baseline's logit, the likelihood is not near enough to a quadratic.
_LONGEST_SHIFT = 1.0
# The most that the others of its group may explain of a cell's variance, about.
_MOST_SHARED = 0.02


def highest(maxima: Iterable[Maximum | None]) -> Maximum:
    """The first of the equally good highest maxima."""
    known = [maximum for maximum in maxima if maximum is not None]
    top = max(maximum.llf for maximum in known)
    return next(maximum for maximum in known if maximum.llf >= top - TIE)


class Search:
    """Finds the local maxima of a likelihood, freely or with one contrast held at a value.

    With few cells every pattern of sides is solved. Otherwise patterns are searched: from
    several starts, moving cells across the kink for as long as that helps.
    """

    def __init__(self, likelihood: Likelihood, start: Array | None = None) -> None:
        self.likelihood, self._start = likelihood, start
        n_cells = len(likelihood.cells)
        self.concave = not likelihood.has_kink
        self._has_many_cells = likelihood.saturated and n_cells >= MANY_CELLS and not self.concave
        self.n_starts = _SEARCH_BUDGET // likelihood.n_rows
        self.exhaustive = (
            self.concave
            or n_cells <= 2
            or (n_cells <= MOST_EXHAUSTIVE_CELLS and 2**n_cells <= self.n_starts)
        )

    @cached_property
    def _pilot(self) -> Search | None:
        """A search in a subsample, whose answers are good starting values in large data."""
        n_rows = self.likelihood.n_rows
        if n_rows < LARGE or self.concave or has_indicators(self.likelihood.base):
            return None
        pilot = Search(self.likelihood.take(pilot_rows(n_rows)))
        return None if pilot.is_flat(pilot.null) else pilot

    def _scaled_up(self, maximum: Maximum) -> Maximum:
        """A maximum of the pilot, with the information that all rows would give."""
        return maximum._replace(
            information=maximum.information * self.likelihood.n_rows / PILOT_ROWS
        )

    @cached_property
    def null(self) -> Maximum:
        """The fit with no effect, which lies in every pattern."""
        likelihood = self.likelihood
        x, start_information = self._start, None
        if self._pilot is not None:
            x, start_information = self._pilot.null.x, self._scaled_up(self._pilot.null).information
        x = likelihood.starting_values() if x is None else x
        sides = likelihood.sides_at(x)
        basis = np.eye(len(x), likelihood.n_base)
        null = newton_raphson(
            likelihood,
            x,
            sides,
            basis,
            likelihood.constraints(sides) if self.concave else None,
            start_information,
        )
        information = np.eye(len(x)) * likelihood.n_rows
        base = slice(likelihood.n_base)
        information[base, base] = null.information[base, base]
        return null._replace(information=information)

    @cached_property
    def maxima(self) -> list[Maximum]:
        """Every local maximum that was met, beginning with the null fit."""
        return [self.null, *self._local_maxima(None, self.null)]

    @cached_property
    def best(self) -> Maximum:
        """The maximum, with exact zeros on the kink."""
        best = highest(self.maxima)
        if self.concave:
            return best
        likelihood, x = self.likelihood, best.x.copy()
        effects = x[likelihood.n_base :]
        effects[np.abs(effects) <= KINK] = 0
        if likelihood.saturated and self.is_flat(best):
            # A cell that says nothing about its effect reports none, not where the steps ended.
            information = np.diag(best.information)[likelihood.n_base :]
            for cell in np.flatnonzero(information < HALF_THE_DIGITS):
                kept, effects[cell] = effects[cell], 0
                if likelihood.evaluate(x, best.sides).llf < best.llf - 10 * TIE:
                    effects[cell] = kept
        return best._replace(x=x)

    @cached_property
    def may_have_second_maximum(self) -> bool:
        """Whether the sample is small, with a strong covariate.

        A steeper baseline can then explain the controls, while a larger effect explains the
        treated who do not fit it: a second maximum within one pattern.
        """
        likelihood = self.likelihood
        if self.concave or self.n_starts < 50 or not likelihood.n_base:
            return False
        return bool(likelihood.linear_base(self.null.x).std() > 0.5)

    def is_flat(self, maximum: Maximum) -> bool:
        """Whether some parameters may have run off to infinity."""
        likelihood = self.likelihood
        curvature = least_curvature(maximum.information, likelihood.n_levels)
        return curvature < _FLAT_A_ROW * likelihood.n_rows

    def nearby_maximum(self, restriction: Restriction, near: Maximum) -> Maximum:
        """The local maximum under a restriction, starting from a nearby one."""
        x, start_information = self._warm_start(near)
        along = None
        if start_information is not None:
            if n_levels := self.likelihood.n_levels:
                along = solve_linear(start_information, restriction.contrast, n_levels)
            else:
                along = inverse(start_information) @ restriction.contrast
        target = x + restriction.move_from(x, along)
        sides = self.likelihood.sides_at(target, near.sides)
        maximum = solve_pattern(self.likelihood, x, sides, restriction, start_information)
        return (
            self._release_active_set(maximum, restriction)
            if maximum
            else highest(self._local_maxima(restriction, near))
        )

    def restricted_maximum(self, restriction: Restriction, near: Maximum) -> Maximum:
        """The global maximum under a restriction."""
        return highest(self._local_maxima(restriction, near))

    def _warm_start(self, maximum: Maximum) -> tuple[Array, Array | None]:
        """Starting values and information, unless the maximum has run off to infinity."""
        if maximum is self.null:
            return maximum.x, None
        if not self.is_flat(maximum):
            return maximum.x, maximum.information
        if self.concave:
            return self.null.x, None
        likelihood, x = self.likelihood, self.null.x.copy()
        effects = maximum.x[likelihood.n_base :]
        if likelihood.saturated:
            x[likelihood.n_base :] = np.clip(effects, -1, 1)
        else:
            x[likelihood.n_base :] = effects / max(1, np.abs(likelihood.etas(maximum.x)).max())
        return x, None

    def _solve(
        self, near: Maximum, sides: Array, restriction: Restriction | None
    ) -> Maximum | None:
        x, start_information = self._warm_start(near)
        return solve_pattern(self.likelihood, x, sides, restriction, start_information)

    def _local_maxima(self, restriction: Restriction | None, near: Maximum) -> list[Maximum]:
        if self.concave:
            found = [self._solve(near, near.sides, restriction)]
        elif self.exhaustive:
            patterns = itertools.product([-1.0, 1.0], repeat=len(self.likelihood.cells))
            found = [
                self._solve(self._nearest(sides), sides, restriction)
                for sides in map(np.array, patterns)
            ]
        else:
            starts = [
                self._release_active_set(maximum, restriction)
                for maximum in self._starts(restriction, near)
                if maximum
            ]
            found = [*starts, *self._local_search(highest(starts), restriction)]
        maxima = [maximum for maximum in found if maximum is not None]
        return maxima + [
            maximum for maximum in self._second_maxima(maxima, restriction) if maximum is not None
        ]

    def _second_maxima(
        self, maxima: list[Maximum], restriction: Restriction | None
    ) -> Iterator[Maximum | None]:
        """Look for a second maximum within the patterns that did best."""
        likelihood, split = self.likelihood, self.likelihood.n_base
        if not self.may_have_second_maximum:
            return
        best_two = sorted(maxima, key=lambda maximum: -maximum.llf)[:2]
        for maximum, baseline in itertools.product(best_two, self._other_baselines):
            x = self._warm_start(maximum)[0].copy()
            x[:split] = baseline
            if likelihood.saturated:
                x[split:] += 0.2 * maximum.sides
            if restriction is not None:
                x = x + restriction.move_from(x)
            yield solve_pattern(likelihood, x, maximum.sides, restriction)

    @cached_property
    def _other_baselines(self) -> list[Array]:
        """Starts for γ: three times as steep as the null fit, and what the controls alone say."""
        likelihood, split = self.likelihood, self.likelihood.n_base
        untouched = likelihood.cell < 0
        controls = replace(
            likelihood,
            events=likelihood.events * untouched,
            nonevents=likelihood.nonevents * untouched,
        )
        return [3 * self.null.x[:split], Search(controls, self.null.x).null.x[:split]]

    def _nearest(self, sides: Array) -> Maximum:
        """Where to start a pattern: at the pilot's maximum if that is inside it, else the null."""
        if self._pilot is not None:
            maximum = self._pilot.best
            inside = np.all(sides * self.likelihood.etas(maximum.x) > 0)
            if inside and not self._pilot.is_flat(maximum):
                return self._scaled_up(maximum)
        return self.null

    def _starts(self, restriction: Restriction | None, near: Maximum) -> Iterator[Maximum | None]:
        likelihood = self.likelihood
        if restriction is not None:
            x = near.x + restriction.move_from(near.x)
            yield self._solve(near, likelihood.sides_at(x, near.sides), restriction)
        elif likelihood.saturated:
            unmoved = np.zeros((len(likelihood.cells), likelihood.n_base))
            down, up = (self._score_at_kink(self.null.x, unmoved, side) for side in (-1.0, 1.0))
            sides = np.where(up > down, 1.0, -1.0)
            yield self._solve(self._nearest(sides), sides, restriction)
        elif self._pilot is not None and not self._pilot.is_flat(self._pilot.best):
            yield self._maximum_from(self._pilot.best.x, restriction)
        if likelihood.saturated:
            return
        for side in (-1.0, 1.0):
            yield self._solve(self.null, np.full(len(likelihood.cells), side), restriction)
        n_effects = likelihood.cells.shape[1]
        rng = np.random.default_rng(0)
        for _ in range(
            min(self.n_starts // 8, 4 * n_effects if restriction is None else n_effects - 1)
        ):
            direction = rng.standard_normal(n_effects)
            # In pairs, so that recoding the outcome mirrors the search.
            for size in (-0.1, 0.1):
                x = self.null.x.copy()
                x[likelihood.n_base :] = size * direction / np.linalg.norm(direction)
                yield self._maximum_from(x, restriction)

    def _maximum_from(self, x: Array, restriction: Restriction | None) -> Maximum | None:
        if restriction is not None:
            x = x + restriction.move_from(x)
        x = across_kinks(self.likelihood, x, free_directions(len(x), restriction))
        return solve_pattern(self.likelihood, x, self.likelihood.sides_at(x), restriction)

    def _active_set(self, maximum: Maximum, restriction: Restriction | None) -> Array:
        """The cells that a constraint holds on the kink."""
        likelihood = self.likelihood
        cells = np.flatnonzero(likelihood.on_kink(maximum.x))
        return cells[
            can_move(likelihood.cells[cells], free_directions(len(maximum.x), restriction))
        ]

    def _flipped(
        self, maximum: Maximum, cells: Any, restriction: Restriction | None
    ) -> Maximum | None:
        sides = maximum.sides.copy()
        sides[cells] *= -1
        return self._solve(maximum, sides, restriction)

    def _release_active_set(self, maximum: Maximum, restriction: Restriction | None) -> Maximum:
        """Switch the regime of cells in the active set, for as long as the likelihood rises."""
        for _ in range(max(4, min(self.n_starts, 100))):
            active = self._active_set(maximum, restriction)
            if not len(active):
                break
            moves = self._adjacent_patterns(maximum, active, restriction)
            better = next((each for each in moves if each and each.llf > maximum.llf + TIE), None)
            if better is None:
                break
            maximum = better
        return maximum

    def _adjacent_patterns(
        self, maximum: Maximum, active: Array, restriction: Restriction | None
    ) -> Iterator[Maximum | None]:
        saturated = self.likelihood.saturated
        if not saturated:
            yield self._maximum_from(self._warm_start(maximum)[0], restriction)
        yield self._flipped(maximum, active, restriction)
        if not saturated and 1 < len(active) <= 2 * self.likelihood.cells.shape[1]:
            for cell in active:
                yield self._flipped(maximum, cell, restriction)

    def _local_search(self, best: Maximum, restriction: Restriction | None) -> Iterator[Maximum]:
        """Try the neighbours of the best maximum, and move on from any that is better."""
        improved = True
        while improved:
            improved, centre = False, best
            for maximum in self._neighbours(centre, restriction):
                if maximum is None:
                    continue
                if maximum.llf > best.llf + TIE:
                    maximum = best = self._release_active_set(maximum, restriction)
                    improved = True
                yield maximum

    def _neighbours(
        self, maximum: Maximum, restriction: Restriction | None
    ) -> Iterator[Maximum | None]:
        likelihood, split = self.likelihood, self.likelihood.n_base
        basis = free_directions(len(maximum.x), restriction)
        covariance = basis @ inverse(basis.T @ maximum.information @ basis) @ basis.T
        response = likelihood.cells @ covariance[split:]
        variance = np.maximum(np.einsum("ij,ij->i", response[:, split:], likelihood.cells), TINY)
        etas = likelihood.etas(maximum.x)
        movable = can_move(likelihood.cells, basis)
        # How all parameters follow, to first order, when one cell is moved to the kink.
        to_kink = -response * np.where(movable, etas / variance, 0)[:, None]
        if likelihood.saturated:
            x, shifts = maximum.x, to_kink[:, :split]
            if self.is_flat(maximum):
                x, shifts = self.null.x, 0 * shifts
            # The other side has a maximum only if the score there leads away from the kink.
            # That score is approximate, hence the margin.
            promising = self._score_at_kink(x, shifts, -maximum.sides) > -0.3
            flips = self._flips_to_try(maximum, promising & movable, restriction)
            for cells in with_progress(flips, "Regimes"):
                yield self._flipped(maximum, cells, restriction)
            return
        distance = np.where(movable, np.abs(etas) / np.sqrt(variance), np.inf)
        near_kink = np.argsort(distance)[: np.count_nonzero(distance < 3)]
        per_effect = 12 if restriction is None else 2  # each limit repeats it
        n_tries = min(len(near_kink), self.n_starts // 4, per_effect * likelihood.cells.shape[1])
        if n_tries:
            ranks = np.geomspace(1, len(near_kink), 2 * n_tries).round().astype(int) - 1
            for cell in near_kink[np.unique(ranks)]:
                x = likelihood.move_effects(
                    self._warm_start(maximum)[0], (1 + HALF_THE_DIGITS) * to_kink[cell]
                )
                sides = likelihood.sides_at(x, maximum.sides)
                sides[cell] = -maximum.sides[cell]
                neighbour = solve_pattern(likelihood, x, sides, restriction)
                if neighbour is not None and neighbour.llf > maximum.llf - 0.3:
                    neighbour = self._release_active_set(neighbour, restriction)
                yield neighbour

    def _flips_to_try(
        self, maximum: Maximum, promising: Array, restriction: Restriction | None
    ) -> list[Any]:
        """Each promising cell. Of many, those that may gain: together, and then one by one."""
        likelihood = self.likelihood
        ties_cells = restriction is not None and np.count_nonzero(restriction.contrast) > 1
        if not self._has_many_cells or ties_cells:
            return list(np.flatnonzero(promising))
        # Those on the kink were tried when the active set was released.
        cells = np.flatnonzero(promising & ~likelihood.on_kink(maximum.x))
        covariance = _covariance_of(likelihood, maximum, cells)
        groups, flips = list(_unrelated_groups(covariance)), []
        for group in groups:
            own = cells[group]
            if len(own) < 3 or (together := self._flipped(maximum, own, restriction)) is None:
                flips += list(own)
                continue
            gain, error = _gains_of(likelihood, maximum, together, own, covariance[group][:, group])
            winners = own[(gain > _WORTH_A_FIT) & np.isfinite(error)]
            if len(winners) > 1 and len(groups) == 1:
                flips.append(winners)
            flips += list(own[gain + error > _WORTH_A_FIT])
        return flips

    def rivals(self, contrast: Array) -> list[Maximum]:
        """The local maxima beside the null fit, which may lie further out along a contrast."""
        maxima: list[Maximum | None] = [*self.maxima[1:]]
        if self._has_many_cells:  # where the search passes over those that are plainly lower
            cells = np.flatnonzero(contrast[self.likelihood.n_base :])
            maxima += [self._flipped(self.best, cell, None) for cell in cells]
        return [maximum for maximum in maxima if maximum is not None]

    def _score_at_kink(self, x: Array, shifts: Array, sides: Array | float) -> Array:
        """Each cell's z score for leaving the kink towards `sides`, its baseline shifted."""
        likelihood, n_cells = self.likelihood, len(self.likelihood.cells)
        sides = np.broadcast_to(sides, n_cells)
        rows = np.flatnonzero(likelihood.cell >= 0)
        cell = likelihood.cell[rows]
        linear = likelihood.linear_base(x)[rows]
        if shifts.any():
            linear += by_row(likelihood.base, shifts, likelihood.cell)[rows]
        counts = likelihood.events[rows], likelihood.nonevents[rows]
        terms = likelihood.row_terms(linear, 0.0, sides[cell], *counts, True)
        score, information = (
            np.bincount(cell, values, n_cells) for values in (terms.score_effect, terms.info_effect)
        )
        return sides * score / np.sqrt(information + ROUNDING)


def _unrelated_groups(covariance: Array) -> Iterator[list[int]]:
    """Positions, in groups that are nearly uncorrelated. Two arms of one level share none."""
    shared, left = _correlation(covariance) ** 2, list(range(len(covariance)))
    while left:
        group, explained = [], np.zeros(len(shared))
        for each in left:
            if explained[each] < _MOST_SHARED:
                group.append(each)
                explained += shared[each]
        left = sorted(set(left) - set(group))
        yield group


def _std_errors(covariance: Array) -> Array:
    return np.sqrt(np.maximum(np.diagonal(covariance), SQUARABLE))


def _correlation(covariance: Array) -> Array:
    """With 0 on the diagonal."""
    std_errors = _std_errors(covariance)
    return covariance / np.outer(std_errors, std_errors) * (1 - np.eye(len(covariance)))


class Gains(NamedTuple):
    """The rise in log-likelihood if one cell alone changed, and how far that may be out."""

    estimate: Array
    error: Array


def _covariance_of(likelihood: Likelihood, maximum: Maximum, cells: Array) -> Array:
    """The covariance of some cells' η at a maximum."""
    root = inverse_root(maximum.information)[likelihood.n_base + cells]
    return root @ root.T


def _gains_of(
    likelihood: Likelihood, before: Maximum, after: Maximum, cells: Array, covariance: Array
) -> Gains:
    """`after` has `cells` in their other regime. `covariance` is theirs, `before`."""
    linear = [likelihood.linear_base(each.x) for each in (before, after)]
    old, new = (
        likelihood.row_terms(
            base,
            likelihood.by_row(likelihood.etas(each.x)),
            likelihood.by_row(each.sides, -1.0),
            likelihood.events,
            likelihood.nonevents,
            False,
        )
        for base, each in zip(linear, (before, after), strict=True)
    )
    shift = linear[1] - linear[0]
    # At a maximum the other rows' score cancels the cell's own, so the trapezoid rule gives what
    # they lose by the baseline's shift.
    gain = new.llf - old.llf - shift * (old.score_base + new.score_base) / 2
    estimate, shifts, n_rows = (
        (likelihood.effect @ each)[cells] for each in (gain, np.abs(shift), np.ones(len(shift)))
    )
    # One regime can know a cell's η far better than the other, and tie it far more to the rest.
    ends = [(before.x, covariance), (after.x, _covariance_of(likelihood, after, cells))]
    moves = sum(np.abs(likelihood.etas(x))[cells] / _std_errors(each) for x, each in ends)
    correlation = np.max([np.abs(_correlation(each)) for _, each in ends], axis=0)
    push = np.linalg.norm(correlation * moves, axis=1)
    error = moves * (_OWN_ERROR + _TIMES_THE_PUSH * push)
    return Gains(estimate, np.where(shifts < _LONGEST_SHIFT * n_rows, error, np.inf))
