"""A progress bar that shows only once work has taken a while."""

from __future__ import annotations

import sys
from collections.abc import Collection, Iterable
from typing import Any, TypeVar

from tqdm import tqdm

_Item = TypeVar("_Item")
_SECONDS_BEFORE_SHOWN = 2


def progress_bar(what: str, total: int | None, items: Any = None) -> Any:
    """On standard error, if someone is watching it. It leaves nothing behind."""
    # tqdm's None asks whether it is a terminal, which a notebook is not.
    disable = False if "ipykernel" in type(sys.stderr).__module__ else None
    return tqdm(items, what, total, leave=False, disable=disable, delay=_SECONDS_BEFORE_SHOWN)


def with_progress(items: Collection[_Item], what: str) -> Iterable[_Item]:
    """The items, counted off as they are used."""
    return progress_bar(what, len(items), items) if len(items) > 1 else items
