"""The methods that every estimate of θ has."""

from __future__ import annotations

import os
from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import pandas as pd
from numpy.typing import ArrayLike

from switchrr.core.numerics.arrays import Array
from switchrr.data.coding import level_key
from switchrr.data.columns import as_frame, column, risks_in
from switchrr.data.record import AnalysisRecord
from switchrr.errors import (
    DataWarning,
    InputError,
    SwitchWarning,
    doubt_in,
    in_any_case,
    listing,
    option,
    refusing_unknown,
)
from switchrr.formatting import level
from switchrr.results import paper_tables as paper
from switchrr.results.description import Description, RowNames, SampledRisks
from switchrr.results.effects import chosen_row, labels_of, row_labels
from switchrr.results.individual_risks import (
    Pairing,
    names_a_column,
    pair_with_baselines,
    pair_with_patients,
    risks_table,
)
from switchrr.results.meaning import GENERAL_MEANING, meaning
from switchrr.results.measure_comparison import EffectFunctions, compare_measures
from switchrr.results.patient_rows import PatientRows, rows_by_label
from switchrr.results.summary import Printable, Summary
from switchrr.results.writing import write_atomically

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_UNDER_A_TABLE = (
    "Formula",
    "Outcome",
    "Event",
    "Treatment",
    "Sampling weights",
    "Clusters",
    "Population",
    "Method",
    "Published",
)


