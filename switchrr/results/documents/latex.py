"""Documents as LaTeX, to be pasted or \\input into a paper."""

from __future__ import annotations

import itertools
import math
import re
import textwrap
import unicodedata

from switchrr.results.documents.blocks import (
    INDENT,
    LONGEST_LABEL,
    Block,
    Column,
    Facts,
    Heading,
    Paragraph,
    Table,
)

# What fits an article's page: characters across, and lines down.
_WIDEST, _LONGEST = 72, 36
# LaTeX stops if too many floats wait for a page.
_MOST_WAITING = 12
# Without further packages, pdflatex knows common signs and most Latin letters of Europe.
_BEYOND_PDFLATEX = re.compile("[^\x00-\u017f–—‘’“”†‡•…‰€™←↑→↓]|[«»ÐðÞþĄąĐđĘęĦħĮįĸĿŀŉŊŋŦŧŲųſ]")
_NAMED = {
    "\\": "backslash",
    "~": "asciitilde",
    "^": "asciicircum",
    "<": "less",
    ">": "greater",
    "|": "bar",
    "–": "endash",
}
_SIGNS = (
    "∞infty ≤leq ≥geq ≠neq ≈approx ≡equiv ∼sim √surd ∑sum ∂partial ∈in ′prime ⊕oplus ○bigcirc "
    "↔leftrightarrow ⇒Rightarrow ∆Delta ςvarsigma"
)
_MATHEMATICAL = {"−": "-", "ο": "o"} | {each[0]: f"\\{each[1:]}" for each in _SIGNS.split()}
_MATHEMATICAL |= {
    letter: "\\" + (name.title() if letter.isupper() else name)
    for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
    for name in [unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")]
}
_MATHEMATICAL |= {
    letter: f"{{}}{mark}{{{unicodedata.normalize('NFKC', letter).replace('−', '-')}}}"
    for mark, letters in [("^", "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻⁼⁽⁾ⁿ"), ("_", "₀₁₂₃₄₅₆₇₈₉₊₋₌₍₎ₐₑₓ")]
    for letter in letters
}
_ESCAPES = str.maketrans(
    {symbol: f"\\{symbol}" for symbol in "&%$#_{}"}
    | {symbol: f"\\text{name}{{}}" for symbol, name in _NAMED.items()}
    | {symbol: f"${code}$" for symbol, code in _MATHEMATICAL.items()}
    | dict.fromkeys("\u2009\u202f", r"\,")
    | {INDENT: r"\quad{}"}
    # After the end of a row, LaTeX would take [ and * for its options.
    | {"[": "{[}", "]": "{]}", "*": "{*}", "`": r"\`{}", '"': r"\texttt{\char34}"}
)


def as_latex(blocks: list[Block]) -> str:
    """The document, after comments that say what it needs in order to compile."""
    body, needs = _body(blocks), [r"% Needs \usepackage{booktabs,graphicx}"]
    if _BEYOND_PDFLATEX.search(body):
        needs.append(
            r"% Some letters need xelatex or lualatex, with \usepackage{fontspec} and a font "
            "that has them."
        )
    return "\n".join([*needs, body])


def _body(blocks: list[Block]) -> str:
    """A lone table floats, with the title as its caption and the paragraphs as its notes."""
    tables = [block for block in blocks if isinstance(block, Table)]
    parts = []
    if len(tables) == 1 and not tables[0].caption:
        title = next(block.text for block in blocks if isinstance(block, Heading))
        notes = [_prose(block) for block in blocks if isinstance(block, Facts | Paragraph)]
        return _floats(title, tables[0], list(filter(None, notes)))
    for block in blocks:
        if isinstance(block, Table):
            parts += [f"\\noindent\\textbf{{{_literal(block.caption)}}}\\nopagebreak"]
            parts += [f"\\noindent{tabular}\\medskip" for tabular in _tabulars(block)]
        else:
            parts.append(_prose(block))
    return "\n\n".join(filter(None, parts))


def _literal(text: str) -> str:
    escaped = re.sub("-(?=-)", "-{}", text.translate(_ESCAPES).replace("$$", "${}$"))
    return re.sub(r"(?<![\w.}])'(?=\S)", "`", escaped)


def _prose(block: Block) -> str:
    match block:
        case Heading(words, depth):
            return f"\\{'subsubsection' if depth else 'subsection'}*{{{_literal(words)}}}"
        case Facts(values) if values:
            lines = [f"\\textbf{{{_literal(k)}:}} {_literal(v)}" for k, v in values.items()]
            return "\\noindent " + "\\\\\n".join(lines) + "\\medskip"
        case Paragraph(words):
            return f"\\noindent {_literal(words)}"
    return ""


def _floats(title: str, table: Table, notes: list[str]) -> str:
    tabulars, lines = _tabulars(table), []
    for page, tabular in enumerate(tabulars):
        lines += [r"\begin{table}[htbp]", *([r"\addtocounter{table}{-1}"] if page else [])]
        caption = _literal(title) + (" (continued)" if page else "")
        lines += [rf"\caption{{{caption}}}\smallskip", rf"{{\centering{tabular}\par}}"]
        if notes and page == len(tabulars) - 1:
            lines.append("\\smallskip\\footnotesize\n" + "\\par\n".join(notes))
        lines.append(r"\end{table}")
        if page % _MOST_WAITING == _MOST_WAITING - 1:
            lines.append(r"\clearpage")
    return "\n".join(lines)


def _tabulars(table: Table) -> list[str]:
    """One for each page."""
    # A column of figures is two, which meet at the decimal point.
    layout = "".join("r@{}l" if column.is_figures else "l" for column in table.columns)
    is_tight = table.width > _WIDEST
    texts = [_in_lines(column, is_tight) for column in table.columns]
    heading, *rows = (
        " & ".join(row) + r" \\" for row in zip(*map(_cells, table.columns, texts), strict=True)
    )
    heights = [max(map(len, row)) for row in zip(*texts, strict=True)][1:]
    pages = []
    for page in _paged(rows, heights):
        lines = [rf"\begin{{tabular}}{{{layout}}}", r"\toprule", heading, r"\midrule"]
        pages.append("\n".join([*lines, *page, r"\bottomrule", r"\end{tabular}"]))
    if not is_tight:
        return pages
    limit = r"\ifdim\width>\linewidth\linewidth\else\width\fi"
    return [f"\\resizebox{{{limit}}}{{!}}{{%\n{page}}}" for page in pages]


def _paged(rows: list[str], heights: list[int]) -> list[list[str]]:
    """Pages of about one length, so that the last is no stub."""
    total = sum(heights)
    pages: list[list[str]] = [[] for _ in range(math.ceil(total / _LONGEST) or 1)]
    for row, end in zip(rows, itertools.accumulate(heights), strict=True):
        pages[(end - 1) * len(pages) // total].append(row)
    return pages


def _in_lines(column: Column, is_tight: bool) -> list[list[str]]:
    """The heading and each cell. Where the page is tight, long ones break between words."""
    if not is_tight:
        return [list(column.heading_lines), *([cell] for cell in column.cells)]
    width = column.width if column.is_figures else min(column.width, LONGEST_LABEL)
    heading = [line for part in column.heading_lines for line in _broken(part, max(width, 12))]
    return [heading, *(_broken(cell, width) for cell in column.cells)]


def _broken(text: str, width: int) -> list[str]:
    if len(text) <= width or not text.strip():
        return [text]
    indent = 2 * INDENT if text.startswith(INDENT) else ""
    return textwrap.wrap(text, width, subsequent_indent=indent, break_long_words=False)


def _stacked(lines: list[str], anchor: str, side: str) -> str:
    text = r"\\".join(map(_literal, lines))
    if len(lines) == 1:
        return text
    return rf"\begin{{tabular}}[{anchor}]{{@{{}}{side}@{{}}}}{text}\end{{tabular}}"


def _cells(column: Column, texts: list[list[str]]) -> list[str]:
    heading = _stacked(texts[0], "b", "c" if column.is_figures else "l")
    if not column.is_figures:
        return [heading, *(_stacked(lines, "t", "l") for lines in texts[1:])]
    cells = [
        f"{_literal(head)}&{_literal(tail).replace(' ', '~', tail.startswith(' '))}"
        for head, tail in column.split()
    ]
    # Under a wide heading, the room to spare would all go to the right of the figures.
    spare = (max(map(len, texts[0])) - column.width) / 4
    if spare > 0:
        cells = [rf"\hspace{{{spare:g}em}}{cell}" for cell in cells]
    return [rf"\multicolumn{{2}}{{c}}{{{heading}}}", *cells]
