"""`sample_size`, `power` and `plot_power`: one plan, or a table of many."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from switchrr.core.measures import OR, TRIAL_MEASURES, TrialMeasureName
from switchrr.core.numerics.arrays import Array, as_floats, broadcast, check_risk
from switchrr.errors import InputError, in_any_case, option
from switchrr.trials.planning.design import PlannedTrial
from switchrr.trials.planning.rejection import (
    FEWEST_CLUSTERS,
    MOST_PATIENTS,
    is_exact,
    power_of,
    smallest_arms,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A design, and the patients randomised to treatment and to control.
Plan = tuple[PlannedTrial, float, float]
_ALLOWANCES = ["loss", "cluster_size", "icc", "explained"]
_POINTS_OF_A_CURVE = 60


def sample_size(
    value: ArrayLike,
    baseline: ArrayLike,
    measure: TrialMeasureName = "theta",
    power: ArrayLike = 0.8,
    alpha: ArrayLike = 0.05,
    ratio: ArrayLike = 1,
    margin: ArrayLike | None = None,
    *,
    side: Literal["below", "above"] | None = None,
    loss: ArrayLike | None = None,
    cluster_size: ArrayLike | None = None,
    icc: ArrayLike | None = None,
    explained: ArrayLike | None = None,
) -> pd.DataFrame:
    """Find how many patients a trial of two arms needs, for the test that `trial` will run.

    Any number may be an array. They broadcast, so a column against a row gives every pair.

    Parameters
    ----------
    value : float or array
        The true effect that is assumed, on the scale of `measure`.
    baseline : float or array
        The risk in the control arm.
    measure : {"theta", "rr", "rd", "or"}
    power : float or array
        The chance wanted of proving the claim.
    alpha : float or array
        Two-sided, with a margin too: 0.05 is a one-sided 2.5%.
    ratio : float or array
        Treated patients for each control.
    margin : float or array, optional
        For non-inferiority, on the scale of `measure`. The claim is that the effect lies on the
        same side of the margin as no effect does.
    side : {"below", "above"}, optional
        The side of the margin that is claimed. Give it to show an effect *greater* than a margin,
        such as a vaccine's efficacy of over 30%.
    loss : float or array, optional
        The share of patients whose outcome will be missing, by chance alone.
    cluster_size, icc : float or array, optional
        If clusters are randomised: the patients in each, taken to be the same for all, and the
        intracluster correlation of the outcome.
    explained : float or array, optional
        The share of the outcome's variance that covariates will explain within an arm, and in a
        cluster trial within a cluster: the R² of the 0/1 outcome on its predicted risk.

    Returns
    -------
    DataFrame
        A row for each plan: what it assumes, with ``risk1``, the risk if treated; then ``n1``
        and ``n0``, the patients to randomise to treatment and to control, and their ``total``;
        any ``clusters1`` and ``clusters0``; and the ``power`` that this size really has.
        ``measure`` says what ``value`` is.
        ``method`` is "exact" for a sum over all possible tables. It is "normal" for the
        approximation that serves with clusters, with covariates, and beyond 10,000 events or so
        in an arm.

    Raises
    ------
    InputError
        If there is no effect to find, if it lies on the wrong side of the margin, or if it or the
        margin means an impossible risk.

    Notes
    -----
    The power is that of the score test which `trial` reports. Where it can be, it is summed exactly
    over all the tables that the trial could give; the column ``method`` says where the normal
    approximation was used.

    References
    ----------
    Miettinen O, Nurminen M (1985). Comparative analysis of two rates. Statistics in Medicine 4,
    213–226.

    Examples
    --------
    >>> srr.sample_size([-0.25, -0.5], baseline=0.2).round(3)
       value  baseline  risk1   n1   n0  total  power method measure
    0  -0.25       0.2   0.15  903  903   1806  0.800  exact   theta
    1  -0.50       0.2   0.10  196  196    392  0.802  exact   theta
    """

    def plan(design: PlannedTrial, power: float, ratio: float) -> Plan:
        if not design.alpha < power < 1:
            raise InputError(
                f"{option.power(power)} must lie between alpha and 1. Write 80% as 0.8."
            )
        if ratio <= 0:
            raise InputError(
                f"{option.ratio(ratio)} must be above 0. Two treated to one control is 2."
            )
        return design, *smallest_arms(design, power, ratio)

    assumed = {"value": value, "baseline": baseline, "margin": margin, "alpha": alpha}
    assumed |= dict(zip(_ALLOWANCES, (loss, cluster_size, icc, explained), strict=True))
    return _table(*_plans(plan, measure, side, assumed, {"power": power, "ratio": ratio}))


def power(
    value: ArrayLike,
    baseline: ArrayLike,
    measure: TrialMeasureName = "theta",
    n1: ArrayLike | None = None,
    n0: ArrayLike | None = None,
    alpha: ArrayLike = 0.05,
    margin: ArrayLike | None = None,
    *,
    side: Literal["below", "above"] | None = None,
    loss: ArrayLike | None = None,
    cluster_size: ArrayLike | None = None,
    icc: ArrayLike | None = None,
    explained: ArrayLike | None = None,
) -> pd.DataFrame:
    """Find the chance that a trial of a given size proves its claim.

    A significant result in the wrong direction does not count.

    Parameters
    ----------
    n1, n0 : int or array
        The patients randomised to treatment, and to control. By default `n0` is `n1`.
    value, baseline, measure, alpha, margin, side, loss, cluster_size, icc, explained
        As in `sample_size`.

    Returns
    -------
    DataFrame
        With the columns of `sample_size`.

    Notes
    -----
    The test is the score test which `trial` reports, and the power is found as in `sample_size`.

    References
    ----------
    Miettinen O, Nurminen M (1985). Comparative analysis of two rates. Statistics in Medicine 4,
    213–226.

    Examples
    --------
    >>> srr.power(1, 0.1, measure="rr", n1=[500, 1000], margin=1.5).round(3)
       value  baseline  risk1  margin    n1    n0  total  power method measure
    0    1.0       0.1    0.1     1.5   500   500   1000  0.573  exact      rr
    1    1.0       0.1    0.1     1.5  1000  1000   2000  0.852  exact      rr
    """
    assumed = {"value": value, "baseline": baseline, "margin": margin, "alpha": alpha}
    assumed |= dict(zip(_ALLOWANCES, (loss, cluster_size, icc, explained), strict=True))
    return _table(*_plans(_of_given_size, measure, side, assumed, _sizes(n1, n0)))


def plot_power(
    value: float,
    baseline: float,
    measure: TrialMeasureName = "theta",
    n1: int | None = None,
    n0: int | None = None,
    alpha: float = 0.05,
    margin: float | None = None,
    *,
    baselines: ArrayLike | None = None,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Draw a planned trial's power, should the baseline risk differ from the guess.

    At the guessed baseline the effect, and any margin, can be stated on θ, the RR, the RD or the
    OR. Each has a curve, for the case that it is the one that stays the same. A curve ends where
    its measure gives an impossible risk.

    Parameters
    ----------
    value, baseline, measure, n1, n0, alpha, margin
        As in `power`, for one plan.
    baselines : array, optional
        Where the curves are worked out. By default from a third of the guess's odds to 3 times.
    ax : matplotlib Axes, optional
    **options
        ``side``, ``loss``, ``cluster_size``, ``icc`` and ``explained``, as in `power`.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> srr.plot_power(-0.25, baseline=0.2, n1=903).figure.savefig("power.png")
    """
    from switchrr.trials.planning.plot import plot_power_curves

    side = options.pop("side", None)
    for name in options.keys() - _ALLOWANCES:
        raise TypeError(f"plot_power() got an unexpected keyword argument {name!r}")
    assumed = {"value": value, "baseline": baseline, "margin": margin, "alpha": alpha} | options
    plans = _plans(_of_given_size, measure, side, assumed, _sizes(n1, n0))[0]
    if len(plans) > 1:
        raise InputError("The plot of power shows one plan. Give single numbers.")
    guessed, *sizes = plans[0]
    risks = _baselines_near(guessed.baseline, baselines)
    curves = {
        design: np.array([_power(replace(design, baseline=risk), *sizes) for risk in risks])
        for design in map(guessed.on, TRIAL_MEASURES)
    }
    return plot_power_curves(risks, curves, guessed, _power(guessed, *sizes), sizes, ax)


