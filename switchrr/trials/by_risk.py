"""Who benefits: a trial's effect by baseline risk."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from switchrr.core.comparison import cost_of_df
from switchrr.core.counts import Counts
from switchrr.core.design_effects import design_effect
from switchrr.core.measures import MEASURES, SCALES, THETA, scale_of
from switchrr.core.numerics.arrays import Array, divide
from switchrr.core.progress import with_progress
from switchrr.data.columns import name_meant
from switchrr.data.formulas.slips import outcome_columns
from switchrr.data.shared_frame import SharedFrame
from switchrr.errors import DataWarning, InputError, SwitchWarning, about, show
from switchrr.formatting import fixed, p_clause
from switchrr.results.description import Description
from switchrr.results.effects import chosen_row, with_labels
from switchrr.results.forest_rows import Row, under_headings
from switchrr.results.individual_risks import names_a_column
from switchrr.results.meaning import named
from switchrr.results.summary import Summary
from switchrr.tables.pooling.options import PoolingOptions
from switchrr.tables.pooling.pool import Pool
from switchrr.tables.pooling.result import ResultOfPools, pools_table
from switchrr.tables.pooling.stability import CLEAR, Evidence, MeasureFits, MedianEvidence
from switchrr.tables.pooling.study_effects import StudyEffects
from switchrr.trials.analysis import risk_score
from switchrr.trials.analysis.comparisons import Analysis, analyse
from switchrr.trials.analysis.outcome import Outcome
from switchrr.trials.analysis.protocol import leading
from switchrr.trials.analysis.risk_score import N_FOLDS, N_SPLITS
from switchrr.trials.outcomes import Outcomes
from switchrr.trials.result import LevelsResult
from switchrr.trials.stack import StackedAnalyses

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GROUP = "group of baseline risk"
# Below either of these, the measures predict much the same for every group.
_LEAST_C, _LEAST_SPREAD = 0.6, 2
# A score that ranks this badly runs the wrong way.
_BACKWARDS = 0.45
_MOST_GROUPS = 20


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
        own = scale_of(self.pool.side).name
        return [name for name in SCALES if name != own or self.evidence.is_clear(name)]

    def reading(self, measure: str) -> str:
        """The verdict on one measure."""
        if MEASURES[measure] is not THETA and not self.evidence.is_clear(measure):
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
        """Say in plain sentences whether the groups speak for or against θ."""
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


class GroupedOutcome(NamedTuple):
    """The groups that are shown, a `Constancy` for each active arm, and any warnings."""

    analysis: Analysis
    arms: list[Constancy]
    warnings: list[SwitchWarning]


def _grouped_by_risk(
    outcome: Outcome, frame: pd.DataFrame, n_groups: int, score: Hashable, rng: np.random.Generator
) -> GroupedOutcome:
    """Analyse an outcome in groups of risk. Of several splits, show that with the median p."""
    cohort = outcome.cohort
    if score is not None and name_meant(score, frame.columns) in {
        outcome.request.treatment,
        *outcome_columns(outcome.formula),
    }:
        raise InputError("The treatment and the outcome are no risk score. Name one from baseline.")
    risk_score.check_events(cohort, n_groups, is_fitted=score is None)
    if score is None:
        splits = list(risk_score.cross_fitted_ranks(cohort, rng))
    else:
        splits = [risk_score.given_ranks(cohort, frame, score)]
    analyses = [_in_groups(outcome, frame, risk_score.cut(each, n_groups)) for each in splits]
    tests = [np.nanmean(each.p_interaction(outcome.protocol.measure)) for each in analyses]
    shown, arrays = analyses[np.argsort(tests)[len(tests) // 2]], cohort.arrays(None)
    c_statistic = float(np.median([risk_score.c_statistic(arrays, each) for each in splits]))
    dfs = outcome.crude.comparison.df
    arms = [_constancy(analyses, shown, arm, c_statistic, df) for arm, df in enumerate(dfs)]
    return GroupedOutcome(shown, arms, [*_cautions(outcome, shown, score, n_groups, c_statistic)])


def _in_groups(outcome: Outcome, frame: pd.DataFrame, groups: Array) -> Analysis:
    """The crude analysis, since the groups themselves adjust for what the score holds."""
    of_rows = np.full(len(frame), np.nan)
    of_rows[outcome.sample.kept] = groups
    with_groups = SharedFrame(frame.assign(**{_GROUP: of_rows}))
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


def _tables_to_pool(analysis: Analysis, arm: int, df: float) -> StudyEffects:
    """The groups' tables, at the size that gives their pooled θ its variance.

    Groups share their clusters, so their errors add up, and the pool knows nothing of `df`.
    """
    own = _tables(analysis, arm)
    if analysis.risks.by_cluster is None:
        return own
    rows = own.labels
    groups, is_sound = analysis.comparison.take(rows), analysis.risks.is_sound[rows]
    independent = replace(groups, clustered=None)
    variances = groups.risks.std_error(*groups.risks.slopes_of_theta()) ** 2
    weights = np.where(is_sound, divide(1, variances), 0)
    clustered = np.sum((analysis.risks.by_cluster[:, rows] @ weights) ** 2)
    effect = design_effect(clustered, weights.sum(), np.min(groups.least_design_effect))
    tables = np.array(independent.tables_for_pooling) / np.where(is_sound, effect, 1)
    return StudyEffects(Counts(*(tables / cost_of_df(df, analysis.alpha))), rows)


def _constancy(
    analyses: list[Analysis], shown: Analysis, arm: int, c_statistic: float, df: float
) -> Constancy:
    tables = [_tables(each, arm) for each in analyses]
    risks = [each.tables.risks().risk0 for each in tables]
    return Constancy(
        MedianEvidence(list(map(MeasureFits, tables))),
        c_statistic,
        float(np.median([divide(each[-1], each[0], 1) for each in risks])),
        float(shown.p_interaction("theta")[arm * shown.cohort.n_levels]),
        Pool(_tables_to_pool(shown, arm, df), PoolingOptions("mh", alpha=shown.alpha)),
    )


def _cautions(
    outcome: Outcome, shown: Analysis, score: Hashable, n_groups: int, c_statistic: float
) -> Iterator[SwitchWarning]:
    yield from outcome.further_warnings(shown)
    if (n_made := shown.cohort.n_levels) < n_groups:
        yield DataWarning(
            f"So many patients have the same score that there are {n_made} groups only."
        )
    if n_left_out := outcome.sample.n_people - shown.sample.n_people:
        yield DataWarning(f"{n_left_out:,} patients lack {show(score)}, and are left out.")
    if score is not None and c_statistic < _BACKWARDS:
        yield (
            DataWarning(
                f"A higher {show(score)} goes with a lower risk, so group 1 is at the highest. To "
                "turn that around, give the score with its sign reversed."
            )
        )


class RiskGroups(LevelsResult):
    """A trial's effect in groups of baseline risk, from ``group`` 1, the lowest, up.

    ``effects()`` ends with ``p_interaction``, on the report's measure. ``plot()`` sets the groups
    against what each measure predicts; with several outcomes or arms, ``row=`` picks one.

    Attributes
    ----------
    counts : DataFrame
        ``events1``, ``n1``, ``events0`` and ``n0``, unweighted, in the rows of ``effects()``.
    verdict : str
        What the groups say of whether θ carries over.

    Examples
    --------
    >>> data = srr.datasets.load("indomethacin")
    >>> report = srr.trial("pancreatitis ~ 1", data, treatment="indomethacin")
    >>> report.by_risk(3, score="risk").counts
       group  events1   n1  events0   n0
    0      1        3   67        9   88
    1      2        9  141       21  134
    2      3       15   87       22   85
    """

    def __init__(
        self, outcomes: Outcomes, frame: pd.DataFrame, groups: Any, score: Hashable, rng: Any
    ) -> None:
        if not isinstance(groups, numbers.Real) or groups not in range(2, _MOST_GROUPS + 1):
            raise InputError(f"groups={groups!r} must be a whole number from 2 to {_MOST_GROUPS}.")
        self._outcomes, self._score, warned = outcomes, score, list[str]()
        generator, analyses = np.random.default_rng(0 if rng is None else rng), []
        self._arms: list[Constancy] = []
        self._headings: list[str] = []
        for label, outcome in with_progress(outcomes.by_label.items(), "Outcomes"):
            with about(str(label) if outcomes.is_list else "", warned) as warnings:
                grouped = _grouped_by_risk(outcome, frame, round(float(groups)), score, generator)
                warnings += grouped.warnings
            analyses.append(grouped.analysis)
            self._arms += grouped.arms
            self._headings += [outcomes.heading(label, arm) for arm in outcome.sample.arms.active]
        labels = outcomes.labels(zip(outcomes.by_label, analyses, strict=True))
        labels["group"] = np.concatenate(
            [1 + np.arange(len(each)) % each.cohort.n_levels for each in analyses]
        )
        super().__init__(labels, analyses, warned)
        is_first = self._labels["group"].to_numpy() == 1
        self._arm_of_row = np.cumsum(is_first) - 1
        self._pooled = _AcrossGroups(self._labels[is_first].drop(columns="group"), self._arms)
        self.verdict = " ".join(self._said(Constancy.verdict))

    def _said(self, say: Callable[[Constancy], str]) -> list[str]:
        return [
            f"{heading}: {say(arm)}" if heading else say(arm)
            for heading, arm in zip(self._headings, self._arms, strict=True)
        ]

    def stability(self) -> pd.DataFrame:
        """Compare how well θ, RR, SR, RD and OR carry over between the groups.

        Returns
        -------
        DataFrame
            For each ``measure``, its Mantel–Haenszel ``estimate`` and the ``evidence`` for it
            against θ: above 6 it is clearly better, and below −6 clearly worse. That is the median
            over the splits, which range from ``evidence_low`` to ``evidence_high``, and
            ``verdict`` reads it. The score's out-of-fold ``c_statistic``, and ``risk_spread``, the
            highest group's control risk over the lowest's, say how much the groups differ.

        Examples
        --------
        >>> data = srr.datasets.load("indomethacin")
        >>> report = srr.trial("pancreatitis ~ age + risk", data, treatment="indomethacin")
        >>> report.by_risk().stability().set_index("measure").verdict["or"]
        'no clear difference from θ'
        """
        rows = [
            {
                "measure": name,
                "estimate": arm.pool.pooled(name)[0],
                "evidence": arm.evidence.evidence(name),
                **dict(
                    zip(["evidence_low", "evidence_high"], arm.evidence.range(name), strict=True)
                ),
                "verdict": arm.reading(name),
                "c_statistic": arm.c_statistic,
                "risk_spread": arm.spread,
            }
            for arm in self._arms
            for name in MEASURES
        ]
        labels = self._pooled.labels.loc[self._pooled.labels.index.repeat(len(MEASURES))]
        return with_labels(labels.reset_index(drop=True), dict(pd.DataFrame(rows).items()))

    def individualize(
        self, baseline: ArrayLike, *, paired: bool = False, **options: Any
    ) -> pd.DataFrame:
        """Apply the θ that the groups share, by Mantel–Haenszel, to one or many baseline risks.

        Parameters
        ----------
        baseline, paired, **options
            As in `ThetaResult.individualize`.

        Returns
        -------
        DataFrame
            As from a review's ``individualize``: if another measure fits the groups clearly
            better, there is a warning, and its risks are given too.

        Examples
        --------
        >>> data = srr.datasets.load("indomethacin")
        >>> report = srr.trial("pancreatitis ~ 1", data, treatment="indomethacin")
        >>> report.by_risk(score="risk").individualize(0.1).risk.round(2).item()
        0.05
        """
        return self._pooled.individualize(baseline, paired=paired, **options)

    def compare_measures(
        self, baseline: ArrayLike, *, paired: bool = False, **options: Any
    ) -> pd.DataFrame:
        """Predict the risk if treated under each measure, as in `ThetaResult.compare_measures`.

        Given risks get the effect of each group. A table of patients, who belong to no group, gets
        the θ that the groups share, as it does from `individualize`.
        """
        if names_a_column(baseline):
            return self._pooled.compare_measures(baseline, paired=paired, **options)
        return super().compare_measures(baseline, paired=paired, **options)

    def _against_theta(self, row: int) -> list[str]:
        return self._pooled._against_theta(self._arm_of_row[row])

    def _stacked(self, labels: pd.DataFrame, analyses: list[Analysis]) -> StackedAnalyses:
        stack = super()._stacked(labels, analyses)  # within the groups, risks are not adjusted
        return replace(stack, wording=stack.wording._replace(is_marginal=False))

    def _evidence(self) -> pd.DataFrame:
        table = self.stability().query("measure != 'theta'").round(1)
        hidden = ["estimate", "c_statistic", "risk_spread"]
        hidden += [] if self._score is None else ["evidence_low", "evidence_high"]
        return self._outcomes.in_words(table.drop(columns=hidden).reset_index(drop=True))

    def _notes_on(self, measure: str) -> list[str]:
        tested = named(measure)
        how = (
            f"Group 1 has the lowest score. The p for interaction tests whether {tested} is the "
            "same in all groups."
        )
        if self._score is None:
            how += (
                f" The score was fitted on {N_SPLITS} random splits of the patients, and the one "
                "shown has the median p for interaction."
            )
        is_on_theta = MEASURES[self._protocol.measure] is THETA
        said = self._said(
            lambda arm: arm.separation() + (f" {arm.verdict()}" if is_on_theta else "")
        )
        return [how, *said, *self._sparse_notes()]

    def _shown(self, measures: str | Sequence[str] | None) -> list[str]:
        usual = leading(self._protocol.measure, ["rd"])
        # Otherwise the counts give the risks.
        risks = (
            ["risk1", "risk0"] if self._record.is_weighted or self._outcomes.count_notes() else []
        )
        return super()._shown([*risks, *usual] if measures is None else measures)

    def _brief(self) -> Summary:
        return self.table()

    def _in_a_report(self) -> Summary:
        table = super()._in_a_report()
        caption = (
            f"Evidence against {named(self._protocol.measure)}, which is clear beyond ±{CLEAR}"
        )
        return replace(table, tables=table.tables | {caption: self._evidence_on_own()})

    def _evidence_on_own(self) -> pd.DataFrame:
        """The evidence against the report's own measure."""
        if MEASURES[own := self._protocol.measure] is THETA:
            return self._evidence()
        others = [name for name in SCALES if name != own]
        rows = [
            (name, round(arm.evidence.evidence(name, own), 1), arm.evidence.verdict(name, own))
            for arm in self._arms
            for name in others
        ]
        labels = self._pooled.labels.loc[self._pooled.labels.index.repeat(len(others))]
        table = pd.DataFrame(rows, columns=["measure", "evidence", "verdict"])
        return pd.concat([self._outcomes.in_words(labels).reset_index(drop=True), table], axis=1)

    def _describe(self, in_full: bool = False) -> Description:
        name, own = self._outcomes.names.labels.variable(self._score), self._protocol.measure
        score = f"the score {name}"
        if self._score is None:
            folds = " of whole clusters" if self._record.clusters else ""
            score = (
                "a logistic risk score on the covariates, which was fitted to all arms with a term "
                f"for the arm, and cross-fitted in {N_FOLDS} folds{folds}; the split was made "
                f"{N_SPLITS} times, and medians were taken"
            )
        methods = (
            f"Patients were grouped by {score}. Within the groups risks were not adjusted, and the "
            f"fit of a constant {named(own, '')} was compared with that of other measures by the "
            "binomial deviance."
        )
        about, fitted = (
            super()._describe(in_full),
            f"cross-fitted from {self._outcomes.worded.covariates}",
        )
        facts = {name: text for name, text in about.facts.items() if name != "Adjusted for"}
        facts["Risk score"] = fitted if self._score is None else name
        tables = about.tables | ({"Evidence against θ": self._evidence()} if in_full else {})
        title = "The effect by baseline risk"
        return replace(about, title=title, facts=facts, tables=tables, methods=methods)

    def _forest(self, measure: str) -> tuple[list[Row], list[str]]:
        rows = [row for each in self._stack.forest_rows(measure) for row in each]
        headings = [self._headings[arm] for arm in self._arm_of_row]
        names = map("Group {}".format, self._labels["group"])
        note = "Counts are events/patients. Group 1 has the lowest score."
        return under_headings(zip(headings, names, rows, strict=True)), [note]

    def _plot_kinds(self) -> dict[str, Callable[..., Axes]]:
        return {"groups": self._plot_groups} | super()._plot_kinds()

    def _plot_groups(self, ax: Axes | None, row: int | None = None) -> Axes:
        from switchrr.trials.plots.risk_groups import plot_risk_groups

        arm = chosen_row(self._pooled.effects(), row)
        table, pool = self.measures(), self._arms[arm].pool
        is_own = self._arm_of_row.repeat(len(table) // len(self._arm_of_row)) == arm
        figures = table[is_own].set_index("measure")[["estimate", "conf_low", "conf_high"]]
        risk0, risk1, change = (figures.loc[name].to_numpy() for name in ("risk0", "risk1", "rd"))
        drawn = MEASURES if MEASURES[self._protocol.measure] is THETA else SCALES
        values = {name: float(pool.pooled(name)[0]) for name in drawn}
        return plot_risk_groups(
            risk0,
            risk1=risk1,
            change=change,
            values=values,
            alpha=self.alpha,
            title=self._headings[arm],
            ax=ax,
        )

    def _pictures(self) -> Iterator[tuple[Axes, str]]:
        for row in range(len(self._arms)):
            yield self._plot_groups(None, row), "The groups' risks, and what each measure predicts"


class _AcrossGroups(ResultOfPools):
    """The one θ of each outcome and arm."""

    _units = "groups"

    def __init__(self, labels: pd.DataFrame, arms: list[Constancy]) -> None:
        self.labels, self._arms = labels.reset_index(drop=True), arms
        self._pools, self.alpha = [arm.pool for arm in arms], arms[0].pool.options.alpha
        self._effects = pools_table(self.labels, self._pools)

    def _describe(self, in_full: bool = False) -> Description:
        return Description("The θ that the groups share", {}, modifiers=[])

    def _comparison_of(self, row: int) -> Evidence:
        return self._arms[row].evidence
