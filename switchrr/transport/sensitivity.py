"""Sensitivity to a switch that is correlated with baseline risk."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from switchrr.core.numerics.arrays import as_floats, check_range, check_risk
from switchrr.core.numerics.tolerances import ROUNDING
from switchrr.core.theta import switch, theta_of
from switchrr.errors import InputError
from switchrr.formatting import number, percent
from switchrr.results.summary import Printable, Summary
from switchrr.transport.published import one_effect

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False)
class Sensitivity(Printable):
    """The risk if treated, were the switch k times as common in the patient's group.

    Attributes
    ----------
    table : DataFrame
        ``k``, the ``theta`` that it implies, ``baseline``, and ``risk`` with its limits.
    threshold : float or None
    tipping_point : float or None
        The k at which the risk reaches the threshold; None if no k does.

    Examples
    --------
    >>> srr.sensitivity(0.1, baseline=0.2, k=[1, 2]).table.risk.round(2).tolist()
    [0.28, 0.36]
    """

    table: pd.DataFrame
    threshold: float | None
    tipping_point: float | None

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the risk over k, with the threshold and the tipping point.

        Examples
        --------
        >>> srr.sensitivity(0.000027, 0.01, threshold=0.032).plot().get_ylabel()
        'Risk'
        """
        from switchrr.results.plots.curves import plot_sensitivity

        return plot_sensitivity(self.table, self.threshold, self.tipping_point, ax)

    def _brief(self) -> Summary:
        notes = []
        if self.threshold is not None and self.tipping_point is None:
            notes = [f"No k brings the risk to {percent(self.threshold)}."]
        elif self.threshold is not None and self.tipping_point is not None:
            k = number(self.tipping_point, 3)
            notes = [f"The risk reaches {percent(self.threshold)} at k = {k}."]
        rows = self.table[:: -(-len(self.table) // 11)].dropna(axis=1, how="all")
        return Summary("Sensitivity to a correlated switch", {}, {"": rows}, notes, [])


def sensitivity(
    effect: Any, baseline: float, threshold: float | None = None, k: ArrayLike | None = None
) -> Sensitivity:
    """Ask how the risk changes if the switch is more common in patients like this one.

    Parameters
    ----------
    effect : float or result
        A θ, a result with one θ, or one row of an ``effects()`` table.
    baseline : float
        The patient's risk without treatment.
    threshold : float, optional
        A risk that would change the decision.
    k : array, optional
        How many times as common the switch is as in the study; at most 1 / |θ|. By default a
        range that holds 1 and the tipping point.

    Returns
    -------
    Sensitivity

    Examples
    --------
    >>> round(srr.sensitivity(0.000027, baseline=0.01, threshold=0.032).tipping_point)
    823
    """
    theta, low, high = one_effect(effect)[["theta", "conf_low", "conf_high"]].iloc[0]
    if np.ndim(baseline) or np.ndim(threshold or 0):
        raise InputError("baseline and threshold each take one risk.")
    check_risk("baseline", np.array(baseline))
    largest, tipping_point = 1 / abs(theta) if theta else np.inf, None
    if threshold is not None:
        check_risk("threshold", np.array(threshold))
        needed = float(theta_of(threshold, baseline))
        tipping_point = abs(needed / theta) if theta and needed * theta >= 0 else None
    if k is None:
        ends = [0.1, 10.0, *([tipping_point / 2, tipping_point * 2] if tipping_point else [])]
        k = np.geomspace(min(ends), min(max(ends), largest), 101)
    factors = np.atleast_1d(as_floats("k", k))
    check_range(
        "k", factors, 0, largest * (1 + ROUNDING), "Beyond that, more than everyone has the switch."
    )
    columns = {"k": factors, "theta": (factors * theta).clip(-1, 1), "baseline": baseline}
    for name, value in {"risk": theta, "risk_low": low, "risk_high": high}.items():
        columns[name] = switch(baseline, (factors * value).clip(-1, 1))
    return Sensitivity(pd.DataFrame(columns), threshold, tipping_point)
