"""CDISC's flags: columns whose names end in FL, and which hold Y or a blank."""

from __future__ import annotations

from collections.abc import Hashable

import pandas as pd

from switchrr.errors import listing


def is_flag_with_blanks(values: pd.Series) -> bool:
    """For a column in which a blank is already missing."""
    is_named_so = str(values.name).upper().endswith("FL")
    return is_named_so and values.hasnans and list(values.dropna().unique()) == ["Y"]


def blanks_as_no(values: pd.Series) -> pd.Series:
    """The flag as Y and N."""
    return values.astype(object).fillna("N").infer_objects()


def about_flags(names: list[Hashable]) -> str:
    """The warning that goes with that."""
    return (
        f"Blanks were read as N in {listing(names)}, since CDISC writes a flag as Y or blank. If a "
        "blank there means 'not known', rename the column so that it does not end in FL."
    )
