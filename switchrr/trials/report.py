"""What a randomised trial found."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from switchrr.core.measures import TrialMeasureName
from switchrr.core.multiplicity import corrected
from switchrr.core.numerics.arrays import Array
from switchrr.data.formulas.formula import caller_names
from switchrr.errors import InputError, option
from switchrr.results.effects import chosen_row
from switchrr.results.forest_rows import Row
from switchrr.results.margins import margin_table
from switchrr.results.summary import REPORT_SUFFIXES, Summary
from switchrr.results.writing import suffix_of
from switchrr.trials.analysis.outcome import Outcome
from switchrr.trials.analysis.time_course import TimeCourse
from switchrr.trials.by_risk import RiskGroups
from switchrr.trials.characteristics import characteristics_table
from switchrr.trials.harms.result import AdverseEvents
from switchrr.trials.imputed import PooledTrial
from switchrr.trials.layout import ReportLayout
from switchrr.trials.methods_text import methods_text
from switchrr.trials.missing_outcomes import MissingOutcomes
from switchrr.trials.outcomes import Outcomes
from switchrr.trials.paper import Paper
from switchrr.trials.result import LevelsResult, TrialResult
from switchrr.trials.stack import StackedAnalyses
from switchrr.trials.subgroups import TrialSubgroups

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class TrialReport(TrialResult):
    """What a trial found. ``effects()`` holds the adjusted θ of each outcome and active arm.

    Attributes
    ----------
    counts : DataFrame
        For each outcome and arm the ``events`` and the patients ``analysed``, unweighted; and those
        left out, as ``missing_outcome`` or, for any other value, ``missing_other``. A cluster
        trial adds the ``clusters`` analysed. An outcome with times adds those ``censored`` before
        the horizon, those still ``at_risk`` at it, and any ``competing`` events. Under
        ``if_missing=``, those in ``missing_outcome`` are counted as analysed too.

    Examples
    --------
    >>> data = srr.datasets.load("indomethacin")
    >>> srr.trial("pancreatitis ~ age + risk", data, treatment="indomethacin").counts
       indomethacin  events  analysed  missing_outcome  missing_other
    0             0      52       307                0              0
    1             1      27       295                0              0
    """

    def __init__(self, outcomes: Outcomes, frame: pd.DataFrame, warnings: list[str]) -> None:
        self._outcomes, self._frame = outcomes, frame
        super().__init__(outcomes.adjusted_labels, [each.adjusted for each in outcomes], warnings)

    @cached_property
    def counts(self) -> pd.DataFrame:
        """Who was analysed, and who was left out."""
        return self._outcomes.counts.copy()

    def flow(self) -> pd.DataFrame:
        """Account for every patient, arm by arm, from randomisation to the analysis.

        Returns
        -------
        DataFrame
            ``arm``, ``stage`` and ``patients``, after any outcome and horizon.
            The first stage is "randomised" and the last "analysed". Between them are the reasons
            for which anybody was left out, each patient under the first that applies: "missing
            outcome", "missing covariate", "missing design variable" (a cluster, weight or
            stratum), "zero weight", and "no concurrent arm" (in a stratum of ``allocation=``).
            Rows of the data that name no arm come last, as "missing arm". Censored patients are
            analysed. The counts are not weighted, and are of the rows that ``subset=`` picked.
            ``plot("flow")`` draws them as a CONSORT diagram.

        Examples
        --------
        >>> data = srr.datasets.load("licorice")
        >>> srr.trial("cough_4h > 0 ~ 1", data, treatment="gargle", control="sugar").flow()
                arm            stage  patients
        0     sugar       randomised       117
        1     sugar  missing outcome         1
        2     sugar         analysed       116
        3  licorice       randomised       118
        4  licorice  missing outcome         1
        5  licorice         analysed       117
        """
        rows = [
            self._outcomes.keys[outcome.label] | {"arm": arm.arm, "stage": stage, "patients": n}
            for outcome in self._record.outcomes
            for arm in outcome.flow
            for stage, n in {
                "randomised": arm.randomised,
                **arm.left_out,
                "analysed": arm.analysed,
            }.items()
        ]
        return pd.DataFrame(rows)

    def characteristics(self, columns: Any) -> Summary:
        """Describe everyone who was randomised, by arm and overall: a paper's first table.

        It has no p-values, since any difference between randomised arms is chance.

        Parameters
        ----------
        columns : list or dict
            Text, categories and whole numbers with up to five values are counted by level; of yes
            and no, only yes is shown. Other numbers get their mean and SD, or their median and
            quartiles if their skewness is beyond ±1. To choose for yourself, give a dict of the
            columns with "mean", "median", "levels" or None.

        Returns
        -------
        Summary
            Print it, or save it as text, HTML, LaTeX, Markdown, CSV or Word.

        Examples
        --------
        >>> data = srr.datasets.load("pbc")
        >>> report = srr.trial("died ~ 1", data, treatment="arm")
        >>> report.characteristics(["age", "bili"]).tables[0].iloc[:, [0, -1]].to_numpy().tolist()
        [['age, mean (SD)', '50.0 (10.6)'], ['bili, median (quartiles)', '1.4 (0.8 to 3.4)']]
        """
        return characteristics_table(self._outcomes, self._frame, columns)

    @cached_property
    def _further_p_values(self) -> dict[str, Array]:
        if (method := self._protocol.multiplicity) is None:
            return {}
        return {"p_adjusted": corrected(self._comparison.p_to_correct(), method)}

    def measures(self) -> pd.DataFrame:
        """Return the two risks and every usual measure of effect, crude and adjusted.

        Returns
        -------
        DataFrame
            As from any other ``measures()``, with the column ``analysis``: "crude" or "adjusted".
            Both are of the same patients, and are equal if the formula has no covariates.

        Examples
        --------
        >>> data = srr.datasets.load("indomethacin")
        >>> report = srr.trial("pancreatitis ~ age + risk", data, treatment="indomethacin")
        >>> report.measures().query("measure == 'rr'").round(2)
            analysis measure  estimate  conf_low  conf_high
        3      crude      rr      0.54      0.35       0.83
        10  adjusted      rr      0.52      0.34       0.80
        """
        return self._crude_and_adjusted.measures()

    @cached_property
    def _crude_and_adjusted(self) -> StackedAnalyses:
        pairs = [
            (label, analysis)
            for label, outcome in self._outcomes.items()
            for analysis in (outcome.crude, outcome.adjusted)
        ]
        labels = self._outcomes.labels(pairs, analysis=["crude", "adjusted"] * len(self._analyses))
        return self._outcomes.stacked(labels, [analysis for _, analysis in pairs])

    @cached_property
    def _crude(self) -> StackedAnalyses:
        return self._outcomes.stacked(self._labels, [each.crude for each in self._outcomes])

    def margin_test(
        self, margin: float | None = None, measure: TrialMeasureName | None = None
    ) -> pd.DataFrame:
        """Test each adjusted effect against a margin, by the test behind its interval.

        Parameters
        ----------
        margin : float, optional
            A value of `measure`. By default the one that `trial` was given.
        measure : {"theta", "rr", "rd", "or"}, optional
            By default the report's.

        Returns
        -------
        DataFrame
            ``theta``, ``margin`` and the two-sided ``p_value``; the one-sided ``p_below`` and
            ``p_above``; then the ``measure``, with its ``estimate`` and limits. If the event is
            bad, a ``p_below`` under 0.025 shows non-inferiority; if it is good, read ``p_above``.
            Under ``multiplicity=``, go by ``p_adjusted``, ``p_below_adjusted`` and
            ``p_above_adjusted``.

        Examples
        --------
        >>> data = srr.datasets.load("indomethacin")
        >>> report = srr.trial("pancreatitis ~ risk", data, treatment="indomethacin")
        >>> report.margin_test(0.9, "rr")[["estimate", "conf_high", "p_below"]].round(3)
           estimate  conf_high  p_below
        0     0.524      0.804    0.006
        """
        return margin_table(
            self._record, self._effects, self._comparison, self._stack.estimates, margin, measure
        )

    def subgroups(self, variables: Any) -> TrialSubgroups:
        """Estimate the effect in subgroups, and test for interaction, one variable at a time.

        The estimates are adjusted for the formula's covariates, and the test is on the report's
        measure. A patient who lacks one of the variables is left out of that variable's rows alone.

        Parameters
        ----------
        variables : str, list or dict
            Columns, or expressions such as ``"age > 65"`` and ``"pd.qcut(age, 3)"``. A dict's keys
            are the headings.

        Returns
        -------
        TrialSubgroups

        Examples
        --------
        >>> data = srr.datasets.load("indomethacin")
        >>> report = srr.trial("pancreatitis ~ age + risk", data, treatment="indomethacin")
        >>> report.subgroups(["sex", "age > 45"]).effects()[["variable", "level", "theta"]].round(2)
           variable   level  theta
        0       sex  female  -0.52
        1       sex    male  -0.34
        2  age > 45   False  -0.50
        3  age > 45    True  -0.46
        """
        return TrialSubgroups(self._outcomes, self._frame, variables, caller_names())

    def by_risk(self, groups: int = 4, score: Hashable = None, rng: Any = None) -> RiskGroups:
        """Estimate the effect in groups of baseline risk, and ask whether θ is the same in all.

        Parameters
        ----------
        groups : int
            How many, of about equal size.
        score : str, optional
            A column that holds a published risk score, which rises with the risk. By default a
            score is cross-fitted from the formula's covariates, over nine splits of the patients.
        rng : int or Generator, optional
            For those splits. Without it the seed is 0, so the result is always the same.

        Returns
        -------
        RiskGroups

        Examples
        --------
        >>> data = srr.datasets.load("indomethacin")
        >>> report = srr.trial("pancreatitis ~ age + risk", data, treatment="indomethacin")
        >>> report.by_risk().verdict
        'The effect is too small, or the events too few, to tell θ from the survival ratio, ...'
        """
        return RiskGroups(self._outcomes, self._frame, groups, score, rng)

    def missing(self) -> MissingOutcomes:
        """Redo the analysis with all missing outcomes going for the treatment, and against it.

        Patients who were censored before the horizon count as missing.

        Returns
        -------
        MissingOutcomes
            Its ``plot()`` shows the tipping points between those extremes.

        Examples
        --------
        >>> data = srr.datasets.load("licorice")
        >>> report = srr.trial("cough_4h > 0 ~ 1", data, treatment="gargle", control="sugar")
        >>> report.missing().effects()[["scenario", "theta"]].round(2)
                               scenario  theta
        0                   as analysed  -0.29
        1  fewest events with treatment  -0.31
        2    most events with treatment  -0.26
        """
        return MissingOutcomes(self._outcomes)

    @property
    def methods(self) -> str:
        """A paragraph for a paper's methods, which describes this analysis."""
        return methods_text(self._outcomes.worded)

    def save(
        self,
        path: str | os.PathLike[str],
        subgroups: Any = None,
        *,
        title: str | None = None,
        by_risk: Any = False,
        characteristics: Any = None,
        missing: Any = False,
        harms: AdverseEvents | None = None,
    ) -> None:
        """Write the whole report to one file, in the order of a paper.

        That is the methods, the flow of patients, their characteristics, the outcomes, subgroups,
        missing outcomes and harms. The file holds no patient's data. For one table in another
        format, use ``table().save``.

        Parameters
        ----------
        path : path
            Ending in .html, or in .docx with the extra ``word``.
        subgroups : list or TrialSubgroups, optional
            What `subgroups` takes, or what it returned for this report.
        title : str, optional
        by_risk : bool or RiskGroups
            True adds the effect by baseline risk; so does what `by_risk` returned for this report.
        characteristics : list, dict or Summary, optional
            What `characteristics` takes, or what it returned.
        missing : bool
            True adds how far the missing outcomes could change the result.
        harms : AdverseEvents, optional
            From `adverse_events`, with the same arms.

        Examples
        --------
        >>> data = srr.datasets.load("indomethacin")
        >>> report = srr.trial("pancreatitis ~ age + risk", data, treatment="indomethacin")
        >>> report.save("report.docx", subgroups=["sex"], characteristics=["age", "sex"])
        """
        suffix_of(path, REPORT_SUFFIXES)
        parts: list[LevelsResult] = []
        if subgroups is not None:
            is_made = isinstance(subgroups, TrialSubgroups)
            parts.append(subgroups if is_made else self.subgroups(subgroups))
        if by_risk is not None and by_risk is not False:
            if by_risk is not True and not isinstance(by_risk, RiskGroups):
                raise InputError(
                    f"{option.by_risk} takes True, or what report.by_risk(...) returned."
                )
            parts.append(self.by_risk() if by_risk is True else by_risk)
        if any(part._outcomes is not self._outcomes for part in parts):
            raise InputError("These groups are of another report. Make them from this one.")
        if characteristics is not None and not isinstance(characteristics, Summary):
            characteristics = self.characteristics(characteristics)
        Paper(
            self,
            self._summary_for(title, is_paper=True),
            flow=self._flow_pictures(),
            characteristics=characteristics,
            levels=parts,
            missing=self._missing_in_a_report(missing),
            harms=harms,
        ).save(path)

    def _missing_in_a_report(self, missing: Any) -> MissingOutcomes | str | None:
        if isinstance(missing, MissingOutcomes) and missing._outcomes is self._outcomes:
            return missing
        if not isinstance(missing, bool | np.bool_ | None):
            raise InputError(
                "In save, missing= takes True, or what this report's missing() returned."
            )
        if missing and not any(each.flow.is_unknown.any() for each in self._outcomes):
            return "No outcome was missing or censored."
        return self.missing() if missing else None

    def _flow_pictures(self) -> Iterator[tuple[Axes, str]]:
        yield self._plot_flow(None), "The patients of each arm, from randomisation to the analysis"

    def _plot_flow(self, ax: Axes | None, row: int | None = None) -> Axes:
        """By default that of the first outcome."""
        from switchrr.trials.plots.flow import plot_flow

        labels = [label for label, each in self._outcomes.items() for _ in each.sample.arms.active]
        return plot_flow(
            self._outcomes,
            labels[0 if row is None else chosen_row(self._effects.fillna({"theta": 0}), row)],
            ax,
        )

    def _pooled_kind(self) -> Any:
        return PooledTrial

    def _pooled_with(self, imputed: Sequence[TrialReport], outcomes: Outcomes) -> TrialReport:
        """This report over all imputations, given the outcomes that were pooled."""
        return TrialReport(outcomes, pd.DataFrame(), [])

    def summary(self, *, title: str | None = None) -> Summary:
        """Lay the report out for reading: the arms, the crude and adjusted measures, any margin."""
        return self._summary_for(title)

    def _summary_for(self, title: str | None, is_paper: bool = False) -> Summary:
        margins = None if self._protocol.margin is None else self.margin_test()
        title = self._describe().title if title is None else str(title)
        return self._layout.summary(title, margins, is_paper)

    def table(self, measures: str | Sequence[str] | None = None) -> Summary:  # type: ignore[override]
        """Lay the estimates out for a paper, as in `ThetaResult.table`.

        One outcome gets its crude and adjusted measures side by side. A list of outcomes gets a
        row each, with its counts and its adjusted θ, RR and RD. The report's measure comes first.
        """
        return self._layout.table(None if measures is None else self._shown(measures))

    @property
    def _layout(self) -> ReportLayout:
        return ReportLayout(
            self._outcomes,
            crude=self._crude,
            adjusted=self._stack,
            corrected=self._further_p_values,
            notes=self._sparse_notes(),
            warnings=list(self.warnings),
        )

    def _brief(self) -> Summary:
        return super()._brief() if self._outcomes.is_list else self.summary()

    def _forest(self, measure: str) -> tuple[list[Row], list[str]]:
        return self._layout.forest_rows(measure), [self._outcomes.caption()]

    def _timed_outcomes(self) -> list[Outcome]:
        """Each outcome with times, at its last horizon."""
        timed = [each for each in self._outcomes if each.horizon is not None]
        last = {
            each.formula.text: each for each in sorted(timed, key=lambda each: each.horizon or 0)
        }
        return [last[text] for text in dict.fromkeys(each.formula.text for each in timed)]

    def _pictures(self) -> Iterator[tuple[Axes, str]]:
        yield from super()._pictures()
        for outcome in [] if self._outcomes.n_imputations else self._timed_outcomes():
            yield self._draw_time(outcome, None), "The risks and the effect over time"

    def _plot_kinds(self) -> dict[str, Callable[..., Axes]]:
        kinds, timed = super()._plot_kinds() | {"flow": self._plot_flow}, {"time": self._plot_time}
        if not self._record.is_timed:
            return kinds
        return kinds | timed if "outcome" in self._labels else timed | kinds

    def _plot_time(
        self, ax: Axes | None, row: int | None = None, measure: str | None = None
    ) -> Axes:
        if row is None and len(timed := self._timed_outcomes()) == 1:
            return self._draw_time(timed[0], ax, measure)
        outcomes = [each for each in self._outcomes for _ in each.sample.arms.active]
        outcome = outcomes[chosen_row(self._effects, row)]
        if outcome.horizon is None:
            raise InputError(f"The outcome of row {row} has no times. Pick another.")
        return self._draw_time(outcome, ax, measure)

    def _draw_time(self, outcome: Outcome, ax: Axes | None, measure: str | None = None) -> Axes:
        from switchrr.trials.plots.time_course import TimeWords, plot_time_course

        names = self._outcomes.names
        arm_name = partial(names.labels.level, outcome.sample.arms.column)
        words = TimeWords(
            names.event_in_full(outcome), names.time(outcome), names.arms.column, arm_name
        )
        course = TimeCourse(outcome.cohort, self._protocol.measure_or(measure), self.alpha)
        return plot_time_course(course, words, ax)
