"""The format of a saved fit.

A saved fit is a pickle of one call, ``restore(state)``. The state is made of Python's built-in
types, so it depends on no class of this package and on no version of numpy or pandas.
"""

from __future__ import annotations

import contextlib
import functools
import importlib
import io
import os
import pickle
import pkgutil
import sys
import types
from collections.abc import Callable, Mapping, Sized
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from switchrr.data.formulas import pickling
from switchrr.data.request import Request
from switchrr.data.sample import Sample
from switchrr.errors import InputError, WarningText, listing
from switchrr.regression.inference.covariance import Covariance
from switchrr.regression.solvers.fit import Fit
from switchrr.regression.solvers.likelihood_fit import LikelihoodFit

FORMAT_VERSION = 4
# Every saved file names this function, so its path is part of the format.
_RESTORE = "switchrr.regression.storage", "restore"

State = dict[str, Any]


def model_state(sample: Sample, baseline_link: str) -> State:
    """All that it takes to set a model up again."""
    return {
        "format_version": FORMAT_VERSION,
        "request": {
            field.name: to_plain(getattr(sample.request, field.name))
            for field in fields(Request)
            if field.name != "names"
        },
        "baseline_link": baseline_link,
        "columns": _plain_columns(sample),
        "index": to_plain(sample.index),
        "names": {name: _pack(name, value) for name, value in _own_names(sample).items()},
    }


def _own_names(sample: Sample) -> dict[str, Any]:
    return {k: v for formula in sample.formulas.values() for k, v in formula.own_names.items()}


def _plain_columns(sample: Sample) -> Any:
    """The columns as a plain dict. Those that an expression reads come back in the user's types."""
    variables = [each for formula in sample.formulas.values() for each in formula.all_variables]
    tags = {name: ("text", "O") for each in variables for name in each.text_columns}
    tags |= {name: ("integers", "f") for each in variables for name in each.integer_columns}
    columns = []
    for name, values in sample.source.items():
        tag, kind = tags.get(name, ("", ""))
        plain = to_plain(values.array)
        columns.append((tag, plain) if values.dtype.kind == kind else plain)
    return ("dict", [to_plain(name) for name in sample.source], columns)


def refuse_other_columns(sample: Sample) -> None:
    """Keep a whole table of patients from going into a file with a function that mentions it."""

    unused = set(sample.frame.columns) - set(sample.source)

    def inspect(name: str, value: Any) -> None:
        is_frame = isinstance(value, pd.DataFrame) or hasattr(value, "get_columns")
        if is_frame and not isinstance(value, type):
            columns, is_of_patients = list(value.columns), len(value) >= len(sample.index)
        elif isinstance(value, dict):
            columns = [key for key in unused if _is_long(value.get(key), len(sample.index) / 2)]
            is_of_patients = False
        else:
            return
        others = [each for each in columns if each not in sample.source]
        if others and (is_of_patients or unused.intersection(others)):
            raise InputError(
                f"The formula's {name!r} holds a table of patients, so the file would hold "
                f"{listing(others)} too. Compute that term as a column of the data, or pass it "
                "only the values that it needs."
            )

    for name, value in _own_names(sample).items():
        _pickled(name, value, functools.partial(inspect, name))


def _is_long(values: Any, least: float) -> bool:
    return isinstance(values, Sized) and not isinstance(values, str) and len(values) >= least


def refuse_unless_it_opens(content: bytes) -> None:
    """A formula's functions can have changed since the fit, or give other values each time."""
    try:
        pickle.loads(content)
    except Exception as error:
        raise InputError(
            "This fit is not saved, since it would not open again: a term of the formula no longer "
            "gives the values that were fitted. Fit it again, or compute that term as a column."
        ) from error


def fit_state(fit: Fit, covariance: Covariance) -> State:
    """How a model was fitted."""
    # The likelihood at a robust estimate is no maximum, but it checks the data just as well.
    at = (
        fit.maximum if isinstance(fit, LikelihoodFit) else fit.likelihood.evaluate(fit.x, fit.sides)
    )
    return {
        "llf": float(at.llf),
        "converged": bool(fit.converged),
        "matched_side": 0 if fit.likelihood.has_kink else int(fit.sides[0]),
        "cov_type": covariance.cov_type,
        "cluster": to_plain(covariance.cluster),
        "use_correction": covariance.use_correction,
    }


