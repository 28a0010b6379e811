"""The results of a meta-analysis."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from switchrr.core.measures import CONTRASTS, MEASURES, RR, SR, MeasureName
from switchrr.core.numerics.arrays import check_risk
from switchrr.data.columns import by_plain_name, refuse_rows, whole_if_possible
from switchrr.data.formulas.formula import caller_names
from switchrr.errors import (
    InputError,
    SmallSampleWarning,
    SwitchWarning,
    in_any_case,
    listing,
    option,
    warn,
)
from switchrr.meta.asymmetry import Funnel
from switchrr.meta.layout.findings import disagreement
from switchrr.meta.layout.forest import Group, plot_review
from switchrr.meta.layout.methods_text import facts_of
from switchrr.meta.moderators import MetaRegression
from switchrr.meta.prediction import Prediction, new_study
from switchrr.meta.report import Chapter
from switchrr.meta.review_result import ReviewResult
from switchrr.meta.sensitivity import in_turn, without_each
from switchrr.meta.studies.cochrane import ExportedOutcome
from switchrr.meta.studies.reading import SheetLayout, read_studies
from switchrr.meta.studies.studies import Studies
from switchrr.meta.subgroups import SubgroupResult
from switchrr.results.description import Description
from switchrr.results.effects import effects_table
from switchrr.results.forest_rows import footnotes
from switchrr.results.meaning import meaning
from switchrr.results.paper_tables import TableFigures, down
from switchrr.results.summary import Summary
from switchrr.tables.pooling.checks import FEW_STUDIES, doubts_about, is_sparse
from switchrr.tables.pooling.common_effect import Homogeneity
from switchrr.tables.pooling.options import PoolingOptions
from switchrr.tables.pooling.pool import Pool
from switchrr.tables.pooling.result import pools_table
from switchrr.tables.pooling.stability import stability_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class MetaResult(ReviewResult):
    """A pooled θ, and what a review needs around it.

    Attributes
    ----------
    studies : DataFrame
        Each study's counts, θ and score interval, its ``weight`` on the regime's scale (they sum
        to 1), and whether it was ``corrected`` for a zero cell. A limit of θ below 0 rests on the
        weights ``weight_rr``, and one above 0 on ``weight_sr``.
    scale : {"log RR", "−log SR"}
        The regime's scale, on which τ², I² and Q live.
    tau2 : float
        The between-study variance; 0 for a common effect.
    tau2_conf_int : tuple of float
        Its Q-profile interval, or for "exact" that of the profile likelihood.
    i2 : float
        I², as a share from 0 to 1.
    q : tuple
        Cochran's Q: ``statistic``, ``df`` and ``p_value``.

    Examples
    --------
    >>> review = srr.meta_analysis(srr.datasets.load("bcg"))
    >>> round(review.tau2, 3), round(review.i2, 3), review.q.df, review.scale
    (0.313, 0.922, 12, 'log RR')
    """

    def __init__(
        self,
        studies: Studies,
        options: PoolingOptions,
        warnings: list[str],
        export: tuple[ExportedOutcome, SheetLayout] | None = None,
    ) -> None:
        _check_method(studies, options)
        self._studies, self._options, self._pool = studies, options, Pool(studies.effects, options)
        self._parts, self._pools, self._export = [studies], [self._pool], export
        self.alpha, self.warnings = options.alpha, warnings
        self.scale, self.tau2 = self._pool.fit.scale.link_label, self._pool.fit.tau2
        for message in warnings_about(self._pool, studies.control_risk):
            warn(message, warnings)
        self._effects = pools_table(None, self._pools)

    @cached_property
    def studies(self) -> pd.DataFrame:
        studies, pool = self._studies, self._pool
        counts = pd.DataFrame(studies.counts._asdict()).apply(whole_if_possible)
        labels = pd.concat([pd.DataFrame({"study": studies.labels}), counts], axis=1)
        methods = np.where(studies.is_reported, "reported", "score")
        table = effects_table(labels, studies.own_effects(self.alpha), methods).assign(
            weight=pool.fit.shares, corrected=studies.tables.has_zero_cell() & pool.two_stage
        )
        for scale in (RR, SR):
            table[f"weight_{scale.name}"] = pool.on(scale).shares if pool.knows(scale) else np.nan
        if studies.allows_for_clusters:
            table["design_effect"] = studies.design_effects
        return table

    def effect_sizes(self, measure: MeasureName = "theta") -> pd.DataFrame:
        """Return each study's effect and variance, as metafor's ``yi`` and ``vi``.

        They are what inverse-variance pooling uses: after the correction for a zero cell, and
        any allowance for clusters or a shared arm.

        Parameters
        ----------
        measure : {"theta", "rr", "sr", "rd", "or"}
            For log RR, −log SR, the RD or log OR. θ itself must not be averaged, so "theta"
            gives the scale of its regime.

        Returns
        -------
        DataFrame
            ``study``, ``yi``, ``vi`` and the ``scale``, and then the studies' other columns. On
            every scale, above zero means more events.

        Examples
        --------
        >>> srr.meta_analysis(srr.datasets.load("bcg")).effect_sizes("or").iloc[:2, :4].round(4)
                           study      yi      vi   scale
        0           Aronson 1948 -0.9387  0.3571  log OR
        1  Ferguson & Simes 1949 -1.6662  0.2081  log OR
        """
        fit = self._pool.fit_for(in_any_case("measure", measure, MEASURES))
        columns = {"study": self._studies.labels, "yi": fit.observed.estimates}
        table = pd.DataFrame(
            columns | {"vi": fit.observed.variances, "scale": fit.scale.link_label}
        )
        others = self._studies.frame.drop(columns=table.columns, errors="ignore")
        return pd.concat([table, others.reset_index(drop=True)], axis=1)

    @property
    def tau2_conf_int(self) -> tuple[float, float]:
        return self._pool.fit.tau2_limits

    @property
    def i2(self) -> float:
        return self._pool.fit.i2

    @property
    def q(self) -> Homogeneity:
        return self._pool.fit.q

    def prediction_interval(self, baseline: float | None = None) -> Prediction:
        """Return the range in which θ lies in a new study.

        Parameters
        ----------
        baseline : float, optional
            A limit past the null comes from the risk ratio's own prediction interval. If that is
            above 1 it has no θ by itself, and is converted at this baseline risk: by default the
            pooled control risk.

        Returns
        -------
        tuple
            ``low``, ``high``, whether a limit was ``converted``, and the ``baseline`` used. The
            limits always hold the confidence interval.

        Examples
        --------
        >>> limits = srr.meta_analysis(srr.datasets.load("bcg")).prediction_interval()
        >>> round(limits.low, 3), round(limits.high, 4), limits.converted
        (-0.845, 0.005, True)
        """
        if not self._pool.can_predict:
            raise InputError(
                f"A prediction interval needs random effects ({option.method:reml}) and at least "
                "two studies with events."
            )
        baseline = self._studies.control_risk if baseline is None else float(baseline)
        check_risk("baseline", np.array(baseline))
        limits = new_study(self._pool, baseline)
        if limits.converted and np.isnan(baseline):
            self._studies.known_control_risk()
        return limits

    def subgroups(self, by: Hashable = None) -> SubgroupResult:
        """Pool within subgroups, each with its own regime and τ², and test their difference.

        Parameters
        ----------
        by : str, optional
            A column of the studies. By default the subgroups of a Cochrane export.

        Returns
        -------
        SubgroupResult

        Examples
        --------
        >>> review = srr.meta_analysis(srr.datasets.load("linde2005"))
        >>> review.subgroups("major").effects().theta.round(2).tolist()
        [0.42, 0.24]
        """
        own = self._own_subgroups
        by = own if by is None else by
        if by is None:
            names = listing(self._studies.frame.columns, 20)
            raise InputError(f"Name the column of subgroups, from {names}.")
        if self._export is not None and isinstance(by, Hashable) and by == own:
            outcome, layout = self._export
            if outcome.subtotals_only or outcome.rows_by_subgroup is not None:
                rows = (
                    outcome.rows if outcome.rows_by_subgroup is None else outcome.rows_by_subgroup
                )
                warnings = list(self.warnings)
                if outcome.subtotals_only:  # what was said of the total no longer applies
                    warnings = list(map(str, outcome._replace(subtotals_only="").cautions()))
                studies = read_studies(rows, layout, {}, warnings, within=by)
                return SubgroupResult(self, studies, by, warnings, not outcome.subtotals_only)
        return SubgroupResult(self, self._studies, by, list(self.warnings))

    @property
    def _own_subgroups(self) -> Hashable:
        return by_plain_name(self._studies.frame).get("subgroup")

    def regress(self, modifiers: str) -> MetaRegression:
        """Fit a meta-regression on the regime's scale.

        Parameters
        ----------
        modifiers : str
            A patsy right side in the studies' columns.

        Returns
        -------
        MetaRegression

        Examples
        --------
        >>> review = srr.meta_analysis(srr.datasets.load("bcg"))
        >>> round(float(review.regress("latitude").params["latitude"]), 4)
        -0.0291
        """
        return MetaRegression(
            self._studies, self._pool, modifiers, caller_names(), list(self.warnings)
        )

    def leave_one_out(self) -> pd.DataFrame:
        """Pool again without each study.

        Returns
        -------
        DataFrame
            The study ``omitted``, the columns of ``effects()``, ``tau2``, ``i2``, and ``flips``
            where the regime is not that of all studies.

        Examples
        --------
        >>> int(srr.meta_analysis(srr.datasets.load("bcg")).leave_one_out().flips.sum())
        0
        """
        table = without_each(self._studies, self._pool).table()
        return table.assign(flips=table["regime"] != self.effects()["regime"].item())

    def cumulative(self, by: Hashable = None) -> pd.DataFrame:
        """Pool again as each study is added.

        Parameters
        ----------
        by : str, optional
            A column to sort the studies by, such as the year or a date. Dates may be text. By
            default the studies stay in order.

        Returns
        -------
        DataFrame
            The study ``added``, the columns of ``effects()``, ``tau2``, ``i2``, and ``flips``
            where that study changed the regime.

        Examples
        --------
        >>> steps = srr.meta_analysis(srr.datasets.load("hine1989"), "mh").cumulative()
        >>> steps.regime.iloc[-1], len(steps)
        ('increase', 6)
        """
        table = in_turn(self._studies, self._pool, by).table()
        regime = table["regime"].to_numpy()
        return table.assign(flips=np.append(False, regime[1:] != regime[:-1]))

    def asymmetry(self) -> pd.DataFrame:
        """Test whether small studies find other effects than large ones, on the log odds ratio.

        Prefer Peters's test. Fewer than ten studies tell little, and those without events are left
        out. Asymmetry need not be publication bias: small studies may have sicker patients, in
        whom the odds ratio differs.

        Returns
        -------
        DataFrame
            A t test in each row, with ``advice`` on it. Egger's regresses the effect on its
            standard error, which for binary outcomes is tied to it. Peters's regresses it on
            1 / patients, and Harbord's uses the score and its variance.

        Examples
        --------
        >>> srr.meta_analysis(srr.datasets.load("bcg")).asymmetry().round(2)
                 statistic  df  p_value                      advice
        Egger        -1.51  11     0.16     can raise a false alarm
        Peters       -1.36  11     0.20                   preferred
        Harbord      -1.26  11     0.23  also suits binary outcomes
        """
        return Funnel.of(self._pool).tests()

    def stability(self) -> pd.DataFrame:
        """Compare how well θ, RR, SR, OR and RD carry over between these studies.

        Each measure gets one value for all the studies that have counts, by the binomial
        likelihood. Go by ``evidence`` and ``verdict``.

        Returns
        -------
        DataFrame
            A row for each ``measure``, with its ``estimate`` and its ``deviance`` on ``df``.
            ``evidence`` is the deviance that it saves against θ, scaled down for heterogeneity.
            Above 6 the measure is clearly better than θ, and below −6 clearly worse; ``verdict``
            says so, unless the tables are so small that they give as much by themselves.
            ``impossible`` counts the studies for which it predicts a risk outside 0 to 1.

            The other columns are biased, and no ground for choosing a measure. ``mean_error`` and
            ``rms_error``, of predicting a study's treated risk from its observed control risk,
            favour θ whichever measure is constant, because θ damps that risk's noise. ``i2``
            favours the scale on which the studies are least precise.

        Examples
        --------
        >>> table = srr.meta_analysis(srr.datasets.load("bcg")).stability()
        >>> table[["measure", "evidence", "verdict"]].round(1)
          measure  evidence                     verdict
        0   theta       0.0
        1      rr       0.0  no clear difference from θ
        2      sr      -9.3        clearly worse than θ
        3      rd      -9.2        clearly worse than θ
        4      or      -0.8  no clear difference from θ
        """
        return stability_table(self._studies.effects, self._options.ratio_correction, "studies")

    def _describe(self, in_full: bool = False) -> Description:
        title, pool = "Meta-analysis of the switch relative risk", self._pool
        about = replace(
            super()._describe(in_full), title=title, facts=facts_of(self._studies, pool)
        )
        if not in_full:
            return about
        two_scales = (
            "The lower limit of θ comes from pooling risk ratios (RR), and the upper from pooling "
            "survival ratios (SR). The two weigh the studies differently."
        )
        notes = [two_scales] if len(pool.sides) > 1 and len(self._studies) > 1 else []
        hidden = ["std_error", "p_value", "regime", "ratio", "method", "corrected"]
        hidden += ["weight"] if len(pool.sides) > 1 else ["weight_rr", "weight_sr"]
        tables = about.tables | {"Studies": self.studies.drop(columns=hidden)}
        return replace(about, tables=tables, notes=[*notes, *_notes_about(pool), *about.notes])

    def _brief(self) -> Summary:
        measures = self.measures()
        is_known = measures.set_index("measure")["estimate"].notna()
        names = ["theta", *(name for name in CONTRASTS if is_known[name])]
        lines = TableFigures.of(self._effects, measures, self.alpha).lines(names, 0)
        table = down({"estimate": lines}, self.alpha)
        theta, low, high = self._effects[["theta", "conf_low", "conf_high"]].iloc[0]
        notes = [] if np.isnan(theta) else [meaning(theta, low, high, self.alpha)]
        notes += disagreement(self._pools) + self._notes_against_theta()
        tables = {"Effect, with each measure pooled on its own scale": table}
        about = self._describe()
        return Summary(about.title, about.facts, tables, notes, list(self.warnings))

    def _chapters(self, subgroups: list[Any], measure: str) -> list[Chapter]:
        studies, own = self._studies, self._own_subgroups
        if not subgroups and self._export and own is not None and studies.frame[own].nunique() > 1:
            subgroups = [own]
        groupings = [self.subgroups(by)._grouping(measure) for by in subgroups]
        title, notes = studies.outcome, list(_notes_about(self._pool))
        plot, warnings = self._plot_forest, self.warnings
        return [
            Chapter(
                title,
                studies=studies,
                pool=self._pool,
                plot=plot,
                groupings=groupings,
                notes=notes,
                warnings=warnings,
            )
        ]

    def _plot_kinds(self) -> dict[str, Callable[..., Axes]]:
        return {
            "forest": self._plot_forest,
            "labbe": self._plot_labbe,
            "funnel": self._plot_funnel,
            "cumulative": self._plot_cumulative,
            "leave_one_out": self._plot_leave_one_out,
            **super()._plot_kinds(),
        }

    def _plot_forest(self, ax: Axes | None, **options: Any) -> Axes:
        whole, studies = Group("", self._studies, self._pool), Group("", self._studies, None, ...)
        return plot_review(whole, [studies], footnotes(self.warnings), ax, **options)

    def _plot_cumulative(self, ax: Axes | None, by: Hashable = None, **options: Any) -> Axes:
        return in_turn(self._studies, self._pool, by).plot(footnotes(self.warnings), ax, **options)

    def _plot_leave_one_out(self, ax: Axes | None, **options: Any) -> Axes:
        return without_each(self._studies, self._pool).plot(footnotes(self.warnings), ax, **options)

    def _plot_labbe(self, ax: Axes | None) -> Axes:
        from switchrr.results.plots.risks import plot_labbe

        tables = self._studies.tables.take(self._studies.effects.has_table)
        return plot_labbe(
            pd.DataFrame(tables._asdict()), self._curves(self.effects(), None, {}), ax
        )

    def _plot_funnel(self, ax: Axes | None) -> Axes:
        return Funnel.of(self._pool).plot(self._pool, ax)


def _check_method(studies: Studies, options: PoolingOptions) -> None:
    """Refuse studies that the method cannot pool."""
    if not options.two_stage:
        problem = (
            f"{option.method(options.method)} needs counts, but there is only a reported effect"
        )
        mend = f'Use {option.method:reml}, "dl", "pm" or "common", or leave those studies out.'
        refuse_rows(studies.is_reported, studies.labels, problem, mend=mend)
    elif not options.correction:
        problem = f"With {option.correction(0)} no ratio can be formed from the zero cell"
        mend = f'To pool without a correction, use {option.method:exact}, "mh" or "ml".'
        refuse_rows(studies.tables.has_zero_cell(), studies.labels, problem, mend=mend)


def warnings_about(pool: Pool, control_risk: float) -> Iterator[SwitchWarning]:
    """Warnings about a whole review."""
    options, n_studies = pool.options, len(pool.studies)
    yield from doubts_about(pool, control_risk)
    if pool.eventless:
        return
    if options.random and n_studies == 1:
        yield SmallSampleWarning(
            "With one study there is no heterogeneity to estimate: this is that study's result."
        )
    elif options.random and options.two_stage and n_studies < FEW_STUDIES:
        mend = (
            "" if options.knapp_hartung else f" {option.knapp_hartung:truncated} allows for that."
        )
        yield SmallSampleWarning(
            f"With {n_studies} studies τ² is very uncertain, and so is the interval.{mend}"
        )
    if options.knapp_hartung and n_studies > 1 and np.isinf(pool.fit.df):
        yield SmallSampleWarning(
            "The studies agree exactly, so Knapp–Hartung has no spread to use and is left out."
        )


def _notes_about(pool: Pool) -> Iterator[str]:
    """Advice, where the result itself is not in doubt."""
    if is_sparse(pool):
        yield (
            "The data are sparse, and pooling by inverse variance can then shrink an effect toward "
            f"none. {option.method:exact} and {option.method:mh} need no correction for zero cells."
        )
    if pool.two_stage and pool.fit.tau2 > 0 and not pool.options.knapp_hartung:
        yield "Taking τ² as known makes the interval a little narrow; Knapp–Hartung does not."
    if pool.exact and len(pool.studies) < FEW_STUDIES:
        yield "With so few studies τ² is very uncertain. The interval allows for that, and is wide."
