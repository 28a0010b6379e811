"""Run the examples in the README, the docs and the vignettes, and write the API reference.

    python docs/build.py

A ``python`` block runs, and the ``text`` block straight after it shows what it prints. The tests
check that the pages are as this script would leave them.
"""

from __future__ import annotations

import contextlib
import inspect
import io
import os
import re
import warnings
from pathlib import Path

import matplotlib
import pandas as pd

import switchrr as srr

ROOT = Path(__file__).resolve().parents[1]
API = ROOT / "docs" / "api.md"
PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("vignettes/*.md")),
    *sorted(set(ROOT.glob("docs/*.md")) - {API}),
]
EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n```text\n.*?```\n)?", re.DOTALL)


def with_outputs(page: str) -> str:
    """Run a page's examples in order, saving any figures below the working directory."""
    namespace: dict[str, object] = {}

    def run(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(example[1], namespace)
        output = "".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines())
        return f"```python\n{example[1]}```\n" + (f"\n```text\n{output}```\n" if output else "")

    with (
        warnings.catch_warnings(),
        pd.option_context("display.width", 100, "display.max_columns", 20),
    ):
        warnings.simplefilter("ignore", srr.SwitchWarning)  # results print their own
        return EXAMPLE.sub(run, page)


def _entry(name: str, thing: object, level: str, called: bool = True) -> str:
    call = ""
    if called:
        parameters = [
            each.replace(annotation=each.empty)
            for each in inspect.signature(thing).parameters.values()
        ]
        call = str(inspect.Signature([each for each in parameters if each.name != "self"]))
    return f"{level} {name}\n\n```rst\n{name}{call}\n\n{inspect.getdoc(thing)}\n```\n"


def _entries(prefix: str, module: object) -> list[str]:
    entries = []
    for name in sorted(module.__all__, key=lambda name: (name[0].isupper(), name)):
        thing = getattr(module, name)
        if inspect.ismodule(thing):
            continue
        built_by_users = name in ("SwitchGLM", "SwitchBinomial", "SwitchLink", "RegimeLink")
        entries.append(
            _entry(prefix + name, thing, "##", built_by_users or inspect.isfunction(thing))
        )
        if inspect.isclass(thing) and name != "SwitchBinomial":
            owners = [
                each
                for each in thing.__mro__
                if each is thing or each.__name__ == "CoefficientResults"
            ]
            entries += [
                _entry(f"{name}.{method}", function, "###")
                for owner in owners
                for method, function in vars(owner).items()
                if inspect.isfunction(function) and not method.startswith("_")
            ]
    return entries


def api_reference() -> str:
    """Every public name, with its docstring."""
    head = (
        "# API reference\n\n"
        "These names are public, and keep working in later versions. All else is internal.\n"
        "Examples assume `import switchrr as srr`, `import numpy as np`, `import pandas as pd`.\n"
        "`make docs` writes this page from the docstrings.\n"
    )
    modules = {"": srr, "datasets.": srr.datasets, "mechanisms.": srr.mechanisms}
    return "\n".join([head, *(entry for pair in modules.items() for entry in _entries(*pair))])


if __name__ == "__main__":
    matplotlib.use("Agg")
    matplotlib.rcParams["savefig.dpi"] = 110
    for path in PAGES:
        os.chdir(path.parent)
        path.write_text(with_outputs(path.read_text(encoding="utf-8")), encoding="utf-8")
    API.write_text(api_reference(), encoding="utf-8")
