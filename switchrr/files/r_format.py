"""R's serialisation, in binary or as text, as "R Internals" describes it.

Vectors and lists are kept. Code, environments and the like are read past, so that a fitted model
in a workspace does not stand in the way of its data.
"""

from __future__ import annotations

import contextlib
import math
import re
import struct
from collections.abc import Generator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from switchrr.core.numerics.arrays import Array
from switchrr.data.columns import NA_INTEGER
from switchrr.files.archives import DamagedFile, Source, check_size

_SYMBOL, _ENVIRONMENT, _CHARACTERS, _STRINGS, _BYTECODE = 1, 4, 9, 16, 21
_POINTER, _WEAK_REFERENCE, _S4, _ALTERNATIVE, _REFERENCE = 22, 23, 25, 238, 255
_PAIRS, _BUILT_IN, _LISTS, _NAMED_PLACES = (2, 3, 5, 6, 17), (7, 8), (19, 20), (247, 248, 249)
_WITHOUT_CONTENT = (0, 241, 242, 250, 251, 252, 253, 254)
_LOGICAL, _NUMBERS = 10, {10: ">i4", 13: ">i4", 14: ">f8", 15: ">c16", 24: "u1"}
# The kinds of constant that only bytecode has.
_CALLS, _CALLS_WITH_ATTRIBUTES, _REPEAT, _REPEATED = (2, 6), (239, 240), 243, 244
_HAS_ATTRIBUTES, _HAS_TAG, _IS_LATIN_1, _IS_UTF_8 = 1 << 9, 1 << 10, 1 << 14, 1 << 15
_ESCAPES = dict(zip(b"ntvbrfa", b"\n\t\v\b\r\f\a", strict=True))
_INTEGER = struct.Struct(">i")
# These packages store the ordinary vector itself as the state of their own kind of vector.
_STORED_PLAINLY = ("arrow::", "vroom_")
# R's own stack overflows before this depth.
_DEEPEST = 100_000
# What Python spends on one of R's objects, and on one short string.
_BYTES_OF_OBJECT, _BYTES_OF_STRING = 300, 64

# The reading of one object. It yields each object within, or its reading, and is sent the object.
_Reading = Generator[Any, Any, Any]


@dataclass
class RObject:
    """`value` is an array of numbers, a list of strings or of objects, or a `Sequence`.

    A list of pairs, such as a workspace, also has a name for each of its objects in `tags`.
    """

    value: Any = None
    attributes: dict[str, RObject] = field(default_factory=dict)
    tags: list[Any] = field(default_factory=list)
    is_logical: bool = False

    def get(self, attribute: str) -> Any:
        """An attribute's value; an empty list if there is none."""
        value = self.attributes.get(attribute)
        return [] if value is None else value.expanded()

    def expanded(self) -> Any:
        """The value, with any sequence written out."""
        return self.value.written_out() if isinstance(self.value, Sequence) else self.value

    @property
    def n_bytes(self) -> int:
        """What the vector takes once it is written out, beside any text that the file holds."""
        is_text = isinstance(self.value, Sequence) and self.value.scipen is not None
        return len(self.value) * (_BYTES_OF_STRING if is_text else 8)


@dataclass
class Sequence:
    """Such as 1:1000000, which R stores as three numbers. Or the numbers behind as.character.

    The second kind has a `scipen`, the penalty that R had on scientific notation.
    """

    file_name: str
    numbers: range | Array
    is_integer: bool
    scipen: int | None = None

    def __len__(self) -> int:
        return len(self.numbers)

    def written_out(self) -> Any:
        """As an ordinary vector."""
        check_size(self.file_name, RObject(self).n_bytes)
        numbers = self.numbers
        if isinstance(numbers, range):
            numbers = np.arange(numbers.start, numbers.stop, numbers.step)
            numbers = numbers if self.is_integer else numbers.astype(float)
        if self.scipen is None:
            return numbers
        if self.is_integer:
            return [None if each == NA_INTEGER else str(each) for each in numbers.tolist()]
        distinct, codes = np.unique(numbers, return_inverse=True)
        texts = [_as_character(each, self.scipen) for each in distinct.tolist()]
        return list(map(texts.__getitem__, codes.tolist()))


def _as_character(number: float, scipen: int) -> str | None:
    """A double as R writes it: to 15 digits, in scientific notation only if that is shorter."""
    if not math.isfinite(number):
        return None if math.isnan(number) else "Inf" if number > 0 else "-Inf"
    mantissa, exponent = f"{number + 0.0:.14e}".split("e")
    mantissa = mantissa.rstrip("0").rstrip(".")
    n_decimals = len(mantissa.partition(".")[2]) - int(exponent)
    fixed, scientific = f"{number + 0.0:.{max(n_decimals, 0)}f}", f"{mantissa}e{exponent}"
    return fixed if len(fixed) <= len(scientific) + scipen else scientific


