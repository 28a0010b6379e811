"""Real trials and reviews, bundled with their provenance, and one invented trial.

Examples
--------
>>> srr.datasets.load("indomethacin").shape
(602, 6)
"""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import pandas as pd

from switchrr.errors import InputError, suggestion

__all__ = ["available", "describe", "load"]

_PACKAGE = Path(__file__).parent
# A wheel carries the files inside the package; a checkout keeps them beside it.
_FOLDER = (
    _PACKAGE / "_datasets" if (_PACKAGE / "_datasets").is_dir() else _PACKAGE.parent / "datasets"
)


def _catalogue() -> dict[str, dict[str, Any]]:
    return json.loads((_FOLDER / "catalogue.json").read_text(encoding="utf-8"))


def available() -> pd.DataFrame:
    """List the bundled data sets.

    Returns
    -------
    DataFrame
        ``name``, ``title``, ``citation`` and ``licence``.

    Examples
    --------
    >>> srr.datasets.available().name.head(3).tolist()
    ['indomethacin', 'licorice', 'streptomycin']
    """
    rows = [{"name": name} | entry for name, entry in _catalogue().items()]
    return pd.DataFrame(rows)[["name", "title", "citation", "licence"]]


def describe(name: str) -> dict[str, Any]:
    """Say where a data set comes from, and what its columns mean.

    Parameters
    ----------
    name : str

    Returns
    -------
    dict
        ``title``, ``citation``, ``source``, ``licence``, and ``columns`` with their meanings.

    Examples
    --------
    >>> srr.datasets.describe("nhefs")["columns"]["qsmk"]
    '1 if the person quit smoking between 1971 and 1982'
    """
    catalogue = _catalogue()
    if name not in catalogue:
        raise InputError(f"There is no data set {name!r}. {suggestion(name, catalogue)}")
    return catalogue[name]


def load(name: str) -> pd.DataFrame:
    """Load a bundled data set.

    Parameters
    ----------
    name : str
        One of the names in `available`.

    Returns
    -------
    DataFrame
        A fresh copy. Its ``attrs`` hold the citation and licence.

    Examples
    --------
    >>> srr.datasets.load("streptomycin").columns.tolist()
    ['improved', 'streptomycin', 'sex', 'condition']
    """
    entry = describe(name)
    data = pd.read_csv(_FOLDER / f"{name}.csv", encoding="utf-8")
    data.attrs.update(citation=entry["citation"], licence=entry["licence"])
    return data
