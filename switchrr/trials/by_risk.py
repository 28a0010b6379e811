"""Who benefits: a trial's effect by baseline risk."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from switchrr.core.measures import MEASURES
from switchrr.core.progress import with_progress
from switchrr.errors import InputError, about
from switchrr.results.effects import chosen_row, with_labels
from switchrr.results.forest_rows import Row, under_headings
from switchrr.results.meaning import named
from switchrr.results.summary import Summary
from switchrr.tables.pooling.result import ResultOfPools, pools_table
from switchrr.tables.pooling.stability import CLEAR, Evidence
from switchrr.trials.analysis.protocol import leading
from switchrr.trials.analysis.risk_score import N_FOLDS, N_SPLITS
from switchrr.trials.outcomes import Outcomes
from switchrr.trials.result import LevelsResult
from switchrr.trials.risk_groups import Constancy, grouped_by_risk

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_GROUPS = 20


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

    _title = "The effect by baseline risk"

    def __init__(
        self, outcomes: Outcomes, frame: pd.DataFrame, groups: Any, score: Hashable, rng: Any
    ) -> None:
        if not isinstance(groups, numbers.Real) or groups not in range(2, _MOST_GROUPS + 1):
            raise InputError(f"groups={groups!r} must be a whole number from 2 to {_MOST_GROUPS}.")
        self._outcomes, self._score, record = outcomes, score, list[str]()
        generator, analyses = np.random.default_rng(0 if rng is None else rng), []
        self._arms: list[Constancy] = []
        self._headings: list[str] = []
        for label, outcome in with_progress(outcomes.by_label.items(), "Outcomes"):
            with about(str(label) if outcomes.is_list else "", record) as warnings:
                found = grouped_by_risk(outcome, frame, round(float(groups)), score, generator)
                warnings += found.warnings
            analyses.append(found.analysis)
            self._arms += found.arms
            self._headings += [outcomes.heading(label, arm) for arm in outcome.sample.arms.active]
        labels = outcomes.labels(zip(outcomes.by_label, analyses, strict=True))
        labels["group"] = np.concatenate(
            [1 + np.arange(len(each)) % each.cohort.n_levels for each in analyses]
        )
        super().__init__(labels, analyses, record)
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

    def _against_theta(self, row: int) -> list[str]:
        return self._pooled._against_theta(self._arm_of_row[row])

    def _facts(self) -> dict[str, str]:
        facts = {k: v for k, v in self._outcomes.facts().items() if k != "Adjusted for"}
        fitted = f"cross-fitted from {self._outcomes.covariates}"
        return facts | {"Risk score": fitted if self._score is None else str(self._score)}

    def _facts_for_table(self) -> dict[str, str]:
        shown = {*self._outcomes.facts_for_table(), "Risk score"}
        return {name: text for name, text in self._facts().items() if name in shown}

    def _evidence(self) -> pd.DataFrame:
        table = self.stability().query("measure != 'theta'").round(1)
        hidden = ["estimate", "c_statistic", "risk_spread"]
        hidden += [] if self._score is None else ["evidence_low", "evidence_high"]
        return table.drop(columns=hidden).reset_index(drop=True)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"Counts": self.counts, "Evidence against θ": self._evidence()}

    def _notes(self, measure: str | None = None) -> list[str]:
        tested = named(self._protocol.measure_or(measure))
        how = (
            f"Group 1 has the lowest score. The p for interaction tests whether {tested} is the "
            "same in all groups."
        )
        if self._score is None:
            how += f" Of {N_SPLITS} ways to split the patients, this one has the median p."
        said = self._said(lambda arm: f"{arm.separation()} {arm.verdict()}")
        return [how, *said, *self._sparse_notes()]

    def _shown(self, measures: str | Sequence[str] | None) -> list[str]:
        usual = leading(self._protocol.measure, ["rd"])
        # Otherwise the counts give the risks.
        risks = ["risk1", "risk0"] if self._count_notes() else []
        return super()._shown([*risks, *usual] if measures is None else measures)

    def _brief(self) -> Summary:
        return self.table()

    def _in_a_report(self) -> Summary:
        table = super()._in_a_report()
        caption = f"Evidence against θ, which is clear beyond ±{CLEAR}"
        return replace(table, tables=table.tables | {caption: self._evidence()})

    def _methods(self) -> str:
        score = f"the score {self._score}"
        if self._score is None:
            folds = " of whole clusters" if self._outcomes.first.request.cluster is not None else ""
            score = (
                "a logistic risk score on the covariates, which was fitted to all arms with a term "
                f"for the arm, and cross-fitted in {N_FOLDS} folds{folds}; the split was made "
                f"{N_SPLITS} times, and medians were taken"
            )
        return (
            f"Patients were grouped by {score}. Within the groups risks were not adjusted, and the "
            "fit of a constant θ was compared with that of other measures by the binomial deviance."
        )

    def _forest_rows(self, measure: str) -> list[Row]:
        rows = [row for each in self._stack.forest_rows(measure) for row in each]
        headings = [self._headings[arm] for arm in self._arm_of_row]
        names = map("Group {}".format, self._labels["group"])
        return under_headings(zip(headings, names, rows, strict=True))

    def _plot_notes(self, measure: str) -> list[str]:
        return ["Counts are events/patients. Group 1 has the lowest score."]

    def _plot_kinds(self) -> dict[str, Callable[..., Axes]]:
        return {"groups": self._plot_groups} | super()._plot_kinds()

    def _plot_groups(self, ax: Axes | None, row: int | None = None) -> Axes:
        from switchrr.trials.plots.risk_groups import plot_risk_groups

        arm = chosen_row(self._pooled.effects(), row)
        table, pool = self.measures(), self._arms[arm].pool
        is_own = self._arm_of_row.repeat(len(table) // len(self._arm_of_row)) == arm
        figures = table[is_own].set_index("measure")[["estimate", "conf_low", "conf_high"]]
        risk0, risk1, change = (figures.loc[name].to_numpy() for name in ("risk0", "risk1", "rd"))
        values = {name: float(pool.pooled(name)[0]) for name in MEASURES}
        return plot_risk_groups(risk0, risk1, change, values, self.alpha, self._headings[arm], ax)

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

    def _modifiers_in(self, labels: pd.DataFrame) -> list[Hashable]:
        return []

    def _comparison_of(self, row: int) -> Evidence:
        return self._arms[row].evidence
