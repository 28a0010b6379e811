"""A family for statsmodels' own GLM, GEE and GLMGam. Pickled fits name what is defined here."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special
from statsmodels.genmod.families import Binomial

from switchrr.core.measures import impossible
from switchrr.core.numerics.arrays import Array
from switchrr.core.numerics.tolerances import HALF_THE_DIGITS
from switchrr.core.theta import switch, theta_of
from switchrr.errors import DataWarning, InputError, ModelWarning, SwitchWarning, show, warn
from switchrr.regression.in_statsmodels import internals
from switchrr.regression.in_statsmodels.internals import ModelView
from switchrr.regression.in_statsmodels.quasi_likelihood import TwoArmModel
from switchrr.regression.links import RegimeLink, SwitchLink, UnchosenLink
from switchrr.regression.not_offered import refuse_within_mice

FIRST_COLUMN_IS_THE_EVENT = (
    "statsmodels takes the first of two outcome columns as the event: False for a boolean "
    "outcome, and the first label for text. Code the outcome as 0 and 1."
)


class SwitchBinomial(Binomial):
    """The family of the switch relative risk, for statsmodels' ``GLM``, ``GEE`` and ``GLMGam``.

    Name the treatment, and the family takes the link that suits the fitted direction: log μ if
    treatment lowers the risk, and −log(1 − μ) if it raises it. Pass the fit to `from_statsmodels`
    for θ and its interval.

    Give exactly one of `treatment`, `regime` and `baseline`.

    Parameters
    ----------
    baseline : float, array or Series, optional
        Known risks without treatment. A Series is matched to the rows by its index, and an array
        by position. The formula then holds the effect alone, as in ``"y ~ 0 + treated"``.
    regime : {"decrease", "increase"}, optional
        The log-binomial model, or its complement, by maximum likelihood.
    treatment : str, optional
        The column of the two arms, which must be a term of the model. For a model from arrays,
        the name of its column in the design.
    control : optional
        The reference arm of `treatment`. 0, False, "no", "placebo" and "control" are recognised.
        Failing those, it is the model's own reference level, or the lower of two numbers.

    Attributes
    ----------
    regime : {"decrease", "increase", None}
        Read it from ``fit.family``. Each fit has its own copy of the family, and the one that you
        made stays as it was, so it can serve any number of fits.

    Notes
    -----
    **With** `treatment` **this is a quasi-likelihood, not the binomial likelihood.** The variance
    is φμ for a decrease and φ(1 − μ) for an increase, where φ is Pearson's dispersion: Zou's
    modified Poisson regression, of the event or of its absence. It converges where the
    log-binomial model does not, and in a randomised trial it finds the average effect even if the
    model is wrong. That has two costs:

    - ``llf`` is a quasi-log-likelihood, scaled by each fit's own φ. It cannot be compared between
      fits, nor can ``aic``, ``bic`` or ``deviance``. Use Wald tests.
    - A single fitted or predicted risk can lie outside [0, 1]. That does no harm to θ, but for a
      patient's risk use ``individualize`` or `glm`.

    The coefficient η of the treated arm against the control is log RR under "decrease", and
    −log SR under "increase". θ = sign(η)(1 − exp(−|η|)) holds only while η is on its regime's
    side of 0, which is below for "decrease" and above for "increase". An estimate or a limit on
    the other side has no θ without a baseline risk: a log RR of 0.41 from a risk of 6.4% is
    θ = 0.034, where the formula gives 0.33. With `baseline` the formula always holds.

    `regime` and `baseline` give likelihood fits, which a wrong model can bias badly. ``fit()``
    warns if such a fit leaves [0, 1], rests on its edge or does not converge.

    References
    ----------
    Zou G (2004). A modified Poisson regression approach to prospective studies with binary data.
    American Journal of Epidemiology 159, 702–706.

    Examples
    --------
    >>> import statsmodels.formula.api as smf
    >>> trial = srr.datasets.load("streptomycin")
    >>> family = srr.SwitchBinomial(treatment="streptomycin")
    >>> fit = smf.glm("improved ~ streptomycin + sex", trial, family=family).fit()
    >>> fit.family.regime, round(float(fit.params["streptomycin"]), 4)
    ('increase', 0.7832)
    """

    links: ClassVar[list[type]] = [SwitchLink, RegimeLink, UnchosenLink]
    safe_links = links
    n: Any
    link: Any
    # A family that an earlier version pickled has these values.
    treatment: Hashable = None
    control: Any = None
    _baseline_index: pd.Index | None = None
    _belongs_to_a_model = True

    def __init__(
        self,
        baseline: ArrayLike | None = None,
        regime: Literal["decrease", "increase"] | None = None,
        *,
        treatment: Hashable = None,
        control: Any = None,
    ) -> None:
        if sum(each is not None for each in (baseline, regime, treatment)) != 1:
            raise InputError(
                "Name the column of arms with treatment=, and the family chooses its regime. Or "
                'else give one of baseline= (known risks) and regime= ("decrease" or "increase").'
            )
        if not isinstance(treatment, Hashable):
            raise InputError("treatment= takes the name of a column, and not its values.")
        if control is not None and treatment is None:
            raise InputError("control= names an arm of treatment=. Give that too, or leave it out.")
        if baseline is not None:
            super().__init__(SwitchLink(baseline))
        else:
            super().__init__(UnchosenLink() if regime is None else RegimeLink(regime))
        self.treatment, self.control, self._belongs_to_a_model = treatment, control, False
        self._baseline_index = baseline.index if isinstance(baseline, pd.Series) else None
        self._grouped: list[tuple[Array, Array]] = []

    @property
    def regime(self) -> str | None:
        """The regime that was given or chosen; None before a fit, and with known baselines."""
        return self.link.regime if isinstance(self.link, RegimeLink) else None

    def __repr__(self) -> str:
        if self.treatment is not None:
            chosen = "" if self.regime is None else f", in the regime {self.regime!r}"
            control = "" if self.control is None else f", control={show(self.control)}"
            return f"SwitchBinomial(treatment={show(self.treatment)}{control}){chosen}"
        if self.regime is not None:
            return f"SwitchBinomial(regime={self.regime!r})"
        risks = self.link.baseline
        return f"SwitchBinomial(baseline={f'<{len(risks):,} risks>' if risks.ndim else risks})"

    def initialize(self, endog: Array, freq_weights: Any) -> tuple[Array, Array]:
        """Check a new model's outcome, and give the model its own copy of the family."""
        if self.regime is None or self.treatment is not None:
            refuse_within_mice()
        shares, trials = Binomial().initialize(endog, freq_weights)
        if not np.all((shares >= 0) & (shares <= 1)):
            raise InputError('The outcome must be 0 or 1, or counts as "events + nonevents ~".')
        has_two_columns = endog.ndim == 2 and endog.shape[1] == 2
        if has_two_columns and np.all(trials == 1):
            warn(DataWarning(FIRST_COLUMN_IS_THE_EVENT))
        grouped = [(shares, trials)] if has_two_columns else []
        model = internals.model_being_built(self)
        if model is None:
            self._grouped += grouped
        elif not (self._belongs_to_a_model and internals.is_auxiliary_model()):
            model.family = self._copy_for(ModelView(model), shares, grouped)
            internals.route_fits(model, _fit_with_family)
            if self.treatment is not None:
                internals.count_every_patient(model, trials)
        return shares, trials

    def _copy_for(
        self, model: ModelView, shares: Array, grouped: list[tuple[Array, Array]]
    ) -> SwitchBinomial:
        """A family for one model, with nothing of any other model or fit."""
        if self.treatment is not None:
            family = SwitchBinomial(treatment=self.treatment, control=self.control)
        else:
            family = copy.copy(self)
        family.n, family._grouped, family._belongs_to_a_model = 1, grouped, True
        if not (isinstance(self.link, SwitchLink) and self.link.baseline.ndim):
            return family
        if model.is_gee:
            raise InputError(
                "GEE takes the rows one group at a time, so it cannot use a baseline risk for each "
                'row. Use srr.glm(..., baseline="column", cluster="column").'
            )
        self.link.check_rows(shares)
        index, rows = self._baseline_index, model.row_labels
        if index is not None and rows is not None and not index.equals(rows):
            if not (index.is_unique and rows.is_unique and rows.isin(index).all()):
                raise InputError(
                    "baseline has other index labels than the model's rows. Take it from the "
                    "model's own data, or pass .to_numpy() to match it by position."
                )
            family.link = SwitchLink(self.link.baseline[index.get_indexer(rows)])
            family._baseline_index = rows
        return family

    def _use_trials_of(self, endog: Array, var_weights: Any) -> None:
        """Set `n`, where statsmodels looks for the patients behind each share."""
        matches = [trials for shares, trials in self._grouped if shares is endog]
        matches += [trials for shares, trials in self._grouped if np.array_equal(shares, endog)]
        self.n = matches[0] if matches else 1
        is_weighted = np.any(np.asarray(var_weights) != 1)
        if not (matches or self._belongs_to_a_model or is_weighted) and np.any(endog % 1):
            raise InputError(
                "This family does not know how many patients each share stands for. Use "
                "fit.family, which does, or give the patients as var_weights=."
            )

    def deviance(
        self,
        endog: Array,
        mu: Array,
        var_weights: Any = 1.0,
        freq_weights: Any = 1.0,
        scale: float = 1.0,
    ) -> float:
        """Return the deviance."""
        self._use_trials_of(endog, var_weights * freq_weights)
        return super().deviance(endog, mu, var_weights, freq_weights, scale)

    def resid_dev(
        self, endog: Array, mu: Array, var_weights: Any = 1.0, scale: float = 1.0
    ) -> Array:
        """Return the deviance residuals."""
        self._use_trials_of(endog, var_weights)
        return super().resid_dev(endog, mu, var_weights, scale)

    def resid_anscombe(
        self, endog: Array, mu: Array, var_weights: Any = 1.0, scale: float = 1.0
    ) -> Array:
        """Return the Anscombe residuals."""
        self._use_trials_of(endog, var_weights)
        return super().resid_anscombe(endog, mu, var_weights, scale)

    def loglike_obs(
        self, endog: Array, mu: Array, var_weights: Any = 1.0, scale: float = 1.0
    ) -> Array:
        """Return each row's log-likelihood."""
        self._use_trials_of(endog, var_weights)
        return super().loglike_obs(endog, np.clip(mu, 0, 1), var_weights, scale)

    def starting_mu(self, y: Array) -> Array:
        """Start from the crude effect, where every risk is possible."""
        risk = (y.sum() + 0.5) / (len(y) + 1)
        if not isinstance(self.link, SwitchLink):
            return np.full(len(y), risk)
        baseline = np.broadcast_to(self.link.baseline, y.shape)
        return switch(baseline, theta_of(risk, baseline.mean()))

    def fitted(self, lin_pred: Array) -> Array:
        """Return the risks. Warns if a prediction would pair new rows with the old baselines."""
        risk = super().fitted(lin_pred)
        has_own_rows = isinstance(self.link, SwitchLink) and self.link.baseline.ndim
        if has_own_rows and internals.is_predicting_new_rows():
            warn(
                DataWarning(
                    "These predictions use the baseline risks of the fitted rows, in their order. "
                    'For other patients use srr.glm(..., baseline="column").predict.'
                )
            )
        return risk


