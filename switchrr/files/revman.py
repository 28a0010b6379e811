"""RevMan 5's .rm5 file and the Cochrane data package, each as one table of RevMan Web's rows."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd

from switchrr.data.columns import by_plain_name
from switchrr.errors import InputError, listing, require
from switchrr.files.archives import Members, Source

MOST_XML_BYTES = 100_000_000
_COUNTS = {
    "Experimental cases": "EVENTS_1",
    "Experimental N": "TOTAL_1",
    "Control cases": "EVENTS_2",
    "Control N": "TOTAL_2",
}
_SETTINGS = ["datatype", "overallestimates", "swapeventandnonevent", "statisticalmethod"]
_SETTINGS += ["effectmeasure", "analysismodel", "heterogeneityestimator", "cimethod"]


def read_rm5(source: Source) -> pd.DataFrame:
    """A row for each study of each outcome. Only binary outcomes have their numbers."""
    if len(source.content) > MOST_XML_BYTES:
        raise InputError(
            f"{source.name} is over {MOST_XML_BYTES / 1e6:,g} MB, which is the limit for XML. In "
            "RevMan, export its data and analyses as CSV."
        )
    xml = require("defusedxml.ElementTree", "files", "defusedxml")
    try:
        review = xml.fromstring(source.content)
    except xml.EntitiesForbidden:
        raise InputError(
            f"{source.name} defines XML entities, which can expand without end, and which RevMan "
            "never writes. Save it again from RevMan."
        ) from None
    studies = {study.get("ID"): study.attrib for study in review.iter("STUDY")}
    rows = [row for each in review.iter("COMPARISON") for row in _rows_of(each, studies)]
    if not rows:
        raise InputError(
            f"{source.name} is XML, but no RevMan 5 review with data. Save the table as CSV."
        )
    table = pd.DataFrame(rows)
    numbers = ["Analysis group", "Analysis number", *_COUNTS]
    years = pd.to_numeric(table["Study year"], errors="coerce")
    return table.assign(**table[numbers].apply(pd.to_numeric), **{"Study year": years})


def _name(element: Any) -> str:
    name = element.find("NAME")
    return "" if name is None else " ".join("".join(name.itertext()).split())


def _rows_of(comparison: Any, studies: dict[str, Any]) -> Iterator[dict[str, Any]]:
    for outcome in (each for each in comparison if each.tag.endswith("_OUTCOME")):
        is_binary = outcome.tag == "DICH_OUTCOME"
        subgroups = [each for each in outcome if each.tag.endswith("_SUBGROUP")]
        for group in [outcome, *subgroups]:
            for data in (each for each in group if each.tag.endswith("_DATA")):
                key = data.get("STUDY_ID", "")
                yield {
                    "Analysis group": comparison.get("NO"),
                    "Analysis number": outcome.get("NO"),
                    "Analysis name": _name(outcome),
                    "Analysis group name": _name(comparison),
                    "Subgroup": None if group is outcome else _name(group),
                    "Study": studies.get(key, {}).get("NAME", key.removeprefix("STD-")),
                    "Study year": studies.get(key, {}).get("YEAR"),
                    **{name: data.get(own) if is_binary else None for name, own in _COUNTS.items()},
                    "Data type": "Dichotomous" if is_binary else "Other",
                    "Overall estimates": outcome.get("TOTALS", "YES") == "YES",
                    "Swap event and non-event": outcome.get("SWAP_EVENTS") == "YES",
                    "Statistical method": outcome.get("METHOD"),
                    "Effect measure": outcome.get("EFFECT_MEASURE"),
                    "Analysis model": "Random effects"
                    if outcome.get("RANDOM") == "YES"
                    else "Fixed effect",
                }


def read_package(members: Members, read: Callable[[Source], pd.DataFrame]) -> pd.DataFrame | None:
    """The data rows, with each outcome's settings beside them. None if it is no data package."""
    matching = [name for name in members if re.search(r"(?i)data-rows\.csv$", name)]
    if not matching:
        return None
    if len(matching) > 1:
        raise InputError(
            f"There are several Cochrane packages here: {listing(matching)}. Name one."
        )
    rows, start = read(members[matching[0]]()), matching[0][: -len("data-rows.csv")]
    beside = [name for name in members if name.lower().startswith(f"{start}overall-est".lower())]
    if not beside:
        return rows
    settings = read(members[beside[0]]())
    ours, theirs = by_plain_name(rows), by_plain_name(settings)
    keys = ["analysisgroup", "analysisnumber"]
    wanted = [theirs[name] for name in _SETTINGS if name in theirs and name not in ours]
    settings = settings.set_index([theirs[key] for key in keys])[wanted]
    return rows.join(settings, on=[ours[key] for key in keys], validate="many_to_one")
