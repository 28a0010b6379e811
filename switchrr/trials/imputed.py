"""A trial's report, or its subgroups, pooled over imputed data sets."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from switchrr.core.counts import Counts
from switchrr.core.numerics.arrays import Array
from switchrr.errors import InputError
from switchrr.formatting import whole_percent
from switchrr.imputations import PooledImputations, combine, pooled_p_value
from switchrr.results.summary import REPORT_SUFFIXES, Summary
from switchrr.results.writing import suffix_of
from switchrr.tables.patient_arrays import EstimatedRisks
from switchrr.trials.analysis.comparisons import Analysis
from switchrr.trials.analysis.outcome import Outcome
from switchrr.trials.methods_text import methods_text
from switchrr.trials.outcomes import Outcomes
from switchrr.trials.paper import Paper
from switchrr.trials.result import LevelsResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class _PooledAnalysis(Analysis):
    imputed: Sequence[Analysis] = ()

    def _test_interaction(self, measure: str) -> Array:
        n_levels = self.cohort.n_levels
        by_arm = np.transpose([each.p_interaction(measure)[::n_levels] for each in self.imputed])
        dfs = self.is_estimable.reshape(-1, n_levels).sum(axis=1) - 1
        return np.repeat(list(map(pooled_p_value, by_arm, dfs)), n_levels)


def pooled_analysis(imputed: Sequence[Analysis], alpha: float) -> Analysis:
    """The same analysis of several data sets as one. Its counts are rounded means."""
    first, comparison = imputed[0], combine([each.comparison for each in imputed]).comparison
    is_sound = np.all([each.risks.is_sound for each in imputed], axis=0)
    return _PooledAnalysis(
        first.cohort,
        EstimatedRisks(comparison, is_sound),
        Counts(*np.mean([each.counts for each in imputed], axis=0).round().astype(np.int64)),
        alpha,
        is_adjusted=np.any([each.is_adjusted for each in imputed], axis=0),
        is_left_crude=np.any([each.is_left_crude for each in imputed], axis=0),
        dropped_columns=first.dropped_columns,
        imputed=imputed,
    )


def _pooled_outcome(imputed: Sequence[Outcome], alpha: float) -> Outcome:
    outcome = copy.copy(imputed[0])
    outcome.protocol = replace(outcome.protocol, alpha=alpha)
    outcome.crude = pooled_analysis([each.crude for each in imputed], alpha)
    outcome.adjusted = pooled_analysis([each.adjusted for each in imputed], alpha)
    outcome.by_arm = {
        name: np.mean([each.by_arm[name] for each in imputed], axis=0).round().astype(np.int64)
        for name in outcome.by_arm
    }
    return outcome


class PooledTrial(PooledImputations):
    """Pooled trial reports or subgroups, which are shown as one trial with those risks would be."""

    def __init__(self, results: list[Any], at: Any, alpha: float, ci: str) -> None:
        super().__init__(results, at, alpha, ci)
        first = results[0]._outcomes
        by_label = {
            label: _pooled_outcome([each._outcomes.by_label[label] for each in results], alpha)
            for label in first.by_label
        }
        outcomes = Outcomes(by_label, first.keys, first.subset, first.names, len(results))
        self._view = results[0]._pooled_with(results, outcomes)
        self._view.warnings, self._not_pooled = self.warnings, ()
        self._effects = self._effects.assign(**self._view._further_p_values)
        self._reports = None if isinstance(self._view, LevelsResult) else results

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_reports": None}  # they hold every column of every data set

    def _with_information(self, summary: Summary) -> Summary:
        most = np.nan_to_num(self._effects["missing_information"].max())
        note = (
            f"The missing values cost {'up to ' * (len(self._effects) > 1)}{whole_percent(most)} "
            "of the information about the effect. The result is only as sound as the model that "
            "imputed them."
        )
        return replace(summary, notes=[*summary.notes, note])

    def summary(self, *, title: str | None = None) -> Summary:
        """Lay the pooled result out for reading, as that of one trial is."""
        if isinstance(self._view, LevelsResult):
            shown = self.table()
        else:
            shown = self._with_information(self._view.summary())
        # Scripts read the effects and each measure from the first two tables, as numbers.
        numbers = dict(list(super().summary().tables.items())[:2])
        tables = {
            f"Pooled {name.lower()}" if name in numbers else name: table
            for name, table in shown.tables.items()
        }
        title = shown.title if title is None else str(title)
        return replace(shown, title=title, tables=numbers | tables, _not_shown=tuple(numbers))

    def _brief(self) -> Summary:
        return self._with_information(self._view._brief())

    def table(self, measures: str | Sequence[str] | None = None, **options: Any) -> Summary:
        """Lay the pooled estimates out for a paper, as those of one trial are."""
        self.effects(**options)  # refuses options, as other results do
        return self._with_information(self._view.table(measures))

    def _plot_kinds(self) -> dict[str, Callable[..., Axes]]:
        return super()._plot_kinds() | {"effects": self._view._plot_effects}

    def subgroups(self, variables: Any) -> PooledTrial:
        if self._reports is None:
            raise InputError(
                "Subgroups need the trial reports, which these pooled imputations do not hold. "
                "Pool each report's subgroups() instead."
            )
        return PooledTrial(
            [each.subgroups(variables) for each in self._reports], None, self.alpha, "score"
        )

    @property
    def methods(self) -> str:
        return methods_text(
            self._view._outcomes.worded, filter(None, [self._view._describe().methods])
        )

    def save(
        self,
        path: str | os.PathLike[str],
        subgroups: Any = None,
        *,
        title: str | None = None,
        characteristics: Summary | None = None,
        harms: Any = None,
    ) -> None:
        suffix_of(path, REPORT_SUFFIXES)
        if isinstance(self._view, LevelsResult):
            raise InputError(
                "These are pooled subgroups. Pass them to save() of the pooled reports, or save "
                "their table()."
            )
        if characteristics is not None and not isinstance(characteristics, Summary):
            raise InputError(
                "A baseline table describes the values that were observed. Give characteristics= "
                "the characteristics() of a report on the data before they were imputed."
            )
        if subgroups is not None and not isinstance(subgroups, PooledTrial):
            subgroups = self.subgroups(subgroups)
        levels = [] if subgroups is None else [subgroups._view]
        if any(
            not isinstance(x, LevelsResult) or x._record.design() != self._record.design()
            for x in levels
        ):
            raise InputError(
                "These are not the subgroups of these reports. Make them with subgroups()."
            )
        summary = self._with_information(self._view._summary_for(title, is_paper=True))
        Paper(
            self._view, summary, characteristics=characteristics, levels=levels, harms=harms
        ).save(path)
