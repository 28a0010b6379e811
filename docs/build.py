"""Run the examples in the README, the docs and the vignettes, and write in what they print.

    python docs/build.py

A ``python`` block runs, and the ``text`` block straight after it shows what it prints. The tests
check that the pages are as this script would leave them.
"""

from __future__ import annotations

import contextlib
import io
import os
import re
import shutil
import tempfile
import warnings
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pandas as pd

import switchrr as srr

ROOT = Path(__file__).resolve().parents[1]
PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("vignettes/*.md")),
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("docs/methods/*.md")),
]
EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n```text\n.*?```\n)?", re.DOTALL)


def enter_scratch_folder(folder: Path) -> None:
    """Work where the examples find the data files, and can write without leaving litter."""
    shutil.copytree(ROOT / "datasets", folder / "datasets")
    (folder / "figures").mkdir()
    os.chdir(folder)


def with_outputs(page: str) -> str:
    """Run a page's examples in order, saving any figures below the working directory."""
    namespace: dict[str, object] = {}

    def run(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(example[1], namespace)
        plt.close("all")
        output = "".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines())
        return f"```python\n{example[1]}```\n" + (f"\n```text\n{output}```\n" if output else "")

    with (
        warnings.catch_warnings(),
        pd.option_context("display.width", 100, "display.max_columns", 20),
    ):
        warnings.simplefilter("ignore", srr.SwitchWarning)  # results print their own
        return EXAMPLE.sub(run, page)


if __name__ == "__main__":
    matplotlib.use("Agg")
    matplotlib.rcParams["savefig.dpi"] = 110
    for path in PAGES:
        with tempfile.TemporaryDirectory() as scratch:
            enter_scratch_folder(Path(scratch))
            path.write_text(with_outputs(path.read_text(encoding="utf-8")), encoding="utf-8")
            for figure in Path("figures").iterdir():
                shutil.copy(figure, path.parent / figure)
            os.chdir(ROOT)
