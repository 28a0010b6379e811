"""R's .rds and .rda files."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from switchrr.errors import InputError, listing, require, warn
from switchrr.files.archives import Source
from switchrr.files.stored_tables import Stored


def read_r(source: Source, name: str | None, encoding: str | None) -> Stored:
    """The data frame of an .rds file, or the only or the named one of an .rda file."""
    rdata = require("rdata", "files")
    constructors = dict(rdata.conversion.DEFAULT_CLASS_MAP) | _R_CLASSES
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="rdata")  # about each class that it does not know
        parsed = rdata.parser.parse_data(source.content)
        frames: dict[Any, _RFrame] = {}
        # One object at a time, so that a function or a fitted model in a workspace stops nothing.
        for each in _r_objects(parsed, is_workspace=source.content.startswith(b"RD")):
            with contextlib.suppress(AssertionError, NotImplementedError, ValueError):
                found = rdata.conversion.convert(each, constructors, default_encoding=encoding)
                found = found if source.content.startswith(b"RD") else {name: found}
                frames |= {key: value for key, value in found.items() if isinstance(value, _RFrame)}
    if not frames:
        raise InputError(f"{source.name} holds no data frame. In R, save one with saveRDS().")
    name = next(iter(frames)) if name is None and len(frames) == 1 else name
    if name not in frames:
        raise InputError(
            f"{source.name} has the data frames {listing(frames, 20)}. Choose one with sheet=."
        )
    return frames[name].stored()


def _r_objects(parsed: Any, is_workspace: bool) -> list[Any]:
    """A workspace is a linked list. Each link is cut off from the rest."""
    if not is_workspace:
        return [parsed]
    links = [parsed.object]
    while links[-1].value is not None:
        links.append(links[-1].value[1])
    cut = [replace(link, value=(link.value[0], links[-1])) for link in links[:-1]]
    return [replace(parsed, object=link) for link in cut]


class _RLabelled(NamedTuple):
    values: Any
    labels: dict[Any, str]

    @classmethod
    def of(cls, values: Any, attributes: Any) -> Any:
        """What haven makes of a Stata or SPSS column, less the codes that it marks as missing."""
        values, codes = pd.Series(values), attributes.get("labels")
        values = values.mask(values.isin(attributes.get("na_values", [])))
        if "na_range" in attributes:
            values = values.mask(values.between(*attributes["na_range"]))
        if codes is None:
            return values
        return cls(
            values, dict(zip(codes.values, map(str, codes[codes.dims[0]].values), strict=True))
        )


class _RFrame(NamedTuple):
    columns: dict[str, Any]
    attributes: Any

    def stored(self) -> Stored:
        columns, labels, left_out = {}, {}, []
        if np.asarray(names := self.attributes["row.names"]).dtype.kind == "U":
            columns["rowname"] = pd.Series(names, dtype=object)
        for name, values in self.columns.items():
            if isinstance(values, _RLabelled):
                values, labels[str(name)] = values
            if getattr(values, "shape", (0, 0))[1:] not in ((), (1,)):
                left_out.append(str(name))
            elif isinstance(values, np.ma.MaskedArray):
                columns[str(name)] = pd.Series(values.ravel().tolist())
            else:
                is_array = not isinstance(values, pd.Categorical | pd.Series | pd.Index)
                columns[str(name)] = pd.Series(np.ravel(values) if is_array else values)
        if left_out:
            warn(f"Left out for holding lists or matrices: {listing(left_out)}.")
        # R's NA is a NaN on which all arithmetic would warn.
        plain = {name: each.where(each.notna()) for name, each in columns.items()}
        return Stored(pd.DataFrame(plain), labels)


def _r_time(unit: str) -> Callable[[Any, Any], Any]:
    def convert(values: Any, attributes: Any) -> Any:
        numbers: Any = np.ma.asarray(values, float).filled(np.nan)
        times = pd.to_datetime(numbers, unit=unit, errors="coerce")
        zone = str(attributes.get("tzone", [""])[0])
        return times.tz_localize("UTC").tz_convert(zone or "UTC") if unit == "s" else times

    return convert


_R_CLASSES = {
    "data.frame": _RFrame,
    "haven_labelled": _RLabelled.of,
    "Date": _r_time("D"),
    "POSIXct": _r_time("s"),
}
