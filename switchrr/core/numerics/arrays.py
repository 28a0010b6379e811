"""Numbers, arrays and Series in; the same kind out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from switchrr.errors import InputError, listing

Array = NDArray[Any]

# From this many rows, passes over the data are all that the time goes to.
LARGE = 131_072
PILOT_ROWS = LARGE // 4
_LARGEST_EXPONENT = 700


def as_floats(name: str, values: Any) -> Array:
    """Convert to a float array, with NaN for whatever is missing."""
    try:
        if isinstance(values, pd.Series):
            return values.to_numpy(dtype=float, na_value=np.nan)
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers only ({error}).") from None


def broadcast(**named: Any) -> tuple[list[Array], pd.Index | None]:
    """Broadcast the arguments, matching Series by label. Returns them and their index."""
    index = next((each.index for each in named.values() if isinstance(each, pd.Series)), None)
    arrays = [as_floats(name, _aligned(name, values, index)) for name, values in named.items()]
    try:
        arrays = list(np.broadcast_arrays(*arrays))
    except ValueError:
        shapes = ", ".join(f"{n} {a.shape}" for n, a in zip(named, arrays, strict=True))
        raise InputError(f"These must have one length, or be single numbers: {shapes}.") from None
    fits = index is not None and arrays[0].shape == (len(index),)
    return arrays, index if fits else None


def _aligned(name: str, values: Any, index: pd.Index | None) -> Any:
    if index is None or not isinstance(values, pd.Series) or values.index.equals(index):
        return values
    if index.is_unique and len(values) == len(index) and index.isin(values.index).all():
        return values.reindex(index)
    raise InputError(
        f"{name} has other index labels than the Series beside it. Give them one index, "
        "or pass .to_numpy() to match them by position."
    )


def like_input(values: Array, index: pd.Index | None) -> Any:
    """Return a Series, an array or a float, as the caller gave."""
    if index is not None:
        return pd.Series(values, index=index)
    return float(values) if np.ndim(values) == 0 else values


def check_range(name: str, values: Array, low: float, high: float, mend: str = "") -> None:
    """Refuse values outside [low, high]. Missing values pass."""
    outside = (values < low) | (values > high)
    if np.any(outside):
        allowed = f"be at least {low:g}" if high == np.inf else f"lie between {low:g} and {high:g}"
        offending = listing(np.asarray(values)[outside], most=3)
        raise InputError(f"{name} must {allowed}, but holds {offending}. {mend}".rstrip())


def check_risk(name: str, values: Array) -> None:
    """Refuse what is not a probability."""
    check_range(name, values, 0, 1, "Write 5% as 0.05.")


def divide(top: Any, bottom: Any, otherwise: float = 0.0) -> Array:
    """Divide, giving `otherwise` for 0/0 and infinity for any other division by zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where((top == 0) & (bottom == 0), otherwise, np.divide(top, bottom))


def expit(logits: Array) -> Array:
    """The logistic function. On many rows it takes a third of the time of scipy's."""
    return 1 / (1 + np.exp(np.minimum(-logits, _LARGEST_EXPONENT)))


def blocks(n_rows: int, size: int = 8192) -> Iterator[slice]:
    """Cut rows into blocks whose temporaries fit the cache."""
    return (slice(start, start + size) for start in range(0, n_rows, size))


def any_in_row(marks: Array) -> Array:
    """Whether each row of a vector or matrix has a mark."""
    return marks if marks.ndim == 1 else np.asarray(marks.any(axis=1))


def repeats(key: Array) -> bool:
    """Whether a column's values repeat enough for merging rows to pay."""
    probe = key[:: max(1, len(key) // 1000)]
    return key.dtype.kind != "f" or len(pd.unique(probe)) <= max(20, len(probe) // 4)


def group_rows(keys: Sequence[Array], n_rows: int) -> tuple[Array, Array]:
    """Number the distinct rows of several key columns, in sorted order.

    Returns each row's group, and one row of each group.
    """
    groups, n_groups = np.zeros(n_rows, dtype=np.intp), 1
    if n_rows == 0:
        return groups, groups
    for key in keys:
        is_code = key.dtype.kind in "ib" and key.min() >= 0 and key.max() < n_rows
        codes = key if is_code else pd.factorize(key, sort=True, use_na_sentinel=False)[0]
        size = int(codes.max()) + 1
        groups *= size
        groups += codes
        n_groups *= size
        if n_groups > 4 * n_rows:
            groups, distinct = pd.factorize(groups, sort=True)
            n_groups = len(distinct)
    member = np.full(n_groups, -1)
    member[groups] = np.arange(n_rows)
    seen = member >= 0
    return (groups if seen.all() else (np.cumsum(seen) - 1)[groups]), member[seen]


def pilot_rows(n_rows: int) -> Array:
    """A subsample of large data, whose fit is a good start."""
    return np.sort(np.random.default_rng(0).integers(n_rows, size=PILOT_ROWS))
