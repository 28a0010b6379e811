"""Refusing a design that would exhaust memory, before it is built."""

from __future__ import annotations

import contextlib
import math
import os
from pathlib import Path

from switchrr.errors import InputError

MOST_COLUMNS = 2_000
# With the levels of a factor that is kept as codes. Some analyses hold square matrices of these.
MOST_WITH_CODES = 5_000
_SQUARES_HELD = 3
MOST_ENTRIES = 1_000_000_000
# A fit holds the design and about two working copies of it.
_BYTES_AN_ENTRY = 3 * 8
_ALWAYS_FITS = 10_000_000
_CONTAINER_LIMITS = ["/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"]


def check_size(n_rows: int, n_columns: int, what: str, with_codes: int = 0) -> None:
    """Refuse a design past the fixed limits, or too large for this computer.

    `with_codes` also counts the columns that are kept as codes, and so take no memory.
    """
    entries = max(n_rows * n_columns, _SQUARES_HELD * with_codes**2)
    if n_columns > MOST_COLUMNS or with_codes > MOST_WITH_CODES or entries > MOST_ENTRIES:
        problem = (
            f"The limits are {MOST_COLUMNS:,} columns, or {MOST_WITH_CODES:,} with the levels of "
            "one "
            f"large factor, and {MOST_ENTRIES:,} entries"
        )
    elif entries > _ALWAYS_FITS and entries * _BYTES_AN_ENTRY > (memory := memory_in_bytes()):
        problem = (
            f"That takes about {entries * _BYTES_AN_ENTRY / 1e9:.1f} GB, and this computer allows "
            f"{memory / 1e9:.1f}"
        )
    else:
        return
    raise InputError(
        f"{what} needs {max(n_columns, with_codes):,} design columns for {n_rows:,} rows. "
        f"{problem}. Leave out "
        "identifiers, merge levels, or use srr.stratified for many strata."
    )


def memory_in_bytes() -> float:
    """The least of the computer's memory, a container's limit and the process's, where known."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, ImportError):  # as on Windows
        import resource

        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text(encoding="ascii")))
    return min(limit for limit in limits if limit > 0)
