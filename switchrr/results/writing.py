"""Writing files without putting an earlier one at risk."""

from __future__ import annotations

import os
import uuid
from pathlib import Path

from switchrr.errors import InputError, listing


def suffix_of(path: str | os.PathLike[str], allowed: list[str], option: str = "") -> str:
    """The ending that says which format to write. An error names any `option` that gave it."""
    suffix = Path(path).suffix.lower()
    if suffix not in allowed:
        given = f"{option} {path}" if option else path
        raise InputError(f"{given} must end in one of {listing(allowed, quote=False)}.")
    return suffix


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Replace a file only once its new content is whole."""
    given = Path(path).expanduser()
    if given.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder. Name a file in it.")
    if given.exists() and not given.is_file():  # a pipe or a device has no content to keep
        given.write_bytes(content)
        return
    target = given.resolve()
    if not target.parent.is_dir():
        raise InputError(
            f"Cannot write {path}: there is no folder {target.parent}. Create it first."
        )
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_bytes(content)
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