@dataclass(frozen=True)
class _CanonicalVariance:
    """φμ for a decrease, and φ(1 − μ) for an increase."""

    link: RegimeLink
    dispersion: float

    def __call__(self, mu: Any) -> Array:
        return self.dispersion / self.link.deriv(mu)

    def deriv(self, mu: Any) -> Array:
        return np.full(np.shape(mu), -self.link.side * self.dispersion)


class _QuasiLikelihood(SwitchBinomial):
    """The family of one model, once its regime is chosen.

    statsmodels holds a binomial family's scale at 1, so the dispersion is part of the variance.
    """

    def __init__(self, unchosen: SwitchBinomial, regime: Any, dispersion: float) -> None:
        self.__dict__.update(vars(unchosen), _belongs_to_a_model=True)
        self.link = RegimeLink(regime)
        self.variance = _CanonicalVariance(self.link, dispersion)

    def _scaled(self, endog: Array, mu: Array) -> tuple[Array, Array]:
        """The observed and the fitted share of the outcome that the regime scales."""
        return endog if self.link.side < 0 else 1 - endog, 1 / self.link.deriv(mu)

    def _resid_dev(self, endog: Array, mu: Array) -> Array:
        return 2 * self.n * special.kl_div(*self._scaled(endog, mu)) / self.variance.dispersion

    def loglike_obs(
        self, endog: Array, mu: Array, var_weights: Any = 1.0, scale: float = 1.0
    ) -> Array:
        """Return each row's quasi-log-likelihood, summed over its patients."""
        self._use_trials_of(endog, var_weights)
        observed, fitted = self._scaled(endog, mu)
        by_patient = observed * np.log(fitted) + observed - fitted
        return self.n * var_weights * by_patient / (self.variance.dispersion * scale)

    def resid_anscombe(
        self, endog: Array, mu: Array, var_weights: Any = 1.0, scale: float = 1.0
    ) -> Array:
        """Return the Anscombe residuals."""
        self._use_trials_of(endog, var_weights)
        observed, fitted = self._scaled(endog, mu)
        gap = 1.5 * (observed ** (2 / 3) - fitted ** (2 / 3)) / fitted ** (1 / 6)
        size = self.n * var_weights / (self.variance.dispersion * scale)
        return -self.link.side * gap * np.sqrt(size)

    def starting_mu(self, y: Array) -> Array:
        """Start halfway between each outcome and the mean, as Poisson regression does."""
        return (y + y.mean()) / 2


