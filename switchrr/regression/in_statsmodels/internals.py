"""Everything that reaches into statsmodels' own variables.

statsmodels shows a family the outcome and nothing else: not the design, the rows' labels, or the
end of a fit. These functions find the model on the call stack, and read its attributes. What they
expect and do not find raises an error, so a change in statsmodels cannot pass unnoticed.
"""

from __future__ import annotations

import functools
import inspect
import re
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import statsmodels
from statsmodels.genmod.generalized_linear_model import GLM

from switchrr.core.numerics.arrays import Array
from switchrr.data.columns import as_frame
from switchrr.errors import InputError

_WAYS_TO_FIT = ("fit", "fit_regularized", "fit_constrained", "select_penweight")


def _changed(what: str) -> RuntimeError:
    return RuntimeError(
        f"statsmodels {statsmodels.__version__} does not work as SwitchBinomial expects: {what}. "
        "Upgrade switchrr, or fit the model with srr.glm."
    )


def _attribute(owner: Any, *names: str) -> Any:
    """Read an attribute, under whichever of its names this version of statsmodels uses."""
    for name in names:
        if hasattr(owner, name):
            return getattr(owner, name)
    raise _changed(f"its {type(owner).__name__} has no {names[0]}")


def _callers() -> Iterator[FrameType]:
    """The call stack, from the nearest frame outside this package."""
    frame = inspect.currentframe()
    while frame is not None and _module(frame).startswith("switchrr."):
        frame = frame.f_back
    while frame is not None:
        yield frame
        frame = frame.f_back


