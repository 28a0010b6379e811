"""Pickling what a formula can mention: lambdas, modules, and patsy's contrasts."""

from __future__ import annotations

import io
from collections.abc import Callable
from typing import Any

import cloudpickle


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
