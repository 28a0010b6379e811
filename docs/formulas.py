"""A MkDocs hook that turns ``math`` blocks into MathML, which browsers draw without a script."""

import re

from latex2mathml.converter import convert

BLOCK = re.compile(r"^```math\n(.*?)\n```$", re.DOTALL | re.MULTILINE)


def on_page_markdown(markdown: str, **_: object) -> str:
    return BLOCK.sub(
        lambda block: f'<div class="formula">{convert(block[1], display="block")}</div>', markdown
    )
