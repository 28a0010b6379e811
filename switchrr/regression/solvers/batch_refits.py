"""Many refits at once, for a model with one θ: the usual case of the bootstrap."""

from __future__ import annotations

import numpy as np

from switchrr.core.numerics.arrays import Array
from switchrr.core.numerics.tolerances import NEGLIGIBLE, SINGULAR, TINY
from switchrr.regression.solvers.likelihood import Likelihood, switch_rows
from switchrr.regression.solvers.newton import TOLERANCE
from switchrr.regression.solvers.regime_search import TIE, Search

_MOST_ITERATIONS = 60
# Beyond this the table of products of columns costs more than it saves.
_MOST_PRODUCTS = 2_000_000
_ROUNDING_OF_LLF, _AT_THE_KINK = 1e-11, 1e-7


def can_batch(search: Search) -> bool:
    """Whether `refit_many` handles this model."""
    likelihood = search.likelihood
    small = likelihood.n_rows * likelihood.n_params**2 <= _MOST_PRODUCTS
    return small and len(likelihood.cells) == 1 and not search.concave


def refit_many(search: Search, totals: Array) -> Array:
    """The maximum for each row of totals, by the starts of `Search`. NaN where one did not end."""
    batch = _Batch(search.likelihood, totals)
    everyone = np.arange(len(totals))
    null, best_llf = batch.newton_raphson(
        everyone, np.tile(search.null.x, (len(totals), 1)), side=0
    )
    best = null.copy()
    baselines = []
    if search.may_have_second_maximum:
        controls = _Batch(search.likelihood, totals * np.tile(1 - batch.treated, 2))
        baselines = [3 * null[:, :-1], controls.newton_raphson(everyone, null, side=0)[0][:, :-1]]
    for side in (-1, 1):
        starts = [(np.flatnonzero(side * batch.score_at_kink(null, side) > 0), null)]
        effect = np.full(len(null), 0.2 * side)
        starts += [(everyone, np.column_stack([baseline, effect])) for baseline in baselines]
        for which, start in starts:
            x, llf = batch.newton_raphson(which, start[which], side)
            better = (llf > best_llf[which] + TIE) | np.isnan(llf)
            best[which[better]], best_llf[which[better]] = x[better], llf[better]
    return np.where(np.isnan(best_llf)[:, None], np.nan, best)


class _Batch:
    """Likelihoods that differ in their counts alone."""

    def __init__(self, likelihood: Likelihood, totals: Array) -> None:
        self.base = np.asarray(likelihood.base)
        self.treated = (likelihood.cell == 0).astype(float)
        self.offset = 0.0 if likelihood.offset is None else likelihood.offset
        self.events, self.nonevents = np.split(totals, 2, axis=1)
        self.products = np.einsum("in,jn->nij", self.base, self.base).reshape(len(self.treated), -1)

    def _linear(self, x: Array) -> Array:
        return x[:, :-1] @ self.base + self.offset

    def score_at_kink(self, x: Array, side: int) -> Array:
        """The score for η at the kink, on one side."""
        terms = switch_rows(self._linear(x), 0.0, side, self.events, self.nonevents)
        return terms.score_effect @ self.treated

    def _evaluate(self, which: Array, x: Array, side: int) -> tuple[Array, Array, Array]:
        """Log-likelihood, score and information. With `side` 0, η is held at zero."""
        eta = x[:, -1:] * self.treated if side else 0.0
        terms = switch_rows(
            self._linear(x), eta, side or -1, self.events[which], self.nonevents[which]
        )
        size, split = len(x), len(self.base)
        score, information = np.zeros_like(x), np.zeros((size, split + 1, split + 1))
        score[:, :-1] = terms.score_base @ self.base.T
        information[:, :-1, :-1] = (terms.info_base @ self.products).reshape(size, split, split)
        information[:, -1, -1] = terms.info_effect @ self.treated if side else 1.0
        if side:
            score[:, -1] = terms.score_effect @ self.treated
            information[:, -1, :-1] = terms.info_cross @ (self.base * self.treated).T
            information[:, :-1, -1] = information[:, -1, :-1]
        return terms.llf.sum(axis=1), score, information

    def _step(self, x: Array, score: Array, information: Array, side: int) -> tuple[Array, Array]:
        """Newton's move, cut short as in the single solver, and the gain of the full one."""
        try:
            np.linalg.cholesky(information - NEGLIGIBLE * np.eye(x.shape[1]))
            move = np.linalg.solve(information, score[:, :, None])[:, :, 0]
        except np.linalg.LinAlgError:
            curvature, axes = np.linalg.eigh(information)
            slope = np.einsum("bi,bij->bj", score, axes)
            curvature = np.maximum(np.abs(curvature), np.abs(slope) / 100 + SINGULAR)
            move = np.einsum("bij,bj->bi", axes, slope / curvature)
        gain = np.einsum("bi,bi->b", score, move) / 2
        stretch = (np.abs(move[:, :-1] @ self.base) / (4 + np.abs(self._linear(x)))).max(axis=1)
        # A move past the kink stops just short of it.
        stretch = np.maximum(stretch, -side * move[:, -1] / (0.99 * np.abs(x[:, -1]) + TINY))
        return move / np.maximum(stretch, 1)[:, None], gain

    def newton_raphson(self, which: Array, x: Array, side: int) -> tuple[Array, Array]:
        """Maxima on one side, and their log-likelihoods: NaN if not reached, −inf at the kink."""
        x, llf, move = x.copy(), np.full(len(x), -np.inf), np.zeros_like(x)
        active = np.arange(len(x))
        for _ in range(_MOST_ITERATIONS):
            if not len(active):
                break
            trial = x[active] + move[active]
            value, score, information = self._evaluate(which[active], trial, side)
            rose = value >= llf[active] - _ROUNDING_OF_LLF
            move[active[~rose]] /= 2
            moved = active[rose]
            x[moved], llf[moved] = trial[rose], value[rose]
            move[moved], gain = self._step(trial[rose], score[rose], information[rose], side)
            arrived = gain < TOLERANCE
            x[moved[arrived]] += move[moved[arrived]]
            # Those that fall back to the kink end in the null fit, which is known.
            fell = ~arrived & (side * move[moved, -1] < 0) & (np.abs(x[moved, -1]) < _AT_THE_KINK)
            llf[moved[fell]] = -np.inf
            active = np.setdiff1d(active, moved[arrived | fell], assume_unique=True)
        llf[active] = np.nan
        return x, llf
