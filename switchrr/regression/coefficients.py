"""The statsmodels side of a fit: coefficients, Wald tests and residuals."""

from __future__ import annotations

from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import special
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from switchrr.core.counts import binomial_deviance
from switchrr.core.delta import critical_value, joint_p, two_sided_p
from switchrr.core.numerics.arrays import Array, divide
from switchrr.core.progress import with_progress
from switchrr.errors import InputError, ModelWarning, SmallSampleWarning, check_alpha, warn
from switchrr.regression.inference.hypotheses import (
    ProfiledContrasts,
    check_nested,
    crosses_kink,
    hotelling,
    is_effect,
    levels_are_small,
    signed_z,
)
from switchrr.regression.inference.problem import Problem
from switchrr.regression.not_offered import refused_method
from switchrr.regression.solvers.fit import Fit
from switchrr.regression.solvers.likelihood_fit import LikelihoodFit


class CoefficientResults(LikelihoodModelResults):
    """What a user of statsmodels expects of any fit. Costly parts are computed on first use."""

    scale = 1.0

    def __init__(self, model: LikelihoodModel, problem: Problem, fit: Fit) -> None:
        self.model, self._problem, self._fit = model, problem, fit
        self.params = self._named(self._problem.to_user @ fit.x)
        self.use_t = fit.clustered
        self.nobs = self._problem.sample.n_people
        self.df_resid = self.nobs - len(self.params)
        self.df_model = len(self.params) - (self._problem.known_baseline is None)

    def _check_model(self, alpha: float = 0.05) -> None:
        """Called before any p-value or interval is handed out."""

    def _named(self, values: Array) -> pd.Series:
        return pd.Series(values, index=self._problem.names)

    @cached_property
    def llf(self) -> float:
        """The maximum of the log-likelihood. A robust fit has none, and gives NaN."""
        return float(self._fit.maximum.llf) if isinstance(self._fit, LikelihoodFit) else np.nan

    @cached_property
    def llnull(self) -> float:
        """The log-likelihood of one risk for all, or of the known baseline alone."""
        likelihood = self._fit.likelihood
        if self._problem.known_baseline is not None:
            starting_values = likelihood.starting_values()
            return float(
                likelihood.evaluate(starting_values, likelihood.sides_at(starting_values)).llf
            )
        totals = np.array([likelihood.events.sum(), likelihood.nonevents.sum()])
        return float(special.xlogy(totals, totals / totals.sum()).sum())

    @property
    def aic(self) -> float:
        return -2 * self.llf + 2 * len(self.params)

    @property
    def bic(self) -> float:
        return -2 * self.llf + float(np.log(self.nobs)) * len(self.params)

    @cached_property
    def normalized_cov_params(self) -> pd.DataFrame:
        root, names = self._problem.to_user @ self._fit.cov_root, self._problem.names
        return pd.DataFrame(root @ root.T, names, names)

    @cached_property
    def bse(self) -> pd.Series:
        return self._named(self._fit.std_error(self._problem.to_user))

    @cached_property
    def tvalues(self) -> pd.Series:
        return self._named(divide(self.params.to_numpy(), self.bse.to_numpy()))

    @cached_property
    def pvalues(self) -> pd.Series:
        """Wald's, except that an effect which lies across the kink from 0 gets `t_test`'s."""
        self._check_model()
        fit, rows, z = self._fit, self._problem.to_user, self.tvalues.to_numpy(copy=True)
        for i in with_progress(np.flatnonzero(is_effect(fit, rows)), "Tests"):
            if crosses_kink(fit, rows[[i]], np.zeros(1)):
                z[i] = signed_z(fit, rows[i], 0.0)
        return self._named(two_sided_p(z, fit.df(rows)))

    def _plain(self, df: float = np.inf, inflation: float = 1.0) -> LikelihoodModelResults:
        """Copy the estimates into a result of bare arrays, which statsmodels' tests need."""
        names = self._problem.names
        model = SimpleNamespace(
            data=SimpleNamespace(xnames=names, param_names=names, cov_names=names)
        )
        covariance = inflation * self.normalized_cov_params.to_numpy()
        plain = LikelihoodModelResults(model, self.params.to_numpy(), covariance)
        plain.use_t = self.use_t
        plain.df_resid = df if self.use_t else self.df_resid
        return plain

    def cov_params(self, *arguments: Any, **options: Any) -> pd.DataFrame | Array:
        """Return the covariance of `params`. Arguments are those of statsmodels."""
        if arguments or options:
            return self._plain().cov_params(*arguments, **options)
        return self.normalized_cov_params.copy()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return limits for `params`: Wald for the baseline, profile or score for effects.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame
            Columns 0 and 1, as in statsmodels. Effects are on the link scale.

        Examples
        --------
        >>> cohort = srr.datasets.load("nhefs")
        >>> fit = srr.glm("death ~ age + sex + smokeyrs", cohort, treatment="qsmk").fit()
        >>> fit.conf_int().loc["qsmk"].round(3).tolist()
        [-0.145, 0.026]
        """
        return pd.DataFrame(self._limits(np.eye(len(self.params)), alpha), self.params.index)

    def _limits(self, contrasts: Array, alpha: float, may_search: bool = True) -> Array:
        check_alpha(alpha)
        self._check_model(alpha)
        fit, rows = self._fit, contrasts @ self._problem.to_user
        half_width = critical_value(alpha, fit.df(rows)) * fit.std_error(rows)
        limits = (rows @ fit.x)[:, None] + np.outer(half_width, [-1, 1])
        effects = np.flatnonzero(is_effect(fit, rows))
        limits[effects] = np.nan
        for i in with_progress(effects, "Intervals") if may_search else []:
            # A slope has the units of its modifier, so profile it at a size that η has.
            size = np.abs(rows[i]).max()
            test = fit.test(rows[i] / size)
            limits[i] = [size * test.limit(direction, alpha) for direction in (-1, 1)]
        return limits

    def _restrictions(self, r_matrix: Any) -> tuple[Array, Array]:
        names = self._problem.names
        try:
            parsed = patsy.DesignInfo(names).linear_constraint(r_matrix)
        except (patsy.PatsyError, ValueError) as error:
            raise InputError(
                f"Cannot read the hypothesis: {str(error).splitlines()[0]}. "
                f"The parameters are {names}."
            ) from None
        return parsed.coefs, parsed.constants

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses one by one, as statsmodels does.

        A contrast in the effects gets the statistic, p-value and limits of the test behind
        ``effects()``: the likelihood ratio, or the robust fit's score test. Its value is on the
        link scale; to test a value of θ, use ``margin_test``.

        Examples
        --------
        >>> trial = srr.datasets.load("indomethacin")
        >>> fit = srr.glm("pancreatitis ~ risk", trial, treatment="indomethacin").fit()
        >>> round(float(fit.t_test("indomethacin = 0").pvalue), 3)
        0.003
        """
        self._check_model()
        coefficients, constants = self._restrictions(r_matrix)
        fit, rows = self._fit, coefficients @ self._problem.to_user
        df = fit.df(rows)
        test = self._plain(df.min()).t_test((coefficients, constants), cov_p, use_t)
        if cov_p is not None:
            return test
        z, p_value = np.ravel(test.statistic).copy(), np.ravel(test.pvalue).copy()
        for i in np.flatnonzero(is_effect(fit, rows)):
            z[i] = signed_z(fit, rows[i], constants[i, 0])
        own = is_effect(fit, rows) | (self.use_t and use_t is not False)
        p_value[own] = two_sided_p(z[own], df[own])
        test.statistic = test.tvalue = z.reshape(np.shape(test.statistic))
        test.pvalue = p_value.reshape(np.shape(test.pvalue))
        return ProfiledContrasts(test, partial(self._limits, coefficients))

    def wald_test(self, r_matrix: Any, *, scalar: bool = True, **options: Any) -> ContrastResults:
        """Test linear hypotheses jointly, as statsmodels does.

        A Wald test fails across the kink. One such hypothesis about the effects gets the statistic
        of `t_test` instead, and several together get a warning.

        Examples
        --------
        >>> trial = srr.datasets.load("indomethacin")
        >>> fit = srr.glm("pancreatitis ~ age + risk", trial, treatment="indomethacin").fit()
        >>> int(fit.wald_test("age = 0, risk = 0").df_denom)
        2
        """
        self._check_model()
        coefficients, constants = self._restrictions(r_matrix)
        fit, rows = self._fit, coefficients @ self._problem.to_user
        df, inflation = hotelling(fit, rows)
        if options.get("invcov") is not None or options.get("cov_p") is not None:
            return self._plain(df).wald_test((coefficients, constants), scalar=scalar, **options)
        size = fit.std_error(rows)[:, None]
        size[size == 0] = 1
        if crosses_kink(fit, rows, constants[:, 0]):
            if len(rows) == 1 and is_effect(fit, rows)[0]:
                z = signed_z(fit, rows[0], constants.item())
                constants = (rows @ fit.x)[:, None] - z * size
            else:
                warn(
                    ModelWarning(
                        "This hypothesis puts some θ on the other side of 0 from its estimate, "
                        "where a Wald test can be far out. Use lr_tests(), or t_test for each "
                        "contrast."
                    )
                )
        # In units of their standard errors, so that a covariate's scale cannot look like low rank.
        return self._plain(df, inflation).wald_test(
            (coefficients / size, constants / size), scalar=scalar, **options
        )

    def wald_test_terms(self, skip_single: bool = False, scalar: bool = True) -> WaldTestResults:
        """Test each term of both formulas.

        Examples
        --------
        >>> trial = srr.datasets.load("indomethacin")
        >>> model = srr.glm("pancreatitis ~ sex", trial, treatment="indomethacin", modifiers="sex")
        >>> list(model.fit().wald_test_terms().table.index)
        ['Intercept', 'sex', 'indomethacin', 'indomethacin:sex']
        """
        terms, rows, df_denom = np.array(self._problem.terms), {}, []
        for term in dict.fromkeys(self._problem.terms):
            restrictions = np.eye(len(terms))[terms == term]
            if len(restrictions) > 1 or not skip_single:
                test = self.wald_test(restrictions, scalar=scalar)
                rows[term] = [test.statistic, test.pvalue, len(restrictions)]
                df_denom.append(test.df_denom)
        columns = ["statistic", "pvalue", "df_constraint"]
        table = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
        if self.use_t:
            table["df_denom"] = df_denom
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def compare_lr_test(self, restricted: CoefficientResults) -> tuple[float, float, int]:
        """Test a smaller model against this one, by the likelihood ratio.

        Parameters
        ----------
        restricted : SwitchGLMResults
            A fit to the same rows, with fewer covariates or modifiers. Both must be likelihood
            fits without a sandwich. Otherwise use ``lr_tests`` or `wald_test_terms`.

        Returns
        -------
        tuple
            The statistic, its p-value and its degrees of freedom.

        Examples
        --------
        >>> trial = srr.datasets.load("indomethacin")
        >>> small = srr.glm("pancreatitis ~ 1", trial, treatment="indomethacin").fit()
        >>> large = srr.glm("pancreatitis ~ risk", trial, treatment="indomethacin").fit()
        >>> statistic, p_value, df = large.compare_lr_test(small)
        >>> round(p_value, 4), df
        (0.0011, 1)
        """
        for each in (self, restricted):
            if not isinstance(each, CoefficientResults) or each._fit.units is not None:
                raise InputError(
                    "A likelihood ratio needs two likelihood fits of switchrr, without weights, "
                    "clusters or a sandwich. Use lr_tests() for θ, or wald_test_terms()."
                )
        check_nested(restricted._problem, restricted._fit, self._problem, self._fit)
        self._check_model()
        df = len(self.params) - len(restricted.params)
        if df > 1 and levels_are_small(self._problem):
            warn(
                SmallSampleWarning(
                    "The modifiers have many small levels, in which a likelihood ratio rejects too "
                    "often. Use lr_tests(), which allows for that."
                )
            )
        statistic = 2 * max(self.llf - restricted.llf, 0)
        return statistic, float(joint_p(statistic, df)), df

    @cached_property
    def fittedvalues(self) -> pd.Series:
        risk = self._fit.fitted_risks
        return pd.Series(risk.clip(0, 1)[self._problem.row], index=self._problem.sample.rows)

    def _row_counts(self) -> tuple[Array, Array, Array]:
        """Each row's events, trials and fitted risk. As in statsmodels, before any weights."""
        sample = self._problem.sample
        events = sample.events / sample.frequency
        return events, events + sample.nonevents / sample.frequency, self.fittedvalues.to_numpy()

    @cached_property
    def resid_response(self) -> pd.Series:
        events, trials, _ = self._row_counts()
        return events - trials * self.fittedvalues

    @cached_property
    def resid_pearson(self) -> pd.Series:
        _, trials, risk = self._row_counts()
        residuals = divide(self.resid_response.to_numpy(), np.sqrt(trials * risk * (1 - risk)))
        return pd.Series(residuals, index=self.fittedvalues.index)

    @cached_property
    def resid_deviance(self) -> pd.Series:
        if self._problem.sample.inflation is not None:  # pseudo-values have no likelihood
            return self.resid_response * np.nan
        deviance = np.maximum(binomial_deviance(*self._row_counts()), 0)
        return np.sign(self.resid_response) * np.sqrt(deviance)

    @cached_property
    def deviance(self) -> float:
        sample = self._problem.sample
        return float(sample.weighted(sample.frequency * self.resid_deviance.to_numpy() ** 2).sum())

    get_margeff = refused_method("get_margeff")
    get_influence = refused_method("get_influence")
    summary2 = refused_method("summary2")

    def t_test_pairwise(self, *arguments: Any, **options: Any) -> None:
        """Refuse: name the contrasts in `t_test` instead."""
        raise InputError("Pairwise tests are not offered. Name the contrasts in t_test.")

    def remove_data(self) -> None:
        """Refuse: intervals and predictions are computed from the data."""
        raise InputError("A fit needs its data. To share results alone, save the effects() table.")