def _baselines_near(guess: float, given: ArrayLike | None) -> Array:
    if given is None:
        low, high = OR.apply(np.array(guess), np.array([1 / 3, 3]))
        return np.union1d(np.linspace(low, high, _POINTS_OF_A_CURVE), [guess])
    check_risk("baselines", risks := np.unique(as_floats("baselines", given)))
    if len(risks := risks[(risks > 0) & (risks < 1)]) < 2:
        raise InputError("Give baselines= as many risks, such as np.linspace(0.05, 0.4, 50).")
    return risks


def _power(design: PlannedTrial, n1: float, n0: float) -> float:
    if not design.is_possible:
        return np.nan
    return float(power_of(design, np.array([n1]), np.array([n0]))[0])


def _sizes(n1: ArrayLike | None, n0: ArrayLike | None) -> dict[str, Any]:
    if n1 is None:
        raise InputError(
            f"Give {option.n1}, the patients in the treated arm; and {option.n0}, if it differs."
        )
    return {"n1": n1, "n0": n1 if n0 is None else n0}


def _of_given_size(design: PlannedTrial, n1: float, n0: float) -> Plan:
    for name, n in [("n1", n1), ("n0", n0)]:
        if n != round(n) or not 1 <= n <= MOST_PATIENTS:
            raise InputError(f"{option[name](n)} must be a whole number of patients, from 1 up.")
        if design.analysed(np.array(n)) < 1:
            raise InputError(f"{option[name](n)} leaves no patient after the loss. Check both.")
        if design.has_clusters and n < FEWEST_CLUSTERS * design.cluster_size:
            raise InputError(
                f"{option[name](n)} is fewer than two clusters of {design.cluster_size:g}. Give "
                "the patients of each arm, not its clusters."
            )
    return design, n1, n0


