"""Level 2: one HDF5 file per scan. `hpcsep.model.scan` declares the datasets."""

import json
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcsep.errors import DataError, TransientError
from hpcsep.io import packing
from hpcsep.io.atomic import check_version, whole_file
from hpcsep.model.records import ScanRecord
from hpcsep.model.scan import ARRAYS, ReducedScan

FORMAT = "hpcsep-level2"
FORMAT_VERSION = 2
_REMEDY = "`hpcsep reduce` makes it again from the raw file."
_LAYOUT = ("v110", "v110")  # from this version on, HDF5 keeps checksums of its own structures
_FEWEST_SHORT_BANDS = 16  # with more bands than this, deflating them would be the slowest part of the reduction
_ZEROED_VALUES = 256  # in a row; a block of a disk holds 1024
_ALWAYS_STORED = list(ARRAYS)[: list(ARRAYS).index("spectrum_after") + 1]  # those after it came with version 2
_DAMAGE = (OSError, KeyError, ValueError, IndexError, RuntimeError, TypeError)


def write_scan(path: Path, scan: ReducedScan, *, lossless: bool = True) -> int:
    """Write a Level-2 file whole or not at all, and return its size in bytes.

    Unless it is to be `lossless`, the data and the fitted terms are rounded to a small part of their white noise.
    """
    arrays = {name: np.ascontiguousarray(getattr(scan, name), declared["dtype"]) for name, declared in ARRAYS.items()}
    _check_shapes(path, {name: array.shape for name, array in arrays.items()})
    texts = {"record": json.dumps(scan.record.to_json()), "provenance": json.dumps(scan.provenance)}
    with whole_file(path) as temporary:
        with temporary.open("w+b") as stream, h5py.File(stream, "w", libver=_LAYOUT) as file:
            # The space is claimed first, because HDF5 cannot close a file cleanly once the disk has filled under it.
            n_bytes = sum(array.nbytes for array in arrays.values()) + sum(map(len, texts.values()))
            _reserve(stream.fileno(), n_bytes + n_bytes // 64 + 131072)
            sums = {name: [packing.checksum(text.encode())] for name, text in texts.items()}
            file.update({name: np.bytes_(text) for name, text in texts.items()})
            for name, array in arrays.items():
                sums[name] = _write_array(file, name, array, arrays["weight"], lossless)
            file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, crc32=np.bytes_(json.dumps(sums)))
        return temporary.stat().st_size


def _write_array(file: h5py.File, name: str, array: np.ndarray, weight: np.ndarray, lossless: bool) -> list[int]:
    axes = ARRAYS[name]["axes"]
    is_series = axes[0] == "feed" and axes[-1] == "sample"
    if not lossless and array.size and is_series and array.ndim == 3 and array.dtype == np.float32:
        if name == "data_k":  # a difference of bands has less noise than either, but no less than its channels give
            radiometer = np.divide(1, np.sqrt(weight), out=np.zeros(weight.shape), where=weight > 0)
            if array.shape[1] >= _FEWEST_SHORT_BANDS and packing.fits_16_bits(array, radiometer):
                return packing.write_short(file, name, array)
            array = packing.rounded(array, np.minimum(packing.white_sigma(array), radiometer))
        else:
            array = packing.rounded(array, packing.white_sigma(array))
    return packing.write_packed(file, name, array, by_rows=is_series)


def stored_share(name: str, n_bands: int, lossless: bool) -> float:
    """Return the usual size of the array `name` in a file, as a share of its size in memory."""
    declared = ARRAYS[name]
    if declared["axes"][-1] != "sample":
        return 0.75
    if declared["dtype"] != "f4":
        return 0.02
    if len(declared["axes"]) == 2:
        return 0.48
    return 0.85 if lossless else 0.5 if name == "data_k" and n_bands >= _FEWEST_SHORT_BANDS else 0.28


def _reserve(descriptor: int, n_bytes: int) -> None:
    if hasattr(os, "posix_fallocate"):
        os.posix_fallocate(descriptor, 0, n_bytes)


def _check_shapes(path: Path, shapes: dict[str, tuple[int, ...]]) -> dict[str, int]:
    """Check that the arrays agree on the length of each axis, and return those lengths."""
    lengths: dict[str, int] = {}
    for name, shape in shapes.items():
        axes = ARRAYS[name]["axes"]
        if len(shape) != len(axes) or any(lengths.setdefault(a, n) != n for a, n in zip(axes, shape, strict=True)):
            raise DataError(f"{path}: `{name}` has the shape {shape}, which does not fit its axes {axes}. {_REMEDY}")
    return lengths


