"""The package's error and warnings, and the words and checks that every layer's messages need."""

from __future__ import annotations

import contextlib
import difflib
import functools
import importlib
import inspect
import numbers
import os
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar, cast

_Choice = TypeVar("_Choice")
_Function = TypeVar("_Function", bound=Callable[..., Any])

# A warning that leaves `about` passes through contextlib.
_NOT_THE_USERS = (os.path.dirname(__file__) + os.sep, contextlib.__file__)
# Each thread has its own. The warning filters would be shared by the whole process.
_HELD: ContextVar[list[SwitchWarning] | None] = ContextVar("held_warnings", default=None)


class InputError(ValueError):
    """Input that cannot be analysed. The message names the cause and the mend.

    Examples
    --------
    >>> try:
    ...     srr.effect(1.2, 0.1)
    ... except srr.InputError as error:
    ...     print(error)
    risk1 must lie between 0 and 1, but holds 1.2. Write 5% as 0.05.
    """


class WarningText(str):
    """A warning as a result keeps it. Its `doubt` leaves out the advice on what to type."""

    doubt: str

    @classmethod
    def of(cls, doubt: str, mend: str = "") -> WarningText:
        text = cls(" ".join(filter(None, [doubt, mend])))
        text.doubt = doubt
        return text


def advice(text: str) -> str:
    """Mark a note as one for the analyst alone, which saved reports leave out."""
    return WarningText.of("", text)


def doubt_in(text: str) -> str:
    """What a warning tells the reader of a report, who has the paper and not the program."""
    return getattr(text, "doubt", text)


def prefixed(opening: str, text: str) -> WarningText:
    """Put words in front of a warning, such as the outcome that it is about."""
    return WarningText.of(opening + doubt_in(text), text[len(doubt_in(text)) + 1 :])


class SwitchWarning(UserWarning):
    """A result is in doubt. The text also stays in the result's ``warnings`` and summary.

    Nearly every one is a `DataWarning`, a `ModelWarning` or a `SmallSampleWarning`, so a script can
    silence one kind, or make it an error, with Python's ``warnings`` filters.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", srr.SwitchWarning)
    ...     risk = srr.treated_risk(0.5, 3.0, measure="rr")
    >>> isinstance(caught[0].message, srr.SwitchWarning)
    True
    """

    def __init__(self, doubt: object = "", mend: str = "") -> None:
        """`mend` says what to type. It is left out of the reports that are saved for others."""
        is_split = isinstance(doubt, WarningText)
        self._text = cast(WarningText, doubt) if is_split else WarningText.of(str(doubt), mend)
        super().__init__("".join(self._text))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SwitchWarning) and self.args == other.args

    def __hash__(self) -> int:
        return hash(self.args)


class DataWarning(SwitchWarning):
    """The data may not have been read as they were meant, or some were left out or cannot be used.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", srr.DataWarning)  # stop at any doubt about the data
    ...     trial = srr.datasets.load("indomethacin")
    ...     report = srr.trial("pancreatitis ~ age", trial, treatment="indomethacin")
    """


class ModelWarning(SwitchWarning):
    """The data speak against a model, a measure or an assumption, or a fit has gone wrong.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", srr.ModelWarning)
    ...     srr.treated_risk(0.5, 3.0, measure="rr")
    1.5
    """


class SmallSampleWarning(SwitchWarning):
    """There are too few patients, events, clusters, studies or resamples to trust a method.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", srr.SmallSampleWarning)
    ...     table = srr.two_by_two(0, 20, 3, 20, ci="bootstrap", rng=1)
    >>> table.warnings[0]
    'A zero cell leaves nothing to resample, ...'
    """


def warn(message: SwitchWarning, warned: list[str] | None = None) -> None:
    """Warn at the user's own line, and keep the text in a result's `warned`."""
    if warned is not None and str(message) not in warned:
        warned.append(message._text)
    if (held := _HELD.get()) is not None:
        held.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_NOT_THE_USERS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


@contextlib.contextmanager
def warnings_held() -> Iterator[list[SwitchWarning]]:
    """Gather this thread's warnings in a list, for a caller who words or shows them itself."""
    held: list[SwitchWarning] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


@contextlib.contextmanager
def about(subject: str, warned: list[str]) -> Iterator[list[SwitchWarning]]:
    """Put a subject in front of any error or warning. More warnings can be added to the list."""
    opening = f"{subject}: " if subject else ""
    try:
        with warnings_held() as held:
            yield held
    except InputError as error:
        error.args = (f"{opening}{error}",)
        raise
    for message in dict.fromkeys(held):
        warn(type(message)(prefixed(opening, message._text)), warned)


