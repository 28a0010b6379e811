"""Two risks with their covariance, and the one test that compares them on every scale."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from switchrr.core.counts import Counts
from switchrr.core.delta import ThetaEstimate, TwoRisks, critical_value, delta_estimate, two_sided_p
from switchrr.core.design_effects import design_effect
from switchrr.core.inversion import accepted_values
from switchrr.core.measures import CONTRASTS, MEASURES, THETA
from switchrr.core.numerics.arrays import Array, divide
from switchrr.core.score import Score, deviance_of

# A risk this near 0 or 1 has no variance to go by.
EDGE = 1e-8
# Where `RiskComparison.all_limits` has the limits of both risks, of risk0 and of the contrasts.
OF_RISKS, OF_RISK0, OF_CONTRASTS = slice(2), 1, slice(2, None)


@dataclass(frozen=True)
class RiskComparison:
    """One comparison of two arms, or many: every field is a number, or an array of one length.

    Each arm is worth the patients who would give its risk its variance. The test is then that of
    Miettinen and Nurminen for a table of those patients, allowing for the risks' correlation. At
    no effect it is the same for all measures, so their intervals agree.

    Attributes
    ----------
    risks : TwoRisks
        With the covariance that they have if the patients are independent.
    n1, n0
        The patients of each arm. Where its risk is 0 or 1, the number that they are worth.
    df
        The degrees of freedom of the covariance.
    clustered : TwoRisks, optional
        The same risks, with their covariance over clusters.
    least_design_effect
        See `core.design_effects`.
    """

    risks: TwoRisks
    n1: Any
    n0: Any
    df: Any = np.inf
    clustered: TwoRisks | None = None
    least_design_effect: Any = 0.0

    @classmethod
    def of_tables(cls, tables: Counts, df: Any = np.inf) -> RiskComparison:
        """From the counts of independent patients."""
        return cls(tables.risks(), tables.n1, tables.n0, df)

    @classmethod
    def unknown(cls) -> RiskComparison:
        """One that cannot be made."""
        return cls(TwoRisks(*[np.nan] * 5), np.nan, np.nan)

    @classmethod
    def combined(cls, parts: Sequence[RiskComparison], how: Callable[..., Any]) -> RiskComparison:
        """Make each field from a list of that field in the parts, as `np.concatenate` does."""
        by_field = zip(*(each._fields() for each in parts), strict=True)
        fields = [how(list(each)) for each in by_field]
        n1, n0, df, least = fields[10:]
        has_clusters = any(each.clustered is not None for each in parts)
        clustered = TwoRisks(*fields[5:10]) if has_clusters else None
        return cls(TwoRisks(*fields[:5]), n1, n0, df, clustered, least)

    def _fields(self) -> Sequence[Array]:
        others = self.n1, self.n0, self.df, self.least_design_effect
        return np.broadcast_arrays(*self.risks, *(self.clustered or self.risks), *others)

    def take(self, which: Any) -> RiskComparison:
        """Some of the comparisons."""
        return self.combined([self], lambda fields: fields[0][which])

    def replaced(self, where: Array, other: RiskComparison) -> RiskComparison:
        """Replace the comparisons where `where` holds by those of `other`."""
        return self.combined([other, self], lambda fields: np.where(where, *fields))

    def widened(self, factor1: Any, factor0: Any) -> RiskComparison:
        """Multiply the variance of each risk by a factor, and keep their correlation."""

        def scaled(risks: TwoRisks) -> TwoRisks:
            var1, var0, cov = risks[2:]
            both = np.sqrt(factor1 * factor0)
            return TwoRisks(*risks[:2], var1 * factor1, var0 * factor0, cov * both)

        return replace(
            self, risks=scaled(self.risks), clustered=self.clustered and scaled(self.clustered)
        )

    def with_known_variance(self, alpha: float) -> RiskComparison:
        """The comparison for a method that knows no degrees of freedom, such as pooling."""
        factor = cost_of_df(self.df, alpha)
        widened, df = self.widened(factor, factor), np.full(np.shape(self.df), np.inf)
        return replace(widened, n1=self.n1 / factor, n0=self.n0 / factor, df=df)

    @cached_property
    def tables(self) -> Counts:
        """The independent patients who would give each risk its variance."""
        arms = []
        for risk, variance, n in zip(
            self.risks[:2], self.risks[2:4], (self.n1, self.n0), strict=True
        ):
            binomial = risk * (1 - risk)
            worth = np.where((binomial > EDGE) & (variance > 0), divide(binomial, variance), n)
            arms += [risk * worth, worth]
        return Counts(*arms)

    @cached_property
    def _correlation(self) -> Array:
        spreads = np.sqrt(self.risks.var1 * self.risks.var0)
        return np.where(spreads > 0, divide(self.risks.cov, spreads), 0).clip(-1, 1)

    def design_effect(self, slope1: Any, slope0: Any) -> Any:
        """What clusters multiply the variance of a combination of the two risks by.

        It is taken for each combination, and not for each arm. An arm with few events cannot show
        how clusters vary, so its own would be too small exactly when its risk is too low.
        """
        if self.clustered is None:
            return 1.0
        clustered, independent = (
            each.std_error(slope1, slope0) ** 2 for each in (self.clustered, self.risks)
        )
        return design_effect(clustered, independent, self.least_design_effect)

    def inflation(self, slope1: Any, slope0: Any) -> Array:
        """How many times its variance in plain tables a combination of the two risks has.

        That counts both the design effect and the correlation of the risks.
        """
        correlated, independent = (
            each.std_error(slope1, slope0) ** 2 for each in (self.risks, self.risks._replace(cov=0))
        )
        share = np.where(independent > 0, divide(correlated, independent), 1)
        return share * self.design_effect(slope1, slope0)

    @property
    def tables_for_pooling(self) -> Counts:
        """The independent patients who would give θ its variance."""
        slopes = self.risks.slopes_of_theta(self.tables.has_zero_cell())
        return Counts(*(np.array(self.tables) / self.inflation(*slopes)))

    def estimate(self, measure: str) -> Array:
        """The measure of the two risks."""
        return MEASURES[measure].of(*self.risks[:2])

    def z(self, value: Any, measure: str = "theta") -> Array:
        """The score statistic of a value of the measure: positive if the estimate is above it."""
        score = Score.of(self.tables, value, measure, self._correlation, self.n1 + self.n0)
        if self.clustered is None:
            return score.z
        z, tested = score.z / np.sqrt(self.design_effect(1, -score.slope)), MEASURES[measure]
        # The design effect changes with the tested value, and must not bring z back past the null.
        at_null = tested.direction * self._z_at_null
        is_past_null = at_null * (value - tested.null) < 0
        return np.where(is_past_null & (np.abs(z) < np.abs(at_null)), at_null, z)

    @cached_property
    def _z_at_null(self) -> Array:
        score = Score.of(self.tables, 0.0, THETA.name, self._correlation, self.n1 + self.n0)
        return score.z / np.sqrt(self.design_effect(1, -1))

    def p_value(self, value: Any = 0.0, measure: str = "theta") -> Array:
        """The two-sided p-value; by default, of no effect."""
        return two_sided_p(self.z(value, measure), self.df)

    def p_to_correct(self, value: Any = 0.0, measure: str = "theta") -> Array:
        """A two-sided p-value that holds in the far tail, which a multiplicity correction reads.

        With few events in unequal arms the score's p-value is far too small there. So the
        likelihood ratio's takes its place wherever that is more than twice as large.
        """
        z, tables = self.z(value, measure), self.tables
        plain = Score.of(tables, value, measure, patients=self.n1 + self.n0).z
        by_likelihood = np.sqrt(deviance_of(tables, value, measure)) * divide(z, plain)
        own, other = two_sided_p(z, self.df), two_sided_p(by_likelihood, self.df)
        return np.where(other > 2 * own, other, own)

    def limits(self, measure: str, alpha: float) -> Array:
        """The least and the greatest value of the measure that the test accepts."""
        quantile = critical_value(alpha, self.df)
        return accepted_values(
            lambda value: self.z(value, measure), self.estimate(measure), quantile, measure
        )

    def risk_limits(self, alpha: float, dfs: Any = None) -> Array:
        """Wilson's limits for risk1, and for risk0. `dfs` gives each its own degrees of freedom."""
        limits = []
        for arm, df in enumerate((self.df, self.df) if dfs is None else dfs):
            # A risk without variance takes the other's design effect.
            is_own = self.risks[2 + arm] > 0
            slopes = np.where(is_own, 1 - arm, 1), np.where(is_own, arm, 1)
            worth = self.tables[1 + 2 * arm] / self.design_effect(*slopes)
            quantile = critical_value(alpha, df)
            limits.append([risk_at_score(self.risks[arm], worth, z) for z in (-quantile, quantile)])
        return np.array(limits)

    def all_limits(self, alpha: float) -> Array:
        """The limits of risk1, of risk0 and of each contrast, along the first axis."""
        contrasts = [self.limits(measure, alpha) for measure in CONTRASTS]
        return np.concatenate([self.risk_limits(alpha), contrasts])

    @cached_property
    def for_delta(self) -> TwoRisks:
        """The risks with the covariance that θ's standard error comes from."""
        if self.clustered is None:
            return self.risks
        slopes = self.risks.slopes_of_theta()
        least = self.least_design_effect * self.risks.std_error(*slopes)
        return TwoRisks(
            *np.where(
                self.clustered.std_error(*slopes) < least,
                *(np.broadcast_arrays(*each) for each in (self.risks, self.clustered)),
            )
        )

    def theta(self, alpha: float) -> ThetaEstimate:
        """θ with its score interval. For the standard error alone, a zero cell is corrected."""
        shrunk = Counts(*(np.array(self.tables) / self.design_effect(1, -1)))
        corrected, own = (
            delta_estimate(each, alpha).std_error
            for each in (shrunk.corrected().risks(), self.for_delta)
        )
        std_error = np.where(shrunk.has_zero_cell(), corrected, own)
        low, high = self.limits("theta", alpha)
        return ThetaEstimate(self.estimate("theta"), std_error, low, high, self.p_value())


def cost_of_df(df: Any, alpha: float) -> Array:
    """(t/z)²: what to multiply a variance by, if its degrees of freedom are to be forgotten."""
    return np.square(critical_value(alpha, np.maximum(df, 1)) / critical_value(alpha, np.inf))


def risk_at_score(risk: Any, n: Any, z: Any) -> Array:
    """The true risk that lies z of its own standard errors from an observed one (Wilson)."""
    weight = z**2 / n
    half_width = np.sign(z) * np.sqrt(weight * risk * (1 - risk) + weight**2 / 4)
    return np.clip((risk + weight / 2 + half_width) / (1 + weight), 0, 1)
