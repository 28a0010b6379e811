"""One outcome in groups of baseline risk, and what those say of whether θ carries over."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from switchrr.core.numerics.arrays import Array, divide
from switchrr.core.scales import SCALES, scale_of
from switchrr.data.columns import name_meant
from switchrr.data.table import Table
from switchrr.errors import InputError, show
from switchrr.formatting import fixed, p_clause
from switchrr.results.meaning import named
from switchrr.tables.pooling.options import Options
from switchrr.tables.pooling.pool import Pool
from switchrr.tables.pooling.stability import Comparison, MedianEvidence
from switchrr.tables.pooling.study_effects import StudyEffects
from switchrr.trials.analysis import risk_score
from switchrr.trials.analysis.comparisons import Analysis, analyse
from switchrr.trials.analysis.outcome import Outcome

_GROUP = "group of baseline risk"
# Below either of these, the measures predict much the same for every group.
_LEAST_C, _LEAST_SPREAD = 0.6, 2
# A score that ranks this badly runs the wrong way.
_BACKWARDS = 0.45


class Constancy(NamedTuple):
    """What the groups say of one active arm. Each figure is a median over the splits.

    `spread` is the highest group's control risk over the lowest's. `p_theta` is θ's p for
    interaction in the groups that are shown, and `pool` holds their tables.
    """

    evidence: MedianEvidence
    c_statistic: float
    spread: float
    p_theta: float
    pool: Pool

    @property
    def are_alike(self) -> bool:
        """Whether the groups' risks differ too little to tell the measures apart."""
        is_spread = not 1 / _LEAST_SPREAD < self.spread < _LEAST_SPREAD
        return not (is_spread and max(self.c_statistic, 1 - self.c_statistic) >= _LEAST_C)

    @property
    def _rivals(self) -> list[str]:
        """The measures other than θ itself, which is the RR for a fall and the SR for a rise."""
        own = scale_of(self.pool.side).measure
        return [name for name in SCALES if name != own or self.evidence.is_clear(name)]

    def reading(self, measure: str) -> str:
        """The verdict on one measure."""
        if measure != "theta" and not self.evidence.is_clear(measure):
            if measure not in self._rivals:
                return "the same as θ here"
            if self.are_alike:
                return "the groups are too alike to tell"
        return self.evidence.verdict(measure)

    def separation(self) -> str:
        """How well the score tells risks apart."""
        spread = "the lowest group has no events in the control arm"
        if np.isfinite(self.spread):
            spread = (
                f"the highest group's control risk is {fixed(self.spread, 1)} times the lowest's"
            )
        return f"The score has a c-statistic of {fixed(self.c_statistic, 2)}, and {spread}."

    def verdict(self) -> str:
        """In plain sentences."""
        if (better := self.evidence.better) is not None:
            return (
                f"These groups speak against θ: a constant {named(better, '')} fits them clearly "
                "better. For a patient at an unusual risk, look at that measure's prediction too."
            )
        worse = [name for name in self._rivals if self.evidence.is_clear(name)]
        untold = [name for name in self._rivals if name not in worse]
        sentences = [f"θ fits these groups clearly better than {_either(worse)}."] if worse else []
        if untold:
            why = (
                "The groups' risks are too alike"
                if self.are_alike
                else "The effect is too small, or the events too few,"
            )
            sentences.append(
                f"{why} to tell θ from {_either(untold)}, so this does not show that θ holds."
            )
        if self.p_theta < self.pool.options.alpha:
            differs = p_clause(self.p_theta, self.pool.options.alpha)
            sentences.append(f"θ itself seems to differ between the groups ({differs}).")
        return " ".join(sentences)


def _either(measures: list[str]) -> str:
    *others, last = map(named, measures)
    return f"{', '.join(others)} or {last}" if others else last


class Grouped(NamedTuple):
    """The groups that are shown, a `Constancy` for each active arm, and any warnings."""

    analysis: Analysis
    arms: list[Constancy]
    warnings: list[str]


