"""The marginal effect of strata whose effects the user has as figures, or as separate results."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from switchrr.core.numerics.arrays import broadcast, check_range, check_risk
from switchrr.data.columns import refuse_rows
from switchrr.data.record import AnalysisRecord
from switchrr.data.target import normalised
from switchrr.errors import InputError, check_alpha, listing, warn
from switchrr.results.theta_result import ThetaResult, contradictions
from switchrr.transport.collapsibility import Strata, marginal_risks
from switchrr.transport.levels import Levels
from switchrr.transport.marginal_effect import MarginalEffect
from switchrr.transport.marginal_intervals import (
    MarginalIntervals,
    bootstrap_inference,
    no_inference,
)
from switchrr.transport.published import PublishedEffect, as_published

_DRAWS_AS_POWER_OF_2 = 15
_MOST_WITH_LIMITS = 500


def marginalize(
    theta: Any, baseline: ArrayLike, share: ArrayLike, *, alpha: float = 0.05
) -> MarginalEffect:
    """Combine the θ of strata into that of their population.

    Parameters
    ----------
    theta : list, array, Series or dict
        Each stratum's effect: a value of θ, or a result with one θ, such as that of `published`.
        If every effect has limits, so has the marginal one.
    baseline : array, Series or dict
        Each stratum's risk without treatment, in the population of interest.
    share : array, Series or dict
        Each stratum's part of that population, as a proportion or a head count.
    alpha : float

    Returns
    -------
    MarginalEffect

    Notes
    -----
    Different effects must come from separate patients, as those of one variable's subgroups do.
    One result may be given for several strata, which then share its error. The baselines and shares
    are taken as known.

    Each effect is drawn on the scale on which it was
    published, with the error that its limits imply, and converted at its own control risk. The
    limits are percentiles of the marginal effects of those draws. The draws are a fixed
    quasi-random sequence, so the answer is the same each time.

    References
    ----------
    Huitfeldt A, Fox MP, Murray EJ, Hróbjartsson A, Daniel RM (2022). Shall we count the living or
    the dead?

    Examples
    --------
    >>> whole = srr.marginalize([-0.5, 0, 0.2], baseline=[0.4, 0.2, 0.1], share=[0.5, 0.3, 0.2])
    >>> round(whole.theta, 4), whole.weights.round(4).tolist()
    (-0.2286, [0.5366, 0.2648, 0.1986])

    >>> women = srr.published(0.50, "rr", conf_low=0.30, conf_high=0.83)
    >>> men = srr.published(0.71, "rr", conf_low=0.28, conf_high=1.78, control_risk=0.15)
    >>> clinic = srr.marginalize([women, men], baseline=[0.08, 0.12], share=[0.6, 0.4])
    >>> clinic.effects()[["theta", "conf_low", "conf_high"]].round(2)
       theta  conf_low  conf_high
    0   -0.4     -0.64       0.03
    """
    check_alpha(alpha)
    theta, baseline, share = (
        pd.Series(each) if isinstance(each, Mapping) else each for each in (theta, baseline, share)
    )
    warnings: list[str] = []
    theta, effects = _read_effects(theta, warnings)
    arrays, index = broadcast(theta=theta, baseline=baseline, share=share)
    if arrays[0].ndim > 1:
        raise InputError("theta, baseline and share each take one value for each stratum.")
    thetas, baselines, shares = map(np.atleast_1d, arrays)
    effects = effects * (len(thetas) // max(len(effects), 1))  # one effect may serve them all
    labels = pd.DataFrame(index=range(len(thetas)) if index is None else index)
    missing = np.isnan(thetas + baselines + shares)
    refuse_rows(missing, labels.index, "A value is missing", mend="Drop that stratum.")
    check_range("theta", thetas, -1, 1)
    check_risk("baseline", baselines)
    strata = Strata(labels, thetas, baselines, normalised(shares))

    lacking = [i for i, each in enumerate(effects) if shares[i] and not each._has_limits]
    inference, note = no_inference(), "the figures came without their sampling error"
    if effects and not lacking:
        inference = _inference_from_draws(effects, strata, alpha)
    elif len(lacking) < len(effects):
        note = f"the effect of stratum {listing(labels.index[lacking])} has none"
    notes = [f"There are no limits, since {note}."] if inference.method == "none" else []
    warnings += dict.fromkeys(text for each in effects for text in each.warnings)
    whole = Levels.of({}, strata.share)
    return MarginalEffect(
        [[(strata, inference)]], whole, AnalysisRecord(alpha=alpha), warnings, notes
    )


def _read_effects(given: Any, warned: list[str]) -> tuple[Any, list[PublishedEffect]]:
    """The values of θ; and the effects behind them, if any is a result."""
    if isinstance(given, ThetaResult):
        given = [given]
    is_list = isinstance(given, list | tuple | pd.Series | np.ndarray) and np.ndim(given) == 1
    if not is_list or not any(isinstance(each, ThetaResult) for each in given):
        return given, []
    items = list(given)
    distinct = {id(each): as_published(each) for each in items}
    effects = [distinct[id(each)] for each in items]
    for message in contradictions([each for each in given if isinstance(each, ThetaResult)]):
        warn(message, warned)
    thetas = [each.effects()["theta"].item() for each in effects]
    return pd.Series(thetas, given.index) if isinstance(given, pd.Series) else thetas, effects


def _inference_from_draws(
    effects: list[PublishedEffect], strata: Strata, alpha: float
) -> MarginalIntervals:
    from scipy.stats import qmc

    # The order in which the strata were listed must not change the answer.
    order = [i for i in np.lexsort(strata[1:]) if strata.share[i]]
    # Strata that are given the same result share its error.
    source = {
        key: column for column, key in enumerate(dict.fromkeys(id(effects[i]) for i in order))
    }
    if len(order) > _MOST_WITH_LIMITS:
        raise InputError(
            f"Limits are given for at most {_MOST_WITH_LIMITS} strata, not {len(order):,}. "
            "Merge strata, or give plain values of θ."
        )
    points = qmc.Sobol(len(source), scramble=False).random_base2(_DRAWS_AS_POWER_OF_2)
    normal = special.ndtri(points + 0.5 / len(points)).T
    draws = [effects[i]._draws(normal[source[id(effects[i])]], strata.baseline[i]) for i in order]
    risk1, risk0 = marginal_risks(np.transpose(draws), strata.baseline[order], strata.share[order])
    replicates = np.column_stack([risk1, np.full(len(risk1), risk0)])
    return bootstrap_inference(*strata.risks(), replicates, alpha)._replace(method="published")
