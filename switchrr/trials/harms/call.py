"""`adverse_events`: from an event file and a patient file to a table of harms."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.measures import TrialMeasureName
from switchrr.core.multiplicity import Multiplicity
from switchrr.core.numerics.arrays import Array
from switchrr.data.coding import Arms, code_arms_with_gaps, level_key, lookalikes
from switchrr.data.columns import as_frame, column, has_column, levels_of, raw_column
from switchrr.data.labels import Labels
from switchrr.errors import DataWarning, InputError, about, listing, option, show, warn
from switchrr.formatting import number
from switchrr.trials.analysis.protocol import Protocol
from switchrr.trials.harms.matching import FilteredFile, identifiers, one_row_each, rows_of
from switchrr.trials.harms.overview import CountedEvents, Overview, median_exposures
from switchrr.trials.harms.result import AdverseEvents
from switchrr.trials.harms.tally import Tally, coded, warn_of_split_terms
from switchrr.trials.names import ArmNames

_NO_ARM = re.compile(
    r"screen(ing)? fail(ure|ed)?|scrnfail|not (assigned|treated|randomi[sz]ed)|notassgn|unassigned"
)
# What CDISC's file of events calls the arm that its file of patients has for the first period.
_IN_EVENTS = {"TRT01A": "TRTA", "TRT01P": "TRTP"}


def adverse_events(
    events: Any,
    patients: Any,
    *,
    patient: Hashable | list[Hashable] = "USUBJID",
    treatment: Hashable = "TRT01A",
    control: Any = None,
    term: Hashable = "AEDECOD",
    system: Hashable = None,
    event_subset: Any = None,
    patient_subset: Any = None,
    measure: TrialMeasureName = "theta",
    multiplicity: Multiplicity | None = None,
    alpha: float = 0.05,
    overview: Mapping[str, Any] | None = None,
    severity: Hashable = None,
    exposure: Hashable | list[Hashable] = None,
    labels: Mapping[Any, Any] | None = None,
) -> AdverseEvents:
    """Compare the arms' adverse events, from a file of events and a file of patients.

    A patient counts once in each term, once in each system and once overall, out of all the
    patients of the arm. The default names are those of CDISC's ADAE and ADSL.

    Parameters
    ----------
    events : DataFrame
        A row for each event.
    patients : DataFrame
        A row for each patient, with or without events.
    patient : str, or list of two
        The column of identifiers; or its name in the events, and its name in the patients.
        Identifiers that differ only in type, case, spaces or leading zeros are matched, with a
        warning.
    treatment : str
        The patients' column of arms. There may be any number.
    control : optional
        The arm that the others are compared with. 0, "no", "placebo" and "control" are recognised.
    term : str
        The events' column of terms. A blank one counts as "Uncoded", with a warning.
    system : str, optional
        The events' column of organ systems, such as "AEBODSYS".
    event_subset, patient_subset : dict or boolean mask, optional
        The rows to count, as in ``{"TRTEMFL": "Y", "AESEV": ["MODERATE", "SEVERE"]}``. A patient
        who is left out takes their events along.
    measure : {"theta", "rr", "rd", "or"}
        That of the table and the plot.
    multiplicity : {"holm", "bonferroni", "fdr_bh", "fdr_by"}, optional
        Adds ``p_adjusted``. All rows of all arms are one family; "fdr_bh" controls the false
        discovery rate.
    alpha : float
    overview : dict, optional
        Kinds of event for `AdverseEvents.overview`, each a filter under its heading, as in
        ``{"Serious": {"AESER": "Y"}}``.
    severity : str, optional
        The events' column of severities, such as "AESEV". It holds numbered grades, an ordered
        categorical, or mild, moderate, severe, life-threatening and fatal.
    exposure : str, or list of two, optional
        The patients' column of time on treatment; or their columns of its first and its last date,
        both of which count. There is a warning if one arm's median is over 1.25 times another's.
    labels : dict, optional
        Names for the arms and severities, as in `trial`.

    Returns
    -------
    AdverseEvents

    Raises
    ------
    InputError
        If an event's patient is not in `patients`, or a patient has several rows there.

    Notes
    -----
    Each row is a 2×2 table of patients with the event, compared by the score test. No allowance is
    made for unequal time on treatment.

    References
    ----------
    Miettinen O, Nurminen M (1985). Comparative analysis of two rates. Statistics in Medicine 4,
    213–226.

    Examples
    --------
    >>> patients = {"id": [1, 2, 3, 4], "arm": ["drug", "drug", "placebo", "placebo"]}
    >>> events = {"id": [1, 1, 2, 3], "what": ["rash", "rash", "rash", "cough"]}
    >>> srr.adverse_events(events, patients, patient="id", treatment="arm", term="what").counts
        term  events1  n1  events0  n0
    0    any        2   2        1   2
    1   rash        2   2        0   2
    2  cough        0   2        1   2
    """
    protocol = Protocol.checked(
        measure=measure, margin=None, alpha=alpha, multiplicity=multiplicity, if_missing=None
    )
    in_events, in_patients = _in_each_file(patient)
    warnings: list[str] = []
    with about("The patients", warnings):
        people = FilteredFile.of(as_frame(patients, "patients"), patient_subset, "patient_subset")
        kept = one_row_each(people.kept, in_patients)
        arm_of, arms = _arms(people.kept, treatment, control, kept)
    with about("The events", warnings):
        reported = FilteredFile.of(as_frame(events, "events"), event_subset, "event_subset")
        codes, written = identifiers(reported.kept, in_events)
        owners = rows_of(written, kept, people, in_patients)[codes]
        is_counted = np.append(arm_of, -1)[owners] >= 0
        counted, owners = reported.kept[is_counted], owners[is_counted]
        columns = {"term": term} if system is None else {"system": system, "term": term}
        terms = pd.DataFrame({role: coded(counted, name, role) for role, name in columns.items()})
        warn_of_split_terms(terms)
        _warn_of_other_arms(counted, arm_of[owners], arms, in_events)
        counts = CountedEvents(reported.whole, reported.rows[is_counted], owners, arm_of)
        about_all = Overview(
            counts.kinds(overview), severity, {} if severity is None else counts.worst(severity)
        )
    named = Labels.checked(labels, reported.whole, people.whole)
    names = ArmNames(arms, raw_column(people.kept, treatment, f"{option.treatment}"), named)
    if exposure is not None:
        is_dates = isinstance(exposure, list | tuple) and len(exposure) == 2
        what = (
            "Days on treatment"
            if is_dates
            else named.variable(exposure[0] if isinstance(exposure, list) else exposure)
        )
        about_all = replace(
            about_all, exposure=what, exposures=median_exposures(people.kept, exposure, arm_of)
        )
        _warn_of_unlike_exposures(about_all, names, warnings)
    tally = Tally.of(terms, owners, arm_of, arms)
    sizes = {
        "Patients": _how_many(tally.patients.sum(), people),
        "Events": _how_many(len(counted), reported),
    }
    return AdverseEvents(tally, about_all, protocol, names, sizes, warnings)


def _warn_of_unlike_exposures(overview: Overview, names: ArmNames, warned: list[str]) -> None:
    if overview.exposures is not None and overview.has_unlike_exposures:
        medians = [
            f"{number(overview.exposures[i])} with {names.of(names.arms.levels[i])}"
            for i in names.order
        ]
        warn(
            DataWarning(
                "The arms' times on treatment differ much: the median is "
                f"{listing(medians, quote=False)}. "
                "An arm that was treated for longer had more time for events, so the shares of "
                "patients are not a fair comparison of the rates."
            ),
            warned,
        )


def _in_each_file(patient: Any) -> tuple[Hashable, Hashable]:
    names = list(patient) if isinstance(patient, list | tuple) else [patient]
    if len(names) not in (1, 2):
        raise InputError(
            f"{option.patient} takes one column, or two: the events', and then the patients'."
        )
    return names[0], names[-1]


def _arms(
    patients: pd.DataFrame, treatment: Hashable, control: Any, names: list[Any]
) -> tuple[Array, Arms]:
    """Each patient's arm; −1 if there is none."""
    values = column(patients, treatment, f"{option.treatment}")
    has_arm = values.notna().to_numpy()
    if not has_arm.any():
        raise InputError(f"No patient with an arm is left. Check {show(treatment)} and any filter.")
    if not has_arm.all():
        unplaced = [name for name, has in zip(names, has_arm, strict=True) if not has]
        warn(
            DataWarning(f"{show(treatment)} is missing for {listing(unplaced)}, who are left out.")
        )
    arm_of, arms = code_arms_with_gaps(values, control)
    for message in lookalikes(treatment, arms.levels):
        warn(message)
    if untreated := [each for each in arms.active if _NO_ARM.fullmatch(level_key(each))]:
        warn(
            DataWarning(
                f"{listing(untreated)} is compared with the control as if it were an arm.",
                mend=(
                    "If those patients were not treated, leave them out with "
                    f"{option.patient_subset}."
                ),
            )
        )
    return arm_of, arms


def _warn_of_other_arms(events: pd.DataFrame, arm_of: Array, arms: Arms, patient: Hashable) -> None:
    """An event file often repeats the arm, which shows whether the two files belong together."""
    names = arms.column, _IN_EVENTS.get(str(arms.column).upper())
    if (name := next((x for x in names if x is not None and has_column(events, x)), None)) is None:
        return
    codes, levels = levels_of(column(events, name))
    positions = {level_key(level): code for code, level in enumerate(arms.levels)}
    stated = np.array([*(positions.get(level_key(level), -1) for level in levels), -1])[codes]
    if (differs := (stated >= 0) & (stated != arm_of)).any():
        warn(
            DataWarning(
                f"{show(name)} is not as in the patients' file for "
                f"{listing(column(events, patient)[differs].unique(), 5)}. That file's arm is used."
            )
        )


def _how_many(n_counted: int, file: FilteredFile) -> str:
    out_of = f" of {len(file.whole):,}" if n_counted != len(file.whole) else ""
    return f"{n_counted:,}{out_of}" + (f", with {file.words}" if file.words else "")