class ThetaResult(Printable):
    """What every result that estimates θ can do.

    Attributes
    ----------
    warnings : list of str
        The statistical trouble that was met. The summary repeats it.
    alpha : float
        Intervals have the level 1 − alpha.

    Examples
    --------
    >>> isinstance(srr.two_by_two(27, 295, 52, 307), srr.ThetaResult)
    True
    """

    warnings: list[str]
    alpha: float = 0.05
    _effects: pd.DataFrame
    _record = AnalysisRecord()

    def effects(self) -> pd.DataFrame:
        """Return θ with its interval.

        Returns
        -------
        DataFrame
            Identifying columns, then ``theta``, ``std_error``, ``conf_low``, ``conf_high``,
            ``p_value``, ``regime``, ``ratio`` (the RR or SR) and ``method``. The interval is
            not θ ± 1.96 standard errors, and that one would be wrong.

        Examples
        --------
        >>> srr.two_by_two(27, 295, 52, 307).effects()[["theta", "conf_low", "conf_high"]].round(3)
           theta  conf_low  conf_high
        0  -0.46    -0.651     -0.168
        """
        return self._effects.copy()

    @abstractmethod
    def _control_risks(self) -> Array:
        """The study's risk without treatment, for each row of `effects`."""

    @abstractmethod
    def _describe(self, in_full: bool = False) -> Description:
        """Describe the result. Its further tables and notes are worked out only `in_full`."""

    def _against_theta(self, row: int) -> list[str]:
        """Warnings for one who would carry a row's θ to other baseline risks."""
        return []

    def _against_answer(self, row: int) -> list[str]:
        """The same for the measure from which the patient's page gives its answer."""
        return self._against_theta(row)

    def summary(self, *, title: str | None = None) -> Summary:
        """Lay the result out for reading: what was analysed, θ, and what it means.

        Parameters
        ----------
        title : str, optional

        Returns
        -------
        Summary

        Examples
        --------
        >>> srr.two_by_two(27, 295, 52, 307).summary().notes[0]
        'θ = −0.46 (95% CI −0.65 to −0.17): on balance, treatment prevents the event in 46% ...'
        """
        return self._summary(self.effects(), self.alpha, self._describe(in_full=True), title)

    def _summary(
        self,
        effects: pd.DataFrame,
        alpha: float,
        about: Description,
        title: str | None,
    ) -> Summary:
        if about.labels is not None:
            effects = pd.concat([about.labels, effects.loc[:, "theta":]], axis=1)
        single = len(effects) == 1 and effects["theta"].notna().all()
        theta, low, high = effects[["theta", "conf_low", "conf_high"]].iloc[0]
        return Summary(
            about.title if title is None else str(title),
            about.facts | {"Intervals": level(alpha)},
            {"Effect" if single else "Effects": effects} | about.tables,
            [meaning(theta, low, high, alpha) if single else GENERAL_MEANING, *about.notes],
            list(self.warnings),
        )

    def table(self, measures: str | Sequence[str] | None = None, **options: Any) -> Summary:
        """Lay the estimates out for a paper, each in one cell with its interval.

        Parameters
        ----------
        measures : list of str, optional
            Those of "risk1", "risk0", "theta", "rr", "rd", "or" and "nnt" to show. By default
            all for one comparison, and θ, RR and RD for several. A result without ``measures()``
            has "theta" and "ratio", the RR or SR.
        **options
            Passed to ``effects``.

        Returns
        -------
        Summary
            Print it, or save it as text, HTML, LaTeX, Markdown, CSV or Word.

        Examples
        --------
        >>> print(srr.two_by_two(27, 295, 52, 307).table(["rr", "nnt"]))
        Switch relative risk
        ====================
        <BLANKLINE>
                                                   estimate (95% CI)
        Events/patients, treated  27/295
        Events/patients, control  52/307
        Risk ratio                 0.54 (0.35 to 0.83)
        Number needed to treat    12.8 (7.6 to 41.1) to prevent one
        p                          0.005
        ...
        """
        about = self._describe()
        others, counts = cast(Any, self).measures() if about.has_measures else None, about.counts
        count_notes = paper.notes_on_counts(
            self._record.is_weighted and counts is not None, about.count_notes
        )
        alpha = options.get("alpha", self.alpha)
        with refusing_unknown(options, "The table of this result"):
            estimates = paper.TableFigures.of(self.effects(**options), others, alpha)
        labels = estimates.labels if about.labels is None else about.labels
        estimates = replace(estimates, labels=labels, wording=about.wording)
        runs_down = len(estimates.labels) == 1 and others is not None
        if measures is None:
            usual = paper.ALL if runs_down else paper.USUAL_MEASURES
            measures = ["theta", "ratio"] if others is None else usual
        names = paper.measure_names(measures, estimates.values)
        if runs_down:
            arms = {} if counts is None else paper.counts_down(counts, 0, about.wording)
            table = paper.down({"estimate": arms | estimates.lines(names, 0)}, alpha)
        else:
            by_arm = (
                {}
                if counts is None
                else paper.counts_across(counts, not count_notes, about.wording)
            )
            table = estimates.across(by_arm, estimates.columns(names), estimates.tests())
        notes = paper.explanations(names, runs_down, about.wording) + count_notes
        facts = {name: text for name, text in about.facts.items() if name in _UNDER_A_TABLE}
        return Summary(
            about.title, facts | self._dropped_rows(), {"": table}, notes, list(self.warnings)
        )

    def individualize(
        self, baseline: ArrayLike, *, paired: bool = False, **options: Any
    ) -> pd.DataFrame:
        """Apply each θ to one or many baseline risks, or each patient's θ to their own risk.

        Parameters
        ----------
        baseline : float, array, Series or str
            Risks without treatment, taken as known. Or the name of a column of such risks in the
            table of patients that ``at=`` gives. Each patient then gets the θ of their own
            modifiers, stratum or subgroup, in a row that has their index. A patient who lacks a
            value gets NaN.
        paired : bool
            By default every θ is applied to every baseline. If True, each θ gets its own: from a
            Series or dict by its label, or from a list by position.
        **options
            Passed to ``effects``, such as ``at=`` for a regression. If a continuous modifier gives
            each of many patients their own θ, ``ci="delta"`` is much faster than the default.

        Returns
        -------
        DataFrame
            Columns that say which θ each row is from, and that ``theta`` itself. Then the
            ``risk`` if treated, the absolute ``change`` and ``nnt``, the number to treat for one
            event fewer or more, each with ``_low`` and ``_high`` limits. When the interval
            crosses the null, ``nnt_high`` is infinite and ``nnt_opposite`` is the limit in the
            other direction. ``reading`` says it in words.

        Examples
        --------
        >>> table = srr.two_by_two(27, 295, 52, 307).individualize(0.05)
        >>> table.risk.round(3).item(), table.reading.item()
        (0.027, '1 fewer per 43.5 treated (1 fewer per 30.7 to 1 fewer per 119)')

        >>> trial = srr.datasets.load("indomethacin")
        >>> strata = srr.stratified("pancreatitis ~ sex", trial, treatment="indomethacin")
        >>> patients = {"sex": ["male", "female"], "score": [0.30, 0.05]}
        >>> strata.individualize("score", at=patients)[["sex", "baseline", "risk"]].round(3)
              sex  baseline   risk
        0    male      0.30  0.212
        1  female      0.05  0.025
        """
        pairs = self._pairing(baseline, paired, options)
        return risks_table(pairs.labels, pairs.risk0, pairs.thetas())

    def _pairing(self, baseline: Any, paired: bool, options: dict[str, Any]) -> Pairing:
        """Put each baseline risk that `individualize` is given beside the effect for it."""
        if not names_a_column(baseline):
            pairs = pair_with_baselines(self._effects_to_apply(**options), baseline, paired)
            return pairs._replace(at=options.get("at"))
        if options.get("at") is None:
            raise InputError(
                f"{option.baseline(baseline)} names a column, so give the table of patients that "
                "has it, as at=patients. Or give the risks as numbers, such as 0.05."
            )
        if paired:
            raise InputError("Each patient of at= gets their own θ already. Leave paired= out.")
        patients = as_frame(options["at"], "at")
        if not len(patients):
            raise InputError("The table in at= has no patients.")
        risks = risks_in(column(patients, baseline, f"{option.baseline}"), patients.index)
        matched = self._rows_for(patients)
        options = {name: value for name, value in options.items() if name != "at"}
        at = {} if matched.at is None else {"at": matched.at}
        effects = self._effects_to_apply(**options, **at)
        return pair_with_patients(effects, matched, patients, risks)

    def _effects_to_apply(self, **options: Any) -> pd.DataFrame:
        """The effects that are carried to a patient. A review may have no θ of its own to carry."""
        return self.effects(**options)

    def _rows_for(self, patients: pd.DataFrame) -> PatientRows:
        """Find the effects that apply to each patient of a table."""
        return rows_by_label(
            row_labels(self._effects), self._modifier_columns(labels_of(self._effects)), patients
        )

    def _modifier_columns(self, labels: pd.DataFrame) -> Sequence[Hashable]:
        """The identifying columns that describe the patients, and not the arm or the outcome."""
        if (modifiers := self._describe().modifiers) is not None:
            return modifiers
        arms, names = self._record.arms, list(labels)
        return names[1:] if arms and len(arms.active) > 1 else names

    def compare_measures(
        self, baseline: ArrayLike, *, paired: bool = False, **options: Any
    ) -> pd.DataFrame:
        """Predict the risk if treated under each of the five measures.

        All five agree at the study's control risk, and part ways elsewhere.

        Parameters
        ----------
        baseline, paired, **options
            As in `individualize`.

        Returns
        -------
        DataFrame
            ``risk_theta``, ``risk_rr``, ``risk_sr``, ``risk_rd`` and ``risk_or``, never clipped.
            ``impossible`` names the measures whose prediction is outside [0, 1].

        Examples
        --------
        >>> srr.two_by_two(40, 1000, 20, 1000).compare_measures(0.6).round(3).iloc[0, 1:].to_dict()
        {'risk_theta': 0.608, 'risk_rr': 1.2, 'risk_sr': 0.608, 'risk_rd': 0.62, 'risk_or': 0.754,
         'impossible': 'rr'}
        """
        pairs = self._pairing(baseline, paired, options)
        return compare_measures(pairs, self._known_control_risks(pairs.at))

    def _known_control_risks(self, at: Any) -> Array:
        return self._control_risks(*([] if at is None else [at]))

    def _pooled_kind(self) -> Any:
        """The class of its pooled imputations, if it has one of its own."""
        return None

    def _sampled_risks(self, at: Any) -> SampledRisks:
        """The two risks behind each row of ``effects(at)``, with their covariance."""
        raise InputError(
            "These results cannot be pooled over imputations. Give trial reports, tables, pooled "
            f"strata, doubly robust fits, or fits with {option.method:robust}."
        )

    def plot(self, kind: str | None = None, ax: Axes | None = None, **options: Any) -> Axes:
        """Draw the result.

        Parameters
        ----------
        kind : str, optional
            Every result has "effects", θ with its interval in each row, and "measures", the
            risk if treated against the baseline risk under all five measures (``row=`` picks a
            row of ``effects()``). A regression adds "modifier", θ along a continuous modifier,
            and "profile", the profile likelihood or a robust fit's score statistic. A meta-analysis
            adds "forest", "labbe", "funnel", "cumulative" (with ``by=``) and "leave_one_out", a
            trial "flow", with times "time", and its missing outcomes "tipping".
            By default the one that
            suits the result.
        ax : matplotlib Axes, optional
        **options
            Passed to ``effects``. The forest plots of a trial or a review, and a trial's plot over
            time, take ``measure=``: "theta", "rr", "rd" or "or". A review's also take ``axis=`` for
            the same, and ``favours=(left, right)``, the arms that each side speaks for. Its
            "forest" takes ``sort=``, by "effect", "weight" or a column; ``columns=``, to show; and
            ``risk_of_bias=``, columns of judgements such as "low". Each of the last two is a list,
            or a dict whose keys are the headings.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> srr.two_by_two(27, 295, 52, 307).plot("measures").figure.savefig("measures.png")
        """
        kinds = self._plot_kinds()
        kind = next(iter(kinds)) if kind is None else kind
        kind = in_any_case("kind", kind, kinds)
        with refusing_unknown(options, f"The plot {kind!r} of this result"):
            return kinds[kind](ax, **options)

    def _plot_kinds(self) -> dict[str, Callable[..., Axes]]:
        """The plots on offer, the default first."""
        return {"effects": self._plot_effects, "measures": self._plot_measures}

    def _plot_effects(self, ax: Axes | None, **options: Any) -> Axes:
        from switchrr.results.plots.forest import plot_effects

        alpha = options.get("alpha", self.alpha)
        return plot_effects(self.effects(**options), alpha, self._describe().footnotes, ax)

    def _curves(
        self, effects: pd.DataFrame, row: int | None, options: dict[str, Any]
    ) -> EffectFunctions:
        control_risks = self._known_control_risks(options.get("at"))
        return EffectFunctions.of(effects, control_risks, row, options.get("alpha", self.alpha))

    def _plot_measures(self, ax: Axes | None, row: int | None = None, **options: Any) -> Axes:
        from switchrr.results.plots.risks import plot_measures

        return plot_measures(self._curves(self._effects_to_apply(**options), row, options), ax)

    def write_page(
        self,
        path: str | os.PathLike[str],
        baseline: float | None = None,
        row: int | None = None,
        *,
        treatment_name: str | None = None,
        outcome_name: str | None = None,
        **options: Any,
    ) -> None:
        """Write a page that shows a patient their risk with and without the treatment.

        The reader sets their own risk without treatment. Under the answer, the page compares what
        the five measures predict. It is one HTML file, works offline, and fits a phone.

        Parameters
        ----------
        path : path
        baseline : float, optional
            Where the slider starts; by default at the study's control risk.
        row : int, optional
            The row of ``effects()``, if there are several.
        treatment_name, outcome_name : str, optional
            What the page calls them. By default the names in the data.
        **options
            Passed to ``effects``.

        Examples
        --------
        >>> srr.two_by_two(27, 295, 52, 307).write_page("risk.html", baseline=0.05)
        """
        from switchrr.results.plots.page import render_page

        effects = self._effects_to_apply(**options)
        curves = self._curves(effects, row, options)
        row = chosen_row(effects, row)
        outcome, treatment, control = self._names(effects, row)
        names = outcome_name or outcome, treatment_name or treatment, control
        warnings = list(map(doubt_in, self.warnings + self._against_answer(row)))
        page = render_page(curves, baseline, names, self._describe().facts, warnings)
        write_atomically(path, page.encode())

    def _names(self, effects: pd.DataFrame, row: int) -> RowNames:
        """Name the outcome, the treatment and the control of one row of the effects."""
        if (row_names := self._describe().row_names) is not None:
            return row_names(row)
        outcomes, arms = self._record.outcomes, self._record.arms
        if arms is None:
            return RowNames()
        arm = arms.active[0] if len(arms.active) == 1 else effects.iloc[row, 0]
        return RowNames(outcomes[0].name, arms.name(arm), arms.name(arms.levels[0]))

    def _brief(self) -> Summary:
        return Summary(
            self._describe().title,
            self._dropped_rows(),
            {"": self.effects()},
            [],
            list(self.warnings),
        )

    def _dropped_rows(self) -> dict[str, str]:
        """The line about rows that were dropped, if any were: even the shortest output has it."""
        if not self._record.has_dropped_rows:
            return {}
        return {"Rows dropped": self._record.facts()["Rows dropped"]}


def contradictions(results: Sequence[ThetaResult]) -> Iterator[SwitchWarning]:
    """Warnings that results with one θ each, which are to be combined, ask different questions."""
    names = [each._names(each.effects(), 0) for each in results]
    outcomes, treatments, controls = (
        dict.fromkeys(filter(None, each)) for each in zip(*names, strict=True)
    )
    both = [arm for arm in treatments if level_key(arm) in map(level_key, controls)]
    coded = [each._record.arms for each in results if each._record.arms]
    are_controls = {(arms.column, level_key(arms.levels[0])) for arms in coded}
    both += [
        arms.label(arms.active[0])
        for arms in coded
        if (arms.column, level_key(arms.active[0])) in are_controls
    ]
    if both:
        yield (
            DataWarning(
                f"{listing(dict.fromkeys(both))} is the treatment in one report and the control in "
                "another."
            )
        )
    if len(set(map(level_key, outcomes))) > 1:
        yield DataWarning(
            f"The reports name different events: {listing(outcomes)}. Check that they are alike."
        )
