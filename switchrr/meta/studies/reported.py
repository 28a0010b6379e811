"""Studies that report an effect with its limits or its variance, and no counts."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from switchrr.core.counts import Counts
from switchrr.core.delta import critical_value
from switchrr.core.measures import MEASURES, RR, SCALES, SR, THETA, TRIAL_MEASURES, Scale, scale_of
from switchrr.core.numerics.arrays import Array
from switchrr.core.theta import link_from_theta, theta_from_link, theta_of
from switchrr.data.coding import level_key
from switchrr.data.columns import (
    by_plain_name,
    column,
    has_column,
    numbers_in,
    raw_column,
    refuse_rows,
)
from switchrr.errors import DataWarning, InputError, listing, option, show, spelling, warn

ARGUMENTS = ("estimate", "measure", "conf_low", "conf_high", "conf_level", "control_risk")
_MEASURE_NAMES = {
    level_key(word): name
    for name, each in MEASURES.items()
    for word in (name, each.label, each.full_name)
} | {"relative risk": RR.name}
_LINK_NAMES = {level_key(each.link_label): name for name, each in SCALES.items()}
# Half the last digit of a figure printed with two decimals.
_ROUNDING = 0.005


class ReportedEffects(NamedTuple):
    """Arrays with a column for each row of the data, NaN where it has no reported effect.

    `cells` is the table that has the reported effect, standard error and control risk. `ratios`
    is as in `StudyEffects`, and `thetas` holds the estimate and limits as θ.
    """

    is_reported: Array
    cells: Array
    ratios: dict[str, Array]
    thetas: Array

    @classmethod
    def none(cls, n_rows: int) -> ReportedEffects:
        """With no row filled in."""
        cells, thetas = (np.full((size, n_rows), np.nan) for size in (4, 3))
        ratios = {name: np.full((2, n_rows), np.nan) for name in SCALES}
        return cls(np.zeros(n_rows, dtype=bool), cells, ratios, thetas)


def measure_called(word: Any) -> str | None:
    """The name of the measure that a word such as "OR" or "risk ratio" means, if it means one."""
    return _MEASURE_NAMES.get(level_key(word))


def numbers_given(frame: pd.DataFrame, given: Any, argument: str, labels: Array) -> Array:
    """A number for each row, from a column's name or from one number for all."""
    if given is None or isinstance(given, numbers.Real):
        return np.full(len(frame), np.nan if given is None else float(given))
    return numbers_in(column(frame, given, f"{option[argument]}"), labels)


def reported_columns(frame: pd.DataFrame, named: Mapping[str, Any]) -> dict[str, Any]:
    """What was named, completed with columns of the arguments' own names. Empty if not in use.

    metafor's columns take the place of the estimate and its limits, as "yi" and "vi" or "sei".
    """
    columns = by_plain_name(frame)
    given = {name: columns.get(name.replace("_", "")) for name in ARGUMENTS} | dict(named)
    if given["estimate"] is None and "measure" in named:
        given["estimate"] = columns.get(level_key(named["measure"]))
    if given["measure"] is None and measure_called(given["estimate"]):
        given["measure"] = given["estimate"]
    lacking = [f"{option[name]}" for name in ARGUMENTS[:4] if given[name] is None]
    if not lacking:
        return given
    spread = next((name for name in ("vi", "sei") if name in columns), None)
    if spread and "yi" in columns and not named.keys() & {"estimate", "conf_low", "conf_high"}:
        scales = frame[columns["scale"]].dropna().tolist() if "scale" in columns else []
        if given["measure"] is None and len(scales) and level_key(scales[0]) in _LINK_NAMES:
            given["measure"] = columns["scale"]
        if given["measure"] is not None:
            return given | {"yi": columns["yi"], spread: columns[spread]}
    # By itself, a measure that reviews are reported on says nothing of reported effects.
    if not named or (len(named) == 1 and measure_called(named.get("measure")) in TRIAL_MEASURES):
        return {}
    if "measure" in named:
        _measures(frame, named["measure"])
    raise InputError(
        f"Reported effects also need {listing(lacking, quote=False)}. Name the columns of the "
        f"estimate and its two limits, and give the measure, as in {option.measure:or}. A review "
        f"of counts is on one of {listing(TRIAL_MEASURES)}."
    )