def as_call(state: State) -> tuple[Any, tuple[State]]:
    """What ``__reduce__`` returns."""
    return pkgutil.resolve_name(":".join(_RESTORE)), (state,)


def migrated(state: State) -> State:
    """Bring the state of an earlier format up to date, and refuse that of a later one."""
    if state["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"This fit was saved in format {state['format_version']}, and this version of switchrr "
            f"reads up to format {FORMAT_VERSION}. Upgrade switchrr."
        )
    if state["format_version"] < 4:
        state = state | {"request": state["request"] | {"is_literal": True}}
    if state["format_version"] == 1 and "fit" in state:
        # Format 1 warned of few clusters, which intervals now allow for.
        warnings = [text for text in state["fit"]["warnings"] if "cluster-robust" not in text]
        return state | {"fit": state["fit"] | {"method": "ml", "warnings": warnings}}
    return state


def data_and_request(state: State, names: Mapping[str, Any] | None) -> tuple[pd.DataFrame, Request]:
    """Undo `model_state`. `names` replace any saved functions or constants."""
    names = dict(names or {})
    names |= {k: _unpack(k, packed) for k, packed in state["names"].items() if k not in names}
    request = Request(**{k: from_plain(v) for k, v in state["request"].items()}, names=names)
    columns = {name: _in_one_zone(values) for name, values in from_plain(state["columns"]).items()}
    return pd.DataFrame(columns, index=from_plain(state["index"])), request


def _in_one_zone(values: Any) -> Any:
    """Formats 1 and 2 kept offsets and not their zone. Where those differ, keep the local times."""
    items = values if values.dtype == object else []
    if len({each.utcoffset() for each in items if isinstance(each, pd.Timestamp)}) < 2:
        return values
    return pd.to_datetime([each and each.tz_localize(None) for each in values])


def _pack(name: str, value: Any) -> dict[str, Any]:
    """Store a module, constant or function that a formula mentions."""
    if isinstance(value, types.ModuleType):
        return {"module": value.__name__}
    try:
        return {"value": to_plain(value, strict=True)}
    except TypeError:
        pass
    code = _pickled(name, value)
    # Compiled code runs only in the Python that compiled it; an importable name runs in any.
    python = list(sys.version_info[:2]) if b"CodeType" in code else None
    return {"pickle": code, "python": python}


def _pickled(name: str, value: Any, inspect: Callable[[Any], None] | None = None) -> bytes:
    try:
        return pickling.dumps(value, inspect)
    except (pickle.PicklingError, TypeError, NotImplementedError) as error:
        raise InputError(
            f"{name!r}, which the formula uses, cannot be saved ({error}). "
            "Compute that term as a column of the data instead."
        ) from None


def _unpack(name: str, packed: dict[str, Any]) -> Any:
    if "value" in packed:
        return from_plain(packed["value"])
    mend = f"Supply it: srr.load(path, names={{{name!r}: {name}}})."
    if packed.get("python") not in (None, list(sys.version_info[:2])):
        version = ".".join(map(str, packed["python"]))
        raise InputError(f"The formula's function {name!r} was saved by Python {version}. {mend}")
    try:
        if "module" in packed:
            return importlib.import_module(packed["module"])
        return pickling.loads(packed["pickle"])
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"The formula uses {name!r}, which is not here ({error}). {mend}"
        ) from None


class _Unpickler(pickle.Unpickler):
    names: Mapping[str, Any] | None = None

    def find_class(self, module: str, name: str) -> Any:
        target = super().find_class(module, name)
        return functools.partial(target, names=self.names) if (module, name) == _RESTORE else target


def read(path: str | os.PathLike[str], kind: type, names: Mapping[str, Any] | None = None) -> Any:
    """Open a saved file, which must hold an instance of `kind`."""
    source = Path(path).expanduser()
    if not source.exists() or source.is_dir():
        raise InputError(f"There is no file {path}. Check its name and folder.")
    content, results = source.read_bytes(), None
    if _is_pickle(content):
        unpickler = _Unpickler(io.BytesIO(content))
        unpickler.names = names
        with contextlib.suppress(pickle.UnpicklingError, EOFError):
            results = unpickler.load()
    if not isinstance(results, kind):
        raise InputError(
            f"{path} is not a whole saved fit. Write one with fit.save(path); to read data, use "
            "srr.read_table(path)."
        )
    return results


