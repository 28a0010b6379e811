"""What a review, its subgroups and an export's outcomes share."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from switchrr.core.measures import CONTRASTS, MEASURES, TRIAL_MEASURES, TrialMeasureName
from switchrr.core.numerics.arrays import Array
from switchrr.core.theta import switch
from switchrr.errors import InputError, ModelWarning, in_any_case, listing, option, warn
from switchrr.meta.layout.findings import (
    Findings,
    disagreement,
    for_each_row,
    grade_table,
    leading_measure,
)
from switchrr.meta.layout.forest import plot_pools
from switchrr.meta.report import Chapter, write_report
from switchrr.meta.studies.studies import Studies
from switchrr.results.description import Description, RowNames
from switchrr.results.effects import labels_of, row_labels, with_labels
from switchrr.results.forest_rows import footnotes
from switchrr.results.individual_risks import number_needed, pair_with_baselines
from switchrr.results.measures_table import measures_in_rows
from switchrr.results.paper_tables import ALL, measure_names
from switchrr.results.summary import REPORT_SUFFIXES, Summary
from switchrr.results.writing import suffix_of
from switchrr.tables.pooling.pool import Pool
from switchrr.tables.pooling.result import ResultOfPools

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SOURCES = {"risk1": "θ at risk0", "risk0": "all controls", "nnt": "θ at risk0"}
_SOURCES |= {name: f"pooled {MEASURES[name].label}" for name in TRIAL_MEASURES}


class ReviewResult(ResultOfPools):
    """A result whose rows each pool some studies: `_parts`."""

    _parts: Sequence[Studies]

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
            patients, taken as known. ``risk1`` and ``nnt`` follow from θ at that risk; `findings`
            gives them by any measure.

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
        return table.set_axis(pd.Index(table["measure"].map(_SOURCES), name="source"))

    def _other_measures(self) -> pd.DataFrame:
        """The RR, OR and RD with their tests and heterogeneity, for a summary."""
        fits = [
            (row, pool.fit_for(name))
            for row, pool in enumerate(self._pools)
            for name in filter(
                pool.gives, sorted(CONTRASTS, key=lambda name: not MEASURES[name].is_ratio)
            )
        ]
        names = ["measure", "estimate", "conf_low", "conf_high", "p_value", "tau2", "i2"]
        table = pd.DataFrame(
            [(fit.scale.name, *fit.measure, fit.p_value, fit.tau2, fit.i2) for _, fit in fits],
            columns=names,
        )
        table = table if self._pools[0].options.random else table.drop(columns="tau2")
        labels = labels_of(self._effects).iloc[[row for row, _ in fits]].reset_index(drop=True)
        return with_labels(labels, dict(table.items()))

    def _describe(self, in_full: bool = False) -> Description:
        """Describe what every review shows. Each kind of review adds its title and facts."""
        about = Description("", {}, row_names=lambda row: RowNames(self._parts[row].outcome))
        if not in_full:
            return about
        said = disagreement(self._pools)
        if any(not part.effects.has_table.all() for part in self._parts):
            said.append("Measures that need every study's control risk are left out.")
        tables = {"Other measures, pooled in the same way": self._other_measures()}
        return replace(about, tables=tables, notes=said + self._notes_against_theta())

    def _names_of_rows(self) -> list[list[Any]]:
        """What a user may call each row, the most specific name first."""
        return [row[::-1] for row in labels_of(self._effects).to_numpy().tolist()]

    def _findings(self, baseline: Any, measure: str) -> tuple[Findings, Array]:
        """The findings, and the row of ``effects()`` behind each."""
        measure = in_any_case("measure", measure, TRIAL_MEASURES)
        is_assumed, paired = baseline is not None, baseline is None or isinstance(baseline, Mapping)
        if baseline is None:
            baseline = self._control_risks()
        elif paired:
            baseline = self._baselines_by_name(baseline)
        pairs = pair_with_baselines(self._effects, baseline, paired)
        (risks, warnings), rows = self._individual_risks(pairs, measure), pairs.row
        pools, parts = ([each[row] for row in rows] for each in (self._pools, self._parts))
        labels = row_labels(self._effects).iloc[rows]
        return Findings(
            labels,
            pools=pools,
            parts=parts,
            measure=measure,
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
        self, baseline: ArrayLike | None = None, measure: TrialMeasureName = "theta"
    ) -> pd.DataFrame:
        """Return the numbers of a summary of findings. `table` lays them out for a paper.

        Parameters
        ----------
        baseline : float, array or dict, optional
            Risks without treatment, from 0 to 1; or a dict of one risk for each subgroup or
            outcome. By default the pooled control risk.
        measure : {"theta", "rr", "rd", "or"}
            The pooled measure from which the absolute effects follow.

        Returns
        -------
        DataFrame
            Events per 1,000 without and with treatment, and the change, with limits. Then the
            ``studies``, the ``participants``, θ, the pooled ``rr``, the chosen measure and the
            ``nnt``. If the studies fit another measure clearly better, there is a warning, and
            ``better_measure`` names it. What it predicts is then in ``better_with_per_1000`` and
            its limits. An impossible risk is given as it is, with a warning.

        Examples
        --------
        >>> table = srr.meta_analysis(srr.datasets.load("bcg")).findings([0.01, 0.1], "or")
        >>> table[["without_per_1000", "with_per_1000", "with_low", "with_high"]].round(1)
           without_per_1000  with_per_1000  with_low  with_high
        0              10.0            4.8       3.3        6.9
        1             100.0           50.1      35.3       70.6
        """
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
            Those of "theta", "rr", "rd", "or" and "nnt" to show. By default θ and the RR. The
            risks and the NNT follow from the first measure of effect.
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
        return self._table(["theta", "rr"] if measures is None else measures, **options)

    def _table(self, measures: str | Sequence[str], baseline: Any = None) -> Summary:
        names = measure_names(measures, [*ALL, "ratio"])
        findings = self._in_tables._findings(baseline, leading_measure(names))[0]
        return findings.table(names, self._facts_on(findings.measure), list(self.warnings))

    def grade_table(
        self,
        baseline: ArrayLike | None = None,
        measure: TrialMeasureName = "theta",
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
        return grade_table(
            findings, rated, said, self._facts_on(findings.measure), list(self.warnings)
        )

    def save(
        self,
        path: str | os.PathLike[str],
        subgroups: Any = None,
        *,
        title: str | None = None,
        measure: TrialMeasureName = "theta",
        baseline: ArrayLike | None = None,
        certainty: Any = None,
        comments: Any = None,
        **forest: Any,
    ) -> None:
        """Write the whole review to one file, for co-authors.

        It holds every warning, the summary of findings, forest and funnel plots, subgroups,
        leave-one-out, whether θ fits, and a methods paragraph.

        Parameters
        ----------
        path : path
            Ending in .html, or in .docx with the extra ``word``.
        subgroups : str or list of str, optional
            Columns of the studies. By default the subgroups of a Cochrane export.
        title : str, optional
        measure : {"theta", "rr", "rd", "or"}
            The protocol's. The absolute effects and the plots are on it.
        baseline, certainty, comments
            As in `grade_table`.
        **forest
            ``favours=``, ``sort=``, ``columns=`` and ``risk_of_bias=``, as in ``plot``.

        Examples
        --------
        >>> review = srr.meta_analysis(srr.datasets.load("hine1989"), "mh")
        >>> review.save("review.html", measure="or", certainty="low", sort="weight")
        """
        suffix_of(path, REPORT_SUFFIXES)
        measure = in_any_case("measure", measure, TRIAL_MEASURES)
        findings = self.grade_table(baseline, measure, certainty=certainty, comments=comments)
        by = (
            [] if subgroups is None else [subgroups] if np.ndim(subgroups) == 0 else list(subgroups)
        )
        title = "Meta-analysis" if title is None else str(title)
        write_report(
            path,
            title=title,
            findings=findings,
            chapters=self._chapters(by, measure),
            measure=measure,
            forest=forest,
        )

    def _chapters(self, subgroups: list[Any], measure: str) -> list[Chapter]:
        """The chapters of a saved report, one for each outcome."""
        raise NotImplementedError

    def _facts_on(self, measure: str) -> dict[str, str]:
        """The facts over a table that a measure leads."""
        return self._describe().facts

    def _plot_effects(self, ax: Axes | None, **options: Any) -> Axes:
        labels = labels_of(self._effects)
        labels = labels if len(labels.columns) else pd.DataFrame({"": ["Overall"]})
        return plot_pools(labels, self._pools, None, footnotes(self.warnings), ax, **options)


def _every_measure(pool: Pool, studies: Studies) -> Array:
    """The estimate and both limits, with a column for each measure."""
    risk0, theta = studies.control_risk, pool.pooled("theta")
    risk1 = switch(risk0, theta)
    needed = number_needed(*(risk1 - risk0))[:3]
    return np.array([risk1, [risk0, np.nan, np.nan], theta, *map(pool.pooled, CONTRASTS), needed]).T