def read_reported(
    frame: pd.DataFrame, given: Mapping[str, Any], labels: Array, cells: Array, warned: list[str]
) -> ReportedEffects:
    """Read the rows whose `cells` lack a count. Any counts that they do have are used."""
    levels, risks = (numbers_given(frame, given[name], name, labels) for name in ARGUMENTS[4:])
    levels, measures = np.nan_to_num(levels, nan=0.95), _measures(frame, given["measure"])
    lacks_counts, variances = np.isnan(cells.sum(axis=0)), np.full(len(frame), np.nan)
    if "yi" in given:
        figures, variances = _from_variances(frame, given, measures, lacks_counts, labels)
    else:
        names = "estimate", "conf_low", "conf_high"
        figures = np.array([numbers_given(frame, given[name], name, labels) for name in names])
    is_reported = lacks_counts & ~np.isnan(figures[0])
    _refuse_other_measures(frame, given["measure"], is_reported, labels)
    own = cells[2] / np.maximum(cells[3], 1)
    is_assumed = isinstance(given["control_risk"], numbers.Real)  # it fills the gaps only
    risks = np.where(np.isnan(risks) | (is_assumed & ~np.isnan(own)), own, risks)
    _check(figures, levels, risks, measures, is_reported, labels)
    shares = np.nan_to_num(cells[1] / np.maximum(cells[1] + cells[3], 1), nan=0.5)
    reported, lopsided = ReportedEffects.none(len(frame))._replace(is_reported=is_reported), []
    for row in np.flatnonzero(is_reported):
        scale, effects = _on_own_scale(figures[:, row], measures[row])
        if np.isnan(variance := variances[row]):
            half_width = np.nanmean(np.abs(effects[1:] - effects[0]))
            variance = (half_width / critical_value(1 - levels[row])) ** 2
            if _is_lopsided(figures[:, row], effects, measures[row]):
                lopsided.append(labels[row])
        if np.isnan(risks[row]):
            reported.ratios[scale.name][:, row] = effects[0], variance
        else:
            table = _table_behind(scale, effects[0], variance, risks[row], shares[row], labels[row])
            reported.cells[:, row] = table
        reported.thetas[:, row] = _as_theta(figures[:, row], measures[row], risks[row])
    if lopsided:
        warn(
            DataWarning(
                "The reported estimate is far from the middle of its limits for "
                f"{listing(lopsided)}, so the standard error taken from them is rough. Check the "
                "figures and the measure."
            ),
            warned,
        )
    return reported


def _from_variances(
    frame: pd.DataFrame, given: Mapping[str, Any], measures: Array, rows: Array, labels: Array
) -> tuple[Array, Array]:
    """metafor's effects as estimates with 95% limits, and their variances."""
    name = "vi" if "vi" in given else "sei"
    effects, spread = (numbers_given(frame, given[each], each, labels) for each in ("yi", name))
    rows = rows & ~np.isnan(effects)
    refuse_rows(rows & ~(spread > 0), labels, f"{name} is not above 0", mend="Correct it.")
    refuse_rows(
        rows & ~np.isin(measures, list(SCALES)),
        labels,
        "yi has no known scale",
        mend=f'For log risk ratios pass {option.measure:rr}; or "or" or "rd".',
    )
    variances = spread if name == "vi" else spread**2
    steps = np.array([[0], [-1], [1]]) * critical_value(0.05) * np.sqrt(np.abs(variances))
    figures = np.full(steps.shape, np.nan)
    for measure, scale in SCALES.items():
        own = rows & (measures == measure)
        limits = np.clip(effects[own] + steps[1:, own], -scale.end, scale.end)
        figures[:, own] = scale.from_link(effects[own]), *np.sort(scale.from_link(limits), axis=0)
    return figures, variances


def _measures(frame: pd.DataFrame, given: Any) -> Array:
    """Each row's measure; empty where it is none of ours."""
    if level_key(given) in _MEASURE_NAMES:
        return np.full(len(frame), _MEASURE_NAMES[level_key(given)])
    if not has_column(frame, given):
        raise InputError(
            f"{option.measure(given)} is neither a column nor one of {listing(MEASURES)}. A hazard "
            "ratio is no ratio of risks, and cannot be used."
        )
    return _column_of_measures(frame, given)


