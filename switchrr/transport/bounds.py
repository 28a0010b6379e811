"""Treatments that help some and harm others (Cinelli and Pearl 2021).

With b = Pr(Y1 = 1 | Y0 = 0) and d = Pr(Y1 = 0 | Y0 = 1) carrying over, the risk at baseline p
is (1 − p)·b + p·(1 − d).
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from switchrr.core.comparison import risk_at_score
from switchrr.core.counts import Counts
from switchrr.core.delta import critical_value
from switchrr.core.measures import impossible
from switchrr.core.numerics.arrays import Array, check_risk, divide
from switchrr.core.theta import switch
from switchrr.errors import InputError, SmallSampleWarning, warn
from switchrr.formatting import number, percent
from switchrr.results.effects import with_labels
from switchrr.results.individual_risks import pair_with_baselines
from switchrr.results.theta_result import ThetaResult
from switchrr.transport.published import as_result

_ANGLES = np.linspace(0, 2 * np.pi, 360, endpoint=False)[:, None]


def _risk_bounds(risk1: Array, risk0: Array, baseline: Array, cap: float) -> tuple[Array, Array]:
    """The risk at the two ends of the segment of (b, d) that a trial allows."""
    # Both ends are fixed by the share of the whole trial who respond against the majority.
    falls = risk1 < risk0
    minority_base = np.where(falls, 1 - risk0, risk0)
    most = np.minimum(cap * minority_base, np.where(falls, risk1, 1 - risk1))
    ends = []
    for minority in (0.0, most):
        harmed, helped = (
            minority + np.maximum(risk1 - risk0, 0),
            minority + np.maximum(risk0 - risk1, 0),
        )
        # A trial in which everyone, or no one, has the event untreated leaves b or d free.
        for free in (0.0, 1.0):
            b = np.where(risk0 == 1, free * cap, divide(harmed, 1 - risk0))
            d = np.where(risk0 == 0, free * cap, divide(helped, risk0))
            ends.append((1 - baseline) * b + baseline * (1 - d))
    return np.min(ends, axis=0).clip(0, 1), np.max(ends, axis=0).clip(0, 1)


def bounds(trial: ThetaResult, baseline: ArrayLike, cap: float = 1.0) -> pd.DataFrame:
    """Bound the risk if treated, without assuming that treatment works in one direction only.

    Parameters
    ----------
    trial : result
        Of `two_by_two`, or any other that knows its control risk.
    baseline : float, array or Series
        Risks without treatment.
    cap : float
        The most that the opposite effect can be. For a treatment that lowers risk, that is the
        share of those who would be spared whom it gives the event. 0 gives θ's own prediction.

    Returns
    -------
    DataFrame
        ``risk`` under θ, the bounds ``lower`` and ``upper``, and ``conf_low`` and ``conf_high``
        around those. From `two_by_two` these allow for the sampling of both arms; from other
        results they take the control risk as known.

    Notes
    -----
    A trial shows only the net of the events that treatment causes and those that it prevents. The
    bounds are the risks under the two most extreme mixes of those that fit the trial.

    References
    ----------
    Cinelli C, Pearl J (2021). Generalizing experimental results by leveraging knowledge of
    mechanisms. European Journal of Epidemiology 36, 149–164.

    Examples
    --------
    >>> aceh = srr.two_by_two(101, 12991, 130, 12209)
    >>> srr.bounds(aceh, baseline=250 / 5445)[["lower", "upper"]].round(5)
        lower    upper
    0  0.0075  0.03352
    """
    trial = as_result(trial)
    check_risk("cap", np.array(cap))
    effects, tables = trial.effects(), _plain_tables(trial)
    pairs = pair_with_baselines(effects, baseline)
    row, risks, labels = pairs.row, pairs.risk0, pairs.labels
    theta, low, high = pairs.thetas()
    risk0 = trial._control_risks()[row]
    risk1 = switch(risk0, theta)
    region: tuple[Array, Array]
    if tables is None:
        region = switch(risk0, np.array([low, high])), risk0
    else:
        # The edge of the score region for both risks: each bound is extreme somewhere on it.
        quantile = critical_value(trial.alpha)
        region = (
            risk_at_score(risk1, tables.n1[row], quantile * np.cos(_ANGLES)),
            risk_at_score(risk0, tables.n0[row], quantile * np.sin(_ANGLES)),
        )
    lower, upper = _risk_bounds(risk1, risk0, risks, cap)
    lowest, highest = _risk_bounds(*region, risks, cap)
    columns = {
        "baseline": risks,
        "risk": switch(risks, theta),
        "lower": lower,
        "upper": upper,
        "conf_low": np.minimum(lowest.min(axis=0), lower),
        "conf_high": np.maximum(highest.max(axis=0), upper),
    }
    return with_labels(labels, columns)


def identify(trials: ThetaResult, baseline: ArrayLike) -> pd.DataFrame:
    """Predict the risk if treated from two trials, which fix the effect in both directions.

    Parameters
    ----------
    trials : result
        Of `two_by_two` with two tables, whose control risks differ.
    baseline : float, array or Series

    Returns
    -------
    DataFrame
        ``risk`` with Fieller's limits; ``causes``, the share of those who would be spared whom
        treatment gives the event; and ``prevents``, the share of would-be events it prevents.

    Raises
    ------
    InputError
        If no such shares explain both trials.

    Notes
    -----
    Two trials with different control risks fix both the share of events that treatment causes and
    the share that it prevents, if those are the same in both. The limits are Fieller's.

    References
    ----------
    Cinelli C, Pearl J (2021). Generalizing experimental results by leveraging knowledge of
    mechanisms. European Journal of Epidemiology 36, 149–164.

    Examples
    --------
    >>> aceh_and_java = srr.two_by_two([101, 186], [12991, 5775], [130, 250], [12209, 5445])
    >>> srr.identify(aceh_and_java, baseline=210 / 14143).risk.round(5).item()
    0.01068
    """
    tables = _plain_tables(as_result(trials))
    if tables is None or len(tables.n1) != 2:
        raise InputError(
            "identify takes two trials: srr.two_by_two([e1, e1], [n1, n1], [e0, e0], [n0, n0])."
        )
    treated, control = tables.risks()[:2]
    if control[0] == control[1]:
        raise InputError(
            "The trials have one control risk, so two say no more than one. Use srr.bounds."
        )
    slope = (treated[1] - treated[0]) / (control[1] - control[0])
    causes = treated[0] - slope * control[0]
    prevents = 1 - causes - slope
    if impossible(np.array([causes, prevents])).any():
        raise InputError(
            f"The trials contradict the model: to explain both, treatment would have to cause "
            f"{percent(causes)} of possible events and prevent {percent(prevents)}. That may be "
            "chance, or the effect differs between them. Pool them with srr.meta_analysis, or use "
            "srr.bounds on each."
        )
    pairs = pair_with_baselines(trials.effects()[:1], baseline)
    risks, labels = pairs.risk0, pairs.labels
    risk = causes + slope * risks
    low, high = _fieller(tables, risks, critical_value(trials.alpha))
    columns = {
        "baseline": risks,
        "risk": risk,
        "conf_low": np.minimum(low, risk),
        "conf_high": np.maximum(high, risk),
    }
    return with_labels(labels, columns | {"causes": causes, "prevents": prevents})


def _fieller(tables: Counts, baseline: Array, quantile: float) -> tuple[Any, Any]:
    """The risks r for which (baseline, r) could lie on the line through both trials."""
    risks = tables.corrected().risks()
    (y_a, y_b), (x_a, x_b) = risks.risk1, risks.risk0
    (vy_a, vy_b), (vx_a, vx_b) = quantile**2 * risks.var1, quantile**2 * risks.var0
    run, offset = x_b - x_a, y_a * (x_b - baseline) - y_b * (x_a - baseline)
    square = run**2 - vx_a - vx_b
    if square <= 0:
        warn(
            SmallSampleWarning(
                f"The control risks {number(x_a, 3)} and {number(x_b, 3)} may differ by chance "
                "alone, so the limits are 0 and 1. Use srr.bounds."
            )
        )
        return 0.0, 1.0
    middle = offset * run - y_a * vx_b - y_b * vx_a
    last = (
        offset**2
        - y_a**2 * vx_b
        - y_b**2 * vx_a
        - (x_b - baseline) ** 2 * vy_a
        - (x_a - baseline) ** 2 * vy_b
    )
    half_width = np.sqrt(np.maximum(middle**2 - square * last, 0))
    return ((middle - half_width) / square).clip(0, 1), ((middle + half_width) / square).clip(0, 1)


def _plain_tables(result: ThetaResult) -> Counts | None:
    """The 2×2 tables behind a result, if their arms are plain independent samples."""
    about = result._describe()
    if about.counts is None or not about.counts_are_the_analysis:
        return None
    return Counts(*about.counts[list(Counts._fields)].to_numpy(float).T)
