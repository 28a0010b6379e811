"""Cut and altered copies of our own files give a quick InputError, or a table of a sound shape.

FUZZ_RUNS in the environment sets the number of copies of each file, for a longer search.
"""

import os
import time
import tracemalloc
import zlib

import numpy as np
import pytest

import switchrr as srr
from switchrr.files import archives
from tests.files.test_reviews import RM5
from tests.helpers import REFERENCE, quietly

N_RUNS = int(os.environ.get("FUZZ_RUNS", 40))
# The words that do most harm as a length, a type or a reference.
WORDS = [0, 1, 2, 9, 16, 19, 21, 238, 255, 2**18, 2**31 - 1, -1, -(2**31)]


def unpacked(path):
    return archives.decompressed(archives.Source(path.name, path.read_bytes())).content


FILES = {
    "binary.rds": lambda: unpacked(REFERENCE / "from_r" / "every-3-binary-gzip.rds"),
    "text.rds": lambda: unpacked(REFERENCE / "from_r" / "every-3-text-none.rds"),
    "arrow.rds": lambda: unpacked(REFERENCE / "awkward" / "arrow.rds"),
    "trial.rds": lambda: unpacked(REFERENCE / "trial.rds"),
    "packed.rds": (REFERENCE / "trial.rds").read_bytes,
    "model.rda": lambda: unpacked(REFERENCE / "with_model.rda"),
    "table.csv": lambda: (REFERENCE / "clusters.csv").read_bytes()[:600],
    "quoted.csv": (REFERENCE / "from_r" / "tibble.csv").read_bytes,
    "review.rm5": lambda: RM5.format("").encode("latin-1"),
}


def altered(content, rng):
    start = int(rng.integers(len(content)))
    end = start + int(rng.integers(1, 40))
    word = int(rng.choice(WORDS))
    changes = [
        (b"", len(content)),
        (rng.bytes(1), start + 1),
        (bytes([content[start] ^ 1 << int(rng.integers(8))]), start + 1),
        (word.to_bytes(4, "big", signed=True), start + 4),
        (str(word).encode(), start + 1),
        (b"", end),
        (content[start:end], start),
    ]
    new, resumed = changes[rng.integers(len(changes))]
    return content[:start] + new + content[resumed:]


def read_or_refusal(path):
    try:
        with quietly():
            return srr.read_table(path)
    except srr.InputError as error:
        return str(error)


@pytest.mark.parametrize("name", FILES)
def test_an_altered_file_is_refused_or_gives_a_sound_table(tmp_path, monkeypatch, name):
    monkeypatch.setattr(archives, "MOST_BYTES", 20_000_000)
    content, path = FILES[name](), tmp_path / name
    rng, n_refused = np.random.default_rng(zlib.crc32(name.encode())), 0
    path.write_bytes(content)
    n_rows = len(srr.read_table(path))
    for run in range(N_RUNS // (1 + len(content) // 20_000)):
        path.write_bytes(altered(content, rng))
        started = time.process_time()
        tracemalloc.start()
        try:
            outcome = read_or_refusal(path)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
        if isinstance(outcome, str):
            n_refused += 1
            assert not any(word in outcome for word in ("Error", "object is", "buffer", "index")), (
                run
            )
        elif ".rd" in name:
            assert len(outcome) == n_rows or outcome.empty, run
        else:
            assert len(outcome) <= 2 * n_rows, run
        assert peak < 2 * archives.MOST_BYTES, run
        assert time.process_time() - started < 5, run
    assert n_refused