class Spelling:
    """How the user writes the package's options. This one is Python's; the command has its own."""

    def option(self, name: str, value: str | None = None) -> str:
        """Write an option, with any value as Python writes it."""
        return f"{name}={value or ''}"

    def filter(self, name: str, column: str, *levels: Any) -> str:
        """Write an option that picks the rows in which a column has one of some levels."""
        return self.option(name, repr({column: list(levels) if levels[1:] else levels[0]}))

    def call(self, name: str) -> str:
        """Name what does the job of one of the package's functions or methods."""
        return name


_SPELLING: ContextVar[Spelling | None] = ContextVar("spelling", default=None)


def spelling() -> Spelling:
    """The way of writing options that this thread's messages use."""
    return _SPELLING.get() or Spelling()


@contextlib.contextmanager
def spelt_by(own: Spelling) -> Iterator[None]:
    """Have the messages that are made in this block write options in another way."""
    token = _SPELLING.set(own)
    try:
        yield
    finally:
        _SPELLING.reset(token)


class _Option:
    def __init__(self, name: str) -> None:
        self.name = name

    def __format__(self, word: str) -> str:
        return spelling().option(self.name, f'"{word}"' if word else None)

    def __call__(self, value: Any) -> str:
        text = f"{value:g}" if isinstance(value, float) else show(value)
        return spelling().option(self.name, text)


class _Options:
    """Names an option in a message, as the user would type it in Python or on the command line.

    In an f-string, ``{option.control}`` is ``control=`` or ``--control``. A word follows a colon,
    as in ``{option.method:robust}``, and any other value is passed, as in
    ``{option.margin(value)}``. ``{option[name]}`` takes the name from a variable.
    """

    def __getitem__(self, name: str) -> _Option:
        return _Option(name)

    def __getattr__(self, name: str) -> _Option:
        if name.startswith("_"):  # tools such as doctest probe for special names
            raise AttributeError(name)
        return _Option(name)


option = _Options()


def show(value: Any) -> str:
    """Write a value as the user would type it."""
    return repr(value.item() if hasattr(value, "item") and not getattr(value, "ndim", 0) else value)


def listing(values: Iterable[Any], most: int = 8, quote: bool = True) -> str:
    """Join values for a message, cutting a long list short."""
    values = list(values)
    text = ", ".join(show(value) if quote else str(value) for value in values[:most])
    return text if len(values) <= most else f"{text} and {len(values) - most:,} more"


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """Offer the nearest of the known names, or list them."""
    by_lower_case = {str(each).lower(): each for each in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean {show(by_lower_case[nearest[0]])}?"
    return f"Choose from {listing(by_lower_case.values(), most=20)}."


def require(module: str, extra: str, package: str | None = None) -> Any:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = package or module
        raise ImportError(
            f"This needs {package}. Install it with: pip install {package}, or install switchrr "
            f"with its {extra!r} extra."
        ) from None


def in_any_case(name: str, value: _Choice, choices: Collection[str]) -> _Choice:
    """Return the choice that an option's value means, whatever its case, or refuse it."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    if not isinstance(value, str) or value.lower() not in by_lower_case:
        offered = listing(choices, 20)
        raise InputError(f"{option[name](value)} is not offered. Choose from {offered}.")
    return cast(_Choice, by_lower_case[value.lower()])


def check_alpha(alpha: float) -> None:
    """Refuse a significance level that is out of range, or is a confidence level."""
    if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) <= 0.5:
        raise InputError(
            f"{option.alpha(alpha)} must be above 0 and at most 0.5. A 95% interval is "
            f"{option.alpha(0.05)}."
        )


@contextlib.contextmanager
def refusing_unknown(options: Collection[str], taker: str) -> Iterator[None]:
    """Turn Python's complaint about one of these keywords, from deep within, into a plain one."""
    try:
        yield
    except TypeError as error:
        for name in options:
            if f"unexpected keyword argument {name!r}" in str(error):
                mend = "Leave it out."
                if name == "margin":
                    mend = "Give the margin to srr.trial, and its plots will show it."
                raise InputError(f"{taker} does not take {name}=. {mend}") from None
        raise


def instead_of(**mends: str) -> Callable[[_Function], _Function]:
    """Make a function say what to use instead of these keywords. None counts as leaving one out."""

    def decorate(function: _Function) -> _Function:
        @functools.wraps(function)
        def checked(*arguments: Any, **options: Any) -> Any:
            for name, mend in mends.items():
                if options.pop(name, None) is not None:
                    raise InputError(f"{name}= is not offered. {mend}")
            return function(*arguments, **options)

        return cast(_Function, checked)

    return decorate
