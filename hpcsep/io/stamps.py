"""Knowing an input file by its content, and telling when it may have changed."""

import hashlib
import os
import zlib
from pathlib import Path

from hpcsep.errors import JobError

WHOLLY_READ_BYTES = 64 << 20
_SAMPLES, _SAMPLE_BYTES = 2048, 16 << 10
_PIECE_BYTES = 1 << 20


def identity(path: Path) -> list[int]:
    """Return the file's size in bytes and its modification time in ns, or an empty list if it is not there."""
    try:
        status = path.stat()
    except OSError:
        return []
    return [status.st_size, status.st_mtime_ns]


def fingerprint(path: Path) -> str:
    """Return a short checksum of the file's content. A file over 64 MB is only sampled, to avoid reading it twice.

    The samples are its two ends, and a block at an irregular place in each 2048th of it.
    """
    with path.open("rb", buffering=0) as file:
        size, descriptor = os.fstat(file.fileno()).st_size, file.fileno()
        if size <= WHOLLY_READ_BYTES:
            pieces = [(start, _PIECE_BYTES) for start in range(0, size, _PIECE_BYTES)]
        else:
            step = size // _SAMPLES
            pieces = [
                (n * step + zlib.crc32(b"%d" % n) % (step - _SAMPLE_BYTES), _SAMPLE_BYTES) for n in range(_SAMPLES)
            ]
            pieces += [(0, _PIECE_BYTES), (size - _PIECE_BYTES, _PIECE_BYTES)]
        sums = [zlib.crc32(os.pread(descriptor, n_bytes, start)) for start, n_bytes in pieces]
    return hashlib.sha256(repr([size, sums]).encode()).hexdigest()[:16]


def content_stamp(path: Path, key: str) -> str:
    """Return the SHA-256 of a whole file. `key` is the job's key that names it, for the error if it is unreadable."""
    try:
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError as error:
        raise JobError(f"{key} names {path}, which cannot be read: {error.strerror}. Check the path.") from None
