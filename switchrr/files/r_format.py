"""R's serialisation, in binary or as text, as "R Internals" describes it.

Vectors and lists are kept. Code, environments and the like are read past, so that a fitted model
in a workspace does not stand in the way of its data.
"""

from __future__ import annotations

import contextlib
import re
import struct
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from switchrr.core.numerics.arrays import Array
from switchrr.data.columns import NA_INTEGER

_SYMBOL, _ENVIRONMENT, _CHARACTERS, _STRINGS, _BYTECODE = 1, 4, 9, 16, 21
_POINTER, _WEAK_REFERENCE, _S4, _ALTERNATIVE, _REFERENCE = 22, 23, 25, 238, 255
_PAIRS, _BUILT_IN, _LISTS, _NAMED_PLACES = (2, 3, 5, 6, 17), (7, 8), (19, 20), (247, 248, 249)
_WITHOUT_CONTENT = (0, 241, 242, 250, 251, 252, 253, 254)
_LOGICAL, _NUMBERS = 10, {10: ">i4", 13: ">i4", 14: ">f8", 15: ">c16", 24: "u1"}
# The kinds of constant that only bytecode has.
_CALLS, _CALLS_WITH_ATTRIBUTES, _REPEAT, _REPEATED = (2, 6), (239, 240), 243, 244
_HAS_ATTRIBUTES, _HAS_TAG, _IS_LATIN_1, _IS_UTF_8 = 1 << 9, 1 << 10, 1 << 14, 1 << 15
_ESCAPES = dict(zip(b"ntvbrfa", b"\n\t\v\b\r\f\a", strict=True))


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


@dataclass
class Sequence:
    """Such as 1:1000000, which R stores as three numbers. Or the numbers behind as.character."""

    numbers: range | RObject

    def __len__(self) -> int:
        return len(self.numbers if isinstance(self.numbers, range) else self.numbers.value)

    def written_out(self) -> Any:
        """As an ordinary vector."""
        if isinstance(self.numbers, range):
            return np.arange(self.numbers.start, self.numbers.stop, self.numbers.step)
        return [None if x != x or x == NA_INTEGER else f"{x:.15g}" for x in self.numbers.expanded()]


class _Binary:
    def __init__(self, content: bytes, start: int) -> None:
        self.content, self.position = content, start

    def integer(self) -> int:
        return int.from_bytes(self.string(4), "big", signed=True)

    def string(self, length: int) -> bytes:
        start, self.position = self.position, self.position + length
        if not start <= self.position <= len(self.content):
            raise ValueError("it is cut short")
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
            raise ValueError("it is cut short")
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
            return np.array([self.integer() for _ in range(length)], dtype=np.int32)
        words = [self._line().decode() for _ in range(length * (1 + (kind == ">c16")))]
        read = [float.fromhex if "x" in word or kind == "u1" else float for word in words]
        values = np.array([np.nan if w == "NA" else f(w) for f, w in zip(read, words, strict=True)])
        return values.view(complex) if kind == ">c16" else values

    def strings(self, length: int) -> list[tuple[int, bytes | None]]:
        heads = ((self.integer(), self.integer()) for _ in range(length))
        return [(flags, None if size < 0 else self.string(size)) for flags, size in heads]


