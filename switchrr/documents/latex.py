"""Documents as LaTeX, to be pasted or \\input into a paper."""

from __future__ import annotations

import re
import unicodedata

from switchrr.documents.blocks import INDENT, Block, Column, Facts, Heading, Paragraph, Table

# What fits an article's page: characters across, and rows down.
_WIDEST, _LONGEST = 72, 36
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
    """A lone table floats, with the title as its caption and the paragraphs as its notes."""
    tables = [block for block in blocks if isinstance(block, Table)]
    parts = [r"% Needs \usepackage{booktabs,graphicx}"]
    if len(tables) == 1 and not tables[0].caption:
        title = next(block.text for block in blocks if isinstance(block, Heading))
        notes = [_prose(block) for block in blocks if isinstance(block, Facts | Paragraph)]
        return "\n".join([*parts, _floats(title, tables[0], list(filter(None, notes)))])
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
    return "\n".join(lines)


def _tabulars(table: Table) -> list[str]:
    """One for each page."""
    # A column of figures is two, which meet at the decimal point.
    layout = "".join("r@{}l" if column.is_figures else "l" for column in table.columns)
    heading, *rows = (
        " & ".join(row) + r" \\" for row in zip(*map(_cells, table.columns), strict=True)
    )
    pages = []
    for start in range(0, max(len(rows), 1), _LONGEST):
        lines = [rf"\begin{{tabular}}{{{layout}}}", r"\toprule", heading, r"\midrule"]
        lines += [*rows[start : start + _LONGEST], r"\bottomrule", r"\end{tabular}"]
        pages.append("\n".join(lines))
    if table.width <= _WIDEST:
        return pages
    limit = r"\ifdim\width>\linewidth\linewidth\else\width\fi"
    return [f"\\resizebox{{{limit}}}{{!}}{{%\n{page}}}" for page in pages]


def _cells(column: Column) -> list[str]:
    heading = _literal(column.heading)
    if not column.is_figures:
        return [heading, *map(_literal, column.cells)]
    cells = [
        f"{_literal(head)}&{_literal(tail).replace(' ', '~', tail.startswith(' '))}"
        for head, tail in column.split()
    ]
    # Under a wide heading, the room to spare would all go to the right of the figures.
    spare = (len(column.heading) - column.width) / 4
    if spare > 0:
        cells = [rf"\hspace{{{spare:g}em}}{cell}" for cell in cells]
    return [rf"\multicolumn{{2}}{{c}}{{{heading}}}", *cells]
