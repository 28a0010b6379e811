"""The regression model, from formulas or from arrays."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import cached_property
from types import SimpleNamespace
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import LikelihoodModel

from switchrr.core.numerics.arrays import Array
from switchrr.data.columns import as_frame
from switchrr.data.formulas.formula import caller_names
from switchrr.data.request import Request
from switchrr.data.sample import Sample
from switchrr.data.subsets import subset_of
from switchrr.data.treatment_terms import with_modifiers_from_formula
from switchrr.errors import InputError, in_any_case, listing, option
from switchrr.regression.fit_methods import LikelihoodResults, MatchedResults, RobustResults
from switchrr.regression.inference.covariance import METHODS, Covariance
from switchrr.regression.inference.model_checks import fit_robustly, score_as_covariate
from switchrr.regression.inference.problem import Problem
from switchrr.regression.not_offered import refuse_within_mice, refused_method, refuses
from switchrr.regression.results import SwitchGLMResults
from switchrr.regression.saved_state import as_call, model_state
from switchrr.regression.solvers.likelihood import Likelihood
from switchrr.regression.solvers.likelihood_fit import LikelihoodFit, maximise
from switchrr.regression.solvers.regime_search import Search

_MODEL_OPTIONS = "offset", "exposure", "family", "var_weights", "drop_cols"


@refuses(*_MODEL_OPTIONS)
def glm(
    formula: str,
    data: Any,
    *,
    treatment: Hashable,
    modifiers: str = "1",
    control: Any = None,
    event: Any = None,
    baseline: Hashable = None,
    baseline_link: Literal["logit", "matched"] = "logit",
    trials: Hashable = None,
    freq_weights: Hashable = None,
    weights: Hashable = None,
    cluster: Hashable = None,
    missing: Literal["drop", "raise"] = "drop",
    subset: Any = None,
    horizon: float | None = None,
    censored: Any = None,
) -> SwitchGLM:
    """Set up a regression for θ. Call ``fit(method="robust")`` or ``fit()`` on the result.

    The risk without treatment follows a logistic model. Treatment changes it by θ, which may
    depend on the modifiers, in whichever regime fits best.

    Parameters
    ----------
    formula : str
        ``"outcome ~ covariates"``: the baseline model. The treatment need not be in it, and
        ``arm * sex`` there means ``modifiers="sex"``. The left side may be ``events + nonevents``.
        A formula runs code, so take it only from someone you trust.
    data : DataFrame
        pandas or polars, or a dict of columns. It is never changed.
    treatment : str
        The column of arms. Several active arms each get their own θ.
    modifiers : str
        A patsy right side for what θ depends on.
    control : optional
        The reference arm. 0, False, "no", "placebo" and "control" are recognised.
    event : optional
        The outcome's level that is the event. 1, True and "yes" are recognised.
    baseline : str, optional
        A column of known baseline risks, in place of a baseline model.
    baseline_link : {"logit", "matched"}
        "matched" refits with the log link, or its complement if treatment raises risk.
    trials : str, optional
        A column of group sizes. The outcome is then a count.
    freq_weights : str, optional
        A column that says how many times each row occurs.
    weights : str, optional
        A column of sampling weights. They bring sandwich errors.
    cluster : str, optional
        A column of clusters, or of patients who have several rows. Intervals then allow for them,
        also when they are few.
    missing : {"drop", "raise"}
        What to do with a row that lacks a value.
    subset : dict or array, optional
        The rows to analyse: a level or a list of levels for each of some columns, as in
        ``{"visit": "Week 24"}``; True or False for each row; or a list of index labels.
    horizon, censored : optional
        For ``"Surv(time, status) ~ covariates"``, as in `trial`. Only the robust fit takes it.

    Returns
    -------
    SwitchGLM

    Notes
    -----
    The risk without treatment has a logistic model. The effect η is linear in the modifiers, and is
    log RR below zero and −log SR above, so no predicted risk is impossible. ``fit()`` maximises the
    likelihood over both regimes, and gives profile intervals. ``fit(method="robust")`` solves
    estimating equations that reproduce each arm's events, and gives score intervals with robust
    standard errors. Only the robust fit holds in a randomised trial whose model is wrong.

    References
    ----------
    Huitfeldt A, Fox MP, Murray EJ, Hróbjartsson A, Daniel RM (2022). Shall we count the living or
    the dead?

    van der Laan MJ, Hubbard A, Jewell NP (2007). Estimation of treatment effects in randomized
    trials with non-compliance and a dichotomous outcome. Journal of the Royal Statistical Society B
    69, 463–482.

    Examples
    --------
    >>> trial = srr.datasets.load("indomethacin")
    >>> fit = srr.glm("pancreatitis ~ age + risk + sex", trial, treatment="indomethacin").fit()
    >>> fit.effects()[["theta", "conf_low", "conf_high"]].round(3)
       theta  conf_low  conf_high
    0 -0.474    -0.664     -0.197
    """
    request = Request(
        {"formula": formula, "modifiers": modifiers},
        treatment,
        control=control,
        event=event,
        trials=trials,
        freq_weights=freq_weights,
        weights=weights,
        cluster=cluster,
        baseline=baseline,
        missing=missing,
        names=caller_names(),
        horizon=horizon,
        censored=censored,
    )
    frame = subset_of(as_frame(data), subset)
    sample = Sample(frame, with_modifiers_from_formula(request, frame))
    return SwitchGLM._from_sample(sample, baseline_link)


class SwitchGLM(LikelihoodModel):
    """The regression of `glm`, from arrays.

    Parameters
    ----------
    endog : array (n,) or (n, 2)
        The outcome, or counts of events and non-events.
    exog : array (n, p) or None
        The baseline design. As in statsmodels, add the constant yourself. None is a constant.
    treatment : array (n,)
    modifiers : array (n, k), optional
        The design for θ, with its constant if it is to have one. None is one θ for everyone.
    baseline, trials, freq_weights, weights, cluster : array (n,), optional
    control, event, baseline_link, missing
        As in `glm`.

    Examples
    --------
    >>> trial = srr.datasets.load("indomethacin")
    >>> exog = trial[["age", "risk"]].assign(const=1)
    >>> fit = srr.SwitchGLM(trial.pancreatitis, exog, trial.indomethacin).fit()
    >>> fit.params.round(3).to_dict()
    {'age': -0.007, 'risk': 0.435, 'const': -2.35, 'indomethacin': -0.64}
    """

    @refuses(*_MODEL_OPTIONS)
    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | None,
        treatment: ArrayLike,
        modifiers: ArrayLike | None = None,
        *,
        control: Any = None,
        event: Any = None,
        baseline: ArrayLike | None = None,
        baseline_link: Literal["logit", "matched"] = "logit",
        trials: ArrayLike | None = None,
        freq_weights: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        cluster: ArrayLike | None = None,
        missing: Literal["drop", "raise"] = "drop",
    ) -> None:
        vectors = {
            "treatment": treatment,
            "baseline": baseline,
            "trials": trials,
            "freq_weights": freq_weights,
            "weights": weights,
            "cluster": cluster,
        }
        table, formulas, roles = _arrays_as_table(endog, exog, modifiers, vectors)
        request = Request(formulas, control=control, event=event, missing=missing, **roles)
        self._set_up(Sample(table, request), baseline_link)

    @classmethod
    def _from_sample(cls, sample: Sample, baseline_link: str = "logit") -> SwitchGLM:
        model = cls.__new__(cls)
        model._set_up(sample, baseline_link)
        return model

    @classmethod
    def from_formula(cls, formula: str, data: Any, subset: Any = None, **options: Any) -> SwitchGLM:
        """Set the model up from a formula. The same as `glm`."""
        return glm(formula, data, subset=subset, **options)

    def _set_up(self, sample: Sample, baseline_link: str) -> None:
        # statsmodels' own set-up is not called: it would copy and check the full design again.
        baseline_link = in_any_case("baseline_link", baseline_link, ["logit", "matched"])
        if sample.request.baseline is not None and baseline_link != "logit":
            raise InputError("A known baseline has no link to choose. Leave baseline_link out.")
        self.baseline_link = baseline_link
        self._problem = Problem(sample)
        names, outcome = self._problem.names, self._problem.sample.outcome[0].name
        self.data = SimpleNamespace(
            xnames=names, param_names=names, cov_names=names, ynames=outcome
        )

    @property
    def endog(self) -> Array:
        """The share of events in each analysed row."""
        sample = self._problem.sample
        return sample.events / (sample.events + sample.nonevents)

    @property
    def exog(self) -> Array:
        """The baseline design of the analysed rows, followed by the effect design."""
        return self._problem.user_design()

    @refuses("start_params", "maxiter", "tol", "scale", "use_t", "cluster")
    def fit(
        self,
        cov_type: Literal["nonrobust", "HC0", "HC2", "cluster"] | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        *,
        method: Literal["ml", "robust"] = "ml",
        disp: bool = False,
    ) -> SwitchGLMResults:
        """Estimate θ. No starting values are needed.

        Parameters
        ----------
        cov_type : {"nonrobust", "HC0", "HC2", "cluster"}, optional
            By default "cluster" if the model has clusters, and else "HC2" for the robust fit. For
            the likelihood fit it is then "nonrobust", or "HC0" with sampling weights.
        cov_kwds : dict, optional
            For "cluster": ``groups``, statsmodels' way to give the clusters, as a column's name or
            one value for each row. The sandwich is bias-reduced, with Satterthwaite's degrees of
            freedom, unless ``use_correction`` is False.
        method : {"ml", "robust"}
            "robust" is the one for a randomised trial: it estimates the average effect even if
            the model is wrong. It adds the modifiers to the baseline model if they are not there.
            "ml", maximum likelihood, can be more precise, but only if the baseline model is right
            and θ is constant. It is checked against the robust fit, and warns if they disagree.
        disp : bool
            Accepted for scripts written for statsmodels. The fit prints nothing.

        Returns
        -------
        SwitchGLMResults

        Examples
        --------
        >>> trial = srr.datasets.load("indomethacin")
        >>> model = srr.glm("pancreatitis ~ age + risk + sex", trial, treatment="indomethacin")
        >>> model.fit(method="robust").effects()[["theta", "method"]].round(3)
           theta        method
        0 -0.481  robust score
        """
        method = in_any_case("method", method, METHODS)
        refuse_within_mice()
        if method == "ml" and self._problem.sample.follow_up is not None:
            raise InputError(
                f"An outcome with times has no likelihood here. Use {option.method:robust}."
            )
        covariance = Covariance.asked_for(self._problem.sample, cov_type, cov_kwds, method)
        if method == "robust":
            self._refuse_likelihood_options()
            problem = self._problem.widened
            return RobustResults(self, problem, fit_robustly(problem, covariance), covariance)
        search = self._maximise()
        fit = LikelihoodFit(search, search.best, *covariance.sandwich(self._problem))
        results = MatchedResults if self.baseline_link == "matched" else LikelihoodResults
        return results(self, self._problem, fit, covariance)

    def _refuse_likelihood_options(self) -> None:
        name = self._problem.known_baseline
        if name is not None:
            raise InputError(
                "The robust fit corrects its baseline from the controls, so it cannot take that "
                f"risk as known. Leave {option.baseline} out, and {score_as_covariate(name)}."
            )
        if self.baseline_link == "matched":
            raise InputError(
                "The matched link is a second likelihood, and the robust fit uses none. "
                f"Leave {option.baseline_link} out."
            )

    def _maximise(self) -> Search:
        likelihood = self._problem.likelihood
        if self.baseline_link == "matched" and not likelihood.has_intercept:
            raise InputError(
                f'{option.baseline_link:matched} needs an intercept. Take "0 +" out of the formula.'
            )
        return maximise(likelihood, self.baseline_link)

    @cached_property
    def _likelihood(self) -> Likelihood:
        """Under the chosen link, whose direction the data decide."""
        matched = self.baseline_link == "matched"
        return self._maximise().likelihood if matched else self._problem.likelihood

    @refuses("offset", "exposure")
    def predict(self, params: ArrayLike, exog: ArrayLike | None = None) -> Array:
        """Return the risks under given coefficients. For rows of patients, use the fit's own.

        Parameters
        ----------
        params : array or Series
            Coefficients, as in the ``params`` of either fit.
        exog : array or DataFrame, optional
            A design matrix, with a column for each coefficient. By default the model's.

        Returns
        -------
        array

        Examples
        --------
        >>> trial = srr.datasets.load("indomethacin")
        >>> model = srr.glm("pancreatitis ~ 1", trial, treatment="indomethacin")
        >>> model.predict([0, np.log(0.4)], [[1, 0], [1, 1]])
        array([0.5, 0.2])
        """
        problem = self._problem
        if np.size(params) > len(problem.names) and problem.known_baseline is None:
            problem = problem.widened
        coefficients = _in_order(params, problem.names, "params").ravel()
        design = problem.user_design() if exog is None else _in_order(exog, problem.names, "exog")
        split, known = problem.likelihood.n_base, problem.likelihood.offset
        linear = design[:, :split] @ coefficients[:split]
        if known is not None and exog is not None:
            raise InputError("A design holds no baseline risks. Give the rows to fit.predict.")
        linear = linear if known is None else known[problem.row]
        return self._likelihood.risk(linear, design[:, split:] @ coefficients[split:])

    fit_regularized = refused_method("fit_regularized")
    fit_constrained = refused_method("fit_constrained")

    def _point(self, params: ArrayLike) -> tuple[Any, Array]:
        likelihood, from_user = self._likelihood, np.linalg.inv(self._problem.to_user)
        x = from_user @ np.asarray(params, dtype=float)
        return likelihood.evaluate(x, likelihood.sides_at(x)), from_user

    def loglike(self, params: ArrayLike) -> float:
        """Return the log-likelihood, counting each patient as one Bernoulli trial."""
        return float(self._point(params)[0].llf)

    def score(self, params: ArrayLike) -> Array:
        """Return the gradient of `loglike`; on the kink, from the `decrease` side."""
        point, from_user = self._point(params)
        return point.score @ from_user

    def hessian(self, params: ArrayLike) -> Array:
        """Return the Hessian of `loglike`; on the kink, from the `decrease` side."""
        point, from_user = self._point(params)
        return -from_user.T @ point.information @ from_user

    def __reduce__(self) -> tuple[Any, ...]:
        return as_call(model_state(self._problem.sample, self.baseline_link))


def _in_order(values: Any, names: list[str], argument: str) -> Array:
    """Rows with a value for each coefficient. Labelled values are matched by name."""
    table = values.to_frame().T if isinstance(values, pd.Series) else values
    if isinstance(table, pd.DataFrame) and set(table.columns) == set(names):
        table = table[names]
    labelled_otherwise = isinstance(table, pd.DataFrame) and any(
        isinstance(label, str) and label not in names for label in table.columns
    )
    if labelled_otherwise or np.shape(table)[-1:] != (len(names),):
        raise InputError(
            f"{argument} needs a value for each of {listing(names)}. "
            "To predict for rows of patients, use fit.predict."
        )
    return np.atleast_2d(np.asarray(table, dtype=float))


def _arrays_as_table(
    endog: Any, exog: Any, modifiers: Any, vectors: Mapping[str, Any]
) -> tuple[pd.DataFrame, dict[str, str], dict[str, Any]]:
    """Returns the table, the two formulas, and the column name of each vector given."""
    given = {"endog": endog, "exog": exog, "modifiers": modifiers, **vectors}
    given = {argument: values for argument, values in given.items() if values is not None}
    index = _shared_index(given)
    columns: dict[str, pd.Series] = {}

    def add(argument: str, prefix: str, numbered: bool) -> list[str]:
        values = given[argument]
        table = pd.DataFrame(values).reset_index(drop=True)
        names = []
        for i, (label, column) in enumerate(table.items(), start=1):
            name = label if isinstance(label, str) else prefix + str(i) * (numbered or i > 1)
            while name in columns and not (numbered and columns[name].equals(column)):
                name += "_"
            columns[name] = column
            names.append(name)
        return names

    def right_side(argument: str, prefix: str) -> str:
        if argument not in given:
            return "1"
        return " + ".join(["0", *(f"Q({name!r})" for name in add(argument, prefix, True))])

    left = " + ".join(f"Q({name!r})" for name in add("endog", "y", False))
    formulas = {
        "formula": f"{left} ~ {right_side('exog', 'x')}",
        "modifiers": right_side("modifiers", "v"),
    }
    roles = {
        argument: add(argument, argument, False)[0] for argument in vectors if argument in given
    }
    return pd.DataFrame(columns).set_axis(index), formulas, {"treatment": None} | roles


def _shared_index(given: Mapping[str, Any]) -> pd.Index:
    lengths = {argument: np.shape(values)[:1] for argument, values in given.items()}
    if len(set(lengths.values())) > 1 or () in lengths.values():
        sizes = ", ".join(f"{name} {size[0] if size else 'none'}" for name, size in lengths.items())
        raise InputError(
            f"The arrays must have one row for each patient, but have: {sizes}. "
            "To name columns instead, use srr.glm."
        )
    indexes = [each.index for each in given.values() if isinstance(each, pd.Series | pd.DataFrame)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise InputError("The arrays have different indexes. Align them, or pass .to_numpy().")
    return indexes[0] if indexes else pd.RangeIndex(lengths["endog"][0])
