"""A maximum of the likelihood, and its covariance, in the solver's coordinates."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from switchrr.core.arrays import Array
from switchrr.core.units import Units
from switchrr.errors import InputError
from switchrr.solvers.likelihood import KINK, Likelihood, MatchedLikelihood
from switchrr.solvers.newton import Peak, inverse_root
from switchrr.solvers.search import TIE, Search

# A linear predictor with this standard error, this far out, is on its way to infinity.
_UNBOUNDED_ERROR = 100.0
_UNBOUNDED_SIZE = 10.0


def matched(likelihood: Likelihood, side: int) -> MatchedLikelihood:
    """The same rows under the log link (`side` −1) or its complement."""
    if abs(np.sum(likelihood.base.mean(axis=1) ** 2) - 1) > 1e-8:
        raise InputError(
            'baseline_link="matched" needs an intercept. Take "0 +" out of the formula.'
        )
    return MatchedLikelihood(**_rows_of(likelihood), side=side)


def with_logit_baseline(likelihood: Likelihood) -> Likelihood:
    """Undo `matched`."""
    return Likelihood(**_rows_of(likelihood))


def _rows_of(likelihood: Likelihood) -> dict[str, Any]:
    return {field.name: getattr(likelihood, field.name) for field in fields(Likelihood)}


def maximise(likelihood: Likelihood, baseline_link: str, start: Array | None = None) -> Search:
    """Set up the search for a model. The matched link takes its direction from the logit fit."""
    search = Search(likelihood, start)
    if baseline_link == "logit":
        return search
    x = search.best.x
    linear = likelihood.linear_base(x)
    change = likelihood.risk(linear, likelihood.by_row(likelihood.etas(x))) - likelihood.risk(
        linear, 0.0
    )
    direction = np.sign(change @ (likelihood.events + likelihood.nonevents))
    if direction:
        return Search(matched(likelihood, int(direction)))
    down, up = (Search(matched(likelihood, side)) for side in (-1, 1))
    return up if up.best.llf > down.best.llf + TIE else down


@dataclass(frozen=True)
class Fit:
    """Estimates with their covariance: a sandwich over `units`, if there are any."""

    search: Search
    peak: Peak
    units: Units | None = None
    correction: float = 1.0

    @property
    def likelihood(self) -> Likelihood:
        return self.search.likelihood

    @property
    def x(self) -> Array:
        return self.peak.x

    @property
    def matched_side(self) -> int:
        """The matched link's regime, or 0 for the other models."""
        return self.likelihood.side if isinstance(self.likelihood, MatchedLikelihood) else 0

    @property
    def df(self) -> float:
        return np.inf if self.units is None else self.units.df

    @cached_property
    def sides(self) -> Array:
        """Each cell's regime. A cell on the kink takes the side that claims less information."""
        likelihood = self.likelihood
        if self.matched_side or np.all(np.abs(likelihood.etas(self.x)) > KINK):
            return likelihood.sides_at(self.x)
        rows = likelihood.linear_base(self.x), 0.0
        counts = likelihood.events, likelihood.nonevents
        down, up = (
            np.bincount(
                likelihood.cell + 1, likelihood.row_terms(*rows, side, *counts, True).info_effect
            )
            for side in (-1.0, 1.0)
        )
        return likelihood.sides_at(self.x, np.where(up < down, 1.0, -1.0)[1:])

    @cached_property
    def on_boundary(self) -> bool:
        """Whether the matched link fits some row a risk of exactly 0 or 1."""
        return bool(self.matched_side and (self.likelihood.walls(self.sides) @ self.x).min() < 1e-9)

    @cached_property
    def model_root(self) -> Array:
        """A root of the inverse of the expected information, which any GLM reports.

        On the boundary that is infinite and would claim certainty, so the observed one serves.
        """
        point = self.likelihood.evaluate(self.x, self.sides, expected=not self.on_boundary)
        return inverse_root(point.information)

    @cached_property
    def bread_root(self) -> Array:
        """A root of the inverse of the observed information, which holds for a wrong model too."""
        observed = self.likelihood.evaluate(self.x, self.sides).information
        # Away from a smooth interior maximum it may fall far short of the expected, or below 0.
        shortest = np.linalg.eigvalsh(self.model_root.T @ observed @ self.model_root).min()
        return inverse_root(observed) if shortest > 0.05 else self.model_root

    def whitened_scores(self) -> Array:
        """Times ``bread_root.T``, how the parameters move with each total of the likelihood."""
        return self.likelihood.outcome_scores(self.x, self.sides) @ self.bread_root

    @cached_property
    def root(self) -> Array:
        """A root of the covariance that is reported."""
        if self.units is None:
            return self.model_root
        size, axes = np.linalg.eigh(self.correction * self.units.covariance(self.whitened_scores()))
        return self.bread_root @ (axes * np.sqrt(np.maximum(size, 0)))

    def covariance(self, rows: Array, others: Array) -> Array:
        """The covariance of each contrast with its counterpart."""
        return np.einsum("ij,ij->i", rows @ self.root, others @ self.root)

    def std_error(self, rows: Array) -> Array:
        """The standard error of each contrast."""
        return np.linalg.norm(rows @ self.root, axis=1)

    def padded(self, effect_rows: Array) -> Array:
        """Contrasts in the effect parameters, as contrasts in all parameters."""
        return np.hstack([np.zeros((len(effect_rows), self.likelihood.n_base)), effect_rows])

    def uninformed(self, rows: Array) -> Array:
        """Which contrasts the curvature of the likelihood says nothing about."""
        return np.linalg.norm(rows @ self.model_root, axis=1) > _UNBOUNDED_ERROR

    def values(self, rows: Array) -> Array:
        """The contrasts' estimates: exactly zero on the kink, and infinite where they ran off."""
        values = rows @ self.x
        values[np.abs(values) <= KINK] = 0
        far = np.abs(values) > _UNBOUNDED_SIZE
        if far.any():
            values[far] *= np.where(self.uninformed(rows[far]), np.inf, 1)
        return values

    def etas(self, effect_rows: Array) -> Array:
        """`values` of contrasts in the effects."""
        rows = self.padded(effect_rows)
        etas = self.values(rows)
        # A matched ratio that runs off past the null only makes up for a baseline of 0.
        return np.where(self.matched_side * np.sign(etas) < 0, rows @ self.x, etas)

    @cached_property
    def is_flat(self) -> bool:
        """Whether some parameters may have run off to infinity."""
        return self.search.is_flat(self.peak)

    def _least_design_effect(self, rows: Array) -> float:
        """What unequal weights cost if the model is right.

        With few events the sandwich falls below this by chance, and intervals then miss.
        """
        assert self.units is not None
        if self.units.clustered or np.ptp(self.units.contribution.data) == 0:
            return 0.0
        events, nonevents = np.split(self.units.totals(power=2), 2)
        squared = replace(self.likelihood, events=events, nonevents=nonevents)
        spread = rows @ self.model_root
        moved = spread @ self.model_root.T
        meat = squared.evaluate(self.x, self.sides, expected=not self.on_boundary).information
        return float(
            np.trace(np.linalg.solve(spread @ spread.T, moved @ meat @ moved.T)) / len(rows)
        )

    def design_effect(self, rows: Array) -> float:
        """How many times the likelihood understates the contrasts' variance, on average."""
        if self.units is None:
            return 1.0
        if not self.uninformed(rows).any():
            spreads = rows @ self.root, rows @ self.bread_root
            robust, naive = (spread @ spread.T for spread in spreads)
            ratio = np.trace(np.linalg.solve(naive, robust)) / len(rows)
            if ratio > 0.01:
                return max(float(ratio), self._least_design_effect(rows))
        # Without events the sandwich is empty, so borrow the design effect of the overall risk.
        likelihood = self.likelihood
        risk = likelihood.risk(likelihood.linear_base(self.search.null.x), 0.0)
        residuals = np.append(1 - risk, -risk)[:, None]
        naive = self.units.totals() @ residuals**2
        return max(1.0, (self.units.covariance(residuals) / np.maximum(naive, 1e-300)).item())
