"""Reading Level 1's power, one stretch of one feed at a time, into a buffer that is used again and again."""

import os
import resource
from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np
from numba import types

from hpcsep.instruments.comap.level1 import Level1File, reading
from hpcsep.numerics.buffers import Buffers
from hpcsep.numerics.jit import kernel

_pread: Any = types.ExternalFunction("pread", types.intp(types.intc, types.voidptr, types.uintp, types.int64))


@kernel
def _read_rows(descriptor: int, rows: np.ndarray, position: int, stride: int) -> int:
    """Fill rows from evenly spaced places in a file, and return how many were read whole before one was not."""
    for row in range(len(rows)):
        target = rows[row]
        if _pread(np.intc(descriptor), target.ctypes, np.uintp(target.nbytes), position + row * stride) < target.nbytes:
            return row
    return len(rows)


@kernel
def _unshuffle(planes: np.ndarray, start: int, stop: int, words: np.ndarray, offset: int) -> None:
    """Join the four byte planes (byte, row, sample) of a chunk's samples `start:stop` into `words` at `offset`."""
    for row in range(planes.shape[1]):
        a, b = planes[0, row, start:stop], planes[1, row, start:stop]
        c, d = planes[2, row, start:stop], planes[3, row, start:stop]
        target = words[row, offset : offset + stop - start]
        for t in range(stop - start):
            target[t] = np.uint32(a[t]) | np.uint32(b[t]) << 8 | np.uint32(c[t]) << 16 | np.uint32(d[t]) << 24


