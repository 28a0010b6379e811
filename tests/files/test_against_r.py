"""R's files, beside R's own dump of their values. `reference/from_r/write.R` writes both."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import switchrr as srr
from tests.helpers import REFERENCE

FOLDER = Path(os.environ.get("R_FILES", REFERENCE / "from_r"))


def as_dumped(kind, value):
    if kind == "moment":
        clock = value.year, value.month, value.day, value.hour, value.minute
        return [*clock, value.second + value.microsecond / 1e6]
    return {"text": str, "integer": int, "number": float}[kind](value)


def from_dump(kind, text):
    if kind == "moment":
        return list(map(float, text.split()))
    return {"text": str, "integer": int, "number": float.fromhex}[kind](text)


@pytest.mark.parametrize("name", sorted(path.name for path in FOLDER.glob("*.rd[sa]")))
def test_every_value_is_the_one_that_r_has(name):
    frame, _, coding, _ = name.split("-")
    dump = pd.read_csv(FOLDER / f"{frame}.csv", dtype=str, keep_default_na=False)
    table = srr.read_table(FOLDER / name)
    if frame == "empty":
        assert table.shape == (0, 4)
        return
    assert list(table) == dump.column.unique().tolist()
    for (column, kind), texts in dump.groupby(["column", "kind"]).value:
        expected = [from_dump(kind, text) if text else None for text in texts]
        found = [None if pd.isna(each) else as_dumped(kind, each) for each in table[column]]
        if coding == "text" and kind == "number":  # R itself writes only 16 digits there
            assert_allclose(np.array(found, float), np.array(expected, float), 1e-15)
        else:
            assert found == expected, column


def test_factors_keep_their_order():
    table = srr.read_table(next(FOLDER.glob("every-*.rds")))
    assert table.ordered.cat.ordered
    assert table.ordered.cat.categories.tolist() == ["3", "2", "1"]
