"""Writing a Level-1 file from many processes at once, with plain HDF5 and no locks.

One process lays the file out under a temporary name. Any process then writes any feed: contiguous data go straight to
their place, and all else goes to a temporary file for that feed. One process at last merges those into the file,
and gives it its name.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import h5py
import numpy as np

from hpcsep.io.atomic import TEMPORARY_SUFFIX, writing

_TOD = "spectrometer/tod"
_BAND_NAMES = (b"A:LSB", b"A:USB", b"B:LSB", b"B:USB")
_GZIP_LEVEL = 3


@dataclass(frozen=True)
class Level1Header:
    """All that a Level-1 file holds apart from the power and the pointing of each feed."""

    feeds: np.ndarray
    mjd: np.ndarray
    frequency_ghz: np.ndarray  # (sideband, channel)
    attributes: Mapping[str, object]  # of the group `comap`
    datasets: Mapping[str, np.ndarray]  # any others, by their full names


def level1_name(obsid: int, start: datetime) -> Path:
    """Return the path that COMAP's archive gives an observation, within the folder of its month."""
    return Path(f"{start:%Y-%m}", f"comap-{obsid:07d}-{start:%Y-%m-%d-%H%M%S}.hd5")


@dataclass(frozen=True)
class Level1Draft:
    """A file being written. It is small, and can be sent to other processes."""

    path: Path
    shape: tuple[int, ...]  # (feed, sideband, channel, sample)
    byte_offset: int | None  # of contiguous data; None if they are compressed

    @classmethod
    def create(cls, path: Path, header: Level1Header, chunk_samples: int | None = None) -> "Level1Draft":
        """Lay the file out: contiguous, or compressed as the archive's are in chunks of `chunk_samples`."""
        shape = (header.feeds.size, *header.frequency_ghz.shape, header.mjd.size)
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            with h5py.File(_temporary(path), "w", locking=False) as file:
                file.create_group("comap").attrs.update(header.attributes)
                axes = {"feeds": header.feeds, "MJD": header.mjd, "frequency": header.frequency_ghz}
                file.create_group("spectrometer").update(axes | {"bands": np.array(_BAND_NAMES)})
                file.update(header.datasets)
                if chunk_samples:
                    chunks = (1, *shape[1:3], min(chunk_samples, shape[3]))
                    file.create_dataset(_TOD, shape, "<f4", chunks=chunks, shuffle=True, compression=_GZIP_LEVEL)
                    return cls(path, shape, None)
                layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
                tod = file.create_dataset(_TOD, shape, "<f4", dcpl=layout)
                return cls(path, shape, tod.id.get_offset())

    def write_feed(self, row: int, blocks: Iterable[np.ndarray], pointing_deg: Mapping[str, np.ndarray]) -> None:
        """Write the power and pointing of the feed in this `row`. Processes may write different rows at once.

        `blocks` are (sideband, channel, sample) in order of time, and one chunk each if the file is compressed.
        `pointing_deg` holds the angles (sample,) under the names `ra`, `dec`, `az` and `el`.
        """
        _, n_sidebands, n_channels, n_samples = self.shape
        band_average, total = np.empty((n_sidebands, n_samples), np.float32), np.zeros((n_sidebands, n_channels))
        with writing(self.path), h5py.File(_temporary(self.path, row), "w", locking=False) as part:
            chunks, start, chunk_samples = part.create_group("chunks"), 0, 0
            for block in blocks:
                chunk_samples = chunk_samples or block.shape[2]
                if self.byte_offset is None:
                    chunks[str(start)] = _packed(block, chunk_samples)
                else:
                    self._place(self.byte_offset + 4 * (row * total.size * n_samples + start), block)
                band_average[:, start : start + block.shape[2]] = block.mean(axis=1)
                total += block.sum(axis=2)
                start += block.shape[2]
            averages = {"band_average": band_average, "time_average": (total / n_samples).astype(np.float32)}
            part.create_group("averages").update(averages)
            part.create_group("pointing").update(pointing_deg)

    def _place(self, first_byte: int, block: np.ndarray) -> None:
        with _temporary(self.path).open("r+b") as file:
            for index, channel in enumerate(block.astype("<f4", copy=False).reshape(-1, block.shape[2])):
                file.seek(first_byte + 4 * index * self.shape[3])
                file.write(channel.data)

    def finish(self) -> None:
        """Merge what the processes wrote, and give the file its name. Call this once every feed is written."""
        with writing(self.path):
            with h5py.File(_temporary(self.path), "r+", locking=False) as file:
                for row in range(self.shape[0]):
                    with h5py.File(_temporary(self.path, row), "r", locking=False) as part:
                        self._fold_in(file, row, part)
                    _temporary(self.path, row).unlink()
            _temporary(self.path).replace(self.path)

    def _fold_in(self, file: h5py.File, row: int, part: h5py.File) -> None:
        for group, prefix in (("averages", "spectrometer/"), ("pointing", "spectrometer/pixel_pointing/pixel_")):
            for name, values in part[group].items():
                file.require_dataset(prefix + name, (self.shape[0], *values.shape), values.dtype)[row] = values[()]
        tod = file[_TOD]
        for start in sorted(map(int, part["chunks"])):
            tod.id.write_direct_chunk((row, 0, 0, start), part[f"chunks/{start}"][()].tobytes())


def _temporary(path: Path, row: int | None = None) -> Path:
    # The name is the same on every run, so a run that was killed leaves nothing that the next does not replace.
    return path.with_name(f".{path.name}{'' if row is None else f'.{row}'}{TEMPORARY_SUFFIX}")


def _packed(block: np.ndarray, chunk_samples: int) -> np.ndarray:
    """The bytes that HDF5's shuffle and gzip filters would store, made with the faster libdeflate."""
    from imagecodecs import deflate_encode

    chunk = np.pad(block.astype("<f4", copy=False), ((0, 0), (0, 0), (0, chunk_samples - block.shape[2])))
    shuffled = np.ascontiguousarray(chunk.view(np.uint8).reshape(-1, 4).T)
    return np.frombuffer(deflate_encode(shuffled.tobytes(), level=_GZIP_LEVEL), np.uint8)
