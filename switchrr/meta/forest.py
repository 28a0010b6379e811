"""What a review's forest plot shows, line by line."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from switchrr.core.delta import critical_value
from switchrr.documents.numbers import (
    count,
    interval_name,
    number,
    percent,
    whole_percent,
)
from switchrr.errors import InputError, in_any_case
from switchrr.numerics.arrays import Array
from switchrr.pooling.pool import Pool
from switchrr.pooling.prediction import new_study
from switchrr.pooling.scales import RR, Scale, scale_of
from switchrr.results.cells import cell
from switchrr.results.forest_rows import Row
from switchrr.results.meaning import is_estimable, rounded
from switchrr.risks.comparison import RiskComparison
from switchrr.studies.studies import Studies

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Group(NamedTuple):
    """Studies under one heading, and their subtotal if they have one.

    `members` picks them from the whole review. Without it their weights are those in the subtotal.
    """

    heading: str
    studies: Studies
    pool: Pool | None
    members: Any = None


def plot_review(
    whole: Group | None,
    groups: Sequence[Group],
    notes: list[str],
    ax: Axes | None,
    axis: str | None = None,
    favours: Sequence[str] | None = None,
) -> Axes:
    """The groups' studies, and under them the whole review's result, if it has one."""
    from switchrr.plots.forest import draw_forest

    if axis is None:
        is_ratio_only = any(
            np.isnan(g.studies.reported[:, g.studies.is_reported]).any() for g in groups
        )
        axis = "rr" if is_ratio_only else "theta"
    if favours is not None and (isinstance(favours, str) or len(favours) != 2):
        raise InputError(
            "favours= takes two names: the arm that the left side speaks for, then the right. "
            'For a bad event that is ("treatment", "control"), and for a good one the reverse.'
        )
    forest = _Forest(whole, groups, in_any_case("axis", axis, ["theta", "rr"]))
    rows = [row for group in groups for row in forest.rows_of(group)] + list(forest.overall())
    return draw_forest(forest.header(), rows, forest.notes() + notes, ax, forest.axis, favours)


class _Forest:
    def __init__(self, whole: Group | None, groups: Sequence[Group], axis: str) -> None:
        self.whole, self.groups, self.axis = whole, groups, axis
        self.pools = [g.pool for g in [whole, *groups] if g is not None and g.pool is not None]
        self.alpha = self.pools[0].options.alpha
        sides = sorted({side for pool in self.pools for side in pool.sides})
        self.scales = [RR] if axis == "rr" else list(map(scale_of, sides))
        self.heaviest = max(self._weights(group).max() for group in groups)

    def _weights(self, group: Group) -> Array:
        """A row for each scale that some diamond rests on."""
        pool, members = group.pool, slice(None)
        if group.members is not None and self.whole is not None:
            pool, members = self.whole.pool, group.members
        if pool is None:
            return np.zeros((len(self.scales), len(group.studies)))
        return np.array([pool.on(scale).shares[members] for scale in self.scales])

    def _scale(self, pool: Pool) -> Scale:
        return RR if self.axis == "rr" else pool.fit.scale

    def _in_order(self, of_theta: str, of_rr: str) -> list[str]:
        return [of_rr, of_theta] if self.axis == "rr" else [of_theta, of_rr]

    def header(self) -> Row:
        weights = [f"Weight in {scale.measure.upper()}" for scale in self.scales]
        effects = self._in_order(*(f"{name} ({interval_name(self.alpha)})" for name in ("θ", "RR")))
        return Row(
            ["Study", "Treated", "Control"], [*(weights if weights[1:] else ["Weight"]), *effects]
        )

    def _row(
        self, label: str, counts: Array, weights: Array, theta: Array, rr: Array, mark: str
    ) -> Row:
        arms = ["–" if np.isnan(n) else f"{count(e)}/{count(n)}" for e, n in counts.reshape(2, 2)]
        figures = self._in_order(cell(theta.tolist(), "theta"), cell(rr.tolist(), "rr"))
        drawn = rr if self.axis == "rr" else theta
        if not is_estimable(*drawn):
            drawn = np.full(3, np.nan)
        shares = [f"{weight:.1%}" for weight in weights]
        size = weights.mean() / self.heaviest
        estimate, low, high = drawn
        return Row([label, *arms], [*shares, *figures], mark, estimate, low, high, size)

    def _diamond(self, label: str, group: Group, pool: Pool) -> Row:
        theta = np.array([pool.estimate.theta, *pool.estimate[2:4]], dtype=float)
        rr = pool.on(RR).measure if pool.knows(RR) else np.full(3, np.nan)
        counts = np.sum(group.studies.counts, axis=1)
        return self._row(label, counts, self._weights(group).sum(axis=1), theta, rr, "diamond")

    def rows_of(self, group: Group) -> Iterator[Row]:
        studies, weights = group.studies, self._weights(group)
        if group.heading:
            yield Row([group.heading])
        thetas = np.array(studies.own_effects(self.alpha))[[0, 2, 3]]
        ratios, counts = _risk_ratios(studies, self.alpha), np.array(studies.counts)
        marks = self._marks(studies)
        for i, label in enumerate(studies.labels):
            name = " ".join([str(label), *(mark for mark, has in marks.items() if has[i])])
            yield self._row(name, counts[:, i], weights[:, i], thetas[:, i], ratios[:, i], "square")
        if group.pool is not None:
            spread = f" (I² = {whole_percent(group.pool.on(self._scale(group.pool)).i2)})"
            yield self._diamond("Subtotal" + spread * (len(studies) > 1), group, group.pool)
        yield Row()

    def _marks(self, studies: Studies) -> dict[str, Array]:
        return {
            "*": studies.tables.has_zero_cell() & self.pools[0].two_stage,
            "‡": studies.design_effects > 1,
            "§": studies.is_reported,
        }

    def overall(self) -> Iterator[Row]:
        if self.whole is None or (pool := self.whole.pool) is None:
            return
        yield self._diamond("Overall", self.whole, pool)
        if not pool.can_predict:
            return
        if self.axis == "rr":
            low, high = RR.as_measure(pool.on(RR).prediction)
        else:
            low, high = new_study(pool, self.whole.studies.control_risk)[:2]
        text = " to ".join(rounded(limit, self.axis) for limit in (low, high))
        label = "Prediction interval" + (" †" if self._is_converted() else "")
        yield Row([label], [*[""] * len(self.scales), f" ({text})"], "bar", np.nan, low, high)

    def _is_converted(self) -> bool:
        if self.axis == "rr" or self.whole is None or (pool := self.whole.pool) is None:
            return False
        return pool.can_predict and new_study(pool, self.whole.studies.control_risk).converted

    def notes(self) -> list[str]:
        options = self.pools[0].options
        notes = [f"Pooled by {options.describe()}."]
        if self.whole is not None and (pool := self.whole.pool) and len(pool.studies) > 1:
            fit = pool.on(self._scale(pool))
            spread = f"τ² = {number(fit.tau2, 3)}, " if options.random else ""
            notes.append(
                f"Heterogeneity on {fit.scale.label}: {spread}I² = {percent(fit.i2)}, Q = {fit.q}."
            )
        if len(self.scales) > 1:
            notes.append(
                "What a diamond has below 0 comes from pooling risk ratios (RR), and what it has "
                "above 0 from pooling survival ratios (SR). The two weigh the studies differently."
            )
        meanings = {
            "*": "Corrected for a zero cell in the pooling; its own effect and interval are not.",
            "‡": "A cluster trial, whose counts were divided by its design effect.",
            "§": "Pooled from its reported effect and limits.",
        }
        for mark, meaning in meanings.items():
            if any(self._marks(group.studies)[mark].any() for group in self.groups):
                notes.append(f"{mark} {meaning}")
        if self.whole is not None and self._is_converted():
            risk = percent(self.whole.studies.control_risk)
            notes.append(f"† Past the null, at a baseline risk of {risk}.")
        return notes


def _risk_ratios(studies: Studies, alpha: float) -> Array:
    """Each study's RR and limits: score limits from counts, and otherwise Wald's."""
    ratios, quantile = np.full((3, len(studies)), np.nan), critical_value(alpha)
    counted = RiskComparison.of_tables(studies.tables.take(~studies.is_reported))
    ratios[:, ~studies.is_reported] = counted.estimate("rr"), *counted.limits("rr", alpha)
    known = studies.is_reported & ~studies.effects.unknown_on(RR)
    logs = studies.effects.take(known).on(RR, 0)
    steps = np.array([[0], [-1], [1]]) * quantile
    ratios[:, known] = RR.as_measure(logs.estimates + steps * np.sqrt(logs.variances))
    return ratios
