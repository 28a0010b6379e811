"""Links for statsmodels' own GLM."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.genmod.families.links import Link

from switchrr.core.numerics.arrays import Array, as_floats
from switchrr.errors import InputError, in_any_case

_TINY = np.finfo(float).eps


class _ScalingLink(Link):
    """η = −side · log(share / start), where share is μ on the `decrease` side and else 1 − μ."""

    def _side(self, mu: Any = None, eta: Any = None) -> Any:
        raise NotImplementedError

    def _start(self, side: Any) -> Any:
        return 1.0

    def _share(self, mu: Any) -> tuple[Any, Array]:
        side = self._side(mu=mu)
        return side, np.maximum(np.where(side < 0, mu, 1 - np.asarray(mu)), _TINY)

    def __call__(self, p: Any) -> Array:
        side, share = self._share(p)
        return -side * np.log(share / self._start(side))

    def deriv(self, p: Any) -> Array:
        return 1 / self._share(p)[1]

    def deriv2(self, p: Any) -> Array:
        side, share = self._share(p)
        return side / share**2

    def inverse(self, z: Any) -> Array:
        side = self._side(eta=z)
        start = self._start(side)
        # expm1 keeps the digits of a small increase from a small risk.
        rise = (1 - start) - start * np.expm1(-side * np.asarray(z))
        return np.where(side < 0, self.inverse_deriv(z), rise)

    def inverse_deriv(self, z: Any) -> Array:
        side = self._side(eta=z)
        return self._start(side) * np.exp(-side * np.asarray(z))

    def inverse_deriv2(self, z: Any) -> Array:
        return -self._side(eta=z) * self.inverse_deriv(z)


class RegimeLink(_ScalingLink):
    """The link of one regime: log μ for "decrease", and −log(1 − μ) for "increase".

    Parameters
    ----------
    regime : {"decrease", "increase"}

    Examples
    --------
    >>> srr.RegimeLink("increase").inverse([0.0, np.log(2)])
    array([0. , 0.5])
    """

    def __init__(self, regime: Literal["decrease", "increase"]) -> None:
        regime = in_any_case("regime", regime, ["decrease", "increase"])
        self.regime = regime

    @property
    def side(self) -> int:
        """The sign of θ in the regime."""
        return -1 if self.regime == "decrease" else 1

    def _side(self, mu: Any = None, eta: Any = None) -> int:
        return self.side


class UnchosenLink(_ScalingLink):
    """Holds the link's place in a family whose regime is still to be chosen."""

    def _side(self, mu: Any = None, eta: Any = None) -> Any:
        raise InputError(
            "This family has no regime yet: it chooses one when a statsmodels GLM, GEE or GLMGam "
            "is fitted. Call the model's fit(), and use fit.family."
        )


class SwitchLink(_ScalingLink):
    """The link from known baseline risks: log RR below each baseline, and −log SR above it.

    On the kink, derivatives are those of the side on which the risk moves more slowly. A single
    risk is compared with the mean baseline.

    Parameters
    ----------
    baseline : float or array
        One risk, or one for each row, strictly between 0 and 1.

    Examples
    --------
    >>> srr.SwitchLink([0.2, 0.2]).inverse(np.log([0.5, 2.0]))
    array([0.1, 0.6])
    """

    def __init__(self, baseline: ArrayLike) -> None:
        self.baseline = as_floats("baseline", baseline).copy()
        if self.baseline.ndim > 1 or not np.all((self.baseline > 0) & (self.baseline < 1)):
            raise InputError(
                "baseline must hold one risk for each row, strictly between 0 and 1 and with none "
                "missing. Write 5% as 0.05, and drop incomplete rows first."
            )

    def __call__(self, p: Any) -> Array:
        if self.baseline.ndim and np.ndim(p) == 0:
            # statsmodels starts its null model from the link of one risk, the mean.
            return SwitchLink(self.baseline.mean())(p)
        return super().__call__(p)

    def check_rows(self, values: Any) -> None:
        """Refuse values that are not one for each baseline."""
        if self.baseline.ndim and np.shape(values) != self.baseline.shape:
            raise InputError(
                f"The link holds {len(self.baseline):,} baseline risks, but was given "
                f"{np.size(values):,} values. Drop rows with missing values before you take the "
                'baselines. To predict, or for intervals, use srr.glm(..., baseline="column").'
            )

    def _side(self, mu: Any = None, eta: Any = None) -> Array:
        self.check_rows(eta if mu is None else mu)
        change = np.asarray(eta) if mu is None else mu - self.baseline
        return np.where(np.where(change == 0, self.baseline > 0.5, change > 0), 1, -1)

    def _start(self, side: Any) -> Array:
        return np.where(side < 0, self.baseline, 1 - self.baseline)
