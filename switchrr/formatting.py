"""Numbers as text. None is rounded to a value that would tell another story."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from switchrr.core.numerics.tolerances import NEGLIGIBLE, ROUNDING

_MOST_DECIMALS, _HAIR = 9, 1e-14
# Outside these, a number is written with an exponent.
_LEAST_PLAIN, _LARGEST_PLAIN = 1e-7, 1e9


def with_signs(figure: str) -> str:
    """A number as Python writes it, with a true minus sign and ∞."""
    return figure.replace("-", "−").replace("inf", "∞")


def _past_half(value: float) -> float:
    """Move a value a hair from zero, so that halves round away from it, as in SAS and by hand."""
    return float(value) * (1 + _HAIR)


def number(value: float, digits: int = 4) -> str:
    """Write a number with its significant digits: 0.000027 is not 0.000."""
    value = _past_half(value) if digits <= _MOST_DECIMALS else float(value)
    if not np.isfinite(value):
        return with_signs(str(value))
    if value != 0 and not _LEAST_PLAIN <= abs(value) < _LARGEST_PLAIN:
        return with_signs(f"{value:.{digits - 1}e}")
    digits = max(digits, len(f"{abs(value):.0f}"))
    return with_signs(np.format_float_positional(value + 0.0, digits, fractional=False, trim="-"))


def beside(value: float, other: float, digits: int = 4) -> str:
    """Write a number with enough digits to show how it differs from another."""
    if value and ROUNDING < abs(value - other) < np.inf:
        digits = max(
            digits, 2 + int(np.floor(np.log10(abs(value))) - np.floor(np.log10(abs(value - other))))
        )
    return number(value, digits)


def ratio_text(ratio: float, digits: int = 4) -> str:
    """Write a ratio with the digits that tell it from 1."""
    return beside(ratio, 1, digits)


def percent(share: float) -> str:
    """Write a share as a percentage, never rounding a part to all."""
    return f"{beside(100 * share, 100, 3)}%"


def whole_percent(share: float) -> str:
    """Write a share, such as I², without decimals unless it would round to all."""
    return f"{fixed(100 * share, 0, [100])}%"


def count(patients: float) -> str:
    """Write a count, which has a decimal if an arm was shared out."""
    return "–" if np.isnan(patients) else f"{_past_half(patients):,.1f}".removesuffix(".0")


def level(alpha: float) -> str:
    """An interval's level."""
    return f"{100 * (1 - alpha):g}%"


def interval_name(alpha: float) -> str:
    """What an interval is called beside its limits, as in "95% CI"."""
    return f"{level(alpha)} CI"


def fixed(value: float, decimals: int, landmarks: Collection[float] = (0,)) -> str:
    """Write a number for a paper, with more decimals if it would round to a landmark."""
    if not np.isfinite(value):
        return "–" if np.isnan(value) else number(value)
    decimals = decimals_to_tell(value, decimals, landmarks)
    return with_signs(f"{round(_past_half(value), decimals) + 0.0:,.{decimals}f}")


def decimals_to_tell(value: float, least: int, landmarks: Collection[float]) -> int:
    """The decimals that keep a number from rounding to a landmark, unless it is one."""
    enough = range(least, _MOST_DECIMALS)
    return next((each for each in enough if round(_past_half(value), each) not in landmarks), least)


def two_digits(value: float, decimals: int, landmarks: Collection[float]) -> str:
    """As `fixed`, but a small number keeps two significant digits."""
    if 10.0**-_MOST_DECIMALS < abs(value) < 1:
        decimals = max(decimals, 1 - int(f"{value:.1e}".split("e")[1]))
    return fixed(value, min(decimals, _MOST_DECIMALS), landmarks)


def p_text(p_value: float, alpha: float = 0.05) -> str:
    """Write a p-value for a paper."""
    if 0.999 < p_value < 1 - NEGLIGIBLE:
        return ">0.999"
    return "<0.001" if p_value < 0.001 else fixed(p_value, 3, [alpha])


def p_clause(p_value: float, alpha: float = 0.05) -> str:
    """Write a p-value for a sentence, as in "p = 0.012" or "p < 0.001"."""
    text = p_text(p_value, alpha)
    return f"p {text[0]} {text[1:]}" if text[0] in "<>" else f"p = {text}"
