"""A randomised trial, analysed in one call."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from switchrr.core.measures import TrialMeasureName
from switchrr.core.multiplicity import Multiplicity
from switchrr.core.progress import with_progress
from switchrr.data.coding import event_name
from switchrr.data.columns import as_frame, snapshot
from switchrr.data.follow_up import time_text
from switchrr.data.formulas.formula import caller_names
from switchrr.data.formulas.parsing import is_timed, outcome_name
from switchrr.data.formulas.slips import in_a_formula
from switchrr.data.labels import Labels
from switchrr.data.record import Subset
from switchrr.data.request import Request
from switchrr.data.shared_frame import SharedFrame
from switchrr.data.subsets import in_words, subset_of
from switchrr.errors import InputError, about, in_any_case, instead_of, option
from switchrr.trials.analysis.outcome import Outcome
from switchrr.trials.analysis.protocol import Protocol
from switchrr.trials.names import Names
from switchrr.trials.outcomes import Outcomes
from switchrr.trials.report import TrialReport

_IN_SUBGROUPS = 'Ask the report for them, as in report.subgroups(["sex"]).'


@instead_of(
    subgroups=_IN_SUBGROUPS,
    modifiers=_IN_SUBGROUPS,
    covariates='Put them in the formula, as in "death ~ age + sex".',
    strata="Put them in the formula; if they fixed the chance of each arm, pass allocation= too.",
)
def trial(
    formula: str | Sequence[str] | Mapping[str, str],
    data: Any,
    *,
    treatment: Hashable,
    control: Any = None,
    event: Any = None,
    trials: Hashable = None,
    freq_weights: Hashable = None,
    weights: Hashable = None,
    cluster: Hashable = None,
    missing: Literal["drop", "raise", "indicator"] = "drop",
    subset: Any = None,
    alpha: float = 0.05,
    margin: float | None = None,
    multiplicity: Multiplicity | None = None,
    horizon: float | Sequence[float] | None = None,
    censored: Any = None,
    measure: TrialMeasureName = "theta",
    allocation: Any = None,
    dropout: Any = None,
    if_missing: Any = None,
    event_is: Literal["good", "bad"] | None = None,
    labels: Mapping[Any, Any] | None = None,
) -> TrialReport:
    """Analyse a randomised trial: counts by arm, and every usual measure, crude and adjusted.

    The adjusted risks come from logistic standardisation, so they hold even if the formula
    describes the risk badly. For treatment that was not randomised, use `doubly_robust`.

    Parameters
    ----------
    formula : str, list of str, or dict of str
        ``"outcome ~ covariates"``, or ``"outcome ~ 1"`` for no adjustment. A list gives a row for
        each outcome, and each drops its own incomplete rows. A dict's keys label the outcomes. A
        formula runs code, so take it only from someone you trust. If patients were followed for
        unequal times, the outcome is ``Surv(time, status)``. From dates it is
        ``Surv(end - start, status)``, in days.
    data : DataFrame
        pandas or polars, or a dict of columns. It is never changed.
    treatment : str
        The column of arms. Each active arm is compared with the control.
    control : optional
        The reference arm. 0, False, "no", "placebo" and "control" are recognised.
    event : optional
        The outcome's level that is the event. 1, True and "yes" are recognised.
    trials : str, optional
        A column of group sizes. The outcome is then a count.
    freq_weights : str, optional
        A column that says how many times each row occurs.
    weights : str, optional
        A column of sampling weights.
    missing : {"drop", "raise", "indicator"}
        What to do with a row that lacks a value. "indicator" keeps the patients who lack only
        covariates. It is valid for covariates that were measured before randomisation.
    cluster : str, optional
        A column of clusters, such as the practices that were randomised.
    subset : dict or array, optional
        The rows to analyse: a level or a list of levels for each of some columns, as in
        ``{"visit": "Week 24"}``; True or False for each row; or a list of index labels.
    alpha : float
        Intervals have the level 1 − alpha.
    margin : float, optional
        A value of `measure` to test against, as for non-inferiority. An RD of 10 points is 0.1.
    multiplicity : {"holm", "bonferroni", "fdr_bh", "fdr_by"}, optional
        Adds ``p_adjusted``, over all outcomes and arms, and does the same for the tests of a
        margin. The intervals stay as they are.
    horizon : float or list of float, optional
        For ``Surv``, the time by which risks are compared. A list gives a row for each.
    censored : optional
        The status of a censored patient, or a list of those. 0, False, "no", "censored" and "alive"
        are recognised. A status that is neither this nor `event` is a competing event.
    measure : {"theta", "rr", "rd", "or"}
        The scale of the margin, the headline, the tests of interaction, and the tables and plots.
        ``effects()`` is always about θ, and ``measures()`` always has all four.
    allocation : str or list of str, optional
        The columns within whose strata the chance of each arm was fixed, if it varied: the periods
        of a platform trial, say. Each arm is compared with the controls of the strata where both
        were open.
    dropout : str, optional
        A right side, such as ``"age + stage"``: what missing outcomes or censoring may depend on.
        The known outcomes are then weighted to stand for all the patients.
    if_missing : optional
        In place of `dropout`, the level of the outcome that a missing one counts as. For a
        condition such as ``score > 3``, or for counts, it is 0 for no event and 1 for an event.
    event_is : {"good", "bad"}, optional
        Whether patients want the event. The report can then speak of benefit and harm, and say
        whether non-inferiority was shown. It holds for every outcome of a list.
    labels : dict, optional
        What tables, plots and sentences call a column, an outcome or a level, as in
        ``{"age": "Age, years", "arm": {1: "Aspirin", 0: "Placebo"}}``. A tuple gives a column's
        name and then its levels'. The default is the variable labels that `read_table` found.
        ``effects()`` and the other frames keep the data's own names.

    Returns
    -------
    TrialReport

    Notes
    -----
    The adjusted risks come from logistic standardisation, also called g-computation. A logistic
    model of the outcome on the arm and the covariates predicts each patient's risk under each arm,
    and the predictions are averaged. Their covariance is a robust (sandwich) one, so it holds under
    randomisation even if the model is wrong. Every interval and p-value then inverts one score
    test, that of Miettinen and Nurminen, so all measures agree on whether there is an effect.

    References
    ----------
    Miettinen O, Nurminen M (1985). Comparative analysis of two rates. Statistics in Medicine 4,
    213–226.

    Huitfeldt A, Fox MP, Murray EJ, Hróbjartsson A, Daniel RM (2022). Shall we count the living or
    the dead?

    Examples
    --------
    >>> data = srr.datasets.load("indomethacin")
    >>> report = srr.trial("pancreatitis ~ age + risk", data, treatment="indomethacin")
    >>> report.effects()[["theta", "conf_low", "conf_high"]].round(2)
       theta  conf_low  conf_high
    0  -0.48     -0.66       -0.2
    >>> report.save("report.html", subgroups=["sex"])
    """
    protocol = Protocol.checked(
        measure=measure,
        margin=margin,
        alpha=alpha,
        multiplicity=multiplicity,
        if_missing=if_missing,
        event_is=event_is,
    )
    missing = in_any_case("missing", missing, ["drop", "raise", "indicator"])
    if dropout is not None and if_missing is not None:
        raise InputError(
            f"{option.dropout} estimates the missing outcomes, and {option.if_missing} sets them. "
            "Give one of them."
        )
    # Subgroups read other columns later, and must find them as they are now.
    given = as_frame(data)
    frame = snapshot(subset_of(given, subset))
    designs = {"allocation": allocation, "dropout": dropout}
    request = Request(
        {
            name: _as_right_side(name, each, frame.columns)
            for name, each in designs.items()
            if each is not None
        },
        treatment,
        control=control,
        event=event,
        trials=trials,
        freq_weights=freq_weights,
        weights=weights,
        cluster=cluster,
        missing="drop" if missing == "indicator" else missing,
        fills_covariates=missing == "indicator",
        names=caller_names(),
    )
    table, by_label, keys, warned = SharedFrame(frame), {}, {}, list[str]()
    for label, key, own in with_progress(
        [*planned(formula, horizon, censored, request)], "Outcomes"
    ):
        subject, keys[label] = str(label) if key else "", key
        with about(subject, warned) as warnings:
            by_label[label] = Outcome(table, own, protocol)
            warnings += by_label[label].warnings
    names = [key["outcome"] for key in keys.values() if "outcome" in key] + [
        x.left_side for x in by_label.values()
    ]
    outcomes = Outcomes(
        by_label,
        keys,
        subset=None
        if len(frame) == len(given)
        else Subset(len(frame), len(given), in_words(subset)),
        names=Names(
            Labels.checked(labels, given, others=names),
            given,
            by_label,
            keys,
            isinstance(formula, Mapping),
        ),
    )
    return TrialReport(outcomes, frame, warned)


def planned(
    formula: Any, horizon: Any, censored: Any, request: Request
) -> Iterator[tuple[Any, dict[str, Any], Request]]:
    """For each outcome and horizon: its label, the columns that identify it, and its request."""
    formulas, has_several = _labelled(formula, request.event), np.ndim(horizon) > 0
    horizons = (
        list(dict.fromkeys(np.ravel(np.array(horizon, dtype=object)).tolist()))
        if has_several
        else [horizon]
    )
    if not horizons:
        raise InputError(
            f"{option.horizon} is an empty list. Give at least one time, or leave it out."
        )
    any_timed = any(map(is_timed, formulas.values()))
    for name, text in formulas.items():
        own = replace(request, formulas={"formula": text, "modifiers": "1"} | request.formulas)
        key = {} if isinstance(formula, str) else {"outcome": name}
        if any_timed and not is_timed(text):
            yield name, key | ({"horizon": np.nan} if has_several else {}), own
            continue
        for time in horizons:
            timed = replace(own, horizon=time, censored=censored)
            timed.check_timing(any_timed)
            if has_several:
                yield f"{name} by {time_text(time)}", key | {"horizon": time}, timed
            else:
                yield name, key, timed


def _as_right_side(argument: str, given: Any, columns: pd.Index) -> str:
    """An argument that takes the right side of a formula, a column's name, or a list of those."""
    terms = list(given) if isinstance(given, list | tuple | pd.Index) else [given]
    if not terms or not all(isinstance(each, str | int) and str(each).strip() for each in terms):
        raise InputError(
            f'{option[argument]} takes names of columns, such as "site" or "site + stage".'
        )
    column = "C({})" if argument == "allocation" else "{}"  # strata are labels, even if dates
    return " + ".join(
        column.format(in_a_formula(each)) if each in columns else str(each) for each in terms
    )


def _labelled(formula: Any, event: Any) -> dict[Any, str]:
    """Formulas by their labels: their left sides, or their whole text where those repeat."""
    formulas = [formula] if isinstance(formula, str) else formula
    texts = list(
        formulas.values() if isinstance(formulas, Mapping) else np.ravel(formulas).tolist()
    )
    if not texts or not all(isinstance(text, str) for text in texts):
        raise InputError('formula must be text, such as "death ~ age", or a list of such formulas.')
    if isinstance(formulas, Mapping):
        return dict(formulas)
    if len(set(texts)) < len(texts):
        raise InputError("A formula is in the list twice. Give each once.")
    names = [event_name(outcome_name(text), 1 if event is None else event) for text in texts]
    return {
        name if names.count(name) == 1 else text: text
        for name, text in zip(names, texts, strict=True)
    }
