"""Level 2: one HDF5 file per scan. `hpcsep.model.scan` declares the datasets."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcsep.errors import DataError
from hpcsep.io.atomic import check_version, whole_file
from hpcsep.model.records import ScanRecord
from hpcsep.model.scan import ARRAYS, ReducedScan

FORMAT = "hpcsep-level2"
FORMAT_VERSION = 2
_REMEDY = "Delete it and run `hpcsep reduce` again."


def write_scan(path: Path, scan: ReducedScan) -> int:
    """Write the file whole or not at all, and return its size in bytes."""
    arrays = {name: np.ascontiguousarray(getattr(scan, name), declared["dtype"]) for name, declared in ARRAYS.items()}
    _check_shapes(path, {name: array.shape for name, array in arrays.items()})
    with whole_file(path) as temporary:
        # The space is claimed first, because HDF5 cannot close a file cleanly once the disk has filled under it.
        texts = {"record": json.dumps(scan.record.to_json()), "provenance": json.dumps(scan.provenance)}
        with temporary.open("w+b") as stream:
            room = sum(array.nbytes for array in arrays.values()) + sum(map(len, texts.values())) + 65536
            with h5py.File(stream, "w") as file:
                _reserve(stream.fileno(), room)
                file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION)
                for name, text in texts.items():
                    file[name] = np.bytes_(text)
                for name, array in arrays.items():
                    file.create_dataset(name, data=array, track_times=False)
        return temporary.stat().st_size


def _reserve(descriptor: int, n_bytes: int) -> None:
    if hasattr(os, "posix_fallocate"):
        os.posix_fallocate(descriptor, 0, n_bytes)


def _check_shapes(path: Path, shapes: dict[str, tuple[int, ...]]) -> None:
    lengths: dict[str, int] = {}
    for name, shape in shapes.items():
        axes = ARRAYS[name]["axes"]
        if len(shape) != len(axes) or any(lengths.setdefault(a, n) != n for a, n in zip(axes, shape, strict=True)):
            raise DataError(f"{path}: `{name}` has the shape {shape}, which does not fit its axes {axes}. {_REMEDY}")


class Level2File:
    """An open Level-2 file. `file[name]` is a dataset, to be sliced without reading the rest."""

    def __init__(self, file: h5py.File) -> None:
        self._file = file

    def __getitem__(self, name: str) -> h5py.Dataset:
        return self._file[name]

    @property
    def record(self) -> ScanRecord:
        return ScanRecord.from_json(json.loads(self._file["record"][()]))

    @property
    def provenance(self) -> dict[str, Any]:
        return dict(json.loads(self._file["provenance"][()]))


@contextmanager
def open_scan(path: Path) -> Iterator[Level2File]:
    """Open a file for reading. These files never change once named, so no lock is taken."""
    try:
        file = h5py.File(path, "r", locking=False)
    except OSError as error:
        raise DataError(f"{path} cannot be opened as Level 2 ({error}). {_REMEDY}") from error
    with file:
        if file.attrs.get("format") != FORMAT:
            raise DataError(f"{path} is not an hpcsep Level-2 file. Give a file from the output's level2 folder.")
        check_version(path, FORMAT, int(file.attrs["format_version"]), FORMAT_VERSION)
        yield Level2File(file)


def read_scan(path: Path) -> ReducedScan:
    with open_scan(path) as file:
        try:
            arrays = {name: file[name][()] for name in ARRAYS}
            _check_shapes(path, {name: array.shape for name, array in arrays.items()})
            return ReducedScan(file.record, file.provenance, **arrays)
        except (KeyError, OSError, ValueError) as error:
            raise DataError(f"{path} is damaged ({error}). {_REMEDY}") from error
