"""Meta-regression."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg

from switchrr.core.delta import ThetaEstimate, critical_value, joint_p, two_sided_p
from switchrr.core.measures import MEASURES, RR, SR
from switchrr.core.numerics.arrays import Array, check_risk, divide
from switchrr.core.numerics.basis import Rank, cholesky_factor, orthonormalise, spans_a_constant
from switchrr.core.theta import theta_from_scale, theta_of
from switchrr.data.columns import column, refuse_infinite
from switchrr.data.formulas.design import Design
from switchrr.data.formulas.modifier_grid import continuous_columns, modifier_grid, sweep
from switchrr.data.formulas.parsing import parse
from switchrr.errors import DataWarning, InputError, listing, option, refusing_unknown, warn
from switchrr.formatting import number, percent
from switchrr.meta.studies.control_risk import control_risk_among
from switchrr.meta.studies.studies import Studies
from switchrr.results.description import Description, RowNames
from switchrr.results.effects import arm_labels, chosen_row, effects_table, labels_of, with_labels
from switchrr.results.forest_rows import footnotes
from switchrr.results.individual_risks import risks_table
from switchrr.results.measure_comparison import EffectFunctions
from switchrr.results.paper_tables import TableFigures, explanations, measure_names
from switchrr.results.patient_rows import PatientRows, rows_of_regression
from switchrr.results.summary import Summary
from switchrr.results.theta_result import ThetaResult
from switchrr.tables.pooling.checks import narrowed
from switchrr.tables.pooling.common_effect import Homogeneity
from switchrr.tables.pooling.inverse_variance import InverseVarianceFit
from switchrr.tables.pooling.pool import Pool
from switchrr.tables.pooling.scale_fits import TwoStageFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LIMITS = ["conf_low", "conf_high"]


class MetaRegression(ThetaResult):
    """The studies' effects, regressed on their characteristics.

    Attributes
    ----------
    params, bse : Series
        On the review's `scale`, which for θ is log RR or −log SR. Above zero means more events.
    coefficients : DataFrame
        Those with their limits and p-values.
    tau2, i2, q
        The heterogeneity that is left, as in `MetaResult`.
    modification : tuple
        The test that no modifier matters: ``statistic``, ``df`` and ``p_value``.

    Examples
    --------
    >>> fit = srr.meta_analysis(srr.datasets.load("bcg")).regress("latitude")
    >>> fit.effects({"latitude": [15, 50]}).theta.round(2).tolist()
    [-0.17, -0.7]
    """

    def __init__(
        self,
        studies: Studies,
        pool: Pool,
        modifiers: str,
        names: Mapping[str, Any],
        warnings: list[str],
    ) -> None:
        options = self._options = pool.options
        if not pool.two_stage:
            raise InputError(
                f'A meta-regression needs events, and {option.method:reml}, "dl", "pm" or '
                '"common". For the binomial likelihood, fit srr.glm to one row an arm with '
                f"{option.modifiers}."
            )
        self.alpha, self.warnings = options.alpha, warnings
        self._scale, self.scale = pool.fit.scale, pool.fit.scale.link_label
        if options.method == "mh_random":  # there is no Mantel–Haenszel regression to start from
            options = self._options = replace(options, method="dl")
        studies = studies.take(pool.is_pooled(self._scale))
        self._studies, self._design = _complete(studies, modifiers, names, self.warnings)
        of_risk = control_risk_among(_moderators(self._design), self._studies.tables)
        for message in [*self._design.lookalikes(), *of_risk]:
            warn(message, self.warnings)
        matrix = self._design.matrix(self._design.factors, len(self._studies))
        upper = cholesky_factor(matrix)
        self._rank, labels = Rank.of(upper), np.array(self._design.names, dtype=object)
        if not self._rank.kept.all():
            warn(
                DataWarning(
                    f"Dropped empty or collinear columns: {listing(labels[~self._rank.kept])}."
                ),
                self.warnings,
            )
        columns, self._to_user = orthonormalise(matrix, upper, self._rank.kept)
        scale = replace(
            TwoStageFit(self._studies.effects, self._scale, options).observed, design=columns.T
        )
        if scale.df < 1 or not len(columns):
            raise InputError(
                f"{modifiers!r} has {len(labels)} coefficients for {len(self._studies)} studies. "
                "A meta-regression needs at least one, and more studies than coefficients."
            )
        self._fit = InverseVarianceFit.of(scale, options.method, options.knapp_hartung)
        if self._fit.is_narrowed(self.alpha):
            warn(narrowed(" in the meta-regression"), self.warnings)
        self.tau2, self.q = self._fit.tau2, scale.cochran()
        self.i2 = scale.i2(self.tau2) if options.random else self.q.i2
        table = ThetaEstimate(*self._linear(self._to_user))._asdict()
        self.coefficients = pd.DataFrame(table, labels[self._rank.kept]).rename(
            columns={"theta": "coef"}
        )
        self.params, self.bse = self.coefficients["coef"], self.coefficients["std_error"]
        self.modification = self._test_modification(columns.mean(axis=1))

    def _linear(self, rows: Array) -> ThetaEstimate:
        """Wald inference for contrasts, on the review's scale."""
        fit = self._fit
        value = rows @ fit.weighted.coefficients
        error = np.sqrt(np.einsum("ij,jk,ik->i", rows, fit.covariance, rows))
        half_width = critical_value(self.alpha, fit.df) * error
        return ThetaEstimate(
            value,
            error,
            value - half_width,
            value + half_width,
            two_sided_p(divide(value, error), fit.df),
        )

    def _test_modification(self, constant: Array) -> Homogeneity:
        """Against one effect for all if the design can express that, and else against none."""
        has_intercept = spans_a_constant(constant)
        rows = linalg.null_space(constant[None]).T if has_intercept else np.eye(len(constant))
        if not len(rows):
            return Homogeneity.of(0, 0)
        value = rows @ self._fit.weighted.coefficients
        statistic = float(value @ np.linalg.solve(rows @ self._fit.covariance @ rows.T, value))
        return Homogeneity(statistic, len(rows), joint_p(statistic, len(rows), self._fit.df))

    def effects(self, at: Any = None, *, baseline: float | None = None) -> pd.DataFrame:
        """Return θ at values of the modifiers.

        Parameters
        ----------
        at : dict or DataFrame, optional
            As in `SwitchGLMResults.effects`.
        baseline : float, optional
            An estimate or limit past the null has no θ by itself. It is converted at this
            baseline risk, by default the pooled control risk, and marked in ``converted``. So is
            every odds ratio and risk difference; `measures` gives those as they are.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> fit = srr.meta_analysis(srr.datasets.load("bcg")).regress("latitude")
        >>> fit.effects({"latitude": [0, 50]}).converted.tolist()
        [True, False]
        """
        risk = self._studies.control_risk if baseline is None else baseline
        check_risk("baseline", np.array(risk))
        (labels, eta), scale = self._on_scale(at), self._scale
        if scale in (RR, SR):
            side = -scale.direction
            is_converted = np.minimum(side * eta.conf_low, side * eta.conf_high) < 0
            share = risk if side < 0 else 1 - risk
            slope = np.exp(-side * eta.theta) * np.where(
                side * eta.theta < 0, divide(share, 1 - share), 1
            )
        else:
            risk = self._studies.known_control_risk() if baseline is None else baseline
            treated = scale.apply(risk, scale.from_link(eta.theta)).clip(0, 1)
            slope = divide(1, scale.link_slope(treated) * np.where(eta.theta < 0, risk, 1 - risk))
            is_converted = np.ones(len(labels), dtype=bool)
        theta, low, high = self._as_theta(np.array(eta)[[0, 2, 3]], risk)
        estimate = ThetaEstimate(theta, slope * eta.std_error, low, high, eta.p_value)
        return effects_table(labels, estimate, "delta").assign(converted=is_converted)

    def _as_theta(self, effects: Array, risk: Any) -> Array:
        if self._scale in (RR, SR):
            return theta_from_scale(effects, -self._scale.direction, risk)
        return theta_of(self._scale.apply(risk, self._scale.from_link(effects)).clip(0, 1), risk)

    def measures(self, at: Any = None) -> pd.DataFrame:
        """Return the ratio or difference that was regressed, at values of the modifiers.

        Parameters
        ----------
        at : dict or DataFrame, optional
            As in `effects`.

        Returns
        -------
        DataFrame
            The modifiers, then ``measure``, ``estimate``, ``conf_low`` and ``conf_high``.

        Examples
        --------
        >>> fit = srr.meta_analysis(srr.datasets.load("bcg"), measure="or").regress("latitude")
        >>> fit.measures({"latitude": [15, 50]}).estimate.round(2).tolist()
        [0.84, 0.28]
        """
        labels, eta = self._on_scale(at)
        estimate, *limits = self._scale.from_link(np.array(eta)[[0, 2, 3]])
        low, high = np.sort(limits, axis=0)
        columns = {"estimate": estimate, "conf_low": low, "conf_high": high}
        return with_labels(labels, {"measure": [self._scale.name] * len(labels), **columns})

    def _own_effects(self, **options: Any) -> pd.DataFrame:
        return self.effects(**options) if self._options.is_on_theta else self.measures(**options)

    def _as_effects(self, at: Any = None) -> pd.DataFrame:
        """The measures, under the headings of θ that plots and tables read."""
        labels, values = self._on_scale(at)[0], self.measures(at)[["estimate", *_LIMITS]]
        return with_labels(labels, dict(values.rename(columns={"estimate": "theta"}).items()))

    def _effects_to_apply(self, **options: Any) -> pd.DataFrame:
        if self._options.is_on_theta or not np.isnan(self._studies.control_risk):
            return self.effects(**options)
        return self._as_effects(options.get("at")).assign(
            theta=np.nan, conf_low=np.nan, conf_high=np.nan
        )

    def summary(self, *, title: str | None = None) -> Summary:
        """Lay the regression out for reading: its coefficients, and the effects that they give."""
        return super().summary(title=title) if self._options.is_on_theta else self._brief(title)

    def _brief(self, title: str | None = None) -> Summary:
        about = self._describe()
        tables = about.tables | {"Effects": self._own_effects()}
        title = about.title if title is None else str(title)
        return Summary(title, about.facts, tables, [], list(self.warnings))

    def table(self, measures: str | Sequence[str] | None = None, **options: Any) -> Summary:
        """Lay the effects at values of the modifiers out for a paper, as in `ThetaResult.table`."""
        if self._options.is_on_theta:
            return super().table(measures, **options)
        names, about = (
            measure_names(measures or self._scale.name, [self._scale.name]),
            self._describe(),
        )
        with refusing_unknown(options, "The table of this result"):
            effects = self._as_effects(**options)
        values = {self._scale.name: effects[["theta", *_LIMITS]].to_numpy()}
        figures = TableFigures(labels_of(effects), values, {}, self.alpha)
        table = figures.across(figures.columns(names))
        return Summary(
            about.title, about.facts, {"": table}, explanations(names), list(self.warnings)
        )

    def _on_scale(self, at: Any) -> tuple[pd.DataFrame, ThetaEstimate]:
        labels, factors = modifier_grid(self._design, at)
        rows = self._rank.reduced(self._design.matrix(factors, len(labels))) @ self._to_user
        if np.isnan(rows).any():
            warn(
                DataWarning("θ is not estimable where no study has those values of the modifiers."),
                self.warnings,
            )
        return labels, self._linear(rows)

    def individualize(
        self, baseline: ArrayLike, *, paired: bool = False, **options: Any
    ) -> pd.DataFrame:
        """Apply the effect at values of the modifiers to one or many baseline risks.

        An estimate or limit past the null is a ratio above 1, and is applied as that ratio to
        each patient's own baseline risk.

        Parameters
        ----------
        baseline, paired, **options
            As in `ThetaResult.individualize`.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> fit = srr.meta_analysis(srr.datasets.load("bcg")).regress("latitude")
        >>> fit.individualize(0.2, at={"latitude": [13]}).risk_high.round(3).item()
        0.246
        """
        pairs = self._pairing(baseline, paired, options)
        etas = pairs.take(np.array(self._on_scale(pairs.at)[1])[[0, 2, 3]].T).T
        if self._options.is_on_theta:
            return risks_table(pairs.labels, pairs.risk0, self._as_theta(etas, pairs.risk0))
        return risks_table(pairs.labels, pairs.risk0, self._scale.from_link(etas), self._scale.name)

    def _rows_for(self, patients: pd.DataFrame) -> PatientRows:
        return rows_of_regression(arm_labels(None), self._design, patients)

    def _curves(
        self, effects: pd.DataFrame, row: int | None, options: dict[str, Any]
    ) -> EffectFunctions:
        etas = np.array(self._on_scale(options.get("at"))[1])[[0, 2, 3], chosen_row(effects, row)]
        answer = self._scale.name, tuple(self._scale.from_link(etas).tolist())
        return super()._curves(effects, row, options)._replace(answer=answer)

    def _control_risks(self, at: Any = None) -> Array:
        return np.full(len(modifier_grid(self._design, at)[0]), self._studies.known_control_risk())

    def _describe(self, in_full: bool = False) -> Description:
        facts = self._studies.facts | {
            "Modifiers": self._design.formula.text,
            "Method": f"{self._options.describe()}, on {self.scale}",
            "Studies": f"{len(self._studies):,}",
            "Modification": str(self.modification),
            "Left over": f"τ² = {number(self.tau2)}; I² = {percent(self.i2)}; Q = {self.q}",
        }
        across = "value on the other side of no effect"
        note = f"A {across} cannot be given as θ, since no study gives its control risk."
        if not np.isnan(risk := self._studies.control_risk):
            note = (
                f"Where a row is marked converted, its {across} holds only at a baseline risk of "
                f"{percent(risk)}."
            )
        return Description(
            f"Meta-regression of the {MEASURES[self._options.measure].full_name}",
            facts,
            {"Coefficients": self.coefficients},
            [note] if self._options.is_on_theta else [],
            row_names=lambda _: RowNames(self._studies.outcome),
            footnotes=footnotes(self.warnings),
        )

    def _plot_kinds(self) -> dict[str, Callable[..., Axes]]:
        along = {"modifier": self._plot_modifier} if continuous_columns(self._design) else {}
        return along | super()._plot_kinds()

    def _plot_modifier(self, ax: Axes | None, along: Any = None, **options: Any) -> Axes:
        from switchrr.results.plots.curves import plot_along

        along, at = sweep(self._design, along, options.pop("at", None), n_points=200)
        weights, is_on_theta = self._fit.weighted.weights, self._options.is_on_theta
        if is_on_theta:
            effects, own = self.effects(at, **options), self._studies.own_effects(self.alpha).theta
        else:
            effects = self._as_effects(at, **options)
            own = self._scale.from_link(self._fit.scale.estimates)
        points = self._design.columns[along].to_numpy(), own, weights / weights.max()
        return plot_along(effects, along, self.alpha, ax, points, self._options.measure)

    def _plot_effects(self, ax: Axes | None, **options: Any) -> Axes:
        from switchrr.results.plots.forest import plot_effects

        if self._options.is_on_theta:
            return super()._plot_effects(ax, **options)
        notes = footnotes(self.warnings)
        return plot_effects(self._as_effects(**options), self.alpha, notes, ax, self._scale.name)