# Of a family, statsmodels' summaries print only the name of its class.
class _Decrease(_QuasiLikelihood):
    pass


class _Increase(_QuasiLikelihood):
    pass


_Decrease.__name__, _Increase.__name__ = "SwitchBinomial (decrease)", "SwitchBinomial (increase)"
_BY_REGIME = {"decrease": _Decrease, "increase": _Increase}


def _fit_with_family(model: Any, method: str, /, *arguments: Any, **options: Any) -> Any:
    """Stand in for one of a model's ways to fit: choose the regime before it, or check it after."""

    def fit() -> Any:
        return getattr(type(model), method)(model, *arguments, **options)

    family = model.family
    if not isinstance(family, SwitchBinomial):
        return fit()
    if (view := ModelView(model)).is_gee:  # which puts the user's own family back, once built
        model.family = family._copy_for(view, view.outcome, [])
    if family.treatment is not None:
        return _fit_in_chosen_regime(model, fit)
    try:
        results = fit()
    except ValueError as error:
        if not internals.is_from_impossible_weights(error):
            raise
        raise InputError(
            "statsmodels' solver broke down, because the fitted risks left [0, 1]. Use "
            'SwitchBinomial(treatment="column"), which has no such fault, or srr.glm.'
        ) from error
    # statsmodels itself asks for a fit of no steps, to wrap estimates that it already has.
    if method == "fit" and results is not None and options.get("maxiter") != 0:
        for message in _doubts_about(family, results):
            warn(message)
    return results


