"""Arrays in HDF5 that are small, quick to read and checksummed, and that any HDF5 reader still opens as plain floats.

A dataset is stored in pieces along its first axis, or as one piece. A piece is shuffled and deflated, or else stored as
it is; 16-bit floats are of a type that HDF5 converts to float32 by itself.
"""

from typing import Any

import h5py
import numpy as np

_STEPS_PER_SIGMA = 10  # rounding then adds at most 0.04% to the rms noise
_NOISE_SAMPLES = 256
_LEAST_DEFLATED_BYTES = 4096  # a chunk index would cost more than a smaller array saves
# A 16-bit float keeps 8 bits of its value, so these bound its error: rarely a quarter, and in rms 0.02, of the noise.
_MOST_SIGMAS, _MOST_RMS_SIGMAS = 64, 8


def white_sigma(series: np.ndarray) -> np.ndarray:
    """Estimate the white noise of each series along the last axis, from the steps between some of its samples.

    The estimate errs low, and may be 0.
    """
    stride = max(series.shape[-1] // _NOISE_SAMPLES, 1)
    steps = np.sort(np.abs(series[..., 1::stride] - series[..., :-1:stride]))
    return steps[..., steps.shape[-1] // 2] * 1.048 if steps.shape[-1] else np.zeros(series.shape[:-1], np.float32)


def rounded(series: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Round each float32 series in steps of a power of two far below its noise `sigma`, so that it compresses well.

    The noise dithers the rounding, so a signal far smaller than a step keeps its mean.
    """
    exponent = np.floor(np.log2(np.maximum(sigma / _STEPS_PER_SIGMA, 2.0**-60)))
    step = np.exp2(exponent, dtype=np.float32)[..., None]
    return np.rint(series / step) * step + np.float32(0)  # adding zero turns −0 into 0


def fits_16_bits(series: np.ndarray, sigma: np.ndarray) -> bool:
    """Say whether these series are so nearly noise alone, of rms `sigma`, that 16-bit floats hold them well."""
    highest = np.maximum(series.max(axis=-1), -series.min(axis=-1))
    some = series[..., :: max(series.shape[-1] // _NOISE_SAMPLES, 1)]
    rms = np.sqrt(np.mean(some**2, axis=-1))
    return bool(np.all((highest <= _MOST_SIGMAS * sigma) & (rms <= _MOST_RMS_SIGMAS * sigma)))


def widened(upper_halves: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """Convert 16-bit floats, which are held as uint16, to float32."""
    words = np.left_shift(upper_halves, 16, dtype=np.uint32, out=None if out is None else out.view(np.uint32))
    return words.view(np.float32)


def _short_float() -> Any:
    kind = h5py.h5t.IEEE_F32LE.copy()
    kind.set_fields(15, 7, 8, 0, 7)
    kind.set_precision(16)
    kind.set_size(2)
    return kind


def checksum(data: Any) -> int:
    """Return the CRC-32 of a buffer of bytes."""
    from imagecodecs import deflate_crc32

    return int(deflate_crc32(data))


def _as_bytes(array: np.ndarray) -> Any:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8).data


def _piece_space(dataset: Any, row: int) -> tuple[Any, Any]:
    space, shape = dataset.get_space(), (1, *dataset.shape[1:])
    space.select_hyperslab((row,) + (0,) * (len(shape) - 1), shape)
    return h5py.h5s.create_simple(shape), space


def write_short(file: h5py.File, name: str, array: np.ndarray) -> list[int]:
    """Store float32 values in 16 bits, and return the checksum of each row of the first axis."""
    kind, sums = _short_float(), []
    dataset = h5py.h5d.create(file.id, name.encode(), kind, h5py.h5s.create_simple(array.shape))
    for row, values in enumerate(array):
        words = values.view(np.uint32) + np.uint32(0x8000)
        halves = np.right_shift(words, 16, out=words).astype("<u2")
        dataset.write(*_piece_space(dataset, row), halves, mtype=kind)
        sums.append(checksum(_as_bytes(halves)))
    return sums


def write_packed(file: h5py.File, name: str, array: np.ndarray, by_rows: bool) -> list[int]:
    """Store an array exactly, as one piece or `by_rows` of its first axis, and return each piece's checksum."""
    from imagecodecs import deflate_encode

    if array.nbytes < _LEAST_DEFLATED_BYTES:
        file.create_dataset(name, data=array, track_times=False)
        return [checksum(_as_bytes(array))] if array.size else []
    pieces, sums = array[:, None] if by_rows else array[None], []
    layout = {"chunks": pieces.shape[1:], "shuffle": True, "compression": "gzip", "compression_opts": 1}
    dataset = file.create_dataset(name, array.shape, array.dtype, track_times=False, **layout)
    for row, piece in enumerate(pieces):
        shuffled = np.ascontiguousarray(piece.reshape(-1, 1).view(np.uint8).T)
        packed = deflate_encode(_as_bytes(shuffled), level=1)
        dataset.id.write_direct_chunk((row,) + (0,) * (array.ndim - 1), packed)
        sums.append(checksum(packed))
    return sums


def is_short(dataset: h5py.Dataset) -> bool:
    """Say whether a dataset is stored as 16-bit floats."""
    return bool(dataset.dtype.kind == "f" and dataset.id.get_type().get_size() == 2)


def read_piece(dataset: h5py.Dataset, piece: int, sums: list[int]) -> tuple[np.ndarray, int]:
    """Read one piece of a dataset, and return it with the bytes that it takes on disk.

    The piece keeps its first axis, and 16-bit floats come as uint16.

    Raises ValueError if it differs from its checksum, which is `sums[piece]`.
    """
    from imagecodecs import deflate_decode

    chunks, shape = dataset.chunks, dataset.shape
    if chunks:
        stored = dataset.id.read_direct_chunk((piece,) + (0,) * (len(shape) - 1))[1]
    elif is_short(dataset):
        values = np.empty((1, *shape[1:]), "<u2")
        dataset.id.read(*_piece_space(dataset.id, piece), values, mtype=_short_float())
        stored = _as_bytes(values)
    else:
        stored = _as_bytes(values := dataset[()])
    if checksum(stored) != sums[piece]:
        raise ValueError(f"`{dataset.name[1:]}` differs from its checksum")
    if chunks:
        values = np.empty(chunks, dataset.dtype)
        planes, columns = np.empty((values.itemsize, values.size), np.uint8), values.reshape(-1, 1).view(np.uint8)
        deflate_decode(stored, out=planes.reshape(-1).data)
        for byte, plane in enumerate(planes):
            columns[:, byte] = plane
    return values, len(stored)