def _is_pickle(content: bytes) -> bool:
    """Text can pass for the oldest kind of pickle, so that kind must name `restore` first."""
    return content.startswith((pickle.PROTO, f"c{_RESTORE[0]}\n".encode()))


def to_plain(value: Any, strict: bool = False) -> Any:
    """Encode a value as a scalar or a tagged tuple. Any other kind stays, unless `strict`."""

    def each(values: Any) -> list[Any]:
        return [to_plain(item, strict) for item in values]

    if isinstance(value, np.number | np.bool_ | np.str_):
        return value.item()
    if isinstance(value, WarningText):
        return str(value)
    if value is None or type(value) in (bool, int, float, str, bytes):
        return value
    if value is pd.NA or value is pd.NaT:
        return None
    if type(value) in (list, tuple):  # a namedtuple would lose its fields
        return ("list" if isinstance(value, list) else "tuple", each(value))
    if type(value) is dict:
        return ("dict", each(value), each(value.values()))
    if isinstance(value, pd.Interval):
        return ("interval", *each([value.left, value.right]), value.closed)
    if isinstance(value, pd.Series):
        return ("series", *each([value.array, value.index, value.name]))
    if isinstance(value, pd.arrays.DatetimeArray) and _has_a_name(value.tz):
        return ("zoned", to_plain(value.tz_convert(None)), str(value.tz))
    if isinstance(value, pd.Timestamp):
        return ("timestamp", value.isoformat())
    if isinstance(value, pd.RangeIndex):
        return ("range", value.start, value.stop, value.step, to_plain(value.name))
    if isinstance(value, pd.MultiIndex):
        return ("multiindex", each(value.get_level_values(i) for i in range(value.nlevels)))
    if isinstance(value, pd.Index):
        return ("index", to_plain(_values_of(value), strict), to_plain(value.name))
    if isinstance(value, pd.Categorical):
        return ("categorical", *each([value.codes, value.categories]), bool(value.ordered))
    if isinstance(value, np.ndarray | pd.api.extensions.ExtensionArray):
        array = np.asarray(value)
        if array.dtype == object:
            return ("objects", each(array))
        return ("array", array.dtype.str, array.shape, array.tobytes())
    if strict:
        raise TypeError(f"{type(value).__name__} is not plain")
    return ("other", value)


def _has_a_name(zone: Any) -> bool:
    """Whether a time zone can be had again from its text."""
    try:
        return zone is not None and bool(pd.DatetimeTZDtype(tz=str(zone)))
    except (KeyError, ValueError, OSError):
        return False


def _values_of(index: pd.Index) -> Any:
    return index.array if isinstance(index, pd.DatetimeIndex) else index.to_numpy()


def from_plain(plain: Any) -> Any:
    """Undo `to_plain`."""
    return _DECODERS[plain[0]](*plain[1:]) if isinstance(plain, tuple) else plain


def _each(items: list[Any]) -> list[Any]:
    return [from_plain(item) for item in items]


_DECODERS: dict[str, Callable[..., Any]] = {
    "list": _each,
    "tuple": lambda items: tuple(_each(items)),
    "dict": lambda keys, values: dict(zip(_each(keys), _each(values), strict=True)),
    "interval": lambda left, right, closed: pd.Interval(*_each([left, right]), closed),
    "timestamp": pd.Timestamp,
    "zoned": lambda utc, zone: pd.DatetimeIndex(from_plain(utc), tz="UTC").tz_convert(zone).array,
    "series": lambda values, index, name: pd.Series(
        from_plain(values), from_plain(index), name=from_plain(name)
    ),
    "integers": lambda floats: pd.array(from_plain(floats), dtype="Int64"),
    "text": lambda categorical: np.asarray(from_plain(categorical), dtype=object),
    "range": lambda start, stop, step, name: pd.RangeIndex(
        start, stop, step, name=from_plain(name)
    ),
    "multiindex": lambda levels: pd.MultiIndex.from_arrays(_each(levels)),
    "index": lambda values, name: pd.Index(from_plain(values), name=from_plain(name)),
    "categorical": lambda codes, levels, ordered: pd.Categorical.from_codes(
        from_plain(codes), from_plain(levels), ordered
    ),
    "objects": lambda items: np.fromiter(_each(items), dtype=object, count=len(items)),
    "array": lambda dtype, shape, data: np.frombuffer(data, dtype).reshape(shape).copy(),
    "other": lambda value: value,
}