def _plans(
    plan: Callable[..., Plan],
    measure: str,
    side: str | None,
    assumed: dict[str, Any],
    wanted: dict[str, Any],
) -> tuple[list[Plan], pd.DataFrame]:
    """Call `plan` with each design and what is `wanted` of it. Also returns what they assume."""
    measure = in_any_case("measure", measure, TRIAL_MEASURES)
    optional = ["margin", *_ALLOWANCES]
    assumed = {k: v for k, v in assumed.items() if v is not None or k not in optional}
    arrays, index = broadcast(**assumed, **wanted)
    given = pd.DataFrame(dict(zip(assumed | wanted, map(np.ravel, arrays), strict=True)), index)
    for name, values in given.items():
        if values.empty or not np.isfinite(values).all():
            raise InputError(f"{name} is missing or infinite. Give a number for every plan.")
    plans = [
        plan(
            PlannedTrial.checked(
                measure=measure, side=side, **{name: row[name] for name in assumed}
            ),
            *(row[name] for name in wanted),
        )
        for row in given.to_dict("records")
    ]
    # Options that have a default are shown where they tell the rows apart.
    unshown = [name for name in ("alpha", "power", "ratio") if len(set(given.get(name, []))) < 2]
    shown = given.drop(columns=[*unshown, "n1", "n0"], errors="ignore")
    return plans, shown.rename(columns={"power": "target"})


def _table(plans: list[Plan], assumed: pd.DataFrame) -> pd.DataFrame:
    designs = [design for design, *_ in plans]
    n1, n0 = np.array([sizes for _, *sizes in plans], dtype=np.int64).T
    table = assumed.assign(n1=n1, n0=n0, total=n1 + n0)
    table.insert(2, "risk1", [design.risk1 for design in designs])
    if "cluster_size" in table:
        for arm in "10":
            table[f"clusters{arm}"] = (table[f"n{arm}"] / table["cluster_size"]).pipe(_whole)
    return table.assign(
        power=[_power(*plan) for plan in plans],
        method=["exact" if is_exact(d, *np.array(n)) else "normal" for d, *n in plans],
        measure=designs[0].measure,
    )


def _whole(clusters: pd.Series) -> pd.Series:
    """The nearest number, since the power is that of the patients, and the size only a mean."""
    return np.floor(clusters + 0.5).astype(np.int64)
