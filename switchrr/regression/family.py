"""A family for statsmodels' own GLM and GEE."""

from __future__ import annotations

import copy
import inspect
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.genmod.families import Binomial

from switchrr.core.measures import impossible, switch, theta_of
from switchrr.errors import InputError, warn
from switchrr.numerics.arrays import Array
from switchrr.regression.links import RegimeLink, SwitchLink
from switchrr.regression.not_offered import refuse_within_mice

# IRLS needs about ten steps. By this many it is cycling.
_CYCLING_STEPS = 50


class SwitchBinomial(Binomial):
    """The binomial family on the switch scale, for ``sm.GLM`` and ``smf.glm``.

    Give one of the two arguments. Coefficients are on the link scale η, and
    θ = sign(η)(1 − exp(−|η|)).

    statsmodels climbs to the nearest maximum and gives symmetric intervals, and near θ = 0 both
    can be wrong. `glm` fits the same models without those faults. This is also a likelihood fit,
    which wrong baselines or a θ that varies can bias, and nothing here checks for that. For a
    trial, use ``glm(...).fit(method="robust")``.

    Parameters
    ----------
    baseline : float or array, optional
        Known risks without treatment, one for each row, in the order of the rows. The formula
        then holds the effect alone: ``"y ~ 0 + treated"``.
    regime : {"decrease", "increase"}, optional
        The log-binomial model, or its complement. This form also works in ``GEE``.

    Examples
    --------
    >>> import statsmodels.formula.api as smf
    >>> trial = srr.datasets.load("streptomycin")
    >>> family = srr.SwitchBinomial(regime="increase")
    >>> fit = smf.glm("improved ~ streptomycin + sex", trial, family=family).fit()
    >>> round(float(fit.params["streptomycin"]), 4)
    0.7686
    """

    links: ClassVar[list[type]] = [SwitchLink, RegimeLink]
    safe_links = links
    n: Any

    def __init__(self, baseline: ArrayLike | None = None, regime: str | None = None) -> None:
        if baseline is not None and regime is None:
            super().__init__(SwitchLink(baseline))
        elif regime is not None and baseline is None:
            super().__init__(RegimeLink(regime))
        else:
            raise InputError(
                'Give either baseline= (known risks) or regime= ("decrease" or "increase"). '
                "To estimate the baseline and choose the regime, use srr.glm."
            )
        self._steps = 0
        self._grouped: list[tuple[Array, Array]] = []

    def initialize(self, endog: Array, freq_weights: Any) -> tuple[Array, Array]:
        """Check a new model's outcome, and note its trial counts."""
        frame = inspect.currentframe()
        model: Any = frame and frame.f_back and frame.f_back.f_locals.get("self")
        if getattr(model, "family", None) is self:
            # Each model gets its own copy, so that a saved fit holds nothing of another's.
            model.family = copy.copy(self)
            model.family._grouped = []
            return model.family._initialize(endog, freq_weights)
        return self._initialize(endog, freq_weights)

    def _initialize(self, endog: Array, freq_weights: Any) -> tuple[Array, Array]:
        if isinstance(self.link, SwitchLink):
            refuse_within_mice()
        self.n, self._steps = 1, 0
        shares, trials = super().initialize(endog, freq_weights)
        if not np.all((shares >= 0) & (shares <= 1)):
            raise InputError('The outcome must be 0 or 1, or counts as "events + nonevents ~".')
        if isinstance(self.link, SwitchLink):
            self.link.check_rows(shares)
        if endog.ndim == 2 and endog.shape[1] == 2:
            self._grouped.append((shares, trials))
            if np.all(trials == 1):
                warn(
                    "statsmodels takes the first of two outcome columns as the event: False for a "
                    "boolean outcome, and the first label for text. Code the outcome as 0 and 1."
                )
        return shares, trials

    def _use_trials_of(self, endog: Array) -> None:
        # statsmodels keeps trial counts on the family, where two fits would share them.
        self.n = next((trials for shares, trials in self._grouped if shares is endog), 1)

    def deviance(self, endog: Array, *arguments: Any, **options: Any) -> float:
        """Return the binomial deviance."""
        self._use_trials_of(endog)
        return super().deviance(endog, *arguments, **options)

    def resid_dev(self, endog: Array, *arguments: Any, **options: Any) -> Array:
        """Return the deviance residuals."""
        self._use_trials_of(endog)
        return super().resid_dev(endog, *arguments, **options)

    def resid_anscombe(self, endog: Array, *arguments: Any, **options: Any) -> Array:
        """Return the Anscombe residuals."""
        self._use_trials_of(endog)
        return super().resid_anscombe(endog, *arguments, **options)

    def loglike_obs(self, endog: Array, mu: Array, *arguments: Any, **options: Any) -> Array:
        """Return each row's log-likelihood."""
        self._use_trials_of(endog)
        if impossible(mu).any():
            warn(
                "Some fitted risks lie outside [0, 1]. "
                'srr.glm(..., baseline_link="matched") keeps them in.'
            )
        return super().loglike_obs(endog, np.clip(mu, 0, 1), *arguments, **options)

    def starting_mu(self, y: Array) -> Array:
        """Start from the crude effect, where every risk is possible."""
        self._steps = 0
        risk = (y.sum() + 0.5) / (len(y) + 1)
        if isinstance(self.link, RegimeLink):
            return np.full(len(y), risk)
        baseline = np.broadcast_to(self.link.baseline, y.shape)
        return switch(baseline, theta_of(risk, baseline.mean()))

    def weights(self, mu: Array) -> Array:
        """Return the weights of an IRLS step. Warns if the steps do not end."""
        self._steps += 1
        if self._steps == _CYCLING_STEPS:
            warn(
                "statsmodels' IRLS is not converging: the maximum is probably at θ = 0 or on the "
                "boundary. Use srr.glm, which handles both."
            )
        return super().weights(mu)

    def fitted(self, lin_pred: Array) -> Array:
        """Return the risks. Warns if a prediction would pair new rows with the old baselines."""
        risk = super().fitted(lin_pred)
        if isinstance(self.link, SwitchLink) and self.link.baseline.ndim and _predicting_new_rows():
            warn(
                "These predictions use the baseline risks of the fitted rows, in their order. "
                'For other patients use srr.glm(..., baseline="column").predict.'
            )
        return risk


def _predicting_new_rows() -> bool:
    # statsmodels hands a family the linear predictor alone; only its caller knows the rows.
    frame = inspect.currentframe()
    caller = frame.f_back.f_back if frame and frame.f_back else None
    if caller is None or caller.f_code.co_name != "predict":
        return False
    rows, fitted = caller.f_locals.get("exog"), getattr(caller.f_locals.get("self"), "exog", None)
    return not (rows is None or fitted is None or rows is fitted or np.array_equal(rows, fitted))