class Level2File:
    """An open Level-2 file.

    `read` and `rows` test the checksums of what they give. `file[name]` is the h5py dataset, which does not.
    """

    def __init__(self, file: h5py.File) -> None:
        self._file, self.version = file, int(file.attrs["format_version"])
        self._sums: dict[str, list[int]] = json.loads(file.attrs["crc32"]) if self.version > 1 else {}
        self.bytes_read = 0

    def __getitem__(self, name: str) -> h5py.Dataset:
        return self._file[name]

    def __contains__(self, name: str) -> bool:
        return name in self._sums if self._sums else name in self._file

    def _text(self, name: str) -> Any:
        text = bytes(self._file[name][()])
        if self._sums and packing.checksum(text) != self._sums[name][0]:
            raise ValueError(f"`{name}` differs from its checksum")
        return json.loads(text)

    @property
    def record(self) -> ScanRecord:
        """The record of the scan and of each of its feeds."""
        return ScanRecord.from_json(self._text("record"))

    @property
    def provenance(self) -> dict[str, Any]:
        """The settings, software versions and raw file that the scan was made from."""
        return dict(self._text("provenance"))

    def rows(self, name: str, rows: Sequence[int] | None = None) -> Iterator[np.ndarray]:
        """Yield these rows of an array's first axis, or all of them, as they are stored.

        16-bit floats come as uint16, which `packing.widened` turns into float32.
        """
        dataset = self._file[name]
        wanted, sums = range(len(dataset)) if rows is None else rows, self._sums.get(name, [])
        if len(sums) > 1:
            yield from (self._piece(dataset, row, sums)[0] for row in wanted)
        elif sums:
            whole = self._piece(dataset, 0, sums)
            yield from (whole[row] for row in wanted)
        else:
            yield from (self._unchecked_row(name, row) for row in wanted)

    def read(self, name: str, rows: Sequence[int] | None = None) -> np.ndarray:
        """Read an array, or these rows of its first axis. Damage raises ValueError."""
        dataset = self._file[name]
        if rows is None and len(self._sums.get(name, [])) == 1:
            values = self._piece(dataset, 0, self._sums[name])
        elif not dataset.size or (dataset.ndim == 1 and not self._sums):
            values = _finite(name, dataset[()])[slice(None) if rows is None else list(rows)]
        else:
            values = np.array(list(self.rows(name, rows)))
        return packing.widened(values) if values.dtype != dataset.dtype else values

    def _piece(self, dataset: h5py.Dataset, piece: int, sums: list[int]) -> np.ndarray:
        values, n_bytes = packing.read_piece(dataset, piece, sums)
        self.bytes_read += n_bytes
        return _finite(dataset.name[1:], values)

    def _unchecked_row(self, name: str, row: int) -> np.ndarray:
        """Version 1 has no checksums, but a zeroed block of the disk shows in what the map uses."""
        values = _finite(name, self._file[name][row])
        self.bytes_read += values.nbytes
        if name in ("data_k", "ra_deg", "dec_deg", "az_deg", "el_deg") and np.sum(values == 0) >= _ZEROED_VALUES:
            zeroed = values == 0
            if name == "data_k":
                zeroed &= self._file["flags"][row][self._file["band_sideband"][row]] == 0
                zeroed &= self._file["weight"][row][:, None] > 0
            if zeroed.sum() >= _ZEROED_VALUES:
                raise ValueError(f"a stretch of `{name}` has been zeroed")
        return values


def _finite(name: str, values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        raise ValueError(f"`{name}` has missing values")
    return values


@contextmanager
def open_scan(path: Path) -> Iterator[Level2File]:
    """Open a Level-2 file for reading. One that cannot be opened raises a `DataError` that names it.

    These files never change once named, so no lock is taken.
    """
    try:
        file = h5py.File(path, "r", locking=False)
    except OSError as error:
        if isinstance(error, PermissionError | TimeoutError):
            raise TransientError(f"{path} cannot be read ({error}). Check its permissions.") from error
        raise DataError(f"{path} cannot be opened as Level 2 ({error}). {_REMEDY}") from error
    with file:
        with _reading(path):
            if file.attrs.get("format") != FORMAT:
                raise DataError(f"{path} is not an hpcsep Level-2 file. Give a file from the output's level2 folder.")
            check_version(path, FORMAT, int(file.attrs["format_version"]), FORMAT_VERSION)
            opened = Level2File(file)
        yield opened


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise DataError(f"{path} is damaged ({error}). {_REMEDY}") from error


@contextmanager
def checked_scan(path: Path) -> Iterator[Level2File]:
    """Open a file as `open_scan` does, and raise any fault of reading it as a `DataError` that names it."""
    with open_scan(path) as file, _reading(path):
        yield file


def read_scan(path: str | Path) -> ReducedScan:
    """Read all of a Level-2 file, and test its checksums.

    Parameters
    ----------
    path
        A file from the `level2` folder of an output directory, of any version up to this release's.

    Returns
    -------
    ReducedScan
        The scan's arrays, which docs/output.md describes. An array that the file's version lacks holds zeros.

    Raises
    ------
    DataError
        If the file is missing, damaged or not Level 2.
    """
    with checked_scan(Path(path)) as file:
        arrays = {name: file.read(name) for name in ARRAYS if name in file or name in _ALWAYS_STORED}
        _check_shapes(Path(path), {name: array.shape for name, array in arrays.items()})
        return ReducedScan(file.record, file.provenance, **arrays)
