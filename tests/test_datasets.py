import pytest

import switchrr as srr


@pytest.mark.parametrize("name", srr.datasets.available().name)
def test_every_column_is_explained_and_credited(name):
    entry = srr.datasets.describe(name)
    assert list(srr.datasets.load(name).columns) == list(entry["columns"])
    assert all(entry[key] for key in ("title", "citation", "source", "licence"))


def test_indomethacin_has_the_published_counts(trial):
    counts = trial.groupby("indomethacin").pancreatitis.agg(["sum", "size"])
    assert counts.to_numpy().tolist() == [[52, 307], [27, 295]]


def test_a_misspelt_name_gets_the_nearest():
    with pytest.raises(srr.InputError, match="Did you mean 'indomethacin'"):
        srr.datasets.load("indometacin")