_NOTHING = RObject()


class _Binary:
    def __init__(self, content: bytes, start: int) -> None:
        self.content, self.position = content, start

    def integer(self) -> int:
        try:
            value: int = _INTEGER.unpack_from(self.content, self.position)[0]
        except struct.error:
            raise DamagedFile("it is cut short") from None
        self.position += 4
        return value

    def string(self, length: int) -> bytes:
        start, self.position = self.position, self.position + length
        if not start <= self.position <= len(self.content):
            raise DamagedFile("it is cut short")
        return self.content[start : self.position]

    def numbers(self, kind: str, length: int) -> Array:
        dtype = np.dtype(kind)
        return np.frombuffer(self.string(length * dtype.itemsize), dtype).astype(kind.lstrip(">"))

    def strings(self, length: int) -> list[tuple[int, bytes | None]]:
        """Each one's flags and bytes. Most of a file's time goes here."""
        content, position, unpack = self.content, self.position, struct.Struct(">ii").unpack_from
        strings: list[tuple[int, bytes | None]] = []
        for _ in range(length):
            flags, size = unpack(content, position)
            position += 8 if size < 0 else 8 + size
            strings.append((flags, None if size < 0 else content[position - size : position]))
        self.position = position
        return strings


class _Text:
    def __init__(self, content: bytes, start: int) -> None:
        self.lines = iter(content[start:].splitlines())

    def _line(self) -> bytes:
        if (line := next(self.lines, None)) is None:
            raise DamagedFile("it is cut short")
        return line

    def integer(self) -> int:
        return NA_INTEGER if (line := self._line()) == b"NA" else int(line)

    def string(self, _: int) -> bytes:
        def plain(escape: re.Match[bytes]) -> bytes:
            code = escape[1]
            return bytes([int(code, 8) if len(code) == 3 else _ESCAPES.get(code[0], code[0])])

        return re.sub(rb"\\([0-7]{3}|.)", plain, self._line())

    def numbers(self, kind: str, length: int) -> Array:
        if kind == ">i4":
            packed = struct.pack(f"{length}i", *[self.integer() for _ in range(length)])
            return np.frombuffer(packed, np.int32)
        words = [self._line().decode() for _ in range(length * (1 + (kind == ">c16")))]
        read = [float.fromhex if "x" in word or kind == "u1" else float for word in words]
        values = np.array([np.nan if w == "NA" else f(w) for f, w in zip(read, words, strict=True)])
        return values.view(complex) if kind == ">c16" else values

    def strings(self, length: int) -> list[tuple[int, bytes | None]]:
        heads = ((self.integer(), self.integer()) for _ in range(length))
        return [(flags, None if size < 0 else self.string(size)) for flags, size in heads]