def grouped_by_risk(
    outcome: Outcome, frame: pd.DataFrame, n_groups: int, score: Hashable, rng: np.random.Generator
) -> Grouped:
    """Of several splits, the one with the median p for interaction is shown."""
    cohort, used = outcome.cohort, outcome.formula.outcome
    if score is not None and name_meant(score, frame.columns) in {
        outcome.request.treatment,
        *(name for each in used for name in each.columns),
    }:
        raise InputError("The treatment and the outcome are no risk score. Name one from baseline.")
    risk_score.check_events(cohort, n_groups, is_fitted=score is None)
    if score is None:
        splits = list(risk_score.cross_fitted_ranks(cohort, rng))
    else:
        splits = [risk_score.given_ranks(cohort, frame, score)]
    analyses = [_in_groups(outcome, frame, risk_score.cut(each, n_groups)) for each in splits]
    tests = [np.nanmean(each.p_interaction(outcome.protocol.measure)) for each in analyses]
    shown, records = analyses[np.argsort(tests)[len(tests) // 2]], cohort.records(None)
    c_statistic = float(np.median([risk_score.c_statistic(records, each) for each in splits]))
    arms = [_constancy(analyses, shown, arm, c_statistic) for arm in range(records.n_arms - 1)]
    return Grouped(shown, arms, [*_cautions(outcome, shown, score, n_groups, c_statistic)])


def _in_groups(outcome: Outcome, frame: pd.DataFrame, groups: Array) -> Analysis:
    """The crude analysis, since the groups themselves adjust for what the score holds."""
    of_rows = np.full(len(frame), np.nan)
    of_rows[outcome.sample.kept] = groups
    with_groups = Table(frame.assign(**{_GROUP: of_rows}))
    cohort = outcome.modified_by(with_groups, f"C(Q({_GROUP!r}))", {})
    analysis = analyse(cohort, outcome.protocol.alpha, may_adjust=False)[0]
    if analysis.is_estimable.reshape(-1, cohort.n_levels).sum(axis=1).min() < 2:
        raise InputError(
            "Fewer than two groups of risk hold both arms. The score must vary within each arm: "
            "add covariates, or name another score."
        )
    return analysis


def _tables(analysis: Analysis, arm: int) -> StudyEffects:
    is_own = np.arange(len(analysis)) // analysis.cohort.n_levels == arm
    rows = np.flatnonzero(is_own & analysis.is_estimable)
    return StudyEffects(analysis.comparison.take(rows).tables_for_pooling, rows)


def _constancy(
    analyses: list[Analysis], shown: Analysis, arm: int, c_statistic: float
) -> Constancy:
    tables = [_tables(each, arm) for each in analyses]
    risks = [each.tables.risks().risk0 for each in tables]
    return Constancy(
        MedianEvidence(list(map(Comparison, tables))),
        c_statistic,
        float(np.median([divide(each[-1], each[0], 1) for each in risks])),
        float(shown.p_interaction("theta")[arm * shown.cohort.n_levels]),
        Pool(_tables(shown, arm), Options("mh", alpha=shown.alpha)),
    )


def _cautions(
    outcome: Outcome, shown: Analysis, score: Hashable, n_groups: int, c_statistic: float
) -> Iterator[str]:
    yield from outcome.further_warnings(shown)
    if (n_made := shown.cohort.n_levels) < n_groups:
        yield f"So many patients have the same score that there are {n_made} groups only."
    if n_left_out := outcome.sample.n_people - shown.sample.n_people:
        yield f"{n_left_out:,} patients lack {show(score)}, and are left out."
    if score is not None and c_statistic < _BACKWARDS:
        yield (
            f"A higher {show(score)} goes with a lower risk, so group 1 is at the highest. To turn "
            "that around, give the score with its sign reversed."
        )
