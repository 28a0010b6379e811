"""What a randomised trial found."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from switchrr.core.measures import TrialMeasureName
from switchrr.core.multiplicity import corrected
from switchrr.core.numerics.arrays import Array
from switchrr.data.formulas.formula import caller_names
from switchrr.errors import InputError, option
from switchrr.results.documents.blocks import Block, Heading, one_line
from switchrr.results.effects import chosen_row
from switchrr.results.forest_rows import Row
from switchrr.results.margins import margin_table
from switchrr.results.summary import REPORT_SUFFIXES, Summary, paragraphs, save_document
from switchrr.results.writing import suffix_of
from switchrr.trials.analysis.time_course import TimeCourse
from switchrr.trials.by_risk import RiskGroups
from switchrr.trials.layout import ReportLayout
from switchrr.trials.methods_text import methods_text
from switchrr.trials.missing_outcomes import MissingOutcomes
from switchrr.trials.outcomes import Outcomes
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
        return StackedAnalyses(labels, [analysis for _, analysis in pairs])

    @cached_property
    def _crude(self) -> StackedAnalyses:
        return StackedAnalyses(self._labels, [each.crude for each in self._outcomes])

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
        return methods_text(self._record)

    def save(
        self,
        path: str | os.PathLike[str],
        subgroups: Any = None,
        *,
        title: str | None = None,
        by_risk: Any = False,
    ) -> None:
        """Write the whole report to one file: tables, plots, warnings and the methods paragraph.

        The file holds no patient's data. For one table in another format, use ``table().save``.

        Parameters
        ----------
        path : path
            Ending in .html, or in .docx with the extra ``word``.
        subgroups : list or TrialSubgroups, optional
            What `subgroups` takes, or what it returned for this report.
        title : str, optional
        by_risk : bool or RiskGroups
            True adds the effect by baseline risk; so does what `by_risk` returned for this report.

        Examples
        --------
        >>> data = srr.datasets.load("indomethacin")
        >>> report = srr.trial("pancreatitis ~ age + risk", data, treatment="indomethacin")
        >>> report.save("report.docx", subgroups=["sex"], title="Rectal indomethacin after ERCP")
        """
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
        write_report(path, summary=self.summary(title=title), main=self, parts=parts)

    def summary(self, *, title: str | None = None) -> Summary:
        """Lay the report out for reading: the arms, the crude and adjusted measures, any margin."""
        margins = None if self._protocol.margin is None else self.margin_test()
        return self._layout.summary(
            self._describe().title if title is None else str(title), margins
        )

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

    def _time_courses(self, measure: str | None = None) -> list[TimeCourse]:
        """The course over time of each outcome with times, up to its last horizon."""
        timed = [each for each in self._outcomes if each.horizon is not None]
        last = {
            each.formula.text: each for each in sorted(timed, key=lambda each: each.horizon or 0)
        }
        texts = dict.fromkeys(each.formula.text for each in timed)
        return [
            TimeCourse(last[text].cohort, self._protocol.measure_or(measure), self.alpha)
            for text in texts
        ]

    def _pictures(self) -> Iterator[tuple[Axes, str]]:
        from switchrr.trials.plots.time_course import plot_time_course

        yield from super()._pictures()
        for course in self._time_courses():
            yield plot_time_course(course, None), "The risks and the effect over time"

    def _plot_kinds(self) -> dict[str, Callable[..., Axes]]:
        kinds, timed = super()._plot_kinds(), {"time": self._plot_time}
        if not self._record.is_timed:
            return kinds
        return kinds | timed if "outcome" in self._labels else timed | kinds

    def _plot_time(
        self, ax: Axes | None, row: int | None = None, measure: str | None = None
    ) -> Axes:
        from switchrr.trials.plots.time_course import plot_time_course

        courses = self._time_courses(measure)
        if row is None and len(courses) == 1:
            return plot_time_course(courses[0], ax)
        cohorts = [each.cohort for each in self._outcomes for _ in each.sample.arms.active]
        cohort = cohorts[chosen_row(self._effects, row)]
        if cohort.sample.follow_up is None:
            raise InputError(f"The outcome of row {row} has no times. Pick another.")
        return plot_time_course(replace(courses[0], cohort=cohort), ax)


def write_report(
    path: str | os.PathLike[str], summary: Summary, main: TrialResult, parts: Sequence[LevelsResult]
) -> None:
    """The main result and each further part have their tables and notes, and then their plots."""
    suffix_of(path, REPORT_SUFFIXES)
    blocks = [*summary._blocks(), *_pictures(main)]
    for part in parts:
        table = part._in_a_report()
        blocks += [Heading(one_line(table.title)), *table._body(), *_pictures(part)]
    methods = methods_text(main._record, [part._describe().methods for part in parts])
    save_document(path, [*blocks, Heading("Methods"), *paragraphs([methods])])


def _pictures(result: TrialResult) -> list[Block]:
    from switchrr.results.plots.images import as_picture

    return [as_picture(*each) for each in result._pictures()]