def _fit_in_chosen_regime(model: Any, fit: Callable[[], Any]) -> Any:
    family, view = model.family, ModelView(model)
    data = TwoArmModel.of(view, family.treatment, family.control)
    for message in data.design.cautions():
        warn(message)
    regime, dispersion = data.chosen_regime()
    model.family = _BY_REGIME[regime](family, regime, dispersion)
    results = fit()
    if view.is_gee and results is not None:
        # The choice took the rows as independent, and a working correlation can overturn it.
        shown = data.regime_shown_by(model.family.link, np.asarray(results.params))
        if shown != regime:
            model.family = _BY_REGIME[shown](family, shown, data.fit(shown)[1])
            return fit()
    return results


def _doubts_about(family: SwitchBinomial, results: Any) -> Iterator[SwitchWarning]:
    """A warning if a likelihood fit has not converged, or has reached or passed 0 or 1."""
    risk, faults = np.asarray(results.fittedvalues), []
    # The link of a regime approaches its other edge only where a level has no events.
    edges = {"decrease": [1], "increase": [0], None: [0, 1]}[family.regime]
    if not internals.has_converged(results):
        faults.append("statsmodels' solver is not converging")
    if (outside := impossible(risk)).any():
        faults.append(f"the fitted risks of {outside.sum():,} rows lie outside [0, 1]")
    elif np.any(np.abs(risk[:, None] - edges) < HALF_THE_DIGITS):
        faults.append("the fit rests on the edge of [0, 1]")
    if faults:
        other = 'srr.glm(..., baseline="column")' if family.regime is None else "srr.glm"
        yield (
            ModelWarning(
                f"Do not rely on this fit's estimates or p-values: {', and '.join(faults)}. Use "
                f'SwitchBinomial(treatment="column"), which has no such fault, or {other}.'
            )
        )
