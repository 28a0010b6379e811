"""The chance that a trial's score test proves its claim, and the size that makes it enough."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from switchrr.core.comparison import RiskComparison
from switchrr.core.counts import Counts
from switchrr.core.delta import critical_value
from switchrr.core.measures import MEASURES
from switchrr.core.numerics.arrays import Array
from switchrr.core.numerics.tolerances import ROUNDING
from switchrr.core.score import Score
from switchrr.errors import InputError
from switchrr.trials.planning.design import PlannedTrial

# The tables are summed while neither arm's count of events has a greater variance than this.
_LARGEST_SUMMED_VARIANCE = 10_000
# Counts beyond so many standard deviations, and so many more, have a chance below 1e-11.
_DEVIATIONS, _MORE_COUNTS = 7, 12
_QUADRATURE_POINTS = 200
MOST_PATIENTS = 10**10
FEWEST_CLUSTERS = 2
# Power is a sawtooth in the size, so this many sizes below one that suffices are tried too.
_SIZES_BELOW = 30


def is_exact(design: PlannedTrial, n1: Array, n0: Array) -> Array:
    """Whether the power of these sizes is a sum over all tables."""
    variances = [
        design.analysed(n) * risk * (1 - risk)
        for n, risk in [(n1, design.risk1), (n0, design.baseline)]
    ]
    is_one_table = not design.has_clusters and not design.explained
    return is_one_table & (np.max(variances, axis=0) <= _LARGEST_SUMMED_VARIANCE)


def power_of(design: PlannedTrial, n1: Array, n0: Array) -> Array:
    """For each pair of numbers randomised."""
    power, exact = _normal_power(design, n1, n0), is_exact(design, n1, n0)
    if exact.any():
        power[exact] = _exact_power(design, design.analysed(n1[exact]), design.analysed(n0[exact]))
    return power


def _likely_counts(n: Array, risk: float) -> tuple[Array, Array]:
    """A row of consecutive counts of events for each size, and their binomial chances."""
    n = n[:, None]
    reach = np.ceil(_DEVIATIONS * np.sqrt(n.max() * risk * (1 - risk)) + _MORE_COUNTS)
    counts = np.maximum(np.round(n * risk) - reach, 0) + np.arange(min(2 * reach, n.max()) + 1)
    events = np.minimum(counts, n)
    logs = special.xlogy(events, risk) + special.xlog1py(n - events, -risk)
    logs -= special.betaln(events + 1, n - events + 1) + np.log1p(n)
    chances = np.exp(logs) * (counts <= n)
    return events, chances / chances.sum(axis=1, keepdims=True)


def _exact_power(design: PlannedTrial, n1: Array, n0: Array) -> Array:
    """The statistic rises with the treated events, so each control count has one threshold."""
    events1, chances1 = _likely_counts(n1, design.risk1)
    events0, chances0 = _likely_counts(n0, design.baseline)
    if (
        design.side * MEASURES[design.measure].direction > 0
    ):  # the tables that reject are to come first
        events1, chances1 = events1[:, ::-1], chances1[:, ::-1]
    quantile, width = critical_value(design.alpha), events1.shape[1]
    n_rejecting = np.zeros(events0.shape, dtype=int)
    for step in 2 ** np.arange(width.bit_length())[::-1]:
        tried = np.minimum(n_rejecting + step, width)
        treated = np.take_along_axis(events1, tried - 1, axis=1)
        comparison = RiskComparison.of_tables(Counts(treated, n1[:, None], events0, n0[:, None]))
        rejects = design.side * comparison.z(design.null, design.measure) > quantile
        n_rejecting = np.where(rejects, tried, n_rejecting)
    up_to = np.pad(chances1.cumsum(axis=1), [(0, 0), (1, 0)])
    return np.minimum((chances0 * np.take_along_axis(up_to, n_rejecting, axis=1)).sum(axis=1), 1)


def _normal_power(design: PlannedTrial, n1: Array, n0: Array) -> Array:
    """Farrington and Manning's (1990) approximation, allowing for covariates and clusters."""
    known1, known0 = design.analysed(n1), design.analysed(n0)
    expected = Counts(known1 * design.risk1, known1, known0 * design.baseline, known0)
    score, risks = Score.of(expected, design.null, design.measure), expected.risks()
    parts = np.array([risks.var1, risks.var0 * score.slope**2])
    spread = np.sqrt(parts.sum(axis=0) * design.variance_ratio)
    df, estimated_ratios = np.inf, np.array([[design.variance_ratio]])
    if design.has_clusters:
        # Satterthwaite's degrees of freedom. The estimated variance is a chi-squared with them,
        # and the analysis never takes it to be less than that of independent patients.
        clusters = np.array([n1, n0]) / design.cluster_size
        df = parts.sum(axis=0) ** 2 / (parts**2 / (clusters - 1)).sum(axis=0)
        shares = (np.arange(_QUADRATURE_POINTS)[:, None] + 0.5) / _QUADRATURE_POINTS
        estimated_ratios = np.maximum(
            design.variance_ratio * special.chdtri(df, shares) / df, 1 - design.explained
        )
    needed = critical_value(design.alpha, df) * np.sqrt(score.variance * estimated_ratios)
    return special.ndtr((design.side * score.gap - needed) / spread).mean(axis=0)


def smallest_arms(design: PlannedTrial, target: float, ratio: float) -> tuple[float, float]:
    """The patients to randomise to treatment and to control."""

    def arms(units: Array) -> Array:
        """From the patients of the smaller arm, or its clusters."""
        both = _rounded_up(np.outer([max(ratio, 1), max(1 / ratio, 1)], units))
        return _rounded_up(both * design.cluster_size)

    least = int(_rounded_up(1 / (1 - design.loss) / design.cluster_size))
    least = max(least, FEWEST_CLUSTERS) if design.has_clusters else least

    def is_near(units: int) -> bool:
        if (sizes := arms(np.array([units]))).min() > MOST_PATIENTS:
            raise InputError(
                f"An effect of {design.value:g}, tested against {design.null:g}, needs more "
                "patients than there are people. Check it, and the baseline risk."
            )
        return bool(_normal_power(design, *sizes)[0] >= target)

    def suffice(units: Array) -> Array:
        return power_of(design, *arms(units)) >= target

    start = _first_that(is_near, least, least)
    first = _first_that(lambda units: bool(suffice(np.array([units]))[0]), start, least)
    while len(below := np.arange(max(first - _SIZES_BELOW, least), first)):
        if not (enough := suffice(below)).any():
            break
        first = below[enough][0]
    n1, n0 = arms(np.array([first]))[:, 0]
    return n1, n0


def _rounded_up(values: Array | float) -> Array:
    return np.ceil(np.multiply(values, 1 - ROUNDING))


def _first_that(holds: Callable[[int], bool], start: int, least: int) -> int:
    """A number for which something holds, and does not for the one before; sought from `start`."""
    step = max(start // 100, 1)
    if holds(start):
        low, high = start - step, start
        while low >= least and holds(low):
            low, high, step = low - 2 * step, low, 2 * step
        low = max(low, least - 1)
    else:
        low, high = start, start + step
        while not holds(high):
            low, high, step = high, high + 2 * step, 2 * step
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high
