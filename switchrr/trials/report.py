"""A randomised trial, analysed and reported in one call."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests

from switchrr.core.progress import with_progress
from switchrr.data.columns import as_frame, subset_of
from switchrr.data.formula import caller_names
from switchrr.data.request import Request
from switchrr.errors import InputError, check_alpha, check_choice, check_margin
from switchrr.results.effects import chosen_row, with_labels
from switchrr.results.forest_lines import Line
from switchrr.results.measures_table import RiskLimits, measures_table
from switchrr.results.summary import Summary
from switchrr.trials.layout import Layout
from switchrr.trials.methods_text import MULTIPLICITY, methods_text
from switchrr.trials.missing_outcomes import MissingOutcomes
from switchrr.trials.outcome import Outcome, about, pass_on
from switchrr.trials.plan import planned
from switchrr.trials.report_document import write_report
from switchrr.trials.result import Outcomes, TrialResult, stacked
from switchrr.trials.subgroups import TrialSubgroups
from switchrr.trials.time_course import TimeCourse

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def trial(
    formula: str | Sequence[str] | Mapping[str, str],
    data: Any,
    *,
    treatment: Hashable,
    control: Any = None,
    event: Any = None,
    trials: Hashable = None,
    freq_weights: Hashable = None,
    weights: Hashable = None,
    cluster: Hashable = None,
    missing: str = "drop",
    subset: Any = None,
    alpha: float = 0.05,
    margin: float | None = None,
    multiplicity: str | None = None,
    horizon: float | Sequence[float] | None = None,
    censored: Any = None,
) -> TrialReport:
    """Analyse a randomised trial: counts by arm, and every usual measure, crude and adjusted.

    The adjusted estimates are those of the robust fit, so they hold even if the formula describes
    the risk badly. For treatment that was not randomised, use `doubly_robust`.

    Parameters
    ----------
    formula : str, list of str, or dict of str
        ``"outcome ~ covariates"``, or ``"outcome ~ 1"`` for no adjustment. A list gives a row for
        each outcome, and each drops its own incomplete rows. A dict's keys label the outcomes. A
        formula runs code, so take it only from someone you trust. If patients were followed for
        unequal times, the outcome is ``Surv(time, status)``.
    data, treatment, control, event, trials, freq_weights, weights, subset
        As in `glm`.
    missing : {"drop", "raise", "indicator"}
        What to do with a row that lacks a value. "indicator" keeps the patients who lack only
        covariates. It is valid for covariates that were measured before randomisation.
    cluster : str, optional
        A column of clusters, such as the practices that were randomised.
    alpha : float
        Intervals have the level 1 − alpha.
    margin : float, optional
        A value of θ to test against, as for non-inferiority. `convert` gives it from an RR or RD.
    multiplicity : {"holm", "bonferroni", "fdr_bh", "fdr_by"}, optional
        Adds ``p_adjusted``, over all outcomes and arms. The intervals stay as they are.
    horizon : float or list of float, optional
        For ``Surv``, the time by which risks are compared. A list gives a row for each.
    censored : optional
        The status of a censored patient. 0, False, "no", "censored" and "alive" are recognised.
        A status that is neither this nor `event` is a competing event.

    Returns
    -------
    TrialReport

    Examples
    --------
    >>> data = srr.datasets.load("indomethacin")
    >>> report = srr.trial("pancreatitis ~ age + risk", data, treatment="indomethacin")
    >>> report.effects()[["theta", "conf_low", "conf_high"]].round(2)
       theta  conf_low  conf_high
    0  -0.48     -0.66       -0.2
    >>> report.save("report.html", subgroups=["sex"])
    """
    check_alpha(alpha)
    check_choice("missing", missing, ["drop", "raise", "indicator"])
    if margin is not None:
        check_margin(margin)
    if multiplicity is not None:
        check_choice("multiplicity", multiplicity, MULTIPLICITY)
    # Subgroups read other columns later, and must find them as they are now.
    given = as_frame(data)
    frame = subset_of(given, subset).copy()
    request = Request(
        {},
        treatment,
        control,
        event,
        trials,
        freq_weights,
        weights,
        cluster=cluster,
        missing="drop" if missing == "indicator" else missing,
        fills_covariates=missing == "indicator",
        names=caller_names(),
    )
    by_label, keys, record = {}, {}, list[str]()
    for label, key, own in with_progress(
        [*planned(formula, horizon, censored, request)], "Outcomes"
    ):
        subject, keys[label] = str(label) * bool(key), key
        with about(subject):
            outcome = Outcome(frame, own, alpha)
        pass_on(subject, [*outcome.flow.absent_arms(), *outcome.adjusted.warnings], record)
        of_crude = [
            each for each in outcome.crude.warnings if each not in outcome.adjusted.warnings
        ]
        pass_on(f"{subject}, crude" if subject else "Crude", of_crude, record)
        by_label[label] = outcome
    return TrialReport(Outcomes(by_label, keys, len(given)), margin, multiplicity, record)


class TrialReport(TrialResult):
    """What a trial found. ``effects()`` holds the adjusted θ of each outcome and active arm.

    Attributes
    ----------
    counts : DataFrame
        For each outcome and arm the ``events`` and the patients ``analysed``, unweighted; and those
        left out, as ``missing_outcome`` or, for any other value, ``missing_other``. A cluster
        trial adds the ``clusters`` analysed. An outcome with times adds those ``censored`` before
        the horizon, those still ``at_risk`` at it, and any ``competing`` events.

    Examples
    --------
    >>> data = srr.datasets.load("indomethacin")
    >>> srr.trial("pancreatitis ~ age + risk", data, treatment="indomethacin").counts
       indomethacin  events  analysed  missing_outcome  missing_other
    0             0      52       307                0              0
    1             1      27       295                0              0
    """

    _title = "Trial report"

    def __init__(
        self,
        outcomes: Outcomes,
        margin: float | None,
        multiplicity: str | None,
        warnings: list[str],
    ) -> None:
        self._outcomes, self._margin, self._multiplicity = outcomes, margin, multiplicity
        labels = stacked(outcomes.labels(label, each.adjusted) for label, each in outcomes.items())
        super().__init__(labels, [each.adjusted for each in outcomes], warnings)
        if multiplicity is not None:
            p_values = self._effects["p_value"].fillna(1)
            adjusted = multipletests(p_values, method=multiplicity)[1]
            self._effects["p_adjusted"] = np.where(
                self._effects["p_value"].isna(), np.nan, adjusted
            )
        self.counts = outcomes.counts()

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
        parts = [
            (self._outcomes.labels(label, analysis).assign(analysis=name), analysis)
            for label, outcome in self._outcomes.items()
            for name, analysis in [("crude", outcome.crude), ("adjusted", outcome.adjusted)]
        ]
        effects = stacked(analysis.effects for _, analysis in parts)
        return measures_table(
            with_labels(stacked(labels for labels, _ in parts), dict(effects.items())),
            RiskLimits.joined(analysis.limits for _, analysis in parts),
        )

    def margin_test(self, margin: float | None = None) -> pd.DataFrame:
        """Test each adjusted θ against a margin, as for non-inferiority.

        Parameters
        ----------
        margin : float, optional
            A value of θ. By default the one that `trial` was given.

        Returns
        -------
        DataFrame
            As from `SwitchGLMResults.margin_test`. If the event is bad, a ``p_below`` under 0.025
            shows non-inferiority; if it is good, read ``p_above``.

        Examples
        --------
        >>> data = srr.datasets.load("indomethacin")
        >>> report = srr.trial("pancreatitis ~ risk", data, treatment="indomethacin")
        >>> report.margin_test(-0.1).p_below.round(3).item()
        0.006
        """
        given = self._margin if margin is None else margin
        if given is None:
            raise InputError("Give the margin, as a value of θ, here or to trial.")
        check_margin(given)
        with about(""):
            return self._labelled(each.margin_tests(given) for each in self._analyses)

    def subgroups(self, variables: Any) -> TrialSubgroups:
        """Estimate θ in subgroups, and test for interaction, taking each variable by itself.

        The estimates are adjusted for the formula's covariates. A patient who lacks one of the
        variables is left out of that variable's rows alone.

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
        0       sex  female  -0.51
        1       sex    male  -0.34
        2  age > 45   False  -0.50
        3  age > 45    True  -0.46
        """
        return TrialSubgroups(self._outcomes, variables, caller_names())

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
        return MissingOutcomes(self._outcomes, self._margin)

    @property
    def methods(self) -> str:
        """A paragraph for a paper's methods, which describes this analysis."""
        return methods_text(self._outcomes, self._margin, self._multiplicity, [])

    def save(
        self, path: str | os.PathLike[str], subgroups: Any = None, *, title: str | None = None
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

        Examples
        --------
        >>> data = srr.datasets.load("indomethacin")
        >>> report = srr.trial("pancreatitis ~ age + risk", data, treatment="indomethacin")
        >>> report.save("report.docx", subgroups=["sex"], title="Rectal indomethacin after ERCP")
        """
        sections: list[tuple[Summary, TrialResult]] = [(self.summary(title=title), self)]
        if subgroups is not None:
            if not isinstance(subgroups, TrialSubgroups):
                subgroups = self.subgroups(subgroups)
            if subgroups._outcomes is not self._outcomes:
                raise InputError(
                    "These subgroups are of another report. Name their columns instead."
                )
            sections.append((replace(subgroups.table(), notes=subgroups._notes()), subgroups))
        variables = [] if subgroups is None else list(subgroups._variables)
        methods = methods_text(self._outcomes, self._margin, self._multiplicity, variables)
        write_report(path, sections, methods, self._time_courses())

    def summary(self, *, title: str | None = None) -> Summary:
        """Lay the report out for reading: the arms, the crude and adjusted measures, any margin."""
        margins = None if self._margin is None else self.margin_test()
        return self._layout.summary(self._title if title is None else str(title), margins)

    def table(self, measures: str | Sequence[str] | None = None) -> Summary:  # type: ignore[override]
        """Lay the estimates out for a paper, as in `ThetaResult.table`.

        One outcome gets its crude and adjusted measures side by side. A list of outcomes gets a
        row each, with its counts and its adjusted θ, RR and RD.
        """
        return self._layout.table(measures)

    @property
    def _layout(self) -> Layout:
        return Layout(
            self._outcomes,
            self._effects,
            self._multiplicity,
            self._sparse_notes(),
            list(self.warnings),
        )

    def _brief(self) -> Summary:
        return self.table(["theta", "rr"]) if self._outcomes.is_list else self.summary()

    def _lines(self) -> list[Line]:
        return self._layout.lines()

    def _plot_notes(self) -> list[str]:
        return [self._outcomes.caption()]

    def _time_courses(self) -> list[TimeCourse]:
        """One for each outcome with times, up to its last horizon."""
        timed = [each for each in self._outcomes if each.horizon is not None]
        last = {
            each.formula.text: each for each in sorted(timed, key=lambda each: each.horizon or 0)
        }
        texts = dict.fromkeys(each.formula.text for each in timed)
        return [TimeCourse(last[text].sample, self.alpha) for text in texts]

    def _plot_kinds(self) -> dict[str, Callable[..., Axes]]:
        kinds, timed = super()._plot_kinds(), {"time": self._plot_time}
        if not self._outcomes.is_timed:
            return kinds
        return kinds | timed if "outcome" in self._labels else timed | kinds

    def _plot_time(self, ax: Axes | None, row: int | None = None) -> Axes:
        from switchrr.plots.time_course import plot_time_course

        courses = self._time_courses()
        if row is None and len(courses) == 1:
            return plot_time_course(courses[0], ax)
        samples = [each.sample for each in self._outcomes for _ in each.sample.arms.active]
        sample = samples[chosen_row(self._effects, row)]
        if sample.follow_up is None:
            raise InputError(f"The outcome of row {row} has no times. Pick another.")
        return plot_time_course(TimeCourse(sample, self.alpha), ax)
