"""Opening saved fits. Every saved file names `restore` by its path, so it must stay here."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from switchrr.core.numerics.tolerances import NEGLIGIBLE
from switchrr.data.request import Request
from switchrr.data.sample import Sample
from switchrr.errors import DataWarning, InputError, warn
from switchrr.regression import saved_state
from switchrr.regression.fit_methods import LikelihoodResults, MatchedResults, RobustResults
from switchrr.regression.inference.covariance import Covariance
from switchrr.regression.inference.fit_warnings import cluster_warnings
from switchrr.regression.inference.model_checks import fit_robustly
from switchrr.regression.model import SwitchGLM
from switchrr.regression.results import SwitchGLMResults
from switchrr.regression.robust.root import Root
from switchrr.regression.saved_state import from_plain
from switchrr.regression.solvers.likelihood import KINK
from switchrr.regression.solvers.likelihood_fit import LikelihoodFit
from switchrr.regression.solvers.matched_link import MatchedLikelihood
from switchrr.regression.solvers.newton import Maximum
from switchrr.regression.solvers.regime_search import Search

_READ_BY_POSITION = (
    "This fit is as it was saved, but its formula may have been misread then: outside values "
    "were matched by position, a contrast passed over unused categories, or a blank label was a "
    "level. Fit it again."
)
_SAME_LLF = 1e-5


def restore(state: dict[str, Any], names: Mapping[str, Any] | None = None) -> Any:
    """Build a model or a fit from its state."""
    state = saved_state.migrated(state)
    data, request = saved_state.data_and_request(state, names)
    try:
        return _restore(state, data, request)
    except InputError:
        if state["format_version"] > 2:
            raise
    restored = _restore(state, data, replace(request, by_position=True))
    warn(DataWarning(_READ_BY_POSITION), getattr(restored, "warnings", None))
    return restored


def _restore(state: dict[str, Any], data: Any, request: Request) -> Any:
    model = SwitchGLM._from_sample(Sample(data, request, was_saved=True), state["baseline_link"])
    return _restore_fit(model, state["fit"]) if "fit" in state else model


def _restore_fit(model: SwitchGLM, saved: dict[str, Any]) -> SwitchGLMResults:
    problem = model._problem.widened if saved["method"] == "robust" else model._problem
    likelihood = problem.likelihood
    if saved["matched_side"]:
        likelihood = MatchedLikelihood.of(likelihood, saved["matched_side"])
    changed = InputError(
        "The saved estimates do not fit the saved data: a function in the formula now gives other "
        "values. Pass the original one in names=."
    )
    if saved["parameters"] != problem.names:
        raise changed
    x = np.linalg.solve(problem.to_user, saved["params"])
    x[np.abs(x) <= KINK] = 0
    sides = likelihood.sides_at(x)
    point = likelihood.evaluate(x, sides)
    if not np.isclose(point.llf, saved["llf"], rtol=NEGLIGIBLE, atol=_SAME_LLF):
        raise changed
    covariance = Covariance(
        saved["cov_type"], from_plain(saved["cluster"]), saved["use_correction"]
    )
    results: SwitchGLMResults
    if saved["method"] == "robust":
        robust = fit_robustly(problem, covariance, Root(x, saved["converged"]))
        results = RobustResults(model, problem, robust, covariance, saved["warnings"])
    else:
        maximum = Maximum(x, sides, saved["llf"], point.information, saved["converged"])
        fit = LikelihoodFit(Search(likelihood), maximum, *covariance.sandwich(problem))
        kind = LikelihoodResults if likelihood.has_kink else MatchedResults
        results = kind(model, problem, fit, covariance, saved["warnings"])
    results.params[:] = saved["params"]
    results.warnings[:0] = [
        text for text in map(str, cluster_warnings(results._fit)) if text not in results.warnings
    ]
    return results


def load(path: str | os.PathLike[str], names: Mapping[str, Any] | None = None) -> SwitchGLMResults:
    """Read a regression that was written by ``save`` or by pickle.

    Reading a pickle runs code, so load only files from someone you trust.

    Parameters
    ----------
    path : path
    names : dict, optional
        Your own functions that the formula calls. They are saved with the fit, and are needed
        here only under another version of Python.

    Returns
    -------
    SwitchGLMResults

    Examples
    --------
    >>> trial = srr.datasets.load("indomethacin")
    >>> srr.glm("pancreatitis ~ risk", trial, treatment="indomethacin").fit().save("fit.pickle")
    >>> srr.load("fit.pickle").nobs
    602
    """
    return saved_state.read(path, SwitchGLMResults, names)