def _module(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__", ""))


def model_being_built(family: Any) -> Any:
    """The model that is calling ``family.initialize``; None if a user is calling it."""
    caller = next(_callers())
    model = caller.f_locals.get("self")
    if getattr(model, "family", None) is family:
        return model
    if _module(caller).startswith("statsmodels."):
        raise _changed("the family was not initialised by its model")
    return None


def is_auxiliary_model() -> bool:
    """Whether statsmodels is building a model for its own use, as GEE does for starting values."""
    building = ("_setup_binomial", "__init__", "from_formula")
    caller = next(frame for frame in _callers() if frame.f_code.co_name not in building)
    return _module(caller).startswith("statsmodels.")


def is_within_mice() -> bool:
    """Whether the call comes from statsmodels' multiple imputation."""
    return any(_module(frame).startswith("statsmodels.imputation") for frame in _callers())


def is_predicting_new_rows() -> bool:
    """Whether ``family.fitted`` is being called to predict for other rows than the model's."""
    caller = next(_callers())
    if caller.f_code.co_name != "predict" or not isinstance(caller.f_locals.get("self"), GLM):
        return False
    if "exog" not in caller.f_locals:
        raise _changed("predict has no exog")
    rows, fitted = caller.f_locals["exog"], caller.f_locals["self"].exog
    return not (rows is None or fitted is None or rows is fitted or np.array_equal(rows, fitted))


def route_fits(model: Any, through: Callable[..., Any]) -> None:
    """Make each of this one model's ways to fit call ``through(model, name, ...)`` instead."""
    _attribute(model, "fit")
    for name in _WAYS_TO_FIT:
        if hasattr(model, name):
            method = functools.partial(through, model, name)
            method.__doc__ = getattr(type(model), name).__doc__
            setattr(model, name, method)


def count_every_patient(model: Any, trials: Array) -> None:
    """Make a GEE or a GAM, as it is being built, weigh each row by its patients, as GLM does.

    GEE ignores the totals of ``events + nonevents``. GLMGam's solver ignores weights too.
    """
    view = ModelView(model)
    if view.is_gee and np.any(trials != 1):
        weights = _attribute(model, "weights")
        model.weights = trials if weights is None else trials * weights
    elif view.is_gam:
        _attribute(model, "_fit_pirls")
        model._fit_pirls = functools.partial(_weighted_pirls, model)


def _weighted_pirls(model: Any, *arguments: Any, **options: Any) -> Any:
    if options.pop("weights", None) is not None:
        raise InputError("Give the weights to GLMGam itself, as freq_weights= or var_weights=.")
    weights = np.prod(ModelView(model).row_multipliers, axis=0)
    return type(model)._fit_pirls(model, *arguments, weights=weights, **options)


class ModelView:
    """The data of a GLM, GEE or GLMGam, under the same names for all three."""

    def __init__(self, model: Any) -> None:
        self._model = model
        kinds = {kind.__name__ for kind in type(model).__mro__}
        self.is_gee, self.is_gam = "GEE" in kinds, "GLMGam" in kinds

    def _read(self, name: str) -> Any:
        return _attribute(self._model, name)

    @property
    def design(self) -> Array:
        """The design matrix."""
        if self._read("exog") is None:
            raise InputError("The fit's data were removed, and θ needs them. Fit the model again.")
        return np.asarray(self._model.exog, dtype=float)

    @property
    def column_names(self) -> list[Any]:
        """The names of the design's columns."""
        return list(self._read("exog_names"))

    @property
    def outcome(self) -> Array:
        """The share of events in each row."""
        return np.asarray(self._read("endog"), dtype=float)

    @property
    def outcome_names(self) -> list[str]:
        """The outcome's name, or those of its two columns."""
        return np.atleast_1d(self._read("endog_names")).astype(str).tolist()

    @property
    def row_labels(self) -> pd.Index | None:
        """The index of the rows that are fitted; None for arrays."""
        return _attribute(self._read("data"), "row_labels")

    @property
    def row_multipliers(self) -> tuple[Array, Array, Array]:
        """Each row's trials, its frequency, and its weight."""
        trials, frequency, weights = (
            np.asarray(self._read(name), dtype=float)
            for name in ("n_trials", "freq_weights", "var_weights")
        )
        if not self.is_gee:
            return trials, frequency, weights
        if np.any(frequency * weights != 1):
            raise InputError("GEE ignores freq_weights= and var_weights=. Give it weights=.")
        # `count_every_patient` has multiplied the trials in.
        own = self._read("weights")
        return trials, frequency, weights if own is None else np.asarray(own) / trials

    @property
    def has_offset(self) -> bool:
        """Whether part of the linear predictor is fixed, by an offset or by GEE's constraint."""
        is_constrained = self.is_gee and self._read("constraint") is not None
        return is_constrained or bool(np.any(self._read("_offset_exposure")))

    @property
    def penalty(self) -> Array:
        """What a GAM's smoothing adds to the information matrix; zeros for any other model."""
        if not self.is_gam:
            return np.zeros((self.design.shape[1],) * 2)
        return 2 * self._read("penal").penalty_matrix(self._read("alpha"))

    @property
    def formula(self) -> str | None:
        """The formula, if the model has one."""
        text = getattr(self._model, "formula", None) or getattr(self._model, "formula_linear", None)
        return None if text is None else str(text)

    @property
    def frame(self) -> pd.DataFrame:
        """The rows of a formula's data that are fitted."""
        frame = as_frame(_attribute(self._read("data"), "frame"))
        if len(frame) == len(self.design):
            return frame
        if frame.index.is_unique:
            return frame[frame.index.isin(self.row_labels)]
        return frame.dropna(subset=list(filter(self.formula_mentions, frame.columns)))

    def formula_mentions(self, name: Any) -> bool:
        """Whether a column's name is a word of the formula."""
        return bool(re.search(rf"(?<!\w){re.escape(str(name))}(?!\w)", str(self.formula)))

    def formula_design(self, frame: pd.DataFrame) -> Array:
        """The columns that the formula gives for some rows. In a GAM the smooths follow them."""
        if self.is_gam:
            coding = _attribute(self._model, "model_spec_linear", "design_info_linear")
        else:
            coding = _attribute(self._read("data"), "model_spec", "design_info")
        if isinstance(coding, patsy.DesignInfo):
            return np.asarray(patsy.build_design_matrices([coding], frame, "raise")[0])
        return np.asarray(_attribute(coding, "get_model_matrix")(frame), dtype=float)

    def clusters(self, results: Any) -> Array | None:
        """Each row's group, in a GEE or in a fit with clustered errors."""
        if self.is_gee:
            return np.asarray(self._read("groups"))
        cov_type = str(_attribute(results, "cov_type")).lower()
        if cov_type == "nonrobust" or cov_type in ("hc0", "hc1", "hc2", "hc3"):
            return None
        groups: Any = _attribute(results, "cov_kwds")["groups"] if cov_type == "cluster" else None
        if np.ndim(np.squeeze(groups)) != 1:
            raise InputError(
                "θ's interval allows for clusters in one direction, and for no other dependence. "
                'Refit with cov_type="cluster" and one column of groups, or with GEE.'
            )
        return np.ravel(groups)

    def working_inverse_times(self, columns: Array, risk: Array, variance: Array) -> Array:
        """Multiply columns by the inverse of the outcomes' working covariance."""
        if not self.is_gee:
            return columns / variance[:, None]
        structure, solved = self._read("cov_struct"), np.empty_like(columns)
        if _attribute(structure, "model") is not self._model:
            raise InputError(
                "This GEE's cov_struct has since been used by another model. Give each model a "
                "cov_struct of its own, and fit this one again."
            )
        rows_by_group = self._read("group_indices")
        for i, group in enumerate(self._read("group_labels")):
            rows = rows_by_group[group]
            spread = np.sqrt(variance[rows])
            (solved[rows],) = structure.covariance_matrix_solve(
                risk[rows], i, spread, [columns[rows]]
            )
        return solved

    @property
    def dependence(self) -> str:
        """The name of a GEE's working correlation."""
        return type(self._read("cov_struct")).__name__.lower()


def has_converged(results: Any) -> bool:
    """Whether a fit converged, by IRLS or by one of scipy's optimisers."""
    if hasattr(results, "converged"):
        return bool(results.converged)
    # With full_output=False an optimiser's verdict is not kept.
    return bool((getattr(results, "mle_retvals", None) or {}).get("converged", True))


def is_from_impossible_weights(error: ValueError) -> bool:
    """Whether statsmodels' IRLS gave up on its weights. It has no class of error for that."""
    return "detected in weights" in str(error)