class PowerReader:
    """Reads any layout through HDF5. `power_reader` picks a quicker way where there is one."""

    def __init__(self, file: Level1File, feed: int, buffers: Buffers) -> None:
        self._file, self._dataset, self._row, self._buffers = file, file.power, file.rows[feed], buffers
        self.damaged: set[tuple[int, int]] = set()  # spans of samples that could not be decoded, and read as NaN

    def whole(self, samples: slice) -> np.ndarray:
        """Read these samples of every sideband, as float32 (sideband, channel, sample).

        The caller may change the array, which stays valid until the next read.
        """
        shape = (self._file.n_sidebands, self._file.n_channels, samples.stop - samples.start)
        power = self._buffers.take("power", shape, np.float32)
        with reading(self._file.path):
            self._fill(power, samples)
        return power

    def sidebands(self, samples: slice) -> Iterator[np.ndarray]:
        """Yield each sideband in turn, as float32 (channel, sample) that stays valid until the next."""
        yield from self.whole(samples)

    def _fill(self, power: np.ndarray, samples: slice) -> None:
        if not self._dataset.chunks:
            self._dataset.read_direct(power, np.s_[self._row, :, :, samples])
            return
        step = self._dataset.chunks[3]
        for first in range(samples.start // step * step, samples.stop, step):
            start, stop = max(first, samples.start), min(first + step, samples.stop)
            try:
                self._fill_chunk(power, first, start, stop, start - samples.start)
            except OSError as error:
                if error.errno:  # the file system failed, not the data
                    raise
                self._file.require_filters(self._dataset)
                power[..., start - samples.start : stop - samples.start] = np.nan
                self.damaged.add((start, stop))

    def _fill_chunk(self, power: np.ndarray, first: int, start: int, stop: int, offset: int) -> None:
        self._dataset.read_direct(power, np.s_[self._row, :, :, start:stop], np.s_[..., offset : offset + stop - start])

    @property
    def _descriptor(self) -> int:
        return int(self._dataset.file.id.get_vfd_handle())


def _read_ahead(descriptor: int, position: int, n_bytes: int) -> None:
    """Have the operating system fetch these bytes while we compute."""
    if hasattr(os, "posix_fadvise"):
        os.posix_fadvise(descriptor, position, n_bytes, os.POSIX_FADV_WILLNEED)


def _waits_so_far() -> int:
    """How often this thread has had to wait, as for a disk. Losing the core to another process does not count."""
    return resource.getrusage(getattr(resource, "RUSAGE_THREAD", resource.RUSAGE_SELF)).ru_nvcsw


def _read_exactly(descriptor: int, target: np.ndarray, position: int) -> None:
    if (n_read := os.preadv(descriptor, [target.data], position)) < target.nbytes:
        if not n_read:
            raise OSError("truncated file: it ends inside the data")
        _read_exactly(descriptor, target.view(np.uint8)[n_read:], position + n_read)


class _ContiguousReader(PowerReader):
    """Reads rows straight into place, and needs memory for one sideband only."""

    _has_waited = False  # advice costs a call per row, which is worth it only if the data are not in memory yet

    def _positions(self, sideband: int, samples: slice) -> range:
        _, n_sidebands, n_channels, n_samples = self._dataset.shape
        first_row = (self._row * n_sidebands + sideband) * n_channels
        first = self._dataset.id.get_offset() + 4 * (first_row * n_samples + samples.start)
        return range(first, first + 4 * n_channels * n_samples, 4 * n_samples)

    def _fill_sideband(self, power: np.ndarray, sideband: int, samples: slice) -> None:
        descriptor, positions = self._descriptor, self._positions(sideband, samples)
        n_waits = _waits_so_far()
        n_read = _read_rows(descriptor, power, positions.start, positions.step)
        for channel, position in zip(power[n_read:], positions[n_read:], strict=True):  # Python can tell what failed
            _read_exactly(descriptor, channel, position)
        self._has_waited |= _waits_so_far() > n_waits

    def _fill(self, power: np.ndarray, samples: slice) -> None:
        for sideband, rows in enumerate(power):
            self._fill_sideband(rows, sideband, samples)

    def sidebands(self, samples: slice) -> Iterator[np.ndarray]:
        power = self._buffers.take("power", (self._file.n_channels, samples.stop - samples.start), np.float32)
        descriptor = self._descriptor
        for sideband in range(self._file.n_sidebands):
            with reading(self._file.path):
                self._fill_sideband(power, sideband, samples)
                if self._has_waited and sideband + 1 < self._file.n_sidebands:
                    for position in self._positions(sideband + 1, samples):
                        _read_ahead(descriptor, position, power.strides[0])
            yield power


class _ArchiveReader(PowerReader):
    """Inflates shuffled chunks with libdeflate, and keeps the last one, which the next scan usually starts in.

    HDF5 itself fetches each chunk's bytes: the places that it reports for chunks are wrong in some valid files.
    """

    _inflated = -1

    def _fill_chunk(self, power: np.ndarray, first: int, start: int, stop: int, offset: int) -> None:
        words = power.view(np.uint32).reshape(-1, power.shape[2])
        planes = self._buffers.take("chunk", (4, len(words), self._dataset.chunks[3]), np.uint8)
        if self._inflated != first:
            self._inflated = -1
            if not self._inflate(first, planes.reshape(-1)):
                super()._fill_chunk(power, first, start, stop, offset)
                return
            self._inflated = first
        _unshuffle(planes, start - first, stop - first, words, offset)

    def _inflate(self, first: int, planes: np.ndarray) -> bool:
        """Inflate a chunk into `planes`, or return False to leave an unwritten, unfiltered or damaged one to HDF5."""
        import imagecodecs

        room = self._buffers.take("packed", (planes.size + planes.size // 100 + 1024,), np.uint8)
        try:
            skipped_filters, packed = self._dataset.id.read_direct_chunk((self._row, 0, 0, first), out=room)
            self._ask_for(first + self._dataset.chunks[3])
            return not skipped_filters and len(imagecodecs.deflate_decode(packed, out=planes.data)) == planes.size
        except (OSError, RuntimeError, ValueError, MemoryError):
            return False

    def _ask_for(self, first: int) -> None:
        """Have the chunk at sample `first` read ahead. This is only advice, so a wrong place costs only time."""
        if first < self._file.n_samples:
            chunk = self._dataset.id.get_chunk_info_by_coord((self._row, 0, 0, first))
            if chunk.byte_offset is not None:
                _read_ahead(self._descriptor, chunk.byte_offset, chunk.size)


def power_reader(file: Level1File, feed: int, buffers: Buffers) -> PowerReader:
    """Return a quick reader for the two layouts that COMAP's files have, and HDF5's own for any other."""
    dataset, reader = file.power, PowerReader
    layout = dataset.id.get_create_plist()
    is_plain_file = dataset.file.driver == "sec2" and not dataset.file.userblock_size
    if is_plain_file and np.little_endian and dataset.id.get_type() == h5py.h5t.IEEE_F32LE:
        filters = [layout.get_filter(index) for index in range(layout.get_nfilters())]
        is_archive = [each[0] for each in filters] == [h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_DEFLATE]
        if layout.get_layout() == h5py.h5d.CONTIGUOUS and not dataset.external and dataset.id.get_offset() is not None:
            reader = _ContiguousReader
        elif is_archive and filters[0][2] == (4,) and dataset.chunks[:3] == (1, *dataset.shape[1:3]):
            reader = _ArchiveReader
    return reader(file, feed, buffers)