class RReader:
    """Reads the one object of an .rds file, or the list of pairs of an .rda file."""

    def __init__(self, content: bytes, encoding: str | None) -> None:
        head = re.match(rb"(RD[XA][23]\r?\n)?([XA])\r?\n", content)
        assert head is not None
        self.is_workspace, self.guessed_encoding = bool(head[1]), False
        self._file = (_Binary if head[2] == b"X" else _Text)(content, head.end())
        version, _, _ = (self._file.integer() for _ in range(3))
        native = self._file.string(self._file.integer()).decode() if version > 2 else "utf-8"
        self._encodings = [encoding] if encoding else [native, "utf-8"]
        self._references: list[RObject] = []

    def item(self) -> RObject:
        """The next object."""
        return self._item(self._file.integer())

    def _item(self, flags: int) -> RObject:
        file, kind = self._file, flags & 0xFF
        if kind in _WITHOUT_CONTENT:
            return RObject()
        if kind == _REFERENCE:
            return self._references[((flags >> 8) or file.integer()) - 1]
        if kind in _PAIRS:
            return self._pairs(flags)
        if kind == _ALTERNATIVE:
            return self._alternative()
        item = RObject(is_logical=kind == _LOGICAL)
        if kind in (_SYMBOL, _ENVIRONMENT, _POINTER, _WEAK_REFERENCE, *_NAMED_PLACES):
            self._references.append(item)
        item.value = self._content(kind, flags)
        if flags & _HAS_ATTRIBUTES:
            item.attributes = self._attributes()
        return item

    def _content(self, kind: int, flags: int) -> Any:
        file = self._file
        if kind in _NUMBERS:
            return file.numbers(_NUMBERS[kind], file.integer())
        if kind == _STRINGS:
            return self._decoded(file.strings(file.integer()))
        if kind in _LISTS:
            return [self.item() for _ in range(file.integer())]
        if kind == _SYMBOL:
            return self.item().value
        if kind == _CHARACTERS:
            size = file.integer()
            return self._text(flags, None if size < 0 else file.string(size))
        if kind in _BUILT_IN:
            file.string(file.integer())
        elif kind in _NAMED_PLACES:
            file.integer()
            file.strings(file.integer())
        elif kind == _ENVIRONMENT:
            file.integer()
            self._skip(4)
        elif kind == _POINTER:
            self._skip(2)
        elif kind == _BYTECODE:
            file.integer()
            self._skip_bytecode()
        elif kind not in (_S4, _WEAK_REFERENCE):
            raise ValueError(f"it holds an R object of the unknown type {kind}")
        return None

    def _skip(self, n_items: int) -> None:
        for _ in range(n_items):
            self.item()

    def _attributes(self) -> dict[str, RObject]:
        pairs = self.item()
        return dict(zip(pairs.tags, pairs.value or [], strict=True))

    def _pairs(self, flags: int) -> RObject:
        """Each link holds an object and then the next link, so a loop spares the recursion."""
        pairs = RObject([])
        while flags & 0xFF in _PAIRS:
            self._skip(bool(flags & _HAS_ATTRIBUTES))
            pairs.tags.append(self.item().value if flags & _HAS_TAG else None)
            pairs.value.append(self.item())
            flags = self._file.integer()
        self._item(flags)
        return pairs

    def _alternative(self) -> RObject:
        """A vector that is stored as a recipe."""
        name, state, attributes = self.item().value[0].value, self.item(), self._attributes()
        if name in ("compact_intseq", "compact_realseq"):
            length, start, step = map(int, state.value)
            return RObject(Sequence(range(start, start + length * step, step)), attributes)
        if name == "deferred_string":
            return RObject(Sequence(state.value[0]), attributes)
        if name.startswith("wrap_"):
            return RObject(state.value[0].value, attributes, is_logical=state.value[0].is_logical)
        return RObject(None, attributes)

    def _skip_bytecode(self) -> None:
        self.item()
        for _ in range(self._file.integer()):
            if (kind := self._file.integer()) == _BYTECODE:
                self._skip_bytecode()
            else:
                self._skip_constant(kind)

    def _skip_constant(self, kind: int) -> None:
        file = self._file
        while kind in (*_CALLS, *_CALLS_WITH_ATTRIBUTES, _REPEATED):
            if kind == _REPEATED:
                _, kind = file.integer(), file.integer()
            self._skip(1 + (kind in _CALLS_WITH_ATTRIBUTES))
            self._skip_constant(file.integer())
            kind = file.integer()
        if kind == _REPEAT:
            file.integer()
        else:
            self.item()

    def _decoded(self, strings: list[tuple[int, bytes | None]]) -> list[str | None]:
        texts = {each: self._text(*each) for each in set(strings)}
        return list(map(texts.__getitem__, strings))

    def _text(self, flags: int, content: bytes | None) -> str | None:
        if content is None:
            return None
        marked = ["cp1252"] if flags & _IS_LATIN_1 else ["utf-8"] if flags & _IS_UTF_8 else []
        for encoding in marked or self._encodings:
            with contextlib.suppress(UnicodeError, LookupError):
                return content.decode(encoding)
        self.guessed_encoding = True
        return content.decode("cp1252", errors="replace")
