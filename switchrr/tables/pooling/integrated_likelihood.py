"""The binomial likelihood of a mean effect and τ, with each study's own effect integrated out."""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from switchrr.core.counts import Counts
from switchrr.core.measures import Scale
from switchrr.core.numerics.arrays import Array

_PIECES_A_SIDE = 24
# A tile is this many standard errors wide, and has this many Chebyshev nodes along each side.
_TILE_WIDTH, _N_NODES = 3, 10
_NODES, _ORDERS = chebyshev.chebpts1(_N_NODES), np.arange(_N_NODES)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _N_NODES - 1))
# A tile serves if its last terms are below this, plus this for each unit of deviance that it rises.
_MOST_ERROR = 2e-6


class IntegratedLikelihood:
    """Each study's log-likelihood as a chain of parabolas, which can be integrated exactly.

    Its arrays have a row for each study and a column for each piece.
    """

    def __init__(self, tables: Counts, scale: Scale) -> None:
        knots = _knots(tables, scale)
        self._middle = (knots[:, 1:] + knots[:, :-1]) / 2
        self._half_width = np.diff(knots) / 2
        columns = Counts(*(values[:, None] for values in tables))
        at_knots, at_middle = (
            np.maximum(-scale.deviance(columns, effects.clip(-scale.end, scale.end)) / 2, -1e9)
            for effects in (knots, self._middle)
        )
        chord, rise = (at_knots[:, 1:] + at_knots[:, :-1]) / 2, np.diff(at_knots)
        # The log-likelihood is concave and peaks at a knot, so no parabola may turn in its piece.
        bulge = np.clip(at_middle - chord, 0, np.abs(rise) / 4)
        self._height, self._slope = chord + bulge, rise / (2 * self._half_width)
        self._curvature = 2 * bulge / self._half_width**2

    def deviance(self, mean: float, tau: Array | float) -> Array:
        """−2 log-likelihood of all the studies, for one τ above zero or for each of several."""
        return self.by_study(mean, tau).sum(axis=-1)

    def by_study(self, mean: Array | float, tau: Array | float) -> Array:
        """Each study's part of `deviance`, along a last axis."""
        mean = np.asarray(mean)[..., None, None]
        tau2, offset = np.square(tau)[..., None, None], mean - self._middle
        # A parabola's exponential times a normal density is another normal density, rescaled.
        narrowing = 1 + self._curvature * tau2
        pull = self._slope * tau2
        exponent = self._slope * (pull + 2 * offset) - self._curvature * offset**2
        centre, spread = np.abs(offset + pull) / narrowing, np.sqrt(tau2 / narrowing)
        near = special.log_ndtr((self._half_width - centre) / spread)
        far = special.log_ndtr((-self._half_width - centre) / spread)
        logs = self._height + exponent / (2 * narrowing) + near
        largest = logs.max(axis=-1, keepdims=True)
        pieces = np.exp(logs - largest) * -np.expm1(far - near) / np.sqrt(narrowing)
        return -2 * (np.log(pieces.sum(axis=-1)) + largest[..., 0])


def _knots(tables: Counts, scale: Scale) -> Array:
    """One knot at each study's peak or cusp, and the others ever further apart."""
    corrected, variance = scale.observed(tables.corrected())
    with np.errstate(divide="ignore", invalid="ignore"):
        peak = scale.observed(tables)[0]
    peak, width = np.where(np.isfinite(peak), peak, corrected), np.sqrt(variance)
    steps = np.linspace(-1, 1, 2 * _PIECES_A_SIDE + 1)
    reach = np.arcsinh(3 * scale.end / width)
    return peak[:, None] + width[:, None] * np.sinh(reach[:, None] * steps)


class TiledLikelihood:
    """Each study's deviance as polynomials on tiles of the mean and τ, made as they are needed.

    The fits that each leave one study out ask for nearly the same places, so they share the work.
    Tiles run between neighbours of the grid `taus`, or lie along one of them. None spans a mean of
    0, where a study without events has a cusp.
    """

    def __init__(self, likelihood: IntegratedLikelihood, taus: Array, variances: Array) -> None:
        self._likelihood, self._taus = likelihood, taus.tolist()
        self._widths = [_TILE_WIDTH / math.sqrt(np.sum(1 / (variances + tau**2))) for tau in taus]
        self._tiles: dict[tuple[int, int, int], Array] = {}

    def place(self, mean: float, tau: float) -> tuple[tuple[int, int, int], float, float] | None:
        """The tile that holds a point, and its place there from −1 to 1. None beyond the grid."""
        taus = self._taus
        if not taus[0] <= tau <= taus[-1]:
            return None
        low = bisect.bisect_right(taus, tau) - 1
        high = low + (tau > taus[low])
        column, across = divmod(mean / self._widths[low], 1)
        up = (tau - taus[low]) / (taus[high] - taus[low]) if high > low else 0.5
        return (low, high, int(column)), 2 * across - 1, 2 * up - 1

    def tile(self, key: tuple[int, int, int]) -> Array:
        """Coefficients, by the order in τ, the order in the mean, and the study."""
        if key not in self._tiles:
            low, high, column = key
            means = (column + (_NODES + 1) / 2) * self._widths[low]
            taus = np.interp(_NODES, [-1, 1], [self._taus[low], self._taus[high]])
            rows = [
                self._likelihood.by_study(means, tau) for tau in taus[: None if high > low else 1]
            ]
            tile = _TO_COEFFICIENTS @ np.array(rows)
            self._tiles[key] = np.tensordot(_TO_COEFFICIENTS, tile, 1) if high > low else tile
        return self._tiles[key]


class PartOfLikelihood:
    """The likelihood of the studies that are `kept`: from the tiles, where those are accurate."""

    def __init__(
        self, whole: TiledLikelihood, kept: Array, own: Callable[[], IntegratedLikelihood]
    ) -> None:
        self._whole, self._kept, self._own = whole, 1.0 * kept, own
        self._sums: dict[tuple[int, int, int], Array | None] = {}

    @cached_property
    def _direct(self) -> IntegratedLikelihood:
        return self._own()

    def _summed(self, key: tuple[int, int, int]) -> Array | None:
        if key not in self._sums:
            tile = self._whole.tile(key) @ self._kept
            last = max(np.abs(tile[:, -2:]).max(), np.abs(tile[_N_NODES - 1 :]).max(initial=0))
            self._sums[key] = tile if last < _MOST_ERROR * (1 + abs(tile[0, 1])) else None
        return self._sums[key]

    def deviance(self, mean: float, tau: Array | float) -> Any:
        """As `IntegratedLikelihood.deviance`."""
        if isinstance(tau, np.ndarray):
            return np.array([self.deviance(mean, each) for each in tau.tolist()])
        place = self._whole.place(mean, tau)
        if place is None or (tile := self._summed(place[0])) is None:
            return self._direct.deviance(mean, tau)
        along_tau = tile @ np.cos(_ORDERS * math.acos(place[1]))
        return along_tau @ np.cos(_ORDERS * math.acos(place[2])) if len(tile) > 1 else along_tau[0]
