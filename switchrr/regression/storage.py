"""Saving fits.

A saved fit is a pickle of one call, ``restore(state)``. The state is made of Python's built-in
types, so it depends on no class of this package and on no version of numpy or pandas. Saved
files name `restore` by its path, so it must stay here.
"""

from __future__ import annotations

import functools
import importlib
import os
import pickle
import sys
import types
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from switchrr.data.sample import Request
from switchrr.errors import InputError
from switchrr.files.builtin_types import from_plain, to_plain
from switchrr.files.writing import write_atomically
from switchrr.inference.covariance import Covariance
from switchrr.inference.fit_warnings import cluster_troubles
from switchrr.inference.model_checks import fit_robustly
from switchrr.regression.fit_methods import LikelihoodResults, RobustResults
from switchrr.regression.model import SwitchGLM
from switchrr.regression.results import SwitchGLMResults
from switchrr.solvers.likelihood import KINK
from switchrr.solvers.likelihood_fit import LikelihoodFit, matched
from switchrr.solvers.newton import Peak
from switchrr.solvers.regime_search import Search
from switchrr.solvers.robust_equations import Root

FORMAT_VERSION = 2


def model_state(model: SwitchGLM) -> dict[str, Any]:
    """All that it takes to set a model up again."""
    sample = model._problem.sample
    names = {k: v for formula in sample.formulas.values() for k, v in formula.own_names.items()}
    return {
        "format_version": FORMAT_VERSION,
        "request": {
            field.name: to_plain(getattr(sample.request, field.name))
            for field in fields(Request)
            if field.name != "names"
        },
        "baseline_link": model.baseline_link,
        "columns": to_plain({name: values.array for name, values in sample.source.items()}),
        "index": to_plain(sample.index),
        "names": {name: _pack(name, value) for name, value in names.items()},
    }


def results_state(results: SwitchGLMResults) -> dict[str, Any]:
    """A model's state, and its estimates."""
    covariance, fit = results._covariance, results._fit
    # The likelihood at a robust estimate is no maximum, but it checks the data just as well.
    llf = results.llf if results.method == "ml" else fit.likelihood.evaluate(fit.x, fit.sides).llf
    return model_state(results.model) | {
        "fit": {
            "parameters": list(results.params.index),
            "params": results.params.tolist(),
            "method": results.method,
            "llf": float(llf),
            "converged": bool(results.converged),
            "matched_side": int(fit.matched_side),
            "cov_type": covariance.cov_type,
            "cluster": to_plain(covariance.cluster),
            "use_correction": covariance.use_correction,
            "warnings": list(results.warnings),
        }
    }


def restore(state: dict[str, Any], names: Mapping[str, Any] | None = None) -> Any:
    """Build a model or a fit from its state."""
    if state["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"This fit was saved in format {state['format_version']}, and this version of switchrr "
            f"reads up to format {FORMAT_VERSION}. Upgrade switchrr."
        )
    state, names = _migrated(state), dict(names or {})
    names |= {k: _unpack(k, packed) for k, packed in state["names"].items() if k not in names}
    request = Request(**{k: from_plain(v) for k, v in state["request"].items()}, names=names)
    data = pd.DataFrame(from_plain(state["columns"]), index=from_plain(state["index"]))
    model = SwitchGLM._from_request(data, request, state["baseline_link"])
    return _restore_fit(model, state["fit"]) if "fit" in state else model


def _migrated(state: dict[str, Any]) -> dict[str, Any]:
    """Bring the state of an earlier format up to date."""
    if state["format_version"] == 1 and "fit" in state:
        # Format 1 warned of few clusters, which intervals now allow for.
        warnings = [text for text in state["fit"]["warnings"] if "cluster-robust" not in text]
        return state | {"fit": state["fit"] | {"method": "ml", "warnings": warnings}}
    return state


def _restore_fit(model: SwitchGLM, saved: dict[str, Any]) -> SwitchGLMResults:
    problem = model._problem.widened if saved["method"] == "robust" else model._problem
    likelihood = problem.likelihood
    if saved["matched_side"]:
        likelihood = matched(likelihood, saved["matched_side"])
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
    if not np.isclose(point.llf, saved["llf"], rtol=1e-9, atol=1e-5):
        raise changed
    covariance = Covariance(
        saved["cov_type"], from_plain(saved["cluster"]), saved["use_correction"]
    )
    results: SwitchGLMResults
    if saved["method"] == "robust":
        robust = fit_robustly(problem, covariance, Root(x, saved["converged"]))
        results = RobustResults(model, problem, robust, covariance, saved["warnings"])
    else:
        peak = Peak(x, sides, saved["llf"], point.information, saved["converged"])
        fit = LikelihoodFit(Search(likelihood), peak, *covariance.sandwich(problem))
        results = LikelihoodResults(model, problem, fit, covariance, saved["warnings"])
    results.params[:] = saved["params"]
    results.warnings[:0] = [
        text for text in cluster_troubles(results._fit) if text not in results.warnings
    ]
    return results


def _pack(name: str, value: Any) -> dict[str, Any]:
    """Store a module, constant or function that a formula mentions."""
    if isinstance(value, types.ModuleType):
        return {"module": value.__name__}
    try:
        return {"value": to_plain(value, strict=True)}
    except TypeError:
        pass
    try:
        code = cloudpickle.dumps(value, protocol=4)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(
            f"{name!r}, which the formula uses, cannot be saved ({error}). "
            "Compute that term as a column of the data instead."
        ) from None
    # Compiled code runs only in the Python that compiled it; an importable name runs in any.
    python = list(sys.version_info[:2]) if b"CodeType" in code else None
    return {"pickle": code, "python": python}


def _unpack(name: str, packed: dict[str, Any]) -> Any:
    if "value" in packed:
        return from_plain(packed["value"])
    mend = f"Supply it: srr.load(path, names={{{name!r}: {name}}})."
    if packed.get("python") not in (None, list(sys.version_info[:2])):
        version = ".".join(map(str, packed["python"]))
        raise InputError(f"The formula's function {name!r} was saved by Python {version}. {mend}")
    try:
        if "module" in packed:
            return importlib.import_module(packed["module"])
        return pickle.loads(packed["pickle"])
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"The formula uses {name!r}, which is not here ({error}). {mend}"
        ) from None


def save(results: SwitchGLMResults, path: str | os.PathLike[str]) -> None:
    """Write a fit. A failure leaves any earlier file as it was."""
    write_atomically(path, pickle.dumps(results, protocol=4))


class _Unpickler(pickle.Unpickler):
    names: Mapping[str, Any] | None = None

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        return functools.partial(restore, names=self.names) if found is restore else found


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
    with Path(path).open("rb") as file:
        unpickler = _Unpickler(file)
        unpickler.names = names
        try:
            results = unpickler.load()
        except (pickle.UnpicklingError, EOFError):
            results = None
    if not isinstance(results, SwitchGLMResults):
        raise InputError(f"{path} is not a whole saved fit. Write one with fit.save(path).")
    return results
