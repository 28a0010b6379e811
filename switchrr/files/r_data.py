"""R's .rds and .rda files."""

from __future__ import annotations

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
    is_workspace = source.content.startswith(b"RD")
    parsed = rdata.parser.parse_data(source.content, extension=".rda" if is_workspace else ".rds")
    # Only the frame that is asked for is converted, so nothing else in a workspace can stop it.
    frames = {
        key: (each, value)
        for key, each, value in _r_objects(parsed, is_workspace, name)
        if _is_frame(value)
    }
    if not frames:
        raise InputError(f"{source.name} holds no data frame. In R, save one with saveRDS().")
    name = next(iter(frames)) if name is None and len(frames) == 1 else name
    if name not in frames:
        raise InputError(
            f"{source.name} has the data frames {listing(frames, 20)}. Choose one with sheet=."
        )
    alone, frame = frames[name]
    for column in frame.value:
        _mark_value_labels(column)
    _forget_other_classes(frame, {name.encode() for name in constructors})
    encoding = encoding or parsed.extra.encoding or "utf-8"
    found = rdata.conversion.convert(alone, constructors, default_encoding=encoding)
    return (next(iter(found.values())) if is_workspace else found).stored()


def _text_of(symbol: Any) -> str:
    """The name of a symbol, which may refer to an earlier one."""
    return str((symbol.referenced_object or symbol).value.value.decode(errors="replace"))


def _attribute_links(value: Any) -> dict[str, Any]:
    """R keeps attributes in a linked list. Each link holds an attribute, then the next link."""
    links, link = {}, value.attributes
    while link is not None and link.value is not None:
        links[_text_of(link.tag)], link = link, link.value[1]
    return links


def _is_frame(value: Any) -> bool:
    link = _attribute_links(value).get("class")
    return link is not None and any(each.value == b"data.frame" for each in link.value[0].value)


def _mark_value_labels(column: Any) -> None:
    """Give haven's labels a class of ours, for rdata may drop the names of a plain vector."""
    links = _attribute_links(column)
    if "class" not in links or "labels" not in links:
        return
    labels, classes = links["labels"].value[0], links["class"].value[0]
    if "names" in _attribute_links(labels):
        ours = replace(classes, value=[replace(classes.value[0], value=b"value_labels")])
        labels.attributes = replace(links["class"], value=(ours, labels.attributes))
        labels.info = replace(labels.info, object=True)


def _forget_other_classes(value: Any, known: set[bytes]) -> None:
    """rdata would warn of each class that it has no constructor for, and then pass over it."""
    links = _attribute_links(value)
    if "class" in links:
        classes = links["class"].value[0]
        if kept := [each for each in classes.value if each.value in known]:
            classes.value = kept
        else:
            value.info = replace(value.info, object=False)
    items = value.value if value.info.type.name == "VEC" else []
    for part in [*items, *(link.value[0] for link in links.values())]:
        _forget_other_classes(part, known)


def _r_objects(parsed: Any, is_workspace: bool, name: str | None) -> list[tuple[Any, Any, Any]]:
    """Each object's name, a file that holds it alone, and itself. A workspace is a linked list."""
    if not is_workspace:
        return [(name, parsed, parsed.object)]
    links = [parsed.object]
    while links[-1].value is not None:
        links.append(links[-1].value[1])
    cut = [replace(link, value=(link.value[0], links[-1])) for link in links[:-1]]
    return [(_text_of(link.tag), replace(parsed, object=link), link.value[0]) for link in cut]


class _RLabelled(NamedTuple):
    values: Any
    labels: dict[Any, str]

    @classmethod
    def of(cls, values: Any, attributes: Any) -> Any:
        """What haven makes of a Stata or SPSS column, less the codes that it marks as missing."""
        values, labels = pd.Series(values), attributes.get("labels")
        values = values.mask(values.isin(attributes.get("na_values", [])))
        if "na_range" in attributes:
            values = values.mask(values.between(*attributes["na_range"]))
        return cls(values, labels) if isinstance(labels, dict) else values


def _r_value_labels(codes: Any, attributes: Any) -> dict[Any, str]:
    return dict(zip(np.asarray(codes).tolist(), map(str, attributes["names"]), strict=True))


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


def _r_factor(values: Any, attributes: Any, ordered: bool = False) -> Any:
    """A level can be NA, as addNA makes it."""
    codes = np.ma.filled(np.ma.asarray(values), 0)
    labels = np.array([None, *np.asarray(attributes["levels"]).tolist()], dtype=object)
    return pd.Categorical(labels[codes], pd.Index(labels).dropna().tolist(), ordered)


def _r_integer64(values: Any, _: Any) -> Any:
    """bit64 keeps whole numbers in the bits of a double, and NA as the least of them."""
    whole = np.ascontiguousarray(np.ma.getdata(values), dtype=float).view(np.int64)
    return pd.Series(whole).mask(whole == np.iinfo(np.int64).min)


_R_CLASSES = {
    "factor": _r_factor,
    "ordered": lambda values, attributes: _r_factor(values, attributes, ordered=True),
    "integer64": _r_integer64,
    "data.frame": _RFrame,
    "haven_labelled": _RLabelled.of,
    "value_labels": _r_value_labels,
    "Date": _r_time("D"),
    "POSIXct": _r_time("s"),
}
