"""θ from a fit of statsmodels' own, by standardising it to two risks."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.comparison import EDGE, RiskComparison
from switchrr.core.delta import TwoRisks
from switchrr.core.design_effects import least_design_effect
from switchrr.core.numerics.arrays import Array
from switchrr.core.numerics.basis import whitening
from switchrr.core.numerics.split_design import gram
from switchrr.core.numerics.tolerances import SINGULAR
from switchrr.core.sandwich import BiasReduced, restoring_factor
from switchrr.core.small_samples import warn_if_few_clusters
from switchrr.core.units import Units
from switchrr.data.coding import Arms
from switchrr.data.columns import clean
from switchrr.data.record import AnalysisRecord, Clusters, OutcomeRecord
from switchrr.data.sample import cluster_codes
from switchrr.errors import DataWarning, InputError, SmallSampleWarning, check_alpha, show, warn
from switchrr.regression.family import FIRST_COLUMN_IS_THE_EVENT, SwitchBinomial
from switchrr.regression.in_statsmodels.internals import ModelView
from switchrr.regression.in_statsmodels.quasi_likelihood import TwoArmModel
from switchrr.results.description import Description, SampledRisks
from switchrr.results.effects import effects_table
from switchrr.results.measures_table import TwoRisksResult
from switchrr.results.summary import Summary
from switchrr.tables.crude import crude_risks
from switchrr.tables.patient_arrays import EstimatedRisks, PatientArrays

# Estimates solve their equations if one more step would move them by less than this many errors.
_SOLVED = 0.01
_BY_LEVEL = "For a θ in each level, use srr.glm with modifiers=."


def from_statsmodels(fit: Any, *, alpha: float = 0.05) -> TwoRisksResult:
    """Get θ, with its interval, from a statsmodels fit whose family is `SwitchBinomial`.

    Parameters
    ----------
    fit : results of GLM, GEE or GLMGam
        Fitted with ``SwitchBinomial(treatment=...)``. The groups of a GEE, or of
        ``cov_type="cluster"``, are taken as clusters. ``freq_weights`` count patients. Other
        weights are sampling weights, unless the outcome holds shares, whose patients they count.
    alpha : float
        The interval has the level 1 − alpha.

    Returns
    -------
    ThetaResult
        With one θ, and ``measures()``. If the model has interactions with the treatment, θ is the
        average over them. For a θ in each level, use `glm` with ``modifiers=``.

    Notes
    -----
    Every row's risk is predicted under each arm, and averaged. The two averages get the score test
    that `trial` uses, with a sandwich covariance, whatever errors the fit itself shows. So the
    limits are right on both sides of 0, where those of the fit's coefficient are not. In a
    randomised trial θ is the average effect even if the model is wrong.

    References
    ----------
    Miettinen O, Nurminen M (1985). Comparative analysis of two rates. Statistics in Medicine 4,
    213–226.

    Examples
    --------
    >>> import statsmodels.formula.api as smf
    >>> trial = srr.datasets.load("indomethacin")
    >>> family = srr.SwitchBinomial(treatment="indomethacin")
    >>> fit = smf.glm("pancreatitis ~ indomethacin + age + risk + sex", trial, family=family).fit()
    >>> srr.from_statsmodels(fit).effects()[["theta", "conf_low", "conf_high"]].round(2)
       theta  conf_low  conf_high
    0  -0.48     -0.66       -0.2
    """
    check_alpha(alpha)
    family = getattr(getattr(fit, "model", None), "family", None)
    if not hasattr(fit, "params") or family is None:
        raise InputError(
            f"from_statsmodels takes the fit of a statsmodels GLM, GEE or GLMGam, and got "
            f"{type(fit).__name__}. Call fit() on such a model. A fit from srr.glm has θ already, "
            "in effects()."
        )
    if not isinstance(family, SwitchBinomial) or family.treatment is None:
        name = repr(family) if isinstance(family, SwitchBinomial) else type(family).__name__
        raise InputError(
            f"This fit has the family {name}. Fit the model again with "
            'family=srr.SwitchBinomial(treatment="column").'
        )
    return StandardisedModel(fit, family, alpha)


class StandardisedModel(TwoRisksResult):
    """The average effect in a statsmodels fit."""

    def __init__(self, fit: Any, family: SwitchBinomial, alpha: float) -> None:
        view = ModelView(fit.model)
        data = TwoArmModel.of(view, family.treatment, family.control)
        self.alpha, self.warnings = alpha, []
        for message in data.design.cautions():
            warn(message, self.warnings)
        if family.control is None and _is_alphabetical(arms := data.design.arms):
            warn(
                DataWarning(
                    f"The control is taken to be {show(arms.levels[0])}, the model's reference "
                    "level, which may only come first in the alphabet. Name the control to the "
                    f"family, as in SwitchBinomial(treatment={show(arms.column)}, control=...)."
                ),
                self.warnings,
            )
        if len(view.outcome_names) == 2 and np.all(view.row_multipliers[0] == 1):
            warn(DataWarning(FIRST_COLUMN_IS_THE_EVENT), self.warnings)
        arrays = _records(data, view.clusters(fit))
        comparison = None
        if np.min(arrays.risk * (1 - arrays.risk)) > EDGE:
            params = np.asarray(fit.params)
            comparison = _Standardisation(view, data, family, params).comparison(arrays)
        if comparison is None:
            warn(
                SmallSampleWarning(
                    "θ is not adjusted for the covariates: an arm has no events or nothing else, "
                    "the model's average risks are impossible, or a covariate stands for the "
                    "clusters."
                ),
                self.warnings,
            )
        risks = (
            crude_risks(arrays)
            if comparison is None
            else EstimatedRisks(comparison, np.ones(1, bool))
        )
        comparison = RiskComparison.combined([arrays.capped(risks).comparison], np.ravel).take(0)
        if arrays.cluster is not None:
            warn_if_few_clusters(comparison.df, arrays.cluster.max() + 1, self.warnings)
        self._comparison = RiskComparison.combined([comparison], np.array)
        self._effects = effects_table(None, self._comparison.theta(alpha), "score")
        self._has_interactions = data.design.has_interactions
        self._rows = pd.DataFrame({"event": data.outcome > 0}, view.row_labels)
        events, patients = (arrays.by_cell(each).round() for each in (arrays.events, arrays.count))
        counts = [[events[1], patients[1], events[0], patients[0]]]
        self._counts = pd.DataFrame(counts, columns=["events1", "n1", "events0", "n0"], dtype=int)
        dependence = f", with {view.dependence} as its working correlation" if view.is_gee else ""
        name = view.outcome_names[0]
        outcome = OutcomeRecord(
            name=name, event=name, n_patients=round(patients.sum()), n_events=round(events.sum())
        )
        self._record = AnalysisRecord(
            outcomes=(outcome,),
            arms=data.design.arms,
            model=f"{type(fit.model).__name__}{dependence}",
            formula=view.formula or " + ".join(map(str, view.column_names)),
            clusters=None if arrays.cluster is None else Clusters(int(arrays.cluster.max()) + 1),
            weights="the model's" if np.ptp(data.weight) else None,
        )

    def effects(self, at: Any = None) -> pd.DataFrame:
        """Return θ with its interval, as in `ThetaResult.effects`. It takes no `at`."""
        if at is not None:
            raise InputError(f"This result has one θ, the average over all patients. {_BY_LEVEL}")
        return super().effects()

    def _sampled_risks(self, at: Any) -> SampledRisks:
        return super()._sampled_risks(at)._replace(patients=self._rows)

    def _describe(self, in_full: bool = False) -> Description:
        # statsmodels has dropped any rows already, and a cluster may be one patient's visits.
        rows = "Patients" if self._record.clusters is None else "Outcomes"
        facts = {
            rows if name == "Patients" else name: text
            for name, text in self._record.facts().items()
            if name != "Rows dropped"
        }
        averaged = f"θ is the average over the model's interactions with the treatment. {_BY_LEVEL}"
        return Description(
            "Switch relative risk from a statsmodels fit",
            facts,
            {"Each measure": self.measures()} if in_full else {},
            [averaged] if self._has_interactions else [],
            counts=self._counts,
            has_measures=True,
        )

    def _brief(self) -> Summary:
        about = self._describe()
        facts = {name: about.facts[name] for name in ("Event", "Treatment")}
        return replace(super()._brief(), facts=facts, notes=about.notes)


def _is_alphabetical(arms: Arms) -> bool:
    """Whether the control is a word that names no control, and that sorts before the other."""
    control, active = arms.levels
    is_word = isinstance(control, str) and isinstance(active, str)
    return is_word and control < active and bool(arms.name(control))


def _records(data: TwoArmModel, groups: Array | None) -> PatientArrays:
    arm, events = data.design.arm, data.outcome * data.patients
    cluster = None if groups is None else cluster_codes(clean(pd.Series(groups)))
    if cluster is not None and min(len(np.unique(cluster[arm == each])) for each in (0, 1)) < 2:
        raise InputError(
            "An arm lies within one cluster, so the treatment's effect cannot be told from that "
            "cluster's. Each arm needs at least two clusters; check the groups."
        )
    return PatientArrays(
        arm,
        level=np.zeros(len(arm), dtype=np.intp),
        n_arms=2,
        n_levels=1,
        count=data.patients,
        events=events,
        squares=events,
        weight=data.weight,
        presence=data.weight,
        inflation=np.ones(len(arm)),
        cluster=cluster,
    )


class _Standardisation:
    """A fit's mean risks under each arm, and how one patient of each row moves them.

    Attributes
    ----------
    means : array (2)
        The risk if everyone were treated, and if nobody were.
    slopes, spreads : array (2, rows)
        What a patient moves them by: with a weighted residual, and by being averaged over.
    """

    def __init__(
        self, view: ModelView, data: TwoArmModel, family: SwitchBinomial, params: Array
    ) -> None:
        self.data, self.link, design = data, family.link, data.design
        linear = design.observed @ params
        self.risk, slope = self.link.inverse(linear), self.link.inverse_deriv(linear)
        variance = family.variance(self.risk)
        self.information = slope**2 / variance
        # Along these axes the estimates have errors of about 1, whatever the design's rank.
        axes = whitening(gram(design.observed.T, data.mass * self.information) + data.penalty)
        self.columns = design.observed @ axes
        derivative = self.columns * slope[:, None]
        # The estimating equations are Σ instrument · mass · (outcome − risk) = penalty · params.
        instrument = view.working_inverse_times(derivative, self.risk, variance)
        left_over = (data.mass * (data.outcome - self.risk)) @ instrument
        if not np.abs(left_over - params @ data.penalty @ axes).max() < _SOLVED:
            raise InputError(
                "The fit's estimates do not solve its equations: it did not converge, or it was "
                "constrained or regularised. Call plain fit() on the model, with a larger maxiter "
                "if need be."
            )
        jacobian = (instrument.T * data.mass) @ derivative + axes.T @ data.penalty @ axes
        moves = instrument @ np.linalg.pinv(jacobian, SINGULAR).T
        self.leverage = data.weight * np.sum(derivative * moves, axis=1)

        share, in_arm = data.mass / data.mass.sum(), np.array([design.under(1), design.under(0)])
        predicted = self.link.inverse(in_arm @ params)
        self.means = predicted @ share
        self.spreads = (predicted - self.means[:, None]) / data.mass.sum()
        by_linear = share * self.link.inverse_deriv(in_arm @ params)
        self.gradients = np.einsum("ai,aij->aj", by_linear, in_arm) @ axes
        self.slopes = self.gradients @ moves.T

    def comparison(self, arrays: PatientArrays) -> RiskComparison | None:
        """The two risks with their covariance; None if the model cannot give them."""
        if not np.min(self.means * (1 - self.means)) > EDGE:
            return None
        data, covariance = self.data, np.zeros((2, 2))
        restored = restoring_factor(self.leverage, data.weight / arrays.mass[arrays.arm])
        for outcome, share in [(1, data.outcome), (0, 1 - data.outcome)]:
            influence = data.weight * (
                self.slopes * (outcome - self.risk) * restored + self.spreads
            )
            covariance += (influence * share * data.patients) @ influence.T
        independent = RiskComparison(TwoRisks.of(self.means, covariance), *arrays.patients[::-1])
        return (
            independent
            if arrays.cluster is None
            else self._over_clusters(independent, arrays.cluster)
        )

    def _over_clusters(self, independent: RiskComparison, cluster: Array) -> RiskComparison | None:
        data, arm, rows = self.data, self.data.design.arm, np.arange(len(cluster))
        units = Units.of(rows, len(rows), data.patients, 0 * data.patients, data.weight, cluster)
        # The correction for few clusters is that of a fit which takes the rows as independent,
        # with each arm's binomial variance in place of the working one.
        slopes = self.columns @ (np.array(independent.risks.slopes_of_theta()) @ self.gradients)
        binomial_share = 1 - self.means if self.link.side < 0 else self.means
        sandwich = BiasReduced(units, self.columns.T, self.information)
        factors, (df,) = sandwich.adjustment((slopes * np.sqrt(binomial_share[1 - arm]))[:, None])
        influence = data.mass * (self.slopes * (data.outcome - self.risk) + self.spreads)
        has_patients = np.bincount(cluster, data.patients) > 0
        terms = np.array([np.bincount(cluster, each)[has_patients] for each in influence])
        terms *= np.sqrt(factors.T)
        least = least_design_effect(*(np.bincount(cluster, data.mass * (arm == a)) for a in (0, 1)))
        clustered = TwoRisks.of(self.means, terms @ terms.T)
        found = replace(independent, df=df, clustered=clustered, least_design_effect=least)
        return found if df else None
