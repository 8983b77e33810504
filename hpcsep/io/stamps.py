"""Telling whether an input file has changed."""

import hashlib
from pathlib import Path

from hpcsep.errors import JobError


def identity(path: Path) -> list[int]:
    """The file's size and modification time; empty if it is not there."""
    try:
        status = path.stat()
    except OSError:
        return []
    return [status.st_size, status.st_mtime_ns]


def content_stamp(path: Path, key: str) -> str:
    """Of the file that the job's `key` names."""
    try:
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError as error:
        raise JobError(f"{key} names {path}, which cannot be read: {error.strerror}. Check the path.") from None
