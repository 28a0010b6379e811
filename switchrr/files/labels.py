"""Labels: those of a file's codes, those typed in several ways, and flags."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from switchrr.data.coding import about_flags, blanks_as_no, is_flag_with_blanks
from switchrr.data.columns import as_missing, has_long_integers, is_categorical, whole_if_possible
from switchrr.data.labels import VARIABLE_LABELS
from switchrr.errors import DataWarning, listing, option, show, warn
from switchrr.files.missing_values import MISSING, ColumnRule, MissingRule
from switchrr.files.stored_tables import StoredTable

# In a short code or a genotype, such as Aa or AAbb, case has a meaning.
_WORD = re.compile(r"[^\W\d_]{3}")
_GENOTYPE = re.compile(r"(?i)(([a-z])\2\W?)+")


def with_labels(stored: StoredTable, missing: MissingRule) -> pd.DataFrame:
    """Each column by its labels if every value has one, and else as it is stored."""
    columns = [
        _labelled(values, stored.labels.get(name, {}), missing.of(name, stored.table.columns))
        for name, values in stored.table.items()
    ]
    table = pd.concat(columns, axis=1) if columns else stored.table
    if names := {k: v.strip() for k, v in stored.names.items() if isinstance(v, str) and v.strip()}:
        table.attrs[VARIABLE_LABELS] = names
    return table


def _labelled(values: pd.Series, labels: dict[Any, str], missing: ColumnRule) -> pd.Series:
    labels = {code: label for code, label in labels.items() if str(label).strip()}
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:  # lists, which no analysis can use
        return values
    # A word that its writer made a level of a factor is meant as one.
    usual = set() if is_categorical(values) else MISSING - {"nr"}
    is_missing = missing.marks(distinct, usual)
    if labels:
        is_missing |= missing.marks((labels.get(code, code) for code in distinct), set())
    is_long = has_long_integers(distinct)
    values = (values.convert_dtypes() if is_long else values).mask(
        np.append(is_missing, False)[codes]
    )
    used = sorted(distinct[~is_missing]) if labels else []
    names = [labels[code] for code in used if code in labels]
    if names and len(names) == len(used):
        times = Counter(names)
        names = [
            name if times[name] == 1 else f"{name} ({str(code).removesuffix('.0')})"
            for code, name in zip(used, names, strict=True)
        ]
        positions = pd.Index(used).get_indexer(values)
        return pd.Series(pd.Categorical.from_codes(positions, names), name=values.name)
    if names:
        warn(
            DataWarning(
                f"Column {show(values.name)} is read as numbers, as only some have labels "
                f"({listing(names, 3)}). Name any that mean 'not known', as in "
                f"{as_missing(values.name, next(code for code in used if code in labels))}."
            )
        )
    if is_long:
        return values if values.hasnans else pd.Series(values.tolist(), name=values.name)
    if values.dtype.kind == "f" or (values.dtype.kind in "iu" and values.isna().any()):
        return whole_if_possible(values.astype(float))
    if values.dtype.kind == "i":
        return values.astype(np.int64)
    return values.str.strip() if pd.api.types.infer_dtype(values) == "string" else values


def tidy_text(table: pd.DataFrame, missing: MissingRule) -> pd.DataFrame:
    """Give each label one spelling, and fill in the blanks of flags."""
    flags = []
    for position, (name, values) in enumerate(table.items()):
        if values.dtype.kind != "O" or (
            not is_categorical(values) and (pd.api.types.infer_dtype(values) != "string")
        ):
            continue
        if is_flag_with_blanks(values):
            flags.append(name)
            table.isetitem(position, blanks_as_no(values))
        elif spellings := _respellings(
            values.value_counts(sort=False), missing.of(name, table.columns)
        ):
            table.isetitem(position, _respelt(values, spellings))
            merged = listing([f"{show(a)} as {show(b)}" for a, b in spellings.items()], 4, False)
            warn(
                DataWarning(
                    f"In the column {show(name)}, labels that differ only in how they were typed "
                    f"are read as one: {merged}. To keep any apart, list them in "
                    f"{option.keep_values}."
                )
            )
    if flags:
        warn(about_flags(flags))
    return table


def _respellings(counts: pd.Series, missing: ColumnRule) -> dict[str, str]:
    """For each label that is another's but for case, spaces or accents' coding: the commonest."""
    commonest: dict[str, str] = {}
    spellings = {}
    for label in counts.sort_values(ascending=False, kind="stable").index:
        if not isinstance(label, str):
            continue
        key = " ".join(unicodedata.normalize("NFC", label).split())
        is_plain_case = key in (key.lower(), key.upper(), key.capitalize(), key.title())
        if is_plain_case and _WORD.search(key) and not _GENOTYPE.fullmatch(key):
            key = key.casefold()
        if commonest.setdefault(key, label) != label and not missing.keeps(label):
            spellings[label] = commonest[key]
    return spellings


def _respelt(values: pd.Series, spellings: dict[str, str]) -> pd.Series:
    if not is_categorical(values):
        return values.replace(spellings)
    kind = values.cat.remove_categories(list(spellings)).dtype
    return values.astype(object).replace(spellings).astype(kind)
