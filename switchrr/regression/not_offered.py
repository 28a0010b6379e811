"""What statsmodels has and this package does not, each with what to use instead."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

from switchrr.errors import InputError, instead_of
from switchrr.regression.in_statsmodels.internals import is_within_mice

_Function = TypeVar("_Function", bound=Callable[..., Any])

_NO_TUNING = "The solver chooses its own starts and steps, and warns if it fails. Leave it out."
_INSTEAD = {
    "offset": "For a risk that is known without treatment, name its column with baseline=.",
    "exposure": "θ compares risks, not rates. For the number of patients in a row use trials=.",
    "family": 'The outcome is binomial. For a log link use baseline_link="matched".',
    "var_weights": "Give counts of events with trials=, or sampling weights with weights=.",
    "cluster": 'Give it to srr.glm, or write fit("cluster", {"groups": "id"}) as in statsmodels.',
    "drop_cols": "Leave those terms out of the formula.",
    "start_params": _NO_TUNING,
    "maxiter": _NO_TUNING,
    "tol": _NO_TUNING,
    "scale": 'For outcomes that vary too much, use method="robust" or cov_type="cluster".',
    "use_t": "Intervals use Student's t over clusters, and the normal otherwise. Leave it out.",
    "xname": "Rename the columns of the data, or the rows of summary().tables[1].",
    "yname": "Rename the outcome's column, or give the summary a title=.",
    "transform": "Give rows of patients. For a design matrix, use model.predict(params, exog).",
    "average": "Use marginalize(), which averages the risks under each arm.",
    "get_margeff": "marginalize().risks has the average risk difference and risk ratio.",
    "get_influence": (
        "Leverage is not defined across θ's kink. Look at resid_pearson, or refit with subset=."
    ),
    "fit_regularized": (
        'Use fewer covariates, or fit(method="robust"), which holds with many small centres.'
    ),
    "fit_constrained": "Test the constraint with t_test or margin_test.",
    "remove_data": (
        "A saved fit needs its columns, to compute intervals. To keep the results without the "
        "patients, save effects() or summary()."
    ),
    "summary2": "Use summary(). Its tables are DataFrames.",
}


def refuses(*names: str) -> Callable[[_Function], _Function]:
    """Make a function say what to use instead of these keywords."""
    return instead_of(**{name: _INSTEAD[name] for name in names})


def refuse(name: str, shown: str) -> NoReturn:
    """Say what to use in place of something of statsmodels'."""
    raise InputError(f"{shown} is not offered. {_INSTEAD[name]}")


def refuse_within_mice() -> None:
    """statsmodels' MICE and MI would average the coefficients, which is wrong across the kink."""
    if is_within_mice():
        raise InputError(
            "statsmodels' MICE averages coefficients, which is wrong for θ near no effect. "
            "Draw data sets with MICEData.next_sample(), analyse each, and pass the results to "
            "srr.pool_imputations."
        )


def refused_method(name: str) -> Callable[..., NoReturn]:
    """A method that says what to use instead."""

    def method(self: object, *arguments: Any, **options: Any) -> NoReturn:
        refuse(name, f"{name}()")

    method.__name__, method.__doc__ = name, f"Not offered. {_INSTEAD[name]}"
    return method
