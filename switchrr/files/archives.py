"""Compressed files, unpacked in memory and never past a stated size."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from switchrr.errors import InputError

MOST_BYTES = 1_000_000_000
_BLOCK = 10_000_000
_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}


class DamagedFile(Exception):
    """A file breaks the rules of its format. The text says how, as in "it is cut short"."""


class Source(NamedTuple):
    """A file's content. One that came out of an archive has no `path`."""

    name: str
    content: bytes
    path: Path | None = None

    @property
    def suffix(self) -> str:
        """The ending of its name, in lower case."""
        return PurePosixPath(self.name).suffix.lower()


Members = dict[str, Callable[[], Source]]


def check_size(name: str, size: float) -> None:
    """Refuse a file that expands past the limit."""
    if size > MOST_BYTES:
        raise InputError(
            f"{name} expands to more than {MOST_BYTES / 1e6:,g} MB, which is the limit. If it is "
            "really that large, read it with pandas or polars and pass the frame."
        )


def decompressed(source: Source) -> Source:
    """The content of a gzip, bzip2 or xz file. Any other is returned as it is."""
    for start, opener in _DECOMPRESSORS.items():
        if re.match(start, source.content):
            with opener(io.BytesIO(source.content)) as stream:
                content = _read(stream, source.name)
            return Source(re.sub(r"(?i)\.(gz|bz2|xz)$", "", source.name), content)
    return source


def _read(stream: Any, name: str) -> bytes:
    content = io.BytesIO()
    while content.write(stream.read(_BLOCK)):
        check_size(name, content.tell())
    return content.getvalue()


def members_of_zip(source: Source) -> Members:
    """Each file's name, and a function that reads it."""
    archive = zipfile.ZipFile(io.BytesIO(source.content))
    check_size(source.name, sum(each.file_size for each in archive.infolist()))

    def reader(name: str) -> Callable[[], Source]:
        return lambda: Source(name, _read(archive.open(name), source.name))

    return {name: reader(name) for name in archive.namelist() if _is_ordinary(name)}


def members_of_folder(folder: Path) -> Members:
    """A reader for each file of a folder, by name, as deep as a Cochrane data package goes."""

    def reader(path: Path) -> Callable[[], Source]:
        return lambda: Source(path.name, path.read_bytes(), path)

    paths = [path for depth in ("*", "*/*", "*/*/*") for path in sorted(folder.glob(depth))]
    named = {path.relative_to(folder).as_posix(): path for path in paths if path.is_file()}
    return {name: reader(path) for name, path in named.items() if _is_ordinary(name)}


def _is_ordinary(name: str) -> bool:
    """Whether it is no folder, and nothing that an operating system adds."""
    parts = PurePosixPath(name).parts
    return not name.endswith("/") and not any(each.startswith((".", "__MACOSX")) for each in parts)