class RReader:
    """Reads the one object of an .rds file, or the list of pairs of an .rda file."""

    def __init__(self, source: Source, encoding: str | None) -> None:
        head = re.match(rb"(RD[XA][23]\r?\n)?([XA])\r?\n", source.content)
        if head is None:
            raise DamagedFile("its first bytes are damaged")
        self.is_workspace, self.guessed_encoding = bool(head[1]), False
        self._file = (_Binary if head[2] == b"X" else _Text)(source.content, head.end())
        version, _, _ = (self._file.integer() for _ in range(3))
        native = self._file.string(self._length()).decode() if version > 2 else "utf-8"
        self._encodings = [encoding] if encoding else [native, "utf-8"]
        self._name, self._n_objects, self._references = source.name, 0, list[RObject]()

    def read(self) -> RObject:
        """The file's object. Its own stack lets it go deeper than Python's recursion can."""
        stack: list[_Reading] = [self._items(1)]
        result: Any = None
        while stack:
            try:
                result = stack[-1].send(result)
                while type(result) is RObject:
                    result = stack[-1].send(result)
            except StopIteration as finished:
                stack.pop()
                result = finished.value
                continue
            stack.append(result)
            result = None
            if len(stack) > _DEEPEST:
                raise DamagedFile(f"its objects are nested more than {_DEEPEST:,} deep")
        whole: RObject = result[0]
        return whole

    def _length(self) -> int:
        if (length := self._file.integer()) < 0:
            raise DamagedFile("it is damaged, or holds a vector of over two billion values")
        return length

    def _item(self, flags: int | None = None) -> RObject | _Reading:
        """The next object if it holds no others, and else its reading."""
        file = self._file
        flags = file.integer() if flags is None else flags
        kind = flags & 0xFF
        if kind in _WITHOUT_CONTENT:
            return _NOTHING
        if kind == _REFERENCE:
            if not 0 < (number := (flags >> 8) or file.integer()) <= len(self._references):
                raise DamagedFile("it is damaged, and refers to an object that it does not hold")
            return self._references[number - 1]
        self._n_objects += 1
        check_size(self._name, _BYTES_OF_OBJECT * self._n_objects)
        if kind in _PAIRS:
            return self._pairs(flags)
        return self._alternative() if kind == _ALTERNATIVE else self._ordinary(kind, flags)

    def _ordinary(self, kind: int, flags: int) -> _Reading:
        item = RObject(is_logical=kind == _LOGICAL)
        if kind in (_SYMBOL, _ENVIRONMENT, _POINTER, _WEAK_REFERENCE, *_NAMED_PLACES):
            self._references.append(item)
        item.value = yield from self._content(kind, flags)
        if flags & _HAS_ATTRIBUTES:
            item.attributes = yield from self._attributes()
        return item

    def _content(self, kind: int, flags: int) -> _Reading:
        file = self._file
        if kind in _NUMBERS:
            return file.numbers(_NUMBERS[kind], self._length())
        if kind == _STRINGS:
            return self._decoded(file.strings(self._length()))
        if kind in _LISTS:
            return (yield from self._items(self._length()))
        if kind == _SYMBOL:
            return (yield self._item()).value
        if kind == _CHARACTERS:
            size = file.integer()
            return self._text(flags, None if size < 0 else file.string(size))
        if kind in _BUILT_IN:
            file.string(self._length())
        elif kind in _NAMED_PLACES:
            file.integer()
            file.strings(self._length())
        elif kind == _ENVIRONMENT:
            file.integer()
            yield from self._items(4)
        elif kind == _POINTER:
            yield from self._items(2)
        elif kind == _BYTECODE:
            file.integer()
            yield self._skip_bytecode()
        elif kind not in (_S4, _WEAK_REFERENCE):
            raise DamagedFile("it is damaged, or holds a kind of object that is new to R")
        return None

    def _items(self, n_items: int) -> _Reading:
        items: list[RObject] = []
        while len(items) < n_items:
            items.append((yield self._item()))
        return items

    def _attributes(self) -> _Reading:
        pairs = yield self._item()
        return dict(zip(pairs.tags, pairs.value or [], strict=True))

    def _pairs(self, flags: int) -> _Reading:
        """Each link holds an object and then the next link. The last may hold an object instead."""
        pairs = RObject([])
        while flags & 0xFF in _PAIRS:
            if flags & _HAS_ATTRIBUTES:
                yield self._item()
            pairs.tags.append((yield self._item()).value if flags & _HAS_TAG else None)
            pairs.value.append((yield self._item()))
            flags = self._file.integer()
        if (last := (yield self._item(flags))).value is not None:
            pairs.tags.append(None)
            pairs.value.append(last)
        return pairs

    def _alternative(self) -> _Reading:
        """A vector that is stored as a recipe. One of an unknown kind gets no value."""
        about, state = yield from self._items(2)
        name, attributes = about.value[0].value, (yield from self._attributes())
        if name in ("compact_intseq", "compact_realseq"):
            length, start, step = map(int, state.value)
            if length < 0 or abs(step) != 1:
                raise DamagedFile("it is damaged")
            span = range(start, start + length * step, step)
            return RObject(Sequence(self._name, span, name == "compact_intseq"), attributes)
        if name == "deferred_string":
            numbers, scipen = state.value[0].value, int(state.value[1].value[0])
            if not isinstance(numbers, Sequence):
                numbers = Sequence(self._name, numbers, numbers.dtype.kind == "i")
            return RObject(replace(numbers, scipen=scipen), attributes)
        if name.startswith("wrap_"):
            state = state.value[0]
        elif not name.startswith(_STORED_PLAINLY):
            state = RObject()
        return replace(state, attributes=attributes)

    def _skip_bytecode(self) -> _Reading:
        yield self._item()
        for _ in range(self._length()):
            kind = self._file.integer()
            yield self._skip_bytecode() if kind == _BYTECODE else self._skip_constant(kind)

    def _skip_constant(self, kind: int) -> _Reading:
        file = self._file
        while kind in (*_CALLS, *_CALLS_WITH_ATTRIBUTES, _REPEATED):
            if kind == _REPEATED:
                _, kind = file.integer(), file.integer()
            yield from self._items(1 + (kind in _CALLS_WITH_ATTRIBUTES))
            yield self._skip_constant(file.integer())
            kind = file.integer()
        if kind == _REPEAT:
            file.integer()
        else:
            yield self._item()

    def _decoded(self, strings: list[tuple[int, bytes | None]]) -> list[str | None]:
        texts = {each: self._text(*each) for each in set(strings)}
        return list(map(texts.__getitem__, strings))

    def _text(self, flags: int, content: bytes | None) -> str | None:
        if content is None:
            return None
        marked = ["cp1252"] if flags & _IS_LATIN_1 else ["utf-8"] if flags & _IS_UTF_8 else []
        for encoding in marked or self._encodings:
            with contextlib.suppress(ValueError, LookupError):
                return content.decode(encoding)
        self.guessed_encoding = True
        return content.decode("cp1252", errors="replace")
