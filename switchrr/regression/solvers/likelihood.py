"""The log-likelihood of a regression, summed over rows in blocks that fit the cache."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import spatial, special

from switchrr.core.counts import Counts
from switchrr.core.numerics.arrays import Array
from switchrr.core.numerics.basis import spans_a_constant
from switchrr.core.numerics.split_design import (
    SplitDesign,
    add_products,
    has_indicators,
    indicators,
    largest_entries,
    row_blocks,
)
from switchrr.core.numerics.tolerances import HALF_THE_DIGITS, NEGLIGIBLE
from switchrr.core.theta import switch, theta_from_link

# exp() of twice this is still a float.
_LARGEST_LOGIT = 250.0
# A row at the edge of [0, 1] has unbounded expected information; this keeps matrices invertible.
_LARGEST_ODDS = 1e8
# An η this close to zero is on the kink: constraints are met to rounding only.
KINK = 1e-11

_Model = TypeVar("_Model", bound="Likelihood")


class RowTerms(NamedTuple):
    """Derivatives in the baseline's linear predictor (`base`) and in η (`effect`)."""

    llf: Array
    score_base: Array
    score_effect: Array
    info_base: Array
    info_cross: Array
    info_effect: Array


def hits_and_misses(events: Array, nonevents: Array, side: Any) -> tuple[Array, Array]:
    """The counts as the regime sees them."""
    if np.ndim(side) == 0:
        return (events, nonevents) if side < 0 else (nonevents, events)
    swapped = (side > 0) * (nonevents - events)
    return events + swapped, nonevents - swapped


def on_log_scale(
    hits: Array, misses: Array, risk: Array, rest: Array, expected: bool
) -> tuple[Array, Array]:
    """Slope and information in the log of a hit's risk. `rest` is one minus that risk."""
    odds = risk / rest
    expected_misses = misses * odds
    if expected:
        return hits - expected_misses, (hits + misses) * np.minimum(odds, _LARGEST_ODDS)
    return hits - expected_misses, expected_misses / rest


def switch_rows(
    logit: Array, eta: Any, side: Any, events: Array, nonevents: Array, expected: bool = False
) -> RowTerms:
    """Rows with a logit baseline. At η = 0 the derivatives are those on `side`."""
    hits, misses = hits_and_misses(events, nonevents, side)
    odds_against = np.exp((side * logit).clip(-_LARGEST_LOGIT, _LARGEST_LOGIT))
    share = 1 / (1 + odds_against)
    other = odds_against * share
    log_ratio = -np.abs(eta)
    change = share * np.expm1(log_ratio)
    risk, rest = share + change, other - change
    slope, weight = on_log_scale(hits, misses, risk, rest, expected)
    score_base, info_cross = slope * other, weight * other
    info_base = info_cross * other
    if not expected:
        info_base += score_base * share
    llf = hits * (np.log(share) + log_ratio) + misses * np.log(rest)
    if np.ndim(side) or side > 0:
        score_base, slope = -side * score_base, -side * slope
    return RowTerms(llf, score_base, slope, info_base, info_cross, weight)


class Evaluation(NamedTuple):
    """The log-likelihood at some parameters, with its gradient and negative Hessian."""

    llf: float
    score: Array
    information: Array
    n_levels: int = 0  # the size of the information's leading diagonal block


