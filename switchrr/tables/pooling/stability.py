"""Which measure carries over best between tables."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from switchrr.core.counts import Counts
from switchrr.core.measures import MEASURES, SCALES, THETA, Scale, impossible, scale_of
from switchrr.core.numerics.arrays import Array
from switchrr.core.numerics.tolerances import ROUNDING, TINY
from switchrr.core.theta import theta_from_link
from switchrr.errors import InputError
from switchrr.tables.pooling.common_effect import likely_thetas
from switchrr.tables.pooling.options import PoolingOptions
from switchrr.tables.pooling.scale_fits import CommonLikelihoodFit
from switchrr.tables.pooling.study_effects import StudyEffects

MOST_STUDIES = 1000
CLEAR = 6
_SIMULATED_TABLES = 4000
# Grid points whose deviances bend by less than this are about 0.001 standard errors apart.
_CLOSE = 1e-6
# Stands for an infinite deviance, which could not be taken out of a sum.
_IMPOSSIBLE = 1e9


class Evidence(ABC):
    """What some tables say of each measure, against θ or against another."""

    @abstractmethod
    def evidence(self, measure: str, against: str = THETA.name) -> float:
        """How much better a measure fits the tables than the other does; below 0 if worse."""

    @abstractmethod
    def is_clear(self, measure: str, against: str = THETA.name) -> bool:
        """Whether the evidence for or against a measure is beyond chance."""

    def verdict(self, measure: str, against: str = THETA.name) -> str:
        """The evidence in words."""
        evidence, other = self.evidence(measure, against), MEASURES[against].in_a_sentence()
        if self.is_clear(measure, against):
            return f"clearly {'better' if evidence > 0 else 'worse'} than {other}"
        if abs(evidence) > CLEAR:
            return "too few events a table to tell"
        return "" if measure == against else f"no clear difference from {other}"

    @property
    def better(self) -> str | None:
        """The measure that fits best, of those that fit clearly better than θ."""
        return self.better_than(THETA.name)

    def better_than(self, measure: str, among: Iterable[str] = MEASURES) -> str | None:
        """The measure that fits best, of those that fit clearly better than this one."""
        evidence = {name: self.evidence(name, measure) for name in among}
        clear = [name for name in evidence if evidence[name] > 0 and self.is_clear(name, measure)]
        return max(clear, key=evidence.__getitem__, default=None)


class MeasureFits(Evidence):
    """Each measure's deviance, when one value of it has to serve all the tables."""

    def __init__(self, studies: StudyEffects) -> None:
        self._tables, self.df = studies.tables, len(studies) - 1
        self._by_table = {"theta": self._tables.deviance_at(likely_thetas(self._tables)[0])}
        for name, scale in SCALES.items():
            effect = CommonLikelihoodFit(studies, scale, PoolingOptions("ml")).mean
            self._by_table[name] = scale.deviance(
                self._tables, np.clip(effect, -scale.end, scale.end)
            )
        self.deviances = {name: float(each.sum()) for name, each in self._by_table.items()}

    @classmethod
    def of(cls, studies: StudyEffects) -> MeasureFits | None:
        """Studies without counts are left out. None if too little is left to compare."""
        studies = studies.counted()
        return (
            cls(studies) if len(studies) > 1 and studies.tables.has_both_outcomes().any() else None
        )

    def _spread(self, measure: str, against: str) -> float:
        return max(1, min(self.deviances[against], self.deviances[measure]) / self.df)

    def evidence(self, measure: str, against: str = THETA.name) -> float:
        """The deviance that a measure saves, over the spread beyond chance."""
        saved = self.deviances[against] - self.deviances[measure]
        return round(saved / self._spread(measure, against), 6) + 0.0

    @cached_property
    def _without_differences(self) -> MeasureFits:
        """Copies of these tables, all drawn at the same two risks: every measure is constant."""
        tables, rng = self._tables, np.random.default_rng(0)
        weights = tables.n1 * tables.n0 / (tables.n1 + tables.n0)
        risks = np.average(tables.risks()[:2], axis=1, weights=weights)
        copies = max(2, _SIMULATED_TABLES // len(weights))
        n1, n0 = sizes = np.tile(np.ceil([tables.n1, tables.n0]), copies)
        events1, events0 = rng.binomial(sizes.astype(int), risks[:, None]).astype(float)
        return MeasureFits(StudyEffects(Counts(events1, n1, events0, n0), np.arange(len(n1))))

    def is_clear(self, measure: str, against: str = THETA.name) -> bool:
        """Whether the evidence is large, and beyond what tables of this size give by themselves.

        Fitting a baseline to each of many small tables favours some measures over others.
        """
        if abs(evidence := self.evidence(measure, against)) <= CLEAR:
            return False
        null = self._without_differences
        saved = (null._by_table[against] - null._by_table[measure]) / null._spread(measure, against)
        saved = np.sign(evidence) * saved.reshape(-1, self.df + 1)
        by_chance = saved.mean(axis=0).sum() + 2 * np.sqrt(saved.var(axis=0, ddof=1).sum())
        return bool(abs(evidence) > by_chance)


class MedianEvidence(Evidence):
    """The median evidence over several ways to cut the same patients into tables."""

    def __init__(self, comparisons: Sequence[MeasureFits]) -> None:
        self._comparisons = comparisons

    def _middle(self, measure: str, against: str) -> MeasureFits:
        in_order = sorted(self._comparisons, key=lambda each: each.evidence(measure, against))
        return in_order[len(in_order) // 2]

    def evidence(self, measure: str, against: str = THETA.name) -> float:
        return self._middle(measure, against).evidence(measure, against)

    def is_clear(self, measure: str, against: str = THETA.name) -> bool:
        return self._middle(measure, against).is_clear(measure, against)

    def range(self, measure: str) -> tuple[float, float]:
        """The least and the greatest evidence."""
        values = [each.evidence(measure) for each in self._comparisons]
        return min(values), max(values)


def _without_each(deviances: Array) -> Array:
    """Along the last axis: the sum over all tables, and then over all but each one."""
    total = deviances.sum(axis=-1, keepdims=True)
    return np.append(total, total - deviances, axis=-1)


def _minimise(scale: Scale, tables: Counts) -> tuple[Array, Array]:
    """Where each sum of `_without_each` has its one dip, and how deep it is.

    All are sought on one grid, which is halved in turn. They lie close together, so most share
    their points, and the work does not grow with the square of the number of tables.
    """

    def sums(values: Array, which: Array) -> Array:
        points, position = np.unique(values, return_inverse=True)
        deviances = np.minimum(scale.deviance(tables, points[:, None]), _IMPOSSIBLE)
        return _without_each(deviances)[position.reshape(values.shape), which]

    active, best, step = np.arange(len(tables.n1) + 1), np.zeros(len(tables.n1) + 1), scale.end
    least = sums(best, active)
    while len(active) and step > ROUNDING:
        step /= 2
        below, above = sums(best[active] + [[-step], [step]], active)
        current = least[active]
        choice = np.argmin([current, below, above], axis=0)
        least[active] = np.choose(choice, [current, below, above])
        bend = below + above - 2 * current
        is_close = (choice == 0) & (bend < _CLOSE) & (best[active] != 0)
        # The last move is to the lowest point of a parabola.
        last = np.where(is_close, below - above, 0) / np.maximum(2 * bend, TINY)
        best[active] += step * (np.array([0, -1, 1])[choice] + last.clip(-1, 1))
        active = active[~is_close]
    return best, least


def _fitted_values(tables: Counts) -> dict[str, Array]:
    """Each measure's best value for all the tables, and then for all but each one."""
    fits = {name: _minimise(scale, tables) for name, scale in SCALES.items()}
    (log_rr, on_rr), (minus_log_sr, on_sr) = fits["rr"], fits["sr"]
    # θ is the better of the two ratios, each held to at most 1.
    at_null = _without_each(tables.deviance_at(0.0))
    falls = np.where(log_rr < 0, on_rr, at_null) <= np.where(minus_log_sr > 0, on_sr, at_null)
    eta = np.where(falls, np.minimum(log_rr, 0), np.maximum(minus_log_sr, 0))
    values = {name: scale.from_link(fits[name][0]) for name, scale in SCALES.items()}
    return values | {"theta": theta_from_link(eta)}


def stability_table(
    studies: StudyEffects, correction: float, units: str, against: str = THETA.name
) -> pd.DataFrame:
    """A row for each measure. `units` says what the tables are."""
    studies = studies.counted()
    comparison = MeasureFits.of(studies) if len(studies) <= MOST_STUDIES else None
    if comparison is None:
        raise InputError(
            f"Comparing the measures takes 2 to {MOST_STUDIES:,} {units} with counts, and "
            "some events."
        )
    values, observed = _fitted_values(studies.tables), studies.tables.risks()
    scales = SCALES | {"theta": scale_of(values["theta"][0])}
    rows = []
    for name, measure in MEASURES.items():
        predicted = measure.apply(observed.risk0, values[name][1:])
        error = predicted - observed.risk1
        rows.append(
            {
                "measure": name,
                "estimate": values[name][0],
                "deviance": comparison.deviances[name],
                "df": comparison.df,
                "i2": studies.on(scales[name], correction).cochran().i2,
                "mean_error": np.abs(error).mean(),
                "rms_error": np.sqrt(np.mean(error**2)),
                "impossible": int(impossible(predicted).sum()),
                "evidence": comparison.evidence(name, against),
                "verdict": comparison.verdict(name, against),
            }
        )
    return pd.DataFrame(rows)
