"""The global maximum of a likelihood that has a kink wherever a cell's η is zero."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from switchrr.core.arrays import Array
from switchrr.solvers.likelihood import KINK, Likelihood
from switchrr.solvers.newton import (
    LARGE,
    Peak,
    Pin,
    can_move,
    climb,
    free_directions,
    inverse,
    roam,
    solve_pattern,
)

# Two maxima closer than this in log-likelihood are equally good.
TIE = 1e-8
MOST_EXHAUSTIVE_CELLS = 6
# Rows times starts that one search may spend.
_EFFORT = 100_000
_PILOT_ROWS = LARGE // 4


def highest(peaks: Iterable[Peak | None]) -> Peak:
    """The first of the equally good highest peaks."""
    found = [peak for peak in peaks if peak is not None]
    top = max(peak.llf for peak in found)
    return next(peak for peak in found if peak.llf >= top - TIE)


class Search:
    """Finds the local maxima of a likelihood, freely or with one contrast pinned.

    With few cells every pattern of sides is solved. Otherwise patterns are searched: from
    several starts, moving cells across the kink for as long as that helps.
    """

    def __init__(self, likelihood: Likelihood, start: Array | None = None) -> None:
        self.likelihood, self._start = likelihood, start
        n_cells = len(likelihood.cells)
        self.concave = not likelihood.has_kink
        self.n_starts = _EFFORT // likelihood.n_rows
        self.exhaustive = (
            self.concave
            or n_cells <= 2
            or (n_cells <= MOST_EXHAUSTIVE_CELLS and 2**n_cells <= self.n_starts)
        )

    @cached_property
    def _pilot(self) -> Search | None:
        """The same search in a subsample, whose answers are good starts in large data."""
        n_rows = self.likelihood.n_rows
        if n_rows < LARGE or self.concave:
            return None
        rows = np.sort(np.random.default_rng(0).integers(n_rows, size=_PILOT_ROWS))
        pilot = Search(self.likelihood.take(rows))
        return None if pilot.is_flat(pilot.null) else pilot

    def _scaled_up(self, peak: Peak) -> Peak:
        """A peak of the pilot, with the information that all rows would give."""
        return peak._replace(information=peak.information * self.likelihood.n_rows / _PILOT_ROWS)

    @cached_property
    def null(self) -> Peak:
        """The fit with no effect, which lies in every pattern."""
        likelihood = self.likelihood
        x, guide = self._start, None
        if self._pilot is not None:
            x, guide = self._pilot.null.x, self._scaled_up(self._pilot.null).information
        x = likelihood.origin() if x is None else x
        sides = likelihood.sides_at(x)
        basis = np.eye(len(x))[:, : likelihood.n_base]
        null = climb(
            likelihood, x, sides, basis, likelihood.walls(sides) if self.concave else None, guide
        )
        information = np.eye(len(x)) * likelihood.n_rows
        base = slice(likelihood.n_base)
        information[base, base] = null.information[base, base]
        return null._replace(information=information)

    @cached_property
    def peaks(self) -> list[Peak]:
        """Every local maximum that was met, beginning with the null fit."""
        return [self.null, *self._explore(None, self.null)]

    @cached_property
    def best(self) -> Peak:
        """The maximum, with exact zeros on the kink."""
        best = highest(self.peaks)
        if self.concave:
            return best
        likelihood, x = self.likelihood, best.x.copy()
        effects = x[likelihood.n_base :]
        effects[np.abs(effects) <= KINK] = 0
        if likelihood.saturated and self.is_flat(best):
            # A cell that says nothing about its effect reports none, not where the steps ended.
            for cell in np.flatnonzero(np.diag(best.information)[likelihood.n_base :] < 1e-6):
                kept, effects[cell] = effects[cell], 0
                if likelihood.evaluate(x, best.sides).llf < best.llf - 10 * TIE:
                    effects[cell] = kept
        return best._replace(x=x)

    @cached_property
    def may_have_steep_peak(self) -> bool:
        """Whether the sample is small, with a strong covariate.

        A steeper baseline can then explain the controls, while a larger effect explains the
        treated who do not fit it: a second maximum within one pattern.
        """
        likelihood = self.likelihood
        if self.concave or self.n_starts < 50 or not likelihood.n_base:
            return False
        return bool(likelihood.linear_base(self.null.x).std() > 0.5)

    def is_flat(self, peak: Peak) -> bool:
        """Whether some parameters may have run off to infinity."""
        smallest = np.abs(np.linalg.eigvalsh(peak.information)).min()
        return bool(smallest < 1e-7 * self.likelihood.n_rows)

    def follow(self, pin: Pin, near: Peak) -> Peak:
        """The local maximum under a pin that a nearby peak leads to."""
        x, guide = self._warm(near)
        target = x + pin.move_from(x, None if guide is None else inverse(guide) @ pin.contrast)
        sides = self.likelihood.sides_at(target, near.sides)
        peak = solve_pattern(self.likelihood, x, sides, pin, guide)
        return self._cross_walls(peak, pin) if peak else highest(self._explore(pin, near))

    def pinned(self, pin: Pin, near: Peak) -> Peak:
        """The global maximum under a pin."""
        return highest(self._explore(pin, near))

    def _warm(self, peak: Peak) -> tuple[Array, Array | None]:
        """A start and a guide from a peak. A baseline at 0 or 1 could not come back from there."""
        if peak is self.null:
            return peak.x, None
        if not self.is_flat(peak):
            return peak.x, peak.information
        if self.concave:
            return self.null.x, None
        likelihood, x = self.likelihood, self.null.x.copy()
        effects = peak.x[likelihood.n_base :]
        if likelihood.saturated:
            x[likelihood.n_base :] = np.clip(effects, -1, 1)
        else:
            x[likelihood.n_base :] = effects / max(1, np.abs(likelihood.etas(peak.x)).max())
        return x, None

    def _solve(self, near: Peak, sides: Array, pin: Pin | None) -> Peak | None:
        x, guide = self._warm(near)
        return solve_pattern(self.likelihood, x, sides, pin, guide)

    def _explore(self, pin: Pin | None, near: Peak) -> list[Peak]:
        if self.concave:
            found = [self._solve(near, near.sides, pin)]
        elif self.exhaustive:
            patterns = itertools.product([-1.0, 1.0], repeat=len(self.likelihood.cells))
            found = [
                self._solve(self._nearest(sides), sides, pin) for sides in map(np.array, patterns)
            ]
        else:
            starts = [self._cross_walls(peak, pin) for peak in self._starts(pin, near) if peak]
            found = [*starts, *self._improve(highest(starts), pin)]
        peaks = [peak for peak in found if peak is not None]
        return peaks + [peak for peak in self._steep_peaks(peaks, pin) if peak is not None]

    def _steep_peaks(self, peaks: list[Peak], pin: Pin | None) -> Iterator[Peak | None]:
        """Look for a second maximum within the patterns that did best."""
        likelihood, split = self.likelihood, self.likelihood.n_base
        if not self.may_have_steep_peak:
            return
        best_two = sorted(peaks, key=lambda peak: -peak.llf)[:2]
        for peak, baseline in itertools.product(best_two, self._other_baselines):
            x = self._warm(peak)[0].copy()
            x[:split] = baseline
            if likelihood.saturated:
                x[split:] += 0.2 * peak.sides
            if pin is not None:
                x = x + pin.move_from(x)
            yield solve_pattern(likelihood, x, peak.sides, pin)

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

    def _nearest(self, sides: Array) -> Peak:
        """Where to start a pattern: at the pilot's maximum if that is inside it, else the null."""
        if self._pilot is not None:
            peak = self._pilot.best
            inside = np.all(sides * self.likelihood.etas(peak.x) > 0)
            if inside and not self._pilot.is_flat(peak):
                return self._scaled_up(peak)
        return self.null

    def _starts(self, pin: Pin | None, near: Peak) -> Iterator[Peak | None]:
        likelihood = self.likelihood
        if pin is not None:
            x = near.x + pin.move_from(near.x)
            yield self._solve(near, likelihood.sides_at(x, near.sides), pin)
        elif likelihood.saturated:
            unmoved = np.zeros((len(likelihood.cells), likelihood.n_base))
            down, up = (self._pull(self.null.x, unmoved, side) for side in (-1.0, 1.0))
            sides = np.where(up > down, 1.0, -1.0)
            yield self._solve(self._nearest(sides), sides, pin)
        elif self._pilot is not None and not self._pilot.is_flat(self._pilot.best):
            yield self._roam_from(self._pilot.best.x, pin)
        if likelihood.saturated:
            return
        for side in (-1.0, 1.0):
            yield self._solve(self.null, np.full(len(likelihood.cells), side), pin)
        n_effects = likelihood.cells.shape[1]
        rng = np.random.default_rng(0)
        for _ in range(min(self.n_starts // 8, 4 * n_effects if pin is None else n_effects - 1)):
            direction = rng.standard_normal(n_effects)
            # In pairs, so that recoding the outcome mirrors the search.
            for size in (-0.1, 0.1):
                x = self.null.x.copy()
                x[likelihood.n_base :] = size * direction / np.linalg.norm(direction)
                yield self._roam_from(x, pin)

    def _roam_from(self, x: Array, pin: Pin | None) -> Peak | None:
        if pin is not None:
            x = x + pin.move_from(x)
        x = roam(self.likelihood, x, free_directions(len(x), pin))
        return solve_pattern(self.likelihood, x, self.likelihood.sides_at(x), pin)

    def _on_kink(self, peak: Peak, pin: Pin | None) -> Array:
        """The cells that a wall holds at zero."""
        likelihood = self.likelihood
        cells = np.flatnonzero(likelihood.on_kink(peak.x))
        return cells[can_move(likelihood.cells[cells], free_directions(len(peak.x), pin))]

    def _flipped(self, peak: Peak, cells: Any, pin: Pin | None) -> Peak | None:
        sides = peak.sides.copy()
        sides[cells] *= -1
        return self._solve(peak, sides, pin)

    def _cross_walls(self, peak: Peak, pin: Pin | None) -> Peak:
        """Let cells on the kink pass to their other side, until none gains by it."""
        for _ in range(max(4, min(self.n_starts, 100))):
            held = self._on_kink(peak, pin)
            if not len(held):
                break
            moves = self._ways_out(peak, held, pin)
            better = next((each for each in moves if each and each.llf > peak.llf + TIE), None)
            if better is None:
                break
            peak = better
        return peak

    def _ways_out(self, peak: Peak, held: Array, pin: Pin | None) -> Iterator[Peak | None]:
        saturated = self.likelihood.saturated
        if not saturated:
            yield self._roam_from(self._warm(peak)[0], pin)
        yield self._flipped(peak, held, pin)
        if not saturated and 1 < len(held) <= 2 * self.likelihood.cells.shape[1]:
            for cell in held:
                yield self._flipped(peak, cell, pin)

    def _improve(self, best: Peak, pin: Pin | None) -> Iterator[Peak]:
        """Try the neighbours of the best peak, and move on from any that is better."""
        improved = True
        while improved:
            improved, centre = False, best
            for peak in self._neighbours(centre, pin):
                if peak is None:
                    continue
                if peak.llf > best.llf + TIE:
                    peak = best = self._cross_walls(peak, pin)
                    improved = True
                yield peak

    def _neighbours(self, peak: Peak, pin: Pin | None) -> Iterator[Peak | None]:
        likelihood, split = self.likelihood, self.likelihood.n_base
        basis = free_directions(len(peak.x), pin)
        covariance = basis @ inverse(basis.T @ peak.information @ basis) @ basis.T
        response = likelihood.cells @ covariance[split:]
        variance = np.maximum(np.einsum("ij,ij->i", response[:, split:], likelihood.cells), 1e-300)
        etas = likelihood.etas(peak.x)
        movable = can_move(likelihood.cells, basis)
        # How all parameters follow, to first order, when one cell is moved to the kink.
        to_kink = -response * np.where(movable, etas / variance, 0)[:, None]
        if likelihood.saturated:
            x, shifts = peak.x, to_kink[:, :split]
            if self.is_flat(peak):
                x, shifts = self.null.x, 0 * shifts
            # The other side has a maximum only if the score there leads away from the kink.
            # That score is approximate, hence the margin.
            promising = self._pull(x, shifts, -peak.sides) > -0.3
            for cell in np.flatnonzero(promising & movable):
                yield self._flipped(peak, cell, pin)
            return
        distance = np.where(movable, np.abs(etas) / np.sqrt(variance), np.inf)
        within_reach = np.argsort(distance)[: np.count_nonzero(distance < 3)]
        per_effect = 12 if pin is None else 2  # a pin is searched at every limit
        n_tries = min(len(within_reach), self.n_starts // 4, per_effect * likelihood.cells.shape[1])
        if n_tries:
            ranks = np.geomspace(1, len(within_reach), 2 * n_tries).round().astype(int) - 1
            for cell in within_reach[np.unique(ranks)]:
                x = likelihood.settle(self._warm(peak)[0], (1 + 1e-6) * to_kink[cell])
                sides = likelihood.sides_at(x, peak.sides)
                sides[cell] = -peak.sides[cell]
                found = solve_pattern(likelihood, x, sides, pin)
                if found is not None and found.llf > peak.llf - 0.3:
                    found = self._cross_walls(found, pin)
                yield found

    def _pull(self, x: Array, shifts: Array, sides: Array | float) -> Array:
        """Each cell's z score for leaving the kink towards `sides`, its baseline shifted."""
        likelihood, n_cells = self.likelihood, len(self.likelihood.cells)
        sides = np.broadcast_to(sides, n_cells)
        rows = np.flatnonzero(likelihood.cell >= 0)
        cell = likelihood.cell[rows]
        linear = likelihood.linear_base(x)[rows]
        if shifts.any():
            for column, shift in zip(likelihood.base, shifts.T, strict=True):
                linear += column[rows] * shift[cell]
        counts = likelihood.events[rows], likelihood.nonevents[rows]
        terms = likelihood.row_terms(linear, 0.0, sides[cell], *counts, True)
        score, information = (
            np.bincount(cell, values, n_cells) for values in (terms.score_effect, terms.info_effect)
        )
        return sides * score / np.sqrt(information + 1e-12)
