"""Short-lived files of named arrays: one line of JSON, then the raw bytes. They cost no more than a copy."""

import json
import os
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from hpcsep.io.atomic import whole_file

_FORMAT = ["hpcsep-bundle", 1]


def write_bundle(path: Path, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> int:
    """Write the file whole or not at all, and return the arrays' size in bytes."""
    layout, n_bytes = {}, 0
    for name, array in arrays.items():
        layout[name] = (array.dtype.str, array.shape, n_bytes)
        n_bytes += array.nbytes
    with whole_file(path) as temporary, temporary.open("wb") as stream:
        stream.write(json.dumps([_FORMAT, header, layout, n_bytes]).encode() + b"\n")
        for array in arrays.values():
            stream.write(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return n_bytes


class Bundle:
    """An open file of `write_bundle`. It has the `header`, and `bundle[name]` reads an array.

    A file that is cut short or of another version raises ValueError, since a bundle can always be made again.
    """

    def __init__(self, stream: BinaryIO) -> None:
        kind, self.header, self._layout, n_bytes = json.loads(stream.readline())
        self._stream, self._start = stream, stream.tell()
        if kind != _FORMAT or os.fstat(stream.fileno()).st_size != self._start + n_bytes:
            raise ValueError("not a whole bundle of this version")

    def __getitem__(self, name: str) -> np.ndarray:
        dtype, shape, offset = self._layout[name]
        self._stream.seek(self._start + offset)
        return np.fromfile(self._stream, dtype, int(np.prod(shape))).reshape(shape)