def _refuse_other_measures(frame: pd.DataFrame, given: Any, rows: Array, labels: Array) -> None:
    """One measure for all the rows must not overrule a column that says otherwise."""
    own = by_plain_name(frame).get("measure")
    if own is not None and level_key(given) in _MEASURE_NAMES:
        differs = (_measures(frame, given) != _column_of_measures(frame, own)) & rows
        refuse_rows(
            differs & frame[own].notna().to_numpy(),
            labels,
            f"{option.measure(given)} contradicts the column {show(own)}",
            mend=f"Leave {option.measure} out to go by the column, or correct it. "
            f"{spelling().call('on()')} then sets the review's own measure.",
        )


def _column_of_measures(frame: pd.DataFrame, name: Any) -> Array:
    names = raw_column(frame, name, f"{option.measure}")
    return np.array([(_MEASURE_NAMES | _LINK_NAMES).get(level_key(each), "") for each in names])


def _check(
    figures: Array, levels: Array, risks: Array, measures: Array, rows: Array, labels: Array
) -> None:
    estimate, low, high = figures
    is_ratio = np.isin(measures, [name for name, each in MEASURES.items() if each.is_ratio])
    for bad, problem, mend in [
        (measures == "", "The measure is not known", "Write RR, OR, RD, SR or theta."),
        (np.isnan(low + high), "An estimate lacks a limit", "Fill it in, or drop the estimate."),
        (
            (low > estimate) | (high < estimate) | (low == high),
            "The limits do not lie on either side of the estimate",
            "Check their order.",
        ),
        (
            is_ratio & (low <= 0),
            "A ratio or its limit is not above 0",
            "Give the ratio and not its log. A limit printed as 0.00 needs more digits.",
        ),
        (
            ~is_ratio & ((low <= -1) | (high >= 1)),
            "A difference or θ, or its limit, is not between -1 and 1",
            "Write 5 percentage points as 0.05.",
        ),
        ((levels < 0.5) | (levels >= 1), "The limits' level is out of range", "Write 95% as 0.95."),
        (
            (risks <= 0) | (risks >= 1),
            "The control risk is not between 0 and 1",
            "Write 5% as 0.05.",
        ),
    ]:
        refuse_rows(bad & rows, labels, problem, mend=mend)


def _on_own_scale(figures: Array, measure: str) -> tuple[Scale, Array]:
    """The estimate and limits on the scale where they are symmetric."""
    if MEASURES[measure] is not THETA:
        return SCALES[measure], SCALES[measure].to_link(figures)
    side = 1 if figures[0] > 0 or figures[1] == 0 else -1
    # A limit of θ at or past the null belongs to the other scale.
    is_own = (side * figures > 0) | [True, False, False]
    return scale_of(side), np.where(is_own, link_from_theta(figures), np.nan)


def _is_lopsided(figures: Array, effects: Array, measure: str) -> bool:
    """Whether the estimate is further from the middle of its limits than rounding explains."""
    scale = MEASURES[measure]
    slopes = 1 / figures if scale.is_ratio else 1 / (1 - (scale is THETA) * np.abs(figures))
    rounding = _ROUNDING * slopes @ [1, 0.5, 0.5]
    return bool(abs(effects[0] - effects[1:].mean()) > np.ptp(effects[1:]) / 8 + rounding)


def _table_behind(
    scale: Scale, effect: float, variance: float, risk0: float, share: float, label: Any
) -> Counts:
    """The table with this effect, variance and control risk, and this `share` of it treated."""
    risk1 = float(scale.apply(np.array(risk0), scale.from_link(effect)))
    if not 0 < risk1 < 1:
        raise InputError(
            f"The effect reported for {show(label)} turns its control risk of {risk0:g} into "
            f"{risk1:g}, which is not between 0 and 1. Check both figures."
        )
    one_patient = Counts(risk1 * share, share, risk0 * (1 - share), 1 - share)
    return Counts(*(np.array(one_patient) * scale.variance(one_patient, risk1, risk0) / variance))


def _as_theta(figures: Array, measure: str, risk0: float) -> Array:
    """Without a control risk, only an RR or SR of at most 1 has a θ. The rest are NaN."""
    if MEASURES[measure] is THETA:
        return figures
    if np.isnan(risk0):
        thetas = np.where(
            (figures <= 1) & (SCALES[measure] in (RR, SR)),
            theta_from_link(SCALES[measure].to_link(figures)),
            np.nan,
        )
    else:
        thetas = theta_of(MEASURES[measure].apply(np.array(risk0), figures).clip(0, 1), risk0)
    return thetas[[0, 2, 1]] if MEASURES[measure].direction < 0 else thetas
