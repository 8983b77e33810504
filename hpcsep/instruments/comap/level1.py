"""COMAP's Level-1 files: opening them, and everything in them but the power."""

import errno
import importlib
import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path

import h5py
import numpy as np

from hpcsep.errors import DataError, TransientError
from hpcsep.instruments.comap import telescope
from hpcsep.instruments.limits import MAX_SAMPLES, check_shape
from hpcsep.model.observation import POLARISATION_STEP

SUFFIXES = (".hd5", ".h5", ".hdf5")
# COMAP has 20 feeds of 4 × 1024 channels, up to 229,000 samples, and chunks of 66 MB.
MAX_CHANNELS, MAX_CHUNK_BYTES = 16384, 1 << 30

_LOCK_WAITS_SECONDS = (0.3, 1.0, 3.0)
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, 524)  # the last is Lustre's "not supported"
_REMEDY = "Copy the file again, or leave it out."
# What h5py raises when the structure of a file is damaged.
_DAMAGE = (OSError, KeyError, RuntimeError, ValueError, TypeError, OverflowError)


def _open(path: Path) -> h5py.File:
    waits = iter(_LOCK_WAITS_SECONDS)
    while True:
        try:
            return h5py.File(path, "r")
        except OSError as error:
            message = str(error)
            if error.errno in _NO_LOCKS or any(f"errno = {number}," in message for number in _NO_LOCKS):
                return _open_without_lock(path)
            if "lock" not in message.replace("block", "") and "open for write" not in message:
                raise _unreadable(path, error) from error
            if (wait := next(waits, None)) is None:
                raise TransientError(
                    f"{path} is locked by a process that is writing it. Run again once that has finished."
                ) from error
            time.sleep(wait)


