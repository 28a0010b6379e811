"""Benefit against harm, over several outcomes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.numerics.arrays import Array, broadcast, check_risk, divide
from switchrr.core.theta import switch
from switchrr.errors import InputError, listing
from switchrr.formatting import percent
from switchrr.results.summary import Printable, Summary
from switchrr.transport.published import one_effect


@dataclass(frozen=True, repr=False)
class NetBenefit(Printable):
    """What treatment is worth to a patient.

    Attributes
    ----------
    total : DataFrame
        For each patient the ``net_benefit`` in their own units, its limits, and ``treat``.
    outcomes : DataFrame
        For each patient and outcome the ``baseline``, the ``change`` in risk and its
        ``benefit``. With the other baselines held, treatment pays when this one is ``treat_if``
        ("above" or "below") the ``threshold``; or "always" or "never", and then there is none.

    Examples
    --------
    >>> choice = srr.net_benefit({"stroke": -0.5}, {"stroke": 0.1}, {"stroke": -1})
    >>> choice.total.treat.item()
    True
    """

    total: pd.DataFrame
    outcomes: pd.DataFrame

    def _brief(self) -> Summary:
        notes = [
            "Limits take the effects as independent, and the baselines and utilities as known."
        ]
        if self.total["conf_low"].isna().any():
            notes = ["There are no limits, since an effect came without them."]
        outcomes = self.outcomes.drop(columns=["treat_if", "threshold"])
        outcomes["would another baseline change the choice?"] = list(
            map(_turning_point, self.outcomes["treat_if"], self.outcomes["threshold"])
        )
        total = self.total.assign(treat=np.where(self.total["treat"], "yes", "no"))
        notes.insert(
            0, "A benefit below 0 is a harm. The last column varies one baseline at a time."
        )
        return Summary("Net benefit of treatment", {}, {"": total, "Outcomes": outcomes}, notes, [])


def _turning_point(treat_if: str, threshold: float) -> str:
    if np.isnan(threshold):
        return "no"
    return f"yes: treat only {treat_if} {percent(threshold)}"


def net_benefit(
    effects: Mapping[str, Any], baseline: Mapping[str, Any], utility: Mapping[str, Any]
) -> NetBenefit:
    """Weigh a treatment's benefits against its harms, for one patient or many.

    Parameters
    ----------
    effects : dict
        For each outcome a θ, a result with one θ, or one row of an ``effects()`` table.
    baseline : dict or DataFrame
        For each outcome the risk without treatment: a number, or one for each patient.
    utility : dict or DataFrame
        What each event is worth to the patient: negative for a bad one. They add up.

    Returns
    -------
    NetBenefit

    Examples
    --------
    >>> choice = srr.net_benefit(
    ...     effects={"stroke": -0.5, "bleed": 0.02},
    ...     baseline={"stroke": 0.04, "bleed": 0.01},
    ...     utility={"stroke": -10, "bleed": -4},
    ... )
    >>> choice.outcomes[["outcome", "benefit", "treat_if", "threshold"]].round(4)
      outcome  benefit treat_if  threshold
    0  stroke   0.2000    above     0.0158
    1   bleed  -0.0792   always        NaN
    """
    names = list(effects)
    for argument, given in [("baseline", baseline), ("utility", utility)]:
        if not names or not hasattr(given, "keys") or not set(names) <= set(given.keys()):
            raise InputError(
                f"{argument} needs an entry for each outcome in effects: {listing(names)}."
            )
    if isinstance(utility, dict) and (unused := [name for name in utility if name not in effects]):
        raise InputError(f"{listing(unused)} has a utility but no effect. Add one, or take it out.")
    named = {
        f"{kind} of {name}": given[name]
        for kind, given in [("baseline", baseline), ("utility", utility)]
        for name in names
    }
    arrays, index = broadcast(**named)
    risk0, worth = np.reshape(arrays, (2, len(names), -1)).transpose(0, 2, 1)
    check_risk("baseline", risk0)
    if not np.isfinite(risk0 + worth).all():
        raise InputError(
            "A baseline or a utility is missing. Fill it in, or leave that patient out."
        )
    rows = [one_effect(effects[name])[["theta", "conf_low", "conf_high"]].iloc[0] for name in names]
    theta, *limits = np.array(rows).T

    def benefit(at: Any, effect: Array) -> Array:
        return worth * (switch(at, effect) - at)

    parts = benefit(risk0, theta)
    net = parts.sum(axis=1)
    # Each outcome's own limits, added in squares (Zou and Donner 2008).
    down, up = np.sort([benefit(risk0, limit) - parts for limit in limits], axis=0)
    patients = pd.RangeIndex(len(net)) if index is None else index
    total = {
        "net_benefit": net,
        "conf_low": net - np.linalg.norm(down, axis=1),
        "conf_high": net + np.linalg.norm(up, axis=1),
        "treat": net > 0,
    }
    # The net benefit is a straight line in each baseline.
    at_0, at_1 = (net[:, None] - parts + benefit(end, theta) for end in (0.0, 1.0))
    turns = (at_0 > 0) != (at_1 > 0)
    outcomes = {
        "outcome": np.tile(np.array(names, dtype=object), (len(net), 1)),
        "baseline": risk0,
        "change": switch(risk0, theta) - risk0,
        "benefit": parts,
        "treat_if": np.where(
            turns, np.where(at_1 > 0, "above", "below"), np.where(at_0 > 0, "always", "never")
        ),
        "threshold": np.where(turns, np.abs(divide(at_0, at_0 - at_1)), np.nan),
    }
    by_outcome = pd.DataFrame({name: values.ravel() for name, values in outcomes.items()})
    if len(net) > 1:
        by_outcome.insert(0, "patient", list(patients.repeat(len(names))))
    return NetBenefit(pd.DataFrame(total, index=patients), by_outcome)
