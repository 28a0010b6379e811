"""Pickling what a formula can mention: lambdas, modules, contrasts and our own functions."""

from __future__ import annotations

import importlib
import io
import pickle
import pkgutil
from collections.abc import Callable
from typing import Any

import cloudpickle


def _public_path(module: str, name: str) -> str | None:
    """Where users find one of the package's functions or classes. No release moves that."""
    package, _, inner = module.partition(".")
    if package != "switchrr":
        return None
    inner = inner.partition(".")[0]
    public = f"switchrr.{inner}" if inner in ("mechanisms", "datasets") else package
    return f"{public}:{name}" if name in importlib.import_module(public).__all__ else None


def _import_unless_moved(name: str) -> Any:
    """cloudpickle also imports any of our modules whose name a saved function happens to use."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError:
        if not name.startswith("switchrr."):
            raise
        return None


class _Unpickler(pickle.Unpickler):
    """Finds the package's public names, wherever the release that saved them defined them."""

    def find_class(self, module: str, name: str) -> Any:
        if module.startswith("cloudpickle") and name == "subimport":
            return _import_unless_moved
        owner, dot, member = name.partition(".")
        path = _public_path(module, owner)
        return (
            pkgutil.resolve_name(path + dot + member) if path else super().find_class(module, name)
        )


def loads(content: bytes) -> Any:
    """Unpickle what `dumps` wrote, in this release or an earlier one."""
    return _Unpickler(io.BytesIO(content)).load()


def dumps(value: Any, inspect: Callable[[Any], None] | None = None) -> bytes:
    """Pickle a value. `inspect` is shown each object in it, and may raise."""

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, each: Any) -> None:  # the one hook that sees dicts too
            if inspect is not None:
                inspect(each)

        def reducer_override(self, each: Any) -> Any:
            if type(each).__module__ == "patsy.contrasts":  # plain objects, which refuse pickle
                return object.__new__, (type(each),), vars(each)
            return super().reducer_override(each)

    file = io.BytesIO()
    Pickler(file, protocol=4).dump(value)
    return file.getvalue()
