"""Marginalising figures that the user already has."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from switchrr.core.arrays import broadcast, check_range, check_risk
from switchrr.data.columns import refuse_rows
from switchrr.data.target import normalised
from switchrr.errors import InputError
from switchrr.results.marginal import MarginalEffect, Strata, no_inference


def marginalize(theta: ArrayLike, baseline: ArrayLike, share: ArrayLike) -> MarginalEffect:
    """Combine the θ of strata into that of their population.

    Parameters
    ----------
    theta, baseline : array or Series
        Each stratum's θ, and its risk without treatment.
    share : array or Series
        Each stratum's part of the population, as a proportion or a head count.

    Returns
    -------
    MarginalEffect
        With ``theta`` and ``weights``. It has no interval; for one, call ``marginalize()`` on
        the result of `stratified` or `glm`.

    Examples
    --------
    >>> whole = srr.marginalize([-0.5, 0, 0.2], baseline=[0.4, 0.2, 0.1], share=[0.5, 0.3, 0.2])
    >>> round(whole.theta, 4), whole.weights.round(4).tolist()
    (-0.2286, [0.5366, 0.2648, 0.1986])
    """
    arrays, index = broadcast(theta=theta, baseline=baseline, share=share)
    if arrays[0].ndim > 1:
        raise InputError("theta, baseline and share each take one value for each stratum.")
    thetas, baselines, shares = map(np.atleast_1d, arrays)
    labels = pd.DataFrame(index=range(len(thetas)) if index is None else index)
    missing = np.isnan(thetas + baselines + shares)
    refuse_rows(missing, labels.index, "A value is missing", mend="Drop that stratum.")
    check_range("theta", thetas, -1, 1)
    check_risk("baseline", baselines)
    strata = Strata(labels, thetas, baselines, normalised(shares))
    return MarginalEffect([(strata, no_inference())], None, {}, 0.05, [])