def _moderators(design: Design) -> dict[Hashable, pd.Series]:
    """The columns that a formula names, and what it makes of them, such as events0 / n0."""
    made = {
        variable.name: pd.Series(np.ravel(factor.values))
        for variable, factor in design.factors.items()
        if np.size(factor.values) == len(factor.values)
    }
    return made | dict(design.columns)


def _complete(
    studies: Studies, text: str, names: Mapping[str, Any], warned: list[str]
) -> tuple[Studies, Design]:
    """The studies that have every modifier, and their design."""
    formula = parse(text, studies.frame, names, "modifiers")
    while len(studies):
        columns = {
            name: column(studies.frame, name).reset_index(drop=True) for name in formula.columns
        }
        marks = [columns[name].isna().to_numpy() for name in formula.columns_without_gaps]
        if not np.any(marks):
            design = Design(formula, columns, studies.frame.index)
            for variable, factor in design.factors.items():
                refuse_infinite(variable.name, factor.values, studies.labels)
            marks = [factor.missing() for factor in design.factors.values()]
            if not np.any(marks):
                return studies, design
        missing = np.any(marks, axis=0)
        warn(
            DataWarning(f"Left out for a missing modifier: {listing(studies.labels[missing])}."),
            warned,
        )
        studies = studies.take(~missing)
    raise InputError(f"No study has every value that {text!r} needs.")
