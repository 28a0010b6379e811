"""The table that every ``measures()`` returns."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.comparison import OF_CONTRASTS, OF_RISKS, RiskComparison
from switchrr.core.delta import ThetaEstimate
from switchrr.core.measures import contrasts_of
from switchrr.core.numerics.arrays import Array
from switchrr.errors import InputError
from switchrr.results.description import SampledRisks
from switchrr.results.effects import labels_of, row_labels, with_labels
from switchrr.results.individual_risks import number_needed
from switchrr.results.paper_tables import ALL
from switchrr.results.theta_result import ThetaResult


def estimate_in(effects: pd.DataFrame) -> ThetaEstimate:
    """The numbers of an effects table."""
    return ThetaEstimate(*(effects[name].to_numpy() for name in ThetaEstimate._fields))


def measures_table(effects: pd.DataFrame, risks: Any, limits: Array) -> pd.DataFrame:
    """Seven rows for each row of `effects`. `limits` are as from `RiskComparison.all_limits`."""
    theta, (risk1, risk0) = estimate_in(effects), risks[:2]
    # Where θ is exactly 0, rounding must not make the two risks differ.
    risks = np.array([np.where(theta.theta == 0, risk0, risk1), risk0])
    values = np.vstack([risks, [theta.theta], contrasts_of(*risks)])
    low, high = np.vstack(
        [limits[OF_RISKS], [[theta.conf_low, theta.conf_high]], limits[OF_CONTRASTS]]
    ).swapaxes(0, 1)
    columns = np.array([values, np.minimum(low, values), np.maximum(high, values)])
    return measures_in_rows(effects, with_number_needed(columns))


def with_number_needed(values: Array) -> Array:
    """Add the last measure, which follows from the RD, to the `values` of `measures_in_rows`."""
    needed = np.array(number_needed(*values[:, ALL.index("rd")])[:3])
    return np.hstack([values, needed[:, None]])


def measures_in_rows(effects: pd.DataFrame, values: Array) -> pd.DataFrame:
    """`values` runs over the estimate and its limits, then the measures, then the effects."""
    estimate, low, high = values.swapaxes(1, 2).reshape(3, -1)
    labels = row_labels(effects).take(np.repeat(np.arange(len(effects)), len(ALL)))
    labels.index = pd.RangeIndex(len(labels))
    return with_labels(
        labels,
        {"measure": ALL * len(effects), "estimate": estimate, "conf_low": low, "conf_high": high},
    )


def refuse_modifier_values(at: Any) -> None:
    """Refuse ``at=`` for a result that is no regression."""
    if at is not None:
        raise InputError("at= sets the modifiers of a regression. Leave it out.")


class TwoRisksResult(ThetaResult):
    """A result that compares two risks, and so has the other measures too."""

    _comparison: RiskComparison

    def _all_limits(self) -> Array:
        return self._comparison.all_limits(self.alpha)

    def _two_risks(self) -> Array:
        return np.array(self._comparison.risks[:2])

    def _control_risks(self) -> Array:
        return self._two_risks()[1]

    def measures(self) -> pd.DataFrame:
        """Return the two risks and every usual measure of effect, with their intervals.

        Score intervals all agree on whether there is an effect. A table's other measures have score
        intervals whatever ``ci`` gave θ.

        Returns
        -------
        DataFrame
            Identifying columns, then ``measure``, ``estimate``, ``conf_low`` and ``conf_high``.
            The measures are ``risk1``, ``risk0``, ``theta``, ``rr``, ``rd``, ``or`` and ``nnt``,
            the number to treat for one event fewer or more. If the data allow no effect, the
            upper limit of ``nnt`` is infinite.

        Examples
        --------
        >>> srr.two_by_two(27, 295, 52, 307).measures().round(3)
          measure  estimate  conf_low  conf_high
        0   risk1     0.092     0.064      0.130
        1   risk0     0.169     0.132      0.215
        2   theta    -0.460    -0.651     -0.168
        3      rr     0.540     0.349      0.832
        4      rd    -0.078    -0.132     -0.024
        5      or     0.494     0.302      0.808
        6     nnt    12.844     7.559     41.056
        """
        return measures_table(self.effects(), self._two_risks(), self._all_limits())

    def _sampled_risks(self, at: Any) -> SampledRisks:
        refuse_modifier_values(at)
        return SampledRisks(labels_of(self._effects), self._comparison)
