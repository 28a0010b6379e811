"""What a review, its subgroups and an export's outcomes share."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from switchrr.core.measures import MEASURES, RR, THETA, TRIAL_MEASURES, TrialMeasureName
from switchrr.core.numerics.arrays import Array
from switchrr.core.theta import theta_of
from switchrr.data.formulas.formula import caller_names
from switchrr.errors import (
    InputError,
    ModelWarning,
    in_any_case,
    listing,
    option,
    refusing_unknown,
    warn,
    warnings_held,
)
from switchrr.formatting import level
from switchrr.meta.layout.findings import (
    OWN,
    Findings,
    disagreement,
    for_each_row,
    grade_table,
    leading_measure,
)
from switchrr.meta.layout.forest import draw, forest_of_pools, measure_drawn
from switchrr.meta.report import Chapter, Extras, write_report
from switchrr.meta.studies.studies import Studies
from switchrr.results.description import Description, RowNames
from switchrr.results.effects import labels_of, row_labels
from switchrr.results.forest_rows import footnotes
from switchrr.results.individual_risks import number_needed, pair_with_baselines
from switchrr.results.meaning import estimable, meaning, meaning_on, named
from switchrr.results.measure_comparison import EffectFunctions
from switchrr.results.measures_table import measures_in_rows
from switchrr.results.paper_tables import ALL, measure_names
from switchrr.results.summary import REPORT_SUFFIXES, Summary
from switchrr.results.writing import suffix_of
from switchrr.tables.pooling.pool import Pool
from switchrr.tables.pooling.result import ResultOfPools, own_measure_table, with_heterogeneity

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Review = TypeVar("_Review", bound="ReviewResult")
_INTERVAL = ["theta", "conf_low", "conf_high"]


class ReviewResult(ResultOfPools):
    """A result whose rows each pool some studies, `_parts`, on their pool's own measure."""

    _parts: Sequence[Studies]

    def on(self: _Review, measure: TrialMeasureName) -> _Review:
        """Return the same review on another measure, with the warnings that apply to that one.

        Parameters
        ----------
        measure : {"theta", "rr", "rd", "or"}

        Returns
        -------
        A result of the same kind.

        Examples
        --------
        >>> review = srr.meta_analysis(srr.datasets.load("bcg")).on("or")
        >>> round(review.tau2, 3), review.scale
        (0.338, 'log OR')
        """
        return cast(_Review, self._on(in_any_case("measure", measure, TRIAL_MEASURES)))

    def _on(self, measure: str) -> ReviewResult:
        raise NotImplementedError

    def _shown_on(self: _Review, measure: str | None) -> _Review:
        """The review that a table, plot or report on this measure is made from."""
        if measure is None or set(self._measures) == {
            in_any_case("measure", measure, TRIAL_MEASURES)
        }:
            return self
        with warnings_held():  # they are in what is shown
            return self.on(cast(TrialMeasureName, measure))

    @property
    def _is_on_theta(self) -> bool:
        return all(pool.options.is_on_theta for pool in self._pools)

    def effects(self) -> pd.DataFrame:
        """Return θ with its interval, whatever the review's measure. `measures` has the others.

        Returns
        -------
        DataFrame
            As from `ThetaResult.effects`. Any ``tau2`` and ``i2`` are those of the review's own
            measure, and if that is not θ, ``tau2_scale`` names their scale.

        Examples
        --------
        >>> review = srr.meta_analysis(srr.datasets.load("bcg"), measure="or")
        >>> review.effects().theta.round(3).item()
        -0.511
        """
        if not any(pool.gives(THETA.name) for pool in self._pools):
            raise InputError(
                "effects() is about θ, which cannot be worked out without the risk in the control "
                f"arms. measures() has {named(self._measures[0])}. For θ, give meta_analysis "
                f"{option.control_risk}."
            )
        return super().effects()

    def _own_effects(self) -> pd.DataFrame:
        """The rows of ``effects()``, each on its own measure."""
        if self._is_on_theta:
            return self.effects()
        table = own_measure_table(labels_of(self._effects), self._pools)
        return with_heterogeneity(table, self._pools)

    def _effects_to_apply(self, **options: Any) -> pd.DataFrame:
        """On another measure, the θ that says the same at the control risk; NaN without one."""
        if self._is_on_theta or options:
            return self.effects(**options)
        thetas = [
            theta_of(_treated_risks(pool, part).clip(0, 1), part.control_risk)
            for pool, part in zip(self._pools, self._parts, strict=True)
        ]
        return self._effects.assign(**dict(zip(_INTERVAL, np.transpose(thetas), strict=True)))

    def _curves(
        self, effects: pd.DataFrame, row: int | None, options: dict[str, Any]
    ) -> EffectFunctions:
        curves, pool = super()._curves(effects, row, options), self._pools[row or 0]
        measure = pool.options.measure
        return curves._replace(answer=(measure, tuple(pool.pooled(measure).tolist())))

    def _against_answer(self, row: int) -> list[str]:
        return self._against(row, self._measures[row])

    def _control_risks(self) -> Array:
        return np.array([part.known_control_risk() for part in self._parts])

    def measures(self) -> pd.DataFrame:
        """Return the pooled RR, RD and OR beside θ.

        Each is pooled on its own scale, by the review's method, as other software would pool it.
        So they can disagree on whether there is an effect, which those of one trial never do.

        Returns
        -------
        DataFrame
            Identifying columns, then ``measure``, ``estimate``, ``conf_low`` and ``conf_high``.
            The index says what each row comes from. ``risk0`` is the risk among all control
            patients, taken as known. ``risk1`` and ``nnt`` follow from the review's own measure at
            that risk; `findings` gives them by any measure.

        Examples
        --------
        >>> srr.meta_analysis(srr.datasets.load("bcg")).measures().round(3).tail(5)
                   measure  estimate  conf_low  conf_high
        source
        pooled θ     theta    -0.511    -0.656     -0.304
        pooled RR       rr     0.489     0.344      0.696
        pooled RD       rd    -0.025    -0.046     -0.004
        pooled OR       or     0.475     0.330      0.683
        θ at risk0     nnt   215.679   167.887    362.439
        """
        values = np.dstack(list(map(_every_measure, self._pools, self._parts)))
        table = measures_in_rows(self._effects, values)
        sources = [_source(name, own) for own in self._measures for name in ALL]
        return table.set_axis(pd.Index(sources, name="source"))

    def _other_measures(self) -> pd.DataFrame:
        """The measures beside each row's own, with their tests and heterogeneity, for a summary."""
        in_order = sorted(TRIAL_MEASURES, key=lambda name: not MEASURES[name].is_ratio)
        others = [
            (row, pool.on_measure(name))
            for row, pool in enumerate(self._pools)
            for name in in_order
            if name != pool.options.measure and pool.gives(name)
        ]
        if not others:
            return pd.DataFrame()
        rows, pools = zip(*others, strict=True)
        labels = labels_of(self._effects).iloc[list(rows)].reset_index(drop=True)
        table = with_heterogeneity(own_measure_table(labels, pools), pools).drop(columns="studies")
        is_random = any(pool.options.random for pool in pools)
        return table if is_random else table.drop(columns="tau2")

    def _describe(self, in_full: bool = False) -> Description:
        """Describe what every review shows. Each kind of review adds its title and facts."""
        about = Description("", {}, row_names=lambda row: RowNames(self._parts[row].outcome))
        if not in_full:
            return about
        said, others = disagreement(self._pools), self._other_measures()
        if any(not part.effects.has_table.all() for part in self._parts):
            said.append("Measures that need every study's control risk are left out.")
        tables = {"Other measures, pooled in the same way": others} if len(others) else {}
        return replace(about, tables=tables, notes=said + self._notes_on_fit() + self._offers())

    def _offers(self) -> list[str]:
        """A note, if the file records another way of pooling than the one that was used."""
        return []

    def _meaning(self) -> list[str]:
        """What the effect says, in words, if there is just one."""
        (pool, *others), part = self._pools, self._parts[0]
        values = pool.pooled(pool.options.measure)
        if others or np.isnan(values[0]):
            return []
        if pool.options.is_on_theta:
            return [meaning(values[0], values[1], values[2], self.alpha)]
        risks = _treated_risks(pool, part)[0], part.control_risk
        sentence = meaning_on(pool.options.measure, values, *risks, self.alpha)
        return [sentence[0].upper() + sentence[1:]]

    def summary(self, *, title: str | None = None) -> Summary:
        """Lay the review out for reading, on its own measure, with the others beside it."""
        if self._is_on_theta:
            return super().summary(title=title)
        about, effects = self._describe(in_full=True), self._own_effects()
        return Summary(
            about.title if title is None else str(title),
            about.facts | {"Intervals": level(self.alpha)},
            {"Effects" if len(effects) > 1 else "Effect": effects} | about.tables,
            self._meaning() + about.notes,
            list(self.warnings),
        )

    def _brief(self) -> Summary:
        about, notes = self._describe(), self._notes_on_fit() + self._offers()
        return Summary(
            about.title, about.facts, {"": self._own_effects()}, notes, list(self.warnings)
        )

    def _names_of_rows(self) -> list[list[Any]]:
        """What a user may call each row, the most specific name first."""
        return [row[::-1] for row in labels_of(self._effects).to_numpy().tolist()]

    def _findings(self, baseline: Any, measure: str | None) -> tuple[Findings, Array]:
        """The findings, by default on each row's measure, and the row of ``effects()`` of each."""
        measures = self._measures
        if measure is not None:
            measures = [in_any_case("measure", measure, TRIAL_MEASURES)] * len(measures)
        is_assumed, paired = baseline is not None, baseline is None or isinstance(baseline, Mapping)
        if baseline is None:
            baseline = [part.control_risk for part in self._parts]
        elif paired:
            baseline = self._baselines_by_name(baseline)
        pairs = pair_with_baselines(self._effects, baseline, paired)
        (risks, warnings), rows = self._individual_risks(pairs, measures), pairs.row
        pools, parts = ([each[row] for row in rows] for each in (self._pools, self._parts))
        labels = row_labels(self._effects).iloc[rows]
        return Findings(
            labels,
            pools=pools,
            parts=parts,
            measures=[measures[row] for row in rows],
            risks=risks,
            is_assumed=is_assumed,
            warnings=warnings,
        ), rows

    def _baselines_by_name(self, baseline: Mapping[Any, float]) -> list[float]:
        names = self._names_of_rows()
        risks = for_each_row(baseline, names, "baseline")
        if None in risks:
            lacking = listing(names[risks.index(None)][:1]) or "the review"
            raise InputError(
                f"{option.baseline} lacks a risk for {lacking}. Give one for every row."
            )
        return risks

    def findings(
        self, baseline: ArrayLike | None = None, measure: TrialMeasureName | None = None
    ) -> pd.DataFrame:
        """Return the numbers of a summary of findings. `table` lays them out for a paper.

        Parameters
        ----------
        baseline : float, array or dict, optional
            Risks without treatment, from 0 to 1; or a dict of one risk for each subgroup or
            outcome. By default the pooled control risk.
        measure : {"theta", "rr", "rd", "or"}, optional
            The pooled measure from which the absolute effects follow. By default the review's.

        Returns
        -------
        DataFrame
            Events per 1,000 without and with treatment, and the change, with limits. Then the
            ``studies``, the ``participants``, θ, the pooled ``rr``, the chosen measure and the
            ``nnt``. If the studies fit another measure clearly better, there is a warning, and
            ``better_measure`` names it. What it predicts is then in ``better_with_per_1000`` and
            its limits. An impossible risk or limit is given as it is, with a warning.

        Examples
        --------
        >>> table = srr.meta_analysis(srr.datasets.load("bcg")).findings([0.01, 0.1], "or")
        >>> table[["without_per_1000", "with_per_1000", "with_low", "with_high"]].round(1)
           without_per_1000  with_per_1000  with_low  with_high
        0              10.0            4.8       3.3        6.9
        1             100.0           50.1      35.3       70.6
        """
        if baseline is None:
            self._control_risks()  # refuses studies that give none
        findings = self._findings(baseline, measure)[0]
        for message in findings.warnings:
            warn(ModelWarning(message))
        return findings.numbers()

    @property
    def _in_tables(self) -> ReviewResult:
        """The rows that a table for a paper shows."""
        return self

    def table(self, measures: str | Sequence[str] | None = None, **options: Any) -> Summary:
        """Lay out the summary of findings: studies, participants, effects and risks per 1,000.

        Parameters
        ----------
        measures : list of str, optional
            Those of "theta", "rr", "rd", "or" and "nnt" to show. By default the review's own, and
            beside θ the RR. The risks and the NNT follow from the first measure of effect.
        **options
            ``baseline=``, as in `findings`.

        Returns
        -------
        Summary
            Print it, or save it as text, HTML, LaTeX, Markdown, CSV or Word.

        Examples
        --------
        >>> review = srr.meta_analysis(srr.datasets.load("bcg"))
        >>> review.table(["or", "nnt"], baseline=[0.01, 0.05]).save("findings.docx")
        """
        with refusing_unknown(options, "A review's table"):
            return self._table(measures, **options)

    def _table(self, measures: str | Sequence[str] | None, baseline: Any = None) -> Summary:
        if measures is None:
            names = [OWN, RR.name] if self._is_on_theta else [OWN]
        else:
            names = measure_names(measures, [*ALL, "ratio"])
        findings = self._in_tables._findings(baseline, leading_measure(names))[0]
        return findings.table(names, *self._heading_on(leading_measure(names)))

    def _heading_on(self, measure: str | None) -> tuple[dict[str, str], list[str]]:
        """The facts over a table that a measure leads, and the warnings that are true of it."""
        is_known = measure is not None and all(pool.gives(measure) for pool in self._pools)
        shown = self._shown_on(measure if is_known else None)
        return shown._describe().facts, list(shown.warnings)

    def grade_table(
        self,
        baseline: ArrayLike | None = None,
        measure: TrialMeasureName | None = None,
        *,
        certainty: Any = None,
        comments: Any = None,
    ) -> Summary:
        """Lay out the summary of findings as GRADE does, with your judgement of the certainty.

        Parameters
        ----------
        baseline, measure
            As in `findings`.
        certainty : {"high", "moderate", "low", "very low"}, list or dict, optional
            One for all rows, one for each, or a dict by subgroup or by an outcome's number or
            name. A row without one says "not rated".
        comments : str, list or dict, optional
            Given in the same way, such as the reasons for rating down.

        Returns
        -------
        Summary

        Examples
        --------
        >>> review = srr.meta_analysis(srr.datasets.load("bcg"))
        >>> review.grade_table(0.05, "rr", certainty="moderate").tables[0].iloc[0].tolist()
        ['50', '24 (17 to 35)', '26 fewer (33 fewer to 15 fewer)', '0.49 (0.34 to 0.70)',
         '357,347 (13)', '⊕⊕⊕○ Moderate']
        """
        findings, rows = self._in_tables._findings(baseline, measure)
        names = self._in_tables._names_of_rows()
        rated, said = (
            np.array(for_each_row(given, names, argument), dtype=object)[rows].tolist()
            for argument, given in [("certainty", certainty), ("comments", comments)]
        )
        return grade_table(findings, rated, said, *self._heading_on(measure))

    def save(
        self,
        path: str | os.PathLike[str],
        subgroups: Any = None,
        *,
        title: str | None = None,
        measure: TrialMeasureName | None = None,
        baseline: ArrayLike | None = None,
        certainty: Any = None,
        comments: Any = None,
        sensitivity: Mapping[str, Any] | None = None,
        modifiers: str | None = None,
        **forest: Any,
    ) -> None:
        """Write the whole review to one file, for co-authors.

        It holds every warning, the summary of findings, forest and funnel plots, subgroups,
        sensitivity analyses, whether the measure fits, and a methods paragraph.

        Parameters
        ----------
        path : path
            Ending in .html, or in .docx with the extra ``word``.
        subgroups : str or list of str, optional
            Columns of the studies. By default the subgroups of a Cochrane export.
        title : str, optional
        measure : {"theta", "rr", "rd", "or"}, optional
            The whole report is on it. By default the review's.
        baseline, certainty, comments
            As in `grade_table`.
        sensitivity : dict, optional
            Subsets of the studies to pool by themselves, each under its heading, as in
            ``{"Low risk of bias": {"bias": "low"}}``. A common effect is always set against
            random effects.
        modifiers : str, optional
            Adds a meta-regression on these terms.
        **forest
            ``favours=``, ``sort=``, ``columns=`` and ``risk_of_bias=``, as in ``plot``.

        Examples
        --------
        >>> review = srr.meta_analysis(srr.datasets.load("hine1989"), "mh")
        >>> review.save("review.html", measure="or", certainty="low", sort="weight")
        """
        suffix_of(path, REPORT_SUFFIXES)
        review = self._shown_on(measure)
        findings = review.grade_table(baseline, certainty=certainty, comments=comments)
        by = [] if subgroups is None else [subgroups] if np.ndim(subgroups) == 0 else [*subgroups]
        with refusing_unknown(forest, "A review's report"):
            write_report(
                path,
                title="Meta-analysis" if title is None else str(title),
                findings=findings,
                chapters=review._chapters(by),
                extras=Extras(forest, sensitivity, modifiers, caller_names()),
            )

    def _chapters(self, subgroups: list[Any]) -> list[Chapter]:
        """The chapters of a saved report, one for each outcome."""
        raise NotImplementedError

    def _drawn_on(self: _Review, options: dict[str, Any], parts: Sequence[Studies] = ()) -> _Review:
        """The review that a plot is made from. This takes the measure out of its `options`."""
        measure = measure_drawn(options.pop("measure", None), options.pop("axis", None))
        lacks_theta = any(np.isnan(part.reported[:, part.is_reported]).any() for part in parts)
        if measure is None and lacks_theta and self._is_on_theta:
            measure = RR.name
        return self._shown_on(measure)

    def _plot_effects(self, ax: Axes | None, **options: Any) -> Axes:
        review, labels = self._drawn_on(options), labels_of(self._effects)
        if len(set(review._measures)) > 1:
            raise InputError(
                "The outcomes are on different measures, and a plot has one axis. Choose it, as "
                "in "
                f"{option.measure:rr}."
            )
        labels = labels if len(labels.columns) else pd.DataFrame({"": ["Overall"]})
        return draw(
            forest_of_pools(labels, review._pools, None, footnotes(review.warnings), **options), ax
        )


def _source(name: str, own: str) -> str:
    """What a row of ``measures()`` comes from."""
    if name in MEASURES:
        return f"pooled {MEASURES[name].label}"
    return "all controls" if name == "risk0" else f"{MEASURES[own].label} at risk0"


def _treated_risks(pool: Pool, studies: Studies) -> Array:
    """What a pool's own measure and its limits make of the control risk."""
    measure = pool.options.measure
    return MEASURES[measure].apply(studies.control_risk, estimable(pool.pooled(measure)))


def _every_measure(pool: Pool, studies: Studies) -> Array:
    """The estimate and both limits, with a column for each measure."""
    risk0, risk1 = studies.control_risk, _treated_risks(pool, studies)
    needed = number_needed(*(risk1 - risk0))[:3]
    return np.array([risk1, [risk0, np.nan, np.nan], *map(pool.pooled, TRIAL_MEASURES), needed]).T
