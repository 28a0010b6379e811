"""The results of a regression."""

from __future__ import annotations

import os
import pickle
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from switchrr.core.bootstrap import Resampling
from switchrr.core.numerics.arrays import Array, group_rows
from switchrr.data.formulas.modifier_grid import continuous_columns, sweep
from switchrr.data.record import Clusters
from switchrr.errors import InputError, SwitchWarning, check_alpha, in_any_case, option, warn
from switchrr.regression import saved_state
from switchrr.regression.coefficients import CoefficientResults
from switchrr.regression.inference import contrasts
from switchrr.regression.inference.bootstrap import bootstrap_estimates
from switchrr.regression.inference.covariance import Covariance
from switchrr.regression.inference.effect_grid import effect_grid, reported_effects
from switchrr.regression.inference.fit_warnings import warnings_about
from switchrr.regression.inference.hypotheses import joint_tests, margin_tests
from switchrr.regression.inference.prediction import (
    Patients,
    Predictions,
    predict_risk,
    predict_theta,
)
from switchrr.regression.inference.problem import Problem
from switchrr.regression.inference.standardised_fit import marginal_of_fit
from switchrr.regression.not_offered import refuse, refuses
from switchrr.regression.solvers.fit import Fit
from switchrr.results.effects import arm_labels, chosen_row, effects_table, with_labels
from switchrr.results.margins import check_margin
from switchrr.results.patient_rows import PatientRows, rows_of_regression
from switchrr.results.summary import TABLE_SUFFIXES, Summary
from switchrr.results.theta_result import ThetaResult
from switchrr.results.writing import write_atomically
from switchrr.transport.marginal_effect import MarginalEffect
from switchrr.transport.standardiser import checked_interval

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_QUICK = (
    "With so many values of θ, these are the quicker delta intervals, and a limit that needs a "
    'search is left out. effects(), conf_int() and summary(ci="profile") compute them all.'
)


