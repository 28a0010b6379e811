"""Which options reach which of a review's plots."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterable
from typing import Any

from switchrr.errors import InputError

_OF_STUDIES = ["favours", "sort", "columns", "risk_of_bias"]
_OF_PLOTS = {
    "forest": ["plot_axis", *_OF_STUDIES],
    "effects": ["plot_axis", "favours"],
    "leave_one_out": ["plot_axis", "favours"],
    "cumulative": ["plot_axis", "favours", "by"],
}


def _given(arguments: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Those of some options of a review's plots that were given."""
    given = {name: getattr(arguments, name, None) for name in names}
    return {name: value for name, value in given.items() if value is not None}


def of_plot(arguments: Namespace, kind: str) -> dict[str, Any]:
    """What --plot passes on. An option that neither it nor the report can use is refused."""
    if arguments.command != "meta":
        return {}
    taken = [] if arguments.modifiers else _OF_PLOTS.get(kind, [])
    in_report = _OF_STUDIES if arguments.report else []
    for name in _given(arguments, {"plot_axis", "by", *_OF_STUDIES} - {*taken, *in_report}):
        raise InputError(f"--{name.replace('_', '-')} does not apply to the plot {kind!r} here.")
    options = _given(arguments, taken)
    axis = options.pop("plot_axis", arguments.report_on)
    return options | ({"measure": axis} if taken else {})


def of_report(arguments: Namespace) -> dict[str, Any]:
    """What --report passes on."""
    return _given(arguments, _OF_STUDIES)
