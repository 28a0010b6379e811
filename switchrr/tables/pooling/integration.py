"""Each study's binomial likelihood, averaged over a normal distribution of true effects.

Quadrature fails here: a study's likelihood may be a million times narrower than the distribution,
or flat, or have a cusp. So its log is laid out as parabolas between knots, and each parabola's
integral against the normal density is written in closed form. That holds for every τ.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from switchrr.core.counts import Counts
from switchrr.core.numerics.arrays import Array
from switchrr.core.scales import Scale

_PIECES_A_SIDE = 24


class IntegratedLikelihood:
    """The parabolas: arrays with a row for each study and a column for each piece."""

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
        return -2 * np.sum(np.log(pieces.sum(axis=-1)) + largest[..., 0], axis=-1)


def _knots(tables: Counts, scale: Scale) -> Array:
    """One knot at each study's peak or cusp, and the others ever further apart."""
    corrected, variance = scale.observed(tables.corrected())
    with np.errstate(divide="ignore", invalid="ignore"):
        peak = scale.observed(tables)[0]
    peak, width = np.where(np.isfinite(peak), peak, corrected), np.sqrt(variance)
    steps = np.linspace(-1, 1, 2 * _PIECES_A_SIDE + 1)
    reach = np.arcsinh(3 * scale.end / width)
    return peak[:, None] + width[:, None] * np.sinh(reach[:, None] * steps)
