"""A report's own test, under every assumption about the outcomes that are not known.

An assumption is the share of each arm's missing patients who had the event. Three analyses are at
hand: the report itself, and the two extremes. Between them each arm's risk moves in a straight
line. What an arm is worth in patients, and all else that the test needs, is interpolated likewise.
So covariates, weights and clusters count as they do in the report.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from switchrr.core.comparison import RiskComparison
from switchrr.core.delta import TwoRisks
from switchrr.core.numerics.arrays import Array, divide


@dataclass(frozen=True)
class TippingPoints:
    """One comparison as reported, with the fewest events under treatment, and with the most.

    `n_missing` counts the treated and the controls whose outcome is not known. `assumed` is the
    share of them that the report gives the event, if it was told that and did not estimate it.
    """

    reported: RiskComparison
    fewest: RiskComparison
    most: RiskComparison
    n_missing: Array
    assumed: bool | None = None

    @cached_property
    def own_shares(self) -> Array:
        """What the report assumes of the missing treated, and of the missing controls."""
        if self.assumed is not None:
            return np.full(2, float(self.assumed))
        least = np.array([self.fewest.risks.risk1, self.most.risks.risk0])
        greatest = np.array([self.most.risks.risk1, self.fewest.risks.risk0])
        return divide(np.array(self.reported.risks[:2]) - least, greatest - least).clip(0, 1)

    def at(self, events: Array, as_if_seen: bool = False) -> RiskComparison:
        """The comparison, for each column of events among the missing treated and controls.

        A report that estimates the missing outcomes is less sure than if it had seen them, and so
        is this near the report's assumption, unless `as_if_seen`.
        """
        # Each arm's way from the fewest events with treatment, at 0, to the most, at 1.
        flip = np.array([[0], [1]])
        way = np.abs(flip - events / np.maximum(self.n_missing, 1)[:, None])
        own = np.abs(flip[:, 0] - self.own_shares)
        lead = np.where(self.n_missing > 0, [0, 1], [1, 0])
        way, own = way[lead], own[lead]
        start, middle, end = map(_features, (self.fewest, self.reported, self.most))
        by_arm = []
        for arm in range(2):
            knot = middle
            if as_if_seen and self.assumed is None:
                knot = np.append(middle[:2], (start + own[arm] * (end - start))[2:])
            before = np.minimum(divide(way[arm], own[arm], 1), 1)
            after = np.maximum(divide(way[arm] - own[arm], 1 - own[arm]), 0)
            moves = np.outer(knot - start, before) + np.outer(end - knot, after)
            by_arm.append(start[:, None] + moves)
        treated, control = by_arm
        features = (treated + control) / 2
        features[0:_OF_ARMS:2], features[1:_OF_ARMS:2] = (
            treated[0:_OF_ARMS:2],
            control[1:_OF_ARMS:2],
        )
        return _comparison(features, self.reported)


# The features come in pairs, for the treated and the controls, up to here. The rest are shared.
_OF_ARMS = 8


def _features(comparison: RiskComparison) -> Array:
    """A comparison as figures that change smoothly, even where a variance goes to 0."""
    risks, tables = comparison.risks, comparison.tables
    clustered = comparison.clustered or risks
    return np.array(
        [
            *risks[:2],
            *(tables.n1, tables.n0),
            *(comparison.n1, comparison.n0),
            *(divide(clustered[i], risks[i], 1) for i in (2, 3)),
            *(divide(each.cov, np.sqrt(each.var1 * each.var0)) for each in (risks, clustered)),
            1 / comparison.df,
        ],
        dtype=float,
    )


def _comparison(features: Array, like: RiskComparison) -> RiskComparison:
    """Undo `_features`."""
    risks, worth, patients, design_effects = features[:_OF_ARMS].reshape(4, 2, -1)
    correlation, over_clusters, inverse_df = features[_OF_ARMS:]
    risks = risks.clip(0, 1)

    def two_risks(variances: Array, correlation: Array) -> TwoRisks:
        (risk1, risk0), (var1, var0) = risks, variances
        return TwoRisks(risk1, risk0, var1, var0, correlation * np.sqrt(var1 * var0))

    variances = risks * (1 - risks) / worth
    return RiskComparison(
        two_risks(variances, correlation),
        n1=patients[0],
        n0=patients[1],
        df=divide(1, np.abs(inverse_df)),
        clustered=like.clustered and two_risks(variances * design_effects, over_clusters),
        least_design_effect=like.least_design_effect,
    )