def _open_without_lock(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        raise TransientError(
            f"{path} is on a file system that cannot lock files. Set HDF5_USE_FILE_LOCKING=FALSE and run again."
        ) from error


def _unreadable(path: Path, error: BaseException) -> DataError:
    number, cause = getattr(error, "errno", None), str(error).partition("\n")[0]
    if number in (errno.ENOENT, errno.EACCES, errno.EIO, errno.ESTALE, errno.ETIMEDOUT):
        return TransientError(f"{path} cannot be read: {os.strerror(number)}. Check its path and permissions.")
    with suppress(OSError):
        if path.stat().st_size == 0:
            return DataError(f"{path} is empty. {_REMEDY}")
    kind = "is truncated" if "truncated" in cause else "is not HDF5, or is damaged"
    return DataError(f"{path} {kind} ({cause}). {_REMEDY}")


def _missing_filters(dataset: h5py.Dataset) -> list[str]:
    layout = dataset.id.get_create_plist()
    filters = (layout.get_filter(index) for index in range(layout.get_nfilters()))
    return [
        f"{number} {name.decode(errors='replace').partition(';')[0]}".strip()
        for number, _, _, name in filters
        if not h5py.h5z.filter_avail(number)
    ]


@contextmanager
def open_level1(path: Path) -> Iterator["Level1File"]:
    """Open a file for reading only. A lock is waited for briefly; every fault is a `DataError` that names the file."""
    with _open(path) as file:
        with reading(path):
            level1 = Level1File(path, file)
        yield level1


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the faults of a damaged file into a `DataError`."""
    try:
        yield
    except _DAMAGE as error:
        raise _unreadable(path, error) from error


class Level1File:
    """An open file whose shapes have been checked. `notes` collects the oddities that were worked around."""

    def __init__(self, path: Path, file: h5py.File) -> None:
        self.path, self._file = path, file
        self.notes: list[str] = []
        self.power = self._required("spectrometer/tod", 4)
        n_rows, self.n_sidebands, self.n_channels, _ = self.power.shape
        self._check_limits()
        self._require_sources()
        self._times = self._required("spectrometer/MJD", 1)
        self.n_samples: int = min(self.power.shape[3], len(self._times))
        if len(self._times) != self.power.shape[3]:
            self.notes.append(f"it has {len(self._times)} times for {self.power.shape[3]} samples; cut to the shorter")
        numbers = self._required("spectrometer/feeds", 1, (n_rows,))[()].tolist()
        credible = range(1, POLARISATION_STEP)
        self.rows = {
            int(feed): row for row, feed in enumerate(numbers) if feed in credible and feed != telescope.BLIND_FEED
        }
        if repeated := [feed for feed in self.rows if numbers.count(feed) > 1]:
            self.notes.append(f"feeds {repeated} have several rows in spectrometer/feeds and are left out")
            self.rows = {feed: row for feed, row in self.rows.items() if feed not in repeated}
        if unknown := [feed for feed in numbers if feed not in credible]:
            self.notes.append(f"rows with the unknown feed numbers {unknown} are left out")

    def fault(self, cause: str, remedy: str = _REMEDY) -> DataError:
        """Return an error to raise, whose message is the file's path followed by the `cause` and the `remedy`."""
        return DataError(f"{self.path} {cause}. {remedy}")

    def _dataset(self, name: str, n_axes: int) -> h5py.Dataset | None:
        dataset = self._file.get(name)
        usable = isinstance(dataset, h5py.Dataset) and dataset.dtype.kind in "biuf" and dataset.ndim == n_axes
        if usable and dataset.size and _missing_filters(dataset):
            with suppress(ImportError):
                importlib.import_module("hdf5plugin")  # It registers the common filters.
            try:
                dataset[(0,) * n_axes]  # Writers may skip an optional filter, and such data can be read without it.
            except OSError:
                self.require_filters(dataset)
        return dataset if usable else None

    def require_filters(self, dataset: h5py.Dataset) -> None:
        """Raise `TransientError` if a dataset needs an HDF5 plugin that is not installed.

        Call this when the dataset could not be read, to tell that cause from damage.
        """
        if missing := _missing_filters(dataset):
            raise TransientError(
                f"{self.path} stores {dataset.name} with the HDF5 filter {missing[0]}, whose plugin is not installed. "
                "Install hdf5plugin or set HDF5_PLUGIN_PATH, and run again."
            )

    def _required(self, name: str, n_axes: int, shape: tuple[int, ...] | None = None) -> h5py.Dataset:
        if (dataset := self._dataset(name, n_axes)) is None:
            raise self.fault(f"has no numeric dataset {name} of {n_axes} axes", "Give COMAP Level-1 files only.")
        if shape and dataset.shape != shape:
            raise self.fault(f"has {name} of shape {dataset.shape}, but spectrometer/tod needs {shape}")
        return dataset

    def _check_limits(self) -> None:
        check_shape(self.path, self.power.shape, MAX_CHANNELS)
        if (n_bytes := np.prod(self.power.chunks or 0) * self.power.dtype.itemsize) > MAX_CHUNK_BYTES:
            raise self.fault(f"has chunks of {n_bytes} bytes, and the limit is {MAX_CHUNK_BYTES}", "Use h5repack.")

    def _require_sources(self) -> None:
        """HDF5 reads a virtual dataset whose source file is absent as zeros, which would pass for a dead feed."""
        if not self.power.is_virtual or "HDF5_VDS_PREFIX" in os.environ:
            return
        for name in {source.file_name for source in self.power.virtual_sources() if "%" not in source.file_name}:
            folders = self.path.parent, self.path.resolve().parent, Path()
            if not any((folder / each).exists() for folder in folders for each in (name, Path(name).name)):
                raise TransientError(f"{self.path} keeps its power in {name}, which is absent. Put it back beside it.")

    def attribute(self, name: str) -> str:
        """Return an attribute of the group `comap` as text, which is empty if it is absent."""
        group = self._file.get("comap")
        values = np.ravel(group.attrs.get(name, "") if group is not None else "").tolist() or [""]
        return (values[0].decode(errors="replace") if isinstance(values[0], bytes) else str(values[0])).strip("\0 \n")

    def obsid(self) -> int:
        """Return the observation's number from the file's name, or failing that from its attributes."""
        stated = re.fullmatch(r"([0-9]{1,9})(\.0*)?", self.attribute("obsid"))
        named = re.search(r"comap-([0-9]{1,9})(?![0-9])", self.path.name)
        if stated and named and int(stated[1]) != int(named[1]):
            self.notes.append(f"its obsid attribute {stated[1]} differs from its name, which is used")
        if not (found := named or stated):
            raise self.fault("has no obsid in its attributes or name", "Name it comap-<obsid>-<date>.hd5.")
        return int(found[1])

    def mjd(self) -> np.ndarray:
        """Read the UTC time of each sample of the spectrometer, as it was recorded."""
        if self._times.dtype.itemsize < 8:
            raise self.fault(f"stores spectrometer/MJD as {self._times.dtype}, which cannot tell samples apart")
        return np.asarray(self._times[: self.n_samples], float)

    @cached_property
    def frequency_ghz(self) -> np.ndarray:
        """The frequency of each channel, with shape (sideband, channel)."""
        ghz = np.asarray(self._required("spectrometer/frequency", 2, self.power.shape[1:3])[()], float)
        steps = np.diff(ghz) if np.all((ghz > 0) & (ghz < 1e4)) else np.zeros((1, 1))
        if not np.all(np.all(steps > 0, axis=1) | np.all(steps < 0, axis=1)):
            raise self.fault("has a spectrometer/frequency that is not in GHz, or not ordered within a sideband")
        return ghz

    def features(self) -> np.ndarray | None:
        """Read the spectrometer's feature bits for each sample, or return None if they are absent or too few."""
        dataset = self._dataset("spectrometer/features", 1)
        return None if dataset is None or len(dataset) < self.n_samples else dataset[: self.n_samples]

    def housekeeping(self, name: str, clock: str = "") -> tuple[np.ndarray, np.ndarray]:
        """Read the times (MJD, rising) and the values of `hk/<name>`. Both are empty if it is absent.

        The times are those of its own group, unless `clock` names another.
        """
        clock = f"hk/{clock or name.rpartition('/')[0]}/utc"
        times, values = self._dataset(clock, 1), self._dataset(f"hk/{name}", 1)
        if times is None or values is None:
            return np.zeros(0), np.zeros(0)
        if times.dtype.itemsize < 8:
            self.notes.append(f"{clock} is {times.dtype}, too coarse to use")
            return np.zeros(0), np.zeros(0)
        if len(times) != len(values):
            self.notes.append(f"hk/{name} has {len(values)} readings for {len(times)} times; cut to the shorter")
        length = min(len(times), len(values), 4 * MAX_SAMPLES)
        mjd, readings = times[:length], np.asarray(values[:length], float)
        order = np.argsort(mjd, kind="stable")
        order = order[np.isfinite(mjd[order]) & (mjd[order] > 0)]
        return mjd[order], readings[order]

    def pointing_deg(self, feed: int, samples: slice) -> dict[str, np.ndarray]:
        """Read those of `ra`, `dec`, `az` and `el` that the file has for a feed.

        Samples beyond the end of a short dataset are NaN.
        """
        angles = {}
        for name in ("ra", "dec", "az", "el"):
            dataset = self._dataset(f"spectrometer/pixel_pointing/pixel_{name}", 2)
            if dataset is not None and len(dataset) == len(self.power):
                found = dataset[self.rows[feed], samples]
                angles[name] = np.full(samples.stop - samples.start, np.nan)
                angles[name][: found.size] = found
        return angles
