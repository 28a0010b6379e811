"""Gather the manual's pages in build/pages, laid out as in the repository, so that the same links
work in both places. ``math`` blocks become MathML, which browsers draw without a script.
"""

import re
import shutil
from pathlib import Path

from latex2mathml.converter import convert

ROOT = Path(__file__).parents[1]
PAGES = ROOT / "build" / "pages"
MATH_BLOCK = re.compile(r"^```math\n(.*?)\n```$", re.DOTALL | re.MULTILINE)


def as_mathml(block: re.Match[str]) -> str:
    return f'<div class="formula">{convert(block[1], display="block")}</div>'


def main() -> None:
    shutil.rmtree(PAGES, ignore_errors=True)
    for folder in ("docs", "vignettes"):
        shutil.copytree(ROOT / folder, PAGES / folder, ignore=shutil.ignore_patterns("*.py", "__*"))
    for name in ("README.md", "CHANGELOG.md"):
        shutil.copy(ROOT / name, PAGES)
    for page in PAGES.rglob("*.md"):
        page.write_text(MATH_BLOCK.sub(as_mathml, page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    main()
