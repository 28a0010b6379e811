"""The table that every ``measures()`` returns."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from switchrr.core.arrays import Array
from switchrr.core.counts import Counts, Pairs
from switchrr.core.delta import Estimate, Sampled, critical_value
from switchrr.core.measure_limits import (
    CONTRASTS,
    agreeing,
    contrasts_of,
    limits_from_theta,
    score_limits,
)
from switchrr.core.table_intervals import risk_at_score
from switchrr.errors import InputError
from switchrr.results.effects import labels_of, row_labels, with_labels
from switchrr.results.individual_risks import number_needed
from switchrr.results.theta_result import ThetaResult

NAMES = ["risk1", "risk0", "theta", *CONTRASTS, "nnt"]


class RiskLimits(NamedTuple):
    """The two risks behind each θ, and the limits of risk1, risk0, RR, RD and OR.

    `risks` has the shape (2, rows), and `limits` the shape (5, 2, rows). `errors` holds the fields
    of `Sampled` but for the risks, and is NaN where the limits do not come from a covariance.
    """

    risks: Array
    limits: Array
    errors: Array

    @classmethod
    def joined(cls, parts: Iterable[RiskLimits]) -> RiskLimits:
        """The rows of several, one after another."""
        return cls(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))

    @classmethod
    def unknown(cls, n_rows: int) -> RiskLimits:
        """For rows that are not estimable."""
        return cls(
            np.full((2, n_rows), np.nan),
            np.full((5, 2, n_rows), np.nan),
            np.full((6, n_rows), np.nan),
        )

    @classmethod
    def of_tables(
        cls, tables: Counts | Pairs, theta: Estimate, alpha: float, df: Array | float = np.inf
    ) -> RiskLimits:
        """Wilson limits for the risks. Independent arms get score limits for the rest."""
        risks, quantile = tables.risks(), critical_value(alpha, df)
        pair = np.array(risks[:2])
        sizes = np.array(tables[1::2] if isinstance(tables, Counts) else [sum(tables)] * 2)
        each = risk_at_score(pair[:, None], sizes[:, None], np.array([[-1], [1]]) * quantile)
        errors = np.array(np.broadcast_arrays(*risks[2:], *sizes, df))
        if isinstance(tables, Counts):
            return cls(pair, np.vstack([each, score_limits(tables, quantile)]), errors)
        return cls(pair, np.vstack([each, limits_from_theta(theta, risks, each[1])]), errors)


def estimate_in(effects: pd.DataFrame) -> Estimate:
    """The numbers of an effects table."""
    return Estimate(*(effects[name].to_numpy() for name in Estimate._fields))


def measures_table(effects: pd.DataFrame, found: RiskLimits) -> pd.DataFrame:
    """Seven rows for each row of `effects`."""
    theta, (risk1, risk0) = estimate_in(effects), found.risks
    # Where θ is exactly 0, rounding must not make the two risks differ.
    risks = np.array([np.where(theta.theta == 0, risk0, risk1), risk0])
    values = np.vstack([risks, [theta.theta], contrasts_of(*risks)])
    contrasts = agreeing(found.limits[2:], theta, found.limits[1])
    low, high = np.vstack([found.limits[:2], [theta[2:4]], contrasts]).swapaxes(0, 1)
    columns = np.array([values, np.minimum(low, values), np.maximum(high, values)])
    needed = np.array(number_needed(*columns[:, NAMES.index("rd")])[:3])
    return measures_in_rows(effects, np.hstack([columns, needed[:, None]]))


def measures_in_rows(effects: pd.DataFrame, values: Array) -> pd.DataFrame:
    """`values` runs over the estimate and its limits, then the measures, then the effects."""
    estimate, low, high = values.swapaxes(1, 2).reshape(3, -1)
    labels = row_labels(effects).iloc[np.repeat(np.arange(len(effects)), len(NAMES))]
    return with_labels(
        labels.reset_index(drop=True),
        {"measure": NAMES * len(effects), "estimate": estimate, "conf_low": low, "conf_high": high},
    )


class TwoRisksResult(ThetaResult):
    """A result that compares two risks, and so has the other measures too."""

    @abstractmethod
    def _risk_limits(self) -> RiskLimits: ...

    def measures(self) -> pd.DataFrame:
        """Return the two risks and every usual measure of effect, with their intervals.

        The intervals all agree with θ's on whether there is an effect.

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
        return measures_table(self.effects(), self._risk_limits())

    def _sampled_risks(self, at: Any) -> tuple[pd.DataFrame, Sampled]:
        if at is not None:
            raise InputError("at= sets the modifiers of a regression. Leave it out.")
        found = self._risk_limits()
        return labels_of(self._effects), Sampled(*found.risks, *found.errors)

    def _measures(self) -> pd.DataFrame:
        return self.measures()
