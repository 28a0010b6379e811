"""What confounding and dropout do to a contrast, worked out from response types."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.measures import MEASURES
from switchrr.core.numerics.arrays import Array, as_floats, check_risk, divide
from switchrr.errors import DataWarning, InputError, warn

_SHAPE = (4, 16, 16)


def _by_type(name: str, values: Any, otherwise: float) -> Array:
    if isinstance(values, Mapping):
        array = np.full(_SHAPE, otherwise)
        for key, value in values.items():
            if np.shape(key) != (3,) or not all(
                1 <= t <= n for t, n in zip(key, _SHAPE, strict=True)
            ):
                raise InputError(
                    f"{name} has the type {key!r}. Types run from (1, 1, 1) to {_SHAPE}."
                )
            array[tuple(np.subtract(key, 1))] = value
        return array
    array = as_floats(name, values)
    if array.shape not in ((), _SHAPE):
        raise InputError(f"{name} takes a dict by (i, j, k), or an array of shape {_SHAPE}.")
    return np.broadcast_to(array, _SHAPE)


def response_contrasts(types: Any, confounder: Any = 0.5) -> pd.DataFrame:
    """Compute the twelve associational and causal contrasts of a population.

    Each person has a binary confounder C and a type (i, j, k). Types count down in binary from
    1, which is all ones. The bits, highest first:

    - i, of 4: exposed if C = 1; if C = 0.
    - j, of 16: the outcome if (exposed, C = 1), (exposed, C = 0), (unexposed, C = 1),
      (unexposed, C = 0).
    - k, of 16: stays in the study if (exposed, Y = 1), (unexposed, Y = 1), (exposed, Y = 0),
      (unexposed, Y = 0).

    Parameters
    ----------
    types : dict or array (4, 16, 16)
        The share of each type. A dict's keys are (i, j, k), counted from 1.
    confounder : float, dict or array
        Pr(C = 1) in each type.

    Returns
    -------
    DataFrame
        By ``contrast``, ``people`` and ``stratum``: ``risk1``, ``risk0``, ``rr`` and ``theta``.

    Examples
    --------
    Exposure does nothing here, but C makes both exposure and the outcome more likely.

    >>> types = {(2, 6, 1): 0.4, (3, 6, 1): 0.1, (1, 1, 1): 0.25, (4, 1, 1): 0.25}
    >>> table = srr.mechanisms.response_contrasts(types)
    >>> table.query("people == 'all' and stratum == 'pooled'")[["contrast", "rr"]].round(2)
            contrast   rr
    0  associational  1.5
    6         causal  1.0
    """
    share, with_c = _by_type("types", types, 0.0), _by_type("confounder", confounder, np.nan)
    with_c = np.where(share > 0, with_c, 0.0)
    check_risk("types", share)
    check_risk("confounder", with_c)
    if not np.isclose(share.sum(), 1):
        raise InputError(f"The shares of the types sum to {share.sum():g}. They must sum to 1.")
    if np.isnan(with_c).any():
        raise InputError("confounder needs Pr(C = 1) for every type that occurs.")
    c, *numbers = np.indices((2, *_SHAPE))
    i, j, k = (size - 1 - number for size, number in zip(_SHAPE, numbers, strict=True))
    weight, exposed = share * np.where(c, with_c, 1 - with_c), (i >> c) & 1
    rows = []
    strata = {"pooled": c >= 0, "C=1": c == 1, "C=0": c == 0}
    for contrast, people, stratum in itertools.product(
        ["associational", "causal"], ["all", "stayers"], strata
    ):
        risks = []
        for arm in (1, 0):
            outcome = (j >> (2 * arm + c)) & 1
            stays = (k >> (2 * outcome + arm)) & 1
            counted = (
                weight
                * strata[stratum]
                * ((exposed == arm) | (contrast == "causal"))
                * (stays | (people == "all"))
            )
            risks.append(float(divide((counted * outcome).sum(), counted.sum(), np.nan)))
        rows.append([contrast, people, stratum, *risks])
    table = pd.DataFrame(rows, columns=["contrast", "people", "stratum", "risk1", "risk0"])
    if table.isna().any(axis=None):
        warn(
            DataWarning("Some contrasts are NaN: nobody is in one of the groups that they compare.")
        )
    pair = table["risk1"].to_numpy(), table["risk0"].to_numpy()
    return table.assign(**{name: MEASURES[name].of(*pair) for name in ("rr", "theta")})
