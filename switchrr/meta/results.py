"""The results of a meta-analysis."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from switchrr.core.arrays import Array, check_risk
from switchrr.core.delta import critical_value
from switchrr.core.measures import theta_from_scale
from switchrr.core.table_intervals import table_score
from switchrr.data.columns import column, levels_of, refuse_rows
from switchrr.data.formula import caller_names
from switchrr.documents.numbers import number, percent
from switchrr.errors import InputError, listing, warn
from switchrr.meta.diagnostics import asymmetry_tests, warnings_about
from switchrr.meta.moderators import MetaRegression
from switchrr.meta.pooling import SCALE_NAMES, Options, Pool, pools_table
from switchrr.meta.stability import stability_table
from switchrr.meta.studies import Studies
from switchrr.meta.subgroups import SubgroupResult
from switchrr.results.effects import effects_table
from switchrr.results.theta_result import ThetaResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Prediction(NamedTuple):
    """Limits for θ in a new study. `converted` marks one that crossed the null."""

    low: float
    high: float
    converted: bool
    baseline: float


class MetaResult(ThetaResult):
    """A pooled θ, and what a review needs around it.

    Attributes
    ----------
    studies : DataFrame
        Each study's counts, θ and score interval, its ``weight`` (they sum to 1), and whether it
        was ``corrected`` for a zero cell.
    scale : {"log RR", "−log SR"}
        The regime's scale, on which τ², I² and Q live.
    tau2 : float
        The between-study variance; 0 for a common effect.
    tau2_conf_int : tuple of float
        Its Q-profile interval.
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

    _title = "Meta-analysis of the switch relative risk"

    def __init__(self, studies: Studies, options: Options, warnings: list[str]) -> None:
        self._studies, self._options, self._pool = studies, options, Pool(studies.tables, options)
        self.alpha, self.warnings = options.alpha, warnings
        self.scale, self.tau2 = SCALE_NAMES[self._pool.side], self._pool.fit.tau2
        for message in warnings_about(self._pool):
            warn(message, warnings)

    def effects(self) -> pd.DataFrame:
        """Return the pooled θ, in the columns of `ThetaResult.effects`."""
        return effects_table(None, self._pool.estimate, self._pool.interval)

    @cached_property
    def studies(self) -> pd.DataFrame:
        tables = self._studies.tables
        counts = {name: values.astype(np.int64) for name, values in tables._asdict().items()}
        labels = pd.DataFrame({"study": self._studies.labels} | counts)
        table = effects_table(labels, table_score(tables, self.alpha), "score")
        return table.assign(
            weight=self._pool.weights(), corrected=tables.has_zero_cell() & self._pool.two_stage
        )

    @property
    def tau2_conf_int(self) -> tuple[float, float]:
        return self._pool.fit.scale.tau2_limits(self.alpha)

    @property
    def i2(self) -> float:
        return self._pool.i2

    @property
    def q(self) -> Any:
        return self._pool.q

    @property
    def _can_predict(self) -> bool:
        return self._options.random and self._pool.two_stage and len(self._studies) > 1

    def prediction_interval(self, baseline: float | None = None) -> Prediction:
        """Return the range in which θ lies in a new study, as metafor computes it.

        Parameters
        ----------
        baseline : float, optional
            A limit past the null is a ratio above 1, and has no θ by itself. It is converted at
            this baseline risk: by default the pooled control risk.

        Returns
        -------
        tuple
            ``low``, ``high``, whether a limit was ``converted``, and the ``baseline`` used.

        Examples
        --------
        >>> limits = srr.meta_analysis(srr.datasets.load("bcg")).prediction_interval()
        >>> round(limits.low, 3), round(limits.high, 4), limits.converted
        (-0.845, 0.005, True)
        """
        if not self._can_predict:
            raise InputError(
                'A prediction interval needs random effects (method="reml") and at least two '
                "studies with events."
            )
        fit, side = self._pool.fit, self._pool.side
        baseline = self._studies.control_risk if baseline is None else float(baseline)
        check_risk("baseline", np.array(baseline))
        half_width = critical_value(self.alpha, fit.df) * np.sqrt(fit.std_error**2 + fit.tau2)
        etas = fit.mean + np.array([-half_width, half_width])
        low, high = theta_from_scale(etas, side, baseline).tolist()
        return Prediction(low, high, bool(np.any(side * etas < 0)), baseline)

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
        return SubgroupResult(self, self._plot_forest, self._studies, self._pool, by)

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
        return MetaRegression(self._studies, self._pool, modifiers, caller_names())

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
        studies, everyone = self._studies, np.arange(len(self._studies))
        if len(studies) < 2:
            raise InputError("Leaving one study out needs at least two.")
        pools = (Pool(studies.tables.take(everyone != i), self._options) for i in everyone)
        table = pools_table(pd.DataFrame({"omitted": studies.labels}), pools)
        return table.assign(flips=table["regime"] != self.effects()["regime"].item())

    def cumulative(self, by: Hashable = None) -> pd.DataFrame:
        """Pool again as each study is added.

        Parameters
        ----------
        by : str, optional
            A column to sort the studies by, such as the year. By default they stay in order.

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
        studies = self._studies
        if by is not None:
            codes = levels_of(column(studies.frame, by, "by="))[0]
            refuse_rows(codes < 0, studies.labels, f"{by} is missing")
            studies = studies.take(np.argsort(codes, kind="stable"))
        pools = (
            Pool(studies.tables.take(slice(i + 1)), self._options) for i in range(len(studies))
        )
        table = pools_table(pd.DataFrame({"added": studies.labels}), pools)
        regime = table["regime"].to_numpy()
        return table.assign(flips=np.append(False, regime[1:] != regime[:-1]))

    def asymmetry(self) -> pd.DataFrame:
        """Test whether small studies find other effects than large ones, on the regime's scale.

        Returns
        -------
        DataFrame
            A t test in each row. Egger's regresses on the standard error, which for binary
            outcomes is tied to the effect and can raise a false alarm; Peters' on 1 / patients.

        Examples
        --------
        >>> srr.meta_analysis(srr.datasets.load("bcg")).asymmetry().p_value.round(2)["Egger"].item()
        0.19
        """
        return asymmetry_tests(self._pool, self.warnings)

    def findings(self, baseline: ArrayLike | None = None) -> pd.DataFrame:
        """Make a summary-of-findings table: events per 1,000 without and with treatment.

        Parameters
        ----------
        baseline : float or array, optional
            Risks without treatment, from 0 to 1. By default the pooled control risk.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> table = srr.meta_analysis(srr.datasets.load("bcg")).findings([0.01, 0.1])
        >>> table[["without_per_1000", "with_per_1000", "with_low", "with_high"]].round(1)
           without_per_1000  with_per_1000  with_low  with_high
        0              10.0            4.9       3.4        7.0
        1             100.0           48.9      34.4       69.6
        """
        risks = self.individualize(self._studies.control_risk if baseline is None else baseline)
        names = {
            "baseline": "without_per_1000",
            "risk": "with_per_1000",
            "risk_low": "with_low",
            "risk_high": "with_high",
            "change": "change_per_1000",
            "change_low": "change_low",
            "change_high": "change_high",
        }
        return 1000 * risks[list(names)].rename(columns=names)

    def stability(self) -> pd.DataFrame:
        """Compare how well θ, RR, SR, OR and RD carry over between these studies.

        Each measure gets one value for all studies, by the binomial likelihood.

        Returns
        -------
        DataFrame
            For each ``measure``: its ``estimate``; the ``deviance`` on ``df``; ``i2`` from
            Cochran's Q; the ``mean_error`` (absolute) and ``rms_error`` of predicting each
            study's treated risk from its control risk and the other studies; and how many of
            those predictions are ``impossible``. Lower is better throughout.

        Examples
        --------
        >>> table = srr.meta_analysis(srr.datasets.load("bcg")).stability()
        >>> table.set_index("measure").impossible.to_dict()
        {'theta': 0, 'rr': 0, 'sr': 0, 'rd': 0, 'or': 0}
        """
        return stability_table(self._studies.tables, self._options.ratio_correction)

    def _control_risks(self) -> Array:
        return np.array([self._studies.control_risk])

    def _facts(self) -> dict[str, str]:
        studies, tables = self._studies, self._studies.tables
        facts = studies.facts | {
            "Method": self._options.describe(),
            "Studies": f"{len(studies):,}; {studies.absent.sum():,} left out for missing counts",
            "Treated": f"{tables.events1.sum():,.0f} events in {tables.n1.sum():,.0f} patients",
            "Control": f"{tables.events0.sum():,.0f} events in {tables.n0.sum():,.0f} patients",
        }
        if (zero := tables.has_zero_cell()).any():
            done = (
                f"{self._options.correction:g} added to each cell of"
                if self._pool.two_stage
                else "pooled as they are:"
            )
            facts["Zero cells"] = f"{done} {listing(studies.labels[zero])}"
        if len(studies) > 1:
            facts["Heterogeneity"] = f"Q = {self.q}; I² = {percent(self.i2)}; on {self.scale}"
        if self._can_predict:
            low, high = map(number, self.tau2_conf_int)
            facts["τ²"] = f"{number(self.tau2)} ({low} to {high})"
            new = self.prediction_interval()
            facts["New study"] = f"θ from {number(new.low)} to {number(new.high)}"
            if new.converted:
                facts["New study"] += (
                    f"; the limit past the null holds at a baseline risk of {percent(new.baseline)}"
                )
        return facts

    def _notes(self) -> list[str]:
        if self.tau2 > 0 and not self._options.knapp_hartung:
            return [
                "Taking τ² as known makes the interval a little narrow; Knapp–Hartung does not."
            ]
        return []

    def _tables(self) -> dict[str, pd.DataFrame]:
        hidden = ["std_error", "p_value", "regime", "ratio", "method", "corrected"]
        return {"Studies": self.studies.drop(columns=hidden)}

    def _plot_kinds(self) -> dict[str, Callable[..., Axes]]:
        own = {"forest": self._plot_forest, "labbe": self._plot_labbe, "funnel": self._plot_funnel}
        return own | super()._plot_kinds()

    def _plot_forest(self, ax: Axes | None, groups: Any = None, footnote: str = "") -> Axes:
        from switchrr.plots.review import plot_review

        notes = [f"Pooled by {self._options.describe()}."]
        if len(self._studies) > 1:
            spread = f"τ² = {number(self.tau2, 3)}, " * self._options.random
            notes.append(
                f"Heterogeneity on {self.scale}: {spread}I² = {percent(self.i2)}, Q = {self.q}."
            )
        prediction = self.prediction_interval() if self._can_predict else None
        return plot_review(
            self.studies, self.effects(), prediction, groups, [*notes, footnote], self.alpha, ax
        )

    def _plot_labbe(self, ax: Axes | None) -> Axes:
        from switchrr.plots.risks import plot_labbe

        return plot_labbe(self.studies, self._curves(self.effects(), None, {}), ax)

    def _plot_funnel(self, ax: Axes | None) -> Axes:
        from switchrr.plots.review import plot_funnel

        pool, scale = self._pool, self._pool.fit.scale
        centre = np.nan_to_num(pool.link_estimate(pool.side).value, posinf=np.nan, neginf=np.nan)
        return plot_funnel(
            scale.estimates, np.sqrt(scale.variances), centre, pool.side, self.alpha, ax
        )
