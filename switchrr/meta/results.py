"""The results of a meta-analysis."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from switchrr.core.measures import MEASURES, RR, SR, THETA, TRIAL_MEASURES, MeasureName
from switchrr.core.numerics.arrays import check_risk
from switchrr.data.columns import by_plain_name, refuse_rows, whole_if_possible
from switchrr.data.formulas.formula import caller_names
from switchrr.errors import (
    InputError,
    SmallSampleWarning,
    SwitchWarning,
    WarningText,
    in_any_case,
    listing,
    option,
    warn,
)
from switchrr.formatting import p_text
from switchrr.meta.asymmetry import Funnel
from switchrr.meta.layout.findings import disagreement
from switchrr.meta.layout.forest import Group, draw, forest_of_studies
from switchrr.meta.layout.methods_text import facts_of
from switchrr.meta.moderators import MetaRegression
from switchrr.meta.prediction import Prediction, new_study_on
from switchrr.meta.report import Chapter
from switchrr.meta.review_result import ReviewResult
from switchrr.meta.sensitivity import in_turn, without_each
from switchrr.meta.studies.cochrane import ExportedOutcome
from switchrr.meta.studies.reading import SheetLayout, read_studies
from switchrr.meta.studies.studies import Studies
from switchrr.meta.subgroups import SubgroupResult
from switchrr.results.description import Description
from switchrr.results.effects import effects_table
from switchrr.results.forest_rows import Forest, footnotes
from switchrr.results.meaning import estimable, named
from switchrr.results.paper_tables import TableFigures, down
from switchrr.results.summary import Summary
from switchrr.tables.pooling.checks import FEW_STUDIES, doubts_about, is_sparse
from switchrr.tables.pooling.common_effect import Homogeneity
from switchrr.tables.pooling.options import METHODS, PoolingOptions
from switchrr.tables.pooling.pool import Pool
from switchrr.tables.pooling.result import own_measure_table, pools_table, with_heterogeneity
from switchrr.tables.pooling.stability import stability_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INTERVAL = ["estimate", "conf_low", "conf_high"]


class MetaResult(ReviewResult):
    """A pooled effect, and what a review needs around it. All but ``effects()`` is on its measure.

    Attributes
    ----------
    measure : {"theta", "rr", "rd", "or"}
    studies : DataFrame
        Each study's counts, its θ or ``estimate`` with limits, its ``weight`` (they sum to 1), and
        whether it was ``corrected`` for a zero cell. A limit of θ below 0 rests on the weights
        ``weight_rr``, and one above 0 on ``weight_sr``.
    scale : {"log RR", "−log SR", "log OR", "RD"}
        The scale on which τ², I² and Q live. For θ it is that of the regime.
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

    # Version 0.3.0 put reported RRs without a control risk on θ, and scripts read those columns.
    _keeps_theta = False

    def __init__(
        self,
        studies: Studies,
        pool: Pool,
        warnings: list[str],
        export: tuple[ExportedOutcome, SheetLayout] | None = None,
    ) -> None:
        """`warnings` are those about reading the studies, which hold on any measure."""
        _check_method(studies, pool.options)
        self._studies, self._options, self._pool = studies, pool.options, pool
        self._parts, self._pools, self._export = [studies], [pool], export
        self._of_reading, self.warnings = warnings, list(warnings)
        self.alpha, self.measure = pool.options.alpha, pool.options.measure
        self.scale, self.tau2 = pool.fit.scale.link_label, pool.fit.tau2
        for message in warnings_about(pool, studies.control_risk):
            warn(message, self.warnings)
        self._effects = pools_table(None, self._pools)

    def _on(self, measure: str) -> MetaResult:
        pool = self._pool.on_measure(measure)
        return MetaResult(self._studies, pool, self._of_reading, self._export)

    @cached_property
    def studies(self) -> pd.DataFrame:
        if not self._keeps_theta:
            return self._study_rows(self._pool)
        on_theta = self._study_rows(self._pool.on_measure(THETA.name))
        return _with_risk_ratios(on_theta, self._study_rows(self._pool))

    def _study_rows(self, pool: Pool) -> pd.DataFrame:
        studies, measure, own = self._studies, pool.options.measure, pool.fit.scale
        counts = pd.DataFrame(studies.counts._asdict()).apply(whole_if_possible)
        labels = pd.concat([pd.DataFrame({"study": studies.labels}), counts], axis=1)
        if pool.options.is_on_theta:
            methods = np.where(studies.is_reported, "reported", "score")
            table = effects_table(labels, studies.own_effects(self.alpha), methods)
        else:
            values = np.apply_along_axis(estimable, 0, studies.as_pooled(pool, measure))
            table = labels.assign(measure=measure, **dict(zip(_INTERVAL, values, strict=True)))
        table = table.assign(weight=pool.shares(own), corrected=pool.is_corrected(own))
        for scale in (RR, SR) if pool.options.is_on_theta else ():
            table[f"weight_{scale.name}"] = pool.shares(scale) if pool.knows(scale) else np.nan
        if studies.allows_for_clusters:
            table["design_effect"] = studies.design_effects
        return table

    def _rows_of(self, labels: pd.DataFrame | None, pools: list[Pool]) -> pd.DataFrame:
        """A row for each pool, on the review's measure."""
        if self._is_on_theta:
            return pools_table(labels, pools)
        own = own_measure_table(labels, pools)
        return _with_risk_ratios(pools_table(labels, pools), own) if self._keeps_theta else own

    def individualize(
        self, baseline: ArrayLike, *, paired: bool = False, **options: Any
    ) -> pd.DataFrame:
        table = super().individualize(baseline, paired=paired, **options)
        return table.assign(theta=self._pool.estimate.theta) if self._keeps_theta else table

    individualize.__doc__ = ReviewResult.individualize.__doc__

    def effect_sizes(self, measure: MeasureName | None = None) -> pd.DataFrame:
        """Return each study's effect and variance, as metafor's ``yi`` and ``vi``.

        They are what inverse-variance pooling uses: after the correction for a zero cell, and
        any allowance for clusters or a shared arm.

        Parameters
        ----------
        measure : {"theta", "rr", "sr", "rd", "or"}, optional
            For log RR, −log SR, the RD or log OR; by default the review's. θ itself must not be
            averaged, so "theta" gives the scale of its regime.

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
        name = self.measure if measure is None else in_any_case("measure", measure, MEASURES)
        scale = self._pool.fit_for(name).scale
        effects, variances = self._pool.observed(scale)
        columns = {"study": self._studies.labels, "yi": effects, "vi": variances}
        table = pd.DataFrame(columns | {"scale": scale.link_label})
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
        """Return the range in which a new study's effect would lie, on the review's measure.

        Parameters
        ----------
        baseline : float, optional
            For θ, a limit past the null is that of the risk ratio's own prediction interval. If it
            is above 1 it has no θ by itself, and is converted at this baseline risk: by default the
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
        limits = new_study_on(self._pool, self.measure, baseline)
        if limits.converted and np.isnan(baseline):
            self._studies.known_control_risk()
        return limits

    def subgroups(self, by: Hashable = None) -> SubgroupResult:
        """Pool within subgroups, each with its own τ² and regime of θ, and test their difference.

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
                    warnings = [x._text for x in outcome._replace(subtotals_only="").cautions()]
                studies = read_studies(rows, layout, {}, warnings, within=by)
                return SubgroupResult(self, studies, by, warnings, not outcome.subtotals_only)
        return SubgroupResult(self, self._studies, by, list(self.warnings))

    @property
    def _own_subgroups(self) -> Hashable:
        return by_plain_name(self._studies.frame).get("subgroup")

    def regress(self, modifiers: str) -> MetaRegression:
        """Fit a meta-regression on the review's `scale`.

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
            where the effect does not point as that of all studies does. On another measure than θ,
            its ``estimate``, ``conf_low``, ``conf_high`` and ``p_value`` replace θ's columns.

        Examples
        --------
        >>> int(srr.meta_analysis(srr.datasets.load("bcg")).leave_one_out().flips.sum())
        0
        """
        labels, pools, whole = without_each(self._studies, self._pool)
        flips = [pool.direction() != whole.direction() for pool in pools]
        return with_heterogeneity(self._rows_of(labels, pools), pools).assign(flips=flips)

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
            The study ``added``, and then as from `leave_one_out`. ``flips`` marks a study that
            changed the direction of the effect.

        Examples
        --------
        >>> steps = srr.meta_analysis(srr.datasets.load("hine1989"), "mh").cumulative()
        >>> steps.regime.iloc[-1], len(steps)
        ('increase', 6)
        """
        labels, pools, _ = in_turn(self._studies, self._pool, by)
        flips = np.append(False, np.diff([pool.direction() for pool in pools]) != 0)
        return with_heterogeneity(self._rows_of(labels, pools), pools).assign(flips=flips)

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
            1 / patients, and Harbord's uses the score and its variance. Those two need counts.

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
            ``evidence`` is the deviance that it saves against the review's own measure, scaled down
            for heterogeneity. Above 6 it is clearly better, and below −6 clearly worse; ``verdict``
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
        correction = self._options.ratio_correction
        return stability_table(self._studies.effects, correction, "studies", self.measure)

    def _describe(self, in_full: bool = False) -> Description:
        title, pool = f"Meta-analysis of the {MEASURES[self.measure].full_name}", self._pool
        about = replace(
            super()._describe(in_full), title=title, facts=facts_of(self._studies, pool)
        )
        if not in_full:
            return about
        two_scales = (
            "The lower limit of θ comes from pooling risk ratios (RR), and the upper from pooling "
            "survival ratios (SR). The two weigh the studies differently."
        )
        notes = [two_scales] if len(pool.scales) > 1 and len(self._studies) > 1 else []
        hidden = ["std_error", "p_value", "regime", "ratio", "method", "corrected"]
        hidden += ["weight"] if len(pool.scales) > 1 else ["weight_rr", "weight_sr"]
        studies = self._study_rows(pool).drop(columns=hidden, errors="ignore")
        tables = about.tables | {"Studies": studies.dropna(axis=1, how="all")}
        return replace(about, tables=tables, notes=[*notes, *_notes_about(pool), *about.notes])

    def _offers(self) -> list[str]:
        if self._export is None or (recorded := self._export[0].recorded()) is None:
            return []
        own = replace(self._options, **recorded._asdict(), as_revman=True)
        if own == self._options:
            return []
        return [
            f"The file records that its authors pooled {named(own.measure)}, by "
            f"{METHODS[own.method]}. {option.method:recorded} does that, and gives RevMan's own "
            "figures."
        ]

    def _brief(self) -> Summary:
        pool, about = self._pool, self._describe()
        names = list(filter(pool.gives, dict.fromkeys([self.measure, *TRIAL_MEASURES])))
        values = {name: pool.pooled(name)[None] for name in names}
        lines = TableFigures(pd.DataFrame(), values, {}, self.alpha).lines(names, 0)
        p_name = "p" if self._is_on_theta else f"p for {MEASURES[self.measure].label}"
        lines[p_name] = p_text(pool.p_value(self.measure), self.alpha)
        tables = {
            "Effect, with each measure pooled on its own scale": down(
                {"estimate": lines}, self.alpha
            )
        }
        notes = self._meaning() + disagreement(self._pools) + self._notes_on_fit() + self._offers()
        return Summary(about.title, about.facts, tables, notes, list(self.warnings))

    def _chapters(self, subgroups: list[Any]) -> list[Chapter]:
        studies, own = self._studies, self._own_subgroups
        if not subgroups and self._export and own is not None and studies.frame[own].nunique() > 1:
            subgroups = [own]
        return [
            Chapter(
                studies.outcome,
                studies=studies,
                pool=self._pool,
                forest=self._forest,
                groupings=[self.subgroups(by)._grouping() for by in subgroups],
                notes=list(_notes_about(self._pool)),
                warnings=self.warnings,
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

    def _forest(self, notes: list[str], **options: Any) -> Forest:
        whole, studies = Group("", self._studies, self._pool), Group("", self._studies, None, ...)
        return forest_of_studies(whole, [studies], notes, **options)

    def _plot_forest(self, ax: Axes | None, **options: Any) -> Axes:
        review = self._drawn_on(options, self._parts)
        return draw(review._forest(footnotes(review.warnings), **options), ax)

    def _plot_cumulative(self, ax: Axes | None, by: Hashable = None, **options: Any) -> Axes:
        review = self._drawn_on(options)
        steps = in_turn(self._studies, review._pool, by)
        return draw(steps.forest(footnotes(review.warnings), **options), ax)

    def _plot_leave_one_out(self, ax: Axes | None, **options: Any) -> Axes:
        review = self._drawn_on(options)
        repooled = without_each(self._studies, review._pool)
        return draw(repooled.forest(footnotes(review.warnings), **options), ax)

    def _plot_labbe(self, ax: Axes | None) -> Axes:
        from switchrr.results.plots.risks import plot_labbe

        tables = self._studies.tables.take(self._studies.effects.has_table)
        return plot_labbe(
            pd.DataFrame(tables._asdict()), self._curves(self._effects_to_apply(), None, {}), ax
        )

    def _plot_funnel(self, ax: Axes | None) -> Axes:
        return Funnel.of(self._pool).plot(self._pool, ax)


def _with_risk_ratios(on_theta: pd.DataFrame, own: pd.DataFrame) -> pd.DataFrame:
    names = ["rr", "rr_low", "rr_high"]
    return on_theta.assign(**{new: own[old] for new, old in zip(names, _INTERVAL, strict=True)})


def _check_method(studies: Studies, options: PoolingOptions) -> None:
    """Refuse studies that the method cannot pool."""
    if options.needs_counts:
        problem = (
            f"{option.method(options.method)} needs counts, but there is only a reported effect"
        )
        mend = f'Use {option.method:reml}, "dl", "pm" or "common", or leave those studies out.'
        refuse_rows(studies.is_reported, studies.labels, problem, mend=mend)
    if options.two_stage and not options.correction:
        problem = f"With {option.correction(0)} no ratio can be formed from the zero cell"
        mend = f'To pool without a correction, use {option.method:exact}, "mh" or "ml".'
        refuse_rows(studies.tables.has_zero_cell(), studies.labels, problem, mend=mend)


def warnings_about(pool: Pool, control_risk: float) -> Iterator[SwitchWarning]:
    """Warnings about a whole review."""
    options, n_studies = pool.options, len(pool.fit.studies)
    with_events = " that have events," if n_studies < len(pool.studies) else ""
    yield from doubts_about(pool, control_risk)
    if pool.eventless:
        return
    if options.random and n_studies == 1:
        yield SmallSampleWarning(
            "With one study there is no heterogeneity to estimate: this is that study's result."
        )
    elif options.random and options.two_stage and n_studies < FEW_STUDIES:
        yield SmallSampleWarning(
            f"With {n_studies} studies{with_events} τ² is very uncertain, and so is the interval.",
            "" if options.knapp_hartung else f"{option.knapp_hartung:truncated} allows for that.",
        )
    if options.knapp_hartung and n_studies > 1 and np.isinf(pool.fit.df):
        yield SmallSampleWarning(
            "The studies agree exactly, so Knapp–Hartung has no spread to use and is left out."
        )


def _notes_about(pool: Pool) -> Iterator[str]:
    """Advice, where the result itself is not in doubt."""
    if is_sparse(pool):
        yield WarningText.of(
            "The data are sparse, and pooling by inverse variance can then shrink an effect toward "
            "none.",
            f"{option.method:exact} and {option.method:mh} need no correction for zero cells.",
        )
    if pool.two_stage and pool.fit.tau2 > 0 and not pool.options.knapp_hartung:
        yield WarningText.of(
            "The interval takes τ² as known, and so is a little too narrow.",
            f"{option.knapp_hartung(True)} allows for the error in τ².",
        )
    if pool.exact and len(pool.studies) < FEW_STUDIES:
        yield "With so few studies τ² is very uncertain. The interval allows for that, and is wide."