@dataclass(frozen=True)
class Likelihood:
    """The model with a logit or known baseline. Parameters `x` are γ, then β.

    A *cell* is a distinct row of the effect design. `sides` gives each cell's regime as −1 or
    +1, and within one pattern of sides the likelihood is smooth.

    Attributes
    ----------
    base : array or SplitDesign (baseline parameters, rows)
    cells : array (cells, effect parameters)
    cell : array (rows)
        Each row's cell; −1 for a row that treatment does not touch.
    offset : array or None
        The logit of a known baseline.
    """

    base: Any
    cells: Array
    cell: Array
    events: Array
    nonevents: Array
    offset: Array | None = None
    has_kink = True

    @cached_property
    def people(self) -> Array:
        return self.events + self.nonevents

    @property
    def n_base(self) -> int:
        return len(self.base)

    @property
    def n_levels(self) -> int:
        """How many of the first columns are the indicators of one factor."""
        return len(self.base.parts[0]) if has_indicators(self.base) else 0

    @property
    def n_rows(self) -> int:
        return len(self.cell)

    @property
    def n_params(self) -> int:
        return self.n_base + self.cells.shape[1]

    @property
    def saturated(self) -> bool:
        """Whether each cell has its own parameter. `cells` is then the identity."""
        return self.cells.shape[0] == self.cells.shape[1]

    @cached_property
    def _effect_columns(self) -> Array:
        return np.append(self.cells.T, np.zeros((self.cells.shape[1], 1)), axis=1)

    @cached_property
    def _slot(self) -> Array:
        """`cell`, with untouched rows last. Indices of mixed sign are slow to look up."""
        return self.cell + (self.cell < 0) * (len(self.cells) + 1)

    @cached_property
    def _largest_entries(self) -> Array:
        return largest_entries(self.base)

    @cached_property
    def effect(self) -> Any:
        """The effect design, laid out as `base` is."""
        if self.saturated:
            return indicators(self.cell, len(self.cells))
        return self._effect_columns.take(self._slot, axis=1)

    @cached_property
    def design(self) -> SplitDesign:
        """The baseline design, then the effect design."""
        return SplitDesign.of(self.base, self.effect)

    @cached_property
    def mean_base(self) -> Array:
        """The mean of each baseline column."""
        return self.base @ np.full(self.n_rows, 1 / self.n_rows)

    @property
    def has_intercept(self) -> bool:
        """Whether the baseline's columns span a constant."""
        return spans_a_constant(self.mean_base)

    @cached_property
    def tables(self) -> Counts | None:
        """Each cell's 2×2 table, if the model has a parameter a row and only restates them."""
        if not self.saturated or self.n_rows != self.n_params or not self.n_base:
            return None
        controls, treated = np.split(np.argsort(self.cell, kind="stable"), [self.n_base])
        base = np.asarray(self.base).T
        distance = spatial.distance.cdist(base[treated], base[controls])
        if self.cell[controls].max() >= 0 or distance.min(axis=1).max() > HALF_THE_DIGITS:
            return None
        people, controls = self.people, controls[distance.argmin(axis=1)]
        return Counts(
            self.events[treated], people[treated], self.events[controls], people[controls]
        )

    @property
    def for_patients(self) -> Likelihood:
        """The model that predicts a patient's risk."""
        return self

    def rows(self) -> dict[str, Any]:
        """The data, as the arguments of another model for them."""
        return {field.name: getattr(self, field.name) for field in fields(Likelihood)}

    def with_totals(self: _Model, totals: Array) -> _Model:
        """Copy the model with other counts: each row's events, then each row's non-events."""
        events, nonevents = np.split(totals, 2)
        return replace(self, events=events, nonevents=nonevents)

    def take(self: _Model, rows: Array) -> _Model:
        """Restrict the model to some of its rows."""
        return replace(
            self,
            base=self.base[:, rows],
            cell=self.cell[rows],
            events=self.events[rows],
            nonevents=self.nonevents[rows],
            offset=None if self.offset is None else self.offset[rows],
        )

    def etas(self, x: Array) -> Array:
        """Each cell's η."""
        return x[self.n_base :].copy() if self.saturated else self.cells @ x[self.n_base :]

    def sides_of(self, etas: Array, otherwise: Any = -1.0) -> Array:
        """The regime of each η, with `otherwise` on the kink."""
        return np.where(np.abs(etas) <= KINK, otherwise, np.sign(etas))

    def sides_at(self, x: Array, otherwise: Any = -1.0) -> Array:
        """Each cell's regime."""
        return self.sides_of(self.etas(x), otherwise)

    def on_kink(self, x: Array) -> Array:
        """Which cells lie on the kink."""
        return np.abs(self.etas(x)) <= KINK

    def on_boundary(self, x: Array) -> bool:
        """Whether a constraint holds some row's risk at exactly 0 or 1."""
        return False

    def represents(self, effect: Any) -> Any:
        """Whether an effect of this sign is one θ at every baseline risk."""
        return np.full(np.shape(effect), True)

    def thetas(self, effect_rows: Array, etas: Array, x: Array) -> Array:
        """The θ of contrasts that have these values."""
        return theta_from_link(etas)

    def own_cell(self, effect_rows: Array) -> Array:
        """The cell that each contrast is the η of, if cells have their own parameters; else −1."""
        nearest = np.argmax(effect_rows, axis=1)
        is_cell = (
            np.abs(effect_rows - np.eye(effect_rows.shape[1])[nearest]).max(axis=1) < NEGLIGIBLE
        )
        return np.where(is_cell & self.saturated, nearest, -1)

    def mean_baselines(self, effect_rows: Array, x: Array) -> tuple[Array, Array]:
        """The mean baseline risk of the treated in each contrast's cell, and its gradient in γ."""
        cells = self.own_cell(effect_rows)
        risk, slope = self._baseline(self.linear_base(x))
        # The last group is all the treated, for a contrast that is no one cell's.
        groups = SplitDesign.of(1.0 * (self.cell >= 0)[None])
        if cells.max(initial=-1) >= 0 and len(self.cells) > 1:
            groups = SplitDesign.of(self.effect, groups)
        sizes, gradients = groups @ self.people, np.zeros((len(groups), self.n_base))
        sizes[sizes == 0] = 1
        add_products(gradients, groups, self.people * slope, self.base)
        return (groups @ (self.people * risk) / sizes)[cells], (gradients / sizes[:, None])[cells]

    def _baseline(self, linear_base: Array) -> tuple[Array, Array]:
        """The baseline risk, and its slope in the linear predictor."""
        return self.risk(linear_base, 0.0), self.risk_slopes(linear_base, 0.0, -1)[0]

    def linear_base(self, x: Array, rows: Any = slice(None)) -> Array:
        """The baseline's linear predictor."""
        linear = x[: self.n_base] @ self.base[:, rows]
        return linear if self.offset is None else linear + self.offset[rows]

    def risk(self, linear_base: Array, eta: Any) -> Array:
        """The risk of the event."""
        return switch(special.expit(linear_base), theta_from_link(eta))

    def fitted(self, x: Array) -> Array:
        """Each row's risk."""
        return self._in_blocks(x, lambda rows, linear, eta: self.risk(linear, eta))

    def fitted_slopes(self, x: Array, sides: Array) -> tuple[Array, Array]:
        """Each row's `risk_slopes`."""
        padded = np.append(sides, 0)
        by_base, by_effect = self._in_blocks(
            x, lambda rows, linear, eta: self.risk_slopes(linear, eta, self.spread(padded, rows))
        )
        return by_base, by_effect

    def _in_blocks(self, x: Array, function: Callable[[slice, Array, Array], Any]) -> Array:
        """A function of the rows, their baseline predictor and their η, within the cache."""
        etas = np.append(self.etas(x), 0)
        values = [
            function(rows, self.linear_base(x, rows), self.spread(etas, rows))
            for rows in row_blocks(self.base)
        ]
        return np.concatenate(values, axis=-1)

    def risk_slopes(self, linear_base: Array, eta: Any, side: Any) -> tuple[Array, Array]:
        """The risk's derivatives in the baseline's linear predictor and in η."""
        baseline, ratio = special.expit(linear_base), np.exp(-np.abs(eta))
        susceptible = np.where(side < 0, baseline, 1 - baseline)
        return ratio * baseline * (1 - baseline), ratio * susceptible

    def row_terms(
        self, base: Array, eta: Any, side: Any, events: Array, nonevents: Array, expected: bool
    ) -> RowTerms:
        """The rows' log-likelihood and its derivatives."""
        return switch_rows(base, eta, side, events, nonevents, expected)

    def by_row(self, of_cells: Array, untouched: float = 0.0) -> Array:
        """Spread a value for each cell over the rows."""
        return np.append(of_cells, untouched).take(self._slot)

    def spread(self, padded: Array, rows: slice) -> Array:
        """`by_row` for some rows, from values that end in the one for untouched rows."""
        if (
            len(padded) == 2 and abs(padded[0]) < 1e3 and (padded[0] > 0.01 or not padded[1])
        ):  # faster than looking them up
            return padded[1] + (padded[0] - padded[1]) * self.effect[0, rows]
        return padded.take(self._slot[rows])

    def _terms(self, x: Array, sides: Array, expected: bool) -> Iterator[tuple[slice, RowTerms]]:
        etas, padded_sides = np.append(self.etas(x), 0), np.append(sides, sides[0])
        one_side = sides.min() == sides.max()
        for rows in row_blocks(self.design):
            side = sides[0] if one_side else self.spread(padded_sides, rows)
            counts = self.events[rows], self.nonevents[rows]
            linear = self.linear_base(x, rows)
            yield rows, self.row_terms(linear, self.spread(etas, rows), side, *counts, expected)

    def evaluate(
        self, x: Array, sides: Array, expected: bool = False, known: Array | None = None
    ) -> Evaluation:
        """The log-likelihood, score and observed (or expected) information, in one pass.

        The information is half the work. A `known` matrix that is close enough stands in for it.
        """
        split, llf = self.n_base, 0.0
        score, information = np.zeros(self.n_params), known
        if information is None:
            information = np.zeros((self.n_params, self.n_params))
        for rows, terms in self._terms(x, sides, expected):
            base, effect = self.base[:, rows], self.effect[:, rows]
            llf += terms.llf.sum()
            score[:split] += base @ terms.score_base
            score[split:] += effect @ terms.score_effect
            if known is not None:
                continue
            add_products(information[:split, :split], base, terms.info_base, base)
            add_products(information[split:, :split], effect, terms.info_cross, base)
            add_products(information[split:, split:], effect, terms.info_effect, effect)
        if known is None:
            information[:split, split:] = information[split:, :split].T
        return Evaluation(llf, score, information, self.n_levels)

    def outcome_scores(self, x: Array, sides: Array) -> Array:
        """The score of one event in each row, followed by that of one non-event in each row."""
        ones, zeros = np.ones(self.n_rows), np.zeros(self.n_rows)
        scores = np.empty((2, self.n_rows, self.n_params))
        for target, counts in zip(scores, [(ones, zeros), (zeros, ones)], strict=True):
            single = replace(self, events=counts[0], nonevents=counts[1])
            for rows, terms in single._terms(x, sides, expected=False):
                effect = self._effect_columns[:, self._slot[rows]]
                target[rows, : self.n_base] = (np.asarray(self.base[:, rows]) * terms.score_base).T
                target[rows, self.n_base :] = (effect * terms.score_effect).T
        return scores.reshape(-1, self.n_params)

    def constraints(self, sides: Array) -> Array:
        """The matrix of this pattern's constraints C·x ≥ 0, without its leading zero columns."""
        return self.cells * sides[:, None]

    def starting_values(self) -> Array:
        """Parameters to start from: no effect, and about the mean risk."""
        risk = (self.events.sum() + 0.5) / (self.events.sum() + self.nonevents.sum() + 1)
        return self._constant(special.logit(risk))

    def _constant(self, linear: float) -> Array:
        # The columns are orthonormal, so their means are the projection of a constant.
        return np.append(linear * self.mean_base, np.zeros(self.cells.shape[1]))

    def step_length(self, x: Array, step: Array, most: float = 4.0) -> float:
        """The share of a step that keeps each baseline off 0 and 1, where its score vanishes."""
        move = step[: self.n_base]
        if np.abs(move) @ self._largest_entries <= most:
            return 1.0
        longest = most + np.abs(self.linear_base(x))
        return 1 / max(1.0, float(np.max(np.abs(move @ self.base) / longest)))

    def move_effects(self, x: Array, step: Array) -> Array:
        """Take a step in full in the effects, and only a short part of it in the baseline."""
        landed = x + step
        landed[: self.n_base] = (x + self.step_length(x, step, most=0.5) * step)[: self.n_base]
        return landed