class SwitchGLMResults(ThetaResult, CoefficientResults):
    """A fitted regression: statsmodels results, and θ.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        Baseline coefficients, then those of the effect, whose names begin with the treatment's.
        A robust fit's include any modifiers that it added to the baseline, which ``model.exog``
        does not. Effects are on the link scale η: log RR below zero, and −log SR above.
    llf, llnull, aic, bic, deviance : float
        Each patient counts as one Bernoulli trial, so rows and grouped counts agree in `llf`.
        A robust fit maximises no likelihood, so its `llf`, `aic` and `bic` are NaN.
    nobs, df_model, df_resid : int
    fittedvalues, resid_response, resid_pearson, resid_deviance : Series
    converged : bool
    method : {"ml", "robust"}
    search : {"exhaustive", "heuristic", "none"}
        Whether every pattern of regimes was solved, or the patterns were searched. The robust fit
        needs no search.
    dropped_columns, warnings : list of str

    Examples
    --------
    >>> trial = srr.datasets.load("indomethacin")
    >>> fit = srr.glm("pancreatitis ~ risk", trial, treatment="indomethacin").fit()
    >>> list(fit.params.index), fit.nobs, fit.search
    (['Intercept', 'risk', 'indomethacin'], 602, 'exhaustive')
    """

    method: str

    def __init__(
        self,
        model: LikelihoodModel,
        problem: Problem,
        fit: Fit,
        covariance: Covariance,
        saved_warnings: list[str] | None = None,
    ) -> None:
        super().__init__(model, problem, fit)
        self._covariance, self.cov_type = covariance, covariance.cov_type
        record, cluster = problem.sample.record(), covariance.cluster
        self._record = replace(
            record,
            baseline_risk=self._baseline_model,
            covariance=covariance.describe(),
            clusters=record.clusters
            or (None if cluster is None else Clusters(int(cluster.max()) + 1)),
        )
        self.converged = fit.converged
        self.dropped_columns = list(problem.dropped)
        self.warnings = list(saved_warnings or [])
        if saved_warnings is None:
            self._warn_of_fit()

    @property
    @abstractmethod
    def search(self) -> str: ...

    def _warn_of_fit(self) -> None:
        in_one_cluster = self._problem.sample.outcomes_in_one_cluster(self._covariance.cluster)
        for message in [*warnings_about(self._problem, self._fit), *in_one_cluster]:
            warn(message, self.warnings)

    def _interval(self, ci: str | None, *others: str) -> str:
        """Check a choice of interval. "profile" names a fit's own, whichever test that inverts."""
        own = self._fit.interval
        is_own = ci is None or str(ci).lower() == "profile"
        return own if is_own else in_any_case("ci", str(ci), [own, *others])

    def effects(
        self,
        at: Any = None,
        *,
        ci: Literal["profile", "score", "delta", "bootstrap"] = "profile",
        alpha: float = 0.05,
        n_resamples: int = 2000,
        rng: Any = None,
        n_jobs: int | None = None,
    ) -> pd.DataFrame:
        """Return θ for each active arm and each level of the modifiers.

        Parameters
        ----------
        at : dict or DataFrame, optional
            Values of the modifiers. By default the levels that occur, with continuous modifiers
            at their quartiles. A dict is crossed; a table is taken row by row.
        ci : {"profile", "delta", "bootstrap"}
            The default inverts the fit's own test: the likelihood ratio, or the score test of a
            robust fit, which also answers to "score". It and "delta" use the sandwich if the fit
            has one. The percentile bootstrap draws within arm and modifier level, or whole
            clusters. Where a method breaks down, as at θ = ±1, the default steps in, and the
            ``method`` column says so.
        alpha : float
        n_resamples : int
        rng : int or Generator, optional
            The seed. One seed gives one answer, whatever the workers.
        n_jobs : int, optional
            joblib workers. Under ``joblib.parallel_config(backend="dask")`` they are Dask's.

        Returns
        -------
        DataFrame
            See `ThetaResult.effects`.

        Examples
        --------
        >>> trial = srr.datasets.load("indomethacin")
        >>> fit = srr.glm(
        ...     "pancreatitis ~ age + risk + sex", trial, treatment="indomethacin", modifiers="sex"
        ... ).fit()
        >>> fit.effects()[["sex", "theta", "regime"]].round(3)
              sex  theta    regime
        0  female -0.508  decrease
        1    male -0.334  decrease
        """
        interval = self._interval(ci, "delta", "bootstrap")
        check_alpha(alpha)
        self._check_model(alpha)
        if at is None and (interval, alpha) == (self._fit.interval, self.alpha):
            return self._default_effects.copy()
        if interval != "bootstrap":
            return self._analytic_effects(at, interval, alpha)
        resampling, problem = Resampling(n_resamples, rng, n_jobs), self._problem
        labels, rows = reported_effects(problem, at, self.warnings)
        keys = [
            problem.sample.arm,
            *(problem.modifiers.keys() if problem.likelihood.saturated else []),
        ]
        units = self._covariance.units(problem, group_rows(keys, problem.sample.n_rows)[0])
        estimated = bootstrap_estimates(
            self._fit, rows, units, alpha=alpha, resampling=resampling, warned=self.warnings
        )
        return effects_table(labels, *estimated)

    def _analytic_effects(self, at: Any, ci: str, alpha: float) -> pd.DataFrame:
        labels, rows = reported_effects(self._problem, at, self.warnings)
        return effects_table(labels, *contrasts.estimates(self._fit, rows, ci, alpha))

    @cached_property
    def _default_effects(self) -> pd.DataFrame:
        return self._analytic_effects(None, self._fit.interval, self.alpha)

    def _rows_for(self, patients: pd.DataFrame) -> PatientRows:
        rows = rows_of_regression(arm_labels(self._record.arms), self._problem.modifiers, patients)
        self._problem.warn_of_controls_dose(patients)
        return rows

    def _control_risks(self, at: Any = None) -> Array:
        rows = np.nan_to_num(reported_effects(self._problem, at, self.warnings)[1])
        return self._fit.likelihood.mean_baselines(rows, self._fit.x)[0]

    @refuses("offset", "exposure", "transform")
    def predict(
        self,
        exog: Any = None,
        *,
        which: Literal["risk", "theta"] = "risk",
        arm: Any = None,
        ci: Literal["profile", "score", "delta"] | None = None,
        alpha: float = 0.05,
    ) -> pd.Series | pd.DataFrame:
        """Predict the risk, or θ, for rows of patients.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            New rows; by default the fitted ones. A row with a missing value gives NaN. For a
            model from arrays, unnamed columns are called x1, x2, ..., v1, v2, ... and treatment.
        which : {"risk", "theta"}
        arm : optional
            Predict as if every row were in this arm; the control gives the baseline risk. By
            default each row's own arm is used, and for θ the active arm if there is only one.
        ci : {"profile", "delta"}, optional
            Add limits, built on this interval for θ. "delta" is much faster when a continuous
            modifier gives each row its own θ.
        alpha : float

        Returns
        -------
        Series or DataFrame
            With the rows' index. With `ci`, a table that adds ``conf_low`` and ``conf_high``.

        Examples
        --------
        >>> trial = srr.datasets.load("indomethacin")
        >>> fit = srr.glm("pancreatitis ~ risk", trial, treatment="indomethacin").fit()
        >>> fit.predict({"risk": [2, 4]}, arm=1).round(3).tolist()
        [0.075, 0.154]
        """
        which = in_any_case("which", which, ["risk", "theta"])
        interval = None
        if ci is not None:
            interval = self._interval(ci, "delta")
            check_alpha(alpha)
            self._check_model(alpha)
        active = self._problem.sample.arms.active
        if which == "theta" and arm is None and len(active) == 1:
            arm = active[0]
        patients = Patients(self._problem, exog)
        predict = predict_theta if which == "theta" else predict_risk
        columns = predict(self._fit, patients, patients.arm(arm), interval, alpha)
        table = pd.DataFrame(columns, index=patients.index)
        return table if interval else table[which]

    @refuses("offset", "exposure", "transform", "average")
    def get_prediction(
        self,
        exog: Any = None,
        *,
        arm: Any = None,
        ci: Literal["profile", "score", "delta"] = "delta",
    ) -> Predictions:
        """Predict risks as `predict` does, in the form that statsmodels gives them.

        Parameters
        ----------
        exog, arm, ci
            As in `predict`.

        Returns
        -------
        object
            With ``predicted_mean``, ``se_mean``, ``conf_int(alpha)`` and ``summary_frame(alpha)``.
            The limits allow for θ's kink, so they do not follow from the standard error.

        Examples
        --------
        >>> trial = srr.datasets.load("indomethacin")
        >>> fit = srr.glm("pancreatitis ~ risk", trial, treatment="indomethacin").fit()
        >>> fit.get_prediction({"risk": 4}, arm=1).summary_frame().round(3)
            mean  mean_se  mean_ci_lower  mean_ci_upper
        0  0.154    0.035          0.098          0.236
        """
        interval, patients = self._interval(ci, "delta"), Patients(self._problem, exog)
        self._check_model()
        return Predictions(self._fit, patients, patients.arm(arm), interval)

    def marginalize(
        self,
        target: Any = None,
        *,
        by: Any = None,
        ci: Literal["delta", "score", "bootstrap"] = "delta",
        alpha: float = 0.05,
        n_resamples: int = 2000,
        rng: Any = None,
        n_jobs: int | None = None,
    ) -> MarginalEffect:
        """Average the fit over the study's patients, or over another population.

        Parameters
        ----------
        target : DataFrame, optional
            People, with the model's covariates and modifiers. A column ``baseline`` gives their
            own risks without treatment, and then the modifiers are enough. A column ``share``
            weights the rows, so that they can stand for strata; without it, any columns of counts
            and weights that the fit used do so. If the model reads a column called ``baseline``
            or ``share``, it keeps the meaning that it has there. If a modifier is a dose, which
            the controls lack, the default population is the treated at their own doses.
        by : str or list of str, optional
            Give the effect in each level of these variables, standardised over the other
            covariates and modifiers. In the study they must be in the model; in a target, any of
            its columns will do.
        ci : {"delta", "score", "bootstrap"}
            "score" is the interval that `trial` gives two risks. In a target it is the same as
            "delta", which is there built from each θ's own limits.
        alpha, n_resamples, rng, n_jobs
            As in `effects`.

        Returns
        -------
        MarginalEffect

        Examples
        --------
        >>> trial = srr.datasets.load("indomethacin")
        >>> model = srr.glm("pancreatitis ~ sex", trial, treatment="indomethacin", modifiers="sex")
        >>> round(model.fit().marginalize().theta, 3)
        -0.46
        """
        interval, resampling = checked_interval(ci, n_resamples, rng, n_jobs)
        check_alpha(alpha)
        return marginal_of_fit(
            self._problem,
            self._fit,
            self._covariance,
            target=target,
            by=by,
            ci=interval,
            alpha=alpha,
            resampling=resampling,
            warned=self._marginal_warnings(alpha),
            record=self._record,
        )

    @abstractmethod
    def _marginal_warnings(self, alpha: float) -> list[str]:
        """The warnings that a marginal effect starts with."""

    def lr_tests(self) -> pd.DataFrame:
        """Test for no effect, and for no modification.

        The likelihood fit gives likelihood-ratio tests, divided by their design effect if its
        covariance is a sandwich. The robust fit has no likelihood, and gives score tests. So does
        the likelihood fit if its modifiers have many small levels, in which the likelihood ratio
        rejects too often.

        Returns
        -------
        DataFrame
            The row "no effect"; and "no modification" if the modifiers extend one θ for each arm.

        Examples
        --------
        >>> trial = srr.datasets.load("indomethacin")
        >>> fit = srr.glm(
        ...     "pancreatitis ~ age + risk + sex", trial, treatment="indomethacin", modifiers="sex"
        ... ).fit()
        >>> fit.lr_tests().p_value.round(3).to_dict()
        {'no effect': 0.009, 'no modification': 0.571}
        """
        self._check_model()
        return self._tests.copy()

    @cached_property
    def _tests(self) -> pd.DataFrame:
        return joint_tests(self._problem, self._fit)

    def margin_test(self, margin: float, at: Any = None) -> pd.DataFrame:
        """Test θ against a margin, as for non-inferiority, by the test behind `effects`.

        Parameters
        ----------
        margin : float
            A value of θ. A margin for the RR, RD or OR has no one θ: give it to `trial`.
        at : dict or DataFrame, optional
            As in `effects`.

        Returns
        -------
        DataFrame
            A row for each θ. A small ``p_below`` shows that θ is below the margin, which is
            non-inferiority if the event is bad. If the event is good, read ``p_above``. Both are
            one-sided, so 0.025 goes with a 95% interval; ``p_value`` is two-sided.

        Examples
        --------
        >>> trial = srr.datasets.load("indomethacin")
        >>> model = srr.glm("pancreatitis ~ risk", trial, treatment="indomethacin")
        >>> model.fit(method="robust").margin_test(-0.1)[["theta", "margin", "p_below"]].round(3)
           theta  margin  p_below
        0 -0.475    -0.1    0.006
        """
        check_margin(margin)
        if not self._fit.likelihood.represents(margin):
            raise InputError(
                "The matched link has no θ on that side of 0. Refit with "
                f"{option.baseline_link:logit}."
            )
        self._check_model()
        labels, rows = reported_effects(self._problem, at, self.warnings)
        return with_labels(labels, margin_tests(self._fit, rows, margin))

    @refuses("xname", "yname")
    def summary(self, alpha: float = 0.05, *, title: str | None = None, **options: Any) -> Summary:
        """Lay the fit out for reading: the data, θ, the coefficients and the tests.

        Parameters
        ----------
        alpha : float
        title : str, optional
        **options
            Passed to `effects`. With more than 30 values of θ, limits that need a search are left
            out unless ``ci`` is given.

        Returns
        -------
        Summary
            As in statsmodels, ``tables[1]`` holds the coefficients.

        Examples
        --------
        >>> trial = srr.datasets.load("indomethacin")
        >>> fit = srr.glm("pancreatitis ~ risk", trial, treatment="indomethacin").fit()
        >>> fit.summary().facts["Event"]
        'pancreatitis = 1'
        """
        is_quick = "ci" not in options and self._has_many_effects(options.get("at"))
        limits = self._limits(np.eye(len(self.params)), alpha, not is_quick).T
        coefficients = pd.DataFrame(
            {
                "coef": self.params,
                "std_error": self.bse,
                "conf_low": limits[0],
                "conf_high": limits[1],
            }
        )
        comparisons = self._comparison_tables(options.get("at"), alpha)
        tables = {"Coefficients": coefficients, "Tests": self.lr_tests()} | comparisons
        about = replace(self._describe(in_full=True), tables=tables)
        if is_quick:
            effects = self._analytic_effects(options.get("at"), contrasts.QUICK, alpha)
        else:
            effects = self.effects(alpha=alpha, **options)
        summary = self._summary(effects, alpha, about, title)
        first, notes = next(iter(summary.tables)), summary.notes + ([_QUICK] if is_quick else [])
        return replace(summary, notes=notes, shown_first=(first, *comparisons))

    def _has_many_effects(self, at: Any = None) -> bool:
        return len(effect_grid(self._problem, at)[1]) > contrasts.MOST_SEARCHED

    def _comparison_tables(self, at: Any, alpha: float) -> dict[str, pd.DataFrame]:
        """Any tables to show straight under the effects."""
        return {}

    def _brief(self) -> Summary:
        if "_default_effects" in vars(self) or not self._has_many_effects():
            brief = super()._brief()
        else:
            self._check_model()
            tables = {"": self._analytic_effects(None, contrasts.QUICK, self.alpha)}
            brief = Summary(
                self._describe().title, self._dropped_rows(), tables, [_QUICK], list(self.warnings)
            )
        return replace(brief, tables=brief.tables | self._comparison_tables(None, self.alpha))

    @property
    @abstractmethod
    def _baseline_model(self) -> str:
        """Say how the baseline risk is modelled."""

    def _plot_kinds(self) -> dict[str, Callable[..., Axes]]:
        along = (
            {"modifier": self._plot_modifier} if continuous_columns(self._problem.modifiers) else {}
        )
        return along | super()._plot_kinds() | {"profile": self._plot_profile}

    def _plot_modifier(self, ax: Axes | None, along: Any = None, **options: Any) -> Axes:
        from switchrr.results.plots.curves import plot_along

        along, at = sweep(self._problem.modifiers, along, options.pop("at", None), n_points=13)
        alpha = options.get("alpha", self.alpha)
        if set(options) - {"alpha"}:
            return plot_along(self.effects(at, **options), along, alpha, ax)
        check_alpha(alpha)
        self._check_model(alpha)
        labels, rows = reported_effects(self._problem, at, self.warnings)
        estimated = contrasts.estimates(self._fit, rows, self._fit.interval, alpha, with_p=False)
        return plot_along(effects_table(labels, *estimated), along, alpha, ax)

    def _plot_profile(self, ax: Axes | None, row: int | None = None, **options: Any) -> Axes:
        from switchrr.results.plots.curves import plot_profile

        effects, alpha = self.effects(**options), options.get("alpha", self.alpha)
        row = chosen_row(effects, row)
        contrast = reported_effects(self._problem, options.get("at"), self.warnings)[1][row]
        curve = contrasts.profile_curve(self._fit, contrast, alpha)
        return plot_profile(*curve, self._fit.interval, effects.iloc[[row]], alpha, ax)

    def save(self, fname: str | os.PathLike[str], remove_data: bool = False) -> None:
        """Write the fit to a file, which `load` reads in this and any later version.

        The file is a pickle, and holds the columns of the data that the model used. A fit
        that would not open again is refused.

        Parameters
        ----------
        fname : path
        remove_data : bool
            statsmodels' option. True is refused, since intervals are computed from the data.

        Examples
        --------
        >>> trial = srr.datasets.load("indomethacin")
        >>> fit = srr.glm("pancreatitis ~ risk", trial, treatment="indomethacin").fit()
        >>> fit.save("fit.pickle")
        >>> srr.load("fit.pickle").params.equals(fit.params)
        True
        """
        if remove_data:
            refuse("remove_data", "remove_data=True")
        sample, content = self._problem.sample, pickle.dumps(self, protocol=4)
        saved_state.refuse_other_columns(sample)
        if any(each.code for formula in sample.formulas.values() for each in formula.all_variables):
            saved_state.refuse_unless_it_opens(content)
        write_atomically(fname, content)
        if Path(fname).suffix.lower() in TABLE_SUFFIXES:
            warn(
                SwitchWarning(
                    f"{fname} is no document, but the saved fit, with the patients' data in it. Do "
                    "not pass it on. For a document, use fit.summary().save(...) or "
                    "fit.table().save(...)."
                )
            )

    @classmethod
    def load(cls, fname: str | os.PathLike[str]) -> SwitchGLMResults:
        """Read a saved fit. The same as `switchrr.load`."""
        return saved_state.read(fname, SwitchGLMResults)

    def __reduce__(self) -> tuple[Any, ...]:
        estimates = {
            "parameters": list(self.params.index),
            "params": self.params.tolist(),
            "method": self.method,
            "warnings": list(self.warnings),
        }
        state = saved_state.model_state(self._problem.sample, self.model.baseline_link)
        fit = estimates | saved_state.fit_state(self._fit, self._covariance)
        return saved_state.as_call(state | {"fit": fit})
